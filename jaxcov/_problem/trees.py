"""The containers that users bring, and the way between them and one flat vector.

JAX sorts the keys of a dict when it rebuilds one, which changes what `a, b = d.values()` means.
Here the leaves are numbered in JAX's order, and every dict is put together in its own.
"""

import contextlib
import enum
import itertools
import math
import numbers
import sys
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.options import has_bounds_for_each_fit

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


def is_jax(value: object) -> bool:
    """Whether it is a JAX array, concrete or traced."""
    return is_instance(value, "jax", "Array")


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


# Between parameters as the user holds them and one flat vector.

INSIDE_TRANSFORM = (
    "jaxcov cannot run inside jax.jit, vmap or grad, since it chooses its steps from concrete "
    "values. Call it outside. For use inside, make a function outside with jaxcov.covariance_fn; "
    "for many fits of one model, use jaxcov.covariance_batch."
)


@dataclass(frozen=True)
class Layout:
    """The structure of the user's parameters.

    `tree` puts leaves of these `shapes` together, and a lone array has none. `index` holds the
    labels of a pandas Series.
    """

    shapes: tuple[tuple[int, ...], ...]
    tree: Callable[[Iterator[Any]], Any] | None = None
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
            return _to_pandas(flat, self.index)
        if self.tree is None and len(self.shapes[0]) == 1:
            return flat
        leaves, start = [], 0
        for shape in self.shapes:
            size = math.prod(shape)
            piece = flat if len(self.shapes) == 1 else flat[..., start : start + size]
            leaf = piece.reshape(flat.shape[:-1] + shape)
            leaves.append(leaf if leaf.ndim else leaf[()])
            start += size
        return leaves[0] if self.tree is None else self.tree(iter(leaves))


def flatten(
    params: Any, argument: str = "params", batched: bool = False, stem: str = "x"
) -> tuple[Array, Layout, tuple[str, ...]]:
    """Flatten a pytree or Series to values (n_fits, n_params), with their layout and default names.

    If `batched`, every leaf has a leading axis of fits, and otherwise there is one fit. `stem`
    begins the name of an element that has no key.
    """
    if is_pandas(params, "DataFrame" if batched else "Series"):
        index = tuple(params.columns if batched else params.index)
        values = np.atleast_2d(_to_floats(params, argument))
        return values, Layout(((len(index),),), index=index), tuple(map(str, index))

    import jax

    found = jax.tree.flatten_with_path(params, is_leaf=is_number_list)[0]
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(params)):
        raise TypeError(INSIDE_TRANSFORM)
    entries = [(path, leaf) for path, leaf in found if not is_static(leaf)]
    for path, leaf in found:
        # Text among a row of numbers is a mistake, where under a name it is a setting.
        stray = isinstance(leaf, str) and (not path or hasattr(path[-1], "idx"))
        if stray or not entries:
            raise _not_real_error(leaf, argument + jax.tree_util.keystr(path))
    leaves = [_to_floats(leaf, argument + jax.tree_util.keystr(path)) for path, leaf in entries]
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
    return values, Layout(shapes, rebuilder(params, is_static) if entries[0][0] else None), names


def is_static(leaf: object) -> bool:
    """Whether a leaf of the parameters is a setting, such as a function, to be passed through."""
    if isinstance(leaf, bool | str | enum.Enum):
        return True
    if hasattr(leaf, "dtype"):
        return is_key(leaf)
    return not (hasattr(leaf, "__len__") or hasattr(leaf, "__float__") or type(leaf) is complex)


def is_key(leaf: Any) -> bool:
    """Whether `leaf` is an array of JAX's typed random keys."""
    if not is_jax(leaf):
        return False
    import jax

    return bool(jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key))


def _to_pandas(flat: Any, index: tuple[Any, ...]) -> Any:
    """A Series of one point, or a DataFrame with a row for each."""
    import pandas

    if flat.ndim > 1:
        return pandas.DataFrame(flat, columns=list(index))
    if isinstance(flat, np.ndarray):
        return pandas.Series(flat, index=list(index))
    cells = np.fromiter((flat[i] for i in range(len(index))), object)  # JAX values, one to a cell
    return pandas.Series(cells, index=list(index), dtype=object)


def _to_floats(leaf: Any, argument: str) -> Array:
    if isinstance(leaf, Mapping):  # of a class that JAX does not take apart
        raise TypeError(
            f"{argument} is a {type(leaf).__name__}, but must be a plain dict of numbers. For "
            "lmfit's Parameters pass their valuesdict(), with any limits as bounds= and those "
            "that do not vary as fixed=."
        )
    array = to_numpy(leaf)
    if np.ma.is_masked(array):
        raise ValueError(f"{argument} has masked values; fill them, and hold them with fixed=")
    if array.dtype.kind not in "cSUMm":
        with contextlib.suppress(TypeError, ValueError):
            return np.array(array, dtype=np.float64)
    raise _not_real_error(leaf, argument)


