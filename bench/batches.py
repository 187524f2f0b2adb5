"""Many fits in one call: speed against autodiff and against a loop, and the traced verdict."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import basketball
import jax
import jax.numpy as jnp
import numpy as np
import seasons

import jaxcov
from bench import problems
from bench.host_share import host_share
from bench.machine import isolated
from bench.markdown import TARGETS, cell, prose, table, verdict
from bench.models import batch_families

_FIRST_SEED = 1_000_000  # of the random problems; development and the tests use seeds below 3,000
_SIZES = (1, 2, 4, 8)  # parameters of the random problems, each of which costs a compilation
_AUTODIFF_BLOCK = 10_000  # fits, which is about the fastest for it


def run(quick: bool) -> dict[str, Any]:
    return {
        "replays": isolated(_replays, quick),
        "schedules": isolated(_schedules, quick),
        "small": isolated(_small, 100 if quick else 100_000),
        "million": None if quick else isolated(_small, 1_000_000),
        "ordinal": isolated(_ordinal, quick),
        "random": isolated(_random, 60 if quick else 10_000, _SIZES[1:2] if quick else _SIZES),
    }


def _in_turns(works: dict[str, Callable[[], Any]], repeats: int) -> tuple[dict[str, Any], Any]:
    """The seconds of each work's first call and the median of its repeats, and their results."""
    seconds: dict[str, list[float]] = {name: [] for name in works}
    results = {}
    for _ in range(1 + repeats):
        for name, work in works.items():
            results.pop(name, None)  # so that two large results are not held at once
            began = time.perf_counter()
            results[name] = jax.block_until_ready(work())
            seconds[name].append(time.perf_counter() - began)
    times = {
        name: {"first": s[0], "repeat": float(np.median(s[1:]))} for name, s in seconds.items()
    }
    return times, results


def _autodiff_stderr(fun: Callable[..., Any]) -> Callable[..., Any]:
    return lambda x, *args: jnp.sqrt(jnp.diag(jnp.linalg.inv(jax.hessian(fun)(x, *args))))


def _worst(stderr: Any, truth: Any) -> float:
    return float(np.abs(np.asarray(stderr) / np.asarray(truth) - 1).max())


def replayed_league(quick: bool) -> tuple[np.ndarray, basketball.Games]:
    """The starts and the games of replays of one league, whose `in_axes` is `seasons.IN_AXES`."""
    league, count = problems.league(quick), 2 if quick else 32
    return np.tile(league.point, (count, 1)), seasons.replay(league.data, league.point, count)


def _replays(quick: bool) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    start, games = replayed_league(quick)
    each = [games._replace(total=t, margin=m) for t, m in zip(games.total, games.margin)]
    call = {"args": (games,), "in_axes": seasons.IN_AXES}
    fitting = {
        "fit_batch": lambda: jaxcov.fit_batch(basketball.nll, start, **call),
        "fit": lambda: [jaxcov.fit(basketball.nll, start[0], (own,)) for own in each],
    }
    fit_times, fits = _in_turns(fitting, 1)
    points, autodiff = fits["fit_batch"].params, jax.jit(_autodiff_stderr(basketball.nll))
    measuring = {
        "covariance_batch": lambda: jaxcov.covariance_batch(basketball.nll, points, **call),
        "autodiff": lambda: [autodiff(x, own) for x, own in zip(points, each)],
    }
    times, found = _in_turns(measuring, 1 if quick else 3)
    apart = (points - [fit.params for fit in fits["fit"]]) / fits["fit_batch"].stderr
    return {
        "fits": len(points),
        "times": fit_times | times,
        "error": _worst(found["covariance_batch"].stderr, found["autodiff"]),
        "apart": float(np.abs(apart).max()),
        "calls": float(found["covariance_batch"].n_evals.mean()),
        "share": host_share(measuring["covariance_batch"], 0.1 if quick else 4)["share"],
    }


