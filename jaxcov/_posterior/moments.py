"""The final draws from one proposal: their moments, Monte Carlo errors and reliability.

The mean of h is estimated by (sum of w h) / (sum of w). A control variate is a distribution whose
moments are known, and are estimated from the same draws with weights of its own. A multiple of its
error is taken from the estimate. The errors come from a jackknife over r independent replicates.
There are n parameters.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax, stdtrit

from jaxcov._linalg.arrays import EPS, Array, outer
from jaxcov._posterior.proposal.distributions import Gaussian, LogDensity, Proposal
from jaxcov._posterior.proposal.sampler import (
    Control,
    Place,
    Stream,
    Sums,
    effective_size,
    sample_blocks,
)
from jaxcov._posterior.ranges import Path, Reached
from jaxcov._posterior.transport.search import Choice, Missed

# The draws.


class Run:
    """Independent replicates from one proposal, one for each stream, to which draws can be added.

    Attributes:
        origin: A point of the domain, which stands in among the kept draws for any outside it.
        max_kept: The most draws that fit in memory. With more, none is kept.
        counts: The draws in each replicate so far.
        log_weights: One for each draw, with -inf outside the domain.
        extents: For each draw, the largest square of a parameter's offset, in deviations.
        kept: The draws in blocks, as they were made, or None.
    """

    def __init__(
        self,
        density: LogDensity,
        proposal: Proposal,
        control: Control | None,
        streams: Sequence[Stream],
        origin: Array,
        max_kept: int,
    ) -> None:
        self.density, self.proposal, self.control = density, proposal, control
        self.streams, self.origin, self.max_kept = streams, origin, max_kept
        self.counts = np.zeros(len(streams), dtype=int)
        self.sums = Sums.zeros(len(streams), len(origin))
        self.control_sums = Sums.zeros(len(streams), len(origin))
        self.log_weights, self.extents = np.empty(0), np.empty(0)
        self.kept: list[Array] | None = []

    @property
    def draws(self) -> int:
        return int(self.counts.sum())

    def extend(self, place: Place, counts: Sequence[int]) -> None:
        """Add this many draws to each replicate."""
        self.counts += counts
        if self.draws > self.max_kept:
            self.kept = None
        log_weights, extents = [self.log_weights], [self.extents]
        blocks = sample_blocks(
            place, self.density, self.proposal, self.control, self.streams, counts
        )
        for block in blocks:
            weights, replicates, is_draw = block.weights, block.labels.present, block.is_draw
            self.sums = self.sums.add(weights.sums, replicates)
            if weights.control_sums is not None:
                self.control_sums = self.control_sums.add(weights.control_sums, replicates)
            log_weights.append(weights.log_weight[is_draw])
            extents.append(weights.extent[is_draw])
            if self.kept is not None:
                x = place.fetch(block.draws.x)
                self.kept.append(x if is_draw.all() else x[is_draw])
        self.log_weights, self.extents = np.concatenate(log_weights), np.concatenate(extents)
        if self.sums.shift == -np.inf:
            raise ValueError(
                "fun was not finite at any draw; check bounds, and that the posterior has some "
                "width in every parameter that is not fixed"
            )


def join_kept_draws(runs: Sequence[Run]) -> Array | None:
    """All the draws `(m, n)`, or None if any were dropped. None lies outside the domain."""
    if any(run.kept is None for run in runs):
        return None
    draws = np.concatenate([block for run in runs for block in run.kept or ()])
    for run, own in zip(runs, np.split(draws, np.cumsum([run.draws for run in runs]))):
        own[np.isinf(run.log_weights)] = run.origin
    return draws


# The estimates.

_TWO_SIGMA = 0.97725  # the normal probability below two deviations
_MIN_COEFFICIENT = 0.01  # a control weaker than this corrects nothing, and is dropped
_MAX_COEFFICIENT = 2  # beyond it even a perfect control would add error
_EXACT_CONTROL = 1e-28  # a sum of squared errors that is only rounding


class ControlVariate(NamedTuple):
    """The sums under a control's weights, and its true mean `(n,)` and covariance `(n, n)` in z.

    With no `coefficient`, the one that leaves the least error is fitted.
    """

    sums: Sums
    white_mean: Array
    white_cov: Array
    coefficient: float | None = None


class Moments(NamedTuple):
    """Estimates, each `_error` being one Monte Carlo standard error.

    Attributes:
        mean: `(n,)`, as an offset from the centre of the proposal's shape.
        white_cov: `(n, n)`, the covariance of z, which that shape whitens.
        variance: `(n,)`, in the parameters' own units.
        trace_error: The relative error of the sum of the variances.
        log_mean_weight: The log of the evidence, less that of the shape's volume.
    """

    mean: Array
    mean_error: Array
    white_cov: Array
    variance: Array
    variance_error: Array
    trace_error: float
    log_mean_weight: float
    log_mean_weight_error: float

    @property
    def relative_error(self) -> float:
        """The worst error of a mean or a deviation, in deviations."""
        errors = self.mean_error / np.sqrt(self.variance), self.variance_error / self.variance / 2
        return float(np.max(errors))


def estimate_moments(
    sums: Sums, counts: Array, control: ControlVariate | None, factor: Array
) -> Moments:
    """From the sums over replicates of `counts` draws. `factor` is that of the proposal's shape."""
    mean, variance, log_mean = _jackknife(sums, counts)
    white_cov = sums.white_moments()[1]
    if control is not None:
        known_variance = np.sum(factor @ control.white_cov * factor, axis=1)
        known = factor @ control.white_mean, known_variance, 0.0
        errors = [found - true for found, true in zip(_jackknife(control.sums, counts), known)]
        mean = mean - _coefficient(control, mean, errors[0], np.sqrt(variance[0])) * errors[0]
        log_mean = log_mean - _coefficient(control, log_mean, errors[2], 1.0) * errors[2]
        coefficient = _coefficient(control, variance, errors[1], variance[0])
        correction = control.sums.white_moments()[1] - control.white_cov
        # The plain weighted covariance is positive semi-definite, and so must the result be.
        while coefficient and np.linalg.eigvalsh(white_cov - coefficient * correction)[0] <= 0:
            coefficient = coefficient / 2 if coefficient > _MIN_COEFFICIENT else 0.0
        variance, white_cov = (
            variance - coefficient * errors[1],
            white_cov - coefficient * correction,
        )
    return Moments(
        mean=mean[0],
        mean_error=_error(mean) + 8 * EPS * np.sqrt(np.abs(variance[0])),
        white_cov=white_cov,
        variance=variance[0],
        variance_error=_error(variance) + 8 * EPS * variance[0],
        trace_error=float(_error(variance.sum(axis=1)) / variance[0].sum()),
        log_mean_weight=float(log_mean[0, 0]),
        log_mean_weight_error=float(_error(log_mean)[0]),
    )


