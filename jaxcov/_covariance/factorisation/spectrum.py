"""Inverts a Hessian through its eigenvectors, and carries its errors through the inversion."""

from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.differences.ladder import SIGNIFICANT
from jaxcov._derivatives.hessian.estimate import Estimate
from jaxcov._linalg.arrays import EPS, Array, diagonals, irregular, outer, transposed

# An eigenvalue of the unit-diagonal Hessian below this is zero to working precision.
FLAT_FLOOR = 16 * EPS
CERTAIN = 4  # the margin below which a mode is flat beyond question
_EIGH_ROUNDING = 4 * EPS  # of the largest eigenvalue: the backward error of the decomposition
_CHIEF = 0.5  # of the largest share in a mode; no error in the mode explains that much
_NULL_MARGIN = 3  # one mixture of the null modes can understate the drift of each


class Spectrum(NamedTuple):
    """For each fit, the modes of the Hessian as columns in parameter space, softest first.

    Along mode m the curvature is `curvature[m]`, and different modes do not interact.
    """

    modes: Array
    curvature: Array
    curvature_error: Array
    slope: Array  # along each mode
    slope_error: Array
    negligible: Array  # the curvature of each mode that counts as zero
    flat: Array
    negative: Array
    null_error: Array  # per parameter, the uncertainty of its part in a flat or negative mode
    stderr_rel_error: Array
    failed: Array  # parameters for which nothing could be measured

    @property
    def positive(self) -> Array:
        return ~self.flat & ~self.negative

    @property
    def factor(self) -> Array:
        """F such that F F' is the covariance over the modes of positive curvature."""
        return self.modes * np.where(self.positive, self.curvature, np.inf)[:, None, :] ** -0.5

    @property
    def flat_margin(self) -> Array:
        """For each flat mode, how many times the negligible its curvature could still be."""
        possible = np.abs(self.curvature) + self.curvature_error
        return np.where(self.flat, possible / self.negligible, 0)

    @property
    def step_length(self) -> Array:
        """One standard error along each mode, as far as its curvature is known."""
        bound = np.maximum(self.curvature_error, self.negligible)
        lengths = np.maximum(np.abs(self.curvature), bound) ** -0.5
        # Far out along a mode known to be flat there is nothing to learn, and only more rounding.
        return np.where(
            self.flat & (self.flat_margin <= CERTAIN), np.sqrt(EPS / self.negligible), lengths
        )

    def involved(self, which: Array) -> Array:
        """The parameters that take part in the chosen modes."""
        if not which.any():
            return np.zeros_like(self.failed)
        part = np.sqrt(np.einsum("bim,bim,bm->bi", self.modes, self.modes, which))
        share = part / np.sqrt(np.sum(self.modes**2, axis=2))
        # However uncertain a mode is, the parameters that dominate it belong to it.
        chief = (share >= share.max(axis=1, keepdims=True) * _CHIEF) & (share > 0)
        return ((part > self.null_error) | chief) & ~self.failed

    @property
    def identified(self) -> Array:
        return ~self.involved(self.flat) & ~self.involved(self.negative) & ~self.failed

    @property
    def worst_error(self) -> Array:
        """The largest relative error among the standard errors that exist."""
        return np.where(self.identified, self.stderr_rel_error, 0).max(axis=1)

    def take(self, which: Array) -> "Spectrum":
        return Spectrum(*(field[which] for field in self))

    def updated(self, which: Array, other: "Spectrum") -> "Spectrum":
        fields = [field.copy() for field in self]
        for field, new in zip(fields, other):
            field[which] = new
        return Spectrum(*fields)


class Eigen(NamedTuple):
    """Eigenvectors of the unit-diagonal matrix, as columns of weights on the frame's steps."""

    values: Array
    vectors: Array
    errors: Array


def decompose(estimate: Estimate) -> Eigen:
    matrix = estimate.matrix / outer(estimate.scale)
    index = np.arange(matrix.shape[-1])
    matrix[:, index, index] += estimate.failed  # keeps unmeasured directions apart
    values, vectors = np.linalg.eigh(matrix)
    vectors /= estimate.scale[..., None]
    rounding = _EIGH_ROUNDING * np.abs(values).max(axis=1, keepdims=True)
    return Eigen(values, vectors, estimate.errors.between(vectors, vectors) + rounding)


def invert(estimate: Estimate, eigen: Eigen, stiffness: Array, floor: Array) -> Spectrum:
    """`stiffness` is the Hessian's diagonal, and `floor` the flat limit relative to it."""
    values, vectors, errors = eigen
    modes = _in_parameters(estimate.frame, vectors)
    negligible = floor[:, None] * np.einsum("bim,bim,bi->bm", modes, modes, stiffness)
    flat = np.abs(values) <= np.maximum(SIGNIFICANT * errors, negligible)
    negative = ~flat & (values < 0)
    positive = ~flat & ~negative

    # To first order the variance of parameter i changes by s' dH s, with s column i of H^-1.
    weighted = modes * np.where(positive, 1 / values, 0)[:, None, :]
    columns = vectors @ transposed(weighted)
    variance = np.einsum("bim,bim->bi", weighted, modes)
    length = np.sqrt(np.einsum("bim,bim->bi", weighted, weighted))
    rounding = _EIGH_ROUNDING * np.abs(values).max(axis=1, keepdims=True)
    change = estimate.errors.between(columns, columns) + rounding * length**2
    beyond_first_order = 1 - np.where(positive, errors / values, 0).max(axis=1, keepdims=True)
    relative = change / (2 * variance * beyond_first_order) + 2 * EPS

    null_error = np.zeros(variance.shape)
    if not positive.all():
        # A mode u gains s' dH u of parameter i. One mixture of the modes stands for them all.
        mixture = np.where(positive, 0, np.sign(irregular(values.shape[1], 5)))
        drift = estimate.errors.between(columns, vectors @ mixture[..., None])
        count = np.sqrt(np.sum(~positive, axis=1, keepdims=True))
        vanished = np.where(flat, np.abs(values), 0).max(axis=1, keepdims=True)
        null_error = _NULL_MARGIN * (drift + (rounding + _NULL_MARGIN * vanished) * count * length)
    return Spectrum(
        modes=modes,
        curvature=values,
        curvature_error=errors,
        slope=np.einsum("bk,bkm->bm", estimate.slope, vectors),
        slope_error=np.sqrt(np.einsum("bk,bkm,bkm->bm", estimate.slope_error**2, vectors, vectors)),
        negligible=negligible,
        flat=flat,
        negative=negative,
        null_error=null_error,
        stderr_rel_error=relative,
        failed=np.einsum("bk,bkn->bn", estimate.failed, estimate.frame != 0),
    )


def stiffness_of(estimate: Estimate) -> Array:
    """The size of the Hessian's diagonal, from an estimate along the coordinate axes."""
    return (estimate.scale / diagonals(estimate.frame)) ** 2


def _in_parameters(frame: Array, vectors: Array) -> Array:
    steps = diagonals(frame)
    if np.count_nonzero(frame) == np.count_nonzero(steps):
        return steps[..., None] * vectors
    return transposed(frame) @ vectors
