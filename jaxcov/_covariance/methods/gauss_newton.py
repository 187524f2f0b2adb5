"""The curvature J'J of half a sum of squares, from the Jacobian of its residuals.

It is inverted through the singular values of J, since forming J'J would square its condition.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcov._covariance.factorisation.eigen import Eigen, EigenFactorisation, Spectrum, invert
from jaxcov._covariance.measurement import Accuracy, Findings, Measurement
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import COVERAGE
from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.noise import measure_noise
from jaxcov._derivatives.differences.scales import coordinate_frame, find_scales
from jaxcov._derivatives.differences.slopes import TOLERANCE, axis_steps, extrapolated_slopes
from jaxcov._derivatives.differences.survey import find_edges
from jaxcov._derivatives.hessian.estimate import Estimate
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._linalg.arrays import EPS, TINY, Array, diagonal_matrices
from jaxcov._problem.problem import FlatFunction, Problem

NAME = "gauss-newton"
_FLAT = np.array([(1e3 * EPS) ** 2])  # the square of a singular value that is zero but for rounding
_LEAST_STEP = 1e-6  # of a parameter's size: an exact fit's standard errors are lost in rounding
_WHITE_STEP = 0.25  # standard errors, as the steps along the axes are
_MARGIN = 100  # the Jacobian's tolerance is this far below rtol, since inversion magnifies errors


@dataclass(frozen=True)
class _ProductErrors:
    """The errors of J'J, given those of J. The residuals' errors are taken as unrelated."""

    slopes: Array  # (residuals, steps)
    errors: Array

    def between(self, a: Array, b: Array) -> Array:
        (own_a, doubt_a), (own_b, doubt_b) = (
            (np.abs(self.slopes @ v), self.errors @ np.abs(v)) for v in (a, b)
        )
        return np.asarray(np.sum(own_a * doubt_b + own_b * doubt_a + doubt_a * doubt_b, axis=1))


@dataclass(frozen=True)
class _Squared:
    residuals: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return self.residuals(*args) ** 2


def sum_of_squares(residuals: Problem, deviation: float) -> Problem:
    """The scalar problem, for residuals of this standard deviation."""
    assert isinstance(residuals.fun, FlatFunction)
    fun = replace(residuals.fun, fun=_Squared(residuals.fun.fun), summed=True)
    scalar = residuals.vector_valued(fun, residuals.label)
    return replace(scalar, scalar=True, scale=0.5 / deviation**2)


def measure(base: BasePoint, accuracy: Accuracy) -> Measurement:
    """Measure J'J, for a problem made by `sum_of_squares`."""
    total, problem = base.evaluator, base.evaluator.problem
    assert isinstance(problem.fun, FlatFunction) and isinstance(problem.fun.fun, _Squared)
    fun = replace(problem.fun, fun=problem.fun.fun.residuals, summed=False)
    residuals = problem.vector_valued(fun, problem.label).moved_to(base.origin)
    frame, ceiling = coordinate_frame(base.origin)
    scales = np.ldexp(np.abs(np.diag(frame[0])), find_scales(Lines(base, frame), ceiling).level)
    residuals = replace(residuals, scale=np.sqrt(2 * problem.scale))
    with open_evaluator(residuals, total.budget) as own:
        return _measure(base, BasePoint.of(own), scales, accuracy)


