"""Difference quotients, with the noise that each inherits from the function's values.

With the rise r(h) = f(x + h) - f(x), and s = +1 or -1 the side on which f is defined:

    slope      central (r(h) - r(-h)) / 2h       one-sided r(sh) / sh
    curvature  central (r(h) + r(-h)) / h^2      one-sided (r(sh) - 2 r(sh/2)) / (h/2)^2

The differences are array code for NumPy and JAX alike. Each gives its numerator, which is the
quotient for h = 1, and a standard deviation, from that of one value. The samplers take their
rises from `Lines`, for `extrapolate`.
"""

import math
from typing import Any

import numpy as np

from jaxcov._derivatives.differences.ladder import Sampler
from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.noise import Noise
from jaxcov._linalg.arrays import Array


def first_difference(forward: Any, backward: Any, noise: Any) -> tuple[Any, Any]:
    """The central difference, with weights (1, -1) / 2, from the rises r(h) and r(-h)."""
    return (forward - backward) / 2, math.sqrt(0.5) * noise


def second_difference(forward: Any, backward: Any, noise: Any) -> tuple[Any, Any]:
    """The central difference, with weights (1, -2, 1), from the rises r(h) and r(-h)."""
    return forward + backward, math.sqrt(6) * noise


def mixed_difference(both: Any, first: Any, second: Any, noise: Any) -> tuple[Any, Any]:
    """The seven-point difference for a' H b, from second differences along a + b, a and b."""
    return (both - first - second) / 2, math.sqrt(10) / 2 * noise


def corner_difference(along_sum: Any, along_difference: Any, noise: Any) -> tuple[Any, Any]:
    """The four-point difference for a' H b, from second differences along a + b and a - b."""
    return (along_sum - along_difference) / 4, noise / 2


def curvature_sampler(lines: Lines, line: Array, side: Array, noise: Noise) -> Sampler:
    """Second derivatives along each `line`: central where `side` is 0, and else on that side."""

    def sample(which: Array, level: Array) -> tuple[Array, Array]:
        own, sign = line[which, None], side[which, None]
        central = sign == 0
        levels = np.stack([level, np.where(central, level, level - 1)])
        signs = np.stack([np.where(central, 1, sign), np.where(central, -1, sign)])
        first, second = lines.rise(own, levels, signs)
        deviation = noise.at(lines.fit[own], np.fmax(np.abs(first), np.abs(second)))
        difference, noise_sd = second_difference(first, second, deviation)
        if not central.all():  # the one-sided stencil has the same weights, at half the step
            difference = np.where(central, difference, 4 * (first - 2 * second))
            noise_sd = np.where(central, noise_sd, 4 * noise_sd)
        return np.ldexp(difference, -2 * level), np.ldexp(noise_sd, -2 * level)

    return sample


def slope_sampler(
    lines: Lines, line: Array, side: Array, noise: Noise, column: Array | None = None
) -> Sampler:
    """First derivatives along each `line`: central where `side` is 0, and else on that side.

    For a vector-valued function, `column` picks components and `noise` runs over those of
    each fit in turn.
    """
    width = lines.base.values.shape[-1]

    def sample(which: Array, level: Array) -> tuple[Array, Array]:
        own, sign = line[which, None], side[which, None]
        columns = None if column is None else column[which, None]
        central = sign == 0
        signs = np.stack([np.where(central, 1, sign), np.where(central, -1, sign)])
        first, second = lines.rise(own, level, signs, columns)
        source = lines.fit[own] if columns is None else lines.fit[own] * width + columns
        deviation = noise.at(source, np.fmax(np.abs(first), np.abs(second)))
        difference, noise_sd = first_difference(first, second, deviation)
        if not central.all():
            difference = np.where(central, difference, sign * first)
            noise_sd = np.where(central, noise_sd, 2 * noise_sd)
        return np.ldexp(difference, -level), np.ldexp(noise_sd, -level)

    return sample
