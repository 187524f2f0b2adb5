"""What the evaluators of one public call share, apart from the count of calls."""

import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING

from jaxcov._evaluation.checkpoint import Checkpoint
from jaxcov._evaluation.engines.calls import Caller
from jaxcov._evaluation.tracing.caches import Conversions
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
