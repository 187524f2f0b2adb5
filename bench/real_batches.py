"""Batches with bounds, empty data and runaways: against autodiff by hand, and loops of peers."""

import contextlib
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jaxcov
from bench.machine import isolated
from bench.markdown import TARGETS, cell, prose, table, verdict
from bench.models import real_batches as models
from bench.models.real_batches import Job
from jaxcov._covariance.result.batch import ROUTES

_SEED = 4_000_000  # clear of the seeds in the tests, and of those used in development
FITS = {"toys": 2_000, "t2_map": 20_000, "ivim": 20_000, "genes": 10_000, "ode": 300}
SAMPLE = 200  # fits that are also made one at a time
_ODE_SAMPLE = 40  # each takes seconds
_WITH_RESIDUALS = ("t2_map", "ivim")


def make_job(name: str, fits: int) -> Job:
    return models.JOBS[name](fits, _SEED) or models.simulated_genes(fits, _SEED)


def cpu_timed(work: Callable[[], Any], repeats: int) -> tuple[dict[str, float], Any]:
    """The CPU seconds of a first call and the median of its repeats, and its result."""
    jnp.zeros(()).block_until_ready()  # JAX starts up, which neither side should pay for
    seconds = []
    for _ in range(1 + repeats):
        began = time.process_time()
        result = work()
        seconds.append(time.process_time() - began)
    return {"first": seconds[0], "repeat": float(np.median(seconds[1:]))}, result


def run(quick: bool) -> dict[str, Any]:
    fits = {"t2_map": 20} if quick else FITS
    samples = {name: 3 if quick else _ODE_SAMPLE if name == "ode" else SAMPLE for name in fits}
    jobs = {name: isolated(_race, name, fits[name], samples[name], False) for name in fits}
    squares = {n: isolated(_race, n, fits[n], 0, True) for n in _WITH_RESIDUALS if n in fits}
    all_genes = None if quick else isolated(_all_genes)
    with ThreadPoolExecutor(2) as pool:  # nothing is timed from here on
        alone = pool.map(lambda name: isolated(_alone, name, fits[name], samples[name]), fits)
        for job, single in zip(jobs.values(), alone):
            pairs = [own for own in zip(job.pop("codes"), single["codes"]) if own[1] is not None]
            job["sample"] = len(pairs)
            job["same_codes"] = float(np.mean([ours == theirs for ours, theirs in pairs]))
            job["also_ok"] = float(np.mean([not ours for ours, theirs in pairs if not theirs]))
    return {"fit_batch": jobs, "least_squares_batch": squares, "all_genes": all_genes}


def _serious(result: jaxcov.Covariance) -> list[str]:
    return sorted({d.code for d in result.diagnostics if d.serious})


def _race(name: str, fits: int, sample: int, least_squares: bool) -> dict[str, Any]:
    """JAX is in its default mode, and ours is the first call that the process makes."""
    job = make_job(name, fits)
    if least_squares:
        call = partial(jaxcov.least_squares_batch, job.residuals, absolute_sigma=True)
    else:
        call = partial(jaxcov.fit_batch, job.fun)
    ours, batch = cpu_timed(lambda: call(job.start, **job.options), 3)
    by_hand, (_, values, _) = cpu_timed(models.by_hand(job), 5)
    errors = models.errors_of(job, batch, gauss_newton=least_squares)
    value = batch.value / 2 if least_squares else batch.value
    figures = {
        "title": job.title,
        "fits": fits,
        "ours": ours,
        "by_hand": by_hand,
        "ok": batch.ok.mean(),
        "routes": np.bincount(batch._routes, minlength=len(ROUTES)),
        "error": errors.max(),
        "wrong": np.sum(errors > 0.01),
        "as_low": np.mean((value <= values + 0.01) | np.isnan(values)),
    }
    if sample:
        figures["codes"] = [_serious(batch[i]) for i in range(sample)]
    if sample and name in _LOOPS:
        peer, fit_one = _LOOPS[name]

        def loop() -> None:
            for i in range(sample):
                with contextlib.suppress(ValueError, RuntimeError):  # no data, or no convergence
                    fit_one(job, job.start[i], *job.args_of(i))

        figures["loop"] = {"peer": peer, "seconds": cpu_timed(loop, 1)[0]["repeat"] * fits / sample}
    return figures


def _alone(name: str, fits: int, sample: int) -> dict[str, Any]:
    job, codes = make_job(name, fits), []
    for i in range(sample):
        try:
            codes.append(
                _serious(jaxcov.fit(job.fun, job.start[i], job.args_of(i), bounds=job.bounds))
            )
        except ValueError:  # `fit` refuses NaN data, so there are no codes to compare
            if np.isfinite(job.args[0][i]).all():
                raise
            codes.append(None)
    return {"codes": codes}


def _all_genes() -> dict[str, Any]:
    job = models.genes(None) or models.simulated_genes(64_102, _SEED)
    began = time.perf_counter()
    batch = jaxcov.fit_batch(job.fun, job.start, **job.options)
    seconds = time.perf_counter() - began
    return {"title": job.title, "fits": len(batch), "seconds": seconds, "ok": batch.ok.mean()}


def minuit_of_toy(job: Job, start: np.ndarray, *args: np.ndarray) -> Any:
    """After MIGRAD and HESSE."""
    from iminuit import Minuit

    minuit = Minuit(lambda p: models.toy_nll(p, *args, xp=np), start)
    minuit.errordef, minuit.limits = Minuit.LIKELIHOOD, job.bounds
    return minuit.migrad().hesse()


