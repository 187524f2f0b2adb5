"""What a result owes to the fitted object behind it: its scale, and a note on robust errors."""

from dataclasses import replace

from jaxcov._covariance.result.base import Diagnostic
from jaxcov._covariance.result.covariance import Covariance, Criterion
from jaxcov._problem.problem import Problem


def with_scale_at_minimum(result: Covariance, problem: Problem) -> Covariance:
    """Estimate a regression's scale again, where `fit` has moved its parameters.

    The minimum does not depend on the scale, and the covariance is proportional to it.
    """
    if (held := problem.provenance.held_scale) is None:
        return result
    ratio = held.ratio(result.params, problem.chart) * problem.scale
    return replace(
        result,
        _factored=result._factored.scale_by(ratio),
        _criterion=Criterion.of(problem, result.params),
    )


def note_robust_peer(problem: Problem) -> tuple[Diagnostic, ...]:
    """A user who asked another library for robust errors must not take these for them."""
    if (kind := problem.provenance.robust) is None:
        return ()
    remedy = (
        "Its model has no terms from which jaxcov.sandwich could give robust ones."
        if problem.provenance.no_scores
        else "For robust ones use jaxcov.sandwich, with clusters or lags as needed."
    )
    message = f"The fitted object has {kind}, but these errors trust the model. {remedy}"
    return (Diagnostic("not_robust", message, serious=False),)
