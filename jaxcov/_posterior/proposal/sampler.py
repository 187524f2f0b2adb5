"""Takes random numbers through a proposal and a density to weighted sums, a block at a time.

The draws of a sample fall into independent replicates, each with its own stream of uniform numbers:
one for a draw's radius, and one for each coordinate. A stream gives the same rows however they are
divided among its calls, so the answer for a seed does not depend on the size of the blocks.

A block has m draws of n parameters, and may hold parts of several replicates. `weigh` and all that
it calls run on NumPy and JAX alike. A `Place` is where they run: `Host` here, or `device.Device`.
The two run the same functions on the same random numbers, so they differ only by rounding.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from jaxcov._derivatives.lines import BasePoint
from jaxcov._linalg.array_library import branch, namespace
from jaxcov._linalg.arrays import Array
from jaxcov._posterior.proposal.distributions import Draws, Gaussian, LogDensity, Proposal, Variates

# Streams of uniform numbers.

# From a count, that many further rows of numbers in (0, 1), of shape `(count, n + 1)`.
Stream = Callable[[int], Array]

_BITS = 30  # binary digits of a Sobol coordinate


def random_stream(size: int, generator: np.random.Generator) -> Stream:
    """Pseudo-random numbers for a proposal in `size` dimensions."""
    return lambda count: generator.random((count, size + 1)).clip(2.0**-53, None)


def sobol_stream(size: int, generator: np.random.Generator) -> Stream:
    """Scrambled Sobol points, each in the middle of its cell, so that none is zero."""
    from scipy.stats import qmc

    engine = qmc.Sobol(size + 1, bits=_BITS, rng=generator)

    def rows(count: int) -> Array:
        # SciPy warns unless a first call takes a power of two, but a replicate can span calls.
        return np.vstack([engine.random(1), engine.random(count - 1)]) + 2.0 ** -(_BITS + 1)

    return rows


# The weights and sums of one block.

PADDING = -1  # the replicate of a row that only fills out a block


class Labels(NamedTuple):
    """Which replicate each draw of a block belongs to."""

    of_draws: Array  # (m,), with PADDING for a row that is no draw
    present: Array  # (r,): the replicates to sum over; any spare places hold PADDING


class GaussianControl(NamedTuple):
    """A Gaussian whose moments are known, and are also estimated from the draws as a control.

    Its density in z is exp(log_constant - |(z - mean) @ whitening|^2 / 2).
    """

    mean: Array
    whitening: Array
    log_constant: float
    is_standard: bool  # z itself is standard normal under it, which spares a matrix product

    @classmethod
    def of(cls, gaussian: Gaussian, shape: Gaussian) -> "GaussianControl":
        """`gaussian` in the whitened coordinates of `shape`."""
        size = len(shape.centre)
        log_constant = shape.log_volume - gaussian.log_volume - size / 2 * np.log(2 * np.pi)
        if gaussian is shape:
            return cls(np.zeros(size), np.eye(size), log_constant, True)
        mean = shape.whiten(gaussian.centre - shape.centre)
        return cls(mean, gaussian.whiten(shape.factor).T, log_constant, False)

    def log_density(self, z: Array) -> Array:
        def squared_length(rows: Array) -> Array:
            return namespace(z).sum(rows * rows, axis=1)

        squared = branch(
            self.is_standard,
            lambda: squared_length(z),
            lambda: squared_length((z - self.mean) @ self.whitening),
        )
        return self.log_constant - squared / 2

    def log_weight(self, draws: Draws) -> Array:
        return self.log_density(draws.z) - draws.log_density


class ProposalControl(NamedTuple):
    """The proposal as its own control, under which every draw has weight one."""

    def log_weight(self, draws: Draws) -> Array:
        return namespace(draws.z).zeros(len(draws.z))


Control = GaussianControl | ProposalControl


class Sums(NamedTuple):
    """Weighted sums over draws, with y = x - centre and the weights w divided by exp(shift).

    The sums in y are kept for each of r replicates, whose scatter gives the Monte Carlo errors.
    The full matrix is summed over all of them, and in z, where it is well conditioned.
    """

    shift: Any  # the largest log weight, or -inf if no draw has any weight
    total: Array  # (r,): of w
    first: Array  # (r, n): of w y
    second: Array  # (r, n): of w y^2
    white_first: Array  # (n,): of w z
    white_second: Array  # (n, n): of w z z'

    @classmethod
    def zeros(cls, replicates: int, size: int) -> "Sums":
        first, second = np.zeros((2, replicates, size))
        white = np.zeros(size), np.zeros((size, size))
        return cls(-np.inf, np.zeros(replicates), first, second, *white)

    def add(self, other: "Sums", replicates: Array) -> "Sums":
        """Add sums over the given replicates, on the host. This one's arrays are overwritten."""
        if other.shift == -np.inf:
            return self
        shift, used = max(self.shift, float(other.shift)), replicates != PADDING
        if shift > self.shift:
            for sums in self[1:]:
                sums *= np.exp(self.shift - shift)
        factor = np.exp(other.shift - shift)
        for ours, theirs in zip(self[1:4], other[1:4]):
            ours[replicates[used]] += factor * theirs[used]
        for ours, theirs in zip(self[4:], other[4:]):
            ours += factor * theirs
        return self._replace(shift=shift)

    def white_moments(self) -> tuple[Array, Array]:
        """The weighted mean and covariance of z."""
        mean = self.white_first / self.total.sum()
        return mean, self.white_second / self.total.sum() - np.outer(mean, mean)


