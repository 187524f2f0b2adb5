"""The memory and the cores that this process may use, and how the memory is shared out.

A problem's route follows from its size, by `is_large` and `is_huge`, and from its structure. Memory
narrows the blocks of that route, or refuses it. It changes a route in one case, where a sparse
factor can still answer for a model whose dense matrices would be refused.
"""

import contextlib
import math
import os
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import loky
import numpy as np
import psutil
from jax import Device

from jaxcov._problem.problem import Problem

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")

_LARGE = 1000  # parameters; with fewer, dense matrices and their eigenvectors cost little
_HUGE = 4000  # parameters; up to here dense matrices take 3.6 GB, which any laptop has
_WORKING_MATRICES = 28  # n-by-n arrays alive at the peak of a covariance calculation
_UNKNOWN_MEMORY = 2**33  # assumed of a device that does not tell its size: a small accelerator
_USABLE_SHARE = 0.75  # of memory; the rest is for the user's data and the allocator's waste
ACCELERATOR_THREADS = 2  # calls under way on one: it works on one while the other is transferred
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
    return _host_share(problem.resources.max_memory)


def _host_share(max_memory: int | None) -> int:
    return max_memory or int(_USABLE_SHARE * host_memory())


def _matrix_bytes(problem: Problem) -> int:
    fits, n = problem.origin.shape
    return _WORKING_MATRICES * 8 * fits * n * n


def matrices_fit(problem: Problem) -> bool:
    return _matrix_bytes(problem) <= host_budget(problem)


def is_large(problem: Problem) -> bool:
    """Tell whether sparse terms get a sparse factor and optimiser, as dense ones are slow."""
    return problem.origin.shape[1] > _LARGE


def is_huge(problem: Problem) -> bool:
    """Tell whether they must also do without dense matrices for what those leave unsettled."""
    return problem.origin.shape[1] > _HUGE or (is_large(problem) and not matrices_fit(problem))


def require_matrices(problem: Problem, why_dense: str = "") -> None:
    """Refuse a problem whose Hessians cannot be held."""
    fits, n = problem.origin.shape
    if not matrices_fit(problem):
        many = f" in each of {fits:,} fits" if fits > 1 else ""
        size = format_bytes(_matrix_bytes(problem))
        raise refusal(problem, f"{n:,} free parameters{many} need about {size}", why_dense)


def refusal(problem: Problem, need: str, why: str = "") -> TooLargeError:
    """Make the error for a `need` of memory, with a sentence on `why` it arises."""
    return TooLargeError(
        f"{need} of memory, but max_memory is {format_bytes(host_budget(problem))}. {why}Hold some "
        "parameters with fixed=, or raise max_memory on a machine that has that much."
    )


def format_bytes(size: float) -> str:
    power = int(np.clip(math.log(max(size, 1), 1000), 0, 5))
    return f"{size / 1000**power:,.1f} {('bytes', 'kB', 'MB', 'GB', 'TB', 'PB')[power]}"


class DeviceMemory(NamedTuple):
    """The bytes that JAX may take of an accelerator, and those that it has in use."""

    size: int
    in_use: int

    @classmethod
    def of(cls, device: Device) -> "DeviceMemory":
        stats = device.memory_stats() or {}
        return cls(stats.get("bytes_limit", _UNKNOWN_MEMORY), stats.get("bytes_in_use", 0))

    def free(self, max_memory: int | None) -> float:
        """The bytes that a call could use now."""
        return min(max_memory or self.size, _USABLE_SHARE * (self.size - self.in_use))


def device_budget(memory: DeviceMemory | None, max_memory: int | None) -> int:
    """The bytes that one call may plan to use of an accelerator's `memory`, or of the host's.

    It does not follow the memory that is free, or each new figure could force a new compilation.
    """
    if memory is None:
        return _host_share(max_memory) // (_CALLS_PER_CORE * cpu_count())
    return int(min(max_memory or memory.size, _USABLE_SHARE * memory.size) / ACCELERATOR_THREADS)
