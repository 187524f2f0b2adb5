"""Nonlinear least squares: the fit, the scale of the residuals, and the covariance."""

from dataclasses import replace

import numpy as np

from jaxcov._covariance.measurement import REPORTABLE
from jaxcov._covariance.methods.gauss_newton import sum_of_squares
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.result.covariance import Covariance, Criterion
from jaxcov._covariance.result.diagnostic import Diagnostic
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import COVERAGE
from jaxcov._evaluation.budget import Budget, OutOfCalls
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._inference.zero_residuals import count_observations
from jaxcov._linalg.arrays import EPS
from jaxcov._optimisation.minimum import MIN_GOAL, refine
from jaxcov._optimisation.outcome import minimum_result, unmeasured_result
from jaxcov._optimisation.trust_region import least_residuals
from jaxcov._problem.problem import Problem

_LEAST_SCALE = 100 * EPS  # of the model's size: the working scale of a fit that is exact
_LEAST_DEVIATION = 1e-100  # its square and that square's inverse are still floats
_EXACT = (
    "The model fits the data to within rounding, so the residuals give no scale for the errors. "
    "Divide the residuals by their known errors, and pass absolute_sigma=True."
)


def regression(problem: Problem, method: Method, absolute: bool, cap: float) -> Covariance:
    """Fit the residuals of `problem`. Unless they are `absolute`, their scale is estimated."""
    size = len(problem.free)
    with Budget(problem, cap) as budget, open_evaluator(problem, budget) as residuals:
        _require_degrees_of_freedom(residuals.value.size, size, absolute)
        x, least, lengths = least_residuals(residuals, method.accuracy.rtol)
        count, notes = count_observations(residuals, x, least)
        _require_degrees_of_freedom(count, size, absolute)
        scatter = 1.0 if absolute else np.sqrt(least @ least / (count - size))
        working = max(scatter, _LEAST_SCALE * np.abs(lengths * x).max(), _LEAST_DEVIATION)
        try:
            with open_evaluator(sum_of_squares(problem, working).moved_to(x), budget) as total:
                # Where the solver has stalled, as on a slanted edge or a plateau, this goes on.
                minimum = refine(BasePoint.of(total), method, max(method.accuracy.rtol, MIN_GOAL))
                result = minimum_result(minimum, method)
        except OutOfCalls:
            value = np.array([least @ least])
            best = replace(BasePoint.of(residuals), origins=x[None], values=value)
            result = unmeasured_result(best, method)
    result = replace(
        result,
        diagnostics=(*result.diagnostics, *notes),
        _criterion=Criterion.of_least_squares(size, count, absolute),
    )
    if absolute or budget.exhausted:
        return result
    assert minimum.solution is not None
    return _rescaled(result, minimum.solution, count, working)


def _require_degrees_of_freedom(count: int, size: int, absolute: bool) -> None:
    if not absolute and count <= size:
        raise ValueError(
            f"{count} residuals for {size} free parameters leave no degrees of freedom to "
            "estimate their scale from. Add data, fix a parameter, or divide the residuals by "
            "their known errors and pass absolute_sigma=True."
        )


def _rescaled(result: Covariance, solution: Solution, count: int, working: float) -> Covariance:
    """With the residuals' variance in place of the working one, and its error added."""
    degrees = count - (solution.pinned.size - int(solution.factorisation.nullity[0]))
    noise = 2 * working**2 * float(solution.findings.noise.floor[0])  # of the sum of squares
    doubt = COVERAGE * noise / (2 * result.value) if result.value else 0.0
    spread = result._spread._replace(
        factor=result._spread.factor * np.sqrt(result.value / degrees) / working
    )
    diagnostics = result.diagnostics
    if doubt > REPORTABLE or not result.value:
        diagnostics = (Diagnostic("inaccurate", _EXACT, result.names), *diagnostics)
    errors = result.stderr_rel_error + doubt * (result.stderr_rel_error > 0)
    return replace(result, stderr_rel_error=errors, diagnostics=diagnostics, _spread=spread)
