"""The terms of a sum, kept narrow although long equalities tie its parameters together.

The pivot of a long equality moves with every coordinate, so a term that holds it depends on them
all. Here such pivots are released: they become k further coordinates, after the n of the problem,
and the terms are as narrow as with no equality. Derivatives are found in those n + k coordinates,
and then restricted to the moves that keep the equalities.

A compiled trace is simply evaluated off the equalities, since none of the user's code runs. A
Python function is never called there. See `BalancedTerms`.
"""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.hessian.axes import Axes
from jaxcov._derivatives.lines import BasePoint
from jaxcov._derivatives.sparsity.colouring import NoStructure, Terms, turn_inward
from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.engines.engine import Runs
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.memory import is_large
from jaxcov._evaluation.routes import open_evaluator, open_terms
from jaxcov._linalg.arrays import Array, Stream, find_independent_columns, irregular
from jaxcov._problem.recharting import Released, release_pivots

_SETS = 3  # so that two of them outvote the one that a term depends on
_NARROW_TRIES = 12  # of sets with k random members each; two may share a term by chance
_TRIAL_STEP = 2.0**-20  # of each coordinate: it shows in the terms, and keeps to the domain
_MAX_CONDITION = 1e6  # of the equalities' columns in a set; its moves grow in proportion
_HELD_SLOPE = 1e-2  # of an axis's slope: a smaller slope of the Lagrangian counts as stationary
_ENTANGLED = "the parameters of a long equality share too many terms"


@contextlib.contextmanager
def open_narrow_terms(base: BasePoint) -> Iterator[Terms]:
    """The terms around `base`, with the pivots of a large model's long equalities released."""
    whole = base.evaluator
    is_compiled = isinstance(whole.engine, CompiledEngine)
    # A trace that calls back into Python would be checked at points off the equalities.
    can_release = is_large(whole.problem) and (is_compiled or whole.engine.program is None)
    released = release_pivots(whole.problem, base.origin[0]) if can_release else None
    if released is None:
        with open_terms(whole) as evaluator:
            yield Terms(base, evaluator)
    elif is_compiled:
        # Direct calls cannot check this trace. The confirmation on the whole function does.
        opening = open_evaluator(released.problem, whole.budget, checked=False, finite=False)
        with opening as unchecked:
            if whole.section is not None:
                unchecked.section = whole.section + b"released"
            with open_terms(unchecked) as evaluator:
                yield Terms(base, evaluator, released.follow)
    else:
        with open_evaluator(released.problem.as_terms(), whole.budget, finite=False) as evaluator:
            yield BalancedTerms.find(base, evaluator, released)


def find_held_by_equalities(terms: Terms, axes: Axes) -> Array:
    """Flag the axes (size,) whose slope is that of the Lagrange multipliers, as at a minimum.

    The pivots' slopes are the multipliers. So a pivot is held if most of its coordinates are.
    """
    slopes = axes.slope.value / axes.lines.basis.ravel()
    own, multipliers = np.split(slopes, [terms.follow.shape[1]])
    is_held = np.abs(own + multipliers @ terms.follow) < _HELD_SLOPE * np.abs(own)
    members = terms.follow != 0
    return np.append(is_held, 2 * (members & is_held).sum(axis=1) > members.sum(axis=1))


def require_smooth_pivots(terms: Terms, axes: Axes) -> None:
    """Raise `NoStructure` if a released pivot has a kink, an undeclared edge or no curvature.

    Every coordinate moves that pivot, so the fault could not be reported for any one parameter.
    """
    problem = terms.evaluator.problem
    is_unbounded = np.isinf(problem.lower) & np.isinf(problem.upper)
    faulty = axes.step_dependent | axes.no_curvature | axes.receding | axes.at_edge & is_unbounded
    if (faulty | ~np.isfinite(axes.curvature.error))[terms.follow.shape[1] :].any():
        raise NoStructure("it has a kink or an edge in a parameter that an equality is solved for")


class _BalancingSet(NamedTuple):
    """Coordinates (r,) that make up for a move's excess e (k,) by moving `response @ e`."""

    members: Array
    response: Array


