"""Follows a profile likelihood along a line until its deviance reaches a level.

The root of the deviance is nearly linear in the distance from the minimum, and each refit gives
its slope too. So Newton's method reaches the level in two or three refits.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from jaxcov._evaluation.evaluator import OutOfCalls
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.preconditioner import inverse
from jaxcov._optimisation.refit import Refit, Refitter

LOWER_MINIMUM = 0.01  # a deviance this far below zero belongs to another minimum
_WAYPOINT = 0.5  # of the way out: the first refit, which guides the next and draws the curve
_CLOSE = 1e-3  # in the root: Newton's correction from here is good to about its square
_STIFFNESS = 400  # of the spring over the distance: enough to hold a profile that bends back
_LEAST_ROOT = 0.5  # nearer the minimum, the force over the root says little of the slope
_MOST_GROWTH = 4  # of the distance, from one refit to the next
_STUCK = 3e-4  # of the distance: a Newton step this short against an edge is the domain's end
_HELD_BACK = 0.5  # the step that may remain there, of a spring stretched by 20 or so
_BORNE = 0.1  # of the pull; edges that bear less leave a steep function to hold it
_OVERBORNE = 10  # an edge that bears so many times the pull has the function diverge on it
_FARTHEST = 1e6  # standard errors, beyond which an interval is called open
_ORDINARY_DISTANCE = 10  # standard errors; further out, rounding may have overtaken the function
_LOUD = 1e-3, 30  # noise above this, and so many times the minimum's, would move a limit
_LEVEL = 0.02  # the change in deviance, over its last stretch, of a profile that has flattened
_STRETCH = 0.8  # of the distance: where that stretch begins, at the latest
_OVERFLOW = 80  # a flat profile that ends in NaN beyond this has only overflowed an exponential
_CORNERED = 0.02  # of the distance: how near a doubtful refit is approached before giving up
_SECOND_CHANCES = 2  # a doubtful refit may be an accident of its start
_MOST_REFITS = 60


class Point(NamedTuple):
    refit: Refit
    distance: float  # along the line
    deviance: float
    force: float  # outwards

    @property
    def root(self) -> float:
        return float(np.sqrt(max(self.deviance, 0)))

    @property
    def slope(self) -> float:
        """Of the root."""
        return self.force / max(self.root, _LEAST_ROOT)


class End(NamedTuple):
    """Where a walk ended: the held quantities, a profile limit's status, and the last refit."""

    held: Array
    status: str
    refit: Refit


