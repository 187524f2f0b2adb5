"""Inverts dense Hessians, by eigenvectors or Cholesky, and carries their errors to the variances.

The matrix is first scaled to a unit diagonal, so that no answer depends on the parameters' units.
Its eigenvectors are called modes, and a mode with a small eigenvalue is soft.

Arrays have a leading axis of fits. Their second axis runs over the n coordinates, or where it
says so over the m parameters that can move. The two differ only under constraints.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxcov._covariance.result.factor import CovarianceFactor
from jaxcov._derivatives.hessian.estimate import ElementErrors, Estimate
from jaxcov._linalg.arrays import EPS, TINY, Array, Stream, diagonals, irregular, outer, transposed
from jaxcov._linalg.dense import DenseFactor, threads_for
from jaxcov._linalg.quadratic_program import Polyhedron
from jaxcov._problem.chart import Chart, ConstrainedChart
from jaxcov._problem.problem import Problem
from jaxcov._thresholds import BACKWARD_ERROR, SIGNIFICANT

NOTICEABLE_PART = 0.1  # of the largest component of a direction, which is 1% of its variance
NULL_MARGIN = 3  # one mixture of the null directions can understate the error of each
FLAT_FLOOR = 16 * EPS  # an eigenvalue of the unit-diagonal Hessian below this is rounding
CERTAIN = 4  # the margin below which a mode is flat beyond question
_CHIEF = 0.5  # of the largest share in a mode; no error in the mode explains that much
_PIVOT_SAFETY = 2  # the error of a parameter that a constraint ties is inferred, not measured
_MIN_CHOLESKY_SIZE = 32  # below this, eigenvectors cost nothing
_MAX_SHARE = 0.1  # of the errors in all curvatures together; beyond it some mode needs a look


class NullSpace(NamedTuple):
    """The directions along which the function is flat, or those along which it curves downwards.

    Attributes:
        involved: Whether each parameter (fits, m) takes part in any of them.
        examples: For one fit, some of them as columns (m, k), and how many there are in all.
    """

    involved: Array
    examples: Callable[[int], tuple[Array, int]]


class Inverse(NamedTuple):
    """What the inverse of the Hessian says of each parameter. The arrays are (fits, m).

    Attributes:
        stderr: The standard error over the directions of positive curvature.
        rel_error: A bound on its relative error.
        unmeasured: The parameter moves with a coordinate that has no measured curvature.
    """

    stderr: Array
    rel_error: Array
    unmeasured: Array
    flat: NullSpace
    downhill: NullSpace


class Spectrum(NamedTuple):
    """For each fit, directions V that diagonalise the Hessian: V' H V = diag(curvature).

    These are the modes, softest first. `modes` is (fits, coordinates, modes). The next seven
    fields have a value for each mode, and the last three one for each coordinate.
    """

    modes: Array
    curvature: Array
    curvature_error: Array
    slope: Array  # the gradient along the mode
    slope_error: Array
    negligible: Array  # the curvature that counts as zero
    flat: Array
    negative: Array
    null_error: Array  # the error of the coordinate's part in a flat or negative mode
    stderr_rel_error: Array
    failed: Array  # nothing could be measured along the coordinate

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

    def find_involved(self, which: Array) -> Array:
        """Flag the coordinates that take part in the modes flagged in `which`."""
        if not which.any():
            return np.zeros_like(self.failed)
        part = np.sqrt(np.einsum("bim,bim,bm->bi", self.modes, self.modes, which))
        share = part / np.sqrt(np.sum(self.modes**2, axis=2))
        # However uncertain a mode is, the parameters that dominate it belong to it.
        chief = (share >= share.max(axis=1, keepdims=True) * _CHIEF) & (share > 0)
        return ((part > self.null_error) | chief) & ~self.failed

    @property
    def identified(self) -> Array:
        return ~self.find_involved(self.flat) & ~self.find_involved(self.negative) & ~self.failed

    @property
    def worst_error(self) -> Array:
        """The largest relative error among the standard errors that exist."""
        return np.where(self.identified, self.stderr_rel_error, 0).max(axis=1)

    def take(self, which: Array) -> "Spectrum":
        return Spectrum(*(field[which] for field in self))

    def replace_rows(self, which: Array, other: "Spectrum") -> "Spectrum":
        fields = [field.copy() for field in self]
        for field, new in zip(fields, other):
            field[which] = new
        return Spectrum(*fields)


class Eigen(NamedTuple):
    """Eigenvectors of the unit-diagonal matrix, as columns of weights on the basis's steps."""

    values: Array
    vectors: Array
    errors: Array


