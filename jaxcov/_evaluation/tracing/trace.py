"""Traces the function afresh on every public call.

A fresh trace costs milliseconds and sees changes to closed-over data, which `jit` would miss.
Data is passed to the program as arguments, so new data of the same shape compiles nothing.
"""

import contextlib
import enum
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxcov._evaluation.engines.calls import JAX_REFUSALS
from jaxcov._evaluation.engines.runner import gather_sharded, without_mesh
from jaxcov._evaluation.program import (
    TYPES_OF_64_BITS,
    Program,
    apply_equation,
    is_narrow,
    nested,
    replace_equations,
)
from jaxcov._evaluation.tracing.caches import Conversions, abandon_traces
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
                () if self._problem.scalar else (recording.output.size,),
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


# Changes to a trace that let it run in blocks and in float64, and one test of its indices.

_PRODUCTS = ("dot_general", "conv_general_dilated")
_CALLBACKS = ("pure_callback", "io_callback")


def with_checks_as_nan(node: Any, within_check: bool = False) -> Any:
    """A jaxpr, or a parameter of an equation, with Equinox's run-time checks giving NaN.

    A failed check, as in a diffrax or optimistix solve, raises from a callback, which would stop a
    whole block of points. Equinox can give NaN instead, but only by a setting read at import, and
    then for every lane of a block at once. A check is known by its form:

        failed = unvmap_any(predicate)          # Equinox's own primitive: true if true in any lane
        y = custom_jvp_call[cond(failed, pure_callback that raises, identity)](x, failed)

    Should that form change, the callback stays, and the function is run one point at a time.
    A jaxpr that has no check comes back as the same object.
    """
    if type(node) is tuple:
        return tuple(with_checks_as_nan(item, within_check) for item in node)
    if not isinstance(node, Jaxpr | ClosedJaxpr):
        return node
    if not within_check and not any(map(_find_checks, nested(node))):
        return node
    if not isinstance(node, Jaxpr):
        return node.replace(jaxpr=with_checks_as_nan(node.jaxpr, within_check))
    checks = _find_checks(node)
    return node.replace(eqns=[_rewrite(eqn, checks, within_check) for eqn in node.eqns])


def _find_checks(jaxpr: Any) -> set[int]:
    """The ids of the jaxpr's own checks, and of the reductions over lanes that decide them."""
    found: set[int] = set()
    for reduction in (eqn for eqn in jaxpr.eqns if eqn.primitive.name == "unvmap_any"):
        users = [eqn for eqn in jaxpr.eqns if any(v is reduction.outvars[0] for v in eqn.invars)]
        if users and all(map(_may_raise, users)):  # any other user, such as a loop, needs it
            found |= {id(reduction), *map(id, users)}
    return found


def _may_raise(equation: JaxprEqn) -> bool:
    inner = (eqn for jaxpr in nested(tuple(equation.params.values())) for eqn in jaxpr.eqns)
    return equation.primitive.name == "custom_jvp_call" and any(
        eqn.primitive.name == "pure_callback" for eqn in inner
    )


def _rewrite(equation: JaxprEqn, checks: set[int], within_check: bool) -> JaxprEqn:
    name, is_check = equation.primitive.name, id(equation) in checks
    if within_check and name == "pure_callback":
        avals: list[Any] = [var.aval for var in equation.outvars]
        return _replace(equation, lambda *_: [_nan_like(aval) for aval in avals])
    if is_check and name == "unvmap_any":
        return _replace(equation, lambda failed: [jnp.any(failed)])
    inside = within_check or is_check
    params = {key: with_checks_as_nan(value, inside) for key, value in equation.params.items()}
    return equation.replace(params=params)


def _nan_like(aval: jax.core.ShapedArray) -> jax.Array:
    if jnp.issubdtype(aval.dtype, jnp.inexact):
        return jnp.full(aval.shape, jnp.nan, aval.dtype)
    largest = jnp.iinfo(aval.dtype).max if jnp.issubdtype(aval.dtype, jnp.integer) else True
    return jnp.full(aval.shape, largest, aval.dtype)


def with_full_precision(jaxpr: Jaxpr) -> Any:
    """The jaxpr in a form in which nothing has fewer digits than its type.

    By default an accelerator rounds the factors of a float32 product to 11 bits or fewer. And a
    callback may run on a thread of XLA's, where JAX is in 32-bit mode and narrows its arrays.
    """
    return replace_equations(jaxpr, _may_lose_digits, _keep_digits)


