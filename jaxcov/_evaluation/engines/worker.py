"""The code that runs inside an executor's workers."""

import threading
import time

import numpy as np

from jaxcov._evaluation.engines.calls import Caller, call_rows
from jaxcov._linalg.arrays import Array
from jaxcov._problem.problem import Problem

Job = tuple[Problem, Caller]
Answer = tuple[Array, float] | None

local_jobs: dict[str, Job] = {}  # those of this process: threads share them without pickling
_received: dict[str, Job] = {}
_KEPT_JOBS = 3  # one call may alternate between a function, its gradient and a refit
_lock = threading.Lock()


def evaluate_batch(token: str, job: Job | None, coordinates: Array, fit: Array) -> Answer:
    """Values and the seconds they took, or None to ask for the function and its data."""
    with _lock:
        if job is not None:
            _received[token] = job
            while len(_received) > _KEPT_JOBS:
                del _received[next(iter(_received))]
        job = local_jobs.get(token) or _received.get(token)
    if job is None:
        return None
    problem, caller = job
    values = np.empty((len(fit), *caller.shape))
    began = time.perf_counter()
    with caller.session():
        for part, found in call_rows(problem, caller, coordinates, fit):
            values[part] = found
    return values, time.perf_counter() - began
