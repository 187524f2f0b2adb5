"""The one runner of compiled blocks, with the devices and the kernels that it uses."""

import contextlib
import threading
import time
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import chain, pairwise
from math import ceil, inf
from typing import Any, TypeVar

import jax
import numpy as np
from jax import Device
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import (
    Mesh,
    NamedSharding,
    PartitionSpec,
    Sharding,
    get_abstract_mesh,
    make_single_device_sharding,
)
from jax.stages import Compiled

from jaxcov._evaluation.calls import is_failed_check, is_out_of_memory
from jaxcov._evaluation.memory import ACCELERATOR_THREADS, DeviceMemory, cpu_count
from jaxcov._linalg.arrays import Array
from jaxcov._problem.problem import Problem
from jaxcov._problem.trees import is_key

AXIS = "rows"

_MIN_SHARED_WORK = 2**20  # fits times parameters squared: less is over before a second device helps


@cache
def has_float64(device: Device) -> bool:
    """Whether it keeps all 53 bits. A TPU makes do with pairs of float32, and Metal refuses."""
    if device.platform == "cpu":
        return True
    try:
        with jax.enable_x64(True), jax.transfer_guard("allow"), jax.core.eval_context():
            third = jax.device_put(np.float64(1 / 3), device)
            return float(third + third) == 2 / 3
    except jax.errors.JaxRuntimeError as error:
        if is_out_of_memory(error):
            raise
        return False


def without_mesh() -> contextlib.AbstractContextManager[object]:
    """Sets aside the user's `jax.set_mesh`: we shard the points, on devices of our choice."""
    return contextlib.nullcontext() if get_abstract_mesh().empty else jax.set_mesh(None)


def gather_sharded(leaf: Any) -> Any:
    """Data that the user has laid out on a mesh, as one whole array."""
    if not isinstance(leaf, jax.Array) or not isinstance(leaf.sharding, NamedSharding):
        return leaf
    if is_key(leaf):
        words = gather_sharded(jax.random.key_data(leaf))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
    return np.asarray(leaf if leaf.is_fully_addressable else process_allgather(leaf, tiled=True))


def view_of(leaf: Any) -> Any:
    """JAX remembers its conversion of an array by identity, whatever the precision in force."""
    return leaf.view() if isinstance(leaf, np.ndarray) else leaf


def _default_devices(shape: tuple[int, ...]) -> tuple[Device, ...]:
    preferred = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(preferred, Device):
        return (preferred,)
    local = jax.local_devices(backend=preferred)
    is_shared = local[0].platform != "cpu" and shape[0] * shape[1] ** 2 >= _MIN_SHARED_WORK
    return tuple(local if is_shared else local[:1])


# Compiled kernels, kept from one call to the next.

_KEPT_KERNELS = 64  # the models of a long session, at up to a few megabytes each
_LOWERING_SETTINGS = ("jax_threefry_partitionable", "jax_random_seed_offset")

_kernels: dict[Hashable, Any] = {}  # the most recently used comes last
_kernels_lock = threading.Lock()


def lowering_settings() -> Hashable:
    """JAX's settings that change what a jaxpr computes, but do not show in it."""
    return tuple(getattr(jax.config, name, None) for name in _LOWERING_SETTINGS)


def cached_kernel(key: Hashable, build: Callable[[], Any]) -> Any:
    """What `build()` gave for this key under JAX's present settings, or else gives now."""
    key = key, lowering_settings()
    with _kernels_lock:
        kernel = _kernels.pop(key, None)
    if kernel is None:
        kernel = build()
    with _kernels_lock:
        _kernels[key] = kernel
        while len(_kernels) > _KEPT_KERNELS:
            del _kernels[next(iter(_kernels))]
    return kernel


@contextlib.contextmanager
def listening(listen: Any) -> Iterator[None]:
    """Meanwhile `listen(event, seconds, **details)` hears of JAX's work, in any thread."""
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def timed_compilation(afresh: bool = True) -> Iterator[list[float]]:
    """Collects the seconds of each lowering and compilation. `afresh` sets kept kernels aside."""
    seconds: list[float] = []

    def listen(event: str, duration_secs: float, **details: str | int) -> None:
        if event.endswith(("jaxpr_to_mlir_module_duration", "backend_compile_duration")):
            seconds.append(duration_secs)

    with _kernels_lock:
        earlier = {key: _kernels.pop(key) for key in list(_kernels) if afresh}
    try:
        with listening(listen):
            yield seconds
    finally:
        with _kernels_lock:
            _kernels.update(earlier | _kernels)


# The runner of compiled blocks: of points, of fits and of the posterior's draws.
#
# The work is a function of rows that do not depend on each other. It is compiled for a fixed number
# of them, the block, so that one program serves any amount of work. On a CPU the blocks are shared
# among threads, one for each core. With several devices, the rows of every block are shared among
# them. A block is halved whenever memory runs out, be it in compiling or in running.

