"""The profile-likelihood interval of one parameter."""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._inference.profile.diagnosis import Finding
from jaxcov._inference.profile.limit_search import Status, find_limit
from jaxcov._inference.profile.line import LOWER_MINIMUM, Line
from jaxcov._optimisation.minimum import Minimum, refine
from jaxcov._optimisation.outcome import minimum_result
from jaxcov._optimisation.refit import Refitter

_METHOD = Method.of("adaptive", 1e-6, None)
_MINIMUM_TOLERANCE = 1e-3  # standard errors from the minimum, which shifts a deviance by 1e-6
_ON_BOUND = 1e-9  # standard errors: the margin by which a constraint keeps clear of a bound
_MAX_START_ROOT = 0.5  # of the target: how far up a plateau a search may begin
_FINDINGS = {"bound": Finding.BOUND, "open": Finding.OPEN, "failed": Finding.FAILED}


class Side(NamedTuple):
    """One end of an interval. `curve` maps values of the parameter to deviances."""

    limit: float
    status: Status
    curve: dict[float, float]

    @property
    def findings(self) -> set[Finding]:
        found = {_FINDINGS[self.status]} if self.status in _FINDINGS else set()
        if min(self.curve.values()) < -LOWER_MINIMUM:
            found.add(Finding.BELOW_MINIMUM)
        return found


def find_minimum(evaluator: Evaluator) -> tuple[Minimum, Covariance]:
    """Refine the given point, since deviances are measured from it, and give its covariance."""
    minimum = refine(BasePoint.of(evaluator), _METHOD, _MINIMUM_TOLERANCE)
    return minimum, minimum_result(minimum, _METHOD)


def find_interval(minimum: Minimum, parameter: int, target: float) -> list[Side]:
    """Find the two values of a parameter at which the root of the deviance is `target`.

    `parameter` counts among all the parameters, fixed ones included.
    """
    problem = minimum.base.evaluator.problem
    estimate = float(problem.chart.points(minimum.iterate.x)[parameter])
    row = problem.chart.rows([parameter])
    if not row.any() or minimum.solution is None:
        return [Side(estimate, "failed" if row.any() else "found", {estimate: 0.0})] * 2
    refitter = Refitter.about(minimum, row, LOWER_MINIMUM)
    centre = refitter.start_at(minimum.iterate)
    offset = float(problem.chart.offset[0, parameter])

    def find_side(sign: float, bound: float) -> Side:
        start = centre
        if sign * centre.held[0] < 0:
            with contextlib.suppress(OutOfCalls):  # the search then fails at its first refit
                start = refitter.leave_plateau(centre, (_MAX_START_ROOT * target) ** 2 / 2)
        unit = float(refitter.covariance_root(start)[0, 0])
        line = Line(refitter, centre, start, np.array([sign]), unit, target, not minimum.is_plain)
        found = find_limit(line)
        limit = sign * np.inf if found.status == "open" else float(found.held[0]) + offset
        if found.status == "bound" and abs(limit - bound) < _ON_BOUND * unit:
            limit = bound
        curve = {float(p.refit.held[0]) + offset: p.deviance for p in found.points[1:]}
        return Side(limit, found.status, {float(centre.held[0]) + offset: 0.0} | curve)

    bounds = problem.constraints
    return [find_side(-1.0, bounds.lower[parameter]), find_side(1.0, bounds.upper[parameter])]
