"""Inverts a well-conditioned Hessian through its Cholesky factor, with no eigenvectors.

The columns of the factor's inverse are directions of unit curvature that do not interact, so
they serve as the modes of a `Spectrum`.
"""

import numpy as np

from jaxcov._covariance.factorisation.convergence import may_be_unsteady
from jaxcov._covariance.factorisation.spectrum import FLAT_FLOOR, Eigen, Spectrum
from jaxcov._derivatives.hessian.estimate import ElementErrors, Estimate
from jaxcov._linalg.arrays import EPS, diagonals, outer
from jaxcov._linalg.dense import DenseFactor
from jaxcov._linalg.threads import threads_for

_LEAST_SIZE = 32  # below this, eigenvectors cost nothing
ROUNDING = 4 * EPS  # of a row's absolute sum: the backward error of the factorisation
_WELL_CONDITIONED = 0.1  # the most that the errors may be of all curvatures together


def invert_by_cholesky(estimate: Estimate, rtol: float) -> tuple[Eigen, Spectrum] | None:
    """For one fit along the coordinate axes. None if it needs a closer look, or misses `rtol`."""
    fits, size = estimate.scale.shape
    if fits > 1 or size < _LEAST_SIZE or not isinstance(estimate.errors, ElementErrors):
        return None
    with threads_for(size):
        return _inverted(estimate, estimate.errors, rtol)


def _inverted(
    estimate: Estimate, errors: ElementErrors, rtol: float
) -> tuple[Eigen, Spectrum] | None:
    scale, size = estimate.scale[0], estimate.scale.shape[1]
    matrix = estimate.matrix[0] / outer(scale)
    rounding = ROUNDING * np.abs(matrix).sum(axis=1)
    if (factor := DenseFactor.of(matrix)) is None:
        return None
    cov = factor.covariance()
    least = 1 / min(np.linalg.norm(cov), np.linalg.norm(cov, np.inf))  # at most any eigenvalue
    distance, doubt = (np.linalg.norm(a / scale) for a in (estimate.slope, estimate.slope_error))
    # No error matrix exceeds the diagonal matrix of its rows' absolute sums.
    row_errors = errors.elements[0] @ (1 / scale) / scale + rounding
    squares = factor.inverse**2
    mode_errors = row_errors @ squares
    if not mode_errors.sum() < _WELL_CONDITIONED or may_be_unsteady(least, distance, doubt):
        return None

    # To first order the variance of parameter i changes by s' dH s, with s column i of H^-1.
    columns = (cov / scale[:, None])[None]
    change = errors.between(columns, columns) + rounding @ cov**2
    relative = change / (2 * diagonals(cov) * (1 - mode_errors.sum())) + 2 * EPS
    if not relative.max() <= rtol:
        return None
    vectors = (factor.inverse / scale[:, None])[None]
    ones, none = np.ones((1, size)), np.zeros((1, size), dtype=bool)
    spectrum = Spectrum(
        modes=diagonals(estimate.frame)[..., None] * vectors,
        curvature=ones,
        curvature_error=mode_errors[None],
        slope=estimate.slope @ vectors[0],
        slope_error=np.sqrt((estimate.slope_error / scale) ** 2 @ squares),
        negligible=FLAT_FLOOR * squares.sum(axis=0)[None],
        flat=none,
        negative=none,
        null_error=0 * ones,
        stderr_rel_error=relative,
        failed=none,
    )
    return Eigen(ones, vectors, mode_errors[None]), spectrum
