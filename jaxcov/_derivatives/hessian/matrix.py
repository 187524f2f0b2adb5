"""Puts a whole Hessian together: the axes, the pairs that interact, and the confirmation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.hessian.axes import Axes
from jaxcov._derivatives.hessian.estimate import (
    Check,
    ElementErrors,
    Estimate,
    confirm,
    mixing_weights,
    opposing_weights,
)
from jaxcov._derivatives.hessian.pairs import (
    FORWARD_GAIN,
    THRESHOLD,
    Pairs,
    Steps,
    interacting_pairs,
    measure_pairs,
)
from jaxcov._derivatives.ladder import MAX_SMOOTH_DEPTH, USUAL_DEPTH, Limit
from jaxcov._derivatives.lines import BasePoint, Lines
from jaxcov._derivatives.smoothness.measurements import MAX_TOLERANCE, measure_curvature
from jaxcov._derivatives.survey import Noise
from jaxcov._linalg.arrays import Array, diagonal_matrices, outer, transposed
from jaxcov._thresholds import COVERAGE, RESOLVED


def measure_matrix(axes: Axes, tolerance: float, sparse: bool) -> Estimate:
    """The Hessian along the lines of `axes`. With `sparse`, the pairs are screened first."""
    if axes.lines.grid[1] == 1:  # there are no pairs to confirm
        steps, pairs = Steps(axes, axes.pair_levels(tolerance)), Pairs.every(*axes.lines.grid)
        return assemble(steps, pairs, measure_pairs(steps, pairs, tolerance))
    return with_discrepancy(*checked_matrix(axes, tolerance, sparse))


def checked_matrix(axes: Axes, tolerance: float, sparse: bool) -> tuple[Estimate, Check]:
    """As `measure_matrix`, with the check kept apart. A lone line is checked too."""
    tolerance = pair_tolerance(axes, tolerance)
    steps = Steps(axes, axes.pair_levels(tolerance))
    pairs = interacting_pairs(steps) if sparse else Pairs.every(*axes.lines.grid)
    limit = measure_pairs(steps, pairs, tolerance)
    estimate = assemble(steps, pairs, limit)
    # Only the axes are screened, and only they miss a kink such as |a b|: other lines cross it.
    check = check_against_axes(steps, estimate, tolerance, opposed=sparse)
    if not check.failed.any() or axes.lines.grid[1] == 1:
        return estimate, check

    # An interaction was skipped, or shows only near the origin. The fits that failed take all
    # their pairs again, from close in.
    redone = check.failed[axes.lines.fit]
    steps = Steps(axes, np.where(redone, np.minimum(steps.level, axes.level - 1), steps.level))
    every = Pairs.every(*axes.lines.grid)
    kept, again = ~redone[pairs.first], every.take(redone[every.first])
    limits = limit.take(kept), measure_pairs(steps, again, tolerance)
    pairs = Pairs(*map(np.concatenate, zip(pairs.take(kept)[:2], again[:2])))
    estimate = assemble(steps, pairs, Limit(*map(np.concatenate, zip(*limits))))
    return estimate, check_against_axes(steps, estimate, tolerance, opposed=sparse)


def pair_tolerance(axes: Axes, tolerance: float) -> float:
    """The tolerance, tightened among kinks, where a few quotients can agree by chance."""
    return min(tolerance, MAX_TOLERANCE) if axes.step_dependent.any() else tolerance


def mixing_lengths(steps: Steps) -> tuple[Array, Array]:
    """For a mixed direction: each line's own scale in units of its step, and its open side."""
    axes = steps.axes
    lengths = np.ldexp(1.0, np.minimum(axes.level, axes.curvature.top) - steps.level)
    # A one-sided line's step has been turned to its open side already.
    return lengths, np.where(axes.side == 0, axes.inward, 1)


def check_against_axes(
    steps: Steps, estimate: Estimate, tolerance: float, opposed: bool = False
) -> Check:
    """Confirm `estimate` along directions that move each axis by about its own scale."""
    axes, (lengths, side) = steps.axes, mixing_lengths(steps)
    # A kink is reported for its own parameter, and would mislead the check.
    lengths = np.where(axes.step_dependent, 0, lengths).reshape(axes.lines.grid)
    side = side.reshape(axes.lines.grid)
    return check_matrix(axes.lines.base, estimate, lengths, side, axes.noise, tolerance, opposed)


class Elements(NamedTuple):
    """A Hessian and a gradient per step, before they are stored as dense or sparse.

    The three rows of `diagonal` (3, lines) and `off_diagonal` (3, pairs) hold the elements, their
    truncation errors and the deviations of their noise. They are zero for a line that `failed`.
    """

    diagonal: Array
    off_diagonal: Array
    slope: Array
    slope_error: Array
    failed: Array


