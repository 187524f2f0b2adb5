"""Tests the measured Hessians against fresh values, along directions that they were not taken on.

There are two tests. Short mixtures of the axes show what the stencils have missed. Long lines along
the modes show what inversion would magnify. Each test names its points and says how to judge their
values, so that `confirm` can evaluate the points of both in one call.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxcov._linalg.array_library import namespace
from jaxcov._linalg.arrays import Stream, irregular
from jaxcov._plain.inversion import Inverse, Way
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
from jaxcov._thresholds import BACKWARD_ERROR, COVERAGE

_MAX_DRIFT = 0.1  # of a curvature, over the Newton step: it would move a standard error by 5%
_DRIFT_ROW = 3  # of a ladder: the step of 1/4 at which that curvature is taken again
_MIXTURE_STEPS = 3  # the fewest that show their own truncation
_WEIGHT_UNIT = 2.0**-10  # of a step: weights of so few bits keep a point exact far from zero


class Test(NamedTuple):
    """Moves `(m, F, n)`, and how to judge the rises `(m, F, forms)` after them.

    The judgement `(F,)` is the largest discrepancy, as a multiple of its bound.
    """

    moves: Array
    judge: Callable[[Array], Array]


class _Aim(NamedTuple):
    """What the matrix says of m directions. The first two are columns `(F, n, m)`."""

    in_steps: Array
    moves: Array  # of the parameters
    is_one_sided: Array
    length: Array  # the sum of a direction's weights on the scaled lines
    curvature: Array
    rounding: Array  # of that curvature
    error: Array  # a bound on all its errors


def confirm(
    objective: Objective, axes: Axes, is_wanted: Array, *tests: Test
) -> tuple[Array, Array]:
    """The worst judgement of the tests, for the fits `(F,)` that are wanted, and their calls."""
    xp = namespace(axes.rises)
    moves = xp.concatenate([test.moves for test in tests])
    values, calls = objective.evaluate(xp.where(is_wanted[:, None], moves, np.nan))
    rises, excess = objective.total(values - axes.centre), 0
    for test in tests:
        excess = xp.maximum(excess, test.judge(rises[: len(test.moves)]))
        rises = rises[len(test.moves) :]
    return excess, calls


def count_confirming(size: int, depth: int) -> int:
    """The most calls of both tests."""
    return 4 * depth + 2 * _MIXTURE_STEPS * _opposed_weights(size).shape[1] + 5


def along_mixtures(objective: Objective, axes: Axes, matrix: Matrix) -> Test:
    """Mix the steps of the pairs, with signs such that every two are opposed in some mixture.

    The stencils moved each pair together. So this shows a kink such as |a b|, a wrong pattern of
    terms, and a pair that only seemed not to interact.
    """
    xp, size, dtype = namespace(matrix.value), axes.scale.shape[1], matrix.value.dtype
    directions = (axes.scale * matrix.lengths)[..., None] * _opposed_weights(size).astype(dtype)
    aim = _take_aim(objective, axes, matrix, directions)
    sided = None if objective.edges is None else aim.is_one_sided

    def judge(rises: Array) -> Array:
        rises = _by_line(rises, 2 * _MIXTURE_STEPS)[..., 0]
        noise = _whole_noise(objective, axes)[..., 0]
        noise = noise + objective.eps * xp.abs(rises[:_MIXTURE_STEPS])
        quotients, spread = second_quotients(rises, noise, sided)
        found = extrapolate(4 * quotients, 4 * spread, sided, 0.0)  # the steps were halved
        return (xp.abs(found.value - aim.curvature) / (found.error + aim.error)).max(axis=1)

    nodes = ladder_nodes(_MIXTURE_STEPS, aim.is_one_sided, dtype) / 2
    return Test(_along(nodes, aim.moves), judge)


def along_modes(objective: Objective, axes: Axes, inverse: Inverse, way: Way) -> Test:
    """Take whole ladders, a standard error long, on the softest mode and on a mixture of all.

    Their curvature is taken again after the Newton step, because just beside a curved ridge of
    minima it is real, but is due to the optimiser's tolerance alone. That step also goes further
    along any level line, since a curvature may vanish with the one that is running away. The
    judgement is infinite if either line is not plain.
    """
    xp, (count, size), dtype = namespace(axes.scale), axes.scale.shape, axes.scale.dtype
    whole_noise, weights = _whole_noise(objective, axes), irregular(size, Stream.PLAIN_MODES)
    mixture = (inverse.modes * (weights / np.linalg.norm(weights)).astype(dtype)).sum(axis=2)
    directions = xp.stack([inverse.softest, mixture], axis=2)
    directions = xp.sqrt(xp.maximum(1, VISIBLE_RISE * whole_noise[..., :1])) * directions
    aim = _take_aim(objective, axes, inverse.kept, directions)
    depth, is_one_sided, rise = len(axes.rises) // 2, aim.is_one_sided, aim.curvature

    step = ladder_steps(depth, dtype)[_DRIFT_ROW, 0, 0]
    again = step * xp.stack([xp.ones((count, 2), dtype), xp.where(is_one_sided, 2, -1)])
    way_out = axes.to_parameters((axes.way_out * axes.scale)[..., None])[..., 0]
    shifted = xp.concatenate([_along(again, aim.moves), 0 * aim.moves[None, ..., 0]])
    ladders = _along(ladder_nodes(depth, is_one_sided, dtype), aim.moves)

    def judge(rises: Array) -> Array:
        own, later = _by_line(rises[: len(ladders)], 2 * depth), rises[len(ladders) :]
        # A long move is a difference of large ones along stiff lines, and has their rounding.
        noise = whole_noise + (objective.eps * xp.sqrt(rise) * aim.length)[..., None]
        if objective.has_solver:
            jumps = solver_noise(objective, own, noise, is_one_sided)
            noise = xp.fmax(noise, xp.minimum(jumps, MAX_NOISE * rise[..., None]))
        lines = examine_lines(objective, own, noise, rise, is_one_sided)

        first, second = (part.T for part in xp.split(later[:4, :, 0] - later[4, :, 0], 2))
        after = xp.where(is_one_sided, second - 2 * first, first + second) / step**2
        before, spread = (
            xp.where(is_one_sided, part[_DRIFT_ROW - 1], part[_DRIFT_ROW])
            for part in (lines.quotients, lines.quotient_noise)
        )
        # One mode in the mixture has only its share of the curvature to lose.
        max_drift = np.array([_MAX_DRIFT, min(_MAX_DRIFT, 2.5 * _MAX_DRIFT / size)], dtype)
        is_steady = xp.abs(after - before) <= max_drift * rise + 2 * COVERAGE * spread
        is_steady &= lines.is_steady | is_one_sided  # on an edge a slope leads nowhere

        # A slope matters only for where the minimum is, so it may be off by far more.
        slope, slope_error = (
            xp.where(inverse.is_kept, part, 0)[..., None]
            for part in (axes.lines.slope.value, axes.lines.slope.error)
        )
        slope_gap = lines.slope.value - (slope * aim.in_steps).sum(axis=1)
        allowed = lines.slope.error + (slope_error * xp.abs(aim.in_steps)).sum(axis=1)
        slope_agrees = xp.abs(slope_gap) <= xp.sqrt((allowed + aim.rounding) * rise)

        excess = xp.abs(lines.curvature.value - rise) / (lines.curvature.error + aim.error)
        is_plain = lines.is_smooth & lines.is_curved & is_steady & slope_agrees
        return xp.where(is_plain, excess, np.inf).max(axis=1)

    return Test(xp.concatenate([ladders, way.newton_step + way_out + shifted]), judge)


def _take_aim(objective: Objective, axes: Axes, matrix: Matrix, directions: Array) -> _Aim:
    """Fit columns `(F, n, m)` of weights on the scaled lines to the domain, and predict them.

    Each goes inwards along every one-sided line, stays within the edges, and takes no line beyond
    a step that had to be shortened.
    """
    xp, scale, steps = namespace(matrix.value), axes.scale[..., None], axes.steps
    reach = 1 / xp.maximum((axes.is_short[..., None] * xp.abs(directions) / scale).max(axis=1), 1)
    is_one_sided = xp.zeros(reach.shape, bool)
    if objective.edges is not None:
        across = directions * steps.is_one_sided[..., None]
        directions = xp.where(across.sum(axis=1, keepdims=True) < 0, -directions, directions)
        directions = xp.where(steps.is_one_sided[..., None], xp.abs(directions), directions)
        is_one_sided = (across != 0).any(axis=1)
        backward, forward = objective.room(axes.to_parameters(directions).mT)
        room = xp.where(is_one_sided, forward, xp.minimum(backward, forward))
        reach = xp.minimum(reach, WITHIN_ROOM * room)
    directions = directions * reach[:, None]

    in_steps, length = directions / scale, xp.abs(directions).sum(axis=1)
    rounding = BACKWARD_ERROR * xp.finfo(scale.dtype).eps * length**2
    return _Aim(
        in_steps=in_steps,
        moves=axes.to_parameters(directions),
        is_one_sided=is_one_sided,
        length=length,
        curvature=(in_steps * (matrix.value @ in_steps)).sum(axis=1),
        rounding=rounding,
        error=rounding + matrix.errors.between(in_steps, in_steps),
    )


def _along(nodes: Array, lines: Array) -> Array:
    """The moves `(k m, F, n)` to the `nodes` `(k, F, m)` of the `lines` `(F, n, m)`."""
    return (nodes[:, :, None] * lines).transpose(0, 3, 1, 2).reshape(-1, *lines.shape[:2])


def _by_line(rises: Array, n_nodes: int) -> Array:
    """The rises after the moves of `_along`, as `(k, F, m, forms)`."""
    return rises.reshape(n_nodes, -1, *rises.shape[1:]).swapaxes(1, 2)


def _whole_noise(objective: Objective, axes: Axes) -> Array:
    """The deviation `(F, 1, forms)` of the function as one number."""
    return objective.total(axes.term_noise**2)[:, None] ** 0.5


@cache
def _opposed_weights(size: int) -> np.ndarray:
    """Irregular weights `(n, log2 n)`, whose signs are the binary digits of the row's number."""
    places = np.arange(max((size - 1).bit_length(), 1))
    signs = 1 - 2 * (np.arange(size)[:, None] >> places & 1)
    sizes = np.abs(irregular((size, len(places)), Stream.PLAIN_MIXTURES)) / (2 * size**0.25)
    return signs * np.round(sizes / _WEIGHT_UNIT) * _WEIGHT_UNIT
