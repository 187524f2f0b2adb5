"""Measures the error of each variance, at two evaluations apiece.

With s column i of the computed covariance, the true variance is 2 s_i - s' H s, short only of a
term of second order in the error of H. And s' H s is the function's curvature along s.
"""

import numpy as np

from jaxcov._covariance.factorisation.eigen import Spectrum
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import COVERAGE
from jaxcov._linalg.arrays import EPS, Array, transposed

_NOISE_SHARE = 0.2  # of the tolerance, left to noise so that the step and its truncation are small
_SHORTEST = 2.0**-12  # standard errors; truncation is then below any tolerance that comes here
_MARGIN = 1.5  # on the gap, of which truncation in this very measurement may cancel a part
_CORRECTABLE = 10  # times the tolerance; past it the correlations need measuring again too
_DOUBT = COVERAGE * np.sqrt(6) / 2  # in a standard error, from unit noise at a unit step


def verify_variances(
    base: BasePoint, spectrum: Spectrum, diagonal: Array, tolerance: float
) -> Spectrum:
    """Put measured errors in place of modelled ones, for the fits that are at a minimum.

    Variances that narrowly miss the tolerance are replaced by those measured.
    """
    fit = np.flatnonzero(spectrum.positive.all(axis=1))
    if not fit.size:
        return spectrum
    base, own = base.only(fit), spectrum.take(fit)
    factor = own.factor
    # Each row is one standard error long, so the curvature along it should be one.
    rows = factor / np.linalg.norm(factor, axis=2, keepdims=True) @ transposed(factor)
    step, noise = _choose_step(base, own, diagonal[fit], tolerance)
    gap = _measure_curvatures(base, rows, step, np.ones(rows.shape[:2], dtype=bool)) - 1
    second_order = np.sum((own.curvature_error / own.curvature) ** 2 + gap**2, axis=1)
    floor = (_DOUBT * noise / step**2 + second_order / 2)[:, None]
    errors = _MARGIN * np.abs(gap) / 2 + floor

    near = (errors <= _CORRECTABLE * tolerance).all(axis=1, keepdims=True) & (floor < tolerance)
    missed = near & (errors > tolerance)
    if missed.any():
        # Twice the step has four times the truncation, which tells it from the error sought.
        truncation = np.abs(_measure_curvatures(base, rows, 2 * step, missed) - 1 - gap) / 3
        missed &= truncation < np.abs(gap) / 2
        errors = np.where(missed, _MARGIN * truncation / 2 + floor, errors)
        own = own._replace(modes=own.modes * np.sqrt(1 - gap * missed)[..., None])
    return spectrum.replace_rows(fit, own._replace(stderr_rel_error=np.nan_to_num(errors, nan=1)))


def _choose_step(
    base: BasePoint, own: Spectrum, diagonal: Array, tolerance: float
) -> tuple[Array, Array]:
    """Return each fit's shortest step that its noise allows, and the noise at that step."""
    room = _NOISE_SHARE * tolerance / _DOUBT
    # These points are rounded, which changes a value by their last bits times the slope there.
    last_bits = EPS * np.linalg.norm(base.origin * np.sqrt(diagonal), axis=1)
    step = np.maximum(np.sqrt(base.known_noise / room), last_bits / room).clip(_SHORTEST)
    slope = step + np.linalg.norm(own.slope, axis=1)
    return step, np.hypot(base.known_noise, last_bits * slope / 2)


def _measure_curvatures(base: BasePoint, rows: Array, step: Array, which: Array) -> Array:
    """Central second differences along the chosen rows (fits, k, n), and NaN along the others."""
    line, size = np.flatnonzero(which), rows.shape[1]
    lines, length = np.tile(line, 2), step[line // size]
    steps = np.concatenate([length, -length])
    rises = base.rise_along(rows.reshape(-1, rows.shape[2]), lines // size, lines, steps)
    curvatures = np.full(which.shape, np.nan)
    curvatures[which] = rises.reshape(2, -1).sum(axis=0) / length**2
    return curvatures
