"""The public function `sandwich`."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Unpack

from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.report import covariance_of
from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._inference.pooling import pooling_of
from jaxcov._inference.robust import measure_scores, robust_covariance
from jaxcov._problem.adapters.adoption import adopted
from jaxcov._problem.observations import observed
from jaxcov._problem.options import SharedOptions
from jaxcov._problem.problem import make_problem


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
    call = adopted(terms, params, args, {**options}, by_observation=True)
    if common is not None and call.common is not None:
        raise TypeError("an extended likelihood brings its own common part: give no common")
    common = call.common if common is None else common
    total = make_problem(
        call.fun, call.params, args, {**call.options, "terms": True}, label="terms"
    )
    total = replace(total, provenance=call.provenance)
    whole, observations = observed(total, common)
    with open_evaluator(whole.unsummed()) as evaluator:
        pooling = pooling_of(observations.shape, clusters, lags, len(total.free))
        bread = covariance_of(total if common is None else whole, chosen)
        scores, errors = measure_scores(BasePoint.of(evaluator), bread)
        result = robust_covariance(bread, total, scores, errors, pooling)
    return warn_if_not_ok(replace(result, n_evals=bread.n_evals + int(evaluator.n_evals[0])))
