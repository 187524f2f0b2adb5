"""Reads the kind of a break in a line from the rate at which its differences shrink.

A difference that is zero for a parabola shrinks as a power of its spacing s:

    s^0    across a jump in the value, and in noise
    s^1    across a kink, which is a jump in the slope
    s^2    across a jump in the curvature
    s^3    or faster, where the function is smooth

Among many breaks it gains half a power. The exponent is read in two places: at the roughest spot
on one side of the origin, which is found by bisection, and at the origin itself.
"""

from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.differences.lines import Lines
from jaxcov._linalg.arrays import TINY, Array

# These lie between the exponents 0, 1.5, 2.5 and 4 of a fourth difference among many breaks.
MAX_JUMP_EXPONENT, MAX_KINK_EXPONENT, MIN_SMOOTH_EXPONENT = 0.3, 1.75, 3.2

_BASELINE = 3  # halvings over which an exponent is read, since one alone is off by up to 2
_SMOOTH_HALVINGS = 2  # in a row; a single one may be a spacing that falls in with a table's knots
_HALVINGS = 11  # from a quarter of a step to 1e-4 of one, which parts thousands of kinks
_MIN_VISIBLE = 100  # deviations of noise: the largest of five fourth differences is about 12
_MIN_VISIBLE_AT_ORIGIN = 40  # the same for one difference, whose own deviation is about 10
_MAX_EXPONENT_AT_ORIGIN = 2.5  # between a jump in curvature and a smooth third difference
_JUMP_GAIN = 3  # a jump J makes each of these differences as large as 3 J
_REPEATED_NODES = np.array([1, 2, 4, 8])  # of the first nine, those whose steps are powers of two
_THERE_AND_BACK = np.array([1, 1 / 8, 7 / 64, 1 / 8])  # in steps
_MIN_REPEAT_CHANGE = 10  # deviations of noise, by which two equal values do not differ


class Break(NamedTuple):
    """What was found on each line. `exponent` is infinite if no break stands above the noise."""

    exponent: Array
    difference: Array  # its size at the finest spacing

    @property
    def jump(self) -> Array:
        """The size of the jump in value, or zero if the break is of another kind."""
        return np.where(self.exponent <= MAX_JUMP_EXPONENT, self.difference / _JUMP_GAIN, 0)


def find_break_beside(
    lines: Lines, line: Array, level: Array, sign: Array, noise: Array
) -> tuple[Break, Array]:
    """The roughest spot within two steps of 2**`level` of the origin, on the side `sign`.

    The search begins at points of which some were evaluated before, in another order. So it also
    returns the largest change in a repeated value, which shows a function with memory. All
    arrays are (lines,), and `noise` is the deviation of a value.
    """
    sizes, depth, first_rises = _bisect_fourth_differences(lines, line, level, sign, noise)
    exponent = np.full(len(line), np.inf)
    for halvings in np.unique(depth[depth >= 2 * _BASELINE]):
        last = sizes[max(halvings - 2 * _BASELINE - 1, 0) : halvings + 1, depth == halvings]
        early, late = _fit_exponent(last[: _BASELINE + 2]), _fit_exponent(last[-_BASELINE - 2 :])
        # Ripples stall and then turn smooth, which on average could pass for a kink.
        steady = (early > MAX_JUMP_EXPONENT) & (late < MIN_SMOOTH_EXPONENT)
        found = np.where(steady, _fit_exponent(last), np.inf)
        exponent[depth == halvings] = np.where(late <= MAX_JUMP_EXPONENT, 0, found)
    finest = np.exp2(sizes[depth, np.arange(len(line))])
    return Break(exponent, finest), _measure_memory(lines, line, level, sign, noise, first_rises)


def _measure_memory(
    lines: Lines, line: Array, level: Array, sign: Array, noise: Array, first_rises: Array
) -> Array:
    """The largest change in a repeated value, on lines where the order of calls matters."""
    earlier = lines.recalled().rise(line[:, None], level[:, None] + np.arange(-2, 2), sign[:, None])
    changes = np.fmax.reduce(np.abs(first_rises[:, _REPEATED_NODES] - earlier), axis=1)
    has_memory = changes > _MIN_VISIBLE * noise
    if has_memory.any():
        # Where one call moves many lines, a change may be due to another line's move. So the
        # lines now move in step, and visit one point twice: from afar, and from close by.
        steps = np.ldexp(sign[:, None] * _THERE_AND_BACK, level[:, None])[has_memory]
        _, first, _, second = lines.rise_at(line[has_memory], steps).T
        has_memory[has_memory] = np.abs(first - second) > _MIN_REPEAT_CHANGE * noise[has_memory]
    return np.where(has_memory, changes, 0)


