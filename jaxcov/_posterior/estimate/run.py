"""The final draws from one proposal, and what the estimates need of them."""

from collections.abc import Sequence

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._posterior.proposal.blocks import Control, Proposal, Sums
from jaxcov._posterior.proposal.distributions import LogDensity
from jaxcov._posterior.proposal.sampler import Place, sample_blocks
from jaxcov._posterior.proposal.streams import Stream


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
