"""The options that the public functions share, and the parameters that they point at."""

from __future__ import annotations

import difflib
import math
import numbers
import os
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, TypedDict, get_args

import numpy as np
from numpy.typing import ArrayLike

from jaxcov._linalg.arrays import Array

if TYPE_CHECKING:
    import jax
    from scipy import optimize

Backend = Literal["auto", "jax", "python", "vectorized"]
Limits: TypeAlias = tuple[float | None, float | None]
Bounds: TypeAlias = "Sequence[Limits] | Mapping[Any, Limits] | ArrayLike | optimize.Bounds"
Constraints: TypeAlias = "optimize.LinearConstraint | Sequence[optimize.LinearConstraint]"
Selection: TypeAlias = str | int | Iterable[str | int] | ArrayLike


class ResourceOptions(TypedDict, total=False):
    """How and where the function is evaluated."""

    backend: Backend
    devices: Sequence[jax.Device] | None
    executor: Executor | None
    max_memory: float | None
    progress: bool | None
    checkpoint: str | os.PathLike[str] | None


class SpaceOptions(ResourceOptions, total=False):
    """With those, what the parameters are called and where they may go."""

    bounds: Bounds | None
    constraints: Constraints | None
    fixed: Selection | None
    names: Iterable[Any] | None


class ScaledOptions(SpaceOptions, total=False):
    """With those, the scale of the function."""

    errordef: float | None


class Options(ScaledOptions, total=False):
    """All the options that the public functions share, which docs/reference.md describes."""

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


