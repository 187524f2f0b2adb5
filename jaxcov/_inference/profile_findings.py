"""What the ends of profile intervals have to say."""

from collections.abc import Callable

from jaxcov._inference.profiling import LOWER_MINIMUM, Side
from jaxcov._optimisation.minimum import Minimum
from jaxcov._optimisation.outcome import capped
from jaxcov._results.diagnostic import Diagnostic, listed
from jaxcov._results.estimates import CovarianceRecord


def profile_diagnostics(
    sides: list[list[Side]],
    names: tuple[str, ...],
    wald: CovarianceRecord,
    fall: float,
    minimum: Minimum,
) -> tuple[Diagnostic, ...]:
    def where(test: Callable[[Side], bool]) -> tuple[str, ...]:
        return tuple(name for name, pair in zip(names, sides) if any(map(test, pair)))

    evaluator = minimum.base.evaluator
    stopped = where(lambda side: side.status == "failed") if evaluator.capped else ()
    findings = (
        (
            "not_converged",
            () if minimum.converged or stopped else names,
            "No minimum was reached from the given point, so the intervals of {} have nothing to "
            "be measured from. Check that the function is smooth and bounded below.",
            True,
        ),
        (
            "not_converged",
            where(lambda side: min(side.curve.values()) < -LOWER_MINIMUM),
            "The profile of {} passes below the given minimum. "
            "Fit again from the lowest point of its curve.",
            True,
        ),
        (
            "inaccurate",
            () if stopped else where(lambda side: side.status == "failed"),
            "The profile of {} could not be followed to its limit, so the interval stops at the "
            "last point known to be inside. Check that the function is smooth and bounded there.",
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
            "The interval of {} meets a bound, a constraint or the edge of the domain, and ends "
            "there. Report the other end as a one-sided limit.",
            False,
        ),
        (
            "not_converged",
            names if fall > LOWER_MINIMUM else (),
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
    own += [capped(evaluator.cap, stopped)] * bool(stopped)
    return (*own, *(d for d in wald.diagnostics if d.code in ("noisy", "low_precision")))
