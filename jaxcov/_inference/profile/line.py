"""The search for a limit along one line in the held quantities, by refits of a single fit.

`Line` makes the refits, with a penalty that lets them slide along any edge of the domain, and
`find_limit` feeds them to a `Bracket`.
"""

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._inference.profile.bracket import (
    LOWER_MINIMUM,
    MAX_DISTANCE,
    MAX_REFITS,
    RESOLUTION,
    Bracket,
    Outcome,
    Points,
    find_rounding,
    may_overflow,
    root_slope,
    root_tolerance,
)
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.refit import Refit, Refitter
from jaxcov._thresholds import RESOLVED

Status = Literal["found", "bound", "open", "failed"]

# The penalty's weight times the squared distance. It holds even a profile that bends downwards.
PENALTY_WEIGHT = 400
# The edges' multipliers over the penalty's gradient, at a refit that can go no further. Below the
# first ratio a steep function is what stops it. Above the second, f diverges on the edge.
MIN_MULTIPLIER_RATIO, _MAX_MULTIPLIER_RATIO = 0.1, 10
MAX_REMAINING_STEP = 0.5  # of the optimiser at an edge, where the penalty is 20 or 30 such steps

_FAR_OUTSIDE = 0.5  # in the root. A refit so far above the level may be on a saddle


class Point(NamedTuple):
    """A refit as seen from a line."""

    refit: Refit
    distance: float
    deviance: float
    gradient: float  # P', along the line
    slope: float  # r'
    changed_branch: bool = False  # verification took the other parameters to a lower minimum

    @property
    def root(self) -> float:
        return float(np.sqrt(max(self.deviance, 0)))


class Limit(NamedTuple):
    """Where a search ended.

    Attributes:
        status: As in `Profile.lower_status`.
        held: The held quantities at the limit, or for want of one at the last point inside.
        last: The refit nearest to that.
        points: Those that can be drawn as a curve, the start first.
    """

    status: Status
    held: Array
    last: Point
    points: list[Point]

    @property
    def passes_below_minimum(self) -> bool:
        return any(point.deviance < -LOWER_MINIMUM for point in self.points)


@dataclass(frozen=True)
class Line:
    """The profile from `start`, which is inside the level, along a unit vector `direction`.

    Attributes:
        minimum: The point from which deviances are measured.
        unit: The standard error along the line.
        target: The root of the deviance at the level.
        verify_all: Whether to show of every refit that it is a minimum. Otherwise that is shown
            only of those on which a limit depends.
    """

    refitter: Refitter
    minimum: Refit
    start: Refit
    direction: Array
    unit: float
    target: float
    verify_all: bool

    @cached_property
    def origin(self) -> Point:
        return self.locate(self.start)

    @property
    def tolerance(self) -> float:
        return root_tolerance(self.refitter.objective.blur)

    def span(self, distance: float) -> float:
        """The length against which others are judged, at this distance."""
        return max(abs(distance), self.unit)

    def locate(self, refit: Refit) -> Point:
        distance = float(self.direction @ (refit.held - self.start.held))
        deviance = 2 * (refit.value - self.minimum.value)
        gradient = float(self.direction @ refit.gradient)
        slope = float(root_slope(gradient, deviance, self.target))
        return Point(refit, distance, deviance, gradient, slope)

    def has_slope(self, point: Point) -> bool:
        """False for a start at the minimum, where the root has only its Gaussian slope."""
        return point.refit is not self.start or bool(point.refit.gradient.any())

    def refit_at(self, distance: float, known: Sequence[Point]) -> Point:
        """Refit near `distance`, starting from the nearest of the `known` points."""
        point = self.locate(self._refit_unverified(distance, known))
        excess = point.root - self.target
        is_decisive = abs(excess) < self.tolerance or excess > _FAR_OUTSIDE
        needs_proof = self.verify_all or is_decisive or not point.refit.converged
        if point.deviance < -LOWER_MINIMUM or not needs_proof:
            return point
        verified = self.locate(self.refitter.verify(point.refit))
        fell = verified.refit.converged and verified.root < point.root - self.tolerance
        return verified._replace(changed_branch=fell)

    def as_arrays(self, point: Point) -> Points:
        slope = point.slope if self.has_slope(point) else np.nan
        return Points(*np.array([[point.distance], [point.deviance], [slope]]))

    def find_rounding(self, inner: Point, point: Point) -> float:
        """The distance at which rounding sets in between two refits, or infinity."""
        objective, least = self.refitter.objective, self.minimum.value
        (part,) = find_rounding(
            lambda _, points: objective(points) - least,
            inner.refit.x[None],
            point.refit.x[None],
            np.array([objective.noise(least)]),
        )
        return float(inner.distance + part * abs(point.distance - inner.distance))

    def _refit_unverified(self, distance: float, known: Sequence[Point]) -> Refit:
        span = self.span(distance)
        resolution = RESOLUTION * span
        # Of refits at one place the latest comes first, since it knows the gradient there best.
        latest_first = known[::-1]
        nearest, *others = sorted(
            latest_first, key=lambda p: round(abs(p.distance - distance) / resolution)
        )
        start, step = nearest.refit, distance - nearest.distance
        held = start.held + self.direction * step

        # The other parameters are predicted by the quadratic model, and by the secant.
        predicted = self.refitter.predict(start, held)
        guesses = [] if predicted is None else [predicted]
        if others and abs(apart := others[0].distance - nearest.distance) > resolution:
            guesses.append(start.x + (others[0].refit.x - start.x) * step / apart)

        # The gradient is predicted as P' = r r', with the root r taken to be linear.
        slope = nearest.slope if self.has_slope(nearest) else 1 / self.unit
        expected = np.clip(nearest.root + slope * step, 0, self.target) * slope
        gradient = start.gradient + self.direction * (expected - nearest.gradient)

        weight = PENALTY_WEIGHT * max(1 / span, slope / self.target) ** 2
        if start.has_active_edge and step > 0:
            # A large multiplier makes a curved edge hard to follow. This one is just enough to
            # bring Newton's step under the resolution, and so to show that the domain ends.
            enough = self.target**2 / 2 / resolution
            weight = max(min(weight, enough / step), PENALTY_WEIGHT / span**2)
        return self.refitter.refit(start, guesses, held, gradient, np.full(len(held), weight))


