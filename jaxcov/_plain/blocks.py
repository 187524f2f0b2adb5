"""Runs a traced computation on many fits, in blocks, over all cores or devices.

Under `vmap` a loop runs until its slowest member ends, and every intermediate is as long as the
batch. Blocks keep one hard fit from holding up the rest, and keep the work within the cache of a
core or the memory of a device.
"""

from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import PartitionSpec

from jaxcov._evaluation.checkpoints.journal import digest
from jaxcov._evaluation.engines.cache import cached_kernel
from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.engines.failures import is_failed_check, is_out_of_memory
from jaxcov._evaluation.engines.kernel import AXIS, compiler_options
from jaxcov._evaluation.engines.pacing import on_threads
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.memory import device_budget
from jaxcov._linalg.arrays import Array
from jaxcov._plain.inversion import MAX_SMALL_SIZE
from jaxcov._plain.model import Limits, Model
from jaxcov._plain.objective import Objective, Pattern
from jaxcov._problem.layout import is_key

_MAX_CPU_WIDTH = 512  # fits in a block; by then the cost of a call is spread thinly enough
_BLOCKS_OF_POINTS = 32  # that a block of fits may hold; more would leave the cache of a core
_LINE_POINTS = 16  # of a ladder, which are evaluated together for every colour
_OTHER_POINTS = 17  # that go with them: the origin and the probe of the noise
_MATRICES = 40  # n-by-n arrays alive at the peak of a fit
_LADDER_COPIES = 4  # of every term's values along the ladders
_PROGRESS_STEP = 0.01  # of the fits; a charge to the budget takes time in proportion to them all


class Task(NamedTuple):
    """A computation for one fit.

    Attributes:
        key: Equal for tasks that compute the same thing. Its `repr` names them in a checkpoint.
        run: From an objective to a pytree of arrays, and the count of evaluations.
    """

    key: Hashable
    run: Callable[[Objective], tuple[Any, Any]]


class Patterns(NamedTuple):
    """The pattern of each fit, with the calls that finding it took. None leaves the fit out."""

    find: Callable[[int], tuple[Pattern | None, int]]
    max_colours: int


