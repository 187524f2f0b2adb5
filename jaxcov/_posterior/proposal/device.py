"""Makes, evaluates and weighs the draws of a traced function in compiled calls.

One call takes a block from its random numbers to its weighted sums. Only those sums and a few
numbers for each draw come back, and the draws themselves if they are kept. On a CPU the blocks
are shared among the cores. With several devices, the rows of each block are shared among them.

Some values must pass through the host: those that a checkpoint records, those of a posterior that
is divided among modes, and those of a block in which the function raised. The block then takes the
steps of `Host`. It is drawn in one call and weighed in another, with the evaluator in between.
"""

import threading
from collections.abc import Callable, Hashable, Iterable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._derivatives.lines import BasePoint
from jaxcov._evaluation.engines.calls import is_failed_check, is_out_of_memory
from jaxcov._evaluation.engines.compiled import CompiledEngine, device_lanes, floor_power_of_two
from jaxcov._evaluation.memory import device_budget
from jaxcov._linalg.arrays import Array
from jaxcov._posterior.proposal.distributions import Draws, LogDensity, Proposal, Variates
from jaxcov._posterior.proposal.sampler import (
    HOST,
    MIN_ROWS,
    PADDING,
    Control,
    Host,
    Labels,
    LogPosterior,
    RandomBlock,
    WeighedBlock,
    Weights,
    weigh,
)
from jaxcov._problem.domain import Domain

# The sizes below count coordinates: draws times parameters.
_MIN_TOTAL_NUMBERS = 2**23  # NumPy takes about as long over these as XLA takes to compile
_MIN_BLOCK_NUMBERS = 2**15  # with fewer, the launch of a call costs more than its work
_MIN_ACCELERATOR_ROWS = 2**12  # about its lanes
_ACCELERATOR_BLOCK_NUMBERS = 2**19  # enough work to hide a launch and a transfer
_BLOCK_ARRAYS = 16  # of a block's size, alive at the peak of a call


def choose_place(base: BasePoint, draws: int, total_draws: int) -> Host:
    """Where to make `draws` from the plain proposal, in a call that makes `total_draws` in all.

    The choice depends on sizes alone, never on timings or on what is compiled already, so a
    repeat call gives the same bits and the processes of a cluster agree. A program that must run
    in float32 stays on the host, where the draws and sums keep their digits.
    """
    engine, size = base.evaluator.engine, base.origin.shape[1]
    if not isinstance(engine, CompiledEngine) or not engine.program.x64:
        return HOST
    if total_draws * size < _MIN_TOTAL_NUMBERS or draws * size < _MIN_BLOCK_NUMBERS:
        return HOST
    return Device(base, engine)


class _Target(NamedTuple):
    """The log posterior, as the arguments of a compiled call: `peak - scale * f(x)` in a domain."""

    peak: float
    scale: float
    origin: Array  # a point of the domain, at which f is evaluated in place of any outside it
    domain: tuple[Array, ...]  # the fields of a `Domain`
    data: tuple[Any, ...]  # of f


