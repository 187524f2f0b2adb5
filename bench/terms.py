"""Sums of terms: the league, larger leagues, 100,000 parameters, and what must not suffer."""

import math
import warnings
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from typing import Any

import basketball
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize
from scipy.sparse.linalg import LinearOperator, cg

import jaxcov
from bench import problems
from bench.machine import isolated, peak_gb, timed
from bench.markdown import TARGETS, cell, prose, table, verdict
from bench.models import sums
from bench.models.logistic import logistic, logistic_data, logistic_fit
from bench.models.reference import g_percent, stderr_of
from bench.problems import Case
from jaxcov._evaluation.runner import timed_compilation

_FIRST_CALL_TARGET = 8  # times the speed of statsmodels


def run(quick: bool) -> dict[str, Any]:
    if quick:  # one process, since starting each would take most of the time
        return isolated(_sections, True)
    return _sections(False)


def _sections(quick: bool) -> dict[str, Any]:
    def alone(job: Any, *args: Any) -> dict[str, Any]:
        return job(*args) | {"peak_gb": peak_gb()} if quick else isolated(job, *args)

    league, season = problems.league(quick), None if quick else problems.season()
    figures: dict[str, Any] = {
        "firsts": [alone(_first_call, league) for _ in range(1 if quick else 5)],
        "direct": [alone(_direct_call, league)["seconds"] for _ in range(1 if quick else 5)],
        "league": alone(_league, league, *((1, 1) if quick else (5, 15))),
        "season": season and alone(_first_call, season),
        "asdex": alone(_asdex, league) if find_spec("asdex") and not quick else None,
        "large": [],
    }
    for teams in () if quick else (3217, 9997):
        games = basketball.simulate(0, teams, 10 * teams)
        truth = alone(_optimum, games)
        figures["large"].append(alone(_large_league, games, truth, False))
        if "whole" not in figures:
            figures["whole"] = alone(_large_league, games, truth, True)
    sizes = (40, 400) if quick else (10_000, 100_000)
    figures["sparse"] = {
        name: [alone(_closed_form, name, size, quick) for size in sizes]
        for name in ("panel", "walk")
    }
    return figures | {
        "dense": alone(_dense, 4 if quick else 60, 1 if quick else 15),
        "coverage": alone(_coverage, 2 if quick else 150),
    }


def league_terms(params: np.ndarray, games: basketball.Games) -> np.ndarray:
    """`basketball.numpy_nll`, a game at a time."""
    positive = np.exp(params)
    strength = np.concatenate([np.ones(1), positive[4:]])
    ratio = strength[games.team1] / strength[games.team2]
    first = positive[0] * ratio * (1 + games.home * (positive[1] - 1))
    second = positive[0] / ratio
    total = (games.total - first - second) * (1 / positive[2])
    margin = (games.margin - first + second) * (1 / positive[3])
    return (total**2 + margin**2) / 2 + (params[2] + params[3] + np.log(np.pi))


def _hidden(fun: Any) -> Any:
    """The same values, through an operation that is no sum, so that no terms are found."""
    return lambda *args: jnp.maximum(fun(*args), -jnp.inf)


def _first_call(case: Case) -> dict[str, Any]:
    with timed_compilation() as compiling:
        seconds, result = timed(lambda: jaxcov.covariance(case.jax_fun, case.point, (case.data,)))
    row = _row(result, seconds, compiling, result.stderr / case.stderr)
    return row | {"g": g_percent(result.stderr, case.stderr)}


def _direct_call(case: Case) -> dict[str, Any]:
    """One plain call of the likelihood, with no part for jaxcov."""
    with jax.enable_x64(True):
        return {"seconds": timed(lambda: float(case.jax_fun(case.point, case.data)))[0]}


def _league(case: Case, rounds: int, repeats: int) -> dict[str, Any]:
    """Median seconds, each with its inverse. All take turns, as the machine's speed drifts."""
    approx_hess3 = import_module("statsmodels.tools.numdiff").approx_hess3
    exact = jax.jit(jax.hessian(case.jax_fun))

    def ours(fun: Any, **options: Any) -> Any:
        return partial(jaxcov.covariance, fun, case.point, (case.data,), **options)

    def theirs() -> Any:
        return stderr_of(approx_hess3(case.point, case.numpy_fun, args=(case.data,)))

    def autodiff() -> Any:
        with jax.enable_x64(True):
            return stderr_of(np.asarray(exact(case.point, case.data)))

    works = {
        "repeat": (ours(case.jax_fun), repeats),
        "statsmodels": (theirs, 1),
        "numpy_terms": (ours(league_terms, terms=True), repeats),
        "numpy": (ours(case.numpy_fun), 1),
        "autodiff": (autodiff, repeats),
    }
    seconds = [[timed(*work)[0] for work in works.values()] for _ in range(rounds)]
    return dict(zip(works, np.median(seconds, axis=0)))


