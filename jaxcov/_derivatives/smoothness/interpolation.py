"""Interpolates the function from points where its arithmetic is sound, in two cases.

With float32 data, `x - centre` rounds the centre first. The function is then a staircase, whose
jumps can be thousands of times its other noise. But it is exact wherever the centre is a float32
number. With c the nearest of those, s their spacing, and t = (centre - c) / s, the parabola

    f(c) + t (f(c + s) - f(c - s)) / 2 + t^2 (f(c + s) - 2 f(c) + f(c - s)) / 2

is within s^3 |f'''| / 16 of the function without that rounding. Each further rounded parameter
adds its own two terms. What they leave is measured as noise, like any other.

A formula such as (exp(-a t) - exp(-b t)) / (b - a) is 0/0 at a = b, and loses its digits nearby,
though the function is smooth. By symmetry a minimum often lies just there. With a short move d
that leads away from that place, f(x) is then taken from the cubic through x + d, x - d, x + 2d and
x - 2d, whose error is of the order of d^4.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from jaxcov._derivatives.lines import BasePoint
from jaxcov._derivatives.smoothness.breaks import float32_spacing, measure_float32_jumps
from jaxcov._derivatives.smoothness.classification import QUIETER
from jaxcov._derivatives.survey import MAX_ROUNDING, Noise, Survey
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._linalg.arrays import Array, Stream, irregular

_MIN_JUMP_SHARE = 1 / 16  # of the largest jump; a smaller one is left as noise
_MAX_ROUNDED = 3  # parameters, since each adds two calls to every value
_MIN_STEP_SPACINGS = 4  # in a line's own step; with fewer, a parabola may not fit between them

_NUDGE = 2.0**-40, 2.0**-48  # of a standard error, and of a parameter: only rounding changes
_NUDGES = 4  # so that noise leaves several gaps between the values, where a jump leaves one
_NOISIER = 3  # a few values seldom overstate the noise by this factor
_SCATTER_MARGIN = 8  # nor understate it by half of this
_MAX_OUTLIER = 30  # times the scatter: an optimiser seeks out the luckiest rounding
_DISPLACEMENT = 2.0**-6  # standard errors; d^4 is then about 1e-10 of a unit, and so is the noise
_CUBIC_NODES, _CUBIC_WEIGHTS = np.array([1, -1, 2, -2]), np.array([4, 4, -1, -1]) / 6


def without_rounding(base: BasePoint, rounded: Array) -> BasePoint:
    """The point with its values interpolated along the coordinates `rounded` (k,)."""
    return replace(base, source=partial(_between_float32, rounded)).moved_to(base.origin)


def _between_float32(rounded: Array, evaluator: Evaluator, points: Array, fit: Array) -> Array:
    """The values at the rows of `points` (m, n), from 2 k + 1 calls for each."""
    count, wanted = len(rounded), points[:, rounded]
    spacing = float32_spacing(wanted)
    nearest = np.round(wanted / spacing) * spacing
    moves = np.vstack([np.zeros(count), np.eye(count), -np.eye(count)])
    nodes = np.tile(points, (len(moves), 1, 1))
    nodes[..., rounded] = nearest + moves[:, None] * spacing
    values = evaluator.at(np.concatenate(nodes), np.tile(fit, len(moves)))
    values = values.reshape(len(moves), len(fit), *evaluator.engine.shape)
    t = ((wanted - nearest) / spacing).T
    weights = np.vstack([t * (t + 1), t * (t - 1)]) / 2
    return np.asarray(values[0] + np.einsum("kp,kp...->p...", weights, values[1:] - values[0]))


def find_rounded_parameters(survey: Survey, noise: Noise) -> Array:
    """The coordinates (k,) that are worth interpolating, given the `noise` after classification.

    There are none in a batch, whose fits may differ in this; beside an edge, which a neighbouring
    float32 number may lie beyond; or if the values are float32 too, and so are noisy anyway.
    """
    lines, scales, none = survey.lines, survey.scales, np.zeros(0, dtype=int)
    if lines.grid[0] > 1 or survey.inward.any() or not (noise.single & ~survey.noise.single)[0]:
        return none
    jumps = measure_float32_jumps(survey)
    line = np.flatnonzero(jumps > _MIN_JUMP_SHARE * jumps.max())
    steps = np.ldexp(np.abs(lines.table[line]), scales.natural[line, None])
    rounded = steps.argmax(axis=1)
    spacings = steps.max(axis=1) / float32_spacing(lines.base.origin[0, rounded])
    return rounded if len(line) <= _MAX_ROUNDED and (spacings >= _MIN_STEP_SPACINGS).all() else none


def around_singularity(
    base: BasePoint, lengths: Array, suspects: Array, noise: Noise
) -> tuple[BasePoint, Array] | None:
    """A better base point, if any of the `suspects` has noise that is peculiar to its origin.

    Scatter there is noise if the values a short move away agree within it, as they would not around
    a jump or a cusp. If they are also far quieter, the fit is at a 0/0 and is interpolated. If it
    is merely noisier than `noise` says, the new point knows of that.

    `lengths` (fits, n) are about a standard error, and zero for a coordinate that must not move.
    Also returns the noise (fits,) that was found.
    """
    own = np.zeros(len(lengths))
    own[suspects] = _measure_scatter(base.only(suspects), lengths[suspects])
    fit = np.flatnonzero(own > MAX_ROUNDING * noise.rounding)
    # Rounding repeats itself. The noise of a random function or of a warm solver is known already.
    again = base.evaluator.at(base.origin[fit], base.fits[fit])
    fit = fit[QUIETER * np.abs(again - base.value[fit]) < own[fit]]
    if not fit.size:
        return None
    here, moves = base.only(fit), np.zeros(base.origins.shape)
    moves[here.fits] = _DISPLACEMENT * lengths[fit] * irregular(lengths.shape[1], Stream.SECOND)
    beside = _measure_scatter(here.moved_to(here.origin + moves[here.fits]), lengths[fit])
    smooth = _across_singularity(moves, base.evaluator, here.origin, here.fits)
    is_noise = np.abs(smooth - here.value) < _MAX_OUTLIER * own[fit]
    is_removable = is_noise & (own[fit] > QUIETER * beside)
    is_new = is_removable | is_noise & (own[fit] > _NOISIER * noise.floor[fit])
    if not is_new.any():
        return None
    moves[here.fits[~is_removable]] = 0
    known, found = base.known_noise.copy(), np.zeros(len(own))
    known[fit[is_new]] = _SCATTER_MARGIN * np.where(is_removable, beside, own[fit])[is_new]
    found[fit] = own[fit] * is_new
    base = replace(base, known_noise=known, source=partial(_across_singularity, moves))
    return base.moved_to(base.origin), found


def _measure_scatter(base: BasePoint, steps: Array) -> Array:
    """For each fit, the second largest gap among values that should differ only by rounding."""
    sizes = _NUDGE[0] * np.abs(steps) + _NUDGE[1] * np.abs(base.origin) * (steps != 0)
    table = np.concatenate(sizes[:, None] * irregular((_NUDGES, steps.shape[1])))
    rows = np.arange(len(table))
    rises = base.rise_along(table, rows // _NUDGES, rows, np.ones(len(rows))).reshape(-1, _NUDGES)
    values = np.sort(np.pad(np.nan_to_num(rises), ((0, 0), (0, 1))))
    return np.sort(np.diff(values))[:, -2]


def _across_singularity(moves: Array, evaluator: Evaluator, points: Array, fit: Array) -> Array:
    """The values at the rows of `points` (m, n), from four calls for each that has a move."""
    values, has_move = np.empty(len(fit)), moves[fit].any(axis=1)
    values[~has_move] = evaluator.at(points[~has_move], fit[~has_move])
    nodes = points[has_move] + _CUBIC_NODES[:, None, None] * moves[fit[has_move]]
    found = evaluator.at(np.concatenate(nodes), np.tile(fit[has_move], len(nodes)))
    values[has_move] = _CUBIC_WEIGHTS @ found.reshape(len(nodes), -1)
    return values
