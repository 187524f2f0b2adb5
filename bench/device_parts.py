"""What the section `devices` times. Each part runs in a new process, on JAX's default device.

`python -m bench.device_parts PART DEVICE_FITS FITS [quick]` makes every first call, and waits for a
line on its input before it times the repeats. It prints its figures as JSON after each of the two.
"""

import json
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import basketball
import jax
import jax.numpy as jnp
import numpy as np
import seasons

import jaxcov
from bench import problems
from bench.machine import peak_gb, plain
from bench.models import real_batches

_JUDGED = 2_000  # fits whose errors are checked against autodiff
_COMPARED = 200  # fits whose errors are compared between the device and the CPU
_REPEAT_SECONDS = 1.0  # a call shorter than this is repeated, up to five times
_AT_ONCE = 250_000  # small fits in a block of autodiff on an accelerator
_LEAGUES_AT_ONCE = 128  # whose Hessians by autodiff take 8 GB


class Race(NamedTuple):
    title: str
    fits: int
    ours: Callable[[], Any]
    autodiff: Callable[[], Any] | None
    judge: Callable[[Any, Any], dict[str, Any]]  # from the two results to figures of accuracy


def _on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def _host() -> Any:
    """Data and references are made on the CPU, so that they do not depend on the device."""
    return jax.default_device(jax.devices("cpu")[0])


def _accuracy(ok: Any, answers: Any, error: float | None) -> dict[str, Any]:
    ok, answers = np.atleast_1d(ok), np.atleast_2d(answers)
    sample = np.where(ok[:_COMPARED, None], answers[:_COMPARED], np.nan)
    return {"ok": ok.mean(), "error": error, "sample": sample}


def _against_peer(ours: Any, stderr: Any) -> dict[str, Any]:
    error = np.abs(ours.stderr / stderr - 1)[ours.ok].max(initial=0)
    return _accuracy(ours.ok, ours.stderr, error)


def normal_nll(p: Any, y: Any) -> Any:
    return y.size * jnp.log(p[1]) + jnp.sum((y - p[0]) ** 2) / (2 * p[1] ** 2)


def _small(most: int, fits: int, quick: bool) -> list[Race]:
    y = np.random.default_rng(1).normal(size=(fits, 30))
    points = np.column_stack([y.mean(1), y.std(1)])
    job = real_batches.Job("", normal_nll, None, points, (y,), (0,), None, lambda x, y: x)
    by_hand = real_batches.by_hand(job, 10_000 if _on_cpu() else _AT_ONCE)
    ours = partial(jaxcov.covariance_batch, normal_nll, points, (y,))
    title = "two parameters, `covariance_batch`"
    return [Race(title, fits, ours, lambda: by_hand()[2], _against_peer)]


def _league(quick: bool) -> problems.Case:
    with _host():
        return problems.league(quick)


def _leagues(most: int, fits: int, quick: bool) -> list[Race]:
    """The peer fits by Newton's steps from the truth, of which six reach ten digits."""
    league = _league(quick)
    games = seasons.replay(league.data, league.point, most)
    games = games._replace(total=games.total[:fits], margin=games.margin[:fits])
    start, minima = np.tile(league.point, (fits, 1)), np.empty((fits, len(league.point)))

    def one(own: Any) -> Any:
        x, total, margin = own
        replay = games._replace(total=total, margin=margin)
        cov = jnp.linalg.inv(jax.hessian(basketball.nll)(x, replay))
        return x - cov @ jax.grad(basketball.nll)(x, replay), jnp.sqrt(jnp.diag(cov))

    block = None if _on_cpu() else min(fits, _LEAGUES_AT_ONCE)
    step = jax.jit(lambda *each: jax.lax.map(one, each, batch_size=block))

    def newton(x: Any, steps: int) -> np.ndarray:
        scores = jax.device_put((games.total, games.margin))
        for _ in range(steps):
            x = step(x, *scores)[0]
        minima[:] = x
        return np.asarray(step(x, *scores)[1])

    call = {"args": (games,), "in_axes": seasons.IN_AXES}
    fitting = partial(jaxcov.fit_batch, basketball.nll, start, **call)
    measuring = partial(jaxcov.covariance_batch, basketball.nll, minima, **call)
    return [
        Race("leagues, `fit_batch`", fits, fitting, partial(newton, start, 6), _against_peer),
        Race(
            "leagues, `covariance_batch`",
            fits,
            measuring,
            partial(newton, minima, 0),
            _against_peer,
        ),
    ]


def _job(name: str, most: int, fits: int) -> real_batches.Job:
    """The CPU's fits are the first of the device's."""
    with _host():
        return getattr(real_batches, name)(most, 1).take(slice(fits))


