"""The Hessian in a basis, by the cheapest plan of differences that can meet a tolerance.

A plan takes a survey, a tolerance and whether to screen the pairs. It returns the measurements
along the axes with the matrix, or None if it cannot vouch for them.
"""

from dataclasses import replace

import numpy as np

from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.survey import Survey, survey_lines
from jaxcov._derivatives.hessian.axes import Axes, measure_surveyed_axes
from jaxcov._derivatives.hessian.check import with_discrepancy
from jaxcov._derivatives.hessian.estimate import Estimate
from jaxcov._derivatives.hessian.matrix import checked_matrix
from jaxcov._derivatives.hessian.narrow import measure_narrow
from jaxcov._derivatives.smoothness.interpolation import find_rounded_parameters, without_rounding
from jaxcov._derivatives.smoothness.scans import scan_lines
from jaxcov._linalg.arrays import Array


def measure_in_basis(
    lines: Lines, ceiling: Array, tolerance: float, enough: float | None, sparse: bool
) -> tuple[Axes, Estimate]:
    """Extrapolate to `tolerance`, unless an error of `enough` will do and one step reaches it.

    `ceiling` is as in `survey_lines`, and with `sparse` the pairs are screened.
    """
    survey = survey_lines(lines, ceiling, step_sizes=3 if enough is None else 2)
    narrow = None if enough is None else measure_narrow(survey, enough, sparse)
    if narrow:
        return narrow
    axes, estimate = measure_extrapolated(survey, tolerance, sparse)
    if axes.step_dependent.any() or (axes.curvature.error <= tolerance * axes.scale).all():
        return axes, estimate
    rounded = find_rounded_parameters(survey, axes.noise)
    if not rounded.size:
        return axes, estimate
    finer, matrix = measure_extrapolated(
        _survey_interpolated(survey, ceiling, rounded), tolerance, sparse
    )
    if finer.step_dependent.any() or not _worst_error(finer) < _worst_error(axes):
        return axes, estimate
    # The function itself is as noisy as before, and its minimum can be located no better.
    slope_error = estimate.slope_error * matrix.scale / estimate.scale
    matrix = replace(matrix, slope_error=np.maximum(matrix.slope_error, slope_error))
    return replace(finer, noise=axes.noise), matrix


def _survey_interpolated(survey: Survey, ceiling: Array, rounded: Array) -> Survey:
    """Survey the same lines again, without the rounding of the `rounded` coordinates."""
    base, basis = without_rounding(survey.lines.base, rounded), survey.lines.basis
    # A short probe would miss the error of the interpolation, which varies over a whole spacing.
    line = np.flatnonzero(survey.lines.table[:, rounded].any(axis=1))
    scan = scan_lines(Lines(base, basis), line, 0 * line, survey.scales.natural[line])
    noise = np.linalg.norm(np.nan_to_num(scan.noise), axis=None, keepdims=True)
    return survey_lines(Lines(replace(base, known_noise=2 * noise), basis), ceiling)


def _worst_error(axes: Axes) -> float:
    return float(np.max(axes.curvature.error / axes.scale))


def measure_extrapolated(survey: Survey, tolerance: float, sparse: bool) -> tuple[Axes, Estimate]:
    """The plan that serves any function: Richardson extrapolation of every element."""
    axes = measure_surveyed_axes(survey, tolerance)
    estimate, check = checked_matrix(axes, tolerance, sparse)
    if (check.failed & ~axes.noise.excessive).any():
        # Steps that fall in with the knots of a table, or with the spacing of a rounded parameter,
        # see a perfect parabola. So lines that converged may not be smooth after all.
        searched = measure_surveyed_axes(survey, tolerance, check.failed[survey.lines.fit])
        if (searched.noise.floor > axes.noise.floor).any() or (
            searched.step_dependent != axes.step_dependent
        ).any():
            axes, (estimate, check) = searched, checked_matrix(searched, tolerance, sparse)
    return axes, with_discrepancy(estimate, check)
