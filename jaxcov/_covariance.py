"""The public functions that measure curvature."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from jaxcov._differences.rays import Site
from jaxcov._evaluators.memory import require_matrices
from jaxcov._evaluators.routes import open_evaluator
from jaxcov._methods.method import VALUE_METHODS, Method
from jaxcov._methods.report import covariance_result, hessian_result
from jaxcov._problem.options import Options, one_of
from jaxcov._problem.problem import Problem, make_problem
from jaxcov._results.diagnostic import warned
from jaxcov._results.estimates import Covariance, CovarianceBatch
from jaxcov._results.hessian import Hessian


def covariance(
    fun: Callable[..., Any],
    params: Any,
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
        params: The minimum, as an array, list, scalar, pytree or pandas Series.
        args: Further arguments of `fun`.
        method: "adaptive", the paper's "standard", "polish" or "quick", "gradient" or "autodiff".
        rtol: The relative error wanted in the standard errors; about 1e-9 by default.
        grad: `grad(params, *args)`, the gradient, for `method="gradient"`.
        **options: `bounds`, `fixed`, `names`, `errordef`, `backend`, `devices`, `executor`,
            `max_memory`, `progress`, `checkpoint`.

    Returns:
        A `Covariance`. If its `ok` is false, a `CovarianceWarning` says why.
    """
    chosen = Method.of(method, rtol, grad)
    return warned(covariance_of(make_problem(fun, params, args, options), chosen))


def covariance_of(problem: Problem, method: Method) -> Covariance:
    require_matrices(problem)
    with open_evaluator(problem) as evaluator:
        site = Site.of(evaluator)
        return covariance_result(site, method.solve(site), method.accuracy)[0]


def hessian(
    fun: Callable[..., Any],
    params: Any,
    args: tuple[Any, ...] = (),
    *,
    method: str = "adaptive",
    rtol: float | None = None,
    grad: Callable[..., Any] | None = None,
    **options: Unpack[Options],
) -> Hessian:
    """The Hessian of `fun` at any point, with an error bound for each element.

    The arguments are those of `covariance`. Here `rtol` is the error wanted in element (i, j)
    relative to sqrt(|H[i, i] H[j, j]|).
    """
    chosen = Method.of(method, rtol, grad)
    problem = make_problem(fun, params, args, options)
    require_matrices(problem)
    with open_evaluator(problem) as evaluator:
        site = Site.of(evaluator)
        result = hessian_result(site, chosen.hessian(site), chosen.accuracy)
    return warned(result)


def covariance_batch(
    fun: Callable[..., Any],
    params: Any,
    args: tuple[Any, ...] = (),
    *,
    in_axes: Any = 0,
    method: str = "adaptive",
    rtol: float | None = None,
    **options: Unpack[Options],
) -> CovarianceBatch:
    """The covariances of many fits of one model, in shared compiled calls.

    `fun` is written for one fit. `params` and `args` have a leading axis of fits. `in_axes` has
    an entry for each of `args`, as in `jax.vmap`: None marks an argument that all fits share.
    The other arguments are those of `covariance`, with the methods that use function values.

    Returns:
        A `Covariance` whose fields have the leading axis. Index it for a single fit.
    """
    chosen = Method.of(one_of(method, VALUE_METHODS, "method"), rtol, None)
    problem = make_problem(fun, params, args, options, batched=True, in_axes=in_axes)
    require_matrices(problem)
    with open_evaluator(problem, finite=False) as evaluator:
        site = Site.of(evaluator)
        site = site.only(np.isfinite(site.value) & np.isfinite(site.origin).all(axis=1))
        if not site.fits.size:
            raise ValueError("fun is not finite at params for any of the fits")
        result = covariance_result(site, chosen.solve(site), chosen.accuracy)
    return warned(result)
