"""The curvature J'J of half a sum of squares, from the Jacobian J (m, n) of its residuals.

A dense one is inverted through the singular values of J, since forming J'J would square its
condition. `normal_equations` has the sparse one.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxcov._covariance.factorisation.eigen import Eigen, EigenFactorisation, Spectrum, invert
from jaxcov._covariance.measurement import Accuracy, Measurement
from jaxcov._covariance.methods.normal_equations import measure_sparse
from jaxcov._covariance.methods.residuals import (
    MIN_STEP,
    NAME,
    TOLERANCE_MARGIN,
    find_edges_and_kinks,
    gradient_of_squares,
    open_residuals,
)
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import COVERAGE
from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.scales import coordinate_basis
from jaxcov._derivatives.differences.slopes import TOLERANCE, axis_steps, extrapolated_slopes
from jaxcov._derivatives.differences.survey import Survey, survey_lines
from jaxcov._derivatives.hessian.estimate import Estimate
from jaxcov._derivatives.smoothness.residuals import measure_residual_noise
from jaxcov._derivatives.smoothness.rounding import InterpolatedPoint, find_rounded_parameters
from jaxcov._linalg.arrays import EPS, TINY, Array, diagonal_matrices

_FLAT = np.array([(1e3 * EPS) ** 2])  # the square of a singular value that is zero but for rounding
_WHITE_STEP = 0.25  # standard errors, as the steps along the axes are


@dataclass(frozen=True)
class _ProductErrors:
    """The errors of J'J, from J (m, steps) and the bounds on its own `errors`."""

    slopes: Array
    errors: Array

    def between(self, a: Array, b: Array) -> Array:
        (own_a, doubt_a), (own_b, doubt_b) = (
            (np.abs(self.slopes @ v), self.errors @ np.abs(v)) for v in (a, b)
        )
        return np.asarray(np.sum(own_a * doubt_b + own_b * doubt_a + doubt_a * doubt_b, axis=1))


def measure(base: BasePoint, accuracy: Accuracy) -> Measurement:
    """Measure J'J, for a problem made by `sum_of_squares`."""
    with open_residuals(base) as residuals:
        if (sparse := measure_sparse(base, residuals, accuracy)) is not None:
            return sparse
        axes, ceiling = coordinate_basis(base.origin)
        return _measure_dense(survey_lines(Lines(base, axes), ceiling), residuals, accuracy)


def _measure_dense(survey: Survey, residuals: BasePoint, accuracy: Accuracy) -> Measurement:
    """Measure J along the axes, and if that misses `rtol`, again in a basis that whitens J'J."""
    x, findings = residuals.origin[0], find_edges_and_kinks(survey)
    natural = np.ldexp(survey.lines.table, survey.scales.level[:, None])
    steps = axis_steps(x, np.maximum(np.abs(np.diag(natural)), MIN_STEP * np.abs(x)))
    noise = rounding = _find_rounding(residuals, steps)
    if findings.noise.excessive[0]:
        if (rounded := find_rounded_parameters(survey, findings.noise)).size:
            residuals = InterpolatedPoint.at(residuals, rounded)
        noise = np.maximum(rounding, measure_residual_noise(residuals, natural, survey.inward))
    tolerance = max(accuracy.rtol / TOLERANCE_MARGIN, TOLERANCE)
    estimate = _estimate(residuals, np.diag(steps), tolerance, noise)
    # At a minimum on a kink, the slope of one side is no reason to move.
    estimate = replace(estimate, slope=estimate.slope * ~findings.rough)
    diagonal = (estimate.scale / steps) ** 2
    eigen, spectrum = _invert_by_svd(estimate, diagonal)

    can_mix = spectrum.positive.all() and not (findings.near_edge | findings.rough).any()
    if can_mix and spectrum.worst_error[0] > accuracy.rtol:
        white = _estimate(residuals, _WHITE_STEP * spectrum.factor[0].T, tolerance, noise)
        again = _invert_by_svd(white, diagonal)[1]
        is_sound = again.positive.all() and not white.failed.any()
        if is_sound and again.worst_error < spectrum.worst_error:
            spectrum = again
    floor = np.linalg.norm(residuals.value * rounding, axis=1)
    findings = replace(findings, noise=findings.noise.at_least(floor))
    modal = EigenFactorisation(spectrum, eigen, diagonal, _FLAT, np.array([False]))
    return Measurement(estimate, findings, NAME, factorisation=modal)


def _find_rounding(residuals: BasePoint, steps: Array) -> Array:
    """Estimate each residual's rounding (m,), which is that of the model that it subtracts."""
    x, moves = residuals.origin[0], np.diag(steps)
    rises = residuals.evaluator.at(np.vstack([x + moves, x - moves])) - residuals.value
    changes = np.nan_to_num(np.fmin(*np.abs(rises).reshape(2, len(x), -1)))
    return np.asarray(EPS / 4 * np.abs(x / steps) @ changes)


def _estimate(residuals: BasePoint, steps: Array, tolerance: float, noise: Array) -> Estimate:
    """Measure J'J and J'r along the rows of `steps` (n, n)."""
    slopes, truncation, spread = extrapolated_slopes(residuals, steps, tolerance, noise)
    slopes, errors = slopes.T, (truncation + COVERAGE * spread).T
    failed = np.asarray(~np.isfinite(slopes + errors).all(axis=0))
    slopes, errors = np.where(failed, 0, slopes), np.where(failed, 0, errors)
    lengths = np.linalg.norm(slopes, axis=0)
    slope, slope_error = gradient_of_squares(slopes, errors, residuals.value[0], noise)
    return Estimate(
        basis=steps[None],
        matrix=(slopes.T @ slopes)[None],
        errors=_ProductErrors(slopes, errors),
        scale=np.where(lengths > TINY, lengths, 1)[None],
        slope=slope[None],
        slope_error=slope_error[None],
        failed=failed[None],
    )


def _invert_by_svd(estimate: Estimate, diagonal: Array) -> tuple[Eigen, Spectrum]:
    """Scale each mode to unit curvature, so that rounding is that of J and not of J'J."""
    errors, scale = estimate.errors, estimate.scale[0]
    assert isinstance(errors, _ProductErrors)
    # These rows keep unmeasured coordinates apart, and make up for any lack of residuals.
    apart = diagonal_matrices(1.0 * estimate.failed[0])
    _, sizes, rows = np.linalg.svd(np.vstack([errors.slopes / scale, apart]), full_matrices=False)
    sizes, vectors = sizes[::-1], rows[::-1].T / scale[:, None]
    rounded = replace(errors, errors=errors.errors + EPS * np.abs(errors.slopes))
    doubts = np.linalg.norm(rounded.errors @ np.abs(vectors), axis=0) + np.sqrt(_FLAT)
    resolved = sizes > COVERAGE * doubts
    vectors = (vectors * np.where(resolved, 1 / sizes, 1))[None]
    value_errors = np.minimum(rounded.between(vectors, vectors), 1 / COVERAGE)
    eigen = Eigen(resolved[None].astype(float), vectors, value_errors)
    return eigen, invert(replace(estimate, errors=rounded), eigen, diagonal, _FLAT)
