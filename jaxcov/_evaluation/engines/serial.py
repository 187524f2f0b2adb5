"""The engine for functions that JAX cannot trace, run in this process."""

import time

import numpy as np

from jaxcov._evaluation.engines.calls import Caller, call_rows
from jaxcov._evaluation.engines.engine import Runs
from jaxcov._evaluation.points import Points
from jaxcov._linalg.arrays import Array
from jaxcov._problem.problem import Problem

_BATCH_SECONDS = 0.05  # between reports to the progress bar and the checkpoint
_BATCH_BYTES = 2**21  # of coordinates, which then stay in cache
_MOST_POINTS = 512  # a vectorized function's own arrays grow with the stack, unseen by us
_MOST_UNSAVED_POINTS = 8  # what a kill can cost, should calls suddenly slow down
CLOCK_SECONDS = 1e-9  # a floor on measured times, since a coarse clock can give zero


class SerialEngine:
    program = None

    def __init__(self, problem: Problem, caller: Caller, first_value: object) -> None:
        self.problem = problem
        self.caller = caller
        self.backend = "vectorized" if caller.stacked else "python"
        self.shape = caller.shape
        narrow = np.asarray(first_value).dtype.kind in "fV" and np.asarray(first_value).itemsize < 8
        self.single_precision = narrow or not caller.x64
        self.first_value: Array | None = np.asarray(first_value, np.float64).reshape(self.shape)
        room = min(_BATCH_BYTES, problem.resources.max_memory or _BATCH_BYTES)
        self.widest = int(np.clip(room // (8 * len(problem.free)), 1, _MOST_POINTS))
        self.seconds_per_point = _BATCH_SECONDS

    def run(self, points: Points, streamed: bool = False) -> Runs:
        start = 0
        while start < points.size:
            batch = points.take(slice(start, start + self._batch_size()))
            values, done = np.empty((batch.size, *self.shape)), 0
            began = time.perf_counter()
            try:
                with self.caller.session():
                    rows = call_rows(self.problem, self.caller, batch.coordinates(), batch.fit)
                    for part, found in rows:
                        values[part], done = found, part.stop
            finally:  # on Ctrl-C or an error, finished values still reach the checkpoint
                if done:
                    yield slice(start, start + done), values[:done]
            self.seconds_per_point = (time.perf_counter() - began) / batch.size
            start += batch.size

    def _batch_size(self) -> int:
        if self.caller.stacked:
            return self.widest
        most = _MOST_UNSAVED_POINTS if self.problem.resources.checkpoint else self.widest
        return int(np.clip(_BATCH_SECONDS / max(self.seconds_per_point, CLOCK_SECONDS), 1, most))
