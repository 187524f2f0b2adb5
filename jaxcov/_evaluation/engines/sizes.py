"""The block sizes that suit a program and a device."""

import math

from jax import Device

from jaxcov._evaluation.engines.kernel import Sizes
from jaxcov._evaluation.memory import device_budget
from jaxcov._evaluation.program import Program
from jaxcov._problem.problem import Problem

_CACHE_BYTES = 2**15  # an intermediate of this size leaves room for several in the L2 cache
_PRODUCT_BLOCK = 16  # points that share one pass over a data matrix too large for the cache
_NARROWEST_CPU_BLOCK = 8  # with less, the loops within one point vectorise better without vmap
_WIDEST_CPU_BLOCK = 64  # more lanes gain nothing, and a short stage pays for a whole block
_NARROWEST_DEVICE_BLOCK = 2**12  # about the lanes of an accelerator
_WIDEST_DEVICE_BLOCK = 2**16  # enough to keep every lane busy many times over
_DEVICE_CALL_BLOCKS = 16  # blocks that share one launch and one transfer
_SHORT_BLOCK = 256  # a stage of a few points then costs about the latency of a launch
_CPU_TABLE_BYTES = 2**25  # a larger table is made only for a stage whose directions fill it
_DEVICE_TABLE_BYTES = 2**26  # each new table is sent whole, which then takes milliseconds
_LEAST_ROWS = 4  # the directions of two points
_CPU_CALL_POINTS = 2048  # the index of a call is copied whole, used or not
_CALL_BYTES = 2**22  # of values from one call, which are allocated whole
_LARGE_MATRIX_BYTES = 8 * _CACHE_BYTES  # more than the L2 cache holds
_CPU_TABLE_NUMBERS = 2**14  # a table this small is cheap to copy with every call
_SPARE_DIRECTIONS = 8  # beyond a fit's axes, for the mixed directions that go with them
_POINT_BYTES = 24  # for each parameter: the two directions of a point, and their sum


def kernel_sizes(problem: Problem, program: Program, device: Device) -> Sizes:
    """Blocks that stay in cache on a CPU, and the widest useful ones on an accelerator."""
    fits, n = problem.origin.shape
    intermediates = program.intermediate_bytes
    own_data = sum(d.nbytes // fits for d, flag in zip(program.data, program.per_fit) if flag)
    # On an accelerator each point of a block also has two rows of the table.
    point = _POINT_BYTES * n + (0 if device.platform == "cpu" else 16 * n)
    widest = device_budget(problem, device) / (sum(intermediates) + own_data + point)
    table_bytes = _CPU_TABLE_BYTES if device.platform == "cpu" else _DEVICE_TABLE_BYTES
    most_rows = max(table_bytes // (8 * n), _LEAST_ROWS)
    if device.platform == "cpu":
        block = min(_CACHE_BYTES / max(*intermediates, own_data, 8 * n), _WIDEST_CPU_BLOCK)
        block = block if block >= _NARROWEST_CPU_BLOCK else 1
        if program.matrix_product_bytes > max(_LARGE_MATRIX_BYTES, *intermediates, own_data):
            block = max(block, _PRODUCT_BLOCK)
        points = min(_CPU_CALL_POINTS, _CALL_BYTES / (8 * math.prod(program.shape)))
        rows = min(_CPU_TABLE_NUMBERS / n, 2 * _CPU_CALL_POINTS)
    else:
        block = min(max(fits * n * n, _NARROWEST_DEVICE_BLOCK), _WIDEST_DEVICE_BLOCK)
        block = min(block, widest, most_rows / 2)
        points, rows = _DEVICE_CALL_BLOCKS * block, 2 * block
    width = _power_of_two(min(block, widest))
    table = max(_power_of_two(rows), min(axes_rows(problem), most_rows))
    return Sizes(width, _power_of_two(points / width), table)


def axes_rows(problem: Problem) -> int:
    """The rows of a table that holds the axes of every fit."""
    fits, n = problem.origin.shape
    return fits * (n + _SPARE_DIRECTIONS)


def short_sizes(sizes: Sizes) -> Sizes | None:
    """Those of a second kernel for stages of few points, if the block is too wide for them."""
    if sizes.block < _SHORT_BLOCK * _DEVICE_CALL_BLOCKS:
        return None
    blocks = _DEVICE_CALL_BLOCKS // 2
    return Sizes(_SHORT_BLOCK, blocks, min(sizes.table, 2 * _SHORT_BLOCK * blocks))


def _power_of_two(limit: float) -> int:
    return 2 ** int(math.log2(max(limit, 1)))
