"""A traced function with its data, and the ways to walk, apply, change and hash its jaxpr."""

import hashlib
import itertools
import math
import re
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import compress
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from jaxcov._problem.layout import is_key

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
        split = self.constants
        (value,) = jax.core.eval_jaxpr(self.jaxpr, data[:split], x, *data[split:])
        return value.reshape(self.shape).astype(x.dtype)

    def pieces(self, x: jax.Array, data: tuple[Any, ...]) -> list[jax.Array]:
        """The value in parts that lie end to end."""
        return [self(x, data)]

    @cached_property
    def equations(self) -> list[JaxprEqn]:
        return [equation for jaxpr in nested(self.jaxpr) for equation in jaxpr.eqns]

    @cached_property
    def digest(self) -> bytes:
        """Equal for programs that compute the same function of `x` and `data`."""
        return fingerprint(self.jaxpr)

    @cached_property
    def constants_digest(self) -> bytes:
        """Equal for the same closed-over data. It copies nothing large from a device."""
        return fingerprint(self.data[: self.constants])

    @cached_property
    def portable_constants_digest(self) -> bytes:
        """Equal for closed-over data of the same content, in any process."""
        return fingerprint(self.data[: self.constants], portable=True)

    @property
    def cache_key(self) -> str:
        """Changes with anything but the arguments, and so with any setting that the code reads."""
        return (self.digest + self.constants_digest).hex()

    @property
    def literals(self) -> list[bytes]:
        """The numbers written into the program, at any depth."""
        inline = [v.val for eqn in self.equations for v in eqn.invars if isinstance(v, Literal)]
        inner = [getattr(jaxpr, "consts", ()) for jaxpr in nested(self.jaxpr)]
        arrays = [c for consts in inner for c in consts if isinstance(c, np.ndarray)]
        return [np.asarray(value).tobytes() for value in inline + arrays]

    @property
    def self_contained(self) -> bool:
        """In float64 throughout, with no inner constants and no derivative rules of its own."""
        inner = [jaxpr for eqn in self.equations for jaxpr in nested(tuple(eqn.params.values()))]
        return (
            self.x64
            and not any(map(is_narrow, self.data))
            and not any(getattr(jaxpr, "consts", ()) for jaxpr in inner)
            and not self.has_custom_rules
        )

    @property
    def has_custom_rules(self) -> bool:
        return any(equation.primitive.name.startswith("custom") for equation in self.equations)

    @property
    def has_bare_control_flow(self) -> bool:
        """Whether it has a loop or branch outside any `jit`, which a direct call compiles anew."""
        return any(eqn.primitive.name in ("scan", "while", "cond") for eqn in self.jaxpr.eqns)

    @property
    def has_callback(self) -> bool:
        return any("callback" in equation.primitive.name for equation in self.equations)

    @property
    def has_sparse_matrix(self) -> bool:
        return any(eqn.primitive.name.startswith(("bcoo", "bcsr")) for eqn in self.equations)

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
        bodies = called_jaxprs(equation)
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
    if isinstance(node, tuple | list):
        for item in node:
            if isinstance(item, _HOLDERS):
                yield from nested(item)
    elif isinstance(node, Jaxpr):
        yield node
        for equation in node.eqns:
            for value in equation.params.values():
                if isinstance(value, _HOLDERS):
                    yield from nested(value)
    elif isinstance(node, ClosedJaxpr):
        yield _Constants(node.consts)
        yield from nested(node.jaxpr)


@dataclass(frozen=True)
class _Constants:
    consts: Any
    eqns: tuple[Any, ...] = ()


def called_jaxprs(equation: JaxprEqn) -> list[Any]:
    """The open jaxprs that one equation calls: a function, a loop's parts, or branches."""
    items = (i for v in equation.params.values() for i in (v if type(v) is tuple else (v,)))
    return [getattr(item, "jaxpr", item) for item in items if isinstance(item, Jaxpr | ClosedJaxpr)]


