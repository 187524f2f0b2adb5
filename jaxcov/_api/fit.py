"""The public function `fit`."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, Unpack

import numpy as np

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
from jaxcov._batch.single import reconsider
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pipeline import in_best_chart, require_memory
from jaxcov._covariance.provenance import with_scale_at_minimum
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._derivatives.lines import BasePoint
from jaxcov._derivatives.sparsity.hessian import has_sparse_terms
from jaxcov._evaluation.budget import Budget
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.memory import TooLargeError, is_large
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._optimisation.minimum import fit_from, unmeasured_result
from jaxcov._optimisation.objective import open_gradient
from jaxcov._problem.options import call_cap
from jaxcov._problem.problem import Problem, make_problem


@share_docs
def fit(
    fun: Function | FittedObject,
    start: PyTree = None,
    args: tuple[Any, ...] = (),
    *,
    method: AnyMethod | None = None,
    rtol: float | None = None,
    grad: Function | None = None,
    max_evals: int | None = None,
    bounds: Bounds | None = None,
    constraints: Constraints | None = None,
    fixed: Selection | None = None,
    names: Iterable[Any] | None = None,
    errordef: float | None = None,
    terms: bool = False,
    **options: Unpack[ResourceOptions],
) -> Covariance:
    """Minimise a function, and compute the covariance at its minimum.

    Args:
        {fun}
        start: Where to begin, as a number, array, list, dict, pandas Series or any JAX pytree.
            The function receives the same structure. A start outside the bounds or the
            constraints is moved inside.
        {args}
        method: How the final Hessian is measured, as in `covariance`. The default is
            `"gradient"` if `grad` is given, except for a sparse sum of over 1,000 parameters,
            and otherwise `"adaptive"`.
        rtol: The relative error wanted in the standard errors, and the distance from the minimum
            at which to stop, in standard errors. That distance is kept between 2e-7 and 1e-2.
        grad: `grad(params, *args)` returns the gradient, in the structure of the parameters. The
            search uses it whatever the method.
        {max_evals}
        {bounds}
        {constraints}
        {fixed}
        {names}
        {errordef}
        {terms}
        {options}

    Returns:
        A `Covariance` at the minimum. If the search fails, `params` is the best point found, and
        the diagnostic is `not_converged`.

    Other Parameters:
        {resources}

    Raises:
        {raises}

    Warns:
        {warns}

    Notes:
        The minimum is local. The search needs no gradient, leaves saddle points and plateaus, and
        follows the edges of the domain, whether they are declared or not. A parameter that runs to
        infinity is flagged `not_converged`. Its error is `inf`, and the other errors are those with
        it held. With over 100 parameters, that is so only if no other depends on it.

    Examples:
        >>> import jaxcov, numpy as np
        >>> waits = np.array([0.5, 1.0, 2.5, 4.0])
        >>> def nll(rate, waits):
        ...     return np.sum(rate * waits - np.log(rate))
        >>> result = jaxcov.fit(nll, 1.0, args=(waits,), bounds=[(0, None)])
        >>> result.params.round(5), result.stderr.round(5)
        (array([0.5]), array([0.25]))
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
    if grad is not None and not callable(grad):
        raise TypeError(f"grad must be callable, not {type(grad).__name__}")
    name = "adaptive" if method is None else method
    chosen, cap = Method.of(name, rtol, grad if name == "gradient" else None), call_cap(max_evals)
    problem = make_problem(fun, start, args, given, argument="start", as_start=True)
    require_memory(problem, chosen)

    def fit_with(evaluator: Evaluator) -> Covariance:
        base, own = BasePoint.of(evaluator), chosen
        if (
            method is None
            and grad is not None
            and not (is_large(problem) and has_sparse_terms(base))
        ):
            own = Method.of("gradient", rtol, grad)
        try:
            with open_gradient(evaluator, grad) as gradient:
                return fit_from(base, own, gradient)
        except TooLargeError as refusal:
            if np.array_equal(evaluator.problem.params, problem.params):
                raise
            return unmeasured_result(base, own, refusal)  # a search has already led here

    def fit_problem(problem: Problem) -> Covariance:
        with open_evaluator(problem, budget) as evaluator:
            return in_best_chart(evaluator, chosen, fit_with)

    with Budget(problem, cap) as budget:
        result = reconsider(fit_problem(problem), problem, chosen, budget, fit_problem)
    return warn_if_not_ok(with_scale_at_minimum(result, problem))