def read_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Refuse an unknown option. One that is None is left to the function or the fitted object."""
    known = list(Options.__annotations__)
    for name in options:
        if name not in known:
            close = difflib.get_close_matches(name, [*known, "method", "rtol"], n=1)
            hint = f"; did you mean {close[0]!r}?" if close and close != [name] else ""
            raise TypeError(f"unknown option {name!r}{hint}")
    return {name: value for name, value in options.items() if value is not None}


def read_resources(options: Mapping[str, Any]) -> Resources:
    """Read and check the options that say how the function is called."""
    backend = one_of(options.get("backend", "auto"), get_args(Backend), "backend")
    devices = _read_devices(options.get("devices"))
    executor = _read_executor(options.get("executor"))
    if executor is not None and (devices is not None or backend == "jax"):
        raise ValueError("executor runs Python calls: it excludes devices and backend='jax'")
    if devices is not None and backend in ("python", "vectorized"):
        raise ValueError(f"devices needs a function that JAX traces, not backend={backend!r}")
    if backend == "auto" and (executor is not None or devices is not None):
        backend = "python" if devices is None else "jax"
    memory, progress = options.get("max_memory"), options.get("progress")
    if progress not in (None, True, False):
        raise TypeError(f"progress must be True, False or None, not {progress!r}")
    checkpoint = options.get("checkpoint")
    if not isinstance(checkpoint, str | os.PathLike | None):
        raise TypeError(f"checkpoint must be a path, not {checkpoint!r}")
    memory = None if memory is None else int(positive(memory, "max_memory"))
    path = None if checkpoint is None else Path(checkpoint)
    return Resources(backend, devices, executor, memory, progress, path)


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


# Names, and the options that point at parameters by name or position.

_MAX_SUGGESTED = 8  # names in a message: enough to show how they are spelt


def read_names(names: Iterable[Any] | None, defaults: tuple[str, ...]) -> tuple[str, ...]:
    """Read the option `names` as distinct strings, one for each of the `defaults`."""
    if names is None:
        names = defaults
    elif isinstance(names, str):
        names = [names]
    elif not isinstance(names, Iterable):
        raise TypeError(f"names must be a sequence of labels, not {type(names).__name__}")
    labels = tuple(map(str, names))
    if len(labels) != len(defaults):
        raise ValueError(f"names has {len(labels)} labels for {len(defaults)} parameters")
    if len(set(labels)) < len(labels):
        repeated = next(label for label, count in Counter(labels).items() if count > 1)
        raise ValueError(f"names must differ, but {repeated!r} appears more than once")
    return labels


def positions(which: Any, names: tuple[str, ...], argument: str) -> list[int]:
    """The positions meant by an index, a name, a boolean mask, or several indices and names.

    The name of an array or a subtree, such as `b`, stands for `b[0]`, `b[1]` and so on.
    """
    if isinstance(which, Mapping):
        raise TypeError(f"{argument} takes indices or names, not a mapping")
    if hasattr(which, "tolist"):
        which = which.tolist()
    keys = list(which) if isinstance(which, Iterable) and not isinstance(which, str) else [which]
    if keys and all(isinstance(key, bool | np.bool_) for key in keys):
        if len(keys) != len(names):
            raise ValueError(f"{argument} has {len(keys)} flags for {len(names)} parameters")
        return np.flatnonzero(keys).tolist()
    return list(dict.fromkeys(i for key in keys for i in _lookup(key, names, argument)))


def read_which(which: Any, names: tuple[str, ...]) -> list[int]:
    """The positions meant by the argument `which`, of which there must be some."""
    if not (chosen := positions(which, names, "which")):
        raise ValueError("which is empty: name at least one parameter")
    return chosen


def _lookup(key: Any, names: tuple[str, ...], argument: str) -> list[int]:
    if isinstance(key, numbers.Integral):
        if not -len(names) <= int(key) < len(names):
            raise ValueError(f"{argument} has index {key}, but there are {len(names)} parameters")
        return [int(key) % len(names)]
    if not isinstance(key, str):
        raise TypeError(f"{argument} takes indices or names, not {key!r}")
    if key in names:
        return [names.index(key)]
    members = [i for i, name in enumerate(names) if name.startswith((f"{key}[", f"{key}."))]
    if not members:
        known = ", ".join(names[:_MAX_SUGGESTED]) + (", ..." if names[_MAX_SUGGESTED:] else "")
        raise ValueError(f"{argument} names {key!r}, which is not a parameter ({known})")
    return members


def read_bounds(bounds: Any, names: tuple[str, ...], n_fits: int | None = None) -> Array:
    """Read the option `bounds` as lower and upper limits (2, n_params), infinite where open.

    In a batch of `n_fits`, each may have its own. The limits are then (2, n_fits, n_params).
    """
    table = np.full((len(names), 2), [-np.inf, np.inf])
    if isinstance(bounds, Mapping):
        for key, pair in bounds.items():
            table[positions(key, names, "bounds")] = _read_interval(pair)
    elif n_fits is not None and has_bounds_for_each_fit(bounds):
        table = np.stack([bounds.lb, bounds.ub], axis=-1).astype(float)
        if table.shape[:-1] != (n_fits, len(names)):
            raise ValueError(
                f"bounds has arrays of shape {table.shape[:-1]}, but there are {n_fits} fits of "
                f"{len(names)} parameters"
            )
    elif bounds is not None:
        table[:] = [_read_interval(pair) for pair in _read_pairs(bounds, len(names))]
    if not (is_ordered := table[..., 0] <= table[..., 1]).all():
        *fit, i = np.argwhere(~is_ordered)[0]
        where = f"{names[i]} in fit {fit[0]}" if fit else names[i]
        raise ValueError(
            f"bounds has {tuple(table[*fit, i].tolist())} for {where}, but low must not exceed "
            "high, and an open side is infinite and not NaN"
        )
    return np.array([table[..., 0], table[..., 1]])


def has_bounds_for_each_fit(bounds: Any) -> bool:
    """Whether the option `bounds` is a `scipy.optimize.Bounds` of arrays (n_fits, n_params)."""
    return hasattr(bounds, "lb") and np.ndim(bounds.lb) > 1 and len(bounds.lb) > 1


def _read_pairs(bounds: Any, size: int) -> list[Any]:
    pairs: list[Any]
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        pairs = list(zip(*np.broadcast_arrays(np.ravel(bounds.lb), np.ravel(bounds.ub))))
        pairs = pairs * size if len(pairs) == 1 else pairs
    elif not isinstance(bounds, Iterable):
        raise TypeError("bounds must be (low, high) pairs, or a mapping from names to pairs")
    else:
        pairs = list(bounds)
        if size == 1 and len(pairs) == 2 and not any(isinstance(p, Iterable) for p in pairs):
            pairs = [pairs]
    if len(pairs) != size:
        raise ValueError(f"bounds has {len(pairs)} entries for {size} parameters")
    return pairs


def _read_interval(pair: Any) -> tuple[float, float]:
    try:
        low, high = (None, None) if pair is None else pair
        return -np.inf if low is None else float(low), np.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ValueError(f"each entry of bounds must be (low, high), not {pair!r}") from None
