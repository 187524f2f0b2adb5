"""Fits and profile limits at edges and on plateaus, beside MIGRAD and MINOS."""

from collections import Counter, defaultdict
from typing import Any

import numpy as np

import jaxcov
from bench.machine import isolated
from bench.markdown import TARGETS, prose, table, verdict
from bench.models import edge_families
from bench.models.edge_families import Case

_FIRST_SEED = 600_000  # clear of the seeds in the tests, and of those used in development
_PEER_KINDS = ("generalised Pareto", "variance components")  # iminuit takes no other constraints
_OUTCOMES = ("right", "flagged", "wrong")


def run(quick: bool) -> dict[str, Any]:
    return isolated(_all, 3 if quick else 300)


def _all(count: int) -> dict[str, Any]:
    counts: dict[str, dict[str, Counter[str]]] = defaultdict(lambda: defaultdict(Counter))
    for seed in range(_FIRST_SEED, _FIRST_SEED + count):
        case = edge_families.random_case(seed)
        peer = _minuit(case) if case.label in _PEER_KINDS else {}
        for tool, outcome in (_ours(case) | peer).items():
            counts[case.label][tool][outcome] += 1
    return {"problems": count, "counts": counts}


def _outcome(right: bool, trusted: bool) -> str:
    return "right" if right else "wrong" if trusted else "flagged"


def _interval(case: Case, limits: list[float], trusted: bool) -> str:
    """Where a limit does not exist, the right answer is to say so."""
    agree = all(np.isnan(case.limits[i]) or case.limit_is_right(i, limits[i]) for i in (0, 1))
    exists = bool(np.isfinite(case.limits).all())
    return _outcome(agree and trusted == exists, trusted)


def _ours(case: Case) -> dict[str, str]:
    options = {"backend": "python", **case.options}
    fitted = jaxcov.fit(case.fun, case.start, **options)
    limits = jaxcov.profile(case.fun, case.point, which=case.which, **options)
    # A fit on an edge is never ok, so it counts as trusted unless something else is wrong.
    trusted = all(d.code == "at_bound" or not d.serious for d in fitted.diagnostics)
    return {
        "`fit`": _outcome(case.fit_is_right(fitted.value), trusted),
        "`profile`": _interval(case, [*limits.lower, *limits.upper], limits.ok),
    }


def _minuit(case: Case) -> dict[str, str]:
    from iminuit import Minuit

    def fun(x: np.ndarray) -> float:
        try:
            return min(float(np.nan_to_num(case.fun(x), nan=np.inf, posinf=np.inf)), 1e20)
        except ValueError:
            return 1e20

    def migrad(start: np.ndarray) -> Minuit:
        peer = Minuit(fun, start)
        peer.errordef, peer.strategy, peer.tol = 0.5, 2, 1e-3
        if "bounds" in case.options:
            peer.limits[1] = case.options["bounds"]["x[1]"]
        return peer.migrad()

    fitted, peer = migrad(case.start), migrad(case.point)
    limits, trusted = [np.nan, np.nan], False
    if peer.valid:
        found = peer.minos(case.which, cl=0.95).merrors[0]
        limits, trusted = (
            peer.values[case.which] + np.array([found.lower, found.upper]),
            found.is_valid,
        )
    return {
        "MIGRAD": _outcome(case.fit_is_right(fitted.fval), fitted.valid),
        "MINOS": _interval(case, list(limits), trusted),
    }


def describe(figures: dict[str, Any]) -> list[str]:
    tools, count = ("`fit`", "MIGRAD", "`profile`", "MINOS"), figures["problems"]
    kinds = {
        kind: {t: Counter(row.get(t)) for t in tools} for kind, row in figures["counts"].items()
    }
    total = {tool: sum((row[tool] for row in kinds.values()), Counter()) for tool in tools}
    targets = [
        row
        for tool in ("`fit`", "`profile`")
        for row in (
            verdict(f"{tool}, right", 100 * total[tool]["right"] / count, 97, "%"),
            verdict(f"{tool}, wrong with no warning", total[tool]["wrong"], 0, "", False),
        )
    ]

    def tally(counts: Counter[str]) -> str:
        return " / ".join(str(counts[key]) for key in _OUTCOMES) if counts else "-"

    rows = ([kind, *(tally(row[tool]) for tool in tools)] for kind, row in kinds.items())
    return [
        "## Edges and plateaus",
        prose(f"""{count} random problems with known answers: quadratics in 2 to 5 parameters on
            polytopes and balls, generalised Pareto samples of 30, and one-way random effects whose
            variance is at or near zero. An undeclared edge gives NaN, infinity, a penalty or an
            exception. A fit is right within {edge_families.FIT_TOLERANCE:g} of the least value,
            and an interval with both limits within {edge_families.LIMIT_TOLERANCE:.1%} of its
            width; where a limit does not exist, it is right to say so. Profiles start from the
            true minimum. iminuit uses strategy 2 and a tolerance of 1e-3. It cannot be told of
            a polytope or a ball, so it is not run on those. Elsewhere it is given the bounds, and
            1e20 outside the domain."""),
        table(TARGETS, targets),
        table(("Right / wrong and flagged / wrong with no warning", *tools), rows),
    ]
