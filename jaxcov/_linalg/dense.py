"""Dense Cholesky factors, computed in the matrix's own memory, and the threads that they use."""

import contextlib
import threading
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from typing import NamedTuple

import numpy as np
from threadpoolctl import ThreadpoolController

from jaxcov._linalg.arrays import Array, outer

_MAX_ROWS = 600  # beyond this, a factorisation lasts long enough for threads to pay
_lock = threading.RLock()  # two overlapping limits would not restore the user's setting


class DenseFactor(NamedTuple):
    """`inverse` is the triangular F for which F F' is the inverse of the matrix."""

    inverse: Array

    @classmethod
    def of(cls, matrix: Array) -> "DenseFactor | None":
        """None unless the matrix is positive definite. It is overwritten."""
        from scipy.linalg import lapack

        lower, failure = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True)
        return None if failure else cls(lapack.dtrtri(lower, lower=True, overwrite_c=True)[0].T)

    def apply_inverse_root(self, white: Array) -> Array:
        return self.inverse @ white

    def solve(self, columns: Array) -> Array:
        return self.inverse @ (self.inverse.T @ columns)

    def covariance(self) -> Array:
        """F F', at a third of the work of a general product."""
        from scipy.linalg import lapack

        half = lapack.dlauum(self.inverse.T, lower=True)[0].T
        for i in range(len(half)):  # mirrored in place, so that no second matrix is needed
            half[i:, i] = half[i, i:]
        return half


def leading_pivots(matrix: Array) -> Array:
    """The pivots up to the first that is not positive, which is -1; then NaN. It is overwritten."""
    from scipy.linalg import lapack

    lower, failure = lapack.dpotrf(matrix.T, lower=True, overwrite_a=True, clean=False)
    pivots = np.diagonal(lower) ** 2
    if failure:
        pivots[failure - 1], pivots[failure:] = -1, np.nan
    return pivots


def find_square_root(gram: Array) -> Array:
    """F with F F' = `gram`, which may be singular."""
    from scipy.linalg import lapack

    scale = np.sqrt(np.diagonal(gram).clip(0))
    unit = gram / outer(np.where(scale > 0, scale, 1))
    lower, order, rank, _ = lapack.dpstrf(unit.T, lower=True, overwrite_a=True)
    return scale[:, None] * np.tril(lower)[np.argsort(order), : max(rank, 1)]


@contextlib.contextmanager
def threads_for(rows: int) -> Iterator[None]:
    """Keep small factorisations on one thread.

    NumPy and SciPy each bring a BLAS, whose idle threads spin. Woken for a millisecond's work, they
    take the cores from each other and from the evaluations that follow.
    """
    if rows > _MAX_ROWS:
        yield
        return
    with _lock, _libraries().limit(limits=1, user_api="blas"):
        yield


@cache
def _libraries() -> ThreadpoolController:
    import_module("scipy.linalg")  # only a library that is loaded can be found
    return ThreadpoolController()
