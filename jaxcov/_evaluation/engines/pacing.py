"""How long the calls of a CPU kernel should be, and how they share the cores."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from math import ceil

from jaxcov._linalg.arrays import Array

# A call is long enough to repay waking a thread, and short enough for progress and Ctrl-C.
_MIN_SECONDS, _MAX_SECONDS = 8e-4, 0.25
_DISPATCH_SECONDS = 3e-4  # roughly, for a call of any size
_FIRST_GUESS_SECONDS = 1e-2  # for one point; high, so that the first calls are short
_QUEUED_PER_THREAD = 4  # enough that no thread waits while results are handed on
_MIN_WORKING_SHARE = 0.25  # of a call's time, where dispatch seems to explain all of it
_HIDDEN_SECONDS = 2e-3  # threads that share a shorter call cost the host more than they save
_MAX_SLOWING = 2  # of the estimate in one call, so that one stall does not shrink the next calls
ROUNDS_PER_SIZING = 32  # of calls on every thread; a long batch must not keep a first, poor guess

Pending = Callable[[], Array]  # waits for the values of a call that is under way


@dataclass
class Pace:
    """A running estimate of the time that a point takes, from which calls are sized."""

    seconds_per_point: float = _FIRST_GUESS_SECONDS

    def note(self, seconds: float, points: int) -> None:
        """A short call is mostly dispatch, so it can show only that points are cheaper."""
        working = max(seconds - _DISPATCH_SECONDS, seconds * _MIN_WORKING_SHARE)
        slowing = _MAX_SLOWING if working > _MIN_SECONDS else 1
        self.seconds_per_point = min(working / points, slowing * self.seconds_per_point)

    def call_size(self, count: int, max_points: int, threads: int) -> float:
        """The points in each call of a batch of `count`."""
        shortest = _MIN_SECONDS / self.seconds_per_point
        longest = min(_MAX_SECONDS / self.seconds_per_point, max_points)
        rounds = ceil(count / (threads * longest))  # equal shares, so threads end together
        return min(max(count / (threads * rounds), shortest), max_points)

    def can_hide(self, points: int) -> bool:
        """Whether a call of this size is best left to run behind the host's work on the last."""
        return points * self.seconds_per_point < _HIDDEN_SECONDS


def one_ahead(launch: Callable[[int], Pending], starts: range) -> Iterator[Array]:
    """As `on_threads`, from this thread. JAX runs each call while the one before is dealt with."""
    pending = launch(starts[0])
    for start in starts[1:]:
        earlier, pending = pending, launch(start)
        yield earlier()
    yield pending()


def on_threads(
    pool: Executor, threads: int, call: Callable[[int], Array], starts: range
) -> Iterator[Array]:
    """The values of the call for each start in turn."""
    own = int(len(starts) <= threads)  # in a single round, work rather than wait
    queue: deque[Future[Array]] = deque()
    try:
        for start in starts[own:]:
            queue.append(pool.submit(call, start))
            if len(queue) > _QUEUED_PER_THREAD * threads:
                yield queue.popleft().result()
        yield from map(call, starts[:own])
        while queue:
            yield queue.popleft().result()
    finally:
        for future in queue:
            future.cancel()
