"""How far a flat mode is turned from its ridge because the point is not exactly on that ridge.

If f is constant along v(x), then H v = -(Dv)' g. So the Hessian's flat mode misses v by the slope
times the ridge's bending, which third differences show. A straight ridge has none.
"""

from itertools import product

import numpy as np

from jaxcov._covariance.factorisation.spectrum import Spectrum
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._linalg.arrays import TINY, Array, irregular

_STEP = 0.1  # standard errors: small beside any bend, and cubed still far above rounding
_MIXTURES = 3  # of the stiff modes, which together stand for them all
_SAFETY = 5  # so few mixtures can understate the bending several times
_CORNERS = np.array(list(product((1.0, -1.0), repeat=3)))


def with_ridge_tilt(base: BasePoint, spectrum: Spectrum) -> Spectrum:
    """The spectrum with that turn added to its `null_error`."""
    fit = np.flatnonzero(spectrum.flat.any(axis=1) & spectrum.positive.any(axis=1))
    if not fit.size:
        return spectrum
    own, size = spectrum.take(fit), spectrum.flat.shape[1]
    root = np.sqrt(np.where(own.positive, own.curvature, np.inf))
    white = np.copysign(np.abs(own.slope) + own.slope_error, own.slope) / root
    distance = np.linalg.norm(white, axis=1, keepdims=True)
    downhill = np.einsum("bim,bm->bi", own.factor, white / distance.clip(TINY))
    # Flat modes come in any length. In one conditional standard error the ridge is still near.
    lengths = np.where(own.flat, own.step_length, 0)
    flat = np.einsum("bim,bm->bi", own.modes, lengths * np.sign(irregular(size, 5)))
    mixtures = own.factor @ np.sign(irregular((size, _MIXTURES), 13)) / np.sqrt(size)
    thirds = np.concatenate([mixtures, np.stack([downhill, flat], axis=2)], axis=2)
    whole = np.array([*[size**0.5] * _MIXTURES, 1, 1])  # a mixture shows this part of the norm
    bending = np.abs(_third_derivatives(base.only(fit), downhill, flat, thirds)) * whole
    per_unit = np.nan_to_num(bending).max(axis=1) / np.where(own.flat, lengths, np.inf).min(axis=1)
    null_error = spectrum.null_error.copy()
    null_error[fit] += _SAFETY * distance * per_unit[:, None] * np.linalg.norm(own.factor, axis=2)
    return spectrum._replace(null_error=null_error)


def _third_derivatives(base: BasePoint, first: Array, second: Array, thirds: Array) -> Array:
    """Along `first`, `second` and each column of `thirds`, for every fit."""
    fits, size, count = thirds.shape
    triples = np.stack(np.broadcast_arrays(first[..., None], second[..., None], thirds))
    table = _STEP * np.einsum("ck,kbnt->btcn", _CORNERS, triples).reshape(-1, size)
    rows = np.arange(len(table))
    rises = base.rise_along(table, rows // (count * len(_CORNERS)), rows, np.ones(len(rows)))
    return rises.reshape(fits, count, -1) @ _CORNERS.prod(axis=1) / (2 * _STEP) ** 3
