"""Ridders' method on many quantities at once, with steps that can widen as well as narrow.

A ladder is a sequence of difference quotients q(h), q(h/2), q(h/4), ... The step of level k is
2**k. If q(h) = q(0) + a h^p + b h^2p + ..., with p = 2 for a central quotient and p = 1 for a
one-sided one, then Richardson's extrapolation

    T[k, j] = T[k, j-1] + (T[k, j-1] - T[k+1, j-1]) / (ratio**j - 1),    ratio = 2**p,

removes j of those terms from a window of j + 1 successive steps. The window of least error,
truncation and noise together, is kept.

`extrapolate` grows its ladders on the host. `best_window` is array code for NumPy and JAX alike.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array

COVERAGE = 3.0  # standard deviations of noise in an error bound
SIGNIFICANT = 2  # times its error bound: a value this large is not zero
RESOLVED = 10  # times its error bound: a value this large is known to a digit
MOST_WIDENING = 24  # levels; by then a parabola has outgrown the rounding of any constant

_MIN_STEP_SIZES = 3  # the fewest that give an extrapolation and an estimate of its error
_MAX_STEP_SIZES = 32  # over which noise grows by 4**32, more than float64 can span
_MAX_ORDER = 7  # beyond it the widest step has no weight in float64
_MIN_SIGNAL = 4  # times its error bound: a value this large can set its own tolerance
_CHANCE = 2  # deviations of noise that a change between step sizes may owe to chance
_TREND_MARGIN = 400.0  # on the change that earlier ones predict; set on seeded families of problems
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
    value, truncation, spread, order = _fill_table(values, noise, ratio, scale, max_order)
    error = truncation + COVERAGE * spread
    # Far from the origin a function can settle to another curvature. So a window is believed
    # only as far as it agrees with every narrower one (Lepski's rule).
    for narrower in range(1, len(value)):
        wider = slice(narrower)
        gap = xp.abs(value[wider] - value[narrower])
        disagrees = (gap > SIGNIFICANT * error[narrower]) & (gap > truncation[wider])
        truncation = _overwrite(truncation, wider, gap, disagrees)
    row = xp.argmin(truncation + COVERAGE * spread, axis=0)
    pick = row, xp.arange(len(row))
    bottom = top - (row + _MIN_STEP_SIZES - 1)
    deepest = top - len(values) + 1
    return Limit(value[pick], truncation[pick], spread[pick], bottom + order[pick], bottom, deepest)


def _fill_table(
    values: Any, noise: Any, ratio: Any, scale: Any, max_order: int
) -> tuple[Any, Any, Any, Any]:
    """Find the best order for the windows that end at each step from the third.

    Returns their values, truncation, noise and order, each of shape `(k - 2, m)`.
    """
    xp = values.__array_namespace__()
    shape, dtype = (len(values) - 2, values.shape[1]), values.dtype
    value, truncation = xp.full(shape, np.nan, dtype), xp.full(shape, np.inf, dtype)
    spread, order = xp.zeros(shape, dtype), xp.full(shape, 2)
    previous = expected = xp.fmax(xp.abs(values), scale)
    for degree in range(1, min(len(values) - 1, max_order) + 1):
        change, change_noise = values[1:] - values[:-1], noise[1:] + noise[:-1]
        weight = 1 / (ratio**degree - 1)
        values, noise = values[1:] + weight * change, noise[1:] + weight * change_noise
        change = xp.abs(change)
        beyond_noise = xp.maximum(change - _CHANCE * change_noise, 0)
        shrinkage = xp.fmin(change / previous[1:], 1)
        if degree > 1:
            # `change` is the error of the wider window of the order below. This order should
            # gain at least as much on it as that one gained on its predecessor.
            left = xp.maximum(beyond_noise * xp.maximum(shrinkage, _MIN_ERROR_RATIO), expected[1:])
            rows = slice(degree - 2, None)
            better = left + COVERAGE * noise < truncation[rows] + COVERAGE * spread[rows]
            value, truncation, spread, order = (
                _overwrite(kept, rows, new, better)
                for kept, new in zip(
                    (value, truncation, spread, order), (values, left, noise, degree)
                )
            )
        # The next change may be small by chance, so it is also predicted from the trend so far.
        expected = beyond_noise * xp.minimum(_TREND_MARGIN / ratio**degree * shrinkage**2, 1)
        previous = change
    return value, truncation, spread, order


def _overwrite(array: Any, rows: slice, new: Any, where: Any) -> Any:
    """Set `array[rows]` to `new` at `where`. A NumPy array is changed in place."""
    if isinstance(array, np.ndarray):
        np.copyto(array[rows], new, where=where)
        return array
    xp = array.__array_namespace__()
    start, stop, _ = rows.indices(len(array))
    return xp.concatenate([array[:start], xp.where(where, new, array[rows]), array[stop:]])
