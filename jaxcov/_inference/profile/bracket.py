"""Finds where profiles reach a level of the deviance, by a bracketed Newton iteration.

The deviance is D = 2 (P - f_min), where P is the profile. The equation is r(d) = target, where r is
the root of the deviance at a distance d along a line. It is nearly linear and each refit gives its
slope, r' = P' / r, so two or three refits usually solve it. Each round takes Newton's step from the
latest refit, or bisects if that would leave the bracket.

A refit whose deviance is below the level proves its point to be inside, whether or not it
converged. One above the level proves nothing unless it is a minimum. A refit that proves nothing is
rejected, and caps the bracket as a point outside does.

A level stretch does not end a search, since the deviance may rise again beyond it. But a parameter
that runs to infinity always brings the function to overflow or to cancellation in the end. So a
profile is open if it has levelled off and the arithmetic fails just ahead.

This is array code over a leading axis of lines. `profile` follows one at a time, and
`profile_batch` one for each fit. They differ only in how they refit.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxcov._evaluation.evaluator import Evaluator, OutOfCalls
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
_LOOK_AHEAD = 0.02  # of the move from the start: a function that fails so near has overflowed

_MAX_NOISE = 1e-4  # of the function, or of its rise: an optimiser finds dips of a hundred times it
_MAX_NOISE_GROWTH = 10  # over the noise at the minimum, which the covariance reports by itself
_NOISE_PLACES = np.arange(1, 9) / 8  # of the way between two refits
_NOISE_SPANS = 2.0**-8, 2.0**-12  # of that way. A curve's fourth difference falls 65,000-fold
# The nodes of that difference are uneven, since the stairs of rounding are even.
_NOISE_NODES = np.cumsum(np.abs(irregular(5, Stream.NOISE_SPANS))) / 8
_NOISE_WEIGHTS = np.linalg.qr(np.vander(_NOISE_NODES, 4), mode="complete")[0][:, -1]


class Points(NamedTuple):
    """Points `x` of profiles. `slope` is that of the root, and NaN at a minimum, which has none."""

    x: Array
    distance: Any
    deviance: Any
    slope: Any

    @property
    def root(self) -> Any:
        return np.sqrt(np.maximum(self.deviance, 0))

    def take(self, index: Any) -> "Points":
        return Points(*(np.asarray(field)[index] for field in self))

    def newton_step(self, target: float) -> Any:
        """(target - r) / r', or infinity if the root is not rising."""
        return np.where(self.slope > 0, (target - self.root) / self.slope, np.inf)

    def curved_step(self, target: float, previous: "Points") -> Any:
        """Newton's step, mended by inverse quadratic interpolation unless that is in doubt.

        The distance is taken as a parabola in the root, through both points and with this one's
        slope. On a smooth model that saves a tenth of the refits.
        """
        step, ahead, behind = (
            self.newton_step(target),
            target - self.root,
            previous.root - self.root,
        )
        term = (previous.distance - self.distance - behind / self.slope) * (ahead / behind) ** 2
        is_usable = (self.root > min(_MIN_ROOT, target / 2)) & (np.abs(behind) > np.abs(ahead) / 2)
        return step + np.where(is_usable & (np.abs(term) < np.abs(step) / 2), term, 0)


class Refits(NamedTuple):
    """One round of refits: a point on each line, and masks of what else was seen.

    Attributes:
        converged: The other parameters are at their minimum, as far as is known.
        is_stopped: An edge of the domain lets the line go no further.
        has_fallen: Verification has lowered this refit, so the earlier ones may be too high.
        is_hopeless: Another refit would fail too, unless the arithmetic is to blame.
    """

    points: Points
    converged: Array
    is_stopped: Array
    has_fallen: Array
    is_hopeless: Any = False


class Limits(NamedTuple):
    """Where the searches ended.

    Attributes:
        status: As in `Profile.lower_status`.
        distance: That of the limit, or for want of one that of the farthest point inside.
        curve: The latest refits (lines, points, 2), as distance and deviance, padded with NaN.
            For a search that has failed they include one below the minimum, if it met any.
    """

    status: Array
    distance: Array
    curve: Array


