"""The leagues, the real batches, the posterior and `compare` on a GPU, beside autodiff and a CPU.

The figures go to gpu.json and gpu.md as each part ends, and those of other parts are kept. Without
an accelerator the CPU stands in for it, and the files are no_gpu.json and no_gpu.md.

Compiling takes most of the time, so the parts of a wave make their first calls side by side, and
then have the device in turns for their repeat calls. Meanwhile other cores run the same parts on
the CPU, two to each.
"""

import json
import os
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bench import ROOT
from bench.machine import in_words
from bench.markdown import TARGETS, cell, prose, split_targets, table, verdict


class _Part(NamedTuple):
    fits: int  # on an accelerator
    cpu_fits: int
    quick_fits: int
    wave: int  # the leagues and the toys can each fill much of a card, so they are kept apart


PARTS = {
    "small": _Part(100_000, 100_000, 100, 0),
    "leagues": _Part(1_024, 32, 2, 0),
    "toys": _Part(1_000_000, 20_000, 4, 1),
    "t2_map": _Part(250_000, 20_000, 4, 1),
    "least_squares": _Part(250_000, 20_000, 4, 1),
    "ivim": _Part(250_000, 20_000, 4, 1),
    "genes": _Part(64_000, 10_000, 4, 0),
    "ode": _Part(10_000, 500, 2, 0),
    "limits": _Part(100_000, 2_000, 4, 1),
    "posterior": _Part(1, 1, 1, 1),
    "compare": _Part(1, 1, 1, 0),
}
_CORES_PER_BASELINE = 5  # of the machine: two for that run on the CPU, and three for the device's


def has_accelerator(machine: dict[str, Any]) -> bool:
    return machine["devices"][0] != "cpu"


class _Process:
    """One part in a process of its own, which is ended if either of its stages takes too long."""

    def __init__(self, arguments: list[Any], cores: list[int], on_cpu: bool, patience: float):
        self.patience, self.failed = patience, False
        self.process = subprocess.Popen(
            [sys.executable, "-m", "bench.device_parts", *map(str, arguments)],
            cwd=ROOT,
            env=os.environ | ({"JAX_PLATFORMS": "cpu"} if on_cpu else {}),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
        )
        if cores:
            os.sched_setaffinity(self.process.pid, cores)

    def first_calls(self) -> dict[str, Any]:
        timer = threading.Timer(self.patience, self.process.kill)
        timer.daemon = True
        timer.start()
        line = next((line for line in self.process.stdout if line.startswith("{")), "{}")
        timer.cancel()
        rows = json.loads(line)
        self.failed = not rows
        return rows

    def repeat_calls(self) -> dict[str, Any]:
        self.process.stdin.close()
        rows = self.first_calls()
        self.process.kill()
        self.process.wait()
        return rows


def run(names: Sequence[str], folder: Path, machine: dict[str, Any], patience: float) -> list[str]:
    """Measure the parts that are named, and return those that failed."""
    accelerated, quick = has_accelerator(machine), machine["quick"]
    folder.mkdir(parents=True, exist_ok=True)
    saved = folder / ("gpu.json" if accelerated else "no_gpu.json")
    figures = json.loads(saved.read_text()) if saved.exists() else {}
    if figures.get("machine") != machine:
        figures = {"machine": machine, "device": {}, "cpu": {}}
    samples: dict[str, list[np.ndarray]] = {}
    failed, lock = [], threading.Lock()

    def start(name: str, where: str, cores: list[int]) -> _Process:
        part = PARTS[name]
        most = part.quick_fits if quick else part.fits if accelerated else part.cpu_fits
        fits = most if where == "device" else min(most, part.cpu_fits)
        return _Process([name, most, fits, *["quick"] * quick], cores, where == "cpu", patience)

    def record(name: str, where: str, rows: dict[str, Any]) -> None:
        with lock:
            if not rows:
                failed.append(f"{name} ({where})")
                print(f"{where:6} {name}: FAILED, or took over {patience:g} s", flush=True)
                return
            for title, row in rows.items():
                sample = row.pop("sample", None)
                if sample and "repeat" in row["ours"]:
                    samples.setdefault(title, []).append(np.array(sample, dtype=float))
                    if len(samples[title]) == 2:
                        row["agreement"] = _agreement(*samples[title])
                print(f"{where:6} {title}: {_rounded(row)}", flush=True)
            figures[where][name] = rows
            saved.write_text(json.dumps(figures, indent=1, allow_nan=False) + "\n")
            page = (split_targets(part)[0] for part in describe(figures))
            saved.with_suffix(".md").write_text("\n\n".join(page) + "\n")

    if accelerated:
        waves = [[name for name in names if PARTS[name].wave == wave] for wave in (0, 1)]
        _run_all(waves, names, start, record)
    else:  # one baseline shows that its code still runs
        _run_all([[name] for name in names], names[:1] if quick else [], start, record)
    print(*(line for part in describe(figures) for line in split_targets(part)[1]), sep="\n")
    print(f"wrote {saved.with_suffix('.md')}")
    return failed


