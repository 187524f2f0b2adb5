"""Whether the scores vary along every direction of the parameters, and if not, why.

Along a direction where every pooled score is zero, the sandwich claims certainty. Lengths here
are in the Hessian's standard errors, so that a correct model has scores of length 1.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxcov._covariance.result.covariance import Sampling
from jaxcov._covariance.result.diagnostic import Diagnostic, list_names
from jaxcov._linalg.arrays import Array
from jaxcov._problem.chart import Chart

FEW_CLUSTERS = 30  # below this, a Gaussian 95% interval is over 4% shorter than Student's
_NEWTON_STEPS = 3  # zero scores grow by at most the step to the minimum, in a quadratic model
_CLEARLY_THERE = 0.05  # of the typical score: no slack of the optimiser's excuses this much
_EXACT_FIT = 1e-6  # a score this short may be zero even if all the others are as short
_GRAM_ROUNDING = 1e-7  # of the longest score: what is left of a zero one after forming S'S
_NOTICEABLE_SHARE = 0.01  # of a variance, missing: half a percent of the standard error


class Scores(NamedTuple):
    """Dense or sparse matrices with a column for each coordinate, and the objective's gradient."""

    own: Any  # of each term
    pooled: Any
    errors: Any  # of the pooled ones
    gradient: Array


class Span(NamedTuple):
    """Flags on the parameters, by the reason that their scores fall short."""

    vanishing: Array  # no observation has a score along them
    cancelling: Array  # observations have, but no cluster
    outnumbered: Array  # there are fewer scores than parameters

    @property
    def understated(self) -> Array:
        return self.vanishing | self.cancelling


def negligible(distance: Any, typical: Any, error: Any) -> Any:
    """The length of a score that may be zero, at this `distance` from the minimum."""
    return np.minimum(_NEWTON_STEPS * distance + error, max(_CLEARLY_THERE * typical, _EXACT_FIT))


def span_by_modes(own: Array, pooled: Array, pools: int, factor: Array, tolerance: float) -> Span:
    """`own` and `pooled` are roots of the scores' sums of squares, in the columns of `factor`."""
    rank, short = _unspanned(pooled, factor, tolerance)
    none = np.zeros(len(factor), dtype=bool)
    if rank == factor.shape[1]:
        return Span(none, none, none)
    if rank >= pools - 1:  # the scores sum to zero, so they could not have spanned more
        return Span(none, none, np.asarray(factor.any(axis=1)))
    vanishing = _unspanned(own, factor, tolerance)[1]
    return Span(vanishing, short & ~vanishing, none)


def _unspanned(root: Array, factor: Array, tolerance: float) -> tuple[int, Array]:
    """The rank of `root`, and the parameters with a noticeable part in what it leaves out."""
    directions, lengths, _ = np.linalg.svd(root)
    rank = int(np.sum(lengths > max(tolerance, _GRAM_ROUNDING * lengths.max(initial=0))))
    variances = np.sum(factor**2, axis=1)
    missing = np.sum((factor @ directions[:, rank:]) ** 2, axis=1)
    shares = missing / np.where(variances > 0, variances, 1)
    # A direction that is spread thinly over many parameters is laid to the chief of them.
    return rank, shares > min(_NOTICEABLE_SHARE, shares.max() / 2)


def span_by_axes(scores: Scores, scales: Array, chart: Chart) -> Span:
    """Where there are no modes: one coordinate at a time, each with the others held."""
    measured = np.isfinite(scales)
    own, pooled, errors = (
        np.sqrt((matrix**2).sum(axis=0)) * np.where(measured, scales, 0) for matrix in scores[:3]
    )
    distance = np.abs(scores.gradient) * np.where(measured, scales, 0)
    tolerance = negligible(distance, np.sqrt(np.mean(own**2)), errors)
    vanishing, short = (measured & (lengths <= tolerance) for lengths in (own, pooled))
    outnumbered = measured & ~short & (scores.pooled.shape[0] <= np.sum(measured & ~short))
    flags = (vanishing, short & ~vanishing, outnumbered)
    return Span(*(chart.sizes_to_parameters(each, 0) for each in flags))


def span_diagnostics(
    span: Span, sampling: Sampling, size: int, names: tuple[str, ...]
) -> tuple[Diagnostic, ...]:
    count = sampling.clusters or sampling.observations
    units = "observations" if sampling.clusters is None else "clusters"
    others = (
        " The other errors stand, and result.select gives them."
        if not span.outnumbered.any() and span.understated.sum() < size
        else ""
    )
    single = (
        f"A single error rests on all {count:,}, but joint tests of many parameters are void."
        if count >= FEW_CLUSTERS
        else f"Use more {units} or fewer parameters, or jaxcov.covariance if the model is trusted."
    )
    causes = (
        (
            span.outnumbered,
            f"{count:,} {units} are too few for {size:,} of them. So cov is singular, and gives "
            f"some combinations of {{}} an error of zero. {single}",
        ),
        (
            span.cancelling,
            "along {} they sum to zero within every cluster, as for a cluster's own fixed effect "
            "or for identical clusters. Those errors leave out the variation inside a cluster and "
            f"are too small, so do not report them.{others}",
        ),
        (
            span.vanishing,
            "along {} every observation's is zero, as when a parameter fits a single observation "
            "exactly. Those errors leave out that observation's own variation and are too small: "
            f"take them from jaxcov.covariance.{others}",
        ),
    )
    found = []
    for flags, cause in causes:
        if who := tuple(names[i] for i in np.flatnonzero(flags)):
            message = f"The scores cannot span the parameters: {cause.format(list_names(who))}"
            found.append(Diagnostic("singular_scores", message, who))
    if sampling.clusters is not None and count < FEW_CLUSTERS:
        message = (
            f"There are only {count} clusters, so the robust errors are uncertain and tend to be "
            "too small. Student's t allows for that only in part if the clusters are unequal; a "
            "wild cluster bootstrap does better."
        )
        found.append(Diagnostic("few_clusters", message, names, False))
    return tuple(found)
