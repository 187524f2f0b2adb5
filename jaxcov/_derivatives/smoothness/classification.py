"""Classifies each line as smooth, noisy, kinked, jumping or tabulated.

Every line is first measured as if it were smooth. If that trial converges, the line is smooth,
and no call is spent here. Any other line is searched for breaks, on each side of the origin and
at it (`breaks`), and its class follows from what is found:

    found                                                        class
    a kink, or a large jump in value or curvature, at the origin KINKED
    kinks or large jumps on both sides                           KINKED
    the same, but straight pieces that stay near a smooth curve  TABULATED
    noise, memory, a rounded parameter, or small jumps all round NOISY
    any other break                                              JUMPING
    none                                                         SMOOTH
"""

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.ladder import USUAL_DEPTH, Limit
from jaxcov._derivatives.lines import NEGLIGIBLE, Lines
from jaxcov._derivatives.smoothness.breaks import (
    MAX_JUMP_EXPONENT,
    MAX_KINK_EXPONENT,
    MIN_SMOOTH_EXPONENT,
    Break,
    find_break_at_origin,
    find_break_beside,
    measure_float32_jumps,
    scan_lines,
)
from jaxcov._derivatives.survey import MAX_ROUNDING, Noise, Survey, noise_at, scatter_along
from jaxcov._linalg.arrays import TINY, Array
from jaxcov._thresholds import NEAR_EDGE, REPORTABLE, RESOLVED

MAX_SPREAD = 2 * REPORTABLE  # of a curvature, which is twice the share of its standard error
LOCAL_DEPTH = 12  # levels below the natural step: no optimiser can tell so near a point apart

# When a trial has not converged.
_ORIGIN_DEPTH = 8  # levels; only a break very near the origin leads a trial further in
_MAX_MISMATCH = 2.0**4  # a curvature this far from the natural step's does not explain its rise

# When measured noise is made of breaks.
_CLOSE_IN = 10  # levels by which a probe shrinks so as to fall between breaks
QUIETER = 30  # noise that is this many times less at another place or scale has a local cause

# At the origin.
_MAX_ORIGIN_DEPTH = 14  # levels below a line's scale; a nearer break is at the origin
_ORIGIN_NOISE = 1e-4  # of the rise at the finest step, so that a spread of 0.2% is seen there
_MIN_ORIGIN_DEPTH = 3  # levels below the natural step, since the search looks 16 times as far

# Jumps, and the pieces between kinks.
_MAX_NOISE_JUMP = 0.1  # of the natural rise: a larger jump cannot pass for noise
_JUMP_DEVIATION = 12**-0.5  # of a staircase about its trend, in jumps
# A rounded parameter is noise to its own line. The other lines see it only as a small offset.
_MIN_NOISE_SHARE = 1 / 64
_SPOTS = np.array([0.11, 0.23, 0.37, 0.53, 0.71])  # in steps; most of them miss every kink
_MIN_SPOT_WIDTH = 2.0**-20  # of a step, lest it be lost in the last bits of the origin
_STRAIGHT_SHARE = 0.01  # of the wide curvature; with less between the kinks, pieces are straight
_MAX_TABLE_SHARE = 0.5  # the same; with less, it is the kinks that carry the curvature
_FAR = 4  # standard errors, over which the scatter from scattered kinks grows eightfold
_MAX_TABLE_GROWTH = 2.5  # a scatter that grows by less is the error of an interpolation
_HARMLESS_SCATTER = 1e-4  # of the natural rise: this little does no harm, even if it grows
_MAX_TABLE_SCATTER = 4e-3  # of the natural rise: more leaves the curvature under two digits


class Kind(IntEnum):
    SMOOTH = 0
    NOISY = 1  # its values scatter about a smooth curve, by far more than rounding
    KINKED = 2  # its curvature depends on the step, however short
    JUMPING = 3  # smooth at the origin, but its value, slope or curvature jumps nearby
    TABULATED = 4  # straight pieces follow a smooth curve, and count as that curve's noise


class Classification(NamedTuple):
    """Arrays are (lines,). `noise` is the survey's, corrected by what was found."""

    kind: Array
    noise: Noise
    noise_share: Array  # the part of its fit's noise that a line has itself
    is_clear: Array  # a scan across its own scale showed a smooth curve and noise
    has_bend: Array  # its slope or curvature jumps within two natural steps
    at_origin: Array  # a break there is too large to leave a curvature that could be reported
    among_kinks: Array  # there are kinks on both sides
    step_dependence: Array  # the doubt in the curvature that a break at the origin leaves


