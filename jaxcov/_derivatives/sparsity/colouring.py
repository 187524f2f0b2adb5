"""Colours the parameters so that no term holds two of one colour."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcov._derivatives.sparsity.pattern import MOST_ENTRIES, TOO_WIDE, WIDEST_TERM
from jaxcov._derivatives.sparsity.values import NoStructure
from jaxcov._linalg.arrays import Array, run_starts

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_MARK_BITS = 63  # of a signed 64-bit integer


class Members(NamedTuple):
    """The parameters of one colour that are in any term, and the run of entries that is theirs."""

    parameters: Array
    entries: slice
    starts: Array  # of each parameter's entries, within the run


class Crossings(NamedTuple):
    """The pairs of parameters that share a term, in blocks that have the same two colours.

    A crossing is two entries of one term. They are sorted by pair, and the pairs by block.
    """

    first: Array  # for each pair
    second: Array
    block: Array
    starts: Array  # of each pair's crossings, and their end
    block_starts: Array  # of each block's pairs, and their end
    entries: Array  # (2, crossings)


@dataclass(frozen=True, eq=False)
class Colouring:
    """Entry e says that `term[e]` depends on `parameter[e]`, sorted by colour and parameter."""

    pattern: "csc_array"
    colour: Array
    term: Array
    parameter: Array

    @classmethod
    def of(cls, pattern: "csc_array") -> "Colouring":
        size = pattern.shape[1]
        widths = np.bincount(pattern.indices)
        most = min(size // 2, WIDEST_TERM)
        if widths.max(initial=0) > most or np.sum(widths * (widths - 1) // 2) > MOST_ENTRIES:
            raise NoStructure(TOO_WIDE)
        colour = _greedy_colours(pattern)
        if colour.max() >= most:
            raise NoStructure("too many of its parameters share terms with one another")
        order = np.argsort(colour, kind="stable")
        arranged = pattern[:, order]
        term = arranged.indices.astype(np.intp)
        return cls(pattern, colour, term, np.repeat(order, np.diff(arranged.indptr)))

    @cached_property
    def count(self) -> int:
        return int(self.colour.max()) + 1

    @cached_property
    def members(self) -> list[Members]:
        limits = np.searchsorted(self.colour[self.parameter], np.arange(self.count + 1))
        found = []
        for start, stop in pairwise(limits):
            own = self.parameter[start:stop]
            starts = run_starts(own)[:-1]
            found.append(Members(own[starts], slice(start, stop), starts))
        return found

    @cached_property
    def crossings(self) -> Crossings:
        earlier, later = self._entry_pairs()
        first, second = self.parameter[earlier], self.parameter[later]
        colours = self.colour[first] * self.count + self.colour[second]
        # The order within a pair sets the last bits of its sum, which a checkpoint relies on.
        order = stable_order(colours, first, second, np.bincount(self.term)[self.term][later])
        starts = run_starts(first[order] * len(self.colour) + second[order])
        pair = order[starts[:-1]]
        block_starts = run_starts(colours[pair])
        block = np.repeat(np.arange(len(block_starts) - 1), np.diff(block_starts))
        entries = np.stack([earlier[order], later[order]])
        return Crossings(first[pair], second[pair], block, starts, block_starts, entries)

    def _entry_pairs(self) -> tuple[Array, Array]:
        """(earlier, later) for every two entries of a term, in the order of `later`."""
        by_term = stable_order(self.term)
        widths = np.bincount(self.term)
        begins = (np.cumsum(widths) - widths)[self.term]
        before = np.empty_like(by_term)
        before[by_term] = np.arange(len(by_term))
        before -= begins
        later = np.repeat(np.arange(len(before)), before)
        shift = begins - (np.cumsum(before) - before)
        return by_term[np.arange(len(later)) + shift[later]], later


def stable_order(*keys: Array) -> Array:
    """By the first key, then the next. NumPy sorts integers of 16 bits in linear time."""
    return np.lexsort([key.astype(np.min_scalar_type(key.max(initial=0))) for key in keys[::-1]])


def _greedy_colours(pattern: "csc_array") -> Array:
    """Each parameter takes the first colour that none of its terms has, the busiest first."""
    widths = np.diff(pattern.indptr)
    order = np.argsort(-widths, kind="stable")
    colour, marks = np.zeros(len(order), dtype=int), np.zeros(pattern.shape[0], dtype=np.int64)
    # Any two parameters that are each in most terms share one, so their colours need no search.
    common = min(int(np.sum(2 * widths > len(marks))), _MARK_BITS)
    colour[order[:common]] = np.arange(common)
    starts = pattern.indptr.tolist()
    for own in order[:common]:
        marks[pattern.indices[starts[own] : starts[own + 1]]] |= 1 << colour[own]
    terms, taken = pattern.indices.tolist(), marks.tolist()  # for each term, a bit for each colour
    for parameter in order[common:].tolist():
        own, used = terms[starts[parameter] : starts[parameter + 1]], 0
        for term in own:
            used |= taken[term]
        free = ~used & (used + 1)
        colour[parameter] = free.bit_length() - 1
        for term in own:
            taken[term] |= free
    return colour
