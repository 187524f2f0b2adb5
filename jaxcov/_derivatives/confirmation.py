"""Confirms a finished derivative against fresh values of the function, along mixed directions.

A Hessian or a Jacobian is put together from many small measurements, and rests on assumptions:
that a skipped pair does not interact, that a pattern is complete, that autodiff is right. A
direction w that moves all the parameters at once tests every element together. The derivative
predicts w'Hw or Jw, the function is differenced along w, and the two must agree within the sum
of their error bounds.

Every such test has the same three steps: take `mixing_weights`, measure along them by whatever
differences suit the accuracy, and call `confirm`.
"""

from typing import NamedTuple, Protocol

import numpy as np

from jaxcov._derivatives.differences.ladder import SIGNIFICANT
from jaxcov._linalg.arrays import EPS, Array, Stream, irregular

DIRECTIONS = 2  # an error that cancels along one direction hardly does along two
MAX_EXCESS = 5.0  # times the combined error bounds: beyond bad luck in either
_ROUNDING = 16 * EPS  # of a predicted curvature, which sums many elements
_COARSE_BITS = 3  # of a weight: so few keep a point exact even far from zero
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


class Derivative(Protocol):
    def along(self, weights: Array) -> Prediction:
        """The prediction for each column of `weights`, which are multiples of its own steps."""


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
    """Irregular weights (..., n, count), between 1/2 and 1 in size, for n steps.

    `side` (..., n) is +1 or -1 where a step may be taken with that sign only, and otherwise 0.
    Parameters of one colour are told apart only by their weights, so these must be `distinct`.
    """
    bits = _FINE_BITS if distinct else _COARSE_BITS
    numbers = np.column_stack(
        [irregular(side.shape[-1], Stream.CONFIRMATION + i) for i in range(count)]
    )
    weights = np.round(numbers * 2**bits) / 2 ** (bits + 1)
    return np.where(side[..., None] == 0, weights, side[..., None] * np.abs(weights))


def confirm(
    derivative: Derivative, weights: Array, measured: Array, error: Array, tolerance: float = 0.0
) -> Check:
    """Compare `derivative` with what was `measured`, to within `error`, along `weights`.

    The check fails where the gap is over `MAX_EXCESS` times the two error bounds together,
    unless it amounts to less than `tolerance` in an element.
    """
    predicted = derivative.along(weights)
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
