"""Pytrees taken apart and put together as the user wrote them.

JAX sorts the keys of a dict when it rebuilds one, which changes what `a, b = d.values()` means.
Here the leaves are numbered in JAX's order, and every dict keeps its own.
"""

import copy
import numbers
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array


def is_number_list(node: object) -> bool:
    """Whether `node` is a list of numbers, or a rectangular nest of such lists."""
    if type(node) is not list or not node:
        return False
    if all(isinstance(item, numbers.Number) for item in node):
        return True
    return all(map(is_number_list, node)) and len({np.shape(item) for item in node}) == 1


def map_leaves(change: Callable[[Any], Any], tree: Any) -> Any:
    """The tree with `change` applied to each leaf. An unchanged part is the same object."""
    if (split := _split(tree)) is None:
        return change(tree)
    children, join = split
    changed = [map_leaves(change, child) for child in children]
    return tree if all(new is old for new, old in zip(changed, children)) else join(changed)


def leaves_of(tree: Any) -> list[Any]:
    """The leaves, in the order in which `map_leaves` meets them."""
    if (split := _split(tree)) is None:
        return [tree]
    return [leaf for child in split[0] for leaf in leaves_of(child)]


def with_leaves(tree: Any, leaves: Sequence[Any]) -> Any:
    """The tree with these leaves in place of its own."""
    remaining = iter(leaves)
    return map_leaves(lambda _: next(remaining), tree)


PADDING_RECIPE = (
    "Pad the groups to one length, and give the padding a weight of zero, as in "
    "`weights = np.arange(max(lengths)) < lengths[:, None]`. The manual's page on batches has "
    "the recipe."
)
IMAGE_RECIPE = (
    "For an image, give every array one axis of pixels, as in `data.reshape(-1, data.shape[-1])`, "
    "and reshape the results back, as in `result.params.reshape(height, width, -1)`."
)


def count_fits(args: tuple[Any, ...], in_axes: Any) -> int | None:
    """The number of fits that a batch's `args` have, or None if no array of them varies by fit."""
    for arg, axis in zip(args, _axes_of_args(args, in_axes)):
        is_groups = axis is not None and type(arg) is list and all(map(_is_sequence, arg))
        if is_groups and len(lengths := set(map(len, arg))) > 1:
            raise ValueError(
                f"args has a list of groups of {min(lengths)} to {max(lengths)} rows, but the fits "
                f"of a batch need arrays of one shape. {PADDING_RECIPE}"
            )
    for axis, leaf in zip(_leaf_axes(_axes_of_args(args, in_axes), args), leaves_of(args)):
        if axis is not None and -np.ndim(leaf) <= axis < np.ndim(leaf):
            return int(np.shape(leaf)[axis])
    return None


def _is_sequence(node: Any) -> bool:
    return type(node) is list or bool(getattr(node, "ndim", 0))


def move_fits_first(
    args: tuple[Any, ...], in_axes: Any, fits: int
) -> tuple[tuple[bool, ...], tuple[Any, ...]]:
    """Flag each leaf of a batch's `args` that varies by fit, and move its axis of fits first."""
    import jax

    def to_front(axis: int | None, leaf: Any) -> Any:
        if axis is None:
            return leaf
        array = leaf if isinstance(leaf, jax.Array) else np.asanyarray(leaf)
        if not -array.ndim <= axis < array.ndim or array.shape[axis] != fits:
            remedy = "Mark an argument that all fits share with None in in_axes."
            if fits in np.cumprod(array.shape)[1:]:
                remedy = IMAGE_RECIPE
            elif any(type(arg) is list and len(arg) == fits and leaf is arg[0] for arg in args):
                remedy = "A list of arrays is read as a pytree: join them with np.stack."
            raise ValueError(
                f"args has an array of shape {array.shape}, but there are {fits} fits. {remedy}"
            )
        first = axis % array.ndim
        others = (i for i in range(array.ndim) if i != first)
        return array.transpose(first, *others) if first else array

    each = _leaf_axes(_axes_of_args(args, in_axes), args)
    moved = [to_front(axis, leaf) for axis, leaf in zip(each, leaves_of(args))]
    return tuple(axis is not None for axis in each), with_leaves(args, moved)


def _axes_of_args(args: tuple[Any, ...], in_axes: Any) -> tuple[Any, ...]:
    axes = tuple(in_axes) if isinstance(in_axes, tuple | list) else (in_axes,) * len(args)
    if len(axes) != len(args):
        raise ValueError(f"in_axes has {len(axes)} entries for {len(args)} args")
    return axes


def _leaf_axes(axes: tuple[Any, ...], args: tuple[Any, ...]) -> list[int | None]:
    """The axis of each leaf of `args`, from a tree that may stop short of the leaves."""
    import jax

    prefix: Any
    given, prefix = jax.tree.flatten(axes, is_leaf=lambda node: node is None)
    for axis in given:
        if not isinstance(axis, int | None):
            raise TypeError(f"in_axes takes an axis or None for each argument, not {axis!r}")
    return [axis for axis, part in zip(given, prefix.flatten_up_to(args)) for _ in leaves_of(part)]


