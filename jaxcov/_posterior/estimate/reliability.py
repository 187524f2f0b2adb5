"""Whether the importance weights can be trusted."""

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._posterior.proposal.blocks import effective_size
from jaxcov._posterior.proposal.distributions import LogDensity

LARGEST_K = 0.7  # above it, the draws needed for a given error grow beyond reach
CLEAR_K, _HOPELESS_K = 0.55, 0.95  # estimates of k scatter by about 0.1
_ROUGH = 0.015  # of a deviation: three such errors approach 5%
_LEAST_EFFECTIVE = 100  # draws; with fewer, the stated errors are themselves unreliable
_LEAST_SHARE = 0.002  # of the draws that are effective; with less, the proposal has missed
_HEAVY_DEGREES = 3.5  # a t with fewer has a variance that sampling cannot estimate, or none
_NEGLIGIBLE_DEPTH = 7  # in log density below such a t: a thousandth of its tail
_FAR = np.array([32.0, 128.0])  # deviations of the Laplace approximation
_INFLUENTIAL = 20  # times the mean term; a tail that stays below this cannot be heavy


def pareto_k(weights: Array, extents: Array) -> float:
    """The tail index of the weights, or of their products with squared offsets if that is worse.

    A posterior with no variance can have tame weights, but never tame products.
    """
    from arviz_stats.base import array_stats

    def index(terms: Array) -> float:
        with np.errstate(all="ignore"):
            k = array_stats.pareto_khat(terms[None] / terms.max(), r_eff=1, tail="right")
        # A fit to nearly equal terms reflects the shape of their ripples, and not a tail. No
        # Pareto tail of index k keeps its largest of N terms far below N^k times the mean.
        excess = terms.max() / terms.mean()
        if excess < _INFLUENTIAL:
            return float(np.fmin(k, np.log(excess) / np.log(len(terms))))
        return float(np.nan_to_num(k, nan=np.inf))

    return max(index(weights), index(weights * (1 + extents)))


def is_marginal(k: float) -> bool:
    """Whether another seed could well give the other verdict."""
    return CLEAR_K < k < _HOPELESS_K


def is_rough(k: float, relative_error: float) -> bool:
    """Whether the weights are sound, but the answer needs more draws to be of much use."""
    return k <= LARGEST_K and relative_error > _ROUGH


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
    least = max(_LEAST_EFFECTIVE, _LEAST_SHARE * len(weights))
    return k <= LARGEST_K and effective_size(weights) >= least
