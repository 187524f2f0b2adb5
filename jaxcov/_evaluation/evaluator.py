"""Points in, values out: the steps that every evaluation takes, whatever the engine.

A batch of points passes through these in turn, in runs of consecutive points:

1. points beyond a declared inequality are set aside, and get NaN;
2. the rest are paid for from the budget;
3. values that the checkpoint holds are read from it, and new ones are written to it;
4. the engine computes the others;
5. an infinite value or a penalty constant becomes NaN, and the rest are scaled.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from jaxcov._evaluation.budget import Budget, OutOfCalls
from jaxcov._evaluation.checkpoint import Checkpoint, batch_key
from jaxcov._evaluation.engines.engine import Engine, Runs
from jaxcov._evaluation.feasibility import Penalties, within_bounds, within_inequalities
from jaxcov._evaluation.points import Points
from jaxcov._linalg.arrays import Array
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
