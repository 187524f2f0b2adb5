"""The public function `fit`."""

from collections.abc import Callable
from typing import Any, Unpack

from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pipeline import require_memory
from jaxcov._covariance.provenance import with_scale_at_minimum
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._evaluation.budget import Budget
from jaxcov._evaluation.memory import matrices_fit
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._optimisation.objective import open_gradient
from jaxcov._optimisation.outcome import fitted
from jaxcov._problem.options import Options, call_cap
from jaxcov._problem.problem import make_problem


def fit(
    fun: Any,
    start: Any = None,
    args: tuple[Any, ...] = (),
    *,
    method: str | None = None,
    rtol: float | None = None,
    grad: Callable[..., Any] | None = None,
    max_evals: int | None = None,
    **options: Unpack[Options],
) -> Covariance:
    """Minimise `fun` from `start`, and give the covariance at the minimum.

    It ends within `rtol` of a standard error of a local minimum, and by default within 1e-6.
    Failure gives `not_converged` with the best point found.

    Args:
        fun: `fun(params, *args)` returns minus the log-likelihood.
            Or a fitted statsmodels result or `Minuit`, with no `start` or `args`.
        start: Where to begin. It is moved inside any `constraints`.
        args: Further arguments of `fun`.
        method: As for `covariance`; by default "adaptive", or "gradient" if `grad` is given and
            dense matrices fit in memory.
        rtol: As for `covariance`.
        grad: `grad(params, *args)`, the gradient, which the search uses whatever the method.
        max_evals: The most calls to make, those for the covariance included.
        **options: As for `covariance`.
    """
    if grad is not None and not callable(grad):
        raise TypeError(f"grad must be callable, not {type(grad).__name__}")
    name = "adaptive" if method is None else method
    chosen, cap = Method.of(name, rtol, grad if name == "gradient" else None), call_cap(max_evals)
    problem = make_problem(fun, start, args, options, argument="start", as_start=True)
    if method is None and grad is not None and matrices_fit(problem):
        chosen = Method.of("gradient", rtol, grad)
    require_memory(problem, chosen)
    with (
        Budget(problem, cap) as budget,
        open_evaluator(problem, budget) as evaluator,
        open_gradient(evaluator, grad) as gradient,
    ):
        result = fitted(BasePoint.of(evaluator), chosen, gradient)
    return warn_if_not_ok(with_scale_at_minimum(result, problem))
