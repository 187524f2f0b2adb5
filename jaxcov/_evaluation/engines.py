"""The ways of running a function, which give values at many points, compactly described."""

import copy
import math
import pickle
import time
import uuid
from collections.abc import Hashable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._evaluation import calls
from jaxcov._evaluation.calls import Answer, Caller, Job, call_rows, first_call
from jaxcov._evaluation.memory import cpu_count, device_budget
from jaxcov._evaluation.program import Program
from jaxcov._evaluation.runner import Blocks, Inputs, Pace, Runner, without_mesh
from jaxcov._linalg.arrays import Array
from jaxcov._problem.adapters.peer import PLAIN
from jaxcov._problem.options import Resources
from jaxcov._problem.problem import Problem


class Points(NamedTuple):
    """Point p is `origin[fit[p]] + sum(weights[p, k] * directions[rows[p, k]] for k in (0, 1))`.

    This serves axes, pairs, groups, whitened bases and random draws alike, and takes O(1)
    memory a point until an evaluator builds a block of them.

    Attributes:
        origin: `(n_fits, n_free)`.
        directions: `(n_directions, n_free)`.
        fit: `(size,)`, indices into `origin`.
        rows: `(size, 2)`, indices into `directions`.
        weights: `(size, 2)`.
    """

    origin: Array
    directions: Array
    fit: Array
    rows: Array
    weights: Array

    @classmethod
    def along(
        cls, origin: Array, directions: Array, fit: Array, rows: Array, steps: Array
    ) -> "Points":
        """Points that each move along one direction."""
        weights = np.zeros((len(steps), 2))
        weights[:, 0] = steps
        return cls(origin, directions, fit, rows.repeat(2).reshape(-1, 2), weights)

    @property
    def size(self) -> int:
        return len(self.fit)

    def take(self, which: Array | slice) -> "Points":
        return Points(
            self.origin, self.directions, self.fit[which], self.rows[which], self.weights[which]
        )

    def coordinates(self) -> Array:
        """One row per point. The fields may be NumPy or JAX arrays."""
        first = self.weights[:, :1] * self.directions[self.rows[:, 0]]
        second = self.weights[:, 1:] * self.directions[self.rows[:, 1]]
        origin = self.origin if len(self.origin) == 1 else self.origin[self.fit]
        return origin + (first + second)


Runs = Iterator[tuple[slice, Array]]  # runs of the points of a batch, each with its values


class Engine(Protocol):
    """One way of calling the function."""

    backend: str
    shape: tuple[int, ...]  # of one value
    single_precision: bool
    first_value: Array | None  # at the first fit's origin, if choosing the engine computed it

    @property
    def program(self) -> Program | None:
        """The trace that it runs in compiled blocks, or None if it calls the function itself."""

    def run(self, points: Points) -> Runs:
        """Values for runs of the points as they are finished, in order if there is a `program`."""


# The sizes of the kernel for points that suit a program and a device.

_CACHE_BYTES = 2**15  # an intermediate of this size leaves room for several in the L2 cache
_LARGE_MATRIX_BYTES = 8 * _CACHE_BYTES  # more than the L2 cache holds
_PRODUCT_LANES = 16  # points that share one pass over a data matrix too large for the cache
_MIN_CPU_LANES = 8  # with less, the loops within one point vectorise better without vmap
_MAX_CPU_LANES = 64  # more gain nothing, and a short round pays for them all
_CPU_CALL = 2048, 2**22  # the most points, and bytes of values: both are allocated whole

# An intermediate of this size fills an accelerator, and still takes well under a millisecond.
FULL_DEVICE_BYTES = 2**27
_MIN_DEVICE_LANES = 256  # cost no more than one, since the launch is what takes the time
_DEVICE_LOOPS = 16  # share one launch from the host, and one transfer
_DEVICE_CALL_BYTES = 2**25  # of values; they come back in milliseconds

