"""Tests the measured Hessians against fresh values along other directions."""

import numpy as np

from jaxcov._linalg.array_library import namespace
from jaxcov._linalg.arrays import Stream, irregular
from jaxcov._plain.inversion import SHORT_STEP, Inverse, errors_between, to_parameters
from jaxcov._plain.lines import (
    MAX_NOISE,
    Axes,
    examine_lines,
    extrapolate,
    ladder_nodes,
    ladder_steps,
    second_quotients,
    solver_noise,
)
from jaxcov._plain.objective import Array, Objective
from jaxcov._plain.pairs import Matrix
from jaxcov._plain.steps import VISIBLE_RISE, WITHIN_ROOM
from jaxcov._thresholds import (
    BACKWARD_ERROR,
    COVERAGE,
)

_MAX_DRIFT = 0.1  # of a curvature, over the Newton step: it would move a standard error by 5%
_DRIFT_ROW = 3  # of a ladder: the step of 1/4 at which that curvature is taken again
_MIXTURE_STEPS = 3  # the fewest that show their own truncation


def count_confirming(size: int, depth: int) -> int:
    """The most calls that `confirm` makes."""
    return 4 * depth + 2 * _MIXTURE_STEPS * _opposed_weights(size).shape[1] + 5


def confirm(
    objective: Objective, basis: Array | None, axes: Axes, matrix: Matrix, inverse: Inverse
) -> tuple[Array, Array]:
    """Compare the matrix with the whole function along directions that it was not measured on.

    Two lines, a standard error long, get a full ladder: the softest direction, and a mixture of
    all the modes. Their curvature is taken again after the Newton step, because just beside a
    curved ridge of minima it is real, but is due to the optimiser's tolerance alone. That step also
    goes further along any level line, since a curvature may vanish with the one that is running
    away.

    Shorter mixtures of the axes have signs such that every two parameters are opposed in one of
    them, whereas the pairs moved together. They show a kink such as |a b|, and a wrong pattern.

    Returns:
        The largest discrepancy as a multiple of its bound, which is infinite if a line is not
        plain; and the count of evaluations.
    """
    xp, scale, (count, size) = namespace(matrix.value), axes.scale, axes.scale.shape
    depth, dtype = len(axes.rises) // 2, scale.dtype
    is_kept = ~axes.is_held & ~inverse.is_pinned
    noise = xp.sqrt(objective.total(axes.term_noise**2))[:, None]
    directions, is_one_sided = _choose_directions(
        objective, basis, axes, matrix, inverse, noise[..., 0]
    )
    sided = None if objective.edges is None else is_one_sided[:, 2:]
    is_wanted = xp.isfinite(inverse.stderr_rel_error).all(axis=1) & is_kept.any(axis=1)
    moves = xp.where(is_wanted[:, None, None], to_parameters(axes, basis, directions), np.nan)

    def along(nodes: Array, lines: Array) -> Array:
        return xp.moveaxis(nodes[:, :, None] * lines, 3, 1).reshape(-1, count, size)

    step = ladder_steps(depth, dtype)[_DRIFT_ROW, 0, 0]
    again = step * xp.stack([xp.ones((count, 2), dtype), xp.where(is_one_sided[:, :2], 2, -1)])
    way_out = to_parameters(axes, basis, (axes.way_out * scale)[..., None])[..., 0]
    points = [
        along(ladder_nodes(depth, is_one_sided[:, :2], dtype), moves[..., :2]),
        along(ladder_nodes(_MIXTURE_STEPS, is_one_sided[:, 2:], dtype) / 2, moves[..., 2:]),
        inverse.newton_step
        + way_out
        + xp.concatenate([along(again, moves[..., :2]), 0 * moves[None, ..., 0]]),
    ]
    values, calls = objective.evaluate(xp.concatenate(points))
    long, short, shifted = xp.split(
        objective.total(values - axes.centre), [4 * depth, len(values) - 5]
    )

    in_steps = directions / scale[..., None]
    value = xp.where(is_kept[..., None] & is_kept[:, None], matrix.value, 0)
    predicted = (in_steps * (value @ in_steps)).sum(axis=1)
    rise, lengths = predicted[:, :2], xp.abs(directions).sum(axis=1)
    # A long move is a difference of large ones along stiff lines, and has their rounding.
    long_noise = noise + (objective.eps * xp.sqrt(rise) * lengths[:, :2])[..., None]
    long = xp.swapaxes(long.reshape(2 * depth, 2, count, -1), 1, 2)
    if objective.has_solver:
        jumps = solver_noise(objective, long, long_noise, is_one_sided[:, :2])
        long_noise = xp.fmax(long_noise, xp.minimum(jumps, MAX_NOISE * rise[..., None]))
    lines = examine_lines(objective, long, long_noise, rise, is_one_sided[:, :2])
    first, second = (part.T for part in xp.split(shifted[:4, :, 0] - shifted[4, :, 0], 2))
    after = xp.where(is_one_sided[:, :2], second - 2 * first, first + second) / step**2
    before, spread = (
        xp.where(is_one_sided[:, :2], part[_DRIFT_ROW - 1], part[_DRIFT_ROW]) for part in lines[:2]
    )
    # One mode in the mixture has only its share of the curvature to lose.
    max_drift = np.array([_MAX_DRIFT, min(_MAX_DRIFT, 2.5 * _MAX_DRIFT / size)], dtype)
    is_steady = xp.abs(after - before) <= max_drift * rise + 2 * COVERAGE * spread
    is_steady &= lines.is_steady | is_one_sided[:, :2]  # on an edge a slope leads nowhere

    short = xp.swapaxes(short[..., 0].reshape(2 * _MIXTURE_STEPS, -1, count), 1, 2)
    short_noise = noise[..., 0] + objective.eps * xp.abs(short[:_MIXTURE_STEPS])
    quotients, spread = second_quotients(short, short_noise, sided)
    mixtures = extrapolate(4 * quotients, 4 * spread, sided, 0.0)  # their steps were halved

    rounding = BACKWARD_ERROR * xp.finfo(dtype).eps * lengths**2
    gap = xp.concatenate([lines.curvature.value, mixtures.value], axis=1) - predicted
    allowed = xp.concatenate([lines.curvature.error, mixtures.error], axis=1) + rounding
    allowed += errors_between(matrix, is_kept, in_steps)
    slope, slope_error = (
        xp.where(is_kept, part, 0)[..., None]
        for part in (axes.lines.slope.value, axes.lines.slope.error)
    )
    slope_gap = lines.slope.value - (slope * in_steps[..., :2]).sum(axis=1)
    slope_allowed = lines.slope.error + (slope_error * xp.abs(in_steps[..., :2])).sum(axis=1)
    # A slope matters only for where the minimum is, so it may be off by far more than a curvature.
    slope_agrees = xp.abs(slope_gap) <= xp.sqrt((slope_allowed + rounding[:, :2]) * rise)
    is_plain = (lines.is_smooth & lines.is_curved & is_steady & slope_agrees).all(axis=1)
    excess = xp.where(is_plain, (xp.abs(gap) / allowed).max(axis=1), np.inf)
    return xp.where(is_kept.any(axis=1), excess, 0), calls


