"""Traces the function afresh on every public call.

A fresh trace costs milliseconds and sees changes to closed-over data, which `jit` would miss.
Data is passed to the program as arguments, so new data of the same shape compiles nothing.

A trace is *straight* if it has no loop or branch, and calls no jitted function but JAX's own.
"""

import contextlib
import copy
import gc
import os
import traceback
import weakref
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from types import FunctionType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, WeakSet

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxcov._evaluation.calls import JAX_REFUSALS
from jaxcov._evaluation.program import (
    TYPES_OF_64_BITS,
    Program,
    equations_in,
    fingerprint,
    has_wide_draws,
    is_narrow,
    make_program,
    nested,
)
from jaxcov._evaluation.runner import gather_sharded, listening, without_mesh
from jaxcov._problem.problem import Problem
from jaxcov._problem.reader import ByKeyword, find_jitted
from jaxcov._problem.trees import leaves_of, with_leaves

# Working in float64 for a user whose JAX is in 32-bit mode, without disturbing their code.
#
# When a trace meets a NumPy array, JAX converts it to the precision in force, and remembers the
# result for as long as anything holds it, whatever the precision later. JAX's caches hold the
# traces of jitted functions and of loop bodies. So a float32 trace of the user's can break a
# float64 one of ours, and the reverse. The only public cure is to clear those caches. That costs
# the user a recompilation, so it is done only on evidence: a conversion that a cache holds, of an
# array that the function uses again.
#
# The conversions are seen as the constants of our own traces. Direct calls may compile code that no
# trace has shown, as when it follows a branch on a value. JAX's caches are then cleared afterwards.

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

    def watch_direct_calls(self) -> contextlib.AbstractContextManager[None]:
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
        clear_own_cache = getattr(self._jitted, "clear_cache", gc.collect)
        for cure in (clear_own_cache, gc.collect, self.clear_caches):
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


# The choice of what to trace, and the trace itself.

# JAX turns these into float32, as in `counts / 3`. Left out is uint32, the words of a random key.
_SHORT_INTEGERS = {np.dtype(name) for name in ("int8", "int16", "int32", "uint8", "uint16")}


class UntraceableError(ValueError):
    """JAX cannot stand in for direct calls of the function."""


# The positions, among the leaves of the arguments, of those that are traced. The others stay as
# they are, and enter as constants.
Traced = tuple[int, ...]

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_CONTROL_PRIMITIVES = ("scan", "while", "cond", "remat", "checkpoint")
# For each function's code and choice of traced arguments whose latest trace was straight: the form
# of the arguments, and the program's digest if there was one. And the very functions that had them.
_straight: WeakKeyDictionary[Any, dict[Traced, tuple[object, bytes]]] = WeakKeyDictionary()
_straight_functions: WeakSet[Any] = WeakSet()


def choices_of_traced(problem: Problem) -> list[Traced]:
    """Arrays and numbers, arrays alone, and neither; the first compiles least often.

    A function may use a number as a shape or test its type, and use an array as a mask or hand it
    to NumPy. What varies by fit is always traced, as is our own first leaf, the fixed parameters.
    """
    leaves = leaves_of(problem.args)
    always = {0, *np.flatnonzero(problem.per_fit or ()).tolist()}
    arrays = {i for i, leaf in enumerate(leaves) if is_plain_array(leaf)}
    numbers = {i for i, leaf in enumerate(leaves) if _is_number(leaf)}
    if not always <= arrays | numbers:
        raise TypeError("an argument that varies by fit is not a plain array of numbers")
    choices = arrays | numbers, arrays | always, always
    return list(dict.fromkeys(tuple(sorted(choice)) for choice in choices))


def is_plain_array(leaf: Any) -> bool:
    """No subclass is: a masked array would lose its mask."""
    is_numpy = type(leaf) is np.ndarray or isinstance(leaf, np.memmap)
    return leaf.dtype.kind in "biufc" if is_numpy else isinstance(leaf, jax.Array)


def _is_number(leaf: object) -> bool:
    """No subclass is: an `IntEnum` would lose its identity."""
    return type(leaf) in (int, float) or isinstance(leaf, np.number)