@dataclass(frozen=True)
class Structure:
    """A tree without its numbers. Any other leaf, such as a function, is part of the structure."""

    join: Callable[[list[Any]], Any] | None  # None at a number
    children: tuple["Structure", ...] = ()

    @classmethod
    def of(cls, tree: Any, is_static: Callable[[Any], bool]) -> "Structure":
        if (split := _split(tree)) is None:
            return cls(_Constant(tree) if is_static(tree) else None)
        return cls(split[1], tuple(cls.of(child, is_static) for child in split[0]))

    def unflatten(self, leaves: Sequence[Any]) -> Any:
        return self._fill(iter(leaves))

    def _fill(self, leaves: Iterator[Any]) -> Any:
        if self.join is None:
            return next(leaves)
        return self.join([child._fill(leaves) for child in self.children])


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
        return [node[key] for key in keys], _JoinDict(blank, tuple(keys))

    import jax

    children, level = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
    if jax.tree_util.treedef_is_leaf(level) and children:
        return None
    return children, _JoinNode(level)


@dataclass(frozen=True)
class _JoinDict:
    blank: dict[Any, None]
    keys: tuple[Any, ...]

    def __call__(self, children: list[Any]) -> dict[Any, Any]:
        filled = self.blank.copy()
        filled.update(zip(self.keys, children))
        return filled


@dataclass(frozen=True)
class _JoinNode:
    level: Any  # a PyTreeDef of depth one

    def __call__(self, children: list[Any]) -> Any:
        return self.level.unflatten(children)


@dataclass(frozen=True)
class _Constant:
    leaf: object

    def __call__(self, children: list[Any]) -> object:
        return self.leaf


# Other libraries' arrays as NumPy's, with their missing entries and their row labels.
#
# No library is imported here. A value of its type can exist only if the user has imported it.


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Whether `value` is of one of the named classes of a module that may not be loaded."""
    loaded = sys.modules.get(module)
    return any(isinstance(value, getattr(loaded, name, ())) for name in classes)


def is_pandas(value: object, kind: str) -> bool:
    return is_instance(value, "pandas", kind)


def to_numpy(value: Any) -> Array:
    """The entries of anything array-like, in their own precision.

    The result is a masked array if the container can mark an entry as missing: NumPy's and
    Astropy's masked arrays, pandas' nullable types, and the nulls of polars and Arrow. NaN is a
    value, and is not masked. Whatever holds no numbers comes back with a dtype that is not numeric.
    """
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.MaskedArray(_numeric(np.asarray(value.data)), np.ma.getmaskarray(value))
    if isinstance(value, list | tuple):
        return _stack(value, axis=0)
    if is_instance(value, "torch", "Tensor"):
        is_bfloat16 = str(value.dtype) == "torch.bfloat16"  # NumPy has no such type
        return np.asarray((value.float() if is_bfloat16 else value).numpy(force=True))
    if is_instance(value, "polars", "DataFrame"):
        return _stack(value.get_columns(), axis=1)
    if is_pandas(value, "DataFrame") and any(map(_is_nullable, value.dtypes)):
        return _stack([column for _, column in value.items()], axis=1)
    if _is_nullable(getattr(value, "dtype", None)):
        filled = value.to_numpy(dtype=value.dtype.numpy_dtype, na_value=0)
        return np.ma.MaskedArray(filled, np.asarray(value.isna()))
    array = _numeric(np.asarray(value))
    if is_instance(value, "polars", "Series") or is_instance(
        value, "pyarrow", "Array", "ChunkedArray"
    ):
        return _mask_rows(array, np.asarray(value.is_null()))
    if isinstance(mask := getattr(value, "mask", None), np.ndarray) and mask.shape == array.shape:
        return np.ma.MaskedArray(array, mask)
    return array


def row_labels(value: Any) -> Any:
    """The pandas Index along the first axis of a pandas or xarray object, or None."""
    if is_instance(value, "pandas", "Series", "DataFrame"):
        return value.index
    if is_instance(value, "xarray", "DataArray") and value.ndim:
        return value.indexes.get(value.dims[0])
    return None


def _is_nullable(dtype: Any) -> bool:
    """Whether it is one of pandas' numeric types that mark missing entries with `pandas.NA`."""
    return hasattr(dtype, "numpy_dtype") and dtype.kind in "fiub"


def _mask_rows(array: Array, missing: Array) -> Array:
    missing = missing.reshape(-1, *[1] * (array.ndim - 1))
    return np.ma.MaskedArray(array, np.broadcast_to(missing, array.shape))


def _stack(items: Any, axis: int) -> Array:
    """Items of one shape along a new axis. `np.array` would drop their masks."""
    if all(isinstance(item, float | int) for item in items):
        return np.array(items)
    arrays = [to_numpy(item) for item in items]
    if len({array.shape for array in arrays}) > 1:
        return np.empty(len(arrays), dtype=object)
    if any(isinstance(array, np.ma.MaskedArray) for array in arrays):
        return np.ma.stack(arrays, axis)
    return np.stack(arrays, axis)


def _numeric(array: Array) -> Array:
    """An array of Python objects as floats if all are numbers, such as those of mpmath."""
    if array.dtype.kind != "O" or not all(map(_is_number, array.flat)):
        return array
    converted = array.astype(complex)
    return converted if converted.imag.any() else converted.real


def _is_number(item: object) -> bool:
    return isinstance(item, numbers.Number) and not isinstance(item, bool)
