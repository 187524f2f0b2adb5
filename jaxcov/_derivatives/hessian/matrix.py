"""Assembles a whole Hessian in a frame: the axes, the pairs that interact, and the check."""

import numpy as np

from jaxcov._derivatives.confirmation import Check
from jaxcov._derivatives.differences.ladder import COVERAGE, Limit
from jaxcov._derivatives.hessian.axes import LOOSEST, Axes
from jaxcov._derivatives.hessian.check import check_matrix, with_discrepancy
from jaxcov._derivatives.hessian.estimate import ElementErrors, Estimate
from jaxcov._derivatives.hessian.pairs import Pairs, Steps, measure_pairs
from jaxcov._derivatives.hessian.screening import THRESHOLD, interacting_pairs
from jaxcov._linalg.arrays import Array, diagonal_matrices, outer


def measure_matrix(axes: Axes, tolerance: float, sparse: bool) -> Estimate:
    """The Hessian in the frame of `axes`. With `sparse`, pairs are screened first."""
    if axes.lines.grid[1] == 1:  # no pairs to check
        steps, pairs = Steps(axes, axes.pair_levels(tolerance)), Pairs.every(*axes.lines.grid)
        return assemble(steps, pairs, measure_pairs(steps, pairs, tolerance))
    return with_discrepancy(*checked_matrix(axes, tolerance, sparse))


def checked_matrix(axes: Axes, tolerance: float, sparse: bool) -> tuple[Estimate, Check]:
    """As `measure_matrix`, with the check kept apart. A lone line is checked too."""
    if axes.kinked.any():
        tolerance = min(tolerance, LOOSEST)
    steps = Steps(axes, axes.pair_levels(tolerance))
    pairs = interacting_pairs(steps) if sparse else Pairs.every(*axes.lines.grid)
    limit = measure_pairs(steps, pairs, tolerance)
    estimate = assemble(steps, pairs, limit)
    check = check_against_axes(steps, estimate, tolerance)
    if check.failed.any() and axes.lines.grid[1] > 1:
        # An interaction was skipped, or shows only near the origin: take all pairs, from close in.
        close = np.minimum(steps.level, axes.level - 1)
        steps = Steps(axes, np.where(check.failed[axes.lines.fit], close, steps.level))
        again = Pairs.every(*axes.lines.grid)
        again = again.take(check.failed[axes.lines.fit[again.first]])
        kept = ~check.failed[axes.lines.fit[pairs.first]]
        limits = limit.take(kept), measure_pairs(steps, again, tolerance)
        pairs = Pairs(*map(np.concatenate, zip(pairs.take(kept)[:2], again[:2])))
        estimate = assemble(steps, pairs, Limit(*map(np.concatenate, zip(*limits))))
        check = check_against_axes(steps, estimate, tolerance)
    return estimate, check


def check_against_axes(steps: Steps, estimate: Estimate, tolerance: float) -> Check:
    axes = steps.axes
    axis_scale = np.ldexp(1.0, np.minimum(axes.level, axes.curvature.top) - steps.level)
    # A kink is reported for its own parameter, and would mislead the check.
    axis_scale[axes.kinked] = 0
    side = np.where(axes.side == 0, axes.inward, 1)
    grid = axes.lines.grid
    return check_matrix(
        axes.lines.base,
        estimate,
        axis_scale.reshape(grid),
        side.reshape(grid),
        axes.noise,
        tolerance,
    )


def assemble(steps: Steps, pairs: Pairs, limit: Limit) -> Estimate:
    """The matrix from its diagonal and measured pairs. The other pairs are zero."""
    axes = steps.axes
    grid, area = axes.lines.grid, steps.length**2
    failed = ~np.isfinite(axes.curvature.error)
    lost = ~np.isfinite(limit.error) & ~failed[pairs.first] & ~failed[pairs.second]
    failed[pairs.first[lost]] = failed[pairs.second[lost]] = True
    usable = outer(~failed.reshape(grid))

    def symmetric(diagonal: Array, elements: Array) -> Array:
        matrix = diagonal_matrices(diagonal.reshape(grid))
        rows = matrix.reshape(-1, grid[1])
        rows[pairs.first, pairs.second % grid[1]] = rows[pairs.second, pairs.first % grid[1]] = (
            elements
        )
        return np.where(usable, matrix, 0) if failed.any() else matrix

    # A skipped pair may be as large as the screening test could miss.
    rises = steps.axis_rise(axes.lines.every, 0, 1)
    unseen = (2 * THRESHOLD / COVERAGE * axes.noise.at(axes.lines.fit, rises)).reshape(grid)
    skipped = 1 - symmetric(np.ones(len(area)), np.ones(len(pairs.first)))
    # Two lines may cross the same kinks, and then their element depends on the step as they do.
    shared = np.sqrt((axes.spread * area)[pairs.first] * (axes.spread * area)[pairs.second])
    errors = ElementErrors(
        truncation=symmetric(axes.curvature.truncation * area, limit.truncation + shared),
        independent=skipped * np.maximum(unseen[:, :, None], unseen[:, None, :]),
        stencil=symmetric(axes.curvature.noise * area, limit.noise),
    )
    slope_known = np.isfinite(axes.slope.error)
    return Estimate(
        frame=steps.frame,
        matrix=symmetric(axes.curvature.value * area, limit.value),
        errors=errors,
        scale=steps.scale.reshape(grid),
        slope=np.where(slope_known, axes.slope.value * steps.length, 0).reshape(grid),
        slope_error=np.where(slope_known, axes.slope.error * np.abs(steps.length), 0).reshape(grid),
        failed=failed.reshape(grid),
    )
