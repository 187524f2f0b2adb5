"""Walks and hashes jaxprs."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var


def nested(node: object) -> Iterator[Any]:
    """Every jaxpr in `node`, closed or open, at any depth."""
    if isinstance(node, tuple | list):
        for item in node:
            yield from nested(item)
    elif isinstance(node, Jaxpr):
        yield node
        for equation in node.eqns:
            yield from nested(tuple(equation.params.values()))
    elif isinstance(node, ClosedJaxpr):
        yield _Constants(node.consts)
        yield from nested(node.jaxpr)


@dataclass(frozen=True)
class _Constants:
    consts: Any
    eqns: tuple[Any, ...] = ()


def fingerprint(node: object) -> bytes:
    """A hash of arrays or of a jaxpr, leaving out the outermost jaxpr's own constants."""
    state = hashlib.sha256()
    _describe(node, state)
    return state.digest()


def _describe(node: object, state: "hashlib._Hash", top: bool = True) -> None:
    """Feed the meaning of `node` to a hash. A printed jaxpr would omit nested constants."""
    if isinstance(node, tuple | list):
        state.update(b"(%d" % len(node))
        for item in node:
            _describe(item, state, False)
    elif isinstance(node, Jaxpr | ClosedJaxpr):
        if not top:
            _describe(getattr(node, "consts", ()), state, False)
        _describe_equations(getattr(node, "jaxpr", node), state)
    elif isinstance(node, jax.core.Tracer):  # left in a jaxpr whose constants became arguments
        state.update(_type_name(node.aval))
    elif isinstance(node, np.ndarray | jax.Array):
        is_key = isinstance(node, jax.Array) and jax.dtypes.issubdtype(
            node.dtype, jax.dtypes.prng_key
        )
        state.update(f"{node.dtype.type}{node.shape}".encode())
        state.update(np.asarray(jax.random.key_data(node) if is_key else node).tobytes())
    else:
        state.update(repr(node).encode())


@lru_cache(maxsize=1024)
def _type_name(aval: jax.core.AbstractValue) -> bytes:
    return f"{aval};".encode()


def _describe_equations(jaxpr: Any, state: "hashlib._Hash") -> None:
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
