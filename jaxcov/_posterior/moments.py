"""The moments of weighted draws, their Monte Carlo errors, and the reliability of both.

The mean of h is estimated by (sum of w h) / (sum of w). A control variate is a distribution whose
moments are known, and are estimated from the same draws with weights of its own. A multiple of its
error is taken from the estimate. The errors come from a jackknife over r independent replicates.
There are n parameters.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax, stdtrit

from jaxcov._linalg.array_library import namespace
from jaxcov._linalg.arrays import EPS, Array
from jaxcov._linalg.dense import find_square_root
from jaxcov._posterior.curved import Proposal, Structure
from jaxcov._posterior.proposal import MAX_LOG, Gaussian, LogDensity
from jaxcov._posterior.sampler import HOST, Control, Rows, Run, Sums, effective_size

# The estimates.

_TWO_SIGMA = 0.97725  # the normal probability below two deviations
_MIN_COEFFICIENT = 0.01  # a control weaker than this corrects nothing, and is dropped
_MAX_COEFFICIENT = 2  # beyond it even a perfect control would add error
_EXACT_CONTROL = 1e-28  # a sum of squared errors that is only rounding


class Moments(NamedTuple):
    """Estimates, each `_error` being one Monte Carlo standard error.

    Attributes:
        factor: F with covariance F F', which has n rows.
        trace_error: The relative error of the sum of the variances.
        log_evidence: The log of the mass of the density.
    """

    mean: Array
    mean_error: Array
    factor: Array
    variance: Array
    variance_error: Array
    trace_error: float
    log_evidence: float
    log_evidence_error: float

    @property
    def relative_error(self) -> float:
        """The worst error of a mean or a deviation, in deviations."""
        errors = self.mean_error / np.sqrt(self.variance), self.variance_error / self.variance / 2
        return float(np.max(errors))

    def widened(self, doubts: "Doubts") -> "Moments":
        """With the biases from missed mass added to the errors, in quadrature."""
        mean = doubts.worst("mean") * np.sqrt(np.abs(self.variance))
        variance = 2 * doubts.worst("deviation") * self.variance
        return self._replace(
            mean_error=np.hypot(self.mean_error, mean),
            variance_error=np.hypot(self.variance_error, variance),
            log_evidence_error=float(np.hypot(self.log_evidence_error, doubts.worst("mass"))),
        )


def estimate_moments(run: Run) -> Moments:
    """From the sums over a run's replicates."""
    if not np.isfinite(run.log_weights).any():
        raise ValueError(
            "fun was not finite at any draw; check bounds, and that the posterior has some "
            "width in every parameter that is not fixed"
        )
    shape, white_cov = run.proposal.shape, run.sums.white_moments()[1]
    mean, variance, log_mean = _jackknife(run.sums, run.counts)
    if (control := run.control) is not None:
        known = shape.factor @ control.mean, np.sum((shape.factor @ control.root) ** 2, axis=1), 0
        errors = [own - true for own, true in zip(_jackknife(run.control_sums, run.counts), known)]
        mean = mean - _coefficient(control, mean, errors[0], np.sqrt(variance[0])) * errors[0]
        log_mean = log_mean - _coefficient(control, log_mean, errors[2], 1.0) * errors[2]
        coefficient = _coefficient(control, variance, errors[1], variance[0])
        correction = run.control_sums.white_moments()[1] - control.root @ control.root.T
        # The plain weighted covariance is positive semi-definite, and so must the result be.
        while coefficient and np.linalg.eigvalsh(white_cov - coefficient * correction)[0] <= 0:
            coefficient = coefficient / 2 if coefficient > _MIN_COEFFICIENT else 0.0
        variance = variance - coefficient * errors[1]
        white_cov = white_cov - coefficient * correction
    return Moments(
        mean=shape.centre + mean[0],
        mean_error=_error(mean) + 8 * EPS * np.sqrt(np.abs(variance[0])),
        factor=shape.factor @ find_square_root(white_cov),
        variance=variance[0],
        variance_error=_error(variance) + 8 * EPS * variance[0],
        trace_error=float(_error(variance.sum(axis=1)) / variance[0].sum()),
        log_evidence=float(log_mean[0, 0] + shape.log_volume),
        log_evidence_error=float(_error(log_mean)[0]),
    )


