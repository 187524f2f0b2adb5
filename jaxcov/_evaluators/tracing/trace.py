"""Traces the function afresh on every call.

A fresh trace costs milliseconds and sees changes to closed-over data, which `jit` would miss.
Data is passed to the program as arguments, so new data of the same shape compiles nothing.
"""

from typing import Any

import jax
import numpy as np

from jaxcov._evaluators.engines.calls import value_shape
from jaxcov._evaluators.jaxprs import nested
from jaxcov._evaluators.program import Program, is_narrow
from jaxcov._problem.problem import Problem
from jaxcov._problem.trees import leaves_of, with_leaves


def trace(problem: Problem, lift_args: bool, x64: bool) -> tuple[Program, list[np.ndarray]]:
    """The program, and the wrappers that JAX made for closed-over NumPy arrays.

    With `lift_args`, shared numeric arguments are traced. Without, they stay concrete, for a
    function that uses them as shapes or masks or hands them to NumPy.
    """
    leaves = leaves_of(problem.args)
    flags = problem.per_fit or (False,) * len(leaves)
    leaves = [widened(leaf) if x64 else leaf for leaf in leaves]
    lifted = [i for i, leaf in enumerate(leaves) if flags[i] or (lift_args and _is_numeric(leaf))]

    def flat(x: Any, *values: Any) -> Any:
        merged = dict(zip(lifted, values))
        args = with_leaves(problem.args, [merged.get(i, leaf) for i, leaf in enumerate(leaves)])
        return problem.fun(x, *args)

    # Abstract inputs keep JAX from caching a conversion of the user's own arrays.
    with jax.enable_x64(x64):
        inputs = [_abstract(leaves[i][0] if flags[i] else leaves[i]) for i in lifted]
        closed, output = jax.make_jaxpr(flat, return_shape=True)(
            _abstract(problem.origin[0]), *inputs
        )
    if not isinstance(output, jax.ShapeDtypeStruct) or np.dtype(output.dtype).kind in "cb":
        raise TypeError(f"{problem.label} must return a real scalar or array")
    constants = [np.array(c) if isinstance(c, np.ndarray) else c for c in closed.consts]
    program = Program(
        closed.jaxpr,
        (*constants, *(leaves[i] for i in lifted)),
        len(constants),
        (False,) * len(constants) + tuple(flags[i] for i in lifted),
        value_shape(problem, output.shape),
        x64,
    )
    inner = [c for jaxpr in nested(closed) for c in getattr(jaxpr, "consts", ())]
    return program, [c for c in inner if isinstance(c, np.ndarray)]


def widened(leaf: Any) -> Any:
    """Single-precision data as float64, which is exact and keeps the arithmetic in float64."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array) and is_narrow(leaf):
        return np.asarray(leaf, dtype=np.float64)
    return leaf


def _is_numeric(leaf: Any) -> bool:
    if type(leaf) is np.ndarray:  # not a subclass: a masked array would lose its mask
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | np.number | int | float) and not isinstance(leaf, bool)


def _abstract(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return jax.ShapeDtypeStruct(value.shape, jax.dtypes.canonicalize_dtype(value.dtype))
    return value
