"""The public function `compare`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Unpack

from numpy.typing import ArrayLike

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
from jaxcov._covariance.methods.method import METHODS, TABLE, Method
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.covariance import Covariance, Hessian
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._inference.comparison import method_row, reference_hessian
from jaxcov._inference.results import Comparison
from jaxcov._problem.options import one_of
from jaxcov._problem.problem import make_problem


@share_docs
def compare(
    fun: Function | FittedObject,
    params: PyTree = None,
    args: tuple[Any, ...] = (),
    *,
    methods: AnyMethod | Iterable[AnyMethod] | None = None,
    reference: ArrayLike | Covariance | Hessian | None = None,
    grad: Function | None = None,
    bounds: Bounds | None = None,
    constraints: Constraints | None = None,
    fixed: Selection | None = None,
    names: Iterable[Any] | None = None,
    errordef: float | None = None,
    terms: bool = False,
    **options: Unpack[ResourceOptions],
) -> Comparison:
    """Measure the accuracy and cost of each method on one function, as Baker's tables do.

    Args:
        {fun}
        {params}
        {args}
        methods: The methods of `covariance` to run; all by default. One that fails gives a row
            that says why.
        reference: The true Hessian of `fun`, as a matrix or a result that holds one. By default
            it is autodiff's, or the adaptive method's best where JAX cannot differentiate.
        {grad}
        {bounds}
        {constraints}
        {fixed}
        {names}
        {errordef}
        {terms}
        {options}

    Returns:
        A `Comparison`, with a row for each method.

    Other Parameters:
        {resources}

    Raises:
        {raises}

    Warns:
        {warns}

    Notes:
        A method that has to compile is run twice, and the second run is timed. `checkpoint` is
        refused, since it would falsify the times.

    Examples:
        >>> import jaxcov, numpy as np
        >>> comparison = jaxcov.compare(
        ...     lambda x: np.sum(np.cosh(x)), [0.0, 0.0], methods=["quick"], reference=np.eye(2)
        ... )
        >>> row = comparison.rows[0]
        >>> row.method, row.g < 1e-4
        ('quick', True)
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
    wanted = METHODS if methods is None else [methods] if isinstance(methods, str) else methods
    checked = [one_of(name, METHODS, "each of methods") for name in wanted]
    chosen = [Method.of(name, None, grad if TABLE[name].takes_grad else None) for name in checked]
    if not chosen:
        raise ValueError("methods is empty: name at least one method")
    if given.get("checkpoint") is not None:
        raise ValueError("checkpoint would falsify the timings of compare")
    problem = make_problem(fun, params, args, given)
    with open_evaluator(problem):  # a fault of the call itself is raised, and not put in every row
        pass
    hessian, source, found = reference_hessian(problem, reference)
    rows = tuple(method_row(problem, method, hessian) for method in chosen)
    return warn_if_not_ok(Comparison(rows=rows, reference=source, diagnostics=found))
