"""The paper's first two tables, on our stand-in data."""

from dataclasses import asdict
from typing import Any

import jaxcov
from bench import problems
from bench.machine import isolated
from bench.markdown import cell, prose, table
from bench.problems import Case

# Baker's tables 1 and 2: Hessian distance, correlation distance, G, seconds, evaluations.
PUBLISHED = {
    "burns data, 15 parameters": {
        "NAG E04XAF": (0.572, 1.6e-5, 0.00206, 0.0312, 466),
        "standard": (3.5e-4, 1.08e-8, 9.5e-7, 0.078, 1048),
        "polish": (3.5e-4, 9.8e-9, 5.6e-7, 0.0936, 1246),
        "quick": (3.14, 8.79e-5, 0.0118, 0.0624, 628),
    },
    "basketball data, 322 parameters": {
        "NAG E04XAF": (0.446146, 0.0356, 2.73, 15.26, 157_622),
        "standard": (3.16e-7, 3.39e-8, 2.90e-6, 39.81, 417_018),
        "polish": (1.5e-7, 5.56e-9, 1.32e-7, 39.65, 420_528),
        "quick": (6.02e-4, 2.35e-3, 0.2041, 19.71, 210_294),
    },
}


def run(quick: bool) -> dict[str, Any]:
    if quick:
        stand_ins = [problems.burns()], []
    else:
        stand_ins = (
            [problems.burns(), problems.gsoep()],
            [problems.league(quick), problems.season()],
        )
    return {
        published: {case.title: isolated(_compare, case)["rows"] for case in cases if case}
        for published, cases in zip(PUBLISHED, stand_ins)
    }


def _compare(case: Case) -> dict[str, Any]:
    return {
        "rows": [asdict(row) for row in jaxcov.compare(case.jax_fun, case.point, (case.data,)).rows]
    }


def describe(figures: dict[str, Any]) -> list[str]:
    parts = [
        "## The paper's tables",
        prose("""Simulated data of the same size, and real data of the same kind, stand in for
            the paper's own. Its times are from another machine. Our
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
    for title, published in PUBLISHED.items():
        rows = [
            [f"published: {title}" * (i == 0), method, *map(cell, values), "-"]
            for i, (method, values) in enumerate(published.items())
        ]
        for name, found in figures[title].items():
            rows += [
                [name * (i == 0), row["method"], *(cell(row[key]) for key in keys)]
                for i, row in enumerate(found)
            ]
        parts.append(table(head, rows))
    return parts
