"""Finds the axis of fits in the parameters and the arguments of a batch."""

from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.layout import Layout, flatten
from jaxcov._problem.options import has_bounds_for_each_fit
from jaxcov._problem.trees import is_instance, is_pandas, leaves_of, with_leaves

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
        array = leaf if is_instance(leaf, "jax", "Array") else np.asanyarray(leaf)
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
