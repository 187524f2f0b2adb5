"""A likelihood that solves an ODE, and what the check against direct calls costs."""

import time
from typing import Any

import basketball
import diffrax
import jax
import jax.numpy as jnp
import numpy as np

import jaxcov
from bench.machine import isolated, timed
from bench.markdown import cell, prose, table
from jaxcov._evaluation.runner import timed_compilation
from jaxcov._evaluation.tracing import Conversions, Tracer
from jaxcov._evaluation.validation import Reference, far_probe, near_probes
from jaxcov._problem.problem import make_problem

_TRUTH = np.log([1.1, 0.4, 0.1, 0.4, 10.0, 5.0])  # four rates, and the first populations
_NOISE = 0.1


def run(quick: bool) -> dict[str, Any]:
    games = basketball.simulate(0, 30, 300) if quick else basketball.simulate()
    routes = ["python"] if quick else ["jax", "python"]  # compiling the solver takes seconds
    return {
        "fits": [isolated(_fit, backend, quick) for backend in routes],
        "check": isolated(_check, games),
    }


def _predation(t: Any, y: Any, rates: Any) -> Any:
    prey, predators = y
    return jnp.stack(
        [prey * (rates[0] - rates[1] * predators), predators * (rates[2] * prey - rates[3])]
    )


def _log_populations(params: Any, times: Any) -> Any:
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(_predation),
        diffrax.Tsit5(),
        t0=0.0,
        t1=times[-1],
        dt0=0.1,
        y0=jnp.exp(params[4:]),
        args=jnp.exp(params[:4]),
        saveat=diffrax.SaveAt(ts=times),
        stepsize_controller=diffrax.PIDController(rtol=1e-9, atol=1e-9),
    )
    return jnp.log(solution.ys)


@jax.jit
def _nll(params: Any, times: Any, observed: Any) -> Any:
    return jnp.sum((observed - _log_populations(params, times)) ** 2) / (2 * _NOISE**2)


def _fit(backend: str, quick: bool) -> dict[str, Any]:
    jax.config.update("jax_enable_x64", True)
    times = np.linspace(0.5, 20, 40)
    exact = np.zeros((40, 2)) if quick else np.asarray(_log_populations(_TRUTH, times))
    observed = exact + np.random.default_rng(0).normal(0, _NOISE, exact.shape)
    function = jaxcov.hessian if quick else jaxcov.fit

    def call() -> Any:
        return function(_nll, _TRUTH, (times, observed), backend=backend)

    with timed_compilation() as compiling:
        first, result = timed(call)
    with timed_compilation(afresh=False) as again:
        repeat = first if quick else timed(call)[0]
    return {
        "backend": result.backend,
        "first": first,
        "compile": sum(compiling),
        "repeat": repeat,
        "repeat_compile": sum(compiling if quick else again),
        "n_evals": result.n_evals,
        "ok": bool(result.ok),
        "stderr": getattr(result, "stderr", np.ones(1)),
    }


def _check(games: basketball.Games) -> dict[str, float]:
    """The direct calls alone, as they are made on a first and on a repeat call."""
    problem = make_problem(basketball.nll, basketball.flat_start(games), (games,), {})
    jnp.zeros(()).block_until_ready()  # JAX starts up, which any first call pays for
    program = Tracer(problem, (0,), True, Conversions(problem)).trace()

    def seconds(is_first: bool) -> float:
        began, probes = time.perf_counter(), near_probes(problem) if is_first else []
        Reference(problem, program)([*probes, far_probe(problem, 0)])
        return time.perf_counter() - began

    return {"first": seconds(True), "repeat": min(seconds(False) for _ in range(5))}


def describe(figures: dict[str, Any]) -> list[str]:
    fits, check = figures["fits"], figures["check"]
    names = {"jax": "compiled and batched", "python": "jitted, point by point"}
    times = ("first", "compile", "repeat", "repeat_compile")
    rows = (
        [names[f["backend"]], *(cell(f[key]) for key in times), f"{f['n_evals']:,}", f["ok"]]
        for f in fits
    )
    batched, serial = fits[0], fits[-1]
    ratio = (serial["repeat"] - serial["repeat_compile"]) / (
        batched["repeat"] - batched["repeat_compile"]
    )
    apart = np.max(np.abs(np.divide(batched["stderr"], serial["stderr"]) - 1))
    head = ("First call s", "Compile s", "Repeat s", "Its compile s", "Evaluations", "ok")
    return [
        "## Solvers",
        prose("""`fit` of the Lotka-Volterra equations, with 6 parameters and 80 observations,
            solved by diffrax's `Tsit5` to a tolerance of 1e-9:"""),
        table(("Route", *head), rows),
        prose(f"""With compilation left out, the batched fit is {ratio:.2g} times as fast. The
            standard errors of the two differ by {apart:.0e}."""),
        "## The check against direct calls",
        prose(f"""On the league, the direct calls take {check["first"]:.2g} s on a first call, where
            JAX compiles each operation while the kernel compiles on another thread. On a repeat
            call they take {1000 * check["repeat"]:.2g} ms."""),
    ]
