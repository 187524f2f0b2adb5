"""Inverts a large Hessian by factorisation alone, and still finds its flat directions.

H has a unit diagonal, and W is a diagonal matrix that exceeds any error in H. The variances from
H - 2W then bound the true ones. A pivot of H + cW is d + c e, where d is the curvature along some
direction and e its error, so a pivot that grows with c marks a flat direction. The parameter of
that pivot is held, which leaves the variance of all that is identified as it was.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcov._covariance.factorisation.cholesky import ROUNDING
from jaxcov._derivatives.differences.ladder import COVERAGE
from jaxcov._derivatives.sparsity.estimate import SparseEstimate
from jaxcov._linalg.arrays import EPS, Array, irregular
from jaxcov._linalg.dense import DenseFactor, leading_pivots
from jaxcov._linalg.sparse import SparseFactor, largest_eigenvalue, on_pattern, variances

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MARGIN = 2  # times its error: a curvature below this is flat, as for an eigenvalue
_SHIFTS = 4, 8  # the two values of c; both keep a flat pivot positive
_FLAT_GROWTH = 1.5  # (d + 8e) / (d + 4e) at d = 4e, clear of the margin
_MOST_ROUNDS = 8  # of holding parameters; a point that needs more is far from any minimum
_MIXTURES = 2  # of all the null directions; a part of one would have to cancel in both
_NAMED = 3  # directions that are kept singly, to be put in words
_NULL_MARGIN = 3  # times the error of a parameter's part in a null direction
_BLOCK = 512  # rows of a dense covariance that are worked on at once


class Directions(NamedTuple):
    """Flat or downhill directions, one for each of the `held` coordinates."""

    held: Array
    mixtures: Array  # (parameters, k)
    examples: Array  # (parameters, k)


class Inverse(NamedTuple):
    """The covariance of the parameters is B M^-1 B', for `basis` B and the M of `factor`."""

    factor: SparseFactor | DenseFactor
    basis: "csr_array"
    kept: Array  # the coordinates that are not held
    variances: Array
    rel_error: Array
    flat: Directions
    downhill: Directions
    null_error: Array

    @property
    def unmeasured(self) -> Array:
        """The coordinates that were held from the start."""
        return ~(self.kept | self.flat.held | self.downhill.held)

    def solve(self, vector: Array) -> Array:
        return self.factor.solve((vector * self.kept)[:, None])[:, 0]

    @property
    def least_eigenvalue(self) -> float:
        """An estimate that errs on the low side."""
        return 1 / (2 * largest_eigenvalue(self.factor.solve, len(self.kept)))


class UnitHessian(NamedTuple):
    """A Hessian with a unit diagonal. `basis` turns its coordinates into parameters."""

    matrix: "csr_array"
    errors: Array  # the diagonal of W
    systematic: Array  # the part of that which is not noise
    noise: Array  # each row's sum of the variances of its elements
    basis: "csr_array"

    @classmethod
    def of(cls, estimate: SparseEstimate, basis: "csr_array") -> "UnitHessian":
        from scipy.sparse import diags_array

        matrix = estimate.matrix(estimate.values, estimate.scale)
        truncation, noise = (
            estimate.matrix(errors, estimate.scale)
            for errors in (estimate.truncation, estimate.noise)
        )
        # 2 |a b| <= t a^2 + b^2 / t for any t. This one spares the rows of shared parameters.
        weights = np.sqrt(np.diff(matrix.indptr))
        systematic = (truncation + ROUNDING * abs(matrix)) @ weights / weights + ROUNDING
        errors = systematic + COVERAGE * (noise @ weights) / weights
        basis = (basis @ diags_array(estimate.steps / estimate.scale)).tocsr()
        return cls(
            on_pattern(matrix, abs(basis).T @ abs(basis)),
            errors,
            systematic,
            noise**2 @ weights / weights,
            basis,
        )

    def shifted(self, shift: Array | float, kept: Array) -> "csr_array":
        """With `shift` added to its diagonal, and the identity for coordinates not `kept`."""
        matrix = self.matrix.copy()
        rows = np.repeat(np.arange(len(kept)), np.diff(matrix.indptr))
        matrix.data *= kept[rows] & kept[matrix.indices]
        matrix.data[rows == matrix.indices] += np.where(kept, shift, 1)
        return matrix


