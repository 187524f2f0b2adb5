"""The options that the public functions share, and checks on plain arguments."""

import difflib
import math
import numbers
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypedDict, get_args

import numpy as np

if TYPE_CHECKING:
    import jax

Backend = Literal["auto", "jax", "python", "vectorized"]
BACKENDS = get_args(Backend)


class ResourceOptions(TypedDict, total=False):
    """How and where the function is evaluated."""

    backend: Backend
    devices: "Sequence[jax.Device] | None"
    executor: Executor | None
    max_memory: float | None
    progress: bool | None
    checkpoint: str | os.PathLike[str] | None


class Options(ResourceOptions, total=False):
    """The keyword options common to the public functions, which docs/reference.md describes."""

    bounds: Any
    constraints: Any
    fixed: Any
    names: Iterable[Any] | None
    errordef: float
    terms: bool


@dataclass(frozen=True)
class Resources:
    """How and where the function is to be evaluated."""

    backend: str = "auto"
    devices: tuple[Any, ...] | None = None
    executor: Executor | None = None
    max_memory: int | None = None
    progress: bool | None = None
    checkpoint: Path | None = None


def reject_unknown(options: Mapping[str, Any]) -> None:
    known = list(Options.__annotations__)
    for name in options:
        if name not in known:
            close = difflib.get_close_matches(name, [*known, "method", "rtol"], n=1)
            hint = f"; did you mean {close[0]!r}?" if close and close != [name] else ""
            raise TypeError(f"unknown option {name!r}{hint}")


def read_resources(options: Options) -> Resources:
    """Read and check the options that say how the function is called."""
    backend = one_of(options.get("backend", "auto"), BACKENDS, "backend")
    devices = _read_devices(options.get("devices"))
    executor = _read_executor(options.get("executor"))
    if executor is not None and (devices is not None or backend == "jax"):
        raise ValueError("executor runs Python calls: it excludes devices and backend='jax'")
    if devices is not None and backend in ("python", "vectorized"):
        raise ValueError(f"devices needs a function that JAX traces, not backend={backend!r}")
    if backend == "auto" and executor is not None:
        backend = "python"
    if backend == "auto" and devices is not None:
        backend = "jax"
    memory, progress = options.get("max_memory"), options.get("progress")
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, not {progress!r}")
    checkpoint = options.get("checkpoint")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise TypeError(f"checkpoint must be a path, not {checkpoint!r}")
    return Resources(
        backend,
        devices,
        executor,
        None if memory is None else int(positive(memory, "max_memory")),
        progress,
        None if checkpoint is None else Path(checkpoint),
    )


def one_of(value: Any, choices: Collection[str], argument: str) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(
            f"{argument} must be one of {', '.join(map(repr, choices))}, not {value!r}"
        )
    return value


def flag(value: Any, argument: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{argument} must be True or False, not {value!r}")
    return bool(value)


def positive(value: Any, argument: str) -> float:
    if not isinstance(value, numbers.Real) or isinstance(value, bool):
        raise TypeError(f"{argument} must be a number, not {value!r}")
    if not 0 < float(value) < math.inf:
        raise ValueError(f"{argument} must be positive and finite, not {value!r}")
    return float(value)


def whole_number(value: Any, argument: str, minimum: int) -> int:
    if not isinstance(value, numbers.Real) or isinstance(value, bool) or float(value) % 1:
        raise TypeError(f"{argument} must be a whole number, not {value!r}")
    number: Any = value
    if number < minimum:
        raise ValueError(f"{argument} must be at least {minimum}, not {value!r}")
    return int(number)


def call_cap(max_evals: Any) -> float:
    return math.inf if max_evals is None else whole_number(max_evals, "max_evals", 1)


def probability(value: Any, argument: str) -> float:
    if positive(value, argument) >= 1:
        raise ValueError(f"{argument} must lie between 0 and 1, such as 0.95, not {value!r}")
    return float(value)


def _read_devices(devices: Any) -> tuple[Any, ...] | None:
    if devices is None:
        return None
    import jax

    chosen = tuple(devices) if isinstance(devices, Iterable) else (devices,)
    if not all(isinstance(device, jax.Device) for device in chosen):
        raise TypeError(f"devices must be JAX devices, as from jax.devices(), not {devices!r}")
    if len(set(chosen)) != len(chosen) or len({device.platform for device in chosen}) != 1:
        raise ValueError("devices must be one or more distinct devices of one platform")
    return chosen


def _read_executor(executor: Any) -> Executor | None:
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor(pure=False)
    if executor is not None and not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    return executor
