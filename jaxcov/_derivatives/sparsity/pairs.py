"""Off-diagonal elements, all the pairs of two colours from the same calls.

The stencil is that of `_differences.pairs`, applied to each term. A term holds at most one
parameter of each colour, so its mixed difference belongs to one pair.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from jaxcov._derivatives.differences.ladder import Goal, Limit, extrapolate
from jaxcov._derivatives.hessian.pairs import Steps
from jaxcov._derivatives.sparsity.colouring import Colouring
from jaxcov._derivatives.sparsity.values import Terms
from jaxcov._linalg.arrays import EPS, Array, run_starts

_MOST_WIDENING = 2  # levels: the axes have shown where noise allows a step, and all pairs pay
_MOST_NARROWING = 16  # levels below the narrowest that either axis had use for
_SIGNS = (1, -1)
_RUN_CROSSINGS = 2**13  # worked on together: enough to hide NumPy's overhead, and few for a cache


def measure_pairs(terms: Terms, colouring: Colouring, steps: Steps, tolerance: float) -> Limit:
    """The elements of `colouring.crossings`, in units of `steps`, one for each parameter."""
    axes, (first, second) = steps.axes, colouring.crossings[:2]
    one_sided = (axes.side[first] != 0) | (axes.side[second] != 0)
    differences = _MixedDifferences(terms, colouring, steps)

    def sample(which: Array, levels: Array) -> tuple[Array, Array]:
        forward, backward, largest = differences.at(which, levels)
        lone = one_sided[which, None]
        # The terms that a pair shares are among those of each of its parameters.
        noise = np.minimum(*(axes.noise.at(own[which, None], largest) for own in (first, second)))
        spread = np.maximum(noise, EPS * largest) * np.where(lone, 2, np.sqrt(10) / 2)
        mixed = np.where(lone, forward, (forward + backward) / 2)
        return np.ldexp(mixed, -2 * levels), np.ldexp(spread, -2 * levels)

    scale = steps.scale[first] * steps.scale[second]
    room = axes.lines.floor - steps.level
    own = np.minimum(axes.level, axes.curvature.bottom) - steps.level
    floor = np.maximum(room[first], room[second])
    floor = np.maximum(floor, np.minimum(own[first], own[second]) - _MOST_NARROWING)
    start = np.zeros(len(scale), dtype=int)
    goal = Goal(tolerance, scale, scale)
    return extrapolate(sample, start, one_sided, goal, floor, start + _MOST_WIDENING)


class _MixedDifferences:
    """Evaluates a block of pairs at a level when the first of them asks for it."""

    def __init__(self, terms: Terms, colouring: Colouring, steps: Steps) -> None:
        self.terms, self.colouring, self.crossings = terms, colouring, colouring.crossings
        self.steps, self.central = steps.frame.ravel(), steps.axes.side == 0
        leaders = self.crossings.block_starts[:-1]
        self.colours = colouring.colour[np.stack(self.crossings[:2])[:, leaders]].T
        self.coloured = colouring.colour == np.arange(colouring.count)[:, None]
        # Where each block's crossings start, and where the last end.
        self.limits = self.crossings.starts[self.crossings.block_starts]
        # By level: the blocks that are done, and (forward, backward, largest change) by pair.
        self._pairs: dict[int, tuple[Array, Array]] = {}
        # By level: the colours that are done, and (forward, backward) changes by entry.
        self._axes: dict[int, tuple[Array, Array]] = {}

    def at(self, which: Array, levels: Array) -> Array:
        """(3, pairs, levels): the forward and backward differences, and the size of the change."""
        pair = np.broadcast_to(which[:, None], levels.shape)
        span = range(levels.min(initial=0), levels.max(initial=0) + 1)
        wanted = {level: levels == level for level in span}
        blocks = {level: self.crossings.block[pair[at]] for level, at in wanted.items() if at.any()}
        self._evaluate({level: self._new_blocks(level, each) for level, each in blocks.items()})
        found = np.empty((3, *levels.shape))
        for level in blocks:
            found[:, wanted[level]] = self._pairs[level][1][:, pair[wanted[level]]]
        return found

    def _new_blocks(self, level: int, blocks: Array) -> Array:
        if level not in self._pairs:
            pairs, entries = len(self.crossings.first), len(self.colouring.term)
            self._pairs[level] = np.zeros(len(self.colours), dtype=bool), np.empty((3, pairs))
            self._axes[level] = np.zeros(self.colouring.count, dtype=bool), np.empty((2, entries))
        return _newly_done(self._pairs[level][0], blocks)

    def _evaluate(self, blocks: dict[int, Array]) -> None:
        axes = [
            (level, colour, colour)
            for level, each in blocks.items()
            for colour in _newly_done(self._axes[level][0], self.colours[each])
        ]
        pairs = [
            (level, *own) for level, each in blocks.items() for own in self.colours[each].tolist()
        ]
        moves = {level: self._moves(level) for level in blocks}
        values = self._values(axes + pairs, moves)
        for level, colour, _ in axes:
            entries = self.colouring.members[colour].entries
            own = self.colouring.term[entries]
            origin_terms = self.terms.value[own]
            for changes in self._axes[level][1]:
                changes[entries] = next(values).take(own) - origin_terms
        for level, each in blocks.items():
            for run in self._runs(each):
                self._add(level, run, values)
        for level, (forward, backward) in moves.items():
            for found, move in zip(self._pairs[level][1], (forward, backward)):
                if not move.all():
                    found[
                        (move[self.crossings.first] == 0) | (move[self.crossings.second] == 0)
                    ] = np.nan

    def _moves(self, level: int) -> Array:
        """Forward and backward. A parameter stays where it is if it has no room to move."""
        moves = np.ldexp(np.outer(_SIGNS, self.steps), level)
        moves[1] *= self.central
        return np.where(self.terms.allows(moves), moves, 0)

    def _values(self, calls: list[tuple[int, ...]], moves: dict[int, Array]) -> Iterator[Array]:
        """The terms forward and backward, for each level and two colours."""
        ways = np.array(list(moves.values())).reshape(-1, self.terms.size)
        number = {level: 2 * position for position, level in enumerate(moves)}
        points = np.array([(number[level] + way, *own) for level, *own in calls for way in (0, 1)])

        def table(part: slice) -> Array:
            way, first, second = points[part].T
            rows = ways[way]
            np.putmask(rows, ~(self.coloured[first] | self.coloured[second]), 0)
            return rows

        return self.terms.rows(len(points), table)

    def _runs(self, blocks: Array) -> Iterator[slice]:
        """Short runs of neighbouring blocks, as slices of `limits` that include their ends."""
        keys = blocks - np.arange(len(blocks)) + self.limits[blocks] // _RUN_CROSSINGS
        for start, stop in pairwise(run_starts(keys)):
            yield slice(blocks[start], blocks[stop - 1] + 2)

    def _add(self, level: int, run: slice, values: Iterator[Array]) -> None:
        limits, (low, *_, high) = self.limits[run], self.crossings.block_starts[run]
        first, second = self.crossings.entries[:, limits[0] : limits[-1]]
        own, starts = self.colouring.term.take(first), self.crossings.starts[low:high] - limits[0]
        both = np.empty((2, len(own)))
        for start, stop in pairwise((limits - limits[0]).tolist()):
            for row in both:
                row[start:stop] = next(values).take(own[start:stop])
        both -= self.terms.value.take(own)
        found = self._pairs[level][1][:, low:high]
        found[2] = np.sqrt(np.add.reduceat(both[0] * both[0], starts))
        for row, changes, alone in zip(found, both, self._axes[level][1]):
            row[:] = np.add.reduceat(changes - alone.take(first) - alone.take(second), starts)


def _newly_done(done: Array, wanted: Array) -> Array:
    """Those of `wanted` that are not yet `done`, which they then become."""
    before = done.copy()
    done[wanted] = True
    return np.flatnonzero(done & ~before)
