"""Pytrees taken apart and put together as the user wrote them.

JAX sorts the keys of a dict when it rebuilds one, which changes what `a, b = d.values()` means.
Here the leaves are numbered in JAX's order, and every dict keeps its own.
"""

import copy
import numbers
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


def is_number_list(node: object) -> bool:
    """Whether `node` is a list of numbers, or a rectangular nest of such lists."""
    if type(node) is not list or not node:
        return False
    if all(isinstance(item, numbers.Number) for item in node):
        return True
    return all(map(is_number_list, node)) and len({np.shape(item) for item in node}) == 1


def mapped(change: Callable[[Any], Any], tree: Any) -> Any:
    """The tree with `change` applied to each leaf. An unchanged part is the same object."""
    if (split := _split(tree)) is None:
        return change(tree)
    children, join = split
    changed = [mapped(change, child) for child in children]
    return tree if all(new is old for new, old in zip(changed, children)) else join(changed)


def leaves_of(tree: Any) -> list[Any]:
    """The leaves, in the order in which `mapped` meets them."""
    if (split := _split(tree)) is None:
        return [tree]
    return [leaf for child in split[0] for leaf in leaves_of(child)]


def with_leaves(tree: Any, leaves: Sequence[Any]) -> Any:
    remaining = iter(leaves)
    return mapped(lambda _: next(remaining), tree)


@dataclass(frozen=True)
class Structure:
    """A tree without its numbers. Any other leaf, such as a function, is part of the structure."""

    join: Callable[[list[Any]], Any] | None  # None at a number
    children: tuple["Structure", ...] = ()

    @classmethod
    def of(cls, tree: Any, is_static: Callable[[Any], bool]) -> "Structure":
        if (split := _split(tree)) is None:
            return cls(_Static(tree) if is_static(tree) else None)
        return cls(split[1], tuple(cls.of(child, is_static) for child in split[0]))

    def unflatten(self, leaves: Sequence[Any]) -> Any:
        return self._filled(iter(leaves))

    def _filled(self, leaves: Iterator[Any]) -> Any:
        if self.join is None:
            return next(leaves)
        return self.join([child._filled(leaves) for child in self.children])


def _split(node: Any) -> tuple[list[Any], Callable[[list[Any]], Any]] | None:
    """The children of a node and what joins them again, or None for a leaf."""
    if isinstance(node, np.ndarray | float) or is_number_list(node):
        return None
    if type(node) in (tuple, list):
        return list(node), type(node)
    if type(node) in (dict, defaultdict):
        try:
            keys = sorted(node)
        except TypeError:  # of mixed types, which JAX refuses
            keys = list(node)
        blank = copy.copy(node)
        blank.update(dict.fromkeys(keys))
        return [node[key] for key in keys], _Keyed(blank, tuple(keys))

    import jax

    children, level = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
    return None if jax.tree_util.treedef_is_leaf(level) and children else (children, _Node(level))


@dataclass(frozen=True)
class _Keyed:
    blank: dict[Any, None]
    keys: tuple[Any, ...]

    def __call__(self, children: list[Any]) -> dict[Any, Any]:
        filled = self.blank.copy()
        filled.update(zip(self.keys, children))
        return filled


@dataclass(frozen=True)
class _Node:
    level: Any  # a PyTreeDef of depth one

    def __call__(self, children: list[Any]) -> Any:
        return self.level.unflatten(children)


@dataclass(frozen=True)
class _Static:
    leaf: object

    def __call__(self, children: list[Any]) -> object:
        return self.leaf