_SMALL_TABLE_BYTES = 2**17  # cheap to send with every round
_MAX_TABLE_BYTES = 2**25  # if a round has more directions, each call gets its own
_MIN_ROWS = 4  # the directions of two points
_SPARE_DIRECTIONS = 8  # beyond a fit's axes, for the mixed directions that go with them
_POINT_BYTES = 24  # for each parameter: the two directions of a point, and their sum


class Sizes(NamedTuple):
    """The static shapes of the kernel, on each device."""

    lanes: int  # points evaluated side by side, under vmap
    loops: int  # most groups of so many points in one call
    table: int  # most directions in one round


def kernel_sizes(problem: Problem, program: Program, runner: Runner) -> Sizes:
    """Lanes that stay in cache on a CPU, and as many as the work can fill on an accelerator.

    The values of one call take a bounded number of bytes, unless a single point's take more.
    """
    fits, n = problem.origin.shape
    largest, max_lanes = _lane_costs(problem, program, runner)
    value_bytes = 8 * max(math.prod(program.shape), 1)
    if runner.platform == "cpu":
        lanes = min(_CACHE_BYTES / largest, _MAX_CPU_LANES)
        lanes = lanes if lanes >= _MIN_CPU_LANES else 1
        if program.matrix_product_bytes > max(_LARGE_MATRIX_BYTES, largest):
            lanes = max(lanes, _PRODUCT_LANES)
        points = min(_CPU_CALL[0], _CPU_CALL[1] / value_bytes)
    else:
        useful = min(max(fits * n * n, _MIN_DEVICE_LANES), _SMALL_TABLE_BYTES / 8)
        lanes = min(useful, FULL_DEVICE_BYTES / largest)
        points = min(_DEVICE_LOOPS * lanes, _DEVICE_CALL_BYTES / value_bytes)
    lanes = floor_power_of_two(min(lanes, max_lanes, points))
    loops = floor_power_of_two(points / lanes)

    # The table holds the axes of a fit, and in a batch the directions of a few whole calls.
    rows = max(_SMALL_TABLE_BYTES // (8 * n), n + _SPARE_DIRECTIONS)
    if fits > 1 or runner.platform != "cpu":
        rows = max(rows, 8 * lanes * loops if fits > 1 else lanes)
    return Sizes(lanes, loops, max(min(rows, _MAX_TABLE_BYTES // (8 * n)), _MIN_ROWS))


def device_lanes(problem: Problem, program: Program, runner: Runner) -> int:
    """The points that fill an accelerator, within its memory."""
    largest, max_lanes = _lane_costs(problem, program, runner)
    return floor_power_of_two(min(FULL_DEVICE_BYTES / largest, max_lanes))


def _lane_costs(problem: Problem, program: Program, runner: Runner) -> tuple[int, float]:
    """The bytes of the largest array of one point, and the points that the memory holds."""
    fits, n = problem.origin.shape
    own_data = sum(d.nbytes // fits for d, flag in zip(program.data, program.per_fit) if flag)
    lane_bytes = sum(program.intermediate_bytes) + own_data + _POINT_BYTES * n
    budget = device_budget(runner.memory, runner.max_memory)
    return max(*program.intermediate_bytes, own_data, 8 * n), budget / lane_bytes


def floor_power_of_two(limit: float) -> int:
    return 2 ** int(math.log2(max(limit, 1)))


# The engine for traced functions: one kernel, which builds the points and evaluates them.


class CompiledEngine:
    """Runs a traced program in compiled calls, each a loop over points that go side by side.

    The kernel builds the points from the origins, a table of directions, and two rows of that table
    with weights for each point. So little more than the values passes between host and device.

    Attributes:
        data: The program's data, on the devices.
        blocks: The kernel, whose `lanes` narrow if a device runs out of memory.
    """

    backend = "jax"

    def __init__(self, problem: Problem, program: Program) -> None:
        self.problem = problem
        self.single_precision = program.single_precision
        self.first_value: Array | None = None
        self.dtype = np.float64 if program.x64 else np.float32
        self.runner = Runner(problem, program.x64)
        # Never from timings if the processes of a cluster must agree on the calls.
        self._pace = Pace() if self.runner.is_one_cpu else None
        bounds = problem.domain.rounded_inward(self.dtype) if problem.domain.bounded else None
        self._bounds, self.data = self.runner.put((bounds, program.data))
        self._set_program(program, kernel_sizes(problem, program, self.runner))

    def _set_program(self, program: Program, sizes: Sizes) -> None:
        self.program, self.shape, self._table_rows = program, program.shape, sizes.table
        self._uploads: dict[str, tuple[Array, Any]] = {}
        key = "points", program.digest, program.per_fit, program.shape, sizes.loops
        function = partial(_evaluate_points, program, sizes.loops)
        self.blocks = Blocks(self.runner, key, function, sizes.lanes, sizes.loops, self._pace)

    def for_program(self, program: Program, sizes: Sizes) -> "CompiledEngine":
        """An engine for another program of the same data. It shares this one's runner."""
        other = copy.copy(self)
        other._set_program(program, sizes)
        return other

    def close(self) -> None:
        """Stop the threads, and drop the trace, which may hold float64 conversions."""
        self.runner.close()
        del self.program, self.blocks

    def key(self) -> Hashable:
        """Equal for engines that can share a kernel."""
        arrays = jax.tree.map(jax.typeof, (self.data, self._bounds))
        sizes = self.blocks.lanes, self._table_rows, self.problem.origin.shape
        return self.blocks.key, arrays, sizes, self.runner.devices

    def local_data(self) -> tuple[Any, ...]:
        """The first fit's data on one device, for programs other than the kernel."""
        return self.runner.put_locally(self.program.data_of(0, self.program.data))

    def compile(self) -> None:
        """Compile the kernel now, and not when it is first needed."""
        origin, first = self.problem.origin, np.zeros(1, int)
        self.blocks.compile(self._inputs(Points.along(origin, origin[:1], first, first, first)))

    def run(self, points: Points) -> Runs:
        """In order. If the table cannot hold all the directions, each call has those of its own."""
        has_room = len(points.directions) <= self._table_rows
        most = math.inf if has_room else self._table_rows // 2
        return self.blocks.run(self._inputs(points), points.size, most)

    def _inputs(self, points: Points) -> Inputs:
        origin = self._upload("origin", points.origin, len(points.origin))
        has_room = len(points.directions) <= self._table_rows
        whole = self._upload("table", points.directions, self._table_rows) if has_room else None

        def inputs(chosen: Array) -> tuple[Any, Any]:
            table, rows = whole, points.rows.take(chosen, 0)
            if table is None:
                used, rows = np.unique(rows, return_inverse=True)
                table = self._send(points.directions.take(used, 0), self._table_rows)
            index = np.column_stack([points.fit.take(chosen), rows.reshape(-1, 2)])
            weights = points.weights.take(chosen, 0).astype(self.dtype, copy=False)
            return (index.astype(np.int32), weights), (origin, table, self._bounds, self.data)

        return inputs

    def _upload(self, role: str, rows: Array, length: int) -> Any:
        """As `_send`, but only once for the many rounds that use the same rows."""
        if role not in self._uploads or self._uploads[role][0] is not rows:
            self._uploads[role] = rows, self._send(rows, length)
        return self._uploads[role][1]

    def _send(self, rows: Array, length: int) -> Any:
        """The rows at the head of a table of `length`."""
        padded = np.zeros((length, rows.shape[1]), self.dtype)
        padded[: len(rows)] = rows
        return self.runner.send(padded)


def _evaluate_points(program: Program, loops: int, rows: Any, count: Any, shared: Any) -> Any:
    """The values of the first `count` points, which is a run-time number: padding costs nothing.

    `rows` holds each point's fit and two rows of the table, and its two weights.
    """
    index, weights = (part.reshape(loops, -1, part.shape[1]) for part in rows)
    (origin, table, bounds, data), lanes = shared, index.shape[1]

    def value(x: jax.Array, fit: jax.Array) -> list[jax.Array]:
        own = program.data_of(fit, data)
        if bounds is None:
            return program.pieces(x, own)
        clipped = jnp.clip(x, *(each[fit] if each.ndim > 1 else each for each in bounds))
        inside = jnp.all(clipped == x)
        return [jnp.where(inside, piece, jnp.nan) for piece in program.pieces(clipped, own)]

    def step(number: jax.Array, values: jax.Array) -> jax.Array:
        own, scale = (
            jax.lax.dynamic_index_in_dim(a, number, keepdims=False, allow_negative_indices=False)
            for a in (index, weights)
        )
        x: Any = Points(origin, table, own[:, 0], own[:, 1:], scale).coordinates()
        if lanes == 1:  # XLA makes better loops without a batch axis of one
            pieces = [piece[None] for piece in value(x[0], own[0, 0])]
        else:
            pieces = jax.vmap(value)(x, own[:, 0])
        zero, offset = jnp.zeros_like(number), 0
        for piece in pieces:  # they lie end to end
            corner = (number, zero, zero + offset)[: values.ndim]
            values = jax.lax.dynamic_update_slice(
                values, piece[None], corner, allow_negative_indices=False
            )
            offset += piece.shape[-1]
        return values

    empty = jnp.zeros((loops, lanes, *program.shape), table.dtype)
    values = jax.lax.fori_loop(0, (count + lanes - 1) // lanes, step, empty)
    return values.reshape(loops * lanes, *program.shape)


# The engines that call the function one point, or one stack of points, at a time. They run it in
# this process, through a `concurrent.futures.Executor`, or compiled around a callback.

_BATCH_SECONDS = 0.05  # between reports to the progress bar and the checkpoint
_BATCH_BYTES = 2**21  # of coordinates, which then stay in cache
_MAX_POINTS = 512  # a vectorized function's own arrays grow with the stack, unseen by us
_CLOCK_SECONDS = 1e-9  # a floor on measured times, since a coarse clock can give zero

# A batch is long enough to repay its dispatch, and short enough to balance the load.
_MIN_SECONDS, _MAX_SECONDS = 0.005, 0.25
_BATCHES_PER_WORKER = 6  # of what remains, so that batches shrink and workers end together
_QUEUED_PER_WORKER = 2  # one running and one waiting, which hides the round trip
_CLUSTER_WORKERS = 64  # assumed of an executor that does not tell its size


class SerialEngine:
    """Calls the function in this process, and reports its values some twenty times a second."""

    program = None

    def __init__(self, problem: Problem, caller: Caller, first_value: Array) -> None:
        self.problem, self.caller, self.shape = problem, caller, caller.shape
        self.backend = "vectorized" if caller.stacked else "python"
        is_narrow = first_value.dtype.kind in "fV" and first_value.itemsize < 8
        self.single_precision = is_narrow or not caller.x64
        self.first_value: Array | None = first_value.astype(np.float64).reshape(self.shape)
        room = min(_BATCH_BYTES, problem.resources.max_memory or _BATCH_BYTES)
        self.max_points = max(min(room // problem.origin[0].nbytes, _MAX_POINTS), 1)

    def run(self, points: Points) -> Runs:
        start = 0
        while start < points.size:
            batch = points.take(slice(start, start + self.max_points))
            values, done = np.empty((batch.size, *self.shape)), 0
            rows = call_rows(self.problem, self.caller, batch.coordinates(), batch.fit, values)
            deadline = time.perf_counter() + _BATCH_SECONDS
            try:
                with self.caller.session():
                    for done in rows:  # noqa: B007
                        if time.perf_counter() > deadline:
                            break
            finally:  # on Ctrl-C or an error, finished values still reach the checkpoint
                if done:
                    yield slice(start, start + done), values[:done]
            start += done


class PooledEngine(SerialEngine):
    """Each worker is sent the function and its data once, when it first asks for them."""

    def __init__(self, problem: Problem, caller: Caller, value: Array, path: Path | None) -> None:
        """`path` is that of the call's checkpoint, which a message may name."""
        super().__init__(problem, caller, value)
        self.path = path
        self.executor: Any = problem.resources.executor
        size = getattr(self.executor, "_max_workers", None)
        self.workers = size or cpu_count()
        self.token = uuid.uuid4().hex
        self.job = replace(problem, resources=Resources(), provenance=PLAIN), caller
        # Until a worker has answered, every batch asks for the job, so there are few, and short.
        self.seconds_per_point, self.in_flight = _BATCH_SECONDS, self.workers
        self.max_in_flight = _QUEUED_PER_WORKER * (size or _CLUSTER_WORKERS)

    def run(self, points: Points) -> Runs:
        running: dict[Future[Answer], slice] = {}
        calls.jobs[self.token] = self.job
        try:
            yield from self._gather(points, running)
        except Exception as error:
            self._explain(error)
            raise
        finally:
            calls.jobs.pop(self.token, None)
            for future in running:
                future.cancel()

    def _gather(self, points: Points, running: dict[Future[Answer], slice]) -> Runs:
        def submit(part: slice, job: Job | None) -> None:
            batch = points.take(part)
            arguments = self.token, job, batch.coordinates(), batch.fit
            running[self.executor.submit(calls.evaluate_batch, *arguments)] = part

        start = 0
        while start < points.size or running:
            while start < points.size and len(running) < self.in_flight:
                stop = min(start + self._share(points.size - start), points.size)
                submit(slice(start, stop), None)
                start = stop
            done = wait(running, return_when=FIRST_COMPLETED).done
            # Successes first, so that they are saved before a failure is raised.
            for future in sorted(done, key=lambda f: f.cancelled() or f.exception() is not None):
                part, answer = running.pop(future), future.result()
                if answer is None:
                    submit(part, self.job)
                    continue
                values, seconds = answer
                self.seconds_per_point = max(seconds / len(values), _CLOCK_SECONDS)
                self.in_flight = self.max_in_flight
                yield part, values

    def _share(self, remaining: int) -> int:
        fair = remaining / (_BATCHES_PER_WORKER * self.workers)
        seconds = np.clip(fair * self.seconds_per_point, _MIN_SECONDS, _MAX_SECONDS)
        return int(np.clip(seconds / self.seconds_per_point, 1, self.max_points))

    def _explain(self, error: Exception) -> None:
        """Raise a failure of the executor itself again, with its remedy."""
        if isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker":
            remedy = (
                f"Finished work is in {self.path}: call again with a new executor to resume."
                if self.path
                else "Pass checkpoint=path to keep finished work."
            )
            message = f"a worker of the executor died while evaluating fun. {remedy}"
            raise BrokenExecutor(message) from error
        unpicklable = isinstance(error, AttributeError | TypeError) and (
            "pickle" in str(error) or "local object" in str(error)
        )
        if unpicklable or isinstance(error, pickle.PicklingError):
            raise TypeError(
                f"executor cannot send fun or args to its workers ({error}). Define fun at the "
                "top level of a module, or use loky or Dask, which send closures and lambdas."
            ) from error


class CallbackEngine(SerialEngine):
    """Compiled, but one point a call: a callback may raise for any one point."""

    def __init__(self, problem: Problem, program: Program) -> None:
        if len(problem.resources.devices or ()) > 1:
            raise ValueError("a callback runs one point at a time, so it can use only one device")
        self.runner, self.n_calls = Runner(problem, program.x64), 0
        compiled: Any = jax.jit(lambda x, *data: program(x, data))

        def call(x: Array, *data: jax.Array) -> jax.Array:
            self.n_calls += 1
            with without_mesh():
                return compiled(x, *data)

        per_fit = program.per_fit if any(program.per_fit) else None
        own = replace(problem, args=self.runner.put_locally(program.data), per_fit=per_fit)
        super().__init__(own, *first_call(own, Caller(call, x64=program.x64)))
        self.single_precision |= program.single_precision
        if problem.resources.backend == "jax":
            self.backend = "jax"
        self._compiled = compiled

    def close(self) -> None:
        """Drop the trace, which may hold float64 conversions."""
        self._compiled.clear_cache()
        del self.caller, self._compiled
