"""Finds where profiles reach a level of the deviance, by a bracketed Newton iteration.

The deviance is D = 2 (P - f_min), where P is the profile. The equation is r(d) = target, where r is
the root of the deviance at a distance d along a line. It is nearly linear and each refit gives its
slope, r' = P' / r, so two or three refits usually solve it. In each round

1. `choose_distance` takes Newton's step from the latest refit, or bisects if that would leave the
   bracket;
2. the caller refits there, and `classify` says what that shows;
3. `record` narrows the bracket, and says whether the search has ended.

A refit whose deviance is below the level proves its point to be inside, whether or not it
converged. One above the level proves nothing unless it is a minimum. A refit that proves nothing is
rejected, and caps the bracket as a point outside does.

A level stretch does not end a search, since the deviance may rise again beyond it. But a parameter
that runs to infinity always brings the function to overflow or to cancellation in the end. So a
profile is open if it has levelled off and the arithmetic fails just ahead.

This is array code over a leading axis of lines. `profile` follows one at a time, and
`profile_batch` one for each fit.
"""

import enum
from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array, Stream, irregular

LOWER_MINIMUM = 0.01  # a deviance this far below zero belongs to another minimum
ROOT_TOLERANCE = 1e-3  # Newton's correction from here is good to about the square of this
MAX_DISTANCE = 1e6  # standard errors. An interval that reaches further is called open
MAX_REFITS = 60
REFIT_DISTANCE = 1e-3  # standard errors from a minimum, which shifts a deviance by 1e-6
BOUND_MARGIN = 1e-9  # of the way to an edge: what the rounding of its inequalities keeps clear
# Of the distance. Refits that lie closer are at one place, as when an edge stops them.
RESOLUTION = 3e-4

_MIN_ROOT = 0.5  # nearer the minimum, P' / r is mostly the error of P'
_MAX_GROWTH = 4  # of the distance, from one refit to the next
_FIRST_STEP = 0.5  # of the way to the Gaussian limit. It guides the next step, and draws the curve
_MAX_RETRIES = 2  # a rejected refit may be an accident of its start
_MIN_BRACKET = 0.02  # of the distance: how near a rejected refit is approached before a retry
# A profile has levelled off if its deviance changes on the last part of the way by a small share of
# itself, where a parabola's changes by over a third. That change is kept between these limits.
_LEVEL_SHARE, _MIN_LEVEL_CHANGE, _MAX_LEVEL_CHANGE = 0.1, 0.005, 0.02
_WITNESS = 0.4, 0.8  # of the way: that last part begins between these
_FLAT = 0.25  # of r / d. A parabola's root has a slope of one such, and a straight line's a half
_OVERFLOW = 35  # no smaller argument overflows a power of ten, even in float32

_MAX_NOISE = 1e-4  # of the function, or of its rise: an optimiser finds dips of a hundred times it
_MAX_NOISE_GROWTH = 10  # over the noise at the minimum, which the covariance reports by itself
_NOISE_PLACES = np.arange(1, 9) / 8  # of the way between two refits
_NOISE_SPANS = 2.0**-8, 2.0**-12  # of that way. A curve's fourth difference falls 65,000-fold
_NOISE_NODES = (
    np.cumsum(np.abs(irregular(5, Stream.NOISE_SPANS))) / 8
)  # uneven, as stairs of rounding are even
_NOISE_WEIGHTS = np.linalg.qr(np.vander(_NOISE_NODES, 4), mode="complete")[0][:, -1]


class Outcome(enum.IntEnum):
    """What a refit shows. Those from `NOT_CONVERGED` on are rejected."""

    INSIDE = enum.auto()  # the deviance is below the level
    OUTSIDE = enum.auto()  # it is above the level, at a minimum of the other parameters
    AT_LEVEL = enum.auto()
    AT_EDGE = enum.auto()  # it is below the level, and the domain lets the line go no further
    NOT_CONVERGED = enum.auto()  # the optimiser failed, so the value means nothing
    ARITHMETIC = enum.auto()  # overflow or rounding has overtaken the function's changes
    BELOW_MINIMUM = enum.auto()  # the given minimum is not the lowest one


