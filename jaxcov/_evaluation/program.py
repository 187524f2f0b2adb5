"""A traced function with its data, and the ways to walk, apply, change and hash its jaxpr."""

import hashlib
import itertools
import math
import re
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import io_callback
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxcov._problem.trees import is_key

_NARROW = {np.dtype(name) for name in ("float32", "float16", "bfloat16", "complex64")}
_WIDE = {np.dtype(name) for name in ("float64", "complex128")}
TYPES_OF_64_BITS = _WIDE | {np.dtype("int64"), np.dtype("uint64")}

_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")
_HOLDERS = tuple, list, Jaxpr, ClosedJaxpr
_SIMPLE = {int, bool, float, str, type(None)}  # most parameters of equations; their text is exact
_KEPT_OBJECTS = 512  # other parameters, such as callbacks; forgetting one costs a compilation
_MAX_HASHED_SIZE = 2**12  # numbers; smaller arrays are often made anew, and are quick to fetch

_serial_numbers: dict[int, int] = {}  # of the large JAX arrays that are alive, by their ids
_next_serial_number = itertools.count()


@dataclass(frozen=True)
class Program:
    """A traced function of a flat vector and `data`: closed-over constants, then arguments.

    Attributes:
        constants: How many of `data` are closed-over constants.
        per_fit: For each of `data`, whether it has a leading axis of fits.
        shape: That of one value: `()` for a scalar, and `(m,)` for terms or residuals.
        x64: Whether it was traced in float64.
    """

    jaxpr: Jaxpr
    data: tuple[Any, ...]
    constants: int
    per_fit: tuple[bool, ...]
    shape: tuple[int, ...]
    x64: bool
    has_checks: bool = False  # Equinox's, which give NaN here but raise in its derivatives
    widens_integers: bool = False  # whether short ones among the data are first made 64-bit

    def __call__(self, x: jax.Array, data: tuple[Any, ...]) -> jax.Array:
        return self.run(self.jaxpr, x, data)[0].reshape(self.shape).astype(x.dtype)

    def run(self, jaxpr: Jaxpr, x: Any, data: tuple[Any, ...]) -> list[Any]:
        """The outputs of its jaxpr, or of another with the same inputs."""
        return jax.core.eval_jaxpr(jaxpr, data[: self.constants], x, *data[self.constants :])

    def data_of(self, fit: Any, data: tuple[Any, ...]) -> tuple[Any, ...]:
        """One fit's share of `data`."""
        return tuple(leaf[fit] if flag else leaf for leaf, flag in zip(data, self.per_fit))

    def pieces(self, x: jax.Array, data: tuple[Any, ...]) -> list[jax.Array]:
        """The value in parts that lie end to end."""
        return [self(x, data)]

    @cached_property
    def equations(self) -> list[JaxprEqn]:
        return equations_in(self.jaxpr)

    @cached_property
    def digest(self) -> bytes:
        """Equal for programs that compute the same function of `x` and `data`."""
        return fingerprint(self.jaxpr)

    @cached_property
    def cache_key(self) -> str:
        """Changes with anything but the arguments, and so with any setting that the code reads."""
        return (self.digest + fingerprint(self.data[: self.constants])).hex()

    @property
    def portable_digest(self) -> bytes:
        """As `cache_key`, but the same in any process. It copies closed-over data from a device."""
        return fingerprint(self.jaxpr, True) + fingerprint(self.data[: self.constants], True)

    def uses(self, *names: str) -> bool:
        """Whether it has, at any depth, a primitive whose name has one of these in it."""
        own = {equation.primitive.name for equation in self.equations}
        return any(name in whole for whole in own for name in names)

    @property
    def self_contained(self) -> bool:
        """In float64 throughout, with no inner constants and no derivative rules of its own."""
        _, *inner = nested(self.jaxpr)
        has_constants = any(getattr(jaxpr, "consts", ()) for jaxpr in inner)
        is_wide = self.x64 and not any(map(is_narrow, self.data))
        return is_wide and not has_constants and not self.has_custom_rules

    @property
    def has_custom_rules(self) -> bool:
        return self.uses("custom_")

    @property
    def has_callback(self) -> bool:
        return self.uses("callback")

    @cached_property
    def single_precision(self) -> bool:
        """Whether anything that depends on the parameters is rounded to float32 or less.

        Narrow arithmetic on the data alone does not count. It gives other data, of which the
        function is as smooth as before.
        """
        return not self.x64 or (
            self.has_narrow_arithmetic and _rounds(self.jaxpr, {self.jaxpr.invars[0]})
        )

    @property
    def has_narrow_arithmetic(self) -> bool:
        return any(is_narrow(var.aval) for eqn in self.equations for var in eqn.outvars)

    @property
    def intermediate_bytes(self) -> list[int]:
        return [_bytes(var.aval) for eqn in self.equations for var in eqn.outvars] or [8]

    @property
    def matrix_product_bytes(self) -> int:
        """The largest operand of a matrix product."""
        products = (eqn for eqn in self.equations if eqn.primitive.name == "dot_general")
        return max((_bytes(var.aval) for eqn in products for var in eqn.invars), default=0)


