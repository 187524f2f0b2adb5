"""Nonlinear least squares: the fit, the scale of the residuals, and the covariance.

The optimiser measures lengths in standard errors, which depend on the residuals' scale. So a first
search comes near the minimum and finds a working scale. The covariance is computed at that scale,
and is then corrected to the final one.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxcov._covariance.methods.gauss_newton import sum_of_squares
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.result.covariance import Covariance, Criterion
from jaxcov._covariance.result.diagnostic import Diagnostic
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import COVERAGE
from jaxcov._evaluation.budget import Budget, OutOfCalls
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._optimisation.least_squares import approach_minimum, finish_minimum
from jaxcov._optimisation.outcome import minimum_result, unmeasured_result
from jaxcov._optimisation.zero_residuals import count_observations, note_zero_residuals
from jaxcov._plain.thresholds import REPORTABLE
from jaxcov._problem.problem import Problem

EXACT_FIT = (
    "The model fits the data to within rounding, so the residuals give no scale for the errors. "
    "Divide the residuals by their known errors, and pass absolute_sigma=True."
)


def regression(problem: Problem, method: Method, absolute: bool, budget: Budget) -> Covariance:
    """Fit the residuals of `problem`. Unless they are `absolute`, their scale is estimated."""
    size = len(problem.free)
    with open_evaluator(problem, budget) as residuals:
        _require_degrees_of_freedom(residuals.value.size, size, absolute)
        near = approach_minimum(residuals, method.accuracy.rtol, absolute)
        method = replace(method, jacobian=near.jacobian)
        only = np.zeros(1, dtype=int)
        count = count_observations(residuals, only, near.x[None], near.residuals[None]).item()
        if budget.exhausted:  # then the zeros could not be tested
            count = len(near.residuals)
        _require_degrees_of_freedom(count, size, absolute)
        working = near.deviation(None if absolute else count - size)
        try:
            with open_evaluator(sum_of_squares(problem, working).moved_to(near.x), budget) as total:
                minimum = finish_minimum(BasePoint.of(total), method)
                result = minimum_result(minimum, method)
        except OutOfCalls:
            value = np.array([near.residuals @ near.residuals])
            best = replace(BasePoint.of(residuals), origins=near.x[None], values=value)
            result = unmeasured_result(best, method)
    result = replace(
        result,
        diagnostics=(*result.diagnostics, *note_zero_residuals(count, len(near.residuals))),
        _criterion=Criterion.of_least_squares(size, count, absolute),
    )
    if absolute or budget.exhausted or minimum.solution is None:
        return result
    return _rescale(result, minimum.solution, count, working)


def _require_degrees_of_freedom(count: int, size: int, absolute: bool) -> None:
    if not absolute and count <= size:
        raise ValueError(f"{count} residuals for {size} free parameters {explain_no_degrees()}")


def explain_no_degrees() -> str:
    return (
        "leave no degrees of freedom to estimate their scale from. Add data, fix a parameter, or "
        "divide the residuals by their known errors and pass absolute_sigma=True."
    )


def scale_doubt(noise: Any, squares: Any) -> Any:
    """The relative error that noise in a sum of squares gives the residuals' deviation."""
    return COVERAGE * noise / (2 * np.where(squares > 0, squares, np.inf))


def _rescale(result: Covariance, solution: Solution, count: int, working: float) -> Covariance:
    """Put the residuals' variance r'r / (count - rank) in place of the working one."""
    degrees = count - (solution.pinned.size - int(solution.factorisation.nullity[0]))
    noise = 2 * working**2 * float(solution.findings.noise.floor[0])  # of the sum of squares
    doubt = float(scale_doubt(noise, result.value))
    factored = result._factored.scale_by(result.value / degrees / working**2)
    diagnostics = result.diagnostics
    if doubt > REPORTABLE or not result.value:
        diagnostics = (Diagnostic("inaccurate", EXACT_FIT, result.names), *diagnostics)
    errors = result.stderr_rel_error + doubt * (result.stderr_rel_error > 0)
    return replace(
        result,
        df_resid=float(degrees),
        stderr_rel_error=errors,
        diagnostics=diagnostics,
        _factored=factored,
    )
