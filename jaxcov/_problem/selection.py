"""Names, and the options that point at parameters by name or position."""

import numbers
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array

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
    repeated = [label for label, count in Counter(labels).items() if count > 1]
    if repeated:
        raise ValueError(f"names must differ, but {repeated[0]!r} appears more than once")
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
        known = ", ".join(names[:_MAX_SUGGESTED])
        if len(names) > _MAX_SUGGESTED:
            known += ", ..."
        raise ValueError(f"{argument} names {key!r}, which is not a parameter ({known})")
    return members


def read_bounds(bounds: Any, names: tuple[str, ...]) -> tuple[Array, Array]:
    """Read the option `bounds` as lower and upper limits (n_params,), infinite where open."""
    table = np.tile([-np.inf, np.inf], (len(names), 1))
    if isinstance(bounds, Mapping):
        for key, pair in bounds.items():
            table[positions(key, names, "bounds")] = _read_interval(pair)
    elif bounds is not None:
        table[:] = [_read_interval(pair) for pair in _read_pairs(bounds, len(names))]
    return table[:, 0], table[:, 1]


def has_bounds_for_each_fit(bounds: Any) -> bool:
    """Whether the option `bounds` is a `scipy.optimize.Bounds` of arrays (n_fits, n_params)."""
    return hasattr(bounds, "lb") and np.ndim(bounds.lb) > 1 and len(bounds.lb) > 1


def read_bounds_of_fits(bounds: Any, n_fits: int, names: tuple[str, ...]) -> Array:
    """Read bounds for each fit, as (2, n_fits, n_params)."""
    if np.shape(bounds.lb) != (n_fits, len(names)):
        raise ValueError(
            f"bounds has arrays of shape {np.shape(bounds.lb)}, but there are {n_fits} fits of "
            f"{len(names)} parameters"
        )
    table = np.array([bounds.lb, bounds.ub], dtype=float)
    if (is_wrong := ~(table[0] <= table[1])).any():
        fit, i = np.argwhere(is_wrong)[0]
        raise ValueError(
            f"bounds has ({table[0, fit, i]}, {table[1, fit, i]}) for {names[i]} in fit {fit}, but "
            "low must not exceed high, and an open side is infinite and not NaN"
        )
    return table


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
        low = -np.inf if low is None else float(low)
        high = np.inf if high is None else float(high)
    except (TypeError, ValueError):
        raise ValueError(f"each entry of bounds must be (low, high), not {pair!r}") from None
    if not low <= high:
        raise ValueError(f"bounds has ({low}, {high}), but low must not exceed high")
    return low, high
