"""A hash of a function's arguments that is the same in every process."""

import dataclasses
import datetime
import enum
import hashlib
import numbers
import os
from collections.abc import Iterator, Mapping
from types import SimpleNamespace
from typing import Any

import jax
import numpy as np

from jaxcov._evaluation.engines.placement import gathered
from jaxcov._problem.containers import is_pandas
from jaxcov._problem.layout import is_key

_SPELLED = (str, bytes, numbers.Number, range, slice, datetime.date, datetime.timedelta, type(None))
_DEEPEST = 32  # levels of nesting; beyond that a container holds itself


def arguments_digest(args: object) -> bytes:
    state = hashlib.sha256()
    for piece in _pieces(args, 0):
        state.update(b"%d:" % len(piece))
        state.update(piece)
    return state.digest()


def _pieces(node: Any, depth: int) -> Iterator[bytes]:
    if isinstance(node, enum.Enum):
        yield f"{type(node).__name__}.{node.name}".encode()
    elif isinstance(node, _SPELLED):
        yield repr(node.item() if isinstance(node, np.generic) else node).encode()
    elif isinstance(node, jax.Array):
        words = jax.random.key_data(node) if is_key(node) else node
        yield from _pieces(np.asarray(gathered(words)), depth)
    elif type(node) is np.ndarray and node.dtype.kind not in "OT":
        yield from (f"{node.dtype}{node.shape}".encode(), node.tobytes())
    elif depth < _DEEPEST:
        parts = _parts(node)
        yield f"{type(node).__name__}{len(parts)}".encode()
        for part in parts:
            yield from _pieces(part, depth + 1)


def _parts(node: Any) -> list[Any]:
    """Nothing for an object of an unknown class: its state may change as the function runs."""
    if isinstance(node, tuple | list):
        return list(node)
    if isinstance(node, Mapping):
        return list(node.items())
    if isinstance(node, set | frozenset):
        return sorted(map(arguments_digest, node))
    if isinstance(node, os.PathLike):
        return [os.fspath(node)]
    if isinstance(node, np.ma.MaskedArray):
        return [np.ma.getmaskarray(node), np.asarray(node.compressed())]
    if is_pandas(node, "DataFrame"):
        return [node.index, *node.items()]
    if is_pandas(node, "Series"):
        return [node.index, node.to_numpy()]
    if isinstance(node, type):
        return [node.__qualname__]
    if hasattr(node, "tocoo"):  # a sparse matrix
        entries = node.tocoo()
        return [entries.shape, entries.coords, entries.data]
    if type(node) is np.ndarray:
        return [node.shape, *node.ravel().tolist()]
    if hasattr(node, "__array__"):
        return [np.asarray(node)]
    if dataclasses.is_dataclass(node):
        return [getattr(node, field.name, None) for field in dataclasses.fields(node)]
    if isinstance(node, SimpleNamespace):
        return list(vars(node).items())
    return [leaf for leaf in jax.tree.leaves(node) if leaf is not node]
