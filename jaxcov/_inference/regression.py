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
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._linalg.arrays import EPS
from jaxcov._optimisation.minimum import refine
from jaxcov._optimisation.outcome import minimum_result
from jaxcov._optimisation.trust_region import least_residuals
from jaxcov._problem.problem import Problem

_LEAST_SCALE = 100 * EPS  # of the model's size: the working scale of a fit that is exact
_LEAST_DEVIATION = 1e-100  # its square and that square's inverse are still floats
_CLOSEST = 2e-7  # standard errors from the minimum, whatever the tolerance
_EXACT = (
    "The model fits the data to within rounding, so the residuals give no scale for the errors. "
    "Divide the residuals by their known errors, and pass absolute_sigma=True."
)


def regression(problem: Problem, method: Method, absolute: bool, cap: float) -> Covariance:
    """`problem` is the residuals'."""
    with open_evaluator(problem) as residuals:
        count, size = residuals.value.size, len(problem.free)
        if not absolute and count <= size:
            raise ValueError(
                f"{count} residuals for {size} free parameters leave no degrees of freedom to "
                "estimate their scale from. Add data, fix a parameter, or divide the residuals by "
                "their known errors and pass absolute_sigma=True."
            )
        residuals.cap = cap - 1  # the sum of squares needs one call to open
        x, least, lengths = least_residuals(residuals, method.accuracy.rtol)
    scatter = 1.0 if absolute else np.sqrt(least @ least / (count - size))
    working = max(scatter, _LEAST_SCALE * np.abs(lengths * x).max(), _LEAST_DEVIATION)
    with open_evaluator(sum_of_squares(problem, working).moved_to(x)) as total:
        total.n_evals += residuals.n_evals
        total.cap, total.capped = cap, residuals.capped
        # Where the solver has stalled, as on a slanted edge or a plateau, this goes on.
        minimum = refine(BasePoint.of(total), method, max(method.accuracy.rtol, _CLOSEST))
        result = minimum_result(minimum, method)
    criterion = Criterion(1.0, size) if absolute else Criterion(1.0, size + 1, count)
    result = replace(result, _criterion=criterion)
    if absolute or minimum.solution is None:
        return result
    return _rescaled(result, minimum.solution, count, working)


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
