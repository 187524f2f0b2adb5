"""The slope and curvature of each line, by the measurement that suits its class.

SMOOTH     Richardson extrapolation, from the line's own scale
JUMPING    the same, from steps so short that they stay within one smooth piece
NOISY      the same, with steps over which the line has been shown to be a curve plus noise
TABULATED  the best plain quotient, if the table is too coarse for an extrapolation
KINKED     a plain quotient at a wide step, with an error that covers all other steps
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.ladder import (
    MAX_SMOOTH_DEPTH,
    MAX_WIDENING,
    Goal,
    Limit,
    Sampler,
    curvature_sampler,
    extrapolate,
    slope_sampler,
)
from jaxcov._derivatives.lines import NEGLIGIBLE, BasePoint, Lines
from jaxcov._derivatives.smoothness.breaks import (
    MAX_LOW_BAND,
    SCAN_DOUBT,
    bound_hidden_break,
    scan_lines,
)
from jaxcov._derivatives.smoothness.classification import (
    LOCAL_DEPTH,
    MAX_SPREAD,
    Classification,
    Kind,
    classify_lines,
)
from jaxcov._derivatives.survey import Noise, Survey, mixed_direction, noise_at
from jaxcov._linalg.arrays import Array, Stream
from jaxcov._thresholds import COVERAGE

MAX_TOLERANCE = 1e-8  # at a looser one, three step sizes among kinks can agree by chance
SLOPE_SLACK = 10  # times the curvature's tolerance, since the slope only locates the minimum
_FAR_OUT = 2  # levels above a line's scale, past which the noise may have grown with the rise

_ONE_PIECE = 7  # levels below the natural step: three steps from here mostly lie in one piece
_SHORT_LEVELS = np.arange(3, 8)  # below the natural step, where smooth truncation is slight
_MAX_SMALL_JUMP = 1e-3  # of the curvature; larger jumps are few, and steps stop short of them

_MAX_SCANS = 12  # of one line; each narrows its steps two- or fourfold, or corrects its noise
_PLAIN_BREAK = 30  # times the noise: a break this plain will still show at half the step

_WIDE_STEPS = 4  # from one natural step to an eighth: the range that a standard error speaks of
_MAX_LOCAL_NOISE = 1e-3  # of the curvature: a noisier local one would overstate the spread
_BETWEEN_STEPS = 1.5  # steps that were not tried may stray further than those that were


@dataclass(frozen=True)
class LineDerivatives:
    """What is known along each line, per unit of its direction. Arrays are (lines,).

    A level k stands for a step of 2**k.
    """

    level: Array  # of the line's own scale
    side: Array  # +1 or -1 if the curvature is one-sided, else 0
    noise: Noise
    noise_share: Array  # the part of its fit's noise that a line has itself
    curvature: Limit
    slope: Limit
    step_dependence: Array  # the part of the curvature's error that is due to the choice of step
    step_dependent: Array  # kinks or jumps make it depend on the step, so it is taken at a wide one
    no_curvature: Array  # they leave none that could be reported

    @classmethod
    def of_smooth(
        cls, survey: Survey, side: Array, curvature: Limit, slope: Limit
    ) -> "LineDerivatives":
        level, none = survey.scales.level, np.zeros(len(side), dtype=bool)
        return cls(level, side, survey.noise, none + 1.0, curvature, slope, none * 0.0, none, none)


class Guide(NamedTuple):
    """How to extrapolate along each line. Arrays are (lines,)."""

    start: Array  # the level of the first step
    ceiling: Array  # the level past which steps may not widen
    noise_share: Array  # the part of its fit's noise that the line has itself

    @classmethod
    def for_smooth(cls, level: Array) -> "Guide":
        return cls(level, level + MAX_WIDENING, np.ones(len(level)))


def measure_lines(
    survey: Survey, tolerance: float, suspect: Array | bool = False
) -> LineDerivatives:
    """Measure every line as if it were smooth, classify it, and measure it again if it is not.

    `suspect` lines are searched for breaks however well their extrapolation converges.
    """
    tolerance = min(tolerance, MAX_TOLERANCE)
    trial = measure_smooth(survey, tolerance)
    classes = classify_lines(survey, trial.curvature, trial.slope, suspect)
    if (classes.kind == Kind.SMOOTH).all() and (classes.noise.floor == survey.noise.floor).all():
        return trial
    return _measure_by_class(survey, classes, tolerance)


def measure_smooth(survey: Survey, tolerance: float, guide: Guide | None = None) -> LineDerivatives:
    """Extrapolate the curvature and the slope along every line."""
    lines, scales, inward, touching, noise = survey
    level, guide = scales.level, guide or Guide.for_smooth(scales.level)

    def measure(noise: Noise) -> tuple[Limit, Array]:
        return measure_curvature(lines, level, inward, touching, noise, tolerance, guide)

    curvature, side = measure(noise)
    # Rounding grows with the rise. Noise of other kinds is measured at the steps that are used.
    if ((curvature.top > level + _FAR_OUT) & ~survey.is_noisy[lines.fit]).any():
        far = noise_at(lines, np.maximum(level, curvature.top), np.where(side == 0, inward, side))
        noise = noise.with_growth(far.floor * ~survey.is_noisy, far.onset)
        if noise.power.any():
            curvature, side = measure(noise)
    size = np.sqrt(np.fmax(np.abs(curvature.value), NEGLIGIBLE * lines.unit_curvature(level)))
    slope = extrapolate(
        slope_sampler(lines, lines.every, side, noise),
        np.minimum(curvature.top, curvature.bottom + 3),
        side != 0,
        Goal(SLOPE_SLACK * tolerance, size, size),
        lines.floor,
        curvature.top,
    )
    return LineDerivatives.of_smooth(survey._replace(noise=noise), side, curvature, slope)


def measure_curvature(
    lines: Lines,
    level: Array,
    inward: Array,
    touching: Array,
    noise: Noise,
    tolerance: float,
    guide: Guide | None = None,
) -> tuple[Limit, Array]:
    """Extrapolate central second differences, or one-sided ones where an edge makes those better.

    Returns the curvatures, and the side that each was taken on (0 for central).
    """
    unit, (start, ceiling, share) = lines.unit_curvature(level), guide or Guide.for_smooth(level)

    def measure(line: Array, side: Array) -> Limit:
        with_whole_noise = curvature_sampler(lines, line, side, noise)

        def sample(which: Array, levels: Array) -> tuple[Array, Array]:
            quotients, deviations = with_whole_noise(which, levels)
            return quotients, deviations * share[line[which], None]

        first, goal = np.minimum(start, ceiling)[line], Goal(tolerance, 0.0, unit[line])
        return extrapolate(sample, first, side != 0, goal, lines.floor[line], ceiling[line], 1)

    side = inward * touching
    limit = measure(lines.every, side)
    line = np.flatnonzero((side == 0) & ~(limit.error <= tolerance * np.abs(limit.value)))
    open_side = np.where(inward[line], inward[line], lines.open_side(line, limit.top[line] + 1))
    line, open_side = line[open_side != 0], open_side[open_side != 0]
    if line.size:
        other = measure(line, open_side)
        better = other.error < limit.error[line]
        limit = limit.replace_rows(line[better], other.take(better))
        side[line[better]] = open_side[better]
    return limit, side


def _measure_by_class(survey: Survey, classes: Classification, tolerance: float) -> LineDerivatives:
    """Measure all lines again, now that their classes and the true noise are known."""
    scales, kind = survey.scales, classes.kind
    is_wide = (kind == Kind.TABULATED) | (kind == Kind.KINKED)
    level = np.where(is_wide, scales.natural, scales.level)
    survey = survey._replace(scales=scales._replace(level=level), noise=classes.noise)
    # Across jumps in curvature, wide steps can agree by chance. So start close in, and widen.
    start = np.where(kind == Kind.JUMPING, np.minimum(level, scales.natural - _ONE_PIECE), level)
    # A kinked line's extrapolation is replaced below, so it may as well stop at once.
    ceiling = np.where(kind == Kind.KINKED, level, level + MAX_WIDENING)
    guide = Guide(start, ceiling, classes.noise_share)
    noise, guide, hidden, has_near_break = _scan_noisy(survey, classes, tolerance, guide)
    found = measure_smooth(survey._replace(noise=noise), tolerance, guide)

    dependence = np.where(is_wide, 0, np.maximum(hidden, classes.step_dependence))
    line = np.flatnonzero((kind == Kind.JUMPING) & classes.has_bend)
    dependence[line] += _measure_spread_among_jumps(survey, found, line)
    curvature = found.curvature._replace(truncation=found.curvature.truncation + dependence)
    lost = (kind == Kind.NOISY) & (has_near_break | classes.has_bend)
    lost &= curvature.error > MAX_SPREAD * np.abs(curvature.value)
    found = replace(
        found,
        noise_share=guide.noise_share,
        curvature=curvature,
        step_dependence=dependence,
        step_dependent=lost,
        no_curvature=lost,
    )
    found = _measure_tabulated(survey.lines, found, np.flatnonzero(kind == Kind.TABULATED))
    return _measure_kinked(survey.lines, found, classes)


def _scan_noisy(
    survey: Survey, classes: Classification, tolerance: float, guide: Guide
) -> tuple[Noise, Guide, Array, Array]:
    """Scan each noisy line across the steps that its extrapolation uses, until they can be trusted.

    A few noisy quotients can agree by chance, across a break or on a staircase. A scan may show
    more noise than was thought, which calls for wider steps, or a break, which calls for narrower.

    Returns the noise, a guide that keeps the steps short of plain breaks, the doubt that fainter
    ones leave in each curvature, and the lines that have a break within their own scale.
    """
    lines, scales, inward, touching, noise = survey
    level, is_noisy = scales.level, classes.kind == Kind.NOISY
    ceiling, share = guide.ceiling.copy(), guide.noise_share.copy()
    guide = Guide(guide.start, ceiling, share)
    clear_level = np.where(classes.is_clear, level, lines.floor - 1)
    low_band = np.full(len(level), np.inf)  # at the clear level, where a scan here has shown it
    has_break, has_near_break = np.zeros((2, len(level)), dtype=bool)
    for _ in range(_MAX_SCANS if is_noisy.any() else 0):
        curvature, side = measure_curvature(lines, level, inward, touching, noise, tolerance, guide)
        # Far out, the widest step has too little weight to matter, and the curve itself shows.
        top = np.clip(level, curvature.bottom + 1, curvature.top)
        line = np.flatnonzero(is_noisy & (top > clear_level) & np.isfinite(curvature.error))
        if not line.size:
            break
        scan = scan_lines(lines, line, side[line], top[line])
        noise, shows_break = scan.judge(noise, lines.fit[line])
        known = noise.at(lines.fit[line], scan.rise)
        share[line] = np.fmax(share[line], scan.noise / known).clip(None, 1)
        is_faint = scan.low < MAX_LOW_BAND * known
        drop = np.select([is_faint, scan.middle < _PLAIN_BREAK * known], [0, 1], 2)
        broken, is_clear = line[shows_break], is_faint | ~shows_break
        ceiling[broken] = np.maximum(top[line] - drop, clear_level[line])[shows_break]
        has_break[broken] = True
        has_near_break[broken] |= (top <= level)[broken]
        clear = line[is_clear]
        clear_level[clear], low_band[clear] = top[clear], scan.low[is_clear]
    reach = np.where(clear_level < lines.floor, ceiling, clear_level)
    hidden = np.ldexp(bound_hidden_break(low_band, noise.floor[lines.fit]), -2 * reach)
    return noise, guide, np.where(has_break, hidden, 0), has_near_break


def _measure_spread_among_jumps(survey: Survey, found: LineDerivatives, line: Array) -> Array:
    """How far short steps differ from the extrapolated curvature, beyond their noise.

    Steps that cross many small jumps in curvature do not converge as extrapolation assumes.
    """
    sample = curvature_sampler(survey.lines, line, found.side[line], found.noise)
    quotients, noise = sample(
        np.arange(len(line)), survey.scales.natural[line, None] - _SHORT_LEVELS
    )
    value = found.curvature.value[line]
    gaps = np.abs(quotients - value[:, None]) - COVERAGE * noise
    return np.fmax.reduce(gaps, axis=1, initial=0).clip(0, _MAX_SMALL_JUMP * np.abs(value))


def _measure_tabulated(lines: Lines, found: LineDerivatives, line: Array) -> LineDerivatives:
    """Take a plain second difference where it is better than the extrapolation.

    That is so when fewer than three step sizes are above the error of the interpolation.
    """
    if not line.size:
        return found
    every, level = np.arange(len(line)), found.level[line]
    levels = level[:, None] + np.arange(2, -2, -1)
    quotients, noise = curvature_sampler(lines, line, found.side[line], found.noise)(every, levels)
    # Halving the step takes away half of the truncation, or more.
    truncation = np.nan_to_num(2 * np.abs(np.diff(quotients)), nan=np.inf)
    best = every, np.argmin(truncation + COVERAGE * noise[:, 1:], axis=1)
    top = levels[best]
    plain = Limit(quotients[best], truncation[best], noise[:, 1:][best], top, top - 2, level - 1)
    better = plain.error < found.curvature.error[line]
    return replace(found, curvature=found.curvature.replace_rows(line[better], plain.take(better)))


def _measure_kinked(
    lines: Lines, found: LineDerivatives, classes: Classification
) -> LineDerivatives:
    """Derivatives at a wide step, with errors that cover other steps, down to the origin's own.

    Between kinks the curvature lacks their share, which is all that autodiff sees. Neither it
    nor that of any one wider step has a better claim, so nothing is extrapolated.
    """
    is_kinked = classes.kind == Kind.KINKED
    line = np.flatnonzero(is_kinked)
    if not line.size:
        return found
    every, fit, level, noise = np.arange(len(line)), lines.fit[line], found.level[line], found.noise
    side = lines.open_side(line, level)
    # A one-sided second difference has ten times the noise of a value.
    room = _MAX_LOCAL_NOISE * lines.base.natural_rise[fit] / (10 * COVERAGE * noise.floor[fit])
    local = level - np.clip(np.log2(room) / 2, _WIDE_STEPS, LOCAL_DEPTH).astype(int)
    local = np.maximum(local, lines.floor[line] + 1)[:, None]
    levels = np.hstack([level[:, None] - np.arange(_WIDE_STEPS), local])
    curvatures, curvature_noise = curvature_sampler(lines, line, side, noise)(every, levels)
    slopes, slope_noise = slope_sampler(lines, line, side, noise)(every, levels)
    value = curvatures[:, 1]
    # A one-sided slope holds half a step of curvature.
    slopes = slopes - side[:, None] * np.ldexp(np.nan_to_num(value)[:, None], levels - 1)

    def measure_one_side(sign: int) -> Array:
        sample = curvature_sampler(lines, line, np.where(side == 0, sign, side), noise)
        return sample(every, local)[0][:, 0]

    # A kink beside the origin spoils the local curvature on its own side only.
    forward, backward = measure_one_side(1), measure_one_side(-1)
    clean = np.where(np.abs(forward - value) < np.abs(backward - value), forward, backward)
    origin_gap = np.abs(curvatures[:, -1] - clean)
    is_rough = origin_gap > MAX_SPREAD * np.abs(value)
    others = [curvatures[:, :-1], clean, np.where(is_rough, clean, curvatures[:, -1])]
    gap = np.fmax.reduce(np.abs(np.column_stack(others) - value[:, None]), axis=1)
    is_rough |= gap > MAX_SPREAD * np.abs(value)
    is_rough |= classes.at_origin[line] & ~classes.among_kinks[line]
    # At a kink the slope is anything between those of its two sides.
    drift = np.fmax.reduce(np.abs(slopes[:, 1:] - slopes[:, 1:2]), axis=1)
    drift += np.nan_to_num(np.ldexp(origin_gap, local[:, 0] - 1))

    window = level - 1, level - _WIDE_STEPS + 1, local[:, 0]
    truncation = np.maximum(_BETWEEN_STEPS * gap, gap + classes.step_dependence[line])
    curvature = Limit(value, truncation, np.fmax.reduce(curvature_noise, axis=1), *window)
    slope = Limit(slopes[:, 1], drift, np.fmax.reduce(slope_noise, axis=1), *window)
    sides, dependence = found.side.copy(), found.step_dependence.copy()
    no_curvature = found.no_curvature.copy()
    sides[line], dependence[line], no_curvature[line] = side, curvature.truncation, is_rough
    return replace(
        found,
        side=sides,
        curvature=found.curvature.replace_rows(line, curvature),
        slope=found.slope.replace_rows(line, slope),
        step_dependence=dependence,
        step_dependent=found.step_dependent | is_kinked,
        no_curvature=no_curvature,
    )


# A cheaper test of smoothness than an extrapolation: one narrow step, to which wide ones must lead.

_MAX_ERROR_RATIO = 0.35  # halving the step leaves a quarter of a smooth line's truncation


def measure_one_step(survey: Survey, line: Array, level: Array) -> tuple[Limit, Limit]:
    """The central curvature and slope at one `level` of each line, with no truncation allowed."""

    def measure(sampler: Callable[..., Sampler]) -> Limit:
        sample = sampler(survey.lines, line, 0 * line, survey.noise)
        value, noise = (each[:, 0] for each in sample(np.arange(len(line)), level[:, None]))
        return Limit(value, np.zeros(len(line)), noise, level, level, level)

    return measure(curvature_sampler), measure(slope_sampler)


def converges(
    survey: Survey, line: Array, curvature: Limit, slope: Limit, share: float, distance: float
) -> bool:
    """Whether the quotients of each line, from its own scale down, close in on the narrow ones.

    Beyond their errors, they may miss by this `share` of the curvature and this `distance` in
    standard errors. A break anywhere between the two scales, or at the origin, leaves more.
    """
    level, size = survey.scales.level[line], np.abs(curvature.value)
    narrow = np.array([slope.value, curvature.value])
    allowed = np.array([slope.error + distance * np.sqrt(size), curvature.error + share * size])
    above: list[Array] = []  # the last row of Richardson's table, less the narrow quotients
    for halving in range(MAX_SMOOTH_DEPTH):
        step = np.ldexp(1.0, level - halving)
        forward, backward = survey.lines.both(line, level - halving)
        row = [[(forward - backward) / 2, (forward + backward) / step] / step - narrow]
        for degree, wider in enumerate(above, 1):
            row.append(row[-1] + (row[-1] - wider) / (4**degree - 1))
        if above and not (np.abs(row[0]) <= _MAX_ERROR_RATIO * np.abs(above[0]) + allowed)[1].all():
            return False
        goes_on = ~(np.abs(row[-1]) <= allowed).all(axis=0) | (halving == 0)
        line, level = line[goes_on], level[goes_on]
        narrow, allowed, *above = (each[:, goes_on] for each in (narrow, allowed, *row))
        if not line.size:
            return True
    return False


# What a Jacobian of residuals cannot see for itself: a minimum on a kink, and coarse noise.
#
# Its extrapolation steps short of a kink, and so gives the slopes of one side. The lines of the sum
# of squares are classified instead, at the cost of one narrow step each if they are smooth.

_NARROW = 9  # levels below a line's scale; noise that is constant over less shows in a probe
_AGREEMENT = 1e-3  # of the curvature, or of a standard error; a break of 2% would exceed it
_SCAN_LEVELS = (0, -6, -12)  # below the steps; each leaves out all but one kink in 64


def classify_sum_of_squares(survey: Survey) -> tuple[Array, Noise]:
    """For each line, whether the origin is on a kink; and the noise, with any that probes miss."""
    line = np.flatnonzero(~survey.touching & np.isfinite(survey.scales.natural_curvature))
    suspect = False
    if not (survey.is_noisy.any() or survey.is_cramped[line].any()):
        narrow = np.maximum(survey.scales.level - _NARROW, survey.lines.floor + 1)[line]
        if converges(survey, line, *measure_one_step(survey, line, narrow), _AGREEMENT, _AGREEMENT):
            return np.zeros(len(survey.inward), dtype=bool), survey.noise
        # Unless an edge was in the way, that is evidence of a break, whatever the trial finds.
        suspect = not survey.inward.any()
    trial = measure_smooth(survey, MAX_TOLERANCE)
    classes = classify_lines(survey, trial.curvature, trial.slope, suspect)
    return classes.at_origin, classes.noise


def measure_residual_noise(residuals: BasePoint, steps: Array, side: Array) -> Array:
    """The noise in each residual (residuals,), across `steps` (k, n) on their open `side` (k,).

    It includes the noise of a rounded parameter and of a solver with memory. A kink within the
    steps would pass for noise, so a residual that shows one is scanned again more narrowly.
    """
    direction = mixed_direction(side[None], Stream.SCAN_DIRECTION)[:, None, :] @ steps
    lines, first = Lines(residuals, direction), np.zeros(1, dtype=int)
    noise = np.zeros(residuals.value.shape[1])
    is_open = np.ones(len(noise), dtype=bool)
    for level in _SCAN_LEVELS:
        scan = scan_lines(lines, first, first + side.any(), first + level)
        noise = np.where(is_open, np.nan_to_num(scan.noise[0]), noise)
        if not (is_open := is_open & scan.is_kink[0] & (noise > 0)).any():
            break
    return SCAN_DOUBT * noise
