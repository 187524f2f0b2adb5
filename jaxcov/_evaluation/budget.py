"""What the evaluators of one public call share: a session, and a budget of calls."""

import copy
import math
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, Self

import numpy as np

from jaxcov._evaluation.checkpoint import Checkpoint
from jaxcov._evaluation.engines.calls import Caller
from jaxcov._evaluation.tracing.caches import Conversions
from jaxcov._linalg.arrays import Array
from jaxcov._problem.problem import Problem

if TYPE_CHECKING:
    from tqdm import tqdm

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


# The count of calls of one public call, and its cap.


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
