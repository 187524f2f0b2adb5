"""Colours the parameters so that no term holds two of one colour."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcov._arrays import Array
from jaxcov._terms.pattern import MOST_ENTRIES, TOO_WIDE, WIDEST_TERM
from jaxcov._terms.values import NoStructure

if TYPE_CHECKING:
    from scipy.sparse import csc_array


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
            starts = _run_starts(own)[:-1]
            found.append(Members(own[starts], slice(start, stop), starts))
        return found

    @cached_property
    def crossings(self) -> Crossings:
        by_term = np.argsort(self.term, kind="stable")  # and within a term, by colour
        widths = np.bincount(self.term)
        begins = np.cumsum(widths) - widths
        parts = [np.empty((2, 0), dtype=int)]
        for width in np.unique(widths[widths > 1]):
            within = np.array(np.triu_indices(width, 1))
            parts.append((begins[widths == width, None] + within[:, None]).reshape(2, -1))
        entries = by_term[np.hstack(parts)]
        first, second = self.parameter[entries]
        size = len(self.colour)
        colours = self.colour[first] * self.count + self.colour[second]
        keys = (colours * size + first) * size + second
        order = np.argsort(keys, kind="stable")
        starts = _run_starts(keys[order])
        pair = order[starts[:-1]]
        block_starts = _run_starts(colours[pair])
        block = np.repeat(np.arange(len(block_starts) - 1), np.diff(block_starts))
        entries = entries.take(order, axis=1)
        return Crossings(first[pair], second[pair], block, starts, block_starts, entries)


def _run_starts(keys: Array) -> Array:
    """Where each run of equal keys starts, and where the last ends."""
    boundary = np.ones(len(keys) + 1, dtype=bool)
    boundary[1:-1] = keys[1:] != keys[:-1]
    return np.flatnonzero(boundary)


def _greedy_colours(pattern: "csc_array") -> Array:
    """Each parameter takes the first colour that none of its terms has, the busiest first."""
    terms, starts = pattern.indices.tolist(), pattern.indptr.tolist()
    taken = [0] * pattern.shape[0]  # for each term, a bit for each colour
    colour = np.zeros(pattern.shape[1], dtype=int)
    for parameter in np.argsort(-np.diff(pattern.indptr), kind="stable").tolist():
        own, used = terms[starts[parameter] : starts[parameter + 1]], 0
        for term in own:
            used |= taken[term]
        free = ~used & (used + 1)
        colour[parameter] = free.bit_length() - 1
        for term in own:
            taken[term] |= free
    return colour