def _run_all(
    waves: list[list[str]],
    baselines: Sequence[str],
    start: Callable[[str, str, list[int]], _Process],
    record: Callable[[str, str, dict[str, Any]], None],
) -> None:
    cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
    lanes = len(cores) // _CORES_PER_BASELINE
    pairs: queue.SimpleQueue[list[int]] = queue.SimpleQueue()
    for lane in range(max(lanes, 1)):
        pairs.put(cores[2 * lane : 2 * lane + 2])

    def baseline(name: str) -> None:
        pair = pairs.get()
        process = start(name, "cpu", pair)
        process.first_calls()
        record(name, "cpu", process.repeat_calls())
        pairs.put(pair)

    def warm(name: str) -> _Process:
        process = start(name, "device", cores[2 * lanes :])
        record(name, "device", process.first_calls())
        return process

    with ThreadPoolExecutor(max(lanes, 1)) as beside, ThreadPoolExecutor(len(PARTS)) as pool:
        done = beside.map(baseline, baselines) if lanes else map(baseline, baselines)
        for wave in waves:
            for name, process in zip(wave, list(pool.map(warm, wave))):
                if not process.failed:
                    record(name, "device", process.repeat_calls())
        list(done)  # with no cores to spare, the baselines run only now


def _agreement(first: np.ndarray, second: np.ndarray) -> dict[str, float]:
    """Between the device's answers and the CPU's, which are NaN for a fit that is not `ok`."""
    first, second = first[: len(second)], second[: len(first)]
    ok, also_ok = (np.isfinite(each).all(axis=1) for each in (first, second))
    difference = np.abs(first / second - 1)[ok & also_ok].max(initial=0)
    return {"verdicts": float(np.mean(ok == also_ok)), "difference": float(difference)}


def _rounded(row: dict[str, Any]) -> dict[str, Any]:
    return json.loads(json.dumps(row), parse_float=lambda text: float(f"{float(text):.3g}"))


def _rate(row: dict[str, Any], who: str = "ours") -> float:
    """Fits in a second, or NaN where that was not measured."""
    return row["fits"] / row[who]["repeat"] if "repeat" in row.get(who, ()) else np.nan


def _times(ratio: float) -> str:
    return "-" if np.isnan(ratio) else f"{cell(ratio)}x"


