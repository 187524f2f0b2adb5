"""How much of a call's CPU time is spent on the host, and so could not move to a device."""

import threading
import time
from collections.abc import Callable
from typing import Any

import jax
import psutil
from threadpoolctl import threadpool_limits

_MIN_CPU_SECONDS = 2.0  # the system counts a thread's time in hundredths of a second


def host_share(work: Callable[[], Any], min_seconds: float = _MIN_CPU_SECONDS) -> dict[str, float]:
    """Measure repeat calls of `work`, which must have been called once already.

    The device's time is that of the threads that Python did not start, which are XLA's. All other
    CPU time is the host's, including that of Python's worker threads, of BLAS, which is held to
    the calling thread, and of any compiled call so short that JAX runs it in place.

    Returns:
        `seconds`, `cpu_seconds` and `host_seconds` of one call, and `share`, which is the host's
        part of the CPU time. An accelerator's work is not CPU time, so with one, compare
        `host_seconds` with `seconds` instead.
    """
    with threadpool_limits(1, user_api="blas"):
        before, calls = _native_seconds(), 0
        began, cpu_began = time.perf_counter(), time.process_time()
        while not calls or time.process_time() - cpu_began < min_seconds:
            jax.block_until_ready(work())
            calls += 1
        seconds, cpu = time.perf_counter() - began, time.process_time() - cpu_began
        device = sum(used - before.get(thread, 0.0) for thread, used in _native_seconds().items())
    host = max(cpu - device, 0.0)
    return {
        "seconds": seconds / calls,
        "cpu_seconds": cpu / calls,
        "host_seconds": host / calls,
        "share": host / cpu,
    }


def _native_seconds() -> dict[int, float]:
    """The CPU time so far of each thread that Python did not start."""
    ours = {thread.native_id for thread in threading.enumerate()}
    threads = psutil.Process().threads()
    return {t.id: t.user_time + t.system_time for t in threads if t.id not in ours}