def average_estimates(estimates: list[Moments], shares: Array) -> Moments:
    """Average independent estimates of one distribution."""
    each = Moments._make(zip(*estimates))

    def error(errors: Array | float) -> Array:
        return np.sqrt(shares**2 @ np.square(errors))

    return Moments(
        mean=each.mean[0] + shares @ (each.mean - each.mean[0]),
        mean_error=error(each.mean_error),
        factor=np.hstack([root * factor for root, factor in zip(np.sqrt(shares), each.factor)]),
        variance=shares @ each.variance,
        variance_error=error(each.variance_error),
        trace_error=float(error(each.trace_error)),
        log_evidence=float(logsumexp(each.log_evidence, b=shares)),
        log_evidence_error=float(error(each.log_evidence_error)),
    )


def add_parts(estimates: list[Moments]) -> tuple[Moments, Array]:
    """The moments of a distribution from those of its parts, and each part's share of the mass.

    By the law of total variance, they are the average of the parts' moments about the whole mean.
    """
    if len(estimates) == 1:
        return estimates[0], np.ones(1)
    log_masses = [part.log_evidence for part in estimates]
    shares = softmax(log_masses)
    mean = shares @ [part.mean for part in estimates]
    variance = shares @ [part.variance + (part.mean - mean) ** 2 for part in estimates]

    def about_the_mean(part: Moments) -> Moments:
        """An error in its mass moves the whole too. Its errors may be correlated, so they add."""
        apart, mass_error = part.mean - mean, part.log_evidence_error
        second = part.variance + apart**2
        shifts = 2 * np.abs(apart) * part.mean_error + np.abs(second - variance) * mass_error
        return part._replace(
            mean_error=part.mean_error + np.abs(apart) * mass_error,
            factor=np.column_stack([part.factor, apart]),
            variance=second,
            variance_error=part.variance_error + shifts,
            log_evidence=logsumexp(log_masses),
        )

    return average_estimates(list(map(about_the_mean, estimates)), shares), shares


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


def _coefficient(control: Control, values: Array, errors: Array, unit: Array | float) -> float:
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


# The faults that the weights show themselves: a heavy tail, or few effective draws.

MAX_K = 0.7  # above it, the draws needed for a given error grow beyond reach
_MIN_EFFECTIVE = 100  # draws; with fewer, the stated errors are themselves unreliable
_MIN_EFFECTIVE_SHARE = 0.002  # of the draws; with less, the proposal has missed
_MIN_TAIL_TERM = 20  # times the mean term; a tail that stays below this cannot be heavy
_CROWD = 16  # draws: so many of a tail with no variance hardly ever lie within a factor of two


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


def are_reliable(weights: Array, k: float) -> bool:
    least = max(_MIN_EFFECTIVE, _MIN_EFFECTIVE_SHARE * len(weights))
    return k <= MAX_K and effective_size(weights) >= least


# Mass in places that no draw reaches, which the weights of the draws cannot show.
#
# There are three kinds of evidence: probes of the far tails, the samples that the search for a
# proposal drew along grids, and the paths along bounded ranges in `modes`.
#
# The last two are points that came from elsewhere, each with the mass of a region around it. A
# proposal q gives that region a probability of its mass over the weight p / q. The points of
# greatest weight are *out of reach*, as many as expect hardly a draw between them.
#
# Such points also give the *cost* of a proposal. With s a parameter in standard units, h = 1 + s^2,
# and N the usual number of draws, it is the largest over the parameters of
#
#     (E_p[h^2 p / q; reached] + N E_p[h; not reached]^2) / 6.
#
# That is N times the mean squared error of the mean of h, relative to exact draws from a Gaussian,
# which cost one. The region that N draws do not reach adds bias, and the rest adds variance.

USUAL_DRAWS = 2**15  # the default, which gives near-Gaussian deviations to about 0.1%
NEGLIGIBLE = 1e-3  # of the mass or of a variance: within the error of the usual draws
MATERIAL = 0.02  # of the mass, a variance or a deviation: a result that lacks it is not sound

_MIN_EXPECTED_DRAWS = 2.0  # in a region that is reached; fewer show no error among the replicates
_GAUSSIAN_COST = 6.0  # E (1 + s^2)^2
_HEAVY_DEGREES = 3.5  # a t with fewer has a variance that sampling cannot estimate, or none
_NEGLIGIBLE_DEPTH = 7  # in log density below such a t: a thousandth of its tail
_FAR = np.array([32.0, 128.0])  # deviations of the Laplace approximation


