"""Large panels with an effect for each unit, against closed forms: wide, kinked and long."""

from functools import partial
from typing import Any

import numpy as np

import jaxcov
from bench.machine import isolated, peak_gb, timed
from bench.markdown import TARGETS, cell, prose, table, verdict
from bench.models import sums

_MODELS = {"linear": sums.linear_panel, "Huber": sums.huber_panel, "Poisson": sums.panel}
_RIGHT = 1e-8  # the largest relative error of a standard error, for a smooth model
_MAX_GROWTH = 15  # of the time, for ten times the units


def run(quick: bool, largest: bool = False) -> dict[str, Any]:
    """With `largest`, the Poisson panel also has a million units, which takes some minutes."""
    if quick:  # one process, since starting each would take most of the time
        return isolated(_quick_rows)
    sizes = [("linear", 20_000), ("Huber", 2000), ("Poisson", 10_000), ("Poisson", 100_000)]
    if largest:
        sizes.append(("Poisson", 1_000_000))
    return {"rows": [isolated(_measure, model, units, False) for model, units in sizes]}


def _quick_rows() -> dict[str, Any]:
    sizes = [("linear", 60), ("Huber", 40), ("Poisson", 40), ("Poisson", 400)]
    return {"rows": [_measure(*size, True) | {"peak_gb": peak_gb()} for size in sizes]}


def _measure(model: str, units: int, quick: bool) -> dict[str, Any]:
    """A first call and a repeat call. The quick ones are in NumPy, and compile nothing."""
    case = _MODELS[model](units)
    fun, options = (case.terms, {"terms": True, "backend": "python"}) if quick else (case.total, {})
    work = partial(jaxcov.covariance, fun, case.point, case.args, **options)
    first, result = timed(work)
    error = np.abs(result.stderr / case.stderr - 1)
    row = {
        "model": model,
        "units": units,
        "rows": len(case.args[0]),
        "n_evals": result.n_evals,
        "first": first,
        "error": error.max(),
        "bound": result.stderr_rel_error.max(),
        "ok": result.ok,
    }
    del result  # so that the peak is that of one call
    return row | {"repeat": timed(work)[0]}


def _targets(rows: list[dict[str, Any]]) -> list[list[str]]:
    def at_most(row: dict[str, Any], name: str, value: float, limit: float, unit: str) -> list[str]:
        title = f"{row['model'].capitalize()} panel of {row['units']:,} units, {name}"
        return verdict(title, value, limit, unit, at_least=False)

    linear, *_, tenth, longest = rows
    growth = longest["repeat"] / tenth["repeat"]
    return [
        at_most(linear, "largest error", linear["error"], _RIGHT, ""),
        at_most(linear, "memory", linear["peak_gb"], 4, " GB"),
        at_most(longest, "largest error", longest["error"], _RIGHT, ""),
        at_most(longest, "memory", longest["peak_gb"], 8, " GB"),
        at_most(longest, "time over that of a tenth the size", growth, _MAX_GROWTH, "x"),
    ]


def describe(figures: dict[str, Any]) -> list[str]:
    done = [row for row in figures["rows"] if "failed" not in row]
    cells = (
        [row["model"] if row["ok"] else f"{row['model']} (not ok)"]
        + [f"{row[key]:,}" for key in ("units", "rows", "n_evals")]
        + [cell(row[key]) for key in ("first", "repeat", "peak_gb", "error", "bound")]
        for row in done
    )
    head = ["Model", "Units", "Rows", "Evaluations", "First call s", "Repeat s", "Peak GB"]
    failures = [f"A panel failed: {row['failed']}." for row in figures["rows"] if "failed" in row]
    about = """Each model has an effect for every unit, and is an ordinary JAX sum. The linear panel
        has 20 covariates, and is judged against the within estimator's errors. The Huber loss has
        one slope, and the Poisson panel three; both are judged against their exact Hessians. Error
        and bound are the largest over all the standard errors, relative."""
    return [
        "## Large panels",
        prose(" ".join([about, *failures])),
        table([*head, "Error", "Bound"], cells),
        table(TARGETS, _targets(done)),
    ]
