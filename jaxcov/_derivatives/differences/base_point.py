"""The point at which derivatives are wanted, and the function's rises from it.

A rise is f(x + move) - f(x). Every difference formula in this package is written in rises, and
gets them from `BasePoint`, a whole batch of points at a time.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.points import Points
from jaxcov._linalg.arrays import EPS, SINGLE_EPS, Array

_MIN_VISIBLE_RISE = 1e4  # roundings of the value: a rise this large keeps four digits


@dataclass(frozen=True)
class BasePoint:
    """A point and its value for each fit. Every leading axis in this package runs over `fits`.

    Attributes:
        evaluator: Gives the function's values.
        origins: The point (all fits, n) of every fit of the evaluator.
        values: The function there, (all fits,) or (all fits, components).
        fits: The indices of the fits that are being worked on.
        known_noise: The noise in their values, if an earlier measurement found it, or else zero.
    """

    evaluator: Evaluator
    origins: Array
    values: Array
    fits: Array
    known_noise: Array

    @classmethod
    def of(cls, evaluator: Evaluator) -> "BasePoint":
        """The origin of the evaluator's own problem, in all its fits."""
        origins = evaluator.problem.origin
        return cls(
            evaluator, origins, evaluator.value, np.arange(len(origins)), np.zeros(len(origins))
        )

    @property
    def origin(self) -> Array:
        return self.origins[self.fits]

    @property
    def value(self) -> Array:
        return self.values[self.fits]

    @property
    def natural_rise(self) -> Array:
        """The change in the function that matters: one unit, unless rounding would hide it."""
        eps = SINGLE_EPS if self.evaluator.engine.single_precision else EPS
        return np.maximum(1.0, _MIN_VISIBLE_RISE * eps * np.abs(self.value))

    def are_single(self, values: Array) -> Array:
        """Whether each of these values is a float32 number, as the user's function gave it."""
        raw = values / self.evaluator.problem.scale
        return raw == raw.astype(np.float32)

    def only(self, which: Array) -> "BasePoint":
        """The same points, with only some of `fits` left to work on."""
        return replace(self, fits=self.fits[which], known_noise=self.known_noise[which])

    def moved_to(self, origin: Array) -> "BasePoint":
        """A base at new points (fits, n), at the cost of one call for each."""
        origins, values = self.origins.copy(), self.values.copy()
        origins[self.fits], values[self.fits] = origin, self.evaluator.at(origin, self.fits)
        return replace(self, origins=origins, values=values)

    def rise(self, table: Array, fit: Array, rows: Array, weights: Array) -> Array:
        """The rise for moves that each combine two directions. It is NaN outside the domain.

        Args:
            table: The directions (k, n).
            fit: For each move, a position in `fits`.
            rows: The two directions (moves, 2) of each move.
            weights: The multiples (moves, 2) of those directions.
        """
        fit = self.fits[fit]
        return self.evaluator(Points(self.origins, table, fit, rows, weights)) - self.values[fit]

    def rise_along(self, table: Array, fit: Array, rows: Array, steps: Array) -> Array:
        """As `rise`, for moves of `steps` times one direction each."""
        fit = self.fits[fit]
        points = Points.along(self.origins, table, fit, rows, steps)
        return self.evaluator(points) - self.values[fit]
