"""Measures again where inversion magnifies the error.

An error e in the elements of a unit-diagonal Hessian is a relative error e / lambda in a mode
whose eigenvalue is lambda. A difference along that mode, with a step of one standard error, has a
relative error of e alone. Baker calls this polishing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxcov._covariance.dense_factorisation import Eigen, Spectrum
from jaxcov._covariance.measurement import Accuracy
from jaxcov._covariance.sparse_factorisation import TriangularFactorisation
from jaxcov._derivatives.hessian.axes import Axes, measure_axes
from jaxcov._derivatives.hessian.estimate import ElementErrors, Errors, Estimate
from jaxcov._derivatives.hessian.matrix import measure_matrix
from jaxcov._derivatives.lines import BasePoint, Lines
from jaxcov._linalg.arrays import Array, Stream, diagonal_matrices, irregular, outer, transposed
from jaxcov._linalg.sparse import CorrectedFactor, find_soft_subspace
from jaxcov._thresholds import RESOLVED, SIGNIFICANT

MAX_GROWTH = 5  # levels by which a mode's step may exceed its predicted standard error
SOFT_ERROR = 10  # times the typical error: a mode whose error is less has little to gain
_UNKNOWN = 1e3  # an error larger than any eigenvalue, for a block that could not be measured
_CRAMPED = 10  # a new error this many times the old means that an edge left the mode no room


def measure_modes(base: BasePoint, directions: Array, tolerance: float) -> Axes:
    """Measure along directions (fits, k, n) that are already about one standard error long."""
    lines = Lines(base, directions)
    return measure_axes(lines, np.full(len(lines.every), MAX_GROWTH), tolerance)


def measure_block(base: BasePoint, directions: Array, accuracy: Accuracy) -> tuple[Array, Array]:
    """Measure D H D' for the rows D (k, n) of one fit. Returns it, and each element's error."""
    block, steps, _ = _measure_on_modes(base, directions[None].copy(), accuracy.element)
    errors = np.where(outer(~block.failed), block.elementwise.elements, np.inf)
    return (block.matrix / outer(steps))[0], (errors / np.abs(outer(steps)))[0]


def _measure_on_modes(
    base: BasePoint, directions: Array, tolerance: float
) -> tuple[Estimate, Array, Axes]:
    """Measure the whole matrix on these directions, with its steps (fits, k) in their units."""
    axes = measure_modes(base, directions, tolerance)
    block = measure_matrix(axes, tolerance, sparse=False)
    return block, np.sum(block.basis * directions, axis=2) / np.sum(directions**2, axis=2), axes


def whitening_basis(spectrum: Spectrum, near_edge: Array) -> Array:
    """Return a basis, as rows (fits, n, n), in which the Hessian is near the identity.

    A parameter that is `near_edge` moves along one direction only, which no other such
    parameter shares. Each direction then keeps an open side.
    """
    columns = spectrum.modes * spectrum.step_length[:, None, :]
    for fit in np.flatnonzero(near_edge.any(axis=1)):
        rows = np.flatnonzero(near_edge[fit])
        rotation, triangle = np.linalg.qr(columns[fit, rows].T, mode="complete")
        separate = np.linalg.pinv(triangle[: len(rows)]).T
        rotation[:, : len(rows)] = rotation[:, : len(rows)] @ (
            separate / np.linalg.norm(separate, axis=0)
        )
        columns[fit] = columns[fit] @ rotation
        columns[fit, rows] *= np.eye(len(rows), columns.shape[2])
    return np.ascontiguousarray(transposed(columns))


@dataclass(frozen=True)
class _PatchedErrors:
    """The errors of a matrix whose block on some eigenvectors was measured again.

    With P the projection on them, the `old` error E leaves a' E b - a' P E P b.
    """

    old: Errors
    vectors: Array  # the eigenvectors, as columns
    dual: Array  # rows that give a vector's coordinates along them
    new: Errors
    to_new: Array  # rows that give it in the steps of the new measurement
    second_order: Array | float = 0.0

    def between(self, a: Array, b: Array) -> Array:
        soft_a, soft_b = self.dual @ a, self.dual @ b
        inside_a, inside_b = self.vectors @ soft_a, self.vectors @ soft_b
        if a is b:
            left = self.old.between(a - inside_a, a + inside_a)
        else:
            left = self.old.between(a - inside_a, b) + self.old.between(inside_a, b - inside_b)
        fresh = self.new.between(self.to_new @ a, self.to_new @ b)
        overlap = np.linalg.norm(soft_a, axis=1) * np.linalg.norm(soft_b, axis=1)
        return left + fresh + self.second_order * overlap


def polish_block(
    base: BasePoint,
    estimate: Estimate,
    eigen: Eigen,
    spectrum: Spectrum,
    chosen: Array,
    tolerance: float,
) -> tuple[Estimate, Axes]:
    """Measure V' H V again for the `chosen` modes V (fits, k), and patch the estimate with it.

    With D the rows dual to V, the new matrix is H + D' (measured - V' H V) D.
    """
    lengths = np.take_along_axis(spectrum.step_length, chosen, axis=1)
    modes = np.take_along_axis(spectrum.modes, chosen[:, None, :], axis=2)
    directions = transposed(modes * lengths[:, None, :]).copy()
    block, steps, axes = _measure_on_modes(base, directions, tolerance)
    steps = steps * lengths

    vectors = np.take_along_axis(eigen.vectors, chosen[:, None, :], axis=2)
    dual = transposed(vectors * estimate.scale[..., None] ** 2)
    before = diagonal_matrices(np.take_along_axis(eigen.values, chosen, axis=1))
    matrix = estimate.matrix + transposed(dual) @ (block.matrix / outer(steps) - before) @ dual
    # The old errors still tilt the modes, which adds to their curvature at second order.
    others = np.abs(eigen.values)
    np.put_along_axis(others, chosen, np.inf, axis=1)
    tilt = np.take_along_axis(eigen.errors, chosen, axis=1).max(axis=1)
    second_order = tilt * np.sum(eigen.errors / others, axis=1)
    second_order = np.where(block.failed.any(axis=1), _UNKNOWN, second_order)[:, None]
    errors = _PatchedErrors(
        estimate.errors, vectors, dual, block.errors, dual / steps[..., None], second_order
    )
    correction = block.slope / steps - np.take_along_axis(spectrum.slope, chosen, axis=1)
    slope = estimate.slope + np.einsum("bk,bkn->bn", correction * (block.slope_error > 0), dual)
    return replace(estimate, matrix=matrix, errors=errors, slope=slope), axes


def polish_eigenvalues(
    base: BasePoint, estimate: Estimate, eigen: Eigen, spectrum: Spectrum, tolerance: float
) -> tuple[Estimate, Eigen, Axes]:
    """Measure every eigenvalue again and keep the eigenvectors, as the paper does."""
    lengths = spectrum.step_length
    axes = measure_modes(base, transposed(spectrum.modes * lengths[:, None, :]).copy(), tolerance)
    values, errors = (
        a.reshape(lengths.shape) / lengths**2 for a in (axes.curvature.value, axes.curvature.error)
    )
    measured = errors <= _CRAMPED * eigen.errors
    values = np.where(measured, values, eigen.values)
    errors = np.where(measured, errors, eigen.errors)
    # The old errors still tilt each mode towards the others.
    tilts = eigen.errors / np.maximum(np.abs(values), eigen.errors)
    errors = errors + eigen.errors * np.minimum(tilts.sum(axis=1, keepdims=True) - tilts, 1)
    dual = transposed(eigen.vectors * estimate.scale[..., None] ** 2)
    matrix = transposed(dual) @ (values[..., None] * dual)
    # The elements between modes keep their old errors, which only the softest mode is clear of.
    new = ElementErrors(diagonal_matrices(errors), np.zeros(matrix.shape))
    patched = _PatchedErrors(estimate.errors, eigen.vectors[..., :1], dual[:, :1], new, dual)
    polished = replace(estimate, matrix=matrix, errors=patched)
    return polished, Eigen(values, eigen.vectors, errors), axes


# The same for an ill-conditioned sparse Hessian, whose factor has no eigenvectors to measure along.
#
# H has a unit diagonal and an error of at most W, a diagonal matrix. M is H, or H + cW if the
# errors leave the definiteness of H in doubt. The directions that the errors harm most solve W v =
# t M v with the largest t, which bounds the relative error of the curvature along v. A few of them,
# V, are found by subspace iteration, the block G = V' H V is measured from the function, and
#
#     covariance = M^-1 + V (G^-1 - I) V'.
#
# If G is clearly definite, the directions that seemed flat or downward were only ill-conditioned.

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
    uniform = np.abs(irregular(_SPOT_CHECKS, Stream.SPOT_CHECKS)) - 1
    which = varying[(uniform * len(varying)).astype(int)]
    rows = factorisation.hessian.basis[which].toarray().T * factorisation.kept[:, None]
    solved = np.sum(rows * factorisation.factor.solve(rows), axis=0)
    return _SPOT_MARGIN * float(np.abs(solved / variances[which] - 1).max())
