"""Polishes an ill-conditioned sparse Hessian, whose factor has no eigenvectors to measure along.

H has a unit diagonal and an error of at most W, a diagonal matrix. M is H, or H + cW if the errors
leave the definiteness of H in doubt. The directions that the errors harm most solve W v = t M v
with the largest t, which bounds the relative error of the curvature along v. A few of them, V,
are found by subspace iteration, the block G = V' H V is measured from the function, and

    covariance = M^-1 + V (G^-1 - I) V'.

If G is clearly definite, the directions that seemed flat or downward were only ill-conditioned.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxcov._covariance.factorisation.triangular import TriangularFactorisation
from jaxcov._covariance.polish import SOFT_ERROR
from jaxcov._derivatives.differences.ladder import RESOLVED, SIGNIFICANT
from jaxcov._linalg.arrays import Array, Stream, irregular
from jaxcov._linalg.low_rank import CorrectedFactor, find_soft_subspace

_MAX_MODES = 32  # their block takes about four thousand evaluations
_SPARE_MODES = 8  # found beside them, to speed the iteration and to show how soft the rest is
_SHIFT = 4  # c; the bound on the variances needs M - 2W to be definite
_RITZ_MARGIN = 2  # subspace iteration approaches each t from below
_MAX_FLAT_CURVATURE = 1e-4  # of M's; what exceeds this is not called flat, however uncertain
_MAX_SHARE = 0.9  # keeps a bound finite where its second-order terms do not converge
_SPOT_CHECKS = 8  # variances that are also found by a solve, to measure the selected inverse
_SPOT_MARGIN = 10  # so few checks can understate the worst rounding error

# Given directions as rows (k, n), returns the curvature (k, k) between them, and its error bound.
BlockMeasurement = Callable[[Array], tuple[Array, Array]]


def polish_soft_subspace(
    first: TriangularFactorisation, measure_block: BlockMeasurement, rtol: float
) -> TriangularFactorisation:
    """Return `first` itself if it meets `rtol`, or if measuring again does not improve on it."""
    nullity = int(first.flat.pivots.sum() + first.downhill.pivots.sum())
    if not nullity and first.parameter_errors.max() <= rtol:
        return first
    hessian, kept, shift = first.hessian, ~first.held, _SHIFT if nullity else 0
    shifted = first
    if nullity:
        if hessian.factorise((shift - 2) * hessian.errors, kept) is None:
            return first  # it curves downwards by more than its errors could explain
        matrix = hessian.shift(shift * hessian.errors, kept)
        shifted = first.of(first.problem, hessian._replace(matrix=matrix), first.held)
    size = min(_MAX_MODES + _SPARE_MODES, int(kept.sum()))
    harm, vectors, dual = find_soft_subspace(shifted.factor, hessian.errors * kept, size)
    worthwhile = harm > max(rtol**2, SOFT_ERROR * float(np.median(hessian.errors)))
    count = min(int(worthwhile.sum()), _MAX_MODES, size - 1)
    if not count or not (nullity or harm[0] > SOFT_ERROR * harm[count]):
        return first  # the errors harm too many directions alike for a few to be worth measuring
    harm, harm_of_rest = harm[:count], _RITZ_MARGIN * harm[count]
    vectors, dual = vectors[:, :count], dual[:, :count]

    block, block_error = measure_block((hessian.units[:, None] * vectors).T)
    if not np.isfinite(block + block_error).all():
        return first
    curvatures, rotation = np.linalg.eigh(block)
    measurement_errors = np.sum(np.abs(rotation) * (block_error @ np.abs(rotation)), axis=0)
    # The error E = H - M is at most (1 + c) W. It tilts V, which adds to G at second order.
    tilts = (1 + shift) ** 2 * harm_of_rest * (harm @ rotation**2)
    floor = RESOLVED * measurement_errors + np.minimum(SIGNIFICANT * tilts, _MAX_FLAT_CURVATURE)
    if not (curvatures > floor).all():
        return first

    # Column i of the covariance is s = V a + r, and its variance changes by s' E s.
    root, parts = rotation / np.sqrt(curvatures), hessian.basis @ vectors
    rest = np.maximum(shifted.variances - np.sum(parts**2, axis=1), 0)
    weights = parts @ root @ root.T
    in_soft = weights**2 @ harm  # a' V' W V a
    in_rest = np.minimum(shifted.variance_errors, harm_of_rest * rest)  # r' W r
    errors = np.sum(np.abs(weights) * (np.abs(weights) @ block_error), axis=1)
    errors += (1 + shift) * (2 * np.sqrt(in_soft * in_rest) + in_rest)
    errors += (1 + shift) ** 2 * harm_of_rest * in_soft
    errors /= 1 - min(float(np.max((measurement_errors + tilts) / curvatures)), _MAX_SHARE)
    polished = replace(
        shifted,
        factor=CorrectedFactor(shifted.factor, vectors, dual, vectors @ root),
        variances=rest + np.sum((parts @ root) ** 2, axis=1),
        variance_errors=errors + _measure_rounding(shifted) * shifted.variances,
    )
    is_better = nullity or polished.parameter_errors.max() < first.parameter_errors.max()
    return polished if is_better else first


def _measure_rounding(factorisation: TriangularFactorisation) -> float:
    """Bound the relative rounding error of the selected inverse, which polishing does not cure."""
    variances = factorisation.variances
    varying = np.flatnonzero(variances > 0)
    which = varying[
        ((np.abs(irregular(_SPOT_CHECKS, Stream.SPOT_CHECKS)) - 1) * len(varying)).astype(int)
    ]
    rows = factorisation.hessian.basis[which].toarray().T * factorisation.kept[:, None]
    solved = np.sum(rows * factorisation.factor.solve(rows), axis=0)
    return _SPOT_MARGIN * float(np.abs(solved / variances[which] - 1).max())
