"""The arguments of a batch of fits."""

from typing import Any

import numpy as np

from jaxcov._arrays import Array
from jaxcov._problem.layout import is_number_list


def batched_args(
    args: tuple[Any, ...], in_axes: Any, fits: int
) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
    """Flags for the arguments that vary by fit, and the arguments with that axis first."""
    import jax

    axes = tuple(in_axes) if isinstance(in_axes, tuple | list) else (in_axes,) * len(args)
    if len(axes) != len(args):
        raise ValueError(f"in_axes has {len(axes)} entries for {len(args)} args")

    def to_front(axis: int, leaf: Any) -> Array:
        array = np.asarray(leaf)
        if not -array.ndim <= axis < array.ndim or array.shape[axis] != fits:
            raise ValueError(
                f"args has an array of shape {array.shape}, but params has {fits} fits; "
                "mark an argument that all fits share with None in in_axes"
            )
        return np.moveaxis(array, axis, 0)

    def arrange(axis: Any, arg: Any) -> Any:
        if axis is None:
            return arg
        if not isinstance(axis, int):
            raise TypeError(f"in_axes takes an axis or None for each argument, not {axis!r}")
        return jax.tree.map(lambda leaf: to_front(axis, leaf), arg, is_leaf=is_number_list)

    def is_none(node: Any) -> bool:
        return node is None

    flags = jax.tree.map(lambda axis: axis is not None, axes, is_leaf=is_none)
    return flags, jax.tree.map(arrange, axes, args, is_leaf=is_none)
