"""The public function `fit`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Unpack

from jaxcov._differences.base_point import BasePoint
from jaxcov._evaluators.memory import require_matrices
from jaxcov._evaluators.routes import open_evaluator
from jaxcov._fronts import Covariance, published
from jaxcov._methods.method import Method
from jaxcov._optimisation.minimum import minimise
from jaxcov._problem.options import Options
from jaxcov._problem.problem import make_problem
from jaxcov._reporting import covariance_result
from jaxcov._results.diagnostic import Diagnostic

_FAILED = (
    "The optimiser stopped before reaching a minimum; params is the best point that it found. "
    "Check that the function is smooth and bounded below, or try another start."
)


def fit(
    fun: Callable[..., Any],
    start: Any,
    args: tuple[Any, ...] = (),
    *,
    method: str = "adaptive",
    rtol: float | None = None,
    grad: Callable[..., Any] | None = None,
    **options: Unpack[Options],
) -> Covariance:
    """Minimise `fun` from `start`, and give the covariance at the minimum.

    L-BFGS comes close, and Newton steps end within 1e-6 of a standard error of the local
    minimum. Failure gives `not_converged` with the best point found. The other arguments are
    those of `covariance`.
    """
    chosen = Method.of(method, rtol, grad)
    problem = make_problem(fun, start, args, options, argument="start", as_start=True)
    require_matrices(problem)
    with open_evaluator(problem) as evaluator:
        base, solution, converged = minimise(BasePoint.of(evaluator), chosen)
        result = covariance_result(base, solution, chosen.accuracy)[0]
    if not converged:
        others = (d for d in result.diagnostics if d.code != "not_converged")
        result = replace(
            result, diagnostics=(Diagnostic("not_converged", _FAILED, problem.free_names), *others)
        )
    return published(Covariance, result)