def collect_elements(steps: Steps, pairs: Pairs, limit: Limit) -> Elements:
    """The axes of `steps` and the `limit` of each pair, less whatever could not be measured."""
    axes, area, (first, second) = steps.axes, steps.length**2, pairs[:2]
    failed = ~np.isfinite(axes.curvature.error)
    # If a pair has no value although its two axes have, either of them may be at fault.
    lost = ~np.isfinite(limit.error) & ~failed[first] & ~failed[second]
    failed[first[lost]] = failed[second[lost]] = True

    diagonal = np.array([axes.curvature.value, axes.curvature.truncation, axes.curvature.noise])
    off_diagonal = np.array([limit.value, limit.truncation, limit.noise])
    # Two lines may cross the same kinks, and then their element depends on the step as they do.
    dependence = axes.step_dependence * area
    off_diagonal[1] += np.sqrt(dependence[first] * dependence[second])
    off_diagonal[:, failed[first] | failed[second]] = 0
    slope_known = np.isfinite(axes.slope.error)
    return Elements(
        diagonal=np.where(failed, 0, diagonal * area),
        off_diagonal=off_diagonal,
        slope=np.where(slope_known, axes.slope.value * steps.length, 0),
        slope_error=np.where(slope_known, axes.slope.error * np.abs(steps.length), 0),
        failed=failed,
    )


def assemble(steps: Steps, pairs: Pairs, limit: Limit) -> Estimate:
    """The dense matrix from its diagonal and the measured pairs. The other pairs are zero."""
    axes, grid, elements = steps.axes, steps.axes.lines.grid, collect_elements(steps, pairs, limit)
    failed, first_column, second_column = elements.failed, *(line % grid[1] for line in pairs[:2])

    def symmetric(diagonal: Array, off_diagonal: Array | float) -> Array:
        matrix = diagonal_matrices(diagonal.reshape(grid))
        rows = matrix.reshape(-1, grid[1])
        rows[pairs.first, second_column] = rows[pairs.second, first_column] = off_diagonal
        return matrix

    matrix, truncation, noise = map(symmetric, elements.diagonal, elements.off_diagonal)
    # A skipped pair may be as large as the screening test could miss.
    axis_noise = axes.noise.at(axes.lines.fit, steps.axis_rise(axes.lines.every, 0, 1))
    unseen: Array = (FORWARD_GAIN * THRESHOLD / COVERAGE * axis_noise).reshape(grid)
    skipped: Array = 1 - symmetric(1.0 - failed, 1.0 - (failed[pairs.first] | failed[pairs.second]))
    independent = skipped * np.maximum(unseen[:, :, None], unseen[:, None, :])
    return Estimate(
        basis=steps.basis,
        matrix=matrix,
        errors=ElementErrors(truncation, independent, noise),
        scale=steps.scale.reshape(grid),
        slope=elements.slope.reshape(grid),
        slope_error=elements.slope_error.reshape(grid),
        failed=failed.reshape(grid),
    )


# The confirmation of a dense Hessian against the function's curvature along mixed directions.

_TOUCHING = 10  # an edge within 2**-10 of a step leaves a central difference no room
_MAX_UNUSED_STEPS = 1  # wide step sizes; extrapolation can use the rest if the function is smooth
_PARABOLIC = 0.5  # of the diagonal's share of the rise; a larger miss means far too long a step


def check_matrix(
    base: BasePoint,
    estimate: Estimate,
    axis_scale: Array,
    side: Array,
    noise: Noise,
    tolerance: float,
    opposed: bool = False,
) -> Check:
    """Confirm `estimate` against extrapolated curvatures.

    `axis_scale` (fits, n) is how far to move along each axis, in units of the estimate's steps.
    `side` (fits, n) is +1 or -1 for an axis that is open on that side only, and otherwise 0.
    With `opposed`, those of `opposing_weights` follow the usual directions.
    """
    fits, size = axis_scale.shape
    lengths = (axis_scale * ~estimate.failed)[..., None]

    def measure(weights: Array) -> tuple[Array, ...]:
        """The curvatures (fits, directions), their errors, and whether they needed short steps."""
        lines = Lines(base, transposed(weights) @ estimate.basis)
        # A move along all n axes is sqrt(n) steps long, but along each it stays within one step.
        level = np.full(len(lines.every), -int(np.log2(size)) // 4)
        inward = np.repeat(side.any(axis=1), lines.grid[1]).astype(int)
        touching = np.zeros(len(level), dtype=bool)
        line = np.flatnonzero(inward)
        nearest = np.maximum(level - _TOUCHING, lines.floor)[line]
        touching[line] = np.isnan(lines.rise(line, nearest, -1))
        lines.both(lines.every[:, None], level[:, None] - np.arange(USUAL_DEPTH))
        found, _ = measure_curvature(lines, level, inward, touching, noise, tolerance / size**0.5)
        short = (level - found.deepest > MAX_SMOOTH_DEPTH) | (level - found.top > _MAX_UNUSED_STEPS)
        return tuple(part.reshape(fits, -1) for part in (found.value, found.error, short))

    weights = [mixing_weights(side) * lengths]
    if opposed and (further := opposing_weights(side)).size:
        weights.append(further * lengths)
    value, error, short = map(np.hstack, zip(*map(measure, weights)))
    check = confirm(estimate.along(np.dstack(weights)), value, error, tolerance)
    return check._replace(needed_short_steps=np.asarray(short.any(axis=1)))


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
    return confirm(estimate.along(weights), second_difference, error).excess < 1


def with_discrepancy(estimate: Estimate, check: Check) -> Estimate:
    """`estimate` with the discrepancy added to every element's error, since it could lie in any."""
    if not check.discrepancy.any():
        return estimate
    unexplained = check.discrepancy[:, None, None] * outer(estimate.scale)
    return replace(estimate, errors=estimate.elementwise.plus(unexplained))
