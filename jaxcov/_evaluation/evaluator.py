"""Points in, values out: the steps that every evaluation takes, whatever the engine.

A batch of points passes through these in turn, in runs of consecutive points:

1. points beyond a declared inequality are set aside, and get NaN;
2. the rest are paid for from the budget;
3. values that the checkpoint holds are read from it, and new ones are written to it;
4. the engine computes the others;
5. an infinite value or a penalty constant becomes NaN, and the rest are scaled.
"""

import contextlib
import math
from collections.abc import Callable

import numpy as np

from jaxcov._evaluation.budget import Budget, OutOfCalls
from jaxcov._evaluation.checkpoint import Checkpoint, batch_key
from jaxcov._evaluation.engines.engine import Engine, Points, Runs
from jaxcov._linalg.arrays import Array
from jaxcov._problem.domain import Domain
from jaxcov._problem.problem import Problem


class Evaluator:
    """Evaluates batches of points. A point outside the domain, declared or not, gives NaN.

    Attributes:
        value: The values at the problem's origin, of shape `(n_fits, *engine.shape)`.
            Empty until `find_origin_value`.
        section: What sets its values apart from those of other evaluators in the checkpoint.
            None if they are not recorded.
        colouring: What has been learnt of the function's terms, which serves for the next point
            too: a `Colouring`, or the reason why there is none.
        scatter: The most by which those terms differed when a call was repeated, if one has been.
    """

    def __init__(self, problem: Problem, engine: Engine, budget: Budget) -> None:
        self.problem = problem
        self.engine = engine
        self.budget = budget
        self.value: Array = np.empty(0)
        self.section: bytes | None = None
        self.colouring: object = None
        self.scatter: float | None = None
        self._penalties = Penalties(problem, self._gather)

    def __call__(self, points: Points) -> Array:
        """The values at all the points, of shape `(points.size, *engine.shape)`."""
        return self._clean(points, self._gather(points))

    def at(self, coordinates: Array, fit: Array | None = None) -> Array:
        """The values at points given in full, as the rows of `coordinates`."""
        rows = np.arange(len(coordinates))
        zero = np.zeros((len(self.problem.params), coordinates.shape[1]))
        fit = np.zeros_like(rows) if fit is None else fit
        return self(Points.along(zero, coordinates, fit, rows, np.ones(len(rows))))

    def at_or_nan(self, coordinates: Array, fit: Array) -> Array:
        """As `at`, with NaN for the points of any fit that has no calls left for them."""
        if self.budget.cap == np.inf:
            return self.at(coordinates, fit)
        values = np.full((len(fit), *self.engine.shape), np.nan)
        while (is_paid := ~self.budget.is_exhausted[fit]).any():
            with contextlib.suppress(OutOfCalls):
                values[is_paid] = self.at(coordinates[is_paid], fit[is_paid])
                break
        return values

    def find_origin_value(self) -> None:
        """Set `value`, from the call that the engine made in opening if that will do."""
        known, origin = self.engine.first_value, self.problem.origin
        fits = np.arange(len(origin))
        if known is None or self.problem.per_fit is not None or self.section is not None:
            is_finite = np.isfinite(origin).all(axis=1)  # the function is given no NaN
            values = np.full((len(origin), *self.engine.shape), np.nan)
            values[is_finite] = self.at(origin[is_finite], fits[is_finite])
            self.value = values
        else:
            points = Points.along(origin, origin, fits, fits, np.zeros(1))
            self.value = self._clean(points, known[None])

    def find_penalties(self, values: Array, point_at: Callable[[int], Array]) -> Array:
        """A mask of the penalty constants among values of the first fit, computed elsewhere.

        `values`, of shape `(m,)`, are the function's own, unscaled. `point_at(i)` gives the
        coordinates of point i, and is asked only for a suspect.
        """
        base = self.value[0] / self.problem.scale
        return self._penalties.find_in_values(values, base, lambda row: (0, point_at(row)))

    @property
    def streams(self) -> bool:
        """Whether `runs` hands on values as they are finished, and so holds few at a time.

        Direct calls are never streamed: a caller that stopped early would have paid for calls
        that were not made.
        """
        return self.engine.program is not None and bool(self.engine.shape)

    def runs(self, points: Points) -> Runs:
        """As a call, for successive runs of the points. The values may be read-only."""
        if not self.streams:
            yield slice(0, points.size), self(points)
            return
        for part, values in self._feasible_runs(points):
            yield part, self._clean(points.take(part), values)

    @property
    def n_evals(self) -> Array:
        """The calls of the whole public call so far, of shape `(n_fits,)`."""
        return self.budget.n_evals

    def _clean(self, points: Points, values: Array) -> Array:
        """The function's own values, with NaN outside its domain, as a log-likelihood."""
        if not values.size:
            return values
        largest = max(values.max(), -values.min())
        if not np.isfinite(largest):
            values = np.where(np.isfinite(values), values, np.nan)

        def locate(row: int) -> tuple[int, Array]:
            return points.fit[row], points.take(slice(row, row + 1)).coordinates()[0]

        found = np.zeros((), dtype=bool)
        if values.ndim > 1:
            found = self._penalties.find_in_entries(values, largest, locate)
        elif self.value.size:
            base = self.value[points.fit] / self.problem.scale
            found = self._penalties.find_in_values(values, base, locate)
        if found.any():
            values = np.where(found, np.nan, values)
        return values if self.problem.scale == 1 else self.problem.scale * values

    def _gather(self, points: Points) -> Array:
        """The function's own values, in one array."""
        values = np.empty((points.size, *self.engine.shape))
        for part, found in self._feasible_runs(points):
            values[part] = found
        return values

    def _feasible_runs(self, points: Points) -> Runs:
        """The function is not called beyond an inequality. The engines see to the bounds."""
        if not self.problem.domain.slanted:
            return self._paid_runs(points)
        inside = np.flatnonzero(within_inequalities(self.problem.domain, points))
        runs = self._paid_runs(points.take(inside))
        return _interleave(runs, inside, points.size, self._make_nans)

    def _make_nans(self, part: slice) -> Array:
        return np.full((part.stop - part.start, *self.engine.shape), np.nan)

    def _paid_runs(self, points: Points) -> Runs:
        """Values read from a checkpoint count too, so a resumed run ends as an unbroken one."""
        if not points.size:
            return
        self.budget.charge_points(points.fit)
        checkpoint = self.budget.session.checkpoint
        if checkpoint is None or self.section is None:
            runs = self.engine.run(points)
        else:
            runs = self._recorded_runs(points, checkpoint, self.section)
        for part, values in runs:
            self.budget.session.show_progress(finished=len(values))
            if self.problem.bounded:
                self._refund_uncalled(points.take(part), values)
            yield part, values.astype(np.float64, copy=False)

    def _refund_uncalled(self, points: Points, values: Array) -> None:
        """A NaN from within the bounds is the function's own, and so it was a call."""
        failed = np.isnan(values.reshape(len(values), -1)[:, :1]).any(axis=1)
        if failed.any():
            points = points.take(np.flatnonzero(failed))
            self.budget.refund_points(points.fit[~within_bounds(self.problem.domain, points)])

    def _recorded_runs(self, points: Points, checkpoint: Checkpoint, section: bytes) -> Runs:
        key = batch_key(points, section)
        stored = np.empty((points.size, *self.engine.shape))
        missing = checkpoint.replay(key, stored)
        checkpoint.verify(points, stored, missing, self.engine.run, self.problem.domain)

        def compute_missing() -> Runs:
            for part, values in self.engine.run(points.take(missing)):
                checkpoint.record(key, missing[part], values)
                yield part, values

        return _interleave(compute_missing(), missing, points.size, lambda part: stored[part])


