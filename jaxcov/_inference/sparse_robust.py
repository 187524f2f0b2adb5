"""The robust variances of a sparse result: the diagonal of B H^-1 S'S H^-1 B'."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcov._covariance.result.sparse import SparseCovariance, SparseSpread
from jaxcov._linalg.arrays import EPS, Array
from jaxcov._linalg.fill import MAX_WORK, fills_in
from jaxcov._linalg.sparse import SparseFactor, largest_eigenvalue, on_pattern, variances
from jaxcov._problem.chart import Chart

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MAX_ENTRIES = 2e7  # in each of the four factors that a derivative needs
_MAX_PRODUCTS = 10 * _MAX_ENTRIES  # in forming S'S; many of them fall on the same entry
_FEW_ROWS = 1000  # of scores: so many solves cost less than four factors and their inverses
_STEP = 2.0**-10  # relative to H; it balances truncation against rounding
_NEXT_TERM = 1e-4  # of the term that extrapolation removed, generously: (2 _STEP)^2 is 4e-6
_ROUNDINGS = 16  # in one entry of an inverse, before its condition number


def sparse_robust(
    bread: SparseCovariance, scores: "csr_array", errors: "csr_array", chart: Chart
) -> tuple[SparseSpread, Array]:
    """The spread, and for each standard error a bound on what the scores add to its error."""
    from scipy.sparse import csr_array, diags_array, hstack

    spread = bread._spread
    size = scores.shape[1]
    units = (spread.basis[:, :size] * bread._basis).sum(axis=0) / (bread._basis**2).sum(axis=0)
    # A factor that has been polished has a few coordinates beyond those of the problem.
    further = scores @ chart.moves_to_coordinates(spread.basis[:, size:].toarray(), 0)
    scores = hstack([scores @ diags_array(units), csr_array(further)], format="csr")
    errors = errors @ diags_array(units)
    softness = 2 * largest_eigenvalue(spread.triangle.solve, scores.shape[1])
    robust, error = _by_derivative(spread, scores, softness) or (_by_solves(spread, scores), 0)
    sizes = abs(errors)
    norm = min(
        np.linalg.norm(sizes.data), np.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max())
    )
    robust = np.maximum(robust, error)
    absolute = norm * np.sqrt(softness * spread.variances) + error / np.sqrt(robust) / 2
    return spread._replace(scores=scores, variances=robust), np.where(robust > 0, absolute, 0)


def _by_solves(spread: SparseSpread, scores: "csr_array") -> Array:
    total, width = np.zeros(len(spread.limit)), spread.block_rows
    for start in range(0, scores.shape[0], width):
        influence = spread.basis @ spread.triangle.solve(scores[start : start + width].toarray().T)
        total += np.sum(influence**2, axis=1)
    return total


def _by_derivative(
    spread: SparseSpread, scores: "csr_array", softness: float
) -> tuple[Array, Array] | None:
    """H^-1 M H^-1 is the derivative of (H - t M)^-1 at t = 0, so selected inverses give it.

    None if there are few scores, if the factor has been polished, or if
    M = S'S would fill the factor in.
    """
    if scores.shape[0] <= _FEW_ROWS or np.sum(np.diff(scores.indptr) ** 2.0) > _MAX_PRODUCTS:
        return None
    if np.isinf(spread.triangle.diagonal).any():
        return None
    hessian, meat = spread.triangle.matrix(), scores.T @ scores
    pattern = abs(hessian) + abs(meat) + abs(spread.basis).T @ abs(spread.basis)
    if not meat.nnz or fills_in(pattern.tocsr(), MAX_WORK, _MAX_ENTRIES):
        return None
    step = _STEP / largest_eigenvalue(lambda v: spread.triangle.solve(meat @ v), meat.shape[0])
    factors = [
        SparseFactor.of(on_pattern(hessian - k * step * meat, pattern)) for k in (1, -1, 2, -2)
    ]
    found = variances(factors, spread.basis)
    narrow, wide = (found[0] - found[1]) / (2 * step), (found[2] - found[3]) / (4 * step)
    rounding = _ROUNDINGS * EPS * softness * spread.variances / step
    return (4 * narrow - wide) / 3, _NEXT_TERM * np.abs(narrow - wide) + rounding
