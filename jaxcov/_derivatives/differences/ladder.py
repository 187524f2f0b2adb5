"""Ridders' method on many quantities at once, with steps that can widen as well as narrow.

A ladder is a run of difference quotients at steps that halve. Richardson extrapolation over a
window of them removes truncation terms one by one, and the window of least error is kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array

COVERAGE = 3.0  # standard deviations of noise in an error bound
SIGNIFICANT = 2  # times its error bound: a value this large is not zero
RESOLVED = 10  # times its error bound: a value this large is known to a digit
MOST_WIDENING = 24  # levels; by then a parabola has outgrown the rounding of any constant

_FIRST_RUNGS = 3  # the fewest that give an extrapolation and an estimate of its error
_MOST_RUNGS = 32  # over which noise grows by 4**32, more than float64 can span
_HIGHEST_ORDER = 7  # beyond it the widest rung has no weight in float64
_OWN_SCALE = 4  # times its error bound: a value this large can set its own tolerance
_CHANCE = 2  # deviations of noise that a change between rungs may owe to chance
_TREND = 400.0  # a safety factor, set on seeded families of problems
_LEAST_GAIN = 1 / 256  # one order of extrapolation is never credited with more than this

# From quantities (m,) and levels (m, k): the quotients, and the deviation of their noise.
Sampler = Callable[[Array, Array], tuple[Array, Array]]


class Limit(NamedTuple):
    """The limits of difference quotients, with the levels that bound each one's window."""

    value: Array
    truncation: Array
    noise: Array
    top: Array
    bottom: Array
    deepest: Array  # the narrowest level that was tried

    @property
    def error(self) -> Array:
        return self.truncation + COVERAGE * self.noise

    def updated(self, which: Array, other: "Limit") -> "Limit":
        fields = [field.copy() for field in self]
        for field, new in zip(fields, other):
            field[which] = new
        return Limit(*fields)

    def take(self, which: Array) -> "Limit":
        return Limit(*(field[which] for field in self))


class Goal(NamedTuple):
    """An error of `tolerance` times the value or `scale`, whichever is larger.

    A value that cannot be told from zero is compared with `unit`.
    """

    tolerance: float
    scale: Array | float
    unit: Array | float


def extrapolate(
    sample: Sampler,
    start: Array,
    one_sided: Array,
    goal: Goal,
    floor: Array,
    ceiling: Array,
    patience: int = 0,
) -> Limit:
    """Grow each ladder from level `start` until it meets the goal or cannot improve.

    Widening goes on until the best window leaves more than `patience` wide rungs unused.
    """
    count = len(start)
    scale, unit = np.broadcast_to(goal.scale, count), np.broadcast_to(goal.unit, count)
    ratio = np.where(one_sided, 2.0, 4.0)  # the error runs in powers of h, or of h squared
    active, top = np.arange(count), np.maximum(start, floor + _FIRST_RUNGS - 1)
    values, noise = (a.T for a in sample(active, top[:, None] - np.arange(_FIRST_RUNGS)))
    result = Limit(*np.empty((3, count)), *np.empty((3, count), dtype=int))
    while active.size:
        best = best_window(values, noise, ratio[active], top, scale[active])
        for field, new in zip(result, best):
            field[active] = new
        size, error = np.abs(best.value), best.error
        wanted = goal.tolerance * np.where(
            size > _OWN_SCALE * error, np.maximum(size, scale[active]), unit[active]
        )
        unmet = ~(error <= wanted) & (len(values) < _MOST_RUNGS)
        # Halving the step multiplies the noise by up to four, so that much must be affordable.
        affordable = ~(4 * COVERAGE * noise[-1] >= error) & (best.deepest > floor[active])
        truncated = ~(best.truncation <= COVERAGE * best.noise)
        narrow = unmet & truncated & (affordable | np.isinf(error) & (best.deepest > floor[active]))
        widen = unmet & ~narrow & (top - best.top <= patience) & (top < ceiling[active])
        widen &= np.isfinite(values[0])
        going = narrow | widen
        active, widen, top = active[going], widen[going], top[going]
        if active.size:
            level = np.where(widen, top + 1, best.deepest[going] - 1)
            new_values, new_noise = sample(active, level[:, None])
            values = _with_rung(values[:, going], new_values.T, widen)
            noise = _with_rung(noise[:, going], new_noise.T, widen)
            top = top + widen
    return result


def _with_rung(rungs: Array, new: Array, on_top: Array) -> Array:
    return np.where(on_top, np.concatenate([new, rungs]), np.concatenate([rungs, new]))


def best_window(values: Array, noise: Array, ratio: Array, top: Array, scale: Array) -> Limit:
    """The extrapolation of least error. Rows of `values` are rungs, the widest first."""
    rungs, count = values.shape
    value, truncation, spread, order = _best_by_last_rung(values, noise, ratio, scale)
    error = truncation + COVERAGE * spread
    # Far from the origin a function can settle to another curvature. So a window is believed
    # only as far as it agrees with every narrower one (Lepski's rule).
    for narrower in range(1, len(value)):
        gap = np.abs(value[:narrower] - value[narrower])
        gap = np.where(gap > SIGNIFICANT * error[narrower], gap, 0)
        truncation[:narrower] = np.maximum(truncation[:narrower], gap)
    row = np.argmin(truncation + COVERAGE * spread, axis=0)
    pick = row, np.arange(count)
    bottom = top - (row + 2)
    return Limit(
        value[pick], truncation[pick], spread[pick], bottom + order[pick], bottom, top - rungs + 1
    )


def _best_by_last_rung(
    values: Array, noise: Array, ratio: Array, scale: Array
) -> tuple[Array, Array, Array, Array]:
    """For windows ending at each rung from the third: value, truncation, noise and order."""
    shape = len(values) - 2, values.shape[1]
    value, truncation = np.full(shape, np.nan), np.full(shape, np.inf)
    spread, order = np.zeros(shape), np.full(shape, 2)
    previous, expected = np.fmax(np.abs(values), scale), np.empty(0)
    for degree in range(1, min(len(values) - 1, _HIGHEST_ORDER) + 1):
        change, change_noise = values[1:] - values[:-1], noise[1:] + noise[:-1]
        weight = 1 / (ratio**degree - 1)
        values, noise = values[1:] + weight * change, noise[1:] + weight * change_noise
        change = np.abs(change)
        real = np.maximum(change - _CHANCE * change_noise, 0)
        gain = np.fmin(change / previous[1:], 1)
        if degree > 1:
            # `change` is the error of the wider window of the order below. This order should
            # gain at least as much on it as that one gained on its predecessor.
            left = np.maximum(real * np.maximum(gain, _LEAST_GAIN), expected[1:])
            rows = slice(degree - 2, None)
            better = left + COVERAGE * noise < truncation[rows] + COVERAGE * spread[rows]
            for kept, new in (
                (value, values),
                (truncation, left),
                (spread, noise),
                (order, degree),
            ):
                np.copyto(kept[rows], new, where=better)
        # Lest the next change be small by chance: where the trend so far says it will lead.
        expected = real * np.minimum(_TREND / ratio**degree * gain**2, 1)
        previous = change
    return value, truncation, spread, order
