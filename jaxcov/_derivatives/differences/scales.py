"""Finds each line's own scale, whatever the units of the parameters.

The natural step changes the function by about one unit, which for a likelihood is one
conditional standard error. A scale taken from tiny steps would be that of rounding or noise.
Steps are powers of two, and a level k stands for a step of 2**k times the line's direction.
"""

from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.differences.lines import Lines
from jaxcov._linalg.arrays import EPS, Array, Stream, diagonal_matrices, irregular

_MAX_JUMP = 10  # levels in one round, lest a step overflow the function
_MAX_ROUNDS = 30  # enough to cross the range of levels and then bisect it
_ZERO = 1e-100  # a parameter below this says nothing of its own scale
_MAX_GROWTH = 64  # levels above a parameter's size, past which the function counts as flat
_MIN_COMPARABLE = 1e3  # roundings above which two second differences can be compared
_NOISE_MARGIN = 30  # measured noise needs less margin than rounding, which is only a guess
_MIN_VISIBLE = 1e4  # roundings at which a curvature is clear enough to fall back on
_MAX_STRAIGHT = 1e2  # roundings below which a second difference is that of a straight line
_FAR_RISE = 1e6  # natural rises; a line still straight there is not followed further
_MAX_SMOOTH_RATIO = 1.2  # no smooth function's second difference grows this much as the step halves
_MAX_CHANGE = 0.2  # in the curvature as the step halves; with less, extrapolation converges
_HUGE_STEP = 1e6  # a shorter step leaves the rounding of an ordinary function far below one unit
_ORDERLY_STEPS = 5  # rounding errors keep their sign and grow over so many about once in fifty
_DESCENT = (*[2] * 12, *[4] * 11)  # levels to drop in each round of the search for a parabola


class Scales(NamedTuple):
    """Arrays are (lines,)."""

    level: Array  # the step to start from
    natural: Array  # the level of the natural step, which `level` is at or below
    steep: Array  # the curvature changes well within the natural step
    natural_curvature: Array  # of a parabola with the same natural step; NaN if there is none


def short_jitter(size: int) -> Array:
    """Irregular factors of twelve significant bits, so that adding a step to a point is exact."""
    return np.round(irregular(size, Stream.STEP_SIZES) * 2**11) / 2**11


def coordinate_basis(origin: Array) -> tuple[Array, Array]:
    """First steps along the axes (fits, n, n), and the highest level (lines,) of each."""
    size = np.abs(origin)
    exponent = np.frexp(np.where(size > _ZERO, size, 1.0))[1] - 8
    ceiling = _MAX_GROWTH + np.frexp(np.maximum(size, 1.0))[1] - exponent
    return diagonal_matrices(np.ldexp(short_jitter(origin.shape[1]), exponent)), ceiling.ravel()


def find_scales(lines: Lines, ceiling: Array, step_sizes: int = 3) -> Scales:
    """Search each line for its natural step, up to the level `ceiling`, and then for a parabola.

    The caller will want `step_sizes` levels from the natural one down, which are evaluated at once.
    """
    noise = (EPS * np.abs(lines.base.value) + lines.base.known_noise / _NOISE_MARGIN)[lines.fit]
    natural, found = _reject_rounding_steps(lines, *_find_natural_levels(lines, ceiling, noise))
    level = _find_parabolic_levels(lines, natural, found, noise, step_sizes)
    return Scales(
        level,
        natural,
        (level < natural) | ~found,
        np.where(found, lines.unit_curvature(natural), np.nan),
    )


def _second_differences(lines: Lines, line: Array, level: Array) -> tuple[Array, Array]:
    """Second differences, one-sided where they must be, and the largest rise in each."""
    forward, backward = lines.both(line, level)
    second, rise = forward + backward, np.fmax(np.abs(forward), np.abs(backward))
    lone = np.isnan(forward) != np.isnan(backward)
    if lone.any():
        sign = np.where(np.isnan(forward[lone]), -1, 1)
        half = lines.rise(line[lone], level[lone] - 1, sign)
        second[lone] = 4 * (np.fmax(forward, backward)[lone] - 2 * half)
    return second, rise


