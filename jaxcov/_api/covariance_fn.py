"""The public function `covariance_fn`."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Literal

from jaxcov._api.arguments import Bounds, Function, PyTree, Selection, gather_options, share_docs
from jaxcov._plain.certificate import METHODS, Plan
from jaxcov._plain.function import CovarianceArrays, make_covariance_function
from jaxcov._problem.options import one_of, probability
from jaxcov._problem.problem import make_problem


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
    options = gather_options({}, bounds=bounds, fixed=fixed, errordef=errordef, terms=terms)
    return make_covariance_function(make_problem(fun, params, args, options), params, plan)
