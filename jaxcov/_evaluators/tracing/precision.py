"""Working in float64 for a user whose JAX is in 32-bit mode, without disturbing their code.

JAX remembers how it converted a closed-over NumPy array for as long as any trace holds the
result, whatever the precision in force. A live float32 trace then breaks a float64 one, and the
reverse. Clearing JAX's caches is the only public cure. It costs the user a recompilation, so it
is done only on evidence of such a clash.
"""

import contextlib
import gc
import re
import threading
import weakref
from collections.abc import Iterator

import jax
import numpy as np

from jaxcov._evaluators.engines.cache import compilation_steps

_global_lock = threading.RLock()


def forget_traces() -> None:
    jax.clear_caches()
    gc.collect()


def is_precision_clash(error: Exception) -> bool:
    text = str(error)
    wide, narrow = (re.search(rf"(float|int|[xf<]f?|[x<]i){bits}", text) for bits in (64, 32))
    return bool(wide and narrow)


class Leftovers:
    """Watches for float64 conversions that outlive our work and would break the user's."""

    def __init__(self) -> None:
        self._watched: list[weakref.ref[np.ndarray]] = []
        self._compiled_unseen = False

    def watch(self, wrappers: list[np.ndarray]) -> None:
        self._watched += [weakref.ref(array) for array in wrappers if array.itemsize == 8]

    @contextlib.contextmanager
    def noting_compilation(self) -> Iterator[None]:
        """For a function that we cannot trace: note whether it compiles anything itself."""
        with compilation_steps() as steps:
            try:
                yield
            finally:
                self._compiled_unseen |= bool(steps)

    def release(self) -> None:
        if jax.config.jax_enable_x64:  # type: ignore[attr-defined]
            return
        if self._any_alive():
            gc.collect()
        if self._compiled_unseen or self._any_alive():
            forget_traces()

    def _any_alive(self) -> bool:
        return any(reference() is not None for reference in self._watched)


@contextlib.contextmanager
def x64_in_every_thread() -> Iterator[None]:
    """Callbacks may run on XLA's own threads, which see only the global setting."""
    with _global_lock:
        seen: list[bool] = []
        reader = threading.Thread(target=lambda: seen.append(jax.config.read("jax_enable_x64")))
        reader.start()  # a new thread is free of any local override
        reader.join()
        jax.config.update("jax_enable_x64", True)
        try:
            yield
        finally:
            jax.config.update("jax_enable_x64", seen[0])
