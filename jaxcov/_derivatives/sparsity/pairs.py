"""Mixed differences from the terms, for all the pairs of two colours from the same calls.

The stencil is that of `hessian.pairs`, applied to each term. A term holds at most one parameter
of each colour, so its mixed difference belongs to one pair.
"""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from jaxcov._derivatives.hessian.pairs import Pairs, Steps
from jaxcov._derivatives.sparsity.colouring import Block, Colouring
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
        calls = [(level, colour, colour) for colour, level in new_singles]
        calls += [(level, *colours[block]) for block, level in tasks]
        values = self._values(calls, moves)

        for colour, level in new_singles:
            self._alone[colour, level] = self._changes(
                values, self._colouring.members[colour].terms
            )
        for level in moves.keys() - self._found.keys():
            self._found[level] = np.empty((3, len(self.pairs.first)))
        for number, own in groupby(tasks, lambda task: task[0]):
            block = self._crossings.block(number)
            pairs = slice(*self._crossings.starts[number : number + 2])
            for _, level in own:
                alone = [self._alone[colour, level] for colour in colours[number]]
                both = self._changes(values, block.terms)
                _sum_by_pair(block, both, *alone, self._found[level][:, pairs])
        for level, ways in moves.items():
            for differences, stuck in zip(self._found[level], ways == 0):
                if stuck.any():
                    differences[stuck[self.pairs.first] | stuck[self.pairs.second]] = np.nan
        self._done.update(tasks)

    def _moves(self, level: int) -> Array:
        """The moves (2, n) forwards and backwards. A parameter with no room stays where it is."""
        moves = np.ldexp(np.outer([1, -1], self._steps.frame.ravel()), level)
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

    def _changes(self, values: Iterator[Array], which: Array | slice) -> Array:
        """How these terms differ from the origin's, in the next two of `values`."""
        origin = self._terms.value[which]
        changes = np.empty((2, len(origin)))
        np.subtract(next(values)[which], origin, out=changes[0])
        np.subtract(next(values)[which], origin, out=changes[1])
        return changes


def _sum_by_pair(block: Block, both: Array, first: Array, second: Array, out: Array) -> None:
    """Fill `out` (3, pairs), from the changes with `both` colours moved and with each alone."""
    np.sqrt(np.add.reduceat(both[0] * both[0], block.starts), out=out[2])
    for way, changes in enumerate(both):
        changes -= first[way][block.first]
        changes -= second[way][block.second]
        np.add.reduceat(changes, block.starts, out=out[way])
