"""Makes, evaluates and weighs the draws of a traced function in compiled calls.

One call takes a block from its random numbers to its weighted sums. Only those sums and a few
numbers for each draw come back, and the draws themselves if they are kept. On a CPU the blocks
are shared among the cores. With several devices, the rows of each block are shared among them.

Some values must pass through the host: those that a checkpoint records, those of a posterior that
is divided among modes, and those of a block in which the function raised. The block is then drawn
in one call and weighed in another, with the evaluator in between.
"""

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
    PADDING,
    Block,
    Control,
    Labels,
    LogPosterior,
    Place,
    RandomBlock,
    Weights,
    evaluate_draws,
    weigh,
)
from jaxcov._problem.domain import Domain

# The sizes below count coordinates: draws times parameters.
_MIN_TOTAL_NUMBERS = 2**23  # NumPy takes about as long over these as XLA takes to compile
_MIN_BLOCK_NUMBERS = 2**15  # with fewer, the launch of a call costs more than its work
_MIN_CPU_ROWS = 2**10  # half of the smallest pilot, so that one compiled call serves all stages
_MIN_ACCELERATOR_ROWS = 2**12  # about its lanes
_ACCELERATOR_BLOCK_NUMBERS = 2**19  # enough work to hide a launch and a transfer
_BLOCK_ARRAYS = 16  # of a block's size, alive at the peak of a call


def choose_place(base: BasePoint, draws: int, total_draws: int) -> Place:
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


class _Evaluated(NamedTuple):
    """What the one compiled call for a block returns to the host."""

    weights: Weights
    values: Any  # (m,): the function's own, with NaN where it was not called
    calls: Any  # the number of draws inside the declared domain