def _bisect_fourth_differences(
    lines: Lines, line: Array, level: Array, sign: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """Follow the largest fourth difference of nine points, halving their spacing each time.

    Returns log2 of its size (halvings, lines), the last halving at which it stood above the
    noise (lines,), and the rises at the first nine points (lines, 9).
    """
    spacing, start = np.ldexp(sign.astype(float), level - 2), np.zeros(len(line))
    least_size = np.log2(_MIN_VISIBLE * noise + TINY)
    sizes, rises = np.zeros((_HALVINGS + _BASELINE + 1, len(line))), np.zeros((len(line), 9))
    rises[:, 1:] = lines.rise_at(line, spacing[:, None] * np.arange(1, 9))
    first_rises = rises.copy()
    smooth_run, depth = np.zeros((2, len(line)), dtype=int)
    active, between = np.arange(len(line)), np.arange(1, 9, 2)
    for halving in range(len(sizes)):
        fourth = np.nan_to_num(np.abs(np.diff(rises[active], 4)))
        sizes[halving, active] = np.maximum(np.log2(fourth.max(axis=1) + TINY), least_size[active])
        depth[active[sizes[halving, active] > least_size[active]]] = halving
        if halving >= 2:
            exponent = _fit_exponent(sizes[max(halving - _BASELINE, 0) : halving + 1])
            is_smooth = (exponent > MIN_SMOOTH_EXPONENT) | (depth < halving)
            smooth_run = np.where(is_smooth, smooth_run + 1, 0)
        # A sharp but smooth feature may only just have turned smooth. It gets time to show it.
        turning = sizes[halving - 1] - sizes[halving] > MIN_SMOOTH_EXPONENT
        goes_on = ((smooth_run < _SMOOTH_HALVINGS) & (turning | (halving < _HALVINGS)))[active]
        active, first = active[goes_on], fourth.argmax(axis=1)[goes_on]
        if not active.size or halving == len(sizes) - 1:
            break
        # The five points of the largest difference become every other point of the next nine.
        rises[active, ::2] = rises[active[:, None], first[:, None] + np.arange(5)]
        start[active] += first * spacing[active]
        spacing = spacing / 2
        steps = start[active, None] + spacing[active, None] * between
        rises[active[:, None], between] = lines.rise_at(line[active], steps)
    return sizes, depth, first_rises


def find_break_at_origin(
    lines: Lines, line: Array, level: Array, side: Array, noise: Array
) -> Break:
    """A break within two steps h = 2**`level` of the origin, from steps of h to 16 h.

    With r the rise, the difference is the larger of r(2h) + r(-2h) - 4 (r(h) + r(-h)) and
    r(2h) - r(-2h) - 2 (r(h) - r(-h)). On a line with one open `side` it is
    r(2h) - 6 r(h) + 8 r(h/2).
    """
    levels = level + np.arange(_BASELINE + 1, -1, -1)[:, None]
    differences = np.empty((_BASELINE + 1, len(line)))
    central, sided = side == 0, side != 0
    forward, backward = lines.both(line[central], levels[:, central])
    even, odd = forward + backward, forward - backward
    differences[:, central] = np.maximum(
        np.abs(even[:-1] - 4 * even[1:]), np.abs(odd[:-1] - 2 * odd[1:])
    )
    rises = lines.rise(line[sided], np.vstack([levels, level - 1])[:, sided], side[sided])
    differences[:, sided] = np.abs(rises[:-2] - 6 * rises[1:-1] + 8 * rises[2:])
    # A break between h and 2 h shows only in part at the finest step, so a median is taken.
    exponent = -np.median(np.diff(np.log2(differences + TINY), axis=0), axis=0)
    is_break = differences[-1] > _MIN_VISIBLE_AT_ORIGIN * noise
    is_break &= exponent < _MAX_EXPONENT_AT_ORIGIN
    return Break(np.where(is_break, exponent, np.inf), np.where(is_break, differences[-1], 0))


def _fit_exponent(sizes: Array) -> Array:
    """By least squares, how far each column of base-2 logarithms falls in one halving."""
    halvings = np.arange(len(sizes)) - (len(sizes) - 1) / 2
    return -(halvings @ sizes) / (halvings @ halvings)
