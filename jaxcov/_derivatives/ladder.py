"""Ridders' method on many quantities at once, with steps that can widen as well as narrow.

A ladder is a sequence of difference quotients q(h), q(h/2), q(h/4), ... The step of level k is
2**k. If q(h) = q(0) + a h^p + b h^2p + ..., with p = 2 for a central quotient and p = 1 for a
one-sided one, then Richardson's extrapolation

    T[k, j] = T[k, j-1] + (T[k, j-1] - T[k+1, j-1]) / (ratio**j - 1),    ratio = 2**p,

removes j of those terms from a window of j + 1 successive steps. The window of least error,
truncation and noise together, is kept.

`extrapolate` grows its ladders on the host. `best_window` is array code for NumPy and JAX alike.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxcov._derivatives.lines import Lines
from jaxcov._derivatives.survey import Noise
from jaxcov._linalg.array_library import namespace, repeat
from jaxcov._linalg.arrays import Array
from jaxcov._thresholds import COVERAGE, SIGNIFICANT

USUAL_DEPTH = 5  # step sizes, from the natural one down: most smooth lines need no more
MAX_SMOOTH_DEPTH = 6  # halvings of the step; a smooth line seldom needs more
MAX_WIDENING = 24  # levels; by then a parabola has outgrown the rounding of any constant

_MIN_STEP_SIZES = 3  # the fewest that give an extrapolation and an estimate of its error
_MAX_STEP_SIZES = 32  # over which noise grows by 4**32, more than float64 can span
_MAX_ORDER = 7  # beyond it the widest step has no weight in float64
_MIN_SIGNAL = 4  # times its error bound: a value this large can set its own tolerance
_CHANCE = 2  # deviations of noise that a change between step sizes may owe to chance
# On the change that earlier ones predict. It is wide because the prediction squares a ratio of two
# changes, either of which may be small by chance.
_TREND_MARGIN = 400.0
_MIN_ERROR_RATIO = 1 / 256  # one order of extrapolation is never credited with more than this

# From quantities (m,) and levels (m, k): the quotients, and the deviation of their noise.
Sampler = Callable[[Array, Array], tuple[Array, Array]]


class Limit(NamedTuple):
    """The limits of difference quotients as the step tends to zero, one for each quantity."""

    value: Array
    truncation: Array  # a bound on the error that extrapolation has left
    noise: Array  # the standard deviation that the function's noise gives the value
    top: Array  # the level of the widest step in the window that was kept
    bottom: Array  # that of its narrowest
    deepest: Array  # the narrowest level that was tried

    @property
    def error(self) -> Array:
        return self.truncation + COVERAGE * self.noise

    def compare(self, quotients: Any, noise: Any, level: Any) -> tuple[Any, Any, Any]:
        """For a plot of the steps: the error and the noise of plain quotients `(k, ...)`.

        The third array has the limit's own error at each `level` that it used. All are relative.
        """
        xp, size = namespace(quotients), abs(self.value)
        achieved = xp.where((level >= self.bottom) & (level <= self.top), self.error / size, np.nan)
        return abs(quotients - self.value) / size, noise / size, achieved

    def replace_rows(self, which: Array, other: "Limit") -> "Limit":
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
    """Grow a ladder for each of m quantities until it meets the goal or cannot improve.

    A ladder gains a narrower step while truncation is its larger error, and a wider one while
    noise is. Each round samples all the unfinished ladders together.

    Args:
        sample: Gives the quotients.
        start: The level of each ladder's widest step at first, of shape `(m,)`.
        one_sided: Which quotients have errors in all powers of the step, and not only even ones.
        goal: The error at which to stop.
        floor: The lowest level allowed to each.
        ceiling: The highest.
        patience: Widening ends once the best window leaves more than so many wide steps unused.
    """
    count = len(start)
    scale, unit = np.broadcast_to(goal.scale, count), np.broadcast_to(goal.unit, count)
    ratio = np.where(one_sided, 2.0, 4.0)
    active, top = np.arange(count), np.maximum(start, floor + _MIN_STEP_SIZES - 1)
    values, noise = (a.T for a in sample(active, top[:, None] - np.arange(_MIN_STEP_SIZES)))
    result = Limit(*np.empty((3, count)), *np.empty((3, count), dtype=int))
    while active.size:
        best = best_window(values, noise, ratio[active], top, scale[active])
        for field, new in zip(result, best):
            field[active] = new
        size, error = np.abs(best.value), best.error
        wanted = goal.tolerance * np.where(
            size > _MIN_SIGNAL * error, np.maximum(size, scale[active]), unit[active]
        )
        unmet = ~(error <= wanted) & (len(values) < _MAX_STEP_SIZES)
        # Halving the step multiplies the noise by up to four, so that much must be affordable.
        affordable = ~(4 * COVERAGE * noise[-1] >= error) | np.isinf(error)
        truncated = ~(best.truncation <= COVERAGE * best.noise)
        narrow = unmet & truncated & affordable & (best.deepest > floor[active])
        widen = unmet & ~narrow & (top - best.top <= patience) & (top < ceiling[active])
        widen &= np.isfinite(values[0])
        going = narrow | widen
        active, widen, top = active[going], widen[going], top[going]
        if active.size:
            level = np.where(widen, top + 1, best.deepest[going] - 1)
            new_values, new_noise = sample(active, level[:, None])
            values = _add_row(values[:, going], new_values.T, widen)
            noise = _add_row(noise[:, going], new_noise.T, widen)
            top = top + widen
    return result


def _add_row(rows: Array, new: Array, on_top: Array) -> Array:
    """Put `new` above the columns that are `on_top`, and below the others."""
    return np.where(on_top, np.concatenate([new, rows]), np.concatenate([rows, new]))


def best_window(
    values: Any, noise: Any, ratio: Any, top: Any, scale: Any, max_order: int = _MAX_ORDER
) -> Limit:
    """Extrapolate m ladders of k >= 3 steps, and keep the window of least error in each.

    Args:
        values: The quotients `(k, m)`, the widest step first, as a NumPy or JAX array. A window
            that holds a NaN is never kept, and with no other the error is infinite.
        noise: Their standard deviations `(k, m)`.
        ratio: The factor by which halving the step divides the leading error: 4, or 2 if one-sided.
        top: The level of the first row.
        scale: A size to compare the first changes with, where the quotient itself is smaller.
        max_order: The most terms of the error to remove.
    """
    xp = values.__array_namespace__()
    size = xp.fmax(xp.abs(values), scale)
    column, _ = _raise_order(_Column(values, noise, size, size), ratio)
    orders = range(2, min(len(values) - 1, max_order) + 1)
    # The fields of `_Windows`, before any has been found.
    unknown = np.array([np.nan, np.inf, 0, 2], values.dtype)[:, None, None]
    found = unknown + xp.zeros(values[2:].shape, values.dtype)
    if xp is np:  # in place, and on columns that shrink, which is twice as fast
        for order in orders:
            column, truncation = _raise_order(column, ratio**order)
            old = found[:, order - 2 :]
            is_better = truncation + COVERAGE * column.noise < old[1] + COVERAGE * old[2]
            for field, better in zip(old, (column.value, truncation, column.noise, order)):
                np.copyto(field, better, where=is_better)
        best = _Windows(*found)
    else:
        best = _loop_over_orders(column, _Windows(*found), ratio, len(orders))

    if len(values) == _MIN_STEP_SIZES:
        row, (value, truncation, noise_sd, order) = 0, (field[0] for field in best)
    else:
        best = best._replace(truncation=_compare_with_narrower(best))
        row, each = best.error.argmin(axis=0), np.arange(values.shape[1])
        value, truncation, noise_sd, order = (field[row, each] for field in best)
    order = order.astype(int)
    bottom = top - (row + _MIN_STEP_SIZES - 1) + xp.zeros_like(order)
    deepest = bottom + row + _MIN_STEP_SIZES - len(values)
    return Limit(value, truncation, noise_sd, bottom + order, bottom, deepest)


class _Column(NamedTuple):
    """One order of Richardson's table, with a row for each window."""

    value: Any
    noise: Any
    change: Any  # between the two windows of the order below that each was made from
    trend: Any  # what the changes so far predict of the next