def _schedules(quick: bool) -> dict[str, Any]:
    shape = (22, 220) if quick else (319, 3195)
    each = [basketball.simulate(seed, *shape) for seed in range(1, 3 if quick else 33)]
    games = jax.tree.map(lambda *columns: np.stack(columns), *each)
    points = np.array(
        [jaxcov.fit(basketball.nll, basketball.flat_start(g), (g,)).params for g in each]
    )
    works = {
        "covariance_batch": lambda: jaxcov.covariance_batch(basketball.nll, points, (games,)),
        "loop": lambda: [jaxcov.covariance(basketball.nll, x, (g,)) for x, g in zip(points, each)],
    }
    times, found = _in_turns(works, 1 if quick else 2)
    error = _worst(found["covariance_batch"].stderr, [fit.stderr for fit in found["loop"]])
    return {"fits": len(each), "times": times, "error": error}


def _normal(p: Any, y: Any) -> Any:
    return y.size * jnp.log(p[1]) + jnp.sum((y - p[0]) ** 2) / (2 * p[1] ** 2)


def _small(count: int) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    y = np.random.default_rng(1).normal(size=(count, 30))
    points = np.column_stack([y.mean(1), y.std(1)])
    autodiff = jax.jit(jax.vmap(_autodiff_stderr(_normal)))
    blocks = [slice(i, i + _AUTODIFF_BLOCK) for i in range(0, count, _AUTODIFF_BLOCK)]
    works = {
        "covariance_batch": lambda: jaxcov.covariance_batch(_normal, points, (y,)).stderr,
        "autodiff": lambda: [autodiff(points[block], y[block]) for block in blocks],
    }
    times, found = _in_turns(works, 5 if count <= 100_000 else 1)
    return {
        "fits": count,
        "times": times,
        "error": _worst(found["covariance_batch"], points[:, 1:] / np.sqrt([30, 60])),
        "share": host_share(works["covariance_batch"], count / 50_000)["share"]
        if count <= 100_000
        else None,
    }


def _ordinal(quick: bool) -> dict[str, Any]:
    from statsmodels.tools.numdiff import approx_hess3

    jax.config.update("jax_enable_x64", True)
    case = problems.burns()
    x, data = case.point, jax.device_put(case.data)

    def traced(rtol: float | None) -> Callable[[], Any]:
        f = jax.jit(jaxcov.covariance_fn(case.jax_fun, x, (data,), rtol=rtol))
        return lambda: f(x, data).stderr

    def peer() -> np.ndarray:
        return np.sqrt(np.diag(np.linalg.inv(approx_hess3(x, case.numpy_fun, args=(case.data,)))))

    works = {"statsmodels": peer} | (
        {} if quick else {"default": traced(None), "loose": traced(1e-6)}
    )
    times, found = _in_turns(works, 1 if quick else 25)
    return {"times": times, "errors": {name: _worst(found[name], case.stderr) for name in works}}


