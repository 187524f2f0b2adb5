"""Measures again where inversion magnifies the error.

An error e in the elements of a unit-diagonal Hessian is a relative error e / lambda in a mode
whose eigenvalue is lambda. A difference along that mode, with a step of one standard error, has a
relative error of e alone. Baker calls this polishing.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxcov._covariance.factorisation.eigen import Eigen, Spectrum
from jaxcov._covariance.measurement import Accuracy
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.hessian.axes import Axes, measure_axes
from jaxcov._derivatives.hessian.estimate import Errors, Estimate
from jaxcov._derivatives.hessian.matrix import measure_matrix
from jaxcov._linalg.arrays import Array, diagonal_matrices, outer, transposed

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


def _outside_block(old: Errors, a: Array, b: Array, inside_a: Array, inside_b: Array) -> Array:
    """Bound a' E b - a' P E P b, the part of the error E that a new block P leaves."""
    if a is b:
        return old.between(a - inside_a, a + inside_a)
    return old.between(a - inside_a, b) + old.between(inside_a, b - inside_b)


@dataclass(frozen=True)
class _PatchedErrors:
    """The errors of a matrix whose block on some eigenvectors was measured again."""

    old: Errors
    new: Errors
    vectors: Array  # the eigenvectors, as columns
    dual: Array  # rows that give a vector's coordinates along them
    to_block: Array  # from those coordinates to the steps of the new measurement
    second_order: Array

    def between(self, a: Array, b: Array) -> Array:
        soft_a, soft_b = self.dual @ a, self.dual @ b
        remaining = _outside_block(self.old, a, b, self.vectors @ soft_a, self.vectors @ soft_b)
        fresh = self.new.between(soft_a * self.to_block, soft_b * self.to_block)
        overlap = np.linalg.norm(soft_a, axis=1) * np.linalg.norm(soft_b, axis=1)
        return remaining + fresh + self.second_order * overlap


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
        estimate.errors, block.errors, vectors, dual, 1 / steps[..., None], second_order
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
    values, errors = (
        np.where(measured, values, eigen.values),
        np.where(measured, errors, eigen.errors),
    )
    # The old errors still tilt each mode towards the others.
    tilts = eigen.errors / np.maximum(np.abs(values), eigen.errors)
    errors = errors + eigen.errors * np.minimum(tilts.sum(axis=1, keepdims=True) - tilts, 1)
    dual = transposed(eigen.vectors * estimate.scale[..., None] ** 2)
    matrix = transposed(dual) @ (values[..., None] * dual)
    polished = _EigenvalueErrors(estimate.errors, eigen.vectors, dual, errors)
    return (
        replace(estimate, matrix=matrix, errors=polished),
        Eigen(values, eigen.vectors, errors),
        axes,
    )


@dataclass(frozen=True)
class _EigenvalueErrors:
    """New errors in every eigenvalue, and the old ones except along the softest mode."""

    old: Errors
    vectors: Array
    dual: Array
    errors: Array

    def between(self, a: Array, b: Array) -> Array:
        along_a, along_b = self.dual @ a, self.dual @ b
        inside_a, inside_b = (self.vectors[..., :1] * along[:, :1] for along in (along_a, along_b))
        remaining = _outside_block(self.old, a, b, inside_a, inside_b)
        return remaining + np.sum(np.abs(along_a * along_b) * self.errors[..., None], axis=1)