class Missed(NamedTuple):
    """A share of the mass, found `along` some coordinates, and the bias from leaving it out.

    `mean` and `deviation` are the biases of each mean and each deviation, in deviations.
    """

    along: tuple[int, ...]
    mass: float
    mean: Array
    deviation: Array

    @property
    def matters(self) -> bool:
        return max(self.mass, self.mean.max(), self.deviation.max()) > MATERIAL


class Doubts(NamedTuple):
    """What the final draws cannot show of themselves.

    Attributes:
        heavy_tail: The density falls too slowly for its variance to be estimated.
        unexplored: Coordinates that bend the rest strongly, and that no grid could follow.
        on_grids: What each grid found beyond the draws' reach.
        in_ranges: The same for each path between two bounds.
    """

    heavy_tail: bool
    unexplored: Sequence[int] = ()
    on_grids: Sequence[Missed] = ()
    in_ranges: Sequence[Missed] = ()

    def worst(self, field: str) -> Array:
        """The largest `field` of any `Missed`. Two can be of one mass, so they are not added."""
        found = [getattr(missed, field) for missed in (*self.on_grids, *self.in_ranges)]
        return np.asarray(np.max(found, axis=0, initial=0.0))


def has_heavy_tail(density: LogDensity, centre: Array, peak: float, factor: Array) -> bool:
    """Whether, far beyond the draws, the density falls as slowly as a t with 3.5 degrees or fewer.

    Such a t falls as the power 4.5 along one axis, or as n + 3.5 along all if it is multivariate.
    The axes are the columns of `factor`, and `peak` is the log density at the centre.
    """
    size, axes = factor.shape[1], np.vstack([factor.T, -factor.T])
    near, far = (peak - density(centre + far * axes) for far in _FAR)

    def slower_than(power: float) -> Array:
        # A plateau whose height is negligible beside such a t is no tail.
        is_high = far < power * np.log(_FAR[1]) + _NEGLIGIBLE_DEPTH
        with np.errstate(invalid="ignore"):
            return is_high & (far - near < power * np.log(_FAR[1] / _FAR[0]))

    return bool(slower_than(1 + _HEAVY_DEGREES).any() or slower_than(size + _HEAVY_DEGREES).all())


def find_unreached(log_mass: Array, log_weights: Array, draws: int) -> Array:
    """A mask of the points out of reach, from their shares of the mass and weights of mean one."""
    order, is_lost = np.argsort(-log_weights), np.empty(len(log_mass), dtype=bool)
    log_chances = np.logaddexp.accumulate((log_mass - log_weights)[order])
    is_lost[order] = log_chances < np.log(_MIN_EXPECTED_DRAWS / draws)
    return is_lost


