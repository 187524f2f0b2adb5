"""Jumps and kinks at the origin, found on lines whose ladders would not settle."""

import numpy as np

from jaxcov._arrays import Array
from jaxcov._differences.ladder import RESOLVED, Limit
from jaxcov._differences.lines import NEGLIGIBLE, Lines
from jaxcov._differences.noise import Noise
from jaxcov._differences.stencils import curvature_sampler, slope_sampler

DEEP = 8  # a smooth function is not followed this many levels below its own scale
_SEARCHED_LEVELS = 14  # a jump nearer than this is at the origin, and shows at every level
_STEADY = 1.5  # three levels within this ratio rule out a kink, which halves at each
_LARGE_JUMP = 0.1  # of the natural rise: too much to pass for noise
_SHORT_OF_JUMP = 2  # levels below the scale at which a window may have missed the jump
_SETTLED = 100  # a curvature known to one part in this many can be reported
_CURVATURE_JUMP = 0.01  # relative; a smaller one is within what may be reported
_SLOPE_CHANCE = 4  # deviations of noise that two slopes may differ by


def small_jumps(lines: Lines, level: Array, side: Array, noise: Noise, curvature: Limit) -> Array:
    """For each line, the size of a jump so near the origin that it is best taken as noise.

    What two extrapolations leave of a second difference falls as h^6 on a smooth function and as
    h across a kink, but stays the same across a jump.
    """
    jumps = np.zeros(len(level))
    line = np.flatnonzero(curvature.deepest <= level - DEEP)
    if not line.size:
        return jumps
    levels = level[line, None] - np.arange(_SEARCHED_LEVELS)
    quotient = curvature_sampler(lines.recalled(), line, side[line], noise)(
        np.arange(len(line)), levels
    )[0]
    ratio = np.where(side[line] == 0, 4, 2)[:, None]
    left = quotient[:, :-2] - (1 + ratio) * quotient[:, 1:-1] + ratio * quotient[:, 2:]
    left = np.abs(np.ldexp(left, 2 * levels[:, :-2])) / np.where(ratio == 4, 45, 84)
    runs = np.lib.stride_tricks.sliding_window_view(left, 3, axis=1)
    size = np.where(runs.max(axis=2) < _STEADY * runs.min(axis=2), runs.min(axis=2), 0).max(axis=1)
    fit = lines.fit[line]
    small = (size > RESOLVED * noise.floor[fit]) & (
        size < _LARGE_JUMP * lines.base.natural_rise[fit]
    )
    # Steps that stop short of the jump may have done well enough already.
    avoided = (curvature.top < level - _SHORT_OF_JUMP)[line]
    avoided &= np.ldexp(curvature.error, 2 * level)[line] < size / _SETTLED
    jumps[line] = size * (small & ~avoided)
    return jumps


def kinks(lines: Lines, level: Array, side: Array, noise: Noise, curvature: Limit) -> Array:
    """Lines on which the second difference keeps growing as the step shrinks."""
    rough = np.zeros(len(level), dtype=bool)
    line = np.flatnonzero(curvature.deepest <= level - DEEP)
    if line.size:
        own = curvature.take(line)
        sample = curvature_sampler(lines, line, side[line], noise)
        quotient, spread = (a[:, 0] for a in sample(np.arange(len(line)), own.deepest[:, None]))
        size, unit = np.abs(own.value), lines.unit_curvature(level)[line]
        growing = np.abs(quotient - own.value) > RESOLVED * spread + size / 2 + NEGLIGIBLE * unit
        unsettled = own.truncation > size / _SETTLED + RESOLVED * own.noise + NEGLIGIBLE * unit
        rough[line] = (growing | unsettled) & np.isfinite(quotient)
    return rough


def curvature_jumps(
    lines: Lines, level: Array, side: Array, noise: Noise, curvature: Limit, slope: Limit
) -> Array:
    """Curvatures that differ on the two sides, which a central difference would average."""
    jumps = np.zeros(len(level), dtype=bool)
    line = np.flatnonzero(
        (slope.deepest <= np.minimum(level, curvature.bottom) - DEEP) & (side == 0)
    )
    if line.size:
        levels = slope.deepest[line, None] + np.array([3, 2])
        quotient, spread = slope_sampler(lines, line, side[line], noise)(
            np.arange(len(line)), levels
        )
        allowed = (
            _CURVATURE_JUMP * np.ldexp(np.abs(curvature.value[line]), levels[:, 1])
            + _SLOPE_CHANCE * spread[:, 1]
        )
        jumps[line] = np.abs(quotient[:, 0] - quotient[:, 1]) > allowed
    return jumps
