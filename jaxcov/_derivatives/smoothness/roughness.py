"""Jumps and kinks at the origin, and what can be said of a line that has kinks."""

from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.differences.ladder import COVERAGE, RESOLVED, SIGNIFICANT, Limit
from jaxcov._derivatives.differences.lines import NEGLIGIBLE, Lines
from jaxcov._derivatives.differences.noise import Noise
from jaxcov._derivatives.differences.stencils import curvature_sampler, slope_sampler
from jaxcov._linalg.arrays import TINY, Array

DEEP = 8  # a smooth function is not followed this many levels below its own scale
_SEARCHED_LEVELS = 14  # a jump nearer than this is at the origin, and shows at every level
_STEADY = 1.5  # three levels within this ratio rule out a kink, which halves at each
_LARGE_JUMP = 0.1  # of the natural rise: too much to pass for noise
_SHORT_OF_JUMP = 2  # levels below the scale at which a window may have missed the jump
_SETTLED = 100  # a curvature known to one part in this many can be reported
_CURVATURE_JUMP = 0.01  # relative; a smaller one is within what may be reported
_SLOPE_CHANCE = 4  # deviations of noise that two slopes may differ by
_WIDE_RUNGS = 4  # from one natural step to an eighth: the range that a standard error speaks of
_LOCAL = 12  # levels below the natural step, at which a step mostly falls between kinks
_LOCAL_NOISE = 1e-3  # of the curvature: a local one noisier than this would overstate the spread
_SHORT_LEVELS = np.arange(3, 8)  # below the natural step, where smooth truncation is slight
_SMALL_BEND = 1e-3  # of the curvature; larger jumps are few, and a ladder steps short of them
_BETWEEN_RUNGS = 1.5  # steps that were not tried may stray further than those that were
_TELLING = 2e-3  # of the curvature: a quotient this noisy still shows a reportable error
_UNREPORTABLE = 0.02  # a spread in the curvature that moves a standard error by 1%


class AcrossKinks(NamedTuple):
    curvature: Limit
    slope: Limit
    rough: Array


def across_kinks(lines: Lines, line: Array, level: Array, side: Array, noise: Noise) -> AcrossKinks:
    """Derivatives at a wide step, with errors that cover other steps, down to the origin's own.

    Between kinks the curvature lacks their share, which is all that autodiff sees. Neither it
    nor that of any one wider step has a better claim, so nothing is extrapolated.
    """
    every, fit = np.arange(len(line)), lines.fit[line]
    # A one-sided second difference has ten times the noise of a value.
    room = np.log2(_LOCAL_NOISE * lines.base.natural_rise[fit] / (10 * COVERAGE * noise.floor[fit]))
    local = level - np.clip(room / 2, _WIDE_RUNGS, _LOCAL).astype(int)
    local = np.maximum(local, lines.floor[line] + 1)[:, None]
    levels = np.hstack([level[:, None] - np.arange(_WIDE_RUNGS), local])
    curvatures, curvature_noise = curvature_sampler(lines, line, side, noise)(every, levels)
    slopes, slope_noise = slope_sampler(lines, line, side, noise)(every, levels)
    if side.any():  # a one-sided slope holds half a step of curvature
        slopes = slopes - side[:, None] * np.ldexp(curvatures[:, 1:2], levels - 1)
    value = curvatures[:, 1]
    # A kink beside the origin spoils the local curvature on its own side only.
    forward, backward = (
        curvature_sampler(lines, line, np.where(side == 0, sign, side), noise)(every, local)[0][
            :, 0
        ]
        for sign in (1, -1)
    )
    clean = np.where(np.abs(forward - value) < np.abs(backward - value), forward, backward)
    at_origin = np.abs(curvatures[:, -1] - clean)
    rough = at_origin > _UNREPORTABLE * np.abs(value)
    others = np.column_stack([curvatures[:, :-1], clean, np.where(rough, clean, curvatures[:, -1])])
    spread = np.fmax.reduce(np.abs(others - value[:, None]), axis=1)
    # At a kink the slope is anything between those of its two sides.
    drift = np.fmax.reduce(np.abs(slopes[:, 1:] - slopes[:, 1:2]), axis=1)
    drift += np.nan_to_num(np.ldexp(at_origin, local[:, 0] - 1))
    window = level - 1, level - _WIDE_RUNGS + 1, local[:, 0]
    return AcrossKinks(
        Limit(value, _BETWEEN_RUNGS * spread, np.fmax.reduce(curvature_noise, axis=1), *window),
        Limit(slopes[:, 1], drift, np.fmax.reduce(slope_noise, axis=1), *window),
        rough | (spread > _UNREPORTABLE * np.abs(value)),
    )


def spread_among_bends(
    lines: Lines, line: Array, natural: Array, curvature: Limit, side: Array, noise: Noise
) -> Array:
    """How far short steps differ from `curvature`, on lines strewn with jumps in curvature.

    Rungs that cross many small jumps do not converge as extrapolation assumes.
    """
    levels = natural[:, None] - _SHORT_LEVELS
    quotients, spread = curvature_sampler(lines, line, side, noise)(np.arange(len(line)), levels)
    gaps = np.abs(quotients - curvature.value[:, None]) - COVERAGE * spread
    return np.fmax.reduce(gaps, axis=1, initial=0).clip(0, _SMALL_BEND * np.abs(curvature.value))


def clear_of_kinks(
    lines: Lines, start: Array, side: Array, noise: Noise, curvature: Limit
) -> Array:
    """For each line, the level that its ladder began at, or a lower one if it was misled.

    Noise ends a ladder early, and its few rungs may agree across a kink. So each is compared with
    the narrowest plain quotient that the noise allows.
    """
    line = np.flatnonzero(noise.excessive[lines.fit] & np.isfinite(curvature.error))
    if not line.size:
        return start
    own, central = curvature.take(line), side[line] == 0
    gain = np.sqrt(6) * np.where(central, 1, 4)
    area = COVERAGE * gain * noise.floor[lines.fit[line]] / (_TELLING * np.abs(own.value) + TINY)
    narrow = np.clip(np.ceil(np.log2(area + TINY) / 2), lines.floor[line] + 1, own.bottom)
    narrow = narrow.astype(int)
    sample = curvature_sampler(lines, line, side[line], noise)
    quotients, spread = sample(np.arange(len(line)), np.column_stack([own.bottom, narrow]))
    wide, gap = np.abs(quotients - own.value[:, None]).T
    truncation = np.ldexp(wide, (narrow - own.bottom) * np.where(central, 2, 1))
    misled = gap > SIGNIFICANT * (own.error + truncation + COVERAGE * spread[:, 1])
    lower = start.copy()
    lower[line[misled]] = np.minimum(narrow + 1, start[line])[misled]
    return lower


def across_scallops(lines: Lines, line: Array, level: Array, side: Array, noise: Noise) -> Limit:
    """The best plain quotient of a table, for when it ends too soon for three quiet rungs."""
    every, levels = np.arange(len(line)), level[:, None] + np.arange(2, -2, -1)
    quotients, spread = curvature_sampler(lines, line, side, noise)(every, levels)
    # Halving the step takes away half of the truncation, or more.
    truncation = np.nan_to_num(2 * np.abs(np.diff(quotients)), nan=np.inf)
    best = every, np.argmin(truncation + COVERAGE * spread[:, 1:], axis=1)
    top = levels[best]
    return Limit(quotients[best], truncation[best], spread[:, 1:][best], top, top - 2, level - 1)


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
