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
    return np.ldexp(short_jitter(origin.shape[-1]), np.frexp(scales)[1] - 3)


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
    same component. `least_noise` is what is already known of the noise in each component. If `base`
    has several fits, `steps` and the results have a leading axis of them.
    """
    shape, basis = (*steps.shape[:-1], -1), steps.reshape(len(base.fits), *steps.shape[-2:])
    height, count = max(1, _SLAB // base.value.size), basis.shape[1]
    slabs = [basis[:, i : i + height] for i in range(0, count, height)]
    surveys = [_survey(Lines(base, slab), keep_values=len(slabs) == 1) for slab in slabs]
    open_side = np.hstack([survey.open_side for survey in surveys])
    scale = np.max([survey.largest_slope for survey in surveys], axis=0)
    measured_noise = probe(base, basis, open_side, OVERSHOOT * count * scale.max(axis=1) + TINY)[0]
    noise = Noise.constant(np.maximum(measured_noise, least_noise).ravel())
    parts = [
        _extrapolate_slab(survey.lines or Lines(base, slab), survey.side, noise, scale, tolerance)
        for slab, survey in zip(slabs, surveys)
    ]
    value, truncation, noise_sd = (np.hstack(part).reshape(shape) for part in zip(*parts))
    return value, truncation, noise_sd


class _Survey(NamedTuple):
    """A first look along some directions."""

    lines: Lines | None  # with the values seen so far, if there is memory to keep them
    open_side: Array  # +1 or -1 for a direction with an edge within a step, and otherwise 0
    side: Array  # the same, for an edge so near that the differences must be one-sided
    largest_slope: Array  # (fits, components), per step


def _survey(lines: Lines, keep_values: bool) -> _Survey:
    level = np.zeros(len(lines.every), dtype=int)
    open_side, touching = find_edges(lines, level)
    quarter = np.fmin(*np.abs(lines.both(lines.every, level - 2)))
    largest = 4 * np.nan_to_num(quarter).reshape(*lines.grid, -1).max(axis=1)
    # A component that is flat on one side, as a hinge is, has the scale of its other side.
    whole = np.nan_to_num(np.fmax(*np.abs(lines.both(lines.every, level))))
    largest = np.where(largest > 0, largest, whole.reshape(*lines.grid, -1).max(axis=1))
    kept = lines if keep_values else None
    return _Survey(kept, open_side.reshape(lines.grid), open_side * touching, largest)


def _extrapolate_slab(
    lines: Lines, side: Array, noise: Noise, scale: Array, tolerance: float
) -> tuple[Array, Array, Array]:
    shape = *lines.grid, scale.shape[1]
    line, component = np.indices((len(lines.every), shape[-1])).reshape(2, -1)
    scale, start = scale[lines.fit[line], component], np.zeros(len(line), dtype=int)
    limit = extrapolate(
        slope_sampler(lines, line, side[line], noise, component),
        start,
        side[line] != 0,
        Goal(tolerance, scale, np.where(scale > 0, scale, np.inf)),
        lines.floor[line],
        start + MAX_WIDENING,
    )
    return limit.value.reshape(shape), limit.truncation.reshape(shape), limit.noise.reshape(shape)
