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

import gc
import traceback
import weakref
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxcov._evaluation.engines.runner import listening
from jaxcov._evaluation.program import TYPES_OF_64_BITS, fingerprint, has_wide_draws, nested
from jaxcov._problem.problem import Problem
from jaxcov._problem.reader import find_jitted

# What runs the user's code, among the functions of `jax.lax`.
_CONTROL_FLOW = {"scan", "while", "cond", "switch", "map"}
_LAX_NAMES = set(dir(jax.lax))


class Recording(NamedTuple):
    """The jaxpr of what ran, and the error, without its traceback, if one cut it short."""

    closed: ClosedJaxpr
    error: BaseException | None


Watched = list[weakref.ref[np.ndarray]]
Recorder = Callable[[object], Recording]  # traces the function under a key for JAX's caches


def record(fun: Callable[..., Any], inputs: list[Any], cache_key: object) -> Recording:
    """Trace `fun(*inputs)`. With a `cache_key`, JAX reuses only traces made under the same key."""
    errors: list[BaseException] = []

    def guarded(*values: Any) -> Any:
        try:
            return fun(*values)
        except BaseException as error:  # JAX never frees a trace that ends in an exception
            errors.append(error)
            return ()

    axes = None if cache_key is None else [(cache_key, 1)]  # JAX's caches are keyed by named axes
    closed = jax.make_jaxpr(guarded, axis_env=axes)(*inputs)
    if errors:
        abandon_traces(errors[0])
        errors[0].__traceback__ = None  # its frames hold the trace, and so its conversions
    return Recording(closed, errors.pop() if errors else None)


class Conversions:
    """Finds and drops JAX's conversions of the user's arrays to a precision that is not wanted.

    One serves a whole public call, at whose end `release` is called.

    Attributes:
        is_32_bit: Whether the user's JAX is in 32-bit mode. If not, there is nothing to do.
        token: Stands for this public call, as in the key under which JAX caches its traces.
        cache_key: For direct calls, which keep apart from the user's own in JAX's caches. It
            changes with the jitted code that they are known to run, so that none is stale.
        has_unseen_code: Whether direct calls have compiled something that no trace has shown.
    """

    def __init__(self, problem: Problem) -> None:
        self.is_32_bit = not jax.config.jax_enable_x64  # type: ignore[attr-defined]
        self.token = object()
        self.cache_key = "direct" if self.is_32_bit else None
        self.has_unseen_code = False
        self._jitted = find_jitted(problem.call.reader.fun)
        self._wide: dict[int, np.ndarray] = {}  # by their ids; held, for later traces to share
        self._recorders: list[Recorder] = []
        self._seen: list[str] = []  # the names of the jitted functions that a trace has shown
        self._clears = False

    @property
    def clears_caches(self) -> bool:
        """Whether all of JAX's caches have been cleared, or are known to need it."""
        return self._clears or self.has_unseen_code

    def record_widely(self, recorder: Recorder, cache_key: object) -> Recording:
        """A float64 trace, clear of the user's 32-bit copies. Its own are noted for `release`.

        A trace that failed, as in `float(f(x))`, shows the jitted functions that ran until then.
        Direct calls may compile those and leave them cached.
        """
        closed, error = recorder(cache_key)
        if copies := _narrowed_copies(closed):
            del closed, error
            self._drop(copies, [recorder])
            closed, error = recorder(cache_key)
        wide = {id(array): array for array in _converted(closed) if array.dtype in TYPES_OF_64_BITS}
        if new := wide.keys() - self._wide.keys():
            self._wide |= wide
            self._recorders.append(recorder)
        if in_jitted_code := new - set(map(id, closed.consts)):
            self._clears |= not in_jitted_code.isdisjoint(_in_use([recorder]))
        calls = [eqn.params for eqn in closed.jaxpr.eqns if eqn.primitive.name == "jit"]
        if calls and error is not None and not has_wide_draws(closed):
            self._seen = [call["name"] for call in calls]
            self.cache_key = fingerprint([call["jaxpr"] for call in calls]).hex()
        return Recording(closed, error)

    def watch_direct_calls(self) -> AbstractContextManager[None]:
        """Meanwhile `has_unseen_code` follows what JAX compiles, in any thread."""

        def listen(event: str, duration_secs: float, **details: str | int) -> None:
            if self.is_32_bit and event.endswith("jaxpr_to_mlir_module_duration"):
                name = str(details.get("fun_name")).removeprefix("jit(").removesuffix(")")
                if name in self._seen:
                    self._seen.remove(name)  # a second `<lambda>` is another function
                else:
                    self.has_unseen_code |= not _is_elementary(name)

        return listening(listen)

    def drop_stale_copies(self, narrow: Recorder) -> bool:
        """Drop the 32-bit copies that JAX keeps of the function's arrays. Tell if there were any.

        A float64 trace that fails on such a copy may end before it shows, unlike a `narrow` one.
        """
        self.release()
        return self.is_32_bit and self._drop(_narrowed_copies(narrow(object()).closed), [narrow])

    def release(self) -> None:
        """Drop 64-bit conversions, which would break the user's code in 32-bit mode."""
        wide, recorders = list(map(weakref.ref, self._wide.values())), self._recorders
        self._wide, self._recorders = {}, []
        if self.has_unseen_code:
            self.clear_caches()
        self._drop(wide, recorders)

    def clear_caches(self) -> None:
        self._clears, self.has_unseen_code = True, False
        jax.clear_caches()
        gc.collect()  # traces refer to each other in cycles

    def _drop(self, watched: Watched, recorders: list[Recorder]) -> bool:
        """Free those that a cache holds, by the mildest cure. Tell whether there were any."""
        in_use = _in_use(recorders) if _alive(watched) else set()
        watched = [reference for reference in watched if id(reference()) in in_use]
        was_alive = _alive(watched)
        for cure in (
            getattr(self._jitted, "clear_cache", gc.collect),
            gc.collect,
            self.clear_caches,
        ):
            if _alive(watched):
                cure()
        return was_alive


def _converted(closed: ClosedJaxpr) -> list[np.ndarray]:
    """The NumPy arrays that a function closes over, at any depth, as JAX converted them."""
    constants = (c for jaxpr in nested(closed) for c in getattr(jaxpr, "consts", ()))
    return [constant for constant in constants if isinstance(constant, np.ndarray)]


def _in_use(recorders: list[Recorder]) -> set[int]:
    """The ids of the conversions in traces that take nothing from JAX's caches.

    A temporary array is converted anew in each trace, so its old conversions do no harm.
    """
    return {id(array) for recorder in recorders for array in _converted(recorder(object()).closed)}


def _narrowed_copies(closed: ClosedJaxpr) -> Watched:
    """Those among a trace's conversions that may be 32-bit copies left by the user's code."""
    return [weakref.ref(array) for array in _converted(closed) if _is_narrowed_copy(array)]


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
                    trace = getattr(item, "_trace", None)
                    getattr(trace, "invalidate", lambda: None)()
