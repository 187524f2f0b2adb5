"""Error against time for both importance samplers and for NUTS."""

from typing import Any

import jax
import numpy as np

import jaxcov
from bench import problems
from bench.machine import isolated, timed
from bench.markdown import TARGETS, cell, prose, table, verdict
from bench.problems import Case

TARGET = 1e-3


def run(quick: bool) -> dict[str, Any]:
    case = problems.gsoep() or problems.burns()
    figures = isolated(_race, case, quick) | {"title": case.title}
    league = problems.league(quick)
    return figures | {
        "league": isolated(_league, league, 2000 if quick else 100_000) | {"title": league.title}
    }


def _race(case: Case, quick: bool) -> dict[str, Any]:
    def ours(**options: Any) -> Any:
        return jaxcov.posterior(case.jax_fun, case.point, (case.data,), **options)

    first = timed(ours)[0]
    truth = ours(draws=2**15 if quick else 2**22, seed=999, max_memory=1e8)
    seeds = range(1 if quick else 8)

    def point(runs: list[tuple[float, np.ndarray, int]]) -> dict[str, float]:
        seconds, stderr, n_evals = map(np.array, zip(*runs))
        error = np.sqrt(np.mean((stderr / truth.stderr - 1) ** 2))
        return {"seconds": np.median(seconds), "error": error, "n_evals": round(n_evals.mean())}

    def sampled(method: str, draws: int) -> dict[str, float]:
        runs = [
            timed(lambda seed=seed: ours(method=method, draws=draws, seed=seed)) for seed in seeds
        ]
        return point([(seconds, result.stderr, result.n_evals) for seconds, result in runs])

    adaptive = [
        sampled("adaptive", 2**power) for power in ((11, 12) if quick else (11, 13, 15, 17))
    ]
    baker = [sampled("baker", row["n_evals"] - truth.covariance.n_evals) for row in adaptive]
    nuts = _Nuts(case, truth.covariance.cov)
    lengths = (200,) if quick else (1000, 4000, 16_000)
    chains = [point([nuts.sample(draws, seed) for seed in seeds[:4]]) for draws in lengths]
    return {
        "curves": {"adaptive": adaptive, "baker": baker, "NUTS": chains},
        "first_call": first,
        "reference_error": truth.stderr_rel_error.max(),
    }


class _Nuts:
    """NumPyro's sampler, started at the mode with the inverse Hessian as its dense mass matrix."""

    def __init__(self, case: Case, cov: np.ndarray) -> None:
        from numpyro.infer import NUTS

        with jax.enable_x64(True):
            self.kernel = NUTS(
                potential_fn=lambda x: case.jax_fun(x, case.data),
                dense_mass=True,
                inverse_mass_matrix=jax.numpy.array(cov),
                adapt_mass_matrix=False,
            )
            state = self.kernel.init(jax.random.key(0), 300, jax.numpy.array(case.point))
            self.chain = jax.jit(self._chain, static_argnums=1)
            self.warm = self.chain(state, 300)[0]

    def _chain(self, state: Any, draws: int) -> Any:
        def step(state: Any, _: None) -> Any:
            state = self.kernel.sample(state, (), {})
            return state, (state.z, state.num_steps)

        return jax.lax.scan(step, state, length=draws)

    def sample(self, draws: int, seed: int) -> tuple[float, np.ndarray, int]:
        """Seconds, deviations and gradients, with compilation and warm-up left out."""
        with jax.enable_x64(True):
            state = self.warm._replace(rng_key=jax.random.key(seed + 1))
            chain = self.chain.lower(state, draws).compile()
            seconds, (z, steps) = timed(lambda: jax.tree.map(np.asarray, chain(state)[1]))
        return seconds, z.std(axis=0), int(steps.sum())


def _league(case: Case, draws: int) -> dict[str, Any]:
    jaxcov.posterior(case.jax_fun, case.point, (case.data,), draws=256, method="baker")
    rows = {}
    for method in ("adaptive", "baker"):
        seconds, result = timed(
            lambda m=method: jaxcov.posterior(
                case.jax_fun, case.point, (case.data,), draws=draws, method=m
            )
        )
        rows[method] = {
            "ess": result.ess,
            "k": result.pareto_k,
            "n_evals": result.n_evals,
            "seconds": seconds,
            "ok": result.ok,
        }
    return {"draws": draws, "rows": rows}


def describe(figures: dict[str, Any]) -> list[str]:
    curves, league = figures["curves"], figures["league"]
    reached = next(
        (row for row in curves["adaptive"] if row["error"] <= TARGET), curves["adaptive"][-1]
    )
    ours = reached["seconds"] * max(1, (reached["error"] / TARGET) ** 2)
    nuts = float(np.mean([row["seconds"] * (row["error"] / TARGET) ** 2 for row in curves["NUTS"]]))
    gains = [b["error"] / a["error"] for a, b in zip(curves["adaptive"], curves["baker"])]
    default = min(2, len(gains) - 1)
    targets = [
        verdict("Time to 0.1% on the deviations, against NUTS", nuts / ours, 100),
        verdict('Error against `"baker"` at equal evaluations, default draws', gains[default], 15),
        verdict("League, effective sample size", league["rows"]["adaptive"]["ess"], 25_000, ""),
    ]
    rows = (
        [name, f"{row['n_evals']:,}", cell(row["seconds"]), f"{row['error']:.1e}"]
        for name, curve in curves.items()
        for row in curve
    )
    on_league = (
        [
            name,
            cell(row["ess"]),
            cell(row["k"], ".2f"),
            f"{row['n_evals']:,}",
            cell(row["seconds"]),
            row["ok"],
        ]
        for name, row in league["rows"].items()
    )
    return [
        "## The posterior",
        table(TARGETS, targets),
        prose(f"""The default reaches 0.1% in {ours:.2f} s. NUTS would need {nuts:,.0f} s,
            **extrapolated** as 1/sqrt(draws). It is NumPyro's, in one chain, with the inverse
            Hessian as a dense mass matrix, and its warm-up and compilation are left out. Our
            times include the Hessian and adaptation; a first call, with imports and compilation,
            took {figures["first_call"]:.1f} s. The error is the root mean square, over parameters
            and seeds, of the deviations' relative error, against a long run of the default
            method good to {figures["reference_error"]:.0e}."""),
        "![Error against time](images/posterior.png)",
        table((figures["title"], "Evaluations or gradients", "Seconds", "Error"), rows),
        table(
            (
                f"{league['title']}, {league['draws']:,} draws",
                "Effective size",
                "Pareto k",
                "Evaluations",
                "Seconds",
                "ok",
            ),
            on_league,
        ),
    ]