def _curve_fit(residuals: Callable[..., Any], job: Job, start: np.ndarray, signal: Any) -> Any:
    def curve(_: Any, *p: float) -> Any:
        return residuals(p, signal, np)

    zeros = np.zeros_like(signal)
    return optimize.curve_fit(
        curve, zeros, zeros, start, absolute_sigma=True, bounds=np.transpose(job.bounds)
    )


def _statsmodels(job: Job, start: np.ndarray, counts: Any, treated: Any, offset: Any) -> Any:
    from statsmodels.api import NegativeBinomial, add_constant

    with warnings.catch_warnings(action="ignore"):  # importing it turns its own warnings on
        model = NegativeBinomial(counts, add_constant(treated), offset=offset)
        return model.fit([*start[:2], np.exp(start[2])], disp=False).bse


_LOOPS = {
    "toys": ("iminuit", minuit_of_toy),
    "t2_map": ("`curve_fit`", partial(_curve_fit, models.t2_residuals)),
    "ivim": ("`curve_fit`", partial(_curve_fit, models.ivim_residuals)),
    "genes": ("statsmodels", _statsmodels),
}


def _ratio(job: dict[str, Any], call: str = "repeat") -> float:
    return job["ours"][call] / job["by_hand"][call]


def _targets(figures: dict[str, Any]) -> list[list[str]]:
    jobs, squares, genes = (
        figures["fit_batch"],
        figures["least_squares_batch"],
        figures["all_genes"],
    )
    at_most = partial(verdict, at_least=False)
    four, every = [jobs[name] for name in _LOOPS if name in jobs], [*jobs.values()]
    every += squares.values()
    against_loops = stats.gmean([job["loop"]["seconds"] / job["ours"]["repeat"] for job in four])
    targets = [
        *(at_most(f"{j['title']}: time against by hand", _ratio(j), 6) for j in jobs.values()),
        at_most("their geometric mean, without the ODE", stats.gmean([*map(_ratio, four)]), 3),
        at_most("their worst first call", max(_ratio(job, "first") for job in four), 5),
        *(
            at_most(f"{j['title']} by `least_squares_batch`", _ratio(j), 3)
            for j in squares.values()
        ),
        verdict("speed against the loops, in the geometric mean", against_loops, 20),
        at_most("fits that are `ok` and 1% off", sum(job["wrong"] for job in every), 0, ""),
        verdict("as low as by hand, at worst", 100 * min(j["as_low"] for j in every), 99, "%"),
    ]
    for key, title, least in (("same_codes", "codes", 95), ("also_ok", "`ok`", 99)):
        worst = 100 * min(job[key] for job in jobs.values())
        targets.append(verdict(f"the {title} of `fit`, at worst", worst, least, "%"))
    if "ode" in jobs:
        compiled = 100 * jobs["ode"]["routes"][0] / jobs["ode"]["fits"]
        targets.append(verdict("ODE: settled in compiled blocks", compiled, 90, "%"))
    if genes:
        targets.append(at_most(f"{genes['fits']:,} genes: memory", genes["peak_gb"], 4, " GB"))
    return targets


def describe(figures: dict[str, Any]) -> list[str]:
    genes = figures["all_genes"]
    rows = {job["title"]: job for job in figures["fit_batch"].values()}
    rows |= {
        f"{job['title']}, `least_squares_batch`": job
        for job in figures["least_squares_batch"].values()
    }
    times = (
        [
            title,
            f"{job['fits']:,}",
            *(cell(job[who][call]) for call in ("repeat", "first") for who in ("ours", "by_hand")),
            f"{cell(job['loop']['seconds'])} ({job['loop']['peer']})" if "loop" in job else "-",
        ]
        for title, job in rows.items()
    )
    answers = (
        [
            title,
            cell(job["ok"], ".1%"),
            cell(job["error"], ".0e"),
            *(cell(job.get(key), ".1%") for key in ("as_low", "same_codes", "also_ok")),
        ]
        for title, job in rows.items()
    )
    routes = ([title, *(f"{n:,}" for n in job["routes"])] for title, job in rows.items())
    parts = [
        "## Real batches",
        prose("""Half of the toys end on a bound. A quarter of the T2 map is background, and some
            of it zeros or NaN. IVIM has a rate that its data hardly determine, about half of the
            genes have no reads, and the ODE has an adaptive solver's noise. The models are in
            `bench/models/real_batches.py`. By hand is what a JAX user would write instead: a
            fixed number of projected Levenberg-Marquardt steps, or optimistix for the ODE, and
            then the inverse of `jax.hessian`. It checks nothing. Times are CPU seconds, of
            `fit_batch` unless another call is named. A loop's is extrapolated from a sample."""),
        table(("Job", "Fits", "Repeat", "By hand", "First call", "By hand", "A loop"), times),
        prose(f"""The error is the worst of all the standard errors that are `ok`, against
            autodiff. A value is as low if it is at most 0.01 above that by hand. On a sample of
            {SAMPLE}, or {_ODE_SAMPLE} for the ODE, the last columns give the fits with the serious
            codes of `fit`, and those that are `ok` among the ones that `fit` gets `ok`."""),
        table(("Job", "`ok`", "Error", "As low", "Same codes", "Also `ok`"), answers),
        table(("Job", *(route.capitalize() for route in ROUTES)), routes),
    ]
    if genes:
        parts.append(
            prose(f"""All {genes["fits"]:,} {genes["title"]} take {cell(genes["seconds"])} s by the
            clock in one first call, and {genes["peak_gb"]:.1f} GB. {genes["ok"]:.0%} are `ok`.""")
        )
    return [*parts, table(TARGETS, _targets(figures))]
