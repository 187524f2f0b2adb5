"""Undoes the rounding of a parameter to float32, by interpolating between float32 numbers.

With float32 data, `x - centre` rounds the centre first. The function is then a staircase, whose
jumps can be thousands of times its other noise. But it is exact wherever the centre is a float32
number. With c the nearest of those, s their spacing, and t = (centre - c) / s, the parabola

    f(c) + t (f(c + s) - f(c - s)) / 2 + t^2 (f(c + s) - 2 f(c) + f(c - s)) / 2

is within s^3 |f'''| / 16 of the function without that rounding. Each further rounded parameter
adds its own two terms. What they leave is measured as noise, like any other.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.noise import Noise
from jaxcov._derivatives.differences.survey import Survey
from jaxcov._derivatives.smoothness.scans import measure_float32_jumps
from jaxcov._evaluation.points import Points
from jaxcov._linalg.arrays import BLOCK_NUMBERS, SINGLE_EPS, Array

_MIN_JUMP_SHARE = 1 / 16  # of the largest jump; a smaller one is left as noise
_MAX_ROUNDED = 3  # parameters, since each adds two calls to every value
_MIN_STEP_SPACINGS = 4  # in a line's own step; with fewer, a parabola may not fit between them


@dataclass(frozen=True)
class InterpolatedPoint(BasePoint):
    """A base point whose values are interpolated along the coordinates `rounded` (k,)."""

    rounded: Array

    @classmethod
    def at(cls, base: BasePoint, rounded: Array) -> "InterpolatedPoint":
        plain = cls(base.evaluator, base.origins, base.values, base.fits, base.known_noise, rounded)
        return plain.moved_to(base.origin)

    def moved_to(self, origin: Array) -> "InterpolatedPoint":
        origins, values = self.origins.copy(), self.values.copy()
        origins[self.fits], values[self.fits] = origin, self._interpolate(origin, self.fits)
        return replace(self, origins=origins, values=values)

    def rise(self, table: Array, fit: Array, rows: Array, weights: Array) -> Array:
        return self._rise_to(Points(self.origins, table, self.fits[fit], rows, weights))

    def rise_along(self, table: Array, fit: Array, rows: Array, steps: Array) -> Array:
        return self._rise_to(Points.along(self.origins, table, self.fits[fit], rows, steps))

    def _rise_to(self, points: Points) -> Array:
        rises = -self.values[points.fit]
        width = (2 * len(self.rounded) + 1) * max(self.origins.shape[1], self.values[0].size)
        height = max(BLOCK_NUMBERS // width, 1)
        for start in range(0, points.size, height):
            block = points.take(slice(start, start + height))
            rises[start : start + height] += self._interpolate(block.coordinates(), block.fit)
        return rises

    def _interpolate(self, coordinates: Array, fit: Array) -> Array:
        """The values at the rows of `coordinates` (points, n), from 2 k + 1 calls for each."""
        count, wanted = len(self.rounded), coordinates[:, self.rounded]
        spacing = _float32_spacing(wanted)
        nearest = np.round(wanted / spacing) * spacing
        moves = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
        nodes = np.tile(coordinates, (len(moves), 1, 1))
        nodes[..., self.rounded] = nearest + moves[:, None] * spacing
        values = self.evaluator.at(np.concatenate(nodes), np.tile(fit, len(moves)))
        values = values.reshape(len(moves), len(fit), *self.values.shape[1:])
        t = ((wanted - nearest) / spacing).T
        weights = np.vstack([t * (t + 1), t * (t - 1)]) / 2
        return np.asarray(values[0] + np.einsum("kp,kp...->p...", weights, values[1:] - values[0]))


def find_rounded_parameters(survey: Survey, noise: Noise) -> Array:
    """The coordinates (k,) that are worth interpolating, given the `noise` after classification.

    There are none in a batch, whose fits may differ in this; beside an edge, which a neighbouring
    float32 number may lie beyond; or if the values are float32 too, and so are noisy anyway.
    """
    lines, scales, none = survey.lines, survey.scales, np.zeros(0, dtype=int)
    if lines.grid[0] > 1 or survey.inward.any() or not (noise.single & ~survey.noise.single)[0]:
        return none
    jumps = measure_float32_jumps(lines, lines.every, scales.natural, survey.inward)
    line = np.flatnonzero(jumps > _MIN_JUMP_SHARE * jumps.max())
    steps = np.ldexp(np.abs(lines.table[line]), scales.natural[line, None])
    rounded = steps.argmax(axis=1)
    spacings = steps.max(axis=1) / _float32_spacing(lines.base.origin[0, rounded])
    return rounded if len(line) <= _MAX_ROUNDED and (spacings >= _MIN_STEP_SPACINGS).all() else none


def _float32_spacing(values: Array) -> Array:
    return np.ldexp(SINGLE_EPS, np.frexp(values)[1] - 1)
