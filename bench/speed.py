"""The evaluator, autodiff and executors, each beside a peer in the same process."""

import ctypes
import os
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcov
from bench import problems
from bench.machine import isolated, timed
from bench.markdown import TARGETS, prose, table, verdict
from bench.problems import Case
from jaxcov._derivatives.autodiff import autodiff_hessian
from jaxcov._evaluation.engines import Points
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._problem.problem import make_problem


def run(quick: bool) -> dict[str, Any]:
    league = problems.league(quick)
    return {
        "evaluator": isolated(_evaluator, league, 256 if quick else 16_384),
        "autodiff": isolated(_autodiff, league),
        "distances": isolated(_distances, 10 if quick else 800),
        "executor": isolated(_executor, 2 if quick else 10),
    }


def _alternately(first: Any, second: Any, rounds: int) -> list[float]:
    """Median seconds of two pieces of work, taken in turn so that both meet the same load."""
    first(), second()
    return np.median([[timed(first)[0], timed(second)[0]] for _ in range(rounds)], axis=0).tolist()


def _pair_points(case: Case, count: int) -> Points:
    rng, size = np.random.default_rng(0), len(case.point)
    return Points(
        case.point[None],
        np.diag(case.stderr),
        np.zeros(count, int),
        rng.integers(0, size, (count, 2)),
        rng.normal(size=(count, 2)),
    )


def _evaluator(case: Case, count: int) -> dict[str, Any]:
    """Microseconds per evaluation."""
    points = _pair_points(case, count)
    coordinates = points.coordinates()
    problem = make_problem(case.jax_fun, case.point, (case.data,), {})
    with open_evaluator(problem) as evaluator, jax.enable_x64(True):
        plain = jax.jit(jax.vmap(case.jax_fun, (0, None)))
        on_device = jax.device_put((coordinates, case.data))
        seconds = _alternately(
            lambda: evaluator(points), lambda: plain(*on_device).block_until_ready(), 3
        )
        figures = dict(zip(("ours", "vmap"), seconds))
        if (loop := _c_loop(case, coordinates)) is not None:
            np.testing.assert_allclose(loop(), evaluator(points), rtol=1e-12)
            figures["ours_beside_c"], figures["c"] = _alternately(
                lambda: evaluator(points), loop, 9
            )
    return {name: 1e6 * value / count for name, value in figures.items()}


def _c_loop(case: Case, coordinates: np.ndarray) -> Any:
    if (compiler := shutil.which("cc")) is None:
        return None
    with tempfile.TemporaryDirectory() as folder:
        library, source = f"{folder}/league.so", Path(__file__).with_name("league.c")
        subprocess.run(
            [compiler, "-O3", "-march=native", "-shared", "-fPIC", source, "-o", library, "-lm"],
            check=True,
        )
        evaluate = ctypes.CDLL(library).evaluate

    def share(rows: np.ndarray) -> np.ndarray:
        values = np.empty(len(rows))
        arrays = [np.ascontiguousarray(column).ctypes for column in case.data]
        evaluate(
            *map(ctypes.c_long, rows.shape),
            rows.ctypes,
            ctypes.c_long(len(case.data.home)),
            *arrays,
            values.ctypes,
        )
        return values

    pool = ThreadPoolExecutor(cores := os.cpu_count() or 1)
    return lambda: np.concatenate(list(pool.map(share, np.array_split(coordinates, cores))))


def _autodiff(case: Case) -> dict[str, Any]:
    problem = make_problem(case.jax_fun, case.point, (case.data,), {})

    def ours() -> Any:
        with open_evaluator(problem) as evaluator:
            return autodiff_hessian(evaluator, case.point)

    with jax.enable_x64(True):
        theirs = jax.jit(jax.hessian(case.jax_fun))
        seconds = _alternately(ours, lambda: np.asarray(theirs(case.point, case.data)), 15)
    return dict(zip(("ours", "jax"), seconds))


def _distances(count: int) -> dict[str, Any]:
    """Half the sum of squared distances among points in 3-D, whose Hessian is known."""

    def fun(points: Any) -> Any:
        return jnp.sum((points[:, None] - points[None]) ** 2) / 4

    points = np.random.default_rng(0).normal(size=(count, 3))
    seconds, result = timed(lambda: jaxcov.hessian(fun, points, method="autodiff"))
    error = np.abs(result.hessian - np.kron(count * np.eye(count) - 1, np.eye(3))).max()
    return {"parameters": 3 * count, "seconds": seconds, "error": error}


def _executor(size: int) -> dict[str, Any]:
    import loky

    def fun(x: np.ndarray) -> float:
        end = time.thread_time() + 0.01
        while time.thread_time() < end:  # real work, since sleeping would need no second core
            pass
        return np.sum(np.cosh(x)) + np.cosh(x.sum())

    seconds = {}
    for workers in (1, 2):
        with loky.ProcessPoolExecutor(workers) as pool:
            list(pool.map(time.sleep, [0.2] * workers))
            seconds[str(workers)] = timed(
                lambda pool=pool: jaxcov.covariance(fun, np.zeros(size), executor=pool)
            )[0]
    return seconds


def describe(figures: dict[str, Any]) -> list[str]:
    each, distances = figures["evaluator"], figures["distances"]
    pool, autodiff = figures["executor"], figures["autodiff"]
    rows = [
        verdict("Evaluator's throughput against one `jit(vmap)`", each["vmap"] / each["ours"], 5),
        verdict(
            "Autodiff's products against `jit(jax.hessian(f))`",
            autodiff["jax"] / autodiff["ours"],
            1,
        ),
        verdict(
            f"Autodiff on {distances['parameters']:,} parameters (pairwise distances), memory",
            distances["peak_gb"],
            2,
            " GB",
            False,
        ),
        verdict("Two processes against one, on a 10 ms function", pool["1"] / pool["2"], 1.7),
    ]
    in_c = ""
    if "c" in each:
        rows.append(
            verdict(
                "Time of an evaluation over a C loop's, on all cores",
                each["ours_beside_c"] / each["c"],
                2,
                "x",
                False,
            )
        )
        in_c = f"""Taken in turn with C (`-O3 -march=native`), it takes
            {each["ours_beside_c"]:.1f} against {each["c"]:.1f}."""
    notes = (
        f"""One league evaluation takes {each["ours"]:.1f} microseconds, against
            {each["vmap"]:.0f} under one `jit(vmap)`. {in_c}""",
        f"""On the league, autodiff takes {1e3 * autodiff["ours"]:.0f} ms with its fresh trace,
            check and inversion aside; `jax.hessian` takes {1e3 * autodiff["jax"]:.0f} ms. The
            pairwise distances take {distances["seconds"]:.0f} s, with a largest error of
            {distances["error"]:.0e}.""",
    )
    return [
        "## Evaluators",
        table(TARGETS, rows),
        "\n".join(prose(note, bullet=True) for note in notes),
    ]
