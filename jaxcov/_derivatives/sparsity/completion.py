"""Tests a pattern at the parameters' own scales, and adds what it lacks.

A dependence may be too weak to show at the first steps, or lie in a branch that they did not take.
It stays hidden for as long as its parameter moves together with a known one of the same term, as
the parameters of a colour always do. So the test moves parts of each colour, and looks for terms
that change although the pattern says that they should not.
"""

import numpy as np

from jaxcov._derivatives.sparsity.colouring import Colouring
from jaxcov._derivatives.sparsity.pattern import Probe, make_pattern, search_pattern
from jaxcov._derivatives.sparsity.values import NoStructure, Terms, turn_inward
from jaxcov._linalg.arrays import Array, Stream, irregular

UNSTEADY = "its terms depend on other parameters at every scale"
_HALVINGS = 2  # of each colour; each has an even chance to part a missed parameter from a known one
_MAX_ROUNDS = 8  # each finds nearly all that the last one left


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
        colouring = Colouring.of(colouring.pattern + search_pattern(away))
    probes = away, Probe.at_origin(terms, steps), Probe.at_origin(terms, -steps)
    for attempt in range(_MAX_ROUNDS):
        groups = [part for own in _colour_groups(colouring) for part in _bisections(own) or [own]]
        missed = [each for probe in probes for each in _find_missed(probe, colouring, groups)]
        # What only two parameters change together lies in a branch that neither reaches alone.
        if not any(term.size for term, _ in missed):
            return colouring
        pattern = colouring.pattern + make_pattern(terms, *np.hstack(missed))
        if attempt == 0 and piecewise:  # a new search also finds many parameters of one term
            pattern += search_pattern(away)
        colouring = Colouring.of(pattern)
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
    """(term, parameter) entries that the pattern lacks, at most one for each term."""
    found, explained = [], np.zeros(probe.terms.count, dtype=bool)
    for group, stray in _find_stray_terms(probe, colouring, groups):
        if (stray := stray[~explained[stray]]).size:
            term, parameter = _trace_to_parameter(probe, group, stray)
            found.append((term, parameter))
            explained[term] = True
    return found


def _trace_to_parameter(probe: Probe, group: Array, stray: Array) -> tuple[Array, Array]:
    """(term, parameter) entries for those `stray` terms that just one of `group` changes.

    Such a term changes with exactly one half of each bisection, which spells out that
    parameter's position in binary.
    """
    changed = np.array([each[stray] for each in probe.changes(_bisections(group))], dtype=bool)
    zero, one = changed.reshape(-1, 2, len(stray)).swapaxes(0, 1)
    position = 2 ** np.arange(len(one)) @ one
    alone = (zero != one).all(axis=0) & (position < len(group))
    return stray[alone], group[position[alone]]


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
