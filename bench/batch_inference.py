"""Profile limits, tests and derived quantities for every fit of a batch."""

import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import jaxcov
from bench.machine import isolated
from bench.markdown import TARGETS, cell, prose, table, verdict
from bench.real_batches import FITS, SAMPLE, cpu_timed, make_job, minuit_of_toy

# The parameter of interest in each job.
_WHICH = {"genes": 1, "ode": 0, "toys": 0, "t2_map": 1, "ivim": 1}
_ODE_FITS, _ODE_PROFILES = 40, 5  # in the batch, and by `profile`, where each takes many seconds
_EQUAL = 1e-6  # relative: the two routes need not sum in the same order, nor take the same steps


def run(quick: bool) -> dict[str, Any]:
    sample = 3 if quick else SAMPLE
    figures = {
        "limits": isolated(_limits, sample if quick else FITS["toys"], sample),
        "tests": isolated(_tests, 20 if quick else 100_000),
    }
    with ThreadPoolExecutor(2) as pool:  # nothing is timed from here on
        names = ["t2_map"] if quick else _WHICH
        return figures | {"jobs": list(pool.map(lambda n: isolated(_singly, n, sample), names))}


def _limits(fits: int, sample: int) -> dict[str, Any]:
    job = make_job("toys", fits)
    minima = jaxcov.fit_batch(job.fun, job.start, **job.options).params
    ours, found = cpu_timed(
        lambda: jaxcov.profile_batch(job.fun, minima, which=0, **job.options), 3
    )
    seconds, errors = 0.0, []
    for i in range(sample):
        minuit = minuit_of_toy(job, job.start[i], *job.args_of(i))
        if not minuit.valid:
            continue
        began = time.process_time()
        limit = minuit.minos(0, cl=0.95).merrors[0]
        seconds += time.process_time() - began
        if limit.upper_valid:
            errors.append(abs(found.upper[i, 0] / (limit.min + limit.upper) - 1))
    return {
        "fits": fits,
        "ours": ours,
        "ok": found.ok.mean(),
        "minos": seconds * fits / sample,
        "found": len(errors),
        "sample": sample,
        "apart": np.max(errors),
    }


def _rate(p: Any) -> Any:
    return 1000 / p[1]


def _tests(fits: int) -> dict[str, Any]:
    job = make_job("t2_map", fits)
    fitting, batch = cpu_timed(lambda: jaxcov.fit_batch(job.fun, job.start, **job.options), 1)
    asking, _ = cpu_timed(lambda: (batch.wald_test([1], 80).ok, batch.propagate(_rate).ok), 3)
    return {"fits": fits, "fitting": fitting["repeat"], "asking": asking["repeat"]}


def _answers(full: Any, restricted: Any, which: int) -> list[Any]:
    chosen, derived = full.select([which]), full.propagate(lambda p: p[0] * p[1])
    tests = full.wald_test([which], 1.0), jaxcov.likelihood_ratio(full, restricted)
    return [
        *(answer.ok for answer in (chosen, derived, *tests)),
        *(chosen.stderr, derived.value, derived.stderr, full.aic, full.bic(12)),
        *(test.statistic for test in tests),
    ]


def _singly(name: str, fits: int) -> dict[str, Any]:
    """Each call on a batch, against the same call on each of its fits."""
    fits = min(fits, _ODE_FITS) if name == "ode" else fits
    job, which = make_job(name, fits), _WHICH[name]
    full = jaxcov.fit_batch(job.fun, job.start, **job.options)
    restricted = jaxcov.fit_batch(job.fun, job.start, fixed=[which], **job.options)
    together = _answers(full, restricted, which)
    unequal = sum(
        not all(
            np.allclose(answer[i], alone, _EQUAL, 0, equal_nan=True)
            for answer, alone in zip(together, _answers(full[i], restricted[i], which))
        )
        for i in range(fits)
    )

    limits = jaxcov.profile_batch(job.fun, full.params, which=which, **job.options)
    profiled = np.flatnonzero(limits.ok)[: _ODE_PROFILES if name == "ode" else None]
    wrong = 0
    for i in profiled:
        call = job.fun, full.params[i], job.args_of(i)
        alone = jaxcov.profile(*call, which=which, bounds=job.bounds)
        ours, theirs = np.r_[limits.lower[i], limits.upper[i]], np.r_[alone.lower, alone.upper]
        ours, theirs = ours - full.params[i, which], theirs - full.params[i, which]
        wrong += alone.ok and not np.allclose(ours, theirs, 0.01, 1e-9)
    counts = {"unequal": unequal, "ok": limits.ok.sum(), "profiled": len(profiled), "wrong": wrong}
    return {"title": job.title, "fits": fits} | counts


def describe(figures: dict[str, Any]) -> list[str]:
    limits, tests, jobs = figures["limits"], figures["tests"], figures["jobs"]
    ours = limits["ours"]

    def at_most(name: str, value: float, limit: float, unit: str = "") -> list[str]:
        return verdict(name, value, limit, unit, at_least=False)

    targets = [
        verdict("limits of toys: speed against MINOS", limits["minos"] / ours["repeat"], 3),
        at_most("their largest distance from its limits", 100 * limits["apart"], 0.1, "%"),
        at_most(
            "tests and a derived quantity: time against the fits",
            100 * tests["asking"] / tests["fitting"],
            20,
            "%",
        ),
        at_most("fits whose results differ from `batch[i]`'s", sum(j["unequal"] for j in jobs), 0),
        at_most("limits that are `ok` and 1% off `profile`'s", sum(j["wrong"] for j in jobs), 0),
    ]
    keys = ("title", "fits", "unequal", "ok", "profiled", "wrong")
    return [
        "## Limits and tests for a batch",
        prose(f"""`profile_batch` finds the signal's 95% limits in {limits["fits"]:,} toys in
            {cell(ours["repeat"])} CPU seconds, or {cell(ours["first"])} on a first call, and
            {limits["ok"]:.1%} are `ok`. A loop of MINOS would take {cell(limits["minos"])}, by a
            sample of {limits["sample"]}, in which it found {limits["found"]} upper limits. For a
            T2 map of {tests["fits"]:,} voxels, a Wald test and a derived quantity take
            {cell(tests["asking"])} CPU seconds, and `fit_batch` {cell(tests["fitting"])}."""),
        prose("""A fit is unequal if `select`, `propagate`, `wald_test`, `likelihood_ratio`, `aic`
            or `bic` gives it other numbers or another verdict in the batch than alone. Limits
            that are `ok` are checked against `profile`, by their distances from the estimate."""),
        table(
            ("Job", "Fits", "Unequal", "Limits `ok`", "Checked", "1% off"),
            ([job[key] for key in keys] for job in jobs),
        ),
        table(TARGETS, targets),
    ]
