"""What a covariance costs in calls of the function, at each tolerance and for the peers."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from itertools import product
from typing import Any

import numpy as np

import jaxcov
from bench import hard, problems
from bench.machine import isolated, timed
from bench.markdown import TARGETS, cell, prose, table, verdict
from bench.models import families
from bench.models.logistic import logistic_data, logistic_fit, numpy_logistic
from bench.models.reference import stderr_of
from bench.peers import TOOLS, Function
from bench.problems import Case
from bench.trust import FIRST_SEED

_LOOSE, _MIDDLE, _DEFAULT = "jaxcov, rtol=1e-3", "jaxcov, rtol=1e-6", "jaxcov, default"
_TOLERANCES = {_LOOSE: 1e-3, _MIDDLE: 1e-6, _DEFAULT: None}
_FAMILIES = {"random": "coverage", "hard": "hard"}  # the key of each in the figures


def _hesse(fun: Function, x: np.ndarray) -> np.ndarray:
    minuit = import_module("iminuit").Minuit(fun, x)
    minuit.errordef = 0.5
    return np.array(minuit.hesse().errors)


_PEERS = {"HESSE": _hesse, "statsmodels": TOOLS["statsmodels"]}
# These would take minutes on the larger model.
_LAVISH_PEERS = {name: TOOLS[name] for name in ("numdifftools", "scipy.differentiate")}


def run(quick: bool) -> dict[str, Any]:
    return isolated(_all, problems.burns(), quick)


def _all(ordinal: Case, quick: bool) -> dict[str, Any]:
    cases = [families.random_case(seed) for seed in FIRST_SEED + np.arange(4 if quick else 300)]
    awkward = hard.cases(range(FIRST_SEED, FIRST_SEED + (1 if quick else 20)), real=not quick)
    return {
        "ordinal": _times(ordinal, 2 if quick else 40),
        "logistic": {size: _costs(size) for size in ((4,) if quick else (15, 40))},
        "coverage": {name: _coverage(cases, _TOLERANCES[name]) for name in (_LOOSE, _MIDDLE)},
        "hard": {name: _coverage(awkward, rtol) for name, rtol in _TOLERANCES.items()},
    }


def _costs(size: int) -> dict[str, Any]:
    data = logistic_data(cases=1000, size=size)
    point, hessian = logistic_fit(*data)
    calls = [0]

    def fun(beta: np.ndarray) -> float:
        calls[0] += 1
        return numpy_logistic(beta, *data)

    def row(stderr: np.ndarray, bound: float | None = None) -> dict[str, Any]:
        error = np.abs(stderr / stderr_of(hessian) - 1).max()
        made, calls[0] = calls[0], 0
        return {"calls": made, "error": error, "bound": bound}

    rows = {}
    for name, rtol in _TOLERANCES.items():
        result = jaxcov.covariance(fun, point, rtol=rtol, backend="python")
        rows[name] = row(result.stderr, result.stderr_rel_error.max())
    peers = _PEERS | (_LAVISH_PEERS if size < 20 else {})
    return rows | {name: row(tool(fun, point)) for name, tool in peers.items()}


def _times(case: Case, rounds: int) -> dict[str, float]:
    """Median seconds of a repeat call. The tools take turns, so that all meet the same load."""
    ours = partial(jaxcov.covariance, case.jax_fun, case.point, (case.data,))
    work: dict[str, Callable[[], Any]] = {
        name: partial(ours, rtol=_TOLERANCES[name]) for name in (_MIDDLE, _DEFAULT)
    }
    work["statsmodels"] = partial(
        TOOLS["statsmodels"], lambda x: case.numpy_fun(x, case.data), case.point
    )
    first, *repeats = ([timed(each)[0] for each in work.values()] for _ in range(rounds + 1))
    return dict(zip(work, np.median(repeats, axis=0))) | {"first": first[0]}


def _coverage(cases: list[Any], rtol: float | None) -> dict[str, Any]:
    """Of every known standard error that was given a bound, whether or not its result is ok."""
    ratios, ok, wrong = [], 0, 0
    for case in cases:
        result = jaxcov.covariance(case.fun, case.point, rtol=rtol, backend="python")
        error = np.abs(result.stderr / case.stderr - 1)
        ratios += list((error / result.stderr_rel_error)[np.isfinite(error)])
        ok, wrong = ok + result.ok, wrong + (result.ok and (error > 0.01).any())
    within = np.mean(np.array(ratios) <= 1)
    return {
        "problems": len(cases),
        "ok": ok,
        "wrong": wrong,
        "within": within,
        "worst": max(ratios),
    }


def _verdicts(figures: dict[str, Any]) -> list[list[str]]:
    rows, times = [], figures["ordinal"]
    for ours, peer, limit in ((_LOOSE, "HESSE", 1.2), (_MIDDLE, "statsmodels", 1)):
        for size, tools in figures["logistic"].items():
            name = f"Calls at {_setting(ours)}, {size} parameters, against {peer}"
            ratio = tools[ours]["calls"] / tools[peer]["calls"]
            row = verdict(name, ratio, limit, at_least=False)
            rows.append([*row[:2], f"{ratio:.2f}x", row[3]])
    for ours, limit in ((_MIDDLE, 2), (_DEFAULT, 1)):
        name = f"Speed on the ordinal model at {_setting(ours)}, against statsmodels"
        rows.append(verdict(name, times["statsmodels"] / times[ours], limit))
    for (title, key), ours in product(_FAMILIES.items(), (_LOOSE, _MIDDLE)):
        name = f"Errors within the bound at {_setting(ours)}, {title} problems"
        found = figures[key][ours]
        row = verdict(name, 100 * found["within"], 99, "%")
        rows.append([*row[:2], f"{found['within']:.1%}", row[3]])
    return rows


def _setting(name: str) -> str:
    return "the default" if name == _DEFAULT else f"`{name.removeprefix('jaxcov, ')}`"


def describe(figures: dict[str, Any]) -> list[str]:
    times = figures["ordinal"]
    parts = [
        "## Calls at each tolerance",
        prose("""Dense logistic regressions on 1,000 cases, in NumPy, counting every call of the
            function. HESSE is iminuit's at its default strategy, and statsmodels is
            `approx_hess3`. The error is the worst among the standard errors."""),
        table(TARGETS, _verdicts(figures)),
        "![Calls against achieved error](images/calls.png)",
    ]
    for size, tools in figures["logistic"].items():
        rows = (
            [name, cell(row["calls"], ","), cell(row["error"], ".0e"), cell(row["bound"], ".0e")]
            for name, row in tools.items()
        )
        parts.append(table((f"{size} parameters", "Calls", "Error", "Stated bound"), rows))
    milliseconds = {name: f"{1e3 * seconds:.0f} ms" for name, seconds in times.items()}
    parts.append(
        prose(f"""A repeat call on the ordinal model, in JAX, takes {milliseconds[_MIDDLE]} at
            `rtol=1e-6` and {milliseconds[_DEFAULT]} by default; the first, with compilation,
            {times["first"]:.1f} s. statsmodels takes {milliseconds["statsmodels"]} on the NumPy
            function.""")
    )
    head = "Problems", "At", "Count", "ok", "ok but 1% off", "Within the bound", "Worst / bound"
    rows = (
        [title, _setting(ours), *(row[key] for key in ("problems", "ok", "wrong"))]
        + [format(row[key], style) for key, style in (("within", ".1%"), ("worst", ".2g"))]
        for title, family in _FAMILIES.items()
        for ours, row in figures[family].items()
    )
    parts += [
        prose("""The bounds are tested on the [random problems](#error-estimates), and on hard ones:
            the NIST regressions, and functions with an edge, a penalty, a kink or a knot beside the
            point, with noise, float32, a table or an uncentred covariate."""),
        table(head, rows),
    ]
    return parts
