"""Turns the figures into one page of Markdown."""

import textwrap
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from bench import charts, paper, peers
from bench.posterior import TARGET


def write(figures: dict[str, Any], folder: Path) -> None:
    sections = {
        "speed": _speed,
        "peers": _peers,
        "paper": _paper,
        "trust": _trust,
        "posterior": _posterior,
        "scaling": _scaling,
    }
    parts = _introduction(figures["machine"])
    for name, section in sections.items():
        if name in figures:
            parts += section(figures[name])
    (folder / "benchmarks.md").write_text("\n\n".join(parts) + "\n")
    charts.draw(figures, folder / "images")


def _table(head: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    head = list(head)
    return "\n".join(
        f"| {' | '.join(map(str, row))} |" for row in (head, ["---"] * len(head), *rows)
    )


def _prose(text: str, bullet: bool = False) -> str:
    first, rest = ("- ", "  ") if bullet else ("", "")
    style: dict[str, Any] = {"break_on_hyphens": False, "break_long_words": False}
    return textwrap.fill(
        " ".join(text.split()), 100, initial_indent=first, subsequent_indent=rest, **style
    )


def _cell(value: Any, style: str = ".2g") -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if style == ".2g" and value >= 10 else format(value, style)


def _verdict(
    name: str, value: float, limit: float, unit: str = "x", at_least: bool = True
) -> list[str]:
    met = value >= limit if at_least else value <= limit
    return [
        name,
        f"{'at least' if at_least else 'at most'} {limit:g}{unit}",
        f"{_cell(value)}{unit}",
        "yes" if met else "**no**",
    ]


_TARGETS = ("Measure", "Target", "Reached", "Met")


def _introduction(machine: dict[str, Any]) -> list[str]:
    versions = ", ".join(f"{name} {number}" for name, number in machine["versions"].items())
    devices = ", ".join(machine["devices"])
    return [
        "# Benchmarks",
        _prose("""`python -m bench` writes this page, its plots and
            [benchmarks.json](benchmarks.json). It needs the `bench` extra and about 20 minutes.
            `--quick` runs small problems, `--only` some sections, and `--output` names the
            folder. Real data is read from `../shared/data` where that exists."""),
        *["**This is a quick run, whose figures mean nothing.**"] * machine["quick"],
        _prose(f"""Machine: {machine["cores"]} cores ({machine["cpu"]}); JAX devices: {devices}.
            {versions}. Times on a shared machine vary by tens of percent, so targets are ratios
            within one process."""),
        _prose("""G is the paper's measure: the mean percentage error of the standard errors,
            against autodiff. The league is the paper's basketball model on a simulated season
            of its size."""),
        _prose("""Data: the 2016-17 NCAA men's season, compiled by Luke Benz; GSOEP9402 from the
            R package AER (Winkelmann and Boes 2009); the NIST StRD nonlinear regressions;
            reference posteriors from posteriordb."""),
    ]


def _speed(figures: dict[str, Any]) -> list[str]:
    runs, small, each = figures["league"], figures["ordinal"], figures["evaluator"]
    batch, pool, autodiff = figures["batch"], figures["executor"], figures["autodiff"]

    def median(key: str, over: str | None = None) -> float:
        return float(np.median([run[key] / (run[over] if over else 1) for run in runs]))

    rows = [
        _verdict(
            "League, repeat call, against statsmodels `approx_hess3`",
            median("statsmodels", "repeat"),
            20,
        ),
        _verdict("League, first call with compilation", median("statsmodels", "first"), 8),
        _verdict("League, on the same NumPy function", median("statsmodels", "numpy"), 2),
        _verdict("League, G", median("g"), 5e-8, " %", False),
        _verdict("League, peak memory", median("our_peak_gb"), 1, " GB", False),
        _verdict(
            "15-parameter ordinal model, repeat call, against statsmodels",
            small["statsmodels"] / small["repeat"],
            1,
        ),
        _verdict("Evaluator's throughput against one `jit(vmap)`", each["vmap"] / each["ours"], 5),
        _verdict(
            "Autodiff's products against `jit(jax.hessian(f))`",
            autodiff["jax"] / autodiff["ours"],
            1,
        ),
        _verdict(
            f"{batch['fits']:,} fits in a batch, against a warm loop",
            batch["loop"] / batch["repeat"],
            10,
        ),
        _verdict("Two processes against one, on a 10 ms function", pool["1"] / pool["2"], 1.7),
    ]
    in_c = ""
    if "c" in each:
        rows.append(
            _verdict(
                "Time of an evaluation over a C loop's, on all cores",
                each["ours_beside_c"] / each["c"],
                2,
                "x",
                False,
            )
        )
        in_c = f"""Taken in turn with C (`-O3 -march=native`), it takes
            {each["ours_beside_c"]:.1f} against {each["c"]:.1f}."""
    evaluating = median("n_evals") * each.get("ours_beside_c", each["ours"]) / 1e6
    notes = (
        f"""The league takes {median("repeat"):.2f} s on a repeat call. About {evaluating:.2f} s
            is its {median("n_evals"):,.0f} evaluations; the rest is two eigendecompositions,
            error propagation and extrapolation. A first call takes {median("first"):.2f} s, with
            {median("compile"):.2f} s of compilation over two threads. The NumPy function takes
            {median("numpy"):.1f} s, and statsmodels {median("statsmodels"):.1f} s. These are
            medians of {len(runs)} new processes.""",
        f"""One league evaluation takes {each["ours"]:.1f} microseconds, against
            {each["vmap"]:.0f} under one `jit(vmap)`. {in_c}""",
        f"""The ordinal model takes {1e3 * small["repeat"]:.0f} ms for G = {small["g"]:.0e} %, and
            statsmodels {1e3 * small["statsmodels"]:.0f} ms for {small["statsmodels_g"]:.0e} %.
            Our {small["n_evals"]:,} evaluations would take {1e3 * small["evaluating"]:.0f} ms as
            one stage, mostly in XLA's `exp` and `log1p`. The fresh trace, which sees changed
            data, takes {1e3 * small["tracing"]:.0f} ms. The rest is the dispatch of about fifteen
            adaptive stages, and the error estimates between them.""",
        f"""Autodiff takes {1e3 * autodiff["ours"]:.0f} ms with its fresh trace, check and
            inversion aside; `jax.hessian` takes {1e3 * autodiff["jax"]:.0f} ms.""",
        f"""The batch takes {batch["repeat"]:.2f} s ({batch["first"]:.2f} s at first) with a
            largest error of {batch["error"]:.0e}. The loop's {batch["loop"]:.0f} s is scaled
            from every tenth fit.""",
    )
    return [
        "## Speed targets",
        _table(_TARGETS, rows),
        "\n".join(_prose(note, bullet=True) for note in notes),
    ]


def _peers(figures: dict[str, Any]) -> list[str]:
    def row(name: str, found: dict[str, Any]) -> list[str]:
        if "failed" in found:
            return [name, found["failed"], "", "", "", ""]
        g = "no result" if found["g"] is None else _cell(found["g"])
        cost = (
            _cell(found["seconds"]),
            _cell(found.get("first")),
            _cell(found["n_evals"], ","),
            _cell(found["peak_gb"]),
        )
        return [name + " (rescaled)" * found["rescaled"], g, *cost]

    parts = [
        "## Other tools",
        _prose("""Where it applies, **autodiff wins** on speed and on accuracy: use `jax.hessian`,
            or `method="autodiff"` to have it checked. On small models, statsmodels and iminuit
            can be faster than jaxcov, with fewer digits. The NumPy row shows the gain of the
            method apart from the compiler's."""),
        _prose(f"""Each tool runs in its own process, capped at {peers.SECONDS} s and {peers.GB} GB,
            with its default steps; iminuit uses strategy 2. On the ordinal and NIST problems a
            finite-difference peer is also given parameters rescaled to one, and its better
            result is shown."""),
        "![Accuracy against time on the league](images/peers.png)",
    ]
    for title, tools in figures["models"].items():
        head = title, "G %", "Seconds", "First call", "Evaluations", "Peak GB"
        parts.append(_table(head, (row(*item) for item in tools.items())))
    if "nist" in figures:
        digits = {name: np.array(list(found.values())) for name, found in figures["nist"].items()}
        head = (
            f"{len(digits['iminuit'])} NIST problems: digits in the worst standard error",
            "Median",
            "Least",
            "6 or more",
            "7 or more",
        )
        rows = (
            [name, f"{np.median(d):.1f}", f"{d.min():.1f}", np.sum(d >= 6), np.sum(d >= 7)]
            for name, d in digits.items()
        )
        parts.append(_table(head, rows))
    return parts


def _paper(figures: dict[str, Any]) -> list[str]:
    parts = [
        "## The paper's tables",
        _prose("""The paper's data was not found in public, so simulated data of the same size
            and real data of the same kind stand in. Its times are from another machine. Our
            rows are the output of `jaxcov.compare`, whose reference is autodiff. A Hessian
            distance depends on the parameters' units."""),
    ]
    head = (
        "Data",
        "Method",
        "Hessian distance",
        "Correlation distance",
        "G %",
        "Seconds",
        "Evaluations",
        "Compile s",
    )
    keys = "hessian_distance", "corr_distance", "g", "time", "n_evals", "compile_time"
    for title, published in paper.PUBLISHED.items():
        rows = [
            [f"published: {title}" * (i == 0), method, *map(_cell, values), "-"]
            for i, (method, values) in enumerate(published.items())
        ]
        for name, found in figures[title].items():
            rows += [
                [name * (i == 0), row["method"], *(_cell(row[key]) for key in keys)]
                for i, row in enumerate(found)
            ]
        parts.append(_table(head, rows))
    return parts


def _trust(figures: dict[str, Any]) -> list[str]:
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
            _cell(row["worst"]),
            _cell(row["slack"]),
        ]
        for name, row in figures["bounds"].items()
    )
    parts = [
        "## Error estimates",
        _prose("""The true error of every standard error reported as ok, against its
            `stderr_rel_error`. The random problems are dense and sparse, with scales over many
            decades, condition numbers to 1e12, constant offsets and added noise. The targets are
            95% within the bound, a worst case of 10, and a median of 100."""),
        _table(head, rows),
    ]
    if "posteriordb" in figures:
        parts += [
            _prose("""The default posterior against long MCMC runs, which have about 0.01 and 0.7%
                of Monte Carlo error themselves. The targets are 0.05 and 4%."""),
            _table(
                ("posteriordb", "Worst mean, in deviations", "Worst deviation", "Pareto k", "ok"),
                (
                    [
                        name,
                        f"{row['mean']:.3f}",
                        f"{row['deviation']:.1%}",
                        _cell(row["k"], ".2f"),
                        row["ok"],
                    ]
                    for name, row in figures["posteriordb"].items()
                ),
            ),
        ]
    return parts


