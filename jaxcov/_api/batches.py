"""The public functions for many fits of one model, and for use inside JAX's transformations."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, Literal, Unpack

from jaxcov._api.arguments import Function, PyTree, ValueMethod, share_docs, share_options
from jaxcov._batch.routes import run_batch
from jaxcov._covariance.methods.gauss_newton import NAME
from jaxcov._covariance.methods.method import VALUE_METHODS, Method
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.batch import CovarianceBatch
from jaxcov._plain.certificate import METHODS, Plan
from jaxcov._plain.function import CovarianceArrays, make_covariance_function
from jaxcov._plain.rounds import Squares
from jaxcov._problem.options import (
    Bounds,
    Options,
    Selection,
    SpaceOptions,
    call_cap,
    flag,
    one_of,
    probability,
)
from jaxcov._problem.problem import make_problem

_from_starts = partial(make_problem, argument="start", batched=True, as_start=True)


@share_options(Options, batch=True)
def covariance_batch(
    fun: Function,
    params: PyTree,
    args: tuple[Any, ...] = (),
    *,
    in_axes: int | Sequence[Any] | None = 0,
    method: ValueMethod = "adaptive",
    rtol: float | None = None,
    max_evals: int | None = None,
    **options: Unpack[Options],
) -> CovarianceBatch:
    """Compute the covariances of many fits of one model.

    Args:
        {fun}
        params: The minima, with a leading axis of fits on every array.
        {args}
        {in_axes}
        {method}
        {rtol}
        {max_evals}
        {options}

    Returns:
        {returns}

    {shared_sections}

    Notes:
        A large batch of a JAX function runs in compiled blocks, over all cores or `devices`. Those
        also settle a fit on a bound, or with a parameter that has no effect or has run to infinity.
        Any other fit that is in doubt gets the diagnostics of `covariance`, on the host.
        `max_memory` limits the work in hand, and not the results.

    Examples:
        >>> import jaxcov, numpy as np
        >>> def nll(mean, sd):
        ...     return (mean / sd) ** 2 / 2
        >>> batch = jaxcov.covariance_batch(nll, np.zeros(3), args=(np.array([1.0, 2.0, 3.0]),))
        >>> print(batch.ok, batch.stderr[:, 0].round(6))
        [ True  True  True] [1. 2. 3.]
    """
    chosen = Method.of(one_of(method, VALUE_METHODS, "method"), rtol, None)
    problem = make_problem(fun, params, args, options, batched=True, in_axes=in_axes)
    return warn_if_not_ok(run_batch(problem, chosen, call_cap(max_evals), "params"))


@share_options(Options, batch=True)
def fit_batch(
    fun: Function,
    start: PyTree,
    args: tuple[Any, ...] = (),
    *,
    in_axes: int | Sequence[Any] | None = 0,
    method: ValueMethod = "adaptive",
    rtol: float | None = None,
    max_evals: int | None = None,
    **options: Unpack[Options],
) -> CovarianceBatch:
    """Fit one model to many data sets, and compute the covariance at each minimum.

    Args:
        {fun}
        {start}
        {args}
        {in_axes}
        {method}
        {search_rtol}
        {max_evals}
        {options}

    Returns:
        {returns}

    {shared_sections}

    Notes:
        The search takes damped Newton steps, or L-BFGS steps from 32 parameters. A large batch of a
        JAX function runs in compiled blocks, and so do its fits that end on a bound, have a
        parameter without effect, or run to infinity. At most 32 fits are finished one at a time, as
        by `fit`. Any others that would need that come back with `not_converged`. From 32
        parameters, a batch that is small or cannot be compiled is fitted wholly one at a time.

    Examples:
        >>> import jaxcov, numpy as np
        >>> def nll(mean, y):
        ...     return ((y - mean) ** 2).sum() / 2
        >>> samples = np.array([[1.0, 2.0, 3.0, 6.0], [0.0, 1.0, 1.0, 2.0]])
        >>> batch = jaxcov.fit_batch(nll, 0.0, args=(samples,))
        >>> print(batch.params[:, 0].round(4), batch.stderr[:, 0].round(4))
        [3. 1.] [0.5 0.5]
    """
    chosen = Method.of(one_of(method, VALUE_METHODS, "method"), rtol, None)
    problem = _from_starts(fun, start, args, options, in_axes=in_axes)
    return warn_if_not_ok(run_batch(problem, chosen, call_cap(max_evals), "start"))


@share_options(SpaceOptions, batch=True)
def least_squares_batch(
    residuals: Function,
    start: PyTree,
    args: tuple[Any, ...] = (),
    *,
    absolute_sigma: bool = False,
    in_axes: int | Sequence[Any] | None = 0,
    method: Literal["gauss-newton", ValueMethod] = "gauss-newton",
    rtol: float | None = None,
    max_evals: int | None = None,
    **options: Unpack[SpaceOptions],
) -> CovarianceBatch:
    """Minimise a sum of squares for many data sets, and compute the covariance at each minimum.

    Args:
        residuals: `residuals(params, *args)` returns the array of one fit: the data less the model,
            each divided by its error if those differ. To pad a short data set, multiply by weights
            of zero. Those residuals count as no observations.
        {start}
        {args}
        absolute_sigma: Whether the residuals are known to have unit variance. If not, each fit
            estimates its own, and has its own degrees of freedom.
        {in_axes}
        method: `"gauss-newton"` takes the curvature from the Jacobian of the residuals, as is
            usual. Any method of `covariance_batch` gives the full Hessian instead.
        {search_rtol}
        {max_evals}
        {options}

    Returns:
        {returns}

    {shared_sections}

    Notes:
        Each result is that of `least_squares`, and its `value` is the sum of squares. The search is
        Levenberg and Marquardt's, and the routes are those of `fit_batch`. A fit that has no
        degrees of freedom left is flagged `inaccurate`.

    Examples:
        >>> import jaxcov, numpy as np
        >>> t = np.arange(5.0)
        >>> curves = np.array([[4.1, 1.9, 1.1, 0.4, 0.3], [2.0, 1.5, 1.1, 0.9, 0.6]])
        >>> def residuals(p, y):
        ...     return y - p["height"] * np.exp(-p["rate"] * t)
        >>> batch = jaxcov.least_squares_batch(residuals, {"height": 1.0, "rate": 1.0}, (curves,))
        >>> print(batch.params[:, 1].round(2), batch.stderr[:, 1].round(2), batch.df_resid)
        [0.71 0.29] [0.04 0.01] [3. 3.]
    """
    chosen = Method.of(method, rtol, None, (NAME, *VALUE_METHODS))
    squares = Squares(flag(absolute_sigma, "absolute_sigma"), chosen.name == NAME)
    problem = _from_starts(residuals, start, args, options, returns="residuals", in_axes=in_axes)
    return warn_if_not_ok(run_batch(problem, chosen, call_cap(max_evals), "start", squares))


@share_docs
def covariance_fn(
    fun: Function,
    params: PyTree,
    args: tuple[Any, ...] = (),
    *,
    method: Literal["adaptive", "standard"] = "adaptive",
    rtol: float | None = None,
    bounds: Bounds | None = None,
    fixed: Selection | None = None,
    errordef: float | None = None,
    terms: bool = False,
) -> Callable[..., CovarianceArrays]:
    """Make the covariance a pure JAX function, for `jit`, `vmap`, `scan` and `shard_map`.

    It uses values of `fun` alone, so `fun` need not be differentiable by JAX. It works in JAX's
    default precision. Its `ok` is true only for the plain case: a smooth function, at a minimum
    inside its domain, with a positive definite Hessian. It names no cause; `covariance` does.

    Args:
        fun: `fun(params, *args)` returns minus the log-likelihood. JAX must be able to trace it.
        params: An example of the parameters, as an array or a pytree. It need not be a minimum.
        args: An example of the further arguments. If `fun` is a sum of terms that each depend on
            few of many parameters, the example fixes which those are.
        method: `"adaptive"`, or Baker's `"standard"`.
        rtol: The relative error wanted in the standard errors. A looser one costs fewer
            evaluations. The error that was reached is in `stderr_rel_error`.
        {bounds}
        fixed: Indices, names or a mask of parameters held at the values given in each call.
        {errordef}
        {terms}

    Returns:
        A function `f(params, *args)` that gives `CovarianceArrays`.

    Raises:
        TypeError: If JAX cannot trace `fun`, or the example is itself being traced.
        ValueError: If an option does not suit the example, or if the traced `fun` differs from
            your own call of it, as when 32 bits cannot hold its data.

    Examples:
        >>> import jax, jax.numpy as jnp, jaxcov
        >>> nll = lambda p, sd: jnp.sum((p / sd) ** 2) / 2
        >>> f = jaxcov.covariance_fn(nll, jnp.zeros(2), args=(1.0,))
        >>> found = jax.vmap(f)(jnp.zeros((3, 2)), jnp.array([1.0, 2.0, 3.0]))
        >>> print(found.ok, found.stderr[:, 0].round(2))
        [ True  True  True] [1. 2. 3.]
    """
    plan = Plan.of(
        one_of(method, METHODS, "method"), None if rtol is None else probability(rtol, "rtol")
    )
    if not callable(fun):
        raise TypeError(f"fun must be a function that JAX can trace, not {type(fun).__name__}")
    options = {"bounds": bounds, "fixed": fixed, "errordef": errordef, "terms": terms}
    return make_covariance_function(make_problem(fun, params, args, options), params, plan)
