"""Points in, values out: the steps that every evaluation takes, whatever the engine.

A batch of points passes through these in turn:

1. points beyond a declared inequality are set aside, and get NaN;
2. the rest are paid for from the budget;
3. values that the checkpoint holds are read from it, and new ones are written to it;
4. the engine computes the others;
5. an infinite value or a penalty constant becomes NaN, and the rest are scaled.
"""

import contextlib
import copy
import math
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from jaxcov._evaluation.calls import Caller
from jaxcov._evaluation.checkpoint import Checkpoint
from jaxcov._evaluation.engines import Engine, Points, Runs
from jaxcov._evaluation.tracing import Conversions
from jaxcov._linalg.arrays import Array
from jaxcov._problem.domain import Domain
from jaxcov._problem.problem import Problem

if TYPE_CHECKING:
    from tqdm import tqdm

# What the evaluators of one public call share: a session, and a budget of calls.

_PROGRESS_DELAY = 2.0  # seconds of work before a bar appears unasked


class Session:
    """The progress bar and the checkpoint, and what has been learnt of how to call the function.

    Attributes:
        checkpoint_path: The file of the checkpoint, or None.
        checkpoint: The journal of values, once an evaluator has tied it to the problem.
        caller: How the objective is called, once it has turned out to need direct calls. Finding
            that out again, for its terms or its residuals, would cost calls.
        uncompiled_because: Why the function is called directly although JAX could trace it.
        conversions: What the call has left in JAX's caches, to be dropped when it ends.
    """

    def __init__(self, problem: Problem) -> None:
        self.checkpoint_path = problem.resources.checkpoint
        self.checkpoint: Checkpoint | None = None
        self.caller: Caller | None = None
        self.uncompiled_because: str | None = None
        self.conversions = Conversions(problem)
        self._bar = _make_progress_bar(problem.resources.progress)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        if self.checkpoint is not None:
            self.checkpoint.close()
        self.conversions.release()

    def show_progress(self, begun: int = 0, finished: int = 0) -> None:
        """Add points to the bar. The methods are adaptive, so its total grows as they go."""
        if self._bar is not None:
            self._bar.total += begun
            self._bar.update(finished)

    def note_slow_route(self) -> Iterator[tuple[str, str]]:
        """The code and message of each note on what it has cost to get the user's own function."""
        if self.uncompiled_because is not None:
            yield (
                "uncompiled",
                f"The function was called one point at a time ({self.uncompiled_because}). To have "
                "it compiled, remove any test of an argument's type, or make room on the device. "
                "backend='python' skips the attempt.",
            )
        if self.conversions.clears_caches:
            yield (
                "caches_cleared",
                "The function runs jitted code that JAX cannot keep in both precisions, so JAX's "
                "caches were cleared, and your code will compile again. To avoid that, call "
                "jax.config.update('jax_enable_x64', True), or pass NumPy data through args to a "
                "function that JAX can trace.",
            )


def _make_progress_bar(wanted: bool | None) -> "tqdm | None":
    """By default there is a bar in a terminal or a notebook, once the work has proved long."""
    is_watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (is_watched if wanted is None else wanted):
        return None
    from tqdm import tqdm

    delay = 0 if wanted else _PROGRESS_DELAY
    return tqdm(total=0, desc="jaxcov", unit="eval", delay=delay, leave=bool(wanted))


class OutOfCalls(Exception):
    """The next batch of points would take the count of calls past `max_evals`."""


