"""Changes to a trace that let it run in blocks and in float64, and one test of its indices."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

from jaxcov._evaluation.program import (
    TYPES_OF_64_BITS,
    Program,
    apply_equation,
    is_narrow,
    nested,
    replace_equations,
)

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
