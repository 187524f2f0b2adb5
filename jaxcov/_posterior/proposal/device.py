"""Makes, evaluates and weighs the draws of a traced function in compiled calls.

One call takes a block from its random numbers to its weighted sums. Only those sums and a few
numbers for each draw come back, and the draws themselves if they are kept. On a CPU the blocks
are shared among the cores. With several devices, the rows of each block are shared among them.

Some values must pass through the host: those that a checkpoint records, those of a posterior that
is divided among modes, and those of a block in which the function raised. The block is then drawn
in one call and weighed in another, with the evaluator in between.
"""

from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._evaluation.engines.cache import cached_kernel
from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.engines.failures import is_failed_check, is_out_of_memory
from jaxcov._evaluation.engines.kernel import AXIS, compiler_options
from jaxcov._evaluation.engines.placement import gather_sharded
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
_QUEUED_PER_THREAD = 2  # so that no thread waits while the host deals with a result

Result = TypeVar("Result")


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
        self._evaluator, self._engine, self._placement = base.evaluator, engine, engine.placement

    def block_rows(self, size: int) -> int:
        devices = len(self._placement.devices)
        if self._engine.platform == "cpu":
            rows = max(_MIN_CPU_ROWS, _MIN_BLOCK_NUMBERS / size) / devices
        else:
            rows = max(_MIN_ACCELERATOR_ROWS, _ACCELERATOR_BLOCK_NUMBERS / size)
        budget = device_budget(self._evaluator.problem, self._placement.local)
        rows = min(rows, budget / (_BLOCK_ARRAYS * 8 * size))
        return devices * 2 ** int(np.log2(max(rows, 2)))

    def weigh(
        self,
        density: LogDensity,
        proposal: Proposal,
        control: Control | None,
        blocks: Iterable[RandomBlock],
    ) -> Iterator[Block]:
        proposal, control = self._put((proposal, control))
        if not isinstance(density, LogPosterior) or self._evaluator.budget.checkpoint is not None:
            for block in blocks:
                yield self._weigh_through_host(density, proposal, control, block)
            return
        problem, domain = self._evaluator.problem, self._evaluator.problem.domain
        fields = domain.lower, domain.upper, domain.normals, domain.offsets, domain.magnitudes
        target = _Target(density.base.value[0], problem.scale, density.base.origin[0], fields)
        shared = proposal, control, self._put(target), self._engine.data
        for block, found in self._in_parallel(self._prepare(block, shared) for block in blocks):
            if found is None:
                yield self._weigh_through_host(density, proposal, control, block)
            else:
                yield self._settle(*found, proposal, control, block.labels)

    def map(self, function: Callable[..., Any], blocks: Iterable[Any], shared: Any) -> list[Any]:
        shared = self._put(shared)
        calls = (self._bind(function, *self._put_rows(block), *shared) for block in blocks)
        return list(self._in_parallel(partial(self._fetch_result, call) for call in calls))

    def fetch(self, arrays: Any) -> Any:
        with self._engine.session():
            return jax.tree.map(lambda leaf: np.asarray(gather_sharded(leaf)), arrays)

    def _prepare(
        self, block: RandomBlock, shared: tuple[Any, ...]
    ) -> Callable[[], tuple[RandomBlock, tuple[Draws, _Evaluated] | None]]:
        """The one compiled call for a block. It gives None if the evaluator must take over."""
        engine = self._engine
        kernel = partial(_draw_and_weigh, self._evaluate_rows)
        name = _draw_and_weigh, engine.program.digest, engine.sizes.block
        arguments = self._put_rows(block.variates), self._put_labels(block.labels), *shared
        call = self._bind(kernel, *arguments, name=name)

        def run() -> tuple[RandomBlock, tuple[Draws, _Evaluated] | None]:
            try:
                draws, evaluated = call()
                return block, (draws, self.fetch(evaluated))
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                # The evaluator finds the points at fault, or evaluates fewer at a time.
                if is_failed_check(error) or is_out_of_memory(error):
                    return block, None
                raise

        return run

    def _evaluate_rows(self, x: jax.Array, data: tuple[Any, ...]) -> jax.Array:
        """The user's function at each row, as many at a time as the engine finds best."""
        program, together = self._engine.program, self._engine.sizes.block

        def evaluate(x: jax.Array, data: tuple[Any, ...]) -> jax.Array:
            batch_size = min(together, len(x)) if together > 1 else None
            return jax.lax.map(lambda row: program(row, data), x, batch_size=batch_size)

        if (mesh := self._placement.mesh) is None:
            return evaluate(x, data)
        rows, whole = PartitionSpec(AXIS), PartitionSpec()
        return jax.shard_map(
            evaluate, mesh=mesh, in_specs=(rows, whole), out_specs=rows, check_vma=False
        )(x, data)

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

        def compile_function() -> Any:
            with self._engine.session():
                lowered = jax.jit(function).lower(*arguments)
                return lowered.compile(compiler_options(self._engine.platform))

        leaves, structure = jax.tree.flatten(arguments)
        types = tuple((leaf.aval, leaf.sharding) for leaf in leaves)
        compiled = cached_kernel((name or function, structure, types), compile_function)

        def call() -> Any:
            with self._engine.session():
                return compiled(*arguments)

        return call

    def _in_parallel(self, tasks: Iterable[Callable[[], Result]]) -> Iterator[Result]:
        """The results of the tasks in order. They run on the engine's threads, a few ahead."""
        if self._placement.mesh is not None:  # every device must meet the calls in one order
            yield from (task() for task in tasks)
            return
        queue: deque[Future[Result]] = deque()
        try:
            for task in tasks:
                queue.append(self._engine.in_background(task))
                if len(queue) > _QUEUED_PER_THREAD * self._engine.threads:
                    yield queue.popleft().result()
            while queue:
                yield queue.popleft().result()
        finally:
            for future in queue:
                future.cancel()

    def _put(self, tree: Any) -> Any:
        """Copy host arrays and numbers to every device."""
        with self._engine.session():
            return self._placement.put(jax.tree.map(np.asarray, tree))

    def _put_rows(self, tree: Any) -> Any:
        """Share the rows of host arrays among the devices. Any others stay as they are."""
        mesh = self._placement.mesh

        def put(leaf: Any) -> jax.Array:
            if isinstance(leaf, jax.Array):
                return leaf
            if mesh is None:
                return jax.device_put(leaf, self._placement.local)
            sharding = NamedSharding(mesh, PartitionSpec(AXIS))
            return jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__)

        with self._engine.session():
            return jax.tree.map(put, tree)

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
