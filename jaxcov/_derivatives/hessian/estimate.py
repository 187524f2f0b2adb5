"""A Hessian in some frame, and how its errors add up in any direction."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from jaxcov._derivatives.differences.ladder import COVERAGE
from jaxcov._linalg.arrays import Array, diagonal_matrices, diagonals, outer


class Errors(Protocol):
    def between(self, a: Array, b: Array) -> Array:
        """For each column of the stacks `a` and `b`, a bound on the error of a' H b."""


@dataclass(frozen=True)
class ElementErrors:
    """Three kinds of error in the elements of a matrix, which add up in different ways.

    `truncation` may have the same sign throughout, so it adds linearly. `independent` is a
    deviation and adds in squares. So does `stencil`, except that a pair's stencil shares its
    axis points with a whole row, and its centre with the whole matrix.
    """

    truncation: Array
    independent: Array
    stencil: Array | None = None

    @property
    def elements(self) -> Array:
        noise = (
            self.independent if self.stencil is None else np.hypot(self.independent, self.stencil)
        )
        return self.truncation + COVERAGE * noise

    def plus(self, independent: Array) -> "ElementErrors":
        return ElementErrors(self.truncation, np.hypot(self.independent, independent), self.stencil)

    def between(self, a: Array, b: Array) -> Array:
        variance = 2 * _paired(a * a, self._variances @ (b * b))
        if self.stencil is not None:
            # Of a pair's variance, 1/5 is from its own points, 1/5 from each axis and 2/5
            # from the centre. Of a diagonal element's, 2/3 is from the centre.
            spread_b = self._off_diagonal @ b
            spread_a = spread_b if a is b else self._off_diagonal @ a
            rows = a * spread_b + b * spread_a
            variance += 0.2 * _paired(rows, rows) + 0.4 * _paired(a, spread_b) ** 2
            variance += 2 / 3 * _paired(a * diagonals(self.stencil)[..., None], b) ** 2
        return _paired(np.abs(a), self.truncation @ np.abs(b)) + COVERAGE * np.sqrt(variance)

    @cached_property
    def _variances(self) -> Array:
        return self.independent**2 + (0 if self.stencil is None else 0.2 * self.stencil**2)

    @cached_property
    def _off_diagonal(self) -> Array:
        assert self.stencil is not None
        return self.stencil - diagonal_matrices(diagonals(self.stencil))


def _paired(a: Array, b: Array) -> Array:
    """Inner products of matching columns."""
    return np.einsum("...ij,...ij->...j", a, b)


@dataclass(frozen=True)
class Estimate:
    """`matrix` = F H F' and `slope` = F g, where the rows of F, `frame`, are the steps taken.

    `scale` is the square root of the diagonal, with a stand-in where that is zero. `failed`
    marks directions along which no finite value could be had; their elements are zero.
    """

    frame: Array
    matrix: Array
    errors: Errors
    scale: Array
    slope: Array
    slope_error: Array
    failed: Array
    modelled: bool = False  # its truncation was inferred from a few lines, not seen in each element

    @property
    def elementwise(self) -> ElementErrors:
        """The errors, of an estimate that has not been patched since it was measured."""
        assert isinstance(self.errors, ElementErrors)
        return self.errors

    def in_parameters(self, matrix: Array) -> Array:
        """A matrix of this frame in the units of the parameters, if the frame is diagonal."""
        return np.where(outer(~self.failed), matrix / outer(diagonals(self.frame)), np.nan)
