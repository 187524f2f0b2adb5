"""What every evaluator shares: counting, progress and checkpoints."""

import contextlib
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from jaxcov._evaluation.checkpoints.identity import Checkpoint
from jaxcov._evaluation.checkpoints.journal import stage_key
from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.engines.engine import Engine, Runs
from jaxcov._evaluation.feasibility import Penalties, within_inequalities
from jaxcov._evaluation.points import Points
from jaxcov._linalg.arrays import Array
from jaxcov._problem.problem import Problem

if TYPE_CHECKING:
    from tqdm import tqdm

_PROGRESS_DELAY = 2.0  # seconds of work before a bar appears unasked


class OutOfCalls(Exception):
    """The next stage would take the evaluator past its cap."""


class Evaluator:
    """Evaluates stages of points. A point outside the domain, declared or not, gives NaN."""

    def __init__(self, problem: Problem, engine: Engine) -> None:
        self.problem = problem
        self.engine = engine
        self.n_evals = np.zeros(len(problem.params), dtype=np.int64)
        self.cap = np.inf  # on the calls of all fits together
        self.capped = False  # once true, no later stage is run, however small
        self.journal: Checkpoint | None = None
        self.value = np.empty(0)  # at the problem's origin, set on opening
        self._payer: Evaluator | None = None
        self._penalties = Penalties(problem)
        self._bar = _progress_bar(problem.resources.progress)

    def __call__(self, points: Points) -> Array:
        values = self._inside(points)
        if self.value.size and not self.engine.shape:
            values[self._penalties.among(points, values, self.value[points.fit], self._inside)] = (
                np.nan
            )
        if self.problem.scale != 1:
            values *= self.problem.scale
        return values

    @property
    def streams(self) -> bool:
        """Whether `runs` hands on values as they are finished, and so holds few of a long stage."""
        plain = self.journal is None and not self.problem.domain.slanted
        return plain and isinstance(self.engine, CompiledEngine) and bool(self.engine.shape)

    def runs(self, points: Points) -> Runs:
        """As a call, for successive runs of the points. The values may be read-only."""
        if not self.streams:
            yield slice(0, points.size), self(points)
            return
        assert isinstance(self.engine, CompiledEngine)
        self.reserve(points.size)
        for part, found in self._shown(self.engine.run(points, streamed=True), points.size):
            values = self._counted(points.fit[part], found.astype(np.float64, copy=False))
            yield part, values if self.problem.scale == 1 else self.problem.scale * values

    def _inside(self, points: Points) -> Array:
        """The function's own values. It is not called beyond an inequality."""
        if not self.problem.domain.slanted:
            return self._values(points)
        inside = np.flatnonzero(within_inequalities(self.problem.domain, points))
        values = np.full((points.size, *self.engine.shape), np.nan)
        values[inside] = self._values(points.take(inside))
        return values

    def _values(self, points: Points) -> Array:
        values = np.empty((points.size, *self.engine.shape))
        if not points.size:
            return values
        self.reserve(points.size)
        if self.journal is None:
            for part, found in self._run(points):
                values[part] = found
        else:
            key = stage_key(points)
            missing = self.journal.replay(key, values)
            self.journal.verify(points, values, missing, self._run)
            for part, found in self._run(points.take(missing)):
                values[missing[part]] = found
                self.journal.record(key, missing[part], found)
        return self._counted(points.fit, values)

    def _counted(self, fit: Array, values: Array) -> Array:
        """The values with NaN for any that is not finite, once their calls are counted."""
        if not np.isfinite(values.sum()):
            values = np.where(np.isfinite(values), values, np.nan)
        if self.problem.bounded:
            fit = fit[~np.isnan(values.reshape(len(fit), -1)).all(axis=1)]  # not called
        self.n_evals += np.bincount(fit, minlength=len(self.n_evals))
        return values

    def reserve(self, calls: int) -> None:
        """Raise unless there is room under the cap for so many more calls."""
        if self._payer is not None:
            return self._payer.reserve(calls)
        self.capped |= self.cap < np.inf and bool(self.n_evals.sum() + calls > self.cap)
        if self.capped:
            raise OutOfCalls

    @contextlib.contextmanager
    def charged_to(self, payer: "Evaluator") -> Iterator[None]:
        """Meanwhile its calls are the payer's: in count, cap, progress and checkpoint."""
        own = self._payer, self.n_evals, self.journal, self._bar
        payer.n_evals += self.n_evals
        self._payer, self.n_evals, self.journal = payer, payer.n_evals, payer.journal
        self._bar = payer._bar
        try:
            yield
        finally:
            self._payer, self.n_evals, self.journal, self._bar = own

    def at(self, coordinates: Array, fit: Array | None = None) -> Array:
        """Values at points given in full, one to a row."""
        rows = np.arange(len(coordinates))
        zero = np.zeros((len(self.n_evals), coordinates.shape[1]))
        fit = np.zeros_like(rows) if fit is None else fit
        return self(Points.along(zero, coordinates, fit, rows, np.ones(len(rows))))

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()
        if self.journal is not None:
            self.journal.close()

    def _run(self, points: Points) -> Runs:
        return self._shown(self.engine.run(points), points.size)

    def _shown(self, runs: Runs, count: int) -> Runs:
        if self._bar is not None:
            self._bar.total += count  # stages are adaptive, so the total grows
        for part, found in runs:
            if self._bar is not None:
                self._bar.update(len(found))
            yield part, found


def _progress_bar(wanted: bool | None) -> "tqdm | None":
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    if not (watched if wanted is None else wanted):
        return None
    from tqdm import tqdm

    delay = 0 if wanted else _PROGRESS_DELAY
    return tqdm(total=0, desc="jaxcov", unit="eval", delay=delay, leave=bool(wanted))
