"""Finds where a profile's deviance reaches a level along a line, by a bracketed Newton iteration.

The equation is r(d) = target, where r is the root of the deviance at distance d. It is nearly
linear and each refit gives its slope, so two or three refits usually solve it. Each round

1. takes Newton's step from the latest refit, or bisects if that would leave the bracket;
2. refits there, and classifies the result as an `Outcome`;
3. stops at the level or at the end of the domain, and otherwise narrows the bracket.

A refit whose deviance is below the level proves its point to be inside, whether or not it
converged. One above the level proves nothing unless it is a minimum. A refit that proves nothing is
rejected, and caps the bracket as a point outside does.
"""

import contextlib
import enum
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._inference.profile.line import LOWER_MINIMUM, RESOLUTION, Line, Point, min_root
from jaxcov._linalg.arrays import Array

Status = Literal["found", "bound", "open", "failed"]

MAX_DISTANCE = 1e6  # standard errors. An interval that reaches further is called open
MAX_GROWTH = 4  # of the distance, from one refit to the next

_MAX_REFITS = 60
_FIRST_STEP = 0.5  # of the way to the Gaussian limit. It guides the next step, and draws the curve
_MAX_RETRIES = 2  # a rejected refit may be an accident of its start
_MIN_BRACKET = 0.02  # of the distance: how near a rejected refit is approached before a retry

# The edges' multipliers over the penalty's gradient, at a refit that can go no further. Below the
# first ratio a steep function is what stops it. Above the second, f diverges on the edge.
MIN_MULTIPLIER_RATIO, _MAX_MULTIPLIER_RATIO = 0.1, 10
_MAX_REMAINING_STEP = 0.5  # of the optimiser at an edge, where the penalty is 20 or so such steps

# A profile has levelled off if its deviance changes by less than this on the last part of the way.
_MAX_LEVEL_CHANGE, _LAST_PART = 0.02, 0.2
# A level profile that ends in NaN after so long a move has only overflowed an exponential.
_OVERFLOW = 80


class Outcome(enum.Enum):
    """What a refit shows."""

    INSIDE = enum.auto()  # the deviance is below the level
    OUTSIDE = enum.auto()  # it is above the level, at a minimum of the other parameters
    AT_LEVEL = enum.auto()
    AT_EDGE = enum.auto()  # it is below the level, and the domain lets the line go no further
    NOT_CONVERGED = enum.auto()  # the optimiser failed, so the value means nothing
    ROUNDING = enum.auto()  # the function's rounding error has overtaken its changes
    BELOW_MINIMUM = enum.auto()  # the given minimum is not the lowest one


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


@dataclass
class Bracket:
    """The refits so far, in the order in which they were made.

    `ceiling` is the distance that was asked of the latest rejected one.
    """

    target: float
    accepted: list[Point]
    rejected: list[tuple[Outcome, Point]] = field(default_factory=list)
    ceiling: float = np.inf
    retries: int = 0

    @property
    def inner(self) -> Point:
        """The farthest point that is inside."""
        return max((p for p in self.accepted if p.root < self.target), key=lambda p: p.distance)

    @property
    def outer_distance(self) -> float:
        """That of the next point beyond `inner` that is outside, or infinity."""
        low = self.inner.distance
        beyond = (p.distance for p in self.accepted if p.root >= self.target and p.distance > low)
        return min(beyond, default=np.inf)

    def rejected_as(self, outcome: Outcome) -> list[Point]:
        return [point for reason, point in self.rejected if reason is outcome]

    def limit_at(self, point: Point, status: Status, offset: Array | float = 0.0) -> Limit:
        below = self.rejected_as(Outcome.BELOW_MINIMUM)[:1] if status == "failed" else []
        return Limit(status, point.refit.held + offset, point, self.accepted + below)


def find_limit(line: Line) -> Limit:
    """Follow the line until the deviance reaches its level, or the domain ends."""
    bracket = Bracket(line.target, [line.origin])
    with contextlib.suppress(OutOfCalls):
        for _ in range(_MAX_REFITS):
            distance = _choose_distance(line, bracket)
            point = line.refit_at(distance, bracket.accepted)
            if point.changed_branch and not line.verify_all:
                # The refits that were not verified may be too high as well.
                line, bracket.accepted = replace(line, verify_all=True), [line.origin]

            outcome = _classify(line, bracket, point)
            match outcome:
                case Outcome.AT_LEVEL:
                    bracket.accepted.append(point)
                    correction = _newton_step(line, point) * line.direction
                    return bracket.limit_at(point, "found", correction)
                case Outcome.AT_EDGE:
                    bracket.accepted.append(point)
                    return bracket.limit_at(point, _status_at_edge(line, bracket, point))
                case Outcome.INSIDE | Outcome.OUTSIDE:
                    bracket.accepted.append(point)
                case Outcome.NOT_CONVERGED | Outcome.ROUNDING | Outcome.BELOW_MINIMUM:
                    bracket.rejected.append((outcome, point))
                    bracket.ceiling = distance

            if _is_open(line, bracket):
                return bracket.limit_at(bracket.inner, "open")
            if bracket.ceiling - bracket.inner.distance < _MIN_BRACKET * line.span(distance):
                if bracket.rejected_as(Outcome.BELOW_MINIMUM) or bracket.retries == _MAX_RETRIES:
                    break
                bracket.ceiling, bracket.retries = np.inf, bracket.retries + 1
    return bracket.limit_at(bracket.inner, "failed")