def describe(figures: dict[str, Any]) -> list[str]:
    machine = figures["machine"]
    device, cpu = (
        {title: row for name in PARTS for title, row in figures[where].get(name, {}).items()}
        for where in ("device", "cpu")
    )
    speeds, first_calls, errors, gains = [], [], [], {}
    for title, row in device.items():
        ours, autodiff, other = row["ours"], row["autodiff"], cpu.get(title, {})
        gains[title] = _rate(row) / _rate(other), _rate(row) / _rate(row, "autodiff")
        speeds.append(
            [
                title,
                f"{row['fits']:,}",
                cell(ours.get("repeat")),
                cell(autodiff.get("repeat")),
                cell(other.get("fits"), ","),
                cell(other.get("ours", {}).get("repeat")),
                cell(other.get("autodiff", {}).get("repeat")),
                _times(gains[title][0]),
            ]
        )
        seconds = ours["first"], ours["compiling"], autodiff.get("first")
        first_calls.append(
            [title, *map(cell, (*seconds, row.get("device_gb"), row.get("host_gb")))]
        )
        agreement = row.get("agreement") or other.get("agreement", {})
        errors.append(
            [
                title,
                cell(row["ok"], ".1%"),
                cell(row["error"], ".0e"),
                cell(row.get("as_low"), ".1%"),
                cell(agreement.get("verdicts"), ".1%"),
                cell(agreement.get("difference"), ".0e"),
            ]
        )
    aims = [
        ("leagues, `fit_batch`", 0, 100),
        ("leagues, `covariance_batch`", 0, 100),
        ("toys, `fit_batch`", 0, 100),
        ("leagues, `covariance_batch`", 1, 3),
    ]
    targets = [
        verdict(f"{title}: speed against {('two cores', 'autodiff')[peer]}", gain, least)
        for title, peer, least in aims
        if not np.isnan(gain := gains.get(title, (np.nan, np.nan))[peer])
    ]
    return [
        "# On a GPU",
        prose("""`python -m bench --only devices` writes this page and its figures as JSON, and
            `--parts` chooses among its rows. `pytest tests/gpu` compares the GPU's answers with
            the CPU's. Both need `pip install ".[test]" "jax[cuda13]"`."""),
        *["**This is a quick run, whose figures mean nothing.**"] * machine["quick"],
        *["**There was no GPU, and the CPU stood in for it.**"] * (not has_accelerator(machine)),
        prose(f"Machine: {in_words(machine)}"),
        table(TARGETS, targets),
        "## Repeat calls",
        prose("""Times are in seconds, from NumPy arrays to NumPy arrays, in float64. Autodiff is
            a fixed number of damped Newton steps where there is a search, and then the inverse of
            `jax.hessian`; it checks nothing. The CPU is two cores of the same machine, on the
            first of the same fits. The gain is in fits per second. A league is the paper's
            basketball model, of 322 parameters."""),
        table(
            ("Work", "Fits", "Device", "Its autodiff", "CPU's fits", "CPU", "Its autodiff", "Gain"),
            speeds,
        ),
        "## First calls",
        prose("""Several parts make their first calls at once, each in a new process. The leagues'
            `covariance_batch` follows their `fit_batch`, and reuses what that compiled. The
            compiler's time is summed over its threads. Memory is the process's peak, autodiff
            included."""),
        table(
            ("Work", "Seconds", "In XLA's compiler", "Autodiff", "Device, GB", "Host, GB"),
            first_calls,
        ),
        "## Errors",
        prose("""The error is the worst of the standard errors that are `ok`, against autodiff; in
            the real batches, of the first 2,000 fits. A value is as low if it is at most 0.01
            above that of autodiff's search. The last two columns compare the first 200 fits with
            the CPU's: their `ok`, and their standard errors or limits."""),
        table(("Work", "`ok`", "Error", "As low", "Same `ok` as CPU", "Difference"), errors),
        *_methods(device, cpu),
    ]


def _methods(device: dict[str, Any], cpu: dict[str, Any]) -> list[str]:
    ours, theirs = (rows.get("league, `compare`", {}).get("methods", {}) for rows in (device, cpu))
    body = [
        [
            f"`{name}`",
            f"{row['calls']:,}",
            cell(row["seconds"]),
            cell(theirs.get(name, {}).get("seconds")),
            cell(row["g"], ".0e"),
        ]
        for name, row in ours.items()
    ]
    head = ("Method", "Evaluations", "Device, s", "CPU, s", "Mean error, %")
    return ["## The methods on one league", table(head, body)] if body else []
