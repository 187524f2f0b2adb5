"""Traces the function afresh on every public call.

A fresh trace costs milliseconds and sees changes to closed-over data, which `jit` would miss.
Data is passed to the program as arguments, so new data of the same shape compiles nothing.
"""

import contextlib
import enum
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr

from jaxcov._evaluation.engines.calls import value_shape
from jaxcov._evaluation.engines.failures import JAX_REFUSALS
from jaxcov._evaluation.engines.placement import gather_sharded, without_mesh
from jaxcov._evaluation.program import Program, is_narrow
from jaxcov._evaluation.tracing.caches import Conversions, abandon_traces
from jaxcov._evaluation.tracing.rewrites import with_checks_as_nan, with_full_precision
from jaxcov._problem.problem import Problem
from jaxcov._problem.trees import leaves_of, with_leaves

# JAX turns these into float32, as in `counts / 3`. Left out is uint32, the words of a random key.
_SHORT_INTEGERS = {np.dtype(name) for name in ("int8", "int16", "int32", "uint8", "uint16")}


class UntraceableError(ValueError):
    """JAX cannot stand in for direct calls of the function."""


class Traced(enum.Enum):
    """Which shared arguments are traced. The others stay as they are, and enter as constants.

    A function may use a number as a shape or test its type, and use an array as a mask or hand
    it to NumPy.
    """

    NUMBERS = "arrays and scalars"
    ARRAYS = "arrays"
    NOTHING = "nothing"


class Recording(NamedTuple):
    """A trace, complete or cut short.

    Attributes:
        closed: The jaxpr of what ran, with its constants.
        output: The shape and type of what the function returned.
        error: What cut the trace short, without its traceback, or None.
    """

    closed: ClosedJaxpr
    output: Any
    error: BaseException | None


def record(fun: Callable[..., Any], inputs: Sequence[Any], cache_key: object = None) -> Recording:
    """Trace `fun(*inputs)`. With a `cache_key`, JAX reuses only traces made under the same key."""
    errors: list[BaseException] = []

    def guarded(*values: Any) -> Any:
        try:
            return fun(*values)
        except BaseException as error:  # JAX never frees a trace that ends in an exception
            errors.append(error)
            return ()

    axes = None if cache_key is None else [(cache_key, 1)]  # JAX's caches are keyed by named axes
    closed, output = jax.make_jaxpr(guarded, axis_env=axes, return_shape=True)(*inputs)
    if errors:
        abandon_traces(errors[0])
        errors[0].__traceback__ = None  # its frames hold the trace, and so its conversions
    return Recording(closed, output, errors.pop() if errors else None)


def distinct_choices(problem: Problem) -> list[Traced]:
    """Those that differ for these arguments, beginning with the one that compiles least often."""
    leaves = leaves_of(problem.args)
    distinct: dict[tuple[int, ...], Traced] = {}
    for traced in Traced:
        distinct.setdefault(_traced_leaves(problem, leaves, traced), traced)
    return list(distinct.values())


def trace(problem: Problem, traced: Traced, x64: bool, conversions: Conversions) -> Program:
    """The problem's function as a program of the flat vector and the data.

    Whatever the function raises is raised here. If JAX would compute with short integers in
    float32, they are made 64-bit, provided that the function takes them so.
    """
    tracer = _Tracer(problem, traced, x64)
    program = tracer.trace(conversions)
    if x64 and program.has_narrow_arithmetic and tracer.has_short_integers:
        tracer.widens_integers = True
        with contextlib.suppress(*JAX_REFUSALS):  # as from a loop whose carry is int32
            return tracer.trace(conversions)
    return program


def drop_stale_copies(problem: Problem, conversions: Conversions) -> bool:
    """Drop the 32-bit copies that JAX keeps of the function's arrays, and tell if there were any.

    A float64 trace that fails on such a copy may end before showing it. A float32 one does not.
    """
    if not conversions.is_32_bit:
        return False
    conversions.release()
    tracer = _Tracer(problem, Traced.NOTHING, x64=False)
    copies = conversions.find_narrow(tracer.retrace())
    return conversions.drop(copies, [tracer.retrace])


