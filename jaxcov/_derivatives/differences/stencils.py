"""Difference quotients along one line, with the noise that each inherits.

With r(h) = f(x + h) - f(x), and s = +1 or -1 the open side:

    slope      central (r(h) - r(-h)) / 2h       one-sided r(sh) / sh
    curvature  central (r(h) + r(-h)) / h^2      one-sided (r(sh) - 2 r(sh/2)) / (h/2)^2
"""

import numpy as np

from jaxcov._derivatives.differences.ladder import Sampler
from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.noise import Noise
from jaxcov._linalg.arrays import Array


def curvature_sampler(lines: Lines, line: Array, side: Array, noise: Noise) -> Sampler:
    def sample(which: Array, level: Array) -> tuple[Array, Array]:
        own, sign = line[which, None], side[which, None]
        central = sign == 0
        levels = np.stack([level, np.where(central, level, level - 1)])
        signs = np.stack([np.where(central, 1, sign), np.where(central, -1, sign)])
        first, second = lines.rise(own, levels, signs)
        difference = np.where(central, first + second, 4 * (first - 2 * second))
        spread = noise.at(lines.fit[own], np.fmax(np.abs(first), np.abs(second)))
        spread = spread * np.where(central, np.sqrt(6), 4 * np.sqrt(6))
        return np.ldexp(difference, -2 * level), np.ldexp(spread, -2 * level)

    return sample


def slope_sampler(
    lines: Lines, line: Array, side: Array, noise: Noise, column: Array | None = None
) -> Sampler:
    """For a vector-valued function, `column` picks components and `noise` runs over them."""

    def sample(which: Array, level: Array) -> tuple[Array, Array]:
        own, sign = line[which, None], side[which, None]
        columns = None if column is None else column[which, None]
        central = sign == 0
        signs = np.stack([np.where(central, 1, sign), np.where(central, -1, sign)])
        first, second = lines.rise(own, level, signs, columns)
        difference = np.where(central, (first - second) / 2, sign * first)
        source = lines.fit[own] if columns is None else columns
        spread = noise.at(source, np.fmax(np.abs(first), np.abs(second)))
        spread = spread * np.where(central, np.sqrt(0.5), np.sqrt(2))
        return np.ldexp(difference, -level), np.ldexp(spread, -level)

    return sample
