"""Mixed differences from the terms, for all the pairs of two colours from the same calls.

The stencil is that of `hessian.pairs`, applied to each term. A term holds at most one parameter
of each colour, so its mixed difference belongs to one pair.
"""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from jaxcov._derivatives.hessian.pairs import Pairs, Steps
from jaxcov._derivatives.sparsity.colouring import Colouring, Index
from jaxcov._derivatives.sparsity.values import Terms
from jaxcov._linalg.arrays import EPS, Array


class TermDifferences:
    """The `MixedDifferences` of `pairs`, which are all those that share a term.

    A whole block of pairs is evaluated at a level when the first of them asks for it.
    """

    max_widening = 2  # the axes have shown where noise allows a step, and a whole block pays

    def __init__(self, terms: Terms, colouring: Colouring, steps: Steps) -> None:
        self._terms, self._colouring, self._steps = terms, colouring, steps
        self._crossings = crossings = colouring.crossings
        self.pairs = Pairs(crossings.first, crossings.second)
        self._block_of = np.repeat(np.arange(len(crossings.colours)), np.diff(crossings.starts))
        self._coloured = colouring.colour == np.arange(colouring.count)[:, None]
        self._done: set[tuple[int, int]] = set()  # (block, level)
        # By level, for each pair: m(h), m(-h), and the size of the change in its terms.
        self._found: dict[int, Array] = {}
        # By (colour, level): the change (2, entries) in its terms, forwards and backwards.
        self._alone: dict[tuple[int, int], Array] = {}

    def at(self, pair: Array, levels: Array, central: Array) -> tuple[Array, Array, Array]:
        pair = np.broadcast_to(pair[:, None], levels.shape)
        span = range(levels.min(initial=0), levels.max(initial=0) + 1)
        places = {level: levels == level for level in span}
        asking = {level: pair[place] for level, place in places.items() if place.any()}
        wanted = {
            (block, level)
            for level, own in asking.items()
            for block in np.flatnonzero(np.bincount(self._block_of[own])).tolist()
        }
        if new := sorted(wanted - self._done):
            self._evaluate(new)
        found = np.empty((3, *levels.shape))
        for level, own in asking.items():
            found[:, places[level]] = self._found[level].take(own, axis=1)
        forward, backward, change = found
        # The terms that a pair shares are among those of each of its parameters.
        axes, own = self._steps.axes, pair[:, :1]
        noise = np.minimum(*(axes.noise.at(side[own], change) for side in self.pairs[:2]))
        return forward, backward, np.maximum(noise, EPS * change)

    def _evaluate(self, tasks: list[tuple[int, int]]) -> None:
        """Find the differences for each (block, level), which are sorted by block."""
        colours = self._crossings.colours.tolist()
        singles = {(colour, level) for block, level in tasks for colour in colours[block]}
        new_singles = sorted(singles - self._alone.keys())
        moves = {level: self._moves(level) for level in sorted({level for _, level in tasks})}
        calls: list[tuple[int, ...]] = [(level, colour, colour) for colour, level in new_singles]
        calls += [(level, *colours[block]) for block, level in tasks]
        values = self._values(calls, moves)

        for colour, level in new_singles:
            own_terms = self._colouring.members[colour].terms
            (self._alone[colour, level],) = self._changes(values, own_terms, 1)
        for level in moves.keys() - self._found.keys():
            self._found[level] = np.empty((3, len(self.pairs.first)))
        for number, own in groupby(tasks, lambda task: task[0]):
            self._sum_by_pair(number, colours[number], [level for _, level in own], values)
        for level, ways in moves.items():
            for differences, stuck in zip(self._found[level], ways == 0):
                if stuck.any():
                    differences[stuck[self.pairs.first] | stuck[self.pairs.second]] = np.nan
        self._done.update(tasks)

    def _moves(self, level: int) -> Array:
        """The moves (2, n) forwards and backwards. A parameter with no room stays where it is."""
        moves = np.ldexp(np.outer([1, -1], self._steps.basis.ravel()), level)
        moves[1] *= self._steps.axes.side == 0
        return np.where(self._terms.allows(moves), moves, 0)

    def _values(self, calls: list[tuple[int, ...]], moves: dict[int, Array]) -> Iterator[Array]:
        """The terms forwards and then backwards, for each (level, colour, colour) in turn."""
        ways = np.concatenate(list(moves.values()))
        row = {level: 2 * position for position, level in enumerate(moves)}
        points = np.array([(row[level] + way, *own) for level, *own in calls for way in (0, 1)])

        def build(part: slice) -> Array:
            way, first, second = points[part].T
            rows = ways[way]
            np.putmask(rows, ~(self._coloured[first] | self._coloured[second]), 0)
            return rows

        return self._terms.rows(len(points), build)

    def _sum_by_pair(
        self, number: int, colours: list[int], levels: list[int], values: Iterator[Array]
    ) -> None:
        """Store the differences of block `number` at these levels, from the next of `values`."""
        block = self._crossings.block(number)
        mixed = self._changes(values, block.terms, len(levels))
        sizes = np.sqrt(np.add.reduceat(np.square(mixed[:, 0]), block.starts, axis=1))
        for changes, level in zip(mixed, levels):
            for colour, entries in zip(colours, (block.first, block.second)):
                changes -= _take_columns(self._alone[colour, level], entries)
        sums = np.add.reduceat(mixed, block.starts, axis=2)
        start, stop = self._crossings.starts[number : number + 2].tolist()
        for level, differences, size in zip(levels, sums, sizes):
            self._found[level][:2, start:stop] = differences
            self._found[level][2, start:stop] = size

    def _changes(self, values: Iterator[Array], which: Index, count: int) -> Array:
        """How these terms have changed, (count, 2, terms), in the next 2 * count of `values`."""
        origin = self._terms.value[which]
        changes = np.empty((2 * count, len(origin)))
        for row in changes:
            np.subtract(next(values)[which], origin, out=row)
        return changes.reshape(count, 2, -1)


def _take_columns(rows: Array, which: Index) -> Array:
    """`rows[:, which]`. For an array of indices, `take` is several times as fast."""
    return rows[:, which] if isinstance(which, slice) else rows.take(which, axis=1)
