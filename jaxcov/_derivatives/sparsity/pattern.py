"""Which parameters each term of a sum depends on, and which of them can move together.

A pattern is a boolean CSC matrix (terms, parameters).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcov._derivatives.sparsity.terms import NoStructure, Terms, turn_inward
from jaxcov._evaluation.memory import format_bytes, host_budget
from jaxcov._linalg.arrays import Array, Stream, irregular, run_starts

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# Colours, such that no term holds two parameters of one; and the pairs, listed by colours.
#
# All the parameters of a colour can move in one call, and each term then shows the effect of just
# one of them. In the same way, two colours that move together give a mixed difference for every
# pair of their parameters that share a term.

_MAX_WIDTH = 256  # parameters of one term; the calls grow as the square of this
_MASK_BITS = 63  # colours that a signed 64-bit integer can mark
_RECOLOURINGS = 2  # these often save a colour in a league, and further ones seldom do
_MAX_KEPT_INDICES = 2**24  # in the blocks that are kept; the others are built anew when wanted

Index = Array | slice


def _max_width(size: int) -> int:
    """The most parameters, out of `size`, that one term may have."""
    return min(size // 2, _MAX_WIDTH)


def too_wide(size: int) -> NoStructure:
    return NoStructure(
        f"some of its terms depend on too many parameters (the limit is {_max_width(size)})"
    )


class Members(NamedTuple):
    """The parameters of one colour that are in any term, and their entries in the pattern."""

    parameters: Array
    entries: slice
    starts: Array  # of each parameter's entries, within that slice
    terms: Index  # the term of each entry


class Block(NamedTuple):
    """The terms that hold a parameter of each of two colours, sorted by that pair."""

    pairs: Array  # (2, pairs)
    starts: Array  # of each pair's terms
    terms: Index
    first: Index  # for each of these terms, its place among the entries of the first colour
    second: Index


class Colouring:
    """A `pattern` (terms, parameters) with a `colour` for each parameter.

    Entry e says that `term[e]` depends on `parameter[e]`. The entries are sorted by colour, and
    then by parameter. `NoStructure` is raised if the colours would be too many to save any calls.
    """

    def __init__(self, pattern: "csc_array") -> None:
        limit = _max_width(pattern.shape[1])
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
        self.pattern, self.colour, self.count = pattern, colour, int(colour.max()) + 1
        self.term = arranged.indices.astype(np.intp)
        self.parameter = np.repeat(order, np.diff(arranged.indptr))
        self._kept: dict[tuple[int, int], Block] = {}
        self._kept_indices = 0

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

    def block(self, a: int, b: int) -> Block:
        """The pairs of colours `a` and `b` that share a term, with those terms.

        The terms of all the pairs together may be far more than the pattern has entries: 200,000
        rows with 20 covariates make 42 million. So blocks are kept only up to a limit.
        """
        if (a, b) in self._kept:
            return self._kept[a, b]
        own, other = self.members[a], self.members[b]
        place = np.full(self.pattern.shape[0], -1)  # of each term among the entries of colour a
        place[own.terms] = np.arange(own.entries.stop - own.entries.start)
        first = place[other.terms]
        second = np.flatnonzero(first >= 0)
        first = first[second]
        of_first, of_second = self.parameter[own.entries], self.parameter[other.entries]
        keys = of_second[second] * len(self.colour) + of_first[first]
        if (keys[1:] < keys[:-1]).any():
            order = np.argsort(keys, kind="stable")
            keys, first, second = keys[order], first[order], second[order]
        starts = run_starts(keys)[:-1]
        pairs = np.array([of_first[first[starts]], of_second[second[starts]]])
        indices = self.term[other.entries][second], first, second
        block = Block(pairs, starts, *map(_as_slice, indices))
        if self._kept_indices < _MAX_KEPT_INDICES:
            self._kept[a, b] = block
            self._kept_indices += sum(each.size for each in block if not isinstance(each, slice))
        return block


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


# The parameters of each term, found by moving groups of them and seeing which terms change.
#
# Parameters that are in a large part of all the terms are found first, by splitting groups. For the
# rest, write each parameter's position in base g. Moving all that share a digit shows, in g calls,
# the digits that each term has in that place. Digits of different parameters could combine in false
# ways. Random groups rule out most of those, and a few calls more rule out the rest. The
# calls grow as the logarithm of the size.
#
# A pattern is completed once the parameters' own scales are known. A dependence may be too weak to
# show at the first steps, or lie in a branch that they did not take. It stays hidden for as long as
# its parameter moves together with a known one of the same term, as the parameters of a colour
# always do. So parts of each colour are moved, to find terms that change although they should not.

UNSTEADY = "its terms depend on other parameters at every scale"
_HALVINGS = 2  # of each colour; each has an even chance to part a missed parameter from a known one
_MAX_COMPLETIONS = 8  # each finds nearly all that the last one left

# The first steps to try: a share of each parameter, or of a least size if that is larger; and
# whether all go upwards, for parameters that must stay positive, such as a rate near zero.
_TRIALS = (
    (2.0**-10, 1.0, False),
    (2.0**-10, 1.0, True),
    (2.0**-20, 1.0, False),
    (2.0**-10, 0.0, True),
    (2.0**-24, 0.0, True),
    (2.0**-36, 0.0, True),
)
_FURTHER = 1.75  # a parameter that moves goes this many steps from the origin, and the rest one
_FAR = 2.0 ** np.array([10, 20, 40])  # times its step, to see if a parameter has any effect
_SHORTER = 8.0 ** -np.arange(6)  # times the steps, where all of them together leave the domain
_SAMPLED = 6  # single parameters; a term that has all of them but one has most of the others too
_FIRST_GROUPS, _PARTS = 16, 4  # in the search for shared parameters
_BASE = 24  # about the best trade of calls in a place against the number of places
_GROUPS_PER_PARAMETER = 4  # of the widest term: a false candidate then survives one round in four
_MIN_GROUPS = 16  # with fewer, the rounds that are added cost more than the groups saved
_USUAL_ROUNDS = 4  # of groups in one place; for fewer parameters, each is tried alone
_MAX_ROUNDS = 8  # candidates that outlast so many are kept
_FEW_FALSE = 0.02  # of the candidates: so few add hardly any colours to the last test
_MAX_WIDTH_MARGIN = 2  # times the colours allowed: more are not due to false candidates
_CANDIDATE_BYTES = 64  # at the peak of the search, for each (term, parameter) that may be an entry
_MIN_SEARCH_BYTES = 2**31  # always allowed: a small max_memory is meant for the result
_NOT_FINITE = "it is not finite, or jumps, when all parameters move a little"


def first_steps(terms: Terms) -> Array:
    """Steps (n,) that change the terms visibly but not greatly, before any scale is known."""
    jitter = irregular(terms.size, Stream.PATTERN_STEPS)
    for share, min_size, upwards in _TRIALS:
        size = np.maximum(np.abs(terms.origin), min_size)
        size = share * np.where(size > 0, size, share)
        steps = turn_inward(terms.base, size * (np.abs(jitter) if upwards else jitter))
        (moved,) = terms.at([_FURTHER * steps])
        if (np.abs(moved - terms.value) <= 1 + np.abs(terms.value)).all():
            return steps
    raise NoStructure(_NOT_FINITE)


def find_pattern(terms: Terms, steps: Array) -> "csc_array":
    """The pattern of the terms within `steps`, or further out for parameters that show nothing.

    It is probed one step from the origin, since a * b at (0, 0) changes with neither alone.
    """
    pattern = _search_pattern(Probe.near(terms, steps))
    if (wider := _widen_idle_steps(terms, steps, pattern)) is None:
        return pattern
    pattern = pattern + _search_pattern(Probe.near(terms, wider))
    if _widen_idle_steps(terms, wider, pattern) is not None:
        raise NoStructure("some parameters have an effect only far from the point")
    return pattern


def _widen_idle_steps(terms: Terms, steps: Array, pattern: "csc_array") -> Array | None:
    """Wider steps for the parameters that are in no term, if those show an effect after all."""
    idle = np.diff(pattern.indptr) == 0
    if not idle.any():
        return None
    trials = [np.where(idle, turn_inward(terms.base, far * steps), steps) for far in _FAR]
    near, *far = terms.at([steps, *trials])
    slack = terms.slack(near)
    changed = (trial for trial, values in zip(trials, far) if (np.abs(values - near) > slack).any())
    return next(changed, None)


def _make_pattern(terms: Terms, term: Array, parameter: Array) -> "csc_array":
    """The pattern with these (term, parameter) entries."""
    from scipy.sparse import csc_array

    entries = np.ones(len(term), dtype=bool), (term, parameter)
    return csc_array(entries, shape=(terms.count, terms.size))


@dataclass(frozen=True)
class Probe:
    """Moves groups of parameters by `moves`, from the point that is `start` from the origin.

    A term has not changed if it lies between `low` and `high`, which are around its value there.
    """

    terms: Terms
    start: Array
    moves: Array
    low: Array
    high: Array

    @classmethod
    def near(cls, terms: Terms, steps: Array) -> "Probe":
        """Onwards from one step away, with the steps shortened until they keep to the domain."""
        for share in _SHORTER:
            start, moves = share * steps, share * (_FURTHER - 1) * steps
            value, further = terms.at([start, start + moves])
            if not np.isnan(value + further).any():
                terms.measure_scatter(start, value)
                slack = terms.slack(value)
                return cls(terms, start, moves, value - slack, value + slack)
        raise NoStructure(_NOT_FINITE)

    @classmethod
    def at_origin(cls, terms: Terms, steps: Array) -> "Probe":
        moves, slack = turn_inward(terms.base, steps), terms.slack(terms.value)
        return cls(terms, 0 * steps, moves, terms.value - slack, terms.value + slack)

    def values(self, groups: list[Array]) -> Iterator[Array]:
        """For each group of parameters, the terms when it moves."""

        def move(group: Array) -> Array:
            steps = self.start.copy()
            steps[group] += self.moves[group]
            return steps

        return self.terms.at(map(move, groups))

    def changes(self, groups: list[Array]) -> Iterator[Array]:
        """For each group of parameters, a mask of the terms that change when it moves."""
        return (~((values >= self.low) & (values <= self.high)) for values in self.values(groups))


def _search_pattern(probe: Probe) -> "csc_array":
    """The pattern that the moves of `probe` show. Raises `NoStructure` if a term is too wide."""
    size, jitter = probe.terms.size, np.abs(irregular(_SAMPLED, Stream.PATTERN_SAMPLE)) - 1
    sampled = ((np.arange(_SAMPLED) + jitter) * size / _SAMPLED).astype(int)
    if sum(probe.changes(list(sampled[:, None])), np.uint8(0)).max() >= _SAMPLED - 1:
        raise too_wide(size)
    shared = _find_shared(probe)
    term, parameter = _search_by_digits(probe, np.delete(np.arange(size), list(shared)))
    rows = np.concatenate([term, *shared.values()])
    columns = np.concatenate([parameter, *(np.full(len(own), i) for i, own in shared.items())])
    return _make_pattern(probe.terms, rows, columns)


def _find_shared(probe: Probe) -> dict[int, Array]:
    """The parameters that are in a large part of all the terms, each with its terms."""
    size, count = probe.terms.size, probe.terms.count
    groups = np.array_split(np.arange(size), min(_FIRST_GROUPS, size))
    touched = [np.flatnonzero(changed) for changed in probe.changes(groups)]
    # A group may hold a shared parameter if it changes far more terms than the usual group.
    many = np.clip(_PARTS * np.median([len(own) for own in touched]), count / 8, count / 2)
    shared: dict[int, Array] = {}
    while heavy := [(group, own) for group, own in zip(groups, touched) if len(own) > many]:
        shared |= {int(group[0]): own for group, own in heavy if len(group) == 1}
        if max(len(heavy), len(shared)) > _max_width(size):
            raise too_wide(size)
        divisible = [group for group, _ in heavy if len(group) > 1]
        groups = [part for own in divisible for part in np.array_split(own, min(_PARTS, len(own)))]
        touched = [np.flatnonzero(changed) for changed in probe.changes(groups)]
    return shared


def _search_by_digits(probe: Probe, which: Array) -> tuple[Array, Array]:
    """The (term, parameter) entries of the parameters `which`.

    A candidate is a term and a prefix: the leading digits of a position in `which`. Each place
    extends the prefixes by the digits that their terms have there.
    """
    count = len(which)
    places = max(int(np.ceil(np.log(max(count, 1)) / np.log(_BASE))), 1)
    base = int(np.ceil(count ** (1 / places)))
    term, prefix = np.arange(probe.terms.count), np.zeros(probe.terms.count, dtype=int)
    # A term has at least as many parameters as the disjoint groups that were seen to change it.
    min_width = np.zeros(probe.terms.count, dtype=int)
    for place in reversed(range(places)):
        prefixes = np.arange(count) // base**place
        hit = _hits_by_label(probe, which, prefixes % base, base)
        digits = hit.sum(axis=0)
        min_width = np.maximum(min_width, digits)
        groups = max(_GROUPS_PER_PARAMETER * digits.max(), _MIN_GROUPS)
        if place == places - 1 > 0 and count <= base + _USUAL_ROUNDS * groups:
            touched = [np.flatnonzero(changed) for changed in probe.changes(list(which[:, None]))]
            return np.concatenate(touched), np.repeat(which, [len(own) for own in touched])
        _require_memory(probe.terms, digits[term].sum())
        # A term with several prefixes and several digits does not have all their combinations.
        ambiguous = (np.bincount(term, minlength=len(digits)) > 1) & (digits > 1)
        candidate, digit = np.divmod(np.flatnonzero(np.ascontiguousarray(hit.T)[term]), base)
        term, prefix = term[candidate], prefix[candidate] * base + digit
        exists = prefix <= prefixes[-1]
        term, prefix = term[exists], prefix[exists]
        if ambiguous.any():
            term, prefix, seen = _drop_false_candidates(
                probe, which, prefixes, term, prefix, groups
            )
            min_width = np.maximum(min_width, seen)
    return _keep_true_entries(probe, term, which[prefix], min_width)


def _drop_false_candidates(
    probe: Probe, which: Array, prefixes: Array, term: Array, prefix: Array, groups: int
) -> tuple[Array, Array, Array]:
    """Move random groups of prefixes, and keep a candidate only if its term changes with them.

    Also returns, for each term, the most groups that changed it in one round.
    """
    count, seen = prefixes[-1] + 1, np.zeros(probe.terms.count, dtype=int)
    generator = np.random.default_rng(count)
    for _ in range(_MAX_ROUNDS):
        groups = min(groups, count)
        label = generator.permutation(count) % groups
        hit = _hits_by_label(probe, which, label[prefixes], groups)
        kept = hit[label[prefix], term]
        seen = np.maximum(seen, hit.sum(axis=0))
        term, prefix, width = term[kept], prefix[kept], seen.max()
        if width > _max_width(probe.terms.size):
            raise too_wide(probe.terms.size)
        # A false candidate survives if its group happens to be one of its term's true ones.
        still_false = np.sum(~kept) * width / max(groups - width, 1)
        settled = still_false <= _FEW_FALSE * len(term) and np.bincount(term).max() <= 2 * width
        if settled or groups == count:
            break
        groups = max(_GROUPS_PER_PARAMETER * width, _MIN_GROUPS)
    return term, prefix, seen


def _keep_true_entries(
    probe: Probe, term: Array, parameter: Array, min_width: Array
) -> tuple[Array, Array]:
    """Test each candidate of the terms that have more than their `min_width` (terms,).

    Those candidates are coloured, so that a call moves only one of each term, which makes the test
    exact. One false entry can add a colour to the Hessian, and that costs far more calls.
    """
    doubtful = np.flatnonzero((np.bincount(term, minlength=len(min_width)) > min_width)[term])
    if not doubtful.size:
        return term, parameter
    moved, column = np.unique(parameter[doubtful], return_inverse=True)
    colour = greedy_colours(
        _make_pattern(probe.terms, term[doubtful], parameter[doubtful])[:, moved]
    )
    if colour.max() >= _MAX_WIDTH_MARGIN * _max_width(probe.terms.size):
        return term, parameter  # the colouring of the whole pattern will refuse it
    hit = _hits_by_label(probe, moved, colour, colour.max() + 1)
    false = doubtful[~hit[colour[column], term[doubtful]]]
    return np.delete(term, false), np.delete(parameter, false)


def _hits_by_label(probe: Probe, which: Array, label: Array, count: int) -> Array:
    """(labels, terms): whether the term changes when the parameters with that label move."""
    return np.array(list(probe.changes([which[label == each] for each in range(count)])))


def _require_memory(terms: Terms, candidates: int) -> None:
    needed, budget = _CANDIDATE_BYTES * int(candidates), host_budget(terms.evaluator.problem)
    if needed > max(budget, _MIN_SEARCH_BYTES):
        raise NoStructure(
            f"the search for the parameters of each term needs about {format_bytes(needed)}"
        )


def complete_pattern(
    terms: Terms, colouring: Colouring, steps: Array, piecewise: bool
) -> Colouring:
    """`colouring` itself if no move within `steps` contradicts it, and otherwise a fuller one.

    A smooth function is tested on random halves of each colour. A `piecewise` one may hide a
    lone dependence, so every two parameters of a colour are then parted, from three points.
    """
    away = Probe.near(terms, turn_inward(terms.base, steps / 2))
    if not piecewise:
        if not _find_stray_terms(away, colouring, _random_halves(colouring)):
            return colouring
        colouring = Colouring(colouring.pattern + _search_pattern(away))
    probes = away, Probe.at_origin(terms, steps), Probe.at_origin(terms, -steps)
    for attempt in range(_MAX_COMPLETIONS):
        groups = [part for own in _colour_groups(colouring) for part in _bisections(own) or [own]]
        missed = [each for probe in probes for each in _find_missed(probe, colouring, groups)]
        # What only two parameters change together lies in a branch that neither reaches alone.
        if not any(term.size for term, _ in missed):
            return colouring
        pattern = colouring.pattern + _make_pattern(terms, *np.hstack(missed))
        if attempt == 0 and piecewise:  # a new search also finds many parameters of one term
            pattern += _search_pattern(away)
        colouring = Colouring(pattern)
    raise NoStructure(UNSTEADY)


def _find_stray_terms(
    probe: Probe, colouring: Colouring, groups: list[Array]
) -> list[tuple[Array, Array]]:
    """The groups that change terms other than their own, each with those terms."""
    pattern, found = colouring.pattern, []
    for group, values in zip(groups, probe.values(groups)):
        members = colouring.members[colouring.colour[group[0]]]
        moved = np.zeros(pattern.shape[1], dtype=bool)
        moved[group] = True
        changed = (values < probe.low) | (values > probe.high)  # NaN, outside the domain, is not
        changed[members.terms] &= ~moved.take(colouring.parameter[members.entries])
        if changed.any():
            found.append((group, np.flatnonzero(changed)))
    return found


def _find_missed(
    probe: Probe, colouring: Colouring, groups: list[Array]
) -> list[tuple[Array, Array]]:
    """(term, parameter) entries that the pattern lacks, at most one for each term.

    A stray term that just one parameter of a group changes does so with exactly one half of each
    bisection, which spells out that parameter's position in binary.
    """
    found, explained = [], np.zeros(probe.terms.count, dtype=bool)
    for group, stray in _find_stray_terms(probe, colouring, groups):
        if not (stray := stray[~explained[stray]]).size:
            continue
        changed = np.array([each[stray] for each in probe.changes(_bisections(group))], dtype=bool)
        zero, one = changed.reshape(-1, 2, len(stray)).swapaxes(0, 1)
        position = 2 ** np.arange(len(one)) @ one
        alone = (zero != one).all(axis=0) & (position < len(group))
        found.append((stray[alone], group[position[alone]]))
        explained[stray[alone]] = True
    return found


def _bisections(group: Array) -> list[Array]:
    """The members with a 0, and then with a 1, in each binary digit of their position."""
    digits = (np.arange(len(group)) >> place & 1 for place in range((len(group) - 1).bit_length()))
    return [group[digit == value] for digit in digits for value in (0, 1)]


def _colour_groups(colouring: Colouring) -> list[Array]:
    return [np.flatnonzero(colouring.colour == each) for each in range(colouring.count)]


def _random_halves(colouring: Colouring) -> list[Array]:
    """Random halves of each colour, and their complements. A lone parameter is moved once."""
    halves = irregular((_HALVINGS, len(colouring.colour)), Stream.PATTERN_HALVES) > 0
    groups = []
    for own in _colour_groups(colouring):
        groups += [own[side[own]] for side in (*halves, *~halves)] if len(own) > 1 else [own]
    return [group for group in groups if group.size]
