"""The public function `covariance_batch`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Unpack

from jaxcov._api.arguments import (
    Bounds,
    Constraints,
    Function,
    PyTree,
    ResourceOptions,
    Selection,
    ValueMethod,
    gather_options,
    share_docs,
)
from jaxcov._batch.routes import run_batch
from jaxcov._covariance.methods.method import VALUE_METHODS, Method
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.batch import CovarianceBatch
from jaxcov._problem.options import call_cap, one_of
from jaxcov._problem.problem import make_problem


@share_docs
def covariance_batch(
    fun: Function,
    params: PyTree,
    args: tuple[Any, ...] = (),
    *,
    in_axes: int | Sequence[Any] | None = 0,
    method: ValueMethod = "adaptive",
    rtol: float | None = None,
    max_evals: int | None = None,
    bounds: Bounds | None = None,
    constraints: Constraints | None = None,
    fixed: Selection | None = None,
    names: Iterable[Any] | None = None,
    errordef: float | None = None,
    terms: bool = False,
    **options: Unpack[ResourceOptions],
) -> CovarianceBatch:
    """Compute the covariances of many fits of one model.

    Args:
        {batch_fun}
        params: The minima, with a leading axis of fits on every array.
        {args}
        {in_axes}
        {batch_method}
        {rtol}
        {batch_max_evals}
        {batch_bounds}
        {constraints}
        {fixed}
        {names}
        {errordef}
        {terms}
        {options}

    Returns:
        {batch_returns}

    Other Parameters:
        {resources}

    Raises:
        {batch_raises}

    Warns:
        {warns}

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
    given = gather_options(
        options,
        bounds=bounds,
        constraints=constraints,
        fixed=fixed,
        names=names,
        errordef=errordef,
        terms=terms,
    )
    chosen = Method.of(one_of(method, VALUE_METHODS, "method"), rtol, None)
    problem = make_problem(fun, params, args, given, batched=True, in_axes=in_axes)
    return warn_if_not_ok(run_batch(problem, chosen, call_cap(max_evals), "params"))
