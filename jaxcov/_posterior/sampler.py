"""Draws from a proposal, evaluates the draws, and keeps what the estimates need."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._linalg.arrays import Array
from jaxcov._posterior.distributions import Gaussian, LogDensity
from jaxcov._posterior.moments import Sums
from jaxcov._posterior.proposal import Proposal
from jaxcov._posterior.ridge import CurvedProposal
from jaxcov._posterior.streams import Stream

# Blocks depend on the number of parameters alone, so that a seed always gives the same sums.
_BLOCK_NUMBERS = 2**18

AnyProposal = Proposal | CurvedProposal


class Block(NamedTuple):
    z: Array  # whitened
    x: Array
    log_density: Array  # of z under the proposal
    log_weight: Array  # relative to the value at the mode; -inf outside the domain


def log_posterior(base: BasePoint) -> LogDensity:
    """Relative to its value at the base point."""

    def density(x: Array) -> Array:
        values, finite = np.full(len(x), np.nan), np.isfinite(x).all(axis=1)
        values[finite] = base.value[0] - base.evaluator.at(x if finite.all() else x[finite])
        return np.where(np.isnan(values), -np.inf, values)

    return density


def weighted_blocks(
    density: LogDensity, proposal: AnyProposal, stream: Stream, draws: int
) -> Iterator[Block]:
    rows = 2 ** max(7, int(np.log2(_BLOCK_NUMBERS / len(proposal.shape.centre))))
    for start in range(0, draws, rows):
        count = min(rows, draws - start)
        z, x, log_density = (a[:count] for a in proposal.points(stream(-(-count // 2))))
        with np.errstate(invalid="ignore"):
            log_weight = density(x) - log_density
        yield Block(z, x, log_density, np.where(np.isnan(log_weight), -np.inf, log_weight))


class Reference:
    """A Gaussian in the whitened units of a proposal, to serve as its control."""

    def __init__(self, gaussian: Gaussian, shape: Gaussian) -> None:
        self.white_mean = shape.whiten(gaussian.centre - shape.centre)
        root = shape.whiten(gaussian.factor)
        self.white_cov = root @ root.T
        self._unmix = None if gaussian is shape else gaussian.whiten(shape.factor).T
        size = len(shape.centre)
        self._constant = shape.log_volume - gaussian.log_volume - size / 2 * np.log(2 * np.pi)

    def log_weight(self, block: Block) -> Array:
        own = block.z if self._unmix is None else (block.z - self.white_mean) @ self._unmix
        return self._constant - np.sum(own * own, axis=1) / 2 - block.log_density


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


def normalised(log_weights: Array) -> Array:
    if log_weights.max() == -np.inf:
        raise ValueError(
            "fun was not finite at any draw; check bounds, and that the posterior has some "
            "width in every parameter that is not fixed"
        )
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / np.sum(weights**2))
