"""From the user's traced function, its data and its domain, to the `Objective` of one fit."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxcov._evaluation.program import Program
from jaxcov._evaluation.summands import MIN_PARAMETERS, summands
from jaxcov._linalg.arrays import EPS, SINGLE_EPS
from jaxcov._plain.objective import Array, Objective, Pattern
from jaxcov._problem.domain import Domain

_CPU_BLOCK_BYTES = 2**18  # of the largest intermediate in a block of points, to stay in the cache
_DEVICE_BLOCK_BYTES = 2**26  # the same on an accelerator, which needs many points to be busy
_MIN_BLOCK = 64  # with fewer points, the loops within one vectorise better without vmap
_MIN_PRODUCT_BLOCK = 4  # unless they can share a pass over a matrix


class Limits(NamedTuple):
    """A `Domain` as data of a program. The last three are None without slanted inequalities."""

    lower: Any
    upper: Any
    normals: Any = None
    offsets: Any = None
    magnitudes: Any = None

    @classmethod
    def of(cls, domain: Domain, dtype: Any) -> "Limits | None":
        """In the working precision, with the bounds rounded inwards. None if there is no edge."""
        if not (domain.bounded or domain.slanted):
            return None
        lower, upper = domain.lower.astype(dtype), domain.upper.astype(dtype)
        lower = np.where(lower < domain.lower, np.nextafter(lower, upper), lower)
        upper = np.where(upper > domain.upper, np.nextafter(upper, lower), upper)
        if not domain.slanted:
            return cls(lower, upper)
        return cls(lower, upper, domain.normals, domain.offsets, domain.magnitudes)

    def contains(self, x: Array) -> Array:
        inside = jnp.all((x >= self.lower) & (x <= self.upper))
        if self.normals is None:
            return inside
        sizes: Array = jnp.abs(self.normals) @ jnp.abs(x)
        margin = Domain(*self).margin(sizes)
        return inside & jnp.all(self.normals @ x + margin <= self.offsets)


@dataclass(frozen=True)
class Model:
    """What a compiled program needs to know of the function. It holds no data, so it can be kept.

    Attributes:
        program: The function, or its terms, of the free parameters and its data.
        scale: The factor that makes its values those of minus a log-likelihood.
        block: The most points to evaluate side by side.
    """

    program: Program
    scale: float
    block: int

    @classmethod
    def of(cls, program: Program, scale: float, platform: str) -> "Model":
        room = _CPU_BLOCK_BYTES if platform == "cpu" else _DEVICE_BLOCK_BYTES
        block = room // max(program.intermediate_bytes)
        least = _MIN_PRODUCT_BLOCK if program.matrix_product_bytes else _MIN_BLOCK
        if program.has_callback or block < least:
            block = 1
        return cls(replace(program, data=()), scale, block)

    @property
    def key(self) -> Hashable:
        """Equal for models that can share a compiled program."""
        program = self.program
        return (
            program.digest,
            program.constants,
            program.per_fit,
            program.shape,
            self.scale,
            self.block,
        )

    def split_into_terms(self, size: int) -> "Model | None":
        """The same function as its terms, unless it is no sum or has too few parameters to gain."""
        if size < MIN_PARAMETERS or (terms := summands(self.program, size)).shape == (1,):
            return None
        return replace(self, program=terms)

    def objective(
        self, origin: Array, data: tuple[Any, ...], limits: Limits | None, pattern: Pattern | None
    ) -> Objective:
        def terms(x: Array) -> Array:
            if limits is None:
                return self.scale * self.program(x, data).reshape(-1)
            # The function is never called outside the bounds, even for a value that is not used.
            inside = limits.contains(x)
            x = jnp.where(inside, x, jnp.clip(jnp.nan_to_num(origin), limits.lower, limits.upper))
            return jnp.where(inside, self.scale * self.program(x, data).reshape(-1), jnp.nan)

        far = jnp.full_like(origin, jnp.inf)
        lower, upper = (-far, far) if limits is None else limits[:2]
        is_single = self.program.single_precision or origin.dtype != np.float64
        eps = SINGLE_EPS if is_single else EPS
        return Objective(terms, origin, lower, upper, pattern, self.block, eps)