class Points(NamedTuple):
    """Points of profiles. `slope` is that of the root, and NaN at a minimum, where it has none."""

    distance: Array
    deviance: Array
    slope: Array

    @property
    def root(self) -> Array:
        return np.sqrt(np.maximum(self.deviance, 0))


def root_tolerance(blur: float) -> float:
    """How near the target a root must come, where noise hides moves of `blur` standard errors."""
    return max(ROOT_TOLERANCE, blur**2)


def min_root(target: float) -> float:
    """The least root by which a gradient is divided to give the root's slope."""
    return min(_MIN_ROOT, target / 2)


def root_slope(gradient: Any, deviance: Any, target: float) -> Any:
    """r' from P'."""
    return gradient / np.sqrt(np.maximum(deviance, min_root(target) ** 2))


@dataclass
class Bracket:
    """The state of the searches along some lines. Arrays have a leading axis of lines.

    Attributes:
        target: The root of the deviance at the level.
        tolerance: How near the target a root must come.
        unit: The standard error along each line.
        known: The points (lines, rounds), the start first, and NaN for those that were rejected.
        ceiling: The distance from which the latest rejected refit caps the bracket.
        retries: How often that cap has been lifted.
        met_arithmetic: Whether any refit has been rejected as `ARITHMETIC`.
        met_lower: Whether any has come below the minimum.
    """

    target: float
    tolerance: Array
    unit: Array
    known: Points
    ceiling: Array
    retries: Array
    met_arithmetic: Array
    met_lower: Array

    @classmethod
    def starting_at(cls, start: Points, target: float, unit: Array, tolerance: Any) -> "Bracket":
        count, known = len(unit), Points(*(field[:, None] for field in start))
        tolerance, ceiling = np.broadcast_to(tolerance, count), np.full(count, np.inf)
        never = np.zeros(count, dtype=bool)
        return cls(target, tolerance, unit, known, ceiling, np.zeros(count), never, never)

    def only(self, lines: Array) -> "Bracket":
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: a[lines] for name, a in arrays.items() if isinstance(a, np.ndarray)}
        return replace(self, **arrays, known=Points(*(field[lines] for field in self.known)))

    def forget_refits(self, lines: Array | int) -> None:
        """Start these lines afresh, once a verified refit shows that others may be too high."""
        for field in self.known:
            field[lines, 1:] = np.nan

    def at(self, rounds: Array) -> Points:
        """The point of one round on each line."""
        return Points(*(field[np.arange(len(rounds)), rounds] for field in self.known))

    @property
    def inner(self) -> Array:
        """The round of the farthest point that is inside."""
        return self._farthest(self.known.root < self.target)

    def newton_step(self, point: Points) -> Array:
        """(target - r) / r', or infinity if the root is not rising."""
        return np.where(point.slope > 0, (self.target - point.root) / point.slope, np.inf)

    def choose_distance(self) -> Array:
        """Newton's guess if it lies within the bracket, and otherwise bisection or expansion."""
        known, low = self.known, self.at(self.inner).distance
        is_beyond = (known.root >= self.target) & (known.distance > low[:, None])
        high = np.minimum(np.where(is_beyond, known.distance, np.inf).min(axis=1), self.ceiling)
        rounds = np.where(np.isnan(known.distance), -1, np.arange(known.distance.shape[1]))
        last = rounds.argmax(axis=1)
        latest = self.at(last)
        previous = self.at(np.where(rounds < last[:, None], rounds, -1).argmax(axis=1))
        step, gaussian_limit = self.newton_step(latest), self.target * self.unit
        guess = latest.distance + step + self._second_order_term(latest, previous, step)
        farthest = _MAX_GROWTH * low + gaussian_limit
        # Where the arithmetic ends, a point some way back must show whether the profile is level.
        lacks_witness = self._is_near_end() & (self._earlier().distance < _WITNESS[0] * low)
        is_within = (low < guess) & (guess < high)
        return np.select(
            [np.isnan(latest.slope), lacks_witness, is_within, high < np.inf, guess > low],
            [
                np.minimum(_FIRST_STEP * gaussian_limit, high / 2),
                np.mean(_WITNESS) * low,
                np.minimum(guess, farthest),
                np.minimum((low + high) / 2, farthest),
                farthest,
            ],
            2 * low + self.unit,
        )

    def _second_order_term(self, latest: Points, previous: Points, step: Array) -> Array:
        """What inverse quadratic interpolation adds to Newton's step, or zero if it is in doubt.

        The distance is taken as a parabola in the root, through both points and with the latest
        slope.
        """
        ahead, behind = self.target - latest.root, previous.root - latest.root
        term = (previous.distance - latest.distance - behind / latest.slope) * (ahead / behind) ** 2
        is_usable = (latest.root > min_root(self.target)) & (np.abs(behind) > np.abs(ahead) / 2)
        return np.where(is_usable & np.isfinite(step) & (np.abs(term) < np.abs(step) / 2), term, 0)

    def may_have_run_off(self, point: Points, converged: Any) -> Array:
        """Whether a new point needs a look at the arithmetic on its way.

        It does if it has failed, or if the profile is flat there or at the point inside before it.
        An ordinary profile costs no such calls, and nor does a point on the way already passed.
        """
        inner = self.at(self.inner)
        is_flat = [
            each.slope * each.distance < _FLAT * np.maximum(each.root, min_root(self.target))
            for each in (point, inner)
        ]
        has_failed = ~(converged & (point.deviance >= -LOWER_MINIMUM))
        return np.asarray(
            (has_failed | is_flat[0] | is_flat[1]) & (point.distance > inner.distance)
        )

    def classify(self, point: Points, converged: Any, is_stopped: Any, is_lost: Any) -> Array:
        """The `Outcome` of a new point on each line.

        It `is_stopped` if an edge of the domain lets it go no further, and `is_lost` if the
        arithmetic has been seen to fail on the way to it.
        """
        inner, miss = self.at(self.inner), point.root - self.target
        has_failed = ~np.asarray(converged)
        fell_back = has_failed & (point.deviance < inner.deviance - self.tolerance)
        # An optimiser that fails, and yet ends lower than a level stretch before it, has run into
        # the dips that rounding makes.
        is_in_dip = fell_back & (inner.deviance > _MAX_LEVEL_CHANGE) & self._has_levelled_off()
        is_below = point.deviance < -LOWER_MINIMUM
        cases = {
            Outcome.ARITHMETIC: is_lost | is_in_dip | (is_below & self.met_arithmetic),
            Outcome.BELOW_MINIMUM: is_below,
            Outcome.NOT_CONVERGED: fell_back | (has_failed & ~(miss <= -self.tolerance)),
            Outcome.AT_LEVEL: self._is_at_level(point),
            Outcome.OUTSIDE: miss >= 0,
            Outcome.AT_EDGE: np.asarray(is_stopped),
        }
        return np.select(list(cases.values()), list(cases), Outcome.INSIDE)

    def record(self, point: Points, outcome: Array, cap: Array) -> tuple[Array, Array]:
        """Add a round, in which a rejected point caps its bracket at `cap`.

        Returns masks of the lines that are open, and of those that have failed.
        """
        is_rejected = outcome >= Outcome.NOT_CONVERGED
        added = (np.where(is_rejected, np.nan, new) for new in point)
        self.known = Points(*map(np.column_stack, zip(self.known, added)))
        self.ceiling = np.where(is_rejected, cap, self.ceiling)
        # On a plateau the curvature's standard error may lie far beyond all that can be computed.
        is_lost = (outcome == Outcome.ARITHMETIC) & ~self.met_arithmetic & (cap > 0)
        self.unit = np.where(is_lost, np.minimum(self.unit, cap), self.unit)
        self.met_arithmetic = self.met_arithmetic | (outcome == Outcome.ARITHMETIC)
        self.met_lower = self.met_lower | (outcome == Outcome.BELOW_MINIMUM)

        low = self.at(self.inner).distance
        is_open = (self._is_near_end() & self._has_levelled_off()) | (
            low > MAX_DISTANCE * self.unit
        )
        is_stuck = self.ceiling - low < _MIN_BRACKET * np.maximum(low, self.unit)
        has_failed = is_stuck & (self.met_lower | (self.retries == _MAX_RETRIES))
        self.ceiling = np.where(is_stuck, np.inf, self.ceiling)
        self.retries = self.retries + is_stuck
        return is_open, has_failed & ~is_open

    def _is_at_level(self, point: Points) -> Array:
        """Whether a point is within the tolerance of the level, in the root and in the distance.

        The first implies the second unless the profile is flat, when a small miss is a long way.
        """
        max_step = self.tolerance * np.abs(point.distance) / (_FLAT * self.target)
        is_close = np.abs(point.root - self.target) < self.tolerance
        return np.asarray(is_close & (np.abs(self.newton_step(point)) < max_step))

    def _is_near_end(self) -> Array:
        """Whether the arithmetic fails not far beyond the farthest point inside."""
        return np.asarray(self.met_arithmetic & (self.ceiling < 2 * self.at(self.inner).distance))

    def _has_levelled_off(self) -> Array:
        inner, before = self.at(self.inner), self._earlier()
        has_moved = inner.distance - before.distance > _MIN_BRACKET * self.unit
        allowed = np.clip(_LEVEL_SHARE * inner.deviance, _MIN_LEVEL_CHANGE, _MAX_LEVEL_CHANGE)
        return np.asarray(has_moved & (np.abs(inner.root**2 - before.root**2) < allowed))

    def _earlier(self) -> Points:
        """The point with which the last part of the way begins."""
        reach = _WITNESS[1] * self.at(self.inner).distance
        return self.at(self._farthest(self.known.distance <= reach[:, None]))

    def _farthest(self, among: Array) -> Array:
        return np.asarray(np.where(among, self.known.distance, -np.inf).argmax(axis=1))