def _choose_distance(line: Line, bracket: Bracket) -> float:
    """Newton's guess if it lies within the bracket, and otherwise bisection or expansion."""
    low, high = bracket.inner.distance, min(bracket.outer_distance, bracket.ceiling)
    latest, gaussian_limit = bracket.accepted[-1], line.target * line.unit
    if not line.has_slope(latest):
        return min(_FIRST_STEP * gaussian_limit, high / 2)
    step = _newton_step(line, latest)
    if len(bracket.accepted) > 1:
        step += _second_order_term(line, latest, bracket.accepted[-2])
    guess, farthest = latest.distance + step, MAX_GROWTH * low + gaussian_limit
    if low < guess < high:
        return min(guess, farthest)
    if high < np.inf:
        return min((low + high) / 2, farthest)
    return farthest if guess > low else 2 * low + line.unit


def _newton_step(line: Line, point: Point) -> float:
    """(target - r) / r', or infinity if the root is not rising."""
    return (line.target - point.root) / point.slope if point.slope > 0 else np.inf


def _second_order_term(line: Line, latest: Point, previous: Point) -> float:
    """What inverse quadratic interpolation adds to Newton's step, or zero if it is in doubt.

    The distance is taken as a parabola in the root, through both points and with the latest slope.
    """
    step = _newton_step(line, latest)
    ahead, behind = line.target - latest.root, previous.root - latest.root
    is_too_low = latest.root <= min_root(line.target)
    if is_too_low or not np.isfinite(step) or abs(behind) <= abs(ahead) / 2:
        return 0.0
    term = (previous.distance - latest.distance - behind / latest.slope) * (ahead / behind) ** 2
    return term if abs(term) < abs(step) / 2 else 0.0


def _classify(line: Line, bracket: Bracket, point: Point) -> Outcome:
    inner, converged = bracket.inner, point.refit.converged
    if line.is_noisy_at(point):
        return Outcome.ROUNDING
    # An optimiser that fails, and yet ends lower than a level stretch before it, has run into the
    # dips that rounding makes.
    fell_back = not converged and point.deviance < inner.deviance - line.tolerance
    if fell_back and inner.deviance > _MAX_LEVEL_CHANGE and _has_levelled_off(line, bracket, inner):
        return Outcome.ROUNDING
    if point.deviance < -LOWER_MINIMUM:
        return Outcome.ROUNDING if bracket.rejected_as(Outcome.ROUNDING) else Outcome.BELOW_MINIMUM
    if fell_back or (not converged and point.root > line.target - line.tolerance):
        return Outcome.NOT_CONVERGED

    step = _newton_step(line, point)
    if abs(point.root - line.target) < line.tolerance and np.isfinite(step):
        return Outcome.AT_LEVEL
    if point.root >= line.target:
        return Outcome.OUTSIDE
    # An edge's multiplier is part of the slope, so there Newton's step shrinks to nothing.
    is_stopped = step < RESOLUTION * line.span(point.distance)
    if is_stopped and line.refitter.multiplier_ratio(point.refit) >= MIN_MULTIPLIER_RATIO:
        return Outcome.AT_EDGE
    return Outcome.INSIDE


def _status_at_edge(line: Line, bracket: Bracket, point: Point) -> Status:
    """Tell the end of the domain from a divergence, a failed refit and an overflow."""
    refit = point.refit
    if bracket.rejected_as(Outcome.BELOW_MINIMUM) or not refit.remaining_step < _MAX_REMAINING_STEP:
        return "failed"
    if not refit.near_undeclared_edge:
        return "bound"
    if line.refitter.multiplier_ratio(refit) > _MAX_MULTIPLIER_RATIO:
        return "failed"
    has_run_off = np.abs(refit.x - line.minimum.x).max() > _OVERFLOW
    return "open" if has_run_off and _has_levelled_off(line, bracket, point) else "bound"


def _is_open(line: Line, bracket: Bracket) -> bool:
    """Whether the deviance has stayed below its level for as far as it can be followed.

    That is for `MAX_DISTANCE`, or until it has levelled off with rounding just ahead.
    """
    inner = bracket.inner
    if inner.distance > MAX_DISTANCE * line.unit:
        return True
    return (
        bool(bracket.rejected_as(Outcome.ROUNDING))
        and bracket.ceiling < 2 * inner.distance
        and _has_levelled_off(line, bracket, inner)
    )


def _has_levelled_off(line: Line, bracket: Bracket, point: Point) -> bool:
    earlier = [p for p in bracket.accepted if p.distance <= (1 - _LAST_PART) * point.distance]
    before = max(earlier, key=lambda p: p.distance, default=point)
    has_moved = point.distance - before.distance > _MIN_BRACKET * line.unit
    return has_moved and abs(point.deviance - before.deviance) < _MAX_LEVEL_CHANGE
