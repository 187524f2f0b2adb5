"""Curvature and slope along each direction of a frame: the diagonal of the Hessian."""

from dataclasses import dataclass

import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import (
    COVERAGE,
    MOST_WIDENING,
    RESOLVED,
    SIGNIFICANT,
    Goal,
    Limit,
    best_window,
    extrapolate,
)
from jaxcov._derivatives.differences.lines import NEGLIGIBLE, Lines
from jaxcov._derivatives.differences.noise import Noise
from jaxcov._derivatives.differences.scales import Scales, coordinate_frame
from jaxcov._derivatives.differences.stencils import curvature_sampler, slope_sampler
from jaxcov._derivatives.differences.survey import Survey, noise_at, survey_lines
from jaxcov._derivatives.smoothness.roughness import (
    DEEP,
    across_kinks,
    across_scallops,
    clear_of_kinks,
    curvature_jumps,
    kinks,
    small_jumps,
    spread_among_bends,
)
from jaxcov._derivatives.smoothness.texture import find_texture
from jaxcov._linalg.arrays import Array

_NEAR = 6  # optimisers that stop short of an edge do so within 2**-6 of a step
LOOSEST = 1e-8  # at a looser tolerance, three rungs among kinks can agree by chance
_SLOPE_SLACK = 10  # times the curvature's tolerance, since the slope only locates the minimum
_ONE_PIECE = 7  # levels below the natural step: three rungs from here mostly lie in one piece
_STAND_IN = 1e3  # times its error: a scale at which an unresolved curvature is plainly small
_NOISIER = 3  # two probes of the same noise seldom differ by this factor
_FAR_OUT = 2  # levels above a line's scale, past which the noise may have grown with the rise
_GROWTH = 2  # the least factor in the noise, and log-ratio of rises, that fixes a power law
_FALL = 5  # deviations of noise by which a value must be lower to count as downhill


@dataclass(frozen=True)
class Axes:
    """What is known along each line of `lines`, per unit of its direction."""

    lines: Lines
    level: Array  # of the line's own scale
    side: Array  # +1 or -1 if the curvature is one-sided, else 0
    noise: Noise
    curvature: Limit
    slope: Limit
    inward: Array  # the open side, if an edge lies within a step, else 0
    at_edge: Array
    rough: Array  # kinks or jumps leave no curvature that could be reported
    kinked: Array  # they make it depend on the step, so it is taken at a wide one
    spread: Array  # the part of the curvature's error that is due to its dependence on the step
    receding: Array  # the function levels off towards a minimum that is never reached
    quadratic_share: Array  # the part of the rise at the natural step that the curvature explains

    @property
    def scale(self) -> Array:
        """The size of the curvature, or a stand-in where it cannot be told from zero."""
        size, error = np.abs(self.curvature.value), self.curvature.error
        stand_in = np.fmax(
            self.lines.unit_curvature(self.level), np.nan_to_num(_STAND_IN * error, posinf=0)
        )
        return np.where((size > RESOLVED * error) | self.kinked & (size > 0), size, stand_in)

    def pair_levels(self, tolerance: float) -> Array:
        """Where each line's pairs begin: the widest three rungs that should meet the tolerance.

        Failing that, they begin with the widest rungs that served the line itself.
        """
        window, central = self.curvature, self.side == 0
        sample = curvature_sampler(self.lines, self.lines.every, self.side, self.noise)
        top = window.bottom + 2
        values, noise = sample(self.lines.every, top[:, None] - np.arange(3))
        three = best_window(values.T, noise.T, np.where(central, 4.0, 2.0), top, self.scale)
        level = np.minimum(window.top, window.bottom + np.where(central, 3, 4))
        for shift in (-1, 0, 1):
            error = three.truncation * 16.0**shift + COVERAGE * three.noise / 4.0**shift
            level = np.where(
                central & (error < tolerance * self.scale),
                np.minimum(top + shift, window.top),
                level,
            )
        return np.where(self.kinked, window.top, level)


def measure_coordinates(base: BasePoint, tolerance: float) -> Axes:
    frame, ceiling = coordinate_frame(base.origin)
    return measure_axes(Lines(base, frame), ceiling, tolerance)


def measure_axes(lines: Lines, ceiling: Array, tolerance: float) -> Axes:
    """`ceiling` is the highest level at which to look for each line's scale."""
    return axes_by_ladders(survey_lines(lines, ceiling), tolerance)