class Rise(NamedTuple):
    """The function less its `least` value in each fit, where it has this `noise`."""

    evaluator: Evaluator
    least: Array
    noise: Array

    def __call__(self, fits: Array, x: Array) -> Array:
        """At one point for each of `fits`. It is NaN outside the domain, or at the cap on calls."""
        values, is_inside = np.full(len(fits), np.nan), self.is_declared_inside(fits, x)
        if is_inside.any():
            values[is_inside] = self.evaluator.at_or_nan(x[is_inside], fits[is_inside])
        return np.asarray(values - self.least[fits])

    def is_declared_inside(self, fits: Array, x: Array) -> Array:
        return self.evaluator.problem.domain.of_fits(fits).contains(x) & np.isfinite(x).all(axis=1)

    def find_rounding(self, fits: Array, near: Array, far: Array) -> Array:
        """The first part of the way from `near` to `far` at which rounding spoils it, or infinity.

        The way is sampled all along. Its far end alone would not do: where cancellation is
        complete, the function is smooth again, and wrong.
        """
        is_rough = np.ones((len(fits), len(_NOISE_PLACES)), dtype=bool)
        for span in _NOISE_SPANS:
            line, place = np.nonzero(is_rough)
            parts = _NOISE_PLACES[place, None] - span * _NOISE_NODES
            points = near[line, None] + parts[..., None] * (far - near)[line, None]
            rises = self(fits[line].repeat(parts.shape[1]), points.reshape(-1, near.shape[1]))
            rises, usual = rises.reshape(parts.shape), _MAX_NOISE_GROWTH * self.noise[fits[line]]
            allowed = np.maximum(_MAX_NOISE * np.maximum(np.abs(rises[:, 0]), 1), usual)
            is_rough[line, place] = np.abs(rises @ _NOISE_WEIGHTS) > allowed
        return np.asarray(np.where(is_rough, _NOISE_PLACES, np.inf).min(axis=1))


def floored_root(deviance: Any, target: float) -> Any:
    """The r by which a gradient P' is divided, to give the root's slope."""
    return np.sqrt(np.maximum(deviance, min(_MIN_ROOT, target / 2) ** 2))


