"""Finds the kinks and jumps of a line, and tells them from its curve and its noise."""

from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.lines import Lines
from jaxcov._derivatives.survey import Noise, Survey
from jaxcov._linalg.arrays import SINGLE_EPS, TINY, Array, Stream, irregular
from jaxcov._thresholds import RESOLVED

# The kind of a break in a line, read from the rate at which its differences shrink.
#
# A difference that is zero for a parabola shrinks as a power of its spacing s:
#
#     s^0    across a jump in the value, and in noise
#     s^1    across a kink, which is a jump in the slope
#     s^2    across a jump in the curvature
#     s^3    or faster, where the function is smooth
#
# Among many breaks it gains half a power. The exponent is read in two places: at the roughest spot
# on one side of the origin, which is found by bisection, and at the origin itself.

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
        has_memory[has_memory] = np.abs(first - second) > RESOLVED * noise[has_memory]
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


# Scans, which tell a line's curve, its breaks and its noise apart across the width of a stencil.
#
# The rises at 33 nodes are expanded in orthonormal polynomials. The coefficient of degree k falls
# geometrically for a smooth curve, as 1 / k^2 across a kink, as 1 / k^3 across a jump in curvature,
# and not at all for noise, where it has the deviation of one value. Three bands of degrees show
# which of these holds.

_DEGREE = 32
_LOW, _MIDDLE, _HIGH = slice(5, 9), slice(9, 13), slice(17, None)
_MAX_NOISE_RATIO = 2.5  # noise puts one band this far above another about once in 300 times
_MAX_RESIDUAL = 2  # deviations: the origin's residual is within this in 19 scans of 20
SCAN_DOUBT = 1.3  # a scan seldom misses the noise by this factor, in either direction
_MAX_BREAK_DECAY = 20  # from the low band to the middle; it is 6.5 for a jump in curvature
_MIN_CURVE_DECAY = 50  # from the middle band to the high: what a smooth curve may leave there
MAX_LOW_BAND = 10  # times the noise; a break within it does less harm than halving the steps would
_HIDDEN_GAIN = 80  # a break spoils a second difference by up to this many times the low band
_MAX_TURNING = 1.5  # of the slope, over its range: it is 1 across a kink, and 2 across a jump
_MIN_KINK_SHARE = 1e-4  # of that range in the high band, where a kink puts some 30 times as much

_BESIDE_ROUNDING = np.array([-3, -1, 1, 3]) / 2**16  # in float32 spacings, about a half-way point
_MIN_ROUNDING_JUMP = 1e3  # times the changes beside it; noise does that once in a million times


