"""Inverts the measured Hessian, and tests it against fresh values along other directions.

The matrix is scaled to a unit diagonal, A = D^-1 H D^-1, and factorised as A = L L'. A direction
is then a column of weights on the scaled lines, and its curvature is predicted as u' A u.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular

from jaxcov._derivatives.differences.ladder import COVERAGE, best_window
from jaxcov._derivatives.differences.stencils import second_difference
from jaxcov._linalg.arrays import irregular
from jaxcov._plain.lines import VISIBLE_RISE, Axes, examine_lines, ladder_steps
from jaxcov._plain.objective import Array, Objective
from jaxcov._plain.pairs import Matrix

MAX_SMALL_SIZE = 64  # parameters; with more, LAPACK factorises much faster than array code

_ROUNDING = 4  # last places of a row's absolute sum: the backward error of the factorisation
_MAX_CHANGE = 0.1  # of a variance, by the errors; beyond it, a direction may be flat
_MAX_DRIFT = 0.1  # of a curvature, over the Newton step: it would move a standard error by 5%
_DRIFT_ROW = 3  # of a ladder: the step of 1/4 at which that curvature is taken again
_MIXTURE_STEPS = 3  # the fewest that show their own truncation


class Inverse(NamedTuple):
    """The covariance F F' of the parameters, with the factor F of shape `(n, n)`."""

    factor: Array
    stderr_rel_error: Array  # infinite unless the matrix is positive definite beyond its errors
    newton_step: Array
    distance: Array  # the length of that step, in standard errors
    distance_error: Array
    modes: Array  # L^-T, whose columns are directions of unit curvature that do not interact
    softest: Array  # the direction in which the line of largest variance inflation is uncertain


def to_parameters(axes: Axes, basis: Array | None, directions: Array) -> Array:
    """Columns of weights on the scaled lines, as moves of the parameters."""
    moves = (axes.steps / jnp.sqrt(axes.lines.curvature.value))[:, None] * directions
    return moves if basis is None else basis.T @ moves


def factorise(matrix: Array) -> tuple[Array, Array]:
    """The Cholesky factor L and its inverse. They hold NaN unless the matrix is positive definite.

    On a CPU, JAX shares out a batch of LAPACK calls among its threads and waits for them. Two such
    batches at once can take every thread, and then wait for ever. So small matrices, which come in
    batches, are eliminated here, and no two large ones of a fit are factorised at once.
    """
    size = len(matrix)
    identity = jnp.eye(size, dtype=matrix.dtype)
    if size > MAX_SMALL_SIZE:
        lower = jnp.linalg.cholesky(matrix)
        return lower, solve_triangular(lower, identity, lower=True)

    def eliminate(rows: Array, j: Array) -> tuple[Array, Array]:
        """Row operations take [A | I] to [L' | L^-1]."""
        row = rows[j] / jnp.sqrt(rows[j, j])
        row = jnp.where(np.arange(2 * size) < j, 0, row)
        return rows - jnp.outer(row[:size], row), row

    rows = jax.lax.scan(eliminate, jnp.hstack([matrix, identity]), np.arange(size))[1]
    return rows[:, :size].T, rows[:, size:]


def add_errors(axes: Axes, matrix: Matrix) -> tuple[Array, Array]:
    """A with its errors added to the diagonal, and the mean error of an element.

    No matrix of errors exceeds the diagonal matrix of its rows' absolute sums. So the result is
    positive definite unless the function truly curves downwards.
    """
    scale = jnp.sqrt(axes.lines.curvature.value)
    area = jnp.outer(scale, scale)
    rounding = _ROUNDING * jnp.finfo(scale.dtype).eps * jnp.abs(matrix.value)
    errors = (matrix.errors.elements + rounding) / area
    return matrix.value / area + jnp.diag(errors.sum(axis=1)), errors.mean()


def invert(axes: Axes, basis: Array | None, matrix: Matrix) -> Inverse:
    scale, slope = jnp.sqrt(axes.lines.curvature.value), axes.lines.slope
    eps = jnp.finfo(scale.dtype).eps
    unit = matrix.value / jnp.outer(scale, scale)
    modes = factorise(unit)[1].T
    inverse = modes @ modes.T
    inflation = jnp.diagonal(inverse)
    factor = to_parameters(axes, basis, modes)

    # To first order the variance of parameter i changes by s' dA s, with s column i of this.
    columns = to_parameters(axes, basis, inverse).T / jnp.linalg.norm(factor, axis=1)
    in_steps = columns / scale[:, None]
    rounding = _ROUNDING * eps * jnp.abs(unit).sum(axis=1)
    change = matrix.errors.between(in_steps, in_steps) + rounding @ columns**2
    relative = change / (2 * (1 - change.max())) + 2 * eps

    white = (slope.value / scale) @ modes
    return Inverse(
        factor=factor,
        stderr_rel_error=jnp.where(change.max() < _MAX_CHANGE, relative, jnp.inf),
        newton_step=-factor @ white,
        distance=jnp.linalg.norm(white),
        distance_error=jnp.sqrt((slope.error / scale) ** 2 @ inflation),
        modes=modes,
        softest=inverse[jnp.argmax(inflation)] / jnp.sqrt(inflation.max()),
    )


