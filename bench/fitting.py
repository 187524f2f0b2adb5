"""What `fit` and `profile` cost beside MINUIT, and how fits fare from NIST's starting points."""

from collections import Counter
from typing import Any

import numpy as np

import jaxcov
from bench import DATA
from bench.machine import isolated
from bench.markdown import TARGETS, prose, table, verdict
from bench.models import nist
from bench.models.logistic import logistic_data, numpy_logistic

_SEEDS = 3
_DIGITS = 1e-6
# Of the certified sum of squares. Lanczos1's is lost in rounding, so its parameters are compared,
# in any order, since its three terms can change places.
_SAME_MINIMUM, _SAME_POINT = 1e-6, 1e-8


def run(quick: bool) -> dict[str, Any]:
    figures = isolated(_calls, (3,) if quick else (15, 40))
    return figures | (isolated(_nist) if DATA.is_dir() and not quick else {})


def _calls(sizes: tuple[int, ...]) -> dict[str, Any]:
    return {
        "calls": {
            str(n): np.sum([_counted(n, s) for s in range(_SEEDS)], 0) / _SEEDS for n in sizes
        }
    }


def _counted(size: int, seed: int) -> list[int]:
    from iminuit import Minuit

    data, calls = logistic_data(seed, max(400, 25 * size), size), []

    def fun(beta: np.ndarray) -> float:
        calls[-1] += 1
        return numpy_logistic(beta, *data)

    peer = Minuit(fun, np.zeros(size))
    peer.errordef = 0.5
    for work in (
        lambda: jaxcov.fit(fun, np.zeros(size), rtol=1e-3),
        lambda: peer.migrad().hesse(),
        lambda: jaxcov.profile(fun, np.array(peer.values)),
        lambda: peer.minos(cl=0.95),
    ):
        calls.append(0)
        work()
    return calls


def _nist() -> dict[str, Any]:
    counts: dict[str, Counter[str]] = {
        name: Counter() for name in ("least_squares", "fit", "MIGRAD")
    }
    for name in nist.MODELS:
        case, fun = nist.regression(DATA / "nist", name), nist.load(DATA / "nist", name)[0]
        for start in case.starts:
            squares = jaxcov.least_squares(case.residuals, start, backend="python")
            fitted = jaxcov.fit(fun, start, backend="python")
            found = (squares.params, squares.ok), (fitted.params, fitted.ok), _migrad(fun, start)
            for count, (point, ok) in zip(counts.values(), found):
                reached = abs(fun(point) / fun(case.certified) - 1) < _SAME_MINIMUM
                reached |= np.allclose(np.sort(point), np.sort(case.certified), _SAME_POINT, 0)
                count["reached"] += int(reached)
                count["right" if reached and ok else "wrong" if ok else "flagged"] += 1
            counts["least_squares"]["digits"] += np.allclose(
                squares.stderr, case.stderr, _DIGITS, 0
            )
    return {"nist": counts}


def _migrad(fun: Any, start: np.ndarray) -> tuple[np.ndarray, bool]:
    from iminuit import Minuit

    peer = Minuit(fun, start)
    peer.errordef, peer.tol = 0.5, 1e-3
    peer.migrad(ncall=100_000)
    return np.array(peer.values), peer.valid


def describe(figures: dict[str, Any]) -> list[str]:
    targets, parts = [], []
    for size, (fit, migrad, profile, minos) in figures["calls"].items():
        targets += [
            verdict(
                f"`fit` at `rtol=1e-3` over MIGRAD with HESSE, {size} parameters",
                fit / migrad,
                1.2,
                "x",
                False,
            ),
            verdict(f"`profile` over MINOS, {size} parameters", profile / minos, 1, "x", False),
        ]
    if "nist" in figures:
        counts = {name: Counter(row) for name, row in figures["nist"].items()}
        squares, fit = counts["least_squares"], counts["fit"]
        targets += [
            verdict("NIST, `least_squares` reaches the minimum", squares["reached"], 54, ""),
            verdict("Its deviations have the certified 6 digits", squares["digits"], 52, ""),
            verdict("NIST, `fit` on the scalar is right", fit["right"], 51, ""),
            verdict("It is wrong with no warning", fit["wrong"], 0, "", False),
        ]
        keys = "reached", "right", "flagged", "wrong"
        head = (
            "From NIST's 54 starting points",
            "Reached the minimum",
            "and ok",
            "Flagged",
            "Wrong with no warning",
        )
        parts = [table(head, ([name, *(row[key] for key in keys)] for name, row in counts.items()))]
    calls = ([size, *(f"{n:,.0f}" for n in row)] for size, row in figures["calls"].items())
    return [
        "## Fitting",
        table(TARGETS, targets),
        prose(f"""Calls of a dense logistic regression in NumPy, as the mean over {_SEEDS} data
            sets. Fits start from zeros. Profiles are 95% intervals of every parameter from MIGRAD's
            point, and ours include a Hessian. iminuit has its default settings."""),
        table(("Parameters", "`fit`", "MIGRAD and HESSE", "`profile`", "MINOS"), calls),
        *parts,
    ]