class Budget:
    """What one public call has spent, and may spend. Nothing else writes the count.

    Every evaluator of the call shares it: those of the terms, the gradient and the residuals as
    well as that of the function itself. Work that goes round the evaluators, such as a compiled
    gradient, pays with `charge`. Use it in a `with` block, which closes its session.

    Attributes:
        cap: The most calls for each fit.
        is_exhausted: For each fit, whether some points of it have been refused. No later ones run,
            however few, so that the work ends at the cap and does not go on with what happens to
            fit.
        session: Whatever else they share.
    """

    def __init__(self, problem: Problem, cap: float = math.inf) -> None:
        self.cap = cap
        self.is_exhausted = np.zeros(len(problem.params), dtype=bool)
        self.session = Session(problem)
        self._has_opened = False
        self._counts = np.zeros(len(problem.params), dtype=np.int64)
        self._counts[0] = problem.call.probe_calls

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.session.close()

    @property
    def n_evals(self) -> Array:
        """A copy of the calls so far, of shape `(n_fits,)`."""
        return self._counts.copy()

    @property
    def spent(self) -> int:
        """The calls so far, of all fits together."""
        return int(self._counts.sum())

    @property
    def exhausted(self) -> bool:
        """Whether the cap has ended the work of every fit."""
        return bool(self.is_exhausted.all())

    @property
    def remaining(self) -> float:
        """The calls that are left to the fit that has most."""
        return 0 if self.exhausted else self.cap - int(self._counts.min())

    def of_fit(self, fit: int) -> "Budget":
        """The budget of one fit of a batch as a problem of its own. What it spends shows here."""
        own = copy.copy(self)
        own.session = copy.copy(self.session)  # how this fit is called says nothing of the others
        own._counts = self._counts[fit : fit + 1]
        own.is_exhausted = self.is_exhausted[fit : fit + 1]
        return own

    def note_opening(self) -> None:
        """Raise `OutOfCalls` if no call is left for another evaluator. The first always opens."""
        if self._has_opened and self.cap < math.inf and self.remaining < 1:
            self.is_exhausted[:] = True
            raise OutOfCalls
        self._has_opened = True

    def charge(self, calls: int | Array, fits: Array | int = 0) -> None:
        """Pay for calls that are about to be made outside an evaluator, or raise `OutOfCalls`.

        Args:
            calls: The calls for each of `fits`: one number for all, or one number for each.
            fits: Which fits of a batch make them, as indices. By default the
                first, which outside a batch is the only one.
        """
        counts = np.zeros_like(self._counts)
        np.add.at(counts, fits, calls)
        self._pay(counts)
        self.session.show_progress(int(counts.sum()), int(counts.sum()))

    def charge_points(self, fit: Array) -> None:
        """Pay for a batch of points, given the fit of each.

        All of it is paid for at once, so that calls made while it runs cannot take its room.
        """
        n_fits = len(self._counts)
        self._pay(len(fit) if n_fits == 1 else np.bincount(fit, minlength=n_fits))
        self.session.show_progress(begun=len(fit))

    def refund_points(self, fit: Array) -> None:
        """Take back points at which the function was not called, since they lay out of bounds."""
        np.subtract.at(self._counts, fit, 1)

    def record_calls(self, calls: int) -> None:
        """Count calls that have been made already, in finding out how to call the function."""
        self._counts[0] += calls

    def _pay(self, counts: Array | int) -> None:
        """Add each fit's count, or none of them if any would pass the cap."""
        if self.cap < math.inf:
            is_over = (self.is_exhausted | (self._counts + counts > self.cap)) & (counts > 0)
            self.is_exhausted |= is_over
            if is_over.any():
                raise OutOfCalls
        self._counts += counts


# The evaluator.