def axes_by_ladders(survey: Survey, tolerance: float, wary: bool = False) -> Axes:
    """With `wary`, every line is searched for kinks, however well its ladder settles."""
    lines, scales, inward, touching, noise = survey
    level, tolerance = scales.level, min(tolerance, LOOSEST)
    curvature, side = measure_curvature(lines, level, inward, touching, noise, tolerance)
    texture = find_texture(survey, curvature, wary)
    level = np.where(texture.tabulated, scales.natural, level)
    # Across jumps in curvature, wide rungs can agree by chance. Start close in, and widen.
    start = np.where(texture.avoided > 0, np.minimum(level, scales.natural - _ONE_PIECE), level)
    if texture.noise is not noise or texture.avoided.any():
        noise = texture.noise
        curvature, side = measure_curvature(lines, level, inward, touching, noise, tolerance, start)
    jump = small_jumps(lines, level, side, noise, curvature) * ~texture.kinked
    revised = _revised_noise(
        lines, level, np.where(side == 0, inward, side), noise, curvature, jump, texture.avoided
    )
    lower = clear_of_kinks(lines, start, side, revised, curvature)
    if revised is not noise or (lower < start).any():
        noise, start = revised, lower
        curvature, side = measure_curvature(lines, level, inward, touching, noise, tolerance, start)
    if texture.tabulated.any():
        line = np.flatnonzero(texture.tabulated)
        plain = across_scallops(lines, line, level[line], side[line], noise)
        better = plain.error < curvature.error[line]
        curvature = curvature.updated(line[better], plain.take(better))
    size = np.sqrt(np.fmax(np.abs(curvature.value), NEGLIGIBLE * lines.unit_curvature(level)))
    slope = extrapolate(
        slope_sampler(lines, lines.every, side, noise),
        np.minimum(curvature.top, curvature.bottom + 3),
        side != 0,
        Goal(_SLOPE_SLACK * tolerance, size, size),
        lines.floor,
        curvature.top,
    )
    rough = kinks(lines, level, side, noise, curvature)
    rough |= curvature_jumps(lines, level, side, noise, curvature, slope)
    kinked = rough | texture.kinked
    spread = np.zeros(len(level))
    line = np.flatnonzero((texture.avoided > 0) & ~kinked)
    if line.size:
        own = curvature.take(line)
        spread[line] = spread_among_bends(lines, line, scales.natural[line], own, side[line], noise)
        curvature = curvature._replace(truncation=curvature.truncation + spread)
    if kinked.any():
        line = np.flatnonzero(kinked)
        level = np.where(kinked, scales.natural, level)
        side = np.where(kinked, lines.open_side(lines.every, level), side)
        across = across_kinks(lines, line, level[line], side[line], noise)
        curvature = curvature.updated(line, across.curvature)
        slope, spread[line] = slope.updated(line, across.slope), across.curvature.truncation
        rough[line] = across.rough | rough[line] & ~texture.kinked[line]
    at_edge = touching | _pressed_to_edge(lines, level, inward, curvature, slope)
    receding = receding_lines(lines, scales, noise, curvature, slope) & ~kinked
    share = (np.abs(curvature.value) + curvature.error) / scales.natural_curvature
    return Axes(
        lines,
        level,
        side,
        noise,
        curvature,
        slope,
        inward,
        at_edge,
        rough,
        kinked,
        spread,
        receding,
        share,
    )


def measure_curvature(
    lines: Lines,
    level: Array,
    inward: Array,
    touching: Array,
    noise: Noise,
    tolerance: float,
    start: Array | None = None,
) -> tuple[Limit, Array]:
    """Central differences, or one-sided ones where an edge makes those the better."""
    unit, first = lines.unit_curvature(level), level if start is None else start

    def ladder(line: Array, side: Array) -> Limit:
        sample = curvature_sampler(lines, line, side, noise)
        goal, ceiling = Goal(tolerance, 0.0, unit[line]), level[line] + MOST_WIDENING
        return extrapolate(sample, first[line], side != 0, goal, lines.floor[line], ceiling, 1)

    side = inward * touching
    limit = ladder(lines.every, side)
    line = np.flatnonzero((side == 0) & ~(limit.error <= tolerance * np.abs(limit.value)))
    open_side = np.where(inward[line], inward[line], lines.open_side(line, limit.top[line] + 1))
    line, open_side = line[open_side != 0], open_side[open_side != 0]
    if line.size:
        other = ladder(line, open_side)
        better = other.error < limit.error[line]
        limit = limit.updated(line[better], other.take(better))
        side[line[better]] = open_side[better]
    return limit, side


def _revised_noise(
    lines: Lines,
    level: Array,
    side: Array,
    noise: Noise,
    curvature: Limit,
    jump: Array,
    avoided: Array,
) -> Noise:
    """Count small jumps as noise, and measure it again if the ladders went far in or far out."""
    if (curvature.deepest <= level - DEEP).any():
        again = noise_at(lines, level, side, stream=9, shorter=avoided).floor
        if (again > _NOISIER * noise.floor).any():
            noise = noise._replace(
                floor=np.where(again > _NOISIER * noise.floor, again, noise.floor)
            )
    if (curvature.top > level + _FAR_OUT).any():
        far = noise_at(lines, np.maximum(level, curvature.top), side, shorter=avoided)
        span = np.log(far.onset / noise.onset)
        power = np.nan_to_num(np.log(far.floor / noise.floor) / span)
        grows = (span > _GROWTH) & (far.floor > _GROWTH * noise.floor)
        if grows.any():
            noise = noise._replace(power=np.where(grows, np.clip(power, 0, 1), 0))
    if jump.any():
        noise = noise.at_least(jump.reshape(lines.grid).max(axis=1))
    return noise


def _pressed_to_edge(
    lines: Lines, level: Array, inward: Array, curvature: Limit, slope: Limit
) -> Array:
    """An edge very near, with the function falling through it: an optimiser stopped short."""
    near = np.ldexp(1.0, level - _NEAR)
    line = np.flatnonzero(inward * slope.value > np.abs(curvature.value) * near + slope.error)
    pressed = np.zeros(len(level), dtype=bool)
    pressed[line] = np.isnan(lines.rise(line, level[line] - _NEAR, -inward[line]))
    return pressed


def receding_lines(
    lines: Lines, scales: Scales, noise: Noise, curvature: Limit, slope: Limit
) -> Array:
    """Still downhill at three Newton steps, where a parabola would have risen again.

    In a separated logistic regression the Newton step is a tiny part of a standard error, so
    its size alone would pass for convergence.
    """
    resolved = (np.abs(slope.value) > RESOLVED * slope.error) & (
        curvature.value > SIGNIFICANT * curvature.error
    )
    line = np.flatnonzero(scales.steep & resolved)
    steps = -3 * slope.value[line] / curvature.value[line]
    rise = lines.base.rise_along(lines.table, lines.fit[line], line, steps)
    receding = np.zeros(len(resolved), dtype=bool)
    receding[line] = rise < -_FALL * noise.floor[lines.fit[line]]
    return receding
