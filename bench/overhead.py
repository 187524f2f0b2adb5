"""What a call costs when the function costs next to nothing."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np

import jaxcov
from bench.machine import isolated
from bench.markdown import TARGETS, prose, table, verdict
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._problem.problem import make_problem

_SEED = 5_000_000


def run(quick: bool) -> dict[str, Any]:
    return isolated(_two_parameters, 3 if quick else 200)


def _in_turns(works: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """The median CPU seconds of each, so that all meet the same load."""
    seconds = np.zeros((rounds, len(works)))
    for row in seconds:
        for k, work in enumerate(works.values()):
            began = time.process_time()
            work()
            row[k] = time.process_time() - began
    return dict(zip(works, np.median(seconds, axis=0)))


def _two_parameters(rounds: int) -> dict[str, Any]:
    from iminuit import Minuit

    data = np.random.default_rng(_SEED).normal(1, 2, 200)
    start, best = np.array([0.0, 1.0]), np.array([data.mean(), data.std()])

    def fun(p: np.ndarray) -> float:
        return np.sum(np.log(p[1]) + (data - p[0]) ** 2 / (2 * p[1] ** 2))

    def minuit() -> None:
        peer = Minuit(fun, start)
        peer.errordef = 0.5
        peer.migrad().hesse()

    calls = jaxcov.covariance(fun, best).n_evals

    def calls_alone() -> None:
        problem = make_problem(fun, best, (), {})
        with open_evaluator(problem) as evaluator:
            evaluator.at(np.tile(best, (calls - 1, 1)))

    works = {
        "minuit": minuit,
        "covariance": lambda: jaxcov.covariance(fun, best),
        "fit": lambda: jaxcov.fit(fun, start),
        "calls": calls_alone,
    }
    return {"seconds": _in_turns(works, rounds)}


def describe(figures: dict[str, Any]) -> list[str]:
    seconds = figures["seconds"]
    ratios = {name: value / seconds["minuit"] for name, value in seconds.items()}
    targets = [
        verdict(f"`{name}` of two parameters, time over MINUIT's", ratios[name], most, "x", False)
        for name, most in (("covariance", 5), ("fit", 12))
    ]
    return [
        "## Small problems",
        prose(f"""The mean and deviation of 200 values, in NumPy. Times are CPU times of repeat
            calls, taken in turns with MIGRAD and HESSE, which take {1e3 * seconds["minuit"]:.2f} ms
            together. `covariance` takes {1e3 * seconds["covariance"]:.1f} ms. Reading the call,
            trying to trace the function and evaluating it take {1e3 * seconds["calls"]:.1f} ms of
            that, or {ratios["calls"]:.1f} times MINUIT's time."""),
        table(TARGETS, targets),
    ]
