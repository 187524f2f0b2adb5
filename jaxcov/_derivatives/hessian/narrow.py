"""A Hessian from one narrow step, for a smooth function and a loose tolerance.

Two wide rungs show how fast the curvature changes, and the survey how noisy the values are.
That fixes the step at which a plain difference is best, and models its error. A pair then costs
one evaluation, or two if its stencil must be central. Whatever looks amiss is left to ladders.

Lengths here are in conditional standard errors, and `bend` is the relative change of the
curvature over one: third derivatives are taken to be within `bend`, and fourth within its square.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.confirmation import confirm, mixing_weights
from jaxcov._derivatives.differences.ladder import COVERAGE, RESOLVED, Limit
from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.survey import Survey
from jaxcov._derivatives.hessian.axes import Axes, receding_lines
from jaxcov._derivatives.hessian.check import with_discrepancy
from jaxcov._derivatives.hessian.estimate import Estimate
from jaxcov._derivatives.hessian.matrix import assemble
from jaxcov._derivatives.hessian.pairs import Pairs, Steps
from jaxcov._derivatives.hessian.screening import interacting_pairs
from jaxcov._derivatives.smoothness.classification import are_smooth
from jaxcov._linalg.arrays import EPS, Array, outer, transposed

_DIRECTIONS = 3  # mixed ones; a third derivative that cancels along all of them is rare
_LEAST_BEND = 1 / 16  # axes can look straight while the terms between them are not
_SAFETY = 2  # mixed derivatives may exceed those that were seen
_WIDEST = 4  # levels below a line's scale, so that the narrow rung is a test of the wide ones
_ROUNDED_STEP = 2  # a step that is a power of two can have this times the least error
_EXACT_BITS = 12  # of a direction, which a step must keep when it is added to the origin
_NOISE_DOUBT = 1.5  # a probe can fall this far short, and here no truncation makes up for it
_AGREEMENT = 5  # wide and narrow must agree to one part in this many of the tolerance


class _Stencil(NamedTuple):
    """At step t, an element has truncation `weight (bend t)^order`, and noise `gain / t^2`."""

    order: int
    weight: float
    gain: float

    def best_step(self, bend: Array, noise: Array) -> Array:
        balance = 2 * COVERAGE * self.gain * noise / (self.order * self.truncation(bend, 1.0))
        return balance ** (1 / (self.order + 2))

    def truncation(self, bend: Array, step: Array | float) -> Array:
        return _SAFETY * self.weight * (bend * step) ** self.order

    def error(self, bend: Array, noise: Array, step: Array) -> Array:
        return np.hypot(self.truncation(bend, step), COVERAGE * self.gain * noise / step**2)


_FORWARD = _Stencil(1, 1.0, 2.0)
_CENTRAL = _Stencil(2, 7 / 12, np.sqrt(2.5))
_DIAGONAL = _Stencil(2, 1 / 12, np.sqrt(6))


class _Wide(NamedTuple):
    """The first four derivatives of each line, per step of its own scale."""

    slope: Array
    curvature: Array
    third: Array
    fourth: Array


def measure_narrow(survey: Survey, tolerance: float, sparse: bool) -> tuple[Axes, Estimate] | None:
    """The Hessian with each element of unit diagonal within `tolerance`, or None."""
    lines, level = survey.lines, survey.scales.level
    survey = survey._replace(noise=survey.noise.at_least(_NOISE_DOUBT * survey.noise.floor))
    if survey.inward.any() or survey.noise.excessive.any():
        return None
    wide = _wide_derivatives(lines, level)
    length = np.sqrt(np.abs(wide.curvature))
    if not np.isfinite(survey.scales.natural_curvature / length).all():
        return None
    mixed, weights = _mixed_lines(lines, level)
    bend = _bend(wide, mixed, weights)
    noise = survey.noise.floor
    for stencil in (_FORWARD, _CENTRAL):
        step = stencil.best_step(bend, noise)
        if (stencil.error(bend, noise, step) <= tolerance / _ROUNDED_STEP).all():
            break
    else:
        return None

    narrow = level + np.round(np.log2(step[lines.fit] / length)).clip(None, -_WIDEST).astype(int)
    axes = _narrow_axes(survey, wide, narrow, tolerance / _AGREEMENT)
    if axes is None:
        return None
    steps = Steps(axes, narrow)
    estimate = _assembled(steps, stencil, bend, sparse)
    weights = weights * np.ldexp(1.0, level - narrow).reshape(*lines.grid, 1)
    return _checked(axes, estimate, mixed, weights, bend, tolerance)


def _wide_derivatives(lines: Lines, level: Array) -> _Wide:
    forward, backward = lines.both(lines.every, level - np.arange(2)[:, None])
    (odd, half_odd), (even, half_even) = (forward - backward) / 2, forward + backward
    return _Wide(
        (8 * half_odd - odd) / 3,
        (16 * half_even - even) / 3,
        8 * (odd - 2 * half_odd),
        16 * (even - 4 * half_even),
    )


def _mixed_lines(lines: Lines, level: Array) -> tuple[Lines, Array]:
    """Lines about one step long that mix all the axes, and their weights on the axes' steps."""
    weights = mixing_weights(np.zeros(lines.grid), _DIRECTIONS)
    weights = np.ldexp(weights, -(int(np.log2(lines.grid[1])) // 2))
    steps = lines.frame * np.ldexp(1.0, level).reshape(*lines.grid, 1)
    return Lines(lines.base, transposed(weights) @ steps), weights


def _bend(wide: _Wide, mixed: Lines, weights: Array) -> Array:
    """For each fit, the largest along any axis or mixed line."""
    slope, curvature, third, fourth = (a.reshape(weights.shape[:2]) for a in wide)
    size = np.abs(curvature)
    own = np.maximum(np.abs(third) / size**1.5, np.sqrt(np.abs(fourth)) / size)
    forward, backward = mixed.both(mixed.every, np.zeros(len(mixed.every), dtype=int))
    odd = (forward - backward).reshape(mixed.grid) / 2 - np.einsum("bi,bik->bk", slope, weights)
    # Along a mixed line the terms between a few axes are diluted by all the others.
    cubic = 6 * np.abs(odd) / np.einsum("bi,bik->bk", size, weights**2) ** 1.5
    cubic *= np.sqrt(size.shape[1])
    return np.fmax.reduce(np.hstack([own, cubic]), axis=1, initial=_LEAST_BEND)


def _narrow_axes(survey: Survey, wide: _Wide, narrow: Array, tolerance: float) -> Axes | None:
    """The quotients at the narrow step, if the wide ones lead smoothly down to them."""
    lines, scales, noise = survey.lines, survey.scales, survey.noise
    if (narrow < lines.floor + _EXACT_BITS).any():
        return None
    forward, backward = lines.both(lines.every, narrow)
    spread = noise.at(lines.fit, np.fmax(np.abs(forward), np.abs(backward)))
    step, part = np.ldexp(1.0, narrow), np.ldexp(1.0, narrow - scales.level)

    def limit(difference: Array, truncation: Array, gain: float, power: int) -> Limit:
        value, truncation, noise = np.array([difference, truncation, gain * spread]) / step**power
        return Limit(value, _SAFETY * truncation, noise, narrow, narrow, narrow)

    curvature = limit(forward + backward, np.abs(wide.fourth) * part**4 / 12, np.sqrt(6), 2)
    slope = limit((forward - backward) / 2, np.abs(wide.third) * part**3 / 6, np.sqrt(0.5), 1)
    if not are_smooth(survey, curvature, slope, tolerance):
        return None
    zero = np.zeros(len(narrow), dtype=int)
    return Axes(
        lines=lines,
        level=scales.level,
        side=zero,
        noise=noise,
        curvature=curvature,
        slope=slope,
        inward=zero,
        at_edge=zero != 0,
        rough=zero != 0,
        kinked=zero != 0,
        spread=0.0 * zero,
        receding=receding_lines(lines, scales, noise, curvature, slope),
        quadratic_share=np.abs(curvature.value) / scales.natural_curvature,
    )


def _assembled(steps: Steps, stencil: _Stencil, bend: Array, sparse: bool) -> Estimate:
    lines, noise = steps.axes.lines, steps.axes.noise
    pairs = interacting_pairs(steps) if sparse else Pairs.every(*lines.grid)
    both, ones = np.stack(pairs[:2]), np.ones(len(pairs.first))
    rise = steps.rise(pairs.first, pairs.second, ones, ones) if pairs.rise is None else pairs.rise
    value = rise - steps.axis_rise(both, 0, 1).sum(axis=0)
    if stencil is _CENTRAL:
        backward = steps.rise(pairs.first, pairs.second, -ones, -ones)
        backward -= steps.axis_rise(both, 0, -1).sum(axis=0)
        value = (value + backward) / 2
    spread = stencil.gain * noise.at(lines.fit[pairs.first], rise)
    limit = Limit(value, 0 * value, spread, *np.zeros((3, len(value)), dtype=int))
    estimate = assemble(steps, pairs, limit)
    # Truncation differs in sign from pair to pair, so it adds up as noise does.
    each = stencil.truncation(bend[:, None], estimate.scale)
    relative = (each[:, :, None] + each[:, None, :]) / 2 * (1 - np.eye(lines.grid[1]))
    errors = estimate.elementwise.plus(relative * outer(estimate.scale) / COVERAGE)
    return replace(estimate, errors=errors, modelled=True)


def _checked(
    axes: Axes, estimate: Estimate, mixed: Lines, weights: Array, bend: Array, tolerance: float
) -> tuple[Axes, Estimate] | None:
    """The matrix, if it holds along the mixed lines and no mode is near to being flat."""
    if estimate.failed.any():
        return None
    noise, bend = axes.noise.floor[mixed.fit], bend[mixed.fit]
    length = np.linalg.norm(weights * estimate.scale[..., None], axis=1).ravel()
    level = np.round(np.log2(_DIAGONAL.best_step(bend, noise) / length)).clip(None, -_WIDEST)
    level = level.astype(int)
    second = np.ldexp(np.add(*mixed.both(mixed.every, level)), -2 * level)
    error = _DIAGONAL.error(bend, noise, np.ldexp(length, level)) * length**2
    estimate = with_discrepancy(estimate, confirm(estimate, weights, second, error, tolerance))
    unit = outer(estimate.scale)
    errors = estimate.elementwise.elements / unit
    if not (np.isfinite(second).all() and errors.max() <= tolerance):
        return None
    softest = np.abs(np.linalg.eigvalsh(estimate.matrix / unit)).min(axis=1)
    resolved = softest > RESOLVED * np.linalg.norm(errors, axis=2).max(axis=1) + EPS
    return (axes, estimate) if resolved.all() else None
