"""Keeps jaxlib 0.10.2 from fusing a matrix product with the sum that follows it.

On a CPU that fusion gives wrong values in large batches (jax#39103). Our own kernels turn it off
with a compiler option, but a user's `jit` around a function of ours has no such option. So every
product is followed by a rounding to its own precision, which changes nothing and cannot be fused.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxlib
from jax.extend.core import JaxprEqn, Var

from jaxcov._evaluation.program import replace_equations

_FAULTY_VERSIONS = ("0.10.2",)


def fence_products(fun: Callable[..., Any]) -> Callable[..., Any]:
    """`fun`, a function of pytrees of arrays, with a fence after each product at any depth."""
    if jaxlib.__version__ not in _FAULTY_VERSIONS:
        return fun

    def fenced(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(fun, return_shape=True)(*args)
        jaxpr = replace_equations(closed.jaxpr, _is_product, _fence)
        outputs = jax.core.eval_jaxpr(jaxpr, closed.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return fenced


def _is_product(equation: JaxprEqn) -> bool:
    if equation.primitive.name != "dot_general":
        return False
    aval: Any = equation.outvars[0].aval
    return bool(jnp.issubdtype(aval.dtype, jnp.floating))


def _fence(equation: JaxprEqn) -> list[JaxprEqn]:
    aval: Any = equation.outvars[0].aval
    product, info = Var(aval), jnp.finfo(aval.dtype)
    rounding = equation.replace(
        primitive=jax.lax.reduce_precision_p,
        params={"exponent_bits": info.nexp, "mantissa_bits": info.nmant},
        invars=[product],
    )
    return [equation.replace(outvars=[product]), rounding]
