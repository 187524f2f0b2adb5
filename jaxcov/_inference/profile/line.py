"""A profile likelihood along one line in the held quantities, as a function of the distance.

The deviance is D = 2 (P - f_min), where P is the profile. Searches work with its root r = sqrt(D),
which is linear in the distance for a Gaussian likelihood. A refit gives its slope too: r' = P' / r.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.refit import Refit, Refitter

LOWER_MINIMUM = 0.01  # a deviance this far below zero belongs to another minimum
# The penalty's weight times the squared distance. It holds even a profile that bends downwards.
PENALTY_WEIGHT = 400
# Of the distance. Refits that lie closer are at one place, as when an edge stops them.
RESOLUTION = 3e-4

_MIN_ROOT = 0.5  # nearer the minimum, P' / r is mostly the error of P'
_ROOT_TOLERANCE = 1e-3  # Newton's correction from here is good to about the square of this
_FAR_OUTSIDE = 0.5  # in the root. A refit so far above the level may be on a saddle
_ORDINARY_DISTANCE = 10  # standard errors. Further out, rounding may have overtaken the function
_MAX_NOISE = 1e-3  # more would move a limit
_MAX_NOISE_GROWTH = 30  # over the noise at the minimum, which the covariance reports by itself
# Standard errors inwards from a refit. Noise is at both places, and a jump or a steep wall at one.
_NOISE_OFFSETS = 0.0, 0.1


class Point(NamedTuple):
    """A refit as seen from a line."""

    refit: Refit
    distance: float
    deviance: float
    gradient: float  # P', along the line
    slope: float  # r'
    changed_branch: bool = False  # verification took the other parameters to a lower minimum

    @property
    def root(self) -> float:
        return float(np.sqrt(max(self.deviance, 0)))


def min_root(target: float) -> float:
    """The least root by which a gradient is divided to give the root's slope."""
    return min(_MIN_ROOT, target / 2)


@dataclass(frozen=True)
class Line:
    """The profile from `start`, which is inside the level, along a unit vector `direction`.

    Attributes:
        minimum: The point from which deviances are measured.
        unit: The standard error along the line.
        target: The root of the deviance at the level.
        verify_all: Whether to show of every refit that it is a minimum. Otherwise that is shown
            only of those on which a limit depends.
    """

    refitter: Refitter
    minimum: Refit
    start: Refit
    direction: Array
    unit: float
    target: float
    verify_all: bool

    @cached_property
    def origin(self) -> Point:
        return self.locate(self.start)

    @property
    def tolerance(self) -> float:
        """How near the target a root must come, given the function's noise."""
        return max(_ROOT_TOLERANCE, self.refitter.objective.blur**2)

    def span(self, distance: float) -> float:
        """The length against which others are judged, at this distance."""
        return max(abs(distance), self.unit)

    def locate(self, refit: Refit) -> Point:
        distance = float(self.direction @ (refit.held - self.start.held))
        deviance = 2 * (refit.value - self.minimum.value)
        gradient = float(self.direction @ refit.gradient)
        root = np.sqrt(max(deviance, min_root(self.target) ** 2))
        return Point(refit, distance, deviance, gradient, gradient / float(root))

    def has_slope(self, point: Point) -> bool:
        """False for a start at the minimum, where the root has only its Gaussian slope."""
        return point.refit is not self.start or bool(point.refit.gradient.any())

    def refit_at(self, distance: float, known: Sequence[Point]) -> Point:
        """Refit near `distance`, starting from the nearest of the `known` points."""
        point = self.locate(self._refit_unverified(distance, known))
        excess = point.root - self.target
        is_decisive = abs(excess) < self.tolerance or excess > _FAR_OUTSIDE
        needs_proof = self.verify_all or is_decisive or not point.refit.converged
        if point.deviance < -LOWER_MINIMUM or not needs_proof:
            return point
        verified = self.locate(self.refitter.verify(point.refit))
        fell = verified.refit.converged and verified.root < point.root - self.tolerance
        return verified._replace(changed_branch=fell)

    def is_noisy_at(self, point: Point) -> bool:
        """Whether rounding, and not the likelihood, is what this refit has found."""
        if not self.verify_all and point.distance < _ORDINARY_DISTANCE * self.unit:
            return False
        usual = self.refitter.objective.noise(self.minimum.value)
        allowed = max(_MAX_NOISE, _MAX_NOISE_GROWTH * usual)
        return all(
            allowed < self.refitter.noise_towards(point.refit, self.minimum, offset) < np.inf
            for offset in _NOISE_OFFSETS
        )

    def _refit_unverified(self, distance: float, known: Sequence[Point]) -> Refit:
        span = self.span(distance)
        resolution = RESOLUTION * span
        # Of refits at one place the latest comes first, since it knows the gradient there best.
        latest_first = known[::-1]
        nearest, *others = sorted(
            latest_first, key=lambda p: round(abs(p.distance - distance) / resolution)
        )
        start, step = nearest.refit, distance - nearest.distance
        held = start.held + self.direction * step

        # The other parameters are predicted by the quadratic model, and by the secant.
        predicted = self.refitter.predict(start, held)
        guesses = [] if predicted is None else [predicted]
        if others and abs(apart := others[0].distance - nearest.distance) > resolution:
            guesses.append(start.x + (others[0].refit.x - start.x) * step / apart)

        # The gradient is predicted as P' = r r', with the root r taken to be linear.
        slope = nearest.slope if self.has_slope(nearest) else 1 / self.unit
        expected = np.clip(nearest.root + slope * step, 0, self.target) * slope
        gradient = start.gradient + self.direction * (expected - nearest.gradient)

        weight = PENALTY_WEIGHT * max(1 / span, slope / self.target) ** 2
        if start.has_active_edge and step > 0:
            # A large multiplier makes a curved edge hard to follow. This one is just enough to
            # bring Newton's step under the resolution, and so to show that the domain ends.
            enough = self.target**2 / 2 / resolution
            weight = max(min(weight, enough / step), PENALTY_WEIGHT / span**2)
        return self.refitter.refit(start, guesses, held, gradient, np.full(len(held), weight))
