"""The public function `covariance`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Unpack

from jaxcov._api.arguments import (
    AnyMethod,
    Bounds,
    Constraints,
    FittedObject,
    Function,
    PyTree,
    ResourceOptions,
    Selection,
    gather_options,
    share_docs,
)
from jaxcov._batch.single import remeasure
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pipeline import covariance_of
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._evaluation.budget import Budget
from jaxcov._optimisation.quasi_newton import locate_edges
from jaxcov._problem.problem import make_problem


@share_docs
def covariance(
    fun: Function | FittedObject,
    params: PyTree = None,
    args: tuple[Any, ...] = (),
    *,
    method: AnyMethod = "adaptive",
    rtol: float | None = None,
    grad: Function | None = None,
    bounds: Bounds | None = None,
    constraints: Constraints | None = None,
    fixed: Selection | None = None,
    names: Iterable[Any] | None = None,
    errordef: float | None = None,
    terms: bool = False,
    **options: Unpack[ResourceOptions],
) -> Covariance:
    """Compute the covariance matrix of fitted parameters.

    It is the inverse Hessian of minus the log-likelihood at its minimum. Each standard error comes
    with a bound on its numerical error. If you do not have the minimum yet, use `fit`.

    Args:
        {fun}
        {params}
        {args}
        {method}
        {rtol}
        {grad}
        {bounds}
        {constraints}
        {fixed}
        {names}
        {errordef}
        {terms}
        {options}

    Returns:
        A `Covariance`, with `cov`, `stderr`, `corr`, the bound `stderr_rel_error`, and `ok`.

    Other Parameters:
        {resources}

    Raises:
        {raises}

    Warns:
        {warns}

    Notes:
        The result is `2 * errordef * inv(H)`, where H is the Hessian of `fun`. A slope, a flat or
        downward direction, an active bound or a kink at the point makes `ok` false. The method
        builds on Rose Baker's paper *Estimating accurate covariance matrices on fitted model
        parameters*.

    Examples:
        The mean and standard deviation of a normal sample:

        >>> import jaxcov, numpy as np
        >>> y = np.array([2.0, 4, 4, 4, 5, 5, 7, 9])
        >>> def nll(p, y):
        ...     return np.sum(np.log(p["sd"]) + ((y - p["mean"]) / p["sd"]) ** 2 / 2)
        >>> result = jaxcov.covariance(nll, {"mean": 5.0, "sd": 2.0}, args=(y,))
        >>> result.ok, result.names
        (True, ('mean', 'sd'))
        >>> result.stderr.round(6)
        array([0.707107, 0.5     ])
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
    chosen = Method.of(method, rtol, grad)
    problem = make_problem(fun, params, args, given)
    with Budget(problem) as budget:
        result = covariance_of(problem, chosen, locate_edges, budget)
        result = remeasure(result, problem, chosen, budget)
    return warn_if_not_ok(result)
