"""First derivatives of a vector-valued function: a gradient, scores, a derived quantity."""

import numpy as np

from jaxcov._arrays import Array
from jaxcov._differences.axes import find_edges
from jaxcov._differences.ladder import COVERAGE, Goal, extrapolate
from jaxcov._differences.noise import Noise, probe
from jaxcov._differences.rays import Rays, Site
from jaxcov._differences.scales import short_jitter
from jaxcov._differences.stencils import slope_sampler

_SLAB = 2**17  # derivatives refined together
_MOST_WIDENING = 24
_TOLERANCE = 1e-11


def jacobian(site: Site, steps: Array, tolerance: float) -> tuple[Array, Array, Array]:
    """Derivatives along the rows of `steps` for one fit, their truncation error and noise.

    Each is (directions, components), in units of the step. The tolerance is relative to the
    largest derivative of the same component.
    """
    components = site.value.shape[1]
    per_slab = max(1, _SLAB // components)
    slabs = [steps[None, i : i + per_slab] for i in range(0, len(steps), per_slab)]
    surveys = [_survey(Rays(site, frame), keep=len(slabs) == 1) for frame in slabs]
    hemmed = np.concatenate([survey[1] for survey in surveys])
    scale = np.max([survey[3] for survey in surveys], axis=0)
    largest_rise = np.array([30 * len(steps) * scale.max() + 1e-300])
    noise = Noise.constant(probe(site, steps[None], hemmed[None], largest_rise)[0][0])
    parts = [
        _refine(rays or Rays(site, frame), side * touching, noise, Goal(tolerance, scale, scale))
        for frame, (rays, side, touching, _) in zip(slabs, surveys)
    ]
    value, truncation, spread = map(np.concatenate, zip(*parts))
    return value, truncation, spread


def _survey(rays: Rays, keep: bool) -> tuple[Rays | None, Array, Array, Array]:
    """The edges along each line, and the largest change of each component per step."""
    level = np.zeros(len(rays.lines), dtype=int)
    hemmed, touching = find_edges(rays, level)
    rises = np.fmin(*np.abs(rays.both(rays.lines, level - 2)))
    return rays if keep else None, hemmed, touching, 4 * np.nan_to_num(rises).max(axis=0)


def _refine(rays: Rays, side: Array, noise: Noise, goal: Goal) -> tuple[Array, Array, Array]:
    shape = len(rays.lines), len(noise.floor)
    line, column = np.indices(shape).reshape(2, -1)
    scale = np.asarray(goal.scale)[column]
    start = np.zeros(len(line), dtype=int)
    limit = extrapolate(
        slope_sampler(rays, line, side[line], noise, column),
        start,
        side[line] != 0,
        Goal(goal.tolerance, scale, np.where(scale > 0, scale, np.inf)),
        rays.floor[line],
        start + _MOST_WIDENING,
    )
    return limit.value.reshape(shape), limit.truncation.reshape(shape), limit.noise.reshape(shape)


def axis_jacobian(site: Site, scales: Array) -> tuple[Array, Array]:
    """The Jacobian (components, parameters) and its error bound, given rough scales of change."""
    origin = site.origin[0]
    usable = np.isfinite(scales) & (scales > 0)
    scales = np.where(usable, scales, np.where(origin == 0, 1, np.abs(origin)) / 8)
    steps = np.ldexp(short_jitter(len(origin)), np.frexp(scales)[1] - 3)
    value, truncation, noise = jacobian(site, np.diag(steps), _TOLERANCE)
    return value.T / steps, (truncation + COVERAGE * noise).T / np.abs(steps)