def decompose(estimate: Estimate) -> Eigen:
    """Find the eigenvectors, with a bound v' dH v on the error of each eigenvalue."""
    matrix = estimate.matrix / outer(estimate.scale)
    index = np.arange(matrix.shape[-1])
    matrix[:, index, index] += estimate.failed  # keeps unmeasured directions apart
    values, vectors = np.linalg.eigh(matrix)
    vectors /= estimate.scale[..., None]
    rounding = BACKWARD_ERROR * EPS * np.abs(values).max(axis=1, keepdims=True)
    return Eigen(values, vectors, estimate.errors.between(vectors, vectors) + rounding)


def invert(estimate: Estimate, eigen: Eigen, diagonal: Array, floor: Array) -> Spectrum:
    """Sort the modes into flat, negative and positive, and bound each standard error.

    `diagonal` (fits, n) is the Hessian's. A mode is flat if its curvature is within its error, or
    below `floor` (fits,) times the curvature that the diagonal alone would give it.
    """
    values, vectors, errors = eigen
    modes = _in_parameters(estimate.basis, vectors)
    negligible = floor[:, None] * (diagonal[:, None] @ modes**2)[:, 0]
    flat = np.abs(values) <= np.maximum(SIGNIFICANT * errors, negligible)
    negative = ~flat & (values < 0)
    positive = ~flat & ~negative

    # To first order the variance of parameter i changes by s' dH s, with s column i of H^-1.
    weighted = modes * np.where(positive, 1 / values, 0)[:, None, :]
    columns = vectors @ transposed(weighted)
    variance = np.einsum("bim,bim->bi", weighted, modes)
    length = np.sqrt(np.einsum("bim,bim->bi", weighted, weighted))
    rounding = BACKWARD_ERROR * EPS * np.abs(values).max(axis=1, keepdims=True)
    change = estimate.errors.between(columns, columns) + rounding * length**2
    beyond_first_order = 1 - np.where(positive, errors / values, 0).max(axis=1, keepdims=True)
    relative = change / (2 * variance * beyond_first_order) + 2 * EPS

    null_error = np.zeros(variance.shape)
    if not positive.all():
        # A mode u gains s' dH u of parameter i. One mixture of the modes stands for them all.
        mixture = np.where(positive, 0, np.sign(irregular(values.shape[1], Stream.MODE_SIGNS)))
        drift = estimate.errors.between(columns, vectors @ mixture[..., None])
        count = np.sqrt(np.sum(~positive, axis=1, keepdims=True))
        vanished = np.where(flat, np.abs(values), 0).max(axis=1, keepdims=True)
        null_error = NULL_MARGIN * (drift + (rounding + NULL_MARGIN * vanished) * count * length)
    return Spectrum(
        modes=modes,
        curvature=values,
        curvature_error=errors,
        slope=np.einsum("bk,bkm->bm", estimate.slope, vectors),
        slope_error=np.sqrt(estimate.slope_error[:, None] ** 2 @ vectors**2)[:, 0],
        negligible=negligible,
        flat=flat,
        negative=negative,
        null_error=null_error,
        stderr_rel_error=relative,
        failed=np.einsum("bk,bkn->bn", estimate.failed, estimate.basis != 0),
    )


def _in_parameters(basis: Array, vectors: Array) -> Array:
    steps = diagonals(basis)
    if np.count_nonzero(basis) == np.count_nonzero(steps):
        return steps[..., None] * vectors
    return transposed(basis) @ vectors


