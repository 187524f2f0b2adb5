"""Tests a pattern at the parameters' own scales, and adds what it lacks.

A dependence may be too weak to show at the first steps, or lie in a branch that they did not take.
It stays hidden for as long as its parameter moves together with a known one of the same term.
"""

import numpy as np

from jaxcov._derivatives.sparsity.colouring import Colouring
from jaxcov._derivatives.sparsity.pattern import Probe, bisections, pattern_of
from jaxcov._derivatives.sparsity.values import NoStructure, Terms, turn_inward
from jaxcov._linalg.arrays import Array, irregular

UNSTEADY = "its terms depend on other parameters at every scale"
_HALVINGS = 2  # of each colour; each has an even chance to part a missed parameter from a known one
_MOST_ROUNDS = 8  # each finds nearly all that the last one left


def completed(terms: Terms, colouring: Colouring, steps: Array, piecewise: bool) -> Colouring:
    """`colouring` itself, if no move within `steps` changes a term that it should not.

    A `piecewise` function may hide a lone dependence, so every two of a colour are then parted.
    """
    away = Probe.near(terms, turn_inward(terms.base, steps / 2))
    if not piecewise:
        if not away.strays(colouring.pattern, _random_halves(colouring)):
            return colouring
        colouring = Colouring.of(colouring.pattern + away.pattern())
    probes = away, Probe.at_origin(terms, steps), Probe.at_origin(terms, -steps)
    for attempt in range(_MOST_ROUNDS):
        groups = [part for own in _colours(colouring) for part in bisections(own) or [own]]
        missed = [entries for probe in probes for entries in _missed(probe, colouring, groups)]
        # What only two parameters change together lies in a branch that neither reaches alone.
        if not any(term.size for term, _ in missed):
            return colouring
        pattern = colouring.pattern + pattern_of(terms, *np.hstack(missed))
        if attempt == 0 and piecewise:  # this also finds many parameters of one term
            pattern += away.pattern()
        colouring = Colouring.of(pattern)
    raise NoStructure(UNSTEADY)


def _missed(probe: Probe, colouring: Colouring, groups: list[Array]) -> list[tuple[Array, Array]]:
    """(term, parameter) entries, with one new parameter at most for a term."""
    found, explained = [], np.zeros(probe.terms.count, dtype=bool)
    for group, stray in probe.strays(colouring.pattern, groups):
        if (stray := stray[~explained[stray]]).size:
            found.append(probe.culprits(group, stray))
            explained[found[-1][0]] = True
    return found


def _colours(colouring: Colouring) -> list[Array]:
    return [np.flatnonzero(colouring.colour == each) for each in range(colouring.count)]


def _random_halves(colouring: Colouring) -> list[Array]:
    halves = irregular((_HALVINGS, len(colouring.colour)), 22) > 0
    sides = [*halves, *~halves]
    parts = (
        [own[side[own]] for side in sides] if len(own) > 1 else [own] for own in _colours(colouring)
    )
    return [part for each in parts for part in each]
