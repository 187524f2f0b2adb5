"""Takes streams of random numbers through a proposal and a density, a block at a time.

A `Place` is where the array code runs: `Host` here, with NumPy, or `device.Device`, with JAX.
The two run the same functions on the same random numbers, so they differ only by rounding.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._linalg.arrays import Array
from jaxcov._posterior.proposal.blocks import (
    PADDING,
    Control,
    Draws,
    Labels,
    Proposal,
    Variates,
    Weights,
    weigh,
)
from jaxcov._posterior.proposal.distributions import LogDensity
from jaxcov._posterior.proposal.streams import Stream

_HOST_BLOCK_NUMBERS = 2**18  # coordinates in a block, so that its arrays stay near the cache
_MIN_HOST_ROWS = 2**7  # with fewer, adding up the n-by-n sums would cost more than making them
_MAX_HOST_ROWS = 2**13  # more would spare no overhead that matters
_ROWS_PER_REPLICATE = 2**7  # the shortest replicates of a usual sample; shorter ones end a block
_MIN_REPLICATES = 4  # that one block can hold


@dataclass(frozen=True)
class LogPosterior:
    """f(base point) - f(x), for the user's function f, with -inf outside its domain."""

    base: BasePoint

    def __call__(self, x: Array) -> Array:
        values, finite = np.full(len(x), np.nan), np.isfinite(x).all(axis=1)
        values[finite] = self.base.value[0] - self.base.evaluator.at(
            x if finite.all() else x[finite]
        )
        return np.where(np.isnan(values), -np.inf, values)


class RandomBlock(NamedTuple):
    variates: Variates
    labels: Labels


class Block(NamedTuple):
    """A weighed block. Its `draws` stay where they were made, and the rest is on the host."""

    draws: Draws
    weights: Weights
    labels: Labels

    @property
    def is_draw(self) -> Array:
        """A mask of the rows that are not padding."""
        return self.labels.of_draws != PADDING


class Place(Protocol):
    """Where blocks are drawn and weighed, and where their draws stay."""

    @property
    def pads(self) -> bool:
        """Whether every block must have the same shapes, as compiled code needs."""

    def block_rows(self, size: int) -> int:
        """The most draws of `size` parameters in one block. It is even."""

    def weigh(
        self,
        density: LogDensity,
        proposal: Proposal,
        control: Control | None,
        blocks: Iterable[RandomBlock],
    ) -> Iterator[Block]:
        """Draw, evaluate and weigh each block, in order."""

    def map(self, function: Callable[..., Any], blocks: Iterable[Any], shared: Any) -> list[Any]:
        """`function(*block, *shared)` for each block, with the results on the host.

        A block is a tuple of arrays that each have a row for every draw.
        """

    def fetch(self, arrays: Any) -> Any:
        """Bring arrays to the host. They may be read-only."""


class Host:
    """The place for Python functions, the curved proposal, and small problems."""

    pads = False

    def block_rows(self, size: int) -> int:
        rows = 2 ** int(np.log2(_HOST_BLOCK_NUMBERS / size))
        return int(np.clip(rows, _MIN_HOST_ROWS, _MAX_HOST_ROWS))

    def weigh(
        self,
        density: LogDensity,
        proposal: Proposal,
        control: Control | None,
        blocks: Iterable[RandomBlock],
    ) -> Iterator[Block]:
        for variates, labels in blocks:
            draws = proposal.draw(variates)
            values = evaluate_draws(density, draws.x, labels)
            yield Block(draws, weigh(draws, values, labels, proposal.shape, control), labels)

    def map(self, function: Callable[..., Any], blocks: Iterable[Any], shared: Any) -> list[Any]:
        return [function(*block, *shared) for block in blocks]

    def fetch(self, arrays: Any) -> Any:
        return arrays


HOST = Host()


