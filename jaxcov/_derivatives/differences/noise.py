"""Measures the noise in the function's values, from rounding or from an inner solver."""

from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.lines import NEGLIGIBLE, Lines
from jaxcov._linalg.arrays import EPS, SINGLE_EPS, TINY, Array, irregular, transposed

OVERSHOOT = 30  # times the expected rise: a probe that rises more has left the stencils' region

# Nodes of few bits give exact points even where a parameter is many steps from zero. But they
# lie on a grid, on which periodic noise can pass for a slow wave, so finer ones are preferred.
_COARSE = np.array([-64, -59, -51, -41, -34, -23, -13, -5, 2, 11, 21, 31, 43, 50, 57, 63]) / 64
_NODES = np.stack([_COARSE + np.round(irregular(len(_COARSE), 8) * 2**12) / 2**20, _COARSE])
_FINE_LEVERAGE = 2**13  # the largest ratio of parameter to step that suits the finer nodes
_HALF_WIDTH = 1 / 64  # of the probe, as a part of a step
_MOST_ROUNDS = 6  # each rescales the probe by 4 or 8, so these span all that is of use
_ROUNDING = 0.3  # the deviation of a rounding error, in last places: 1 / sqrt(12)
_STILL_SMOOTH = 6  # two more degrees shrink the residual this much only if it is not noise
_ABOVE_ROUNDING = 4  # a residual below this many roundings is not worth a narrower probe
_CURVED_SHARE = 0.25  # of a vector's components; fewer may look curved by chance
_WIDEST = 0.5  # of the probe, which must not reach back to the origin
_EXCESSIVE = 1e4  # times the rounding, which leaves room for cancellation inside the function


def _residual_basis(degree: int) -> Array:
    """For each set of nodes, orthonormal rows that annihilate polynomials of this degree."""
    basis = np.linalg.qr(np.polynomial.chebyshev.chebvander(_NODES, degree), mode="complete")[0]
    return transposed(basis[..., degree + 1 :])


_RESIDUALS = _residual_basis(6), _residual_basis(8)


class Noise(NamedTuple):
    """For each fit, the deviation of a value: `floor`, growing as a power of rises past `onset`."""

    floor: Array
    onset: Array
    power: Array
    single: Array  # the values are float32 numbers
    rounding: Array  # what float64 would give, for values and parameters of this size

    @classmethod
    def constant(cls, floor: Array) -> "Noise":
        zeros = np.zeros(len(floor))
        return cls(floor, zeros + 1, zeros, zeros != 0, floor)

    @property
    def excessive(self) -> Array:
        return self.floor > np.where(self.single, 1, _EXCESSIVE) * self.rounding

    def at_least(self, floor: Array) -> "Noise":
        """With a higher floor, which the growth overtakes that much further out."""
        factor = np.maximum(floor / self.floor.clip(TINY), 1)
        onset = self.onset * factor ** (1 / np.where(self.power > 0, self.power, np.inf))
        return self._replace(floor=np.maximum(self.floor, floor), onset=onset)

    def at(self, fit: Array, rise: Array) -> Array:
        size = np.fmax(np.abs(rise), 0)
        floor = self.floor[fit]
        if self.power.any():
            floor = floor * np.maximum(size / self.onset[fit], 1) ** self.power[fit]
        last_place = np.where(self.single[fit], _ROUNDING * SINGLE_EPS, EPS)
        return np.maximum(floor, last_place * size)


def mixed_direction(steps: Array, side: Array, stream: int) -> Array:
    """Weights, of few bits, that move along all the steps (fits, k, n) on their open sides."""
    weights = np.round(irregular(steps.shape[1], stream) * 8) / 16
    return np.where(side == 0, weights, side * np.abs(weights))


