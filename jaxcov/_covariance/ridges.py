"""Tells a small curvature from one that would vanish at the exact minimum.

If only a * b is identified, the minima form a curved ridge. Just beside the ridge the Hessian has
a small eigenvalue that is real, but is due to the optimiser's tolerance alone. So where a soft
mode could be of that kind, it is measured again after a Newton step. A dense Hessian is costly and
has modes, so only those are measured. A sparse one is cheap and has none, so all of it is.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from jaxcov._covariance.dense_factorisation import (
    EigenFactorisation,
    Spectrum,
    chief_coordinates,
    invert,
)
from jaxcov._covariance.measurement import Measurement
from jaxcov._covariance.polish import measure_modes
from jaxcov._covariance.solution import Factorisation
from jaxcov._covariance.sparse_factorisation import TriangularFactorisation
from jaxcov._derivatives.lines import BasePoint
from jaxcov._linalg.arrays import TINY, Array, Stream, irregular, transposed
from jaxcov._linalg.sparse import largest_eigenvalue
from jaxcov._thresholds import RESOLVED, SIGNIFICANT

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