class _Tracer:
    """Traces the function with one choice of traced arguments and of precision."""

    def __init__(self, problem: Problem, traced: Traced, x64: bool) -> None:
        self._problem, self._x64 = problem, x64
        leaves = leaves_of(problem.args)
        self._per_fit = problem.per_fit or (False,) * len(leaves)
        self._traced = _traced_leaves(problem, leaves, traced)
        if not all(_is_traceable(leaves[i], Traced.NUMBERS) for i in self._traced):
            raise TypeError("an argument that varies by fit is not a plain array of numbers")
        with jax.enable_x64(x64), without_mesh():
            self._leaves = [
                widen(gather_sharded(leaf)) if x64 else gather_sharded(leaf) for leaf in leaves
            ]
        self.has_short_integers = any(_is_short_integer(leaves[i]) for i in self._traced)
        self.widens_integers = False

    def trace(self, conversions: Conversions) -> Program:
        """In the user's own precision, JAX's caches give us what they give the user.

        In the other they would give our traces from an earlier public call, so they are bypassed.
        """
        if self._x64 and conversions.is_32_bit:
            recording = self._record(conversions.token)
            if copies := conversions.find_narrow(recording.closed):
                del recording
                conversions.drop(copies, [self.retrace])
                recording = self._record(conversions.token)
            conversions.watch(recording.closed, self.retrace, recording.error is None)
        else:
            recording = self._record(None)
        if recording.error is None:
            return self._make_program(recording)
        try:
            raise recording.error
        finally:
            del recording  # the traceback holds this frame, which must not hold the trace

    def retrace(self) -> ClosedJaxpr:
        """A trace that takes nothing from JAX's caches."""
        return self._record(object()).closed

    def _record(self, cache_key: object) -> Recording:
        with jax.enable_x64(self._x64), without_mesh(), np.errstate(all="ignore"):
            # Abstract inputs keep JAX from remembering a conversion of the user's own arrays.
            data = [_abstract(self._leaves[i], self._per_fit[i]) for i in self._traced]
            return record(self._call, [_abstract(self._problem.origin, True), *data], cache_key)

    def _make_program(self, recording: Recording) -> Program:
        with jax.enable_x64(self._x64), without_mesh():
            closed = recording.closed
            if any(isinstance(constant, jax.core.Tracer) for constant in closed.consts):
                raise UntraceableError("it closes over an array that is being traced")
            checked, constants = with_checks_as_nan(closed.jaxpr), copy_constants(closed.consts)
            return Program(
                with_full_precision(checked),
                (*constants, *(self._leaves[i] for i in self._traced)),
                len(constants),
                (False,) * len(constants) + tuple(self._per_fit[i] for i in self._traced),
                value_shape(self._problem, recording.output.shape),
                self._x64,
                has_checks=checked is not closed.jaxpr,
                widens_integers=self.widens_integers,
            )

    def _call(self, x: jax.Array, *values: jax.Array) -> Any:
        leaves = list(self._leaves)
        for i, value in zip(self._traced, values):
            is_widened = self.widens_integers and _is_short_integer(value)
            leaves[i] = value.astype(np.int64) if is_widened else value
        return self._problem.fun(x, *with_leaves(self._problem.args, leaves))


def copy_constants(constants: list[Any]) -> list[Any]:
    """Plain arrays in place of JAX's conversions, which must not outlive the trace."""
    return [np.array(c) if isinstance(c, np.ndarray) else gather_sharded(c) for c in constants]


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


def _traced_leaves(problem: Problem, leaves: list[Any], traced: Traced) -> tuple[int, ...]:
    """The first leaf is our own, the values of the fixed parameters, and is always traced."""
    flags = problem.per_fit or (False,) * len(leaves)
    return tuple(
        i
        for i, leaf in enumerate(leaves)
        if flags[i] or _is_traceable(leaf, traced if i else Traced.NUMBERS)
    )


def _is_traceable(leaf: object, traced: Traced) -> bool:
    """No subclass is: a masked array would lose its mask, and an `IntEnum` its identity."""
    if type(leaf) is np.ndarray or isinstance(leaf, np.memmap):
        return traced is not Traced.NOTHING and leaf.dtype.kind in "biufc"
    if isinstance(leaf, jax.Array):
        return traced is not Traced.NOTHING
    return traced is Traced.NUMBERS and (type(leaf) in (int, float) or isinstance(leaf, np.number))


def _abstract(value: Any, per_fit: bool) -> Any:
    if not per_fit and not isinstance(value, np.ndarray):
        return value
    dtype = jax.dtypes.canonicalize_dtype(value.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(value.shape[per_fit:], dtype)
