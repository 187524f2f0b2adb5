"""The data behind a covariance that the matrix itself cannot hold."""

from typing import NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array, diagonals, outer, transposed

_ROUNDING = 1e-13  # of a null direction: what an eigensolver leaves in it, with room to spare


class CovarianceFactor(NamedTuple):
    """A covariance in factored form, which stays meaningful when some variances do not exist.

    It is `factor @ factor.T`, but infinite along the columns of `flat` and undefined along those
    of `downhill`. `null_error` is the uncertainty of each row of those two. `fill_value` is 0 for a
    parameter that has a variance, and otherwise the inf or NaN that stands in its place.
    In a batch, every field has a leading axis of fits.
    """

    factor: Array
    flat: Array
    downhill: Array
    null_error: Array
    fill_value: Array

    @classmethod
    def of_factor(cls, factor: Array) -> "CovarianceFactor":
        none, zeros = factor[..., :0], np.zeros(factor.shape[:-1])
        return cls(factor, none, none, zeros, zeros)

    @property
    def has_variance(self) -> Array:
        return np.asarray(self.fill_value == 0)

    @property
    def variances(self) -> Array:
        """The diagonal of `factor @ factor.T`, whatever `fill_value`."""
        return np.einsum("...ij,...ij->...i", self.factor, self.factor)

    @property
    def cov(self) -> Array:
        return fill_missing(self.factor @ transposed(self.factor), self.variances, self.fill_value)

    def rows(self, which: Array) -> "CovarianceFactor":
        """The factor of these parameters alone."""
        axis = self.fill_value.ndim - 1
        return CovarianceFactor(*(np.take(field, which, axis) for field in self))

    def scale_by(self, ratio: float | Array) -> "CovarianceFactor":
        """Multiply the covariance by `ratio`, which in a batch may differ by fit."""
        return self._replace(factor=self.factor * np.expand_dims(np.sqrt(ratio), (-2, -1)))

    def draws(self, size: int, generator: np.random.Generator) -> Array:
        """Gaussian vectors about zero, one to a row."""
        return generator.standard_normal((size, self.factor.shape[-1])) @ transposed(self.factor)

    def transform(self, jacobian: Array, error: Array) -> "CovarianceFactor":
        """The factor of linear combinations, the rows of `jacobian`, known to within `error`."""
        flat, downhill = jacobian @ self.flat, jacobian @ self.downhill
        void = np.linalg.norm(np.concatenate([self.flat, self.downhill], axis=-1), axis=-1)
        null_error = times(np.abs(jacobian), self.null_error + _ROUNDING * void)
        null_error += times(error, void)
        unmeasured = np.isnan(self.fill_value) & ~self.downhill.any(axis=-1)
        undefined = np.linalg.norm(downhill, axis=-1) > null_error
        undefined |= times(np.abs(jacobian) > error, unmeasured) | np.isnan(jacobian).any(axis=-1)
        is_flat = np.linalg.norm(flat, axis=-1) > null_error
        fill_value = np.select([undefined, is_flat], [np.nan, np.inf], 0.0)
        return CovarianceFactor(
            np.nan_to_num(jacobian) @ self.factor, flat, downhill, null_error, fill_value
        )


def times(matrices: Array, vectors: Array) -> Array:
    """The product of each matrix with its vector. For masks, it is "any" in place of a sum."""
    return np.asarray(np.einsum("...ij,...j->...i", matrices, vectors))


def fill_missing(cov: Array, variances: Array, fill_value: Array) -> Array:
    """`cov` with these variances, and no covariance where a variance does not exist."""
    if not (fill_value == 0).all():
        held = (variances == 0) & (fill_value == 0)
        cov = np.where(outer(~held), np.where(outer(fill_value == 0), cov, np.nan), 0)
    index = np.arange(cov.shape[-1])
    cov[..., index, index] = np.where(fill_value == 0, variances, fill_value)
    return cov


class StepRecord(NamedTuple):
    """For each parameter and step: relative errors of the plain second difference."""

    step: Array
    error: Array  # its distance from the extrapolated value; NaN at steps not taken
    noise: Array  # the deviation of its noise
    achieved: Array  # the extrapolated value's error bound, at the steps that it used


def correlation(cov: Array) -> Array:
    """A constant is taken as uncorrelated with everything but itself."""
    deviation = np.sqrt(diagonals(cov))
    with np.errstate(invalid="ignore"):
        corr = np.clip(cov / outer(np.where(deviation == 0, 1, deviation)), -1, 1)
    index = np.arange(cov.shape[-1])
    corr[..., index, index] = np.where(np.isfinite(deviation), 1, np.nan)
    return corr