def measure_noise(
    base: BasePoint, steps: Array, side: Array, rises: Array, stream: int = 4
) -> Noise:
    """The noise within `steps` (fits, k, n) of the origin, given the rise along each."""
    expected = np.maximum(rises.sum(axis=1), NEGLIGIBLE * base.natural_rise)
    floor, single, seen = probe(base, steps, side, OVERSHOOT * expected, stream)
    floor = np.maximum(floor, base.known_noise / 2)
    # Rounding a parameter changes the value by its last bit times the slope.
    leverage = _leverage(base, steps).mean(axis=1)
    rounding = EPS * (np.abs(base.value) + np.maximum(rises.sum(axis=1), seen) * (1 + leverage))
    return Noise(floor, rises.max(axis=1).clip(TINY), np.zeros(len(floor)), single, rounding)


def probe(
    base: BasePoint, steps: Array, side: Array, largest_rise: Array, stream: int = 4
) -> tuple[Array, Array, Array]:
    """For each fit: the noise a step away, whether the values are float32, and the rise there.

    The noise is what remains of sixteen close values after a polynomial is fitted to them. They
    are taken where stencils reach: at a minimum, errors in the parameters would not show.
    """
    table = np.einsum("bk,bkn->bn", mixed_direction(steps, side, stream), steps)
    count = len(table)
    nodes = (_leverage(base, steps).max(axis=1) > _FINE_LEVERAGE).astype(int)
    offset, width = np.ones(count), np.full(count, _HALF_WIDTH)
    noise, single = np.zeros(base.value.shape), np.zeros(count, dtype=bool)
    fit, seen = np.arange(count), np.zeros(count)
    for _ in range(_MOST_ROUNDS):
        where = offset[fit, None] * (1 + width[fit, None] * _NODES[nodes[fit]])
        rows = np.repeat(fit, len(_COARSE))
        rises = base.rise_along(table, rows, rows, where.ravel()).reshape(*where.shape, -1)
        values = rises + base.value[fit].reshape(len(fit), 1, -1)
        low, high = (_scatter(basis[nodes[fit]], rises) for basis in _RESIDUALS)
        rounding = _ROUNDING * EPS * np.abs(values).max(axis=1)
        found = np.maximum(low, rounding)
        seen[fit] = np.abs(rises).max(axis=(1, 2))
        too_far = ~(seen[fit] <= largest_rise[fit])
        curved = ((low > _STILL_SMOOTH * high) & (low > _ABOVE_ROUNDING * rounding)).mean(
            axis=1
        ) > _CURVED_SHARE
        frozen = (np.ptp(rises, axis=1) == 0).all(axis=1) & (width[fit] < _WIDEST)
        noise[fit] = np.nan_to_num(found).reshape(noise[fit].shape)
        single[fit] = base.are_single(values).all(axis=(1, 2)) & ~frozen
        offset[fit] *= np.where(too_far, np.where(np.isnan(found).any(axis=1), -1 / 8, 1 / 4), 1)
        offset[fit] = np.where(side[fit].any(axis=1), np.abs(offset[fit]), offset[fit])
        width[fit] *= np.where(too_far, 1, np.where(curved, 1 / 8, np.where(frozen, 8, 1)))
        fit = fit[too_far | curved | frozen]
        if not fit.size:
            break
    return np.maximum(noise, _ROUNDING * EPS * np.abs(base.value)), single, np.nan_to_num(seen)


def scatter_along(lines: Lines, line: Array, side: Array, reach: Array) -> Array:
    """What a polynomial leaves of each line within `reach` of the origin, on its open sides."""
    nodes = np.where(side[:, None] == 0, _NODES[0], side[:, None] * (1 + _NODES[0]) / 2)
    rises = lines.rise_at(line, reach[:, None] * nodes)
    return _scatter(_RESIDUALS[0][0], rises[..., None])[:, 0]


def _leverage(base: BasePoint, steps: Array) -> Array:
    """Each parameter's size in steps."""
    longest = np.abs(steps).max(axis=1)
    return np.abs(base.origin) / np.where(longest > 0, longest, np.inf)


def _scatter(basis: Array, rises: Array) -> Array:
    residuals = basis @ (rises - rises[:, :1])
    return np.sqrt(np.mean(residuals**2, axis=1))
