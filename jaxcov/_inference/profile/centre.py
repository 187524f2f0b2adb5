"""The minimum from which a profile's deviances are measured, and what is known of it."""

import contextlib
from typing import NamedTuple

from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._inference.profile.jumps import jumps_near
from jaxcov._optimisation.minimum import Minimum, refine
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.outcome import minimum_result
from jaxcov._optimisation.refit import Refitter

METHOD = Method.of("adaptive", 1e-6, None)

_TOLERANCE = 1e-3  # standard errors from the minimum, which shifts a deviance by 1e-6
_MAX_SUSPECTS = 20  # parameters that are searched for jumps. One is enough to flag the result


class Centre(NamedTuple):
    """`wald` is the covariance at the minimum. `jumping` names the parameters in which f jumps."""

    minimum: Minimum
    wald: Covariance
    jumping: tuple[str, ...]


def find_centre(evaluator: Evaluator) -> Centre:
    """Refine the given point to a minimum, and measure the function there."""
    minimum = refine(BasePoint.of(evaluator), METHOD, _TOLERANCE)
    wald = minimum_result(minimum, METHOD)
    return Centre(minimum, wald, _find_jumping(minimum, wald))


def _find_jumping(minimum: Minimum, wald: Covariance) -> tuple[str, ...]:
    """Search along the parameters that have no standard error to report."""
    if minimum.solution is None:
        return ()
    problem, objective = minimum.base.evaluator.problem, Objective(minimum.base)
    doubts = (d for d in wald.diagnostics if d.serious and d.code != "at_bound")
    suspects = {name for diagnostic in doubts for name in diagnostic.parameters}
    jumping = []
    with contextlib.suppress(OutOfCalls):
        for i in [i for i, name in enumerate(problem.names) if name in suspects][:_MAX_SUSPECTS]:
            row = problem.chart.rows([i])
            start = Refitter(objective, row).start_at(minimum.iterate)
            if jumps_near(objective, start, (row[0] != 0) * start.scales):
                jumping.append(problem.names[i])
    return tuple(jumping)
