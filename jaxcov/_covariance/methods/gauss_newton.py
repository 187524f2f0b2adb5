"""The curvature J'J of half a sum of squares, from the Jacobian J (m, n) of its residuals.

The sum of squares is an ordinary scalar problem, from which `open_residuals` leads back to the
residuals. A dense J is inverted through its singular values, since forming J'J would square its
condition. A sparse J goes through the normal equations, further below.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxcov._covariance.dense_factorisation import Eigen, EigenFactorisation, Spectrum, invert
from jaxcov._covariance.measurement import Accuracy, Findings, Measurement
from jaxcov._covariance.sparse_factorisation import UnitHessian
from jaxcov._derivatives.hessian.estimate import Estimate
from jaxcov._derivatives.jacobian import (
    TOLERANCE,
    Jacobian,
    Seeds,
    axis_steps,
    colour_seeds,
    extrapolated_slopes,
    measure_jacobian,
    single_step_jacobian,
)
from jaxcov._derivatives.lines import BasePoint, Lines
from jaxcov._derivatives.smoothness.interpolation import find_rounded_parameters, without_rounding
from jaxcov._derivatives.smoothness.measurements import (
    classify_sum_of_squares,
    measure_residual_noise,
)
from jaxcov._derivatives.sparsity.hessian import LocalBase, SparseEstimate
from jaxcov._derivatives.sparsity.pattern import complete_pattern
from jaxcov._derivatives.sparsity.terms import NoStructure, Terms, require_dense_route, turn_inward
from jaxcov._derivatives.survey import Survey, coordinate_basis, measure_noise, survey_lines
from jaxcov._evaluation.memory import is_huge
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._linalg.arrays import EPS, TINY, Array, Stream, diagonal_matrices, diagonals, irregular
from jaxcov._problem.chart import Chart
from jaxcov._problem.problem import FlatFunction, Problem
from jaxcov._problem.reader import Reader
from jaxcov._thresholds import COVERAGE

NAME = "gauss-newton"
MIN_STEP = 1e-6  # of a parameter's size: an exact fit's standard errors are lost in rounding
TOLERANCE_MARGIN = 100  # the Jacobian's tolerance is this far below rtol, as inversion magnifies it
_FLAT = np.array([(1e3 * EPS) ** 2])  # the square of a singular value that is zero but for rounding
_OFF_KINK = 2.0**-12  # of a step: far above rounding, and too little to change a smooth slope
_STEP = 0.25  # standard errors: the first step of an extrapolation, along an axis or a mode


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
    return replace(scalar, role="objective", scale=0.5 / deviation**2)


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
        role="objective",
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


def _find_edges_and_kinks(survey: Survey) -> Findings:
    """Classify the sum's lines along the axes, whether they are one fit or a fit each."""
    on_kink, noise = classify_sum_of_squares(survey)
    side = survey.inward * np.sign(diagonals(survey.lines.basis)).ravel().astype(int)
    no_curvature, none = on_kink[None], np.zeros((1, len(side)), dtype=bool)
    return Findings(noise, (side * survey.touching)[None], (side != 0)[None], no_curvature, none)


def _find_rounding(slopes: Any, x: Array) -> Array:
    """Estimate each residual's rounding (m,), which is that of the model that it subtracts."""
    return np.nan_to_num(EPS / 4 * (abs(slopes) @ np.abs(x)))


