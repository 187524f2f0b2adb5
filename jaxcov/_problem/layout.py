"""Between parameters as the user holds them and one flat vector."""

import math
import numbers
import sys
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcov._arrays import Array


@dataclass(frozen=True)
class Layout:
    """The structure of the user's parameters.

    A lone array has no `tree`, so a worker process can rebuild it without importing JAX.
    `index` holds the labels of a pandas Series.
    """

    shapes: tuple[tuple[int, ...], ...]
    tree: Any = None
    index: tuple[Any, ...] | None = None

    @classmethod
    def vector(cls, size: int) -> "Layout":
        return cls(((size,),))

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def unflatten(self, flat: Any) -> Any:
        """Rebuild the structure from the last axis of `flat`; other axes lead in every leaf."""
        if self.index is not None:
            return _labelled(flat, self.index)
        leaves, start = [], 0
        for shape in self.shapes:
            size = math.prod(shape)
            piece = flat if len(self.shapes) == 1 else flat[..., start : start + size]
            leaf = piece.reshape(flat.shape[:-1] + shape)
            leaves.append(leaf if leaf.ndim else leaf[()])
            start += size
        return leaves[0] if self.tree is None else self.tree.unflatten(leaves)


def flatten(
    params: Any, argument: str = "params", batched: bool = False, stem: str = "x"
) -> tuple[Array, Layout, tuple[str, ...]]:
    """The values, one row per fit, with their layout and default names."""
    if is_pandas(params, "DataFrame" if batched else "Series"):
        index = tuple(params.columns if batched else params.index)
        values = np.atleast_2d(_real_array(params.to_numpy(), argument))
        return values, Layout(((len(index),),), index=index), tuple(map(str, index))

    import jax

    entries, tree = jax.tree.flatten_with_path(params, is_leaf=is_number_list)
    leaves = [_real_array(leaf, argument) for _, leaf in entries]
    if not sum(leaf.size for leaf in leaves):
        raise ValueError(f"{argument} is empty: there is no parameter to vary")
    if not batched:
        leaves = [leaf[None] for leaf in leaves]
    elif not leaves[0].ndim or len({leaf.shape[:1] for leaf in leaves}) > 1:
        raise ValueError(f"every array in {argument} needs the same leading axis, one row per fit")
    shapes = tuple(leaf.shape[1:] for leaf in leaves)
    names = tuple(
        name for (path, _), shape in zip(entries, shapes) for name in _leaf_names(path, shape, stem)
    )
    values = np.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], axis=1)
    return values, Layout(shapes, tree if entries[0][0] else None), names


def is_number_list(node: Any) -> bool:
    """Whether `node` is a list of numbers, or a rectangular nest of such lists."""
    if type(node) is not list or not node:
        return False
    if all(isinstance(item, numbers.Number) for item in node):
        return True
    return all(map(is_number_list, node)) and len({np.shape(item) for item in node}) == 1


def is_pandas(value: Any, kind: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, getattr(pandas, kind))


def _labelled(flat: Any, index: tuple[Any, ...]) -> Any:
    import pandas

    if flat.ndim > 1:
        return pandas.DataFrame(flat, columns=list(index))
    if isinstance(flat, np.ndarray):
        return pandas.Series(flat, index=list(index))
    cells = np.empty(len(index), dtype=object)  # JAX values, one to a cell
    for position in range(len(index)):
        cells[position] = flat[position]
    return pandas.Series(cells, index=list(index), dtype=object)


def _real_array(leaf: Any, argument: str) -> Array:
    array = np.asarray(leaf)
    problem = f"{argument} must hold real numbers, not {array.dtype} ({type(leaf).__name__})"
    if array.dtype.kind in "cSUMm":
        raise TypeError(problem)
    try:
        return array.astype(np.float64)
    except (TypeError, ValueError):
        raise TypeError(problem) from None


def _leaf_names(path: tuple[Any, ...], shape: tuple[int, ...], default: str) -> list[str]:
    stem = ""
    for key in path:
        if hasattr(key, "idx"):
            stem = f"{stem or default}[{key.idx}]"
        else:
            label = key.key if hasattr(key, "key") else key.name
            stem = f"{stem}.{label}" if stem else str(label)
    stem = stem or default
    if not shape:
        return [stem]
    return [f"{stem}[{','.join(map(str, position))}]" for position in np.ndindex(shape)]