def is_narrow(array: object) -> bool:
    return getattr(array, "dtype", None) in _NARROW


def _rounds(jaxpr: Any, varying: set[Any]) -> bool:
    """Whether a double-precision array that is computed from the `varying` ones is narrowed.

    A dependence through integers or truth values is not followed, since it carries no digits. In
    a loop or a branch every input is taken to vary, except for Python's numbers.
    """
    for equation in jaxpr.eqns:
        varies = [not isinstance(var, Literal) and var in varying for var in equation.invars]
        if not any(varies):
            continue
        items = (i for v in equation.params.values() for i in (v if type(v) is tuple else (v,)))
        bodies: Any = [getattr(i, "jaxpr", i) for i in items if isinstance(i, Jaxpr | ClosedJaxpr)]
        if not bodies and any(is_narrow(var.aval) for var in equation.outvars):
            return True
        for body in bodies:
            if equation.primitive.name != "jit":
                varies = [_is_wide(var.aval) and not var.aval.weak_type for var in body.invars]
            if _rounds(body, set(compress(body.invars, varies))):
                return True
        varying.update(var for var in equation.outvars if _is_wide(var.aval))
    return False


def _is_wide(array: object) -> bool:
    return getattr(array, "dtype", None) in _WIDE


def _bytes(aval: jax.core.AbstractValue) -> int:
    return 8 * math.prod(getattr(aval, "shape", ()))


def nested(node: object) -> Iterator[Any]:
    """Every jaxpr in `node`, closed or open, at any depth."""
    if isinstance(node, Jaxpr | ClosedJaxpr):
        yield node
        node = [value for equation in node.eqns for value in equation.params.values()]
    for item in node if isinstance(node, tuple | list) else ():
        if isinstance(item, _HOLDERS):
            yield from nested(item)


def equations_in(node: object) -> list[JaxprEqn]:
    return [equation for jaxpr in nested(node) for equation in jaxpr.eqns]


def has_wide_draws(node: object) -> bool:
    """Whether a float64 jaxpr draws random numbers from 64 bits each."""
    return any(
        equation.params.get("bit_width") == 64 or equation.primitive.name == "random_gamma"
        for equation in equations_in(node)
    )


def replace_equations(
    node: Any, is_chosen: Callable[[JaxprEqn], bool], change: Callable[[JaxprEqn], list[JaxprEqn]]
) -> Any:
    """A jaxpr, or a parameter of an equation, with the chosen equations changed at any depth.

    One that has none of them comes back as the same object.
    """
    if not any(map(is_chosen, equations_in(node))):
        return node
    visit = partial(replace_equations, is_chosen=is_chosen, change=change)
    if isinstance(node, tuple | list):
        return tuple(map(visit, node))
    if not isinstance(node, Jaxpr):
        return node.replace(jaxpr=visit(node.jaxpr))
    equations = []
    for equation in node.eqns:
        if is_chosen(equation):
            equations += change(equation)
        else:
            params = {name: visit(value) for name, value in equation.params.items()}
            equations.append(equation.replace(params=params))
    return node.replace(eqns=equations)


