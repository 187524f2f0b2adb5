"""Measures the noise in the function's values, from rounding or from an inner solver."""

from typing import NamedTuple

import numpy as np

from jaxcov._arrays import EPS, Array, irregular
from jaxcov._differences.rays import Site

# Irregular, so that periodic noise is not sampled in phase; whole, so that the points are exact.
_NODES = np.array([-64, -59, -51, -41, -34, -23, -13, -5, 2, 11, 21, 31, 43, 50, 57, 63]) / 64
_HALF_WIDTH = 1 / 64  # of the probe, as a part of a step
_MOST_ROUNDS = 6


def _residual_basis(degree: int) -> Array:
    """Orthonormal rows that annihilate polynomials of this degree on the nodes."""
    basis = np.linalg.qr(np.polynomial.chebyshev.chebvander(_NODES, degree), mode="complete")[0]
    return basis[:, degree + 1 :].T


_RESIDUALS = _residual_basis(6), _residual_basis(8)


class Noise(NamedTuple):
    """For each fit, the deviation of a value: `floor`, growing as a power of rises past `reach`."""

    floor: Array
    reach: Array
    power: Array
    single: Array  # the values are float32 numbers

    def at(self, fit: Array, rise: Array) -> Array:
        size = np.abs(np.nan_to_num(rise))
        floor = self.floor[fit]
        if self.power.any():
            floor = floor * np.maximum(size / self.reach[fit], 1) ** self.power[fit]
        return np.maximum(floor, EPS * size)

    def take(self, which: Array) -> "Noise":
        return Noise(*(field[which] for field in self))


def mixed_direction(steps: Array, side: Array, stream: int) -> Array:
    """Weights, of few bits, that move along all the steps (fits, k, n) on their open sides."""
    weights = np.round(irregular(steps.shape[1], stream) * 8) / 16
    return np.where(side == 0, weights, side * np.abs(weights))


def probe(site: Site, steps: Array, side: Array, largest_rise: Array) -> tuple[Array, Array]:
    """The noise of each fit a step away from its origin, and whether the values are float32.

    The noise is what remains of sixteen close values after a polynomial is fitted to them. They
    are taken where stencils reach: at a minimum, errors in the parameters would not show.
    """
    table = np.einsum("bk,bkn->bn", mixed_direction(steps, side, 4), steps)
    count = len(table)
    offset, width = np.ones(count), np.full(count, _HALF_WIDTH)
    noise, single = np.zeros(site.value.shape), np.zeros(count, dtype=bool)
    fit = np.arange(count)
    for _ in range(_MOST_ROUNDS):
        where = offset[fit, None] * (1 + width[fit, None] * _NODES)
        rows = np.repeat(fit, len(_NODES))
        rises = site.rise_along(table, rows, rows, where.ravel()).reshape(*where.shape, -1)
        values = rises + site.value[fit].reshape(len(fit), 1, -1)
        low, high = (_scatter(basis, rises) for basis in _RESIDUALS)
        rounding = 0.3 * EPS * np.abs(values).max(axis=1)
        found = np.maximum(low, rounding)
        too_far = ~(np.abs(rises).max(axis=(1, 2)) <= largest_rise[fit])
        curved = ((low > 6 * high) & (low > 4 * rounding)).mean(axis=1) > 0.25
        frozen = (np.ptp(rises, axis=1) == 0).all(axis=1) & (width[fit] < 0.5)
        noise[fit] = np.nan_to_num(found).reshape(noise[fit].shape)
        raw = values / site.evaluator.problem.scale
        single[fit] = (raw == raw.astype(np.float32)).all(axis=(1, 2)) & ~frozen
        offset[fit] *= np.where(too_far, np.where(np.isnan(found).any(axis=1), -1 / 8, 1 / 4), 1)
        offset[fit] = np.where(side[fit].any(axis=1), np.abs(offset[fit]), offset[fit])
        width[fit] *= np.where(too_far, 1, np.where(curved, 1 / 8, np.where(frozen, 8, 1)))
        fit = fit[too_far | curved | frozen]
        if not fit.size:
            break
    return np.maximum(noise, 0.3 * EPS * np.abs(site.value)), single


def _scatter(basis: Array, rises: Array) -> Array:
    residuals = basis @ (rises - rises[:, :1])
    return np.sqrt(np.mean(residuals**2, axis=1))