def may_overflow(x: Array, minimum: Array) -> Array:
    """Whether any coordinate of `x` (..., n) has grown to where an exponential may overflow."""
    return np.asarray((np.abs(x) > np.abs(minimum) + _OVERFLOW).any(axis=-1))


def find_rounding(
    rise_at: Callable[[Array, Array], Array], near: Array, far: Array, usual: Array
) -> Array:
    """The first place at which rounding spoils the function, as a part of the way, or infinity.

    The way runs straight from `near` to `far` (lines, n), and is sampled all along. Its far end
    alone would not do: where cancellation is complete, the function is smooth again, and wrong.

    Args:
        rise_at: Gives the function less its minimum, for line numbers (k,) and points (k, n).
        near: A point at which the function is sound.
        far: The new refit.
        usual: The noise (lines,) at the minimum.
    """
    is_rough = np.ones((len(near), len(_NOISE_PLACES)), dtype=bool)
    for span in _NOISE_SPANS:
        line, place = np.nonzero(is_rough)
        if not line.size:
            break
        parts = _NOISE_PLACES[place, None] - span * _NOISE_NODES
        points = near[line, None] + parts[..., None] * (far - near)[line, None]
        rises = rise_at(line.repeat(parts.shape[1]), points.reshape(parts.size, -1))
        rises = rises.reshape(parts.shape)
        allowed = np.maximum(
            _MAX_NOISE * np.maximum(np.abs(rises[:, 0]), 1), _MAX_NOISE_GROWTH * usual[line]
        )
        is_rough[line, place] = np.abs(rises @ _NOISE_WEIGHTS) > allowed
    return np.asarray(np.where(is_rough, _NOISE_PLACES, np.inf).min(axis=1))
