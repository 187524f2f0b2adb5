"""From the user's traced function, its data and its domain, to an `Objective` in JAX."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._evaluation.engines.sizes import FULL_DEVICE_BYTES
from jaxcov._evaluation.program import Program
from jaxcov._evaluation.summands import MIN_PARAMETERS, summands
from jaxcov._linalg.arrays import EPS, SINGLE_EPS
from jaxcov._plain.edges import Array, Edges
from jaxcov._plain.objective import Objective, Pattern, Reduction

_CACHE_BYTES = 2**18  # of the largest intermediate on a CPU, which then stays in the cache
_MIN_CPU_LANES = 64  # with fewer points, the loops within one vectorise better without vmap
_MIN_PRODUCT_LANES = 4  # unless they can share a pass over a matrix


@dataclass(frozen=True)
class Model:
    """What a compiled program needs to know of the function. It holds no data, so it can be kept.

    Attributes:
        program: The function, or its terms or residuals, of the free parameters and its data.
        scale: The factor that makes its values those of minus a log-likelihood.
        lanes: The most points to evaluate side by side, over all the fits of a block.
    """

    program: Program
    scale: float
    lanes: int

    @classmethod
    def of(cls, program: Program, scale: float, platform: str) -> "Model":
        room = _CACHE_BYTES if platform == "cpu" else FULL_DEVICE_BYTES
        lanes = room // max(program.intermediate_bytes)
        least = _MIN_PRODUCT_LANES if program.matrix_product_bytes else _MIN_CPU_LANES
        if program.has_callback or lanes < (least if platform == "cpu" else 1):
            lanes = 1
        return cls(replace(program, data=()), scale, lanes)

    @property
    def key(self) -> Hashable:
        """Equal for models that can share a compiled program."""
        own = self.program
        return own.digest, own.constants, own.per_fit, own.shape, self.scale, self.lanes

    def split_into_terms(self, size: int) -> "Model | None":
        """The same function as its terms, unless it is no sum or has too few parameters to gain."""
        if size < MIN_PARAMETERS or (terms := summands(self.program, size)).shape == (1,):
            return None
        return replace(self, program=terms)

    def objective(
        self,
        origin: Array,
        data: tuple[Any, ...],
        edges: Edges | None,
        pattern: Pattern | None,
        per_fit: tuple[bool, ...] | None = None,
    ) -> Objective:
        """For the fits at `origin` `(F, n)`. The `data` that are `per_fit` have a leading axis.

        The function is traced once, however many stages of the work evaluate it. It is never
        called outside the domain or with a NaN, not even for a value that is not used.
        """
        axes = tuple(0 if flag else None for flag in per_fit or (False,) * len(data))
        is_single = self.program.single_precision or origin.dtype != np.float64
        safe = jnp.where(jnp.isfinite(origin), origin, 0)
        safe = safe if edges is None else jnp.clip(safe, edges.lower, edges.upper)

        def of_one_fit(x: Array, own: tuple[Any, ...]) -> Array:
            return self.scale * self.program(x, own).reshape(-1)

        @jax.jit
        def of_one_point(x: Array) -> Array:
            if len(x) > 1:
                return jax.vmap(of_one_fit, (0, axes))(x, data)
            # XLA makes better loops without a batch axis of one.
            return of_one_fit(x[0], tuple(d if a is None else d[0] for d, a in zip(data, axes)))[
                None
            ]

        def call(points: Array, reduce: Reduction) -> Array:
            def at(x: Array) -> Array:
                inside = jnp.isfinite(x).all(axis=1) & (edges is None or edges.contains(x))
                outputs = of_one_point(jnp.where(inside[:, None], x, safe))
                outputs = reduce(jnp.where(inside[:, None], outputs, np.nan))
                return jnp.where(jnp.isfinite(outputs), outputs, np.nan)

            return _map_in_groups(at, points, max(self.lanes // len(origin), 1))

        return Objective(
            call,
            origin,
            edges,
            eps=SINGLE_EPS if is_single else EPS,
            group=max(self.lanes, _CACHE_BYTES // (origin.shape[1] + math.prod(self.program.shape)))
            // len(origin),
            pattern=pattern,
            of_one_point=of_one_point,
            has_solver=has_solver(self.program),
        )


def has_solver(program: Program | None) -> bool:
    """Whether the function has a loop that runs until some condition is met."""
    return program is not None and any(eqn.primitive.name == "while" for eqn in program.equations)


def _map_in_groups(function: Reduction, points: Array, group: int) -> Array:
    """`function` of each of the points, for at most `group` of them side by side."""
    if group == 1:
        return jax.lax.map(function, points)
    n_groups = -(-len(points) // group)
    if n_groups == 1:
        return jax.vmap(function)(points)
    # Equal groups, since a shorter last one would be another copy of the function.
    width = -(-len(points) // n_groups)
    padded = jnp.pad(points, ((0, n_groups * width - len(points)), (0, 0), (0, 0)), "edge")
    values = jax.lax.map(jax.vmap(function), padded.reshape(n_groups, width, *points.shape[1:]))
    return values.reshape(n_groups * width, *values.shape[2:])[: len(points)]
