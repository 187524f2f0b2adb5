"""The engine for traced functions: one kernel, fed from every core or sharded over devices."""

import contextlib
import copy
import math
import time
from collections.abc import Callable, Hashable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
from jax.stages import Compiled

from jaxcov._evaluation.engines.cache import cached_kernel
from jaxcov._evaluation.engines.engine import Runs
from jaxcov._evaluation.engines.failures import is_failed_check, is_out_of_memory
from jaxcov._evaluation.engines.kernel import Sizes, compiler_options, make_kernel
from jaxcov._evaluation.engines.pacing import (
    ROUNDS_PER_SIZING,
    Pace,
    Pending,
    on_threads,
    one_ahead,
)
from jaxcov._evaluation.engines.placement import Placement, aligned_empty, without_mesh
from jaxcov._evaluation.engines.sizes import axes_rows, kernel_sizes, narrow_sizes
from jaxcov._evaluation.memory import cpu_count, device_budget, free_memory
from jaxcov._evaluation.points import Points
from jaxcov._evaluation.program import Program
from jaxcov._linalg.arrays import Array
from jaxcov._problem.problem import Problem


class CompiledEngine:
    """Runs a traced program in compiled calls, each of several blocks of points.

    A block is the points that one `vmap` evaluates together. The kernel builds them on the device
    from the origins, a table of directions, and two rows of that table with weights for each point.

    Attributes:
        data: The program's data, on the devices.
        sizes: The kernel's static shapes. The block narrows if a device runs out of memory.
        threads: How many calls run at once: one for each core on a CPU, and otherwise one.
    """

    backend = "jax"

    def __init__(self, problem: Problem, program: Program) -> None:
        self.problem = problem
        self.program = program
        self.shape = program.shape
        self.single_precision = program.single_precision or not program.x64
        self.first_value: Array | None = None
        self.placement = Placement(problem.resources.devices)
        self.mesh = self.placement.mesh
        self._on_one_cpu = self.mesh is None and self.platform == "cpu"
        self.threads = cpu_count() if self._on_one_cpu else 1
        self.sizes = kernel_sizes(problem, program, self.placement.local)
        self.dtype = np.float64 if program.x64 else np.float32
        self.pace = Pace()
        self._max_rows = axes_rows(problem)  # to which the table may grow
        self._pool = ThreadPoolExecutor(self.threads, "jaxcov")
        self._kernel: Compiled | None = None
        self._short: CompiledEngine | None = None
        self._uploads: dict[str, tuple[Array, Any]] = {}
        with self.session():
            limits = (problem.lower, problem.upper) if problem.bounded else None
            self._limits, self.data = self.placement.put((self._round_inward(limits), program.data))

    @property
    def platform(self) -> str:
        return self.placement.local.platform

    @property
    def width(self) -> int:
        """Points in one block across all devices."""
        return self.sizes.block * len(self.placement.devices)

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        """JAX's settings for our own work. All are local to the thread."""
        with (
            jax.enable_x64(self.program.x64),
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.transfer_guard("allow"),
            without_mesh(),
        ):
            yield

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        self._short = None

    def local_data(self) -> tuple[Any, ...]:
        """The first fit's data on one device, for programs other than the kernel."""
        own = (
            leaf[0] if flag else leaf for leaf, flag in zip(self.program.data, self.program.per_fit)
        )
        return self.placement.put_locally(tuple(own))

    def in_background(self, work: Callable[[], Any]) -> Future[Any]:
        """Run `work` on another thread, with this one's settings for random numbers."""
        partitionable = getattr(jax.config, "jax_threefry_partitionable", None)

        def run() -> Any:
            if partitionable is None:
                return work()
            with jax.threefry_partitionable(partitionable):
                return work()

        return self._pool.submit(run)

    def kernel(self) -> Compiled:
        """The compiled kernel, with its block narrowed until it fits the device."""
        while self._kernel is None:
            kernel = cached_kernel(self.key(), self._compile)
            if self._is_too_wide(kernel):
                self.narrow(self.sizes.block // 2)
            else:
                self._kernel = kernel
        return self._kernel

    def _is_too_wide(self, kernel: Compiled) -> bool:
        """Whether it would not fit in what is free now, which the sizes take no account of."""
        if self.platform == "cpu" or self.sizes.block == 1:
            return False
        needs, budget = kernel.memory_analysis(), free_memory(self.problem, self.placement.local)
        table = 8 * self.sizes.table * self.problem.origin.shape[1]
        return (
            needs is not None
            and needs.temp_size_in_bytes + needs.output_size_in_bytes + table > budget
        )

    def narrow(self, block: int) -> None:
        """From now on use blocks of at most `block` points."""
        self.sizes = narrow_sizes(self.sizes, block)
        self._kernel = self._short = None

    def _choose_twin(self, points: Points) -> "CompiledEngine":
        """This engine, or for a few points on an accelerator its twin with a narrow block."""
        sizes, devices = self.sizes.short, len(self.placement.devices)
        if sizes is None or points.size > sizes.block * sizes.blocks * devices:
            self._enlarge_table(len(points.directions))
            return self
        if self._short is None:
            self._short = self.twin(self.program, sizes)
        return self._short

    def twin(self, program: Program, sizes: Sizes) -> "CompiledEngine":
        """An engine for another program of the same data. It shares this one's threads and pace."""
        twin = copy.copy(self)
        twin.program, twin.shape, twin.sizes = program, program.shape, sizes
        twin._max_rows = sizes.table
        twin._kernel, twin._short, twin._uploads = None, None, {}
        return twin

    def _enlarge_table(self, rows: int) -> None:
        """Enlarge the table for a batch that has every axis, rather than send it in pieces."""
        if not max(self.sizes.table + 1, self.problem.origin.size) <= rows <= self._max_rows:
            return
        size = 8 * self._max_rows * self.problem.origin.shape[1]
        if self.platform == "cpu" or 2 * size < device_budget(self.problem, self.placement.local):
            self.sizes, self._kernel = self.sizes._replace(table=self._max_rows), None
            self._uploads.pop("table", None)

    def abstract_inputs(self) -> tuple[Any, ...]:
        """The shapes and shardings of the kernel's arguments."""
        fits, n = self.problem.origin.shape
        grid = self.sizes.blocks, self.width
        whole, split = self.placement.sharding(), self.placement.sharding(split=True)
        return (
            jax.ShapeDtypeStruct((), np.int32, sharding=whole),
            jax.ShapeDtypeStruct((*grid, 3), np.int32, sharding=split),
            jax.ShapeDtypeStruct((*grid, 2), self.dtype, sharding=split),
            jax.ShapeDtypeStruct((fits, n), self.dtype, sharding=whole),
            jax.ShapeDtypeStruct((self.sizes.table, n), self.dtype, sharding=whole),
            self._limits,
            self.data,
        )

    def run(self, points: Points, streamed: bool = False) -> Runs:
        """In order. `streamed` says that the caller works on each run before it takes the next."""
        done = 0
        while done < points.size:
            try:
                rest = points.take(slice(done, None))
                for values in self._choose_twin(rest)._values(rest, streamed):
                    yield slice(done, done + len(values)), values
                    done += len(values)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if is_failed_check(error) and streamed:
                    streamed = False  # so that each call can be bisected
                elif is_out_of_memory(error) and self.sizes.block > 1:
                    self.narrow(self.sizes.block // 2)
                else:
                    raise

    def _values(self, points: Points, streamed: bool) -> Iterator[Array]:
        """The values of successive calls, each of shape `(points in the call, *shape)`.

        Calls that were sized from the pace stop early, so that `run` sizes the rest anew.
        """
        kernel = self.kernel()
        table_fits = len(points.directions) <= self.sizes.table
        size = self.sizes.blocks * self.width  # never from timings if processes must agree on it
        runs_ahead = streamed and self._on_one_cpu and self.pace.can_hide(min(points.size, size))
        end = points.size
        if self._on_one_cpu and not runs_ahead:
            blocks = math.ceil(self.pace.call_size(points.size, size, self.threads) / self.width)
            size = blocks * self.width
            end = min(end, ROUNDS_PER_SIZING * self.threads * size)
        size = size if table_fits else min(size, self.sizes.table // 2)
        origin = self._upload_once("origin", points.origin, len(points.origin))
        table = (
            self._upload_once("table", points.directions, self.sizes.table) if table_fits else None
        )

        def launch(start: int) -> Pending:
            return self._call(kernel, points.take(slice(start, start + size)), origin, table)

        def call(start: int) -> Array:
            return self._call_or_bisect(
                kernel, points.take(slice(start, start + size)), origin, table
            )

        starts = range(0, end, size)
        if self.mesh is not None:
            yield from map(call, starts)
        elif runs_ahead:
            yield from one_ahead(launch, starts)
        else:
            yield from on_threads(self._pool, self.threads, call, starts)

    def _call_or_bisect(self, kernel: Compiled, points: Points, origin: Any, table: Any) -> Array:
        """A check inside a primitive, such as lineax's solve, raises for a whole call."""
        try:
            return self._call(kernel, points, origin, table)()
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not is_failed_check(error):
                raise
        if points.size == 1:
            return np.full((1, *self.shape), np.nan)
        halves = slice(points.size // 2), slice(points.size // 2, None)
        return np.concatenate(
            [self._call_or_bisect(kernel, points.take(h), origin, table) for h in halves]
        )

    def _call(self, kernel: Compiled, points: Points, origin: Any, table: Any) -> Pending:
        """Start one call. With no `table`, the directions of these points are sent with it."""
        began = time.perf_counter()
        with self.session():
            if table is None:
                points = points.drop_unused_directions()
                table = self._table(points.directions, self.sizes.table)
            count = -(-points.size // self.width)
            index = self._arrange_blocks(
                np.column_stack([points.fit, points.rows]), count, np.int32
            )
            weights = self._arrange_blocks(points.weights, count, self.dtype)
            blocks = np.int32(count) if self.mesh is None else self.placement.put(np.int32(count))
            values = kernel(blocks, index, weights, origin, table, self._limits, self.data)
        dispatch = time.perf_counter() - began

        def wait() -> Array:
            began = time.perf_counter()
            with jax.transfer_guard("allow"):
                found = np.asarray(values)
            # What ran behind other work is not counted, since more threads would not save it.
            self.pace.note(dispatch + time.perf_counter() - began, count * self.width)
            return found.reshape(-1, *self.shape)[: points.size]

        return wait

    def _arrange_blocks(self, rows: Array, count: int, dtype: type) -> Array | jax.Array:
        """Rows arranged as blocks. The last block is filled out with copies of the last point."""
        grid: Array = np.zeros((self.sizes.blocks * self.width, rows.shape[1]), dtype)
        grid[: len(rows)] = rows
        grid[len(rows) : count * self.width] = rows[-1]
        grid = grid.reshape(self.sizes.blocks, self.width, -1)
        return grid if self.mesh is None else self.placement.put(grid, split=True)

    def _upload_once(self, role: str, rows: Array, length: int) -> Any:
        if role not in self._uploads or self._uploads[role][0] is not rows:
            self._uploads[role] = rows, self._table(rows, length)
        return self._uploads[role][1]

    def _table(self, rows: Array, length: int) -> Any:
        """The rows at the head of a table of `length`, where the kernel can read them."""
        padded = aligned_empty((length, rows.shape[1]), self.dtype)
        padded[: len(rows)] = rows
        if self._on_one_cpu:
            return padded
        with self.session():
            return self.placement.put(padded)

    def _round_inward(self, limits: tuple[Array, Array] | None) -> tuple[Array, Array] | None:
        """The bounds in the working precision, rounded so that none is crossed."""
        if limits is None:
            return None
        lower, upper = (limit.astype(self.dtype) for limit in limits)
        return (
            np.where(lower < limits[0], np.nextafter(lower, upper), lower),
            np.where(upper > limits[1], np.nextafter(upper, lower), upper),
        )

    def key(self) -> Hashable:
        """Equal for engines that can share a kernel."""
        data = tuple(map(jax.typeof, self.data))
        program = self.program.digest, self.program.per_fit, self.program.x64, self.shape
        return (
            program,
            data,
            self.sizes,
            self.problem.origin.shape,
            self.problem.bounded,
            self.placement.devices,
        )

    def _compile(self) -> Compiled:
        with self.session():
            lowered = make_kernel(self.program, self.sizes, self.mesh).lower(
                *self.abstract_inputs()
            )
            return lowered.compile(compiler_options(self.platform))