def _find_natural_levels(lines: Lines, ceiling: Array, noise: Array) -> tuple[Array, Array]:
    """Where the second difference is of order one, by Newton jumps within a bracket.

    A bounded, linear or flat function never gets there. It keeps the first step at which any
    curvature showed, or failing that a step of the size of the parameter. Returns the levels, and
    whether each is a natural one.
    """
    count = len(lines.every)
    target = lines.base.natural_rise[lines.fit]
    level = np.maximum(0, lines.floor + 4)
    below, above = lines.floor - 1, np.maximum(ceiling, level) + 1
    fallback, showed = np.minimum(level + 4, above - 1), np.zeros(count, dtype=bool)
    found, overshot = np.zeros(count, dtype=bool), np.zeros(count, dtype=bool)
    line = lines.every
    for _ in range(_MAX_ROUNDS):
        here = level[line]
        second, rise = _second_differences(lines, line, here)
        size, rounding = np.abs(second), noise[line] + EPS * rise
        first = ~showed[line] & (size > _MIN_VISIBLE * rounding)
        fallback[line[first]], showed[line[first]] = here[first], True
        # A parabola's second difference grows fourfold with each level. NaN is beyond an edge.
        jump = np.where(np.isnan(size), -4, np.log2(target[line] / np.maximum(size, rounding)) / 2)
        too_wide = jump < 0
        below[line], above[line] = np.where(too_wide, (below[line], here), (here, above[line]))
        overshot[line] |= too_wide & np.isfinite(size)
        linear = (size < _MAX_STRAIGHT * rounding) & (rise > _FAR_RISE * target[line])
        close, bracketed = np.abs(jump) <= 1, above[line] - below[line] <= 1
        found[line] = ~linear & (close | bracketed & overshot[line])
        # The next level is Newton's if that lies within the bracket, and otherwise its middle.
        guess = here + np.round(np.clip(jump, -_MAX_JUMP, _MAX_JUMP)).astype(int)
        guess = np.where(overshot[line], guess, np.minimum(guess, ceiling[line]))
        inside = (guess > below[line]) & (guess < above[line])
        guess = np.where(inside, guess, (below[line] + above[line]) // 2)
        level[line] = np.where(close, here, np.maximum(guess, lines.floor[line]))
        line = line[~(close | bracketed | linear)]
        if not line.size:
            break
    fallback = np.where(showed, fallback, np.minimum(fallback, np.maximum(below, lines.floor)))
    return np.where(found, level, fallback), found


def _reject_rounding_steps(lines: Lines, natural: Array, found: Array) -> tuple[Array, Array]:
    """Drop a natural step that only the growth of rounding errors has made.

    Far out on a plateau, as with a million degrees of freedom, a step far longer than the parameter
    changes the function by nothing else. Such a line keeps a quarter of the parameter's size.
    """
    line = np.flatnonzero(found & (np.ldexp(np.abs(lines.table).max(axis=1), natural) > _HUGE_STEP))
    for way in (-1, 1):
        if line.size:
            levels = np.sort(natural[line, None] + way * np.arange(_ORDERLY_STEPS))
            second = _second_differences(lines, line.repeat(_ORDERLY_STEPS), levels.ravel())[0]
            second = second.reshape(levels.shape)
            line = line[~(second[:, 1:] / second[:, :-1] > 1).all(axis=1)]
    size = np.maximum(np.abs(lines.base.origin), 1)[lines.fit[line]]
    own = -np.frexp(4 * (np.abs(lines.table[line]) / size).max(axis=1))[1]
    natural[line], found[line] = np.minimum(natural[line], own), own >= natural[line]
    return natural, found


def _find_parabolic_levels(
    lines: Lines, natural: Array, found: Array, noise: Array, step_sizes: int
) -> Array:
    """The widest level, from the natural one down, at which the function is near a parabola.

    A kink, a jump or heavy noise has none, and keeps the natural level.
    """

    def is_parabolic(line: Array, level: Array) -> tuple[Array, Array]:
        """Whether each line is, and whether going further down is pointless."""
        second, rise = _second_differences(
            lines, np.tile(line, 2), np.concatenate([level, level - 1])
        )
        wide, narrow = second.reshape(2, -1)
        lost = np.abs(wide) <= _MIN_COMPARABLE * (noise[line] + EPS * rise[: len(line)])
        # Below a scale where differences are erratic, any parabola is one ripple of the noise.
        erratic = (
            found[line]
            & (level < natural[line])
            & (np.abs(narrow) > _MAX_SMOOTH_RATIO * np.abs(wide))
        )
        return ~lost & (np.abs(wide - 4 * narrow) < _MAX_CHANGE * np.abs(wide)), lost | erratic

    result, level = natural.copy(), natural.copy()
    lines.both(lines.every[:, None], level[:, None] - np.arange(step_sizes))  # in one batch
    good, hopeless = is_parabolic(lines.every, level)
    line = lines.every[~good & ~hopeless]
    for drop in _DESCENT:
        level[line] -= drop
        line = line[level[line] - 3 > lines.floor[line]]
        if not line.size:
            break
        good, hopeless = is_parabolic(line, level[line])
        for further in (1, 2):  # noise passes one such test by chance, but hardly three
            good[good] = is_parabolic(line[good], level[line[good]] - further)[0]
        result[line[good]] = level[line[good]]
        line = line[~good & ~hopeless]
    return result
