"""Traces the function afresh on every public call.

A fresh trace costs milliseconds and sees changes to closed-over data, which `jit` would miss.
Data is passed to the program as arguments, so new data of the same shape compiles nothing.

A trace is *straight* if it has no loop or branch, and calls no jitted function but JAX's own.
"""

import contextlib
import copy
import os
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from types import FunctionType
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Var

from jaxcov._evaluation.engines.calls import JAX_REFUSALS
from jaxcov._evaluation.engines.runner import gather_sharded, without_mesh
from jaxcov._evaluation.program import (
    TYPES_OF_64_BITS,
    Program,
    equations_in,
    is_narrow,
    nested,
    replace_equations,
)
from jaxcov._evaluation.tracing.caches import Conversions, Recording, record
from jaxcov._problem.problem import Problem
from jaxcov._problem.reader import ByKeyword
from jaxcov._problem.trees import leaves_of, with_leaves

# JAX turns these into float32, as in `counts / 3`. Left out is uint32, the words of a random key.
_SHORT_INTEGERS = {np.dtype(name) for name in ("int8", "int16", "int32", "uint8", "uint16")}


class UntraceableError(ValueError):
    """JAX cannot stand in for direct calls of the function."""


# The positions, among the leaves of the arguments, of those that are traced. The others stay as
# they are, and enter as constants.
Traced = tuple[int, ...]

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep
_CONTROL_FLOW = ("scan", "while", "cond", "remat", "checkpoint")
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
        self._fun, is_remembered = (
            problem.call.reader.fun,
            self._is_foreign and problem.is_objective,
        )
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
        return self._trace(flat.cache_key) if _is_straight(flat.jaxpr) else None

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


def _is_straight(jaxpr: Any) -> bool:
    _, *inner = (getattr(each, "jaxpr", each).debug_info for each in nested(jaxpr))
    has_control_flow = any(e.primitive.name.startswith(_CONTROL_FLOW) for e in equations_in(jaxpr))
    return not has_control_flow and all(str(i.func_filename).startswith(_JAX_FOLDER) for i in inner)


