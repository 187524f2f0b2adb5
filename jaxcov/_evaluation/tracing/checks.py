"""Equinox's run-time checks as NaN, so that diffrax and optimistix solves can be batched.

A failed check raises from a callback, which would stop a whole block of points. Equinox can give
NaN instead, but only by a setting read at import, and then for every lane of a block at once.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxcov._evaluation.jaxprs import nested


def with_checks_as_nan(node: Any) -> Any:
    """A jaxpr, or a parameter of an equation, with each check giving NaN for its own point."""
    if type(node) is tuple:
        return tuple(map(with_checks_as_nan, node))
    if not isinstance(node, Jaxpr | ClosedJaxpr) or not _has_check(node):
        return node
    if not isinstance(node, Jaxpr):
        return node.replace(jaxpr=with_checks_as_nan(node.jaxpr))
    return node.replace(eqns=[_rewritten(equation, node) for equation in node.eqns])


def _rewritten(equation: JaxprEqn, owner: Jaxpr) -> JaxprEqn:
    if _is_check(equation):
        avals: list[Any] = [var.aval for var in equation.outvars]
        return _replaced(equation, lambda *_: [_nan_like(aval) for aval in avals])
    if equation.primitive.name == "unvmap_any" and _guards_check(equation, owner):
        return _replaced(equation, lambda failed: [jnp.any(failed)])
    params = {key: with_checks_as_nan(value) for key, value in equation.params.items()}
    return equation.replace(params=params)


def _is_check(equation: JaxprEqn) -> bool:
    callback = getattr(equation.params.get("callback"), "callback_func", None)
    return getattr(callback, "__module__", None) == "equinox._errors"


def _has_check(node: object) -> bool:
    return any(_is_check(equation) for jaxpr in nested(node) for equation in jaxpr.eqns)


def _guards_check(equation: JaxprEqn, owner: Jaxpr) -> bool:
    """Whether this reduction over all lanes decides a check, rather than a loop."""
    users = [e for e in owner.eqns if any(var is equation.outvars[0] for var in e.invars)]
    return all(
        user.primitive.name == "custom_jvp_call" and _has_check(tuple(user.params.values()))
        for user in users
    )


def _nan_like(aval: jax.core.ShapedArray) -> jax.Array:
    if jnp.issubdtype(aval.dtype, jnp.inexact):
        return jnp.full(aval.shape, jnp.nan, aval.dtype)
    largest = jnp.iinfo(aval.dtype).max if jnp.issubdtype(aval.dtype, jnp.integer) else True
    return jnp.full(aval.shape, largest, aval.dtype)


def _replaced(equation: JaxprEqn, fun: Callable[..., list[jax.Array]]) -> JaxprEqn:
    """An equation between the same variables that computes `fun`."""
    avals: list[Any] = [var.aval for var in equation.invars]
    inputs = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    (call,) = jax.make_jaxpr(jax.jit(fun))(*inputs).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
