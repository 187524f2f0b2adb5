"""Finds the parameters of each term, by moving groups and seeing which terms change.

Write each parameter's position in base g. Moving all that share a digit shows, in g calls, the
digits that each term has in that place. Digits of different parameters could combine in false
ways, and random groups then rule those out. The calls grow as the logarithm of the size.
"""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxcov._derivatives.sparsity.values import NoStructure, Terms, memberships, turn_inward
from jaxcov._linalg.arrays import Array, irregular

if TYPE_CHECKING:
    from scipy.sparse import csc_array

# For the first steps: their size relative to a parameter, the least size of one, and if all rise.
_TRIALS = (
    (2.0**-10, 1.0, False),
    (2.0**-10, 1.0, True),
    (2.0**-20, 1.0, False),
    (2.0**-10, 0.0, True),
    (2.0**-24, 0.0, True),
    (2.0**-36, 0.0, True),
)
_FURTHER = 1.75  # a parameter that moves goes this many steps from the origin, and the rest one
_SAMPLED = 6  # single parameters; a term that has all of them but one has most of the others too
_FIRST_GROUPS, _PARTS = 16, 4  # in the search for shared parameters
_BASE = 24  # about the best trade of calls in a place against the number of places
_GROUPS_PER_PARAMETER = 4  # of the widest term: a false candidate then survives one round in four
_LEAST_GROUPS = 16
_MOST_ROUNDS = 8  # of random groups in one place; with no more parameters, try each alone
_FEW_FALSE = 0.005  # of the candidates; a false one costs a little time and no accuracy
_FAR = 2.0 ** np.array([10, 20, 40])  # times its step, to see if a parameter has any effect
_SHORTER = 8.0 ** -np.arange(6)  # times the steps, where all of them together leave the domain
_NOT_FINITE = "it is not finite, or jumps, when all parameters move a little"
WIDEST_TERM = 256  # parameters; the calls grow as the square of this
MOST_ENTRIES = 2**25  # (term, parameter) or (term, pair) entries, which bounds the memory


