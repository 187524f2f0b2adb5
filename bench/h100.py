"""The programs that the library would run on an H100, as XLA's compiler for that card makes them.

The compiler needs no card, only JAX's CUDA plugin. Each call is first made on the CPU, with the
library told that it has an H100. That shows which blocks it chooses, how often it runs them, and
how long their loops go on. The same blocks are then compiled for the card. At their full width they
would swamp a CPU, so only a sample of the fits is given a start, and runs in a narrowed block.
"""

import contextlib
import os
import re
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from importlib.metadata import entry_points
from typing import Any
from unittest import mock

import basketball
import jax
import jax.numpy as jnp
import numpy as np
import seasons
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxcov
from bench import problems
from bench.device_parts import normal_nll
from bench.machine import isolated
from bench.markdown import TARGETS, cell, prose, table, verdict
from bench.models import real_batches
from jaxcov._evaluation.memory import DeviceMemory, device_budget
from jaxcov._evaluation.runner import Blocks, Runner

_CARD_BYTES = 84_929_347_584
_TARGET = f"""
gpu_device_info {{
  threads_per_block_limit: 1024  threads_per_warp: 32  threads_per_core_limit: 2048
  shared_memory_per_block: 49152  shared_memory_per_core: 233472
  shared_memory_per_block_optin: 232448  core_count: 132  fpus_per_core: 128
  clock_rate_ghz: 1.98  cuda_compute_capability {{ major: 9 }}
  block_dim_limit_x: 2147483647  block_dim_limit_y: 65535  block_dim_limit_z: 65535
  memory_bandwidth: 3352320000000  l2_cache_size: 52428800  device_memory_size: {_CARD_BYTES}
  registers_per_core_limit: 65536  registers_per_block_limit: 65536
}}
platform_name: "CUDA"  dnn_version_info {{ major: 9 minor: 7 }}
runtime_version {{ major: 13 minor: 0 }}  device_description_str: "NVIDIA H100 80GB HBM3"
"""
_JAX_SHARE = 0.75  # of a card's memory, which is what JAX takes by default
_SHOWN = (
    "points",
    "search",
    "descend",
    "certify",
    "draw and weigh",
)  # the rest are sums over a pilot's draws
_LAUNCHES = ("fusion", "custom-call", "copy", "sort", "scatter", "dot", "reduce", "transpose")


def run(quick: bool) -> dict[str, Any]:
    if quick or not any("cuda" in plugin.name for plugin in entry_points(group="jax_plugins")):
        return {}
    jobs = {title: isolated(_compile_job, title, _CARD_BYTES) for title in _JOBS}
    return {"jobs": jobs, "small_card": isolated(_compile_job, "leagues", 6 * 10**9)}


# Each job gives our call, and then the function and arguments whose Hessians autodiff would take.


def _leagues(sample: int) -> tuple[Any, ...]:
    league, fits = problems.league(False), 512
    games, start = seasons.replay(league.data, league.point, fits), np.tile(league.point, (fits, 1))
    start[sample:] = np.nan

    def replayed(x: Any, total: Any, margin: Any) -> Any:
        return basketball.nll(x, games._replace(total=total, margin=margin))

    def call() -> Any:
        return jaxcov.fit_batch(basketball.nll, start, (games,), in_axes=seasons.IN_AXES)

    return call, replayed, start, games.total, games.margin


def _toys(sample: int) -> tuple[Any, ...]:
    job = real_batches.toys(100_000)
    job.start[sample:] = np.nan
    return (
        lambda: jaxcov.fit_batch(job.fun, job.start, **job.options),
        job.fun,
        job.start,
        *job.args,
    )


def _small(sample: int) -> tuple[Any, ...]:
    y = np.random.default_rng(1).normal(size=(100_000, 30))
    points = np.column_stack([y.mean(1), y.std(1)])
    points[sample:] = np.nan
    return lambda: jaxcov.covariance_batch(normal_nll, points, (y,)), normal_nll, points, y


def _posterior(sample: int) -> tuple[Any, ...]:
    league = problems.league(False)
    return (lambda: jaxcov.posterior(basketball.nll, league.point, (league.data,)),)


_JOBS = {  # each with the size of its sample
    "leagues": (_leagues, 16),
    "toys": (_toys, 2**10),
    "small fits": (_small, 2**15),
    "posterior": (_posterior, 1),
}


@dataclass
class _Block:
    """A program that the library compiled, and what it did in the call."""

    name: str
    lowered: Any  # for the card
    calls: int = 0
    iterations: int = 0  # of loops whose end depends on the data, over all the calls

    def count_iteration(self) -> None:
        self.iterations += 1


