"""Traces the function afresh on every call, and identifies the program that results.

A fresh trace costs milliseconds and sees changes to closed-over data, which `jit` would miss.
Data is passed to the program as arguments, so new data of the same shape compiles nothing.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxcov._evaluators.calls import value_shape
from jaxcov._evaluators.jaxprs import fingerprint, nested
from jaxcov._problem.layout import is_number_list
from jaxcov._problem.problem import Problem

_NARROW = {np.dtype(name) for name in ("float32", "float16", "bfloat16", "complex64")}


@dataclass(frozen=True)
class Program:
    """A traced function of a flat vector and `data`: closed-over constants, then arguments."""

    jaxpr: Any
    data: tuple[Any, ...]
    constants: int
    per_fit: tuple[bool, ...]
    shape: tuple[int, ...]
    x64: bool

    def __call__(self, x: Any, data: tuple[Any, ...]) -> Any:
        split = self.constants
        (value,) = jax.core.eval_jaxpr(self.jaxpr, data[:split], x, *data[split:])
        return value.reshape(self.shape).astype(x.dtype)

    @cached_property
    def equations(self) -> list[Any]:
        return [equation for jaxpr in nested(self.jaxpr) for equation in jaxpr.eqns]

    @cached_property
    def digest(self) -> bytes:
        """Equal for programs that compute the same function of `x` and `data`."""
        return fingerprint(self.jaxpr)

    @cached_property
    def constants_digest(self) -> bytes:
        return fingerprint(self.data[: self.constants])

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
            and not any(map(_is_narrow, self.data))
            and not any(getattr(jaxpr, "consts", ()) for jaxpr in inner)
            and not any(eqn.primitive.name.startswith("custom") for eqn in self.equations)
        )

    @property
    def has_callback(self) -> bool:
        return any("callback" in equation.primitive.name for equation in self.equations)

    @property
    def single_precision(self) -> bool:
        return any(_is_narrow(var.aval) for eqn in self.equations for var in eqn.outvars)

    @property
    def intermediate_bytes(self) -> list[int]:
        return [_bytes(var.aval) for eqn in self.equations for var in eqn.outvars] or [8]

    @property
    def matrix_product_bytes(self) -> int:
        """The largest operand of a matrix product."""
        products = (eqn for eqn in self.equations if eqn.primitive.name == "dot_general")
        return max((_bytes(var.aval) for eqn in products for var in eqn.invars), default=0)


def trace(problem: Problem, lift_args: bool, x64: bool) -> tuple[Program, list[np.ndarray]]:
    """The program, and the wrappers that JAX made for closed-over NumPy arrays.

    With `lift_args`, shared numeric arguments are traced. Without, they stay concrete, for a
    function that uses them as shapes or masks or hands them to NumPy.
    """
    leaves, tree = jax.tree.flatten(problem.args, is_leaf=is_number_list)
    flags = _leaf_flags(problem, len(leaves))
    leaves = [widened(leaf) if x64 else leaf for leaf in leaves]
    lifted = [i for i, leaf in enumerate(leaves) if flags[i] or (lift_args and _is_numeric(leaf))]

    def flat(x: Any, *values: Any) -> Any:
        merged = dict(zip(lifted, values))
        args = jax.tree.unflatten(tree, [merged.get(i, leaf) for i, leaf in enumerate(leaves)])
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
    if isinstance(leaf, np.ndarray | np.generic | jax.Array) and _is_narrow(leaf):
        return np.asarray(leaf, dtype=np.float64)
    return leaf


def _leaf_flags(problem: Problem, count: int) -> list[bool]:
    if problem.per_fit is None:
        return [False] * count

    def spread(flag: bool, arg: Any) -> list[bool]:
        return [flag] * len(jax.tree.leaves(arg, is_leaf=is_number_list))

    return jax.tree.leaves(jax.tree.map(spread, problem.per_fit, problem.args))


def _is_numeric(leaf: Any) -> bool:
    if type(leaf) is np.ndarray:  # not a subclass: a masked array would lose its mask
        return leaf.dtype.kind in "biufc"
    return isinstance(leaf, jax.Array | np.number | int | float) and not isinstance(leaf, bool)


def _abstract(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return jax.ShapeDtypeStruct(value.shape, jax.dtypes.canonicalize_dtype(value.dtype))
    return value


def _is_narrow(array: Any) -> bool:
    return getattr(array, "dtype", None) in _NARROW


def _bytes(aval: Any) -> int:
    return 8 * math.prod(getattr(aval, "shape", ()))