def average_estimates(estimates: list[Moments], shares: Array) -> Moments:
    """Average independent estimates of one distribution, which are in the same units."""
    if len(estimates) == 1:
        return estimates[0]
    parts = Moments._make(np.array(field) for field in zip(*estimates))

    def average(values: Array) -> Array:
        return np.tensordot(shares, values, 1)

    def error(errors: Array) -> Array:
        return np.sqrt(np.tensordot(shares**2, errors**2, 1))

    return Moments(
        mean=average(parts.mean),
        mean_error=error(parts.mean_error),
        white_cov=average(parts.white_cov),
        variance=average(parts.variance),
        variance_error=error(parts.variance_error),
        trace_error=float(error(np.asarray(parts.trace_error))),
        log_mean_weight=float(logsumexp(parts.log_mean_weight, b=shares)),
        log_mean_weight_error=float(error(np.asarray(parts.log_mean_weight_error))),
    )


def add_parts(estimates: list[Moments], shapes: list[Gaussian]) -> tuple[Moments, Array]:
    """Combine the parts of one distribution by the law of total variance.

    Returns:
        The moments of the whole, in the first part's units, and each part's share of the mass.
    """
    if len(estimates) == 1:
        return estimates[0], np.ones(1)
    parts, first = Moments._make(np.array(field) for field in zip(*estimates)), shapes[0]
    log_masses = parts.log_mean_weight + np.array([shape.log_volume for shape in shapes])
    shares = softmax(log_masses)
    means = parts.mean + np.array([shape.centre - first.centre for shape in shapes])
    apart = means - shares @ means
    variance = shares @ (parts.variance + apart**2)
    white_cov = np.zeros(parts.white_cov.shape[1:])
    for share, shape, own, offset in zip(shares, shapes, parts.white_cov, apart):
        root = first.whiten(shape.factor)
        white_cov += share * (root @ own @ root.T + outer(first.whiten(offset)))
    # A part's errors may be correlated, so they add in full. The parts are independent.
    mass_error = np.asarray(parts.log_mean_weight_error)[:, None]
    mean_error = parts.mean_error + np.abs(apart) * mass_error
    variance_error = parts.variance_error + 2 * np.abs(apart) * parts.mean_error
    variance_error += np.abs(parts.variance + apart**2 - variance) * mass_error
    whole = Moments(
        mean=shares @ means,
        mean_error=np.sqrt(shares**2 @ mean_error**2),
        white_cov=white_cov,
        variance=variance,
        variance_error=np.sqrt(shares**2 @ variance_error**2),
        trace_error=float(np.linalg.norm(shares * variance_error.sum(axis=1)) / variance.sum()),
        log_mean_weight=float(logsumexp(log_masses) - first.log_volume),
        log_mean_weight_error=float(np.linalg.norm(shares * mass_error[:, 0])),
    )
    return whole, shares