def max_width(size: int) -> int:
    """The most parameters, out of `size`, that one term may have."""
    return min(size // 2, WIDEST_TERM)


def too_wide(size: int) -> NoStructure:
    return NoStructure(
        f"some of its terms depend on too many parameters (the limit is {max_width(size)})"
    )


def first_steps(terms: Terms) -> Array:
    """Steps that change the terms visibly but not greatly, before any scale is known."""
    jitter = irregular(terms.size, 20)
    for share, least, rising in _TRIALS:
        size = np.maximum(np.abs(terms.origin), least)
        size = share * np.where(size > 0, size, share)
        steps = turn_inward(terms.base, size * (np.abs(jitter) if rising else jitter))
        (moved,) = terms.at([_FURTHER * steps])
        if (np.abs(moved - terms.value) <= 1 + np.abs(terms.value)).all():
            return steps
    raise NoStructure(_NOT_FINITE)


def find_pattern(terms: Terms, steps: Array) -> "csc_array":
    """A matrix of terms by parameters, true where the term depends on the parameter.

    It is probed one step from the origin, since a * b at (0, 0) changes with neither alone.
    """
    pattern = Probe.near(terms, steps).pattern()
    for last in (False, True):
        idle = np.diff(pattern.indptr) == 0
        wider = _steps_with_effect(terms, steps, idle) if idle.any() else None
        if wider is None:
            return pattern
        if not last:
            steps, pattern = wider, pattern + Probe.near(terms, wider).pattern()
    raise NoStructure("some parameters have an effect only far from the point")


def _steps_with_effect(terms: Terms, steps: Array, idle: Array) -> Array | None:
    """Wider steps for the `idle` parameters, if those show that they are not idle after all."""
    trials = [np.where(idle, turn_inward(terms.base, far * steps), steps) for far in _FAR]
    near, *far = terms.at([steps, *trials])
    changed = (trial for trial, values in zip(trials, far) if (np.abs(values - near) > 0).any())
    return next(changed, None)


def bisections(group: Array) -> list[Array]:
    """The members with a 0, and then with a 1, in each binary digit of their position."""
    digits = (np.arange(len(group)) >> place & 1 for place in range((len(group) - 1).bit_length()))
    return [group[digit == value] for digit in digits for value in (0, 1)]


def pattern_of(terms: Terms, term: Array, parameter: Array) -> "csc_array":
    from scipy.sparse import csc_array

    entries = np.ones(len(term), dtype=bool), (term, parameter)
    return csc_array(entries, shape=(terms.count, terms.size))


class Probe:
    """Moves groups of parameters by `moves`, from the point that is `start` from the origin."""

    def __init__(self, terms: Terms, start: Array, moves: Array, value: Array) -> None:
        self.terms, self.start, self.moves, self.value = terms, start, moves, value
        self.widest = max_width(terms.size)

    @classmethod
    def near(cls, terms: Terms, steps: Array) -> "Probe":
        """Onwards from one step away, with the steps shortened until they keep to the domain."""
        for share in _SHORTER:
            start, moves = share * steps, share * (_FURTHER - 1) * steps
            value, further = terms.at([start, start + moves])
            if not np.isnan(value + further).any():
                return cls(terms, start, moves, value)
        raise NoStructure(_NOT_FINITE)

    @classmethod
    def at_origin(cls, terms: Terms, steps: Array) -> "Probe":
        return cls(terms, 0 * steps, turn_inward(terms.base, steps), terms.value)

    def strays(self, pattern: "csc_array", groups: list[Array]) -> list[tuple[Array, Array]]:
        """The groups that change terms other than their own, each with those terms."""
        owner, widths = np.zeros(self.terms.size, dtype=bool), np.diff(pattern.indptr)
        found = []
        for group, values in zip(groups, self._values(groups)):
            owner[:], owner[group] = False, True
            changed = np.abs(values - self.value) > 0  # a move out of the domain shows nothing
            changed[pattern.indices[np.repeat(owner, widths)]] = False
            if changed.any():
                found.append((group, np.flatnonzero(changed)))
        return found

    def culprits(self, group: Array, stray: Array) -> tuple[Array, Array]:
        """(term, parameter) entries for the `stray` terms that just one of `group` changes."""
        changed = np.array([each[stray] for each in self._changed(bisections(group))], dtype=bool)
        zero, one = changed.reshape(-1, 2, len(stray)).swapaxes(0, 1)
        position = 2 ** np.arange(len(one)) @ one
        alone = (zero != one).all(axis=0) & (position < len(group))
        return stray[alone], group[position[alone]]

    def pattern(self) -> "csc_array":
        size = self.terms.size
        sampled = (np.arange(_SAMPLED) + np.abs(irregular(_SAMPLED, 21)) - 1) * size / _SAMPLED
        alone = list(sampled.astype(int)[:, None])
        if np.sum(list(self._changed(alone)), axis=0).max() >= _SAMPLED - 1:
            raise too_wide(self.terms.size)
        shared = self._shared()
        rest = np.delete(np.arange(size), list(shared))
        term, parameter = self._by_digits(rest)
        rows = np.concatenate([term, *shared.values()])
        columns = np.concatenate([parameter, *(np.full(len(k), i) for i, k in shared.items())])
        return pattern_of(self.terms, rows, columns)

    def _changed(self, groups: list[Array]) -> Iterator[Array]:
        """For each group of parameters, the terms that change when it moves."""
        return (values != self.value for values in self._values(groups))

    def _values(self, groups: list[Array]) -> Iterator[Array]:
        def table(part: slice) -> Array:
            row, parameter = memberships(groups[part])
            steps = np.tile(self.start, (part.stop - part.start, 1))
            steps[row, parameter] += self.moves[parameter]
            return steps

        return self.terms.rows(len(groups), table)

    def _shared(self) -> dict[int, Array]:
        """The parameters that are in a large part of all terms, each with its terms."""
        groups = np.array_split(np.arange(self.terms.size), min(_FIRST_GROUPS, self.terms.size))
        shared: dict[int, Array] = {}
        many = None
        while groups:
            touched = [np.flatnonzero(changed) for changed in self._changed(groups)]
            if many is None:
                usual = np.median([len(each) for each in touched])
                many = np.clip(_PARTS * usual, self.terms.count / 8, self.terms.count / 2)
            heavy = [(group, each) for group, each in zip(groups, touched) if len(each) > many]
            shared |= {int(group[0]): each for group, each in heavy if len(group) == 1}
            groups = [
                part
                for group, _ in heavy
                if len(group) > 1
                for part in np.array_split(group, min(_PARTS, len(group)))
            ]
            if len(heavy) > self.widest or len(shared) > self.widest:
                raise too_wide(self.terms.size)
        return shared

    def _by_digits(self, which: Array) -> tuple[Array, Array]:
        """(term, parameter) entries. A node is the positions that share their leading digits."""
        count = len(which)
        places = max(int(np.ceil(np.log(max(count, 1)) / np.log(_BASE))), 1)
        base = int(np.ceil(count ** (1 / places)))
        term, node = np.arange(self.terms.count), np.zeros(self.terms.count, dtype=int)
        for place in reversed(range(places)):
            nodes = np.arange(count) // base**place
            hit = self._hits(which, nodes % base, base)
            digits = hit.sum(axis=1)
            groups = max(_GROUPS_PER_PARAMETER * digits.max(), _LEAST_GROUPS)
            if place == places - 1 > 0 and count <= _MOST_ROUNDS * groups:
                return self._one_by_one(which)
            doubtful = (np.bincount(term, minlength=len(hit)) > 1) & (digits > 1)
            if digits[term].sum() > MOST_ENTRIES:
                raise too_wide(self.terms.size)
            entry, digit = np.divmod(np.flatnonzero(hit[term]), base)
            term, node = term[entry], node[entry] * base + digit
            term, node = term[node <= nodes[-1]], node[node <= nodes[-1]]
            if doubtful.any():
                term, node = self._pruned(which, nodes, term, node, groups)
        return term, which[node]

    def _one_by_one(self, which: Array) -> tuple[Array, Array]:
        touched = [np.flatnonzero(changed) for changed in self._changed(list(which[:, None]))]
        return np.concatenate(touched), np.repeat(which, [len(each) for each in touched])

    def _pruned(
        self, which: Array, nodes: Array, term: Array, node: Array, groups: int
    ) -> tuple[Array, Array]:
        """Without the candidates (`term`, `node`) that random groups of nodes show to be false."""
        count = nodes[-1] + 1
        generator = np.random.default_rng(count)
        for _ in range(_MOST_ROUNDS):
            groups = min(groups, count)
            label = generator.permutation(count) % groups
            hit = self._hits(which, label[nodes], groups)
            kept = hit[term, label[node]]
            term, node, seen = term[kept], node[kept], hit.sum(axis=1).max()
            if seen > self.widest:
                raise too_wide(self.terms.size)
            settled = np.mean(~kept) <= _FEW_FALSE and np.bincount(term).max() <= 2 * seen
            if settled or groups == count:
                break
            groups = max(_GROUPS_PER_PARAMETER * seen, _LEAST_GROUPS)
        return term, node

    def _hits(self, which: Array, label: Array, count: int) -> Array:
        """(terms, labels): whether the term changes when the parameters with that label move."""
        changed = self._changed([which[label == each] for each in range(count)])
        return np.array(list(changed), dtype=bool).reshape(count, self.terms.count).T