def _not_real_error(leaf: object, argument: str) -> TypeError:
    kind = np.asarray(leaf).dtype if isinstance(leaf, list | np.ndarray) else type(leaf).__name__
    return TypeError(f"{argument} must hold real numbers, not {kind}")


def _leaf_names(path: tuple[Any, ...], shape: tuple[int, ...], default: str) -> list[str]:
    """Name each element of a leaf after its path in the tree, as in `layer.weight[0,1]`."""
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
    indices = [list(map(str, range(length))) for length in shape]
    return [f"{stem}[{position}]" for position in map(",".join, itertools.product(*indices))]


# The axis of fits, in the parameters and the arguments of a batch.

IMAGE_RECIPE = (
    "For an image, give every array one axis of pixels, as in `data.reshape(-1, data.shape[-1])`, "
    "and reshape the results back, as in `result.params.reshape(height, width, -1)`."
)

Args = tuple[Any, ...]
Axes = list[int | None]  # for each leaf of the arguments, its axis of fits if it has one


def read_axes(args: Args, in_axes: Any) -> Axes:
    """Read `in_axes`, which as in `jax.vmap` is a tree that may stop short of the leaves."""
    import jax

    by_arg = tuple(in_axes) if isinstance(in_axes, tuple | list) else (in_axes,) * len(args)
    if len(by_arg) != len(args):
        raise ValueError(f"in_axes has {len(by_arg)} entries for {len(args)} args")
    for groups in (
        arg for arg, axis in zip(args, by_arg) if axis is not None and type(arg) is list
    ):
        are_rows = all(type(group) is list or getattr(group, "ndim", 0) for group in groups)
        if are_rows and len(lengths := set(map(len, groups))) > 1:
            raise ValueError(
                f"args has a list of groups of {min(lengths)} to {max(lengths)} rows, but the fits "
                "of a batch need arrays of one shape. Pad the groups to one length, and give the "
                "padding a weight of zero, as in `weights = np.arange(max(lengths)) < "
                "lengths[:, None]`. The manual's page on batches has the recipe."
            )
    prefix: Any
    axes, prefix = jax.tree.flatten(by_arg, is_leaf=lambda node: node is None)
    for axis in axes:
        if not isinstance(axis, int | None):
            raise TypeError(f"in_axes takes an axis or None for each argument, not {axis!r}")
    return [axis for axis, part in zip(axes, prefix.flatten_up_to(args)) for _ in leaves_of(part)]


def flatten_start(
    start: Any, argument: str, args: Args, axes: Axes, bounds: Any
) -> tuple[Array, Layout, tuple[str, ...]]:
    """As `flatten`. A start is one for each fit if its shapes allow that, and otherwise for all."""
    shapes = [np.shape(leaf) for leaf in leaves_of(args)]
    counts = [
        shape[axis]
        for shape, axis in zip(shapes, axes)
        if axis is not None and -len(shape) <= axis < len(shape)
    ]
    counts += [len(bounds.lb)] if has_bounds_for_each_fit(bounds) else []
    if counts and not is_pandas(start, "DataFrame"):
        values, layout, names = flatten(start, argument)
        is_each = layout.index is None and all(shape[:1] == (counts[0],) for shape in layout.shapes)
        # Rows that are as many as the pixels of an image, or the items of a list, are no matrix.
        pixels = {size for shape in shapes for size in np.cumprod(shape)[1:-1]}
        pixels |= {len(arg) for arg in args if type(arg) is list}
        if not (is_each or all(len(shape) > 1 and shape[0] in pixels for shape in layout.shapes)):
            return np.repeat(values, counts[0], axis=0), layout, names
    return flatten(start, argument, batched=True)


def move_fits_first(args: Args, axes: Axes, fits: int) -> Args:
    """Give each leaf that varies by fit as an array, whose first axis is that of the fits."""

    def to_front(leaf: Any, axis: int) -> Any:
        array = leaf if is_jax(leaf) else np.asanyarray(leaf)
        if not -array.ndim <= axis < array.ndim or array.shape[axis] != fits:
            remedy = "Mark an argument that all fits share with None in in_axes."
            if fits in np.cumprod(array.shape)[1:]:
                remedy = IMAGE_RECIPE
            elif any(type(arg) is list and len(arg) == fits and leaf is arg[0] for arg in args):
                remedy = "A list of arrays is read as a pytree: join them with np.stack."
            raise ValueError(
                f"args has an array of shape {array.shape}, but there are {fits} fits. {remedy}"
            )
        return np.moveaxis(array, axis, 0) if axis % array.ndim else array

    leaves = zip(leaves_of(args), axes)
    return with_leaves(args, [x if axis is None else to_front(x, axis) for x, axis in leaves])
