"""The result of a search for the minimum, whether or not it got there."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxcov._covariance.large_report import is_large, large_covariance
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.result.covariance import Covariance, Criterion
from jaxcov._covariance.result.diagnostic import Diagnostic
from jaxcov._covariance.result.spread import Spread
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.sparsity.values import NoStructure
from jaxcov._evaluation.evaluator import OutOfCalls
from jaxcov._evaluation.memory import matrices_fit, require_matrices
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.corners import covariance_at
from jaxcov._optimisation.large import LargeDescent
from jaxcov._optimisation.minimum import Minimum, minimise

_STOPPED = (
    "The optimiser stopped before reaching a minimum; params is the best point that it found. "
    "Check that the function is smooth and bounded below, or try another start."
)
# Short of the minimum, the curvature says nothing of what the data determine.
_PREMATURE = ("not_converged", "not_minimum", "singular")


def minimum_result(minimum: Minimum, method: Method) -> Covariance:
    base, names = minimum.base, minimum.base.evaluator.problem.free_names
    if minimum.solution is None:
        return _unmeasured(base, method)
    try:
        result = covariance_at(base, minimum.solution, method)
    except OutOfCalls:
        return _unmeasured(base, method)
    return result if minimum.converged else _stopped(result, names)


def fitted(
    start: BasePoint, method: Method, gradient: Callable[[Array], Array] | None
) -> Covariance:
    """A large sum of terms has an optimiser of its own. The general one finishes if need be."""
    if is_large(start, method):
        descent, problem = LargeDescent(start), start.evaluator.problem
        try:
            converged = descent.run()
            if (converged or not matrices_fit(problem)) and (
                result := large_covariance(descent.base, method.accuracy)
            ):
                return result if converged else _stopped(result, problem.free_names)
        except NoStructure as failure:
            require_matrices(problem, failure.excuse)
        except OutOfCalls:
            return _unmeasured(descent.base, method)
        start = descent.base
    return minimum_result(minimise(start, method, gradient), method)


def _stopped(result: Covariance, names: tuple[str, ...]) -> Covariance:
    others = (d for d in result.diagnostics if d.code not in _PREMATURE)
    return replace(result, diagnostics=(Diagnostic("not_converged", _STOPPED, names), *others))


def capped(cap: float, names: tuple[str, ...]) -> Diagnostic:
    message = (
        f"The work stopped at max_evals={cap:,.0f}, and the result holds the best so far. "
        "Raise max_evals, or loosen rtol, and continue from params."
    )
    return Diagnostic("not_converged", message, names)


def _unmeasured(base: BasePoint, method: Method) -> Covariance:
    """The point and its value, with NaN for all that the cap left no calls to measure."""
    evaluator, problem = base.evaluator, base.evaluator.problem
    size = len(problem.names)
    unknown = np.where(np.isin(np.arange(size), problem.chart.movable), np.nan, 0.0)
    return Covariance(
        params=problem.chart.points(base.origin[0]),
        value=float(base.value[0] / problem.scale),
        hessian=np.broadcast_to(np.nan, (size, size)),
        stderr_rel_error=np.where(unknown == 0, 0, np.inf),
        n_evals=int(evaluator.n_evals[0]),
        method=method.name,
        backend=evaluator.engine.backend,
        names=problem.names,
        diagnostics=(capped(evaluator.cap, problem.free_names),),
        _layout=problem.layout,
        _bounds=problem.all_bounds,
        _spread=Spread.of_factor(np.zeros((size, 0)))._replace(limit=unknown),
        _steps=None,
        _criterion=Criterion.of(problem),
    )
