"""Judges a proposal by points that were drawn from another, and so may lie where it never goes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxcov._linalg.arrays import Array
from jaxcov._posterior.proposal.sampler import AnyProposal, normalised

_LARGEST_LOG_WEIGHT = 300.0  # either way; it only keeps the arithmetic finite
_GAUSSIAN_COST = 6.0  # E (1 + z^2)^2
_UNREACHED = 2.0  # draws expected in a region; with so few, the replicates cannot show its error
_USUAL_DRAWS = 2**15  # costs are for a sample of the default size
_HELD = 1e-12  # a relative spread this small is the rounding of an interpolated constant


class Missed(NamedTuple):
    """A share of the mass, and what leaving it out does to means and deviations, in deviations."""

    mass: float
    mean: Array
    deviation: Array


@dataclass(frozen=True)
class Survey:
    """Weighted points of the posterior, with its log density at them.

    They were drawn along `leaders`. A survey of a slice, with other parameters held, has no
    `log_evidence`, and is taken to be typical of the whole.
    """

    x: Array
    log_density: Array
    log_weights: Array
    leaders: tuple[int, ...]
    log_evidence: float | None

    @classmethod
    def of(
        cls,
        x: Array,
        log_density: Array,
        log_weights: Array,
        leaders: tuple[int, ...],
        whole: bool = True,
    ) -> "Survey | None":
        """None if no point was in the domain."""
        if not (kept := np.isfinite(log_weights)).any():
            return None
        log_evidence = float(logsumexp(log_weights[kept]) - np.log(len(x))) if whole else None
        return cls(x[kept], log_density[kept], log_weights[kept], leaders, log_evidence)

    @cached_property
    def _weights(self) -> Array:
        return normalised(self.log_weights)

    @cached_property
    def _standardised(self) -> Array:
        """Zero for a parameter that is held."""
        offsets = self.x - self.x[self._weights.argmax()]
        varies = np.abs(offsets).max(axis=0) > _HELD * np.abs(self.x).max(axis=0)
        offsets = (offsets - self._weights @ offsets).clip(-1e150, 1e150)
        deviation = np.sqrt(self._weights @ offsets**2).clip(1e-150)
        return (varies * offsets / deviation).clip(-1e30, 1e30)

    @property
    def kurtosis(self) -> Array:
        return self._weights @ self._standardised**4

    @property
    def misfit(self) -> float:
        """The spread of its log weights, which tells proposals apart even when both are poor."""
        return float(np.subtract(*np.quantile(self.log_weights, [0.9, 0.25])))

    @property
    def own_cost(self) -> float:
        """The `cost` of the proposal that it was drawn from."""
        terms = (1 + self._standardised**2) ** 2
        return float(len(self.x) * np.max(self._weights**2 @ terms) / _GAUSSIAN_COST)

    def cost(self, proposal: AnyProposal, log_evidence: float) -> float:
        """The mean squared error of the worst second moment, over that from exact Gaussian draws.

        What the proposal reaches adds variance, and what it does not adds bias.
        """
        mass, weights, lost = self._judged(proposal, log_evidence, _USUAL_DRAWS)
        terms = 1 + self._standardised**2
        variance = (mass * weights)[~lost] @ terms[~lost] ** 2
        bias = mass[lost] @ terms[lost]
        return float(np.max(variance + _USUAL_DRAWS * bias**2) / _GAUSSIAN_COST)

    def missed(self, proposal: AnyProposal, log_evidence: float, draws: int) -> Missed:
        """The part that so many draws from the proposal would not reach."""
        mass, _, lost = self._judged(proposal, log_evidence, draws)
        z, mass = self._standardised[lost], mass[lost]
        return Missed(float(mass.sum()), np.abs(mass @ z), np.abs(mass @ (z * z - (z != 0))) / 2)

    def _judged(
        self, proposal: AnyProposal, log_evidence: float, draws: int
    ) -> tuple[Array, Array, Array]:
        """Each point's mass, its weight had the proposal drawn it, and whether it is out of reach.

        `log_evidence` is the proposal's own estimate, and so the log of its mean weight.
        """
        with np.errstate(all="ignore"):
            log_weights = self.log_density - proposal.log_density(self.x) - log_evidence
        weights = np.exp(np.fmin(log_weights, _LARGEST_LOG_WEIGHT).clip(-_LARGEST_LOG_WEIGHT))
        mass = self._weights
        if self.log_evidence is not None:  # one that found less mass speaks for that much only
            mass = mass * np.exp(min(0.0, self.log_evidence - log_evidence))
        # A point stands for a region whose probability under the proposal is its mass over weight.
        order, lost = np.argsort(-weights), np.empty(len(weights), dtype=bool)
        lost[order] = np.cumsum((mass / weights)[order]) * draws < _UNREACHED
        return mass, weights, lost
