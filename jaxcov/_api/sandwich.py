"""The public function `sandwich`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable
from dataclasses import replace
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
from jaxcov._covariance.pipeline import covariance_in_corner, find_corner, require_memory, solve
from jaxcov._covariance.report import report
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._derivatives.lines import BasePoint
from jaxcov._evaluation.budget import Budget
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._inference.robust import choose_pooling, robust_covariance
from jaxcov._optimisation.quasi_newton import locate_edges
from jaxcov._problem.observations import add_common
from jaxcov._problem.problem import Problem, make_problem


@share_docs
def sandwich(
    terms: Function | FittedObject,
    params: PyTree = None,
    args: tuple[Any, ...] = (),
    *,
    clusters: Iterable[Any] | None = None,
    lags: int | None = None,
    common: Function | None = None,
    method: AnyMethod = "adaptive",
    rtol: float | None = None,
    bounds: Bounds | None = None,
    constraints: Constraints | None = None,
    fixed: Selection | None = None,
    names: Iterable[Any] | None = None,
    errordef: float | None = None,
    **options: Unpack[ResourceOptions],
) -> Covariance:
    """Compute a covariance that holds even if the model's distribution is wrong.

    It is `inv(H) @ S.T @ S @ inv(H)`, where H is the Hessian of the whole objective and each row
    of S is the gradient, or score, of one observation's term.

    Args:
        terms: `terms(params, *args)` returns minus the log-likelihood of each observation. A
            masked entry is an absent observation. A fitted statsmodels result or `Minuit` can
            stand for the function, the parameters and `args` together.
        {params}
        {args}
        clusters: A hashable label for each term, or for each row of two-dimensional terms.
            Scores are then summed within each of the G clusters, and the matrix is multiplied by
            `G / (G - 1) * (N - 1) / (N - K)`, for N observations and K free parameters.
            Intervals and tests use Student's t and F, with `G - 1` degrees of freedom.
        lags: For terms, or rows of them, in order of time: the number of lags of a Newey-West
            estimate, with Bartlett's weights and no small-sample factor.
        common: `common(params, *args)` returns a part of the objective that belongs to no
            observation, such as a penalty or an expected total. It enters H and not S.
        {method}
        {rtol}
        {bounds}
        {constraints}
        {fixed}
        {names}
        {errordef}
        {options}

    Returns:
        A `Covariance` whose `method` is `"sandwich"`.

    Other Parameters:
        {resources}

    Raises:
        {raises}

    Warns:
        {warns}

    Notes:
        With neither `clusters` nor `lags`, the observations are taken as independent (HC0).

    Examples:
        Counts that vary far more than a Poisson model allows:

        >>> import jaxcov, numpy as np
        >>> y = np.array([0.0, 1, 2, 13])
        >>> def terms(mean):
        ...     return mean - y * np.log(mean)
        >>> jaxcov.covariance(terms, y.mean(), terms=True).stderr.round(4)
        array([1.])
        >>> jaxcov.sandwich(terms, y.mean()).stderr.round(4)
        array([2.622])
    """
    given = gather_options(
        options, bounds=bounds, constraints=constraints, fixed=fixed, names=names, errordef=errordef
    )
    chosen = Method.of(method, rtol, None)
    total = make_problem(terms, params, args, given, returns="terms")
    total = replace(total, provenance=total.provenance._replace(robust=None))
    whole = add_common(total, common)
    require_memory(whole, chosen)
    with contextlib.ExitStack() as stack:
        budget = stack.enter_context(Budget(whole))

        def open_point(problem: Problem) -> BasePoint:
            return BasePoint.of(stack.enter_context(open_evaluator(problem, budget)))

        each = open_point(whole.as_terms())
        pooling = choose_pooling(total, clusters, lags)
        base = open_point(whole)
        solution = solve(base, chosen)
        if (corner := find_corner(base, solution, locate_edges)) is None:
            bread = remeasure(report(base, solution, chosen.accuracy), whole, chosen, budget)
        else:  # the scores need the corner's coordinates as much as the Hessian does
            bread = covariance_in_corner(base, open_point(corner), chosen)
            each = open_point(corner.as_terms())
        result = robust_covariance(bread, each, pooling)
    return warn_if_not_ok(replace(result, n_evals=budget.spent))
