"""The engine that spreads Python calls over a `concurrent.futures.Executor`."""

import pickle
import uuid
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from dataclasses import replace

import numpy as np

from jaxcov._evaluation.engines import worker
from jaxcov._evaluation.engines.calls import Caller
from jaxcov._evaluation.engines.engine import Runs
from jaxcov._evaluation.engines.serial import CLOCK_SECONDS, SerialEngine
from jaxcov._evaluation.host import cpu_count
from jaxcov._evaluation.points import Points
from jaxcov._problem.layout import Layout
from jaxcov._problem.options import Resources
from jaxcov._problem.problem import Problem

# A batch is long enough to repay its dispatch, and short enough to balance the load.
_SHORTEST_SECONDS, _LONGEST_SECONDS = 0.005, 0.25
_BATCHES_PER_WORKER = 6  # of what remains, so that batches shrink and workers end together
_QUEUED_PER_WORKER = 2  # one running and one waiting, which hides the round trip
_CLUSTER_WORKERS = 64  # assumed of an executor that does not tell its size


class PooledEngine(SerialEngine):
    """Each worker is sent the function and its data once, when it first asks for them."""

    def __init__(
        self, problem: Problem, caller: Caller, first_value: object, executor: Executor
    ) -> None:
        super().__init__(problem, caller, first_value)
        self.executor = executor
        self.workers = getattr(executor, "_max_workers", None) or cpu_count()
        self.in_flight = _QUEUED_PER_WORKER * (
            getattr(executor, "_max_workers", None) or _CLUSTER_WORKERS
        )
        self.token = uuid.uuid4().hex
        self.job = replace(problem, resources=Resources(), layout=Layout(())), caller
        self.measured = False

    def run(self, points: Points, streamed: bool = False) -> Runs:
        running: dict[Future[worker.Answer], slice] = {}
        worker.local_jobs[self.token] = self.job
        try:
            yield from self._gather(points, running)
        except Exception as error:
            explained = self._explained(error)
            if explained is None:
                raise
            raise explained from error
        finally:
            del worker.local_jobs[self.token]
            for future in running:
                future.cancel()

    def _gather(self, points: Points, running: dict[Future[worker.Answer], slice]) -> Runs:
        def submit(part: slice, job: worker.Job | None) -> None:
            batch = points.take(part)
            arguments = self.token, job, batch.coordinates(), batch.fit
            running[self.executor.submit(worker.evaluate_batch, *arguments)] = part

        start = 0
        while start < points.size or running:
            room = self.in_flight if self.measured else self.workers
            while start < points.size and len(running) < room:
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
                self.seconds_per_point, self.measured = (
                    max(seconds / len(values), CLOCK_SECONDS),
                    True,
                )
                yield part, values

    def _share(self, remaining: int) -> int:
        fair = remaining / (_BATCHES_PER_WORKER * self.workers)
        seconds = np.clip(fair * self.seconds_per_point, _SHORTEST_SECONDS, _LONGEST_SECONDS)
        return int(np.clip(seconds / self.seconds_per_point, 1, self.widest))

    def _explained(self, error: Exception) -> Exception | None:
        if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
            path = self.problem.resources.checkpoint
            remedy = (
                f"Finished work is in {path}: call again with a new executor to resume."
                if path
                else "Pass checkpoint=path to keep finished work."
            )
            return BrokenExecutor(f"a worker of the executor died while evaluating fun. {remedy}")
        unpicklable = isinstance(error, AttributeError | TypeError) and (
            "pickle" in str(error) or "local object" in str(error)
        )
        if unpicklable or isinstance(error, pickle.PicklingError):
            return TypeError(
                f"executor cannot send fun or args to its workers ({error}). Define fun at the "
                "top level of a module, or use loky or Dask, which send closures and lambdas."
            )
        return None
