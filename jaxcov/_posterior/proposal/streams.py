"""Uniform numbers for the proposal: one for each draw's radius, and one for each coordinate.

A stream gives the same rows however they are divided among its calls, so the answer for a seed
does not depend on the size of the blocks.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from jaxcov._linalg.arrays import Array

# From a count, that many further rows of numbers in (0, 1), of shape `(count, n + 1)`.
Stream = Callable[[int], Array]

_BITS = 30  # binary digits of a Sobol coordinate
_PLACE_VALUES = 2 ** np.arange(_BITS - 1, -1, -1, dtype=np.uint32)  # the leading digit first


def random_stream(size: int, generator: np.random.Generator) -> Stream:
    """Pseudo-random numbers for a proposal in `size` dimensions."""
    return lambda count: generator.random((count, size + 1)).clip(2.0**-53, None)


class SobolStream:
    """Sobol points in Gray-code order, with a linear matrix scramble and a digital shift.

    The binary digits d of each coordinate become M d + s modulo 2, for a random lower triangular
    M with a unit diagonal and a random s. These are the points of `scipy.stats.qmc.Sobol`.
    SciPy scrambles all 30 direction numbers bit by bit, which for 32 replicates of some hundreds
    of parameters takes as long as evaluating the draws. Here only those in use are scrambled.
    """

    def __init__(self, size: int, generator: np.random.Generator) -> None:
        own = generator.spawn(1)[0]
        shift = own.integers(2, size=(size + 1, _BITS), dtype=np.uint32)
        matrices = own.integers(2, size=(size + 1, _BITS, _BITS), dtype=np.uint32)
        # Column c of M as one integer: random digits after place c, and a one in that place.
        columns = np.einsum("p,dpc->dc", _PLACE_VALUES, matrices)
        self._columns = columns % _PLACE_VALUES + _PLACE_VALUES
        self._directions: list[Array] = []
        self._next = shift @ _PLACE_VALUES[::-1]
        self._count = 0

    def __call__(self, count: int) -> Array:
        """Point i is point i - 1 XOR the direction number of the lowest set bit of i."""
        numbers = self._count + np.arange(1, count + 1)
        lowest_bit = np.bitwise_count(numbers ^ (numbers - 1)) - 1
        while len(self._directions) <= lowest_bit.max():
            self._directions.append(self._scramble(len(self._directions)))
        steps = np.vstack([self._next, np.array(self._directions)[lowest_bit]])
        points = np.bitwise_xor.accumulate(steps)
        self._next, self._count = points[-1].copy(), self._count + count
        return (points[:-1] + 0.5) * 2.0**-_BITS  # the middle of each cell, so never zero

    def _scramble(self, bit: int) -> Array:
        """M times a direction number: the XOR of the columns at which it has a digit one."""
        has_digit = (_direction_numbers(len(self._columns), bit)[:, None] & _PLACE_VALUES) != 0
        return np.bitwise_xor.reduce(np.where(has_digit, self._columns, 0), axis=1)


@lru_cache(maxsize=256)
def _direction_numbers(dimension: int, bit: int) -> Array:
    """Those of one bit, unscrambled: the point whose Gray code has only that bit set."""
    from scipy.stats import qmc

    engine = qmc.Sobol(dimension, scramble=False, bits=_BITS).fast_forward(2 ** (bit + 1) - 1)
    return (engine.random(1)[0] * 2**_BITS).astype(np.uint32)
