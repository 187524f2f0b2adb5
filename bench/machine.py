"""Hardware, versions, and running one job alone in a new process."""

import contextlib
import json
import math
import multiprocessing
import os
import platform
import time
import warnings
from collections.abc import Callable
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import psutil

_PACKAGES = ("jax", "numpy", "scipy", "statsmodels", "numdifftools", "iminuit", "numpyro")


def describe() -> dict[str, Any]:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    fields = {
        key.strip(): value.strip() for key, _, value in (line.partition(":") for line in lines)
    }
    vectors = [flag for flag in ("avx2", "avx512f") if flag in fields.get("flags", "")]
    return {
        "cpu": ", ".join([fields.get("model name", platform.machine()), *vectors[-1:]]),
        "cores": os.cpu_count(),
        "devices": isolated(_devices)["kinds"],
        "versions": {"Python": platform.python_version()}
        | {name: version(name) for name in _PACKAGES if find_spec(name)},
    }


def in_words(machine: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {number}" for name, number in machine["versions"].items())
    devices = ", ".join(machine["devices"])
    return f"{machine['cores']} cores ({machine['cpu']}); JAX devices: {devices}. {versions}."


def _devices() -> dict[str, Any]:
    import jax

    return {"kinds": [device.device_kind for device in jax.devices()]}


def timed(work: Callable[[], Any], repeats: int = 1) -> tuple[float, Any]:
    """The median seconds of `work`, and what it returns."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds)), result


def peak_gb(process: int | str | None = "self") -> float:
    """The most memory that a process has held. Only Linux tells; elsewhere, what it holds now."""
    try:  # getrusage would include the parent's peak
        status = Path(f"/proc/{process}/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    except (OSError, IndexError):
        with contextlib.suppress(psutil.NoSuchProcess):
            return psutil.Process(None if process == "self" else process).memory_info().rss / 1e9
        return 0.0


def isolated(
    job: Callable[..., dict[str, Any]], *args: Any, seconds: float = math.inf, gb: float = 12
) -> dict[str, Any]:
    """The job's figures with its `peak_gb`, or `failed` if it passes a cap. Nothing is warm."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(sender, job, args))
    process.start()
    sender.close()
    deadline = time.monotonic() + seconds
    try:
        # Watched from outside, since a job can fill the memory without releasing the GIL.
        while not receiver.poll(0.1):
            if peak_gb(process.pid) > gb:
                return {"failed": f"over {gb:g} GB"}
            if time.monotonic() > deadline:
                return {"failed": f"over {seconds:g} s"}
        figures = receiver.recv()
        process.join(2)
        return figures
    except EOFError:
        raise RuntimeError(f"{job.__name__} failed") from None
    finally:
        process.kill()


def _child(sender: Any, job: Callable[..., dict[str, Any]], args: tuple[Any, ...]) -> None:
    warnings.simplefilter("ignore")
    try:
        figures = job(*args) | {"peak_gb": peak_gb()}
    except MemoryError:
        figures = {"failed": "out of memory"}
    sender.send(plain(figures))


def plain(figures: dict[str, Any]) -> dict[str, Any]:
    """The figures as JSON can hold them: with lists for arrays, and None for NaN or infinity."""
    text = json.dumps(figures, default=lambda value: value.tolist())
    return json.loads(text, parse_constant=lambda _: None)
