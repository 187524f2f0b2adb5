"""The sizes of the kernel for points that suit a program and a device."""

import math
from typing import NamedTuple

from jaxcov._evaluation.engines.placement import Placement
from jaxcov._evaluation.memory import device_budget
from jaxcov._evaluation.program import Program
from jaxcov._problem.problem import Problem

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
_MAX_TABLE_BYTES = 2**25  # a round with more directions than this holds goes in pieces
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