class _Site(NamedTuple):
    """The point at which J is measured, with what is known of the residuals r and their sum."""

    residuals: BasePoint
    values: Array  # r (m,), at the minimum itself
    noise: Array  # the deviation (m,) of each
    is_smooth: Array | bool  # the coordinates (n,) that are on no kink

    @classmethod
    def find(
        cls, residuals: BasePoint, findings: Findings, steps: Array, slopes: Any, *scan: Array
    ) -> tuple["_Site", Findings]:
        """`slopes` is a rough J, and `scan` the steps and sides along which to look for noise.

        A search ends within rounding of any kink at the minimum. There the last bits would decide
        whether a difference gives the slope of one side, the mean of the two, or noise. So J is
        measured clearly to one side. The findings gain the noise that rounding gives the sum.
        """
        values, noise = residuals.value[0], _find_rounding(slopes, residuals.origin[0])
        of_sum = findings.noise.at_least(np.linalg.norm([values * noise], axis=1))
        if (on_kink := findings.no_curvature[0]).any():
            move = _OFF_KINK * on_kink * turn_inward(residuals, steps)
            moved = residuals.moved_to(residuals.origin + move)
            residuals = moved if np.isfinite(moved.value).all() else residuals
        if findings.noise.excessive[0]:
            noise = np.maximum(noise, measure_residual_noise(residuals, *scan))
        return cls(residuals, values, noise, ~on_kink), replace(findings, noise=of_sum)

    def gradient(self, slopes: Any, errors: Any) -> tuple[Array, Array]:
        """Return J'r (n,) and its error, taking the errors of different residuals as unrelated.

        At a minimum on a kink, the slope of one side is no reason to move.
        """
        squares = self.values**2 @ errors**2 + (COVERAGE * self.noise) ** 2 @ slopes**2
        return self.values @ slopes * self.is_smooth, np.sqrt(squares)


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
    """Measure J along the axes, and if that misses `rtol`, again in a basis that whitens J'J."""
    x, tolerance = base.origin[0], max(accuracy.rtol / TOLERANCE_MARGIN, TOLERANCE)
    with open_residuals(base) as residuals:
        axes, ceiling = coordinate_basis(base.origin)
        survey = survey_lines(Lines(base, axes), ceiling)
        findings = _find_edges_and_kinks(survey)
        natural = np.ldexp(survey.lines.table, survey.scales.level[:, None])
        steps = axis_steps(x, np.maximum(np.abs(np.diag(natural)), MIN_STEP * np.abs(x)))
        slopes, is_noisy = _gentler_slopes(residuals, steps), findings.noise.excessive[0]
        if is_noisy and (rounded := find_rounded_parameters(survey, findings.noise)).size:
            residuals = without_rounding(residuals, rounded)
        site, findings = _Site.find(residuals, findings, steps, slopes, natural, survey.inward)
        estimate = _estimate(site, np.diag(steps), tolerance)
        diagonal = (estimate.scale / steps) ** 2
        eigen, spectrum = _invert_by_svd(estimate, diagonal)

        can_mix = spectrum.positive.all() and not (findings.near_edge | findings.no_curvature).any()
        if can_mix and spectrum.worst_error[0] > accuracy.rtol:
            white = _estimate(site, _STEP * spectrum.factor[0].T, tolerance)
            again = _invert_by_svd(white, diagonal)[1]
            is_sound = again.positive.all() and not white.failed.any()
            if is_sound and again.worst_error < spectrum.worst_error:
                spectrum = again
    modal = EigenFactorisation(spectrum, eigen, diagonal, _FLAT, np.array([False]))
    return Measurement(estimate, findings, NAME, factorisation=modal)


def _gentler_slopes(residuals: BasePoint, steps: Array) -> Array:
    """The sizes (m, n) of the slopes on their gentler side, since a model may explode on one."""
    x, moves = residuals.origin[0], np.diag(steps)
    rises = residuals.evaluator.at(np.vstack([x + moves, x - moves])) - residuals.value
    changes = np.nan_to_num(np.fmin(*np.abs(rises).reshape(2, len(x), -1)))
    return np.asarray(changes.T / steps)


def _estimate(site: _Site, steps: Array, tolerance: float) -> Estimate:
    """Measure J'J and J'r along the rows of `steps` (n, n)."""
    slopes, truncation, noise_sd = extrapolated_slopes(site.residuals, steps, tolerance, site.noise)
    slopes, errors = slopes.T, (truncation + COVERAGE * noise_sd).T
    failed = np.asarray(~np.isfinite(slopes + errors).all(axis=0))
    slopes, errors = np.where(failed, 0, slopes), np.where(failed, 0, errors)
    lengths = np.linalg.norm(slopes, axis=0)
    slope, slope_error = site.gradient(slopes, errors)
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


# A sparse J'J, from a Jacobian J (m, n) whose columns are measured a colour at a time.

_STEERING_STEP = 2.0**-8  # conditional standard errors; truncation and rounding are both near 1e-10
_MAX_GROWTH = 12  # doublings from that step to a few such standard errors
_NOISE_MARGIN = 4  # among thousands of residuals, a scan understates the noise of some this much
_BLOCK_TOLERANCE = 1e-7  # the block is near the identity, so its inverse magnifies no error
_MAX_SPARSE_ERROR = 1e-3  # beyond this, a dense J is worth its calls, unless rtol says


