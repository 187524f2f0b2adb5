"""The point at which derivatives are wanted, and the rises from it."""

from dataclasses import dataclass, replace

import numpy as np

from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.points import Points
from jaxcov._linalg.arrays import EPS, SINGLE_EPS, Array

_VISIBLE = 1e4  # roundings of the value: a rise this large keeps four digits


@dataclass(frozen=True)
class BasePoint:
    """Where derivatives are wanted: an origin and its value for every fit of the evaluator.

    `fits` picks the fits at work. Every leading axis in this package runs over them.
    """

    evaluator: Evaluator
    origins: Array
    values: Array
    fits: Array
    known_noise: Array  # of the fits at work, from an earlier measurement

    @classmethod
    def of(cls, evaluator: Evaluator) -> "BasePoint":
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
        return np.maximum(1.0, _VISIBLE * eps * np.abs(self.value))

    def are_single(self, values: Array) -> Array:
        """Whether each of these values of the function is a float32 number."""
        raw = values / self.evaluator.problem.scale
        return raw == raw.astype(np.float32)

    def only(self, which: Array) -> "BasePoint":
        return replace(self, fits=self.fits[which], known_noise=self.known_noise[which])

    def moved_to(self, origin: Array) -> "BasePoint":
        origins, values = self.origins.copy(), self.values.copy()
        origins[self.fits], values[self.fits] = origin, self.evaluator.at(origin, self.fits)
        return replace(self, origins=origins, values=values)

    def rise(self, table: Array, fit: Array, rows: Array, weights: Array) -> Array:
        """f(origin + a weighted sum of two rows of `table`) - f(origin)."""
        fit = self.fits[fit]
        return self.evaluator(Points(self.origins, table, fit, rows, weights)) - self.values[fit]

    def rise_along(self, table: Array, fit: Array, rows: Array, steps: Array) -> Array:
        fit = self.fits[fit]
        return (
            self.evaluator(Points.along(self.origins, table, fit, rows, steps)) - self.values[fit]
        )
