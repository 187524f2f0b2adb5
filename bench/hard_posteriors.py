"""Funnels, ridges and several modes: the verdicts and errors over many seeds, beside NUTS."""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxcov
from bench.markdown import TARGETS, prose, table, verdict
from bench.models import hard_posteriors
from bench.models.hard_posteriors import Hard

SEEDS, NUTS_SEEDS = 20, 2
FIRST_SEED = 1000  # the tests and the development used lower seeds
RIGHT = 0.05  # deviations on a mean, and the same part of a deviation
STATED_ERRORS = 5
MOST_EVALUATIONS = 150_000
WARM_UP, CHUNK = 1000, 250


def run(quick: bool) -> dict[str, Any]:
    if quick:
        return {"seeds": 1, "nuts_seeds": 1, "rows": [_row("banana, 2 parameters", quick)]}
    # Nothing here is timed, so the inputs can share the machine.
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        rows = list(pool.map(partial(_row, quick=quick), hard_posteriors.NAMES))
    return {"seeds": SEEDS, "nuts_seeds": NUTS_SEEDS, "rows": rows}


def _row(name: str, quick: bool) -> dict[str, Any]:
    case = hard_posteriors.load(name)
    row = ours(case, 1 if quick else SEEDS)
    calls = 200 if quick else row["n_evals"]
    return {"name": name, **row, "nuts": _nuts(case, calls, 1 if quick else NUTS_SEEDS)}


def ours(case: Hard, seeds: int) -> dict[str, Any]:
    point, options = case.arguments()
    runs = []
    for seed in range(FIRST_SEED, FIRST_SEED + seeds):
        with warnings.catch_warnings(action="ignore", category=jaxcov.CovarianceWarning):
            result = jaxcov.posterior(case.fun, point, seed=seed, **options)
        error = np.max(case.errors(result.mean, result.stderr))
        runs.append((result.ok, error, case.overshoot(result), result.n_evals))
    ok, error, overshoot, n_evals = map(np.array, zip(*runs))
    return {
        "right": int(np.sum(ok & (error <= RIGHT))),
        "overconfident": int(np.sum(ok & (overshoot > STATED_ERRORS))),
        "error": float(np.median(error)),
        "n_evals": int(np.median(n_evals)),
        "most_evals": int(n_evals.max()),
    }


def _nuts(case: Hard, calls: int, seeds: int) -> list[float]:
    """The median error after so many gradients past the warm-up, and after ten times as many."""
    from numpyro.infer import NUTS

    with jax.enable_x64(True):
        kernel = NUTS(potential_fn=case.fun)
        first = kernel.init(jax.random.key(0), WARM_UP, jax.numpy.array(case.start, float))

        def step(state: Any, _: None) -> Any:
            state = kernel.sample(state, (), {})
            return state, (state.z, state.num_steps)

        chunk = jax.jit(lambda state: jax.lax.scan(step, state, length=CHUNK))
        errors = []
        for seed in range(seeds):
            state, parts, spent = first._replace(rng_key=jax.random.key(seed)), [], 0
            for _ in range(WARM_UP // CHUNK):
                state = chunk(state)[0]
            while spent < 10 * calls:
                state, part = chunk(state)
                parts.append(jax.tree.map(np.asarray, part))
                spent += parts[-1][1].sum()
            z, steps = map(np.concatenate, zip(*parts))
            kept = (z[: np.searchsorted(np.cumsum(steps), n) + 1] for n in (calls, 10 * calls))
            errors.append([np.max(case.errors(own.mean(axis=0), own.std(axis=0))) for own in kept])
    return np.median(errors, axis=0).tolist()


def describe(figures: dict[str, Any]) -> list[str]:
    seeds = figures["seeds"]
    right, overconfident, calls = (
        [row[key] for row in figures["rows"]] for key in ("right", "overconfident", "most_evals")
    )
    targets = [
        verdict("Runs that are right, on the worst posterior", 100 * min(right) / seeds, 95, "%"),
        verdict("Overconfident runs", sum(overconfident), 0, "", False),
        verdict("Most evaluations in a run", max(calls), MOST_EVALUATIONS, "", False),
    ]
    head = (
        "Posterior",
        f"Right, of {seeds}",
        "Overconfident",
        "Evaluations",
        "At most",
        "Error",
        "NUTS, same calls",
        "NUTS, ten times",
    )
    rows = (
        [
            row["name"],
            row["right"],
            row["overconfident"],
            f"{row['n_evals']:,}",
            f"{row['most_evals']:,}",
            *(f"{error:.2g}" for error in (row["error"], *row["nuts"])),
        ]
        for row in figures["rows"]
    )
    return [
        "## Hard posteriors",
        prose(f"""The error of a run is the worst over all parameters, of a mean in deviations or
            of a deviation relative to itself, against a closed form or quadrature. A run with
            the defaults is right if it is `ok` with an error within {RIGHT}. It is overconfident
            if it is `ok` with any error beyond {STATED_ERRORS} of its stated errors. Errors and
            evaluations are medians over seeds. The seeds are new, but the method was developed
            on these very models, so expect more refusals on others."""),
        table(TARGETS, targets),
        table(head, rows),
        prose(f"""NUTS is NumPyro's with its defaults, in one chain, and has only
            {figures["nuts_seeds"]} seeds to our {seeds}, so its errors are rough. Each of its
            calls is a gradient, and its {WARM_UP:,} warm-up iterations are not counted. Our count
            includes the Hessian and every pilot, but not the fit that gave the mode. Of the two
            modes, NUTS starts near the larger, and we start near each. The models are in
            `bench/models/hard_posteriors.py`."""),
    ]