def classify_lines(
    survey: Survey, curvature: Limit, slope: Limit, suspect: Array | bool = False
) -> Classification:
    """`curvature` and `slope` are from the trial. `suspect` lines are searched whatever it says."""
    lines, scales = survey.lines, survey.scales
    noise, noise_shrinks = _measure_fine_noise(survey)
    # Noise stops a trial early, so there a scan says whether the line is smooth.
    scanned = (survey.is_noisy & ~noise_shrinks)[lines.fit]
    noise, scan_breaks = _scan_own_scale(survey, noise, scanned)
    doubted, unsettled, is_deep = _judge_trial(survey, curvature, slope, suspect)
    doubted |= noise_shrinks[lines.fit] | scan_breaks
    searched = (doubted | unsettled) & np.isfinite(scales.natural_curvature)
    if not (searched | is_deep | scanned).any():
        none = np.zeros(len(lines.every), dtype=bool)
        kind, share, dependence = np.full(none.shape, Kind.SMOOTH), none + 1.0, none * 0.0
        return Classification(kind, survey.noise, share, none, none, none, none, dependence)

    # Beside the origin. Breaks that turn out to be noise count no further.
    sides, repeat_change = _search_sides(survey, searched, doubted, noise)
    noise, share, is_scatter = _add_scatter(survey, noise, sides, repeat_change)
    exponents = np.where(is_scatter, np.inf, sides.exponent)
    has_break = (exponents < MIN_SMOOTH_EXPONENT).any(axis=0)
    has_bend = ((exponents < MIN_SMOOTH_EXPONENT) & (sides.jump == 0)).any(axis=0)
    among_kinks, table_scatter = _judge_kinks(survey, exponents, sides.jump > 0, noise)
    is_table = table_scatter > 0
    probe_met_break = noise_shrinks & _by_fit(lines, has_break & ~is_table)
    noise = _settle_shrinking_noise(survey, noise, probe_met_break, has_break & ~is_table)

    # At the origin. A trial that went deep has left its values there, unless it was misled.
    is_misled, depth = probe_met_break[lines.fit], np.minimum(curvature.deepest, slope.deepest)
    finest = np.where(is_deep & ~is_misled, depth, scales.level - _MAX_ORIGIN_DEPTH)
    examined = (is_deep | has_break | scan_breaks | is_misled) & ~is_table & ~is_scatter
    dependence, at_origin, jump = _examine_origin(survey, examined, finest, curvature, noise)
    noise = noise.at_least(_by_fit(lines, jump * ~among_kinks))
    beside_break = (examined | survey.is_cramped & ~is_scatter) & (jump == 0)
    at_origin |= _is_minimum_on_kink(survey, beside_break, curvature, slope, noise)
    at_origin |= _is_touching_kink(survey, beside_break & ~at_origin, curvature, noise)

    # The first class that applies. A table's scatter joins the noise afterwards, needing no scan.
    is_noisy = noise.excessive & (survey.is_noisy | (noise.floor > survey.noise.floor))
    kind = np.select(
        [is_table, at_origin | among_kinks, is_noisy[lines.fit], has_break | (dependence > 0)],
        [Kind.TABULATED, Kind.KINKED, Kind.NOISY, Kind.JUMPING],
        Kind.SMOOTH,
    )
    noise = noise.at_least(np.linalg.norm(table_scatter.reshape(lines.grid), axis=1))
    clear = scanned & ~scan_breaks
    return Classification(kind, noise, share, clear, has_bend, at_origin, among_kinks, dependence)


def _judge_trial(
    survey: Survey, curvature: Limit, slope: Limit, suspect: Array | bool
) -> tuple[Array, Array, Array]:
    """Which lines the trial casts doubt on, in three ways.

    Its curvature may not explain the rise at the natural step, which calls for a search of both
    sides. It may have been slow to converge, which calls for one side first. And it may have gone
    so far in that the origin itself needs a look. The first two say nothing of a noisy line.
    """
    scales, is_quiet = survey.scales, ~survey.noise.excessive[survey.lines.fit]
    is_slow = scales.steep | (curvature.deepest <= scales.natural - USUAL_DEPTH)
    is_deep = curvature.deepest <= scales.level - _ORIGIN_DEPTH
    is_deep |= slope.deepest <= np.minimum(scales.level, curvature.bottom) - _ORIGIN_DEPTH
    return (suspect | ~_explains_rise(survey, curvature)) & is_quiet, is_slow & is_quiet, is_deep


