"""The containers that users bring: pytrees, and the arrays of other libraries.

JAX sorts the keys of a dict when it rebuilds one, which changes what `a, b = d.values()` means.
Here the leaves are numbered in JAX's order, and every dict is put together in its own.
"""

import numbers
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array

Join = Callable[[list[Any]], Any]  # from the children of a node to the node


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


def rebuilder(tree: Any, is_static: Callable[[Any], bool]) -> Callable[[Iterator[Any]], Any]:
    """A function that builds this tree again, taking its numbers from an iterator.

    It keeps the static leaves, such as functions, and none of the others. It is made of partial
    functions so that it can be sent to a worker process.
    """
    if (split := _split(tree)) is None:
        return partial(_keep, tree) if is_static(tree) else next
    children, join = split
    return partial(_rebuild, join, [rebuilder(child, is_static) for child in children])


def _keep(leaf: Any, leaves: Iterator[Any]) -> Any:
    return leaf


def _rebuild(
    join: Join, children: list[Callable[[Iterator[Any]], Any]], leaves: Iterator[Any]
) -> Any:
    return join([child(leaves) for child in children])


def _split(node: Any) -> tuple[list[Any], Join] | None:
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
        return [node[key] for key in keys], partial(_join_dict, node | dict.fromkeys(keys), keys)

    import jax

    children, level = jax.tree.flatten(node, is_leaf=lambda child: child is not node)
    if jax.tree_util.treedef_is_leaf(level) and children:
        return None
    return children, partial(jax.tree.unflatten, level)


def _join_dict(blank: dict[Any, None], keys: list[Any], children: list[Any]) -> dict[Any, Any]:
    filled = blank.copy()
    filled.update(zip(keys, children))
    return filled


# Other libraries' arrays as NumPy's, with their missing entries and their row labels.
#
# No library is imported here. A value of its type can exist only if the user has imported it.


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Whether `value` is of one of the named classes of a module that may not be loaded."""
    loaded = sys.modules.get(module)
    return loaded is not None and any(
        isinstance(value, getattr(loaded, name, ())) for name in classes
    )


def is_pandas(value: object, *classes: str) -> bool:
    return is_instance(value, "pandas", *classes)


def to_numpy(value: Any) -> Array:
    """The entries of anything array-like, in their own precision.

    The result is a masked array if the container can mark an entry as missing: NumPy's and
    Astropy's masked arrays, pandas' nullable types, and the nulls of polars and Arrow. NaN is a
    value, and is not masked. Whatever holds no numbers comes back with a dtype that is not numeric.
    """
    if type(value) is np.ndarray:
        return _numeric(value)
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
    is_arrow = is_instance(value, "pyarrow", "Array", "ChunkedArray")
    if is_arrow or is_instance(value, "polars", "Series"):
        missing = np.asarray(value.is_null())  # whole rows, which in a column of lists are arrays
        return np.ma.MaskedArray(array, np.broadcast_to(missing, array.T.shape).T)
    if isinstance(mask := getattr(value, "mask", None), np.ndarray) and mask.shape == array.shape:
        return np.ma.MaskedArray(array, mask)
    return array


def row_labels(value: Any) -> Any:
    """The pandas Index along the first axis of a pandas or xarray object, or None."""
    if is_pandas(value, "Series", "DataFrame"):
        return value.index
    if is_instance(value, "xarray", "DataArray") and value.ndim:
        return value.indexes.get(value.dims[0])
    return None


def _is_nullable(dtype: Any) -> bool:
    """Whether it is one of pandas' numeric types that mark missing entries with `pandas.NA`."""
    return hasattr(dtype, "numpy_dtype") and dtype.kind in "fiub"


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
    if array.dtype.kind != "O":
        return array
    if any(isinstance(item, bool) or not isinstance(item, numbers.Number) for item in array.flat):
        return array
    converted = array.astype(complex)
    return converted if converted.imag.any() else converted.real
