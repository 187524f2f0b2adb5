"""Judges a proposal by points that were drawn from another, and so may lie where it never goes.

The criterion is the cost of a proposal q for the posterior p. With s a parameter in standard units,
h = 1 + s^2, and N the usual number of draws, it is the largest over the parameters of

    (E_p[h^2 p / q; reached] + N E_p[h; not reached]^2) / 6.

That is N times the mean squared error of the mean of h, relative to exact draws from a Gaussian,
which cost one. The region that N draws do not reach adds bias, and the rest adds variance.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxcov._linalg.array_library import namespace
from jaxcov._linalg.arrays import Array
from jaxcov._posterior.proposal.blocks import Proposal
from jaxcov._posterior.proposal.pilot import Pilot
from jaxcov._posterior.proposal.sampler import Rows

_MAX_LOG_WEIGHT = 300.0  # either way; it only keeps the arithmetic finite
_GAUSSIAN_COST = 6.0  # E (1 + s^2)^2
_MIN_EXPECTED_DRAWS = 2.0  # in a region that is reached; fewer show no error among the replicates
_USUAL_DRAWS = 2**15  # costs are for a sample of the default size


class Missed(NamedTuple):
    """A share of the mass, and what leaving it out does to means and deviations, in deviations."""

    mass: float
    mean: Array
    deviation: Array


@dataclass(frozen=True)
class ReferenceSample:
    """m weighted points of the posterior, against which proposals are judged.

    Attributes:
        log_posterior: At the points, `(m,)`.
        leaders: The parameters whose grid it was drawn along. Empty for a plain pilot.
        held: The parameters that were held, if it is a sample of a slice of the posterior.
        log_evidence: The log of its mean weight. A slice has none, and is taken to be typical.
    """

    x: Rows
    log_posterior: Array
    log_weights: Array
    leaders: tuple[int, ...]
    held: tuple[int, ...]
    log_evidence: float | None

    @classmethod
    def of_points(
        cls,
        x: Array,
        log_posterior: Array,
        log_weights: Array,
        leaders: tuple[int, ...],
        held: tuple[int, ...] = (),
    ) -> "ReferenceSample | None":
        """None if no point was in the domain."""
        if not (kept := np.isfinite(log_weights)).any():
            return None
        log_evidence = None if held else float(logsumexp(log_weights[kept]) - np.log(len(x)))
        rows = Rows.on_host(x[kept])
        return cls(rows, log_posterior[kept], log_weights[kept], leaders, held, log_evidence)

    @classmethod
    def of_pilot(cls, pilot: Pilot) -> "ReferenceSample | None":
        """From a pilot of the plain proposal. None if no point was in the domain."""
        if not np.isfinite(pilot.log_weight).any():
            return None
        log_weights = pilot.log_weight + pilot.shape.log_volume
        log_evidence = float(logsumexp(log_weights) - np.log(len(log_weights)))
        return cls(pilot.x, pilot.log_weight + pilot.log_density, log_weights, (), (), log_evidence)

    @property
    def log_weight_spread(self) -> float:
        """A range between quantiles, which tells proposals apart even when both are poor."""
        return float(np.subtract(*np.quantile(self.log_weights, [0.9, 0.25])))

    @cached_property
    def own_cost(self) -> float:
        """The cost of the proposal that it was drawn from."""
        terms = len(self.x) * self._weights**2
        _, (square,), (fourth,) = self._sum_powers(terms)
        return float(np.max(terms.sum() + 2 * square + fourth) / _GAUSSIAN_COST)

    def costs(self, proposal: Proposal, log_evidence: float) -> Array:
        """A proposal's cost for each parameter, given its own estimate of the evidence."""
        mass, weights, is_lost = self._judge(proposal, log_evidence, _USUAL_DRAWS)
        reached, lost = np.where(is_lost, 0, mass * weights), np.where(is_lost, mass, 0)
        _, square, fourth = self._sum_powers(reached, lost)
        variance, bias = reached.sum() + 2 * square[0] + fourth[0], lost.sum() + square[1]
        return (variance + _USUAL_DRAWS * bias**2) / _GAUSSIAN_COST

    def missed(self, proposal: Proposal, log_evidence: float, draws: int) -> Missed:
        """The part of the posterior that so many draws from the proposal would not reach."""
        mass, _, is_lost = self._judge(proposal, log_evidence, draws)
        lost = np.where(is_lost, mass, 0)
        (first,), (square,), _ = self._sum_powers(lost)
        is_free = self._standard_units[1] > 0
        return Missed(float(lost.sum()), np.abs(first), np.abs(square - is_free * lost.sum()) / 2)

    def _judge(
        self, proposal: Proposal, log_evidence: float, draws: int
    ) -> tuple[Array, Array, Array]:
        """Each point's mass, its weight had the proposal drawn it, and whether it is out of reach.

        `log_evidence` is the proposal's own estimate, and so the log of its mean weight.
        """
        with np.errstate(all="ignore"):
            log_weights = self.log_posterior - self.x.map(_log_density, proposal) - log_evidence
        weights = np.exp(np.fmin(log_weights, _MAX_LOG_WEIGHT).clip(-_MAX_LOG_WEIGHT))
        mass = self._weights
        if self.log_evidence is not None:  # one that found less mass speaks for that much only
            mass = mass * np.exp(min(0.0, self.log_evidence - log_evidence))
        # A point stands for a region whose probability under the proposal is its mass over weight.
        order, is_lost = np.argsort(-weights), np.empty(len(weights), dtype=bool)
        is_lost[order] = np.cumsum((mass / weights)[order]) * draws < _MIN_EXPECTED_DRAWS
        return mass, weights, is_lost

    @cached_property
    def _weights(self) -> Array:
        return softmax(self.log_weights)

    @cached_property
    def _standard_units(self) -> tuple[Array, Array]:
        """Each parameter's mean, and the reciprocal of its deviation, or zero if it is held."""
        mean = sum(self.x.reduce(_sum_points, self._weights))
        variance = sum(self.x.reduce(_sum_squares, self._weights, mean))
        scale = 1 / np.sqrt(variance).clip(1e-150)
        scale[list(self.held)] = 0
        return np.asarray(mean), scale

    def _sum_powers(self, *weights: Array) -> Array:
        """The sums of w s, w s^2 and w s^4 for each of k vectors w, of shape `(3, k, n)`."""
        columns = np.column_stack(weights)
        return np.sum(self.x.reduce(_sum_standard_powers, columns, *self._standard_units), axis=0)


# What follows runs on the blocks of points, under NumPy or JAX. The clips keep squares finite.


def _log_density(x: Array, proposal: Proposal) -> Array:
    return proposal.log_density(x)


def _sum_points(x: Array, weights: Array) -> Array:
    return weights @ x


def _sum_squares(x: Array, weights: Array, mean: Array) -> Array:
    return weights @ (x - mean).clip(-1e150, 1e150) ** 2


def _sum_standard_powers(x: Array, weights: Array, mean: Array, scale: Array) -> Array:
    standard = ((x - mean).clip(-1e150, 1e150) * scale).clip(-1e30, 1e30)
    squares = standard * standard
    return namespace(x).stack([weights.T @ power for power in (standard, squares, squares**2)])
