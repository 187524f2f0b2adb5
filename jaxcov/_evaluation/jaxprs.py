"""Walks, applies and hashes jaxprs."""

import hashlib
import itertools
import re
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

_ADDRESS = re.compile(r"0x[0-9a-fA-F]+")
_HOLDERS = tuple, list, Jaxpr, ClosedJaxpr
_SIMPLE = {int, bool, float, str, type(None)}  # most parameters of equations; their text is exact
_KEPT_OBJECTS = 512  # other parameters, such as callbacks; forgetting one costs a compilation
_MAX_HASHED_SIZE = 2**12  # numbers; smaller arrays are often made anew, and are quick to fetch

_serial_numbers: dict[int, int] = {}  # of the large JAX arrays that are alive, by their ids
_next_serial_number = itertools.count()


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
        is_key = isinstance(node, jax.Array) and jax.dtypes.issubdtype(
            node.dtype, jax.dtypes.prng_key
        )
        state.update(f"{node.dtype.type}{node.shape}".encode())
        state.update(np.asarray(jax.random.key_data(node) if is_key else node).tobytes())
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