def _may_lose_digits(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _PRODUCTS:
        return equation.params["precision"] is None and is_narrow(equation.outvars[0].aval)
    arrays: list[Any] = [*equation.invars, *equation.outvars]
    return name in _CALLBACKS and any(var.aval.dtype in TYPES_OF_64_BITS for var in arrays)


def _keep_digits(equation: JaxprEqn) -> list[JaxprEqn]:
    if equation.primitive.name in _CALLBACKS:
        return [_replace(equation, partial(_call_back_in_words, equation))]
    highest = {"precision": (jax.lax.Precision.HIGHEST,) * 2}
    return [equation.replace(params=equation.params | highest)]


def _call_back_in_words(equation: JaxprEqn, *operands: jax.Array) -> list[jax.Array]:
    """The callback of an equation, with its 64-bit arrays sent there and back as 32-bit words."""
    avals: list[Any] = [var.aval for var in equation.outvars]
    sent, returned = (tuple(array.dtype for array in each) for each in (operands, avals))
    callback = _WordCallback(equation.params["callback"], sent, returned)
    shapes = [jax.eval_shape(_to_words, jax.ShapeDtypeStruct(a.shape, a.dtype)) for a in avals]
    call: Any = jax.pure_callback if equation.primitive.name == "pure_callback" else io_callback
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


def _replace(equation: JaxprEqn, fun: Callable[..., list[jax.Array]]) -> JaxprEqn:
    """An equation between the same variables that computes `fun`."""
    avals: list[Any] = [var.aval for var in equation.invars]
    inputs = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    (call,) = jax.make_jaxpr(jax.jit(fun))(*inputs).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def with_numbers_as_data(program: Program) -> Program:
    """The program with the floats that are written into it as data, so that they can change freely.

    Exponents stay, since XLA and the search for terms both make use of their values.
    """
    jaxpr, split = program.jaxpr, program.constants
    literals: dict[int, Any] = {
        id(atom): atom
        for equation in jaxpr.eqns
        for atom in equation.invars[: 1 if equation.primitive.name == "pow" else None]
        if isinstance(atom, Literal) and np.asarray(atom.val).dtype.kind == "f"
    }
    data = (*program.data, *(np.array(atom.val, atom.aval.dtype) for atom in literals.values()))

    def run(x: jax.Array, *values: Any) -> list[Any]:
        atoms = [*jaxpr.constvars, *jaxpr.invars, *literals.values()]
        read = _evaluate(jaxpr.eqns, atoms, [*values[:split], x, *values[split:]])
        return list(map(read, jaxpr.outvars))

    closed = jax.make_jaxpr(run)(jaxpr.invars[0].aval, *data)
    data = (*closed.consts, *data)
    return replace(
        program,
        jaxpr=closed.jaxpr,
        data=data,
        constants=len(closed.consts),
        per_fit=(False,) * len(data),
    )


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
    jaxpr, split, indexing = program.jaxpr, program.constants, find_indexing(program)
    wanted = {id(index) for equation in indexing for index in equation.invars[1:]}
    needed = []
    for equation in reversed(jaxpr.eqns):
        if not wanted.isdisjoint(map(id, equation.outvars)):
            needed.append(equation)
            wanted.update(map(id, equation.invars))
    inputs = [*data[:split], x, *data[split:]]
    read = _evaluate(needed[::-1], [*jaxpr.constvars, *jaxpr.invars], inputs)
    in_range = jnp.array(True)
    for equation in indexing:
        array: Any = equation.invars[0].aval
        last = np.subtract(array.shape, equation.params["slice_sizes"])
        starts = list(map(read, equation.invars[1:]))
        if equation.primitive.name == "gather":
            last = [last[list(equation.params["dimension_numbers"].start_index_map)]]
        for start, limit in zip(starts, last):
            in_range &= jnp.all((start >= 0) & (start <= limit))
    return in_range


def _evaluate(
    equations: list[JaxprEqn], atoms: list[Any], inputs: list[Any]
) -> Callable[[Any], Any]:
    """Run equations from these values of some variables or literals. Gives a reader of values."""
    values = dict(zip(map(id, atoms), inputs))

    def read(atom: Any) -> Any:
        return values.get(id(atom), getattr(atom, "val", None))

    for equation in equations:
        results = apply_equation(equation, list(map(read, equation.invars)))
        values.update(zip(map(id, equation.outvars), results))
    return read
