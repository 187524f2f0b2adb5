"""Looks for a way down where the slope shows none: off a plateau, a saddle or an inflection."""

from dataclasses import replace

import numpy as np

from jaxcov._derivatives.differences.ladder import RESOLVED
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.iterate import Iterate
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.preconditioner import find_axis_steps

MIN_FALL = 1e-6  # a smaller fall moves no limit by a noticeable part of a standard error
_LENGTHS = 2.0 ** np.arange(-7, 13)  # from a shallow dip beside an inflection to a long plateau
_MAX_RISE = 1.0  # beyond such a rise, a lower point would belong to another minimum
_MIN_PLATEAU_LENGTH = 0.2  # a line that has not risen by here is on a plateau
_BISECTIONS = 10  # between the plateau and its wall, where any dip must lie
_MAX_CANDIDATES = 4  # low points that are tested against the noise beside them
_MAX_SUSPECTS = 8  # each takes up to 80 calls, and a later round can try others
_SAME_RATE = 0.1  # parameters that keep their ratios this well along a move are on one ray
_SHRINKS = 4.0 ** -np.arange(1, 26)  # of a parameter, down to its own rounding


def find_lower_point(
    objective: Objective,
    here: Iterate,
    directions: Array,
    goal: float,
    suspects: Array | None = None,
) -> Iterate | None:
    """Look far along the rows of `directions` (k, n) and along the axes, and then towards zero.

    Plateaus lie along the axes, as when the logarithm of a variance is far below zero. A point
    counts as lower only if noise cannot explain its fall. A large model has too many axes to try,
    so there a few of the `suspects` (n,) are tried singly, and all of them together.
    """
    min_fall = max(goal**2, MIN_FALL, RESOLVED * objective.noise(here.value))
    if suspects is None:
        axes = np.eye(len(here.x), dtype=bool)
        steps = find_axis_steps(objective.base_at(here.x, here.value))
    else:
        axes, steps = (
            _choose_axes(here.x, suspects),
            np.copysign(here.preconditioner.scales, here.x),
        )
    moves = np.vstack([directions, axes * steps])
    points, falls = _scan_lines(objective, here, np.vstack([moves, -moves]), min_fall)
    for x, fall in zip(points, falls):
        if fall > min_fall and fall > RESOLVED * objective.noise_beside(x, here.x - x):
            return replace(here, x=x, value=here.value - float(fall), distance=np.inf)

    masks = np.vstack([axes, find_scaled_groups(here.x, directions)])
    groups = np.array(list({mask.tobytes(): mask for mask in masks}.values()))
    points, values = shrink_towards_zero(objective, here, groups, min_fall)
    if values.size and values.min() < here.value - min_fall:
        x, value = points[values.argmin()], float(values.min())
        if here.value - value > RESOLVED * objective.noise_beside(x, x * (x != here.x)):
            return jump_to(objective, here, x, value)
    return None


def _choose_axes(x: Array, suspects: Array) -> Array:
    """Return masks (k, n) for the suspects that are furthest from zero, and one for them all."""
    which = np.flatnonzero(suspects)
    chosen = which[np.argsort(-np.abs(x[which]))[:_MAX_SUSPECTS]]
    singly = chosen[:, None] == np.arange(len(x))
    return np.vstack([singly, suspects]) if len(which) > 1 else singly


def _scan_lines(
    objective: Objective, here: Iterate, moves: Array, min_fall: float
) -> tuple[Array, Array]:
    """Return the lowest points of the few best lines, and their falls, the greatest first.

    Each line is followed in doubling lengths until it has risen. One that stays level and then
    rises is bisected, since a dip at the foot of the wall may be narrow.
    """
    lowest, best_length = np.zeros(len(moves)), np.zeros(len(moves))

    def points(line: Array, lengths: Array) -> Array:
        domain = objective.domain
        return np.clip(here.x + lengths[:, None] * moves[line], domain.lower, domain.upper)

    def measure_rises(line: Array, lengths: Array) -> Array:
        rises = objective(points(line, lengths)) - here.value
        lower = rises < lowest[line]
        lowest[line[lower]], best_length[line[lower]] = rises[lower], lengths[lower]
        return rises

    line, level_length = np.arange(len(moves)), np.zeros(len(moves))
    for length in _LENGTHS:
        rises = measure_rises(line, np.full(len(line), length))
        level_length[line[rises <= min_fall]] = length
        line = line[rises < _MAX_RISE]
    line = np.flatnonzero((level_length > _MIN_PLATEAU_LENGTH) & (level_length < _LENGTHS[-1]))
    low, high = level_length[line], 2 * level_length[line]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_level = measure_rises(line, middle) <= min_fall
        low, high = np.where(is_level, middle, low), np.where(is_level, high, middle)
    best = np.argsort(lowest)[:_MAX_CANDIDATES]
    return points(best, best_length[best]), -lowest[best]


def find_scaled_groups(x: Array, moves: Array) -> Array:
    """For each move (k, n), flag the parameters that it scales most, and by the same factor."""
    rates = moves / np.where(x == 0, np.inf, x)
    fastest = np.take_along_axis(rates, np.abs(rates).argmax(axis=1)[:, None], axis=1)
    return np.asarray(np.abs(rates - fastest) < _SAME_RATE * np.abs(fastest))


def shrink_towards_zero(
    objective: Objective, here: Iterate, groups: Array, min_change: float
) -> tuple[Array, Array]:
    """Shrink each of the `groups` (k, n) until the function rises. Return the points and values.

    A parameter that has run off to 1e11, as degrees of freedom do, has all its effect in the last
    billionth of the way back, which even steps pass over. A group is left out if even at zero it
    changes the value by less than `min_change`.
    """
    lower, upper = objective.domain.lower, objective.domain.upper
    at_zero = objective(np.clip(np.where(groups, 0, here.x), lower, upper))
    groups = groups[~(np.abs(at_zero - here.value) < min_change)]
    points, values = [np.empty((0, len(here.x)))], [np.empty(0)]
    for factor in _SHRINKS:
        if not groups.size:
            break
        wanted = np.where(groups, factor * here.x, here.x)
        found = objective(x := np.clip(wanted, lower, upper))
        low = found < here.value + _MAX_RISE
        points.append(x[low])
        values.append(found[low])
        groups = groups[low & (x == wanted).all(axis=1)]
    return np.vstack(points), np.concatenate(values)


def jump_to(objective: Objective, here: Iterate, x: Array, value: float) -> Iterate:
    """Move to a point so far from `here` that nothing learnt there holds."""
    return Iterate.at(x, value, here.preconditioner).reset_preconditioner(objective)
