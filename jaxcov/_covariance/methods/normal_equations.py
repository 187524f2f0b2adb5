"""A sparse J'J, from a Jacobian J (m, n) whose columns are measured a colour at a time."""

from dataclasses import replace
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np

from jaxcov._covariance.factorisation.unit_hessian import UnitHessian
from jaxcov._covariance.measurement import Accuracy, Findings, Measurement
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
from jaxcov._derivatives.differences.noise import measure_noise
from jaxcov._derivatives.differences.slopes import TOLERANCE, extrapolated_slopes
from jaxcov._derivatives.differences.survey import survey_lines
from jaxcov._derivatives.jacobian import (
    Jacobian,
    Seeds,
    colour_seeds,
    measure_jacobian,
    single_step_jacobian,
)
from jaxcov._derivatives.smoothness.residuals import measure_residual_noise
from jaxcov._derivatives.sparsity.colouring import Colouring
from jaxcov._derivatives.sparsity.estimate import SparseEstimate
from jaxcov._derivatives.sparsity.local import LocalBase
from jaxcov._derivatives.sparsity.values import NoStructure, Terms
from jaxcov._evaluation.budget import Budget
from jaxcov._evaluation.memory import matrices_fit, require_matrices
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._linalg.arrays import EPS, TINY, Array, irregular
from jaxcov._problem.chart import Chart

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Steps, in units of each parameter's standard error with the others held.
_STEP = 0.25  # the first of an extrapolation, and the only one in single precision
_STEERING_STEP = 2.0**-8  # truncation and rounding are then both near 1e-10
_MAX_GROWTH = 12  # doublings from the shorter of these to a few times that standard error
_NOISE_MARGIN = 4  # among thousands of residuals, a scan understates the noise of some this much
_BLOCK_TOLERANCE = 1e-7  # the block is near the identity, so its inverse magnifies no error
_MAX_SPARSE_ERROR = 1e-3  # beyond this, a dense J that fits is worth its calls, unless rtol says

# For each public call that has taken this route: its coordinates, and their colours and steps.
_known: WeakKeyDictionary[Budget, tuple[Chart, Seeds]] = WeakKeyDictionary()


def find_colours(residuals: BasePoint) -> bool:
    """Put a large problem on this route if its Jacobian is sparse. Refuse what fits neither."""
    problem = residuals.evaluator.problem
    try:
        _known[residuals.evaluator.budget] = problem.chart, colour_seeds(residuals)
    except NoStructure as failure:
        require_matrices(problem, failure.excuse)
        return False
    return True


def sketch_normal_equations(residuals: BasePoint) -> SparseEstimate:
    """Estimate J'J and J'r for an optimiser, from two calls a colour and with no bounds."""
    slopes = _sketch_jacobian(residuals)
    values, steps = residuals.value[0], _seeds_of(residuals).steps
    return _multiply(Jacobian(slopes, 0 * slopes), values, 0 * values, steps)


def measure_sparse(base: BasePoint, residuals: BasePoint, accuracy: Accuracy) -> Measurement | None:
    """Measure J'J at a point of a sum of squares. Return None if a dense J is to serve instead."""
    problem = base.evaluator.problem
    if base.evaluator.budget not in _known:
        return None
    try:
        measurement = _measure(base, residuals, accuracy)
        if not matrices_fit(problem):
            return measurement
        assert isinstance(measurement.estimate, SparseEstimate)
        hessian = UnitHessian.of(measurement.estimate, problem)
    except NoStructure as failure:
        require_matrices(problem, failure.excuse)
        return None
    # Forming J'J has squared the condition, which a dense J avoids.
    wanted = accuracy.rtol if accuracy.requested else _MAX_SPARSE_ERROR
    least = hessian.factorise(-hessian.errors / wanted, np.ones(len(hessian.errors), dtype=bool))
    return None if least is None else measurement


def measure_block(base: BasePoint, directions: Array, accuracy: Accuracy) -> tuple[Array, Array]:
    """Measure D J'J D' (k, k) along the rows of D (k, n), with a bound on each element's error."""
    with open_residuals(base) as residuals:
        rounding = _find_rounding(residuals, _sketch_jacobian(residuals))
        tolerance = min(accuracy.rtol, _BLOCK_TOLERANCE) if accuracy.requested else _BLOCK_TOLERANCE
        found = extrapolated_slopes(residuals, _STEP * directions, tolerance, rounding)
    slopes, truncation, noise = (part / _STEP for part in found)
    errors = truncation + COVERAGE * noise
    # The noise of different residuals is unrelated, and so adds in squares.
    change = np.abs(slopes) @ truncation.T + COVERAGE * np.sqrt(slopes**2 @ noise.T**2)
    return slopes @ slopes.T, change + change.T + errors @ errors.T