@dataclass
class SparseJacobian:
    """The colours and steps of a Jacobian, which are carried from one point of a fit to the next.

    Every `base` is a point of a `sum_of_squares`, and `residuals` the same point of its residuals.
    """

    chart: Chart
    seeds: Seeds

    @classmethod
    def find(cls, residuals: BasePoint) -> "SparseJacobian | None":
        """None if the Jacobian is dense. Refuse a problem that is too large for that."""
        try:
            return cls(residuals.evaluator.problem.chart, colour_seeds(residuals))
        except NoStructure as failure:
            require_dense_route(residuals, failure)
            return None

    def sketch(self, residuals: BasePoint) -> SparseEstimate:
        """Estimate J'J and J'r for an optimiser, from two calls a colour and with no bounds."""
        slopes, values = self._take_single_steps(residuals), residuals.value[0]
        site = _Site(residuals, values, 0 * values, True)
        return _multiply(site, Jacobian(slopes, 0 * slopes), self.seeds.steps)

    def measure(self, base: BasePoint, accuracy: Accuracy) -> Measurement:
        """Measure J'J. A dense J serves if that fails, or short of huge is ill-conditioned."""
        problem = base.evaluator.problem
        try:
            with open_residuals(base) as residuals:
                slopes = self._take_single_steps(residuals, _STEP)
                findings, mixed = self.examine(base, residuals)
                scan = mixed[None], findings.near_edge.any(axis=1).astype(int)
                site, findings = _Site.find(residuals, findings, self.seeds.steps, slopes, *scan)
                # A loose `rtol` saves little, and a soft mode can magnify an error a millionfold.
                estimate = self._estimate(site, min(accuracy.rtol / TOLERANCE_MARGIN, TOLERANCE))
            if is_huge(problem) or _is_well_conditioned(estimate, problem, accuracy):
                return Measurement(estimate, findings, NAME)
        except NoStructure as failure:
            require_dense_route(base, failure)
        return measure_dense(base, accuracy)

    def measure_block(
        self, base: BasePoint, directions: Array, accuracy: Accuracy
    ) -> tuple[Array, Array]:
        """Measure D J'J D' (k, k) along the rows of D (k, n), with a bound on each element."""
        tolerance = min(accuracy.rtol, _BLOCK_TOLERANCE) if accuracy.requested else _BLOCK_TOLERANCE
        with open_residuals(base) as residuals:
            rounding = _find_rounding(self._take_single_steps(residuals), base.origin[0])
            found = extrapolated_slopes(residuals, _STEP * directions, tolerance, rounding)
        slopes, truncation, noise = (part / _STEP for part in found)
        errors = truncation + COVERAGE * noise
        # The noise of different residuals is unrelated, and so adds in squares.
        change = np.abs(slopes) @ truncation.T + COVERAGE * np.sqrt(slopes**2 @ noise.T**2)
        return slopes @ slopes.T, change + change.T + errors @ errors.T

    def examine(self, base: BasePoint, residuals: BasePoint) -> tuple[Findings, Array]:
        """Find each coordinate's edges and kinks a colour at a time, and the noise of the sum.

        Also returns the move (n,) along which that noise was measured, which mixes all coordinates.
        """
        steps, _, colouring = self._seeds_at(residuals)
        assert colouring is not None
        size, squares = len(steps), base.evaluator.problem.as_terms().moved_to(base.origin)
        with open_evaluator(squares, base.evaluator.budget) as evaluator:
            local = LocalBase.around(Terms(base, evaluator), colouring)
            survey = survey_lines(Lines(local, steps[:, None, None]), np.full(size, _MAX_GROWTH))
            findings = _find_edges_and_kinks(survey)
        weights = np.round(8 * irregular(size, Stream.NOISE_DIRECTION)) / 8
        mixed = steps * np.where(survey.inward == 0, weights, survey.inward * np.abs(weights))
        side, rise = np.array([[int(survey.inward.any())]]), np.array([[size * _STEP**2]])
        noise = measure_noise(base, mixed[None, None], side, rise)
        own = findings.noise
        if not own.excessive.any():  # then any more in the sum is due to kinks that its probe met
            noise = noise._replace(floor=np.fmin(noise.floor, own.floor.sum() + noise.rounding))
        noise = noise.at_least(own.floor[own.excessive].max(initial=0, keepdims=True))
        noise = noise._replace(single=noise.single | own.single.any())
        return replace(findings, noise=noise), mixed

    def _estimate(self, site: _Site, tolerance: float) -> SparseEstimate:
        residuals, (steps, _, colouring) = site.residuals, self.seeds
        assert colouring is not None
        try:
            jacobian = measure_jacobian(residuals, self.seeds, tolerance, site.noise)
        except NoStructure:
            # A residual depends on more parameters than before, or has more noise than was seen.
            site = site._replace(noise=_NOISE_MARGIN * site.noise)
            terms = Terms(residuals, residuals.evaluator)
            colouring = complete_pattern(terms, colouring, steps, piecewise=True)
            self.seeds = Seeds(steps, colouring.colour, colouring)
            jacobian = measure_jacobian(residuals, self.seeds, tolerance, site.noise)
        return _multiply(site, jacobian, steps)

    def _seeds_at(self, residuals: BasePoint) -> Seeds:
        """In a corner the coordinates are new, and so are the colours."""
        if (chart := residuals.evaluator.problem.chart) is not self.chart:
            self.chart, self.seeds = chart, colour_seeds(residuals)
        return self.seeds

    def _take_single_steps(self, residuals: BasePoint, next_step: float = _STEERING_STEP) -> Any:
        """J from single differences. Their lengths choose the steps of the next Jacobian."""
        seeds, x = self._seeds_at(residuals), residuals.origin[0]
        slopes = single_step_jacobian(residuals, seeds.with_steps(residuals, np.abs(seeds.steps)))
        if residuals.are_single(residuals.value).all() and residuals.value.any():
            next_step = _STEP  # in single precision, a shorter one is lost in rounding
        lengths = np.sqrt((slopes**2).sum(axis=0))
        wanted = np.maximum(next_step / lengths, MIN_STEP * np.abs(x))
        self.seeds = seeds.with_steps(residuals, np.where(lengths > 0, wanted, np.abs(seeds.steps)))
        return slopes


