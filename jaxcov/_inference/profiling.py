"""Follows a profile likelihood out to its limit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcov._arrays import Array
from jaxcov._optimisation.refit import Refitter
from jaxcov._results.diagnostic import Diagnostic, listed
from jaxcov._results.estimates import CovarianceRecord

_WAYPOINTS = (0.35, 0.7)  # parts of the way out, which guide the refits and draw the curve
_TOLERANCE = 1e-5  # relative, in the square root of the deviance
_FARTHEST = 1e6  # standard errors, beyond which an interval is called open
_MOST_POINTS = 80
_LOWER_MINIMUM = -0.01


class Side(NamedTuple):
    limit: float
    status: str
    curve: dict[float, float]


class _Point(NamedTuple):
    distance: float  # in standard errors
    root: float  # of the deviance, which is nearly linear in the distance
    x: Array


def follow(refit: Refitter, unit: float, target: float) -> Side:
    """Walk out in steps of `unit` until the root of the deviance is `target`, then close in."""
    problem, index, origin = refit.base.evaluator.problem, refit.index, refit.base.origin[0]
    bound = (problem.upper if unit > 0 else problem.lower)[index]
    room = (bound - origin[index]) / unit
    curve = {origin[index]: 0.0}
    inner = last = _Point(0.0, 0.0, origin)
    before = _Point(-1.0, -1.0, origin - unit * refit.tangent)
    outer, edge = np.inf, np.inf  # the least distances known to be too far, and to be undefined
    goals = [part * target for part in _WAYPOINTS]
    trusted = True
    for _ in range(_MOST_POINTS):
        if inner.distance >= room:
            return Side(bound, "bound", curve)
        if inner.distance > _FARTHEST:
            return Side(np.copysign(np.inf, unit), "open", curve)
        limit = min(outer, edge)
        if limit - inner.distance < 1e-8 * max(inner.distance, 1):
            return Side(
                inner.x[index],
                "bound" if edge <= outer else "found" if trusted else "failed",
                curve,
            )
        distance = min(
            _next_distance(before, last, goals.pop(0) if goals else target, inner.distance, limit),
            room,
        )
        value = bound if distance == room else origin[index] + distance * unit
        onward = last.x + (last.x - before.x) * (distance - last.distance) / (
            last.distance - before.distance
        )
        x, rise, settled = refit(value, [onward, inner.x])
        if np.isnan(rise):
            edge = distance
            continue
        curve[value] = 2 * rise
        before, last = last, _Point(distance, np.sqrt(max(2 * rise, 0)), x)
        if abs(last.root - target) < _TOLERANCE * target:
            return Side(value, "found" if settled else "failed", curve)
        # A refit that did not settle is too high, which matters only if it ends the walk.
        if last.root < target:
            inner = last
        else:
            outer, trusted, goals = distance, settled, []
    return Side(np.nan, "failed", curve)


def _next_distance(before: _Point, last: _Point, goal: float, low: float, high: float) -> float:
    """The secant's guess if it lies well within the bracket, and otherwise a safe one."""
    slope = (last.root - before.root) / (last.distance - before.distance)
    guess = last.distance + (goal - last.root) / slope if slope > 0 else np.inf
    if high == np.inf:
        return float(np.clip(guess, low + 1e-6 * (1 + low), 4 * low + goal))
    return (
        guess
        if low < guess < high and abs(guess - last.distance) < abs(last.distance - before.distance)
        else (low + high) / 2
    )


def profile_diagnostics(
    sides: list[list[Side]], names: tuple[str, ...], wald: CovarianceRecord, fall: float
) -> tuple[Diagnostic, ...]:
    def where(test: Callable[[Side], bool]) -> tuple[str, ...]:
        return tuple(name for name, pair in zip(names, sides) if any(map(test, pair)))

    findings = (
        (
            "not_converged",
            where(lambda side: min(side.curve.values()) < _LOWER_MINIMUM),
            "The profile of {} passes below the given minimum. "
            "Fit again from the lowest point of its curve.",
            True,
        ),
        (
            "inaccurate",
            where(lambda side: side.status == "failed"),
            "The other parameters could not be refitted along the profile of {}, so its interval "
            "may be too narrow. Check that the function is smooth there.",
            True,
        ),
        (
            "singular",
            where(lambda side: side.status == "open"),
            "The interval of {} is open: the likelihood never falls far enough. Report a one-sided "
            "limit, or add data or a prior.",
            True,
        ),
        (
            "at_bound",
            where(lambda side: side.status == "bound"),
            "The interval of {} meets a bound or the edge of the domain, and ends there. Report "
            "the other end as a one-sided limit.",
            False,
        ),
        (
            "not_converged",
            names if fall > -_LOWER_MINIMUM else (),
            f"The given point was {fall:.2g} above the minimum. The intervals are about the "
            "minimum, which is in params.",
            False,
        ),
    )
    own = [
        Diagnostic(code, text.format(listed(who)), who, serious)
        for code, who, text, serious in findings
        if who
    ]
    return (*own, *(d for d in wald.diagnostics if d.code in ("noisy", "low_precision")))
