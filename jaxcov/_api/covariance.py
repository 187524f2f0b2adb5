"""The public function `covariance`."""

from collections.abc import Callable
from typing import Any, Unpack

from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pipeline import covariance_of
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._optimisation.corners import locate_edges
from jaxcov._problem.options import Options
from jaxcov._problem.problem import make_problem


def covariance(
    fun: Any,
    params: Any = None,
    args: tuple[Any, ...] = (),
    *,
    method: str = "adaptive",
    rtol: float | None = None,
    grad: Callable[..., Any] | None = None,
    **options: Unpack[Options],
) -> Covariance:
    """The covariance matrix of fitted parameters: the inverse Hessian of `fun` at `params`.

    Args:
        fun: `fun(params, *args)` returns minus the log-likelihood. JAX or any Python.
            Or a fitted statsmodels result or `Minuit`, with no `params` or `args`.
        params: The minimum, as an array, list, scalar, pytree or pandas Series.
        args: Further arguments of `fun`.
        method: "adaptive", the paper's "standard", "polish" or "quick", "gradient" or "autodiff".
        rtol: The relative error wanted in the standard errors; about 1e-9 by default.
        grad: `grad(params, *args)`, the gradient, for `method="gradient"`.
        **options: `bounds`, `constraints`, `fixed`, `names`, `errordef`, `terms`, `backend`,
            `devices`, `executor`, `max_memory`, `progress`, `checkpoint`.

    Returns:
        A `Covariance`. If its `ok` is false, a `CovarianceWarning` says why.
    """
    chosen = Method.of(method, rtol, grad)
    problem = make_problem(fun, params, args, options)
    return warn_if_not_ok(covariance_of(problem, chosen, locate_edges))
