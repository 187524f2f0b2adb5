"""The off-diagonal elements of a Hessian, by extrapolated mixed differences.

For steps a and b, the mixed difference at step size h is

    m(h) = f(x + ha + hb) - f(x + ha) - f(x + hb) + f(x).

The element a'Hb is the limit of (m(h) + m(-h)) / 2h^2, or of m(h) / h^2 beside an edge. The axis
points are known from the diagonal, so a pair costs two evaluations for each step size.

`measure_pairs` holds the rules: which stencil, which step sizes, and what to do among kinks. The
values of m come from a `MixedDifferences`, of the function as one number or of its terms.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from jaxcov._derivatives.hessian.axes import Axes
from jaxcov._derivatives.ladder import MAX_WIDENING, Goal, Limit, Sampler, extrapolate
from jaxcov._linalg.arrays import Array, Stream, irregular

SLAB = 2**16  # pairs refined together, which bounds the memory of their tables
FORWARD_GAIN = 2.0  # the noise in m(h), for unit noise in a value
CENTRAL_GAIN = np.sqrt(10) / 2  # the same for (m(h) + m(-h)) / 2, whose halves share f(x)
_MAX_NARROWING = 16  # levels below the axes' own, by which noise has grown 4**16 times


class Pairs(NamedTuple):
    """Pairs of lines of one fit, with the rise at their full steps if it is already known."""

    first: Array
    second: Array
    rise: Array | None = None

    @classmethod
    def every(cls, fits: int, size: int) -> "Pairs":
        """All the pairs of `size` lines, in each fit."""
        offset = np.arange(fits)[:, None] * size
        first, second = np.triu_indices(size, 1)
        return cls((offset + first).ravel(), (offset + second).ravel())

    def take(self, which: Array | slice) -> "Pairs":
        rise = None if self.rise is None else self.rise[which]
        return Pairs(self.first[which], self.second[which], rise)


@dataclass(frozen=True)
class Steps:
    """A step of 2**level along each of the axes, turned towards its open side.

    These are the basis in which a Hessian is measured. Arrays run over the lines of `axes`.
    """

    axes: Axes
    level: Array

    @cached_property
    def sign(self) -> Array:
        return np.where(self.axes.side == 0, 1, self.axes.side)

    @cached_property
    def length(self) -> Array:
        """Each step as a signed multiple of its line's direction."""
        return np.ldexp(self.sign.astype(float), self.level)

    @cached_property
    def basis(self) -> Array:
        """The steps (fits, lines of a fit, n) in the coordinates."""
        lines = self.axes.lines
        return lines.basis * self.length.reshape(*lines.grid, 1)

    @cached_property
    def scale(self) -> Array:
        """The square root of the curvature per step."""
        return np.sqrt(self.axes.scale) * np.abs(self.length)

    def rise(self, first: Array, second: Array, a: Array, b: Array) -> Array:
        """The rise at `a` steps along lines `first` and `b` steps along lines `second`."""
        lines = self.axes.lines
        rows = np.stack([first, second], axis=1)
        weights = np.stack([a, b], axis=1) * self.length[rows]
        return lines.base.rise(lines.table, lines.fit[first], rows, weights)

    def axis_rise(self, line: Array, level: Array | int, sign: Array | int) -> Array:
        """The rise at `sign * 2**level` steps along each line."""
        return self.axes.lines.rise(line, self.level[line] + level, self.sign[line] * sign)


class MixedDifferences(Protocol):
    """The mixed differences of a list of pairs."""

    @property
    def max_widening(self) -> int:
        """How many levels above the steps they may be taken."""

    def at(self, pair: Array, levels: Array, central: Array) -> tuple[Array, Array, Array]:
        """m(h), m(-h) and the noise in a value, each (pairs, k), for h = 2**levels (pairs, k).

        `pair` holds positions in the list. m(-h) is read only where `central` (pairs,) is true.
        """