def apply_equation(equation: JaxprEqn, operands: list[Any]) -> list[Any]:
    """The results of one equation for these values of its operands."""
    primitive = equation.primitive
    with equation.ctx.manager:
        result = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(result) if primitive.multiple_results else [result]


def fingerprint(node: object, portable: bool = False) -> bytes:
    """A hash of arrays or of a jaxpr, leaving out the outermost jaxpr's own constants.

    It knows a large JAX array by its identity, since that cannot change and may lie on a device.
    A `portable` one is the same in another process. It knows an object, such as a callback, only
    by its printed form, so it can show that two jaxprs differ, but never that they are the same.
    """
    state = hashlib.sha256()
    describe = _describe_equations if isinstance(node, Jaxpr) else _describe
    describe(node, state.update, portable)
    return state.digest()


def _describe(node: object, write: Callable[[bytes], None], portable: bool) -> None:
    """Write out the meaning of `node`. A printed jaxpr would omit nested constants."""
    if type(node) in _SIMPLE:
        write(repr(node).encode())
    elif isinstance(node, tuple | list):
        write(b"(%d" % len(node))
        for item in node:
            _describe(item, write, portable)
    elif isinstance(node, Jaxpr | ClosedJaxpr):
        _describe(getattr(node, "consts", ()), write, portable)
        _describe_equations(getattr(node, "jaxpr", node), write, portable)
    elif isinstance(node, jax.core.Tracer):  # left in a jaxpr whose constants became arguments
        write(_type_name(node.aval))
    elif isinstance(node, jax.Array) and node.size > _MAX_HASHED_SIZE and not portable:
        write(b"array %d" % _serial_number(node))
    elif isinstance(node, np.ndarray | jax.Array):
        write(f"{node.dtype.type}{node.shape}".encode())
        write(np.asarray(jax.random.key_data(node) if is_key(node) else node).tobytes())
    elif portable and isinstance(node, set | frozenset):
        _describe(sorted(map(repr, node)), write, portable)
    elif portable:
        write(_ADDRESS.sub("", repr(node)).encode())
    else:
        try:
            write(b"object %d" % _class_number(node))
        except TypeError:  # it has no hash, and so equals no other
            write(b"object %d" % next(_next_serial_number))


def _describe_equations(jaxpr: Any, write: Callable[[bytes], None], portable: bool) -> None:
    numbers: dict[Var, int] = {}

    def define(variables: Iterable[Var]) -> None:
        for var in variables:
            numbers[var] = len(numbers)
            write(_type_name(var.aval))

    def use(variables: Any) -> None:
        for var in variables:
            is_literal = isinstance(var, Literal)
            _describe(np.asarray(var.val) if is_literal else numbers[var], write, portable)
            write(b",")

    define([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        write(name.encode())
        for key, value in equation.params.items():
            # Derivative rules are new objects on every trace, and do not affect values.
            if not name.startswith(("custom_jvp", "custom_vjp")) or key.endswith("_jaxpr"):
                _describe(value, write, portable)
        use(equation.invars)
        define(equation.outvars)
    use(jaxpr.outvars)


@lru_cache(maxsize=_KEPT_OBJECTS, typed=True)
def _class_number(node: Hashable) -> int:
    """The same for equal objects, by the equality that JAX's own caches use."""
    return next(_next_serial_number)


def _serial_number(array: jax.Array) -> int:
    """Unlike an `id`, it is never given to a later array."""
    if id(array) not in _serial_numbers:
        _serial_numbers[id(array)] = next(_next_serial_number)
        weakref.finalize(array, _serial_numbers.pop, id(array), None)
    return _serial_numbers[id(array)]


@lru_cache(maxsize=1024)
def _type_name(aval: jax.core.AbstractValue) -> bytes:
    return f"{aval};".encode()


# Changes to a trace that let it run in blocks and in float64, and one test of its indices.

_PRODUCTS = ("dot_general", "conv_general_dilated")
_CALLBACKS = ("pure_callback", "io_callback")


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
