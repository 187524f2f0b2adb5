"""Curvature and slope along each direction of a frame: the diagonal of the Hessian."""

from dataclasses import dataclass

import numpy as np

from jaxcov._arrays import Array
from jaxcov._differences.ladder import Goal, Limit, extrapolate
from jaxcov._differences.noise import Noise, probe
from jaxcov._differences.rays import Rays, Site
from jaxcov._differences.scales import Scales, coordinate_frame, find_scales
from jaxcov._differences.stencils import curvature_sampler, slope_sampler

_TOUCHING = 20  # an edge within 2**-20 of a step is at the origin
_NEAR = 6
_MOST_WIDENING = 24
_DEEP = 8  # a smooth function is not followed this many levels below its own scale
_SLOPE_TOLERANCE = 1e-7  # in conditional standard errors


@dataclass(frozen=True)
class Axes:
    """What is known along each line of `rays`, per unit of its direction."""

    rays: Rays
    level: Array  # of the line's own scale
    side: Array  # +1 or -1 if the curvature is one-sided, else 0
    noise: Noise
    curvature: Limit
    slope: Limit
    hemmed: Array  # the open side, if an edge lies within a step, else 0
    at_edge: Array
    rough: Array  # a kink, a large jump or a jump in curvature at the origin
    receding: Array  # the function levels off towards a minimum that is never reached

    @property
    def scale(self) -> Array:
        """The size of the curvature, or a stand-in where it cannot be told from zero."""
        size, error = np.abs(self.curvature.value), self.curvature.error
        stand_in = np.fmax(_unit(self.rays, self.level), np.nan_to_num(1e3 * error, posinf=0))
        return np.where(size > 10 * error, size, stand_in)


def measure_coordinates(site: Site, tolerance: float) -> Axes:
    frame, ceiling = coordinate_frame(site.origin)
    return measure_axes(Rays(site, frame), ceiling, tolerance)


def measure_axes(rays: Rays, ceiling: Array, tolerance: float) -> Axes:
    """`ceiling` is the highest level at which to look for each line's scale."""
    scales = find_scales(rays, ceiling)
    level = scales.level
    hemmed, touching = find_edges(rays, level)
    noise = noise_at(rays, level, hemmed)
    curvature, side = measure_curvature(rays, level, hemmed, touching, noise, tolerance)
    jump, rough = _discontinuities(rays, level, side, noise, curvature)
    revised = _revised_noise(rays, level, np.where(side == 0, hemmed, side), noise, curvature, jump)
    if revised is not noise:
        noise = revised
        curvature, side = measure_curvature(rays, level, hemmed, touching, noise, tolerance)
    size = np.sqrt(np.fmax(np.abs(curvature.value), 1e-6 * _unit(rays, level)))
    slope = extrapolate(
        slope_sampler(rays, rays.lines, side, noise),
        np.minimum(curvature.top, curvature.bottom + 3),
        side != 0,
        Goal(min(_SLOPE_TOLERANCE, 10 * tolerance), size, size),
        rays.floor,
        curvature.top,
    )
    rough |= _curvature_jumps(rays, level, side, noise, curvature, slope)
    at_edge = touching | _pressed_to_edge(rays, level, hemmed, curvature, slope)
    receding = _receding(rays, scales, noise, curvature, slope)
    return Axes(rays, level, side, noise, curvature, slope, hemmed, at_edge, rough, receding)


def find_edges(rays: Rays, level: Array) -> tuple[Array, Array]:
    """The open side of lines with an edge within a step, and whether it is at the origin."""
    hemmed = rays.open_side(rays.lines, level)
    line = np.flatnonzero(hemmed)
    touching = np.zeros(len(level), dtype=bool)
    closest = np.maximum(level - _TOUCHING, rays.floor)[line]
    touching[line] = rays.open_side(line, closest) != 0
    return hemmed, touching


def noise_at(rays: Rays, level: Array, side: Array) -> Noise:
    """The noise at steps of `level`, taken as constant."""
    rises = np.nan_to_num(np.fmax(*np.abs(rays.both(rays.lines, level)))).reshape(rays.grid)
    steps = rays.frame * np.ldexp(1.0, level).reshape(*rays.grid, 1)
    expected = np.maximum(rises.sum(axis=1), 1e-6 * rays.site.natural_rise)
    floor, single = probe(rays.site, steps, side.reshape(rays.grid), 30 * expected)
    return Noise(floor, np.maximum(rises.max(axis=1), 1e-300), np.zeros(len(floor)), single)


def measure_curvature(
    rays: Rays, level: Array, hemmed: Array, touching: Array, noise: Noise, tolerance: float
) -> tuple[Limit, Array]:
    """Central differences, or one-sided ones where an edge makes those the better."""
    unit = _unit(rays, level)

    def ladder(line: Array, side: Array) -> Limit:
        sample = curvature_sampler(rays, line, side, noise)
        goal, ceiling = Goal(tolerance, 0.0, unit[line]), level[line] + _MOST_WIDENING
        return extrapolate(sample, level[line], side != 0, goal, rays.floor[line], ceiling, 1)

    side = hemmed * touching
    limit = ladder(rays.lines, side)
    line = np.flatnonzero((side == 0) & ~(limit.error <= tolerance * np.abs(limit.value)))
    open_side = np.where(hemmed[line], hemmed[line], rays.open_side(line, limit.top[line] + 1))
    line, open_side = line[open_side != 0], open_side[open_side != 0]
    if line.size:
        other = ladder(line, open_side)
        better = other.error < limit.error[line]
        limit = limit.updated(line[better], other.take(better))
        side[line[better]] = open_side[better]
    return limit, side


