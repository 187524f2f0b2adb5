"""The noise in the function's values, from rounding or from an inner solver.

A probe takes sixteen values close together, where any smooth function is a polynomial of low
degree. What a least-squares polynomial leaves of them is noise. Noise that is constant over so
short a range is left to `smoothness`.
"""

from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.lines import NEGLIGIBLE, Lines
from jaxcov._linalg.arrays import EPS, SINGLE_EPS, TINY, Array, Stream, irregular, transposed

OVERSHOOT = 30  # times the expected rise: a probe that rises more has left the stencils' region

# Nodes of few bits give exact points even where a parameter is many steps from zero. But they
# lie on a grid, on which periodic noise can pass for a slow wave, so finer ones are preferred.
_COARSE = np.array([-64, -59, -51, -41, -34, -23, -13, -5, 2, 11, 21, 31, 43, 50, 57, 63]) / 64
_FINE = _COARSE + np.round(irregular(len(_COARSE), Stream.NOISE_NODES) * 2**12) / 2**20
_MAX_FINE_SIZE = 2**13  # the largest parameter, in steps, that suits the finer nodes
_HALF_WIDTH = 1 / 64  # of the probe, as a part of a step
_MAX_HALF_WIDTH = 0.5  # the same; the probe must not reach back to the origin
_MAX_PROBES = 6  # each rescales the probe by 4 or 8, so these span all that is of use
_ROUNDING = 0.3  # the deviation of a rounding error, in last places: 1 / sqrt(12)
_STILL_SMOOTH = 6  # two more degrees shrink the residual this much only if it is not noise
_ABOVE_ROUNDING = 4  # a residual below this many roundings is not worth a narrower probe
_MIN_CURVED_SHARE = 0.25  # of a vector's components; fewer may look curved by chance
_EXCESSIVE = 1e4  # times the rounding, which leaves room for cancellation inside the function
_MAX_LAST_PLACES = 10, _EXCESSIVE  # that arithmetic loses of a rise, in float32 and in float64
_LEVELLED = 1e-6  # of one unit: steps that are cut so short in rise have met an exponential tail
_MIN_GROWTH = 2  # the least factor in the noise, and log-ratio of rises, that fixes a power law


def _make_residual_basis(degree: int) -> Array:
    """For the fine and the coarse nodes, orthonormal rows that annihilate such polynomials."""
    polynomials = np.polynomial.chebyshev.chebvander(np.stack([_FINE, _COARSE]), degree)
    return transposed(np.linalg.qr(polynomials, mode="complete")[0][..., degree + 1 :])


_RESIDUALS_6, _RESIDUALS_8 = _make_residual_basis(6), _make_residual_basis(8)


class Noise(NamedTuple):
    """The deviation of a value that lies r above the origin's: floor * max(1, r / onset)^power.

    It is never less than `last_places` roundings of r itself. Every array is (fits,).
    """

    floor: Array
    onset: Array
    power: Array
    single: Array  # the values, or a parameter on its way to them, are rounded to float32
    rounding: Array  # what float64 would give, for values and parameters of this size
    last_places: Array

    @classmethod
    def constant(cls, floor: Array) -> "Noise":
        zeros = np.zeros(len(floor))
        return cls(floor, zeros + 1, zeros, zeros != 0, floor, zeros + 1)

    @property
    def excessive(self) -> Array:
        """Whether the noise is more than float64 arithmetic explains."""
        return self.floor > np.where(self.single, 1, _EXCESSIVE) * self.rounding

    def at(self, fit: Array, rise: Array) -> Array:
        """The deviation at these rises, in these fits."""
        size = np.fmax(np.abs(rise), 0)
        floor = self.floor[fit]
        if self.power.any():
            floor = floor * np.maximum(size / self.onset[fit], 1) ** self.power[fit]
        return np.maximum(floor, (self.last_places * self._precision)[fit] * size)

    @property
    def _precision(self) -> Array:
        return np.where(self.single, _ROUNDING * SINGLE_EPS, EPS)

    def at_least(self, floor: Array) -> "Noise":
        """With a higher floor, which the growth overtakes that much further out."""
        factor = np.maximum(floor / self.floor.clip(TINY), 1)
        onset = self.onset * factor ** (1 / np.where(self.power > 0, self.power, np.inf))
        return self._replace(floor=np.maximum(self.floor, floor), onset=onset)

    def with_growth(self, deviation: Array, rise: Array) -> "Noise":
        """Growing so as to reach `deviation` at `rise`, in the fits where that fixes a power."""
        span = np.log(rise / self.onset)
        grows = (span > _MIN_GROWTH) & (deviation > _MIN_GROWTH * self.floor)
        power = np.nan_to_num(np.log(deviation / self.floor) / span).clip(self.power, 1)
        return self._replace(power=np.where(grows, power, self.power))

    def raise_to(self, fit: Array, deviation: Array, rise: Array) -> "Noise":
        """So that fit `fit[i]` has at least `deviation[i]` at `rise[i]`.

        The noise is taken for the rounding of the rise if it is small enough, and otherwise for
        growth. The floor is raised only where neither accounts for it.
        """
        places, last_places = deviation / (self._precision[fit] * rise), self.last_places.copy()
        is_rounding = places < np.where(self.single[fit], *_MAX_LAST_PLACES)
        np.maximum.at(last_places, fit[is_rounding], places[is_rounding])
        fit, deviation, rise = fit[~is_rounding], deviation[~is_rounding], rise[~is_rounding]
        order = np.argsort(deviation / self.at(fit, rise))  # the worst of a fit is written last
        worst, its_rise = np.zeros(len(self.floor)), self.onset.copy()
        worst[fit[order]], its_rise[fit[order]] = deviation[order], rise[order]
        noise = self.with_growth(worst, its_rise)
        factor = np.ones(len(worst))
        np.maximum.at(factor, fit, deviation / noise.at(fit, rise).clip(TINY))
        return noise._replace(floor=noise.floor * factor, last_places=last_places)


