"""The public function `fit_batch`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, Unpack

import numpy as np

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
from jaxcov._batch.fits import fit_all
from jaxcov._batch.routes import Batch, require_batch_memory
from jaxcov._covariance.methods.method import VALUE_METHODS, Method
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.batch import CovarianceBatch
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._optimisation.corners import locate_edges
from jaxcov._problem.options import one_of
from jaxcov._problem.problem import Problem, make_problem


@share_docs
def fit_batch(
    fun: Function,
    start: PyTree,
    args: tuple[Any, ...] = (),
    *,
    in_axes: int | Sequence[Any] | None = 0,
    method: ValueMethod = "adaptive",
    rtol: float | None = None,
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
        start: Where to begin, with a leading axis of fits on every array. Each start is moved
            inside any `constraints`.
        {args}
        {in_axes}
        {batch_method}
        rtol: The relative error wanted in the standard errors, and the distance from the minimum
            at which to stop, in standard errors. That distance is 1e-6 by default.
        {bounds}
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
        A large batch of a JAX function is minimised in compiled blocks, by L-BFGS. Its gradients
        come from autodiff where there is one, and otherwise from differences. A fit that does not
        end at a plain minimum there is finished and diagnosed as by `fit`. So are all the fits of
        a small batch, or of a function that JAX cannot trace.

    Examples:
        >>> import jaxcov, numpy as np
        >>> def nll(mean, y):
        ...     return ((y - mean) ** 2).sum() / 2
        >>> samples = np.array([[1.0, 2.0, 3.0, 6.0], [0.0, 1.0, 1.0, 2.0]])
        >>> batch = jaxcov.fit_batch(nll, np.zeros(2), args=(samples,))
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
    check = partial(make_problem, fun, argument="start", batched=True, in_axes=in_axes)
    problem = check(start, args, given)
    if len(problem.constraints.matrix) and np.isnan(problem.origin).any():
        problem = check(problem.layout.unflatten(_move_inside(problem)), args, given)
    require_batch_memory(problem)
    with open_evaluator(problem, finite=False) as evaluator:
        batch = Batch(evaluator, chosen, locate_edges)
        if not batch.usable.size:
            raise ValueError("fun is not finite at start for any of the fits")
        fit_all(batch)
        result = batch.result()
    return warn_if_not_ok(result)


def _move_inside(problem: Problem) -> np.ndarray:
    """The starts, with those that are off the constraints moved inside them."""
    starts = problem.params.copy()
    is_outside = np.isnan(problem.origin).any(axis=1) & np.isfinite(starts).all(axis=1)
    distinct, kind = np.unique(starts[is_outside], axis=0, return_inverse=True)
    if len(distinct):
        moved = [problem.constraints.move_inside(point, problem.held) for point in distinct]
        starts[is_outside] = np.array(moved)[kind]
    return starts