def _unit(rays: Rays, level: Array) -> Array:
    """The curvature of a line for which `level` is the natural step."""
    return np.ldexp(rays.site.natural_rise[rays.fit], -2 * level)


def _revised_noise(
    rays: Rays, level: Array, side: Array, noise: Noise, curvature: Limit, jump: Array
) -> Noise:
    """Count small jumps as noise, and measure how it grows if the steps went far out."""
    if (curvature.top > level + 2).any():
        far = noise_at(rays, np.maximum(level, curvature.top), side)
        span = np.log(far.reach / noise.reach)
        power = np.nan_to_num(np.log(far.floor / noise.floor) / span)
        grows = (span > 2) & (far.floor > 2 * noise.floor)
        if grows.any():
            noise = noise._replace(power=np.where(grows, np.clip(power, 0, 1), 0))
    if jump.any():
        noise = noise._replace(floor=np.maximum(noise.floor, jump.reshape(rays.grid).max(axis=1)))
    return noise


def _discontinuities(
    rays: Rays, level: Array, side: Array, noise: Noise, curvature: Limit
) -> tuple[Array, Array]:
    """The size of any small jump at the origin, and whether there is a kink or a large one.

    At tiny steps, a second difference in excess of the curvature stays constant across a jump
    and shrinks with the step across a kink.
    """
    jump, rough = np.zeros(len(level)), np.zeros(len(level), dtype=bool)
    line = np.flatnonzero(curvature.deepest <= level - _DEEP)
    if line.size:
        levels = curvature.deepest[line, None] + np.array([0, 3])
        quotient, spread = curvature_sampler(rays, line, side[line], noise)(
            np.arange(len(line)), levels
        )
        excess = np.abs(quotient - curvature.value[line, None])
        smooth = 10 * spread[:, 0] + np.abs(curvature.value[line]) / 2
        settled = np.abs(curvature.value) / 100 + 10 * curvature.noise + 1e-6 * _unit(rays, level)
        broken = (excess[:, 0] > smooth) | (curvature.truncation > settled)[line]
        broken &= np.isfinite(excess[:, 0])
        narrow, wide = np.ldexp(excess, 2 * levels).T
        small = (wide < 3 * narrow) & (narrow < 0.1 * rays.site.natural_rise[rays.fit[line]])
        jump[line], rough[line] = np.where(broken & small, narrow, 0), broken & ~small
    return jump, rough


def _curvature_jumps(
    rays: Rays, level: Array, side: Array, noise: Noise, curvature: Limit, slope: Limit
) -> Array:
    """Curvatures that differ on the two sides, which a central difference would average."""
    jumps = np.zeros(len(level), dtype=bool)
    line = np.flatnonzero(
        (slope.deepest <= np.minimum(level, curvature.bottom) - _DEEP) & (side == 0)
    )
    if line.size:
        levels = slope.deepest[line, None] + np.array([3, 2])
        quotient, spread = slope_sampler(rays, line, side[line], noise)(
            np.arange(len(line)), levels
        )
        allowed = 0.01 * np.ldexp(np.abs(curvature.value[line]), levels[:, 1]) + 4 * spread[:, 1]
        jumps[line] = np.abs(quotient[:, 0] - quotient[:, 1]) > allowed
    return jumps


def _pressed_to_edge(
    rays: Rays, level: Array, hemmed: Array, curvature: Limit, slope: Limit
) -> Array:
    """An edge very near, with the function falling through it: an optimiser stopped short."""
    near = np.ldexp(1.0, level - _NEAR)
    line = np.flatnonzero(hemmed * slope.value > np.abs(curvature.value) * near + slope.error)
    pressed = np.zeros(len(level), dtype=bool)
    pressed[line] = np.isnan(rays.rise(line, level[line] - _NEAR, -hemmed[line]))
    return pressed


def _receding(rays: Rays, scales: Scales, noise: Noise, curvature: Limit, slope: Limit) -> Array:
    """Still downhill at three Newton steps, where a parabola would have risen again.

    In a separated logistic regression the Newton step is a tiny part of a standard error, so
    its size alone would pass for convergence.
    """
    resolved = (np.abs(slope.value) > 10 * slope.error) & (curvature.value > 2 * curvature.error)
    line = np.flatnonzero(scales.steep & resolved)
    steps = -3 * slope.value[line] / curvature.value[line]
    rise = rays.site.rise_along(rays.table, rays.fit[line], line, steps)
    receding = np.zeros(len(resolved), dtype=bool)
    receding[line] = rise < -5 * noise.floor[rays.fit[line]]
    return receding
