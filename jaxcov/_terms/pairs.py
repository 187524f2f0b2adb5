"""Off-diagonal elements, all the pairs of two colours from the same calls.

The stencil is that of `_differences.pairs`, applied to each term. A term holds at most one
parameter of each colour, so its mixed difference belongs to one pair.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxcov._arrays import EPS, Array
from jaxcov._differences.ladder import Goal, Limit, extrapolate
from jaxcov._differences.pairs import Steps
from jaxcov._terms.colouring import Colouring
from jaxcov._terms.values import Terms

_MOST_WIDENING = 2  # levels: the axes have shown where noise allows a step, and all pairs pay
_MOST_NARROWING = 16  # levels below the narrowest that either axis had use for
_SIGNS = (1, -1)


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


class _Block(NamedTuple):
    """The pairs of two colours, and their crossings."""

    pairs: slice
    entries: Array
    terms: Array
    origin_terms: Array
    starts: Array  # of each pair's crossings, within the block


class _MixedDifferences:
    """Evaluates a block of pairs at a level when the first of them asks for it."""

    def __init__(self, terms: Terms, colouring: Colouring, steps: Steps) -> None:
        self.terms, self.colouring, self.crossings = terms, colouring, colouring.crossings
        self.steps, self.central = steps.frame.ravel(), steps.axes.side == 0
        leaders = self.crossings.block_starts[:-1]
        self.colours = colouring.colour[np.stack(self.crossings[:2])[:, leaders]].T
        self.coloured = colouring.colour == np.arange(colouring.count)[:, None]
        self._blocks = [self._block(*limits) for limits in pairwise(self.crossings.block_starts)]
        # By level: the blocks that are done, and (forward, backward, largest change) by pair.
        self._pairs: dict[int, tuple[Array, Array]] = {}
        # By level: the colours that are done, and (forward, backward) changes by entry.
        self._axes: dict[int, tuple[Array, Array]] = {}

    def _block(self, low: int, high: int) -> _Block:
        starts = self.crossings.starts[low : high + 1]
        entries = self.crossings.entries[:, starts[0] : starts[-1]]
        own = self.colouring.term[entries[0]]
        return _Block(
            slice(low, high), entries, own, self.terms.value[own], starts[:-1] - starts[0]
        )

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
            (level, colour)
            for level, each in blocks.items()
            for colour in _newly_done(self._axes[level][0], self.colours[each])
        ]
        pairs = [(level, block) for level, each in blocks.items() for block in each]
        moves = {level: self._moves(level) for level in blocks}
        calls = [(level, [colour]) for level, colour in axes]
        calls += [(level, self.colours[block]) for level, block in pairs]
        values = self.terms.at(
            move
            for level, colours in calls
            for move in np.where(self.coloured[colours].any(axis=0), moves[level], 0)
        )
        term = self.colouring.term
        for level, colour in axes:
            entries = self.colouring.members[colour].entries
            own = term[entries]
            origin_terms = self.terms.value[own]
            for changes in self._axes[level][1]:
                changes[entries] = next(values)[own] - origin_terms
        for level, block in pairs:
            self._add(level, block, next(values), next(values))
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

    def _add(self, level: int, block: int, forward: Array, backward: Array) -> None:
        pairs, (first, second), own, origin_terms, starts = self._blocks[block]
        found = self._pairs[level][1][:, pairs]
        for row, values, alone in zip(found, (forward, backward), self._axes[level][1]):
            both = values.take(own) - origin_terms
            if values is forward:
                found[2] = np.sqrt(np.add.reduceat(both * both, starts))
            row[:] = np.add.reduceat(both - alone.take(first) - alone.take(second), starts)


def _newly_done(done: Array, wanted: Array) -> Array:
    """Those of `wanted` that are not yet `done`, which they then become."""
    before = done.copy()
    done[wanted] = True
    return np.flatnonzero(done & ~before)
