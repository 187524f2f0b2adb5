"""The profile-likelihood interval of one parameter."""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._inference.profile.bracket import LOWER_MINIMUM
from jaxcov._inference.profile.centre import Centre
from jaxcov._inference.profile.diagnosis import Finding
from jaxcov._inference.profile.jumps import bisect_limit, jumps_past_level
from jaxcov._inference.profile.line import Limit, Line, Status, find_limit
from jaxcov._optimisation.refit import Refitter

_ON_BOUND = 1e-9  # standard errors: the margin by which a constraint keeps clear of a bound
_MAX_START_ROOT = 0.5  # of the target: how far up a plateau a search may begin
_FINDINGS = {"bound": Finding.BOUND, "open": Finding.OPEN, "failed": Finding.FAILED}


class Side(NamedTuple):
    """One end of an interval. `curve` maps values of the parameter to deviances."""

    limit: float
    status: Status
    curve: dict[float, float]
    jumps: bool = False

    @property
    def findings(self) -> set[Finding]:
        found = {_FINDINGS[self.status]} if self.status in _FINDINGS else set()
        if min(self.curve.values()) < -LOWER_MINIMUM:
            found.add(Finding.BELOW_MINIMUM)
        if self.jumps:
            found.add(Finding.JUMPS)
        return found


def find_interval(centre: Centre, parameter: int, target: float) -> list[Side]:
    """Find the two values of a parameter at which the root of the deviance is `target`.

    `parameter` counts among all the parameters, fixed ones included.
    """
    minimum = centre.minimum
    problem = minimum.base.evaluator.problem
    estimate = float(problem.chart.points(minimum.iterate.x)[parameter])
    row = problem.chart.rows([parameter])
    if not row.any() or minimum.solution is None:
        return [Side(estimate, "failed" if row.any() else "found", {estimate: 0.0})] * 2
    refitter = Refitter.about(minimum, row, LOWER_MINIMUM)
    lowest = refitter.start_at(minimum.iterate)
    offset = float(problem.chart.offset[0, parameter])

    def find_side(sign: float, bound: float) -> Side:
        start = lowest
        if sign * lowest.held[0] < 0:
            with contextlib.suppress(OutOfCalls):  # the search then fails at its first refit
                start = refitter.leave_plateau(lowest, (_MAX_START_ROOT * target) ** 2 / 2)
        unit = float(refitter.covariance_root(start)[0, 0])
        line = Line(refitter, lowest, start, np.array([sign]), unit, target, not minimum.is_plain)
        found, jumps = _search(line, problem.names[parameter] in centre.jumping)
        limit = sign * np.inf if found.status == "open" else float(found.held[0]) + offset
        if found.status == "bound" and abs(limit - bound) < _ON_BOUND * unit:
            limit = bound
        curve = {float(p.refit.held[0]) + offset: p.deviance for p in found.points[1:]}
        return Side(limit, found.status, {float(lowest.held[0]) + offset: 0.0} | curve, jumps)

    bounds = problem.constraints
    return [find_side(-1.0, bounds.lower[parameter]), find_side(1.0, bounds.upper[parameter])]


def _search(line: Line, is_step: bool) -> tuple[Limit, bool]:
    """Find the limit, and say whether the function turned out to jump."""
    if not is_step:
        limit = find_limit(line)
        # A jump can defeat Newton's method, or pass for the rounding that ends an open profile.
        is_unexplained = limit.status in ("failed", "open") and not limit.passes_below_minimum
        if not (is_unexplained and jumps_past_level(line, limit.last)):
            return limit, False
    return bisect_limit(line), True
