"""The objects that a function can reach: its closure, the globals that it names, and theirs."""

import enum
import gc
import sys
from collections import deque
from collections.abc import Iterable, Iterator
from types import CodeType, FrameType, FunctionType, ModuleType
from typing import Any, NamedTuple

import jax
import numpy as np

_MOST_OBJECTS = 10_000  # some milliseconds of walking; a likelihood seldom reaches a hundred
# These hold none of the user's data in their globals or classes.
_LIBRARIES = {"jax", "jaxlib", "jaxcov", "numpy", "pandas", "scipy", *sys.stdlib_module_names}
_OPAQUE = {"jax", "jaxlib", "numpy", "logging"}  # their instances lead to the whole process
_PLAIN = {float, int, complex, str, bytes, bool, type(None)}


class Reachable(NamedTuple):
    objects: list[Any]
    complete: bool

    @classmethod
    def of(cls, *roots: object, most: int = _MOST_OBJECTS) -> "Reachable":
        """Breadth first, so that what is cut off is the most remote."""
        found = {id(root): root for root in roots}
        waiting = deque(roots)
        while waiting and len(found) < most:
            for item in _referents(waiting.popleft()):
                if type(item) not in _PLAIN and id(item) not in found:
                    found[id(item)] = item
                    waiting.append(item)
        return cls(list(found.values()), not waiting)

    def of_type(self, kind: type) -> list[Any]:
        return [item for item in self.objects if issubclass(type(item), kind)]

    @property
    def jitted(self) -> list[Any]:
        return [item for item in self.objects if _is_jitted(item)]

    @property
    def names(self) -> set[str]:
        """The globals and attributes that the user's code mentions."""
        own = (f for f in self.of_type(FunctionType) if _package(f) not in _LIBRARIES)
        return {name for function in own for name in _names(function.__code__)}

    def outline(self) -> int:
        """A hash of what a trace may hide: the code, the types, and the range of any indices."""
        return hash(tuple(map(_outline, self.objects)))


def _referents(item: Any) -> Iterable[object]:
    kind = type(item)
    if kind is FunctionType:
        cells = [item.__closure__, item.__defaults__, item.__kwdefaults__]
        return cells if _package(item) in _LIBRARIES else [*cells, *_globals(item)]
    if issubclass(kind, type):
        return () if _package(item) in _LIBRARIES else [*vars(item).values(), *item.__bases__]
    if _is_jitted(item):
        return [item.__wrapped__]
    if issubclass(kind, ModuleType | CodeType | FrameType) or _package(kind) in _OPAQUE:
        return ()
    return gc.get_referents(item)


def _globals(function: FunctionType) -> Iterator[object]:
    """The globals that it names, and the attributes that it may name in the user's modules."""
    names, spaces = list(dict.fromkeys(_names(function.__code__))), [function.__globals__]
    for space in spaces:
        for value in (space[name] for name in names if name in space):
            yield value
            own = type(value) is ModuleType and value.__name__.partition(".")[0] not in _LIBRARIES
            if own and not any(vars(value) is seen for seen in spaces):
                spaces.append(vars(value))


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _package(item: object) -> str:
    return str(getattr(item, "__module__", "")).partition(".")[0]


def _is_jitted(item: object) -> bool:
    return type(item) is _JITTED


def _outline(item: Any) -> object:
    kind = type(item)
    if kind is FunctionType:
        return item.__code__
    if kind is np.ndarray:
        indices = item.size and item.dtype.kind in "iu"
        return item.dtype, item.shape, indices and (item.min(), item.max())
    if issubclass(kind, enum.Enum):
        return kind, item.name
    if kind in (tuple, list, dict):
        entries = [*item, *item.values()] if kind is dict else item
        return kind, tuple(x if type(x) in (int, str, bool) else type(x) for x in entries)
    return kind


_JITTED = type(jax.jit(_package))
