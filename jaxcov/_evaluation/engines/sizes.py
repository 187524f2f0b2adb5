"""The block sizes that suit a program and a device."""

import math

from jax import Device

from jaxcov._evaluation.engines.kernel import Sizes
from jaxcov._evaluation.memory import device_budget
from jaxcov._evaluation.program import Program
from jaxcov._problem.problem import Problem

_CACHE_BYTES = 2**15  # an intermediate of this size leaves room for several in the L2 cache
_LARGE_MATRIX_BYTES = 8 * _CACHE_BYTES  # more than the L2 cache holds
_PRODUCT_BLOCK = 16  # points that share one pass over a data matrix too large for the cache
_MIN_CPU_BLOCK = 8  # with less, the loops within one point vectorise better without vmap
_MAX_CPU_BLOCK = 64  # more lanes gain nothing, and a short batch pays for a whole block
_CPU_CALL_POINTS = 2048  # the index of a call is copied whole, used or not
_CPU_CALL_BYTES = 2**22  # of values from one call, which are allocated whole
_CPU_TABLE_NUMBERS = 2**14  # a table this small is cheap to copy with every call
_CPU_TABLE_BYTES = 2**25  # a larger table is made only for a batch whose directions fill it

_MIN_DEVICE_BLOCK = 2**12  # about the lanes of an accelerator
_MAX_DEVICE_BLOCK = 2**16  # enough to keep every lane busy many times over
_DEVICE_CALL_BLOCKS = 16  # blocks that share one launch and one transfer
_DEVICE_CALL_BYTES = 2**25  # of values from one call; they come back whole, in milliseconds
_DEVICE_TABLE_BYTES = 2**26  # each new table is sent whole, which then takes milliseconds
_MAX_SHORT_BLOCK = 256  # a batch of a few points then costs about the latency of a launch
_SHORT_CALL_BLOCKS = 8  # with blocks 16 times narrower, a short call is under half a wide block
_SHORT_CALL_BYTES = 2**20  # of values; these come back in about the latency of a launch too

_MIN_ROWS = 4  # the directions of two points
_SPARE_DIRECTIONS = 8  # beyond a fit's axes, for the mixed directions that go with them
_POINT_BYTES = 24  # for each parameter: the two directions of a point, and their sum


def kernel_sizes(problem: Problem, program: Program, device: Device) -> Sizes:
    """Blocks that stay in cache on a CPU, and the widest useful ones on an accelerator.

    The values of one call take a bounded number of bytes, unless a single point's take more.
    """
    fits, n = problem.origin.shape
    own_data = sum(d.nbytes // fits for d, flag in zip(program.data, program.per_fit) if flag)
    lane_bytes = sum(program.intermediate_bytes) + own_data + _POINT_BYTES * n
    if device.platform == "cpu":
        return _cpu_sizes(problem, program, own_data, device_budget(problem, device) / lane_bytes)
    # Here each point of a block also has two rows of the table.
    return _device_sizes(problem, program, device_budget(problem, device) / (lane_bytes + 16 * n))


def axes_rows(problem: Problem) -> int:
    """The rows of a table that holds the axes of every fit."""
    fits, n = problem.origin.shape
    return fits * (n + _SPARE_DIRECTIONS)


def narrow_sizes(sizes: Sizes, block: int) -> Sizes:
    """The sizes with blocks of at most `block` points."""
    short = None if sizes.short is None else narrow_sizes(sizes.short, block)
    return sizes._replace(block=min(block, sizes.block), short=short)


def _cpu_sizes(problem: Problem, program: Program, own_data: int, max_lanes: float) -> Sizes:
    n, largest = problem.origin.shape[1], max(*program.intermediate_bytes, own_data)
    lanes = min(_CACHE_BYTES / max(largest, 8 * n), _MAX_CPU_BLOCK)
    lanes = lanes if lanes >= _MIN_CPU_BLOCK else 1
    if program.matrix_product_bytes > max(_LARGE_MATRIX_BYTES, largest):
        lanes = max(lanes, _PRODUCT_BLOCK)
    points = min(_CPU_CALL_POINTS, _CPU_CALL_BYTES / _value_bytes(program))
    block = _floor_power_of_two(min(lanes, max_lanes, points))
    rows = min(_CPU_TABLE_NUMBERS / n, 2 * _CPU_CALL_POINTS)
    table = _table_rows(problem, rows, _CPU_TABLE_BYTES)
    return Sizes(block, _floor_power_of_two(points / block), table)


def _device_sizes(problem: Problem, program: Program, max_lanes: float) -> Sizes:
    fits, n = problem.origin.shape
    max_points = _DEVICE_CALL_BYTES / _value_bytes(program)
    useful = min(max(fits * n * n, _MIN_DEVICE_BLOCK), _MAX_DEVICE_BLOCK)
    block = _floor_power_of_two(min(useful, max_lanes, max_points, _DEVICE_TABLE_BYTES / (16 * n)))
    blocks = _floor_power_of_two(min(_DEVICE_CALL_BLOCKS, max_points / block))
    table = _table_rows(problem, 2 * block, _DEVICE_TABLE_BYTES)

    short_points = _SHORT_CALL_BYTES / _value_bytes(program)
    lanes = _floor_power_of_two(min(block / _DEVICE_CALL_BLOCKS, _MAX_SHORT_BLOCK, short_points))
    count = _floor_power_of_two(min(_SHORT_CALL_BLOCKS, short_points / lanes))
    short = Sizes(lanes, count, min(table, 2 * lanes * count))
    return Sizes(block, blocks, table, short if lanes * count < block * blocks else None)


def _table_rows(problem: Problem, wanted: float, max_bytes: int) -> int:
    """At least about `wanted`, and room for the axes of every fit if `max_bytes` hold them."""
    max_rows = max(max_bytes // (8 * problem.origin.shape[1]), _MIN_ROWS)
    return max(_floor_power_of_two(wanted), min(axes_rows(problem), max_rows))


def _value_bytes(program: Program) -> int:
    return 8 * max(math.prod(program.shape), 1)


def _floor_power_of_two(limit: float) -> int:
    return 2 ** int(math.log2(max(limit, 1)))
