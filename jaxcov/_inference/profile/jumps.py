"""Profiles of a function that jumps, as a likelihood does in a change point.

Between its jumps such a function is level, so its Hessian calls the parameter undetermined and
Newton's method has no slope to go by. Its limits are found by bisection instead.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from jaxcov._derivatives.differences.ladder import RESOLVED
from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._inference.profile.bracket import LOWER_MINIMUM, MAX_DISTANCE, RESOLUTION
from jaxcov._inference.profile.line import Limit, Line, Point, Status
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.refit import Refit

_MIN_CHANGE = 1e-4  # in the function. Rounding grows through this gradually, and a step does not
_MIN_JUMP = 50  # times that change, or times the scatter of the values just before the jump
_LENGTHS = 4.0 ** np.arange(-1, 6)  # in standard errors, at which a change is looked for
_BISECTIONS = 45  # a change that survives these is no steep part of a continuous function
_HOLDING_WEIGHT = 1e6  # times the squared distance. No slope between jumps then moves a refit


def jumps_near(objective: Objective, minimum: Refit, move: Array) -> bool:
    """Whether the function's first change along `move`, one way or the other, is a jump."""
    change = max(_MIN_CHANGE, RESOLVED * objective.noise(minimum.value))

    def has_changed(value: float) -> bool:
        return abs(value - minimum.value) > change

    return any(_jumps_to(has_changed, objective, minimum, way, change) for way in (move, -move))


def jumps_past_level(line: Line, inner: Point) -> bool:
    """Whether the function passes the level by a jump, on the way out from a point inside."""
    refit, level = inner.refit, line.minimum.value + line.target**2 / 2
    ahead = line.refitter.predict(refit, refit.held + line.direction * line.unit)
    if ahead is None:
        return False
    objective = line.refitter.objective
    with contextlib.suppress(OutOfCalls):
        return _jumps_to(
            lambda value: value > level, objective, refit, ahead - refit.x, _MIN_CHANGE
        )
    return False


def bisect_limit(line: Line) -> Limit:
    """Double the distance until the deviance passes its level, and then bisect."""
    inner, points = line.origin, [line.origin]
    low, high = 0.0, np.inf
    # For a minimum on a jump, the unit may be only the tiny distance to it.
    farthest = MAX_DISTANCE * max(line.unit, float(np.abs(line.start.held).max()))
    status: Status = "open"
    try:
        while high - low > RESOLUTION * line.span(low) and low < farthest:
            distance = (low + high) / 2 if high < np.inf else 2 * low + line.unit
            start = line.refitter.move_to(inner.refit, line.start.held + distance * line.direction)
            if start is None:  # beyond an undeclared edge
                high, status = distance, "bound"
                continue
            weights = np.full(len(start.held), _HOLDING_WEIGHT / line.span(distance) ** 2)
            point = line.locate(line.refitter.refit(start, [], start.held, 0 * weights, weights))
            points.append(point)
            if point.deviance < -LOWER_MINIMUM:
                return Limit("failed", inner.refit.held, inner, points)
            if point.root >= line.target:
                high, status = distance, "found" if point.refit.converged else "failed"
                continue
            inner, low = point, distance
            if distance - line.locate(start).distance > RESOLUTION * line.span(distance):
                return Limit("bound", start.held, inner, points)  # a declared edge cut the move
    except OutOfCalls:
        status = "failed"
    return Limit(status, inner.refit.held, inner, points)


def _jumps_to(
    is_past: Callable[[float], bool], objective: Objective, start: Refit, move: Array, change: float
) -> bool:
    """Find a place along `move` where `is_past` becomes true of the value. Is it by a jump?"""
    low, low_value = 0.0, start.value
    for high in _LENGTHS:
        if np.isnan(high_value := objective.at(start.x + high * move)):
            return False
        if is_past(high_value):
            break
        low, low_value = high, high_value
    else:
        return False

    back = -high * move
    for _ in range(_BISECTIONS):
        if not abs(high_value - low_value) > _MIN_JUMP * change:
            return False
        middle = (low + high) / 2
        if is_past(value := objective.at(start.x + middle * move)) or np.isnan(value):
            high, high_value = middle, value
        else:
            low, low_value = middle, value
    # Noise is discontinuous too, but everywhere.
    scatter = objective.noise_beside(start.x + low * move, back)
    return bool(abs(high_value - low_value) > _MIN_JUMP * scatter)
