"""What must be known of some lines before differences are taken: scales, noise and edges."""

from functools import cache
from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.lines import NEGLIGIBLE, VISIBLE, BasePoint, Lines
from jaxcov._linalg.arrays import (
    EPS,
    SINGLE_EPS,
    TINY,
    Array,
    Stream,
    diagonal_matrices,
    irregular,
)
from jaxcov._thresholds import FLAT_GROWTH, NEAR_EDGE, ROUNDING_DEVIATION, TOUCHING

# Each line's own scale, whatever the units of the parameters.
#
# The natural step changes the function by about one unit, which for a likelihood is one
# conditional standard error. A scale taken from tiny steps would be that of rounding or noise.

MAX_ROUNDING = 100  # times the rounding of one value: more than a long sum gathers

_MAX_JUMP = 10  # levels in one round, lest a step overflow the function
_MAX_ROUNDS = 30  # enough to cross the range of levels and then bisect it
_ZERO = 1e-100  # a parameter below this says nothing of its own scale
_MIN_COMPARABLE = 1e3  # roundings above which two second differences can be compared
_NOISE_MARGIN = 30  # measured noise needs less margin than rounding, which is only a guess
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
    ceiling = FLAT_GROWTH + np.frexp(np.maximum(size, 1.0))[1] - exponent
    return diagonal_matrices(np.ldexp(short_jitter(origin.shape[1]), exponent)), ceiling.ravel()


def find_scales(lines: Lines, ceiling: Array, step_sizes: int = 3) -> Scales:
    """Search each line for its natural step, up to the level `ceiling`, and then for a parabola.

    The caller will want `step_sizes` levels from the natural one down, which are evaluated at once.
    """
    noise = _guess_noise(lines)
    natural, found = _reject_rounding_steps(lines, *_find_natural_levels(lines, ceiling, noise))
    level = _find_parabolic_levels(lines, natural, found, noise, step_sizes)
    curvature = np.where(found, lines.unit_curvature(natural), np.nan)
    return Scales(level, natural, (level < natural) | ~found, curvature)


def find_natural_curvature(lines: Lines, ceiling: Array) -> Array:
    """`Scales.natural_curvature` alone, which needs no search for a parabola."""
    levels = _find_natural_levels(lines, ceiling, _guess_noise(lines))
    natural, found = _reject_rounding_steps(lines, *levels)
    return np.where(found, lines.unit_curvature(natural), np.nan)


def _guess_noise(lines: Lines) -> Array:
    return (EPS * np.abs(lines.base.value) + lines.base.known_noise / _NOISE_MARGIN)[lines.fit]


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
        first = ~showed[line] & (size > VISIBLE * rounding)
        fallback[line[first]], showed[line[first]] = here[first], True
        # A parabola's second difference grows fourfold with each level. NaN is beyond an edge.
        jump = np.where(np.isnan(size), -4, np.log2(target[line] / np.maximum(size, rounding)) / 2)
        too_wide = jump < 0
        below[line], above[line] = np.where(too_wide, (below[line], here), (here, above[line]))
        overshot[line] |= too_wide & np.isfinite(size)
        linear = (size < MAX_ROUNDING * rounding) & (rise > _FAR_RISE * target[line])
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


# The noise in the function's values, from rounding or from an inner solver.
#
# A probe takes sixteen values close together, where any smooth function is a polynomial of low
# degree. What a least-squares polynomial leaves of them is noise. Noise that is constant over so
# short a range is left to `smoothness`.

FEW_BITS = 3  # of a weight: so few keep a point exact even far from zero
OVERSHOOT = 30  # times the expected rise: a probe that rises more has left the stencils' region

