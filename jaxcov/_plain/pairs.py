"""The whole Hessian in units of the natural steps: its diagonal from the axes, and every pair.

All pairs of two colours are measured at once. Each term's mixed difference goes to the element of
the two parameters that it has of those colours.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._derivatives.differences.ladder import COVERAGE, best_window
from jaxcov._derivatives.differences.stencils import corner_difference, mixed_difference
from jaxcov._derivatives.hessian.estimate import ElementErrors
from jaxcov._plain.lines import Axes, Lines, has_converged
from jaxcov._plain.objective import Array, Objective

_COHERENCE = 8  # truncation adds up along a row of the matrix, while noise tends to cancel
_MIXED_TERMS = 4  # a pair's truncation has this many terms of the size of its axes'
_SHARED_NOISE = 1.5  # a term's error at the origin enters all its pairs, and so cancels less


class Stencil(NamedTuple):
    """How the pairs are measured.

    Attributes:
        n_steps: The step sizes of each pair. Three show their own truncation. With two, it is
            inferred from the same formula on the pair's axes.
        has_corners: Whether to take the paper's four corners, or two of them and the axes' points.
    """

    n_steps: int
    has_corners: bool


class Matrix(NamedTuple):
    """The Hessian `(n, n)` in units of the natural steps, with its errors."""

    value: Array
    errors: ElementErrors
    lengths: Array  # the widest step that each line's pairs took, `(n,)`
    is_smooth: Array
    n_evals: Array


def measure_matrix(
    objective: Objective, basis: Array | None, axes: Axes, stencil: Stencil
) -> Matrix:
    curvature, size = axes.lines.curvature, len(axes.steps)
    first_row, axis_truncation = _choose_steps(axes.lines, stencil.n_steps)
    lengths = jnp.ldexp(jnp.ones_like(axes.steps), 1 - first_row)
    differences, noise = _sum_differences(objective, basis, axes, stencil, first_row, lengths)
    area = 4.0 ** -np.arange(stencil.n_steps, dtype=lengths.dtype)[:, None, None]
    area = area * jnp.outer(lengths, lengths)
    quotients, noise = differences / area, noise / area

    diagonal: Array = curvature.value
    scale = jnp.sqrt(jnp.outer(diagonal, diagonal))
    if stencil.n_steps == 2:
        value, spread = _extrapolate_once(quotients, noise)
        share = axis_truncation[:, None] + axis_truncation
        truncation = (
            _MIXED_TERMS * share * jnp.abs(value) + (quotients[1] - quotients[0]) ** 2 / scale
        )
        spread = jnp.where(spread == 0, 0, jnp.hypot(spread, share * scale / COVERAGE))
    else:
        value, truncation, spread = _extrapolate_fully(quotients, noise, scale.ravel())
    is_smooth = jnp.all(has_converged(truncation, spread, scale))

    def with_diagonal(pairs: Array, own: Array) -> Array:
        return jnp.where(np.eye(size, dtype=bool), own, pairs)

    elements = with_diagonal(value, diagonal)
    bounds = with_diagonal(truncation, curvature.truncation)
    deviations = with_diagonal(spread, curvature.noise)
    if objective.pattern is not None:
        errors = ElementErrors(bounds, _SHARED_NOISE * deviations)
    elif stencil.has_corners:
        errors = ElementErrors(bounds, deviations)
    else:
        errors = ElementErrors(bounds, np.zeros((), lengths.dtype), deviations)
    n_pairs = objective.n_colours * (objective.n_colours - 1) // 2
    n_evals = n_pairs * stencil.n_steps * (4 if stencil.has_corners else 2)
    return Matrix(elements, errors, lengths, is_smooth, n_evals)


def _extrapolate_once(quotients: Array, noise: Array) -> tuple[Array, Array]:
    """(4 q(h/2) - q(h)) / 3 and its noise, from the two rows of each argument."""
    return (4 * quotients[1] - quotients[0]) / 3, (4 * noise[1] + noise[0]) / 3


def _extrapolate_fully(quotients: Array, noise: Array, scale: Array) -> list[Array]:
    """The value, truncation and noise of ladders that run along the first axis."""
    flat = len(quotients), -1
    limit = best_window(quotients.reshape(flat), noise.reshape(flat), 4.0, 0, scale)
    return [part.reshape(quotients.shape[1:]) for part in limit[:3]]


def _choose_steps(lines: Lines, n_steps: int) -> tuple[Array, Array]:
    """For each line, the row of its ladder from which `n_steps` steps serve it best.

    Also returns the relative truncation there. The widest row is left out, so that a pair goes no
    further than its axes have been searched for kinks.
    """
    curvature = lines.curvature
    count = len(lines.forward) - n_steps
    quotients, noise = (
        jnp.stack([part[1 + k : 1 + k + count] for k in range(n_steps)]) for part in lines.quotients
    )
    if n_steps == 2:
        value, spread = _extrapolate_once(quotients, noise)
        truncation = jnp.zeros_like(value)
    else:
        value, truncation, spread = _extrapolate_fully(quotients, noise, 0.0)
    truncation = jnp.maximum(truncation, jnp.abs(value - curvature.value) - spread)
    cost = jnp.nan_to_num(_COHERENCE * truncation + COVERAGE * spread, nan=jnp.inf)
    best = jnp.argmin(cost, axis=0)
    return 1 + best, jnp.take_along_axis(truncation, best[None], axis=0)[0] / curvature.value


def _sum_differences(
    objective: Objective,
    basis: Array | None,
    axes: Axes,
    stencil: Stencil,
    first_row: Array,
    lengths: Array,
) -> tuple[Array, Array]:
    """The mixed differences `(n_steps, n, n)` at steps that halve, and their noise `(n, n)`."""
    size, dtype, n_steps = len(lengths), lengths.dtype, stencil.n_steps
    moves = objective.move_colours(axes.steps * lengths, basis)
    rows = objective.spread_to_terms(first_row) + np.arange(n_steps)[:, None, None]
    on_axes = jnp.take_along_axis(axes.second, rows, axis=0)
    corners = [[1, 1], [-1, -1], [1, -1], [-1, 1]][: 4 if stencil.has_corners else 2]
    weights = (np.array(corners)[:, None] * 0.5 ** np.arange(n_steps)[:, None]).astype(dtype)

    # The pairs are in order of their later colour, so those of any padding come last.
    pairs = np.transpose(np.tril_indices(len(moves), -1)).astype(np.int32)
    if not len(pairs):
        return jnp.zeros((n_steps, size, size), dtype), jnp.zeros((size, size), dtype)
    n_groups = -(-len(pairs) // max(objective.block // weights[..., 0].size, 1))
    width = -(-len(pairs) // n_groups)
    is_real = jnp.asarray((np.arange(n_groups * width) < len(pairs)).reshape(n_groups, width, 1))
    groups = jnp.asarray(np.resize(pairs, (n_groups, width, 2)))

    def add_group(group: Array, sums: Array) -> Array:
        a, b = groups[group].T
        points = weights[..., :1, None] * moves[a] + weights[..., 1:, None] * moves[b]
        values = objective.evaluate(points.reshape(-1, size))
        rises = values.reshape(*points.shape[:-1], -1) - axes.centre
        noise = jnp.maximum(axes.term_noise, objective.eps * jnp.abs(rises[0, -1]))
        if stencil.has_corners:
            mixed, noise = corner_difference(rises[0] + rises[1], rises[2] + rises[3], noise)
        else:
            mixed, noise = mixed_difference(
                rises[0] + rises[1], on_axes[:, a], on_axes[:, b], noise
            )
        row = jnp.where(is_real[group], objective.find_owners(a), size)
        parts = jnp.stack([*mixed, noise**2], axis=-1)
        return sums.at[row, objective.find_owners(b)].add(parts, mode="drop")

    n_pairs = objective.n_colours * (objective.n_colours - 1) // 2
    zeros = objective.vary(jnp.zeros((size, size, n_steps + 1), dtype))
    sums = jax.lax.fori_loop(0, (n_pairs + width - 1) // width, add_group, zeros)
    sums = jnp.moveaxis(sums + sums.swapaxes(0, 1), -1, 0)
    return sums[:-1], jnp.sqrt(sums[-1])