class _Counted:
    """A compiled program that counts its calls."""

    def __init__(self, compiled: Any, block: _Block) -> None:
        self._compiled, self._block = compiled, block

    def __call__(self, *arguments: Any) -> Any:
        self._block.calls += 1
        return self._compiled(*arguments)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._compiled, name)


def _name_of(key: Any) -> str:
    while isinstance(key, tuple):
        key = key[0]
    return getattr(key, "__name__", str(key)).strip("_").replace("_", " ")


@contextlib.contextmanager
def _as_if_on_a_card(memory: DeviceMemory, sample: int) -> Iterator[dict[Any, _Block]]:
    """Have the library size its work for a GPU, and record the blocks that it runs on the CPU."""
    blocks: dict[Any, _Block] = {}
    tracing, compile_blocks, compile_program = threading.local(), Blocks.compile, Runner.compile
    while_loop, fori_loop = jax.lax.while_loop, jax.lax.fori_loop

    def find(runner: Runner, key: Any, function: Any, *arguments: Any) -> _Block:
        """The record of a program, which is lowered for the card at the first width seen."""
        if key not in blocks:
            with runner.session():
                types = jax.eval_shape(lambda: arguments)
                blocks[key] = _Block(_name_of(key), _lower_for_card(function, types))
        return blocks[key]

    def narrow(own: Blocks, inputs: Any) -> Any:
        if own.lanes > sample and _name_of(own.key) != "points":
            find(own.runner, own.key, *own.call_to_compile(inputs))
            own.narrow(sample)
        return compile_blocks(own, inputs)

    def record(
        runner: Runner, key: Any, function: Any, *arguments: Any, **options: Any
    ) -> _Counted:
        tracing.block = block = find(runner, key, function, *arguments)
        compiled = compile_program(runner, key, function, *arguments, **options)
        tracing.block = None
        return _Counted(compiled, block)

    def counting(body: Any) -> Any:
        block = getattr(tracing, "block", None)

        def counted(*state: Any) -> Any:
            jax.debug.callback(block.count_iteration)
            return body(*state)

        return counted if block else body

    def counted_while(condition: Any, body: Any, state: Any) -> Any:
        return while_loop(condition, counting(body), state)

    def counted_fori(lower: Any, upper: Any, body: Any, *rest: Any, **options: Any) -> Any:
        body = counting(body) if isinstance(upper, jax.core.Tracer) else body
        return fori_loop(lower, upper, body, *rest, **options)

    with (
        mock.patch.object(Runner, "platform", "gpu"),
        mock.patch.object(Runner, "memory", memory),
        mock.patch.object(Blocks, "compile", narrow),
        mock.patch.object(Runner, "compile", record),
        mock.patch.object(jax.lax, "while_loop", counted_while),
        mock.patch.object(jax.lax, "fori_loop", counted_fori),
    ):
        yield blocks
        jax.effects_barrier()


def _compile_job(title: str, card_bytes: int) -> dict[str, Any]:
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"  # they ask for a driver
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    make, sample = _JOBS[title]
    call, *peer = make(sample)
    memory = DeviceMemory(int(_JAX_SHARE * card_bytes), 0)
    with _as_if_on_a_card(memory, sample) as blocks:
        result = call()
    rows = [
        {"name": block.name, "calls": block.calls, "iterations": block.iterations / block.calls}
        | _properties(block.lowered)
        for block in blocks.values()
        if block.calls
    ]
    autodiff = None
    if peer and card_bytes == _CARD_BYTES:
        fun, *data = peer
        width = next(row["rows"] for row in rows if row["name"] == "certify")
        types = [jax.ShapeDtypeStruct((width, *array.shape[1:]), array.dtype) for array in data]
        inverse = jax.vmap(lambda *own: jnp.linalg.inv(jax.hessian(fun)(*own)))
        autodiff = _properties(_lower_for_card(inverse, types))
    return {
        "fits": np.size(result.ok),
        "compiled": np.mean(result._routes[:sample] == 0) if peer else None,
        "budget_gb": device_budget(memory, None) / 1e9,
        "blocks": rows,
        "autodiff": autodiff,
    }


def _lower_for_card(function: Callable[..., Any], types: Any) -> Any:
    """By a trace of its own, which the CPU's does not reuse."""
    from jax.experimental.topologies import get_topology_desc

    card = get_topology_desc(platform="cuda", topology="1x1x1", target_config=_TARGET)
    there = NamedSharding(Mesh(np.array(card.devices), ("card",)), PartitionSpec())
    arguments = jax.tree.map(lambda leaf: leaf.update(sharding=there), types)
    return jax.jit(lambda *own: function(*own)).lower(*arguments)


