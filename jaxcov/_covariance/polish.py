"""Measures again where inversion magnifies the error.

An error e in the elements of a unit-diagonal Hessian is a relative error e / lambda in a mode
whose eigenvalue is lambda. A difference along that mode, with a step of one standard error, has a
relative error of e alone. Baker calls this polishing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np

from jaxcov._covariance.dense_factorisation import (
    Eigen,
    EigenFactorisation,
    Spectrum,
    chief_coordinates,
    invert,
)
from jaxcov._covariance.measurement import Accuracy, Measurement
from jaxcov._covariance.solution import Factorisation
from jaxcov._covariance.sparse_factorisation import TriangularFactorisation
from jaxcov._derivatives.hessian.axes import Axes, measure_axes
from jaxcov._derivatives.hessian.estimate import ElementErrors, Errors, Estimate
from jaxcov._derivatives.hessian.matrix import measure_matrix
from jaxcov._derivatives.lines import BasePoint, Lines
from jaxcov._linalg.arrays import (
    TINY,
    Array,
    Stream,
    diagonal_matrices,
    irregular,
    outer,
    transposed,
)
from jaxcov._linalg.sparse import CorrectedFactor, find_soft_subspace, largest_eigenvalue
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


# Measuring again also tells a small curvature from one that would vanish at the exact minimum.
#
# If only a * b is identified, the minima form a curved ridge. Just beside the ridge the Hessian has
# a small eigenvalue that is real, but is due to the optimiser's tolerance alone. So where a soft
# mode could be of that kind, it is measured again after a Newton step. A dense Hessian is costly
# and has modes, so only those are measured. A sparse one is cheap and has none, so all of it is.

_SOFT = 0.05  # a larger eigenvalue of the unit-diagonal Hessian is not due to a near miss
_BENDING = 30  # the most that an eigenvalue plausibly changes over one standard error
_MIN_SHARE = 1e-5  # of a unit rise; a curvature that explains more is real at any location
_MIN_DAMPING = 1e-8  # keeps the step finite where the slope is exactly zero
_VANISHING = 4  # a curvature that one Newton step divides by this is on its way to zero
_CHANGING = 10  # a change of one part in this many moves a standard error by 5%
_TOLERANCE = 1e-10  # of the rise, of which the curvature in question may be a tiny part
_JUST_ABOVE = 1.01  # puts the floor clear of a vanishing eigenvalue's rounding
_NEWTON_STEPS = 3  # each squares the distance to a ridge, and the curvature along it
_STEP = 0.1  # standard errors: small beside any bend, and cubed still far above rounding
_MIXTURES = 3  # of the curved directions, which together stand for them all
_SAFETY = 5  # so few mixtures can understate the bending several times
_RIDGE_WEIGHT = 0.25  # conditional standard errors, within which a curved ridge is still near
_CORNERS = np.array(list(product((1.0, -1.0), repeat=3)))


def may_vanish(eigenvalue: Any, distance: Any, doubt: Any) -> Any:
    """Tell whether an eigenvalue could be due to a gradient of this length, with this error."""
    return (eigenvalue < _BENDING * (distance + doubt)) & (eigenvalue < _SOFT) & (distance < 1)


def may_be_beside_ridge(measurement: Measurement, solve: Callable[[Array], Array]) -> bool:
    """As `may_vanish`, for the softest mode of one fit. Beside an edge, no step can test it.

    `solve` multiplies columns by the inverse of its unit-diagonal Hessian.
    """
    estimate = measurement.estimate
    distance, doubt = (
        np.linalg.norm(each / estimate.scale) for each in (estimate.slope, estimate.slope_error)
    )
    least = 1 / (2 * largest_eigenvalue(solve, estimate.scale.size))  # this errs on the low side
    return not measurement.findings.near_edge.any() and bool(may_vanish(least, distance, doubt))


def check_soft_modes(
    base: BasePoint, measurement: Measurement, modal: EigenFactorisation
) -> tuple[EigenFactorisation, Array]:
    """Count vanishing modes as flat, and flag the coordinates (fits, n) of changing ones."""
    vanishing, changing = _follow_soft_modes(base, modal.spectrum, measurement.findings.near_edge)
    if vanishing.any():
        largest = np.where(vanishing, np.abs(modal.eigen.values), 0).max(axis=1)
        floor = np.maximum(modal.floor, _JUST_ABOVE * largest)
        spectrum = invert(measurement.dense, modal.eigen, modal.diagonal, floor)
        on_ridge = np.asarray(vanishing.any(axis=1))
        parts = np.linalg.norm(
            spectrum.modes * (spectrum.flat & on_ridge[:, None])[:, None], axis=2
        )
        doubt = _off_ridge_error(parts, np.linalg.norm(spectrum.factor, axis=2))
        spectrum = spectrum._replace(stderr_rel_error=spectrum.stderr_rel_error + doubt)
        modal = replace(modal, spectrum=spectrum, floor=floor, on_ridge=on_ridge)
    modes, flat = transposed(modal.spectrum.modes), modal.spectrum.flat
    return modal, chief_coordinates(modes, changing & ~flat, modal.diagonal)


def _off_ridge_error(parts: Array, stderr: Array) -> Array:
    """Bound the relative error of a standard error that is measured beside a ridge, not on it.

    On the ridge, a parameter that is determined has no part in the flat directions. Beside it,
    both that part and the error grow in proportion to the distance.
    """
    return np.divide(parts, stderr, np.zeros(parts.shape), where=stderr > 0)


def _follow_soft_modes(
    base: BasePoint, spectrum: Spectrum, near_edge: Array
) -> tuple[Array, Array]:
    """Flag the modes whose curvature vanishes over a Newton step, and those whose changes."""
    size, slope = np.abs(spectrum.curvature), spectrum.slope
    distance, doubt = (
        np.linalg.norm(a, axis=1, keepdims=True) for a in (slope, spectrum.slope_error)
    )
    suspect = may_vanish(size, distance, doubt + spectrum.curvature_error / _BENDING)
    suspect &= ~near_edge.any(axis=1, keepdims=True)
    vanishing, changing = np.zeros_like(suspect), np.zeros_like(suspect)
    fit = np.flatnonzero(suspect.any(axis=1))
    if not fit.size:
        return vanishing, changing
    chosen = fit[:, None], np.argsort(size[fit], axis=1)[:, : suspect.sum(axis=1).max()]
    directions = (transposed(spectrum.modes) * spectrum.step_length[..., None])[chosen]
    # Damping keeps the step off the soft modes, where a straight line would leave the ridge.
    damped = -slope * size / (size**2 + np.maximum(distance, _MIN_DAMPING) ** 2)
    step = np.einsum("bim,bm->bi", spectrum.modes[fit], damped[fit])
    here = base.only(fit)
    axes = measure_modes(here, directions, _TOLERANCE)
    before = axes.curvature
    after = measure_modes(here.moved_to(here.origin + step), directions, _TOLERANCE).curvature
    old = np.abs(before.value)
    change = np.abs(after.value - before.value) - before.error - after.error
    change = np.where(old > SIGNIFICANT * before.error, change, 0)
    # The share of the curvature in a unit rise is also the distance, in standard errors, to where
    # that curvature is zero. The minimum may be there, if it is not located better than that.
    unlocated = axes.quadratic_share < np.minimum(RESOLVED * doubt[fit], _MIN_SHARE).repeat(
        directions.shape[1]
    )
    gone = unlocated | (np.abs(after.value) < old / _VANISHING) & (change > 0)
    vanishing[chosen] = suspect[chosen] & gone.reshape(len(fit), -1)
    changing[chosen] = suspect[chosen] & (~gone & (change > old / _CHANGING)).reshape(len(fit), -1)
    return vanishing, changing


def check_soft_pivots(
    base: BasePoint,
    first: TriangularFactorisation,
    factorise_at: Callable[[BasePoint], TriangularFactorisation],
) -> tuple[TriangularFactorisation, Array]:
    """As `check_soft_modes`, by measuring and factorising the whole matrix after each step."""
    later, no_edges = first, np.zeros((1, len(first.kept)), dtype=int)
    changed = np.zeros(len(first.variances), dtype=bool)
    for _ in range(_NEWTON_STEPS):
        step, length = later.newton_step(no_edges)
        if length[0] >= 1 or np.isnan((base := base.moved_to(base.origin + step)).value[0]):
            break
        previous, later = later, factorise_at(base)
        if later.kept.sum() < first.kept.sum():  # a pivot has gone to zero, or through it
            flat = ~(later.kept | first.held | first.downhill.pivots)
            ridge = first.of(first.problem, first.hessian, first.held, flat)
            parts = np.linalg.norm(first.hessian.basis @ ridge.flat.mixtures, axis=1)
            doubt = 2 * ridge.variances * _off_ridge_error(parts, np.sqrt(ridge.variances))
            return replace(ridge, variance_errors=ridge.variance_errors + doubt), no_edges != 0
        growth = later.variances / previous.variances
        errors = 2 * (previous.parameter_errors + later.parameter_errors)
        changed |= np.abs(growth - 1) > 1 / _CHANGING + errors
        if not (growth > _VANISHING).any():
            break
    return first, changed[None, first.problem.free]


def allow_for_bending(base: BasePoint, factorisation: Factorisation) -> Factorisation:
    """Widen the error of the flat directions by how far they may be turned from their ridge.

    If f is constant along v(x), then H v = -(Dv)' g. So the Hessian's flat direction misses v by
    the gradient times the ridge's bending, which third differences show. Without this allowance,
    a parameter that is determined would seem to take part in the flat direction.

    In standard errors, the allowance is the bending times the distance to the ridge.
    """
    if isinstance(factorisation, EigenFactorisation):
        return _allow_in_modes(base, factorisation)
    return _allow_in_pivots(base, factorisation)


def _allow_in_modes(base: BasePoint, modal: EigenFactorisation) -> EigenFactorisation:
    spectrum = modal.spectrum
    if not (fit := np.flatnonzero(spectrum.flat.any(axis=1) & spectrum.positive.any(axis=1))).size:
        return modal
    own = spectrum.take(fit)
    factor, root = own.factor, np.sqrt(np.where(own.positive, own.curvature, np.inf))
    white = np.copysign(np.abs(own.slope) + own.slope_error, own.slope) / root
    distance = np.linalg.norm(white, axis=1)
    towards = np.einsum("bim,bm->bi", factor, white / distance.clip(TINY)[:, None])
    # Flat modes come in any length. In one conditional standard error the ridge is still near.
    weights = own.flat * own.step_length * np.sign(irregular(root.shape[1], Stream.MODE_SIGNS))
    along = np.einsum("bim,bm->bi", own.modes, weights)
    least = np.where(own.flat, own.step_length, np.inf).min(axis=1)
    bending = _measure_bending(base.only(fit), towards, along, factor @ _white_probes(base))
    null_error = spectrum.null_error.copy()
    null_error[fit] += (distance * bending / least)[:, None] * np.linalg.norm(factor, axis=2)
    return replace(modal, spectrum=spectrum._replace(null_error=null_error))


def _allow_in_pivots(base: BasePoint, found: TriangularFactorisation) -> TriangularFactorisation:
    hessian, kept, units = found.hessian, found.kept, found.hessian.units
    if not (found.flat.pivots.any() and kept.any()):
        return found
    slope = np.copysign(np.abs(hessian.slope) + hessian.slope_error, hessian.slope) * kept
    step = found.factor.solve(slope[:, None])[:, 0]
    distance = np.sqrt(np.abs(step @ slope))
    towards = units * step / max(distance, TINY)
    along = units * _RIDGE_WEIGHT * found.flat.mixtures[:, 0]
    curved = (units * kept)[:, None] * found.factor.apply_inverse_root(_white_probes(base))
    (bending,) = _measure_bending(base, towards[None], along[None], curved[None])
    tilt = distance * bending / _RIDGE_WEIGHT
    return replace(found, null_error=found.null_error + tilt * np.sqrt(found.variances))


def _white_probes(base: BasePoint) -> Array:
    """Irregular unit columns, of which a root of the covariance makes mixtures of the modes."""
    size = base.origin.shape[1]
    return np.sign(irregular((size, _MIXTURES), Stream.MODE_PROBES)) / np.sqrt(size)


def _measure_bending(base: BasePoint, towards: Array, along: Array, curved: Array) -> Array:
    """The size (fits,) of D3f[towards, along, .], from a few third directions.

    `towards` (fits, n) is the Newton step to the ridge, made one standard error long. `along`
    (fits, n) is a mixture of the flat directions, and `curved` (fits, n, k) some of the others.
    """
    fits, size = towards.shape
    thirds = np.concatenate([curved, np.stack([towards, along], axis=2)], axis=2)
    triples = np.stack(np.broadcast_arrays(towards[..., None], along[..., None], thirds))
    table = _STEP * np.einsum("ck,kbnt->btcn", _CORNERS, triples).reshape(-1, size)
    rows = np.arange(len(table))
    rises = base.rise_along(table, rows // (len(rows) // fits), rows, np.ones(len(rows)))
    derivatives = rises.reshape(fits, -1, len(_CORNERS)) @ _CORNERS.prod(axis=1) / (2 * _STEP) ** 3
    # A random unit vector shows about 1 / sqrt(n) of a vector's norm.
    to_norm = np.append(np.full(_MIXTURES, np.sqrt(size)), [1, 1])
    return _SAFETY * np.nan_to_num(np.abs(derivatives) * to_norm).max(axis=1)