@dataclass(frozen=True)
class EigenFactorisation:
    """A stack of dense Hessians, in a form that gives variances, their errors, and what has none.

    Attributes:
        spectrum: The best modes so far, which refinement replaces.
        eigen: Those of the matrix that was measured along the coordinate axes.
        diagonal: The Hessian's diagonal (fits, n).
        floor: For each fit, the eigenvalue that counts as zero.
        on_ridge: For each fit, whether a small eigenvalue was seen to vanish at the minimum.
    """

    spectrum: Spectrum
    eigen: Eigen
    diagonal: Array
    floor: Array
    on_ridge: Array

    @classmethod
    def of(
        cls, estimate: Estimate, diagonal: Array, eigen: Eigen | None = None
    ) -> "EigenFactorisation":
        eigen = eigen or decompose(estimate)
        floor = FLAT_FLOOR * np.abs(eigen.values).max(axis=1).clip(1)
        spectrum = invert(estimate, eigen, diagonal, floor)
        return cls(spectrum, eigen, diagonal, floor, np.zeros(len(floor), dtype=bool))

    @property
    def identified(self) -> Array:
        """Whether each coordinate (fits, n) has a variance."""
        return self.spectrum.identified

    @property
    def degenerate(self) -> Array:
        """Whether each coordinate (fits, n) has a noticeable part in a null direction."""
        spectrum = self.spectrum
        return chief_coordinates(transposed(spectrum.modes), ~spectrum.positive, self.diagonal)

    @property
    def rel_error(self) -> Array:
        """A bound on the relative error of each coordinate's standard error (fits, n)."""
        return self.spectrum.stderr_rel_error

    @property
    def nullity(self) -> Array:
        """The number of flat directions of each fit."""
        return np.asarray(self.spectrum.flat.sum(axis=1))

    def newton_step(self, open_side: Array) -> tuple[Array, Array]:
        """Return the step (fits, n) to the minimum, and its length in standard errors.

        It moves no coordinate through its edge. `open_side` is as in `Findings`.
        """
        spectrum, factor = self.spectrum, self.spectrum.factor
        known = spectrum.positive & (np.abs(spectrum.slope) > spectrum.slope_error)
        white = np.where(known, -spectrum.slope / np.sqrt(np.abs(spectrum.curvature)), 0)
        for fit in np.flatnonzero(open_side.any(axis=1)):
            outward = -(factor[fit] * open_side[fit, :, None])[open_side[fit] != 0]
            cone = Polyhedron.of_rows(outward, np.zeros(len(outward)))
            white[fit] = cone.newton_step(-white[fit])[0]
        return np.einsum("bim,bm->bi", factor, white), np.linalg.norm(white, axis=1)

    def refactorise(self, estimate: Estimate, fit: Array, pinned: Array) -> "EigenFactorisation":
        """Factorise, for these fits, an estimate with more coordinates `failed`.

        Of those, the `pinned` ones are constants and the others are unknown.
        """
        new = invert(estimate, decompose(estimate), self.diagonal, self.floor)
        new = new._replace(
            modes=np.where(pinned[..., None], 0, new.modes),
            stderr_rel_error=np.where(pinned, 0, new.stderr_rel_error),
            failed=new.failed & ~pinned,
        )
        return replace(self, spectrum=self.spectrum.replace_rows(fit, new.take(fit)))

    def add_hessian_error(self, root: Array) -> "EigenFactorisation":
        """Widen the bounds for an error U U' in the Hessian, where U is `root` (fits, n, k).

        With C the covariance, that changes the variances by the diagonal of (C U)(C U)'.
        """
        factor = self.spectrum.factor
        change = np.sum((factor @ (transposed(factor) @ root)) ** 2, axis=2)
        errors = self.rel_error + change / (2 * np.sum(factor**2, axis=2).clip(TINY))
        return replace(self, spectrum=self.spectrum._replace(stderr_rel_error=errors))

    def inverse(self, chart: Chart) -> Inverse:
        """Summarise the inverse for the parameters that `chart` makes of the coordinates."""
        spectrum = _over_parameters(self.spectrum, chart)

        def null_space(which: Array) -> NullSpace:
            involved = spectrum.find_involved(which)

            def examples(fit: int) -> tuple[Array, int]:
                modes = spectrum.modes[fit][:, which[fit]] * involved[fit, :, None]
                return modes, modes.shape[1]

            return NullSpace(involved, examples)

        return Inverse(
            stderr=np.linalg.norm(spectrum.factor, axis=2),
            rel_error=spectrum.stderr_rel_error,
            unmeasured=spectrum.failed,
            flat=null_space(spectrum.flat),
            downhill=null_space(spectrum.negative),
        )

    def covariance_factor(self, problem: Problem) -> CovarianceFactor:
        """Return the covariance of all parameters in factored form, with a `fill_value` of zero."""
        spectrum, chart = self.spectrum, problem.chart
        null_error = chart.sizes_to_parameters(spectrum.null_error, 1)
        nulls = (_gather_columns(spectrum.modes, own) for own in (spectrum.flat, spectrum.negative))
        factor, flat, downhill = (
            chart.moves_to_parameters(a, 1) for a in (spectrum.factor, *nulls)
        )
        return CovarianceFactor(factor, flat, downhill, null_error, np.zeros(null_error.shape))


