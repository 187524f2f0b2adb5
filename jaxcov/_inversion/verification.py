"""Measures the error of each variance, at two evaluations apiece.

With s column i of the computed covariance, the true variance is 2 s_i - s' H s, short only of a
term of second order in the error of H. And s' H s is the function's curvature along s.
"""

import numpy as np

from jaxcov._arrays import EPS, Array, transposed
from jaxcov._differences.base_point import BasePoint
from jaxcov._differences.ladder import COVERAGE
from jaxcov._inversion.spectrum import Spectrum

_NOISE_SHARE = (
    0.2  # of the tolerance, left to noise so that the step is short and truncation slight
)
_SHORTEST = 2.0**-12  # standard errors; truncation is then below any tolerance that comes here
_MARGIN = 1.5  # on the gap, of which truncation in this very measurement may cancel a part


def verified(base: BasePoint, spectrum: Spectrum, stiffness: Array, tolerance: float) -> Spectrum:
    """With measured errors in place of modelled ones, for the fits that are at a minimum."""
    fit = np.flatnonzero(spectrum.positive.all(axis=1))
    if not fit.size:
        return spectrum
    base, own = base.only(fit), spectrum.take(fit)
    factor, size = own.factor, own.modes.shape[1]
    # Each row is one standard error long, so the curvature along it should be one.
    rows = factor / np.linalg.norm(factor, axis=2, keepdims=True) @ transposed(factor)
    doubt = COVERAGE * np.sqrt(6) / 2  # in a standard error, from unit noise at a unit step
    step = np.sqrt(doubt * base.known_noise / (_NOISE_SHARE * tolerance)).clip(_SHORTEST)
    # These points are rounded, which changes a value by their last bits times the slope there.
    last_bits = EPS * np.linalg.norm(base.origin * np.sqrt(stiffness[fit]), axis=1)
    step = np.maximum(step, doubt * last_bits / (_NOISE_SHARE * tolerance))
    noise = np.hypot(base.known_noise, last_bits * (step + np.linalg.norm(own.slope, axis=1)) / 2)

    line = np.tile(np.arange(len(fit) * size), 2)
    steps = np.repeat([1, -1], len(line) // 2) * step[line // size]
    rises = base.rise_along(rows.reshape(-1, size), line // size, line, steps)
    gap = np.abs(rises.reshape(2, -1, size).sum(axis=0) / step[:, None] ** 2 - 1)
    second_order = np.sum((own.curvature_error / own.curvature) ** 2, axis=1) + gap.sum(axis=1) ** 2
    measured = _MARGIN * gap / 2 + (doubt * noise / step**2 + second_order / 2)[:, None]
    errors = spectrum.stderr_rel_error.copy()
    errors[fit] = np.nan_to_num(measured, nan=1)
    return spectrum._replace(stderr_rel_error=errors)
