"""What the final draws cannot show of themselves: mass in places that they never reach."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._posterior.estimate.moments import Moments
from jaxcov._posterior.estimate.reliability import has_heavy_tail
from jaxcov._posterior.proposal.distributions import LogDensity
from jaxcov._posterior.transport.search import Choice

_SERIOUS_BIAS = 0.02  # of a deviation, from missed mass; a survey gives only its order of size


@dataclass(frozen=True)
class Doubts:
    """The sets hold coordinates. A bias is that from missed mass, in deviations."""

    heavy_tail: bool
    unexplored: frozenset[int] = frozenset()
    missed_along: frozenset[int] = frozenset()
    missed_mass: float = 0.0
    mean_bias: Array | float = 0.0
    deviation_bias: Array | float = 0.0

    def with_missed(
        self, choices: Sequence[Choice], draws: Sequence[int], shares: Array
    ) -> "Doubts":
        """After so many draws from each mode's proposal."""
        along: set[int] = set()
        total, mean, deviation = 0.0, self.mean_bias, self.deviation_bias
        for choice, count, share in zip(choices, draws, shares):
            for survey in choice.references:
                lost = survey.missed(choice.proposal, choice.log_evidence, count)
                total = max(total, share * lost.mass)
                mean = np.maximum(mean, share * lost.mean)
                deviation = np.maximum(deviation, share * lost.deviation)
                if share * max(lost.mass, lost.mean.max(), lost.deviation.max()) > _SERIOUS_BIAS:
                    along.update(survey.leaders)
        return Doubts(self.heavy_tail, self.unexplored, frozenset(along), total, mean, deviation)

    def widened(self, moments: Moments) -> Moments:
        """With the biases among the errors."""
        mean = self.mean_bias * np.sqrt(np.abs(moments.variance))
        variance = 2 * self.deviation_bias * moments.variance
        return moments._replace(
            mean_error=np.hypot(moments.mean_error, mean),
            variance_error=np.hypot(moments.variance_error, variance),
            log_mean_weight_error=float(np.hypot(moments.log_mean_weight_error, self.missed_mass)),
        )


def doubts_of(parts: Sequence[LogDensity], choices: Sequence[Choice]) -> Doubts:
    """Those that are known before the final draws."""
    heavy = any(_is_heavy(*own) for own in zip(parts, choices))
    return Doubts(heavy, frozenset().union(*(choice.unexplored for choice in choices)))


def _is_heavy(density: LogDensity, choice: Choice) -> bool:
    """A ridge's own walk judges its leaders, and the followers are judged at its centre."""
    if choice.has_endless_tail:
        return True
    centre, factor = choice.tail_axes
    return has_heavy_tail(density, centre, density(centre[None])[0], factor)