def _interleave(runs: Runs, chosen: Array, count: int, others: Callable[[slice], Array]) -> Runs:
    """Turn runs of the `chosen` among `count` points into runs of all of them.

    Each run is stretched back to the end of the one before it, and the last on to the end.
    `others(part)` gives an array for those points, right for all but the chosen ones.
    """
    if not len(chosen):
        yield slice(0, count), others(slice(0, count))
    for part, found in runs:
        start = int(chosen[part.start - 1]) + 1 if part.start else 0
        stop = int(chosen[part.stop - 1]) + 1 if part.stop < len(chosen) else count
        if stop - start == len(found):
            yield slice(start, stop), found
        else:
            values = others(slice(start, stop))
            values[chosen[part] - start] = found
            yield slice(start, stop), values


# Which points lie outside the domain: by a bound, an inequality, or a penalty constant.

_MAX_COORDINATES = 2**20  # built at once to test against the bounds
_PENALTY_RISE = 100  # of minus the log-likelihood: no interval or draw is of use further up
_PENALTY_RATIO = 10  # of a penalty among terms or residuals to the largest of them at the origin
_LEVEL_SPACING = 1000  # times _PENALTY_RISE: one smooth value in 500 is that near a round level
_ROUND_DIGITS = 4  # significant, in a number that someone typed
_MAX_FALSE_ALARMS = 4  # then only round numbers are tried, since every huge float is whole
_NUDGES = np.array([[1 + 2.0**-7], [1 - 2.0**-7]])  # far enough to change any but a constant

Locate = Callable[[int], tuple[int, Array]]  # from a row of the values to its fit and coordinates


