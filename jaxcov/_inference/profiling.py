"""Follows a profile likelihood out to its limit.

The root of the deviance is nearly linear in the distance from the minimum, and each refit gives
its slope too. So Newton's method reaches the limit in two or three refits.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxcov._evaluators.evaluator import OutOfCalls
from jaxcov._optimisation.escape import local_noise
from jaxcov._optimisation.frames import inverse
from jaxcov._optimisation.minimum import Minimum
from jaxcov._optimisation.refit import Refit, Refitter

LOWER_MINIMUM = 0.01  # a deviance this far below zero belongs to another minimum
_WAYPOINT = 0.5  # of the way out: the first refit, which guides the next and draws the curve
_CLOSE = 1e-3  # in the root: Newton's correction from here is good to about its square
_STIFFNESS = 400  # of the spring over the distance: enough to hold a profile that bends back
_LEAST_ROOT = 0.5  # nearer the minimum, the force over the root says little of the slope
_MOST_GROWTH = 4  # of the distance, from one refit to the next
_STUCK = 3e-4  # of the distance: a Newton step this short against an edge is the domain's end
_HELD_BACK = 0.5  # the step that may remain there, of a spring stretched by 20 or so
_FARTHEST = 1e6  # standard errors, beyond which an interval is called open
_ORDINARY_DISTANCE = 10  # standard errors; further out, rounding may have overtaken the function
_LOUD = 1e-3, 30  # noise above this, and so many times the minimum's, would move a limit
_LEVEL = 0.02  # the change in deviance, over half the distance, of a profile that has flattened
_OVERFLOW = 80  # a flat profile that ends in NaN beyond this has only overflowed an exponential
_CORNERED = 0.02  # of the distance: how near a doubtful refit is approached before giving up
_ON_BOUND = 1e-9  # standard errors: the margin by which a constraint keeps clear of a bound
_SECOND_CHANCES = 2  # a doubtful refit may be an accident of its start
_MOST_REFITS = 60


class Side(NamedTuple):
    """One end of an interval. `curve` maps values to deviances."""

    limit: float
    status: str
    curve: dict[float, float]


class _Point(NamedTuple):
    refit: Refit
    distance: float  # of the held quantity from its estimate
    deviance: float
    force: float  # outwards

    @property
    def root(self) -> float:
        return float(np.sqrt(max(self.deviance, 0)))

    @property
    def slope(self) -> float:
        """Of the root."""
        return self.force / max(self.root, _LEAST_ROOT)


@dataclass
class _Walk:
    """The search on one side. `ceiling` is the least distance at which a refit was doubtful."""

    refitter: Refitter
    minimum: Refit
    sign: int
    target: float
    thorough: bool  # verify every refit, and not only the last
    points: list[_Point] = field(default_factory=list)
    ceiling: float = np.inf

    @property
    def unit(self) -> float:
        return self.refitter.unit(self.minimum)

    @property
    def inner(self) -> _Point:
        return max((p for p in self.points if p.root < self.target), key=lambda p: p.distance)

    @property
    def close(self) -> float:
        return max(_CLOSE, self.refitter.objective.blur**2)

    def is_level(self, point: _Point) -> bool:
        halfway = [p for p in self.points if p.distance <= point.distance / 2]
        before = max(halfway, key=lambda p: p.distance, default=point)
        return before is not point and abs(point.deviance - before.deviance) < _LEVEL

    def point(self, refit: Refit) -> _Point:
        distance = self.sign * float(refit.held[0] - self.minimum.held[0])
        return _Point(
            refit,
            distance,
            2 * (refit.value - self.minimum.value),
            self.sign * float(refit.force[0]),
        )

    def next_distance(self) -> float:
        """Newton's guess, with a correction for bending, if it lies within the bracket."""
        low = self.inner.distance
        high = min(
            [
                self.ceiling,
                *(p.distance for p in self.points if p.root >= self.target and p.distance > low),
            ]
        )
        *earlier, last = self.points
        if not earlier:
            return min(_WAYPOINT * self.target * self.unit, high / 2)
        short = self.target - last.root
        step = short / last.slope if last.slope > 0 else np.inf
        back = earlier[-1].root - last.root
        if last.root > _LEAST_ROOT and np.isfinite(step) and abs(back) > abs(short) / 2:
            bend = (earlier[-1].distance - last.distance - back / last.slope) * (short / back) ** 2
            step += bend * (abs(bend) < abs(step) / 2)
        guess = min(last.distance + step, _MOST_GROWTH * low + self.target * self.unit)
        if high == np.inf and guess <= low:
            return 2 * low + self.unit
        return guess if low < guess < high else (low + high) / 2

    def refit_at(self, distance: float) -> _Point:
        # Of refits stuck at one place, the latest knows the force there best.
        near = sorted(self.points, key=lambda p: -round(abs(p.distance / distance - 1) / _STUCK))
        near.reverse()
        start, held = near[0], self.minimum.held + self.sign * distance
        guesses = [self.refitter.predicted(start.refit, held)]
        if len(near) > 1 and abs(apart := near[1].distance - start.distance) > _STUCK * distance:
            x, other = start.refit.iterate.x, near[1].refit.iterate.x
            guesses.append(x + (other - x) * (distance - start.distance) / apart)
        slope = start.slope if start is not self.points[0] else 1 / self.unit
        root = np.clip(start.root + slope * (distance - start.distance), 0, self.target)
        span = min(distance, self.target / slope) if slope > 0 else distance
        stiffness = _STIFFNESS / span**2
        if len(start.refit.iterate.pressed) and distance > start.distance:
            # Pull no harder than would show the domain to end: a curved edge is hard to follow.
            enough = self.target**2 / 2 / (_STUCK * max(distance, self.unit))
            stiffness = max(
                min(stiffness, enough / (distance - start.distance)), _STIFFNESS / distance**2
            )
        refit, objective = self.refitter(
            start.refit,
            [guess for guess in guesses if guess is not None],
            held,
            np.array([self.sign * root * max(slope, 0)]),
            np.array([stiffness]),
        )
        found = self.point(refit)
        if found.deviance < -LOWER_MINIMUM:
            return found
        overshot = found.root > self.target + _LEAST_ROOT
        if (
            self.thorough
            or overshot
            or not refit.settled
            or abs(found.root - self.target) < self.close
        ):
            verified = self.point(self.refitter.verified(refit, objective))
            if (
                not self.thorough and verified.root < found.root - self.close
            ):  # so may the others be
                self.thorough, self.points = True, self.points[:1]
            return verified
        return found

    def is_loud(self, point: _Point) -> bool:
        """Whether rounding, and not the likelihood, is what the refit has found."""
        if not self.thorough and point.distance < _ORDINARY_DISTANCE * self.unit:
            return False
        objective, here = self.refitter.objective, point.refit.iterate
        back = self.minimum.iterate.x - here.x
        length = np.linalg.norm(inverse(here.frame) @ back)
        noise = local_noise(objective, here.x, back / max(length, 1))
        return bool(max(_LOUD[0], _LOUD[1] * objective.noise(self.minimum.value)) < noise < np.inf)