def _jackknife(sums: Sums, counts: Array) -> tuple[Array, Array, Array]:
    """The means, the variances and the log mean weight, each with 1 + r rows.

    The first row is from all the replicates, and each further row leaves one out.
    """

    def rows(sums: Array) -> Array:
        whole = sums.sum(axis=0)
        return np.concatenate([whole[None], whole - sums])

    total = rows(sums.total)[:, None]
    mean = rows(sums.first) / total
    log_mean = np.log(total / rows(counts)[:, None]) + sums.shift
    return mean, rows(sums.second) / total - mean**2, log_mean


def _coefficient(
    control: ControlVariate, values: Array, errors: Array, unit: Array | float
) -> float:
    """The slope of the jackknife rows of `values` on those of the control's `errors`."""
    if control.coefficient is not None:
        return control.coefficient
    ours, theirs = ((rows[1:] - rows[1:].mean(axis=0)) / unit for rows in (values, errors))
    spread = np.sum(theirs**2)
    # Antithetic pairs can leave a control with no error at all, and then any coefficient will do.
    if not spread > _EXACT_CONTROL:
        return 1.0
    return float(np.nan_to_num(np.sum(ours * theirs) / spread).clip(0, _MAX_COEFFICIENT))


def _error(rows: Array) -> Array:
    """The jackknife error, widened as Student's t widens two deviations for few replicates."""
    replicates = len(rows) - 1
    spread = np.sqrt((replicates - 1) * np.var(rows[1:], axis=0))
    return np.nan_to_num(
        spread * stdtrit(replicates - 2, _TWO_SIGMA) / 2, nan=np.inf, posinf=np.inf
    )


# Whether the weighted draws can be trusted.
#
# The weights show some faults themselves: a heavy tail, or few effective draws. They cannot show
# mass in places that no draw reaches. The evidence of that, `Doubts`, comes from probes of the far
# tails, from the samples that the search drew along grids, and from paths along bounded ranges.

