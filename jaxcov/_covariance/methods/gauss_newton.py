"""The curvature J'J of half a sum of squares, from the Jacobian J (m, n) of its residuals.

The sum of squares is an ordinary scalar problem, from which `open_residuals` leads back to the
residuals. A dense J is inverted through its singular values, since forming J'J would square its
condition. `normal_equations` has the sparse one.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcov._covariance.factorisation.eigen import Eigen, EigenFactorisation, Spectrum, invert
from jaxcov._covariance.measurement import Accuracy, Findings, Measurement
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import COVERAGE
from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.scales import coordinate_basis
from jaxcov._derivatives.differences.slopes import TOLERANCE, axis_steps, extrapolated_slopes
from jaxcov._derivatives.differences.survey import Survey, survey_lines
from jaxcov._derivatives.hessian.estimate import Estimate
from jaxcov._derivatives.smoothness.interpolation import find_rounded_parameters, without_rounding
from jaxcov._derivatives.smoothness.residuals import classify_sum_of_squares, measure_residual_noise
from jaxcov._derivatives.sparsity.values import turn_inward
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._linalg.arrays import EPS, TINY, Array, diagonal_matrices, diagonals
from jaxcov._problem.problem import FlatFunction, Problem
from jaxcov._problem.reader import Reader

NAME = "gauss-newton"
MIN_STEP = 1e-6  # of a parameter's size: an exact fit's standard errors are lost in rounding
TOLERANCE_MARGIN = 100  # the Jacobian's tolerance is this far below rtol, as inversion magnifies it
_FLAT = np.array([(1e3 * EPS) ** 2])  # the square of a singular value that is zero but for rounding
_OFF_KINK = 2.0**-12  # of a step: far above rounding, and too little to change a smooth slope
_WHITE_STEP = 0.25  # standard errors, as the steps along the axes are


@dataclass(frozen=True)
class _Squared:
    residuals: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return self.residuals(*args) ** 2


def sum_of_squares(residuals: Problem, deviation: float) -> Problem:
    """Make the problem r'r / (2 deviation^2), which is minus a Gaussian log-likelihood."""
    assert isinstance(residuals.fun, FlatFunction)
    fun = replace(residuals.fun, fun=_Squared(residuals.fun.fun), summed=True)
    scalar = residuals.with_vector_function(fun)
    return replace(scalar, scalar=True, scale=0.5 / deviation**2)


@dataclass(frozen=True)
class _WeightedSquares:
    residuals: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        *own, weight, centre = args
        residuals = self.residuals(*own)
        moved = residuals.reshape(*residuals.shape[: residuals.ndim - self.rank], -1) - centre
        return weight * moved**2 / 2

    @property
    def rank(self) -> int:
        """The axes of one point's residuals."""
        assert isinstance(self.residuals, Reader) and self.residuals.first is not None
        return 1 if self.residuals.first.is_complex else len(self.residuals.first.shape)


def weighted_squares(residuals: Problem, weights: Array, centres: Array) -> Problem:
    """Make the problem w |r - c|^2 / 2 of a batch, with each fit's own weight w and centre c."""
    assert isinstance(residuals.fun, FlatFunction) and residuals.per_fit is not None
    fun = replace(residuals.fun, fun=_WeightedSquares(residuals.fun.fun), summed=True)
    return replace(
        residuals.with_vector_function(fun),
        args=(*residuals.args, weights.copy(), centres),
        per_fit=(*residuals.per_fit, True, True),
        scalar=True,
    )


@contextlib.contextmanager
def open_residuals(base: BasePoint) -> Iterator[BasePoint]:
    """Give the residuals at a point of a `sum_of_squares`, divided by their deviation."""
    problem = base.evaluator.problem
    assert isinstance(problem.fun, FlatFunction) and isinstance(problem.fun.fun, _Squared)
    fun = replace(problem.fun, fun=problem.fun.fun.residuals, summed=False)
    own = problem.with_vector_function(fun).moved_to(base.origin)
    own = replace(own, scale=np.sqrt(2 * problem.scale))
    with open_evaluator(own, base.evaluator.budget) as evaluator:
        yield BasePoint.of(evaluator)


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


def measure_dense(base: BasePoint, accuracy: Accuracy) -> Measurement:
    """Measure J'J, for a problem made by `sum_of_squares`."""
    with open_residuals(base) as residuals:
        axes, ceiling = coordinate_basis(base.origin)
        return _measure_and_invert(survey_lines(Lines(base, axes), ceiling), residuals, accuracy)


