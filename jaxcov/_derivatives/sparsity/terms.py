"""The terms of a sum, or the components of a vector, at points around the base point.

A point and its terms may each hold millions of numbers. So moves are built, evaluated and handed
on a few at a time, and callers reduce each row of terms as it arrives.
"""

import contextlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcov._derivatives.hessian.axes import Axes
from jaxcov._derivatives.lines import BasePoint
from jaxcov._evaluation.engines import CompiledEngine, Points
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.memory import is_large, require_matrices
from jaxcov._evaluation.routes import open_evaluator, open_terms
from jaxcov._linalg.arrays import (
    EPS,
    SINGLE_EPS,
    Array,
    Stream,
    find_independent_columns,
    irregular,
)
from jaxcov._problem.problem import Released, release_pivots

if TYPE_CHECKING:
    pass

_CACHED_NUMBERS = 2**18  # terms or coordinates in one batch: about what a processor's cache takes
_PARALLEL_NUMBERS = 2**24  # the same for workers, devices or a stream, which need many points
_MIN_BATCH = 4  # points, so that every core has work however long the sum
_KEPT_BYTES = 2**24  # more than a batch of terms holds, and within what glibc will adapt to
_REPEATED_TERMS = 5000  # values that are compared: enough to see one in a thousand differ
_MAX_REPEATS = 4  # calls, which is 2% of the cheapest measurement
_LAST_PLACES = 4  # by which any term may differ between two calls, however seldom
_SCATTER_MARGIN = 8  # a few repeats show only the order of the differences
_MAX_SCATTER = 1e5  # last places of the largest term; more is noise, which must hide no dependence


class NoStructure(Exception):
    """The terms are of no use. The message says why, as the end of a sentence."""


class PivotsFailed(Exception):
    """The work is to go on in the usual chart, from the parameters that a search has `reached`."""

    def __init__(self, base: BasePoint) -> None:
        problem = base.evaluator.problem
        has_moved = not np.array_equal(base.origins, problem.origin)
        self.reached = problem.chart.points(base.origins)[0] if has_moved else None


def require_dense_route(base: BasePoint, reason: object) -> None:
    """Return if dense matrices are to serve at `base`, and refuse the problem if they do not fit.

    `reason` says why the terms do not serve, as a `NoStructure` does. Pivots would make those
    matrices cost far more than trades do, so a chart that was chosen for the terms is given up.
    """
    problem = base.evaluator.problem
    if problem.chart.for_release:
        raise PivotsFailed(base)
    require_matrices(problem, f"The function cannot be treated as sparse: {reason}. ")


