"""Hardware, versions, and running one job alone in a new process."""

import json
import multiprocessing
import os
import platform
import resource
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

_PACKAGES = ("jax", "numpy", "scipy", "statsmodels", "numdifftools", "iminuit", "numpyro")
_OVER_MEMORY = 77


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
        | {name: version(name) for name in _PACKAGES},
    }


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


def peak_gb() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # getrusage would include the parent's peak
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def isolated(
    job: Callable[..., dict[str, Any]], *args: Any, seconds: float | None = None, gb: float = 16
) -> dict[str, Any]:
    """The job's figures with its `peak_gb`, or `failed` if it passes a cap. Nothing is warm."""
    context = multiprocessing.get_context("spawn")
    receiver, sender = context.Pipe(duplex=False)
    process = context.Process(target=_child, args=(sender, gb, job, args))
    process.start()
    sender.close()
    try:
        if not receiver.poll(seconds):
            return {"failed": f"over {seconds:g} s"}
        return receiver.recv()
    except EOFError:
        process.join()
        if process.exitcode == _OVER_MEMORY:
            return {"failed": f"over {gb:g} GB"}
        raise RuntimeError(f"{job.__name__} failed") from None
    finally:
        process.join(2)
        process.kill()


def _child(
    sender: Any, gb: float, job: Callable[..., dict[str, Any]], args: tuple[Any, ...]
) -> None:
    def watch() -> None:
        while peak_gb() < gb:
            time.sleep(0.25)
        os._exit(_OVER_MEMORY)

    threading.Thread(target=watch, daemon=True).start()
    warnings.simplefilter("ignore")
    try:
        figures = job(*args) | {"peak_gb": peak_gb()}
    except MemoryError:
        os._exit(_OVER_MEMORY)
    except Exception:
        traceback.print_exc()
        sys.exit(1)
    text = json.dumps(figures, default=lambda value: value.tolist())
    sender.send(json.loads(text, parse_constant=lambda _: None))  # JSON has no NaN