class _Windows(NamedTuple):
    """For each step from the third, the best window that ends there: `(k - 2, m)`."""

    value: Any
    truncation: Any
    noise: Any
    order: Any

    @property
    def error(self) -> Any:
        return self.truncation + COVERAGE * self.noise


def _raise_order(column: _Column, factor: Any) -> tuple[_Column, Any]:
    """Remove the error that falls by `factor` from row to row, and estimate the truncation left."""
    xp = column.value.__array_namespace__()
    values, noise, weight = column.value, column.noise, 1 / (factor - 1)
    change, change_noise = values[1:] - values[:-1], noise[1:] + noise[:-1]
    values, noise = values[1:] + weight * change, noise[1:] + weight * change_noise
    change = xp.abs(change)
    beyond_noise = xp.maximum(change - _CHANCE * change_noise, 0)
    shrinkage = xp.fmin(change / column.change[1:], 1)
    # `change` is the error of the wider window of the order below. This order should gain at
    # least as much on it as that one gained on its predecessor. Since a change may be small by
    # chance, the trend of the earlier ones has a say too.
    truncation = xp.maximum(
        beyond_noise * xp.maximum(shrinkage, _MIN_ERROR_RATIO), column.trend[1:]
    )
    trend = beyond_noise * xp.minimum(_TREND_MARGIN / factor * shrinkage**2, 1)
    return _Column(values, noise, change, trend), truncation


