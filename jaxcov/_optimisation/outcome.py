"""The result of a search for the minimum, whether or not it got there."""

from dataclasses import replace

from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pipeline import conclude
from jaxcov._covariance.report import report_unmeasured
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._covariance.result.diagnostic import Diagnostic, Diagnostics
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.gradient import Gradient
from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._evaluation.memory import TooLargeError
from jaxcov._optimisation.corners import locate_edges
from jaxcov._optimisation.minimum import Minimum, minimise

_STOPPED = (
    "The optimiser stopped before reaching a minimum; params is the best point that it found. "
    "Check that the function is smooth and bounded below, or try another start."
)
_UNMEASURED = (
    "params is the best point of the search, but the curvature there could not be measured, so "
    "there are no errors and the minimum is not confirmed. "
)
# Short of the minimum, the curvature says nothing of what the data determine.
_PREMATURE = ("not_converged", "not_minimum", "singular")


def minimum_result(minimum: Minimum, method: Method) -> Covariance:
    """Report the covariance at the end of a search, with `not_converged` if that fell short."""
    base, names = minimum.base, minimum.base.evaluator.problem.free_names
    if minimum.solution is None:
        return unmeasured_result(base, method, minimum.refusal)
    try:
        result = conclude(base, minimum.solution, method, locate_edges)
    except OutOfCalls:
        return unmeasured_result(base, method)
    except TooLargeError as refusal:
        return unmeasured_result(base, method, refusal)
    return result if minimum.converged else _mark_unconverged(result, names)


def fit_from(start: BasePoint, method: Method, gradient: Gradient | None) -> Covariance:
    """Minimise from `start`, and report the covariance at the end."""
    return minimum_result(minimise(start, method, gradient), method)


def _mark_unconverged(result: Covariance, names: tuple[str, ...]) -> Covariance:
    cause = Diagnostic("not_converged", _STOPPED, names)
    return replace(result, diagnostics=(cause, *without_premature(result.diagnostics)))


def without_premature(diagnostics: Diagnostics) -> Diagnostics:
    """Those that still hold at a point that is short of the minimum."""
    return tuple(d for d in diagnostics if d.code not in _PREMATURE)


def diagnose_cap(cap: float, names: tuple[str, ...]) -> Diagnostic:
    """Say that the work stopped at the cap on calls."""
    message = (
        f"The work stopped at max_evals={cap:,.0f}, and the result holds the best so far. "
        "Raise max_evals, or loosen rtol, and continue from params."
    )
    return Diagnostic("not_converged", message, names)


def unmeasured_result(
    base: BasePoint, method: Method, refusal: TooLargeError | None = None
) -> Covariance:
    """Report a point at which the cap on calls, or a `refusal`, left the Hessian unmeasured."""
    names = base.evaluator.problem.free_names
    cause = diagnose_cap(base.evaluator.budget.cap, names)
    if refusal is not None:
        cause = Diagnostic("not_converged", _UNMEASURED + str(refusal), names)
    return report_unmeasured(base, method.name, cause)