def make_program(
    closed: ClosedJaxpr, arguments: tuple[Any, ...], per_fit: tuple[bool, ...] = ()
) -> Program:
    """From a trace of a function of the flat vector and these `arguments`. Its value is flat."""
    # Plain arrays take the place of JAX's conversions, which must not outlive the trace.
    consts = [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
    checked, data = _with_checks_as_nan(closed.jaxpr), (*consts, *arguments)
    x, value = closed.in_avals[0], closed.out_avals[0]
    return Program(
        replace_equations(checked, _may_lose_digits, _keep_digits),
        data,
        constants=len(consts),
        per_fit=(False,) * (len(data) - len(per_fit)) + per_fit,
        shape=(value.size,),
        x64=x.dtype == np.float64,
        has_checks=checked is not closed.jaxpr,
    )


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


# Changes to a trace that let it run in blocks and in float64, and one test of its indices.

_PRODUCTS = ("dot_general", "conv_general_dilated")
_CALLBACKS = ("pure_callback", "io_callback")


def _with_checks_as_nan(jaxpr: Any) -> Any:
    """The jaxpr with Equinox's run-time checks giving NaN.

    A failed check, as in a diffrax or optimistix solve, raises from a callback, which would stop a
    whole block of points. Equinox can give NaN instead, but only by a setting read at import, and
    then for every lane of a block at once. A check is known by its form:

        failed = unvmap_any(predicate)          # Equinox's own primitive: true if true in any lane
        y = custom_jvp_call[cond(failed, pure_callback that raises, identity)](x, failed)

    Should that form change, the callback stays, and the function is run one point at a time.
    A jaxpr that has no check comes back as the same object.
    """
    checks: set[int] = set()  # the ids of the checks, and of the reductions that decide them
    for own in (inner.eqns for inner in nested(jaxpr)):
        for reduction in (eqn for eqn in own if eqn.primitive.name == "unvmap_any"):
            users = [eqn for eqn in own if any(v is reduction.outvars[0] for v in eqn.invars)]
            if users and all(map(_may_raise, users)):  # any other user, such as a loop, needs it
                checks |= {id(reduction), *map(id, users)}
    return replace_equations(jaxpr, lambda equation: id(equation) in checks, _give_nan)


def _may_raise(equation: JaxprEqn) -> bool:
    inner = equations_in(tuple(equation.params.values()))
    return equation.primitive.name == "custom_jvp_call" and any(map(_is_pure_callback, inner))


def _is_pure_callback(equation: JaxprEqn) -> bool:
    return equation.primitive.name == "pure_callback"


def _give_nan(equation: JaxprEqn) -> list[JaxprEqn]:
    """A check, its reduction or its callback, as it is to be for each lane alone."""
    if equation.primitive.name == "unvmap_any":
        return _compute_as(equation, lambda failed: [jnp.any(failed)])
    if _is_pure_callback(equation):
        return _compute_as(equation, lambda *_: [_nan_like(v.aval) for v in equation.outvars])
    params = {
        name: replace_equations(value, _is_pure_callback, _give_nan)
        for name, value in equation.params.items()
    }
    return [equation.replace(params=params)]


def _nan_like(aval: Any) -> jax.Array:
    if jnp.issubdtype(aval.dtype, jnp.inexact):
        return jnp.full(aval.shape, jnp.nan, aval.dtype)
    largest = jnp.iinfo(aval.dtype).max if jnp.issubdtype(aval.dtype, jnp.integer) else True
    return jnp.full(aval.shape, largest, aval.dtype)


def _may_lose_digits(equation: JaxprEqn) -> bool:
    """Whether its result may have fewer digits than its type.

    By default an accelerator rounds the factors of a float32 product to 11 bits or fewer. And a
    callback may run on a thread of XLA's, where JAX is in 32-bit mode and narrows its arrays.
    """
    name = equation.primitive.name
    if name in _PRODUCTS:
        return equation.params["precision"] is None and is_narrow(equation.outvars[0].aval)
    arrays: list[Any] = [*equation.invars, *equation.outvars]
    return name in _CALLBACKS and any(var.aval.dtype in TYPES_OF_64_BITS for var in arrays)


def _keep_digits(equation: JaxprEqn) -> list[JaxprEqn]:
    if equation.primitive.name in _CALLBACKS:
        return _compute_as(equation, partial(_call_back_in_words, equation))
    highest = {"precision": (jax.lax.Precision.HIGHEST,) * 2}
    return [equation.replace(params=equation.params | highest)]


def _call_back_in_words(equation: JaxprEqn, *operands: jax.Array) -> list[jax.Array]:
    """The callback of an equation, with its 64-bit arrays sent there and back as 32-bit words."""
    avals: list[Any] = [var.aval for var in equation.outvars]
    sent, returned = (tuple(array.dtype for array in each) for each in (operands, avals))
    callback = _WordCallback(equation.params["callback"], sent, returned)
    shapes = [jax.eval_shape(_to_words, jax.ShapeDtypeStruct(a.shape, a.dtype)) for a in avals]
    call: Any = jax.pure_callback if _is_pure_callback(equation) else io_callback
    options = {k: v for k, v in equation.params.items() if k not in ("callback", "result_avals")}
    words = call(callback, shapes, *map(_to_words, operands), **options)
    return list(map(_from_words, words, returned))


@dataclass(frozen=True)
class _WordCallback:
    """Runs a callback in 64-bit mode on whichever thread calls it. Equal for equal callbacks."""

    callback: Callable[..., Any]
    sent: tuple[Any, ...]
    returned: tuple[Any, ...]

    def __call__(self, *words: jax.Array) -> list[np.ndarray]:
        operands = map(_from_words, map(np.array, words), self.sent)
        with jax.enable_x64(True):
            results = [np.array(each) for each in self.callback(*map(jax.device_put, operands))]
        if (found := tuple(result.dtype for result in results)) != self.returned:
            raise TypeError(f"a callback returned the dtypes {found}, and not {self.returned}")
        return list(map(_to_words, results))


def _to_words(array: Any) -> Any:
    return array[..., None].view(np.uint32) if array.dtype in TYPES_OF_64_BITS else array


def _from_words(words: Any, dtype: Any) -> Any:
    return words.view(dtype)[..., 0] if dtype in TYPES_OF_64_BITS else words


def _compute_as(equation: JaxprEqn, fun: Callable[..., list[jax.Array]]) -> list[JaxprEqn]:
    """An equation between the same variables that computes `fun`."""
    avals: list[Any] = [var.aval for var in equation.invars]
    inputs = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    (call,) = jax.make_jaxpr(jax.jit(fun))(*inputs).eqns
    return [call.replace(invars=equation.invars, outvars=equation.outvars)]


def with_numbers_as_data(program: Program) -> Program:
    """The program with the floats that are written into it as data, so that they can change freely.

    Exponents stay, since XLA and the search for terms both make use of their values.
    """
    equations, inputs, data = [], list(program.jaxpr.invars), list(program.data)
    for equation in program.jaxpr.eqns:
        operands: list[Any] = list(equation.invars)
        for i, atom in enumerate(operands[: 1 if equation.primitive.name == "pow" else None]):
            if isinstance(atom, Literal) and np.asarray(atom.val).dtype.kind == "f":
                operands[i] = Var(atom.aval)
                inputs.append(operands[i])
                data.append(np.array(atom.val, operands[i].aval.dtype))
        equations.append(equation.replace(invars=operands))
    jaxpr = program.jaxpr.replace(invars=inputs, eqns=equations)
    return replace(program, jaxpr=jaxpr, data=tuple(data), per_fit=(False,) * len(data))


def find_indexing(program: Program) -> list[JaxprEqn]:
    """Where the function indexes one array by another, outside any `jit` or loop.

    There NumPy refuses an index that is out of range, and JAX takes the nearest element.
    """
    unchecked = jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return [
        equation
        for equation in program.jaxpr.eqns
        if equation.primitive.name in ("gather", "dynamic_slice")
        and equation.params.get("mode", unchecked) == unchecked
        and not all(isinstance(index, Literal) for index in equation.invars[1:])
    ]


def indices_in_range(program: Program, x: Any, data: tuple[Any, ...]) -> jax.Array:
    """Whether all the indices of `find_indexing` are in range. Nothing else is computed."""
    indexing = find_indexing(program)
    indices = [index for equation in indexing for index in equation.invars[1:]]
    wanted, needed = set(map(id, indices)), []
    for equation in reversed(program.jaxpr.eqns):
        if not wanted.isdisjoint(map(id, equation.outvars)):
            needed.append(equation)
            wanted.update(map(id, equation.invars))
    starts = iter(program.run(program.jaxpr.replace(eqns=needed[::-1], outvars=indices), x, data))
    in_range = jnp.array(True)
    for equation in indexing:
        array: Any = equation.invars[0].aval
        last = np.subtract(array.shape, equation.params["slice_sizes"])
        if equation.primitive.name == "gather":
            last = [last[list(equation.params["dimension_numbers"].start_index_map)]]
        for limit, start in zip(last, starts):
            in_range &= jnp.all((start >= 0) & (start <= limit))
    return in_range
