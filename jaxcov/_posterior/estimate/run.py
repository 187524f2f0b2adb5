"""Keeps what the estimates need of the final draws."""

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._posterior.estimate.moments import Sums
from jaxcov._posterior.proposal.distributions import LogDensity
from jaxcov._posterior.proposal.sampler import AnyProposal, Reference, weighted_blocks
from jaxcov._posterior.proposal.streams import Stream


class Run:
    """Independent replicates from one proposal. With no `reference`, it is its own control."""

    def __init__(
        self,
        density: LogDensity,
        proposal: AnyProposal,
        streams: list[Stream],
        reference: Reference | None,
        room: int,
        stand_in: Array,
    ) -> None:
        self.density, self.proposal, self.streams = density, proposal, streams
        self.reference = reference
        self.stand_in = stand_in  # for a draw outside the domain, so that no later step meets one
        size = len(proposal.shape.centre)
        self.sums, self.control_sums = Sums(len(streams), size), Sums(len(streams), size)
        self.room = room  # the most draws that may be kept
        self.kept: list[Array] | None = []
        self._log_weights: list[Array] = []
        self._extents: list[Array] = []

    @property
    def draws(self) -> int:
        return int(self.sums.count.sum())

    @property
    def log_weights(self) -> Array:
        return np.concatenate(self._log_weights)

    @property
    def extents(self) -> Array:
        """For each draw, the square of its most extreme coordinate."""
        return np.concatenate(self._extents)

    def extend(self, counts: list[int]) -> None:
        """Add this many draws to each replicate."""
        if self.draws + sum(counts) > self.room:
            self.kept = None
        shape = self.proposal.shape
        for replicate, (stream, count) in enumerate(zip(self.streams, counts)):
            for block in weighted_blocks(self.density, self.proposal, stream, count):
                y = block.x - shape.centre
                control = (
                    np.zeros(len(y)) if self.reference is None else self.reference.log_weight(block)
                )
                self.sums.add(replicate, block.log_weight, block.z, y)
                self.control_sums.add(replicate, control, block.z, y)
                self._log_weights.append(block.log_weight)
                self._extents.append(np.max((y / shape.deviation) ** 2, axis=1))
                if self.kept is not None:
                    inside = np.isfinite(block.log_weight)[:, None]
                    self.kept.append(np.where(inside, block.x, self.stand_in))
