"""Turns what the searches of a profile or a contour have met into diagnostics."""

import enum
from collections.abc import Collection, Mapping

from jaxcov._covariance.result.diagnostic import Diagnostic, list_names
from jaxcov._inference.profile.bracket import LOWER_MINIMUM
from jaxcov._inference.profile.centre import Centre
from jaxcov._optimisation.outcome import diagnose_cap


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
    JUMPS = (
        "nonsmooth",
        True,
        "The function jumps as {who} changes, as it does at a change point. The deviance may fall "
        "back beyond the {shape}, and its level is not a chi-square's. Smooth the step, or use a "
        "bootstrap.",
    )
    FAILED_ON_KINK = (
        "nonsmooth",
        True,
        "The profile of {who} could not be followed along the function's kinks, so the {shape} is "
        "incomplete. Smooth the term at fault, or use posterior or a bootstrap.",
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

    def describe(self, who: tuple[str, ...], shape: str) -> Diagnostic:
        code, serious, text = self.value
        return Diagnostic(code, text.format(who=list_names(who), shape=shape), who, serious)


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