def _random(count: int, sizes: tuple[int, ...]) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", jaxcov.CovarianceWarning)
    kinds, oks, wrong, covered = [], [], [], []
    for size in sizes:
        seeds = range(_FIRST_SEED, _FIRST_SEED + count // len(sizes))
        data, kind, truth = batch_families.random_problems(seeds, size)
        example = jax.tree.map(lambda leaf: leaf[0], data)
        f = jaxcov.covariance_fn(batch_families.nll, example.point, (example,))
        found = jax.tree.map(np.asarray, jax.jit(jax.vmap(f))(data.point, data))
        error = np.abs(found.stderr / truth - 1)
        is_wrong = ~(error <= 0.01).all(axis=1) | np.isin(kind, batch_families.FATAL)
        kinds += kind.tolist()
        oks += found.ok.tolist()
        wrong += (found.ok & is_wrong).tolist()
        covered += (error <= found.stderr_rel_error)[found.ok].ravel().tolist()
    ok, kind = np.array(oks), np.array(kinds)
    return {
        "problems": len(ok),
        "wrong": int(np.sum(wrong)),
        "covered": float(np.mean(covered)),
        "kinds": {
            name: [int(np.sum(kind == name)), int(ok[kind == name].sum())] for name in set(kinds)
        },
    }


def describe(figures: dict[str, Any]) -> list[str]:
    replays, schedules, small = figures["replays"], figures["schedules"], figures["small"]
    million, ordinal, random = figures["million"], figures["ordinal"], figures["random"]
    leagues = f"{replays['fits']} replays of the league"
    # The title, the job, our call, the peer's call and its name, and the least speed-up wanted.
    races = [
        (leagues, replays, "covariance_batch", "autodiff", "`jax.hessian` and its inverse", 3),
        ("the same with `fit_batch`", replays, "fit_batch", "fit", "a loop of `fit`", 4),
        (
            f"{schedules['fits']} leagues with other schedules",
            schedules,
            "covariance_batch",
            "loop",
            "a loop of `covariance`",
            1,
        ),
        (
            f"{small['fits']:,} fits of two parameters",
            small,
            "covariance_batch",
            "autodiff",
            "vmapped autodiff",
            0.1,
        ),
    ]
    if "default" in ordinal["times"]:
        races += [
            (
                "ordinal model by `covariance_fn`",
                ordinal,
                "default",
                "statsmodels",
                "statsmodels",
                1.5,
            ),
            ("the same at `rtol=1e-6`", ordinal, "loose", "statsmodels", "statsmodels", 2),
        ]
    rows, targets = [], []
    for title, job, ours, theirs, peer, least in races:
        own, other = job["times"][ours], job["times"][theirs]
        rows.append([title, cell(own["repeat"]), cell(own["first"]), peer, cell(other["repeat"])])
        targets.append(
            verdict(f"{title}: speed against {peer}", other["repeat"] / own["repeat"], least)
        )

    n_plain, n_certified = random["kinds"]["plain"]
    targets += [
        verdict(f"{leagues}: largest error", replays["error"], 1e-9, "", at_least=False),
        verdict(
            f"{leagues}: CPU time on the host", 100 * replays["share"], 15, "%", at_least=False
        ),
        verdict("random problems that are `ok` and wrong", random["wrong"], 0, "", at_least=False),
        verdict("their errors within the bound", 100 * random["covered"], 99, "%"),
        verdict("plain ones certified", 100 * n_certified / n_plain, 95, "%"),
    ]
    if million is not None:
        growth = (
            million["times"]["covariance_batch"]["repeat"]
            / small["times"]["covariance_batch"]["repeat"]
        )
        title = f"{million['fits']:,} fits of two parameters"
        targets += [
            verdict(f"{title}: time against a tenth as many", growth, 12, at_least=False),
            verdict(f"{title}: memory", million["peak_gb"], 4, " GB", at_least=False),
        ]
    errors = ", ".join(f"{error:.0e} ({name})" for name, error in ordinal["errors"].items())
    order = ("plain", *batch_families.HARMLESS, *batch_families.FATAL)
    return [
        "## Batches of fits",
        prose("""Each call and its peer are timed in turns, in one process. Our first call
            includes its compilation, except in the first row, which reuses that of `fit_batch`.
            """),
        table(("Work", "Seconds", "First call", "Peer", "Its seconds"), rows),
        prose(f"""A replay takes {replays["calls"]:,.0f} evaluations, and `fit_batch` ends
            within {replays["apart"]:.0e} standard errors of `fit`. The host has
            {replays["share"]:.0%} of the CPU time for the replays, and {small["share"]:.0%} for
            the fits of two parameters, whose largest error is {small["error"]:.0e}. The
            ordinal model's largest errors are {errors}; statsmodels' is by `approx_hess3` on
            the NumPy function."""),
        prose(f"""`covariance_fn` was given {random["problems"]:,} random problems of up to
            {max(_SIZES)} parameters, from seeds that were not used in development. Plain ones
            have condition numbers up to 1e6 and scales from 1e-6 to 1e6. From "kink" down,
            there is no covariance to report, and any `ok` counts as wrong. So does an error of
            over 1%."""),
        table(
            ("Kind", "Problems", "`ok`"),
            ([name, *random["kinds"][name]] for name in order if name in random["kinds"]),
        ),
        table(TARGETS, targets),
    ]
