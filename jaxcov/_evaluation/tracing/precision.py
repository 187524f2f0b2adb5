"""Working in float64 for a user whose JAX is in 32-bit mode, without disturbing their code.

JAX remembers how it converted a closed-over NumPy array for as long as any trace holds the
result, whatever the precision in force. A live float32 trace then breaks a float64 one, and the
reverse. The only public cure is to drop the traces. That costs the user a recompilation, so it
is done only on evidence of such a clash, and first for the jitted functions that hold the array.
"""

import contextlib
import gc
import re
import sys
import threading
import traceback
import weakref
from collections.abc import Iterator

import jax
import numpy as np

from jaxcov._evaluation.engines.cache import compilation_steps
from jaxcov._evaluation.reachable import Reachable
from jaxcov._problem.callables import Rejitted
from jaxcov._problem.problem import Problem

_global_lock = threading.RLock()
_UNSHARED = 2  # references to an array that only its wrapper holds, with that of the count itself


def forget_traces() -> None:
    jax.clear_caches()
    gc.collect()


def is_precision_clash(error: Exception) -> bool:
    text = str(error)
    wide, narrow = (re.search(rf"(float|int|[xf<]f?|[x<]i){bits}", text) for bits in (64, 32))
    return bool(wide and narrow)


def abandon_traces(error: BaseException) -> None:
    """Free the traces that `error` cut short, such as that of a loop's body.

    JAX leaves each with a finaliser that keeps it, and the arrays it met, for ever. Nothing public
    leads from a tracer to its trace, so this does nothing should the attribute go.
    """
    # The first frame is still running, and would keep the copy of its locals that reading makes.
    for frame, _ in list(traceback.walk_tb(error.__traceback__))[1:]:
        if frame.f_code.co_name == "<module>":
            continue
        for value in jax.tree.leaves([v for v in frame.f_locals.values() if _may_hold_tracer(v)]):
            if isinstance(value, jax.core.Tracer) and hasattr(value, "_trace"):
                value._trace.invalidate()


def _may_hold_tracer(value: object) -> bool:
    items = value if type(value) is tuple else (value,)
    return all(isinstance(item, jax.core.Tracer) for item in items)


def is_converted_copy(wrapper: np.ndarray) -> bool:
    """Whether this may be a float32 copy of wider data. JAX keeps a weak reference to originals."""
    return wrapper.dtype == np.float32 and not weakref.getweakrefcount(wrapper.base)


class Conversions:
    """Finds and drops JAX's conversions of the user's arrays to a precision that is not wanted."""

    def __init__(self, problem: Problem) -> None:
        self._roots = problem.fun, problem.args
        self._watched: list[weakref.ref[np.ndarray]] = []
        self._unseen = False
        self._compilations: list[float] = []

    def watch(self, wrappers: list[np.ndarray]) -> None:
        self._watched += [weakref.ref(array) for array in wrappers if array.itemsize >= 8]

    @contextlib.contextmanager
    def untraced(self) -> Iterator[None]:
        """For direct calls, which may run traces that we do not see."""
        self._unseen = True
        with compilation_steps() as self._compilations:
            yield

    def make_way_for_float64(self, surely: bool) -> None:
        """Drop float32 conversions. With `surely`, there is evidence of one, reachable or not."""
        if not self._drop(x64=True) and surely:
            forget_traces()

    def release(self, everywhere: bool = False) -> None:
        """Drop float64 conversions, which would break code that runs in 32-bit mode."""
        if everywhere or self._unseen or self._held():
            self._drop(x64=False)

    def _drop(self, x64: bool) -> bool:
        """Try the cures from the mildest on, and tell whether any was needed."""
        reachable = Reachable.of(*self._roots)
        arrays = [a for a in reachable.of_type(np.ndarray) if type(a) is np.ndarray]

        def clashing() -> set[int]:
            stale = {id(array) for array in arrays if _is_stale(array, x64)}
            return stale if x64 else stale | self._held()

        if not x64 and self._compilations and not reachable.complete:
            forget_traces()
        if not clashing():
            return False
        for own in reachable.of_type(Rejitted):
            own.forget()
        if clashing():
            gc.collect()
        stale = clashing()
        for jitted in sorted(
            reachable.jitted if stale else (), key=lambda f: not _reaches(f, stale)
        ):
            if clashing():
                jitted.clear_cache()
        if reachable.jitted and clashing():
            gc.collect()
        if clashing():
            forget_traces()
        return True

    def _held(self) -> set[int]:
        """The arrays behind our live wrappers, but for temporaries that nobody else can use."""
        alive = (wrapper for reference in self._watched if (wrapper := reference()) is not None)
        return {id(w.base) for w in alive if sys.getrefcount(w.base) > _UNSHARED}


def _reaches(jitted: object, arrays: set[int]) -> bool:
    return any(id(item) in arrays for item in Reachable.of(jitted).objects)


def _is_stale(array: np.ndarray, x64: bool) -> bool:
    """Whether JAX would give this array the type that it has in the other precision."""
    if not weakref.getweakrefcount(array) or array.dtype.kind not in "iufc":
        return False
    with jax.enable_x64(x64):
        found = jax.make_jaxpr(lambda: array)().out_avals[0].dtype
        return bool(found != jax.dtypes.canonicalize_dtype(array.dtype))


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