def _properties(lowered: Any) -> dict[str, Any]:
    began = time.process_time()
    compiled = lowered.compile()
    seconds, needs = time.process_time() - began, compiled.memory_analysis()
    sizes = needs.argument_size_in_bytes, needs.temp_size_in_bytes, needs.output_size_in_bytes
    launches, waits = count_steps(compiled.as_text())
    return {
        "rows": max(leaf.shape[:1] or (1,) for leaf in jax.tree.leaves(lowered.out_info))[0],
        "gb": sum(sizes) / 1e9,
        "seconds": seconds,
        "launches": launches,
        "waits": waits,
    }


def count_steps(program: str) -> tuple[int, int]:
    """The launches of one pass through an optimised HLO program, and its waits for the host.

    A loop of known length counts in full. Any other loop counts once, and a branch counts as its
    longer side. Each of those copies a flag to the host, which is a wait.
    """
    bodies = dict(re.findall(r"^(?:ENTRY )?%(\S+) .*\{\n((?:  .*\n)*)\}", program, re.MULTILINE))

    def count(name: str) -> np.ndarray:
        total = np.zeros(2, dtype=int)
        for operation, rest in re.findall(r"^.*? = .*? ([a-z][\w-]*)\((.*)", bodies[name], re.M):
            if operation in _LAUNCHES:
                total += [1, 0]
                continue
            called = [count(own) for own in re.findall(r"%([\w.-]+)", rest) if own in bodies]
            if trips := re.search(r'"known_trip_count":\{"n":"(\d+)"', rest):
                total += int(trips[1]) * sum(called)
            elif operation in ("while", "conditional"):
                total += (sum(called) if operation == "while" else np.max(called, axis=0)) + [0, 1]
            else:
                total += sum(called)
        return total

    launches, waits = count(re.search(r"^ENTRY %(\S+)", program, re.MULTILINE)[1])
    return int(launches), int(waits)


def describe(figures: dict[str, Any]) -> list[str]:
    if not figures:
        return []
    jobs, small_card, body = figures["jobs"], figures["small_card"], []

    def row(title: str, block: dict[str, Any]) -> list[str]:
        counts = (cell(block.get(key), ",") for key in ("rows", "calls", "launches", "waits"))
        return [title, *counts, *(cell(block.get(key)) for key in ("iterations", "gb", "seconds"))]

    for title, job in jobs.items():
        title = f"{job['fits']:,} {title}" if job["fits"] > 1 else f"a league's {title}"
        body += [
            row(f"{title}: {block['name']}", block)
            for block in job["blocks"]
            if block["name"] in _SHOWN
        ]
        if job["autodiff"]:
            body.append(row(f"{title}: `jax.hessian` and its inverse", job["autodiff"]))
    stages = [block for block in jobs["leagues"]["blocks"] if block["name"] != "points"]
    fullest = max(
        block["gb"] / job["budget_gb"]
        for job in (*jobs.values(), small_card)
        for block in job["blocks"]
    )
    targets = [
        verdict("leagues in the narrowest block", min(block["rows"] for block in stages), 256, ""),
        verdict("the most memory, of the budget", 100 * fullest, 100, "%", at_least=False),
        verdict("leagues that stay compiled on 6 GB", 100 * small_card["compiled"], 100, "%"),
    ]
    head = ("Block", "Rows", "Calls", "Launches", "Waits", "Iterations", "GB", "Compiling, s")
    return [
        "## Compiled for an H100",
        prose("""**These are properties of the programs, and not a GPU's speed.** The blocks are
            those that the library chooses for 80 GB, compiled by XLA for that card on a machine
            without one. The section needs `jax[cuda13]`, and is left out without it."""),
        table(head, body),
        prose("""A row is a fit, a point or a draw. Launches and waits are for one pass through the
            optimised program: a loop of fixed length counts in full, and any other loop once. At
            a wait, such a loop or a branch blocks the host until a flag has been copied.
            Calls, and the iterations of all such loops in a mean call, are counted on the CPU, for
            a block of 16 leagues or 1,024 toys; a wider one waits for a slower fit. The leagues'
            search is `descend`, and the covariance is `certify`. Memory is the compiler's
            own figure, with arguments and results, and its time is CPU time."""),
        table(TARGETS, targets),
    ]