class Device(Host):
    """The place for a traced function and the plain proposal."""

    pads = True

    def __init__(self, base: BasePoint, engine: CompiledEngine) -> None:
        self._base, self._engine, self._runner = base, engine, engine.runner
        self._compiling = threading.Lock()  # so that one thread compiles, and the rest wait for it
        self._lanes = engine.blocks.lanes  # the draws that are evaluated side by side
        if self._runner.platform != "cpu" and self._lanes > 1:
            placement = self._runner.placement
            rows = self.block_rows(base.origin.shape[1]) // len(placement.devices)
            self._lanes = min(device_lanes(engine.problem, engine.program, placement), rows)

    def block_rows(self, size: int) -> int:
        placement, devices = self._runner.placement, len(self._runner.placement.devices)
        if placement.platform == "cpu":
            rows = max(MIN_ROWS, _MIN_BLOCK_NUMBERS / size) / devices
        else:
            rows = max(_MIN_ACCELERATOR_ROWS, _ACCELERATOR_BLOCK_NUMBERS / size)
        budget = device_budget(placement.memory, self._runner.max_memory)
        return devices * floor_power_of_two(max(min(rows, budget / (_BLOCK_ARRAYS * 8 * size)), 2))

    def call(
        self, function: Callable[..., Any], rows: Any, *shared: Any, name: Hashable = None
    ) -> Any:
        """The compiled code is kept under the `name`, which by default is the function itself."""
        arguments = self._put(rows, split=True), *self._put(shared)
        with self._compiling:
            compiled = self._runner.compile(name or function, function, *arguments)
        with self._runner.session():
            return compiled(*arguments)

    def fetch(self, arrays: Any) -> Any:
        return self._runner.fetch(arrays)

    def weigh_blocks(
        self,
        density: LogDensity,
        proposal: Proposal,
        control: Control | None,
        blocks: Iterable[RandomBlock],
    ) -> Iterator[WeighedBlock]:
        base, evaluator = self._base, self._base.evaluator
        proposal, control = self._put((proposal, control))
        in_steps = partial(super().weigh_blocks, density, proposal, control)
        is_plain = isinstance(density, LogPosterior) and np.isinf(density.degrees_of_scale)
        if not is_plain or evaluator.budget.session.checkpoint is not None:
            yield from in_steps(blocks)
            return
        domain = evaluator.problem.domain
        fields = domain.lower, domain.upper, domain.normals, domain.offsets, domain.magnitudes
        target = base.value[0], evaluator.problem.scale, base.origin[0], fields, self._engine.data
        shared = proposal, control, self._put(_Target(*target))
        tasks = (partial(self._call_whole, block, shared) for block in blocks)
        for (variates, labels), draws, found in self._runner.in_order(tasks):
            if draws is None:
                yield from in_steps([(variates, labels)])
                continue
            weights, values, calls = found
            evaluator.budget.charge(int(calls))
            is_penalty = evaluator.find_penalties(values, partial(self._fetch_point, draws))
            if is_penalty.any():
                cleaned = np.where(is_penalty, -np.inf, weights.log_weight + weights.log_density)
                weights = self.call(weigh, draws, cleaned, labels, proposal.shape, control)
            yield draws.x, self.fetch(weights), labels

    def _call_whole(
        self, block: RandomBlock, shared: tuple[Any, ...]
    ) -> tuple[RandomBlock, Draws | None, Any]:
        """The block and the results of its one compiled call, or None for them if that failed.

        Whenever memory runs out, in compiling or in running, it is tried with half the lanes.
        """
        program = self._engine.program
        while True:
            evaluate = self._runner.over_devices(partial(_evaluate, program, lanes := self._lanes))
            kernel, name = (
                partial(_draw_and_weigh, evaluate),
                (_draw_and_weigh, program.digest, lanes),
            )
            try:
                draws, found = self.call(kernel, *block, *shared, name=name)
                return block, draws, self.fetch(found)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if is_out_of_memory(error) and lanes > 1:
                    self._lanes = min(self._lanes, lanes // 2)
                elif is_out_of_memory(error) or is_failed_check(error):
                    return block, None, None
                else:
                    raise

    def _fetch_point(self, draws: Draws, row: int) -> Array:
        return np.asarray(self.fetch(draws.x)[row])

    def _put(self, tree: Any, split: bool = False) -> Any:
        """Copy what is on the host to every device, or with `split` share out its rows."""

        def put(leaf: Any) -> Any:
            return (
                leaf if isinstance(leaf, jax.Array) else self._runner.put(np.asarray(leaf), split)
            )

        return jax.tree.map(put, tree)


def _evaluate(program: Callable[..., Any], lanes: int, x: Any, data: tuple[Any, ...]) -> Any:
    batch_size = min(lanes, len(x)) if lanes > 1 else None
    return jax.lax.map(lambda row: program(row, data), x, batch_size=batch_size)


def _draw_and_weigh(
    evaluate: Callable[[Any, tuple[Any, ...]], Any],
    variates: Variates,
    labels: Labels,
    proposal: Proposal,
    control: Control | None,
    target: _Target,
) -> tuple[Draws, tuple[Weights, Any, Any]]:
    """The whole work of one block. The function never sees a point outside the declared domain.

    Returns:
        The draws, and then what the host needs: their weights, the function's own values with NaN
        where it has none, and the number of draws for which it was called.
    """
    draws, domain = proposal.draw(variates), Domain(*target.domain)
    x: Any = draws.x
    within_bounds = jnp.isfinite(x) & (x >= domain.lower) & (x <= domain.upper)
    reached = x @ domain.normals.T + domain.margin(abs(x) @ abs(domain.normals).T)
    is_called = within_bounds.all(axis=1) & (reached <= domain.offsets).all(axis=1)
    is_called &= labels.of_draws != PADDING
    found = evaluate(jnp.where(is_called[:, None], x, target.origin), target.data)
    values: Any = jnp.where(is_called & jnp.isfinite(found), found, jnp.nan)
    weights = weigh(draws, target.peak - target.scale * values, labels, proposal.shape, control)
    return draws, (weights, values, is_called.sum())