def has_wide_draws(node: object) -> bool:
    """Whether a float64 jaxpr draws random numbers from 64 bits each."""
    return any(
        equation.params.get("bit_width") == 64 or equation.primitive.name == "random_gamma"
        for jaxpr in nested(node)
        for equation in jaxpr.eqns
    )


def replace_equations(
    node: Any, is_chosen: Callable[[JaxprEqn], bool], change: Callable[[JaxprEqn], list[JaxprEqn]]
) -> Any:
    """A jaxpr, or a parameter of an equation, with the chosen equations changed at any depth.

    One that has none of them comes back as the same object.
    """
    if not any(is_chosen(equation) for jaxpr in nested(node) for equation in jaxpr.eqns):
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
    state = _Hash(portable)
    _describe(node, state)
    return state.digest()


class _Hash:
    def __init__(self, portable: bool) -> None:
        state = hashlib.sha256()
        self.update, self.digest, self.portable = state.update, state.digest, portable


def _describe(node: object, state: _Hash, top: bool = True) -> None:
    """Feed the meaning of `node` to a hash. A printed jaxpr would omit nested constants."""
    if type(node) in _SIMPLE:
        state.update(repr(node).encode())
    elif isinstance(node, tuple | list):
        state.update(b"(%d" % len(node))
        for item in node:
            _describe(item, state, False)
    elif isinstance(node, Jaxpr | ClosedJaxpr):
        if not top:
            _describe(getattr(node, "consts", ()), state, False)
        _describe_equations(getattr(node, "jaxpr", node), state)
    elif isinstance(node, jax.core.Tracer):  # left in a jaxpr whose constants became arguments
        state.update(_type_name(node.aval))
    elif isinstance(node, jax.Array) and node.size > _MAX_HASHED_SIZE and not state.portable:
        state.update(b"array %d" % _serial_number(node))
    elif isinstance(node, np.ndarray | jax.Array):
        state.update(f"{node.dtype.type}{node.shape}".encode())
        state.update(np.asarray(jax.random.key_data(node) if is_key(node) else node).tobytes())
    elif state.portable and isinstance(node, set | frozenset):
        _describe(sorted(map(repr, node)), state, False)
    elif state.portable:
        state.update(_ADDRESS.sub("", repr(node)).encode())
    else:
        number = _class_number(node) if _is_hashable(node) else next(_next_serial_number)
        state.update(b"object %d" % number)


@lru_cache(maxsize=_KEPT_OBJECTS, typed=True)
def _class_number(node: Hashable) -> int:
    """The same for equal objects, by the equality that JAX's own caches use."""
    return next(_next_serial_number)


def _is_hashable(node: Any) -> bool:
    try:
        hash(node)
    except TypeError:
        return False
    return True


def _serial_number(array: jax.Array) -> int:
    """Unlike an `id`, it is never given to a later array."""
    if id(array) not in _serial_numbers:
        _serial_numbers[id(array)] = next(_next_serial_number)
        weakref.finalize(array, _serial_numbers.pop, id(array), None)
    return _serial_numbers[id(array)]


@lru_cache(maxsize=1024)
def _type_name(aval: jax.core.AbstractValue) -> bytes:
    return f"{aval};".encode()


def _describe_equations(jaxpr: Any, state: _Hash) -> None:
    numbers: dict[Var, int] = {}

    def define(variables: Iterable[Var]) -> None:
        for var in variables:
            numbers[var] = len(numbers)
            state.update(_type_name(var.aval))

    def use(variables: Any) -> None:
        for var in variables:
            literal = isinstance(var, Literal)
            _describe(np.asarray(var.val) if literal else numbers[var], state, False)
            state.update(b",")

    define([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        state.update(name.encode())
        for key, value in equation.params.items():
            # Derivative rules are new objects on every trace, and do not affect values.
            if not name.startswith(("custom_jvp", "custom_vjp")) or key.endswith("_jaxpr"):
                _describe(value, state, False)
        use(equation.invars)
        define(equation.outvars)
    use(jaxpr.outvars)
