"""The engines that call the function one point, or one stack of points, at a time.

They run it in this process, through a `concurrent.futures.Executor`, or compiled around a callback.
"""

import pickle
import time
import uuid
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxcov._evaluation.engines import calls
from jaxcov._evaluation.engines.calls import Answer, Caller, Job, call_rows, first_call
from jaxcov._evaluation.engines.engine import Points, Runs
from jaxcov._evaluation.engines.runner import Placement, without_mesh
from jaxcov._evaluation.memory import cpu_count
from jaxcov._evaluation.program import Program
from jaxcov._linalg.arrays import Array
from jaxcov._problem.adapters.peer import PLAIN
from jaxcov._problem.options import Resources
from jaxcov._problem.problem import Problem

_BATCH_SECONDS = 0.05  # between reports to the progress bar and the checkpoint
_BATCH_BYTES = 2**21  # of coordinates, which then stay in cache
_MAX_POINTS = 512  # a vectorized function's own arrays grow with the stack, unseen by us
_CLOCK_SECONDS = 1e-9  # a floor on measured times, since a coarse clock can give zero

# A batch is long enough to repay its dispatch, and short enough to balance the load.
_MIN_SECONDS, _MAX_SECONDS = 0.005, 0.25
_BATCHES_PER_WORKER = 6  # of what remains, so that batches shrink and workers end together
_QUEUED_PER_WORKER = 2  # one running and one waiting, which hides the round trip
_CLUSTER_WORKERS = 64  # assumed of an executor that does not tell its size


class SerialEngine:
    """Calls the function in this process, and reports its values some twenty times a second."""

    program = None

    def __init__(self, problem: Problem, caller: Caller, first_value: Array) -> None:
        self.problem, self.caller, self.shape = problem, caller, caller.shape
        self.backend = "vectorized" if caller.stacked else "python"
        is_narrow = first_value.dtype.kind in "fV" and first_value.itemsize < 8
        self.single_precision = is_narrow or not caller.x64
        self.first_value: Array | None = first_value.astype(np.float64).reshape(self.shape)
        room = min(_BATCH_BYTES, problem.resources.max_memory or _BATCH_BYTES)
        self.max_points = max(min(room // problem.origin[0].nbytes, _MAX_POINTS), 1)

    def run(self, points: Points) -> Runs:
        start = 0
        while start < points.size:
            batch = points.take(slice(start, start + self.max_points))
            values, done = np.empty((batch.size, *self.shape)), 0
            rows = call_rows(self.problem, self.caller, batch.coordinates(), batch.fit, values)
            deadline = time.perf_counter() + _BATCH_SECONDS
            try:
                with self.caller.session():
                    for done in rows:  # noqa: B007
                        if time.perf_counter() > deadline:
                            break
            finally:  # on Ctrl-C or an error, finished values still reach the checkpoint
                if done:
                    yield slice(start, start + done), values[:done]
            start += done


class PooledEngine(SerialEngine):
    """Each worker is sent the function and its data once, when it first asks for them."""

    def __init__(self, problem: Problem, caller: Caller, value: Array, path: Path | None) -> None:
        """`path` is that of the call's checkpoint, which a message may name."""
        super().__init__(problem, caller, value)
        self.path = path
        self.executor: Any = problem.resources.executor
        size = getattr(self.executor, "_max_workers", None)
        self.workers = size or cpu_count()
        self.token = uuid.uuid4().hex
        self.job = replace(problem, resources=Resources(), provenance=PLAIN), caller
        # Until a worker has answered, every batch asks for the job, so there are few, and short.
        self.seconds_per_point, self.in_flight = _BATCH_SECONDS, self.workers
        self.max_in_flight = _QUEUED_PER_WORKER * (size or _CLUSTER_WORKERS)

    def run(self, points: Points) -> Runs:
        running: dict[Future[Answer], slice] = {}
        calls.jobs[self.token] = self.job
        try:
            yield from self._gather(points, running)
        except Exception as error:
            self._explain(error)
            raise
        finally:
            calls.jobs.pop(self.token, None)
            for future in running:
                future.cancel()

    def _gather(self, points: Points, running: dict[Future[Answer], slice]) -> Runs:
        def submit(part: slice, job: Job | None) -> None:
            batch = points.take(part)
            arguments = self.token, job, batch.coordinates(), batch.fit
            running[self.executor.submit(calls.evaluate_batch, *arguments)] = part

        start = 0
        while start < points.size or running:
            while start < points.size and len(running) < self.in_flight:
                stop = min(start + self._share(points.size - start), points.size)
                submit(slice(start, stop), None)
                start = stop
            done = wait(running, return_when=FIRST_COMPLETED).done
            # Successes first, so that they are saved before a failure is raised.
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
                part, answer = running.pop(future), future.result()
                if answer is None:
                    submit(part, self.job)
                    continue
                values, seconds = answer
                self.seconds_per_point = max(seconds / len(values), _CLOCK_SECONDS)
                self.in_flight = self.max_in_flight
                yield part, values

    def _share(self, remaining: int) -> int:
        fair = remaining / (_BATCHES_PER_WORKER * self.workers)
        seconds = np.clip(fair * self.seconds_per_point, _MIN_SECONDS, _MAX_SECONDS)
        return int(np.clip(seconds / self.seconds_per_point, 1, self.max_points))

    def _explain(self, error: Exception) -> None:
        """Raise a failure of the executor itself again, with its remedy."""
        if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
            remedy = (
                f"Finished work is in {self.path}: call again with a new executor to resume."
                if self.path
                else "Pass checkpoint=path to keep finished work."
            )
            message = f"a worker of the executor died while evaluating fun. {remedy}"
            raise BrokenExecutor(message) from error
        unpicklable = isinstance(error, AttributeError | TypeError) and (
            "pickle" in str(error) or "local object" in str(error)
        )
        if unpicklable or isinstance(error, pickle.PicklingError):
            raise TypeError(
                f"executor cannot send fun or args to its workers ({error}). Define fun at the "
                "top level of a module, or use loky or Dask, which send closures and lambdas."
            ) from error


class CallbackEngine(SerialEngine):
    """Compiled, but one point a call: a callback may raise for any one point."""

    def __init__(self, problem: Problem, program: Program) -> None:
        placement = Placement(problem.resources.devices)
        if len(problem.resources.devices or ()) > 1:
            raise ValueError("a callback runs one point at a time, so it can use only one device")
        self.n_calls = 0
        compiled: Any = jax.jit(lambda x, *data: program(x, data))

        def call(x: Array, *data: jax.Array) -> jax.Array:
            self.n_calls += 1
            with without_mesh():
                return compiled(x, *data)

        with jax.enable_x64(program.x64), without_mesh():
            data = placement.put_locally(program.data)
        per_fit = program.per_fit if any(program.per_fit) else None
        own = replace(problem, args=data, per_fit=per_fit)
        super().__init__(own, *first_call(own, Caller(call, x64=program.x64)))
        self.single_precision |= program.single_precision
        if problem.resources.backend == "jax":
            self.backend = "jax"
        self._compiled = compiled

    def close(self) -> None:
        """Drop the trace, which may hold float64 conversions."""
        self._compiled.clear_cache()
        del self.caller, self._compiled