class Device:
    """The place for a traced function and the plain proposal."""

    pads = True

    def __init__(self, base: BasePoint, engine: CompiledEngine) -> None:
        self._evaluator, self._engine, self._runner = base.evaluator, engine, engine.runner
        self._lanes = engine.blocks.lanes  # the draws that are evaluated side by side
        if self._runner.platform != "cpu" and self._lanes > 1:
            placement = self._runner.placement
            rows = self.block_rows(base.origin.shape[1]) // len(placement.devices)
            self._lanes = min(device_lanes(engine.problem, engine.program, placement), rows)

    def block_rows(self, size: int) -> int:
        placement, devices = self._runner.placement, len(self._runner.placement.devices)
        if placement.platform == "cpu":
            rows = max(_MIN_CPU_ROWS, _MIN_BLOCK_NUMBERS / size) / devices
        else:
            rows = max(_MIN_ACCELERATOR_ROWS, _ACCELERATOR_BLOCK_NUMBERS / size)
        budget = device_budget(placement.memory, self._runner.max_memory)
        return devices * floor_power_of_two(max(min(rows, budget / (_BLOCK_ARRAYS * 8 * size)), 2))

    def weigh(
        self,
        density: LogDensity,
        proposal: Proposal,
        control: Control | None,
        blocks: Iterable[RandomBlock],
    ) -> Iterator[Block]:
        proposal, control = self._put((proposal, control))
        is_recorded = self._evaluator.budget.session.checkpoint is not None
        if is_recorded or not isinstance(density, LogPosterior):
            for block in blocks:
                yield self._weigh_through_host(density, proposal, control, block)
            return
        problem, domain = self._evaluator.problem, self._evaluator.problem.domain
        fields = domain.lower, domain.upper, domain.normals, domain.offsets, domain.magnitudes
        target = _Target(density.base.value[0], problem.scale, density.base.origin[0], fields)
        shared = proposal, control, self._put(target), self._engine.data
        calls = (self._prepare(block, shared) for block in blocks)
        for block, lanes, found in self._runner.in_order(calls):
            while found is None and self._lanes < lanes:  # memory ran out
                block, lanes, found = self._prepare(block, shared)()
            if found is None:
                yield self._weigh_through_host(density, proposal, control, block)
            else:
                yield self._settle(*found, proposal, control, block.labels)

    def map(self, function: Callable[..., Any], blocks: Iterable[Any], shared: Any) -> list[Any]:
        shared = self._put(shared)
        calls = (self._bind(function, *self._put_rows(block), *shared) for block in blocks)
        return list(self._runner.in_order(partial(self._fetch_result, call) for call in calls))

    def fetch(self, arrays: Any) -> Any:
        return self._runner.fetch(arrays)

    def _prepare(
        self, block: RandomBlock, shared: tuple[Any, ...]
    ) -> Callable[[], tuple[RandomBlock, int, tuple[Draws, _Evaluated] | None]]:
        """The one compiled call for a block. It gives its lanes, and None if it has failed."""
        engine, lanes = self._engine, self._lanes

        def evaluate_rows(x: jax.Array, data: tuple[Any, ...]) -> jax.Array:
            batch_size = min(lanes, len(x)) if lanes > 1 else None
            return jax.lax.map(lambda row: engine.program(row, data), x, batch_size=batch_size)

        kernel = partial(_draw_and_weigh, self._runner.over_devices(evaluate_rows))
        name = _draw_and_weigh, engine.program.digest, lanes
        arguments = self._put_rows(block.variates), self._put_labels(block.labels), *shared
        call = self._attempt(lambda: self._bind(kernel, *arguments, name=name), lanes)

        def draw_and_fetch() -> tuple[Draws, _Evaluated]:
            draws, evaluated = call()
            return draws, self.fetch(evaluated)

        return lambda: (block, lanes, call and self._attempt(draw_and_fetch, lanes))

    def _attempt(self, work: Callable[[], Any], lanes: int) -> Any:
        """None if a check raises or memory runs out, after which there are half as many lanes."""
        try:
            return work()
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if is_out_of_memory(error):
                self._lanes = min(self._lanes, max(lanes // 2, 1))
            elif not is_failed_check(error):
                raise
        return None

    def _settle(
        self,
        draws: Draws,
        evaluated: _Evaluated,
        proposal: Proposal,
        control: Control | None,
        labels: Labels,
    ) -> Block:
        """Pay for a block's calls, and weigh it again if any value proves to be a penalty."""
        self._evaluator.budget.charge(int(evaluated.calls))
        is_penalty = self._evaluator.find_penalties(
            evaluated.values, lambda row: self.fetch(draws.x)[row]
        )
        if not is_penalty.any():
            return Block(draws, evaluated.weights, labels)
        log_posterior = np.where(is_penalty, -np.inf, evaluated.weights.log_posterior)
        return self._weigh_values(draws, log_posterior, labels, proposal, control)

    def _weigh_through_host(
        self, density: LogDensity, proposal: Proposal, control: Control | None, block: RandomBlock
    ) -> Block:
        draws = self._bind(_draw, self._put_rows(block.variates), proposal)()
        log_posterior = evaluate_draws(density, self.fetch(draws.x), block.labels)
        return self._weigh_values(draws, log_posterior, block.labels, proposal, control)

    def _weigh_values(
        self,
        draws: Draws,
        log_posterior: Array,
        labels: Labels,
        proposal: Proposal,
        control: Control | None,
    ) -> Block:
        values, placed = self._put_rows(log_posterior), self._put_labels(labels)
        call = self._bind(weigh, draws, values, placed, proposal.shape, control)
        return Block(draws, self.fetch(call()), labels)

    def _fetch_result(self, call: Callable[[], Any]) -> Any:
        return self.fetch(call())

    def _bind(
        self, function: Callable[..., Any], *arguments: Any, name: Hashable = None
    ) -> Callable[[], Any]:
        """A call of `function`, compiled for these arguments, that any thread may make.

        The compiled code is kept under the `name`, which by default is the function itself.
        """
        compiled = self._runner.compile(name or function, function, *arguments)

        def call() -> Any:
            with self._runner.session():
                return compiled(*arguments)

        return call

    def _put(self, tree: Any) -> Any:
        """Copy host arrays and numbers to every device."""
        return self._runner.put(jax.tree.map(np.asarray, tree))

    def _put_rows(self, tree: Any) -> Any:
        """Share the rows of host arrays among the devices. Any others stay as they are."""
        return jax.tree.map(
            lambda leaf: leaf if isinstance(leaf, jax.Array) else self._runner.put(leaf, True), tree
        )

    def _put_labels(self, labels: Labels) -> Labels:
        return Labels(self._put_rows(labels.of_draws), self._put(labels.present))


def _draw(variates: Variates, proposal: Proposal) -> Draws:
    return proposal.draw(variates)


def _draw_and_weigh(
    evaluate: Callable[[Any, tuple[Any, ...]], Any],
    variates: Variates,
    labels: Labels,
    proposal: Proposal,
    control: Control | None,
    target: _Target,
    data: tuple[Any, ...],
) -> tuple[Draws, _Evaluated]:
    """The whole work of one block. The function never sees a point outside the declared domain."""
    draws, domain = proposal.draw(variates), Domain(*target.domain)
    x: Any = draws.x
    within_bounds = jnp.isfinite(x) & (x >= domain.lower) & (x <= domain.upper)
    reached = x @ domain.normals.T + domain.margin(abs(x) @ abs(domain.normals).T)
    is_called = within_bounds.all(axis=1) & (reached <= domain.offsets).all(axis=1)
    is_called &= labels.of_draws != PADDING
    values = evaluate(jnp.where(is_called[:, None], x, target.origin), data)
    values = jnp.where(is_called & jnp.isfinite(values), values, jnp.nan)
    log_posterior: Any = jnp.where(jnp.isnan(values), -jnp.inf, target.peak - target.scale * values)
    weights = weigh(draws, log_posterior, labels, proposal.shape, control)
    return draws, _Evaluated(weights, values, is_called.sum())
