"""How often the stated errors hold, on problems whose answers are known."""

from typing import Any

import numpy as np

import jaxcov
from bench import DATA
from bench.machine import isolated
from tests import families, nist, posteriordb


def run(quick: bool) -> dict[str, Any]:
    return isolated(_all, quick)


def _all(quick: bool) -> dict[str, Any]:
    cases = map(families.random_case, range(10 if quick else 1000))
    figures = {"bounds": {"random": _coverage([(c.fun, c.point, c.stderr) for c in cases])}}
    if DATA.is_dir() and not quick:
        figures["bounds"]["NIST"] = _coverage([nist.load(DATA / "nist", n) for n in nist.MODELS])
        figures["posteriordb"] = {name: _against_reference(name) for name in posteriordb.MODELS}
    return figures


def _coverage(problems: list[tuple[Any, np.ndarray, np.ndarray]]) -> dict[str, Any]:
    """The true error over the stated bound, for every standard error that is reported as ok."""
    results = [(jaxcov.covariance(f, x, backend="python"), truth) for f, x, truth in problems]
    ratios = [np.abs(r.stderr / truth - 1) / r.stderr_rel_error for r, truth in results if r.ok]
    pooled = np.concatenate(ratios)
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