def confirm(
    objective: Objective, basis: Array | None, axes: Axes, matrix: Matrix, inverse: Inverse
) -> tuple[Array, int]:
    """Compare the matrix with the whole function along directions that it was not measured on.

    Two lines, a standard error long, get a full ladder: the softest direction, and a mixture of
    all the modes. Their curvature is taken again after the Newton step, because just beside a
    curved ridge of minima it is real, but is due to the optimiser's tolerance alone.

    Shorter mixtures of the axes have signs such that every two parameters are opposed in one of
    them, whereas the pairs moved together. They show a kink such as |a b|, and a wrong pattern.

    Returns:
        The largest discrepancy as a multiple of its bound, which is infinite if a line is not
        plain; and the count of evaluations.
    """
    scale = jnp.sqrt(axes.lines.curvature.value)
    size, depth, dtype = len(scale), len(axes.second), scale.dtype
    noise = jnp.linalg.norm(axes.term_noise)
    rise = jnp.maximum(1, VISIBLE_RISE * noise)
    weights = irregular(size, 43) / np.linalg.norm(irregular(size, 43))
    long = jnp.sqrt(rise) * jnp.stack([inverse.softest, inverse.modes @ weights.astype(dtype)], 1)
    short = (scale * matrix.lengths)[:, None] * _opposed_weights(size).astype(dtype)
    directions = jnp.hstack([long, short])
    long_moves, short_moves = jnp.split(to_parameters(axes, basis, directions).T, [2])

    step = ladder_steps(depth, dtype)
    short_step = step[1 : 1 + _MIXTURE_STEPS]
    moves = jnp.concatenate(
        [*(step[..., None] * long_moves), *(short_step[..., None] * short_moves)]
    )
    again = step[_DRIFT_ROW] * long_moves
    shifted = inverse.newton_step + jnp.concatenate([again, -again, jnp.zeros_like(again[:1])])
    values = objective.evaluate(jnp.concatenate([moves, -moves, shifted]))
    rises = jnp.sum(values - axes.centre, axis=1)
    forward, backward, shifted = jnp.split(rises, [len(moves), 2 * len(moves)])

    # A long move is a difference of large ones along stiff lines, and has their rounding.
    long_noise = noise + objective.eps * jnp.sqrt(rise) * jnp.abs(long).sum(axis=0)
    ahead, behind = (side[: 2 * depth].reshape(depth, 2) for side in (forward, backward))
    lines = examine_lines(ahead, behind, long_noise, jnp.full(2, rise), objective.eps)
    before, spread = (part[_DRIFT_ROW] for part in lines.quotients)
    after = (shifted[:2] + shifted[2:4] - 2 * shifted[4]) / step[_DRIFT_ROW] ** 2
    # One mode in the mixture has only its share of the curvature to lose.
    max_drift = np.array([_MAX_DRIFT, min(_MAX_DRIFT, 2.5 * _MAX_DRIFT / size)], dtype)
    is_steady = jnp.abs(after - before) <= max_drift * rise + 2 * COVERAGE * spread

    forward, backward = (
        side[2 * depth :].reshape(_MIXTURE_STEPS, -1) for side in (forward, backward)
    )
    second, spread = second_difference(forward, backward, noise + objective.eps * jnp.abs(forward))
    mixtures = best_window(second / short_step**2, spread / short_step**2, 4.0, 0, 0.0)

    in_steps: Array = directions / scale[:, None]
    rounding = _ROUNDING * jnp.finfo(dtype).eps * jnp.abs(directions).sum(axis=0) ** 2
    predicted = jnp.sum(in_steps * (matrix.value @ in_steps), axis=0)
    gap = jnp.concatenate([lines.curvature.value, mixtures.value]) - predicted
    allowed = jnp.concatenate([lines.curvature.error, mixtures.error]) + rounding
    allowed += matrix.errors.between(in_steps, in_steps)
    slope = axes.lines.slope
    slope_gap = lines.slope.value - slope.value @ in_steps[:, :2]
    slope_allowed = lines.slope.error + slope.error @ jnp.abs(in_steps[:, :2]) + rounding[:2]
    # A slope matters only for where the minimum is, so it may be off by far more than a curvature.
    slope_agrees = jnp.abs(slope_gap) <= jnp.sqrt(slope_allowed * rise)
    is_plain = jnp.all(lines.is_plain & is_steady & slope_agrees)
    return jnp.where(is_plain, jnp.max(jnp.abs(gap) / allowed), jnp.inf), len(values)


def _opposed_weights(size: int) -> np.ndarray:
    """Irregular weights `(n, log2 n)`, whose signs are the binary digits of the row's number."""
    places = np.arange(max((size - 1).bit_length(), 1))
    signs = 1 - 2 * (np.arange(size)[:, None] >> places & 1)
    return signs * np.abs(irregular((size, len(places)), 44)) / (2 * size**0.25)
