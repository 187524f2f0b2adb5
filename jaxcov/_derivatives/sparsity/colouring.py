"""Colours the parameters so that no term holds two of one colour, and lists the pairs by colours.

All the parameters of a colour can move in one call, and each term then shows the effect of just
one of them. In the same way, two colours that move together give a mixed difference for every
pair of their parameters that share a term.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcov._derivatives.sparsity.pattern import max_width, too_wide
from jaxcov._derivatives.sparsity.values import NoStructure
from jaxcov._linalg.arrays import Array, run_starts

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_MASK_BITS = 63  # colours that a signed 64-bit integer can mark
_MAX_KEPT_INDICES = 2**24  # in the blocks that are kept; the others are built anew when wanted

Index = Array | slice


class Members(NamedTuple):
    """The parameters of one colour that are in any term, and their entries in the pattern."""

    parameters: Array
    entries: slice
    starts: Array  # of each parameter's entries, within that slice
    terms: Index  # the term of each entry


@dataclass(frozen=True, eq=False)
class Colouring:
    """A `pattern` (terms, parameters) with a `colour` for each parameter.

    Entry e says that `term[e]` depends on `parameter[e]`. The entries are sorted by colour, and
    then by parameter.
    """

    pattern: "csc_array"
    colour: Array
    term: Array
    parameter: Array

    @classmethod
    def of(cls, pattern: "csc_array") -> "Colouring":
        """Raises `NoStructure` if the colours would be too many to save any calls."""
        limit = max_width(pattern.shape[1])
        if np.bincount(pattern.indices).max(initial=0) > limit:
            raise too_wide(pattern.shape[1])
        colour = _greedy_colours(pattern)
        if colour.max() >= limit:
            raise NoStructure(
                "too many of its parameters share terms with one another (they cannot be put "
                f"into {limit} groups in which no two share a term)"
            )
        order = np.argsort(colour, kind="stable")
        arranged = pattern[:, order]
        term = arranged.indices.astype(np.intp)
        return cls(pattern, colour, term, np.repeat(order, np.diff(arranged.indptr)))

    @cached_property
    def count(self) -> int:
        return int(self.colour.max()) + 1

    @cached_property
    def members(self) -> list[Members]:
        """Those of each colour."""
        limits = np.searchsorted(self.colour[self.parameter], np.arange(self.count + 1))
        found = []
        for entries in (slice(*ends) for ends in pairwise(limits)):
            own = self.parameter[entries]
            starts = run_starts(own)[:-1]
            found.append(Members(own[starts], entries, starts, _as_slice(self.term[entries])))
        return found

    @cached_property
    def crossings(self) -> "Crossings":
        return Crossings(self.members, self.term, self.parameter, self.pattern.shape)


class Block(NamedTuple):
    """The terms that hold a parameter of each of two colours, sorted by that pair."""

    terms: Index
    first: Index  # for each of these terms, its place among the entries of the first colour
    second: Index
    starts: Array  # of each pair's terms


class Crossings:
    """The pairs of parameters that share a term, in blocks that have the same two colours.

    The terms of all the pairs together may be far more than the pattern has entries: 200,000 rows
    with 20 covariates make 42 million. So blocks are kept only while they take little memory.

    Attributes:
        first, second: The parameters (pairs,) of each pair.
        colours: The two colours (blocks, 2) of each block.
        starts: The first pair of each block, and then the number of pairs.
    """

    def __init__(
        self, members: list[Members], term: Array, parameter: Array, shape: tuple[int, int]
    ) -> None:
        self._terms = [term[own.entries] for own in members]
        self._parameters = [parameter[own.entries] for own in members]
        self._term_count, self._size = shape
        self._kept: dict[int, Block] = {}
        none = np.zeros(0, dtype=int)
        firsts, seconds, colours, indices = [none], [none], [], 0
        for a in range(len(members)):
            places = self._places(a)
            for b in range(a + 1, len(members)):
                block, first, second = self._build(a, b, places)
                if not first.size:
                    continue
                indices += sum(index.size for index in block if not isinstance(index, slice))
                if indices <= _MAX_KEPT_INDICES:
                    self._kept[len(colours)] = block
                firsts.append(first)
                seconds.append(second)
                colours.append((a, b))
        self.first, self.second = np.concatenate(firsts), np.concatenate(seconds)
        self.colours = np.array(colours, dtype=int).reshape(-1, 2)
        self.starts = np.cumsum([len(each) for each in firsts])

    def block(self, number: int) -> Block:
        if number in self._kept:
            return self._kept[number]
        a, b = self.colours[number]
        return self._build(a, b, self._places(a))[0]

    def _places(self, colour: int) -> Array:
        """For each term, its place among the entries of this colour, or -1 if it has none."""
        places = np.full(self._term_count, -1)
        places[self._terms[colour]] = np.arange(len(self._terms[colour]))
        return places

    def _build(self, a: int, b: int, places: Array) -> tuple[Block, Array, Array]:
        """The block of colours `a` and `b`, and the two parameters of each of its pairs."""
        first = places.take(self._terms[b])
        second = np.flatnonzero(first >= 0)
        first = first.take(second)
        # The entries of b are in the order of its parameters, so these keys are nearly sorted.
        keys = self._parameters[b].take(second) * self._size + self._parameters[a].take(first)
        if (keys[1:] < keys[:-1]).any():
            order = np.argsort(keys, kind="stable")
            keys, first, second = keys[order], first[order], second[order]
        starts = run_starts(keys)[:-1]
        block = Block(*map(_as_slice, (self._terms[b].take(second), first, second)), starts)
        of_b, of_a = np.divmod(keys[starts], self._size)
        return block, of_a, of_b


def _as_slice(index: Array) -> Index:
    """A slice for consecutive indices, as a shared parameter has. It reads without a copy."""
    if index.size and index[-1] - index[0] + 1 == index.size and (index[1:] > index[:-1]).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index


def _greedy_colours(pattern: "csc_array") -> Array:
    """Each parameter takes the first colour that none of its terms has, the busiest first."""
    counts = np.diff(pattern.indptr)
    order = np.argsort(-counts, kind="stable")
    colour, masks = np.zeros(len(order), dtype=int), np.zeros(pattern.shape[0], dtype=np.int64)
    # Any two parameters that are each in most terms share one, so their colours need no search.
    common = min(int(np.sum(2 * counts > len(masks))), _MASK_BITS)
    colour[order[:common]] = np.arange(common)
    for own in order[:common]:
        masks[pattern.indices[pattern.indptr[own] : pattern.indptr[own + 1]]] |= 1 << colour[own]

    # The search is sequential, and Python's lists and integers are the quickest for it.
    rest = pattern[:, order[common:]]
    terms, taken = rest.indices.tolist(), masks.tolist()  # for each term, a bit for each colour
    chosen = []
    for start, stop in pairwise(rest.indptr.tolist()):
        own, used = terms[start:stop], 0
        for term in own:
            used |= taken[term]
        lowest_free = ~used & (used + 1)
        chosen.append(lowest_free.bit_length() - 1)
        for term in own:
            taken[term] |= lowest_free
    colour[order[common:]] = chosen
    return colour