def chief_coordinates(directions: Array, chosen: Array, diagonal: Array) -> Array:
    """Flag the coordinates with a noticeable part in any `chosen` direction (fits, k, n)."""
    if not chosen.any():
        return np.zeros(diagonal.shape, dtype=bool)
    parts = np.abs(directions) * np.sqrt(diagonal)[:, None, :]
    noticeable = parts > NOTICEABLE_PART * parts.max(axis=2, keepdims=True)
    return np.asarray((noticeable & chosen[..., None]).any(axis=1))


def _gather_columns(modes: Array, which: Array) -> Array:
    """Gather the chosen columns of each fit, padded with zeros to a common number."""
    order = np.argsort(~which, axis=1, kind="stable")[:, : which.sum(axis=1).max()]
    kept = np.take_along_axis(which, order, axis=1)
    return np.take_along_axis(modes, order[:, None, :], axis=2) * kept[:, None, :]


def _over_parameters(spectrum: Spectrum, chart: Chart) -> Spectrum:
    """Give the spectrum a row for each parameter that can move, in place of the coordinates."""
    if not isinstance(chart, ConstrainedChart):
        return spectrum
    rows = chart.movable
    lifted = spectrum._replace(
        modes=chart.moves_to_parameters(spectrum.modes, 1)[:, rows],
        null_error=chart.sizes_to_parameters(spectrum.null_error, 1)[:, rows],
        failed=chart.sizes_to_parameters(spectrum.failed, 1)[:, rows],
    )
    stderr = np.linalg.norm(spectrum.factor, axis=2)
    errors = np.where(stderr > 0, stderr * spectrum.stderr_rel_error, 0)
    inherited = np.divide(*(chart.sizes_to_parameters(a, 1)[:, rows] for a in (errors, stderr)))
    # A parameter that mixes coordinates has no bound of its own. Each mode's share of its
    # variance is wrong by as much as that mode's curvature.
    shares = lifted.factor**2
    mode_errors = np.where(lifted.positive, lifted.curvature_error / lifted.curvature, 0)
    by_modes = np.einsum("bim,bm->bi", shares, mode_errors) / shares.sum(axis=2) / 2
    mixed = (abs(chart.basis) > 0).sum(axis=1)[rows] > 1
    inferred = _PIVOT_SAFETY * np.maximum(inherited, by_modes)
    return lifted._replace(stderr_rel_error=np.where(mixed, inferred, inherited))


def factorise_by_cholesky(estimate: Estimate, diagonal: Array) -> EigenFactorisation | None:
    """Factorise one fit's Hessian at a tenth of the cost of its eigenvectors.

    With H = L L', the columns of L'^-1 have unit curvature and do not interact, so they serve as
    the modes. Returns None for a batch, a small matrix, or one that is not clearly definite.
    """
    (fits, size), errors = estimate.scale.shape, estimate.errors
    if fits > 1 or size < _MIN_CHOLESKY_SIZE or not isinstance(errors, ElementErrors):
        return None
    scale = estimate.scale[0]
    matrix = estimate.matrix[0] / outer(scale)
    # No error matrix exceeds the diagonal matrix of its rows' absolute sums.
    rounding = BACKWARD_ERROR * EPS * np.abs(matrix).sum(axis=1)
    errors = replace(errors, truncation=errors.truncation + np.diag(rounding * scale**2))
    row_errors = errors.elements[0] @ (1 / scale) / scale
    with threads_for(size):
        if (factor := DenseFactor.of(matrix)) is None:
            return None
        vectors = factor.inverse
        mode_errors = row_errors @ vectors**2
        if not mode_errors.sum() < _MAX_SHARE:
            return None
        vectors /= scale[:, None]
        eigen = Eigen(np.ones((1, size)), vectors[None], mode_errors[None])
        return EigenFactorisation.of(replace(estimate, errors=errors), diagonal, eigen)
