"""The search for a limit of one parameter, by refits of a single fit.

A `Line` makes the refits that a `Bracket` asks for, with a penalty that lets them slide along any
edge of the domain.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import compress
from typing import NamedTuple

import numpy as np

from jaxcov._evaluation.evaluator import OutOfCalls
from jaxcov._inference.profile.bracket import (
    LOWER_MINIMUM,
    MAX_DISTANCE,
    MAX_REFITS,
    RESOLUTION,
    ROOT_TOLERANCE,
    Bracket,
    Points,
    Refits,
    Rise,
    floored_root,
)
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.refit import Refit, Refitter
from jaxcov._thresholds import RESOLVED

# The penalty's weight times the squared distance. It holds even a profile that bends downwards.
PENALTY_WEIGHT = 400
# The edges' multipliers over the penalty's gradient, at a refit that can go no further. Below the
# first ratio a steep function is what stops it. Above the second, f diverges on the edge.
MIN_MULTIPLIER_RATIO, _MAX_MULTIPLIER_RATIO = 0.1, 10
MAX_REMAINING_STEP = 0.5  # of the optimiser at an edge, where the penalty is 20 or 30 such steps

_FAR_OUTSIDE = 0.5  # in the root. A refit so far above the level may be on a saddle


class Side(NamedTuple):
    """One end of an interval, in distances along a line or else in values of the parameter.

    Attributes:
        limit: For want of one, this is the last point that is known to be inside.
        status: As in `Profile.lower_status`.
        curve: The deviance at each place where it was found.
        jumps: Whether the function was seen to jump.
    """

    limit: float
    status: str
    curve: dict[float, float]
    jumps: bool = False

    @property
    def is_lower(self) -> bool:
        """Whether the profile passes below the minimum."""
        return any(deviance < -LOWER_MINIMUM for deviance in self.curve.values())


def root_tolerance(refitter: Refitter) -> float:
    """How near the target a root must come. Noise in the function may allow no better."""
    return max(ROOT_TOLERANCE, refitter.objective.blur**2)


@dataclass
class Line:
    """The profile from `start`, which is as good as a minimum, in the direction of `sign`.

    Attributes:
        least: The value from which deviances are measured.
        unit: The standard error along the line.
        target: The root of the deviance at the level.
        verify_all: Whether to show of every refit that it is a minimum. Otherwise that is shown
            only of those on which a limit depends, until one of them turns out not to be.
        refits: All that the search has made.
    """

    refitter: Refitter
    least: float
    start: Refit
    sign: float
    unit: float
    target: float
    verify_all: bool
    refits: list[Refit] = field(default_factory=list)

    def find_limit(self) -> Side:
        """Follow the line until the deviance reaches its level, or the domain ends."""
        objective, self.refits = self.refitter.objective, [self.start]
        least, noise = np.array([self.least]), np.array([objective.noise(self.least)])
        rise, fits = Rise(objective.base.evaluator, least, noise), np.array([0])
        start, unit = self.locate(self.start).take(np.newaxis), np.array([self.unit])
        bracket = Bracket(rise, self.target, root_tolerance(self.refitter), fits, start, unit)
        (status,), (distance,), (curve,) = bracket.search(self._refit, MAX_REFITS + 1)
        if status == "bound" and not self._is_end_of_domain(self.refits[-1]):
            status = "failed"
        side = Side(distance, str(status), dict(curve[~np.isnan(curve[:, 0])].tolist()))
        # A jump can defeat Newton's method, or pass for the rounding that ends an open profile.
        inner = min(self.refits[::-1], key=lambda refit: abs(self.distance_of(refit) - distance))
        is_unexplained = status in ("failed", "open") and not side.is_lower
        return bisect_limit(self) if is_unexplained and _jumps_past_level(self, inner) else side

    def span(self, distance: float) -> float:
        """The length against which others are judged, at this distance."""
        return max(abs(distance), self.unit)

    def distance_of(self, refit: Refit) -> float:
        return float(self.sign * (refit.held[0] - self.start.held[0]))

    def locate(self, refit: Refit) -> Points:
        """A refit as one point of this line."""
        deviance = 2 * (refit.value - self.least)
        slope = self.sign * refit.gradient[0] / floored_root(deviance, self.target)
        is_start = refit is self.start
        return Points(refit.x, self.distance_of(refit), deviance, np.nan if is_start else slope)

    def _refit(self, bracket: Bracket, asked: Array) -> Refits:
        accepted = list(compress(self.refits, ~np.isnan(bracket.known.distance[0])))
        refit = self._refit_unverified(asked[0], accepted)
        point = first = self.locate(refit)
        excess = point.root - self.target
        is_decisive = abs(excess) < bracket.tolerance or excess > _FAR_OUTSIDE
        needs_proof = self.verify_all or is_decisive or not refit.converged
        if needs_proof and point.deviance >= -LOWER_MINIMUM:
            point = self.locate(refit := self.refitter.verify(refit))
        has_fallen = refit.converged and point.root < first.root - bracket.tolerance
        others_in_doubt = has_fallen and not self.verify_all
        self.verify_all |= bool(has_fallen)
        self.refits.append(refit)
        # An edge's multiplier is part of the slope, so there Newton's step shrinks to nothing.
        is_stopped = (
            point.newton_step(self.target) < RESOLUTION * self.span(point.distance)
            and self.refitter.multiplier_ratio(refit) >= MIN_MULTIPLIER_RATIO
        )
        masks = np.array([[refit.converged], [is_stopped], [others_in_doubt]])
        return Refits(point.take(np.newaxis), *masks)

    def _refit_unverified(self, distance: float, known: list[Refit]) -> Refit:
        """Refit near `distance`, starting from the nearest of the `known` refits."""
        span = self.span(distance)
        resolution = RESOLUTION * span
        # Of refits at one place the latest comes first, since it knows the gradient there best.
        latest_first = known[::-1]
        start, *others = sorted(
            latest_first, key=lambda r: round(abs(self.distance_of(r) - distance) / resolution)
        )
        nearest = self.locate(start)
        step = distance - nearest.distance
        held = start.held + self.sign * step

        # The other parameters are predicted by the quadratic model, and by the secant.
        predicted = self.refitter.predict(start, held)
        guesses = [] if predicted is None else [predicted]
        if others and abs(apart := self.distance_of(others[0]) - nearest.distance) > resolution:
            guesses.append(start.x + (others[0].x - start.x) * step / apart)

        # The gradient is predicted as P' = r r', with the root r taken to be linear.
        slope = 1 / self.unit if np.isnan(nearest.slope) else nearest.slope
        gradient = self.sign * np.clip(nearest.root + slope * step, 0, self.target) * slope

        weight = PENALTY_WEIGHT * max(1 / span, slope / self.target) ** 2
        if start.iterate.has_active_edge and step > 0:
            # A large multiplier makes a curved edge hard to follow. This one is just enough to
            # bring Newton's step under the resolution, and so to show that the domain ends.
            enough = self.target**2 / 2 / resolution
            weight = max(min(weight, enough / step), PENALTY_WEIGHT / span**2)
        return self.refitter.refit(start, guesses, held, gradient, np.array([weight]))

    def _is_end_of_domain(self, refit: Refit) -> bool:
        """Tell that from a refit that has failed, and from an edge where f diverges."""
        is_forced = self.refitter.multiplier_ratio(refit) > _MAX_MULTIPLIER_RATIO
        diverges = is_forced and len(refit.iterate.planes) > 0
        return refit.iterate.distance < MAX_REMAINING_STEP and not diverges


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


def _jumps_past_level(line: Line, refit: Refit) -> bool:
    """Whether the function passes the level by a jump, on the way out from a point inside."""
    level = line.least + line.target**2 / 2
    ahead = line.refitter.predict(refit, refit.held + line.sign * line.unit)
    if ahead is None:
        return False
    objective = line.refitter.objective
    with contextlib.suppress(OutOfCalls):
        return _jumps_to(
            lambda value: value > level, objective, refit, ahead - refit.x, _MIN_CHANGE
        )
    return False


def bisect_limit(line: Line) -> Side:
    """Double the distance until the deviance passes its level, and then bisect."""
    inner, curve, status = line.start, {}, "open"
    low, high = 0.0, np.inf
    # For a minimum on a jump, the unit may be only the tiny distance to it.
    farthest = MAX_DISTANCE * max(line.unit, float(np.abs(line.start.held).max()))
    try:
        while high - low > RESOLUTION * line.span(low) and low < farthest:
            distance = (low + high) / 2 if high < np.inf else 2 * low + line.unit
            start = line.refitter.move_to(inner, line.start.held + distance * line.sign)
            if start is None:  # beyond an undeclared edge
                high, status = distance, "bound"
                continue
            weights = np.array([_HOLDING_WEIGHT / line.span(distance) ** 2])
            point = line.locate(
                refit := line.refitter.refit(start, [], start.held, 0 * weights, weights)
            )
            curve[point.distance] = point.deviance
            if point.deviance < -LOWER_MINIMUM:
                return Side(line.distance_of(inner), "failed", curve, jumps=True)
            if point.root >= line.target:
                high, status = distance, "found" if refit.converged else "failed"
                continue
            inner, low = refit, distance
            if distance - line.distance_of(start) > RESOLUTION * line.span(distance):  # a bound
                return Side(line.distance_of(start), "bound", curve, jumps=True)
    except OutOfCalls:
        status = "failed"
    return Side(line.distance_of(inner), status, curve, jumps=True)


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