def _measure(base: BasePoint, residuals: BasePoint, accuracy: Accuracy) -> Measurement:
    rounding = _find_rounding(residuals, _sketch_jacobian(residuals, _STEP))
    seeds = _seeds_of(residuals)
    findings, mixed = examine_sum(base, residuals)
    noise = rounding
    if findings.noise.excessive[0]:
        side = findings.near_edge.any(axis=1).astype(int)
        noise = np.maximum(rounding, measure_residual_noise(residuals, mixed[None], side))
    try:
        jacobian = measure_jacobian(residuals, seeds, _tolerance(accuracy), noise)
    except NoStructure:
        # A residual depends on more parameters than at the start, or has more noise than was seen.
        noise = _NOISE_MARGIN * noise
        seeds = colour_seeds(residuals, np.abs(seeds.steps) / _STEP)
        _known[base.evaluator.budget] = base.evaluator.problem.chart, seeds
        jacobian = measure_jacobian(residuals, seeds, _tolerance(accuracy), noise)
    estimate = _multiply(jacobian, residuals.value[0], noise, seeds.steps)
    # At a minimum on a kink, the slope of one side is no reason to move.
    estimate = replace(estimate, slope=estimate.slope * ~findings.rough[0])
    floor = np.linalg.norm(residuals.value * rounding, axis=1)
    return Measurement(estimate, replace(findings, noise=findings.noise.at_least(floor)), NAME)


def _tolerance(accuracy: Accuracy) -> float:
    """A loose `rtol` saves little here, and a soft mode can magnify an error a millionfold."""
    return min(accuracy.rtol / TOLERANCE_MARGIN, TOLERANCE)


def _seeds_of(residuals: BasePoint) -> Seeds:
    """Return the latest colours. In a corner the coordinates are new, and so are the colours."""
    budget, chart = residuals.evaluator.budget, residuals.evaluator.problem.chart
    if _known[budget][0] is not chart:
        _known[budget] = chart, colour_seeds(residuals)
    return _known[budget][1]


def _sketch_jacobian(residuals: BasePoint, next_step: float = _STEERING_STEP) -> "csr_array":
    """Take single differences, and from their lengths choose the steps of the next Jacobian."""
    seeds, x = _seeds_of(residuals), residuals.origin[0]
    slopes = single_step_jacobian(residuals, seeds.with_steps(residuals, np.abs(seeds.steps)))
    if residuals.are_single(residuals.value).all() and residuals.value.any():
        next_step = _STEP
    lengths = np.sqrt((slopes**2).sum(axis=0))
    steps = np.where(
        lengths > 0, np.maximum(next_step / lengths, MIN_STEP * np.abs(x)), seeds.steps
    )
    seeds = seeds.with_steps(residuals, np.abs(steps))
    _known[residuals.evaluator.budget] = residuals.evaluator.problem.chart, seeds
    return slopes


def _find_rounding(residuals: BasePoint, slopes: "csr_array") -> Array:
    """Estimate each residual's rounding (m,), which is that of the model that it subtracts."""
    return np.nan_to_num(EPS / 4 * (abs(slopes) @ np.abs(residuals.origin[0])))


def examine_sum(base: BasePoint, residuals: BasePoint) -> tuple[Findings, Array]:
    """Find each coordinate's edges and kinks a colour at a time, and the noise of the whole sum.

    Also returns the move (n,) along which that noise was measured, which mixes all coordinates.
    """
    seeds = _seeds_of(residuals)
    assert seeds.pattern is not None
    size, squares = len(seeds.steps), base.evaluator.problem.as_terms().moved_to(base.origin)
    with open_evaluator(squares, base.evaluator.budget) as evaluator:
        local = LocalBase.around(Terms(base, evaluator), Colouring.of(seeds.pattern.tocsc()))
        lines = Lines(local, seeds.steps[:, None, None])
        survey = survey_lines(lines, np.full(size, _MAX_GROWTH))
        findings = find_edges_and_kinks(survey)
    weights = np.round(8 * irregular(size, 4)) / 8
    mixed = seeds.steps * np.where(survey.inward == 0, weights, survey.inward * np.abs(weights))
    side, rise = np.array([[int(survey.inward.any())]]), np.array([[size * _STEP**2]])
    noise = measure_noise(base, mixed[None, None], side, rise)
    own = findings.noise
    noise = noise.at_least(own.floor[own.excessive].max(initial=0, keepdims=True))
    noise = noise._replace(single=noise.single | own.single.any())
    return replace(findings, noise=noise), mixed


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
