"""Each parameter as a problem of its own: the sum of its terms, as a function of it alone.

The steps, edges, noise and kinks of every parameter are then found as for a batch of fits,
while one call of the function serves all the parameters of a colour.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.sparsity.colouring import Colouring
from jaxcov._derivatives.sparsity.values import NoStructure, Terms, memberships
from jaxcov._linalg.arrays import Array, run_starts

_MOST_CALLS = 4096  # in one stage, spent on finding whose moves leave the domain


@dataclass(frozen=True)
class LocalBase(BasePoint):
    """Fit i is parameter i. Its value is the size of its terms, which sets their rounding."""

    terms: Terms
    colouring: Colouring

    @classmethod
    def around(cls, terms: Terms, colouring: Colouring) -> "LocalBase":
        size = terms.size
        values = np.sqrt(np.bincount(colouring.parameter, terms.value[colouring.term] ** 2, size))
        every, origins = np.arange(size), terms.origin[:, None]
        return cls(terms.base.evaluator, origins, values, every, np.zeros(size), terms, colouring)

    def are_single(self, values: Array) -> Array:
        return np.full(values.shape, self.terms.single)

    def rise(self, table: Array, fit: Array, rows: Array, weights: Array) -> Array:
        moves = np.sum(weights * table[rows, 0], axis=1)
        return local_rises(self.terms, self.colouring, self.fits[fit], moves)

    def rise_along(self, table: Array, fit: Array, rows: Array, steps: Array) -> Array:
        return local_rises(self.terms, self.colouring, self.fits[fit], steps * table[rows, 0])


def local_rises(terms: Terms, colouring: Colouring, parameter: Array, moves: Array) -> Array:
    """The function's rise for each move of one parameter, with NaN outside the domain."""
    rises = np.full(len(moves), np.nan)
    allowed = np.flatnonzero(terms.allows(moves, parameter))
    calls = _packed(allowed, parameter[allowed], colouring)

    def table(part: slice) -> Array:
        row, move = memberships(calls[part])
        whole = np.zeros((part.stop - part.start, terms.size))
        whole[row, parameter[move]] = moves[move]
        return whole

    origin_terms, spent = terms.value.take(colouring.term), 0
    while calls:
        unexplained = []
        for part, values in terms.runs(len(calls), table):
            stage = calls[part]
            row, move = memberships(stage)
            sums = np.zeros((len(stage), terms.size))
            for call, found, total in zip(stage, values, sums):
                own = colouring.members[colouring.colour[parameter[call[0]]]]
                changes = found[own.terms] - origin_terms[own.entries]
                total[own.parameters] = np.add.reduceat(changes, own.starts)
            rises[move] = sums[row, parameter[move]]
            for failed in np.flatnonzero(np.isnan(values.sum(axis=1))):
                if not _explained(values[failed], colouring, parameter[call := stage[failed]]):
                    rises[call] = np.nan
                    unexplained += np.array_split(call, 2) if len(call) > 1 else []
        calls, spent = unexplained, spent + len(unexplained)
        if spent > _MOST_CALLS:
            raise NoStructure("many parameters are near an edge that bounds= does not declare")
    return rises


def _packed(moves: Array, parameter: Array, colouring: Colouring) -> list[Array]:
    """The `moves` in calls: each has one colour, and no parameter twice."""
    if not len(parameter):
        return []
    order, counts = _stable_order(parameter), np.bincount(parameter)
    turn = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    keys = turn * colouring.count + colouring.colour[parameter[order]]
    by_call = _stable_order(keys)
    moves = moves[order[by_call]]
    return [moves[start:stop] for start, stop in pairwise(run_starts(keys[by_call]).tolist())]


def _explained(values: Array, colouring: Colouring, moved: Array) -> bool:
    """Whether the terms that failed point to their parameters. An exception fails them all."""
    failed = np.isnan(values)
    if failed.all():
        return False
    failed[colouring.pattern[:, moved].indices] = False
    return not failed.any()


def _stable_order(keys: Array) -> Array:
    """A stable argsort. NumPy sorts integers of 16 bits in linear time."""
    return np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")
