"""Inverts a well-conditioned dense Hessian by Cholesky, at a tenth of the cost of eigenvectors."""

from typing import NamedTuple

import numpy as np

from jaxcov._covariance.factorisation.eigen import FLAT_FLOOR, Eigen, EigenFactorisation, Spectrum
from jaxcov._derivatives.hessian.estimate import ElementErrors, Estimate
from jaxcov._linalg.arrays import EPS, Array, diagonals, outer
from jaxcov._linalg.dense import DenseFactor, threads_for

ROUNDING = 4 * EPS  # of a row's absolute sum: the backward error of the factorisation

_MIN_SIZE = 32  # below this, eigenvectors cost nothing
_MAX_SHARE = 0.1  # of the errors in all curvatures together; beyond it some mode needs a look


class CholeskyInverse(NamedTuple):
    """The inverse `cov` of a matrix H, whose error is at most a diagonal matrix W.

    `share` is trace(W H^-1). No curvature is wrong by more than this part of itself, so the terms
    of second and higher order multiply a first-order error by at most 1 / (1 - share).
    """

    factor: DenseFactor
    cov: Array
    share: float

    @classmethod
    def of(cls, matrix: Array, row_errors: Array) -> "CholeskyInverse | None":
        """`row_errors` is the diagonal of W. Returns None unless H, overwritten, is definite."""
        if (factor := DenseFactor.of(matrix)) is None:
            return None
        cov = factor.covariance()
        return cls(factor, cov, float(row_errors @ np.diagonal(cov)))


def factorise_by_cholesky(
    estimate: Estimate, diagonal: Array
) -> tuple[EigenFactorisation, float] | None:
    """Factorise one fit's Hessian, and bound its least eigenvalue from below.

    With H = L L', the columns of L'^-1 have unit curvature and do not interact, so they serve as
    the modes. Returns None for a batch, a small matrix, or one that is not clearly definite.
    """
    (fits, size), errors = estimate.scale.shape, estimate.errors
    if fits > 1 or size < _MIN_SIZE or not isinstance(errors, ElementErrors):
        return None
    scale = estimate.scale[0]
    matrix = estimate.matrix[0] / outer(scale)
    rounding = ROUNDING * np.abs(matrix).sum(axis=1)
    # No error matrix exceeds the diagonal matrix of its rows' absolute sums.
    row_errors = errors.elements[0] @ (1 / scale) / scale + rounding
    with threads_for(size):
        inverse = CholeskyInverse.of(matrix, row_errors)
        if inverse is None or not inverse.share < _MAX_SHARE:
            return None
        cov, squares = inverse.cov, inverse.factor.inverse**2
        # To first order the variance of coordinate i changes by s' dH s, with s column i of H^-1.
        columns = (cov / scale[:, None])[None]
        change = errors.between(columns, columns) + rounding @ cov**2
        least_eigenvalue = float(1 / min(np.linalg.norm(cov), np.linalg.norm(cov, np.inf)))
    vectors = (inverse.factor.inverse / scale[:, None])[None]
    ones, none = np.ones((1, size)), np.zeros((1, size), dtype=bool)
    eigen = Eigen(ones, vectors, (row_errors @ squares)[None])
    spectrum = Spectrum(
        modes=diagonals(estimate.basis)[..., None] * vectors,
        curvature=ones,
        curvature_error=eigen.errors,
        slope=estimate.slope @ vectors[0],
        slope_error=np.sqrt((estimate.slope_error / scale) ** 2 @ squares),
        negligible=FLAT_FLOOR * squares.sum(axis=0)[None],
        flat=none,
        negative=none,
        null_error=0 * ones,
        stderr_rel_error=change / (2 * diagonals(cov) * (1 - inverse.share)) + 2 * EPS,
        failed=none,
    )
    floor, on_ridge = np.array([FLAT_FLOOR]), np.array([False])
    return EigenFactorisation(spectrum, eigen, diagonal, floor, on_ridge), least_eigenvalue