MAX_K = 0.7  # above it, the draws needed for a given error grow beyond reach
CLEAR_K, _HOPELESS_K = 0.55, 0.95  # estimates of k scatter by about 0.1
_MAX_ERROR = 0.015  # of a deviation: three such errors approach 5%
_MIN_EFFECTIVE = 100  # draws; with fewer, the stated errors are themselves unreliable
_MIN_EFFECTIVE_SHARE = 0.002  # of the draws; with less, the proposal has missed
_MIN_TAIL_TERM = 20  # times the mean term; a tail that stays below this cannot be heavy
_CROWD = 16  # draws: so many of a tail with no variance hardly ever lie within a factor of two
_HEAVY_DEGREES = 3.5  # a t with fewer has a variance that sampling cannot estimate, or none
_NEGLIGIBLE_DEPTH = 7  # in log density below such a t: a thousandth of its tail
_FAR = np.array([32.0, 128.0])  # deviations of the Laplace approximation
_MAX_BIAS = 0.02  # of a deviation, from missed mass; a reference gives only its order of size


def pareto_k(weights: Array, extents: Array) -> float:
    """The tail index of the weights, or of their products with squared offsets if that is worse.

    A posterior with no variance can have tame weights, but never tame products.
    """
    return max(_tail_index(weights), _tail_index(weights * (1 + extents)))


def _tail_index(terms: Array) -> float:
    from arviz_stats.base import array_stats

    with np.errstate(all="ignore"):
        k = array_stats.pareto_khat(terms[None] / terms.max(), r_eff=1, tail="right")
    # A fit to nearly equal terms reflects the shape of their ripples, and not a tail. No
    # Pareto tail of index k keeps its largest of N terms far below N^k times the mean.
    excess = terms.max() / terms.mean()
    if excess < _MIN_TAIL_TERM:
        return float(np.fmin(k, np.log(excess) / np.log(len(terms))))
    return float(np.nan_to_num(k, nan=np.inf))


def lacks_variance(weights: Array, squares: Array) -> Array:
    """Whether draws have too heavy a tail for a variance, along the last axis.

    `squares` are their squared offsets in deviations. Rare values far from the rest fit a heavy
    tail too, as an indicator's or an angle's do. But they are bounded, and so crowd together at
    their extreme, where those of a heavy tail lie ever further apart.
    """
    terms = weights * (1 + squares)
    is_heavy = terms.max(axis=-1) >= _MIN_TAIL_TERM * terms.mean(axis=-1)
    for suspect in zip(*np.nonzero(is_heavy)):
        own = np.broadcast_to(weights, squares.shape)[suspect]
        own, offsets = own[own > 0], squares[suspect][own > 0]
        top = np.sort(offsets)[-_CROWD:]
        is_bounded = top[-3] == top[-1] or 2 * top[0] > top[-1]  # mirrored draws tie in pairs
        # Roots have half the index, and settle to it sooner where a quantity is mostly constant.
        is_heavy[suspect] = not is_bounded and 2 * _tail_index(np.sqrt(own * offsets)) > MAX_K
    return np.asarray(is_heavy)


def is_marginal(k: float) -> bool:
    """Whether another seed could well give the other verdict."""
    return CLEAR_K < k < _HOPELESS_K


def is_imprecise(k: float, relative_error: float) -> bool:
    """Whether the weights are sound, but the answer needs more draws to be of much use."""
    return k <= MAX_K and relative_error > _MAX_ERROR


def has_heavy_tail(density: LogDensity, centre: Array, peak: float, factor: Array) -> bool:
    """Whether, far beyond the draws, the density falls as slowly as a t with 3.5 degrees or fewer.

    Such a t falls as the power 4.5 along one axis, or as n + 3.5 along all if it is multivariate.
    """
    size, axes = factor.shape[1], np.vstack([factor.T, -factor.T])
    near, far = (peak - density(centre + far * axes) for far in _FAR)

    def slower_than(power: float) -> Array:
        # A plateau of negligible height is no tail.
        material = far < power * np.log(_FAR[1]) + _NEGLIGIBLE_DEPTH
        with np.errstate(invalid="ignore"):
            return material & (far - near < power * np.log(_FAR[1] / _FAR[0]))

    return bool(slower_than(1 + _HEAVY_DEGREES).any() or slower_than(size + _HEAVY_DEGREES).all())


