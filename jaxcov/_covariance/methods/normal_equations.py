"""A sparse J'J, from a Jacobian J (m, n) whose columns are measured a colour at a time."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from jaxcov._covariance.factorisation.unit_hessian import UnitHessian
from jaxcov._covariance.measurement import Accuracy, Findings, Measurement
from jaxcov._covariance.methods.gauss_newton import (
    MIN_STEP,
    NAME,
    TOLERANCE_MARGIN,
    allow_for_rounding,
    find_edges_and_kinks,
    find_rounding,
    gradient_of_squares,
    measure_dense,
    move_off_kinks,
    open_residuals,
)
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import COVERAGE
from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.noise import measure_noise
from jaxcov._derivatives.differences.slopes import TOLERANCE, extrapolated_slopes
from jaxcov._derivatives.differences.survey import survey_lines
from jaxcov._derivatives.jacobian import (
    Jacobian,
    Seeds,
    colour_seeds,
    complete_seeds,
    measure_jacobian,
    single_step_jacobian,
)
from jaxcov._derivatives.smoothness.residuals import measure_residual_noise
from jaxcov._derivatives.sparsity.colouring import Colouring
from jaxcov._derivatives.sparsity.differences import LocalBase
from jaxcov._derivatives.sparsity.estimate import SparseEstimate
from jaxcov._derivatives.sparsity.values import NoStructure, Terms, require_dense_route
from jaxcov._evaluation.memory import is_huge
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._linalg.arrays import EPS, TINY, Array, Stream, irregular
from jaxcov._problem.chart import Chart
from jaxcov._problem.problem import Problem

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Steps, in units of each parameter's standard error with the others held.
_STEP = 0.25  # the first of an extrapolation, and the only one in single precision
_STEERING_STEP = 2.0**-8  # truncation and rounding are then both near 1e-10
_MAX_GROWTH = 12  # doublings from the shorter of these to a few times that standard error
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
        return _multiply(Jacobian(slopes, 0 * slopes), values, 0 * values, self.seeds.steps)

    def measure(self, base: BasePoint, accuracy: Accuracy) -> Measurement:
        """Measure J'J. A dense J serves if that fails, or short of huge is ill-conditioned."""
        problem = base.evaluator.problem
        try:
            with open_residuals(base) as residuals:
                measurement = self._measure(base, residuals, accuracy)
        except NoStructure as failure:
            reason = str(failure)
        else:
            if is_huge(problem) or _is_well_conditioned(measurement, problem, accuracy):
                return measurement
            reason = "its Jacobian is too ill-conditioned to be squared"
        require_dense_route(base, reason)
        return measure_dense(base, accuracy)

    def measure_block(
        self, base: BasePoint, directions: Array, accuracy: Accuracy
    ) -> tuple[Array, Array]:
        """Measure D J'J D' (k, k) along the rows of D (k, n), with a bound on each element."""
        tolerance = min(accuracy.rtol, _BLOCK_TOLERANCE) if accuracy.requested else _BLOCK_TOLERANCE
        with open_residuals(base) as residuals:
            rounding = find_rounding(self._take_single_steps(residuals), base.origin[0])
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
        steps, _, pattern = self._seeds_at(residuals)
        assert pattern is not None
        size, squares = len(steps), base.evaluator.problem.as_terms().moved_to(base.origin)
        with open_evaluator(squares, base.evaluator.budget) as evaluator:
            local = LocalBase.around(Terms(base, evaluator), Colouring.of(pattern.tocsc()))
            survey = survey_lines(Lines(local, steps[:, None, None]), np.full(size, _MAX_GROWTH))
            findings = find_edges_and_kinks(survey)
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

    def _measure(self, base: BasePoint, residuals: BasePoint, accuracy: Accuracy) -> Measurement:
        noise = rounding = find_rounding(self._take_single_steps(residuals, _STEP), base.origin[0])
        findings, mixed = self.examine(base, residuals)
        values, residuals = residuals.value, move_off_kinks(residuals, findings, self.seeds.steps)
        if findings.noise.excessive[0]:
            side = findings.near_edge.any(axis=1).astype(int)
            noise = np.maximum(rounding, measure_residual_noise(residuals, mixed[None], side))
        try:
            jacobian = measure_jacobian(residuals, self.seeds, _tolerance(accuracy), noise)
        except NoStructure:
            # A residual depends on more parameters than before, or has more noise than was seen.
            noise = _NOISE_MARGIN * noise
            self.seeds = complete_seeds(residuals, self.seeds)
            jacobian = measure_jacobian(residuals, self.seeds, _tolerance(accuracy), noise)
        estimate = _multiply(jacobian, values[0], noise, self.seeds.steps)
        # At a minimum on a kink, the slope of one side is no reason to move.
        estimate = replace(estimate, slope=estimate.slope * ~findings.no_curvature[0])
        return Measurement(estimate, allow_for_rounding(findings, values, rounding), NAME)

    def _seeds_at(self, residuals: BasePoint) -> Seeds:
        """In a corner the coordinates are new, and so are the colours."""
        if (chart := residuals.evaluator.problem.chart) is not self.chart:
            self.chart, self.seeds = chart, colour_seeds(residuals)
        return self.seeds

    def _take_single_steps(
        self, residuals: BasePoint, next_step: float = _STEERING_STEP
    ) -> "csr_array":
        """J from single differences. Their lengths choose the steps of the next Jacobian."""
        seeds, x = self._seeds_at(residuals), residuals.origin[0]
        slopes = single_step_jacobian(residuals, seeds.with_steps(residuals, np.abs(seeds.steps)))
        if residuals.are_single(residuals.value).all() and residuals.value.any():
            next_step = _STEP
        lengths = np.sqrt((slopes**2).sum(axis=0))
        wanted = np.maximum(next_step / lengths, MIN_STEP * np.abs(x))
        self.seeds = seeds.with_steps(residuals, np.where(lengths > 0, wanted, np.abs(seeds.steps)))
        return slopes


