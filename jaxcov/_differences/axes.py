"""Curvature and slope along each direction of a frame: the diagonal of the Hessian."""

from dataclasses import dataclass

import numpy as np

from jaxcov._arrays import Array
from jaxcov._differences.ladder import COVERAGE, Goal, Limit, best_window, extrapolate
from jaxcov._differences.noise import Noise, measure_noise
from jaxcov._differences.rays import Rays, Site
from jaxcov._differences.roughness import DEEP, curvature_jumps, kinks, small_jumps
from jaxcov._differences.scales import Scales, coordinate_frame, find_scales
from jaxcov._differences.stencils import curvature_sampler, slope_sampler

_TOUCHING = 20  # an edge within 2**-20 of a step is at the origin
_NEAR = 6
_MOST_WIDENING = 24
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
    quadratic_share: Array  # the part of the rise at the natural step that the curvature explains

    @property
    def scale(self) -> Array:
        """The size of the curvature, or a stand-in where it cannot be told from zero."""
        size, error = np.abs(self.curvature.value), self.curvature.error
        stand_in = np.fmax(
            self.rays.unit_curvature(self.level), np.nan_to_num(1e3 * error, posinf=0)
        )
        return np.where(size > 10 * error, size, stand_in)

    def pair_levels(self, tolerance: float) -> Array:
        """Where each line's pairs begin: the widest three rungs that should meet the tolerance.

        Failing that, they begin with the widest rungs that served the line itself.
        """
        window, central = self.curvature, self.side == 0
        sample = curvature_sampler(self.rays, self.rays.lines, self.side, self.noise)
        top = window.bottom + 2
        values, noise = sample(self.rays.lines, top[:, None] - np.arange(3))
        three = best_window(values.T, noise.T, np.where(central, 4.0, 2.0), top, self.scale)
        level = np.minimum(window.top, window.bottom + np.where(central, 3, 4))
        for shift in (-1, 0, 1):
            error = three.truncation * 16.0**shift + COVERAGE * three.noise / 4.0**shift
            level = np.where(
                central & (error < tolerance * self.scale),
                np.minimum(top + shift, window.top),
                level,
            )
        return level


def measure_coordinates(site: Site, tolerance: float) -> Axes:
    frame, ceiling = coordinate_frame(site.origin)
    return measure_axes(Rays(site, frame), ceiling, tolerance)


def measure_axes(rays: Rays, ceiling: Array, tolerance: float) -> Axes:
    """`ceiling` is the highest level at which to look for each line's scale."""
    scales = find_scales(rays, ceiling)
    level = scales.level
    hemmed, touching = find_edges(rays, level)
    noise = _noise_at(rays, level, hemmed)
    curvature, side = measure_curvature(rays, level, hemmed, touching, noise, tolerance)
    jump = small_jumps(rays, level, side, noise, curvature)
    revised = _revised_noise(rays, level, np.where(side == 0, hemmed, side), noise, curvature, jump)
    if revised is not noise:
        noise = revised
        curvature, side = measure_curvature(rays, level, hemmed, touching, noise, tolerance)
    size = np.sqrt(np.fmax(np.abs(curvature.value), 1e-6 * rays.unit_curvature(level)))
    slope = extrapolate(
        slope_sampler(rays, rays.lines, side, noise),
        np.minimum(curvature.top, curvature.bottom + 3),
        side != 0,
        Goal(min(_SLOPE_TOLERANCE, 10 * tolerance), size, size),
        rays.floor,
        curvature.top,
    )
    rough = kinks(rays, level, side, noise, curvature)
    rough |= curvature_jumps(rays, level, side, noise, curvature, slope)
    at_edge = touching | _pressed_to_edge(rays, level, hemmed, curvature, slope)
    receding = _receding(rays, scales, noise, curvature, slope)
    share = (np.abs(curvature.value) + curvature.error) / scales.natural_curvature
    return Axes(rays, level, side, noise, curvature, slope, hemmed, at_edge, rough, receding, share)


def find_edges(rays: Rays, level: Array) -> tuple[Array, Array]:
    """The open side of lines with an edge within a step, and whether it is at the origin."""
    hemmed = rays.open_side(rays.lines, level)
    line = np.flatnonzero(hemmed)
    touching = np.zeros(len(level), dtype=bool)
    closest = np.maximum(level - _TOUCHING, rays.floor)[line]
    touching[line] = rays.open_side(line, closest) != 0
    return hemmed, touching


def _noise_at(rays: Rays, level: Array, side: Array, stream: int = 4) -> Noise:
    rises = np.nan_to_num(np.fmax(*np.abs(rays.both(rays.lines, level)))).reshape(rays.grid)
    steps = rays.frame * np.ldexp(1.0, level).reshape(*rays.grid, 1)
    return measure_noise(rays.site, steps, side.reshape(rays.grid), rises, stream)


def measure_curvature(
    rays: Rays, level: Array, hemmed: Array, touching: Array, noise: Noise, tolerance: float
) -> tuple[Limit, Array]:
    """Central differences, or one-sided ones where an edge makes those the better."""
    unit = rays.unit_curvature(level)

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


def _revised_noise(
    rays: Rays, level: Array, side: Array, noise: Noise, curvature: Limit, jump: Array
) -> Noise:
    """Count small jumps as noise, and measure it again if the ladders went far in or far out."""
    if (curvature.deepest <= level - DEEP).any():
        again = _noise_at(rays, level, side, stream=9).floor
        if (again > 3 * noise.floor).any():
            noise = noise._replace(floor=np.where(again > 3 * noise.floor, again, noise.floor))
    if (curvature.top > level + 2).any():
        far = _noise_at(rays, np.maximum(level, curvature.top), side)
        span = np.log(far.reach / noise.reach)
        power = np.nan_to_num(np.log(far.floor / noise.floor) / span)
        grows = (span > 2) & (far.floor > 2 * noise.floor)
        if grows.any():
            noise = noise._replace(power=np.where(grows, np.clip(power, 0, 1), 0))
    if jump.any():
        noise = noise.at_least(jump.reshape(rays.grid).max(axis=1))
    return noise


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
