"""The Hessian in a basis, by the cheapest plan of differences that can meet a tolerance.

A plan takes a survey, a tolerance and whether to screen the pairs. It returns the measurements
along the axes with the matrix, or None if it cannot vouch for them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.hessian.axes import Axes
from jaxcov._derivatives.hessian.estimate import Estimate, confirm, mixing_weights
from jaxcov._derivatives.hessian.matrix import assemble, checked_matrix, with_discrepancy
from jaxcov._derivatives.hessian.pairs import (
    CENTRAL_GAIN,
    FORWARD_GAIN,
    Pairs,
    Steps,
    WholeDifferences,
    interacting_pairs,
    single_step_pairs,
)
from jaxcov._derivatives.lines import EXACT_BITS, Lines
from jaxcov._derivatives.smoothness.breaks import scan_lines
from jaxcov._derivatives.smoothness.classification import MAX_SPREAD, Kind, classify_lines
from jaxcov._derivatives.smoothness.interpolation import find_rounded_parameters, without_rounding
from jaxcov._derivatives.smoothness.measurements import (
    LineDerivatives,
    converges,
    measure_lines,
    measure_one_step,
)
from jaxcov._derivatives.survey import Survey, survey_lines
from jaxcov._linalg.arrays import EPS, Array, outer, transposed
from jaxcov._thresholds import COVERAGE, RESOLVED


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
    if axes.step_dependent.any() or _worst_error(axes) <= tolerance:
        return axes, estimate
    if not (rounded := find_rounded_parameters(survey, axes.noise)).size:
        return axes, estimate
    interpolated = _survey_interpolated(survey, ceiling, rounded)
    finer, matrix = measure_extrapolated(interpolated, tolerance, sparse)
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
    axes = Axes.of(survey, measure_lines(survey, tolerance))
    estimate, check = checked_matrix(axes, tolerance, sparse)
    if (check.failed & ~axes.noise.excessive).any():
        # Steps that fall in with the knots of a table, or with the spacing of a rounded parameter,
        # see a perfect parabola. So lines that converged may not be smooth after all.
        found = measure_lines(survey, tolerance, suspect=check.failed[survey.lines.fit])
        is_noisier = found.noise.floor > axes.noise.floor
        if is_noisier.any() or (found.step_dependent != axes.step_dependent).any():
            axes = Axes.of(survey, found)
            estimate, check = checked_matrix(axes, tolerance, sparse)
    # A gross miss between lines that are each a quiet parabola is a kink such as |a b|. It lies
    # along no axis, so it is laid to them all. In another basis it could pass unseen.
    grid, is_gross = axes.lines.grid, check.failed & (check.discrepancy > MAX_SPREAD)
    is_odd = (survey.scales.steep | axes.step_dependent | (axes.inward != 0)).reshape(grid)
    is_kinked = is_gross & ~axes.noise.excessive & ~is_odd.any(axis=1)
    axes = replace(axes, no_curvature=axes.no_curvature | is_kinked[axes.lines.fit])
    return axes, with_discrepancy(estimate, check)


# The narrow-step plan: a Hessian from one step size, for a smooth function and a loose tolerance.
#
# Two wide steps show how fast the curvature changes, and the survey how noisy the values are. That
# fixes the step at which a plain difference is best, and gives a model of its error. A pair then
# costs one evaluation, or two if its stencil must be central.
#
# `measure_narrow` has the interface of the other plan, `measure_extrapolated`, but may
# decline: edges, noise, kinks, a direction that is nearly flat or a failed confirmation are all
# left to extrapolation, which reuses the axis points.
#
# Lengths here are in conditional standard errors. The `nonlinearity` c is the relative change of
# the curvature over one: third derivatives are taken to be within c, and fourth within c^2.

_DIRECTIONS = 3  # mixed ones; a third derivative that cancels along all of them is rare
_MIN_NONLINEARITY = 1 / 16  # axes can look parabolic while the terms between them are not
_SAFETY = 2  # mixed derivatives may exceed those that were seen
_MIN_DROP = 4  # levels below a line's scale, so that the narrow step is a test of the wide ones
_ROUNDED_STEP = 2  # a step that is a power of two can have this times the least error
_NOISE_MARGIN = 1.5  # a probe can fall this far short, and here no truncation makes up for it
_AGREEMENT = 5  # wide and narrow must agree to one part in this many of the tolerance
_SLOPE_AGREEMENT = 1e-4  # in standard errors; a jump of 0.1% in the curvature would show


class _Stencil(NamedTuple):
    """At step t, an element has truncation `weight (c t)^order`, and noise `gain / t^2`."""

    order: int
    weight: float
    gain: float

    def truncation(self, nonlinearity: Array, step: Array | float) -> Array:
        return _SAFETY * self.weight * (nonlinearity * step) ** self.order

    def error(self, nonlinearity: Array, noise: Array, step: Array) -> Array:
        return np.hypot(self.truncation(nonlinearity, step), COVERAGE * self.gain * noise / step**2)

    def best_step(self, nonlinearity: Array, noise: Array) -> Array:
        """The step at which the sum of truncation and noise is least."""
        ratio = 2 * COVERAGE * self.gain * noise / (self.order * self.truncation(nonlinearity, 1.0))
        return ratio ** (1 / (self.order + 2))


# The weights are the sums of the Taylor coefficients that each stencil leaves.
_FORWARD = _Stencil(1, 1.0, FORWARD_GAIN)
_CENTRAL = _Stencil(2, 7 / 12, CENTRAL_GAIN)
_DIAGONAL = _Stencil(2, 1 / 12, np.sqrt(6))


class _Derivatives(NamedTuple):
    """The first four derivatives of each line, per step of its own scale."""

    slope: Array
    curvature: Array
    third: Array
    fourth: Array


def measure_narrow(survey: Survey, tolerance: float, sparse: bool) -> tuple[Axes, Estimate] | None:
    """The axes and the Hessian, within `tolerance` of a unit diagonal, or None if in any doubt.

    With `sparse`, the pairs are screened first.
    """
    lines, level = survey.lines, survey.scales.level
    survey = survey._replace(noise=survey.noise.at_least(_NOISE_MARGIN * survey.noise.floor))
    if survey.inward.any() or survey.noise.excessive.any():
        return None
    wide = _measure_wide(lines, level)
    length = np.sqrt(np.abs(wide.curvature))  # of the wide step, in standard errors
    if not np.isfinite(survey.scales.natural_curvature / length).all():
        return None
    mixed, weights = _mixed_lines(lines, level)
    nonlinearity = _measure_nonlinearity(wide, mixed, weights)
    stencil = _cheapest_stencil(nonlinearity, survey.noise.floor, tolerance)
    if stencil is None:
        return None

    best = stencil.best_step(nonlinearity, survey.noise.floor)
    narrow = level + _level_of(best[lines.fit] / length)
    axes = _measure_narrow_axes(survey, wide, narrow, tolerance / _AGREEMENT)
    if axes is None:
        return None
    estimate = _measure_narrow_pairs(Steps(axes, narrow), stencil, nonlinearity, sparse)
    if estimate.failed.any():
        return None

    weights = weights * np.ldexp(1.0, level - narrow).reshape(*lines.grid, 1)
    curvature, error = _measure_mixed(mixed, weights, estimate, nonlinearity, axes.noise.floor)
    check = confirm(estimate.along(weights), curvature, error, tolerance)
    estimate = with_discrepancy(estimate, check)
    if np.isfinite(curvature).all() and _is_accurate(estimate, tolerance):
        return axes, estimate
    return None


def _level_of(share: Array) -> Array:
    """The level nearest to this share of a wide step, but well below that step."""
    return np.round(np.log2(share)).clip(None, -_MIN_DROP).astype(int)


def _measure_wide(lines: Lines, level: Array) -> _Derivatives:
    """The derivatives of the quartic through the points at one step and at half a step."""
    forward, backward = lines.both(lines.every, level - np.arange(2)[:, None])
    (odd, half_odd), (even, half_even) = (forward - backward) / 2, forward + backward
    return _Derivatives(
        slope=(8 * half_odd - odd) / 3,
        curvature=(16 * half_even - even) / 3,
        third=8 * (odd - 2 * half_odd),
        fourth=16 * (even - 4 * half_even),
    )


def _mixed_lines(lines: Lines, level: Array) -> tuple[Lines, Array]:
    """Lines about one step long that mix all the axes, and their weights (fits, n, directions)."""
    weights = mixing_weights(np.zeros(lines.grid), _DIRECTIONS)
    weights = np.ldexp(weights, -(int(np.log2(lines.grid[1])) // 2))
    return Lines(lines.base, transposed(weights) @ lines.steps(level)), weights


def _measure_nonlinearity(wide: _Derivatives, mixed: Lines, weights: Array) -> Array:
    """For each fit, the largest nonlinearity along any axis or mixed line."""
    slope, curvature, third, fourth = (each.reshape(weights.shape[:2]) for each in wide)
    size = np.abs(curvature)
    on_axes = np.maximum(np.abs(third) / size**1.5, np.sqrt(np.abs(fourth)) / size)
    forward, backward = mixed.both(mixed.every, np.zeros(len(mixed.every), dtype=int))
    cubic = (forward - backward).reshape(mixed.grid) / 2 - np.einsum("bi,bik->bk", slope, weights)
    on_mixed = 6 * np.abs(cubic) / np.einsum("bi,bik->bk", size, weights**2) ** 1.5
    # Along a mixed line the terms between a few axes are diluted by all the others.
    on_mixed *= np.sqrt(size.shape[1])
    return np.fmax.reduce(np.hstack([on_axes, on_mixed]), axis=1, initial=_MIN_NONLINEARITY)


def _cheapest_stencil(nonlinearity: Array, noise: Array, tolerance: float) -> _Stencil | None:
    """The first stencil for pairs that meets the tolerance in every fit."""
    for stencil in (_FORWARD, _CENTRAL):
        error = stencil.error(nonlinearity, noise, stencil.best_step(nonlinearity, noise))
        if (error <= tolerance / _ROUNDED_STEP).all():
            return stencil
    return None


def _measure_narrow_axes(
    survey: Survey, wide: _Derivatives, narrow: Array, tolerance: float
) -> Axes | None:
    """The quotients at the `narrow` levels, if the wide ones lead smoothly down to them."""
    lines, level = survey.lines, survey.scales.level
    if (narrow < lines.floor + EXACT_BITS).any():
        return None
    curvature, slope = measure_one_step(survey, lines.every, narrow)
    # Both have a truncation of the second order in the step.
    step = np.ldexp(1.0, level)
    share = _SAFETY * np.ldexp(1.0, narrow - level) ** 2
    curvature = curvature._replace(truncation=share * np.abs(wide.fourth) / (12 * step**2))
    slope = slope._replace(truncation=share * np.abs(wide.third) / (6 * step))
    if not converges(survey, lines.every, curvature, slope, tolerance, _SLOPE_AGREEMENT):
        return None
    # The step is narrow by choice, and not because an extrapolation was slow to converge.
    trial = curvature._replace(deepest=level), slope._replace(deepest=level)
    if (classify_lines(survey, *trial).kind != Kind.SMOOTH).any():
        return None
    return Axes.of(survey, LineDerivatives.of_smooth(survey, survey.inward, curvature, slope))


def _measure_narrow_pairs(
    steps: Steps, stencil: _Stencil, nonlinearity: Array, sparse: bool
) -> Estimate:
    """The matrix from one difference for each pair, with the modelled truncation in its errors."""
    grid = steps.axes.lines.grid
    pairs = interacting_pairs(steps) if sparse else Pairs.every(*grid)
    every = np.arange(len(pairs.first))
    central = np.full(len(every), stencil is _CENTRAL)
    limit = single_step_pairs(WholeDifferences(steps, pairs), every, central)
    estimate = assemble(steps, pairs, limit)
    # Truncation differs in sign from pair to pair, so it adds up as noise does.
    each = stencil.truncation(nonlinearity[:, None], estimate.scale)
    relative = (each[:, :, None] + each[:, None, :]) / 2 * (1 - np.eye(grid[1]))
    errors = estimate.elementwise.plus(relative * outer(estimate.scale) / COVERAGE)
    return replace(estimate, errors=errors, modelled=True)


def _measure_mixed(
    mixed: Lines, weights: Array, estimate: Estimate, nonlinearity: Array, noise: Array
) -> tuple[Array, Array]:
    """The curvature along each mixed line from one narrow step, and its modelled error."""
    noise, nonlinearity = noise[mixed.fit], nonlinearity[mixed.fit]
    length = np.linalg.norm(weights * estimate.scale[..., None], axis=1).ravel()
    level = _level_of(_DIAGONAL.best_step(nonlinearity, noise) / length)
    curvature = np.ldexp(np.add(*mixed.both(mixed.every, level)), -2 * level)
    return curvature, _DIAGONAL.error(nonlinearity, noise, np.ldexp(length, level)) * length**2


def _is_accurate(estimate: Estimate, tolerance: float) -> bool:
    """Whether every element meets the tolerance, and no eigenvalue could be zero."""
    unit = outer(estimate.scale)
    errors = estimate.elementwise.elements / unit
    if not errors.max() <= tolerance:
        return False
    softest = np.abs(np.linalg.eigvalsh(estimate.matrix / unit)).min(axis=1)
    return bool((softest > RESOLVED * np.linalg.norm(errors, axis=2).max(axis=1) + EPS).all())
