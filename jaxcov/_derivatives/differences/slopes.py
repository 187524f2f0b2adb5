"""First derivatives of a vector-valued function along given directions, by differences."""

from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import MAX_WIDENING, Goal, extrapolate
from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.noise import OVERSHOOT, Noise, probe
from jaxcov._derivatives.differences.scales import short_jitter
from jaxcov._derivatives.differences.stencils import slope_sampler
from jaxcov._derivatives.differences.survey import find_edges
from jaxcov._linalg.arrays import TINY, Array

TOLERANCE = 1e-11  # well below the error of the covariance that the Jacobian multiplies
_SLAB = 2**17  # derivatives refined together, which bounds the memory of their tables


def axis_steps(origin: Array, scales: Array) -> Array:
    """Exact steps of about a quarter of each scale, or of a stand-in where there is none."""
    usable = np.isfinite(scales) & (scales > 0)
    scales = np.where(usable, scales, np.where(origin == 0, 1, np.abs(origin)) / 8)
    return np.ldexp(short_jitter(len(origin)), np.frexp(scales)[1] - 3)


def single_step_slopes(lines: Lines) -> tuple[Array, Array]:
    """The slope along each line per step, and the open side of lines that are beside an edge.

    With r(h) = f(x + h) - f(x), the slope is (r(h) - r(-h)) / 2, or 4 r(h/2) - r(h) beside an edge.
    """
    level = np.zeros(len(lines.every), dtype=int)
    forward, backward = lines.both(lines.every, level)
    slopes = (forward - backward) / 2
    side = lines.open_side(lines.every, level)
    for sign, whole in ((1, forward), (-1, backward)):
        line = np.flatnonzero(side == sign)
        slopes[line] = sign * (4 * lines.rise(line, level[line] - 1, sign) - whole[line])
    return slopes, side


def extrapolated_slopes(
    base: BasePoint, steps: Array, tolerance: float, least_noise: Array | float = 0.0
) -> tuple[Array, Array, Array]:
    """Derivatives along the rows of `steps` (directions, parameters), by Richardson extrapolation.

    Returns the derivatives, their truncation errors and the deviations of their noise. Each is
    (directions, components), per step. `tolerance` is relative to the largest derivative of the
    same component. `least_noise` is what is already known of the noise in each component.
    """
    height = max(1, _SLAB // base.value.shape[1])
    slabs = [steps[None, i : i + height] for i in range(0, len(steps), height)]
    surveys = [_survey(Lines(base, slab), keep_values=len(slabs) == 1) for slab in slabs]
    open_side = np.concatenate([survey.open_side for survey in surveys])
    scale = np.max([survey.largest_slope for survey in surveys], axis=0)
    largest_rise = np.array([OVERSHOOT * len(steps) * scale.max() + TINY])
    measured_noise = probe(base, steps[None], open_side[None], largest_rise)[0][0]
    noise = Noise.constant(np.maximum(measured_noise, least_noise))
    parts = [
        _extrapolate_slab(survey.lines or Lines(base, slab), survey.side, noise, scale, tolerance)
        for slab, survey in zip(slabs, surveys)
    ]
    value, truncation, spread = map(np.concatenate, zip(*parts))
    return value, truncation, spread


class _Survey(NamedTuple):
    """A first look along some directions."""

    lines: Lines | None  # with the values seen so far, if there is memory to keep them
    open_side: Array  # +1 or -1 for a direction with an edge within a step, and otherwise 0
    side: Array  # the same, for an edge so near that the differences must be one-sided
    largest_slope: Array  # of each component, per step


def _survey(lines: Lines, keep_values: bool) -> _Survey:
    level = np.zeros(len(lines.every), dtype=int)
    open_side, touching = find_edges(lines, level)
    quarter = np.fmin(*np.abs(lines.both(lines.every, level - 2)))
    largest = 4 * np.nan_to_num(quarter).max(axis=0)
    return _Survey(lines if keep_values else None, open_side, open_side * touching, largest)


def _extrapolate_slab(
    lines: Lines, side: Array, noise: Noise, scale: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    shape = len(lines.every), len(scale)
    line, component = np.indices(shape).reshape(2, -1)
    scale, start = scale[component], np.zeros(len(line), dtype=int)
    limit = extrapolate(
        slope_sampler(lines, line, side[line], noise, component),
        start,
        side[line] != 0,
        Goal(tolerance, scale, np.where(scale > 0, scale, np.inf)),
        lines.floor[line],
        start + MAX_WIDENING,
    )
    return limit.value.reshape(shape), limit.truncation.reshape(shape), limit.noise.reshape(shape)
