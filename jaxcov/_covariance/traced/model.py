"""From the user's traced function to the `Objective` of one fit, and the search for its pattern."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._covariance.traced.objective import Objective, Pattern
from jaxcov._derivatives.sparsity.colouring import Colouring
from jaxcov._derivatives.sparsity.values import NoStructure
from jaxcov._evaluation.engines.cache import cached_kernel
from jaxcov._evaluation.program import Program
from jaxcov._evaluation.summands import LEAST_SIZE, summands
from jaxcov._linalg.arrays import EPS, SINGLE_EPS, irregular
from jaxcov._problem.domain import Domain

_CPU_BLOCK_BYTES = 2**18  # of the largest intermediate in a block of points, to stay in the cache
_DEVICE_BLOCK_BYTES = 2**26  # the same on an accelerator, which needs many points to be busy
_MIN_BLOCK = 4  # with fewer points, the loops within one vectorise better without vmap
_PROBE_START = 2.0**-10  # of a parameter's size; a b at (0, 0) changes with neither alone
_PROBE_MOVE = 2.0**-4  # the same, and long enough to show in float32
_PROBE_FLAGS = 2**24  # of terms that changed, fetched from the device at once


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
        margin = Domain(*self).margin(jnp.abs(self.normals) @ jnp.abs(x))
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
        if program.has_callback or block < _MIN_BLOCK:
            block = 1
        return cls(replace(program, data=()), scale, block)

    @property
    def key(self) -> Hashable:
        """Equal for models that can share a compiled program."""
        program = self.program
        return program.digest, program.constants, program.per_fit, self.scale, self.block

    def split_into_terms(self, size: int) -> "Model | None":
        """The same function as its terms, unless it is no sum or has too few parameters to gain."""
        if size < LEAST_SIZE or (terms := summands(self.program, size)).shape == (1,):
            return None
        # Terms gather their parameters, which XLA does not vectorise across points on a CPU.
        return replace(self, program=terms, block=self.block if self.block > 64 else 1)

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


def find_pattern(
    model: Model, origin: np.ndarray, data: tuple[Any, ...], limits: Limits | None
) -> tuple[Pattern | None, int]:
    """Move each parameter alone, see which terms change, and colour the parameters by that.

    That is n evaluations in compiled calls, which is little beside a dense inverse.

    Returns:
        The pattern, or None if it would save nothing; and the count of evaluations.
    """
    from scipy.sparse import csc_array

    size, (n_terms,) = len(origin), model.program.shape
    moves = np.maximum(np.abs(origin), 1) * irregular(size, 45)
    if limits is not None:
        above, below = limits.upper - origin, origin - limits.lower
        moves = np.where(above > below, 1, -1) * np.fmin(np.abs(moves), np.fmax(above, below))
    width = min(max(_PROBE_FLAGS // n_terms, 1), size)

    def probe(start: Array, moves: Array, first: Array, data: Any, limits: Any) -> Any:
        moved = jnp.append(first + np.arange(width), -1)[:, None] == np.arange(size)
        values = model.objective(start, data, limits, None).evaluate(jnp.where(moved, moves, 0))
        return values[:-1] != values[-1], jnp.isfinite(values[-1]).all()

    compiled = cached_kernel((model.key, size, "pattern"), lambda: jax.jit(probe))
    n_evals = 0
    for start in (origin + _PROBE_START * moves, origin):
        inputs = start.astype(origin.dtype), (_PROBE_MOVE * moves).astype(origin.dtype)
        entries = []
        for first in range(0, size, width):
            changed, is_finite = compiled(*inputs, first, data, limits)
            entries.append(np.flatnonzero(np.asarray(changed)[: size - first]) + first * n_terms)
            n_evals += width + 1
        if is_finite:
            parameter, term = np.divmod(np.concatenate(entries), n_terms)
            flags = np.ones(len(term), dtype=bool), (term, parameter)
            try:
                return _tabulate(Colouring.of(csc_array(flags, shape=(n_terms, size)))), n_evals
            except NoStructure:
                break
    return None, n_evals


def _tabulate(colouring: Colouring) -> Pattern:
    n_terms, size = colouring.pattern.shape
    owner = np.full((colouring.count, n_terms), size, np.int32)
    owner[colouring.colour[colouring.parameter], colouring.term] = colouring.parameter
    return Pattern(colouring.colour.astype(np.int32), owner, colouring.count)
