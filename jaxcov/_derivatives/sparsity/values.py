"""The terms of a sum, or the components of a vector, at points around the base point.

A point and its terms may each hold millions of numbers. So moves are built, evaluated and handed
on a few at a time, and callers reduce each row of terms as it arrives.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.engines.engine import Runs
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.memory import require_matrices
from jaxcov._evaluation.points import Points
from jaxcov._linalg.arrays import EPS, SINGLE_EPS, Array

_CACHED_NUMBERS = 2**18  # terms or coordinates in one batch: about what a processor's cache takes
_PARALLEL_NUMBERS = 2**24  # the same for workers, devices or a stream, which need many points
_MIN_BATCH = 4  # points, so that every core has work however long the sum
_REPEATED_TERMS = 5000  # values that are compared: enough to see one in a thousand differ
_MAX_REPEATS = 4  # calls, which is 2% of the cheapest measurement
_LAST_PLACES = 4  # by which any term may differ between two calls, however seldom
_SCATTER_MARGIN = 8  # a few repeats show only the order of the differences
_MAX_SCATTER = 1e5  # last places of the largest term; more is noise, which must hide no dependence

MoveBuilder = Callable[[slice], Array]  # builds some of a list of moves, one to a row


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
    if problem.for_release:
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
        (self.value,) = self.at([np.zeros(self.size)])

    @property
    def calls(self) -> int:
        """The calls of the function so far."""
        return self.evaluator.budget.spent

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

    def at(self, moves: Sequence[Array] | Array) -> Iterator[Array]:
        """The terms after each move from the origin."""
        return self.rows(len(moves), lambda part: np.array(moves[part]))

    def rows(self, count: int, build: MoveBuilder) -> Iterator[Array]:
        """As `at`, for `count` moves that are built only when their turn comes."""
        return chain.from_iterable(values for _, values in self.runs(count, build))

    def runs(self, count: int, build: MoveBuilder) -> Runs:
        """As `rows`, but several at a time: a slice of the moves, and a row of terms for each."""
        for start in range(0, count, self._batch_size):
            moves = build(slice(start, min(start + self._batch_size, count)))
            for run, values in self._evaluate(moves):
                yield slice(start + run.start, start + run.stop), values

    def _evaluate(self, moves: Array) -> Runs:
        """The terms after one batch of moves (m, size)."""
        rows = np.arange(len(moves))
        points = Points.along(self.origin[None], moves, 0 * rows, rows, np.ones(len(rows)))
        for run, values in self.evaluator.runs(points):
            if self.single:
                self.single = bool(np.all(self.base.are_single(values) | np.isnan(values)))
            yield run, values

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


def memberships(groups: Sequence[Array]) -> tuple[Array, Array]:
    """For every member of the groups in turn: the number of its group, and the member."""
    return np.repeat(np.arange(len(groups)), [len(own) for own in groups]), np.concatenate(groups)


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