class BalancedTerms(Terms):
    """The terms after moves that break the equalities, pieced together from calls that keep them.

    Each move is made twice, balanced by one set of coordinates and then by another. A term
    that depends on neither has its true value in both calls. If the two differ, a third set
    shows which is right, and that verdict serves for the term from then on.
    """

    def __init__(
        self,
        base: BasePoint,
        evaluator: Evaluator,
        released: Released,
        sets: list[_BalancingSet],
    ) -> None:
        self._rows, self._sets = released.normals, sets
        self._trusts_first, self._trusts_second = np.zeros((2, *evaluator.engine.shape), dtype=bool)
        super().__init__(base, evaluator, released.follow)

    @classmethod
    def find(cls, base: BasePoint, evaluator: Evaluator, released: Released) -> "BalancedTerms":
        """Take the first balancing sets of which no two share a term."""
        problem = evaluator.problem
        origin = problem.origin[0]
        if base.evaluator.scatter is None:
            plain = Terms(base, evaluator, released.follow)
            plain.measure_scatter(0 * origin, plain.value)
        sizes = np.maximum(np.abs(origin), 1)
        room = np.minimum(np.minimum(origin - problem.lower, problem.upper - origin), sizes)
        for sets in _propose_sets(released.normals, room):
            with contextlib.suppress(NoStructure):
                terms = cls(base, evaluator, released, sets)
                trial = turn_inward(
                    terms.base, _TRIAL_STEP * sizes * irregular(len(sizes), Stream.BALANCING_TRIAL)
                )
                next(terms.at([trial]))
                return terms
        raise NoStructure(_ENTANGLED)

    def _evaluate(self, moves: Array) -> Runs:
        first, second = (self._balanced(moves, own) for own in self._sets[:2])
        has_failed = np.asarray(np.isnan(first).all(axis=1) | np.isnan(second).all(axis=1))
        is_open = ~(self._agree(first, second) | self._trusts_first | self._trusts_second)
        for row in np.flatnonzero(is_open.any(axis=1) & ~has_failed):
            doubtful = is_open[row] & ~(self._trusts_first | self._trusts_second)
            if not doubtful.any():
                continue
            (third,) = self._balanced(moves[row, None], self._sets[2])
            if np.isnan(third).all():
                has_failed[row] = True
                continue
            self._trusts_first |= doubtful & self._agree(first[row], third)
            self._trusts_second |= doubtful & self._agree(second[row], third)
            if (doubtful & ~(self._trusts_first | self._trusts_second)).any():
                raise NoStructure(_ENTANGLED)
        values = np.where(self._trusts_second, second, first)
        yield slice(0, len(moves)), np.where(has_failed[:, None], np.nan, values)

    def _agree(self, first: Array, second: Array) -> Array:
        is_close = np.abs(first - second) <= self.slack(first)
        return np.asarray(is_close | np.isnan(first) & np.isnan(second))

    def _balanced(self, moves: Array, balancing: _BalancingSet) -> Array:
        """The terms (moves, count) once `balancing` has restored the equalities."""
        balanced = moves.astype(float)
        balanced[:, balancing.members] += moves @ self._rows.T @ balancing.response.T
        return np.vstack([own for _, own in super()._evaluate(balanced)])


def _propose_sets(rows: Array, room: Array) -> Iterator[list[_BalancingSet]]:
    """Yield threes of sets for the equalities `rows` (k, size), given each member's `room`.

    A set makes the least move, in units of that room, which restores the equalities.
    """
    weighted = rows * room
    weighted /= np.linalg.norm(weighted, axis=1, keepdims=True)
    for groups in _propose_members(weighted):
        if all(
            len(own) >= len(rows) and np.linalg.cond(weighted[:, own]) < _MAX_CONDITION
            for own in groups
        ):
            inverses = (np.linalg.pinv(rows[:, own] * room[own], rtol=0) for own in groups)
            yield [
                _BalancingSet(own, -room[own, None] * inverse)
                for own, inverse in zip(groups, inverses)
            ]


def _propose_members(rows: Array) -> Iterator[list[Array]]:
    """Yield the indices of each set's members, for the equalities `rows` (k, size).

    Long stretches of the members come first. They move least, and in a lattice, a chain or a panel
    stretches that lie apart share no term. Random links need sets of only k members.
    """
    uses = rows != 0
    stretch = 2 * _SETS * (np.cumsum(uses, axis=1) - 1) // uses.sum(axis=1, keepdims=True)
    yield [np.flatnonzero((uses & (stretch == 2 * i)).any(0)) for i in range(_SETS)]
    generator = np.random.default_rng(0)
    for _ in range(_NARROW_TRIES):
        left, groups = rows * generator.random(rows.shape[1]), []
        for _ in range(_SETS):
            groups.append(find_independent_columns(left, len(rows)))
            left[:, groups[-1]] = 0
        yield groups
