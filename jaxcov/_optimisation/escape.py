"""Looks for a way down where the slope shows none: off a plateau, a saddle or an inflection."""

from dataclasses import replace

import numpy as np

from jaxcov._arrays import Array, irregular
from jaxcov._differences.ladder import RESOLVED
from jaxcov._optimisation.descent import Iterate
from jaxcov._optimisation.frames import axis_frame, fresh_frame
from jaxcov._optimisation.objective import Objective

WORTHWHILE = 1e-6  # a smaller fall moves no limit by a noticeable part of a standard error
_LENGTHS = 2.0 ** np.arange(-7, 13)  # from a shallow dip beside an inflection to a long plateau
_RISEN = 1.0  # beyond such a rise, a lower point would belong to another minimum
_LEVEL_LENGTH = 0.2  # a line that has not risen by here is on a plateau
_BISECTIONS = 10  # between the plateau and its wall, where any dip must lie
_MOST_CANDIDATES = 4
_SHRINKS = 4.0 ** -np.arange(1, 26)  # of a parameter, down to its own rounding
_NOISE_SPAN = 2.0**-7  # of a move: the function is a parabola over it, yet its rounding changes
_NOISE_POINTS = 7


def lower_point(
    objective: Objective, here: Iterate, directions: Array, goal: float
) -> Iterate | None:
    """A point clearly lower along the rows of `directions` or along an axis, if there is one.

    Plateaus lie along the axes, as when the logarithm of a variance is far below zero.
    """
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
        if -lowest[best] > least and -lowest[best] > RESOLVED * local_noise(
            objective, x, here.x - x
        ):
            return replace(here, x=x, value=here.value + float(lowest[best][0]), distance=np.inf)
    x, values = nearer_zero(objective, here, np.arange(len(here.x)), least)
    if values.size and values.min() < here.value - least:
        x, value = x[values.argmin()], float(values.min())
        if here.value - value > RESOLVED * local_noise(objective, x, x * (x != here.x)):
            return afresh(objective, x, value)
    return None


def nearer_zero(
    objective: Objective, here: Iterate, axes: Array, level: float
) -> tuple[Array, Array]:
    """Points with one of the `axes` shrunk ever further, and their values, until these rise.

    A parameter that has run off to 1e11, as degrees of freedom do, has all its effect in the last
    billionth of the way back, which even steps pass over. One that is within `level` of its value
    here even at zero is left out.
    """

    def shrunk(axes: Array, factor: float) -> Array:
        points = np.tile(here.x, (len(axes), 1))
        points[np.arange(len(axes)), axes] *= factor
        return np.asarray(np.clip(points, objective.domain.lower, objective.domain.upper))

    axes = axes[~(np.abs(objective(shrunk(axes, 0)) - here.value) < level)]
    points, values = [np.empty((0, len(here.x)))], [np.empty(0)]
    for factor in _SHRINKS:
        if not axes.size:
            break
        x = shrunk(axes, factor)
        found = objective(x)
        low = found < here.value + _RISEN
        points.append(x[low])
        values.append(found[low])
        axes = axes[low & (x[np.arange(len(axes)), axes] == factor * here.x[axes])]  # or a bound
    return np.vstack(points), np.concatenate(values)


def afresh(objective: Objective, x: Array, value: float) -> Iterate:
    """A point so far from the last that the function's scales must be found again."""
    return Iterate.at(x, value, fresh_frame(objective, x, value))


def local_noise(objective: Objective, x: Array, inward: Array) -> float:
    """The scatter of a few values about a parabola, just beside `x` on the side of `inward`."""
    spans = _NOISE_SPAN * np.abs(irregular(_NOISE_POINTS, 11))
    values = objective(x + spans[:, None] * inward)
    if np.isnan(values).any():
        return np.inf
    values = values - values[0]
    return float(np.ptp(values - np.polyval(np.polyfit(spans, values, 2), spans)))