class Reference:
    """Weighted points of the posterior, against which proposals are judged.

    Attributes:
        x: The points, whose `log_density` is that of the proposal that drew them.
        leaders: The parameters whose grid it was drawn along. Empty for a plain pilot.
        held: The parameters that were held, if it is a sample of a slice of the posterior.
        is_empty: Whether no point was in the domain.
        log_evidence: The log of the mean weight of its `draws`, which include any left out of `x`.
            A slice has none, and is taken to be typical.
    """

    def __init__(
        self,
        x: Rows,
        log_density: Array,
        log_weights: Array,
        draws: int,
        leaders: tuple[int, ...] = (),
        held: tuple[int, ...] = (),
    ) -> None:
        self.x, self.leaders, self.held = x, leaders, held
        self._log_density, self._log_weights = log_density, log_weights
        self._log_total = float(np.logaddexp.reduce(log_weights))
        self.is_empty = self._log_total == -np.inf
        self.log_evidence = np.inf if held else self._log_total - np.log(draws)

    @classmethod
    def on_grid(
        cls, x: Array, log_density: Array, log_weights: Array, structure: Structure
    ) -> "Reference":
        """From draws along a grid. Those outside the domain are left out, as they may be huge."""
        inside, leaders = np.isfinite(log_weights), tuple(structure.leaders.tolist())
        rows = Rows(HOST, [x[inside]], [int(inside.sum())])
        return cls(rows, log_density[inside], log_weights[inside], len(x), leaders, structure.held)

    @property
    def log_weight_spread(self) -> float:
        """A range between quantiles, which tells proposals apart even when both are poor."""
        return float(np.subtract(*np.quantile(self._log_weights, [0.9, 0.25])))

    @property
    def own_cost(self) -> float:
        """The cost of the proposal that it was drawn from."""
        terms = len(self._log_weights) * softmax(self._log_weights) ** 2
        _, (square,), (fourth,) = self._sum_powers(terms)
        return float(np.max(terms.sum() + 2 * square + fourth) / _GAUSSIAN_COST)

    def misfit(self, gaussian: Gaussian) -> float:
        """How much its weights would change if the posterior were this Gaussian."""
        log_weights = -self.x.map(_squared_distance, gaussian) / 2 - self._log_density
        return float(np.sum((softmax(log_weights) - softmax(self._log_weights)) ** 2))

    def costs(self, proposal: Proposal, log_evidence: float) -> Array:
        """A proposal's cost for each parameter, given its own estimate of the evidence."""
        mass, weights, is_lost = self._judge(proposal, log_evidence, USUAL_DRAWS)
        reached, lost = ~is_lost * mass * weights, is_lost * mass
        _, square, fourth = self._sum_powers(reached, lost)
        variance, bias = reached.sum() + 2 * square[0] + fourth[0], lost.sum() + square[1]
        return np.asarray((variance + USUAL_DRAWS * bias**2) / _GAUSSIAN_COST)

    def missed(self, proposal: Proposal, log_evidence: float, draws: int, share: float) -> Missed:
        """What so many draws would not reach, of a posterior with this share of the whole mass."""
        mass, _, is_lost = self._judge(proposal, log_evidence, draws)
        lost = share * is_lost * mass
        (first,), (square,), _ = self._sum_powers(lost)
        deviation = np.abs(square - lost.sum()) / 2
        deviation[list(self.held)] = 0
        return Missed(self.leaders, float(lost.sum()), np.abs(first), deviation)

    def _judge(
        self, proposal: Proposal, log_evidence: float, draws: int
    ) -> tuple[Array, Array, Array]:
        """Each point's mass, its weight had the proposal drawn it, and whether it is out of reach.

        `log_evidence` is the proposal's own estimate, and so the log of its mean weight. A
        reference that found less mass than that speaks for that much only.
        """
        with np.errstate(all="ignore"):
            log_posterior = self._log_weights + self._log_density
            log_weights = log_posterior - self.x.map(_log_density, proposal) - log_evidence
        log_weights = np.fmin(log_weights, MAX_LOG).clip(-MAX_LOG)
        log_mass = self._log_weights - self._log_total + min(0.0, self.log_evidence - log_evidence)
        return np.exp(log_mass), np.exp(log_weights), find_unreached(log_mass, log_weights, draws)

    @cached_property
    def _standard_units(self) -> tuple[Array, Array]:
        """Each parameter's mean, and the reciprocal of its deviation, or zero if it is held."""
        weights = softmax(self._log_weights)
        mean = np.sum(self.x.reduce(_sum_points, weights), axis=0)
        scale = 1 / np.sqrt(sum(self.x.reduce(_sum_squares, weights, mean))).clip(1e-150)
        scale[list(self.held)] = 0
        return mean, scale

    def _sum_powers(self, *weights: Array) -> Array:
        """The sums of w s, w s^2 and w s^4 for each of k vectors w, of shape `(3, k, n)`."""
        columns = np.column_stack(weights)
        return np.sum(self.x.reduce(_sum_standard_powers, columns, *self._standard_units), axis=0)


# What follows runs on the blocks of points, under NumPy or JAX. The clips keep squares finite.


def _log_density(x: Array, proposal: Proposal) -> Array:
    return proposal.log_density(x)


def _squared_distance(x: Array, gaussian: Gaussian) -> Array:
    return (gaussian.whiten_points(x) ** 2).sum(axis=1)


def _sum_points(x: Array, weights: Array) -> Array:
    return weights @ x


def _sum_squares(x: Array, weights: Array, mean: Array) -> Array:
    return weights @ (x - mean).clip(-1e150, 1e150) ** 2


def _sum_standard_powers(x: Array, weights: Array, mean: Array, scale: Array) -> Array:
    standard = ((x - mean).clip(-1e150, 1e150) * scale).clip(-1e30, 1e30)
    squares = standard * standard
    return namespace(x).stack([weights.T @ power for power in (standard, squares, squares**2)])
