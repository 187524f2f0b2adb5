"""Checks a finished matrix against fresh evaluations along directions that mix all the axes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.noise import Noise, mixed_direction
from jaxcov._derivatives.hessian.axes import measure_curvature
from jaxcov._derivatives.hessian.estimate import Estimate
from jaxcov._linalg.arrays import Array, outer, transposed

_DIRECTIONS = 2  # an error that cancels along one direction hardly does along two
_TOUCHING = 10  # an edge within 2**-10 of a step leaves a central difference no room
_UNSETTLED = 7  # levels; a smooth function seldom needs so many rungs
_DISCARDED = 2  # wide rungs; extrapolation has a use for them if the function is smooth
_ROUNDING = 1e-15  # of the prediction, for each row of the matrix
_CLEAR_FAILURE = 5.0  # times the combined error bounds: beyond bad luck in either


class Check(NamedTuple):
    """For each fit, with discrepancies as errors in one element of a unit-diagonal matrix."""

    discrepancy: Array  # what the stated errors do not explain
    resolution: Array  # the least discrepancy that the check could see
    failed: Array
    unsettled: Array  # its own ladders went far in, as they do among kinks

    def unexplained(self, estimate: Estimate) -> Array:
        """The discrepancy as an error of every element, since it could lie in any."""
        return self.discrepancy[:, None, None] * outer(estimate.scale)


def check_matrix(
    base: BasePoint,
    estimate: Estimate,
    axis_scale: Array,
    side: Array,
    noise: Noise,
    tolerance: float,
) -> Check:
    """`axis_scale` is in units of the frame's steps, and `side` is each axis's open side if any."""
    fits, size = axis_scale.shape
    mixes = [mixed_direction(estimate.frame, side, 10 + i) for i in range(_DIRECTIONS)]
    weights = np.stack(mixes, axis=2) * (axis_scale * ~estimate.failed)[..., None]
    lines = Lines(base, transposed(weights) @ estimate.frame)
    level = np.full(fits * _DIRECTIONS, -int(np.log2(size)) // 4)
    inward = np.repeat(side.any(axis=1), _DIRECTIONS).astype(int)
    touching = np.zeros(len(level), dtype=bool)
    line = np.flatnonzero(inward)
    touching[line] = np.isnan(
        lines.rise(line, np.maximum(level - _TOUCHING, lines.floor)[line], -1)
    )
    lines.both(lines.every[:, None], level[:, None] - np.arange(5))  # the usual rungs, in one stage
    measured = measure_curvature(lines, level, inward, touching, noise, tolerance / np.sqrt(size))[
        0
    ]

    check = compared(estimate, weights, measured.value, measured.error, tolerance)
    unsettled = (level - measured.deepest >= _UNSETTLED) | (level - measured.top >= _DISCARDED)
    return check._replace(unsettled=np.asarray(unsettled.reshape(fits, -1).any(axis=1)))


def compared(
    estimate: Estimate, weights: Array, value: Array, error: Array, tolerance: float
) -> Check:
    """The matrix against curvatures measured along the columns of `weights`."""
    fits, size = estimate.scale.shape
    predicted = np.sum(weights * (estimate.matrix @ weights), axis=1)
    gap = np.abs(value.reshape(fits, -1) - predicted)
    allowed = error.reshape(fits, -1) + estimate.errors.between(weights, weights)
    per_element = np.mean((weights * estimate.scale[..., None]) ** 2, axis=1)
    allowed += _ROUNDING * size * per_element
    discrepancy = np.where(gap > allowed, gap / per_element, 0).max(axis=1) / 2
    failed = (gap > _CLEAR_FAILURE * allowed).any(axis=1) & (discrepancy > tolerance)
    resolution = np.fmin.reduce(allowed / per_element, axis=1)
    return Check(discrepancy, resolution, failed, np.zeros(fits, dtype=bool))


def with_discrepancy(estimate: Estimate, check: Check) -> Estimate:
    if not check.discrepancy.any():
        return estimate
    return replace(estimate, errors=estimate.elementwise.plus(check.unexplained(estimate)))
