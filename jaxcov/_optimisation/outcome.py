"""The result of a search for the minimum, whether or not it got there."""

from collections.abc import Callable
from dataclasses import replace

from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pipeline import LARGE, conclude, covariance_at
from jaxcov._covariance.report import report_unmeasured
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._covariance.result.diagnostic import Diagnostic
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.sparsity.values import NoStructure
from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._evaluation.memory import matrices_fit, require_matrices
from jaxcov._evaluation.terms import may_have_terms
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.corners import locate_edges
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
        return unmeasured_result(base, method)
    try:
        result = conclude(base, minimum.solution, method, locate_edges)
    except OutOfCalls:
        return unmeasured_result(base, method)
    return result if minimum.converged else _stopped(result, names)


def fitted(
    start: BasePoint, method: Method, gradient: Callable[[Array], Array] | None
) -> Covariance:
    """A large sum of terms has an optimiser of its own. The general one finishes if need be."""
    problem = start.evaluator.problem
    worthwhile = problem.origin.shape[1] > LARGE and may_have_terms(start.evaluator)
    if method.steps.can_be_sparse and (worthwhile or not matrices_fit(problem)):
        descent = LargeDescent(start)
        try:
            converged = descent.run()
            if converged or not matrices_fit(problem):
                result = covariance_at(descent.base, method)
                return result if converged else _stopped(result, problem.free_names)
        except NoStructure as failure:
            require_matrices(problem, failure.excuse)
        except OutOfCalls:
            return unmeasured_result(descent.base, method)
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


def unmeasured_result(base: BasePoint, method: Method) -> Covariance:
    cause = capped(base.evaluator.budget.cap, base.evaluator.problem.free_names)
    return report_unmeasured(base, method.name, cause)
