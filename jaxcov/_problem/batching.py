"""The arguments of a batch of fits."""

from typing import Any

import numpy as np

from jaxcov._problem.trees import leaves_of, with_leaves


def batched_args(
    args: tuple[Any, ...], in_axes: Any, fits: int
) -> tuple[tuple[bool, ...], tuple[Any, ...]]:
    """A flag for each leaf, true if it varies by fit, and the arguments with that axis first."""
    import jax

    axes = tuple(in_axes) if isinstance(in_axes, tuple | list) else (in_axes,) * len(args)
    if len(axes) != len(args):
        raise ValueError(f"in_axes has {len(axes)} entries for {len(args)} args")

    def to_front(axis: int | None, leaf: Any) -> Any:
        if axis is None:
            return leaf
        array = leaf if isinstance(leaf, jax.Array) else np.asanyarray(leaf)
        if not -array.ndim <= axis < array.ndim or array.shape[axis] != fits:
            raise ValueError(
                f"args has an array of shape {array.shape}, but params has {fits} fits; "
                "mark an argument that all fits share with None in in_axes"
            )
        first = axis % array.ndim
        others = (i for i in range(array.ndim) if i != first)
        return array.transpose(first, *others) if first else array

    each = _leaf_axes(axes, args)
    moved = [to_front(axis, leaf) for axis, leaf in zip(each, leaves_of(args))]
    return tuple(axis is not None for axis in each), with_leaves(args, moved)


def _leaf_axes(axes: tuple[Any, ...], args: tuple[Any, ...]) -> list[int | None]:
    """The axis of each leaf of `args`, from a tree that may stop short of the leaves."""
    import jax

    prefix: Any
    given, prefix = jax.tree.flatten(axes, is_leaf=lambda node: node is None)
    for axis in given:
        if not isinstance(axis, int | None):
            raise TypeError(f"in_axes takes an axis or None for each argument, not {axis!r}")
    return [axis for axis, part in zip(given, prefix.flatten_up_to(args)) for _ in leaves_of(part)]