# Nodes of few bits give exact points even where a parameter is many steps from zero. But they
# lie on a grid, on which periodic noise can pass for a slow wave, so finer ones are preferred.
_COARSE = np.array([-64, -59, -51, -41, -34, -23, -13, -5, 2, 11, 21, 31, 43, 50, 57, 63]) / 64
_FINE = _COARSE + np.round(irregular(len(_COARSE), Stream.NOISE_NODES) * 2**12) / 2**20
_MAX_FINE_SIZE = 2**13  # the largest parameter, in steps, that suits the finer nodes
PROBE_WIDTH = 1 / 64  # half that of the probe, as a part of its distance from the origin
_MAX_HALF_WIDTH = 0.5  # the same; the probe must not reach back to the origin
_MAX_PROBES = 6  # each rescales the probe by 4 or 8, so these span all that is of use
_STILL_SMOOTH = 6  # two more degrees shrink the residual this much only if it is not noise
_ABOVE_ROUNDING = 4  # a residual below this many roundings is not worth a narrower probe
_MIN_CURVED_SHARE = 0.25  # of a vector's components; fewer may look curved by chance
_EXCESSIVE = 1e4  # times the rounding, which leaves room for cancellation inside the function
_MAX_LAST_PLACES = 10, _EXCESSIVE  # that arithmetic loses of a rise, in float32 and in float64
_MIN_GROWTH = 2  # the least factor in the noise, and log-ratio of rises, that fixes a power law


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
        return np.where(self.single, ROUNDING_DEVIATION * SINGLE_EPS, EPS)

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


def mixed_direction(side: Array, stream: int, bits: int = FEW_BITS) -> Array:
    """Irregular weights from 1/2 to 1 in size, that move all the lines `(..., k)` at once.

    `side` is +1 or -1 for a line that is open on that side only, and otherwise 0.
    """
    xp = side.__array_namespace__()
    weights = np.round(irregular(side.shape[-1], stream) * 2**bits) / 2 ** (bits + 1)
    return xp.where(side == 0, weights, side * np.abs(weights))


def measure_noise(base: BasePoint, steps: Array, side: Array, rises: Array) -> Noise:
    """The noise within `steps` (fits, k, n) of the origin, given the rise (fits, k) along each."""
    expected = np.maximum(rises.sum(axis=1), NEGLIGIBLE * base.natural_rise)
    floor, single, seen = probe(base, steps, side, OVERSHOOT * expected)
    floor = np.maximum(floor, base.known_noise / 2)
    # Rounding a parameter changes the value by its last bit times the slope.
    size = _size_in_steps(base, steps).mean(axis=1)
    rise = np.maximum(rises.sum(axis=1), seen)
    # Where the function has levelled off, that is usually by cancellation among terms of unit size.
    rise = np.where(rise < NEGLIGIBLE * base.natural_rise, base.natural_rise, rise)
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
    table = np.einsum("bk,bkn->bn", mixed_direction(side, Stream.NOISE_DIRECTION), steps)
    count = len(table)
    is_coarse = needs_coarse_nodes(base, steps)
    offset, width = np.ones(count), np.full(count, PROBE_WIDTH)
    noise, single = np.zeros(base.value.shape), np.zeros(count, dtype=bool)
    fit, seen = np.arange(count), np.zeros(count)
    for _ in range(_MAX_PROBES):
        nodes = probe_nodes(is_coarse[fit, None])
        where = offset[fit, None] * (1 + width[fit, None] * nodes)
        rows = np.repeat(fit, len(_COARSE))
        rises = base.rise_along(table, rows, rows, where.ravel()).reshape(*where.shape, -1)
        values = rises + base.value[fit].reshape(len(fit), 1, -1)
        scatter = _scatter_by_fit(rises, is_coarse[fit], 6)
        rounding = ROUNDING_DEVIATION * EPS * np.abs(values).max(axis=1)
        found = np.maximum(scatter, rounding)
        seen[fit] = np.abs(rises).max(axis=(1, 2))

        # The probe is moved in if it is too far out, narrowed if the polynomial does not fit the
        # curve, and widened if all its values are equal.
        too_far = ~(seen[fit] <= largest_rise[fit])
        misfit = scatter > _STILL_SMOOTH * _scatter_by_fit(rises, is_coarse[fit], 8)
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
    noise = np.maximum(noise, ROUNDING_DEVIATION * EPS * np.abs(base.value))
    return noise, single, np.nan_to_num(seen)


def scatter_along(lines: Lines, line: Array, side: Array, reach: Array) -> Array:
    """What a polynomial leaves of each line within `reach` of the origin, on its open sides."""
    nodes = np.where(side[:, None] == 0, _FINE, side[:, None] * (1 + _FINE) / 2)
    return measure_scatter(lines.rise_at(line, reach[:, None] * nodes).T)