def find_limit(line: Line) -> Limit:
    """Follow the line until the deviance reaches its level, or the domain ends."""
    start, unit = line.as_arrays(line.origin), np.array([line.unit])
    bracket = Bracket.starting_at(start, line.target, unit, line.tolerance)
    points = [line.origin]
    below: list[Point] = []

    def accepted() -> list[Point]:
        return [p for p, known in zip(points, bracket.known.distance[0]) if not np.isnan(known)]

    def limit_at(point: Point, status: Status, step: float = 0.0) -> Limit:
        curve = accepted() + (below[:1] if status == "failed" else [])
        return Limit(status, point.refit.held + step * line.direction, point, curve)

    with contextlib.suppress(OutOfCalls):
        for _ in range(MAX_REFITS):
            distance = float(bracket.choose_distance()[0])
            point = line.refit_at(distance, accepted())
            if point.changed_branch and not line.verify_all:
                line = replace(line, verify_all=True)
                bracket.forget_refits(0)
            new, refit = line.as_arrays(point), point.refit
            step = float(bracket.newton_step(new)[0])
            # An edge's multiplier is part of the slope, so there Newton's step shrinks to nothing.
            is_stopped = (
                step < RESOLUTION * line.span(point.distance)
                and line.refitter.multiplier_ratio(refit) >= MIN_MULTIPLIER_RATIO
            )
            lost = _find_failure(line, bracket, points[bracket.inner[0]], point)
            outcome = bracket.classify(new, refit.converged, [is_stopped], lost < np.inf)
            is_open, has_failed = bracket.record(new, outcome, np.array([min(distance, lost)]))
            points.append(point)
            below += [point] * int(outcome[0] == Outcome.BELOW_MINIMUM)
            if outcome == Outcome.AT_LEVEL:
                return limit_at(point, "found", step)
            if outcome == Outcome.AT_EDGE:
                return limit_at(point, "failed" if below else _status_at_edge(line, refit))
            if is_open or has_failed:
                return limit_at(points[bracket.inner[0]], "open" if is_open else "failed")
    return limit_at(points[bracket.inner[0]], "failed")


def _find_failure(line: Line, bracket: Bracket, inner: Point, point: Point) -> float:
    """The distance from which the arithmetic fails, on the way to a new point, or infinity.

    An undeclared edge far out is taken for overflow, until the search has come close to it without
    levelling off.
    """
    refit = point.refit
    is_far_edge = refit.near_undeclared_edge and may_overflow(refit.x, line.minimum.x)
    if is_far_edge and not bracket.retries[0]:
        return min(point.distance, line.find_rounding(inner, point))
    if bracket.may_have_run_off(line.as_arrays(point), refit.converged):
        return line.find_rounding(inner, point)
    return np.inf


def _status_at_edge(line: Line, refit: Refit) -> Status:
    """Tell the end of the domain from a failed refit, and from an edge where f diverges."""
    diverges = (
        refit.near_undeclared_edge and line.refitter.multiplier_ratio(refit) > _MAX_MULTIPLIER_RATIO
    )
    return "bound" if refit.remaining_step < MAX_REMAINING_STEP and not diverges else "failed"


# Profiles of a function that jumps, as a likelihood does in a change point.
#
# Between its jumps such a function is level, so its Hessian calls the parameter undetermined and
# Newton's method has no slope to go by. Its limits are found by bisection instead.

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
