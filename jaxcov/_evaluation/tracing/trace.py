"""Traces the function afresh on every public call.

A fresh trace costs milliseconds and sees changes to closed-over data, which `jit` would miss.
Data is passed to the program as arguments, so new data of the same shape compiles nothing.
"""

import enum
from typing import Any

import jax
import numpy as np

from jaxcov._evaluation.engines.calls import value_shape
from jaxcov._evaluation.engines.placement import gather_sharded, without_mesh
from jaxcov._evaluation.program import Program, is_narrow
from jaxcov._evaluation.tracing.caches import Conversions
from jaxcov._evaluation.tracing.recording import (
    Recording,
    has_bare_control_flow,
    may_be_stale,
    record,
)
from jaxcov._evaluation.tracing.rewrites import with_checks_as_nan
from jaxcov._problem.problem import Problem
from jaxcov._problem.trees import leaves_of, with_leaves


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


def distinct_choices(problem: Problem) -> list[Traced]:
    """Those that differ for these arguments, beginning with the one that compiles least often."""
    leaves = leaves_of(problem.args)
    distinct: dict[tuple[int, ...], Traced] = {}
    for traced in Traced:
        distinct.setdefault(_traced_leaves(problem, leaves, traced), traced)
    return list(distinct.values())


def trace(problem: Problem, traced: Traced, x64: bool, conversions: Conversions) -> Program:
    """The problem's function as a program of the flat vector and the data.

    Whatever the function raises is raised here. `conversions` learns of the arrays that it
    closes over, and drops any stale 32-bit copies of them.
    """
    tracer = _Tracer(problem, traced, x64)
    is_foreign = x64 and conversions.is_32_bit
    recording = tracer.record(bypass_caches=False)
    # In the user's own precision, JAX's caches give us what they give the user. In the other, they
    # hold our traces from an earlier public call.
    bypass = is_foreign and may_be_stale(recording.closed)
    if bypass:
        recording = tracer.record(bypass)
    if is_foreign and (copies := conversions.find_narrow(recording.conversions)):
        del recording
        conversions.drop(copies, [tracer.find_conversions])
        recording = tracer.record(bypass)
    if is_foreign:
        conversions.watch(recording.conversions, tracer.find_conversions)
    if recording.error is None:
        return tracer.make_program(recording, bypass)
    if is_foreign:
        conversions.note_partial_trace(recording.closed)
    try:
        raise recording.error
    finally:
        del recording  # the traceback holds this frame, which must not hold the trace


def drop_stale_copies(problem: Problem, conversions: Conversions) -> bool:
    """Drop the 32-bit copies that JAX keeps of the function's arrays, and tell if there were any.

    A float64 trace that fails on such a copy may end before showing it. A float32 one does not.
    """
    if not conversions.is_32_bit:
        return False
    conversions.release()
    tracer = _Tracer(problem, Traced.NOTHING, x64=False)
    copies = conversions.find_narrow(tracer.find_conversions())
    return conversions.drop(copies, [tracer.find_conversions])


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

    def record(self, bypass_caches: bool) -> Recording:
        with jax.enable_x64(self._x64), without_mesh(), np.errstate(all="ignore"):
            # Abstract inputs keep JAX from remembering a conversion of the user's own arrays.
            data = [_abstract(self._leaves[i], self._per_fit[i]) for i in self._traced]
            return record(self._call, [_abstract(self._problem.origin, True), *data], bypass_caches)

    def find_conversions(self) -> list[np.ndarray]:
        return self.record(bypass_caches=True).conversions

    def make_program(self, recording: Recording, bypassed_caches: bool) -> Program:
        with jax.enable_x64(self._x64), without_mesh():
            closed = recording.closed
            if any(isinstance(constant, jax.core.Tracer) for constant in closed.consts):
                raise UntraceableError("it closes over an array that is being traced")
            original = closed.jaxpr
            jaxpr, constants = with_checks_as_nan(original), copy_constants(closed.consts)
        return Program(
            jaxpr,
            (*constants, *(self._leaves[i] for i in self._traced)),
            len(constants),
            (False,) * len(constants) + tuple(self._per_fit[i] for i in self._traced),
            value_shape(self._problem, recording.output.shape),
            self._x64,
            has_checks=jaxpr is not original,
            has_bare_control_flow=has_bare_control_flow(closed),
            bypassed_caches=bypassed_caches,
        )

    def _call(self, x: jax.Array, *values: jax.Array) -> Any:
        traced = dict(zip(self._traced, values))
        leaves = [traced.get(i, leaf) for i, leaf in enumerate(self._leaves)]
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
