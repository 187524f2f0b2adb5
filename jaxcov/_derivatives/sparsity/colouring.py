"""Colours the parameters so that no term holds two of one colour, and lists the pairs by colours.

All the parameters of a colour can move in one call, and each term then shows the effect of just
one of them. In the same way, two colours that move together give a mixed difference for every
pair of their parameters that share a term.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcov._derivatives.sparsity.values import NoStructure
from jaxcov._linalg.arrays import Array, run_starts

if TYPE_CHECKING:
    from scipy.sparse import csc_array

_MAX_WIDTH = 256  # parameters of one term; the calls grow as the square of this
_MASK_BITS = 63  # colours that a signed 64-bit integer can mark
_RECOLOURINGS = 2  # these often save a colour in a league, and further ones seldom do
_MAX_KEPT_INDICES = 2**24  # in the blocks that are kept; the others are built anew when wanted
_PIECE_ENTRIES = 2**16  # of the colours whose blocks are built together, to spare NumPy's overhead

Index = Array | slice


def max_width(size: int) -> int:
    """The most parameters, out of `size`, that one term may have."""
    return min(size // 2, _MAX_WIDTH)


def too_wide(size: int) -> NoStructure:
    return NoStructure(
        f"some of its terms depend on too many parameters (the limit is {max_width(size)})"
    )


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
        width = np.bincount(pattern.indices).max(initial=0)
        if width > limit:
            raise too_wide(pattern.shape[1])
        colour = greedy_colours(pattern)
        for _ in range(_RECOLOURINGS):
            if 0 < width <= colour.max() < _MASK_BITS:  # no colouring has fewer than `width`
                colour = _recolour(pattern, colour)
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
        return Crossings(self)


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

    def __init__(self, colouring: Colouring) -> None:
        self._term, self._parameter = colouring.term, colouring.parameter
        self._term_count, self._size = colouring.pattern.shape
        # The first entry of each colour, and then the number of entries.
        self._limits = np.array([0, *(own.entries.stop for own in colouring.members)])
        self._kept: dict[int, Block] = {}
        colours: list[tuple[int, int]] = []
        pairs, indices = [np.zeros((2, 0), dtype=int)], 0
        for a in range(colouring.count):
            later = np.arange(a + 1, colouring.count)
            for start, stop in pairwise(run_starts(self._limits[later] // _PIECE_ENTRIES)):
                for b, block, own in self._build(a, later[start:stop]):
                    indices += sum(each.size for each in block if not isinstance(each, slice))
                    if indices <= _MAX_KEPT_INDICES:
                        self._kept[len(colours)] = block
                    pairs.append(own)
                    colours.append((a, b))
        self.first, self.second = np.concatenate(pairs, axis=1)
        self.colours = np.array(colours, dtype=int).reshape(-1, 2)
        self.starts = np.cumsum([own.shape[1] for own in pairs])

    def block(self, number: int) -> Block:
        if number in self._kept:
            return self._kept[number]
        ((_, block, _),) = self._build(self.colours[number, 0], self.colours[number, 1:])
        return block

    def _build(self, a: int, others: Array) -> Iterator[tuple[int, Block, Array]]:
        """For each of the consecutive `others`: that colour, its block with `a`, and the pairs."""
        own, limits = slice(*self._limits[a : a + 2]), self._limits[others[0] : others[-1] + 2]
        place = np.full(self._term_count, -1)  # of each term among the entries of colour a
        place[self._term[own]] = np.arange(own.stop - own.start)
        first = place.take(self._term[limits[0] : limits[-1]])
        second = np.flatnonzero(first >= 0)
        first = first.take(second)
        second += limits[0]
        ends = np.searchsorted(second, limits)
        of_first, of_second = self._parameter[own].take(first), self._parameter.take(second)
        new_pair = np.diff(of_second, prepend=-1) != 0
        if first.size and of_first.min() < of_first.max():
            # The entries are in runs by the second parameter. Sort each run by the first.
            order = np.argsort(np.cumsum(new_pair) * self._size + of_first, kind="stable")
            first, second, of_first = first.take(order), second.take(order), of_first.take(order)
            new_pair[1:] |= of_first[1:] != of_first[:-1]
        starts, terms = np.flatnonzero(new_pair), self._term.take(second)
        pairs = np.array([of_first.take(starts), of_second.take(starts)])
        pair_ends = np.searchsorted(starts, ends)
        for k in np.flatnonzero(np.diff(ends)).tolist():
            part, own_pairs = slice(*ends[k : k + 2]), slice(*pair_ends[k : k + 2])
            indices = terms[part].copy(), first[part].copy(), second[part] - limits[k]
            terms_index, first_index, second_index = map(_as_slice, indices)
            block = Block(terms_index, first_index, second_index, starts[own_pairs] - part.start)
            yield int(others[k]), block, pairs[:, own_pairs]


def _as_slice(index: Array) -> Index:
    """A slice for consecutive indices, as a shared parameter has. It reads without a copy."""
    if index.size and index[-1] - index[0] + 1 == index.size and (index[1:] > index[:-1]).all():
        return slice(int(index[0]), int(index[-1]) + 1)
    return index


def greedy_colours(pattern: "csc_array") -> Array:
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


def _recolour(pattern: "csc_array", colour: Array) -> Array:
    """Greedy colours again, taking the old colours in reverse (Culberson's iterated greedy).

    This never adds a colour and may save one, and the calls grow as the square of their number.
    The parameters of an old colour share no term, so they can all choose at once.
    """
    sizes, counts = np.bincount(colour), np.diff(pattern.indptr)
    used = np.flatnonzero(counts)
    # A shared parameter has a colour to itself, and keeps its place at the front.
    is_shared = (sizes[colour] == 1) & (2 * counts > pattern.shape[0])
    turn = np.where(is_shared, colour - len(sizes), len(sizes) - colour)[used]
    order = np.argsort(turn, kind="stable")
    arranged = pattern[:, used[order]]
    terms, starts = arranged.indices.astype(np.intp), arranged.indptr
    masks, chosen = np.zeros(pattern.shape[0], dtype=np.int64), np.zeros_like(colour)
    for first, last in pairwise(run_starts(turn[order]).tolist()):
        own, parameters = terms[starts[first] : starts[last]], used[order[first:last]]
        taken = np.bitwise_or.reduceat(masks[own], starts[first:last] - starts[first])
        lowest_free = ~taken & (taken + 1)
        masks[own] |= np.repeat(lowest_free, counts[parameters])
        chosen[parameters] = np.frexp(lowest_free)[1] - 1
    return chosen