def evaluate_draws(density: LogDensity, x: Array, labels: Labels) -> Array:
    """The log density at each draw. It is not called for padding, which gets -inf."""
    is_draw, values = labels.of_draws != PADDING, np.full(len(x), -np.inf)
    values[is_draw] = density(x if is_draw.all() else x[is_draw])
    return values


def sample_blocks(
    place: Place,
    density: LogDensity,
    proposal: Proposal,
    control: Control | None,
    streams: Sequence[Stream],
    counts: Sequence[int],
) -> Iterator[Block]:
    """Weighed blocks that hold `counts[i]` further draws from `streams[i]`, for each i in turn."""
    rows = place.block_rows(len(proposal.shape.centre))
    replicates = max(rows // _ROWS_PER_REPLICATE, _MIN_REPLICATES)

    def make_block(parts: list[tuple[int, int]]) -> RandomBlock:
        uniform = [streams[i](_pairs_for(count)) for i, count in parts]
        # Of a last pair that is one draw too many, the second is padding.
        of_draws = [np.repeat([i, PADDING], [count, count % 2]) for i, count in parts]
        present = np.array([i for i, _ in parts])
        if place.pads:
            spare = rows - sum(map(len, of_draws))
            uniform.append(np.full((spare // 2, uniform[0].shape[1]), 0.5))
            of_draws.append(np.full(spare, PADDING))
            present = np.pad(present, (0, replicates - len(present)), constant_values=PADDING)
        labels = Labels(np.concatenate(of_draws), present)
        return RandomBlock(proposal.make_variates(np.concatenate(uniform)), labels)

    blocks = map(make_block, _pack(counts, rows, replicates))
    return place.weigh(density, proposal, control, blocks)


def _pairs_for(draws: int) -> int:
    return (draws + 1) // 2


def _pack(counts: Sequence[int], rows: int, replicates: int) -> Iterator[list[tuple[int, int]]]:
    """Lay the replicates end to end in blocks, each a list of (replicate, number of draws)."""
    parts: list[tuple[int, int]] = []
    free = rows
    for replicate, left in enumerate(counts):
        while left:
            taken = min(left, free)
            parts.append((replicate, taken))
            left, free = left - taken, free - 2 * _pairs_for(taken)
            if not free or len(parts) == replicates:
                yield parts
                parts, free = [], rows
    if parts:
        yield parts


@dataclass(frozen=True)
class Rows:
    """A matrix `(m, n)` with a row for each draw, held in blocks at the place that made them.

    The functions that are given to it are array code for NumPy and JAX alike. In each block the
    draws come first, and `counts` says how many there are before the padding.
    """

    place: Place
    blocks: Sequence[Array]
    counts: Sequence[int]

    @classmethod
    def on_host(cls, matrix: Array) -> "Rows":
        return cls(HOST, [matrix], [len(matrix)])

    def __len__(self) -> int:
        return sum(self.counts)

    def fetch(self) -> Array:
        """The whole matrix, on the host."""
        return self._join([self.place.fetch(block) for block in self.blocks])

    def map(self, function: Callable[..., Any], *shared: Any) -> Any:
        """`function(block, *shared)`, whose results have a row for each draw, joined."""
        return self._join(self.place.map(function, zip(self.blocks), shared))

    def reduce(
        self, function: Callable[..., Any], values: Array, *shared: Any, fill: float = 0.0
    ) -> list[Any]:
        """`function(block, its rows of values, *shared)` for each block. Padding has `fill`."""
        parts = np.split(values, np.cumsum(self.counts)[:-1])
        padded = (
            np.concatenate([part, np.full((len(block) - len(part), *part.shape[1:]), fill)])
            for block, part in zip(self.blocks, parts)
        )
        return self.place.map(function, zip(self.blocks, padded), shared)

    def _join(self, results: list[Any]) -> Any:
        def join(*parts: Array) -> Array:
            return np.concatenate([part[:count] for part, count in zip(parts, self.counts)])

        return jax.tree.map(join, *results)
