"""`least_squares` on large sparse problems, against their Jacobians in closed form."""

import time
from typing import Any

import numpy as np

import jaxcov
from bench.machine import isolated
from bench.markdown import TARGETS, prose, table, verdict
from bench.models import graphs

_SEED = 10_000  # clear of the seeds in the tests, and of those used in development
_CHECKED = 200  # standard errors, spread evenly; the reference takes two solves for each
_MAX_MEMORY = 1e9  # too little for dense matrices, so that the result stays in factored form
_POSE_GRAPH = "pose graph"


def run(quick: bool) -> dict[str, Any]:
    return {
        "chain": isolated(_measure, "chain", 3000),
        _POSE_GRAPH: isolated(_measure, "pose_graph", 900 if quick else 10_000),
    }


def _measure(name: str, size: int) -> dict[str, Any]:
    graph, began = getattr(graphs, name)(size, _SEED), time.perf_counter()
    result = jaxcov.least_squares(
        graph.residuals, graph.start, absolute_sigma=True, backend="python", max_memory=_MAX_MEMORY
    )
    seconds = time.perf_counter() - began
    which = np.linspace(0, len(graph.start) - 1, _CHECKED).astype(int)
    return {
        "parameters": len(graph.start),
        "ok": bool(result.ok),
        "evaluations": result.n_evals,
        "seconds": seconds,
        "distance": float(graph.distance(result.params)),
        "error": float(np.abs(result.stderr[which] / graph.stderr(result.params, which) - 1).max()),
        "bound": float(result.stderr_rel_error.max()),
    }


def describe(figures: dict[str, Any]) -> list[str]:
    poses = figures[_POSE_GRAPH]
    name = f"Pose graph of {poses['parameters']:,} parameters"
    targets = [
        verdict(f"{name}, results that are not `ok`", int(not poses["ok"]), 0, "", False),
        verdict("Its largest error", poses["error"], 1e-6, "", False),
        verdict("Its evaluations", poses["evaluations"], 5000, "", False),
    ]
    head = "Problem", "Parameters", "Evaluations", "Seconds", "From the minimum", "Error", "Bound"
    rows = (
        [kind, f"{row['parameters']:,}", f"{row['evaluations']:,}", f"{row['seconds']:.1f}"]
        + [f"{row[key]:.0e}" for key in ("distance", "error", "bound")]
        for kind, row in figures.items()
    )
    return [
        "## Sparse least squares",
        prose(f"""Residuals in NumPy: positions on a line with loop closures, from zeros; and the
            poses of a robot in a plane, from its true path with noise. The counts and times include
            the fit. The distance from the minimum is in standard errors. The error is the largest
            relative one among {_CHECKED} standard errors, against the exact Jacobian."""),
        table(TARGETS, targets),
        table(head, rows),
    ]