class Weights(NamedTuple):
    """All that comes back to the host from a block, apart from any draws that are kept."""

    log_posterior: Array  # (m,), with -inf outside the domain
    log_density: Array  # (m,): of z under the proposal
    log_weight: Array  # (m,): their difference
    extent: Array  # (m,): the largest square of a parameter's offset, in deviations
    sums: Sums
    control_sums: Sums | None


def weigh(
    draws: Draws, log_posterior: Array, labels: Labels, shape: Gaussian, control: Control | None
) -> Weights:
    """Weigh a block, given the log of the posterior at its draws and the proposal's `shape`."""
    xp, y = namespace(draws.z), draws.x - shape.centre
    is_draw = labels.of_draws != PADDING
    log_weight = log_posterior - draws.log_density
    log_weight = xp.where(is_draw & ~xp.isnan(log_weight), log_weight, -np.inf)
    control_sums = None
    if control is not None:
        control_weight = xp.where(is_draw, control.log_weight(draws), -np.inf)
        control_sums = sum_weights(control_weight, draws.z, y, labels)
    extent = xp.max((y / shape.deviation) ** 2, axis=1)
    sums = sum_weights(log_weight, draws.z, y, labels)
    return Weights(log_posterior, draws.log_density, log_weight, extent, sums, control_sums)


def sum_weights(log_weight: Array, z: Array, y: Array, labels: Labels) -> Sums:
    """The sums over one block."""
    xp, shift = namespace(z), log_weight.max()
    weight = xp.exp(log_weight - xp.where(shift == -np.inf, 0, shift))
    by_replicate = xp.where(labels.present[:, None] == labels.of_draws, weight, 0)
    rooted = z * xp.sqrt(weight)[:, None]
    return Sums(
        shift=shift,
        total=by_replicate.sum(axis=1),
        first=by_replicate @ y,
        second=by_replicate @ (y * y),
        white_first=weight @ z,
        white_second=rooted.T @ rooted,
    )


def effective_size(weights: Array) -> float:
    """Kish's effective sample size, (sum of w)^2 / sum of w^2."""
    return float(weights.sum() ** 2 / np.sum(weights**2))


# Sampling, block by block.

_HOST_BLOCK_NUMBERS = 2**18  # coordinates in a block, so that its arrays stay near the cache
_MIN_HOST_ROWS = 2**7  # with fewer, adding up the n-by-n sums would cost more than making them
_MAX_HOST_ROWS = 2**13  # more would spare no overhead that matters
_ROWS_PER_REPLICATE = 2**7  # the shortest replicates of a usual sample; shorter ones end a block
_MIN_REPLICATES = 4  # that one block can hold


@dataclass(frozen=True)
class LogPosterior:
    """f(base point) - f(x), for the user's function f, with -inf outside its domain.

    A fitted regression's f holds its scale at an estimate. If its errors are Student's, the scale
    is integrated out under the prior 1 / scale, which makes a linear model's posterior that t.
    """

    base: BasePoint

    def __call__(self, x: Array) -> Array:
        values, finite = np.full(len(x), np.nan), np.isfinite(x).all(axis=1)
        values[finite] = self.of_values(self.base.evaluator.at(x if finite.all() else x[finite]))
        return np.where(np.isnan(values), -np.inf, values)

    def of_values(self, values: Array) -> Array:
        """From the values of f."""
        problem, rise = self.base.evaluator.problem, values - self.base.value[0]
        if np.isinf(df := self._degrees_of_scale):
            return np.asarray(-rise)
        return np.asarray(-(df + len(problem.free)) / 2 * np.log1p(2 * rise / df))

    @cached_property
    def _degrees_of_scale(self) -> float:
        problem = self.base.evaluator.problem
        is_estimated = problem.provenance.held_scale is not None and problem.provenance.scales
        return problem.provenance.student_degrees(problem.chart) if is_estimated else np.inf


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
