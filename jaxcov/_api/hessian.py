"""The public function `hessian`."""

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
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pipeline import hessian_at
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.covariance import Hessian
from jaxcov._derivatives.lines import BasePoint
from jaxcov._evaluation.memory import require_matrices
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._problem.problem import make_problem


@share_docs
def hessian(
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
) -> Hessian:
    """Compute the Hessian of a function at any point, with a bound on each element's error.

    Args:
        {fun}
        params: The point, in any of the structures that `covariance` takes.
        {args}
        {method}
        rtol: The error wanted in element (i, j), relative to `sqrt(abs(H[i, i] * H[j, j]))`.
            By default the aim is about 1e-9.
        {grad}
        {bounds}
        {constraints}
        {fixed}
        {names}
        {errordef}
        {terms}
        {options}

    Returns:
        A `Hessian`, with the matrix `hessian` and the bounds `error`.

    Other Parameters:
        {resources}

    Raises:
        {raises}

    Warns:
        {warns}

    Notes:
        The point need not be a minimum. On an edge of the domain the differences are one-sided.

    Examples:
        >>> import jaxcov, numpy as np
        >>> result = jaxcov.hessian(lambda x: x[0] ** 2 * np.exp(x[1]), [3.0, 0.0])
        >>> result.hessian.round(6)
        array([[2., 6.],
               [6., 9.]])
        >>> bool(result.error.max() < 1e-7)
        True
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
    require_matrices(problem)
    with open_evaluator(problem) as evaluator:
        result = hessian_at(BasePoint.of(evaluator), chosen)
    return warn_if_not_ok(result)
