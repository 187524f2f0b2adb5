"""Memory budgets."""

import math

import numpy as np
from jax import Device

from jaxcov._evaluation.host import cpu_count, host_memory
from jaxcov._problem.problem import Problem

_WORKING_MATRICES = 28  # n-by-n arrays alive at the peak of a covariance calculation
_UNKNOWN_MEMORY = 2**33  # assumed of a device that does not tell its size: a small accelerator
_USABLE_SHARE = 0.75  # of memory; the rest is for the user's data and the allocator's waste
_DEVICE_SHARE = _USABLE_SHARE / 2  # of an accelerator's, so a call fits while half is in use
_CALLS_PER_CORE = 2  # shares of the budget to a core, so that calls leave half to the matrices


def host_budget(problem: Problem) -> int:
    """`max_memory`, or by default three quarters of what this process may use."""
    return problem.resources.max_memory or int(_USABLE_SHARE * host_memory())


def _matrix_bytes(problem: Problem) -> int:
    fits, n = problem.origin.shape
    return _WORKING_MATRICES * 8 * fits * n * n


def matrices_fit(problem: Problem) -> bool:
    return _matrix_bytes(problem) <= host_budget(problem)


def require_matrices(problem: Problem, why_dense: str = "") -> None:
    """Refuse a problem whose Hessians cannot be held."""
    fits, n = problem.origin.shape
    needed, budget = _matrix_bytes(problem), host_budget(problem)
    if needed > budget:
        many = f" in each of {fits:,} fits" if fits > 1 else ""
        raise ValueError(
            f"{n:,} free parameters{many} need about {format_bytes(needed)} of memory, but "
            f"max_memory is {format_bytes(budget)}. {why_dense}Hold some parameters with fixed=, "
            "or raise max_memory on a machine that has that much."
        )


def format_bytes(size: float) -> str:
    power = int(np.clip(math.log(max(size, 1), 1000), 0, 5))
    return f"{size / 1000**power:,.1f} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


def device_budget(problem: Problem, device: Device) -> int:
    """The bytes that one call may plan to use on `device`.

    It does not follow the memory that is free, or each new figure could force a new compilation.
    """
    if device.platform == "cpu":
        return host_budget(problem) // (_CALLS_PER_CORE * cpu_count())
    size = (device.memory_stats() or {}).get("bytes_limit", _UNKNOWN_MEMORY)
    return int(min(problem.resources.max_memory or size, _DEVICE_SHARE * size))


def free_memory(problem: Problem, device: Device) -> int:
    """The bytes that a call could use on an accelerator now, within `max_memory`."""
    stats = device.memory_stats() or {}
    free = stats.get("bytes_limit", _UNKNOWN_MEMORY) - stats.get("bytes_in_use", 0)
    return int(min(problem.resources.max_memory or free, _USABLE_SHARE * free))