def _posterior(figures: dict[str, Any]) -> list[str]:
    curves, league = figures["curves"], figures["league"]
    reached = next(
        (row for row in curves["adaptive"] if row["error"] <= TARGET), curves["adaptive"][-1]
    )
    ours = reached["seconds"] * max(1, (reached["error"] / TARGET) ** 2)
    nuts = float(np.mean([row["seconds"] * (row["error"] / TARGET) ** 2 for row in curves["NUTS"]]))
    gains = [b["error"] / a["error"] for a, b in zip(curves["adaptive"], curves["baker"])]
    default = min(2, len(gains) - 1)
    targets = [
        _verdict("Time to 0.1% on the deviations, against NUTS", nuts / ours, 100),
        _verdict('Error against `"baker"` at equal evaluations, default draws', gains[default], 15),
        _verdict("League, effective sample size", league["rows"]["adaptive"]["ess"], 25_000, ""),
    ]
    rows = (
        [name, f"{row['n_evals']:,}", _cell(row["seconds"]), f"{row['error']:.1e}"]
        for name, curve in curves.items()
        for row in curve
    )
    on_league = (
        [
            name,
            _cell(row["ess"]),
            _cell(row["k"], ".2f"),
            f"{row['n_evals']:,}",
            _cell(row["seconds"]),
            row["ok"],
        ]
        for name, row in league["rows"].items()
    )
    return [
        "## The posterior",
        _table(_TARGETS, targets),
        _prose(f"""The default reaches 0.1% in {ours:.2f} s. NUTS would need {nuts:,.0f} s,
            **extrapolated** as 1/sqrt(draws). It is NumPyro's, in one chain, with the inverse
            Hessian as a dense mass matrix, and its warm-up and compilation are left out. Our
            times include the Hessian and adaptation; a first call, with imports and compilation,
            took {figures["first_call"]:.1f} s. The error is the root mean square, over parameters
            and seeds, of the deviations' relative error, against a long run of the default
            method good to {figures["reference_error"]:.0e}."""),
        "![Error against time](images/posterior.png)",
        _table((figures["title"], "Evaluations or gradients", "Seconds", "Error"), rows),
        _table(
            (
                f"{league['title']}, {league['draws']:,} draws",
                "Effective size",
                "Pareto k",
                "Evaluations",
                "Seconds",
                "ok",
            ),
            on_league,
        ),
    ]


