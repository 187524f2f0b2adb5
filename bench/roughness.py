"""Whether the bounds hold, and the cause is named, where a function has kinks or noise."""

from typing import Any

import numpy as np

from bench.machine import isolated
from bench.markdown import TARGETS, cell, prose, table
from bench.models import rough_families

_FIRST_SEED = 70_000  # the tests and the choice of thresholds used lower seeds
_ROWS = {
    "Broken stick, `least_squares`": (rough_families.broken_stick, "least_squares", {}),
    "Broken stick, `fit`": (rough_families.broken_stick, "fit", {}),
    "Warm start, `covariance`": (rough_families.warm_laplace, "covariance", {}),
    "Warm start, `fit` of terms at `rtol=1e-3`": (
        rough_families.warm_laplace,
        "fit",
        {"terms": True, "rtol": 1e-3},
    ),
    "Warm start, `least_squares`": (rough_families.warm_regression, "least_squares", {}),
    "float32, `covariance`": (rough_families.float32_peak, "covariance", {}),
    "float32, `least_squares`": (rough_families.float32_peak, "least_squares", {}),
    "Noisy Huber, `covariance`": (rough_families.noisy_huber, "covariance", {}),
    "Noisy Huber, `fit` at `rtol=1e-3`": (rough_families.noisy_huber, "fit", {"rtol": 1e-3}),
}


def run(quick: bool) -> dict[str, Any]:
    return isolated(_all, 1 if quick else 100)


def _all(count: int) -> dict[str, Any]:
    seeds, rows = range(_FIRST_SEED, _FIRST_SEED + count), {}
    for name, (family, entry, options) in _ROWS.items():
        rows[name] = _tally([rough_families.solve(family(s), entry, **options) for s in seeds])
    return {"families": rows}


def _tally(outcomes: list[rough_families.Outcome]) -> dict[str, Any]:
    """Widths are of each ok problem's largest bound, and that bound over its largest error."""
    ok = [each for each in outcomes if each.result.ok]
    flagged = [each for each in outcomes if not each.result.ok]
    errors = np.array([each.error for each in ok])
    bounds = np.array([each.result.stderr_rel_error for each in ok])
    return {
        "problems": len(outcomes),
        "ok": len(ok),
        "wrong": sum(each.is_wrong for each in ok),
        "flagged": len(flagged),
        "named": sum(each.names_cause for each in flagged),
        "within": np.mean(errors <= bounds) if ok else None,
        "bound": np.median(bounds.max(axis=1)) if ok else None,
        "slack": np.median(bounds.max(axis=1) / errors.max(axis=1)) if ok else None,
        "calls": np.median([each.result.n_evals for each in outcomes]),
    }


def describe(figures: dict[str, Any]) -> list[str]:
    families = figures["families"]
    wrong, flagged, named = (
        sum(row[key] for row in families.values()) for key in ("wrong", "flagged", "named")
    )
    targets = [
        ["ok, over 1% off and beyond the bound", "none", wrong, "**no**" if wrong else "yes"],
        [
            "Flagged with the true cause",
            "at least 95%",
            f"{named} of {flagged}",
            "yes" if named >= 0.95 * flagged else "**no**",
        ],
    ]
    columns = {
        "problems": ("Count", ","),
        "ok": ("ok", ","),
        "wrong": ("ok but wrong", ","),
        "flagged": ("Flagged", ","),
        "named": ("True cause named", ","),
        "within": ("Within the bound", ".1%"),
        "bound": ("Bound", ".0e"),
        "slack": ("Bound / error", ".2g"),
        "calls": ("Calls", ",.0f"),
    }
    rows = (
        [name, *(cell(row[key], style) for key, (_, style) in columns.items())]
        for name, row in families.items()
    )
    return [
        "## Kinks and noise",
        prose("""Seeded problems whose standard errors are known, from seeds that were not used in
            development. A broken stick's corner often falls on a data point, and is then judged
            against both sides. The warm starts are inner Newton solves that begin at their last
            solution and stop at 1e-3 to 1e-5. In float32 data, a peak's centre is rounded by up to
            a tenth of its standard error. The Huber regressions have noise of 1e-10 to 1e-5, and
            one residual within 0.03 of the end of its parabola."""),
        table(TARGETS, targets),
        prose("""The last three columns are medians: of each ok problem's largest bound, of that
            bound over its largest error, and of the calls."""),
        table(["Problems", *(title for title, _ in columns.values())], rows),
    ]