class BlockRunner:
    """Holds the data of a batch whose function is traced, and spends from its budget."""

    def __init__(self, evaluator: Evaluator) -> None:
        engine, problem = evaluator.engine, evaluator.problem
        assert isinstance(engine, CompiledEngine)
        self.evaluator, self.engine, self.placement = evaluator, engine, engine.placement
        self.model = Model.of(engine.program, problem.scale, engine.platform)
        self._per_fit = engine.program.per_fit
        self._data = [
            np.asarray(leaf) if flag and not is_key(leaf) else leaf
            for leaf, flag in zip(engine.program.data, self._per_fit)
        ]
        shared = tuple(None if flag else leaf for leaf, flag in zip(self._data, self._per_fit))
        self.limits = Limits.of(problem.domain, np.float64)
        with engine.session():
            self._shared = self.placement.put((shared, self.limits))

    def data_of(self, fit: int) -> tuple[Any, ...]:
        """The data of one fit, on one device."""
        own = (leaf[fit] if flag else leaf for leaf, flag in zip(self._data, self._per_fit))
        return self.placement.put_locally(tuple(own))

    def width(self, model: Model, n_colours: int) -> int:
        """The fits in a block on each device: a power of two, or zero if even one is too large."""
        problem = self.evaluator.problem
        n_fits, size = problem.origin.shape
        points = _LINE_POINTS * n_colours + _OTHER_POINTS
        n_terms = int(np.prod(model.program.shape))
        each = min(points, model.block) * sum(model.program.intermediate_bytes)
        each += 8 * (_MATRICES * size**2 + _LADDER_COPIES * points * (n_terms + size))
        room = device_budget(problem, self.placement.local) // each
        useful = max(_BLOCKS_OF_POINTS * model.block // points, 1)
        if self.engine.platform == "cpu":
            # Our threads must not run batches of LAPACK calls side by side: see `factorise`.
            useful = min(useful, _MAX_CPU_WIDTH if size <= MAX_SMALL_SIZE else 1)
        else:
            useful = min(useful, -(-2 * n_fits // len(self.placement.devices)))
        return 0 if room < 1 else 2 ** int(np.log2(min(room, useful)))

    def run(
        self,
        task: Task,
        model: Model,
        fits: Array,
        origins: Array,
        patterns: Patterns | None = None,
    ) -> Any:
        """The task's results for these fits at `origins` (fits, n), with a leading axis of fits.

        A fit whose block raised, or that has no pattern, gets NaN and False.
        """
        n_colours = origins.shape[1] if patterns is None else patterns.max_colours
        width = self.width(model, n_colours) * len(self.placement.devices)
        kernel, template = self._compile(task, model, width, patterns)
        leaves, structure = jax.tree.flatten(template)
        results = [np.empty((len(fits), *leaf.shape[2:]), leaf.dtype) for leaf in leaves]
        budget, journal = self.evaluator.budget, self.evaluator.budget.checkpoint
        blocks = [slice(start, start + width) for start in range(0, len(fits), width)]
        name = np.frombuffer(repr((task.key, model.program.shape, n_colours)).encode(), np.uint8)

        def key_of(block: slice) -> bytes:
            return digest([name, fits[block], origins[block]])

        def compute(number: int) -> Any:
            block = blocks[number]
            if not is_stored[number]:
                found = self._call(kernel, leaves, width, fits[block], origins[block], patterns)
                for result, values in zip(results, found):
                    result[block] = values
            return number

        is_stored = [
            journal is not None and _replay(journal, key_of(b), results, b) for b in blocks
        ]
        n_evals, n_charged, threads = results[-1], 0, self.engine.threads
        with ThreadPoolExecutor(threads, "jaxcov") as pool:
            for number in map(int, on_threads(pool, threads, compute, range(len(blocks)))):
                block = blocks[number]
                if journal is not None and not is_stored[number]:
                    rows = [result[block].reshape(len(fits[block]), -1) for result in results]
                    journal.record(key_of(block), np.arange(len(rows[0])), np.hstack(rows))
                if block.stop - n_charged >= _PROGRESS_STEP * len(fits) or block is blocks[-1]:
                    budget.charge(n_evals[n_charged : block.stop], fits[n_charged : block.stop])
                    n_charged = block.stop
        return jax.tree.unflatten(structure, results)[0]

    def _call(
        self,
        kernel: Any,
        template: list[Any],
        width: int,
        fits: Array,
        origins: Array,
        patterns: Patterns | None,
    ) -> list[Array]:
        """One block. It is filled out with copies of its last fit."""
        rows = np.minimum(np.arange(width), len(fits) - 1)
        found: list[Array] = [
            np.zeros((len(fits), *leaf.shape[2:]), leaf.dtype) for leaf in template
        ]
        is_done, searches, tables = np.ones(len(fits), dtype=bool), 0, None
        with self.engine.session():
            if patterns is not None:
                each, searches = zip(*map(patterns.find, fits))  # type: ignore[assignment]
                tables, is_done = _stack_patterns(
                    each, patterns.max_colours, origins.shape[1], rows
                )
            try:
                if is_done.any():
                    inputs = self._inputs(fits[rows], origins[rows], tables)
                    outputs = jax.tree.leaves(kernel(*inputs, *self._shared))
                    found = [np.asarray(output)[0, : len(fits)] for output in outputs]
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                # The host's engine knows how to go on from either.
                if not (is_failed_check(error) or is_out_of_memory(error)):
                    raise
                is_done[:] = False
        if not is_done.all():
            found = [values.copy() for values in found]
            for values in found:
                values[~is_done] = np.nan if values.dtype.kind == "f" else 0
        return [*found[:-1], found[-1] + searches]

    def _inputs(self, fits: Array, origins: Array, tables: Pattern | None) -> Any:
        """The arguments that vary by fit. Devices share out the second axis, as for points."""
        own = tuple(leaf[fits] if flag else None for leaf, flag in zip(self._data, self._per_fit))
        inputs = jax.tree.map(lambda leaf: leaf[None], (origins, own, tables))
        if self.placement.mesh is None and self.engine.platform == "cpu":
            return inputs
        return self.placement.put(inputs, split=True)

    def _compile(
        self, task: Task, model: Model, width: int, patterns: Patterns | None
    ) -> tuple[Any, Any]:
        """The compiled block, and the shapes of its results."""
        size, mesh = self.evaluator.problem.origin.shape[1], self.placement.mesh

        def one_fit(varying: Any, shared: Any, limits: Any) -> Any:
            origin, own, pattern = varying
            data = tuple(common if leaf is None else leaf for leaf, common in zip(own, shared))
            return task.run(model.objective(origin, data, limits, pattern))

        def block(origins: Any, own: Any, tables: Any, shared: Any, limits: Any) -> Any:
            varying = jax.tree.map(lambda leaf: leaf[0], (origins, own, tables))
            if origins.shape[1] == 1:  # XLA makes better loops without a batch axis of one
                found = one_fit(jax.tree.map(lambda leaf: leaf[0], varying), shared, limits)
                return jax.tree.map(lambda leaf: leaf[None, None], found)
            found = jax.vmap(one_fit, (0, None, None))(varying, shared, limits)
            return jax.tree.map(lambda leaf: leaf[None], found)

        def build() -> tuple[Any, Any]:
            split, whole, kernel = PartitionSpec(None, AXIS), PartitionSpec(), block
            if mesh is not None:
                specs = (split, split, split, whole, whole)
                kernel = jax.shard_map(
                    block, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
                )
            lowered = jax.jit(kernel, out_shardings=self.placement.sharding()).lower(*arguments)
            return lowered.compile(compiler_options(self.engine.platform)), lowered.out_info

        with self.engine.session():
            tables = None
            if patterns is not None:
                owner = np.zeros((width, patterns.max_colours, *model.program.shape), np.int32)
                tables = Pattern(
                    np.zeros((width, size), np.int32), owner, np.zeros(width, np.int32)
                )
            inputs = self._inputs(np.zeros(width, int), np.zeros((width, size)), tables)
            arguments = (*inputs, *self._shared)
            leaves, structure = jax.tree.flatten(arguments)
            types = structure, tuple(map(jax.typeof, leaves))
            return cached_kernel((task.key, model.key, types, self.placement.devices), build)


def _stack_patterns(
    patterns: tuple[Pattern | None, ...], max_colours: int, size: int, rows: Array
) -> tuple[Pattern | None, Array]:
    """The patterns of a block's `rows`, padded alike, and which of its fits have one that fits."""
    fits = np.array([each is not None and each.count <= max_colours for each in patterns])
    if not fits.any():
        return None, fits
    chosen: list[Any] = [patterns[row if fits[row] else fits.argmax()] for row in rows]
    owner = np.full((len(rows), max_colours, chosen[0].owner.shape[1]), size, np.int32)
    for table, each in zip(owner, chosen):
        table[: each.count] = each.owner
    counts = np.array([each.count for each in chosen], np.int32)
    return Pattern(np.stack([each.colour for each in chosen]), owner, counts), fits


def _replay(journal: Any, key: bytes, results: list[Array], block: slice) -> bool:
    """Fill in a block from the checkpoint, if it is there."""
    parts = [result[block] for result in results]
    ends = np.cumsum([part[0].size for part in parts])
    rows = np.empty((len(parts[0]), ends[-1]))
    if journal.replay(key, rows).size:
        return False
    for part, values in zip(parts, np.split(rows, ends[:-1], axis=1)):
        part[...] = values.reshape(part.shape)
    return True
