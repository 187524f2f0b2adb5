"""The one runner of compiled blocks: of points, of fits and of the posterior's draws.

The work is a function of rows that do not depend on each other. It is compiled for a fixed number
of them, the block, so that one program serves any amount of work. On a CPU the blocks are shared
among threads, one for each core. With several devices, the rows of every block are shared among
them. A block is halved whenever memory runs out, be it in compiling or in running.
"""

import contextlib
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache, partial
from math import ceil
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import PartitionSpec
from jax.stages import Compiled

from jaxcov._evaluation.engines.cache import cached_kernel
from jaxcov._evaluation.engines.failures import is_failed_check, is_out_of_memory
from jaxcov._evaluation.engines.placement import AXIS, Placement, gather_sharded, without_mesh
from jaxcov._evaluation.memory import ACCELERATOR_THREADS, cpu_count, free_memory
from jaxcov._linalg.arrays import Array

_CPU_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # jaxlib 0.10.2 miscompiles with it (jax#39103)
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_use_fusion_emitters": False,  # the older emitters compile a third faster
}
_QUEUED_PER_THREAD = 2  # so that no thread waits while the host deals with a result
_SMALL_TRANSFER_BYTES = 2**20  # come back from an accelerator in about the latency of a launch

# A call is long enough to repay waking a thread, and short enough for progress and Ctrl-C.
_MIN_SECONDS, _MAX_SECONDS = 2e-3, 0.25
_DISPATCH_SECONDS = 3e-4  # roughly, for a call of any size
_FIRST_GUESS_SECONDS = 1e-2  # for one row; high, so that the first calls are short
_MIN_WORKING_SHARE = 0.25  # of a call's time, where dispatch seems to explain all of it
_MAX_SLOWING = 2  # of the estimate in one call, so that one stall does not shrink the next calls

Result = TypeVar("Result")
# From the numbers of a block's rows: those rows, and what they all share, already on the devices.
Inputs = Callable[[Array], tuple[Any, Any]]


