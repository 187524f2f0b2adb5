"""The public function `covariance_batch`."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np

from jaxcov._covariance.methods.method import VALUE_METHODS, Method
from jaxcov._covariance.report import covariance_result
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.batch import CovarianceBatch
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._evaluation.memory import require_matrices
from jaxcov._evaluation.routes import open_evaluator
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
        base = BasePoint.of(evaluator)
        base = base.only(np.isfinite(base.value) & np.isfinite(base.origin).all(axis=1))
        if not base.fits.size:
            raise ValueError("fun is not finite at params for any of the fits")
        result = covariance_result(base, chosen.solve(base), chosen.accuracy)
    return warn_if_not_ok(result)