@dataclass(frozen=True)
class WholeDifferences:
    """Mixed differences of the function as one number, which takes a call for each."""

    steps: Steps
    pairs: Pairs
    max_widening: int = MAX_WIDENING

    def at(self, pair: Array, levels: Array, central: Array) -> tuple[Array, Array, Array]:
        # One batch holds every forward point, and then the backward points of central pairs.
        count, both_ways = levels.size, np.flatnonzero(np.repeat(central, levels.shape[1]))
        order = np.concatenate([np.arange(count), both_ways])
        pairs, level = self.pairs.take(pair[order // levels.shape[1]]), levels.ravel()[order]
        sign = np.where(np.arange(len(order)) < count, 1, -1)

        rise = np.empty(len(order)) if pairs.rise is None else pairs.rise
        new = np.flatnonzero((level != 0) | (sign < 0) | (pairs.rise is None))
        length = np.ldexp(sign[new].astype(float), level[new])
        rise[new] = self.steps.rise(pairs.first[new], pairs.second[new], length, length)
        along_first, along_second = self.steps.axis_rise(np.stack(pairs[:2]), level, sign)
        mixed, backward = rise - along_first - along_second, np.full(count, np.nan)
        backward[both_ways] = mixed[count:]

        axes = self.steps.axes
        largest = np.fmax(np.abs(rise), np.abs(along_first) + np.abs(along_second))
        noise = axes.pair_noise(pairs.first[:count], pairs.second[:count], largest[:count])
        shape = levels.shape
        return mixed[:count].reshape(shape), backward.reshape(shape), noise.reshape(shape)


def measure_pairs(
    steps: Steps, pairs: Pairs, tolerance: float, differences: MixedDifferences | None = None
) -> Limit:
    """The elements for `pairs` in the basis of `steps`, within `tolerance` of a unit diagonal.

    `differences` must be those of the same pairs and steps. By default the function is taken as
    one number.
    """
    differences = differences or WholeDifferences(steps, pairs)
    axes, count = steps.axes, len(pairs.first)
    central = (axes.side[pairs.first] == 0) & (axes.side[pairs.second] == 0)
    both_kinked = axes.step_dependent[pairs.first] & axes.step_dependent[pairs.second]
    # A step is of no use if rounding hides it, or if it is far below any that served the axes.
    rounding_floor = axes.lines.floor - steps.level
    useful_floor = np.minimum(axes.level, axes.curvature.bottom) - steps.level - _MAX_NARROWING

    def extrapolated(pair: Array) -> Limit:
        first, second = pairs.first[pair], pairs.second[pair]
        floor = np.minimum(useful_floor[first], useful_floor[second])
        floor = np.maximum(floor, np.maximum(rounding_floor[first], rounding_floor[second]))
        scale, start = steps.scale[first] * steps.scale[second], np.zeros(len(pair), dtype=int)
        sample, goal = pair_sampler(differences, pair, central[pair]), Goal(tolerance, scale, scale)
        ceiling = start + differences.max_widening
        return extrapolate(sample, start, ~central[pair], goal, floor, ceiling)

    def at_one_step(pair: Array) -> Limit:
        return single_step_pairs(differences, pair, central[pair])

    # A line that has no curvature has no steps to go by, so its pairs are left unmeasured.
    has_curvature = np.isfinite(axes.curvature.error)
    measurable = has_curvature[pairs.first] & has_curvature[pairs.second]
    limit = Limit(*np.full((3, count), np.nan), *np.zeros((3, count), dtype=int))
    # Two kinked lines may cross the same kinks. Like the diagonal, they keep to one wide step.
    for rule, measure in ((both_kinked, at_one_step), (~both_kinked, extrapolated)):
        chosen = np.flatnonzero(rule & measurable)
        for start in range(0, len(chosen), SLAB):
            slab = chosen[start : start + SLAB]
            for field, found in zip(limit, measure(slab)):
                field[slab] = found
    return limit


def single_step_pairs(differences: MixedDifferences, pair: Array, central: Array) -> Limit:
    """The quotients at the steps themselves. Their truncation is the caller's to supply."""
    level = np.zeros(len(pair), dtype=int)
    value, noise = pair_sampler(differences, pair, central)(np.arange(len(pair)), level[:, None])
    truncation = np.where(np.isnan(value[:, 0]), np.inf, 0)
    return Limit(value[:, 0], truncation, noise[:, 0], level, level, level)


def pair_sampler(differences: MixedDifferences, pair: Array, central: Array) -> Sampler:
    """The quotients of each `pair`: central ones where `central` is true, and else forward."""

    def sample(which: Array, levels: Array) -> tuple[Array, Array]:
        forward, backward, noise = differences.at(pair[which], levels, central[which])
        both_ways = central[which, None]
        mixed = np.where(both_ways, (forward + backward) / 2, forward)
        noise_sd = noise * np.where(both_ways, CENTRAL_GAIN, FORWARD_GAIN)
        return np.ldexp(mixed, -2 * levels), np.ldexp(noise_sd, -2 * levels)

    return sample


# Screening: the pairs that interact, found by testing blocks of pairs and splitting those that do.
#
# If no parameter of group A interacts with any of group B, then for moves a and b within them
# f(x + a + b) - f(x + a) - f(x + b) + f(x) is zero. That one evaluation clears the whole block.
# A block that is not cleared is split into quarters, until its groups are single parameters.
#
# A block is written as a `Pairs` of groups, which are numbered fit * groups + group.

THRESHOLD = 5.0  # deviations of the test's noise, above which a block interacts
MAX_UNGROUPED = 16  # parameters, or first groups: fewer would nearly all interact
_SAMPLE = 12  # pairs, enough to tell a dense matrix from one that is mostly zeros
_DENSE_SHARE = 0.6  # at which a block of four pairs is clear once in forty times


def interacting_pairs(steps: Steps) -> Pairs:
    """The pairs whose mixed difference is above the noise, each with its rise."""
    fits, size = steps.axes.lines.grid
    width = 1
    if size > MAX_UNGROUPED and not _is_dense(steps):
        width = 2 ** int(np.ceil(np.log2(size / MAX_UNGROUPED)))
    blocks = Pairs.every(fits, _count_groups(size, width))
    while width > 1:
        blocks = _split_blocks(_screen_blocks(steps, blocks, width), fits, size, width)
        width //= 2
    return _screen_pairs(steps, blocks)


def _count_groups(size: int, width: int) -> int:
    return (size + width - 1) // width


def _is_dense(steps: Steps) -> bool:
    """Whether so many of a sample of pairs interact that tests of blocks would clear none."""
    fits, size = steps.axes.lines.grid
    uniform = np.abs(irregular((2, _SAMPLE), Stream.SCREENING_SAMPLE)) - 1
    first, offset = (uniform * [[size], [size - 1]]).astype(int)
    second = (first + 1 + offset) % size
    start = np.arange(fits)[:, None] * size
    sample = Pairs((start + first).ravel(), (start + second).ravel())
    return len(_screen_pairs(steps, sample).first) > _DENSE_SHARE * len(sample.first)


def _screen_pairs(steps: Steps, pairs: Pairs) -> Pairs:
    """Those of `pairs` that interact."""
    first, second, ones = pairs.first, pairs.second, np.ones(len(pairs.first))
    rise = steps.rise(first, second, ones, ones)
    alone = steps.axis_rise(np.stack([first, second]), 0, 1)
    fit = steps.axes.lines.fit[first]
    return Pairs(first, second, rise).take(_interacts(steps, fit, rise, *alone))


def _screen_blocks(steps: Steps, blocks: Pairs, width: int) -> Pairs:
    """Those of `blocks`, whose groups have `width` parameters, that interact."""
    lines = steps.axes.lines
    fits, size = lines.grid
    # Fresh irregular weights at each width keep the interactions in a block from cancelling.
    factors = np.abs(irregular(size, Stream.SCREENING_WEIGHTS + width)) / 2
    moves = np.add.reduceat(steps.basis * factors[:, None], np.arange(0, size, width), axis=1)
    groups, table = moves.shape[1], moves.reshape(-1, moves.shape[2])

    # One batch moves each group alone, and then the two groups of each block.
    every = np.arange(fits * groups)
    rows = np.concatenate([np.column_stack([every, every]), np.column_stack(blocks[:2])])
    weights = np.ones(rows.shape)
    weights[: len(every), 1] = 0
    rises = lines.base.rise(table, rows[:, 0] // groups, rows, weights)
    alone, both = np.split(rises, [len(every)])
    fit = blocks.first // groups
    return blocks.take(_interacts(steps, fit, both, alone[blocks.first], alone[blocks.second]))


def _interacts(steps: Steps, fit: Array, both: Array, first: Array, second: Array) -> Array:
    largest = np.fmax(np.abs(both), np.abs(first) + np.abs(second))
    return interacts(both, first, second, steps.axes.noise.at(fit, largest))


def interacts(both: Array, first: Array, second: Array, noise: Array) -> Array:
    """Whether the rise for `both` moves is not the sum of the rises for each, or has no value."""
    return ~(abs(both - first - second) <= THRESHOLD * FORWARD_GAIN * noise)


def _split_blocks(blocks: Pairs, fits: int, size: int, width: int) -> Pairs:
    """The blocks at half the width: the quarters of each, and the two halves of each group."""
    groups, halves = _count_groups(size, width), _count_groups(size, width // 2)
    fit, first = np.divmod(blocks.first, groups)
    second = blocks.second % groups
    own_fit, own = np.divmod(np.arange(fits * groups), groups)
    fit = np.concatenate([np.repeat(fit, 4), own_fit])
    first = np.concatenate([(2 * first[:, None] + [0, 0, 1, 1]).ravel(), 2 * own])
    second = np.concatenate([(2 * second[:, None] + [0, 1, 0, 1]).ravel(), 2 * own + 1])
    return Pairs(fit * halves + first, fit * halves + second).take(second < halves)
