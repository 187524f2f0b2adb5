"""Working in float64 for a user whose JAX is in 32-bit mode, without disturbing their code.

When a trace meets a NumPy array, JAX converts it to the precision in force, and remembers the
result for as long as anything holds it, whatever the precision later. JAX's caches hold the traces
of jitted functions and of loop bodies. So a float32 trace of the user's can break a float64 one of
ours, and the reverse. The only public cure is to clear those caches. That costs the user a
recompilation, so it is done only on evidence: a conversion that a cache holds, of an array that
the function uses again.

The conversions are seen as the constants of our own traces. Direct calls may compile code that no
trace has shown, as when it follows a branch on a value. JAX's caches are then cleared afterwards.
"""

import contextlib
import gc
import threading
import traceback
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxcov._evaluation.jaxprs import fingerprint, has_wide_draws
from jaxcov._problem.callables import find_jitted
from jaxcov._problem.problem import Problem

# What runs the user's code, among the functions of `jax.lax`.
_CONTROL_FLOW = {"scan", "while", "cond", "switch", "map"}
_LAX_NAMES = set(dir(jax.lax))
_global_lock = threading.RLock()

Watched = list[weakref.ref[np.ndarray]]
Retrace = Callable[[], list[np.ndarray]]  # traces the function afresh, and gives its conversions


class Conversions:
    """Finds and drops JAX's conversions of the user's arrays to a precision that is not wanted.

    One serves a whole public call, at whose end `release` is called.

    Attributes:
        is_32_bit: Whether the user's JAX is in 32-bit mode. If not, there is nothing to do.
        cache_key: For direct calls, which keep apart from the user's own in JAX's caches. It
            changes with the jitted code that they are known to run, so that none is stale.
        has_unseen_code: Whether direct calls have compiled something that no trace has shown.
    """

    def __init__(self, problem: Problem) -> None:
        self.is_32_bit = not jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self._jitted = find_jitted(problem.reader.fun)
        self._wide: list[np.ndarray] = []  # held, so that later calls share the same conversions
        self._retraces: list[Retrace] = []
        self.cache_key = "direct" if self.is_32_bit else None
        self.has_unseen_code = False
        self._seen: set[str] = set()  # the names of the jitted functions that a trace has shown

    def watch(self, converted: list[np.ndarray], retrace: Retrace) -> None:
        """Note the conversions of a float64 trace, for `release`."""
        known = set(map(id, self._wide))
        new = [array for array in converted if _is_wide(array) and id(array) not in known]
        if new and self.is_32_bit:
            self._wide += new
            self._retraces.append(retrace)

    def note_partial_trace(self, closed: ClosedJaxpr) -> None:
        """Note the jitted functions that a float64 trace ran before it failed, as in `float(f(x))`.

        Their conversions are watched, so direct calls may compile them and leave them cached.
        """
        calls = [eqn.params for eqn in closed.jaxpr.eqns if eqn.primitive.name == "jit"]
        if calls and not has_wide_draws(closed):
            self._seen = {call["name"] for call in calls}
            self.cache_key = fingerprint([call["jaxpr"] for call in calls], portable=True).hex()

    @contextlib.contextmanager
    def watch_direct_calls(self) -> Iterator[None]:
        """Meanwhile `has_unseen_code` follows what JAX compiles, in any thread."""

        def listen(event: str, duration_secs: float, **details: str | int) -> None:
            if self.is_32_bit and event.endswith("jaxpr_to_mlir_module_duration"):
                name = str(details.get("fun_name")).removeprefix("jit(").removesuffix(")")
                self.has_unseen_code |= name not in self._seen and not _is_elementary(name)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    def find_narrow(self, converted: list[np.ndarray]) -> Watched:
        """Those among a trace's conversions that may be 32-bit copies left by the user's code."""
        return [weakref.ref(a) for a in converted if self.is_32_bit and _is_narrowed_copy(a)]

    def release(self) -> None:
        """Drop 64-bit conversions, which would break the user's code in 32-bit mode."""
        wide, retraces = list(map(weakref.ref, self._wide)), self._retraces
        self._wide, self._retraces = [], []
        if self.has_unseen_code:
            self.has_unseen_code = False
            clear_caches()
        self.drop(wide, retraces)

    def drop(self, watched: Watched, retraces: list[Retrace]) -> bool:
        """Free those that a cache holds, by the mildest cure. Tell whether there were any."""
        if not _alive(watched):
            return False
        # A temporary array is converted anew in each trace, so its old conversions do no harm.
        in_use = {id(array) for retrace in retraces for array in retrace()}
        watched = [reference for reference in watched if id(reference()) in in_use]
        if not _alive(watched):
            return False
        clear_own = getattr(self._jitted, "clear_cache", gc.collect)
        for cure in (clear_own, gc.collect, clear_caches):
            if _alive(watched):
                cure()
        return True


def clear_caches() -> None:
    jax.clear_caches()
    gc.collect()  # traces refer to each other in cycles


def _is_elementary(name: str) -> bool:
    """Whether this is the name under which JAX compiles one of its own array operations.

    Of NumPy's names only those of ufuncs count, since a user's function may well be called `inner`.
    """
    bare = name.lstrip("_").replace("-", "_")
    is_in_numpy = hasattr(np, bare) if bare != name else isinstance(getattr(np, name, 0), np.ufunc)
    is_transfer = name == "stage"
    return is_transfer or (bare not in _CONTROL_FLOW and (is_in_numpy or bare in _LAX_NAMES))


def _alive(references: Watched) -> bool:
    return any(reference() is not None for reference in references)


def _is_wide(array: np.ndarray) -> bool:
    return array.dtype in (np.float64, np.int64, np.uint64, np.complex128)


def _is_narrowed_copy(converted: np.ndarray) -> bool:
    """Whether it holds a 32-bit copy of an array, and not a view of one that was 32-bit itself.

    In the second case, converting the array behind the view gives the same view again.
    """
    if converted.dtype not in (np.float32, np.int32, np.uint32, np.complex64):
        return False
    source = converted.base
    if type(source) is not np.ndarray:
        return True
    return not any(again is converted for again in jax.make_jaxpr(lambda: source)().consts)


def abandon_traces(error: BaseException) -> None:
    """Free the traces that `error` cut short, such as that of a loop's body.

    This is the package's one use of a private attribute of JAX. JAX leaves such a trace with a
    finaliser that keeps it, and the conversions that it made, for ever: clearing the caches does
    not help, and the user's 32-bit code could never use those arrays again. Nothing public leads
    from a tracer to its trace. Should the attribute go, this does nothing.
    """
    # The first frame is still running, and would keep the copy of its locals that reading makes.
    for frame, _ in list(traceback.walk_tb(error.__traceback__))[1:]:
        if frame.f_code.co_name == "<module>":
            continue
        for value in frame.f_locals.values():
            for item in value if type(value) is tuple else (value,):
                if isinstance(item, jax.core.Tracer):
                    trace: Any = getattr(item, "_trace", None)
                    getattr(trace, "invalidate", lambda: None)()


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