def _measure(
    base: BasePoint, residuals: BasePoint, scales: Array, accuracy: Accuracy
) -> Measurement:
    x = base.origin[0]
    frame = np.diag(axis_steps(x, np.maximum(scales, _LEAST_STEP * np.abs(x))))
    # A residual is a small difference, and has the rounding of the model that is subtracted.
    changes = np.nan_to_num(
        np.fmin(
            *np.abs(
                residuals.evaluator.at(np.vstack([x + frame, x - frame])) - residuals.value
            ).reshape(2, len(x), -1)
        )
    )
    rounding = EPS / 4 * np.abs(x / np.diag(frame)) @ changes
    tolerance = max(accuracy.rtol / _MARGIN, TOLERANCE)
    estimate = _estimate(residuals, frame, tolerance, rounding)
    diagonal = (estimate.scale / np.diag(frame)) ** 2
    eigen, spectrum = _inverted(estimate, diagonal)
    findings = _findings(base, np.diag(axis_steps(x, scales))[None])
    if (
        spectrum.worst_error[0] > accuracy.rtol
        and spectrum.positive.all()
        and not findings.near_edge.any()
    ):
        white = _estimate(residuals, _WHITE_STEP * spectrum.factor[0].T, tolerance, rounding)
        again = _inverted(white, diagonal)[1]
        if (
            again.positive.all()
            and not white.failed.any()
            and again.worst_error < spectrum.worst_error
        ):
            spectrum = again
    noise = findings.noise.at_least(np.linalg.norm(residuals.value * rounding, axis=1))
    findings = replace(findings, noise=noise)
    modal = EigenFactorisation(spectrum, eigen, diagonal, _FLAT, np.array([False]))
    return Measurement(estimate, findings, NAME, factorisation=modal)


def _estimate(residuals: BasePoint, frame: Array, tolerance: float, rounding: Array) -> Estimate:
    slopes, truncation, noise = (
        a.T for a in extrapolated_slopes(residuals, frame, tolerance, rounding)
    )
    errors = truncation + COVERAGE * noise
    failed = np.asarray(~np.isfinite(slopes + errors).all(axis=0))
    slopes, errors = np.where(failed, 0, slopes), np.where(failed, 0, errors)
    lengths, values = np.linalg.norm(slopes, axis=0), residuals.value[0]
    return Estimate(
        frame=frame[None],
        matrix=(slopes.T @ slopes)[None],
        errors=_ProductErrors(slopes, errors),
        scale=np.where(lengths > TINY, lengths, 1)[None],
        slope=(values @ slopes)[None],
        slope_error=np.linalg.norm(values[:, None] * errors, axis=0)[None],
        failed=failed[None],
    )


def _inverted(estimate: Estimate, diagonal: Array) -> tuple[Eigen, Spectrum]:
    """Each mode is scaled to unit curvature, so that rounding is that of J and not of J'J."""
    errors, scale = estimate.errors, estimate.scale[0]
    assert isinstance(errors, _ProductErrors)
    apart = diagonal_matrices(1.0 * estimate.failed[0])  # and square, with few residuals
    _, sizes, rows = np.linalg.svd(np.vstack([errors.slopes / scale, apart]), full_matrices=False)
    sizes, vectors = sizes[::-1], rows[::-1].T / scale[:, None]
    rounded = replace(errors, errors=errors.errors + EPS * np.abs(errors.slopes))
    doubts = np.linalg.norm(rounded.errors @ np.abs(vectors), axis=0) + np.sqrt(_FLAT)
    lengths = np.where(sizes > COVERAGE * doubts, 1 / sizes, 1)
    vectors = (vectors * lengths)[None]
    values = np.where(sizes > COVERAGE * doubts, 1.0, 0.0)[None]
    eigen = Eigen(values, vectors, np.minimum(rounded.between(vectors, vectors), 1 / COVERAGE))
    return eigen, invert(replace(estimate, errors=rounded), eigen, diagonal, _FLAT)


def _findings(base: BasePoint, frame: Array) -> Findings:
    lines = Lines(base, frame)
    side, touching = (a[None] for a in find_edges(lines, np.zeros(len(lines.every), dtype=int)))
    rises = np.fmax(*np.abs(lines.both(lines.every, np.zeros(len(lines.every), dtype=int))))
    noise = measure_noise(base, frame, side, np.nan_to_num(rises)[None])
    none = np.zeros(side.shape, dtype=bool)
    turned = np.sign(np.diag(frame[0])).astype(int)
    return Findings(noise, side * touching * turned, side != 0, none, none)