class Terms:
    """The terms that `evaluator` gives, around the point of `whole`, which has a single fit.

    Attributes:
        follow: How k released pivots (k, n) follow the coordinates of `whole`. Usually k is zero.
            Otherwise the evaluator's own origin is that point, in its n + k coordinates.
        base: The point in the evaluator's coordinates.
        origin: Its coordinates (size,).
        value: The terms there (count,).
        single: Whether every term so far has been a float32 number.
    """

    def __init__(self, whole: BasePoint, evaluator: Evaluator, follow: Array | None = None) -> None:
        self.whole, self.base, self.evaluator = whole, whole, evaluator
        self.follow = np.empty((0, whole.origin.shape[1])) if follow is None else follow
        if len(self.follow):
            self.base = replace(whole, evaluator=evaluator, origins=evaluator.problem.origin)
        self.origin = self.base.origin[0]
        self.size, (self.count,) = len(self.origin), evaluator.engine.shape
        self._batch_size = _batch_size(evaluator, self.size, self.count)
        self.single = True
        # glibc returns freed memory at once until it has freed a larger block, such as this one.
        # Without it, the page faults of the batches take a sixth of a league's time.
        np.empty(_KEPT_BYTES, np.uint8)
        (self.value,) = self.at([np.zeros(self.size)])

    def measure_scatter(self, move: Array, value: Array) -> None:
        """Find whether the terms repeat to the bit, given their `value` after `move`.

        On an accelerator they may not, since it can add in another order each time. This is tried
        once for each function, with more repeats if the terms are few.
        """
        whole = self.whole.evaluator
        if whole.scatter is None:
            repeats = min(-(-_REPEATED_TERMS // self.count), _MAX_REPEATS)
            gaps = (
                np.nan_to_num(np.abs(again - value)).max() for again in self.at([move] * repeats)
            )
            whole.scatter = float(max(gaps))

    def slack(self, value: Array) -> Array | float:
        """How far each term may stray from `value` although none of its parameters has moved."""
        if not (scatter := self.whole.evaluator.scatter):
            return 0.0
        eps = SINGLE_EPS if self.single or self.evaluator.engine.single_precision else EPS
        return np.asarray(find_slack(np.nan_to_num(value), np.float64(scatter), eps))

    def at(self, moves: Iterable[Array]) -> Iterator[Array]:
        """The terms after each move (size,) from the origin. Moves are drawn a batch at a time."""
        remaining = iter(moves)
        while len(batch := np.array(list(islice(remaining, self._batch_size)))):
            yield from self._evaluate(batch)

    def _evaluate(self, moves: Array) -> Iterator[Array]:
        rows = np.arange(len(moves))
        points = Points.along(self.origin[None], moves, 0 * rows, rows, np.ones(len(rows)))
        for _, values in self.evaluator.runs(points):
            if self.single:
                self.single = bool(np.all(self.base.are_single(values) | np.isnan(values)))
            yield from values

    def follow_in(self, steps: Array) -> Array:
        """`follow`, with the coordinates and the pivots in units of `steps` (size,)."""
        own, of_pivots = np.split(steps, [self.follow.shape[1]])
        return np.asarray(self.follow * own / of_pivots[:, None])

    def allows(self, moves: Array, which: Array | slice = slice(None)) -> Array:
        """Whether each move keeps its own parameter, one of `which`, within the bounds."""
        problem, moved = self.evaluator.problem, self.origin[which] + moves
        return (moved >= problem.lower[which]) & (moved <= problem.upper[which])


def find_slack(value: Any, scatter: Any, eps: float) -> Any:
    """The last places of each term, and the `scatter` of a repeat, which cancellation can raise.

    The arrays may be NumPy's or JAX's.
    """
    sizes, allowed = abs(value), _SCATTER_MARGIN * scatter
    return _LAST_PLACES * eps * sizes + allowed.clip(max=_MAX_SCATTER * eps * sizes.max())


def turn_inward(base: BasePoint, steps: Array) -> Array:
    """The steps, each reversed or shortened if need be so that twice it stays within the bounds."""
    problem, origin = base.evaluator.problem, base.origin[0]
    above, below = problem.upper - origin, origin - problem.lower
    turned = np.where(above > below, 1, -1) * np.fmin(np.abs(steps), np.fmax(above, below) / 4)
    reached = origin + 2 * steps
    return np.where((reached >= problem.lower) & (reached <= problem.upper), steps, turned)


def _batch_size(evaluator: Evaluator, size: int, count: int) -> int:
    """The most points of a batch, each with `size` coordinates and `count` terms."""
    resources, engine = evaluator.problem.resources, evaluator.engine
    is_parallel = resources.executor is not None or resources.devices is not None
    is_parallel |= isinstance(engine, CompiledEngine) and engine.runner.platform != "cpu"
    coordinates = _PARALLEL_NUMBERS if is_parallel else _CACHED_NUMBERS
    terms = _PARALLEL_NUMBERS if evaluator.streams else coordinates
    points = min(coordinates // size, terms // max(count, 1))
    # A compiled call takes half as many, so an odd point would need a call of its own.
    return max(points - points % 2, _MIN_BATCH)


# The terms of a sum, kept narrow although long equalities tie its parameters together.
#
# The pivot of a long equality moves with every coordinate, so a term that holds it depends on them
# all. Here such pivots are released: they become k further coordinates, after the n of the problem,
# and the terms are as narrow as with no equality. Derivatives are found in those n + k coordinates,
# and then restricted to the moves that keep the equalities.
#
# A compiled trace is simply evaluated off the equalities, since none of the user's code runs. A
# Python function is never called there. See `BalancedTerms`.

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


# Coordinates (r,), and the matrix (r, k) that gives their moves from a move's excess (k,).
_BalancingSet = tuple[Array, Array]


class BalancedTerms(Terms):
    """The terms after moves that break the equalities, pieced together from calls that keep them.

    Each move is made twice, balanced by one set of coordinates and then by another. A term
    that depends on neither has its true value in both calls. If the two differ, a third set
    shows which is right, and that verdict serves for the term from then on.
    """

    def __init__(
        self, base: BasePoint, evaluator: Evaluator, released: Released, sets: list[_BalancingSet]
    ) -> None:
        self._rows, self._sets = released.normals, sets
        self._is_judged, self._needs_second = np.zeros((2, *evaluator.engine.shape), dtype=bool)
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
        trial = _TRIAL_STEP * sizes * irregular(len(sizes), Stream.BALANCING_TRIAL)
        for sets in _propose_sets(released.normals, room):
            with contextlib.suppress(NoStructure):
                terms = cls(base, evaluator, released, sets)
                next(terms.at([turn_inward(terms.base, trial)]))
                return terms
        raise NoStructure(_ENTANGLED)

    def _evaluate(self, moves: Array) -> Iterator[Array]:
        return map(self._choose, moves, *(self._balanced(moves, own) for own in self._sets[:2]))

    def _choose(self, move: Array, first: Array, second: Array) -> Array:
        """Each term from the call whose set it does not depend on. All are NaN if a call fails."""
        if np.isnan(first).all() or np.isnan(second).all():
            return first + second
        if (doubtful := ~(self._agree(first, second) | self._is_judged)).any():
            (third,) = self._balanced(move[None], self._sets[2])
            if np.isnan(third).all():
                return third
            for_second = self._agree(second, third)
            if (doubtful & ~(for_second | self._agree(first, third))).any():
                raise NoStructure(_ENTANGLED)
            self._is_judged |= doubtful
            self._needs_second |= doubtful & for_second
        return np.where(self._needs_second, second, first)

    def _agree(self, first: Array, second: Array) -> Array:
        is_close = np.abs(first - second) <= self.slack(first)
        return np.asarray(is_close | np.isnan(first) & np.isnan(second))

    def _balanced(self, moves: Array, balancing: _BalancingSet) -> list[Array]:
        """The terms after each move, once `balancing` has restored the equalities."""
        balanced, (members, response) = moves.astype(float), balancing
        balanced[:, members] += moves @ self._rows.T @ response.T
        return list(super()._evaluate(balanced))


def _propose_sets(rows: Array, room: Array) -> Iterator[list[_BalancingSet]]:
    """Yield threes of sets for the equalities `rows` (k, size), given each member's `room`.

    A set makes the least move, in units of that room, which restores the equalities.
    """
    weighted = rows * room
    weighted /= np.linalg.norm(weighted, axis=1, keepdims=True)
    for groups in _propose_members(weighted):
        blocks = (weighted[:, own] for own in groups)
        if all(
            own.shape[1] >= len(rows) and np.linalg.cond(own) < _MAX_CONDITION for own in blocks
        ):
            inverses = (np.linalg.pinv(rows[:, own] * room[own], rtol=0) for own in groups)
            yield [(own, -room[own, None] * inverse) for own, inverse in zip(groups, inverses)]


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