def _is_well_conditioned(estimate: SparseEstimate, problem: Problem, accuracy: Accuracy) -> bool:
    """Forming J'J has squared the condition, which a dense J avoids."""
    hessian = UnitHessian.of(estimate, problem)
    wanted = accuracy.rtol if accuracy.requested else _MAX_SPARSE_ERROR
    every = np.ones(len(hessian.errors), dtype=bool)
    return hessian.factorise(-hessian.errors / wanted, every) is not None


def _multiply(site: _Site, jacobian: Jacobian, steps: Array) -> SparseEstimate:
    """Form J'J and J'r in units of `steps`.

    If E bounds the errors of J, then |J|'E + E'|J| + E'E bounds those of J'J.
    """
    from scipy.sparse import diags_array, triu

    slopes, errors = ((part @ diags_array(steps)).tocsr() for part in jacobian)
    failed = ~np.isfinite(slopes.sum(axis=0) + errors.sum(axis=0))
    for part in (slopes, errors):
        part.data[failed[part.indices]] = 0
    sizes, errors = abs(slopes), abs(errors) + EPS * abs(slopes)
    change = sizes.T @ errors
    product, bound = (slopes.T @ slopes).tocsr(), (change + change.T + errors.T @ errors).tocsr()
    # The bound has every element that the product could have, even where that cancels to zero.
    above, every = triu(bound, 1, format="coo"), np.arange(len(steps))
    rows, columns = np.r_[every, above.row, above.col], np.r_[every, above.col, above.row]
    lengths = np.sqrt(product.diagonal())
    is_resolved = lengths**2 > COVERAGE * bound.diagonal() + TINY
    slope, slope_error = site.gradient(slopes, errors)
    return SparseEstimate(
        all_steps=steps,
        rows=rows,
        columns=columns,
        values=product[rows, columns],
        truncation=bound[rows, columns],
        noise=np.zeros(len(rows)),
        all_scale=np.where(is_resolved, lengths, 1),
        slope=slope,
        slope_error=slope_error,
        failed=failed,
        follow=np.empty((0, len(steps))),
    )