def _explains_rise(survey: Survey, curvature: Limit) -> Array:
    """Whether each curvature is of the order of that over the natural step."""
    ratio = np.abs(curvature.value) / survey.scales.natural_curvature
    return (ratio < _MAX_MISMATCH) & (ratio > 1 / _MAX_MISMATCH)


def _by_fit(lines: Lines, values: Array) -> Array:
    """The largest of `values` (lines,) in each fit."""
    return np.asarray(values.reshape(lines.grid).max(axis=1))


def _measure_fine_noise(survey: Survey) -> tuple[Noise, Array]:
    """The noise between breaks, and for each fit whether that is far less than the survey's."""
    noise = survey.noise
    noise_shrinks = (noise.floor > MAX_ROUNDING * noise.rounding) & ~noise.single
    if not noise_shrinks.any():
        return noise, noise_shrinks
    fine = noise_at(survey.lines, survey.scales.level, survey.inward, shorter=_CLOSE_IN).floor
    noise_shrinks &= QUIETER * fine < noise.floor
    return noise._replace(floor=np.where(noise_shrinks, fine, noise.floor)), noise_shrinks


def _scan_own_scale(survey: Survey, noise: Noise, scanned: Array) -> tuple[Noise, Array]:
    """The noise within one step of the `scanned` lines, and those on which a break shows."""
    lines, line = survey.lines, np.flatnonzero(scanned)
    shows_break = np.zeros(len(scanned), dtype=bool)
    if line.size:
        scan = scan_lines(lines, line, survey.inward[line], survey.scales.level[line])
        noise, shows_break[line] = scan.judge(noise, lines.fit[line])
    return noise, shows_break


def _settle_shrinking_noise(
    survey: Survey, noise: Noise, probe_met_break: Array, has_break: Array
) -> Noise:
    """Restore the survey's noise, except where its probe took the breaks found for noise."""
    floor = survey.noise.floor
    if probe_met_break.any():
        between = noise_at(survey.lines, survey.scales.level, survey.inward, _CLOSE_IN * has_break)
        floor = np.where(probe_met_break, between.floor, floor)
    return noise.at_least(floor)


def _search_sides(
    survey: Survey, searched: Array, doubted: Array, noise: Noise
) -> tuple[Break, Array]:
    """The breaks on the two sides (2, lines), and the largest change in a repeated value.

    The second side is searched if the first has a kink or a jump, or if the line is `doubted`.
    A line with one open side has that side's break twice.
    """
    lines, inward = survey.lines, survey.inward
    exponent, difference = np.full((2, len(inward)), np.inf), np.zeros((2, len(inward)))
    change = np.zeros((2, len(inward)))
    least = np.maximum(noise.floor, noise.rounding)[lines.fit]  # a stair of rounding is no break
    for side, sign in enumerate([np.where(inward == 0, 1, inward), np.full(len(inward), -1)]):
        line = np.flatnonzero(searched)
        if line.size:
            (exponent[side, line], difference[side, line]), change[side, line] = find_break_beside(
                lines, line, survey.scales.natural[line], sign[line], least[line]
            )
        searched = searched & (doubted | (exponent[0] < MAX_KINK_EXPONENT)) & (inward == 0)
        searched &= change[0] == 0
    for found in (exponent, difference):
        found[1, inward != 0] = found[0, inward != 0]
    # Waves that are smooth on the line's own scale look like jumps to a search that ends above it.
    is_wave = survey.scales.level < survey.scales.natural - _CLOSE_IN
    exponent[is_wave & (exponent <= MAX_JUMP_EXPONENT)] = np.inf
    return Break(exponent, difference), change.max(axis=0)


