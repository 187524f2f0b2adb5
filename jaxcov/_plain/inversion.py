"""Inverts the measured Hessians, bounds the errors, and finds the way to the minimum.

Each matrix is scaled to a unit diagonal, A = D^-1 H D^-1, and factorised as A = L L'. A direction
is then a column of weights on the scaled lines, and its curvature is predicted as u' A u.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from jaxcov._linalg.array_library import if_any, namespace, repeat, solve_lower
from jaxcov._linalg.arrays import outer
from jaxcov._plain.lines import SHORT_STEP, Axes
from jaxcov._plain.objective import Array, Objective
from jaxcov._plain.pairs import Matrix
from jaxcov._thresholds import (
    BACKWARD_ERROR,
    LEVEL_DISTANCE,
    LEVEL_RANGE,
    MAX_R_SQUARED,
    NOTICEABLE_STEP,
    RESOLVED,
    STALLED,
)

MAX_SMALL_SIZE = 64  # parameters; with more, LAPACK factorises much faster than array code

_MAX_FUSED_SIZE = 16  # on a GPU; with more, a launch for each row costs more than its library does
_MAX_CHANGE = 0.1  # of a variance, by the errors; beyond it, a direction may be flat
_SLIGHT_COUPLING = 1e-6  # of the natural rise: a flat line that is coupled by less is not coupled


class Inverse(NamedTuple):
    """The covariances W W' of the parameters, with factors W of shape `(F, n, n)`."""

    factor: Array
    stderr: Array
    stderr_rel_error: Array  # infinite unless the matrix is positive definite beyond its errors
    is_definite: Array  # `(F,)`: it is
    is_kept: Array  # the lines that were inverted
    kept: Matrix  # the Hessian of those alone
    is_pinned: Array  # the lines that are held on their edge
    is_coupled: Array  # `(F,)`: a flat line takes part in a saddle
    modes: Array  # L^-T, whose columns are directions of unit curvature that do not interact
    moving: Array  # the same, with every line held that an edge holds back
    softest: Array  # the direction in which the least determined line is uncertain


class Way(NamedTuple):
    """The way that is left to each minimum. Its lengths `(F,)` are in standard errors."""

    newton_step: Array
    distance: Array  # the length of that step
    response: Array  # how the minimum of the other lines moves as the level ones run on
    remainder: Array  # the length of both, less its error
    is_undecided: Array  # `(F,)`: a level line may yet end in a minimum


def restrict(matrix: Array, is_kept: Array) -> Array:
    """The matrices with the identity in the rows and columns that are not kept."""
    identity = np.eye(matrix.shape[-1], dtype=matrix.dtype)
    return namespace(matrix).where(outer(is_kept), matrix, identity)


