"""Looks for mass in places that no draw reaches, which the weights of the draws cannot show.

There are three kinds of evidence: probes of the far tails, the samples that the search for a
proposal drew along grids, and the paths along bounded ranges in `ranges`.

The last two are points that came from elsewhere, each with the mass of a region around it. A
proposal q gives that region a probability of its mass over the weight p / q. The points of greatest
weight are *out of reach*, as many as expect hardly a draw between them.

Such points also give the *cost* of a proposal. With s a parameter in standard units, h = 1 + s^2,
and N the usual number of draws, it is the largest over the parameters of

    (E_p[h^2 p / q; reached] + N E_p[h; not reached]^2) / 6.

That is N times the mean squared error of the mean of h, relative to exact draws from a Gaussian,
which cost one. The region that N draws do not reach adds bias, and the rest adds variance.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxcov._linalg.arrays import Array
from jaxcov._posterior.proposal.distributions import (
    MAX_LOG,
    Gaussian,
    LogDensity,
    Proposal,
    row_blocks,
)

USUAL_DRAWS = 2**15  # the default, which gives near-Gaussian deviations to about 0.1%
NEGLIGIBLE = 1e-3  # of the mass or of a variance: within the error of the usual draws
MATERIAL = 0.02  # of the mass, a variance or a deviation: a result that lacks it is not sound

_MIN_EXPECTED_DRAWS = 2.0  # in a region that is reached; fewer show no error among the replicates
_GAUSSIAN_COST = 6.0  # E (1 + s^2)^2
_HEAVY_DEGREES = 3.5  # a t with fewer has a variance that sampling cannot estimate, or none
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


def has_heavy_tail(density: LogDensity, centre: Array, factor: Array) -> bool:
    """Whether, far beyond the draws, the density falls as slowly as a t with 3.5 degrees or fewer.

    Such a t falls as the power 4.5 along one axis, or as n + 3.5 along all if it is multivariate.
    The axes are the columns of `factor`.
    """
    size, axes, peak = factor.shape[1], np.vstack([factor.T, -factor.T]), density(centre[None])
    near, far = (peak - density(centre + far * axes) for far in _FAR)

    def slower_than(power: float) -> Array:
        # A plateau whose height is negligible beside such a t is no tail.
        is_high = far < power * np.log(_FAR[1]) - np.log(NEGLIGIBLE)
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
        x: The points that were in the domain, `(m, n)`. There may be none.
        leaders: The parameters whose grid it was drawn along. Empty for a plain pilot.
        held: The parameters that were held, if it is a sample of a slice of the posterior.
        log_evidence: The log of its mean weight. A slice has none, and is taken to be typical.
    """

    def __init__(
        self,
        x: Array,
        log_posterior: Array,
        log_weights: Array,
        leaders: tuple[int, ...] = (),
        held: tuple[int, ...] = (),
    ) -> None:
        inside = np.isfinite(log_weights)
        self.x, self.leaders, self.held = x if inside.all() else x[inside], leaders, held
        self._log_posterior, self._log_weights = log_posterior[inside], log_weights[inside]
        self._log_total = float(np.logaddexp.reduce(self._log_weights))
        self.log_evidence = np.inf if held else self._log_total - np.log(len(x))

    @property
    def log_weight_spread(self) -> float:
        """A range between quantiles, which tells proposals apart even when both are poor."""
        return float(np.subtract(*np.quantile(self._log_weights, [0.9, 0.25])))

    @cached_property
    def own_cost(self) -> float:
        """The cost of the proposal that it was drawn from."""
        terms = len(self.x) * softmax(self._log_weights) ** 2
        return float(np.max(terms @ (1 + self._standard**2) ** 2) / _GAUSSIAN_COST)

    def misfit(self, gaussian: Gaussian) -> float:
        """How much its weights would change if the posterior were this Gaussian."""
        log_ratio = -np.sum(gaussian.whiten_points(self.x) ** 2, axis=1) / 2 - self._log_posterior
        change = softmax(self._log_weights + log_ratio) - softmax(self._log_weights)
        return float(change @ change)

    def costs(self, proposal: Proposal, log_evidence: float) -> Array:
        """A proposal's cost for each parameter, given its own estimate of the evidence."""
        mass, weights, is_lost = self._judge(proposal, log_evidence, USUAL_DRAWS)
        h = 1 + self._standard**2
        variance, bias = (~is_lost * mass * weights) @ h**2, (is_lost * mass) @ h
        return np.asarray((variance + USUAL_DRAWS * bias**2) / _GAUSSIAN_COST)

    def missed(self, proposal: Proposal, log_evidence: float, draws: int, share: float) -> Missed:
        """What so many draws would not reach, of a posterior with this share of the whole mass."""
        mass, _, is_lost = self._judge(proposal, log_evidence, draws)
        lost, s = share * mass[is_lost], self._standard[is_lost]
        deviation = np.abs(lost @ (s**2 - 1)) / 2
        deviation[list(self.held)] = 0
        return Missed(self.leaders, float(lost.sum()), np.abs(lost @ s), deviation)

    def _judge(
        self, proposal: Proposal, log_evidence: float, draws: int
    ) -> tuple[Array, Array, Array]:
        """Each point's mass, its weight had the proposal drawn it, and whether it is out of reach.

        `log_evidence` is the proposal's own estimate, and so the log of its mean weight. A
        reference that found less mass than that speaks for that much only.
        """
        with np.errstate(all="ignore"):
            blocks = [proposal.log_density(self.x[rows]) for rows in row_blocks(*self.x.shape)]
            log_weights = self._log_posterior - np.concatenate(blocks) - log_evidence
        log_weights = np.fmin(log_weights, MAX_LOG).clip(-MAX_LOG)
        log_mass = self._log_weights - self._log_total + min(0.0, self.log_evidence - log_evidence)
        return np.exp(log_mass), np.exp(log_weights), find_unreached(log_mass, log_weights, draws)

    @cached_property
    def _standard(self) -> Array:
        """The points in standard units, and zero where held. The clips keep their powers finite."""
        weights = softmax(self._log_weights)
        offsets = (self.x - weights @ self.x).clip(-1e150, 1e150)
        offsets[:, list(self.held)] = 0
        return np.asarray((offsets / np.sqrt(weights @ offsets**2).clip(1e-150)).clip(-1e30, 1e30))
