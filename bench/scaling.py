"""Evaluations, time and memory against the number of parameters."""

from typing import Any

import basketball
import jax
import jax.numpy as jnp
import numpy as np

import jaxcov
from bench.machine import isolated, timed
from bench.markdown import TARGETS, cell, prose, table, verdict
from jaxcov._evaluators.engines.cache import timed_compilation
from tests.reference import g_percent, stderr_of


def run(quick: bool) -> dict[str, Any]:
    rows = []
    for teams, games in (
        ((30, 300),) if quick else ((97, 1000), (319, 3195), (997, 10_000), (3217, 32_000))
    ):
        data = basketball.simulate(0, teams, games)
        truth = isolated(_optimum, data)
        rows.append(isolated(_league, data, np.array(truth["point"]), np.array(truth["stderr"])))
    return {"league": rows, "distances": isolated(_distances, 10 if quick else 800)}


def _optimum(games: basketball.Games) -> dict[str, Any]:
    """The reference is JAX's own Hessian-vector products, a few columns at a time."""
    point = jaxcov.fit(
        basketball.nll, basketball.flat_start(games), (games,), method="autodiff"
    ).params

    def column(v: Any) -> Any:
        return jax.jvp(jax.grad(lambda x: basketball.nll(x, games)), (jnp.array(point),), (v,))[1]

    with jax.enable_x64(True):
        hessian = np.array(jax.lax.map(column, jnp.eye(len(point)), batch_size=8))
    return {"point": point, "stderr": stderr_of(hessian)}


def _league(games: basketball.Games, point: np.ndarray, stderr: np.ndarray) -> dict[str, Any]:
    with timed_compilation() as compiling:
        seconds, result = timed(lambda: jaxcov.covariance(basketball.nll, point, (games,)))
    return {
        "parameters": len(point),
        "games": len(games.home),
        "n_evals": result.n_evals,
        "seconds": seconds,
        "compile": sum(compiling),
        "g": g_percent(result.stderr, stderr),
    }


def _distances(count: int) -> dict[str, Any]:
    """Half the sum of squared distances among points in 3-D, whose Hessian is known."""

    def fun(points: Any) -> Any:
        return jnp.sum((points[:, None] - points[None]) ** 2) / 4

    points = np.random.default_rng(0).normal(size=(count, 3))
    seconds, result = timed(lambda: jaxcov.hessian(fun, points, method="autodiff"))
    error = np.abs(result.hessian - np.kron(count * np.eye(count) - 1, np.eye(3))).max()
    return {"parameters": 3 * count, "seconds": seconds, "error": error, "method": result.method}


def describe(figures: dict[str, Any]) -> list[str]:
    rows = (
        [f"{row[key]:,}" for key in ("parameters", "games")]
        + [f"{row['parameters'] * (row['parameters'] - 1) // 2:,}", f"{row['n_evals']:,}"]
        + [cell(row[key]) for key in ("seconds", "compile", "peak_gb", "g")]
        for row in figures["league"]
    )
    largest, distances = figures["league"][-1], figures["distances"]
    targets = [
        verdict(
            f"League of {largest['parameters']:,} parameters, time",
            largest["seconds"],
            600,
            " s",
            False,
        ),
        verdict("Its peak memory", largest["peak_gb"], 4, " GB", False),
        verdict("Its G", largest["g"], 1e-6, " %", False),
        verdict(
            f"Autodiff on {distances['parameters']:,} parameters (pairwise distances), memory",
            distances["peak_gb"],
            2,
            " GB",
            False,
        ),
    ]
    return [
        "## Scaling",
        table(TARGETS, targets),
        prose(f"""The pairwise distances took {distances["seconds"]:.0f} s, with a largest error
            of {distances["error"]:.0e}. Leagues, by the default method:"""),
        table(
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