def _make_nodes() -> Array:
    """Chebyshev's nodes, moved a little so as not to fall in with a period; -1, 0 and 1 stay."""
    index = np.arange(_DEGREE + 1)
    shift = np.where(index % (_DEGREE // 2) == 0, 0, irregular(_DEGREE + 1, Stream.SCAN_NODES) / 8)
    nodes = np.round(np.cos(np.pi * (index + shift) / _DEGREE) * 2**16) / 2**16
    # They are shuffled, so that a solver that starts from its last solution has far to go.
    return nodes[np.argsort(irregular(_DEGREE + 1, Stream.SCAN_ORDER))]


_NODES = _make_nodes()
_BASIS = np.linalg.qr(np.polynomial.chebyshev.chebvander(_NODES, _DEGREE))[0].T


class Scan(NamedTuple):
    """Each array is (lines,), or (lines, components) for a vector-valued function."""

    low: Array  # the root mean square coefficient in the low band
    middle: Array  # the same in the middle band
    high: Array  # the same in the high band
    noise: Array  # the deviation of a value, unless the line has a break
    rise: Array  # the mean size of the rises, to which that deviation belongs
    is_kink: Array  # it bends abruptly, and one way only, unlike a staircase or noise

    def judge(self, noise: Noise, fit: Array) -> tuple[Noise, Array]:
        """`noise`, raised where these lines of the fits `fit` have more; and those with a break.

        A break shows in coefficients that fall, but too slowly for a smooth curve.
        """
        known = noise.at(fit, self.rise)
        shows_break = self.middle > _MAX_NOISE_RATIO * np.maximum(self.high, known)
        shows_break &= _MAX_BREAK_DECAY * self.middle > self.low
        more = ~shows_break & (self.noise > SCAN_DOUBT * known)
        return noise.raise_to(fit[more], self.noise[more], self.rise[more]), shows_break


def bound_hidden_break(low_band: Array, noise: Array) -> Array:
    """The most that a break too faint to step short of adds to a second difference as wide."""
    return _HIDDEN_GAIN * np.fmin(low_band, MAX_LOW_BAND * noise)


def scan_lines(lines: Lines, line: Array, side: Array, level: Array) -> Scan:
    """Scan each line within 2**`level` of the origin, on its open `side` or, for 0, on both."""
    nodes = np.where(side[:, None] == 0, _NODES, side[:, None] * (1 + _NODES) / 2)
    is_origin = nodes == 0
    rows, steps = np.repeat(line, _DEGREE), np.ldexp(nodes, level[:, None])[~is_origin]
    rises = np.zeros((*nodes.shape, *lines.base.values.shape[1:]))
    rises[~is_origin] = lines.base.rise_along(lines.table, lines.fit[rows], rows, steps)
    coefficients = np.einsum("kj,ij...->ik...", _BASIS, rises)
    low, middle, high = (
        np.sqrt(np.mean(coefficients[:, band] ** 2, axis=1)) for band in (_LOW, _MIDDLE, _HIGH)
    )
    # The origin's value enters every quotient, and may be an outlier: a solver's first, or exact.
    weights = _BASIS[_HIGH].T[is_origin.argmax(axis=1)]
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    residual = np.abs(np.einsum("ik,ik...->i...", weights, coefficients[:, _HIGH]))
    is_noise = _MIN_CURVE_DECAY * high > middle
    noise = np.where(is_noise, np.maximum(high, residual / _MAX_RESIDUAL), 0)
    order = np.argsort(_NODES)
    slopes = np.diff(np.moveaxis(rises, 1, -1)[..., order]) / np.diff(_NODES[order])
    turning, bend = np.abs(np.diff(slopes)).sum(axis=-1), np.ptp(slopes, axis=-1)
    is_kink = (turning < _MAX_TURNING * bend) & (high > _MIN_KINK_SHARE * bend) & (middle > high)
    return Scan(low, middle, high, noise, np.abs(rises).mean(axis=1), is_kink)


def measure_float32_jumps(survey: Survey, wanted: Array | bool = True) -> Array:
    """For each line, the jump in the function where its parameter's float32 rounding changes.

    That is half-way between two float32 numbers, about a natural step from the origin. The result
    is zero if there is no such jump, or if the line is not `wanted` or moves several parameters.
    """
    lines, jumps = survey.lines, np.zeros(len(survey.inward))
    line = np.flatnonzero(wanted & (np.count_nonzero(lines.table, axis=1) == 1))
    axis, sign = np.abs(lines.table[line]).argmax(axis=1), np.where(survey.inward < 0, -1, 1)[line]
    origin, direction = lines.base.origin[lines.fit[line], axis], lines.table[line, axis]
    point = origin + np.ldexp(sign * direction, survey.scales.natural[line])
    spacing = float32_spacing(point)
    points = (np.floor(point / spacing) + 0.5 + _BESIDE_ROUNDING[:, None]) * spacing
    rises = lines.rise_at(line, ((points - origin) / direction).T)
    before, across, after = np.abs(np.diff(rises)).T
    jumps[line] = np.where(across > _MIN_ROUNDING_JUMP * (before + after), across, 0)
    return jumps


def float32_spacing(values: Array) -> Array:
    return np.ldexp(SINGLE_EPS, np.frexp(values)[1] - 1)