def _asdex(case: Case) -> dict[str, Any]:
    """It does not run on every release of JAX."""
    jax.config.update("jax_enable_x64", True)
    try:
        asdex = import_module("asdex")

        def fun(x: Any) -> Any:
            return case.jax_fun(x, case.data)

        setup, hessian = timed(
            lambda: jax.jit(asdex.hessian(fun, case.point, output_format="dense"))
        )
        first = timed(lambda: stderr_of(np.asarray(hessian(case.point))))[0]
        repeat, stderr = timed(lambda: stderr_of(np.asarray(hessian(case.point))), 9)
    except Exception as error:
        return {"failed": type(error).__name__}
    return {"first": setup + first, "repeat": repeat, "g": g_percent(stderr, case.stderr)}


def _optimum(games: basketball.Games) -> dict[str, Any]:
    """The minimum, and some of its errors, by conjugate gradients on JAX's Hessian products."""
    jax.config.update("jax_enable_x64", True)
    x = basketball.flat_start(games)
    units = np.r_[np.full(4, len(x) ** -0.5), np.ones(len(x) - 4)] / 50
    both = jax.jit(jax.value_and_grad(lambda u: basketball.nll(units * u, games)))
    product = jax.jit(lambda u, v: jax.jvp(lambda u: both(u)[1], (u,), (v,))[1])
    u = minimize(
        lambda u: jax.tree.map(np.array, both(u)), x / units, jac=True, method="L-BFGS-B"
    ).x

    def solve(vector: np.ndarray) -> np.ndarray:
        hessian = LinearOperator((len(x),) * 2, lambda v: np.array(product(u, v)), dtype=float)
        return cg(hessian, vector, rtol=1e-13)[0]

    for _ in range(5):
        u = u - solve(np.array(both(u)[1]))
    some = [0, 1, 2, 3, *range(4, len(x), len(x) // 12)]
    stderr = [units[i] * math.sqrt(solve(np.eye(1, len(x), i)[0])[i]) for i in some]
    return {"point": units * u, "some": some, "stderr": stderr}


def _large_league(games: basketball.Games, truth: dict[str, Any], whole: bool) -> dict[str, Any]:
    fun = _hidden(basketball.nll) if whole else basketball.nll
    with timed_compilation() as compiling:
        seconds, result = timed(lambda: jaxcov.covariance(fun, np.array(truth["point"]), (games,)))
    return _row(result, seconds, compiling, result.stderr[truth["some"]] / truth["stderr"])


def _closed_form(name: str, size: int, quick: bool) -> dict[str, Any]:
    case = getattr(sums, name)(size)
    fun = case.terms if quick else case.total
    options = {"terms": True, "backend": "python"} if quick else {}
    work = partial(jaxcov.covariance, fun, case.point, case.args, **options)
    with timed_compilation() as compiling:
        seconds, result = timed(work)
    row = _row(result, seconds, compiling, result.stderr / case.stderr)
    del result  # so that the peak is that of one call
    return row | {"repeat": np.median([timed(work)[0] for _ in range(1 if quick else 3)])}


def _row(result: Any, seconds: float, compiling: list[float], ratios: Any) -> dict[str, Any]:
    return {
        "parameters": len(result.names),
        "n_evals": result.n_evals,
        "seconds": seconds,
        "compile": sum(compiling),
        "error": np.abs(ratios - 1).max(),
        "bound": result.stderr_rel_error.max(),
        "ok": result.ok,
    }


def _dense(size: int, repeats: int) -> dict[str, Any]:
    """A logistic regression, whose every term has every parameter, with and without its terms."""
    data = logistic_data(cases=30 * size, size=size)
    point = logistic_fit(*data)[0]
    works = [partial(jaxcov.covariance, fun, point, data) for fun in (logistic, _hidden(logistic))]
    n_evals = [work().n_evals for work in works]
    rounds = [[timed(work)[0] for work in works] for _ in range(repeats)]
    return {"parameters": size, "n_evals": n_evals, "ratio": np.median(np.divide(*zip(*rounds)))}


def _coverage(count: int) -> dict[str, Any]:
    """A loose rtol keeps to the terms, where the default might measure the whole function again."""
    ratios, wrong = [], 0
    for case in map(sums.random_sum, range(500_000, 500_000 + count)):
        with warnings.catch_warnings(action="ignore"):
            result = jaxcov.covariance(
                case.terms, case.point, terms=True, backend="python", rtol=5e-3
            )
        error = np.abs(result.stderr / case.stderr - 1)
        ratios += list(error / result.stderr_rel_error)
        wrong += bool(result.ok and error.max() > 0.01)
    covered = 100 * np.mean(np.array(ratios) <= 1)
    return {"problems": count, "covered": covered, "worst": max(ratios), "wrong": wrong}


def _first(figures: dict[str, Any]) -> dict[str, Any]:
    """The league's first call of median time."""
    runs = sorted(figures["firsts"], key=lambda run: run["seconds"])
    return runs[len(runs) // 2]


def _targets(figures: dict[str, Any]) -> list[list[str]]:
    league, season, first = figures["league"], figures["season"], _first(figures)

    def at_most(name: str, value: float, limit: float, unit: str = "") -> list[str]:
        return verdict(name, value, limit, unit, False)

    def faster(name: str, seconds: float, limit: float) -> list[str]:
        ratio = league["statsmodels"] / seconds
        return verdict(f"League, {name}, against statsmodels `approx_hess3`", ratio, limit)

    autodiff = league["autodiff"] / league["repeat"]
    rows = [
        at_most("League, evaluations", first["n_evals"], 2500),
        at_most("League, G", first["g"], 5e-9, " %"),
        faster("repeat call", league["repeat"], 100),
        faster("first call", first["seconds"], _FIRST_CALL_TARGET),
        faster("NumPy terms", league["numpy_terms"], 50),
        faster("NumPy as one number", league["numpy"], 2),
        verdict("League, repeat call, against `jax.hessian`", autodiff, 1),
    ]
    if season:
        rows.append(at_most("2016-17 season, evaluations", season["n_evals"], 4000))
        rows.append(at_most("2016-17 season, G", season["g"], 5e-9, " %"))
    if figures["large"]:
        middle, largest = figures["large"]
        speed = figures["whole"]["seconds"] / middle["seconds"]
        rows += [
            verdict("League of 3,220, against the same as one number", speed, 15),
            at_most("League of 3,220, memory", middle["peak_gb"], 1, " GB"),
            at_most("League of 10,000, memory", largest["peak_gb"], 4, " GB"),
        ]
    for name, (tenth, full) in figures["sparse"].items():
        title = f"{name.capitalize()} of {full['parameters']:,}"
        growth = full["repeat"] / tenth["repeat"]
        rows += [
            at_most(f"{title}, largest error", full["error"], 1e-8),
            at_most(f"{title}, memory", full["peak_gb"], 4, " GB"),
            at_most(f"{title}, repeat call, over that of a tenth the size", growth, 15, "x"),
        ]
    dense, covered = figures["dense"]["ratio"], figures["coverage"]["covered"]
    slowing = at_most("Dense terms, repeat call, over the same as one number", dense, 1.05, "x")
    within = verdict("Errors within their bound, in random sparse sums", covered, 99, " %")
    slowing[2], within[2] = f"{dense:.2f}x", f"{covered:.2f} %"
    return [*rows, slowing, within]


def describe(figures: dict[str, Any]) -> list[str]:
    league, dense, coverage = figures["league"], figures["dense"], figures["coverage"]
    first, direct = _first(figures), np.median(figures["direct"])
    models = [("league", row) for row in (first, *figures["large"])]
    models += [("league, as one number", figures["whole"])] if figures["large"] else []
    models += [(name, row) for name, rows in figures["sparse"].items() for row in rows]
    rows = (
        [name if row["ok"] else f"{name} (not ok)"]
        + [f"{row[key]:,}" for key in ("parameters", "n_evals")]
        + [cell(row[key]) for key in ("seconds", "compile", "peak_gb", "error", "bound")]
        for name, row in models
    )
    peer = figures["asdex"]
    if peer is None or "failed" in peer:
        asdex = (
            "asdex was not run; `pip install asdex` adds it."
            if peer is None
            else f"asdex failed ({peer['failed']})."
        )
    else:
        asdex = f"""asdex, by sparse autodiff, takes {peer["first"]:.2g} s at first and
            {peer["repeat"]:.2g} s again."""
    notes = (
        f"""The league takes {league["repeat"]:.2g} s on a repeat call. A first call takes
            {first["seconds"]:.2g} s, the median of {len(figures["firsts"])} new processes, with
            the import of jaxcov's parts. It makes a direct call of the likelihood to
            [check the trace](methods.md#the-check-against-your-own-call), for which JAX compiles
            each operation in turn. That call alone, in a new process, takes
            {direct:.2g} s.""",
        f"""In NumPy it takes {league["numpy_terms"]:.2g} s as terms, and {league["numpy"]:.2g} s
            as one number. statsmodels takes {league["statsmodels"]:.3g} s, and a repeat call of
            `jax.hessian` {league["autodiff"]:.2g} s. {asdex} All include the inverse.
            But for asdex, they are medians of rounds in which each takes its turn.""",
        f"""A logistic regression of {dense["parameters"]} parameters has dense terms. It takes
            {dense["n_evals"][0]:,} evaluations, and {dense["n_evals"][1]:,} with its terms
            hidden.""",
        f"""In {coverage["problems"]} random sparse sums, with offsets, noise, uneven scales and
            soft modes, the worst error is {coverage["worst"]:.2g} times its bound, and
            {coverage["wrong"]} results are `ok` but off by over 1%.""",
        """The panel is Poisson, with three slopes and four rows for each unit's effect. The walk
            is the log mean of Poisson counts. Both are judged against closed forms, and the
            leagues against autodiff on a sample of parameters. Times are of a first call, with
            compilation summed over threads. Error and bound are the largest, relative.""",
    )
    head = "Model", "Parameters", "Evaluations", "Seconds", "Compile s", "Peak GB", "Error", "Bound"
    return [
        "## Sums of terms",
        table(TARGETS, _targets(figures)),
        "\n".join(prose(note, bullet=True) for note in notes),
        table(head, rows),
    ]
