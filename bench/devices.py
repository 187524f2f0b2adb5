"""The host's share of three calls on the league, and so the most that any device could gain."""

from collections.abc import Callable
from typing import Any

import basketball
import jax
import numpy as np
import seasons

import jaxcov
from bench import problems
from bench.host_share import host_share
from bench.machine import isolated, timed
from bench.markdown import TARGETS, cell, prose, table, verdict

MAX_POSTERIOR_SHARE = 20  # percent


def run(quick: bool) -> dict[str, Any]:
    """Each call has a new process, so that its first call compiles everything that it needs."""
    league = problems.league(quick)
    rows = {name: isolated(_measure, name, league, quick) for name in _CALLS}
    return {"title": league.title, "fits": _fits(quick), "rows": rows}


def _fits(quick: bool) -> int:
    return 2 if quick else 32


def _covariance(league: problems.Case, quick: bool) -> Callable[[], Any]:
    return lambda: jaxcov.covariance(basketball.nll, league.point, (league.data,))


def _batch(league: problems.Case, quick: bool) -> Callable[[], Any]:
    games = seasons.replay(league.data, league.point, _fits(quick))
    points = np.array(
        [
            jaxcov.fit(basketball.nll, league.point, (games._replace(total=t, margin=m),)).params
            for t, m in zip(games.total, games.margin)
        ]
    )
    return lambda: jaxcov.covariance_batch(
        basketball.nll, points, (games,), in_axes=seasons.IN_AXES
    )


def _posterior(league: problems.Case, quick: bool) -> Callable[[], Any]:
    draws = 1024 if quick else None
    return lambda: jaxcov.posterior(basketball.nll, league.point, (league.data,), draws=draws)


_CALLS = {"covariance": _covariance, "covariance_batch": _batch, "posterior": _posterior}


def _measure(name: str, league: problems.Case, quick: bool) -> dict[str, Any]:
    work = _CALLS[name](league, quick)
    first, result = timed(work)
    figures = host_share(lambda: work().stderr, 0.1 if quick else 6)
    return figures | {
        "first_seconds": first,
        "ok": bool(np.all(result.ok)),
        "platform": jax.default_backend(),
    }


def describe(figures: dict[str, Any]) -> list[str]:
    rows = figures["rows"]
    on_cpu = all(row["platform"] == "cpu" for row in rows.values())
    names = {name: f"`{name}`" for name in rows}
    names["covariance_batch"] += f", {figures['fits']} replays"

    def share(row: dict[str, Any]) -> float:
        """An accelerator's work is not CPU time, so with one the whole is the time that passed."""
        return row["share"] if on_cpu else min(row["host_seconds"] / row["seconds"], 1.0)

    head = (
        figures["title"].capitalize(),
        "First call, s",
        "Repeat call, s",
        "Host's CPU time, s",
        "Host's share",
        "Most that a device could gain" if on_cpu else "Most that a faster device could gain",
        "ok",
    )
    body = (
        [
            names[name],
            *(cell(row[key]) for key in ("first_seconds", "seconds", "host_seconds")),
            f"{share(row):.0%}",
            f"{cell(1 / max(share(row), 1e-3))}x",
            row["ok"],
        ]
        for name, row in rows.items()
    )
    if on_cpu:
        setting = """**The gain is a ceiling, and no GPU measurement.** These calls ran on a CPU.
            The host's share is the part of their CPU time that was spent outside XLA's threads,
            with BLAS on one thread. A device that did the rest in no time would cut the CPU time
            by the factor shown. A real one also pays for launches and transfers, and gains less."""
    else:
        setting = """These calls ran on an accelerator. The host's share is its CPU time, with
            BLAS on one thread, over the time that passed. It includes any time that the host
            spends in spinning while it waits for the device."""
    target = verdict(
        "League, `posterior`: time on the host",
        100 * share(rows["posterior"]),
        MAX_POSTERIOR_SHARE,
        "%",
        at_least=False,
    )
    return [
        "## What a device could gain",
        table(TARGETS, [target]),
        table(head, body),
        prose(setting),
        prose("""Where JAX has a GPU, `python -m bench --only devices --output build/gpu` runs this
            same section on it."""),
    ]