def mixed_direction(steps: Array, side: Array, stream: int) -> Array:
    """Weights (fits, k), of few bits, that move along all `steps` (fits, k, n) on open sides."""
    weights = np.round(irregular(steps.shape[1], stream) * 8) / 16
    return np.where(side == 0, weights, side * np.abs(weights))


def measure_noise(base: BasePoint, steps: Array, side: Array, rises: Array) -> Noise:
    """The noise within `steps` (fits, k, n) of the origin, given the rise (fits, k) along each."""
    expected = np.maximum(rises.sum(axis=1), NEGLIGIBLE * base.natural_rise)
    floor, single, seen = probe(base, steps, side, OVERSHOOT * expected)
    floor = np.maximum(floor, base.known_noise / 2)
    # Rounding a parameter changes the value by its last bit times the slope.
    size = _size_in_steps(base, steps).mean(axis=1)
    rise = np.maximum(rises.sum(axis=1), seen)
    # Where the function has levelled off, that is usually by cancellation among terms of unit size.
    rise = np.where(rise < _LEVELLED * base.natural_rise, base.natural_rise, rise)
    rounding = EPS * (np.abs(base.value) + rise * (1 + size))
    onset = rises.max(axis=1).clip(TINY)
    return Noise.constant(floor)._replace(onset=onset, single=single, rounding=rounding)


def probe(
    base: BasePoint, steps: Array, side: Array, largest_rise: Array
) -> tuple[Array, Array, Array]:
    """For each fit: the noise a step away, whether the values are float32, and the rise there.

    The values are taken where stencils reach, since at a minimum errors in the parameters would
    not show. A vector-valued function gets a noise for each component.
    """
    table = np.einsum("bk,bkn->bn", mixed_direction(steps, side, Stream.NOISE_DIRECTION), steps)
    count = len(table)
    is_coarse = _size_in_steps(base, steps).max(axis=1) > _MAX_FINE_SIZE
    offset, width = np.ones(count), np.full(count, _HALF_WIDTH)
    noise, single = np.zeros(base.value.shape), np.zeros(count, dtype=bool)
    fit, seen = np.arange(count), np.zeros(count)
    for _ in range(_MAX_PROBES):
        nodes = np.where(is_coarse[fit, None], _COARSE, _FINE)
        where = offset[fit, None] * (1 + width[fit, None] * nodes)
        rows = np.repeat(fit, len(_COARSE))
        rises = base.rise_along(table, rows, rows, where.ravel()).reshape(*where.shape, -1)
        values = rises + base.value[fit].reshape(len(fit), 1, -1)
        scatter = _measure_scatter(_RESIDUALS_6, is_coarse[fit], rises)
        rounding = _ROUNDING * EPS * np.abs(values).max(axis=1)
        found = np.maximum(scatter, rounding)
        seen[fit] = np.abs(rises).max(axis=(1, 2))

        # The probe is moved in if it is too far out, narrowed if the polynomial does not fit the
        # curve, and widened if all its values are equal.
        too_far = ~(seen[fit] <= largest_rise[fit])
        misfit = scatter > _STILL_SMOOTH * _measure_scatter(_RESIDUALS_8, is_coarse[fit], rises)
        misfit &= scatter > _ABOVE_ROUNDING * rounding
        too_wide = misfit.mean(axis=1) > _MIN_CURVED_SHARE
        too_narrow = (np.ptp(rises, axis=1) == 0).all(axis=1) & (width[fit] < _MAX_HALF_WIDTH)
        noise[fit] = np.nan_to_num(found).reshape(noise[fit].shape)
        single[fit] = base.are_single(values).all(axis=(1, 2)) & ~too_narrow
        offset[fit] *= np.where(too_far, np.where(np.isnan(found).any(axis=1), -1 / 8, 1 / 4), 1)
        offset[fit] = np.where(side[fit].any(axis=1), np.abs(offset[fit]), offset[fit])
        width[fit] *= np.where(too_far, 1, np.where(too_wide, 1 / 8, np.where(too_narrow, 8, 1)))
        fit = fit[too_far | too_wide | too_narrow]
        if not fit.size:
            break
    return np.maximum(noise, _ROUNDING * EPS * np.abs(base.value)), single, np.nan_to_num(seen)


def scatter_along(lines: Lines, line: Array, side: Array, reach: Array) -> Array:
    """What a polynomial leaves of each line within `reach` of the origin, on its open sides."""
    nodes = np.where(side[:, None] == 0, _FINE, side[:, None] * (1 + _FINE) / 2)
    rises = lines.rise_at(line, reach[:, None] * nodes)
    return _measure_scatter(_RESIDUALS_6, np.zeros(len(line), dtype=bool), rises[..., None])[:, 0]


def _size_in_steps(base: BasePoint, steps: Array) -> Array:
    """Each parameter's size (fits, n), in units of its longest step."""
    longest = np.abs(steps).max(axis=1)
    return np.abs(base.origin) / np.where(longest > 0, longest, np.inf)


def _measure_scatter(bases: Array, is_coarse: Array, rises: Array) -> Array:
    """The root mean square residual (fits, components) of `rises` (fits, nodes, components)."""
    changes = rises - rises[:, :1]
    residuals = bases[0] @ changes
    if is_coarse.any():
        residuals[is_coarse] = bases[1] @ changes[is_coarse]
    return np.sqrt(np.mean(residuals**2, axis=1))
