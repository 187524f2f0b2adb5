"""Derivatives along lines through the origin, and the evidence that those lines are smooth.

A line is measured in units of its step. Its ladder has a fixed number d of steps h = 2, 1, 1/2,
..., from which `best_window` chooses. A ladder takes 2 d values: the d rises forwards, and then the
d backwards. A one-sided ladder goes on forwards instead, for two steps more. Its quotients have
errors in every power of h, and not only the even ones.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from jaxcov._derivatives.hessian.axes import is_lopsided
from jaxcov._derivatives.ladder import Limit, best_window, first_difference, second_difference
from jaxcov._derivatives.survey import PROBE_WIDTH, measure_scatter, mixed_direction, probe_nodes
from jaxcov._linalg.array_library import namespace
from jaxcov._linalg.arrays import Stream
from jaxcov._plain.objective import Array, Objective
from jaxcov._plain.steps import VISIBLE_RISE, WITHIN_ROOM, Steps
from jaxcov._thresholds import (
    LEVEL_FALL,
    LEVEL_RANGE,
    NEAR_EDGE,
    RESOLVED,
    ROUNDING_DEVIATION,
    TOUCHING,
    VALUE_ROUNDING,
)

MAX_ORDER = 4  # of extrapolation; a higher one costs compilation and gains no digit here
PROBE_POINTS = len(probe_nodes(False))
MAX_NOISE = 3 / VISIBLE_RISE  # of the natural rise: more could hide a kink that matters
SHORT_STEP = 1 / 8  # of the natural rise: a line whose step gives less is no parabola beyond it

_NEGLIGIBLE = 1e-10  # of the natural rise: a kink this slight changes no reported digit
_CHANCE = 8  # deviations of noise, which is itself known only to a factor of two
_MIN_DECAY = 10  # as the step halves; a kink gives 2, a jump in curvature 4, smoothness 32
_MAX_DECAY = 1000  # a steeper fall means that the wider steps crossed something
_MAX_TRUNCATION = 1e-5  # of a curvature: an extrapolation that leaves more may have met a kink
_MAX_IMBALANCE = 20  # of truncation over noise; with more, a narrower window should have won
_MAX_BEND = 0.5  # of the curvature: the most that the narrowest step may differ from it
_MAX_DRIFT = 0.25  # of the curvature, over a Newton step; it is 2/3 for x^4 and 1 for exp(-x)
_SLOWING = 1.85  # a fall that grows by less as the step doubles is levelling off; a slope gives 2
_LEVEL_SLACK = 1e-8  # of the natural rise: what a line gains by missing the way out a little
_LEVEL_NOISE = 64  # deviations: on the way out, cancellation grows from the origin to the step
_MAX_LEVEL_RISE = 16  # a natural rise that noise has made larger is no measure of what is level
_MIN_LEVEL_STEP = 2.0**-10  # of its parameter: over a short enough step any function is level
_FADED = 5 * LEVEL_FALL  # a rise of the size that a runaway leaves to the lines that fade with it


class Probe(NamedTuple):
    """Where the noise is measured: at the minimum, errors in the parameters would not show."""

    reach: float  # the most steps that it goes along any line
    margin: float  # by which its estimate is raised
    is_coarse: bool = False  # as in `probe_nodes`


class Lines(NamedTuple):
    """What the ladders of m lines show, per step. The fields are `(d, F, m)` or `(F, m)`."""

    quotients: Array  # the plain second difference quotients
    quotient_noise: Array
    noise: Array  # the deviation of one value
    curvature: Limit
    slope: Limit
    is_smooth: Array
    is_curved: Array  # upwards, beyond its error, and as a parabola is
    is_steady: Array  # with a curvature that lasts to its minimum


@dataclass(frozen=True)
class Axes:
    """The lines of all n parameters, with what their pairs will need.

    The last four are `(F, n)`, and are those of ordinary lines until `find_special_lines`.
    """

    steps: Steps
    lines: Lines
    rises: Array  # of each line, `(2 d, F, n)`
    noise: Array  # the deviation of those
    centre: Array  # the terms at the origin, `(F, T)`
    term_noise: Array  # their deviations
    term_rises: Array  # `(2 d, C, F, T)`
    is_level: Array  # the function levels off along it, towards a minimum that is never reached
    way_out: Array  # +1 or -1 for the side on which it does so, or 0
    is_on_edge: Array
    is_active: Array  # it is on an edge through which the function falls

    def __post_init__(self) -> None:
        # Under JAX, a value that was first computed within a loop could not be used outside it.
        _ = self.is_held, self.scale

    @cached_property
    def is_held(self) -> Array:
        """Whether the line is left out of the inverse, whatever the others show."""
        return self.steps.is_fixed | self.steps.is_flat | self.is_level

    @cached_property
    def scale(self) -> Array:
        """The root of each curvature, with a stand-in for those that are of no use."""
        xp, curvature = namespace(self.rises), self.lines.curvature
        is_known = (xp.abs(curvature.value) > RESOLVED * curvature.error) & ~self.is_held
        return xp.sqrt(xp.where(is_known, xp.abs(curvature.value), self.steps.rise))

    @property
    def is_short(self) -> Array:
        """Whether the step had to be shortened, so that the line is no parabola beyond it."""
        return self.scale**2 < SHORT_STEP * self.steps.rise

    def to_parameters(self, directions: Array) -> Array:
        """Columns `(F, n, m)` of weights on lines of unit curvature, as moves of the parameters."""
        moves = (self.steps.length / self.scale)[..., None] * directions
        return moves if self.steps.basis is None else self.steps.basis.mT @ moves


class Details(NamedTuple):
    """What a `Covariance` reports of the lines, besides its matrices."""

    value: Array
    noise: Array  # its standard deviation
    rounding: Array  # what rounding alone would make that
    steps: tuple[Array, ...]  # the fields of a `StepRecord`, in float32
    is_lopsided: Array  # `(F, n)`: the usual interval is noticeably off centre

    @property
    def is_quiet(self) -> Array:
        """Whether the noise is no more than rounding explains."""
        return self.noise < VALUE_ROUNDING * self.rounding


@cache
def ladder_steps(depth: int, dtype: Any) -> np.ndarray:
    """The steps 2, 1, 1/2, ... of a ladder, as `(depth, 1, 1)`."""
    return (2.0 ** (1 - np.arange(depth)))[:, None, None].astype(dtype)


def ladder_nodes(depth: int, is_one_sided: Array, dtype: Any) -> Array:
    """Where the 2 `depth` values of each ladder are taken, in steps. NaN is for one not needed."""
    step, onward = ladder_steps(depth, dtype), ladder_steps(2 * depth, dtype).copy()
    onward[depth + 2 :] = np.nan
    return namespace(is_one_sided).where(is_one_sided, onward, np.concatenate([step, -step]))


def measure_axes(
    objective: Objective, steps: Steps, depth: int, probe: Probe, min_noise: Array
) -> tuple[Axes, Array]:
    """Evaluate a ladder on every line and a probe of the noise. Also counts the calls."""
    xp, (count, size), dtype = namespace(steps.length), steps.length.shape, steps.length.dtype
    basis, lengths = steps.basis, xp.where(steps.is_fixed, np.nan, steps.length)
    moves = objective.move_colours(ladder_nodes(depth, steps.is_one_sided, dtype) * lengths, basis)
    moves = moves.reshape(-1, count, size)
    is_idle = steps.is_flat | steps.is_remote
    weights = probe.reach * mixed_direction(1 * steps.is_one_sided, Stream.NOISE_DIRECTION)
    weights = xp.where(steps.is_fixed | is_idle, 0, weights.astype(dtype)) * steps.length
    offset = weights[:, None] if basis is None else weights[:, None] @ basis
    offset = offset[:, 0] * xp.minimum(WITHIN_ROOM * objective.room(offset)[1], 1)
    nodes = (1 + PROBE_WIDTH * probe_nodes(probe.is_coarse)[:, None, None]).astype(dtype)
    values, calls = objective.evaluate(xp.concatenate([moves, nodes * offset, 0 * offset[None]]))
    centre, near = values[-1], values[len(moves) : -1]
    term_rises = (values[: len(moves)] - centre).reshape(2 * depth, -1, *centre.shape)

    term_noise = xp.maximum(
        probe.margin * measure_scatter(near, probe.is_coarse),
        ROUNDING_DEVIATION * objective.eps * xp.abs(centre),
    )
    rises = objective.sum_by_line(term_rises)
    if objective.pattern is None:
        term_noise = xp.maximum(term_noise, min_noise[:, None])
        if objective.has_solver:
            jumps = solver_noise(objective, rises, term_noise[:, None], steps.is_one_sided)
            term_noise = xp.fmax(term_noise, xp.where(is_idle[..., None], 0, jumps).max(axis=1))
    noise = xp.sqrt(objective.sum_by_line(term_noise[None] ** 2))
    lines = examine_lines(objective, rises, noise, steps.rise, steps.is_one_sided)

    no = xp.zeros(steps.length.shape, bool)
    own = rises[..., -1], noise[..., -1]
    return Axes(steps, lines, *own, centre, term_noise, term_rises, no, 0 * no, no, no), calls


def find_special_lines(objective: Objective, axes: Axes) -> Axes:
    """Mark the lines that are on an edge, and those along which the function has levelled off."""
    steps, slope, curvature = axes.steps, axes.lines.slope, axes.lines.curvature
    is_active = slope.value > abs(curvature.value) * steps.behind + slope.error
    is_active &= steps.is_one_sided & (steps.behind <= 2.0**-NEAR_EDGE)
    is_level, way_out = _find_level_lines(objective, axes, is_active)
    is_on_edge = (is_active | steps.is_one_sided & (steps.behind <= 2.0**-TOUCHING)) & ~is_level
    return replace(
        axes, is_level=is_level, way_out=way_out, is_on_edge=is_on_edge, is_active=is_active
    )


def describe(objective: Objective, axes: Axes, steps: Array) -> Details:
    """`steps` `(F, n)` are those of the lines, in the units of the coordinates."""
    xp, lines, curvature = namespace(axes.rises), axes.lines, axes.lines.curvature
    step, lengths = ladder_steps(len(lines.quotients), axes.rises.dtype), xp.abs(steps)
    level = 1 - np.arange(len(step))[:, None, None]
    record = step * lengths, *curvature.compare(lines.quotients, lines.quotient_noise, level)
    forward, backward = axes.rises[: len(step)], axes.rises[len(step) :]
    is_uneven = is_lopsided(forward, backward, axes.noise, step, lines.slope, curvature)
    leverage = (xp.abs(objective.origin) / lengths).mean(axis=1)  # each last bit times its slope
    return Details(
        value=objective.total(axes.centre)[:, -1],
        noise=xp.sqrt(objective.total(axes.term_noise**2)[:, -1]),
        rounding=objective.eps * (objective.total(xp.abs(axes.centre))[:, -1] + 1 + leverage),
        steps=tuple(field.transpose(1, 2, 0).astype(np.float32) for field in record),
        is_lopsided=is_uneven & ~axes.steps.is_one_sided & ~axes.is_held,
    )


def second_quotients(rises: Array, noise: Array, is_one_sided: Array | None) -> tuple[Array, Array]:
    """The d second difference quotients of ladders of 2 d rises, and their noise."""
    xp, depth = namespace(rises), len(rises) // 2
    area = ladder_steps(depth, rises.dtype) ** 2
    second = rises[depth:]
    if is_one_sided is not None:
        second = xp.where(is_one_sided, rises[1 : depth + 1], second)
    difference, spread = second_difference(rises[:depth], second, noise, is_one_sided)
    return difference / area, spread / area


def extrapolate(quotients: Array, noise: Array, is_one_sided: Array | None, scale: Array) -> Limit:
    """`best_window` for ladders `(d, ...)` whose first step has the level 1."""
    xp, (depth, *shape), ratio = namespace(quotients), quotients.shape, 4.0
    if is_one_sided is not None:
        ratio = xp.where(xp.broadcast_to(is_one_sided, shape), 2, 4).astype(noise.dtype).ravel()
    quotients, noise = quotients.reshape(depth, -1), noise.reshape(depth, -1)
    limit = best_window(quotients, noise, ratio, 1, xp.ravel(scale), MAX_ORDER)
    return Limit(*[field.reshape(shape) for field in limit])


def examine_lines(
    objective: Objective, rises: Array, noise: Array, rise: Array, is_one_sided: Array
) -> Lines:
    """Extrapolate ladders `(2 d, F, m, forms)`, given each line's noise and natural rise.

    The curvature is that of the first form of the function, and the slope that of the last.
    """
    xp, depth = namespace(rises), len(rises) // 2
    step = ladder_steps(depth, rises.dtype)
    sided = None if objective.edges is None else is_one_sided
    noise = xp.fmax(noise, objective.eps * xp.fmax(xp.abs(rises[:depth]), xp.abs(rises[depth:])))
    own, whole, noise, whole_noise = rises[..., 0], rises[..., -1], noise[..., 0], noise[..., -1]
    curvatures, curvature_noise = second_quotients(own, noise, sided)
    slopes, slope_noise = first_difference(whole[:depth], whole[depth:], whole_noise, sided)
    slopes, slope_noise = slopes / step, slope_noise / step
    both = extrapolate(
        xp.stack([curvatures, slopes], axis=1),
        xp.stack([curvature_noise, slope_noise], axis=1),
        sided,
        xp.stack([xp.zeros_like(rise), rise]),
    )
    curvature, slope = (Limit(*half) for half in zip(*both))

    # On a plateau, or along a curved ridge, the rise owes almost nothing to the curvature.
    bend = xp.abs(curvatures[-1] - curvature.value) - _CHANCE * curvature_noise[-1]
    is_curved = curvature.value > RESOLVED * curvature.error
    is_curved &= bend <= _MAX_BEND * curvature.value
    # Kantorovich's condition. In a separated regression the Newton step is a tiny part of a
    # standard error, yet the curvature changes wholly on the way.
    change = xp.abs(slopes[3] - slopes[4]) - _CHANCE * slope_noise[4]
    third = 6 * change / (step[3] ** 2 - step[4] ** 2)
    if sided is not None:
        change = xp.abs(curvatures[3] - curvatures[4]) - _CHANCE * curvature_noise[4]
        third = xp.where(sided, 2 * change / step[4], third)
    is_steady = third * xp.abs(slope.value) <= _MAX_DRIFT * curvature.value**2
    is_smooth = _is_smooth(_high_differences(own, sided), noise[:-2] + _NEGLIGIBLE / _CHANCE * rise)
    size = xp.maximum(xp.abs(curvature.value), _NEGLIGIBLE * rise / _MAX_TRUNCATION)
    is_smooth &= has_converged(curvature.truncation, curvature.noise, size)
    return Lines(
        curvatures, curvature_noise, noise[-1], curvature, slope, is_smooth, is_curved, is_steady
    )


def has_converged(truncation: Array, noise: Array, scale: Array) -> Array:
    """Whether an extrapolation got as far as it does on a smooth function with this noise."""
    return truncation <= _MAX_TRUNCATION * scale + _MAX_IMBALANCE * noise


def _high_differences(rises: Array, is_one_sided: Array | None) -> Array:
    """What is left `(d - 2, ...)` of each ladder once a polynomial of degree 4 is cancelled.

    That takes three successive steps, or five on one side. Each difference is divided by the norm
    of its weights, so that it has the noise of one value.
    """
    xp, depth = namespace(rises), len(rises) // 2
    even, odd = rises[:depth] + rises[depth:], rises[:depth] - rises[depth:]
    left = xp.maximum(
        xp.abs(even[:-2] - 20 * even[1:-1] + 64 * even[2:]) / 131,
        xp.abs(odd[:-2] - 10 * odd[1:-1] + 16 * odd[2:]) / 27,
    )
    if is_one_sided is None:
        return left
    weights = enumerate((1, -30, 280, -960, 1024))
    onward = xp.abs(sum(weight * rises[k : k + depth - 2] for k, weight in weights)) / 1466
    return xp.where(is_one_sided, onward, left)


def _is_smooth(left: Array, noise: Array) -> Array:
    """Whether high differences shrink with the step as those of a smooth function do.

    They fall 32 times or more as the step halves, until they are lost in the noise. With a kink or
    a jump at the origin they fall more slowly to the end. With one further out they vanish at once,
    when the steps no longer reach that far. A step outside the domain gives NaN, and is passed
    over.
    """
    xp, is_seen = namespace(left), left > _CHANCE * noise
    last_seen = xp.where(is_seen, np.arange(len(left))[:, None, None], -1).max(axis=0)
    is_last_seen = last_seen == np.arange(1, len(left))[:, None, None]
    falls_slowly = is_last_seen & (left[:-1] < _MIN_DECAY * left[1:])
    falls_abruptly = left[:-1] > _MAX_DECAY * xp.maximum(left[1:], noise[1:])
    return ~(falls_slowly | falls_abruptly).any(axis=0) & xp.isfinite(left[-2])


def solver_noise(objective: Objective, rises: Array, noise: Array, is_one_sided: Array) -> Array:
    """The noise `(F, m, forms)` that would explain whatever is not smooth in each ladder.

    An adaptive solver is smooth between the points at which its steps change, so a probe of close
    values sees nothing of the jumps there.
    """
    xp = namespace(rises)
    left = _high_differences(rises, None if objective.edges is None else is_one_sided[..., None])
    slow = xp.where(left[:-1] < _MIN_DECAY * left[1:], left[1:], 0)
    abrupt = xp.where(left[:-1] > _MAX_DECAY * xp.maximum(left[1:], noise), left[:-1], 0)
    return xp.maximum(slow, abrupt).max(axis=0)


def _find_level_lines(objective: Objective, axes: Axes, is_active: Array) -> tuple[Array, Array]:
    """The lines along which the function has levelled off, and the side on which it has.

    On that side the function never rises, has next to nothing left to lose, and loses it ever more
    slowly. Only the steps up to 1 are read, since further out it may be all cancellation. Once one
    parameter has run away, others can lose their effect, as a dispersion does when the mean is
    zero. So a line is level too if the function would then hardly change over the size of its
    parameters.
    """
    rises, noise, steps, basis = axes.rises, axes.noise, axes.steps, axes.steps.basis
    xp, depth = namespace(rises), len(rises) // 2

    def share_of(sizes: Array) -> Array:
        unit = 1 / sizes if basis is None else (xp.abs(basis) / sizes[:, None]).max(axis=2)
        return unit * xp.abs(steps.length)

    sizes = xp.maximum(xp.abs(objective.origin), xp.finfo(rises.dtype).tiny)
    slack = _LEVEL_NOISE * noise + _LEVEL_SLACK * steps.rise
    limit = LEVEL_RANGE * xp.minimum(steps.rise, _MAX_LEVEL_RISE)
    sides = rises[1:depth], rises[depth + 1 :]
    ahead, behind = (
        ((side <= slack) & (side >= -limit)).all(axis=0)
        & (side[0] >= _SLOWING * side[1] - slack)
        & (WITHIN_ROOM * room > 2)  # or else the fall may end on a bound
        for side, room in zip(sides, (steps.ahead, steps.behind))
    )
    # On the other side it rises, as it does not along a ridge, and gradually, as not at a jump.
    rises_ahead, rises_behind = (
        (side >= -slack).all(axis=0) & (side[-1] <= side[0] / 2 + slack) for side in sides
    )
    is_out = ahead & (behind | rises_behind) | behind & rises_ahead
    is_out &= ~(xp.abs(rises[0] - rises[depth]) <= slack)
    is_open = ~steps.is_fixed & ~steps.is_flat
    is_out &= is_open & ~steps.is_one_sided & (_CHANCE * noise < limit)
    is_out &= ~steps.is_blocked & (share_of(sizes) > _MIN_LEVEL_STEP)
    limit = xp.maximum(limit * xp.minimum(share_of(xp.maximum(sizes, 1)), 1) ** 2, _FADED)
    is_slight = ~(xp.abs(xp.concatenate(sides)) > limit + _CHANCE * noise).any(axis=0)
    is_slight &= xp.isfinite(rises[3])
    if basis is not None:  # a conjugate line across a curved valley has a short step in any case
        is_all_flat = (is_out | is_slight | is_active | ~is_open).all(axis=1, keepdims=True)
        is_slight &= ((basis != 0).sum(axis=2) == 1) | is_all_flat
    is_level = is_out | is_slight & is_open & ~is_active & is_out.any(axis=1, keepdims=True)
    return is_level, xp.where(is_out & (ahead != behind), xp.where(ahead, 1, -1), 0)
