"""The array type and the few array helpers that every part uses."""

import enum
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

EPS = float(np.finfo(np.float64).eps)
SINGLE_EPS = float(np.finfo(np.float32).eps)
TINY = 1e-300  # stands in for zero in a divisor
BLOCK_NUMBERS = 2**22  # in the right-hand sides that are solved for together


def transposed(stack: Array) -> Array:
    """Each matrix of a stack, transposed."""
    return np.swapaxes(stack, -1, -2)


def diagonals(stack: Array) -> Array:
    """The diagonal of each matrix of a stack."""
    return np.diagonal(stack, axis1=-2, axis2=-1)


def diagonal_matrices(vectors: Array) -> Array:
    """A diagonal matrix for each vector of a stack."""
    n = vectors.shape[-1]
    stack = np.zeros((*vectors.shape, n))
    stack[..., np.arange(n), np.arange(n)] = vectors
    return stack


def outer(vectors: Array) -> Array:
    """The outer product of each vector of a stack with itself."""
    return vectors[..., :, None] * vectors[..., None, :]


def run_starts(keys: Array) -> Array:
    """Where each run of equal keys starts, and where the last ends."""
    boundary = np.ones(len(keys) + 1, dtype=bool)
    boundary[1:-1] = keys[1:] != keys[:-1]
    return np.flatnonzero(boundary)


def find_qr_triangle(matrix: Array) -> Array:
    """An upper triangular R with R'R = matrix'matrix, found without forming that product."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


class Stream(enum.IntEnum):
    """The sequences of `irregular`, by their use.

    Two uses need different sequences only if one is a check on the other, so some share a number.
    A new number changes the last bits of results, and the points that old checkpoints hold.
    """

    FIRST, SECOND, THIRD = 0, 1, 2  # for any use. The first is part of the checkpoints' format
    STEP_SIZES = 3
    NOISE_DIRECTION, NOISE_NODES, NOISE_SPANS = 4, 8, 11
    SCAN_DIRECTION, SCAN_NODES, SCAN_ORDER = 5, 12, 13
    MODE_SIGNS, MODE_PROBES, SPOT_CHECKS, HELD_PROBES = 5, 13, 44, 45
    CONFIRMATION = 10  # and those after it, one for each direction
    PATTERN_STEPS, PATTERN_SAMPLE, PATTERN_HALVES, PATTERN_GROUPS = 20, 21, 22, 24
    PATTERN_MOVES, BALANCING_TRIAL = 45, 46
    LANCZOS_START, POWER_START, NULL_MIXTURES, ZERO_PIVOTS = 12, 40, 41, 42
    PLAIN_STEPS, PLAIN_MODES, PLAIN_MIXTURES = 41, 43, 44
    SCREENING_SAMPLE, SCREENING_WEIGHTS = 99, 100  # the second, and those after it by width


@lru_cache(maxsize=256)
def irregular(shape: int | tuple[int, ...], stream: int = Stream.FIRST) -> Array:
    """Numbers in [1, 2) with random signs, the same on every call and in every process.

    Steps built from them do not fall in with a function's symmetries or periods.
    """
    uniform = np.random.default_rng(stream).uniform(-1, 1, shape)
    numbers = uniform + np.copysign(1.0, uniform)
    numbers.flags.writeable = False
    return numbers


def find_independent_columns(matrix: Array, count: int) -> Array:
    """Index `count` columns that are far from dependent, by a pivoted QR factorisation."""
    from scipy.linalg import qr

    return np.asarray(qr(matrix, mode="r", pivoting=True)[1][:count])
