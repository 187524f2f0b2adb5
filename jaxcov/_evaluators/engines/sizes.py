"""The block sizes that suit a program and a device."""

import math

from jax import Device

from jaxcov._evaluators.engines.kernel import Sizes
from jaxcov._evaluators.memory import device_budget
from jaxcov._evaluators.program import Program
from jaxcov._problem.problem import Problem

_CACHE_BYTES = 2**15  # an intermediate of this size leaves room for several in the L2 cache
_PRODUCT_BLOCK = 16  # points that share one pass over a data matrix too large for the cache
_NARROWEST_CPU_BLOCK = 8  # with less, the loops within one point vectorise better without vmap
_WIDEST_CPU_BLOCK = 64  # more lanes gain nothing, and a short stage pays for a whole block
_NARROWEST_DEVICE_BLOCK = 2**12  # about the lanes of an accelerator
_WIDEST_DEVICE_BLOCK = 2**16  # enough to keep every lane busy many times over
_DEVICE_CALL_BLOCKS = 16  # blocks that share one launch and one transfer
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
    widest = device_budget(problem, device) / (sum(intermediates) + own_data + _POINT_BYTES * n)
    if device.platform == "cpu":
        block = min(_CACHE_BYTES / max(*intermediates, own_data, 8 * n), _WIDEST_CPU_BLOCK)
        block = block if block >= _NARROWEST_CPU_BLOCK else 1
        if program.matrix_product_bytes > max(_LARGE_MATRIX_BYTES, *intermediates, own_data):
            block = max(block, _PRODUCT_BLOCK)
        points = min(_CPU_CALL_POINTS, _CALL_BYTES / (8 * math.prod(program.shape)))
        rows = min(_CPU_TABLE_NUMBERS / n, 2 * _CPU_CALL_POINTS)
    else:
        block = min(max(fits * n * n, _NARROWEST_DEVICE_BLOCK), _WIDEST_DEVICE_BLOCK)
        points = _DEVICE_CALL_BLOCKS * min(block, widest)
        rows = 2 * min(block, widest)
    width = _power_of_two(min(block, widest))
    return Sizes(
        width,
        _power_of_two(points / width),
        max(_power_of_two(rows), fits * (n + _SPARE_DIRECTIONS)),
    )


def _power_of_two(limit: float) -> int:
    return 2 ** int(math.log2(max(limit, 1)))
