"""From the user's traced function, its data and its domain, to an `Objective` in JAX."""

import math
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._derivatives.sparsity.colouring import Colouring, NoStructure, find_slack
from jaxcov._evaluation.engines.compiled import FULL_DEVICE_BYTES
from jaxcov._evaluation.engines.runner import cached_kernel
from jaxcov._evaluation.program import Program
from jaxcov._evaluation.summands import MIN_PARAMETERS, summands
from jaxcov._linalg.arrays import EPS, SINGLE_EPS, Stream, irregular
from jaxcov._plain.objective import Array, Edges, Objective, Pattern, Reduction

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
            own = tuple(d if axis is None else d[0] for d, axis in zip(data, axes))
            return of_one_fit(x[0], own)[None]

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
    return program is not None and program.uses("while")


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


# The pattern of which terms depend on which parameters, found by moving each parameter alone.
#
# That is n evaluations in compiled calls, which is little beside the dense inverse that follows. A
# dependence that is missed makes no result wrong, since the matrix then fails its confirmation.

_START = 2.0**-10  # of a parameter's size; a b at (0, 0) changes with neither alone
_MOVE = 2.0**-4  # the same, and long enough to show in float32
_MAX_FLAGS = 2**24  # of terms that changed, fetched from the device at once


def find_pattern(
    model: Model,
    origin: Array,
    data: tuple[Any, ...],
    limits: Edges | None,
    is_example: bool = False,
) -> tuple[Pattern | None, int]:
    """The pattern of the model's terms, or None if it would save nothing; and the calls it took.

    An example stands for other data too. So a term that depends on no parameter, as under a weight
    of zero, is tried again with ones in place of the data's zeros.
    """
    from scipy.sparse import csc_array

    size, (n_terms,) = len(origin), model.program.shape
    term, parameter, n_evals = _find_entries(model, origin, data, limits)
    if is_example and (is_idle := np.bincount(term, minlength=n_terms) == 0).any():
        filled = tuple(map(_fill_zeros, data))
        more_terms, more_parameters, calls = _find_entries(model, origin, filled, limits)
        is_new, n_evals = is_idle[more_terms], n_evals + calls
        term = np.concatenate([term, more_terms[is_new]])
        parameter = np.concatenate([parameter, more_parameters[is_new]])
    if not term.size:
        return None, n_evals
    try:
        flags = np.ones(len(term), dtype=bool), (term, parameter)
        colouring = Colouring.of(csc_array(flags, shape=(n_terms, size)))
    except NoStructure:
        return None, n_evals
    owner = np.full((colouring.count, n_terms), size, np.int32)
    owner[colouring.colour[colouring.parameter], colouring.term] = colouring.parameter
    return Pattern(colouring.colour.astype(np.int32), owner, colouring.count), n_evals


def _fill_zeros(leaf: Any) -> Any:
    """Whole numbers are left alone, since they may be indices."""
    dtype = jax.typeof(leaf).dtype
    if not any(jnp.issubdtype(dtype, kind) for kind in (jnp.floating, jnp.bool_)):
        return leaf
    return np.where(np.asarray(leaf) == 0, 1, np.asarray(leaf)).astype(dtype)


def _find_entries(
    model: Model, origin: Array, data: tuple[Any, ...], limits: Edges | None
) -> tuple[Array, Array, int]:
    """The (term, parameter) entries, of which there are none if the terms are not finite."""
    size, (n_terms,) = len(origin), model.program.shape
    lengths = np.maximum(np.abs(origin), 1) * irregular(size, Stream.PATTERN_MOVES)
    if limits is not None:
        above, below = limits.upper - origin, origin - limits.lower
        lengths = np.where(above > below, 1, -1) * np.fmin(np.abs(lengths), np.fmax(above, below))
    width = min(max(_MAX_FLAGS // n_terms, 1), size)

    def probe(start: Any, moves: Any, first: Any, data: Any, limits: Any) -> Any:
        """Move `width` parameters from the `first`, and last of all none, twice."""
        moved = jnp.append(first + np.arange(width), np.array([-1, -1]))[:, None] == np.arange(size)
        objective = model.objective(start[None], data, limits, None)
        values = objective.evaluate(jnp.where(moved, moves, 0)[:, None])[0][:, 0]
        eps = SINGLE_EPS if model.program.single_precision else EPS
        slack = find_slack(values[-1], jnp.abs(values[-2] - values[-1]).max(), eps)
        return ~(jnp.abs(values[:-2] - values[-1]) <= slack), jnp.isfinite(values[-1]).all()

    compiled = cached_kernel((model.key, size, "pattern"), lambda: jax.jit(probe))
    n_evals = 0
    for start in (origin + _START * lengths, origin):
        inputs = start.astype(origin.dtype), (_MOVE * lengths).astype(origin.dtype)
        entries = []
        for first in range(0, size, width):
            changed, is_finite = compiled(*inputs, first, data, limits)
            entries.append(np.flatnonzero(np.asarray(changed)[: size - first]) + first * n_terms)
            n_evals += width + 2
        if is_finite:
            parameter, term = np.divmod(np.concatenate(entries), n_terms)
            return term, parameter, n_evals
    return np.empty(0, int), np.empty(0, int), n_evals