_MAX_COORDINATES = 2**20  # built at once to test against the bounds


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
        fit = 0 * rows if fit is None else fit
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
        return self._penalties.among_values(values, base, lambda row: (0, point_at(row)))

    @property
    def streams(self) -> bool:
        """Whether `runs` hands on values as they are finished, and so holds few at a time.

        Direct calls are never streamed: a caller that stopped early would have paid for calls
        that were not made.
        """
        return self.engine.program is not None and bool(self.engine.shape)

    def runs(self, points: Points) -> Runs:
        """As a call, for successive runs of the points. The values may be read-only."""
        domain = self.problem.domain
        is_plain = not domain.slanted or within_inequalities(domain, points).all()
        if not (self.streams and is_plain and self.section is None):
            yield slice(0, points.size), self(points)
            return
        for part, values in self._paid_runs(points):
            yield part, self._clean(points.take(part), values)

    def _clean(self, points: Points, values: Array) -> Array:
        """The function's own values, with NaN outside its domain, as a log-likelihood."""
        if not values.size:
            return values
        largest = max(values.max(), -values.min())
        if not math.isfinite(largest):
            values = np.where(np.isfinite(values), values, np.nan)

        def locate(row: int) -> tuple[int, Array]:
            return points.fit[row], points.take(slice(row, row + 1)).coordinates()[0]

        found, scale = np.False_, self.problem.scale
        if values.ndim > 1:
            found = self._penalties.among_entries(values, largest, locate)
        elif self.value.size:
            found = self._penalties.among_values(values, self.value[points.fit] / scale, locate)
        if found.ndim:
            values = np.where(found, np.nan, values)
        return values if scale == 1 else scale * values

    def _gather(self, points: Points) -> Array:
        """The function's own values. The engines see to the bounds, but not to an inequality."""
        values = np.empty((points.size, *self.engine.shape))
        if not self.problem.domain.slanted:
            for part, found in self._paid_runs(points):
                values[part] = found
            return values
        values[:] = np.nan
        inside = np.flatnonzero(within_inequalities(self.problem.domain, points))
        for part, found in self._paid_runs(points.take(inside)):
            values[inside[part]] = found
        return values

    def _paid_runs(self, points: Points) -> Iterator[tuple[Any, Array]]:
        """Some of the points at a time, with their values: as slices, unless they are recorded.

        Values read from a checkpoint count too, so a resumed run ends as an unbroken one.
        """
        if not points.size:
            return
        budget, domain = self.budget, self.problem.domain
        budget.charge_points(points.fit)
        runs: Iterator[tuple[Any, Array]] = self.engine.run(points)
        if self.section is not None and (checkpoint := budget.session.checkpoint) is not None:
            runs = checkpoint.resume(self.section, points, self.engine, domain)
        for part, values in runs:
            budget.session.show_progress(finished=len(values))
            if domain.bounded:
                self._refund_uncalled(points.take(part), values)
            yield part, values.astype(np.float64, copy=False)

    def _refund_uncalled(self, points: Points, values: Array) -> None:
        """A NaN from within the bounds is the function's own, and so it was a call."""
        failed = np.flatnonzero(np.isnan(values.reshape(len(values), -1)[:, :1]))
        step = max(_MAX_COORDINATES // points.origin.shape[1], 1)
        for start in range(0, len(failed), step):
            block = points.take(failed[start : start + step])
            x, own = block.coordinates(), self.problem.domain.of_fits(block.fit)
            is_inside = ((x >= own.lower) & (x <= own.upper)).all(axis=1)
            self.budget.refund_points(block.fit[~is_inside])


def within_inequalities(domain: Domain, points: Points) -> Array:
    """A mask of shape `(points.size,)`, found without building the points."""

    def project(normals: Array, of: Callable[[Array], Array]) -> Array:
        origin, directions = of(points.origin) @ normals.T, of(points.directions) @ normals.T
        return Points(origin, directions, points.fit, points.rows, of(points.weights)).coordinates()

    sizes = project(np.abs(domain.normals), np.abs)
    reached = project(domain.normals, np.asarray)
    return np.asarray((reached + domain.margin(sizes) <= domain.offsets).all(axis=1))


# The constants that a function returns in place of infinity.

_PENALTY_RISE = 100  # of minus the log-likelihood: no interval or draw is of use further up
_PENALTY_RATIO = 10  # of a penalty among terms or residuals to the largest of them at the origin
_LEVEL_SPACING = 1000  # times _PENALTY_RISE: one smooth value in 500 is that near a round level
_ROUND_DIGITS = 4  # significant, in a number that someone typed
_MAX_FALSE_ALARMS = 4  # then only round numbers are tried, since every huge float is whole
_NUDGES = np.array([[1 + 2.0**-7], [1 - 2.0**-7]])  # far enough to change any but a constant

Locate = Callable[[int], tuple[int, Array]]  # from a row of the values to its fit and coordinates


class Penalties:
    """Finds the constants, such as 1e10, that the function returns in place of infinity.

    A high value that looks typed is a suspect. It is a penalty if it stays when the point moves
    a little, which costs two calls for each suspect. A value, a term or a residual must stay
    exactly. A sum that has a penalty among its terms rises to a round level, and stays to within
    an ordinary change.

    `evaluate` gives the function's own values at points, unscaled. The methods return a mask of
    the penalties, or a single False if no value is high.
    """

    def __init__(self, problem: Problem, evaluate: Callable[[Points], Array]) -> None:
        self._origin, self._evaluate = problem.origin, evaluate
        self._min_rise = _PENALTY_RISE / problem.scale if problem.is_objective else math.inf
        self._entry_limit: float | None = None  # above which a term or a residual is high
        # For each constant or level, with the change that it is allowed: whether it is a penalty.
        self._verdicts: dict[float, dict[float, bool]] = {0.0: {}, self._min_rise: {}}

    def among_values(self, values: Array, base: Array, locate: Locate) -> Any:
        """For scalar `values`, given those at their origins."""
        rises = values - base
        if not (high := rises > self._min_rise).any():
            return np.False_
        found = self._try(values, values, high, 0.0, locate)
        spacing = 10.0 ** math.ceil(math.log10(_LEVEL_SPACING * self._min_rise))
        levels = spacing * np.round(rises / spacing)
        # Where rounding hides an ordinary change, the whole value is constant.
        is_resolved = np.spacing(levels) < self._min_rise
        is_level = high & ~found & is_resolved & (np.abs(rises - levels) < self._min_rise)
        return found | self._try(values, levels, is_level, self._min_rise, locate)

    def among_entries(self, values: Array, largest: float, locate: Locate) -> Any:
        """For rows of terms or residuals, of which `largest` is the greatest in size."""
        if self._entry_limit is None:  # the first row is the base point's, and no penalty
            usual = np.abs(np.nan_to_num(values[0])).max()
            self._entry_limit = _PENALTY_RATIO * usual + self._min_rise
        if largest <= self._entry_limit:
            return np.False_
        return self._try(values, values, np.abs(values) > self._entry_limit, 0.0, locate)

    def _try(self, values: Array, marks: Array, high: Array, slack: float, locate: Locate) -> Array:
        """Which `high` values have a whole or repeated mark, and stay to within `slack`."""
        if not high.any():
            return high
        verdicts, is_scalar = self._verdicts[slack], values.ndim == 1
        distinct, first, counts = np.unique(marks[high], return_index=True, return_counts=True)
        # A term repeats itself whenever other parameters move.
        is_suspect = (distinct == np.floor(distinct)) | (is_scalar & (counts > 1))
        places = np.argwhere(high)[first[is_suspect]]
        for mark, (row, *entry) in zip(distinct[is_suspect].tolist(), places):
            is_worth_trying = list(verdicts.values()).count(False) < _MAX_FALSE_ALARMS
            is_worth_trying |= is_scalar and not slack and _is_round(mark)
            if is_worth_trying and mark not in verdicts:
                changes = self._evaluate_nudged(*locate(row))[:, *entry] - values[row, *entry]
                verdicts[mark] = bool((np.abs(changes) <= slack).any())
        return high & np.isin(marks, [mark for mark, is_penalty in verdicts.items() if is_penalty])

    def _evaluate_nudged(self, fit: int, x: Array) -> Array:
        """The values a little further from the origin than `x`, and a little nearer."""
        moves, fits = _NUDGES * (x - self._origin[fit]), np.full(2, fit)
        return self._evaluate(Points.along(self._origin, moves, fits, np.arange(2), np.ones(2)))


def _is_round(value: float) -> bool:
    return float(f"{value:.{_ROUND_DIGITS}g}") in (value, value + 1, np.inf)
