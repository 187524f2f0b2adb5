"""Fits in which a parameter runs to infinity, their profiles, and intervals from few points."""

from collections import Counter
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

import jaxcov
from bench.machine import isolated
from bench.markdown import TARGETS, cell, prose, table, verdict
from bench.models import runaways
from bench.models.runaways import Case, Limit

_FIRST_SEED = 3_100_000  # clear of the seeds in the tests, and of those used in development
_FAMILIES = {
    "underdispersed counts": runaways.underdispersed_counts,
    "item response with guessing": runaways.items_with_guessing,
    "saturating curves": runaways.saturating_curve,
}
_OUTCOMES = ("right", "flagged", "wrong")
_TOLERANCE = 0.01  # of a standard error, of the function's value, and of an interval's half-width


def run(quick: bool, first_seed: int = _FIRST_SEED) -> dict[str, Any]:
    seeds = range(first_seed, first_seed + (2 if quick else 100))
    names = list(_FAMILIES)[-1:] if quick else _FAMILIES
    jobs = [(_fits, name, call, seeds) for name in names for call in ("fit", "fit_batch")]
    jobs += [(_small_fits, seeds), (_coverage, seeds)]
    with ThreadPoolExecutor(2) as pool:  # nothing is timed
        *found, coverage = pool.map(lambda job: isolated(*job), jobs)
    return {
        "rows": {title: row for each in found for title, row in each["rows"].items()}
    } | coverage


def _outcome(is_right: bool, is_ok: bool) -> str:
    return "right" if is_right else "wrong" if is_ok else "flagged"


def judge_fit(result: jaxcov.Covariance, limit: Limit) -> str:
    """Wrong is `ok`, as a whole or for one parameter, with an error that is off or has no value."""
    known = np.isfinite(limit.stderr)
    close = np.abs(result.stderr / limit.stderr - 1) <= _TOLERANCE
    if any(result.select([i]).ok for i in np.flatnonzero(~close)) or (result.ok and not all(close)):
        return "wrong"
    there = np.abs(result.params - limit.params) <= _TOLERANCE * limit.stderr
    level = abs(result.value - limit.value) <= _TOLERANCE
    return _outcome(level and (close & there)[known].all(), result.ok)


def judge_profile(result: jaxcov.Profile, limits: np.ndarray) -> str:
    """The parameter is a logarithm, so the tolerance is absolute."""
    found = np.r_[result.lower, result.upper]
    statuses = [*result.lower_status, *result.upper_status]
    named = statuses == ["open" if np.isinf(limit) else "found" for limit in limits]
    return _outcome(named and np.allclose(found, limits, 0, _TOLERANCE), result.ok)


def _row(outcomes: Iterable[str], results: list[Any], runs_away: Any = None) -> dict[str, Any]:
    outcomes = list(outcomes)
    return dict(Counter(outcomes)) | {
        "runaways": None if runs_away is None else np.sum(runs_away),
        "calls": np.median([result.n_evals for result in results]),
        "not_right": [i for i, outcome in enumerate(outcomes) if outcome != "right"],
    }


def _as_batches(cases: list[Case]) -> list[jaxcov.Covariance]:
    results = {}
    for fun in {case.fun for case in cases}:
        own = [i for i, case in enumerate(cases) if case.fun is fun]
        args = tuple(map(np.stack, zip(*(cases[i].args for i in own))))
        results |= zip(own, jaxcov.fit_batch(fun, np.stack([cases[i].start for i in own]), args))
    return [results[i] for i in range(len(cases))]


def _fits(name: str, call: str, seeds: range) -> dict[str, Any]:
    make: Callable[[int], Case] = _FAMILIES[name]
    cases = [make(seed) for seed in seeds]
    fits = (
        [jaxcov.fit(c.fun, c.start, c.args) for c in cases] if call == "fit" else _as_batches(cases)
    )
    limits = [case.limit(fit.params) for case, fit in zip(cases, fits)]
    runs_away = [np.isnan(limit.params).any() for limit in limits]
    rows = {f"{name}, `{call}`": _row(map(judge_fit, fits, limits), fits, runs_away)}
    if make is runaways.saturating_curve and call == "fit":
        found = [jaxcov.profile(c.fun, fit.params, c.args, which=1) for c, fit in zip(cases, fits)]
        limits = [runaways.profile_limits(case) for case in cases]
        is_open = np.isinf(limits).any(axis=1)
        rows[f"{name}, `profile`"] = _row(map(judge_profile, found, limits), found, is_open)
    return {"rows": rows}


def _small_fits(seeds: range) -> dict[str, Any]:
    outcomes, results = [], []
    for case in map(runaways.small_least_squares, seeds):
        results.append(result := jaxcov.least_squares(case.residuals, case.start))
        apart = np.abs(np.subtract(result.interval(0.95), (case.lower, case.upper)))
        is_right = (apart <= _TOLERANCE * (case.upper - case.lower) / 2).all()
        outcomes.append(_outcome(is_right, result.ok))
    return {"rows": {"small fits, `least_squares`": _row(outcomes, results)}}


def _coverage(seeds: range) -> dict[str, Any]:
    x = np.arange(6.0)
    lines = np.random.default_rng(seeds[0]).normal(1 + 0.5 * x, 1, (20 * len(seeds), len(x)))
    fits = (jaxcov.least_squares(lambda p, y: y - p[0] - p[1] * x, [0, 0], (y,)) for y in lines)
    lower, upper = np.transpose([fit.interval(0.95) for fit in fits])[1]
    return {"lines": len(lines), "covered": np.mean((lower < 0.5) & (upper > 0.5))}


def describe(figures: dict[str, Any]) -> list[str]:
    rows, lines, covered = figures["rows"], figures["lines"], figures["covered"]
    counts = {title: [row.get(key, 0) for key in _OUTCOMES] for title, row in rows.items()}
    error = np.sqrt(0.95 * 0.05 / lines)
    wrong = sum(count[2] for count in counts.values())
    least = min(count[0] / sum(count) for count in counts.values())
    targets = [
        verdict("results that are `ok` and 1% off", wrong, 0, "", at_least=False),
        verdict("right, in the worst family", 100 * least, 95, "%"),
        verdict(
            "coverage of a line's slope: sampling errors from 95%",
            abs(covered - 0.95) / error,
            2,
            "",
            at_least=False,
        ),
    ]
    body = (
        [title, cell(row["runaways"], "d"), *counts[title], cell(row["calls"])]
        for title, row in rows.items()
    )
    return [
        "## Parameters that run to infinity, and few degrees of freedom",
        prose("""The seeds were not used in development. Each truth is found in coordinates that
            make the infinity an ordinary bound. A fit is right if it has the least value to 0.01,
            flags what runs away, and has every other estimate and error to 1% of that error. It
            is wrong if it, or `select` of one parameter, is `ok` and 1% off. A profile is right
            if it has both limits and their statuses, and counts as running away if one is open.
            The small fits have one to eight degrees of freedom, and are judged by their
            intervals."""),
        table(("Family", "Run away", "Right", "Flagged", "Wrong", "Median evaluations"), body),
        prose(f"""Of {lines:,} lines through six points, the 95% interval of the slope covers the
            truth in {covered:.1%}, with a sampling error of {error:.1%}."""),
        table(TARGETS, targets),
    ]


if __name__ == "__main__":  # on the seeds of development, with the cases that were not right
    for title, row in run(quick=False, first_seed=0)["rows"].items():
        print(title, row)