def _loop_over_orders(column: _Column, best: _Windows, ratio: Any, count: int) -> _Windows:
    """The same loop for JAX. Unrolled, XLA would compute each entry many times over."""
    xp = column.value.__array_namespace__()

    def advance(k: Any, state: tuple[_Column, _Windows, Any]) -> tuple[_Column, _Windows, Any]:
        column, best, factor = state[0], state[1], state[2] * ratio
        column, truncation = _raise_order(column, factor)
        new = _Windows(column.value, truncation, column.noise, xp.asarray(k + 2, best.order.dtype))
        is_better = new.error < best.error
        best = _Windows(*(xp.where(is_better, a, b) for a, b in zip(new, best)))
        # A window that reaches above the first step is NaN, which keeps the shapes the same.
        padded = (xp.pad(field, ((1, 0), (0, 0)), constant_values=np.nan) for field in column)
        return _Column(*padded), best, factor

    start = column, best, ratio
    return (advance(0, start) if count == 1 else repeat(count, advance, start, column.trend))[1]


def _compare_with_narrower(windows: _Windows) -> Any:
    """Raise each window's truncation to its distance from any narrower one that it contradicts.

    This is Lepski's rule. Far from the origin a function can settle to another curvature.
    """
    value, truncation, error = windows.value, windows.truncation, windows.error
    xp = value.__array_namespace__()
    if xp is np:  # a row at a time, since the host's ladders can be both long and many
        for narrower in range(1, len(value)):
            gap = np.abs(value[:narrower] - value[narrower])
            wider = truncation[:narrower]
            np.maximum(wider, gap, out=wider, where=gap > SIGNIFICANT * error[narrower])
        return truncation
    gap = xp.abs(value - value[:, None])
    is_narrower = np.tri(len(value), k=-1, dtype=bool)[..., None]
    gap = xp.where(is_narrower & (gap > SIGNIFICANT * error[:, None]), gap, 0)
    return xp.maximum(truncation, gap.max(axis=0))


# Difference quotients, with the noise that each inherits from the function's values.
#
# With the rise r(h) = f(x + h) - f(x), and s = +1 or -1 the side on which f is defined:
#
#     slope      central (r(h) - r(-h)) / 2h       one-sided r(sh) / sh
#     curvature  central (r(h) + r(-h)) / h^2      one-sided (r(sh) - 2 r(sh/2)) / (h/2)^2
#
# The differences are array code for NumPy and JAX alike. Each gives its numerator, which is the
# quotient for h = 1, and a standard deviation, from that of one value. A one-sided difference has
# the weights of a central one at half the step. The samplers take their rises from `Lines`, for
# `extrapolate`.


def first_difference(first: Any, second: Any, noise: Any, side: Any = None) -> tuple[Any, Any]:
    """From the rises r(h) and r(-h); or from r(sh) alone, where the `side` s is not zero."""
    difference, noise_sd = (first - second) / 2, math.sqrt(0.5) * noise
    if side is None:
        return difference, noise_sd
    xp = namespace(first)
    return xp.where(side, side * first, difference), xp.where(side, 2 * noise_sd, noise_sd)


def second_difference(first: Any, second: Any, noise: Any, side: Any = None) -> tuple[Any, Any]:
    """From the rises r(h) and r(-h); or from r(sh) and r(sh/2), where the `side` s is not zero."""
    difference, noise_sd = first + second, math.sqrt(6) * noise
    if side is None:
        return difference, noise_sd
    xp, onward = namespace(first), 4 * (first - 2 * second)
    return xp.where(side, onward, difference), xp.where(side, 4 * noise_sd, noise_sd)


def mixed_difference(both: Any, first: Any, second: Any, noise: Any) -> tuple[Any, Any]:
    """The seven-point difference for a' H b, from second differences along a + b, a and b."""
    return (both - first - second) / 2, math.sqrt(10) / 2 * noise


def corner_difference(along_sum: Any, along_difference: Any, noise: Any) -> tuple[Any, Any]:
    """The four-point difference for a' H b, from second differences along a + b and a - b."""
    return (along_sum - along_difference) / 4, noise / 2


def _quotient_sampler(
    order: int, lines: Lines, line: Array, side: Array, noise: Noise, column: Array | None = None
) -> Sampler:
    """Derivatives of this order along each `line`: central where `side` is 0, else on that side.

    For a vector-valued function, `column` picks components and `noise` runs over those of
    each fit in turn.
    """
    width = lines.base.values.shape[-1]
    subtract = first_difference if order == 1 else second_difference

    def sample(which: Array, level: Array) -> tuple[Array, Array]:
        own, sign = line[which, None], side[which, None]
        columns = None if column is None else column[which, None]
        central = sign == 0
        signs = np.stack([np.where(central, 1, sign), np.where(central, -1, sign)])
        levels = level if order == 1 else np.stack([level, level - np.abs(sign)])
        first, second = lines.rise(own, levels, signs, columns)
        source = lines.fit[own] if columns is None else lines.fit[own] * width + columns
        deviation = noise.at(source, np.fmax(np.abs(first), np.abs(second)))
        difference, noise_sd = subtract(first, second, deviation, None if central.all() else sign)
        return np.ldexp(difference, -order * level), np.ldexp(noise_sd, -order * level)

    return sample


slope_sampler, curvature_sampler = partial(_quotient_sampler, 1), partial(_quotient_sampler, 2)
