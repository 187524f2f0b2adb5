"""The block sizes that suit a program and a device."""

import math
from typing import Any

from jaxcov._evaluators.engines.kernel import Sizes
from jaxcov._evaluators.memory import device_budget
from jaxcov._evaluators.program import Program
from jaxcov._problem.problem import Problem

_CACHE_BYTES = 2**15  # an intermediate of this size leaves room for several in the L2 cache
_PRODUCT_BLOCK = 16  # points that share one pass over a data matrix too large for the cache
_NARROWEST_CPU_BLOCK = 8  # with less, the loops within one point vectorise better without vmap
_WIDEST_CPU_BLOCK = 64
_WIDEST_DEVICE_BLOCK = 2**16
_CPU_CALL_POINTS = 2048
_CALL_BYTES = 2**22


def kernel_sizes(problem: Problem, program: Program, device: Any) -> Sizes:
    """Blocks that stay in cache on a CPU, and the widest useful ones on an accelerator."""
    fits, n = problem.origin.shape
    intermediates = program.intermediate_bytes
    own_data = sum(d[0].nbytes for d, flag in zip(program.data, program.per_fit) if flag)
    widest = device_budget(problem, device) / (sum(intermediates) + own_data + 24 * n)
    if device.platform == "cpu":
        block = min(_CACHE_BYTES / max(*intermediates, own_data, 8 * n), _WIDEST_CPU_BLOCK)
        block = block if block >= _NARROWEST_CPU_BLOCK else 1
        if program.matrix_product_bytes > max(8 * _CACHE_BYTES, *intermediates, own_data):
            block = max(block, _PRODUCT_BLOCK)
        points = min(_CPU_CALL_POINTS, _CALL_BYTES / (8 * math.prod(program.shape)))
        rows = min(2**14 / n, 2 * _CPU_CALL_POINTS)
    else:
        block = min(max(fits * n * n, 2**12), _WIDEST_DEVICE_BLOCK)
        points = 16 * min(block, widest)
        rows = 2 * min(block, widest)
    width = _power_of_two(min(block, widest))
    return Sizes(width, _power_of_two(points / width), max(_power_of_two(rows), fits * (n + 8)))


def _power_of_two(limit: float) -> int:
    return 2 ** int(math.log2(max(limit, 1)))
