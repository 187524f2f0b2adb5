"""A Hessian with the errors of its elements, and its confirmation against fresh values."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from jaxcov._derivatives.survey import FEW_BITS, mixed_direction
from jaxcov._linalg.arrays import EPS, Array, Stream, diagonals, outer
from jaxcov._thresholds import COVERAGE, MAX_EXCESS, SIGNIFICANT

# The confirmation of a derivative against fresh values of the function, along mixed directions.
#
# A Hessian or a Jacobian is put together from many small measurements, and rests on assumptions:
# that a skipped pair does not interact, that a pattern is complete, that autodiff is right. A
# direction w that moves all the parameters at once tests every element together. The derivative
# predicts w'Hw or Jw, the function is differenced along w, and the two must agree within the sum
# of their error bounds.
#
# Every such test has the same three steps: take `mixing_weights`, measure along them by whatever
# differences suit the accuracy, and `confirm` what the derivative's method `along` predicts.

DIRECTIONS = 2  # an error that cancels along one direction hardly does along two
_ROUNDING = 16 * EPS  # of a predicted curvature, which sums many elements
_FINE_BITS = 10  # enough that two parameters seldom have the same weight


class Prediction(NamedTuple):
    """What a derivative says of each direction. The fields have the shape (..., directions)."""

    value: Array
    error: Array
    unit: Array  # the change in `value` if one typical element were wrong by its whole scale

    @classmethod
    def of_curvature(cls, value: Array, error: Array, lengths: Array) -> "Prediction":
        """`lengths` (..., n, directions) are the weights in units of a unit-diagonal Hessian."""
        diagonal_share = np.sum(lengths**2, axis=-2)
        # An element off the diagonal enters w'Hw twice.
        return cls(
            value, error + _ROUNDING * diagonal_share, 2 * diagonal_share / lengths.shape[-2]
        )


class Check(NamedTuple):
    """The verdict for each fit of a Hessian, or for each row of a Jacobian.

    A discrepancy is stated as a relative error in a single element, since it could lie in any.
    """

    excess: Array  # the largest gap over its allowance; infinite if nothing could be measured
    discrepancy: Array  # the largest gap that the error bounds do not explain, or zero
    resolution: Array  # the least discrepancy that the check could have seen
    failed: Array
    needed_short_steps: Array  # the measurement itself did, as it does among kinks


def mixing_weights(side: Array, count: int = DIRECTIONS, distinct: bool = False) -> Array:
    """Weights (..., n, count) for n steps, each column as in `mixed_direction`.

    Parameters of one colour are told apart only by their weights, so these must be `distinct`.
    """
    bits = _FINE_BITS if distinct else FEW_BITS
    return np.stack(
        [mixed_direction(side, Stream.CONFIRMATION + i, bits) for i in range(count)], -1
    )


def opposing_weights(side: Array) -> Array:
    """Directions beyond `mixing_weights`, so that every two steps are opposed in one.

    A pair's stencil moves both its steps the same way, and there |a b| looks like a b. The steps
    whose signs have been alike so far are numbered, and the digits of that number give new signs.
    """
    pattern = (mixing_weights(np.zeros(side.shape[-1])) > 0) @ 2 ** np.arange(DIRECTIONS)
    number = np.cumsum(pattern[:, None] == np.arange(2**DIRECTIONS), axis=0) - 1
    number = number[np.arange(len(pattern)), pattern]
    digits = number[:, None] >> np.arange(int(number.max()).bit_length()) & 1
    further = mixing_weights(side, DIRECTIONS + digits.shape[1])[..., DIRECTIONS:]
    return np.where(side[..., None] == 0, np.copysign(further, 0.5 - digits), further)


def confirm(predicted: Prediction, measured: Array, error: Array, tolerance: float = 0.0) -> Check:
    """Compare a derivative's prediction with what was `measured`, to within `error`.

    The check fails where the gap is over `MAX_EXCESS` times the two error bounds together,
    unless it amounts to less than `tolerance` in an element.
    """
    shape = predicted.value.shape
    gap = np.abs(measured.reshape(shape) - predicted.value)
    allowed = error.reshape(shape) + predicted.error
    excess = np.where(gap == 0, 0, gap / allowed)
    discrepancy = np.where(excess > 1, gap / predicted.unit, 0).max(axis=-1)
    return Check(
        excess=np.where(np.isfinite(gap + allowed), excess, np.inf).max(axis=-1),
        discrepancy=discrepancy,
        resolution=np.fmin.reduce(SIGNIFICANT * allowed / predicted.unit, axis=-1),
        failed=(excess > MAX_EXCESS).any(axis=-1) & (discrepancy > tolerance),
        needed_short_steps=np.zeros(shape[:-1], dtype=bool),
    )


# A dense Hessian in some basis, and how the errors of its elements add up along any direction.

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

    def times(self, factor: float) -> "ElementErrors":
        """These errors, all made larger by a factor."""
        stencil = None if self.stencil is None else factor * self.stencil
        return ElementErrors(factor * self.truncation, factor * self.independent, stencil)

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
