"""The public function `sandwich`."""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Unpack

from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pipeline import covariance_in_corner, find_corner, require_memory, solve
from jaxcov._covariance.report import report
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._evaluation.budget import Budget
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._inference.pooling import choose_pooling
from jaxcov._inference.robust import robust_covariance
from jaxcov._optimisation.corners import locate_edges
from jaxcov._problem.observations import add_common
from jaxcov._problem.options import SharedOptions
from jaxcov._problem.problem import Problem, make_problem


def sandwich(
    terms: Any,
    params: Any = None,
    args: tuple[Any, ...] = (),
    *,
    clusters: Iterable[Any] | None = None,
    lags: int | None = None,
    common: Callable[..., Any] | None = None,
    method: str = "adaptive",
    rtol: float | None = None,
    **options: Unpack[SharedOptions],
) -> Covariance:
    """The robust covariance H^-1 S'S H^-1, where the rows of S are the observations' scores.

    Args:
        terms: `terms(params, *args)` returns minus the log-likelihood of each observation.
            Or a fitted statsmodels result or `Minuit`, with no `params` or `args`.
        params: The minimum of their sum.
        args: Further arguments of `terms`.
        clusters: A label of any kind for each term, or for each row of them. Scores are then
            summed by cluster, and the matrix multiplied by G/(G-1) * (N-1)/(N-K). Without, the
            result is HC0.
        lags: For terms, or rows of them, in order of time: Newey-West with this many lags.
        common: `common(params, *args)`, a part of the objective that belongs to no observation,
            such as a penalty or an expected total. It enters H and not S.
        method: How H is measured, as for `covariance`.
        rtol: As for `covariance`.
        **options: As for `covariance`.
    """
    chosen = Method.of(method, rtol, None)
    total = make_problem(terms, params, args, {**options}, label="terms")
    total = replace(total, provenance=total.provenance._replace(robust=None))
    whole = add_common(total, common)
    require_memory(whole, chosen)
    with contextlib.ExitStack() as stack:
        budget = stack.enter_context(Budget(whole))

        def open_point(problem: Problem) -> BasePoint:
            return BasePoint.of(stack.enter_context(open_evaluator(problem, budget)))

        each = open_point(whole.unsummed())
        pooling = choose_pooling(total, clusters, lags)
        base = open_point(whole)
        solution = solve(base, chosen)
        if (corner := find_corner(base, solution, locate_edges)) is None:
            bread = report(base, solution, chosen.accuracy)
        else:  # the scores need the corner's coordinates as much as the Hessian does
            bread = covariance_in_corner(base, open_point(corner), chosen)
            each = open_point(corner.unsummed())
        result = robust_covariance(bread, each, pooling)
    return warn_if_not_ok(replace(result, n_evals=budget.spent))