@dataclass
class Walk:
    """From `start`, inside the level, along the unit vector `direction` of the held quantities.

    `unit` is their standard error, and `target` the root of the deviance to be reached.
    """

    refitter: Refitter
    minimum: Refit
    start: Refit
    direction: Array
    unit: float
    target: float
    thorough: bool  # verify every refit, and not only the last
    points: list[Point] = field(init=False)
    below: Point | None = None  # a refit that came under the minimum
    ceiling: float = np.inf  # the least distance at which a refit was doubtful

    def __post_init__(self) -> None:
        self.points = [self._point(self.start)]

    def follow(self) -> End:
        chances, drowned = _SECOND_CHANCES, False
        for _ in range(_MOST_REFITS):
            distance = self._next_distance()
            try:
                point = self.refit_at(distance)
                loud = self._is_loud(point)
            except OutOfCalls:
                break
            inner = self._inner
            # An unsettled refit that falls back from a level stretch is lost in rounding too.
            sunk = not point.refit.settled and point.deviance < inner.deviance - self._close
            drowned |= loud or (sunk and inner.deviance > _LEVEL and self._is_level(inner))
            if point.deviance < -LOWER_MINIMUM and not drowned:
                self.below = self.below or point
            unproven = point.root > self.target - self._close and not point.refit.settled
            if loud or sunk or unproven or point.deviance < -LOWER_MINIMUM:
                self.ceiling = distance
            else:
                self.points.append(point)
                if (end := self._ending(point)) is not None:
                    return end
            inner = self._inner
            if drowned and self.ceiling < 2 * inner.distance and self._is_level(inner):
                return self._end(inner, "open")
            if self.ceiling - inner.distance < _CORNERED * max(distance, self.unit):
                if self.below or not chances:
                    break
                self.ceiling, chances = np.inf, chances - 1
        return self._end(self._inner, "failed")

    def refit_at(self, distance: float) -> Point:
        span = max(abs(distance), self.unit)
        # Of refits stuck at one place, the latest knows the force there best.
        near = sorted(self.points, key=lambda p: -round(abs(p.distance - distance) / span / _STUCK))
        start, *others = reversed(near)
        onward = distance - start.distance
        held = start.refit.held + self.direction * onward
        guesses = [self.refitter.predicted(start.refit, held)]
        if others and abs(apart := others[0].distance - start.distance) > _STUCK * span:
            x = start.refit.iterate.x
            guesses.append(x + (others[0].refit.iterate.x - x) * onward / apart)
        slope = 1 / self.unit if self._at_rest(start) else start.slope
        force = np.clip(start.root + slope * onward, 0, self.target) * slope
        stiffness = _STIFFNESS * max(1 / span, slope / self.target) ** 2
        if len(start.refit.iterate.pressed) and onward > 0:
            # Pull no harder than would show the domain to end: a curved edge is hard to follow.
            enough = self.target**2 / 2 / (_STUCK * span)
            stiffness = max(min(stiffness, enough / onward), _STIFFNESS / span**2)
        refit, objective = self.refitter(
            start.refit,
            [guess for guess in guesses if guess is not None],
            held,
            start.refit.force + self.direction * (force - start.force),
            np.full(len(held), stiffness),
        )
        found = self._point(refit)
        excess = found.root - self.target
        decisive = abs(excess) < self._close or excess > _LEAST_ROOT
        if found.deviance < -LOWER_MINIMUM or not (self.thorough or decisive or not refit.settled):
            return found
        verified = self._point(self.refitter.verified(refit, objective))
        if (
            not self.thorough
            and verified.refit.settled
            and verified.root < found.root - self._close
        ):
            self.thorough, self.points = True, self.points[:1]  # the others may be too high as well
        return verified

    @property
    def _inner(self) -> Point:
        return max((p for p in self.points if p.root < self.target), key=lambda p: p.distance)

    @property
    def _close(self) -> float:
        return max(_CLOSE, self.refitter.objective.blur**2)

    def _at_rest(self, point: Point) -> bool:
        """Whether it is a start with no slope to go by."""
        return point.refit is self.start and not point.refit.force.any()

    def _point(self, refit: Refit) -> Point:
        distance = float(self.direction @ (refit.held - self.start.held))
        deviance = 2 * (refit.value - self.minimum.value)
        return Point(refit, distance, deviance, float(self.direction @ refit.force))

    def _end(self, point: Point, status: str, further: float = 0.0) -> End:
        return End(point.refit.held + further * self.direction, status, point.refit)

    def _next_distance(self) -> float:
        """Newton's guess, with a correction for bending, if it lies within the bracket."""
        low = self._inner.distance
        beyond = (p.distance for p in self.points if p.root >= self.target and p.distance > low)
        high = min([self.ceiling, *beyond])
        *earlier, last = self.points
        if self._at_rest(last):
            return min(_WAYPOINT * self.target * self.unit, high / 2)
        short = self.target - last.root
        step = short / last.slope if last.slope > 0 else np.inf
        back = earlier[-1].root - last.root if earlier else 0.0
        if last.root > _LEAST_ROOT and np.isfinite(step) and abs(back) > abs(short) / 2:
            bend = (earlier[-1].distance - last.distance - back / last.slope) * (short / back) ** 2
            step += bend * (abs(bend) < abs(step) / 2)
        guess, farthest = last.distance + step, _MOST_GROWTH * low + self.target * self.unit
        if low < guess < high:
            return min(guess, farthest)
        if high < np.inf:
            return min((low + high) / 2, farthest)
        return farthest if guess > low else 2 * low + self.unit

    def _ending(self, point: Point) -> End | None:
        here, short = point.refit.iterate, self.target - point.root
        remaining = short / point.slope if point.slope > 0 else np.inf
        if abs(short) < self._close and remaining < np.inf:
            return self._end(point, "found", remaining)
        if short > 0 and point.distance > _FARTHEST * self.unit:
            return self._end(point, "open")
        stuck = 0 < remaining < _STUCK * max(point.distance, self.unit)
        if not stuck or (borne := self.refitter.edges_share(point.refit)) < _BORNE:
            return None
        diverges = len(here.planes) and borne > _OVERBORNE
        if diverges or self.below or not here.distance < _HELD_BACK:
            return self._end(point, "failed")
        overflowed = len(here.planes) and self._travel(point) > _OVERFLOW and self._is_level(point)
        return self._end(point, "open" if overflowed else "bound")

    def _travel(self, point: Point) -> float:
        return float(np.abs(point.refit.iterate.x - self.minimum.iterate.x).max())

    def _is_level(self, point: Point) -> bool:
        earlier = [p for p in self.points if p.distance <= _STRETCH * point.distance]
        before = max(earlier, key=lambda p: p.distance, default=point)
        moved = point.distance - before.distance > _CORNERED * self.unit
        return moved and abs(point.deviance - before.deviance) < _LEVEL

    def _is_loud(self, point: Point) -> bool:
        """Whether rounding, and not the likelihood, is what the refit has found."""
        if not self.thorough and point.distance < _ORDINARY_DISTANCE * self.unit:
            return False
        objective, here = self.refitter.objective, point.refit.iterate
        back = self.minimum.iterate.x - here.x
        noise = objective.noise_beside(
            here.x, back / max(float(np.linalg.norm(inverse(here.frame) @ back)), 1)
        )
        return bool(max(_LOUD[0], _LOUD[1] * objective.noise(self.minimum.value)) < noise < np.inf)
