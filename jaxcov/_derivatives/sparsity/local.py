"""Each parameter as a problem of its own: the sum of its terms, as a function of it alone.

The steps, edges, noise and kinks of every parameter are then found by the same code as for a
batch of one-parameter fits, while one call of the function serves all the parameters of a colour.
A parameter's differences also carry the rounding of its own terms only, not that of the whole sum.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.sparsity.colouring import Colouring
from jaxcov._derivatives.sparsity.values import NoStructure, Terms, memberships
from jaxcov._linalg.arrays import Array, run_starts

_MAX_EDGE_CALLS = 4096  # to find whose moves leave the domain: enough for some hundreds of them


@dataclass(frozen=True)
class LocalBase(BasePoint):
    """Fit i is parameter i. Its value is the norm of its terms, which sets their rounding.

    A fit has one direction, so there are no pairs, and only `rise_along` is of use.
    """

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

    def rise_along(self, table: Array, fit: Array, rows: Array, steps: Array) -> Array:
        return _local_rises(self.terms, self.colouring, self.fits[fit], steps * table[rows, 0])


def _local_rises(terms: Terms, colouring: Colouring, parameter: Array, moves: Array) -> Array:
    """The function's rise when `parameter[i]` alone moves by `moves[i]`; NaN outside the domain.

    A call is an array of such i. If it fails in a way that its terms do not explain, as when the
    function raises an exception, it is halved until the moves at fault are found.
    """
    rises = np.full(len(moves), np.nan)
    allowed = np.flatnonzero(terms.allows(moves, parameter))
    calls = _pack_into_calls(allowed, parameter[allowed], colouring)

    def build(part: slice) -> Array:
        row, move = memberships(calls[part])
        points = np.zeros((part.stop - part.start, terms.size))
        points[row, parameter[move]] = moves[move]
        return points

    by_parameter, extra_calls = np.zeros(terms.size), 0
    origin_terms = [terms.value[own.terms] for own in colouring.members]
    while calls:
        halves = []
        for part, values in terms.runs(len(calls), build):
            has_failed = np.isnan(values.sum(axis=1))
            for call, found, failed in zip(calls[part], values, has_failed):
                moved = parameter[call]
                if failed and not _failure_is_local(found, colouring, moved):
                    halves += np.array_split(call, 2) if len(call) > 1 else []
                    continue
                colour = colouring.colour[moved[0]]
                own = colouring.members[colour]
                changes = found[own.terms] - origin_terms[colour]
                by_parameter[own.parameters] = np.add.reduceat(changes, own.starts)
                rises[call] = by_parameter[moved]
        calls, extra_calls = halves, extra_calls + len(halves)
        if extra_calls > _MAX_EDGE_CALLS:
            raise NoStructure("many parameters are near an edge that bounds= does not declare")
    return rises


def _pack_into_calls(moves: Array, parameter: Array, colouring: Colouring) -> list[Array]:
    """Group the `moves` so that each call has one colour, and no parameter twice."""
    if not len(parameter):
        return []
    order, counts = _stable_order(parameter), np.bincount(parameter)
    # A parameter's first move goes in its colour's first call, its second in the next, and so on.
    turn = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    keys = turn * colouring.count + colouring.colour[parameter[order]]
    by_call = _stable_order(keys)
    moves = moves[order[by_call]]
    return [moves[start:stop] for start, stop in pairwise(run_starts(keys[by_call]).tolist())]


def _failure_is_local(values: Array, colouring: Colouring, moved: Array) -> bool:
    """Whether only terms of the `moved` parameters have failed. An exception fails them all."""
    failed = np.isnan(values)
    if failed.all():
        return False
    failed[colouring.pattern[:, moved].indices] = False
    return not failed.any()


def _stable_order(keys: Array) -> Array:
    """A stable argsort. NumPy sorts integers of 16 bits in linear time."""
    return np.argsort(keys.astype(np.min_scalar_type(keys.max())), kind="stable")
