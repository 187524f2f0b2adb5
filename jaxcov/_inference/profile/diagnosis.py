"""What the walks of a profile or a contour have to say."""

from collections.abc import Collection, Mapping

from jaxcov._covariance.result.covariance import Covariance
from jaxcov._covariance.result.diagnostic import Diagnostic, listed
from jaxcov._inference.profile.line import LOWER_MINIMUM
from jaxcov._optimisation.minimum import Minimum
from jaxcov._optimisation.outcome import capped

BELOW = "below"  # beside the statuses: a refit came under the minimum

_FINDINGS = (
    (
        BELOW,
        "not_converged",
        "The profile of {who} passes below the given minimum. Fit again from the lowest point of "
        "its curve.",
        True,
    ),
    (
        "failed",
        "inaccurate",
        "The profile of {who} could not be followed to its limit, so the {shape} is incomplete. "
        "Check that the function is smooth and bounded there.",
        True,
    ),
    (
        "open",
        "singular",
        "The {shape} of {who} is open: the likelihood never falls far enough. Report a one-sided "
        "limit, or add data or a prior.",
        True,
    ),
    (
        "bound",
        "at_bound",
        "The {shape} of {who} meets a bound, a constraint or the edge of the domain, and ends "
        "there. On the other side its limit holds as a one-sided one.",
        False,
    ),
)


def profile_diagnostics(
    statuses: Mapping[str, Collection[str]], shape: str, minimum: Minimum, wald: Covariance
) -> tuple[Diagnostic, ...]:
    """`statuses` are those met by each parameter, and `shape` is "interval" or "region"."""
    evaluator, names = minimum.base.evaluator, tuple(statuses)
    budget, found = evaluator.budget, []
    if not minimum.converged and not budget.exhausted:
        message = (
            f"No minimum was reached from the given point, so the {shape} has nothing to be "
            "measured from. Check that the function is smooth and bounded below."
        )
        found.append(Diagnostic("not_converged", message, names))
    for status, code, text, serious in _FINDINGS:
        if not (who := tuple(name for name in names if status in statuses[name])):
            continue
        own = Diagnostic(code, text.format(who=listed(who), shape=shape), who, serious)
        found.append(capped(budget.cap, who) if status == "failed" and budget.exhausted else own)
    if (fall := float(evaluator.value[0] - minimum.base.value[0])) > LOWER_MINIMUM:
        message = (
            f"The given point was {fall:.2g} above the minimum. The {shape} is about the minimum, "
            "which is in params."
        )
        found.append(Diagnostic("not_converged", message, names, False))
    return (*found, *(d for d in wald.diagnostics if d.code in ("noisy", "low_precision")))
