"""A Hessian along the coordinate axes, of which only the interacting pairs are held."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from jaxcov._derivatives.confirmation import Prediction
from jaxcov._derivatives.differences.ladder import COVERAGE, Limit
from jaxcov._derivatives.hessian.estimate import ElementErrors, Estimate
from jaxcov._derivatives.hessian.pairs import Steps
from jaxcov._linalg.arrays import Array, diagonal_matrices

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True)
class SparseEstimate:
    """As `Estimate` for one fit, in units of `steps`. Element e is at (`rows[e]`, `columns[e]`).

    The diagonal comes first, and every other element appears on both sides of it.
    """

    steps: Array
    rows: Array
    columns: Array
    values: Array
    truncation: Array
    noise: Array
    scale: Array
    slope: Array
    slope_error: Array
    failed: Array

    @classmethod
    def assembled(cls, steps: Steps, first: Array, second: Array, pairs: Limit) -> "SparseEstimate":
        axes, area = steps.axes, steps.length**2
        failed = ~np.isfinite(axes.curvature.error)
        lost = ~np.isfinite(pairs.error) & ~failed[first] & ~failed[second]
        failed[first[lost]] = failed[second[lost]] = True
        # An exact zero is a false candidate of the pattern, or a term that is itself a sum.
        kept = ~failed[first] & ~failed[second] & (pairs.value != 0)
        first, second, every = first[kept], second[kept], np.arange(len(area))

        def elements(diagonal: Array, others: Array) -> Array:
            return np.concatenate([np.where(failed, 0, diagonal * area), *[others[kept]] * 2])

        known = np.isfinite(axes.slope.error)
        return cls(
            steps=steps.frame.ravel(),
            rows=np.concatenate([every, first, second]),
            columns=np.concatenate([every, second, first]),
            values=elements(axes.curvature.value, pairs.value),
            truncation=elements(axes.curvature.truncation, pairs.truncation),
            noise=elements(axes.curvature.noise, pairs.noise),
            scale=steps.scale,
            slope=np.where(known, axes.slope.value * steps.length, 0),
            slope_error=np.where(known, axes.slope.error * np.abs(steps.length), 0),
            failed=failed,
        )

    @property
    def size(self) -> int:
        return len(self.steps)

    def along(self, weights: Array) -> Prediction:
        """The curvature w'Hw for each column w of `weights` (n, directions)."""
        value, error = np.empty((2, weights.shape[1]))
        for k, column in enumerate(weights.T):
            products = column[self.rows] * column[self.columns]
            spread = np.sqrt(2) * np.linalg.norm(products * self.noise)
            value[k] = np.sum(products * self.values)
            error[k] = np.abs(products) @ self.truncation + COVERAGE * spread
        return Prediction.of_curvature(value, error, weights * self.scale[:, None])

    def less_certain(self, factor: float) -> "SparseEstimate":
        return replace(self, truncation=factor * self.truncation, noise=factor * self.noise)

    def matrix(self, elements: Array, units: Array) -> "csr_array":
        """`elements` in their places, with each row and column divided by `units`."""
        from scipy.sparse import csr_array

        scaled = elements / (units[self.rows] * units[self.columns])
        return csr_array((scaled, (self.rows, self.columns)), shape=(self.size, self.size))

    def dense(self) -> Estimate:
        def filled(elements: Array) -> Array:
            matrix = np.zeros((1, self.size, self.size))
            matrix[0, self.rows, self.columns] = elements
            return matrix

        return Estimate(
            frame=diagonal_matrices(self.steps[None]),
            matrix=filled(self.values),
            errors=ElementErrors(filled(self.truncation), filled(self.noise)),
            scale=self.scale[None],
            slope=self.slope[None],
            slope_error=self.slope_error[None],
            failed=self.failed[None],
        )
