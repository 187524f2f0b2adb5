"""The engine for traced functions: one kernel, which builds the points and evaluates them."""

import copy
import math
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._evaluation.engines.engine import Points, Runs
from jaxcov._evaluation.engines.runner import Blocks, Inputs, Pace, Placement, Runner
from jaxcov._evaluation.memory import device_budget
from jaxcov._evaluation.program import Program
from jaxcov._linalg.arrays import Array
from jaxcov._problem.problem import Problem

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


def kernel_sizes(problem: Problem, program: Program, placement: Placement) -> Sizes:
    """Lanes that stay in cache on a CPU, and as many as the work can fill on an accelerator.

    The values of one call take a bounded number of bytes, unless a single point's take more.
    """
    fits, n = problem.origin.shape
    largest, max_lanes = _lane_costs(problem, program, placement)
    value_bytes = 8 * max(math.prod(program.shape), 1)
    if placement.platform == "cpu":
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
    if fits > 1 or placement.platform != "cpu":
        rows = max(rows, 8 * lanes * loops if fits > 1 else lanes)
    return Sizes(lanes, loops, max(min(rows, _MAX_TABLE_BYTES // (8 * n)), _MIN_ROWS))


def device_lanes(problem: Problem, program: Program, placement: Placement) -> int:
    """The points that fill an accelerator, within its memory."""
    largest, max_lanes = _lane_costs(problem, program, placement)
    return floor_power_of_two(min(FULL_DEVICE_BYTES / largest, max_lanes))


def _lane_costs(problem: Problem, program: Program, placement: Placement) -> tuple[int, float]:
    """The bytes of the largest array of one point, and the points that the memory holds."""
    fits, n = problem.origin.shape
    own_data = sum(d.nbytes // fits for d, flag in zip(program.data, program.per_fit) if flag)
    lane_bytes = sum(program.intermediate_bytes) + own_data + _POINT_BYTES * n
    budget = device_budget(placement.memory, problem.resources.max_memory)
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
        placement = Placement(problem.resources.devices, problem.origin.shape)
        self.runner = Runner(placement, program.x64, problem.resources.max_memory)
        # Never from timings if the processes of a cluster must agree on the calls.
        self._pace = Pace() if self.runner.is_one_cpu else None
        bounds = problem.domain.rounded_inward(self.dtype) if problem.domain.bounded else None
        self._bounds, self.data = self.runner.put((bounds, program.data))
        self._set_program(program, kernel_sizes(problem, program, placement))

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
        return self.blocks.key, arrays, sizes, self.runner.placement.devices

    def local_data(self) -> tuple[Any, ...]:
        """The first fit's data on one device, for programs other than the kernel."""
        return self.runner.placement.put_locally(self.program.data_of(0, self.program.data))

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