def _choose_directions(
    objective: Objective,
    basis: Array | None,
    axes: Axes,
    matrix: Matrix,
    inverse: Inverse,
    noise: Array,
) -> tuple[Array, Array]:
    """The directions `(F, n, m)` for `confirm`, of which two are long; and which are one-sided.

    Each goes inwards along every one-sided line, stays within the edges, and takes no line beyond
    a step that had to be shortened.
    """
    xp, scale, steps = namespace(matrix.value), axes.scale, axes.steps
    size, dtype = scale.shape[1], scale.dtype
    weights = (
        irregular(size, Stream.PLAIN_MODES) / np.linalg.norm(irregular(size, Stream.PLAIN_MODES))
    ).astype(dtype)
    long = xp.stack([inverse.softest, (inverse.modes * weights).sum(axis=2)], axis=2)
    long = xp.sqrt(xp.maximum(1, VISIBLE_RISE * noise))[..., None] * long
    lengths = matrix.lengths * (~axes.is_held & ~inverse.is_pinned)
    short = (scale * lengths)[..., None] * _opposed_weights(size).astype(dtype)
    directions = xp.concatenate([long, short], axis=2)

    is_short = (scale**2 < SHORT_STEP * steps.rise)[..., None]
    reach = 1 / xp.maximum((is_short * xp.abs(directions) / scale[..., None]).max(axis=1), 1)
    if objective.edges is None:
        return directions * reach[:, None], xp.zeros(reach.shape, bool)
    across = directions * steps.is_one_sided[..., None]
    directions = xp.where(across.sum(axis=1, keepdims=True) < 0, -directions, directions)
    directions = xp.where(steps.is_one_sided[..., None], xp.abs(directions), directions)
    is_one_sided = (across != 0).any(axis=1)
    backward, forward = objective.room(to_parameters(axes, basis, directions).mT)
    room = xp.where(is_one_sided, forward, xp.minimum(backward, forward))
    return directions * xp.minimum(reach, WITHIN_ROOM * room)[:, None], is_one_sided


def _opposed_weights(size: int) -> np.ndarray:
    """Irregular weights `(n, log2 n)`, whose signs are the binary digits of the row's number."""
    places = np.arange(max((size - 1).bit_length(), 1))
    signs = 1 - 2 * (np.arange(size)[:, None] >> places & 1)
    return signs * np.abs(irregular((size, len(places)), Stream.PLAIN_MIXTURES)) / (2 * size**0.25)