def _add_scatter(
    survey: Survey, noise: Noise, sides: Break, repeat_change: Array
) -> tuple[Noise, Array, Array]:
    """Add the noise that a short probe can miss: of memory, of rounding, or of many small jumps.

    Also returns each line's share of the noise, and the lines whose breaks are only that noise.
    """
    lines = survey.lines
    jump = sides.jump.max(axis=0)
    may_be_rounded = (jump > 0) | (survey.is_noisy & ~noise.single)[lines.fit]
    rounded = measure_float32_jumps(survey, may_be_rounded)
    is_rounded = rounded > survey.noise.floor[lines.fit] / RESOLVED
    largest = _MAX_NOISE_JUMP * lines.base.natural_rise[lines.fit]
    is_small = (sides.jump > 0).all(axis=0) & (_JUMP_DEVIATION * jump < largest)
    jump = np.where(is_rounded, rounded, jump * is_small)
    # A repeated value differs from the first by the errors of two evaluations.
    memory = _by_fit(lines, repeat_change) / 2
    own = np.maximum(_JUMP_DEVIATION * jump, np.maximum(noise.floor, memory)[lines.fit])
    has_rounding = _by_fit(lines, is_rounded)
    noise = noise.at_least(_by_fit(lines, own))._replace(single=noise.single | has_rounding)
    share = (own / noise.floor[lines.fit].clip(TINY)).clip(_MIN_NOISE_SHARE)
    return noise, np.where(has_rounding[lines.fit], share, 1), (jump > 0) | (memory > 0)[lines.fit]


def _examine_origin(
    survey: Survey, examined: Array, finest: Array, curvature: Limit, noise: Noise
) -> tuple[Array, Array, Array]:
    """Look for a break at the origin, down to the level `finest` or as far as the noise allows.

    Returns, for each line, the doubt that it leaves in the curvature, whether that is too much,
    and the size of a jump that is small enough to count as noise instead.
    """
    lines, natural = survey.lines, survey.scales.natural
    dependence, jump = np.zeros((2, len(natural)))
    unit, deviation = lines.unit_curvature(natural), noise.floor[lines.fit]
    size = np.abs(curvature.value)
    size = np.where(size > RESOLVED * curvature.error, np.maximum(size, unit), unit)
    level = np.ceil(np.log2(deviation / (_ORIGIN_NOISE * size) + TINY) / 2).astype(int)
    level = np.max([level, finest, lines.floor + 1], axis=0)
    line = np.flatnonzero(examined & (level <= natural - _MIN_ORIGIN_DEPTH))
    side = np.where(survey.touching, survey.inward, 0)[line]
    found = find_break_at_origin(lines, line, level[line], side, deviation[line])
    is_small = found.jump < _MAX_NOISE_JUMP * lines.base.natural_rise[lines.fit[line]]
    jump[line] = found.jump * is_small
    dependence[line] = np.ldexp(found.difference * (jump[line] == 0), -2 * level[line]) / 2
    local = np.zeros(len(natural))
    local[line] = np.ldexp(np.add(*lines.recalled().both(line, level[line])), -2 * level[line])
    local = np.where(np.isnan(local), curvature.value, local)
    is_too_much = dependence > MAX_SPREAD * np.abs(local) + NEGLIGIBLE * unit
    # The doubt from a plain kink grows without limit as the step shrinks, so it measures nothing.
    dependence[line[is_too_much[line] & (found.exponent < MAX_KINK_EXPONENT)]] = 0
    return dependence, is_too_much, jump


def _is_minimum_on_kink(
    survey: Survey, examined: Array, curvature: Limit, slope: Limit, noise: Noise
) -> Array:
    """Lines that fall towards a kink very near the origin, and rise beyond it.

    An optimiser has stopped just short of a minimum on that kink. The curvature of the piece on
    which it stopped says nothing of the other side.
    """
    lines, scales = survey.lines, survey.scales
    near = np.ldexp(1.0, scales.natural - NEAR_EDGE)
    step = np.clip(-slope.value / np.abs(curvature.value), -near, near)
    fall = -step * (slope.value + step * curvature.value / 2)
    on_kink = examined & np.isfinite(scales.natural_curvature)
    on_kink &= np.abs(slope.value) > RESOLVED * slope.error
    on_kink &= fall > RESOLVED * noise.floor[lines.fit]
    # The trial's own steps have shown that the line is smooth as far as they reach.
    on_kink &= np.abs(step) > np.ldexp(1.0, curvature.top)
    line = np.flatnonzero(on_kink)
    on_kink[line] = lines.rise_at(line, step[line, None])[:, 0] > -fall[line] / 2
    return on_kink