_CPU_OPTIONS = {
    "xla_cpu_experimental_ynn_fusion_type": "",  # jaxlib 0.10.2 miscompiles with it (jax#39103)
    "xla_cpu_prefer_vector_width": 512,
}
# The older emitters compile a long program a third faster, but evaluate points a third slower.
_LONG_CPU_OPTIONS = _CPU_OPTIONS | {"xla_cpu_use_fusion_emitters": False}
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
    """Compiles functions for some devices, and calls them from as many threads as they can use.

    Unless the problem names its `devices`, it gets the default one, or if it is large all the local
    accelerators. A CPU's cores are reached by threads.

    Attributes:
        mesh: What several devices form, which may span processes. None for one device.
        local: The first of them that belongs to this process.
        passed_over: The kind of a device that has no float64, and so has given way to the CPU.
    """

    def __init__(self, problem: Problem, x64: bool) -> None:
        chosen = problem.resources.devices or _default_devices(problem.origin.shape)
        local = next(d for d in chosen if d.process_index == jax.process_index())
        self.x64, self.max_memory, self.passed_over = x64, problem.resources.max_memory, None
        if not has_float64(local):
            self.passed_over, local = local.device_kind, jax.local_devices(backend="cpu")[0]
            chosen = (local,)
        self.devices, self.local = chosen, local
        self.mesh = Mesh(np.array(chosen), (AXIS,)) if len(chosen) > 1 else None
        self.threads = cpu_count() if self.platform == "cpu" else ACCELERATOR_THREADS
        if self.mesh is not None:  # every device must meet the calls in one order
            self.threads = 1
        self._pool = ThreadPoolExecutor(self.threads, "jaxcov")

    @property
    def platform(self) -> str:
        return self.local.platform

    @property
    def is_one_cpu(self) -> bool:
        return self.platform == "cpu" and self.mesh is None

    @property
    def memory(self) -> DeviceMemory | None:
        """That of an accelerator as it is now. None for a CPU, which uses the host's."""
        return None if self.platform == "cpu" else DeviceMemory.of(self.local)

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
        sharding: Sharding = make_single_device_sharding(self.local)
        if self.mesh is not None:
            sharding = NamedSharding(self.mesh, PartitionSpec(AXIS) if split else PartitionSpec())

        def spread(leaf: Any) -> Any:
            if is_key(leaf):
                words = spread(jax.random.key_data(leaf))
                return jax.random.wrap_key_data(words, impl=jax.random.key_impl(leaf))
            array = np.array(leaf)
            return jax.make_array_from_callback(array.shape, sharding, lambda part: array[part])

        with self.session():
            if sharding.is_fully_addressable:
                return jax.device_put(jax.tree.map(view_of, tree), sharding)
            return jax.tree.map(spread, tree)

    def put_locally(self, tree: Any) -> Any:
        with self.session():
            return jax.device_put(jax.tree.map(view_of, tree), self.local)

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
        if self.mesh is None:
            return function
        rows, whole = PartitionSpec(AXIS), PartitionSpec()
        return jax.shard_map(
            function, mesh=self.mesh, in_specs=(rows, whole), out_specs=rows, check_vma=False
        )

    def compile(
        self, key: Hashable, function: Callable[..., Any], *arguments: Any, is_long: bool = False
    ) -> Compiled:
        """`function` for arguments like these. It is kept under `key`, which must identify it."""

        def build() -> Compiled:
            with jax.default_device(self.local):  # in case all are NumPy's arrays
                lowered = jax.jit(function).lower(*arguments)
            return lowered.compile(compiler_options(self.platform, is_long))

        with self.session():
            leaves, structure = jax.tree.flatten(arguments)
            types = tuple((jax.typeof(leaf), getattr(leaf, "sharding", None)) for leaf in leaves)
            return cached_kernel((key, structure, types, self.devices), build)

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
        if self.mesh is not None:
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
        is_long: As for `compiler_options`.
    """

    runner: Runner
    key: Hashable
    function: Callable[[Any, Any, Any], Any]
    lanes: int
    loops: int = 1
    pace: Pace | None = None
    is_long: bool = False
    _compiled: Compiled | None = field(default=None, init=False)

    @property
    def width(self) -> int:
        """The most rows of one call, on all devices together."""
        return self.lanes * self.loops * len(self.runner.devices)

    def narrow(self, lanes: int) -> None:
        """From now on work on at most so many rows side by side."""
        if lanes < self.lanes:
            self.lanes, self._compiled = lanes, None

    def compile(self, inputs: Inputs) -> Compiled:
        """The program, narrowed until it compiles and the free memory holds it."""
        while self._compiled is None:
            with self._narrowing():
                compiled = self.runner.compile(
                    self.key, *self.call_to_compile(inputs), is_long=self.is_long
                )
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

    def run(self, inputs: Inputs, count: int, most: float = inf) -> Iterator[tuple[slice, Any]]:
        """Successive slices of `count` rows, none longer than `most`, each with its arrays."""
        done = 0
        while done < count:
            compiled = self.compile(inputs)
            with self._narrowing():
                for part, found in self._calls(compiled, inputs, done, count, most):
                    yield part, found
                    done = part.stop

    def _calls(
        self, compiled: Compiled, inputs: Inputs, start: int, count: int, most: float
    ) -> Iterator[tuple[slice, Any]]:
        """Calls that are too short to repay waking a thread are only started one ahead."""
        longest = int(min(self.width, most))
        parts = self._parts(start, count, longest)
        if self.pace is None or longest * self.pace.seconds_per_row > _MIN_SECONDS / 2:
            return self.runner.in_order(partial(self._call, compiled, inputs, p) for p in parts)
        started = ((part, self._start(compiled, inputs, part)) for part in parts)
        return (self._call(compiled, inputs, *own) for own, _ in pairwise(chain(started, [()])))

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
        if self.lanes == 1 or (memory := self.runner.memory) is None:
            return False
        needs, free = compiled.memory_analysis(), memory.free(self.runner.max_memory)
        return needs is not None and needs.temp_size_in_bytes + needs.output_size_in_bytes > free

    def _parts(self, start: int, count: int, longest: int) -> Iterator[slice]:
        """Each is sized when its turn comes, so that a long run does not keep a poor guess."""
        size = longest
        while start < count:
            if self.pace is not None:
                paced = self.pace.call_size(count, longest, self.runner.threads)
                size = min(self.lanes * ceil(paced / self.lanes), longest)
            yield slice(start, min(start + size, count))
            start += size

    def _arguments(self, inputs: Inputs, part: slice) -> tuple[Any, Any]:
        """Rows are dealt to the devices in turn, and the block is filled with the last of them."""
        n_devices, count = len(self.runner.devices), part.stop - part.start
        dealt = np.arange(self.width).reshape(-1, n_devices).T.ravel()
        rows, shared = inputs(part.start + np.minimum(dealt, count - 1))
        each = np.int32(ceil(count / n_devices))
        if not self.runner.is_one_cpu:
            rows, each = self.runner.put(rows, split=True), self.runner.put(each)
        return rows, (each, shared)

    def _start(self, compiled: Compiled, inputs: Inputs, part: slice) -> Any:
        """The outputs, which JAX may still be computing, or None for `_call` to try again."""
        with contextlib.suppress(jax.errors.JaxRuntimeError, ValueError), self.runner.session():
            return compiled(*self._arguments(inputs, part))

    def _call(
        self, compiled: Compiled, inputs: Inputs, part: slice, outputs: Any = None
    ) -> tuple[slice, Any]:
        """A check inside a primitive, such as lineax's solve, raises for a whole call.

        The rows at fault are found by bisection, and get NaN, zero or False.
        """
        began, count = time.perf_counter(), part.stop - part.start
        try:
            with self.runner.session():
                outputs = compiled(*self._arguments(inputs, part)) if outputs is None else outputs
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
        n_devices = len(self.runner.devices)
        if n_devices > 1:
            shares = np.asarray(gather_sharded(output)).reshape(n_devices, -1, *output.shape[1:])
            return shares.swapaxes(0, 1).reshape(output.shape)[:count]
        if self.runner.platform != "cpu" and output.nbytes > _SMALL_TRANSFER_BYTES:
            output = output[: 1 << (count - 1).bit_length()]  # each length compiles a slice
        return np.asarray(output)[:count]


def _blank_row(output: Any) -> Array:
    blank = np.nan if np.issubdtype(output.dtype, np.floating) else 0
    return np.full((1, *output.shape[1:]), blank, output.dtype)


def compiler_options(platform: str, is_long: bool = False) -> dict[str, Any]:
    """`is_long` is for a program that takes seconds to compile, as a block of fits does."""
    wanted = {} if platform != "cpu" else _LONG_CPU_OPTIONS if is_long else _CPU_OPTIONS
    if not wanted or _are_supported(*wanted.items()):
        return dict(wanted)
    return dict(filter(_are_supported, wanted.items()))


@cache
def _are_supported(*options: tuple[str, Any]) -> bool:
    """Options come and go between releases of JAX, and an unknown one raises."""
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda x: x).lower(np.float32(0)).compile(dict(options))
    except (jax.errors.JaxRuntimeError, ValueError):
        return False
    return True