def within_bounds(domain: Domain, points: Points) -> Array:
    """A mask of shape `(points.size,)`, by the arithmetic with which engines build the points."""
    step = max(_MAX_COORDINATES // points.origin.shape[1], 1)
    blocks = (points.take(slice(i, i + step)) for i in range(0, points.size, step))
    found = []
    for block in blocks:
        x, own = block.coordinates(), domain.of_fits(block.fit)
        found.append(((x >= own.lower) & (x <= own.upper)).all(axis=1))
    return np.concatenate(found)


def within_inequalities(domain: Domain, points: Points) -> Array:
    """A mask of shape `(points.size,)`, found without building the points."""

    def project(normals: Array, of: Callable[[Array], Array]) -> Array:
        origin, directions = of(points.origin) @ normals.T, of(points.directions) @ normals.T
        return Points(origin, directions, points.fit, points.rows, of(points.weights)).coordinates()

    sizes = project(np.abs(domain.normals), np.abs)
    reached = project(domain.normals, np.asarray)
    return np.asarray((reached + domain.margin(sizes) <= domain.offsets).all(axis=1))


class Penalties:
    """Finds the constants, such as 1e10, that the function returns in place of infinity.

    A high value that looks typed is a suspect. It is a penalty if it stays when the point moves
    a little, which costs two calls for each suspect. There are three forms: the whole value is
    the constant; one term or residual is; or the value is a sum that has such a term.

    `evaluate` gives the function's own values at points, unscaled.
    """

    def __init__(self, problem: Problem, evaluate: Callable[[Points], Array]) -> None:
        self._problem = problem
        self._evaluate = evaluate
        self._min_rise = _PENALTY_RISE / problem.scale  # in the function's own units
        self._entry_limit = math.inf  # above which a term or a residual is high
        self._constants: dict[float, bool] = {}  # for each suspect, whether it is a penalty
        self._levels: dict[float, bool] = {}  # the same for the rises of a sum
        self._changes: dict[float, Array] = {}  # of each suspect when nudged, to spare a repeat

    def find_in_values(self, values: Array, base: Array, locate: Locate) -> Array:
        """A mask of the penalties among scalar `values`. `base` holds those at their origins."""
        rises = values - base
        high = rises > self._min_rise
        if not self._problem.is_objective or not high.any():
            return np.zeros(values.shape, dtype=bool)
        found = self._find_constants(values, high, locate)
        return found | self._find_levels(values, np.where(high & ~found, rises, 0), locate)

    def find_in_entries(self, values: Array, largest: float, locate: Locate) -> Array:
        """The same for rows of terms or residuals, or one False. `largest` is max |values|."""
        if self._entry_limit == math.inf:  # the first row is the base point's, and no penalty
            usual = np.abs(np.nan_to_num(values[0])).max()
            self._entry_limit = _PENALTY_RATIO * usual + self._min_rise
        if not self._problem.is_objective or largest <= self._entry_limit:
            return np.zeros((), dtype=bool)
        return self._find_constants(values, np.abs(values) > self._entry_limit, locate)

    def _find_constants(self, values: Array, high: Array, locate: Locate) -> Array:
        """Which of the `high` values are whole or repeated, and stay exactly as they are."""
        where = np.argwhere(high)
        distinct, first, counts = np.unique(values[high], return_index=True, return_counts=True)
        suspect = distinct == np.floor(distinct)
        if values.ndim == 1:  # a term repeats itself whenever other parameters move
            suspect |= counts > 1
        for value, (row, *entry) in zip(distinct[suspect].tolist(), where[first[suspect]]):
            if value in self._constants:
                continue
            if _has_few_false_alarms(self._constants) or (_is_round(value) and values.ndim == 1):
                self._changes[value] = np.abs(
                    self._evaluate_nudged(*locate(row))[:, *entry] - value
                )
                self._constants[value] = bool((self._changes[value] == 0).any())
        return high & np.isin(values, [value for value, sure in self._constants.items() if sure])

    def _find_levels(self, values: Array, rises: Array, locate: Locate) -> Array:
        """Which values have risen by a huge round number, give or take an ordinary change."""
        spacing = 10.0 ** math.ceil(math.log10(_LEVEL_SPACING * self._min_rise))
        levels = spacing * np.round(rises / spacing)
        # Where rounding hides an ordinary change, the whole value is constant.
        is_resolved = np.spacing(levels) < self._min_rise
        suspect = (levels > 0) & is_resolved & (np.abs(rises - levels) < self._min_rise)
        for row in np.flatnonzero(suspect).tolist():
            if levels[row] not in self._levels and _has_few_false_alarms(self._levels):
                change = self._changes.get(values[row])
                if change is None:
                    change = np.abs(self._evaluate_nudged(*locate(row)) - values[row])
                self._levels[levels[row]] = bool((change < self._min_rise).any())
        return suspect & np.isin(levels, [level for level, sure in self._levels.items() if sure])

    def _evaluate_nudged(self, fit: int, x: Array) -> Array:
        """The values a little further from the origin than `x`, and a little nearer."""
        origin = self._problem.origin
        moves = _NUDGES * (x - origin[fit])
        return self._evaluate(
            Points.along(origin, moves, np.full(2, fit), np.arange(2), np.ones(2))
        )


def _has_few_false_alarms(verdicts: dict[float, bool]) -> bool:
    return sum(not sure for sure in verdicts.values()) < _MAX_FALSE_ALARMS


def _is_round(value: float) -> bool:
    return float(f"{value:.{_ROUND_DIGITS}g}") in (value, value + 1, np.inf)