def _scaling(figures: dict[str, Any]) -> list[str]:
    rows = (
        [f"{row[key]:,}" for key in ("parameters", "games")]
        + [f"{row['parameters'] * (row['parameters'] - 1) // 2:,}", f"{row['n_evals']:,}"]
        + [_cell(row[key]) for key in ("seconds", "compile", "peak_gb", "g")]
        for row in figures["league"]
    )
    largest, distances = figures["league"][-1], figures["distances"]
    targets = [
        _verdict(
            f"League of {largest['parameters']:,} parameters, time",
            largest["seconds"],
            600,
            " s",
            False,
        ),
        _verdict("Its peak memory", largest["peak_gb"], 4, " GB", False),
        _verdict("Its G", largest["g"], 1e-6, " %", False),
        _verdict(
            f"Autodiff on {distances['parameters']:,} parameters (pairwise distances), memory",
            distances["peak_gb"],
            2,
            " GB",
            False,
        ),
    ]
    return [
        "## Scaling",
        _table(_TARGETS, targets),
        _prose(f"""The pairwise distances took {distances["seconds"]:.0f} s, with a largest error
            of {distances["error"]:.0e}. Leagues, by the default method:"""),
        _table(
            (
                "Parameters",
                "Games",
                "Pairs",
                "Evaluations",
                "Seconds",
                "Compile s",
                "Peak GB",
                "G %",
            ),
            rows,
        ),
    ]