def are_reliable(weights: Array, k: float) -> bool:
    least = max(_MIN_EFFECTIVE, _MIN_EFFECTIVE_SHARE * len(weights))
    return k <= MAX_K and effective_size(weights) >= least


@dataclass(frozen=True)
class Doubts:
    """What the final draws cannot show of themselves. The sets hold coordinates.

    Attributes:
        heavy_tail: The density falls too slowly for its variance to be estimated.
        unexplored: These bend the rest strongly, and no grid could follow them.
        missed_along: Grids along these found enough mass beyond the draws' reach to matter.
        missed_in_range: So did paths between the two bounds of these.
        missed_mass: The share of the mass that is beyond their reach.
        mean_bias: What leaving it out does to each mean, in deviations.
        deviation_bias: What it does to each deviation, relative to itself.
    """

    heavy_tail: bool
    unexplored: frozenset[int] = frozenset()
    missed_along: frozenset[int] = frozenset()
    missed_in_range: frozenset[int] = frozenset()
    missed_mass: float = 0.0
    mean_bias: Array | float = 0.0
    deviation_bias: Array | float = 0.0

    @classmethod
    def before_sampling(cls, parts: Sequence[LogDensity], choices: Sequence[Choice]) -> "Doubts":
        """From the search for each mode's proposal, and from the far tails of its density."""

        def is_heavy(density: LogDensity, choice: Choice) -> bool:
            centre, axes = choice.tail_axes
            return choice.has_endless_tail or has_heavy_tail(
                density, centre, density(centre[None])[0], axes
            )

        unexplored = frozenset[int]().union(*(choice.unexplored for choice in choices))
        return cls(any(map(is_heavy, parts, choices)), unexplored)

    def with_missed_mass(
        self, choices: Sequence[Choice], draws: Sequence[int], shares: Array
    ) -> "Doubts":
        """After so many draws from the proposal of each mode, which has that share of the mass."""
        doubts = self
        for choice, count, share in zip(choices, draws, shares):
            for reference in choice.references:
                lost = reference.missed(choice.proposal, choice.log_evidence, count)
                doubts, matters = doubts._with_bias(Missed(*(share * part for part in lost)))
                if matters:
                    doubts = replace(
                        doubts, missed_along=doubts.missed_along | {*reference.leaders}
                    )
        return doubts

    def with_ranges(self, paths: Sequence[Path], reached: Reached) -> "Doubts":
        """After paths along the ranges of the coordinates that have two bounds."""
        doubts = self
        for path in paths:
            doubts, matters = doubts._with_bias(path.missed(reached))
            if matters:
                doubts = replace(doubts, missed_in_range=doubts.missed_in_range | {path.along})
        return doubts

    def _with_bias(self, lost: Missed) -> tuple["Doubts", bool]:
        """Take the larger of each bias, since two grids can see one mass; and say if it matters."""
        doubts = replace(
            self,
            missed_mass=max(self.missed_mass, lost.mass),
            mean_bias=np.maximum(self.mean_bias, lost.mean),
            deviation_bias=np.maximum(self.deviation_bias, lost.deviation),
        )
        return doubts, max(lost.mass, lost.mean.max(), lost.deviation.max()) > _MAX_BIAS

    def widen_errors(self, moments: Moments) -> Moments:
        """Add the biases to the Monte Carlo errors, in quadrature."""
        mean = self.mean_bias * np.sqrt(np.abs(moments.variance))
        variance = 2 * self.deviation_bias * moments.variance
        return moments._replace(
            mean_error=np.hypot(moments.mean_error, mean),
            variance_error=np.hypot(moments.variance_error, variance),
            log_mean_weight_error=float(np.hypot(moments.log_mean_weight_error, self.missed_mass)),
        )
