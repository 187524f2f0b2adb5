"""The Jacobian of a few quantities in very many parameters, with no square matrix of steps."""

from collections.abc import Iterator

import jax
import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import COVERAGE, RESOLVED
from jaxcov._derivatives.jacobian import TOLERANCE, axis_steps, jacobian
from jaxcov._derivatives.sparsity.pattern import inward
from jaxcov._derivatives.sparsity.values import Terms
from jaxcov._derivatives.transforms import compiled_transform
from jaxcov._linalg.arrays import BLOCK_NUMBERS, EPS, Array, irregular

_FEW = 32  # parameters; for more, differences cost more than compiling a derivative
_MOST_GROUPS = 512  # in the search for those that matter; then all in these groups are taken
_AUTODIFF_ROUNDING = 32 * EPS  # a slope passes through many operations, each of which rounds
_DIRECTIONS = 2  # that confirm a derivative from autodiff


def wide_jacobian(base: BasePoint, scales: Array) -> tuple[Array, Array, Array]:
    """As `axis_jacobian`, with each quantity's largest change over moves of these scales."""
    values = Terms(base, base.evaluator)
    steps = inward(values, axis_steps(values.origin, scales))
    used = _used(values, steps)
    if len(used) > _FEW and (exact := _by_autodiff(base, steps, scales)) is not None:
        return exact
    slopes, errors = np.zeros((2, values.count, values.size))
    change, width = np.zeros(values.count), max(BLOCK_NUMBERS // values.size, 1)
    for start in range(0, len(used), width):
        own = used[start : start + width]
        axes = (own[:, None] == np.arange(values.size)).astype(float)
        value, truncation, noise = jacobian(base, axes * steps, TOLERANCE)
        slopes[:, own] = value.T / steps[own]
        errors[:, own] = (truncation + COVERAGE * noise).T / np.abs(steps[own])
        change = np.fmax(change, largest_change(base, axes * scales))
    return slopes, errors, change


def largest_change(base: BasePoint, moves: Array) -> Array:
    rows = np.arange(len(moves))
    return np.fmax.reduce(np.abs(base.rise_along(moves, 0 * rows, rows, np.ones(len(rows)))))


def _used(values: Terms, steps: Array) -> Array:
    """The parameters that may matter, by halving the groups whose moves change anything."""

    def move(group: Array) -> Array:
        moved = steps.copy()
        moved[group] *= 1 + np.abs(irregular(len(group), 24)) / 2
        return moved

    def after(groups: list[Array]) -> Iterator[Array]:
        return values.rows(len(groups), lambda part: np.array([move(own) for own in groups[part]]))

    (near,) = values.at([steps])
    groups = [np.arange(values.size)]
    while 0 < len(groups) <= _MOST_GROUPS and max(map(len, groups)) > 1:
        halves = [half for group in groups for half in np.array_split(group, 2) if half.size]
        groups = [half for half, found in zip(halves, after(halves)) if any(found != near)]
    return np.concatenate([np.zeros(0, dtype=int), *groups])


def _by_autodiff(base: BasePoint, steps: Array, scales: Array) -> tuple[Array, Array, Array] | None:
    """None if JAX cannot differentiate the function, or if its values say otherwise."""
    derivative = compiled_transform(base.evaluator, jax.jacrev, base.origin[0])
    if derivative is None:
        return None
    slopes = derivative(base.origin[0])
    moves = np.abs(irregular((_DIRECTIONS, len(steps)), 25)) / 2 * steps
    measured, truncation, noise = jacobian(base, moves, TOLERANCE)
    allowed = truncation + COVERAGE * noise + TOLERANCE * np.abs(moves) @ np.abs(slopes).T
    if not (np.abs(moves @ slopes.T - measured) <= RESOLVED * allowed).all():
        return None
    change = largest_change(base, np.sign(moves[:1]) * scales)
    return slopes, _AUTODIFF_ROUNDING * np.abs(slopes), change