def eliminate(matrix: Array, modify: bool = False) -> tuple[Array, Array, Array]:
    """Cholesky's L, its inverse, and the pivots. They hold NaN unless a matrix is definite.

    With `modify`, L is instead that of a definite matrix with a larger diagonal, as Gill and Murray
    choose it. The row of the inverse at a negative pivot is then a direction that curves downwards.
    """
    xp, size = namespace(matrix), matrix.shape[-1]
    index, on_diagonal = np.arange(size)[:, None], np.eye(size, dtype=bool)
    largest = xp.where(on_diagonal, xp.abs(matrix), xp.abs(matrix) / size).max(axis=(1, 2))

    def step(j: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        """Row operations take [A | I] to [L' | L^-1]. The two triangles share one square."""
        rows, pivots = state
        pivot = own = rows[j, j]
        beyond = xp.where(index > j, rows[j], 0)
        if modify:
            pivot = xp.maximum(xp.abs(own), xp.abs(beyond).max(axis=0) ** 2 / largest)
            pivot = xp.maximum(pivot, xp.finfo(matrix.dtype).eps * largest)
        inverse_root = 1 / xp.sqrt(pivot)
        row = xp.where(index == j, 1, rows[j]) * inverse_root
        rows = xp.where((index[:, None] > j) & (index == j), 0, rows)
        rows = xp.where(index[:, None] == j, row, rows - (beyond * inverse_root)[:, None] * row)
        return rows, xp.where(index == j, own, pivots)

    start = xp.moveaxis(matrix, 0, -1)  # with the fits last, the arithmetic runs along them
    rows, pivots = repeat(size, step, (start, start[0]), matrix)
    rows, is_lower = xp.moveaxis(rows, -1, 0), np.tri(size, dtype=bool)
    lower = xp.where(on_diagonal, 1 / rows, xp.where(is_lower, rows.mT, 0))
    return lower, xp.where(is_lower, rows, 0), pivots.T


def factorise(matrix: Array) -> tuple[Array, Array]:
    """The Cholesky factors and their inverses, which hold NaN unless a matrix is definite.

    On a CPU, JAX shares out a batch of LAPACK calls among its threads and waits for them. Two such
    batches at once can take every thread, and then wait for ever. So small matrices, which come in
    batches, are eliminated here, and no two large ones of a fit are factorised at once.
    """
    xp, size = namespace(matrix), matrix.shape[-1]

    def by_library(matrix: Array) -> tuple[Array, Array]:
        lower, identity = xp.linalg.cholesky(matrix), xp.eye(size, dtype=matrix.dtype)
        return lower, solve_lower(lower, xp.broadcast_to(identity, matrix.shape))

    if size <= _MAX_FUSED_SIZE or xp is np:
        return eliminate(matrix)[:2]
    if size > MAX_SMALL_SIZE:
        return by_library(matrix)
    return jax.lax.platform_dependent(
        matrix, cpu=lambda own: eliminate(own)[:2], default=by_library
    )


def add_errors(axes: Axes, matrix: Matrix) -> tuple[Array, Array]:
    """A with its errors added to the diagonal, and the errors of its elements.

    No matrix of errors exceeds the diagonal matrix of its rows' absolute sums. So the result is
    positive definite unless the function truly curves downwards.
    """
    xp, is_free, area = namespace(matrix.value), ~axes.is_held, outer(axes.scale)
    rounding = BACKWARD_ERROR * xp.finfo(area.dtype).eps * xp.abs(matrix.value)
    errors = xp.where(outer(is_free), (matrix.errors.elements + rounding) / area, 0)
    diagonal = errors.sum(axis=2)[..., None] * np.eye(area.shape[1], dtype=area.dtype)
    return restrict(matrix.value / area + diagonal, is_free), errors


def release_correlated(axes: Axes, matrix: Matrix) -> Axes:
    """Hold no line as level that has no way out of its own, and is correlated with the rest.

    A line that fades with a runaway has a curvature and couplings that fade alike, so its squared
    correlations vanish too. If they do not, its minimum is real although shallow, and to hold it
    would make the others' errors too small.
    """
    is_slight = axes.is_level & (axes.way_out == 0)

    def find_level(scale: Array) -> Array:
        coupling = _resolved(matrix) * ~axes.is_held[..., None] / scale[..., None]
        is_correlated = (coupling**2).sum(axis=1) > MAX_R_SQUARED * abs(axes.lines.curvature.value)
        return axes.is_level & ~(is_correlated & is_slight)

    return replace(axes, is_level=if_any(is_slight, find_level, axes.scale, axes.is_level))


def _resolved(matrix: Matrix) -> Array:
    """The matrix, with zero for each element that its error might explain."""
    xp = namespace(matrix.value)
    return xp.where(xp.abs(matrix.value) > RESOLVED * matrix.errors.elements, matrix.value, 0)


def invert(objective: Objective, axes: Axes, matrix: Matrix) -> Inverse:
    """At a minimum on an edge the function need not curve upwards across it.

    Where it does, the errors are those of the whole matrix. Where it does not, the lines that the
    edges hold back are pinned, and the errors are those of the rest.
    """
    xp, scale, is_free = namespace(matrix.value), axes.scale, ~axes.is_held
    unit, eps = matrix.value / outer(scale), xp.finfo(scale.dtype).eps
    allowed = RESOLVED * matrix.errors.elements + _SLIGHT_COUPLING * axes.steps.rise[..., None]
    is_coupled = (axes.steps.is_flat[..., None] & ~(xp.abs(matrix.value) <= allowed)).any(axis=1)

    modes = moving = factorise(restrict(unit, is_free))[1].mT * is_free[:, None]
    is_pinned = xp.zeros_like(is_free)
    if objective.edges is not None:
        is_active, is_definite = axes.is_active & is_free, xp.isfinite(modes).all(axis=(1, 2))
        # A slight curvature may be all due to a parameter that is running away.
        may_vanish = axes.is_level.any(axis=1)[:, None] & (scale**2 < LEVEL_RANGE * axes.steps.rise)
        is_doubtful = (is_active & (is_coupled | may_vanish | ~axes.lines.is_curved)).any(axis=1)
        is_pinned = is_active & (is_doubtful | ~is_definite)[:, None]
        # Depending on `is_pinned` makes this factorisation wait for the first.
        is_moving = is_free & ~is_active & ~is_pinned
        moving = factorise(restrict(unit, is_moving))[1].mT * is_moving[:, None]
        modes = xp.where(is_pinned.any(axis=1)[:, None, None], moving, modes)
    is_kept, inverse, factor = is_free & ~is_pinned, modes @ modes.mT, axes.to_parameters(modes)
    kept, stderr = matrix.only(is_kept), xp.linalg.norm(factor, axis=2)

    # To first order the variance of parameter i changes by s' dA s, with s column i of this.
    columns = axes.to_parameters(inverse).mT / xp.where(stderr == 0, 1, stderr)[:, None]
    in_steps = columns / scale[..., None]
    rounding = BACKWARD_ERROR * eps * xp.abs(restrict(unit, is_kept)).sum(axis=2, keepdims=True)
    change = kept.errors.between(in_steps, in_steps) + (rounding * columns**2).sum(axis=1)
    worst = change.max(axis=1, keepdims=True)
    relative = xp.where(worst < _MAX_CHANGE, change / (2 * (1 - worst)) + 2 * eps, np.inf)

    share = xp.minimum(scale**2 / (SHORT_STEP * axes.steps.rise), 1)
    inflation = xp.diagonal(inverse, axis1=1, axis2=2)
    weakest = xp.argmax(inflation / share, axis=1, keepdims=True)
    softest = xp.take_along_axis(inverse, weakest[..., None], axis=2)[..., 0]
    length = xp.sqrt(xp.take_along_axis(inflation, weakest, axis=1))
    return Inverse(
        factor=factor,
        stderr=stderr,
        stderr_rel_error=relative,
        is_definite=worst[:, 0] < _MAX_CHANGE,
        is_kept=is_kept,
        kept=kept,
        is_pinned=is_pinned,
        is_coupled=(is_coupled & ~is_pinned).any(axis=1),
        modes=modes,
        moving=moving,
        softest=softest / xp.where(length == 0, 1, length),
    )


def find_way(axes: Axes, matrix: Matrix, inverse: Inverse) -> Way:
    """A line that is just short of its active edge goes on to it, and none goes beyond an edge.

    Beside a runaway a search ends sooner, and a line may be a parabola over only a small part of
    its standard error. So there the remainder is also measured in each line's own step, over which
    its curvature changes.
    """
    xp, scale, slope, modes = namespace(axes.scale), axes.scale, axes.lines.slope, inverse.moving
    is_moving, is_stopped = ~axes.is_held & ~axes.is_active, ~axes.is_held & axes.is_active
    pull, doubt = (xp.where(is_moving, part / scale, 0) for part in (slope.value, slope.error))
    white = (pull[..., None] * modes).sum(axis=1)
    to_edge = -xp.where(axes.steps.is_one_sided, axes.steps.behind, np.inf) * scale
    step = xp.where(is_stopped, to_edge, xp.maximum(-(modes * white[:, None]).sum(axis=2), to_edge))
    fall = xp.where(is_stopped, slope.value * axes.steps.behind, 0).sum(axis=1)
    distance = xp.sqrt((white**2).sum(axis=1) + 2 * fall)
    follow = partial(_follow_runaways, axes, matrix, inverse.stderr)
    response, is_undecided = if_any(axes.way_out, follow, modes, (0 * scale, distance < 0))

    resolved = xp.maximum(distance - xp.sqrt((doubt**2 * (modes**2).sum(axis=2)).sum(axis=1)), 0)
    left = step * (resolved / xp.where(distance > 0, distance, 1))[:, None] + response
    in_steps = xp.where(axes.is_held, 0, xp.abs(left) / scale).max(axis=1)
    remainder = xp.where(axes.is_level.any(axis=1), xp.maximum(resolved, in_steps), resolved)
    step, response = (axes.to_parameters(part[..., None])[..., 0] for part in (step, response))
    return Way(
        step, distance, response, xp.maximum(remainder, STALLED * is_undecided), is_undecided
    )


def _follow_runaways(
    axes: Axes, matrix: Matrix, stderr: Array, modes: Array
) -> tuple[Array, Array]:
    """The move of the scaled lines when each runaway goes on by its step, and the rest follow.

    Along exp(-x), all the way that is left pulls on the rest as one Newton step does in the linear
    model, and a step of h takes 1 - exp(-h) of that. The move is zero if the rest would hardly
    follow, unless the fit is undecided, which is also returned. That is so if freeing a runaway
    would still add to the variance of a parameter that does not run with it. Its fall may then end
    in a shallow minimum.
    """
    xp, curvature = namespace(modes), axes.lines.curvature
    coupling = _resolved(matrix) * xp.abs(axes.way_out)[:, None] / axes.scale[..., None]
    own = np.eye(modes.shape[1], dtype=modes.dtype) * (xp.abs(axes.way_out) * axes.scale)[:, None]
    following = -modes @ (modes.mT @ coupling)
    moves = xp.abs(axes.to_parameters(own + following)) / stderr[..., None]
    most = MAX_R_SQUARED * (xp.abs(curvature.value) + RESOLVED * curvature.error)
    is_undecided = ((moves < NOTICEABLE_STEP) & (moves**2 > most[:, None])).any(axis=(1, 2))

    decay = xp.abs(curvature.value / axes.lines.slope.value)  # h, in lengths of the decay
    onward = xp.where(decay > 0, -axes.way_out * xp.expm1(-decay) / decay, 0)
    response = (following * onward[:, None]).sum(axis=2)
    matters = is_undecided | (xp.abs(response) > LEVEL_DISTANCE / 2 * axes.scale).any(axis=1)
    return xp.where(matters[:, None], response + axes.way_out * axes.scale, 0), is_undecided