def _size_in_steps(base: BasePoint, steps: Array) -> Array:
    """Each parameter's size (fits, n), in units of its longest step."""
    longest = np.abs(steps).max(axis=1)
    return np.abs(base.origin) / np.where(longest > 0, longest, np.inf)


def probe_nodes(is_coarse: Array | bool) -> Array:
    """The nodes in [-1, 1] of a probe."""
    return np.where(is_coarse, _COARSE, _FINE)


def needs_coarse_nodes(base: BasePoint, steps: Array) -> Array:
    """For each fit, whether a parameter is so many `steps` from zero as to round fine nodes."""
    return _size_in_steps(base, steps).max(axis=1) > _MAX_FINE_SIZE


def measure_scatter(values: Array, is_coarse: bool = False, degree: int = 6) -> Array:
    """The root mean square of what a polynomial leaves of `values` `(nodes, ...)` of a probe."""
    basis = _residual_basis(is_coarse, degree).astype(values.dtype)
    residuals = basis @ (values - values[0]).reshape(len(values), -1)
    return ((residuals**2).sum(axis=0) / len(basis)).reshape(values.shape[1:]) ** 0.5


@cache
def _residual_basis(is_coarse: bool, degree: int) -> Array:
    """Orthonormal rows that annihilate polynomials of this degree at the nodes."""
    polynomials = np.polynomial.chebyshev.chebvander(probe_nodes(is_coarse), degree)
    return np.linalg.qr(polynomials, mode="complete")[0].T[degree + 1 :]


def _scatter_by_fit(rises: Array, is_coarse: Array, degree: int) -> Array:
    """As `measure_scatter`, for `rises` (fits, nodes, components) on either kind of node."""
    scatter = measure_scatter(rises.swapaxes(0, 1), False, degree)
    if is_coarse.any():
        scatter[is_coarse] = measure_scatter(rises[is_coarse].swapaxes(0, 1), True, degree)
    return scatter


class Survey(NamedTuple):
    """The scales, the edges and the noise of some lines. `inward` and `touching` are (lines,)."""

    lines: Lines
    scales: Scales
    inward: Array  # the open side, if an edge lies within a step, else 0
    touching: Array  # that edge is at the origin
    noise: Noise

    @property
    def is_cramped(self) -> Array:
        """Lines whose scale may have shrunk to fit between the origin and a kink very near it."""
        return self.scales.level <= self.scales.natural - NEAR_EDGE

    @property
    def is_noisy(self) -> Array:
        """For each fit, whether its noise is more than rounding can explain.

        A long step along a soft mode cancels large changes in the parameters, and so magnifies
        their rounding. A function that was quiet along the axes is not called noisy for that.
        """
        lines, known = self.lines, self.lines.base.known_noise
        if not (self.noise.excessive & (known > 0)).any():
            return self.noise.excessive
        is_oblique = (np.count_nonzero(lines.basis, axis=2) > 1).any(axis=1)
        was_quiet = (known > 0) & ~self.noise._replace(floor=known).excessive
        return self.noise.excessive & ~(is_oblique & was_quiet)


def survey_lines(lines: Lines, ceiling: Array, step_sizes: int = 3) -> Survey:
    """Find each line's scale, its edges and the noise. The arguments are as in `find_scales`."""
    scales = find_scales(lines, ceiling, step_sizes)
    inward, touching = find_edges(lines, scales.level)
    return Survey(lines, scales, inward, touching, noise_at(lines, scales.level, inward))


def find_edges(lines: Lines, level: Array) -> tuple[Array, Array]:
    """The open side of lines with an edge within a step, and whether it is at the origin."""
    inward = lines.open_side(lines.every, level)
    line = np.flatnonzero(inward)
    touching = np.zeros(len(level), dtype=bool)
    if line.size:
        closest = np.maximum(level - TOUCHING, lines.floor)[line]
        touching[line] = lines.open_side(line, closest) != 0
    return inward, touching


def noise_at(lines: Lines, level: Array, side: Array, shorter: Array | int = 0) -> Noise:
    """Probe the noise within steps of 2**(`level` - `shorter`), on the lines' open `side`."""
    rises = np.nan_to_num(np.fmax(*np.abs(lines.both(lines.every, level)))).reshape(lines.grid)
    return measure_noise(lines.base, lines.steps(level - shorter), side.reshape(lines.grid), rises)