class Runner:
    """Compiles functions for some devices, and calls them from as many threads as they can use."""

    def __init__(self, placement: Placement, x64: bool, max_memory: int | None) -> None:
        self.placement, self.x64, self.max_memory = placement, x64, max_memory
        self.threads = cpu_count() if self.platform == "cpu" else ACCELERATOR_THREADS
        if placement.mesh is not None:  # every device must meet the calls in one order
            self.threads = 1
        self._pool = ThreadPoolExecutor(self.threads, "jaxcov")

    @property
    def platform(self) -> str:
        return self.placement.platform

    @property
    def is_one_cpu(self) -> bool:
        return self.platform == "cpu" and self.placement.mesh is None

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        """JAX's settings for our own work. All are local to the thread."""
        with (
            jax.enable_x64(self.x64),
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.transfer_guard("allow"),
            without_mesh(),
        ):
            yield

    def put(self, tree: Any, split: bool = False) -> Any:
        """Copy arrays to every device, or with `split` share their rows among the devices."""
        with self.session():
            return self.placement.put(tree, split)

    def send(self, array: Array) -> Any:
        """As `put`, but a call on one CPU is much quicker to copy a small array for itself."""
        is_left = self.is_one_cpu and array.nbytes <= _SMALL_TRANSFER_BYTES
        return array if is_left else self.put(array)

    def fetch(self, tree: Any) -> Any:
        """Bring arrays to the host. They may be read-only."""
        with self.session():
            return jax.tree.map(lambda leaf: np.asarray(gather_sharded(leaf)), tree)

    def over_devices(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function(rows, shared)`, with each device given its own share of the rows."""
        if self.placement.mesh is None:
            return function
        rows, whole = PartitionSpec(AXIS), PartitionSpec()
        return jax.shard_map(
            function,
            mesh=self.placement.mesh,
            in_specs=(rows, whole),
            out_specs=rows,
            check_vma=False,
        )

    def compile(self, key: Hashable, function: Callable[..., Any], *arguments: Any) -> Compiled:
        """`function` for arguments like these. It is kept under `key`, which must identify it."""

        def build() -> Compiled:
            with jax.default_device(self.placement.local):  # in case all are NumPy's arrays
                lowered = jax.jit(function).lower(*arguments)
            return lowered.compile(compiler_options(self.platform))

        with self.session():
            leaves, structure = jax.tree.flatten(arguments)
            types = tuple((jax.typeof(leaf), getattr(leaf, "sharding", None)) for leaf in leaves)
            return cached_kernel((key, structure, types, self.placement.devices), build)

    def in_background(self, work: Callable[[], Result]) -> Future[Result]:
        """Run `work` on another thread, with this one's settings for random numbers."""
        partitionable = getattr(jax.config, "jax_threefry_partitionable", None)

        def run() -> Result:
            if partitionable is None:
                return work()
            with jax.threefry_partitionable(partitionable):
                return work()

        return self._pool.submit(run)

    def in_order(self, tasks: Iterable[Callable[[], Result]]) -> Iterator[Result]:
        """The result of each task in turn. They run on the threads, a few ahead."""
        if self.placement.mesh is not None:
            yield from (task() for task in tasks)
            return
        queue: deque[Future[Result]] = deque()
        latest = None
        try:
            for task in tasks:
                if latest is not None:
                    queue.append(self.in_background(latest))
                if len(queue) > _QUEUED_PER_THREAD * self.threads:
                    yield queue.popleft().result()
                latest = task
            if latest is not None and len(queue) < self.threads:  # work, rather than wait
                own = Future[Result]()
                own.set_result(latest())
                queue.append(own)
            elif latest is not None:
                queue.append(self.in_background(latest))
            while queue:
                yield queue.popleft().result()
        finally:
            for future in queue:
                future.cancel()


@dataclass
class Pace:
    """A running estimate of the time that a row takes, from which calls on a CPU are sized."""

    seconds_per_row: float = _FIRST_GUESS_SECONDS

    def note(self, seconds: float, rows: int) -> None:
        """A short call is mostly dispatch, so it can show only that rows are cheaper."""
        working = max(seconds - _DISPATCH_SECONDS, seconds * _MIN_WORKING_SHARE)
        slowing = _MAX_SLOWING if working > _MIN_SECONDS else 1
        self.seconds_per_row = min(working / rows, slowing * self.seconds_per_row)

    def call_size(self, count: int, max_rows: int, threads: int) -> float:
        """The rows in each call of a run of `count`."""
        shortest = _MIN_SECONDS / self.seconds_per_row
        longest = min(_MAX_SECONDS / self.seconds_per_row, max_rows)
        rounds = ceil(count / (threads * longest))  # equal shares, so threads end together
        return min(max(count / (threads * rounds), shortest), max_rows)


@dataclass
class Blocks:
    """One function of rows, with the width of its blocks.

    Attributes:
        key: Equal for functions that compute the same thing.
        function: `function(rows, count, shared)` gives arrays with an entry for each of one
            device's rows. Those after the first `count` are padding, whose entries are dropped.
        lanes: The rows that it works on side by side. This is what takes memory, and is halved.
        loops: How many times as many rows one call holds, for a function that loops over them.
        pace: If given, a call holds only so many rows as keep it short.
    """

    runner: Runner
    key: Hashable
    function: Callable[[Any, Any, Any], Any]
    lanes: int
    loops: int = 1
    pace: Pace | None = None
    _compiled: Compiled | None = field(default=None, init=False)

    @property
    def width(self) -> int:
        """The most rows of one call, on all devices together."""
        return self.lanes * self.loops * len(self.runner.placement.devices)

    def narrow(self, lanes: int) -> None:
        """From now on work on at most so many rows side by side."""
        if lanes < self.lanes:
            self.lanes, self._compiled = lanes, None

    def compile(self, inputs: Inputs) -> Compiled:
        """The program, narrowed until it compiles and the free memory holds it."""
        while self._compiled is None:
            with self._narrowing():
                compiled = self.runner.compile(self.key, *self.call_to_compile(inputs))
                if self._is_too_wide(compiled):
                    self.narrow(self.lanes // 2)
                else:
                    self._compiled = compiled
        return self._compiled

    def call_to_compile(self, inputs: Inputs) -> tuple[Any, ...]:
        """The function that is compiled, and then arguments of the shapes that it takes."""
        function = self.function  # what is compiled is kept, and must not keep this runner
        whole = self.runner.over_devices(lambda rows, shared: function(rows, *shared))
        return whole, *self._arguments(inputs, slice(0, 1))

    def run(self, inputs: Inputs, count: int) -> Iterator[tuple[slice, Any]]:
        """Successive slices of `count` rows, each with the function's arrays for it."""
        done = 0
        while done < count:
            compiled = self.compile(inputs)
            with self._narrowing():
                calls = (
                    partial(self._call, compiled, inputs, part) for part in self._parts(done, count)
                )
                for part, found in self.runner.in_order(calls):
                    yield part, found
                    done = part.stop

    @contextlib.contextmanager
    def _narrowing(self) -> Iterator[None]:
        try:
            yield
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not is_out_of_memory(error) or self.lanes == 1:
                raise
            self.narrow(self.lanes // 2)

    def _is_too_wide(self, compiled: Compiled) -> bool:
        """Whether it would not fit in what is free now, which the sizes take no account of."""
        runner = self.runner
        if runner.platform == "cpu" or self.lanes == 1:
            return False
        needs = compiled.memory_analysis()
        free = free_memory(runner.placement.memory, runner.max_memory)
        return needs is not None and needs.temp_size_in_bytes + needs.output_size_in_bytes > free

    def _parts(self, start: int, count: int) -> Iterator[slice]:
        """Each is sized when its turn comes, so that a long run does not keep a poor guess."""
        while start < count:
            size = self.width
            if self.pace is not None:
                paced = self.pace.call_size(count, size, self.runner.threads)
                size = self.lanes * ceil(paced / self.lanes)
            yield slice(start, min(start + size, count))
            start += size

    def _arguments(self, inputs: Inputs, part: slice) -> tuple[Any, Any]:
        """Rows are dealt to the devices in turn, and the block is filled with the last of them."""
        placement, count = self.runner.placement, part.stop - part.start
        dealt = np.arange(self.width).reshape(-1, len(placement.devices)).T.ravel()
        rows, shared = inputs(part.start + np.minimum(dealt, count - 1))
        each = np.int32(ceil(count / len(placement.devices)))
        if not self.runner.is_one_cpu:
            rows, each = self.runner.put(rows, split=True), self.runner.put(each)
        return rows, (each, shared)

    def _call(self, compiled: Compiled, inputs: Inputs, part: slice) -> tuple[slice, Any]:
        """A check inside a primitive, such as lineax's solve, raises for a whole call.

        The rows at fault are found by bisection, and get NaN, zero or False.
        """
        began, count = time.perf_counter(), part.stop - part.start
        try:
            with self.runner.session():
                outputs = compiled(*self._arguments(inputs, part))
                found = jax.tree.map(lambda leaf: self._first_rows(leaf, count), outputs)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not is_failed_check(error):
                raise
            if count == 1:
                return part, jax.tree.map(_blank_row, compiled.out_info)
            middle = part.start + count // 2
            halves = slice(part.start, middle), slice(middle, part.stop)
            first, second = (self._call(compiled, inputs, half)[1] for half in halves)
            return part, jax.tree.map(lambda *both: np.concatenate(both), first, second)
        if self.pace is not None:
            self.pace.note(time.perf_counter() - began, self.lanes * ceil(count / self.lanes))
        return part, found

    def _first_rows(self, output: jax.Array, count: int) -> Array:
        """The rows that are not padding, on the host and in their first order."""
        n_devices = len(self.runner.placement.devices)
        if n_devices > 1:
            shares = np.asarray(gather_sharded(output)).reshape(n_devices, -1, *output.shape[1:])
            return shares.swapaxes(0, 1).reshape(output.shape)[:count]
        if self.runner.platform != "cpu" and output.nbytes > _SMALL_TRANSFER_BYTES:
            output = output[: 1 << (count - 1).bit_length()]  # each length compiles a slice
        return np.asarray(output)[:count]


def _blank_row(output: Any) -> Array:
    blank = np.nan if np.issubdtype(output.dtype, np.floating) else 0
    return np.full((1, *output.shape[1:]), blank, output.dtype)


def compiler_options(platform: str) -> dict[str, Any]:
    return dict(_supported_cpu_options()) if platform == "cpu" else {}


@cache
def _supported_cpu_options() -> tuple[tuple[str, Any], ...]:
    """Options come and go between releases of JAX, and an unknown one raises."""
    with jax.default_device(jax.local_devices(backend="cpu")[0]):
        identity = jax.jit(lambda x: x).lower(np.float32(0))

    def accepted(options: dict[str, Any]) -> bool:
        try:
            identity.compile(options)
        except (jax.errors.JaxRuntimeError, ValueError):
            return False
        return True

    if accepted(_CPU_OPTIONS):
        return tuple(_CPU_OPTIONS.items())
    return tuple(item for item in _CPU_OPTIONS.items() if accepted(dict([item])))
