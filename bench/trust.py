"""How often the stated errors hold, on problems whose answers are known."""

from typing import Any

import numpy as np

import jaxcov
from bench import DATA, hard
from bench.machine import isolated
from bench.markdown import cell, prose, table
from bench.models import families, nist, posteriordb

FIRST_SEED = 500_000  # no test uses these seeds, and no threshold was chosen with them


def run(quick: bool) -> dict[str, Any]:
    return isolated(_all, quick)


def _all(quick: bool) -> dict[str, Any]:
    cases = map(families.random_case, range(FIRST_SEED, FIRST_SEED + (10 if quick else 1000)))
    figures = {"bounds": {"random": _coverage([(c.fun, c.point, c.stderr) for c in cases])}}
    figures["bounds"]["hard"] = _coverage(
        hard.cases(range(FIRST_SEED, FIRST_SEED + (1 if quick else 25)))
    )
    if DATA.is_dir() and not quick:
        figures["bounds"]["NIST"] = _coverage([nist.load(DATA / "nist", n) for n in nist.MODELS])
        figures["posteriordb"] = {name: _against_reference(name) for name in posteriordb.MODELS}
    return figures


def _coverage(problems: list[Any]) -> dict[str, Any]:
    """The true error over the stated bound, for every standard error that is reported as ok."""
    results = [(jaxcov.covariance(f, x, backend="python"), truth) for f, x, truth in problems]
    ratios = [np.abs(r.stderr / truth - 1) / r.stderr_rel_error for r, truth in results if r.ok]
    pooled = np.concatenate(ratios)
    pooled = pooled[np.isfinite(pooled)]  # a parameter on a kink has no true error
    return {
        "problems": len(problems),
        "ok": len(ratios),
        "within": np.mean(pooled <= 1),
        "worst": pooled.max(),
        "slack": 1 / np.median(pooled),
    }


def _against_reference(name: str) -> dict[str, Any]:
    fun, start, constrained, mean, deviation = posteriordb.load(DATA / "posteriordb", name)
    mode = jaxcov.fit(fun, start)
    posterior = jaxcov.posterior(fun, mode.params, covariance=mode)
    result = posterior.propagate(constrained)
    return {
        "mean": np.abs((result.value - mean) / deviation).max(),
        "deviation": np.abs(result.stderr / deviation - 1).max(),
        "k": posterior.pareto_k,
        "ok": posterior.ok,
    }


def describe(figures: dict[str, Any]) -> list[str]:
    head = (
        "Problems",
        "Count",
        "ok",
        "Within the bound",
        "Worst error / bound",
        "Median bound / error",
    )
    rows = (
        [
            name,
            f"{row['problems']:,}",
            f"{row['ok']:,}",
            f"{row['within']:.1%}",
            cell(row["worst"]),
            cell(row["slack"]),
        ]
        for name, row in figures["bounds"].items()
    )
    parts = [
        "## Error estimates",
        prose("""The true error of every standard error reported as ok, against its
            `stderr_rel_error`. The random problems are dense and sparse, with scales over many
            decades, condition numbers to 1e12, constant offsets and added noise. The hard ones
            have a nearby edge or kink, a table, rounding or bad scaling. Neither uses a seed that
            was used in development."""),
        table(head, rows),
    ]
    if "posteriordb" in figures:
        parts += [
            prose("""The default posterior against long MCMC runs, which have about 0.01 and 0.7%
                of Monte Carlo error themselves."""),
            table(
                ("posteriordb", "Worst mean, in deviations", "Worst deviation", "Pareto k", "ok"),
                (
                    [
                        name,
                        f"{row['mean']:.3f}",
                        f"{row['deviation']:.1%}",
                        cell(row["k"], ".2f"),
                        row["ok"],
                    ]
                    for name, row in figures["posteriordb"].items()
                ),
            ),
        ]
    return parts
