"""The engine for traced functions: one kernel, fed from every core or sharded over devices."""

import time
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec, SingleDeviceSharding

from jaxcov._arrays import Array
from jaxcov._evaluators.cache import cached_kernel
from jaxcov._evaluators.kernel import AXIS, compiler_options, make_kernel
from jaxcov._evaluators.memory import cpu_count, device_budget, kernel_sizes
from jaxcov._evaluators.points import Points
from jaxcov._evaluators.tracing import Program
from jaxcov._problem.problem import Problem

# A call is long enough to repay waking a thread, and short enough for progress and Ctrl-C.
_SHORTEST_SECONDS, _LONGEST_SECONDS = 5e-4, 0.25


class CompiledEngine:
    backend = "jax"

    def __init__(self, problem: Problem, program: Program) -> None:
        self.problem = problem
        self.program = program
        self.shape = program.shape
        self.single_precision = program.single_precision or not program.x64
        self.first_value: Array | None = None
        self.devices = problem.resources.devices or _default_devices()
        self.mesh = Mesh(np.array(self.devices), (AXIS,)) if len(self.devices) > 1 else None
        self.local_device = next(d for d in self.devices if d.process_index == jax.process_index())
        self.threads = cpu_count() if self.mesh is None and self.platform == "cpu" else 1
        self.sizes = kernel_sizes(problem, program, self.local_device)
        self.dtype = np.float64 if program.x64 else np.float32
        self.seconds_per_point = 1e-4
        self._pool = ThreadPoolExecutor(self.threads, "jaxcov")
        self._uploaded: tuple[Any, Any] = None, None
        with jax.enable_x64(program.x64):
            limits = (problem.lower, problem.upper) if problem.bounded else None
            self._constants = jax.tree.map(self._put, (self._inward(limits), program.data))

    @property
    def platform(self) -> str:
        return self.local_device.platform

    @property
    def width(self) -> int:
        """Points in one block across all devices."""
        return self.sizes.block * len(self.devices)

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)

    def in_background(self, work: Callable[[], Any]) -> Future[Any]:
        return self._pool.submit(work)

    def kernel(self) -> Any:
        """The compiled kernel, with its block narrowed until it fits the device."""
        while True:
            kernel = cached_kernel(self.key(), self._compile)
            if self.platform == "cpu" or self.sizes.block == 1:
                return kernel
            needs = kernel.memory_analysis()
            budget = device_budget(self.problem, self.local_device)
            if needs is None or needs.temp_size_in_bytes <= budget:
                return kernel
            self.narrow(self.sizes.block // 2)

    def narrow(self, block: int) -> None:
        self.sizes = self.sizes._replace(block=block)

    def abstract_inputs(self) -> tuple[Any, ...]:
        """The shapes and shardings of the kernel's arguments."""
        fits, n = self.problem.origin.shape
        grid = self.sizes.blocks, self.width
        return (
            jax.ShapeDtypeStruct((), np.int32, sharding=self._sharding()),
            jax.ShapeDtypeStruct((*grid, 3), np.int32, sharding=self._sharding(split=True)),
            jax.ShapeDtypeStruct((*grid, 2), self.dtype, sharding=self._sharding(split=True)),
            jax.ShapeDtypeStruct((fits, n), self.dtype, sharding=self._sharding()),
            jax.ShapeDtypeStruct((self.sizes.table, n), self.dtype, sharding=self._sharding()),
            *self._constants,
        )

    def run(self, points: Points) -> Iterator[tuple[slice, Array]]:
        done = 0
        while done < points.size:
            try:
                for values in self._values(points.take(slice(done, None))):
                    yield slice(done, done + len(values)), values
                    done += len(values)
            except jax.errors.JaxRuntimeError as error:
                out_of_memory = "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)
                if not out_of_memory or self.sizes.block == 1:
                    raise
                self.narrow(self.sizes.block // 2)

    def _values(self, points: Points) -> Iterator[Array]:
        kernel = self.kernel()
        whole_table = len(points.directions) <= self.sizes.table
        size = self._call_size(points.size)
        size = size if whole_table else min(size, self.sizes.table // 2)
        with jax.enable_x64(self.program.x64):
            origin = self._put(points.origin.astype(self.dtype))
            table = self._table(points.directions) if whole_table else None

        def call(start: int) -> Array:
            return self._call(kernel, points.take(slice(start, start + size)), origin, table)

        if size >= points.size or self.mesh is not None:
            yield from map(call, range(0, points.size, size))
            return
        queue: deque[Future[Array]] = deque()
        try:
            for start in range(0, points.size, size):
                queue.append(self._pool.submit(call, start))
                if len(queue) > 4 * self.threads:
                    yield queue.popleft().result()
            while queue:
                yield queue.popleft().result()
        finally:
            for future in queue:
                future.cancel()

    def _call_size(self, count: int) -> int:
        most = self.sizes.blocks * self.width
        if self.mesh is not None or self.platform != "cpu":
            return most  # never from timings: every process must make the same calls
        shortest = _SHORTEST_SECONDS / self.seconds_per_point
        longest = min(_LONGEST_SECONDS / self.seconds_per_point, most)
        rounds = np.ceil(count / (self.threads * longest))  # equal shares, so threads end together
        size = min(max(count / (self.threads * rounds), shortest), most)
        return int(np.ceil(size / self.width)) * self.width

    def _call(self, kernel: Any, points: Points, origin: Any, table: Any) -> Array:
        began = time.perf_counter()
        with jax.enable_x64(self.program.x64), jax.debug_nans(False), jax.debug_infs(False):
            if table is None:
                points = points.compacted()
                table = self._put(self._padded(points.directions))
            count = -(-points.size // self.width)
            index = self._grid(np.column_stack([points.fit, points.rows]), count, np.int32)
            weights = self._grid(points.weights, count, self.dtype)
            blocks = np.int32(count) if self.mesh is None else self._put(np.int32(count))
            values = np.asarray(kernel(blocks, index, weights, origin, table, *self._constants))
        self.seconds_per_point = (time.perf_counter() - began) / (count * self.width)
        return values.reshape(-1, *self.shape)[: points.size]

    def _grid(self, rows: Array, count: int, dtype: Any) -> Any:
        """Rows arranged as blocks. The last block is filled out with copies of the last point."""
        grid = np.zeros((self.sizes.blocks * self.width, rows.shape[1]), dtype)
        grid[: len(rows)] = rows
        grid[len(rows) : count * self.width] = rows[-1]
        grid = grid.reshape(self.sizes.blocks, self.width, -1)
        return grid if self.mesh is None else self._put(grid, split=True)

    def _table(self, directions: Array) -> Any:
        """The directions on the device. Successive stages mostly share them."""
        if self._uploaded[0] is not directions:
            self._uploaded = directions, self._put(self._padded(directions))
        return self._uploaded[1]

    def _padded(self, directions: Array) -> Array:
        table = np.zeros((self.sizes.table, directions.shape[1]), self.dtype)
        table[: len(directions)] = directions
        return table

    def _inward(self, limits: tuple[Array, Array] | None) -> tuple[Array, Array] | None:
        """The bounds in the working precision, rounded so that none is crossed."""
        if limits is None:
            return None
        lower, upper = (limit.astype(self.dtype) for limit in limits)
        return (
            np.where(lower < limits[0], np.nextafter(lower, upper), lower),
            np.where(upper > limits[1], np.nextafter(upper, lower), upper),
        )

    def _sharding(self, split: bool = False) -> Any:
        if self.mesh is None:
            return SingleDeviceSharding(self.local_device)
        return NamedSharding(self.mesh, PartitionSpec(None, AXIS) if split else PartitionSpec())

    def _put(self, value: Any, split: bool = False) -> Any:
        sharding = self._sharding(split)
        if isinstance(value, np.ndarray):
            value = value.view()  # JAX caches conversions by identity, whatever the precision
        if sharding.is_fully_addressable:
            return jax.device_put(value, sharding)
        array = np.asarray(value)
        return jax.make_array_from_callback(array.shape, sharding, lambda part: array[part])

    def key(self) -> Any:
        """Equal for engines that can share a kernel."""
        data = tuple((str(jax.typeof(leaf)), leaf.weak_type) for leaf in self._constants[1])
        program = self.program.digest, self.program.per_fit, self.program.x64, self.shape
        return (
            program,
            data,
            self.sizes,
            self.problem.origin.shape,
            self.problem.bounded,
            self.devices,
        )

    def _compile(self) -> Any:
        with jax.enable_x64(self.program.x64):
            lowered = make_kernel(self.program, self.sizes, self.mesh).lower(
                *self.abstract_inputs()
            )
            return lowered.compile(compiler_options(self.platform))


def _default_devices() -> tuple[Any, ...]:
    """All local accelerators, or one CPU device, whose cores are reached by threads."""
    preferred = jax.config.jax_default_device  # type: ignore[attr-defined]
    if isinstance(preferred, jax.Device):
        return (preferred,)
    local = jax.local_devices(backend=preferred)
    return tuple(local[:1] if local[0].platform == "cpu" else local)