def _real_batch(
    name: str, most: int, fits: int, quick: bool, least_squares: bool = False
) -> list[Race]:
    job = _job(name, most, fits)

    def ours() -> Any:
        if not least_squares:
            return jaxcov.fit_batch(job.fun, job.start, **job.options)
        return jaxcov.least_squares_batch(
            job.residuals, job.start, absolute_sigma=True, **job.options
        )

    def judge(result: Any, by_hand: Any) -> dict[str, Any]:
        with _host():
            errors = real_batches.errors_of(job.take(slice(_JUDGED)), result, least_squares)
        accuracy = _accuracy(result.ok, result.stderr, errors.max())
        value = result.value / 2 if least_squares else result.value
        return accuracy | {"as_low": np.mean(~(value > by_hand[1] + 0.01))}

    by_hand = real_batches.by_hand(job) if _on_cpu() else real_batches.by_hand(job, _AT_ONCE)
    title = f"{job.title}, `{'least_squares' if least_squares else 'fit'}_batch`"
    return [Race(title, fits, ours, by_hand, judge)]


def _limits(most: int, fits: int, quick: bool) -> list[Race]:
    job = _job("toys", most, fits)
    minima = real_batches.by_hand(job, _AT_ONCE)()[0]

    def ours() -> Any:
        return jaxcov.profile_batch(job.fun, minima, which=0, **job.options)

    def judge(result: Any, _: None) -> dict[str, Any]:
        return _accuracy(result.ok, result.upper, None)

    return [Race("toys, `profile_batch`", fits, ours, None, judge)]


def _posterior(most: int, fits: int, quick: bool) -> list[Race]:
    league, draws = _league(quick), 1024 if quick else None

    def ours() -> Any:
        return jaxcov.posterior(basketball.nll, league.point, (league.data,), draws=draws)

    def judge(result: Any, _: None) -> dict[str, Any]:
        return _accuracy(result.ok, result.stderr, None)

    return [Race("league, `posterior`", 1, ours, None, judge)]


def _compare(most: int, fits: int, quick: bool) -> list[Race]:
    league = _league(quick)

    def ours() -> Any:
        return jaxcov.compare(basketball.nll, league.point, (league.data,))

    def judge(result: Any, _: None) -> dict[str, Any]:
        methods = {
            row.method: {"seconds": row.time, "g": row.g, "calls": row.n_evals}
            for row in result.rows
        }
        return {"ok": float(result.ok), "error": None, "methods": methods}

    return [Race("league, `compare`", 1, ours, None, judge)]


_PARTS = {
    "small": _small,
    "leagues": _leagues,
    "toys": partial(_real_batch, "toys"),
    "t2_map": partial(_real_batch, "t2_map"),
    "least_squares": partial(_real_batch, "t2_map", least_squares=True),
    "ivim": partial(_real_batch, "ivim"),
    "genes": partial(_real_batch, "simulated_genes"),
    "ode": partial(_real_batch, "ode"),
    "limits": _limits,
    "posterior": _posterior,
    "compare": _compare,
}


def _first_call(work: Callable[[], Any]) -> tuple[dict[str, float], Any]:
    compiling = []

    def listen(event: str, duration_secs: float, **_: Any) -> None:
        if event.endswith("backend_compile_duration"):
            compiling.append(duration_secs)

    jax.monitoring.register_event_duration_secs_listener(listen)
    began = time.perf_counter()
    result = work()
    seconds = time.perf_counter() - began
    jax.monitoring.unregister_event_duration_listener(listen)
    return {"first": seconds, "compiling": sum(compiling)}, result


def _repeat_calls(work: Callable[[], Any]) -> tuple[dict[str, float], Any]:
    seconds, cpu_began = [], time.process_time()
    while sum(seconds) < _REPEAT_SECONDS and len(seconds) < 5:
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    cpu = (time.process_time() - cpu_began) / len(seconds)
    return {"repeat": float(np.median(seconds)), "cpu": cpu}, result


def main(part: str, most: str, fits: str, quick: str = "") -> None:
    warnings.simplefilter("ignore", jaxcov.CovarianceWarning)
    jax.config.update("jax_enable_x64", True)
    races = _PARTS[part](int(most), int(fits), bool(quick))
    rows: dict[str, Any] = {}
    for race in races:
        times, result = _first_call(race.ours)
        peer_times, peer = _first_call(race.autodiff) if race.autodiff else ({}, None)
        row = {"fits": race.fits, "ours": times, "autodiff": peer_times}
        rows[race.title] = row | race.judge(result, peer)
    print(json.dumps(plain(rows)), flush=True)

    sys.stdin.readline()
    for race in races:
        row = rows[race.title]
        times, result = _repeat_calls(race.ours)
        row["ours"] |= times
        if race.autodiff:
            row["autodiff"] |= _repeat_calls(race.autodiff)[0]
        if "methods" in row:  # its times, too, are wanted from a device that does nothing else
            row |= race.judge(result, None)
        memory = jax.local_devices()[0].memory_stats() or {}
        row |= {"host_gb": peak_gb(), "device_gb": memory.get("peak_bytes_in_use", np.nan) / 1e9}
    print(json.dumps(plain(rows)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