def _is_well_conditioned(measurement: Measurement, problem: Problem, accuracy: Accuracy) -> bool:
    """Forming J'J has squared the condition, which a dense J avoids."""
    assert isinstance(measurement.estimate, SparseEstimate)
    hessian = UnitHessian.of(measurement.estimate, problem)
    wanted = accuracy.rtol if accuracy.requested else _MAX_SPARSE_ERROR
    every = np.ones(len(hessian.errors), dtype=bool)
    return hessian.factorise(-hessian.errors / wanted, every) is not None


def _tolerance(accuracy: Accuracy) -> float:
    """A loose `rtol` saves little here, and a soft mode can magnify an error a millionfold."""
    return min(accuracy.rtol / TOLERANCE_MARGIN, TOLERANCE)


def _multiply(jacobian: Jacobian, values: Array, noise: Array, steps: Array) -> SparseEstimate:
    """Form J'J and J'r in units of `steps`, for residuals r with these `values` and `noise`.

    If E bounds the errors of J, then |J|'E + E'|J| + E'E bounds those of J'J.
    """
    from scipy.sparse import diags_array, triu

    slopes, errors = ((part @ diags_array(steps)).tocsr() for part in jacobian)
    failed = np.zeros(len(steps), dtype=bool)
    for part in (slopes, errors):
        failed[part.indices[~np.isfinite(part.data)]] = True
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
    slope, slope_error = gradient_of_squares(slopes, errors, values, noise)
    return SparseEstimate(
        steps=steps,
        rows=rows,
        columns=columns,
        values=product[rows, columns],
        truncation=bound[rows, columns],
        noise=np.zeros(len(rows)),
        scale=np.where(is_resolved, lengths, 1),
        slope=slope,
        slope_error=slope_error,
        failed=failed,
    )
