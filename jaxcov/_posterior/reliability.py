"""Whether the weighted draws can be trusted.

The weights show some faults themselves: a heavy tail, or few effective draws. They cannot show
mass in places that no draw reaches. The evidence of that, `Doubts`, comes from probes of the far
tails, from the samples that the search drew along grids, and from paths along bounded ranges.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._posterior.moments import Moments
from jaxcov._posterior.proposal.distributions import LogDensity
from jaxcov._posterior.proposal.sampler import effective_size
from jaxcov._posterior.ranges import Path, Reached
from jaxcov._posterior.transport.search import Choice, Missed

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
