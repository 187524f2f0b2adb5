"""Turns what the searches of a profile or a contour have met into diagnostics."""

import enum
from collections.abc import Collection, Mapping

from jaxcov._covariance.result.covariance import Covariance
from jaxcov._covariance.result.diagnostic import Diagnostic, listed
from jaxcov._inference.profile.line import LOWER_MINIMUM
from jaxcov._optimisation.minimum import Minimum
from jaxcov._optimisation.outcome import capped


class Finding(enum.Enum):
    """Each is a diagnostic's code, whether it is serious, and its message.

    In a message, `who` is the parameters and `shape` is "interval" or "region".
    """

    BELOW_MINIMUM = (
        "not_converged",
        True,
        "The profile of {who} passes below the given minimum. Fit again from the lowest point of "
        "its curve.",
    )
    FAILED = (
        "inaccurate",
        True,
        "The profile of {who} could not be followed to its limit, so the {shape} is incomplete. "
        "Check that the function is smooth and bounded there.",
    )
    FALLS_SHORT = (
        "inaccurate",
        True,
        "The outline of {who} stops short of their profile limits at the same deviance, so the "
        "region has a part that it does not enclose. Look for a second minimum.",
    )
    OPEN = (
        "singular",
        True,
        "The {shape} of {who} is open: the likelihood never falls far enough. Report a one-sided "
        "limit, or add data or a prior.",
    )
    REACHES_FURTHER = (
        "inaccurate",
        False,
        "The outline of {who} reaches beyond their profile limits at the same deviance, since the "
        "region bends back and a profile follows only one of its arms. Trust the outline.",
    )
    BOUND = (
        "at_bound",
        False,
        "The {shape} of {who} meets a bound, a constraint or the edge of the domain, and ends "
        "there. On the other side its limit holds as a one-sided one.",
    )


def diagnose_profile(
    findings: Mapping[str, Collection[Finding]], shape: str, minimum: Minimum, wald: Covariance
) -> tuple[Diagnostic, ...]:
    """`findings` are by parameter name, and `wald` is the covariance at the minimum."""
    evaluator, names = minimum.base.evaluator, tuple(findings)
    budget, diagnostics = evaluator.budget, []
    if not minimum.converged and not budget.exhausted:
        message = (
            f"No minimum was reached from the given point, so the {shape} has nothing to be "
            "measured from. Check that the function is smooth and bounded below."
        )
        diagnostics.append(Diagnostic("not_converged", message, names))
    for finding in Finding:
        if not (who := tuple(name for name in names if finding in findings[name])):
            continue
        if finding is Finding.FAILED and budget.exhausted:
            diagnostics.append(capped(budget.cap, who))
        else:
            code, serious, text = finding.value
            message = text.format(who=listed(who), shape=shape)
            diagnostics.append(Diagnostic(code, message, who, serious))
    if (fall := float(evaluator.value[0] - minimum.base.value[0])) > LOWER_MINIMUM:
        message = (
            f"The given point was {fall:.2g} above the minimum. The {shape} is about the minimum, "
            "which is in params."
        )
        diagnostics.append(Diagnostic("not_converged", message, names, False))
    return (*diagnostics, *(d for d in wald.diagnostics if d.code in ("noisy", "low_precision")))
