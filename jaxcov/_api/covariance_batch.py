"""The public function `covariance_batch`."""

from collections.abc import Callable
from typing import Any, Unpack

from jaxcov._covariance.batch import Batch, require_batch_memory
from jaxcov._covariance.methods.method import VALUE_METHODS, Method
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.batch import CovarianceBatch
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._optimisation.corners import locate_edges
from jaxcov._problem.options import Options, one_of
from jaxcov._problem.problem import make_problem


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
    """The covariances of many fits of one model.

    A large batch of a JAX function runs as `covariance_fn` does, in compiled blocks over all cores
    or `devices`. Any fit that is not shown to be plain there gets the diagnostics of `covariance`,
    and does not spoil the rest.

    Args:
        fun: `fun(params, *args)` returns minus the log-likelihood of one fit. JAX or any Python.
        params: The minima, with a leading axis of fits on every array.
        args: Further arguments of `fun`.
        in_axes: For each of `args`, its axis of fits, as in `jax.vmap`. None marks an argument
            that all fits share.
        method: "adaptive", or the paper's "standard", "polish" or "quick".
        rtol: The relative error wanted in the standard errors.
        **options: As for `covariance`. `max_memory` limits the work in hand, not the results.

    Returns:
        A `Covariance` whose fields, `ok` among them, have a leading axis of fits. Index it for the
        result of one. If any is not `ok`, one `CovarianceWarning` counts the causes.

    Raises:
        ValueError: If the arrays do not agree on the number of fits, or `fun` is finite for none.

    Examples:
        >>> import numpy as np, jaxcov
        >>> nll = lambda mean, sd: (mean / sd) ** 2 / 2
        >>> batch = jaxcov.covariance_batch(nll, np.zeros(3), args=(np.array([1.0, 2.0, 3.0]),))
        >>> print(batch.ok, batch.stderr[:, 0].round(6))
        [ True  True  True] [1. 2. 3.]
    """
    chosen = Method.of(one_of(method, VALUE_METHODS, "method"), rtol, None)
    problem = make_problem(fun, params, args, options, batched=True, in_axes=in_axes)
    require_batch_memory(problem)
    with open_evaluator(problem, finite=False) as evaluator:
        batch = Batch(evaluator, chosen, locate_edges)
        if not batch.usable.size:
            raise ValueError("fun is not finite at params for any of the fits")
        batch.measure(batch.usable)
        result = batch.result()
    return warn_if_not_ok(result)