def _measure_and_invert(survey: Survey, residuals: BasePoint, accuracy: Accuracy) -> Measurement:
    """Measure J along the axes, and if that misses `rtol`, again in a basis that whitens J'J."""
    x, findings = residuals.origin[0], find_edges_and_kinks(survey)
    natural = np.ldexp(survey.lines.table, survey.scales.level[:, None])
    steps = axis_steps(x, np.maximum(np.abs(np.diag(natural)), MIN_STEP * np.abs(x)))
    noise = rounding = find_rounding(_gentler_slopes(residuals, steps), x)
    is_noisy, values = findings.noise.excessive[0], residuals.value
    if is_noisy and (rounded := find_rounded_parameters(survey, findings.noise)).size:
        residuals = without_rounding(residuals, rounded)
        values = residuals.value
    else:
        residuals = move_off_kinks(residuals, findings, steps)
    if is_noisy:
        noise = np.maximum(rounding, measure_residual_noise(residuals, natural, survey.inward))
    tolerance = max(accuracy.rtol / TOLERANCE_MARGIN, TOLERANCE)
    estimate = _estimate(residuals, values[0], np.diag(steps), tolerance, noise)
    # At a minimum on a kink, the slope of one side is no reason to move.
    estimate = replace(estimate, slope=estimate.slope * ~findings.no_curvature)
    diagonal = (estimate.scale / steps) ** 2
    eigen, spectrum = _invert_by_svd(estimate, diagonal)

    can_mix = spectrum.positive.all() and not (findings.near_edge | findings.no_curvature).any()
    if can_mix and spectrum.worst_error[0] > accuracy.rtol:
        white = _estimate(
            residuals, values[0], _WHITE_STEP * spectrum.factor[0].T, tolerance, noise
        )
        again = _invert_by_svd(white, diagonal)[1]
        is_sound = again.positive.all() and not white.failed.any()
        if is_sound and again.worst_error < spectrum.worst_error:
            spectrum = again
    findings = allow_for_rounding(findings, values, rounding)
    modal = EigenFactorisation(spectrum, eigen, diagonal, _FLAT, np.array([False]))
    return Measurement(estimate, findings, NAME, factorisation=modal)


def _gentler_slopes(residuals: BasePoint, steps: Array) -> Array:
    """The sizes (m, n) of the slopes on their gentler side, since a model may explode on one."""
    x, moves = residuals.origin[0], np.diag(steps)
    rises = residuals.evaluator.at(np.vstack([x + moves, x - moves])) - residuals.value
    changes = np.nan_to_num(np.fmin(*np.abs(rises).reshape(2, len(x), -1)))
    return np.asarray(changes.T / steps)


def _estimate(
    residuals: BasePoint, values: Array, steps: Array, tolerance: float, noise: Array
) -> Estimate:
    """Measure J'J and J'r along the rows of `steps` (n, n), for the residuals r in `values`."""
    slopes, truncation, noise_sd = extrapolated_slopes(residuals, steps, tolerance, noise)
    slopes, errors = slopes.T, (truncation + COVERAGE * noise_sd).T
    failed = np.asarray(~np.isfinite(slopes + errors).all(axis=0))
    slopes, errors = np.where(failed, 0, slopes), np.where(failed, 0, errors)
    lengths = np.linalg.norm(slopes, axis=0)
    slope, slope_error = gradient_of_squares(slopes, errors, values, noise)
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


def find_edges_and_kinks(survey: Survey) -> Findings:
    """Classify the sum's lines along the axes, whether they are one fit or a fit each."""
    on_kink, noise = classify_sum_of_squares(survey)
    side = survey.inward * np.sign(diagonals(survey.lines.basis)).ravel().astype(int)
    no_curvature, none = on_kink[None], np.zeros((1, len(side)), dtype=bool)
    return Findings(noise, (side * survey.touching)[None], (side != 0)[None], no_curvature, none)


def move_off_kinks(residuals: BasePoint, findings: Findings, steps: Array) -> BasePoint:
    """A point for the Jacobian that is clearly on one side of any kink at the minimum.

    A search ends within rounding of such a kink. There the last bits would decide whether a
    difference gives the slope of one side, the mean of the two, or noise.
    """
    if not findings.no_curvature.any():
        return residuals
    move = _OFF_KINK * findings.no_curvature * turn_inward(residuals, steps)
    moved = residuals.moved_to(residuals.origin + move)
    return moved if np.isfinite(moved.value).all() else residuals


def gradient_of_squares(
    slopes: Any, errors: Any, values: Array, noise: Array
) -> tuple[Array, Array]:
    """Return J'r (n,) and its error, for J (m, n) with `errors`, and r (m,) with `noise`.

    The matrices may be sparse. The errors of different residuals are taken as unrelated.
    """
    return values @ slopes, np.sqrt(values**2 @ errors**2 + (COVERAGE * noise) ** 2 @ slopes**2)


def find_rounding(slopes: Any, x: Array) -> Array:
    """Estimate each residual's rounding (m,), which is that of the model that it subtracts."""
    return np.nan_to_num(EPS / 4 * (abs(slopes) @ np.abs(x)))


def allow_for_rounding(findings: Findings, values: Array, rounding: Array) -> Findings:
    """The findings of a sum of squares, with the noise that its residuals' `rounding` gives it."""
    floor = np.linalg.norm(values * rounding, axis=1)
    return replace(findings, noise=findings.noise.at_least(floor))
