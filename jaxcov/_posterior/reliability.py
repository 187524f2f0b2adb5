"""Whether the importance weights can be trusted."""

import numpy as np

from jaxcov._arrays import Array
from jaxcov._differences.base_point import BasePoint
from jaxcov._posterior.distributions import Gaussian
from jaxcov._posterior.sampler import effective_size
from jaxcov._results.diagnostic import Diagnostic

_LARGEST_K = 0.7  # above it, the draws needed for a given error grow beyond reach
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


def has_heavy_tail(base: BasePoint, laplace: Gaussian) -> bool:
    """Whether, far beyond the draws, the density falls as slowly as a t with 3.5 degrees or fewer.

    Such a t falls as the power 4.5 along one axis, or as n + 3.5 along all if it is multivariate.
    """
    size = len(laplace.centre)
    rows, sign = np.tile(np.arange(size), 4), np.tile(np.repeat([1, -1], size), 2)
    steps = sign * np.repeat(_FAR, 2 * size)
    near, far = base.rise_along(laplace.factor.T.copy(), 0 * rows, rows, steps).reshape(2, -1)

    def slower_than(power: float) -> Array:
        material = (
            far < power * np.log(_FAR[1]) + _NEGLIGIBLE_DEPTH
        )  # not a plateau of negligible height
        return material & (far - near < power * np.log(_FAR[1] / _FAR[0]))

    return bool(slower_than(1 + _HEAVY_DEGREES).any() or slower_than(size + _HEAVY_DEGREES).all())


def weight_diagnostics(
    weights: Array, k: float, heavy_tail: bool, names: tuple[str, ...], method: str
) -> list[Diagnostic]:
    ess = effective_size(weights)
    if k <= _LARGEST_K and ess >= max(_LEAST_EFFECTIVE, _LEAST_SHARE * len(weights)):
        message = (
            "Far from the mode the posterior falls so slowly that its variance is infinite, or "
            "cannot be estimated by sampling. Report quantiles from interval(), transform the "
            "parameters, or add a prior with lighter tails."
        )
        return [Diagnostic("unreliable_weights", message, names)] if heavy_tail else []
    remedy = (
        "Use the default method, which adapts its proposal."
        if method == "baker"
        else "Take more draws, transform skewed parameters (such as scales to logarithms), add a "
        "proper prior, or use MCMC."
    )
    message = (
        f"A few draws carry the result: Pareto k is {k:.2f} (the limit is {_LARGEST_K}) and the "
        f"effective sample size {ess:,.0f} of {len(weights):,}. The posterior is far from "
        f"Gaussian, or its tails are heavy, perhaps with no finite variance. {remedy}"
    )
    return [Diagnostic("unreliable_weights", message, names)]
