"""The public function `fit_batch`."""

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
def fit_batch(
    fun: Function,
    start: PyTree,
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
    """Fit one model to many data sets, and compute the covariance at each minimum.

    Args:
        {batch_fun}
        {batch_start}
        {args}
        {in_axes}
        {batch_method}
        {batch_rtol}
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
    problem = make_problem(
        fun, start, args, given, argument="start", batched=True, in_axes=in_axes, as_start=True
    )
    return warn_if_not_ok(run_batch(problem, chosen, call_cap(max_evals), "start"))
