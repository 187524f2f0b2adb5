"""Compiled kernels, kept from one call to the next."""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax

_KEPT_KERNELS = 64  # the models of a long session, at up to a few megabytes each
_LOWERING_SETTINGS = ("jax_threefry_partitionable", "jax_random_seed_offset")

_kernels: dict[Hashable, Any] = {}  # the most recently used comes last
_kernels_lock = threading.Lock()


def lowering_settings() -> Hashable:
    """JAX's settings that change what a jaxpr computes, but do not show in it."""
    return tuple(getattr(jax.config, name, None) for name in _LOWERING_SETTINGS)


def cached_kernel(key: Hashable, build: Callable[[], Any]) -> Any:
    """What `build()` gave for this key under JAX's present settings, or else gives now."""
    key = key, lowering_settings()
    with _kernels_lock:
        kernel = _kernels.pop(key, None)
    if kernel is None:
        kernel = build()
    with _kernels_lock:
        _kernels[key] = kernel
        while len(_kernels) > _KEPT_KERNELS:
            del _kernels[next(iter(_kernels))]
    return kernel


@contextlib.contextmanager
def compilation_steps() -> Iterator[list[float]]:
    """Collects the seconds of each lowering and compilation meanwhile, in any thread."""
    seconds: list[float] = []

    def listen(event: str, duration_secs: float, **kwargs: str | int) -> None:
        if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
            seconds.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seconds
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def timed_compilation() -> Iterator[list[float]]:
    """As `compilation_steps`, with the kept kernels set aside as if this were the first call."""
    with _kernels_lock:
        earlier = _kernels.copy()
        _kernels.clear()
    try:
        with compilation_steps() as seconds:
            yield seconds
    finally:
        with _kernels_lock:
            _kernels.update(earlier | _kernels)
