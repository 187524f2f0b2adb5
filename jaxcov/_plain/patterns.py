"""Finds which terms depend on which parameters, by moving each parameter alone.

That is n evaluations in compiled calls, which is little beside the dense inverse that follows. A
dependence that is missed makes no result wrong, since the matrix then fails its confirmation.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._derivatives.sparsity.colouring import Colouring
from jaxcov._derivatives.sparsity.values import NoStructure, find_slack
from jaxcov._evaluation.engines.cache import cached_kernel
from jaxcov._linalg.arrays import EPS, SINGLE_EPS, Stream, irregular
from jaxcov._plain.edges import Array, Edges
from jaxcov._plain.model import Model
from jaxcov._plain.objective import Pattern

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
