"""The profile-likelihood interval of one parameter."""

from typing import NamedTuple

import numpy as np

from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._inference.profile.diagnosis import BELOW
from jaxcov._inference.profile.limit_search import LOWER_MINIMUM, Walk
from jaxcov._optimisation.minimum import Minimum, refine
from jaxcov._optimisation.outcome import minimum_result
from jaxcov._optimisation.refit import Refitter

_METHOD = Method.of("adaptive", 1e-6, None)
_NEAR_ENOUGH = 1e-3  # standard errors from the minimum, which shifts a deviance by 1e-6
_ON_BOUND = 1e-9  # standard errors: the margin by which a constraint keeps clear of a bound

_WELL_INSIDE = 0.5  # of the root of the deviance: how far out a walk may begin


class Side(NamedTuple):
    """One end of an interval. `curve` maps values to deviances."""

    limit: float
    status: str
    curve: dict[float, float]

    @property
    def statuses(self) -> set[str]:
        return {self.status, *[BELOW] * (min(self.curve.values()) < -LOWER_MINIMUM)}


def centred(evaluator: Evaluator, cap: float) -> tuple[Minimum, Covariance]:
    """The minimum from which deviances are measured, and the covariance there."""
    evaluator.cap = cap
    minimum = refine(BasePoint.of(evaluator), _METHOD, _NEAR_ENOUGH)
    return minimum, minimum_result(minimum, _METHOD)


def interval(minimum: Minimum, parameter: int, target: float) -> list[Side]:
    """Both ends for one of all the parameters, where the root of the deviance is `target`."""
    problem = minimum.base.evaluator.problem
    estimate = float(problem.chart.points(minimum.iterate.x)[parameter])
    row = problem.chart.rows([parameter])
    if not row.any() or minimum.solution is None:
        return [Side(estimate, "failed" if row.any() else "found", {estimate: 0.0})] * 2
    refitter = Refitter.about(minimum, row, LOWER_MINIMUM)
    start = refitter.at_minimum(minimum.iterate)
    shift = float(problem.chart.offset[0, parameter])

    def side(sign: float, bound: float) -> Side:
        first = start
        if sign * start.held[0] < 0:
            first = refitter.off_plateau(start, (_WELL_INSIDE * target) ** 2 / 2)
        unit, thorough = refitter.unit(first), not minimum.is_plain
        walk = Walk(refitter, start, first, np.array([sign]), unit, target, thorough)
        held, status, _ = walk.follow()
        limit = sign * np.inf if status == "open" else float(held[0]) + shift
        if status == "bound" and abs(limit - bound) < _ON_BOUND * unit:
            limit = bound
        points = walk.points[1:] + ([walk.below] if walk.below and status == "failed" else [])
        curve = {float(p.refit.held[0]) + shift: p.deviance for p in points}
        return Side(limit, status, {float(start.held[0]) + shift: 0.0} | curve)

    limits = problem.constraints
    return [side(-1.0, limits.lower[parameter]), side(1.0, limits.upper[parameter])]
