"""How long the calls of a CPU kernel should be, and how they share the cores."""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, Future
from dataclasses import dataclass
from math import ceil

from jaxcov._arrays import Array

# A call is long enough to repay waking a thread, and short enough for progress and Ctrl-C.
_SHORTEST_SECONDS, _LONGEST_SECONDS = 8e-4, 0.25
_DISPATCH_SECONDS = 3e-4  # roughly, for a call of any size
_FIRST_GUESS_SECONDS = 1e-2  # for one point; high, so that the first calls are short
_QUEUED_PER_THREAD = 4  # enough that no thread waits while results are handed on
_LEAST_WORKING_SHARE = 0.25  # of a call's time, where dispatch seems to explain all of it
_MOST_SLOWING = 2  # of the estimate in one call, so that one stall does not shrink the next calls


@dataclass
class Pace:
    seconds_per_point: float = _FIRST_GUESS_SECONDS

    def note(self, seconds: float, points: int) -> None:
        working = max(seconds - _DISPATCH_SECONDS, seconds * _LEAST_WORKING_SHARE)
        self.seconds_per_point = min(working / points, _MOST_SLOWING * self.seconds_per_point)

    def call_size(self, count: int, most: int, threads: int) -> float:
        """The points in each call of a stage of `count`."""
        shortest = _SHORTEST_SECONDS / self.seconds_per_point
        longest = min(_LONGEST_SECONDS / self.seconds_per_point, most)
        rounds = ceil(count / (threads * longest))  # equal shares, so threads end together
        return min(max(count / (threads * rounds), shortest), most)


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
