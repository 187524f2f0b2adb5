"""A traced function with its data, and what identifies it."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from typing import Any

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal

from jaxcov._evaluation.jaxprs import called_jaxprs, fingerprint, nested

_NARROW = {np.dtype(name) for name in ("float32", "float16", "bfloat16", "complex64")}
_WIDE = {np.dtype(name) for name in ("float64", "complex128")}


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
