"""Equinox's run-time checks as NaN, so that diffrax and optimistix solves can be batched.

A failed check raises from a callback, which would stop a whole block of points. Equinox can give
NaN instead, but only by a setting read at import, and then for every lane of a block at once.

A check is known by its form in the jaxpr:

    failed = unvmap_any(predicate)          # Equinox's own primitive: true if true in any lane
    y = custom_jvp_call[cond(failed, pure_callback that raises, identity)](x, failed)

Should that form change, the callback stays, and the function is run one point at a time.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jaxcov._evaluation.jaxprs import nested


def with_checks_as_nan(node: Any, within_check: bool = False) -> Any:
    """A jaxpr, or a parameter of an equation, with each check giving NaN for its own point.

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


def _replace(equation: JaxprEqn, fun: Callable[..., list[jax.Array]]) -> JaxprEqn:
    """An equation between the same variables that computes `fun`."""
    avals: list[Any] = [var.aval for var in equation.invars]
    inputs = [jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in avals]
    (call,) = jax.make_jaxpr(jax.jit(fun))(*inputs).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)
