"""Confirms a dense Hessian against the function's curvature along mixed directions."""

from dataclasses import replace

import numpy as np

from jaxcov._derivatives.confirmation import DIRECTIONS, Check, confirm, mixing_weights
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import RESOLVED
from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.noise import Noise
from jaxcov._derivatives.hessian.estimate import Estimate
from jaxcov._derivatives.smoothness.measurements import measure_curvature
from jaxcov._linalg.arrays import Array, outer, transposed

_TOUCHING = 10  # an edge within 2**-10 of a step leaves a central difference no room
_USUAL_STEPS = 5  # step sizes that an extrapolation mostly needs, which are evaluated together
_MAX_SMOOTH_DEPTH = 6  # halvings of the step; a smooth function seldom needs more
_MAX_UNUSED_STEPS = 1  # wide step sizes; extrapolation can use the rest if the function is smooth
_PARABOLIC = 0.5  # of the diagonal's share of the rise; a larger miss means far too long a step


def check_matrix(
    base: BasePoint,
    estimate: Estimate,
    axis_scale: Array,
    side: Array,
    noise: Noise,
    tolerance: float,
) -> Check:
    """Confirm `estimate` against extrapolated curvatures.

    `axis_scale` (fits, n) is how far to move along each axis, in units of the estimate's steps.
    `side` (fits, n) is +1 or -1 for an axis that is open on that side only, and otherwise 0.
    """
    fits, size = axis_scale.shape
    weights = mixing_weights(side) * (axis_scale * ~estimate.failed)[..., None]
    lines = Lines(base, transposed(weights) @ estimate.basis)
    # A move along all n axes is sqrt(n) steps long, but along each it stays within one step.
    level = np.full(fits * DIRECTIONS, -int(np.log2(size)) // 4)
    inward = np.repeat(side.any(axis=1), DIRECTIONS).astype(int)
    touching = np.zeros(len(level), dtype=bool)
    line = np.flatnonzero(inward)
    nearest = np.maximum(level - _TOUCHING, lines.floor)[line]
    touching[line] = np.isnan(lines.rise(line, nearest, -1))
    lines.both(lines.every[:, None], level[:, None] - np.arange(_USUAL_STEPS))
    measured, _ = measure_curvature(
        lines, level, inward, touching, noise, tolerance / np.sqrt(size)
    )

    check = confirm(estimate, weights, measured.value, measured.error, tolerance)
    short = level - measured.deepest > _MAX_SMOOTH_DEPTH
    short |= level - measured.top > _MAX_UNUSED_STEPS
    return check._replace(needed_short_steps=np.asarray(short.reshape(fits, -1).any(axis=1)))


def is_parabolic(base: BasePoint, estimate: Estimate, noise: Noise) -> Array:
    """For each fit, whether `estimate` roughly predicts the rise over one whole mixed step.

    If not, some step is far too long, and `check_matrix` has mixed very unequal scales.
    """
    fits, size = estimate.scale.shape
    weights = mixing_weights(np.zeros((fits, size)), 1) / np.sqrt(size)
    lines = Lines(base, transposed(weights) @ estimate.basis)
    second_difference = np.add(*lines.both(lines.every, np.zeros(fits, dtype=int)))
    diagonal_share = np.sum((weights[..., 0] * estimate.scale) ** 2, axis=1)
    error = _PARABOLIC * diagonal_share + RESOLVED * noise.floor
    return confirm(estimate, weights, second_difference, error).excess < 1


def with_discrepancy(estimate: Estimate, check: Check) -> Estimate:
    """`estimate` with the discrepancy added to every element's error, since it could lie in any."""
    if not check.discrepancy.any():
        return estimate
    unexplained = check.discrepancy[:, None, None] * outer(estimate.scale)
    return replace(estimate, errors=estimate.elementwise.plus(unexplained))