class Bracket:
    """The searches that are still going on. Arrays have a leading axis of lines.

    Attributes:
        target: The root of the deviance at the level.
        tolerance: How near the target a root must come.
        fits: The fit of each line.
        unit: The standard error along it.
        reach: The distance at which the domain is known to end.
        known: The points (lines, rounds), the start first, and NaN for those that were rejected.
        inner: The farthest of them that is inside.
        earlier: The one with which the last part of the way to that begins.
        ceiling: The distance from which the latest rejected refit caps the bracket.
        retries: How often that cap has been lifted.
        met_arithmetic: Whether any refit has been rejected for overflow or rounding.
        lower: The distance and deviance of a refit that came below the minimum, or NaN.
    """

    def __init__(
        self,
        rise: Rise,
        target: float,
        tolerance: float,
        fits: Array,
        start: Points,
        unit: Array,
        reach: Any = np.inf,
    ) -> None:
        self.rise, self.target, self.tolerance = rise, target, tolerance
        self.fits, self.unit, self.reach = fits, unit, np.broadcast_to(reach, len(fits))
        self._set_known(start.take(np.s_[:, None]))
        self.ceiling, self.lower = np.full(len(fits), np.inf), np.full((len(fits), 2), np.nan)
        self.retries, self.met_arithmetic = np.zeros(len(fits)), np.zeros(len(fits), dtype=bool)

    def search(self, refit: Callable[["Bracket", Array], Refits], curve_points: int) -> Limits:
        """Follow each line to its end. `refit` gets this bracket, and a distance for each line."""
        lines = np.arange(len(self.fits))
        curves = np.full((len(lines), curve_points, 2), np.nan)
        found = Limits(np.full(len(lines), "failed"), np.zeros(len(lines)), curves)
        with contextlib.suppress(OutOfCalls):
            while lines.size and self.known.distance.shape[1] <= MAX_REFITS:
                asked = np.minimum(self._choose_distance(), self.reach)
                refits = refit(self, asked)
                status, distance, goes_on = self._conclude(refits, *self._record(asked, refits))
                lower = np.where(status[:, None] == "failed", self.lower, np.nan)
                curve = np.dstack([self.known.distance, self.known.deviance])[:, 1:]
                curve = np.hstack([curve, lower[:, None]])[:, -curve_points:]
                found.status[lines], found.distance[lines] = status, distance
                found.curve[lines, : curve.shape[1]] = curve
                lines = lines[goes_on]
                self._keep(goes_on)
        return found

    def latest_two(self) -> tuple[Points, Points]:
        """The latest known point and the one before it. The start stands in for either."""
        lines, rounds = np.indices(self.known.distance.shape)
        rounds[np.isnan(self.known.distance)] = 0
        last = rounds.max(axis=1)
        before = np.where(rounds < last[:, None], rounds, 0).max(axis=1)
        return self.known.take((lines[:, 0], last)), self.known.take((lines[:, 0], before))

    def _choose_distance(self) -> Array:
        """Newton's guess if it lies within the bracket, and otherwise bisection or expansion."""
        known, low = self.known, self.inner.distance
        is_beyond = (known.root >= self.target) & (known.distance > low[:, None])
        high = np.minimum(np.where(is_beyond, known.distance, np.inf).min(axis=1), self.ceiling)
        (latest, previous), gaussian_limit = self.latest_two(), self.target * self.unit
        guess = latest.distance + latest.curved_step(self.target, previous)
        farthest = _MAX_GROWTH * low + gaussian_limit
        # Where the arithmetic ends, a point some way back must show whether the profile is level.
        lacks_witness = self._is_near_end() & (self.earlier.distance < _WITNESS[0] * low)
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

    def _record(self, asked: Array, refits: Refits) -> tuple[Array, Array]:
        """Add a round. Returns masks of the refits that count, and of those seen to be spoilt."""
        if refits.has_fallen.any():
            for field in self.known:
                field[refits.has_fallen, 1:] = np.nan
            self._set_known(self.known)
        new, inner, has_failed = refits.points, self.inner, ~refits.converged
        is_inside = new.root <= self.target - self.tolerance
        is_below, lost = new.deviance < -LOWER_MINIMUM, self._find_failure(new, has_failed)
        fell_back = has_failed & (new.deviance < inner.deviance - self.tolerance)
        # An optimiser that fails, and yet ends lower than a level stretch before it, has run into
        # the dips that rounding makes.
        is_in_dip = fell_back & (inner.deviance > _MAX_LEVEL_CHANGE) & self._has_levelled_off()
        is_lost = (lost < np.inf) | is_in_dip | (is_below & self.met_arithmetic)
        is_rejected = is_lost | is_below | fell_back | (has_failed & ~is_inside)

        kept = (np.where(is_rejected, np.nan, field.T).T[:, None] for field in new)
        self._set_known(Points(*map(np.hstack, zip(self.known, kept))))
        self.ceiling = np.where(is_rejected, np.minimum(asked, lost), self.ceiling)
        self.lower[is_below & ~is_lost] = np.c_[new.distance, new.deviance][is_below & ~is_lost]
        # On a plateau the curvature's standard error may lie far beyond all that can be computed.
        is_first_loss = is_lost & ~self.met_arithmetic & (self.ceiling > 0)
        self.unit = np.where(is_first_loss, np.minimum(self.unit, self.ceiling), self.unit)
        self.met_arithmetic |= is_lost
        return ~is_rejected, lost < np.inf

    def _conclude(self, refits: Refits, counts: Array, is_spoilt: Array) -> tuple[Array, ...]:
        """Each line's status and distance so far, and whether its search goes on."""
        new, low, met_lower = refits.points, self.inner.distance, ~np.isnan(self.lower[:, 0])
        miss, step = new.root - self.target, new.newton_step(self.target)
        # Where the profile is flat a small miss is a long way, so the step must be short too.
        is_found = counts & (np.abs(miss) < self.tolerance)
        is_found &= np.abs(step) < self.tolerance * np.abs(new.distance) / (_FLAT * self.target)
        is_at_edge = counts & (miss < 0) & refits.is_stopped
        is_exhausted = self.rise.evaluator.budget.is_exhausted[self.fits]
        is_open = self._is_near_end() & self._has_levelled_off() & ~is_exhausted
        is_open |= low > MAX_DISTANCE * self.unit
        ends, at_edge = [is_found, is_at_edge, is_open], np.where(met_lower, "failed", "bound")
        status = np.select(ends, ["found", at_edge, "open"], "failed")
        corrected = np.fmin(new.distance + step, self.reach)
        distance = np.select(ends, [corrected, new.distance, low], low)

        is_stuck = self.ceiling - low < _MIN_BRACKET * np.maximum(low, self.unit)
        gives_up = is_stuck & (met_lower | (self.retries == _MAX_RETRIES))
        gives_up |= (refits.is_hopeless & ~is_spoilt) | is_exhausted
        self.ceiling[is_stuck], self.retries = np.inf, self.retries + is_stuck
        return status, distance, ~np.any([*ends, gives_up], axis=0)

    def _find_failure(self, new: Points, has_failed: Array) -> Array:
        """The distance from which the arithmetic fails on the way to each refit, or infinity.

        An undeclared edge far out is taken for overflow, until the search has come close to it
        without levelling off. Rounding is looked for only if the refit has failed or the profile is
        flat, so an ordinary profile costs no calls here.
        """
        rise, inner, start = self.rise, self.inner, self.known.x[:, 0]
        is_far = (np.abs(new.x) > np.abs(start) + _OVERFLOW).any(axis=1) & (self.retries == 0)
        fits, ahead = self.fits[is_far], (new.x + _LOOK_AHEAD * (new.x - start))[is_far]
        overflows = is_far & np.isnan(new.deviance)
        overflows[is_far] |= np.isnan(rise(fits, ahead)) & rise.is_declared_inside(fits, ahead)
        lost = np.where(overflows, new.distance, np.inf)

        is_suspect = has_failed | overflows | ~(new.deviance >= -LOWER_MINIMUM)
        for each in (new, inner):
            root = floored_root(each.deviance, self.target)
            is_suspect |= each.slope * each.distance < _FLAT * root
        if (lines := np.flatnonzero(is_suspect & (new.distance > inner.distance))).size:
            part = rise.find_rounding(self.fits[lines], inner.x[lines], new.x[lines])
            near, far = inner.distance[lines], new.distance[lines]
            lost[lines] = np.fmin(lost[lines], near + part * (far - near))
        return lost

    def _keep(self, lines: Array) -> None:
        self._set_known(self.known.take(lines))
        for name, value in vars(self).items():
            if isinstance(value, np.ndarray):
                setattr(self, name, value[lines])

    def _is_near_end(self) -> Array:
        """Whether the arithmetic fails not far beyond the farthest point inside."""
        return np.asarray(self.met_arithmetic & (self.ceiling < 2 * self.inner.distance))

    def _has_levelled_off(self) -> Array:
        inner, before = self.inner, self.earlier
        has_moved = inner.distance - before.distance > _MIN_BRACKET * self.unit
        allowed = np.clip(_LEVEL_SHARE * inner.deviance, _MIN_LEVEL_CHANGE, _MAX_LEVEL_CHANGE)
        return np.asarray(has_moved & (np.abs(inner.root**2 - before.root**2) < allowed))

    def _set_known(self, known: Points) -> None:
        def farthest(among: Array) -> Points:
            rounds = np.where(among, known.distance, -np.inf).argmax(axis=1)
            return known.take((np.arange(len(rounds)), rounds))

        self.known, self.inner = known, farthest(known.root < self.target)
        self.earlier = farthest(known.distance <= _WITNESS[1] * self.inner.distance[:, None])
