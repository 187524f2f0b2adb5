"""The memory and the cores that this process may use, and how the memory is shared out."""

import contextlib
import math
import os
from functools import cache
from pathlib import Path, PurePosixPath

import loky
import numpy as np
import psutil
from jax import Device

from jaxcov._problem.problem import Problem

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_KEPT_BYTES = 2**24  # more than a batch of terms holds, and within what glibc will adapt to

_LARGE = 1000  # parameters; with fewer, dense matrices and their eigenvectors cost little
_WORKING_MATRICES = 28  # n-by-n arrays alive at the peak of a covariance calculation
_UNKNOWN_MEMORY = 2**33  # assumed of a device that does not tell its size: a small accelerator
_USABLE_SHARE = 0.75  # of memory; the rest is for the user's data and the allocator's waste
_DEVICE_SHARE = _USABLE_SHARE / 2  # of an accelerator's, so a call fits while half is in use
_CALLS_PER_CORE = 2  # shares of the budget to a core, so that calls leave half to the matrices


class TooLargeError(ValueError):
    """The problem needs more memory than it may use."""


def cpu_count() -> int:
    """Within the process's affinity and its container's quota."""
    affinity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    return _cpu_count(affinity, os.environ.get("LOKY_MAX_CPU_COUNT"))


@cache
def _cpu_count(*settings: object) -> int:
    """Reading the quota takes as long as a batch, so it is read once for each of the `settings`."""
    return int(loky.cpu_count())


@cache
def host_memory() -> int:
    return min([psutil.virtual_memory().total, *group_limits(_OWN_GROUPS, _GROUPS)])


@cache
def keep_freed_memory() -> None:
    """Spares the page faults of arrays that are made and dropped in quick succession.

    glibc gives freed memory back to the system at once, until it has freed a larger block.
    This block is never written to, and does what any temporary array of its size would do.
    """
    np.empty(_KEPT_BYTES, np.uint8)


def group_limits(own: Path, root: Path) -> list[int]:
    """The limits of our control group and those above it, as a container or a scheduler sets."""
    places = {(root, "memory.max"): "/", (root / "memory", "memory.limit_in_bytes"): "/"}
    with contextlib.suppress(OSError):
        for line in own.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers:  # version 2
                places[root, "memory.max"] = group
            elif "memory" in controllers.split(","):
                places[root / "memory", "memory.limit_in_bytes"] = group
    limits = []
    for (mount, name), group in places.items():
        inner = PurePosixPath(group.lstrip("/"))
        for level in (inner, *inner.parents):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                limits.append(int((mount / level / name).read_text()))
    return limits


def host_budget(problem: Problem) -> int:
    """`max_memory`, or by default three quarters of what this process may use."""
    return problem.resources.max_memory or int(_USABLE_SHARE * host_memory())


def _matrix_bytes(problem: Problem) -> int:
    fits, n = problem.origin.shape
    return _WORKING_MATRICES * 8 * fits * n * n


def matrices_fit(problem: Problem) -> bool:
    return _matrix_bytes(problem) <= host_budget(problem)


def is_large(problem: Problem) -> bool:
    """Tell whether dense matrices would be slow, or would not fit."""
    return problem.origin.shape[1] > _LARGE or not matrices_fit(problem)


def require_matrices(problem: Problem, why_dense: str = "") -> None:
    """Refuse a problem whose Hessians cannot be held."""
    fits, n = problem.origin.shape
    needed, budget = _matrix_bytes(problem), host_budget(problem)
    if needed > budget:
        many = f" in each of {fits:,} fits" if fits > 1 else ""
        raise TooLargeError(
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
