"""Whether the point is near enough to a minimum for its curvature to be the minimum's."""

from typing import Any

import numpy as np

from jaxcov._covariance.factorisation.polish import along_modes
from jaxcov._covariance.factorisation.spectrum import Spectrum
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import RESOLVED, SIGNIFICANT
from jaxcov._linalg.arrays import TINY, Array, transposed

_SOFT = 0.05  # a larger eigenvalue of the unit-diagonal Hessian is not due to a near miss
_BENDING = 30  # the most that an eigenvalue plausibly changes over one standard error
_LEAST_SHARE = 1e-5  # of a unit rise; a curvature that explains more is real at any location
_LEAST_DAMPING = 1e-8  # keeps the step finite where the slope is exactly zero
_VANISHING = 4  # a curvature that one Newton step divides by this is on its way to zero
_CHANGING = 10  # a change of one part in this many moves a standard error by 5%
_VISIBLE_FALL = 100  # deviations of noise that a Newton step must promise to be worth a test
_TOLERANCE = 1e-10  # of the rise, of which the curvature in question may be a tiny part


def newton_step(spectrum: Spectrum, open_side: Array) -> tuple[Array, Array]:
    """The step to the minimum, and its length in standard errors.

    A parameter on an edge (`open_side` is not zero) is held if the step would cross the edge.
    """
    factor = spectrum.factor
    known = spectrum.positive & (np.abs(spectrum.slope) > spectrum.slope_error)
    white = np.where(known, -spectrum.slope / np.sqrt(np.abs(spectrum.curvature)), 0)
    for fit in np.flatnonzero(open_side.any(axis=1)):
        white[fit] = _within_edges(white[fit], factor[fit], open_side[fit])
    return np.einsum("bim,bm->bi", factor, white), np.linalg.norm(white, axis=1)


def _within_edges(white: Array, factor: Array, open_side: Array) -> Array:
    """The nearest step that moves no parameter through its edge, by the dual problem."""
    from scipy.optimize import nnls

    normals = (factor * open_side[:, None])[open_side != 0]
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), TINY)
    return white + normals.T @ nnls(normals.T, -white)[0]


def still_falling(base: BasePoint, step: Array, length: Array, noise: Array) -> Array:
    """Whether three Newton steps still lead downhill, where a parabola would have risen again."""
    fit = np.flatnonzero(length**2 > _VISIBLE_FALL * noise)
    falling = np.zeros(len(step), dtype=bool)
    falling[fit] = base.rise_along(step, fit, fit, np.full(len(fit), 3.0)) < -RESOLVED * noise[fit]
    return falling


def may_be_unsteady(size: Any, distance: Any, doubt: Any) -> Any:
    """Whether an eigenvalue of this size could be due to a slope of this length and error."""
    return (size < _BENDING * (distance + doubt)) & (size < _SOFT) & (distance < 1)


def unsteady_modes(base: BasePoint, spectrum: Spectrum, near_edge: Array) -> tuple[Array, Array]:
    """Soft modes whose curvature vanishes at the minimum, and those whose curvature changes.

    If only a * b is identified, the Hessian just beside the curved ridge of minima has a small
    eigenvalue that is real, but is due to the optimiser's tolerance alone. So soft modes are
    measured again after a Newton step. `spectrum` is from the coordinate axes.
    """
    size, slope = np.abs(spectrum.curvature), spectrum.slope
    distance, doubt = (
        np.linalg.norm(a, axis=1, keepdims=True) for a in (slope, spectrum.slope_error)
    )
    suspect = may_be_unsteady(size, distance, doubt + spectrum.curvature_error / _BENDING)
    suspect &= ~near_edge.any(axis=1, keepdims=True)
    vanishing, changing = np.zeros_like(suspect), np.zeros_like(suspect)
    fit = np.flatnonzero(suspect.any(axis=1))
    if not fit.size:
        return vanishing, changing
    chosen = fit[:, None], np.argsort(size[fit], axis=1)[:, : suspect.sum(axis=1).max()]
    frame = (transposed(spectrum.modes) * spectrum.step_length[..., None])[chosen]
    # Damping keeps the step off the soft modes, where a straight line would leave the ridge.
    damped = -slope * size / (size**2 + np.maximum(distance, _LEAST_DAMPING) ** 2)
    step = np.einsum("bim,bm->bi", spectrum.modes[fit], damped[fit])
    here = base.only(fit)
    axes = along_modes(here, frame, _TOLERANCE)
    before = axes.curvature
    after = along_modes(here.moved_to(here.origin + step), frame, _TOLERANCE).curvature
    old = np.abs(before.value)
    change = np.abs(after.value - before.value) - before.error - after.error
    change = np.where(old > SIGNIFICANT * before.error, change, 0)
    # The share of the curvature in a unit rise is also the distance, in standard errors, to where
    # that curvature is zero. The minimum may be there, if it is not located better than that.
    unlocated = axes.quadratic_share < np.minimum(RESOLVED * doubt[fit], _LEAST_SHARE).repeat(
        frame.shape[1]
    )
    gone = unlocated | (np.abs(after.value) < old / _VANISHING) & (change > 0)
    vanishing[chosen] = suspect[chosen] & gone.reshape(len(fit), -1)
    changing[chosen] = suspect[chosen] & (~gone & (change > old / _CHANGING)).reshape(len(fit), -1)
    return vanishing, changing
