"""Tells a noisy line's curve, its breaks and its noise apart, across the width of a stencil.

The rises at 33 nodes are expanded in orthonormal polynomials. The coefficient of degree k falls
geometrically for a smooth curve, as 1 / k^2 across a kink, as 1 / k^3 across a jump in curvature,
and not at all for noise, where it has the deviation of one value. Three bands of degrees show
which of these holds.
"""

from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.noise import Noise
from jaxcov._linalg.arrays import SINGLE_EPS, Array, Stream, irregular

_DEGREE = 32
_LOW, _MIDDLE, _HIGH = slice(5, 9), slice(9, 13), slice(17, None)
_MAX_NOISE_RATIO = 2.5  # noise puts one band this far above another about once in 300 times
_MAX_RESIDUAL = 2  # deviations: the origin's residual is within this in 19 scans of 20
_NOISIER = 1.3  # a scan seldom overstates the noise by this factor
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
        more = ~shows_break & (self.noise > _NOISIER * known)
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


def measure_float32_jumps(lines: Lines, line: Array, level: Array, side: Array) -> Array:
    """For lines along one parameter, the jump in the function where its float32 rounding changes.

    That is half-way between two float32 numbers, about 2**`level` from the origin. The result is
    zero if the function does not jump there, and for a line that moves several parameters.
    """
    jumps = np.zeros(len(line))
    is_axis = np.count_nonzero(lines.table[line], axis=1) == 1
    line, level, sign = line[is_axis], level[is_axis], np.where(side == 0, 1, side)[is_axis]
    if not line.size:
        return jumps
    axis = np.abs(lines.table[line]).argmax(axis=1)
    origin, direction = lines.base.origin[lines.fit[line], axis], lines.table[line, axis]
    point = origin + np.ldexp(sign * direction, level)
    spacing = np.ldexp(SINGLE_EPS, np.frexp(point)[1] - 1)
    points = (np.floor(point / spacing) + 0.5 + _BESIDE_ROUNDING[:, None]) * spacing
    rises = lines.rise_at(line, ((points - origin) / direction).T)
    before, across, after = np.abs(np.diff(rises)).T
    jumps[is_axis] = np.where(across > _MIN_ROUNDING_JUMP * (before + after), across, 0)
    return jumps
