"""Other tools, on the league, the ordinal data and NIST."""

from collections.abc import Callable
from functools import cache
from importlib import import_module
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcov
from bench import DATA, problems
from bench.machine import isolated, timed
from bench.markdown import cell, prose, table
from bench.models import nist
from bench.models.reference import g_percent, stderr_of
from bench.problems import Case

SECONDS, GB = 300, 4

Function = Callable[[Any], Any]


def _numdifftools(fun: Function, x: np.ndarray) -> np.ndarray:
    return stderr_of(import_module("numdifftools").Hessian(fun)(x))


def _statsmodels(fun: Function, x: np.ndarray) -> np.ndarray:
    return stderr_of(import_module("statsmodels.tools.numdiff").approx_hess3(x, fun))


def _scipy(fun: Function, x: np.ndarray) -> np.ndarray:
    found = import_module("scipy.differentiate").hessian(
        lambda stack: np.apply_along_axis(fun, 0, stack), x
    )
    return stderr_of(found.ddf)


def _iminuit(fun: Function, x: np.ndarray) -> np.ndarray:
    minuit = import_module("iminuit").Minuit(fun, x)
    minuit.errordef, minuit.strategy = 0.5, 2
    return np.array(minuit.hesse().errors)


@cache
def _jitted_hessian(fun: Function) -> Function:
    return jax.jit(jax.hessian(fun))


def _jax_hessian(fun: Function, x: np.ndarray) -> np.ndarray:
    with jax.enable_x64(True):
        return stderr_of(np.asarray(_jitted_hessian(fun)(x)))


def _jaxcov(fun: Function, x: np.ndarray) -> np.ndarray:
    return jaxcov.covariance(fun, x).stderr


def _jaxcov_numpy(fun: Function, x: np.ndarray) -> np.ndarray:
    return jaxcov.covariance(fun, x, backend="python").stderr


TOOLS = {
    "jaxcov, JAX function": _jaxcov,
    "jaxcov, NumPy function": _jaxcov_numpy,
    "jax.hessian": _jax_hessian,
    "numdifftools": _numdifftools,
    "statsmodels": _statsmodels,
    "scipy.differentiate": _scipy,
    "iminuit": _iminuit,
}
_COMPILED = (_jaxcov, _jax_hessian)
_OWN_SCALES = (*_COMPILED, _jaxcov_numpy)


def run(quick: bool) -> dict[str, Any]:
    cases = [problems.league(quick)] + ([] if quick else [problems.gsoep() or problems.burns()])
    seconds = 60 if quick else SECONDS
    figures: dict[str, Any] = {
        "models": {
            case.title: {
                name: isolated(_on_model, name, case, seconds=seconds, gb=GB) for name in TOOLS
            }
            for case in cases
        }
    }
    if DATA.is_dir():
        figures["nist"] = isolated(
            _on_nist, list(nist.MODELS)[1:3] if quick else list(nist.MODELS)
        )["digits"]
    return figures


def _units(tool: Any, x: np.ndarray, stderr: np.ndarray) -> list[np.ndarray]:
    """Where scales differ widely, a peer also gets parameters scaled to one, as is advised."""
    if tool in _OWN_SCALES or (stderr.max() < 100 * stderr.min() and len(x) > 20):
        return [np.ones(len(x))]
    return [np.ones(len(x)), np.where(x == 0, 1, np.abs(x))]


def _stderr(tool: Any, fun: Function, x: np.ndarray, unit: np.ndarray) -> np.ndarray:
    try:
        return tool(fun if (unit == 1).all() else lambda u: fun(u * unit), x / unit) * unit
    except (np.linalg.LinAlgError, RuntimeError):
        return np.full(len(x), np.nan)


def _on_model(name: str, case: Case) -> dict[str, Any]:
    tool, calls = TOOLS[name], [0]

    def fun(x: Any) -> Any:
        calls[0] += 1
        return (case.jax_fun if tool in _COMPILED else case.numpy_fun)(x, case.data)

    tool(lambda x: (x * x).sum(), np.ones(2))  # imports
    rows = []
    for unit in _units(tool, case.point, case.stderr):
        calls[0] = 0
        first, stderr = timed(lambda unit=unit: _stderr(tool, fun, case.point, unit))
        row = {
            "g": g_percent(stderr, case.stderr),
            "seconds": first,
            "n_evals": calls[0],
            "rescaled": bool((unit != 1).any()),
        }
        if tool in _COMPILED:
            n_evals = jaxcov.covariance(fun, case.point).n_evals if tool is _jaxcov else None
            row |= {
                "first": first,
                "seconds": timed(lambda: tool(fun, case.point), 5)[0],
                "n_evals": n_evals,
            }
        rows.append(row)
    return min(rows, key=lambda row: np.nan_to_num(row["g"], nan=np.inf))


def _on_nist(names: list[str]) -> dict[str, Any]:
    """For each tool and problem, the digits in the worst standard error."""

    def digits(tool: Any, name: str) -> float:
        fun, x, truth = nist.load(DATA / "nist", name, jnp if tool in _COMPILED else np)
        errors = [
            np.abs(_stderr(tool, fun, x, unit) / truth - 1).max() for unit in _units(tool, x, truth)
        ]
        return float(-np.log10(np.clip(np.nan_to_num(errors, nan=1).min(), 1e-16, 1))) + 0.0

    return {
        "digits": {
            label: {name: digits(tool, name) for name in names} for label, tool in TOOLS.items()
        }
    }


def describe(figures: dict[str, Any]) -> list[str]:
    def row(name: str, found: dict[str, Any]) -> list[str]:
        if "failed" in found:
            return [name, found["failed"], "", "", "", ""]
        g = "no result" if found["g"] is None else cell(found["g"])
        cost = (
            cell(found["seconds"]),
            cell(found.get("first")),
            cell(found["n_evals"], ","),
            cell(found["peak_gb"]),
        )
        return [name + " (rescaled)" * found["rescaled"], g, *cost]

    parts = [
        "## Other tools",
        prose("""Where it applies, **autodiff wins** on speed and on accuracy: use `jax.hessian`,
            or `method="autodiff"` to have it checked. On small models, statsmodels and iminuit
            can be faster than jaxcov, with fewer digits. The NumPy row shows the gain of the
            method apart from the compiler's."""),
        prose(f"""Each tool runs in its own process, capped at {SECONDS} s and {GB} GB,
            with its default steps; iminuit uses strategy 2. On the ordinal and NIST problems a
            finite-difference peer is also given parameters rescaled to one, and its better
            result is shown."""),
        "![Accuracy against time on the league](images/peers.png)",
    ]
    for title, tools in figures["models"].items():
        head = title, "G %", "Seconds", "First call", "Evaluations", "Peak GB"
        parts.append(table(head, (row(*item) for item in tools.items())))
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
        parts.append(table(head, rows))
    return parts
