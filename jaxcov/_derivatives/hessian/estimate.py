"""A dense Hessian in some basis, and how the errors of its elements add up along any direction."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from jaxcov._derivatives.confirmation import Prediction
from jaxcov._derivatives.differences.ladder import COVERAGE
from jaxcov._linalg.arrays import Array, diagonals, outer

# A central mixed difference weights its two corners and four axis points by 1/2, and the centre
# by 1. A second difference weights its two ends by 1, and the centre by 2. The squares of the
# weights give each point's share in the variance of the noise.
_CORNERS_SHARE = 1 / 5
_AXIS_SHARE = 1 / 5  # of each of the two axes
_CENTRE_SHARE = 2 / 5
_DIAGONAL_CENTRE_SHARE = 2 / 3


class Errors(Protocol):
    def between(self, a: Array, b: Array) -> Array:
        """A bound (fits, k) on the error of a'Hb, for matching columns of arrays (fits, n, k)."""


@dataclass(frozen=True)
class ElementErrors:
    """Three kinds of error in the elements (fits, n, n), which add up in different ways.

    The arrays may be NumPy's or JAX's.

    Attributes:
        truncation: A bound. It may have the same sign in every element, so it adds linearly.
        independent: The deviation of noise that is each element's own, which adds in squares.
        stencil: The deviation of noise that is correlated. A pair's stencil shares its axis
            points with a whole row, and its centre with the whole matrix.
    """

    truncation: Array
    independent: Array
    stencil: Array | None = None

    @property
    def elements(self) -> Array:
        """A bound on the error of each element."""
        noise = self.independent
        if self.stencil is not None:
            noise = self.truncation.__array_namespace__().hypot(noise, self.stencil)
        return self.truncation + COVERAGE * noise

    def plus(self, independent: Array) -> "ElementErrors":
        """These errors with further independent noise of this deviation."""
        xp = self.truncation.__array_namespace__()
        return ElementErrors(self.truncation, xp.hypot(self.independent, independent), self.stencil)

    def between(self, a: Array, b: Array) -> Array:
        """|a|' T |b| for the truncation T, plus `COVERAGE` deviations of the noise in a'Hb."""
        xp = a.__array_namespace__()
        variance = 2 * _column_products(a * a, self._own_variances @ (b * b))
        if self.stencil is not None:
            spread_b = self._off_diagonal @ b
            spread_a = spread_b if a is b else self._off_diagonal @ a
            rows = a * spread_b + b * spread_a
            diagonal = self.stencil.diagonal(axis1=-2, axis2=-1)[..., None]
            variance += _AXIS_SHARE * _column_products(rows, rows)
            variance += _CENTRE_SHARE * _column_products(a, spread_b) ** 2
            variance += _DIAGONAL_CENTRE_SHARE * _column_products(a * diagonal, b) ** 2
        truncation = _column_products(xp.abs(a), self.truncation @ xp.abs(b))
        return truncation + COVERAGE * xp.sqrt(variance)

    @cached_property
    def _own_variances(self) -> Array:
        """The variance of the noise that no other element shares."""
        corners = 0 if self.stencil is None else _CORNERS_SHARE * self.stencil**2
        return self.independent**2 + corners

    @cached_property
    def _off_diagonal(self) -> Array:
        assert self.stencil is not None
        on_diagonal = np.eye(self.stencil.shape[-1], dtype=bool)
        return self.stencil.__array_namespace__().where(on_diagonal, 0, self.stencil)


def _column_products(a: Array, b: Array) -> Array:
    """The inner products (..., k) of matching columns of two arrays (..., n, k)."""
    return a.__array_namespace__().einsum("...ij,...ij->...j", a, b)


@dataclass(frozen=True)
class _ErrorsOfRest:
    """The `old` errors on the `free` coordinates (fits, n, 1), and none on the others."""

    old: Errors
    free: Array

    def between(self, a: Array, b: Array) -> Array:
        return self.old.between(a * self.free, b * self.free)


@dataclass(frozen=True)
class Estimate:
    """A Hessian H and a gradient g, in the basis of the steps that were taken.

    Attributes:
        basis: The basis F (fits, n, n), with one step in each row.
        matrix: F H F' (fits, n, n).
        errors: Those of `matrix`.
        scale: The square root of its diagonal (fits, n), with a stand-in where that is zero.
        slope: F g (fits, n).
        slope_error: A bound on the error of `slope`.
        failed: The steps (fits, n) along which no finite value could be had. Their elements
            are zero.
        modelled: Whether the truncation was inferred from a few lines, rather than seen in each
            element.
    """

    basis: Array
    matrix: Array
    errors: Errors
    scale: Array
    slope: Array
    slope_error: Array
    failed: Array
    modelled: bool = False

    @property
    def elementwise(self) -> ElementErrors:
        """The errors, of an estimate that has not been patched since it was measured."""
        assert isinstance(self.errors, ElementErrors)
        return self.errors

    @property
    def steps(self) -> Array:
        """The signed step (fits, n) along each coordinate, if the basis is diagonal."""
        return diagonals(self.basis)

    def dense(self) -> "Estimate":
        return self

    def times(self, moves: Array) -> Array:
        """Multiply columns (fits, n, m) by the Hessian."""
        return self.matrix @ moves

    def without(self, held: Array) -> "Estimate":
        """Zero the rows and columns of the `held` coordinates (fits, n), and mark them failed."""
        return replace(
            self,
            matrix=self.matrix * outer(~held),
            errors=_ErrorsOfRest(self.errors, ~held[..., None]),
            slope=self.slope * ~held,
            slope_error=self.slope_error * ~held,
            failed=self.failed | held,
        )

    def along(self, weights: Array) -> Prediction:
        """The curvature w'Hw for each column w of `weights` (fits, n, directions)."""
        value = _column_products(weights, self.matrix @ weights)
        error = self.errors.between(weights, weights)
        return Prediction.of_curvature(value, error, weights * self.scale[..., None])

    def in_parameters(self, matrix: Array) -> Array:
        """Convert a matrix from this basis, which must be diagonal, to the parameters' units."""
        return np.where(outer(~self.failed), matrix / outer(self.steps), np.nan)