def interval(minimum: Minimum, parameter: int, target: float) -> list[Side]:
    """Both ends for one of all the parameters."""
    problem = minimum.base.evaluator.problem
    estimate = float(problem.chart.points(minimum.iterate.x)[parameter])
    row = problem.chart.pulled_back(np.eye(1, len(problem.names), parameter))
    if not row.any():
        return [Side(estimate, "found", {estimate: 0.0})] * 2
    if minimum.solution is None:
        return [Side(estimate, "failed", {estimate: 0.0})] * 2
    refitter = Refitter.about(minimum, row, LOWER_MINIMUM)
    start = refitter.at_minimum(minimum.iterate)
    thorough = not minimum.is_plain
    shift = float(problem.chart.offset[0, parameter])
    bounds = problem.constraints.lower[parameter], problem.constraints.upper[parameter]
    sides = []
    for sign, bound in zip((-1, 1), bounds):
        limit, status, curve = follow(refitter, start, sign, target, thorough)
        on_bound = status == "bound" and abs(limit + shift - bound) < _ON_BOUND * refitter.unit(
            start
        )
        shifted = {value + shift: deviance for value, deviance in curve.items()}
        sides.append(Side(float(bound) if on_bound else limit + shift, status, shifted))
    return sides


def follow(refitter: Refitter, minimum: Refit, sign: int, target: float, thorough: bool) -> Side:
    """The held quantity where the root of the deviance is `target`, on the side `sign`."""
    walk = _Walk(refitter, minimum, sign, target, thorough)
    walk.points.append(walk.point(minimum))
    below: list[_Point] = []

    def side(distance: float, status: str) -> Side:
        kept = walk.points + below[:1] * (status == "failed")
        curve = {float(p.refit.held[0]): p.deviance for p in kept}
        return Side(float(minimum.held[0] + sign * distance), status, curve)

    chances, drowned = _SECOND_CHANCES, False
    for _ in range(_MOST_REFITS):
        distance = walk.next_distance()
        try:
            point = walk.refit_at(distance)
            loud = walk.is_loud(point)
        except OutOfCalls:
            break
        drowned |= loud
        unproven = point.root > target - walk.close and not point.refit.settled
        if loud or unproven or point.deviance < -LOWER_MINIMUM:
            walk.ceiling = distance
            below += [point] * (point.deviance < -LOWER_MINIMUM and not drowned)
        else:
            walk.points.append(point)
            if (end := _ending(walk, point)) is not None:
                return side(*end)
        if walk.ceiling - walk.inner.distance < _CORNERED * max(distance, walk.unit):
            if drowned and walk.is_level(walk.inner):
                return side(np.inf, "open")
            if below or not chances:
                break
            walk.ceiling, chances = np.inf, chances - 1
    return side(walk.inner.distance, "failed")


def _ending(walk: _Walk, point: _Point) -> tuple[float, str] | None:
    """The distance and the status, if the walk ends at this point."""
    here, target = point.refit.iterate, walk.target
    remaining = (target - point.root) / point.slope if point.slope > 0 else np.inf
    if abs(point.root - target) < walk.close and abs(remaining) < np.inf:
        return point.distance + remaining, "found"
    if point.root < target and point.distance > _FARTHEST * walk.unit:
        return np.inf, "open"
    if not 0 < remaining < _STUCK * max(point.distance, walk.unit) or not len(here.pressed):
        return None
    if not here.distance < _HELD_BACK:
        return point.distance, "failed"
    overflowed = len(here.planes) and abs(point.refit.held[0]) > _OVERFLOW and walk.is_level(point)
    return (np.inf, "open") if overflowed else (point.distance, "bound")
