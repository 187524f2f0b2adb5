"""Looks for a way down where the slope shows none: off a plateau, a saddle or an inflection."""

from dataclasses import replace

import numpy as np

from jaxcov._derivatives.differences.ladder import RESOLVED
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.descent import Iterate
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.preconditioner import axis_frame

WORTHWHILE = 1e-6  # a smaller fall moves no limit by a noticeable part of a standard error
_LENGTHS = 2.0 ** np.arange(-7, 13)  # from a shallow dip beside an inflection to a long plateau
_RISEN = 1.0  # beyond such a rise, a lower point would belong to another minimum
_LEVEL_LENGTH = 0.2  # a line that has not risen by here is on a plateau
_BISECTIONS = 10  # between the plateau and its wall, where any dip must lie
_MOST_CANDIDATES = 4
_SAME_RATE = 0.1  # parameters that keep their ratios this well along a move are on one ray
_SHRINKS = 4.0 ** -np.arange(1, 26)  # of a parameter, down to its own rounding


def lower_point(
    objective: Objective, here: Iterate, directions: Array, goal: float
) -> Iterate | None:
    """A point clearly lower along the rows of `directions` or along an axis, if there is one.

    Plateaus lie along the axes, as when the logarithm of a variance is far below zero.
    """
    groups = np.vstack([np.eye(len(here.x), dtype=bool), in_proportion(here.x, directions)])
    groups = np.unique(groups, axis=0)
    directions = np.vstack([directions, axis_frame(objective.base_at(here.x, here.value)).T])
    moves = np.vstack([directions, -directions])
    least = max(goal**2, WORTHWHILE, RESOLVED * objective.noise(here.value))
    lowest, at = np.zeros(len(moves)), np.zeros(len(moves))

    def points(line: Array, lengths: Array) -> Array:
        domain = objective.domain
        return np.clip(here.x + lengths[:, None] * moves[line], domain.lower, domain.upper)

    def rises(line: Array, lengths: Array) -> Array:
        found = objective(points(line, lengths)) - here.value
        lower = found < lowest[line]
        lowest[line[lower]], at[line[lower]] = found[lower], lengths[lower]
        return found

    line, level = np.arange(len(moves)), np.zeros(len(moves))
    for length in _LENGTHS:
        found = rises(line, np.full(len(line), length))
        level[line[found <= least]] = length
        line = line[found < _RISEN]
    line = np.flatnonzero((level > _LEVEL_LENGTH) & (level < _LENGTHS[-1]))
    low, high = level[line], 2 * level[line]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        flat = rises(line, middle) <= least
        low, high = np.where(flat, middle, low), np.where(flat, high, middle)

    for best in np.argsort(lowest)[:_MOST_CANDIDATES, None]:
        x = points(best, at[best])[0]
        if -lowest[best] > least and -lowest[best] > RESOLVED * objective.noise_beside(
            x, here.x - x
        ):
            return replace(here, x=x, value=here.value + float(lowest[best][0]), distance=np.inf)
    x, values = nearer_zero(objective, here, groups, least)
    if values.size and values.min() < here.value - least:
        x, value = x[values.argmin()], float(values.min())
        if here.value - value > RESOLVED * objective.noise_beside(x, x * (x != here.x)):
            return afresh(objective, x, value)
    return None


def in_proportion(x: Array, moves: Array) -> Array:
    """For each move, a mask of the parameters that it scales most, and by the same factor."""
    rates = moves / np.where(x == 0, np.inf, x)
    fastest = np.take_along_axis(rates, np.abs(rates).argmax(axis=1)[:, None], axis=1)
    return np.asarray(np.abs(rates - fastest) < _SAME_RATE * np.abs(fastest))


def nearer_zero(
    objective: Objective, here: Iterate, groups: Array, level: float
) -> tuple[Array, Array]:
    """Points with one masked group shrunk ever further, and their values, until these rise.

    A parameter that has run off to 1e11, as degrees of freedom do, has all its effect in the last
    billionth of the way back, which even steps pass over. A group is left out if even at zero it
    changes the value by less than `level`.
    """
    lower, upper = objective.domain.lower, objective.domain.upper
    at_zero = objective(np.clip(np.where(groups, 0, here.x), lower, upper))
    groups = groups[~(np.abs(at_zero - here.value) < level)]
    points, values = [np.empty((0, len(here.x)))], [np.empty(0)]
    for factor in _SHRINKS:
        if not groups.size:
            break
        wanted = np.where(groups, factor * here.x, here.x)
        found = objective(x := np.clip(wanted, lower, upper))
        low = found < here.value + _RISEN
        points.append(x[low])
        values.append(found[low])
        groups = groups[low & (x == wanted).all(axis=1)]
    return np.vstack(points), np.concatenate(values)


def afresh(objective: Objective, x: Array, value: float) -> Iterate:
    """A point so far from the last that the function's scales must be found again."""
    return Iterate.at(x, value, np.empty((0, 0))).rescaled(objective)
