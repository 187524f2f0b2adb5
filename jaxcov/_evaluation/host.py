"""The memory and the cores that this process may use."""

import contextlib
import os
from functools import cache
from pathlib import Path, PurePosixPath

import loky
import numpy as np
import psutil

_OWN_GROUPS = Path("/proc/self/cgroup")
_GROUPS = Path("/sys/fs/cgroup")
_KEPT_BYTES = 2**24  # more than a stage of terms holds, and within what glibc will adapt to


def cpu_count() -> int:
    """Within the process's affinity and its container's quota."""
    affinity = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else None
    return _cpu_count(affinity, os.environ.get("LOKY_MAX_CPU_COUNT"))


@cache
def _cpu_count(*settings: object) -> int:
    """Reading the quota takes as long as a stage, so it is read once for each of the `settings`."""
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
