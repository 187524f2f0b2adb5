"""The minimum from which a profile's deviances are measured, and what is known of it."""

import contextlib
from typing import NamedTuple

import numpy as np

from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._inference.profile.jumps import jumps_near
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.minimum import Minimum, refine
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.outcome import minimum_result
from jaxcov._optimisation.refit import Refitter
from jaxcov._plain.thresholds import REPORTABLE

METHOD = Method.of("adaptive", 1e-6, None)

_TOLERANCE = 1e-3  # standard errors from the minimum, which shifts a deviance by 1e-6
_MAX_SUSPECTS = 20  # parameters that are searched for jumps. One is enough to flag the result


class Centre(NamedTuple):
    """`wald` is the covariance at the minimum. `jumping` names the parameters in which f jumps.

    `has_kinks` says whether f has kinks or jumps at the minimum itself.
    """

    minimum: Minimum
    wald: Covariance
    jumping: tuple[str, ...]
    has_kinks: bool


def find_centre(evaluator: Evaluator) -> Centre:
    """Refine the given point to a minimum, and measure the function there."""
    minimum = refine(BasePoint.of(evaluator), METHOD, _TOLERANCE)
    if minimum.refusal is not None:
        raise minimum.refusal
    wald = minimum_result(minimum, METHOD)
    if minimum.solution is None:
        return Centre(minimum, wald, (), False)
    chart, findings = minimum.base.evaluator.problem.chart, minimum.solution.findings
    is_rough = chart.mask_to_parameters(findings.rough)[0]
    is_pinned = chart.mask_to_parameters(minimum.solution.pinned)[0]
    lacks_error = ~(wald.stderr_rel_error <= REPORTABLE) & ~is_pinned
    is_suspect = is_rough | lacks_error | (not minimum.converged)
    jumping = _find_jumping(minimum, np.intersect1d(np.flatnonzero(is_suspect), chart.movable))
    return Centre(minimum, wald, jumping, bool(is_rough.any()))


def _find_jumping(minimum: Minimum, suspects: Array) -> tuple[str, ...]:
    """Search along the parameters at which the function did not look like a smooth minimum."""
    problem, objective = minimum.base.evaluator.problem, Objective(minimum.base)
    jumping = []
    with contextlib.suppress(OutOfCalls):
        for i in suspects[:_MAX_SUSPECTS]:
            row = problem.chart.rows([i])
            start = Refitter(objective, row).start_at(minimum.iterate)
            if jumps_near(objective, start, (row[0] != 0) * start.scales):
                jumping.append(problem.names[i])
    return tuple(jumping)
