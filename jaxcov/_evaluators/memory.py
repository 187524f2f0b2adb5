"""Memory budgets, and the block sizes that follow from them."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxcov._evaluators.kernel import Sizes
from jaxcov._evaluators.tracing import Program
from jaxcov._problem.problem import Problem

_WORKING_MATRICES = 28  # n-by-n arrays alive at the peak of a covariance calculation
_CACHE_BYTES = 2**15  # an intermediate of this size leaves room for several in the L2 cache
_PRODUCT_BLOCK = 16  # points that share one pass over a data matrix too large for the cache
_NARROWEST_CPU_BLOCK = 8  # with less, the loops within one point vectorise better without vmap
_WIDEST_CPU_BLOCK = 64
_WIDEST_DEVICE_BLOCK = 2**16
_CPU_CALL_POINTS = 2048
_CALL_BYTES = 2**22
_UNKNOWN_MEMORY = 2**33


def host_budget(problem: Problem) -> int:
    """`max_memory`, or by default three quarters of what this process may use."""
    return problem.resources.max_memory or _host_memory() * 3 // 4


def require_matrices(problem: Problem) -> None:
    """Refuse a problem whose Hessians cannot be held."""
    fits, n = problem.origin.shape
    needed, budget = _WORKING_MATRICES * 8 * fits * n * n, host_budget(problem)
    if needed > budget:
        many = f" in each of {fits:,} fits" if fits > 1 else ""
        raise ValueError(
            f"{n:,} free parameters{many} need about {format_bytes(needed)} of memory, but "
            f"max_memory is {format_bytes(budget)}. Hold some parameters with fixed=, "
            "or raise max_memory on a machine that has that much."
        )


def format_bytes(size: float) -> str:
    power = int(np.clip(math.log(max(size, 1), 1000), 0, 5))
    return f"{size / 1000**power:,.1f} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def device_budget(problem: Problem, device: Any) -> int:
    """The bytes that one call may use on `device`."""
    if device.platform == "cpu":
        return host_budget(problem) // (2 * cpu_count())
    stats = device.memory_stats() or {}
    free = stats.get("bytes_limit", _UNKNOWN_MEMORY) - stats.get("bytes_in_use", 0)
    return min(problem.resources.max_memory or free, free * 3 // 4)


def kernel_sizes(problem: Problem, program: Program, device: Any) -> Sizes:
    """Blocks that stay in cache on a CPU, and the widest useful ones on an accelerator."""
    fits, n = problem.origin.shape
    intermediates = program.intermediate_bytes
    own_data = sum(d[0].nbytes for d, flag in zip(program.data, program.per_fit) if flag)
    widest = device_budget(problem, device) / (sum(intermediates) + own_data + 24 * n)
    if device.platform == "cpu":
        block = min(_CACHE_BYTES / max(*intermediates, own_data, 8 * n), _WIDEST_CPU_BLOCK)
        block = block if block >= _NARROWEST_CPU_BLOCK else 1
        if program.matrix_product_bytes > max(8 * _CACHE_BYTES, *intermediates, own_data):
            block = max(block, _PRODUCT_BLOCK)
        points = min(_CPU_CALL_POINTS, _CALL_BYTES / (8 * math.prod(program.shape)))
        rows = min(2**14 / n, 2 * _CPU_CALL_POINTS)
    else:
        block = min(max(fits * n * n, 2**12), _WIDEST_DEVICE_BLOCK)
        points = 16 * min(block, widest)
        rows = 2 * min(block, widest)
    width = _power_of_two(min(block, widest))
    return Sizes(width, _power_of_two(points / width), max(_power_of_two(rows), fits * (n + 8)))


def cpu_count() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def _power_of_two(limit: float) -> int:
    return 2 ** int(math.log2(max(limit, 1)))


def _host_memory() -> int:
    try:
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return _UNKNOWN_MEMORY
    try:
        return min(physical, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # no container limit
        return physical
