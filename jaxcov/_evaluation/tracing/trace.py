"""Traces the function afresh on every call.

A fresh trace costs milliseconds and sees changes to closed-over data, which `jit` would miss.
Data is passed to the program as arguments, so new data of the same shape compiles nothing.
"""

import enum
from typing import Any

import jax
import numpy as np

from jaxcov._evaluation.engines.calls import value_shape
from jaxcov._evaluation.engines.placement import gathered, without_mesh
from jaxcov._evaluation.jaxprs import nested
from jaxcov._evaluation.program import Program, is_narrow
from jaxcov._evaluation.tracing.checks import with_checks_as_nan
from jaxcov._evaluation.tracing.precision import abandon_traces
from jaxcov._problem.problem import Problem
from jaxcov._problem.trees import leaves_of, with_leaves


class Lift(enum.Enum):
    """Which shared arguments are traced. The others stay as they are, and enter as constants.

    A function may use a number as a shape or test its type, and use an array as a mask or hand
    it to NumPy.
    """

    NUMBERS = "arrays and scalars"
    ARRAYS = "arrays"
    NOTHING = "nothing"


def useful_lifts(problem: Problem) -> list[Lift]:
    """Those that differ for these arguments, beginning with the one that compiles least often."""
    leaves = leaves_of(problem.args)
    distinct: dict[tuple[int, ...], Lift] = {}
    for lift in Lift:
        distinct.setdefault(_lifted(problem, leaves, lift), lift)
    return list(distinct.values())


def trace(problem: Problem, lift: Lift, x64: bool) -> tuple[Program, list[np.ndarray]]:
    """The program, and the wrappers that JAX made for closed-over NumPy arrays."""
    leaves = leaves_of(problem.args)
    flags = problem.per_fit or (False,) * len(leaves)
    lifted = _lifted(problem, leaves, lift)
    if not all(_is_liftable(leaves[i], Lift.NUMBERS) for i in lifted):
        raise TypeError("an argument that varies by fit is not a plain array of numbers")
    errors: list[BaseException] = []

    def flat(x: jax.Array, *values: jax.Array) -> Any:
        merged = dict(zip(lifted, values))
        args = with_leaves(problem.args, [merged.get(i, leaf) for i, leaf in enumerate(leaves)])
        try:
            return problem.fun(x, *args)
        except BaseException as error:  # JAX never frees a trace that ends in an exception
            errors.append(error)
            return x

    # Abstract inputs keep JAX from caching a conversion of the user's own arrays.
    with jax.enable_x64(x64), without_mesh():
        leaves = [widened(gathered(leaf)) if x64 else gathered(leaf) for leaf in leaves]
        inputs = [_abstract(leaves[i], flags[i]) for i in lifted]
        closed, output = jax.make_jaxpr(flat, return_shape=True)(
            _abstract(problem.origin, True), *inputs
        )
        if errors:
            del closed
            abandon_traces(errors[0])
            raise errors.pop()
        original = closed.jaxpr
        jaxpr = with_checks_as_nan(original)
        constants = [
            np.array(c) if isinstance(c, np.ndarray) else gathered(c) for c in closed.consts
        ]
    if not isinstance(output, jax.ShapeDtypeStruct) or np.dtype(output.dtype).kind in "cb":
        raise TypeError(f"{problem.label} must return a real scalar or array")
    program = Program(
        jaxpr,
        (*constants, *(leaves[i] for i in lifted)),
        len(constants),
        (False,) * len(constants) + tuple(flags[i] for i in lifted),
        value_shape(problem, output.shape),
        x64,
        has_checks=jaxpr is not original,
    )
    inner = [c for jaxpr in nested(closed) for c in getattr(jaxpr, "consts", ())]
    return program, [c for c in inner if isinstance(c, np.ndarray)]


def widened(leaf: Any) -> Any:
    """Single-precision data in double precision, which is exact and keeps the arithmetic there."""
    if isinstance(leaf, np.ndarray | np.generic | jax.Array) and is_narrow(leaf):
        wide = np.complex128 if leaf.dtype.kind == "c" else np.float64
        return (np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf).astype(wide)
    return leaf


def _lifted(problem: Problem, leaves: list[Any], lift: Lift) -> tuple[int, ...]:
    """The first leaf is our own, the values of the fixed parameters, and is always traced."""
    flags = problem.per_fit or (False,) * len(leaves)
    return tuple(
        i
        for i, leaf in enumerate(leaves)
        if flags[i] or _is_liftable(leaf, lift if i else Lift.NUMBERS)
    )


def _is_liftable(leaf: object, lift: Lift) -> bool:
    """No subclass is: a masked array would lose its mask, and an `IntEnum` its identity."""
    if type(leaf) is np.ndarray or isinstance(leaf, np.memmap):
        return lift is not Lift.NOTHING and leaf.dtype.kind in "biufc"
    if isinstance(leaf, jax.Array):
        return lift is not Lift.NOTHING
    return lift is Lift.NUMBERS and (type(leaf) in (int, float) or isinstance(leaf, np.number))


def _abstract(value: Any, per_fit: bool) -> Any:
    if not per_fit and not isinstance(value, np.ndarray):
        return value
    dtype = jax.dtypes.canonicalize_dtype(value.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(value.shape[per_fit:], dtype)
