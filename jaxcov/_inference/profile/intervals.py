"""Profile-likelihood intervals of one fit.

`find_centre` refines the minimum from which deviances are measured, `find_interval` searches both
ways from it, and `diagnose_profile` puts what the searches met into words.
"""

import contextlib
import enum
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.result.base import Diagnostic, list_names
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._derivatives.lines import BasePoint
from jaxcov._evaluation.evaluator import Evaluator, OutOfCalls
from jaxcov._inference.profile.bracket import BOUND_MARGIN, LOWER_MINIMUM, REFIT_DISTANCE
from jaxcov._inference.profile.line import Line, Side, bisect_limit, jumps_near
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.minimum import Minimum, diagnose_cap, minimum_result, refine
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.refit import Refitter
from jaxcov._thresholds import REPORTABLE

METHOD = Method.of("adaptive", 1e-6, None)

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
    minimum = refine(BasePoint.of(evaluator), METHOD, REFIT_DISTANCE)
    if minimum.refusal is not None:
        raise minimum.refusal
    wald = minimum_result(minimum, METHOD)
    if minimum.solution is None:
        return Centre(minimum, wald, (), False)
    chart, findings = minimum.base.evaluator.problem.chart, minimum.solution.findings
    is_rough = chart.mask_to_parameters(findings.no_curvature)[0]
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
            if jumps_near(objective, start, (row[0] != 0) * start.iterate.preconditioner.scales):
                jumping.append(problem.names[i])
    return tuple(jumping)


# What the searches of a profile or a contour can meet


class Finding(enum.Enum):
    """In each one's message, `who` is the parameters and `shape` is "interval" or "region"."""

    BELOW_MINIMUM = Diagnostic(
        "not_converged",
        "The profile of {who} passes below the given minimum. Fit again from the lowest point of "
        "its curve.",
    )
    JUMPS = Diagnostic(
        "nonsmooth",
        "The function jumps as {who} changes, as it does at a change point. The deviance may fall "
        "back beyond the {shape}, and its level is not a chi-square's. Smooth the step, or use a "
        "bootstrap.",
    )
    FAILED_ON_KINK = Diagnostic(
        "nonsmooth",
        "The profile of {who} could not be followed along the function's kinks, so the {shape} is "
        "incomplete. Smooth the term at fault, or use posterior or a bootstrap.",
    )
    FAILED = Diagnostic(
        "inaccurate",
        "The profile of {who} could not be followed to its limit, so the {shape} is incomplete. "
        "Check that the function is smooth and bounded there.",
    )
    FAILED_IN_BATCH = Diagnostic(
        "inaccurate",
        "The profile of {who} could not be followed to its limit, so the {shape} is incomplete. "
        "Only a few such fits of a batch are followed alone: try jaxcov.profile on this one.",
    )
    FALLS_SHORT = Diagnostic(
        "inaccurate",
        "The outline of {who} stops short of their profile limits at the same deviance, so the "
        "region has a part that it does not enclose. Look for a second minimum.",
    )
    OPEN = Diagnostic(
        "singular",
        "The {shape} of {who} is open: the likelihood never falls far enough. Report a one-sided "
        "limit, or add data or a prior.",
    )
    REACHES_FURTHER = Diagnostic(
        "inaccurate",
        "The outline of {who} reaches beyond their profile limits at the same deviance, since the "
        "region bends back and a profile follows only one of its arms. Trust the outline.",
        serious=False,
    )
    BOUND = Diagnostic(
        "at_bound",
        "The {shape} of {who} meets a bound, a constraint or the edge of the domain, and ends "
        "there. On the other side its limit holds as a one-sided one.",
        serious=False,
    )

    def describe(self, who: tuple[str, ...], shape: str) -> Diagnostic:
        template: Diagnostic = self.value
        message = template.message.format(who=list_names(who), shape=shape)
        return replace(template, message=message, parameters=who)


def findings_of(sides: Collection[Side]) -> set[Finding]:
    by_status = {"bound": Finding.BOUND, "open": Finding.OPEN, "failed": Finding.FAILED}
    found = {by_status[side.status] for side in sides if side.status != "found"}
    found |= {Finding.BELOW_MINIMUM for side in sides if side.is_lower}
    return found | {Finding.JUMPS for side in sides if side.jumps}


def diagnose_profile(
    findings: Mapping[str, Collection[Finding]], shape: str, centre: Centre
) -> tuple[Diagnostic, ...]:
    """`findings` are those met by each parameter that was asked for, by its name."""
    minimum, wald, names = centre.minimum, centre.wald, tuple(findings)
    evaluator, diagnostics = minimum.base.evaluator, []
    met = {finding: tuple(n for n in names if finding in findings[n]) for finding in Finding}
    # No refit can follow a parameter that jumps, so it matters even if it was not asked for.
    met[Finding.JUMPS] = centre.jumping or met[Finding.JUMPS]

    # A failure is reported by its cause, where that is known.
    if evaluator.budget.exhausted:
        diagnostics.append(diagnose_cap(evaluator.budget.cap, met.pop(Finding.FAILED) or names))
    elif met[Finding.JUMPS]:
        del met[Finding.FAILED]
    elif centre.has_kinks:
        met[Finding.FAILED_ON_KINK] = met.pop(Finding.FAILED)
    if not (minimum.converged or evaluator.budget.exhausted or met[Finding.JUMPS]):
        message = (
            f"No minimum was reached from the given point, so the {shape} has nothing to be "
            "measured from. Check that the function is smooth and bounded below."
        )
        diagnostics.append(Diagnostic("not_converged", message, names))
    diagnostics += [finding.describe(who, shape) for finding, who in met.items() if who]

    if (fall := float(evaluator.value[0] - minimum.base.value[0])) > LOWER_MINIMUM:
        message = (
            f"The given point was {fall:.2g} above the minimum. The {shape} is about the minimum, "
            "which is in params."
        )
        diagnostics.append(Diagnostic("not_converged", message, names, False))
    return (*diagnostics, *(d for d in wald.diagnostics if d.code in ("noisy", "low_precision")))


# The two limits of one parameter

_MAX_START_ROOT = 0.5  # of the target: how far up a plateau a search may begin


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
        line = Line(refitter, lowest.value, start, sign, unit, target, not minimum.is_plain)
        side = (
            bisect_limit(line) if problem.names[parameter] in centre.jumping else line.find_limit()
        )
        origin = float(start.held[0]) + offset
        limit = origin + sign * (np.inf if side.status == "open" else side.limit)
        if side.status == "bound" and abs(limit - bound) < BOUND_MARGIN * unit:
            limit = bound
        curve = {origin + sign * distance: deviance for distance, deviance in side.curve.items()}
        return side._replace(limit=limit, curve={float(lowest.held[0]) + offset: 0.0} | curve)

    bounds = problem.constraints
    return [find_side(-1.0, bounds.lower[parameter]), find_side(1.0, bounds.upper[parameter])]
