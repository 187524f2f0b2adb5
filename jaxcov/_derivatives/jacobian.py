"""First derivatives of a vector-valued function: a gradient, scores, a derived quantity."""

import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import COVERAGE, MOST_WIDENING, Goal, extrapolate
from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.noise import OVERSHOOT, Noise, probe
from jaxcov._derivatives.differences.scales import short_jitter
from jaxcov._derivatives.differences.stencils import slope_sampler
from jaxcov._derivatives.differences.survey import find_edges
from jaxcov._linalg.arrays import TINY, Array

_SLAB = 2**17  # derivatives refined together, which bounds the memory of their ladders
TOLERANCE = 1e-11  # well below the error of the covariance that the Jacobian multiplies


def jacobian(
    base: BasePoint, steps: Array, tolerance: float, least_noise: Array | float = 0.0
) -> tuple[Array, Array, Array]:
    """Derivatives along the rows of `steps` for one fit, their truncation error and noise.

    Each is (directions, components), in units of the step. The tolerance is relative to the
    largest derivative of the same component. `least_noise` is what is known of each component's.
    """
    components = base.value.shape[1]
    per_slab = max(1, _SLAB // components)
    slabs = [steps[None, i : i + per_slab] for i in range(0, len(steps), per_slab)]
    surveys = [_survey(Lines(base, frame), keep=len(slabs) == 1) for frame in slabs]
    inward = np.concatenate([survey[1] for survey in surveys])
    scale = np.max([survey[3] for survey in surveys], axis=0)
    largest_rise = np.array([OVERSHOOT * len(steps) * scale.max() + TINY])
    noise = Noise.constant(
        np.maximum(probe(base, steps[None], inward[None], largest_rise)[0][0], least_noise)
    )
    parts = [
        _refine(lines or Lines(base, frame), side * touching, noise, Goal(tolerance, scale, scale))
        for frame, (lines, side, touching, _) in zip(slabs, surveys)
    ]
    value, truncation, spread = map(np.concatenate, zip(*parts))
    return value, truncation, spread


def _survey(lines: Lines, keep: bool) -> tuple[Lines | None, Array, Array, Array]:
    """The edges along each line, and the largest change of each component per step."""
    level = np.zeros(len(lines.every), dtype=int)
    inward, touching = find_edges(lines, level)
    rises = np.fmin(*np.abs(lines.both(lines.every, level - 2)))
    return lines if keep else None, inward, touching, 4 * np.nan_to_num(rises).max(axis=0)


def _refine(lines: Lines, side: Array, noise: Noise, goal: Goal) -> tuple[Array, Array, Array]:
    shape = len(lines.every), len(noise.floor)
    line, column = np.indices(shape).reshape(2, -1)
    scale = np.asarray(goal.scale)[column]
    start = np.zeros(len(line), dtype=int)
    limit = extrapolate(
        slope_sampler(lines, line, side[line], noise, column),
        start,
        side[line] != 0,
        Goal(goal.tolerance, scale, np.where(scale > 0, scale, np.inf)),
        lines.floor[line],
        start + MOST_WIDENING,
    )
    return limit.value.reshape(shape), limit.truncation.reshape(shape), limit.noise.reshape(shape)


def axis_jacobian(base: BasePoint, scales: Array) -> tuple[Array, Array]:
    """The Jacobian (components, parameters) and its error bound, given rough scales of change."""
    steps = axis_steps(base.origin[0], scales)
    value, truncation, noise = jacobian(base, np.diag(steps), TOLERANCE)
    return value.T / steps, (truncation + COVERAGE * noise).T / np.abs(steps)


def axis_steps(origin: Array, scales: Array) -> Array:
    """Exact steps of about a quarter of each scale, or of a stand-in where there is none."""
    usable = np.isfinite(scales) & (scales > 0)
    scales = np.where(usable, scales, np.where(origin == 0, 1, np.abs(origin)) / 8)
    return np.ldexp(short_jitter(len(origin)), np.frexp(scales)[1] - 3)