def _is_touching_kink(survey: Survey, examined: Array, curvature: Limit, noise: Noise) -> Array:
    """Lines whose trial converged between the origin and a kink too near to be told from it.

    A sharp but smooth bend looks the same from afar, but has a far larger curvature inside.
    """
    lines, level = survey.lines, survey.scales.natural - LOCAL_DEPTH
    touches = examined & ~survey.touching & (curvature.top <= level)
    touches &= _explains_rise(survey, curvature)
    line = np.flatnonzero(touches)
    found = find_break_at_origin(lines, line, level[line], 0 * line, noise.floor[lines.fit[line]])
    is_kink = (found.exponent > MAX_JUMP_EXPONENT) & (found.exponent < MAX_KINK_EXPONENT)
    dependence = np.ldexp(found.difference, -2 * level[line]) / 2
    touches[line] = is_kink & (dependence > MAX_SPREAD * np.abs(curvature.value[line]))
    return touches


def _judge_kinks(
    survey: Survey, exponents: Array, is_jump: Array, noise: Noise
) -> tuple[Array, Array]:
    """From the exponents on the two sides: the lines among kinks, and the scatter of tables."""
    has_kink = exponents < MAX_KINK_EXPONENT
    among_kinks, scatter = np.asarray(has_kink.all(axis=0)), np.zeros(has_kink.shape[1])
    line = np.flatnonzero(has_kink.any(axis=0))
    if not line.size:
        return among_kinks, scatter
    level, side = survey.scales.natural[line], survey.inward[line]
    forward, backward = survey.lines.both(line, level)
    second = np.where(side == 0, forward + backward, 2 * np.fmax(forward, backward))
    wide = np.ldexp(second, -2 * level)
    share = _measure_between_kinks(survey, line, noise) / np.abs(wide)
    # Steps can stop short of a lone kink, such as a lasso's, unless there is no other curvature.
    among_kinks[line] |= share < _STRAIGHT_SHARE
    is_polygon = among_kinks[line] & (share < _MAX_TABLE_SHARE) & (wide > 0)
    is_polygon &= ~is_jump[:, line].any(axis=0)
    scatter[line[is_polygon]] = _measure_table_scatter(survey, line[is_polygon], wide[is_polygon])
    return among_kinks, scatter


def _measure_between_kinks(survey: Survey, line: Array, noise: Noise) -> Array:
    """The second least curvature at a few spots, over the shortest step that noise allows."""
    lines, fit = survey.lines, survey.lines.fit[line]
    step = np.ldexp(np.where(survey.inward[line] < 0, -1.0, 1.0), survey.scales.natural[line])
    least_rise = RESOLVED * noise.floor[fit] / _STRAIGHT_SHARE
    width = np.sqrt(least_rise / lines.base.natural_rise[fit]).clip(_MIN_SPOT_WIDTH)
    nodes = _SPOTS[:, None] + width[:, None, None] * np.array([-1, 0, 1])
    rises = lines.rise_at(line, step[:, None] * nodes.reshape(-1, 3 * len(_SPOTS)))
    second = np.diff(rises.reshape(nodes.shape), 2)[..., 0]
    return np.sort(np.abs(second), axis=1)[:, 1] / (width * step) ** 2


def _measure_table_scatter(survey: Survey, line: Array, curvature: Array) -> Array:
    """The scatter of straight pieces about a smooth curve, or zero if it cannot pass for noise."""
    lines, side = survey.lines, survey.inward[line]
    rise = lines.base.natural_rise[lines.fit[line]]
    stderr = np.sqrt(rise / curvature)
    near, far = (scatter_along(lines, line, side, stderr * reach) for reach in (1, _FAR))
    is_bounded = (far < _MAX_TABLE_GROWTH * near) & (far < _MAX_TABLE_SCATTER * rise)
    # Far out, the curve itself may leave a residual. It is no larger than kinks could make it.
    scatter = np.fmax(near, np.minimum(far, _FAR**1.5 * near))
    return np.where(is_bounded | (near < _HARMLESS_SCATTER * rise), scatter, 0)