class Tracer:
    """Traces the function with one choice of traced arguments and of precision."""

    def __init__(
        self, problem: Problem, traced: Traced, x64: bool, conversions: Conversions
    ) -> None:
        self._problem, self._traced = problem, traced
        self._x64, self._conversions = x64, conversions
        with jax.enable_x64(x64), without_mesh():
            leaves = map(gather_sharded, leaves_of(problem.args))
            self._leaves = list(map(widen, leaves) if x64 else leaves)
        self._per_fit = tuple(bool(problem.per_fit and problem.per_fit[i]) for i in traced)
        self._data = tuple(self._leaves[i] for i in traced)
        self._widens_integers = False
        self._is_foreign = x64 and conversions.is_32_bit  # to the user's own precision
        self._fun = problem.call.reader.fun
        is_remembered = self._is_foreign and problem.is_objective
        self._straight = _straight.setdefault(find_code(self._fun), {}) if is_remembered else {}
        self._latest = self._straight.pop(traced, (None, b""))
        self._form = [np.shape(a) if i in traced else id(a) for i, a in enumerate(self._leaves)]

    def trace(self) -> Program:
        """The problem's function as a program of the flat vector and the data.

        Whatever the function raises is raised here. If JAX would compute with short integers in
        float32, they are made 64-bit, provided that the function takes them so.
        """
        program = self._trace_if_straight() or self._trace(self._conversions.token)
        if self._x64 and program.has_narrow_arithmetic and any(map(_is_short_integer, self._data)):
            widening = copy.copy(self)
            widening._widens_integers = True
            with contextlib.suppress(*JAX_REFUSALS):  # as from a loop whose carry is int32
                return widening._trace(self._conversions.token)
        return program

    def note_accepted(self, program: Program) -> None:
        """Remember the function for `_trace_if_straight`."""
        if _is_straight(program.jaxpr):
            self._remember(program.digest)

    def _remember(self, digest: bytes) -> None:
        self._straight[self._traced] = self._form, digest
        if isinstance(self._fun, FunctionType):
            _straight_functions.add(self._fun)

    def _trace_if_straight(self) -> Program | None:
        """The program, by a cheaper way, if the function was straight in the last public call.

        Under a new key JAX traces each of its array operations anew, which is most of the time,
        and keeps those traces for ever. With `jit` off no cache is read or written. If that gives
        the last call's program, it serves. Otherwise it identifies the function as it is now, and
        so is a key under which nothing is stale. It would unroll a loop, hence the condition.

        Another function of the same code, such as a lambda made anew, may have a loop where the
        last had none. A trace from JAX's caches is first made to see that.
        """
        form, digest = self._latest
        is_same = isinstance(self._fun, FunctionType) and self._fun in _straight_functions
        if form != self._form or not (is_same or digest):
            return None
        try:
            if not (is_same or _is_straight(self._trace("structure").jaxpr)):
                return None
            with jax.disable_jit():
                flat = self._trace(None)
        except jax.errors.TracerArrayConversionError:  # NumPy's code, which `jit` would not mend
            raise
        except JAX_REFUSALS:
            return None
        if flat.digest == digest:
            return flat
        if not _is_straight(flat.jaxpr):
            return None
        # This key is the same for new closed-over data. Those can be stale only in an inline `jit`.
        program = self._trace(flat.digest.hex())
        is_fresh = _distinct_constants(program) == _distinct_constants(flat)
        return program if is_fresh else self._trace(flat.cache_key)

    def _trace(self, cache_key: object) -> Program:
        """In the user's own precision, JAX's caches give us what they give the user.

        In the other they would give our traces from an earlier public call, so a key bypasses them.
        """
        if self._is_foreign:
            recording = self._conversions.record_widely(self.record, cache_key)
        else:
            recording = self.record(None)
        try:
            needs_numpy = isinstance(recording.error, jax.errors.TracerArrayConversionError)
            if needs_numpy and _is_straight(recording.closed):
                self._remember(b"")
            if recording.error is not None:
                raise recording.error
            if any(isinstance(constant, jax.core.Tracer) for constant in recording.closed.consts):
                raise UntraceableError("it closes over an array that is being traced")
            with jax.enable_x64(self._x64), without_mesh():
                program = make_program(recording.closed, self._data, self._per_fit)
                data = tuple(map(gather_sharded, program.data))
            shape = () if self._problem.scalar else program.shape
            return replace(program, data=data, shape=shape, widens_integers=self._widens_integers)
        finally:
            del recording  # a traceback holds this frame, which must not hold the trace

    def record(self, cache_key: object) -> Recording:
        with jax.enable_x64(self._x64), without_mesh(), np.errstate(all="ignore"):
            # Abstract inputs keep JAX from remembering a conversion of the user's own arrays.
            inputs = map(_abstract, (self._problem.origin, *self._data), (True, *self._per_fit))
            return record(self._call, list(inputs), cache_key)

    def _call(self, x: jax.Array, *values: jax.Array) -> Any:
        leaves = list(self._leaves)
        for i, value in zip(self._traced, values):
            is_widened = self._widens_integers and _is_short_integer(value)
            leaves[i] = value.astype(np.int64) if is_widened else value
        return self._problem.fun(x, *with_leaves(self._problem.args, leaves))


def find_code(fun: Any) -> Hashable:
    """What runs when `fun` is called, without the data that it may hold."""
    if isinstance(fun, partial):
        return find_code(fun.func)
    if hasattr(fun, "__wrapped__") or isinstance(fun, ByKeyword):
        return find_code(fun.fun if isinstance(fun, ByKeyword) else fun.__wrapped__)
    code: Hashable = getattr(fun, "__code__", None) or fun.__class__
    return code


def _distinct_constants(program: Program) -> list[bytes]:
    """Their hashes, in order of first use. With `jit` off, JAX may copy one for each use."""
    return list(dict.fromkeys(map(fingerprint, program.data[: program.constants])))


def _is_straight(jaxpr: Any) -> bool:
    _, *inner = (getattr(each, "jaxpr", each).debug_info for each in nested(jaxpr))
    has_control = any(e.primitive.name.startswith(_CONTROL_PRIMITIVES) for e in equations_in(jaxpr))
    return not has_control and all(str(i.func_filename).startswith(_JAX_FOLDER) for i in inner)


def widen(leaf: Any) -> Any:
    """Single-precision data in double precision, which is exact and keeps the arithmetic there."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array) and is_narrow(leaf):
        wide = np.complex128 if leaf.dtype.kind == "c" else np.float64
        # On the host NumPy does it with no compilation. An accelerator's data stays where it is.
        is_on_host = isinstance(leaf, jax.Array) and next(iter(leaf.devices())).platform == "cpu"
        return (np.asarray(leaf) if is_on_host else leaf).astype(wide)
    return leaf


def _is_short_integer(leaf: object) -> bool:
    return getattr(leaf, "dtype", None) in _SHORT_INTEGERS


def _abstract(value: Any, per_fit: bool) -> Any:
    if not per_fit and not isinstance(value, np.ndarray):
        return value
    dtype = jax.dtypes.canonicalize_dtype(value.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(value.shape[per_fit:], dtype)
