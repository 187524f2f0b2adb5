"""Off-diagonal elements, at two evaluations a level since the axis points are known.

With m(h) = f(x + ha + hb) - f(x + ha) - f(x + hb) + f(x), the element for steps a and b is the
limit of (m(h) + m(-h)) / 2h^2, or of m(h) / h^2 beside an edge.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.differences.ladder import MOST_WIDENING, Goal, Limit, extrapolate
from jaxcov._derivatives.hessian.axes import Axes
from jaxcov._linalg.arrays import Array

SLAB = 2**16  # pairs refined together, which bounds the memory of their ladders
_MOST_NARROWING = 16  # levels below the axes' own, by which noise has grown 4**16 times


class Pairs(NamedTuple):
    """Pairs of lines of one fit, with the rise at their full steps if it is already known."""

    first: Array
    second: Array
    rise: Array | None = None

    @classmethod
    def every(cls, fits: int, size: int) -> "Pairs":
        offset = np.arange(fits)[:, None] * size
        first, second = np.triu_indices(size, 1)
        return cls((offset + first).ravel(), (offset + second).ravel())

    def take(self, which: Array | slice) -> "Pairs":
        rise = None if self.rise is None else self.rise[which]
        return Pairs(self.first[which], self.second[which], rise)


@dataclass(frozen=True)
class Steps:
    """A step of 2**level along each of the axes, turned towards its open side."""

    axes: Axes
    level: Array

    @cached_property
    def sign(self) -> Array:
        return np.where(self.axes.side == 0, 1, self.axes.side)

    @cached_property
    def length(self) -> Array:
        return np.ldexp(self.sign.astype(float), self.level)

    @cached_property
    def frame(self) -> Array:
        lines = self.axes.lines
        return lines.frame * self.length.reshape(*lines.grid, 1)

    @cached_property
    def scale(self) -> Array:
        return np.sqrt(self.axes.scale) * np.abs(self.length)

    def rise(self, first: Array, second: Array, a: Array, b: Array) -> Array:
        """The rise at `a` steps along lines `first` and `b` steps along lines `second`."""
        lines = self.axes.lines
        rows = np.stack([first, second], axis=1)
        weights = np.stack([a, b], axis=1) * self.length[rows]
        return lines.base.rise(lines.table, lines.fit[first], rows, weights)

    def axis_rise(self, line: Array, level: Array | int, sign: Array | int) -> Array:
        return self.axes.lines.rise(line, self.level[line] + level, self.sign[line] * sign)


def measure_pairs(steps: Steps, pairs: Pairs, tolerance: float) -> Limit:
    """The elements for these pairs, in the frame of `steps`."""
    slabs = range(0, max(len(pairs.first), 1), SLAB)
    parts = [_refine(steps, pairs.take(slice(i, i + SLAB)), tolerance) for i in slabs]
    return Limit(*map(np.concatenate, zip(*parts)))


def _refine(steps: Steps, pairs: Pairs, tolerance: float) -> Limit:
    axes = steps.axes
    one_sided = (axes.side[pairs.first] != 0) | (axes.side[pairs.second] != 0)

    def sample(which: Array, levels: Array) -> tuple[Array, Array]:
        # The forward point of every quotient, then the backward points of the central ones.
        pair, level = np.repeat(which, levels.shape[1]), levels.ravel()
        count, central = len(pair), np.flatnonzero(~one_sided[pair])
        pair, level = np.concatenate([pair, pair[central]]), np.concatenate([level, level[central]])
        sign = np.where(np.arange(len(pair)) < count, 1, -1)
        first, second = pairs.first[pair], pairs.second[pair]
        rise = np.empty(len(pair)) if pairs.rise is None else pairs.rise[pair]
        new = np.flatnonzero((level != 0) | (sign < 0) | (pairs.rise is None))
        length = np.ldexp(sign[new].astype(float), level[new])
        rise[new] = steps.rise(first[new], second[new], length, length)
        along_first, along_second = steps.axis_rise(np.stack([first, second]), level, sign)
        mixed = rise - along_first - along_second
        largest = np.fmax(np.abs(rise), np.abs(along_first) + np.abs(along_second))
        spread = 2 * axes.noise.at(axes.lines.fit[first[:count]], largest[:count])
        mixed[central] = (mixed[central] + mixed[count:]) / 2
        spread[central] *= np.sqrt(10) / 4
        power = -2 * levels
        return np.ldexp(mixed[:count].reshape(levels.shape), power), np.ldexp(
            spread.reshape(levels.shape), power
        )

    scale = steps.scale[pairs.first] * steps.scale[pairs.second]
    room = axes.lines.floor - steps.level
    floor = np.maximum(room[pairs.first], room[pairs.second])
    # The axes' own scales say how narrow a step can be of use.
    own = np.minimum(axes.level, axes.curvature.bottom) - steps.level
    floor = np.maximum(floor, np.minimum(own[pairs.first], own[pairs.second]) - _MOST_NARROWING)
    start = np.zeros(len(scale), dtype=int)
    goal = Goal(tolerance, scale, scale)
    across = axes.kinked[pairs.first] & axes.kinked[pairs.second]
    if not across.any():
        return extrapolate(sample, start, one_sided, goal, floor, start + MOST_WIDENING)
    # Two kinked lines may cross the same kinks. Like the diagonal, they keep to one wide step.
    limit = Limit(*np.zeros((3, len(start))), *np.zeros((3, len(start)), dtype=int))
    wide, rest = np.flatnonzero(across), np.flatnonzero(~across)
    value, noise = (a[:, 0] for a in sample(wide, start[wide, None]))
    limit.value[wide], limit.noise[wide] = value, noise
    limit.truncation[wide] = np.where(np.isnan(value), np.inf, 0)
    return limit.updated(rest, _refine(steps, pairs.take(rest), tolerance))