def invert_large(
    hessian: UnitHessian, held: Array, sparse: bool, known_flat: Array | bool = False
) -> Inverse:
    """`held` coordinates are left out from the start. `sparse` chooses the kind of factor."""
    from scipy.sparse import diags_array

    flat, downhill = np.zeros_like(held) | known_flat, np.zeros_like(held)
    for rounds in range(_MOST_ROUNDS + 1):
        if rounds == _MOST_ROUNDS:
            downhill = ~(held | flat)
        kept = ~(held | flat | downhill)
        basis = (hessian.basis @ diags_array(kept.astype(float))).tocsr()
        if (found := (_by_sparse if sparse else _by_dense)(hessian, kept, basis)) is not None:
            break
        more_flat, more_downhill = _doubtful_pivots(hessian, kept, sparse)
        flat, downhill = flat | more_flat, downhill | more_downhill
    factor, variance, change = found  # type: ignore[misc]
    relative = np.divide(change, 2 * variance, np.zeros(len(change)), where=variance > 0)
    (level, level_error), (falling, falling_error) = (
        _directions(hessian, factor, kept, which) for which in (flat, downhill)
    )
    # A null direction u gains s' dH u of a parameter, which is at most |s| |u| in the norm of W.
    null_error = _NULL_MARGIN * np.sqrt(change * max(level_error, falling_error))
    return Inverse(factor, basis, kept, variance, relative + 2 * EPS, level, falling, null_error)


def _by_sparse(
    hessian: UnitHessian, kept: Array, basis: "csr_array"
) -> tuple[SparseFactor, Array, Array] | None:
    """The factor, the variances and bounds on their errors; None if some curvature is in doubt."""
    least = SparseFactor.of(hessian.shifted(-_MARGIN * hessian.errors, kept))
    if not (least.diagonal > 0).all():
        return None
    factor = SparseFactor.of(hessian.shifted(0.0, kept))
    variance, most = variances([factor, least], basis)
    return factor, variance, np.abs(most - variance) / _MARGIN


def _by_dense(
    hessian: UnitHessian, kept: Array, basis: "csr_array"
) -> tuple[DenseFactor, Array, Array] | None:
    if (factor := DenseFactor.of(hessian.shifted(0.0, kept).toarray())) is None:
        return None
    cov = factor.covariance()
    share = hessian.errors * kept @ np.diagonal(cov)  # of all the curvatures together
    if not _MARGIN * share < 1:
        return None
    variance, change = np.empty((2, basis.shape[0]))
    for start in range(0, len(variance), _BLOCK):
        own = slice(start, start + _BLOCK)
        rows = basis[own] @ cov
        variance[own] = (basis[own] * rows).sum(axis=1)
        # With whole rows of the covariance at hand, noise can be added in squares.
        change[own] = np.square(rows, out=rows) @ hessian.systematic
        change[own] += COVERAGE * np.sqrt(2 * (np.square(rows, out=rows) @ hessian.noise))
    return factor, variance, change / (1 - share)


def _doubtful_pivots(hessian: UnitHessian, kept: Array, sparse: bool) -> tuple[Array, Array]:
    """The coordinates whose pivots are flat, and those whose pivots are negative: at least one."""
    negative = kept & (hessian.matrix.diagonal() < -_SHIFTS[0] * hessian.errors)
    if negative.any():
        return np.zeros_like(kept), negative
    matrices = (hessian.shifted(shift * hessian.errors, kept) for shift in _SHIFTS)
    low, high = (
        SparseFactor.of(matrix).pivots if sparse else leading_pivots(matrix.toarray())
        for matrix in matrices
    )
    growth = np.where(kept & (low > 0) & (high > 0), high / low, 0)
    flat, negative = growth > _FLAT_GROWTH, kept & (low < 0)
    flat[np.argmax(growth)] |= not negative.any()
    return flat, negative


def _directions(
    hessian: UnitHessian, factor: SparseFactor | DenseFactor, kept: Array, held: Array
) -> tuple[Directions, float]:
    """Each held coordinate moves, and the kept ones follow. Also the error of that curvature."""
    which = np.flatnonzero(held)
    if not which.size:
        none = np.zeros((hessian.basis.shape[0], 0))
        return Directions(held, none, none), 0.0
    mixtures, named = min(len(which), _MIXTURES), which[:_NAMED]
    moves = np.zeros((len(kept), mixtures + len(named)))
    moves[which, :mixtures] = irregular((len(which), mixtures), 41)
    moves[named, mixtures + np.arange(len(named))] = 1
    moves -= factor.solve(hessian.matrix @ moves * kept[:, None])
    error = float(np.sum(hessian.errors @ moves[:, :mixtures] ** 2))
    return Directions(held, *np.hsplit(hessian.basis @ moves, [mixtures])), error
