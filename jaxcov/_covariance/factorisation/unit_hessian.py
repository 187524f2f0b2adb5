"""A large sparse Hessian with a unit diagonal, a bound on its errors, and its factors.

With long equalities the Hessian is dense, but only through their pivots: the few parameters that
they are solved for, which follow all the coordinates. Those form a border of a sparse matrix, and
cost a few solves with its factor.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcov._covariance.factorisation.cholesky import ROUNDING
from jaxcov._derivatives.differences.ladder import COVERAGE
from jaxcov._derivatives.sparsity.estimate import SparseEstimate
from jaxcov._evaluation.memory import format_bytes, host_budget, refusal
from jaxcov._linalg.arrays import Array, find_independent_columns
from jaxcov._linalg.dense import DenseFactor
from jaxcov._linalg.low_rank import Border, BorderModes, CorrectedFactor, Factor, find_border_modes
from jaxcov._linalg.sparse import MAX_WORK, SparseFactor, fills_in, on_pattern
from jaxcov._problem.problem import Problem
from jaxcov._problem.trades import MAX_PIVOTED_LENGTH

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_DENSE_MATRICES = 4  # alive at once with a dense factor: it, a copy, the Hessian and a spare
_DENSE_SPEED = 100  # n^3 over this is the sparse work that takes as long as a dense factor
_DENSE_SHARE = 20  # a factor with more than one entry in this many is as good as dense
_ENTRY_BYTES = 100  # for each entry of a sparse factor, with its copies and its inverse


class PivotBorder(NamedTuple):
    """The part of a unit Hessian that is due to the k pivots of long equalities.

    Attributes:
        follow: F (k, n), the pivots' moves for a unit move of each coordinate.
        cross: C (n, k), the elements between coordinates and pivots.
        corner: E (k, k), those among the pivots.
        errors: The pivots' own part (k,) of W.
        loose: Coordinates (n,) that join the border, since only the equalities hold them.
    """

    follow: Array
    cross: Array
    corner: Array
    errors: Array
    loose: Array


class UnitHessian(NamedTuple):
    """A sparse Hessian and gradient, in units that give the Hessian a unit diagonal.

    Attributes:
        matrix: H, (n, n).
        errors: The diagonal of W.
        systematic: The part of that which is not noise.
        noise: Each row's weighted sum of the variances of its elements.
        slope: The gradient.
        slope_error: A bound on its error.
        units: The length of each unit in the problem's coordinates.
        basis: B, (parameters, n), which turns a move in these units into one of the parameters.
        sparse: Whether a sparse factor is cheaper than a dense one.
        border: If there is one, the whole Hessian is H + C F + F'C' + F'E F.
    """

    matrix: "csr_array"
    errors: Array
    systematic: Array
    noise: Array
    slope: Array
    slope_error: Array
    units: Array
    basis: "csr_array"
    sparse: bool
    border: PivotBorder | None = None

    @classmethod
    def of(
        cls, estimate: SparseEstimate, problem: Problem, sparse: bool | None = None
    ) -> "UnitHessian":
        """Without `sparse`, choose the kind of factor, and refuse one that would not fit."""
        from scipy.sparse import diags_array

        matrix, truncation, noise = (
            estimate.matrix(elements, estimate.all_scale)
            for elements in (estimate.values, estimate.truncation, estimate.noise)
        )
        # 2 |a b| <= t a^2 + b^2 / t for any t. These weights spare the rows of shared parameters.
        weights = np.sqrt(np.diff(matrix.indptr))
        systematic = (truncation + ROUNDING * abs(matrix)) @ weights / weights + ROUNDING
        errors, size = systematic + COVERAGE * (noise @ weights) / weights, estimate.size
        border, units = None, estimate.steps / estimate.scale
        if (pivots := estimate.pivots) is not None:
            follow = pivots.scale[:, None] * pivots.follow / estimate.scale
            cross, corner = np.split(matrix[size:].toarray().T, [size])
            border = PivotBorder(follow, cross, corner, errors[size:], np.zeros(size, dtype=bool))
            matrix = matrix[:size, :size]
        basis = (problem.chart.basis @ diags_array(units)).tocsr()
        # The variance of a parameter needs the covariances of the coordinates that move it.
        short = abs(basis[~find_long_rows(basis)])
        matrix = on_pattern(matrix, short.T @ short)
        return cls(
            matrix=matrix,
            errors=errors[:size],
            systematic=systematic[:size],
            noise=(noise**2 @ weights / weights)[:size],
            slope=estimate.slope / estimate.scale,
            slope_error=estimate.slope_error / estimate.scale,
            units=units,
            basis=basis,
            sparse=_prefers_sparse_factor(problem, matrix) if sparse is None else sparse,
            border=border,
        )

    @property
    def resolved_slope(self) -> Array:
        """The gradient, with zero for the components that are within their error."""
        return np.where(np.abs(self.slope) > self.slope_error, self.slope, 0)

    @property
    def loose(self) -> Array:
        """The coordinates (n,) that are in the border, and not in the sparse factor."""
        return np.zeros(len(self.units), dtype=bool) if self.border is None else self.border.loose

    def times(self, moves: Array) -> Array:
        """Multiply a vector or columns by the whole Hessian."""
        product = np.asarray(self.matrix @ moves)
        if self.border is None:
            return product
        follow, cross, corner, *_ = self.border
        pivots = follow @ moves
        return np.asarray(product + cross @ pivots + follow.T @ (cross.T @ moves + corner @ pivots))

    def bound_curvature_error(self, moves: Array, of_pivots: Array) -> Array:
        """Bound the error of the curvature along columns (n, m), with their pivots' (k, m)."""
        assert self.border is not None
        return np.asarray(self.errors @ moves**2 + self.border.errors @ of_pivots**2)

    def shift(self, amounts: Array | float, kept: Array) -> "csr_array":
        """Add `amounts` to the diagonal, and put the identity in the rows that are not `kept`."""
        matrix = self.matrix.copy()
        rows = np.repeat(np.arange(len(kept)), np.diff(matrix.indptr))
        matrix.data *= kept[rows] & kept[matrix.indices]
        matrix.data[rows == matrix.indices] += np.where(kept, amounts, 1)
        return matrix

    def factorise(self, amounts: Array | float, kept: Array) -> Factor | None:
        """Factorise the whole Hessian, changed as by `shift`, unless it is not definite."""
        base = self._factorise_inner(amounts, kept)
        if base is None or self.border is None:
            return base
        modes = self._find_modes(base, amounts, kept)
        if modes is None or not (modes.curvatures > 0).all():
            return None
        return CorrectedFactor(
            base, modes.vectors, modes.dual, modes.inner / np.sqrt(modes.curvatures)
        )

    def lower_border(self, margin: float) -> "UnitHessian":
        """Take `margin` times their errors from the pivots' diagonal, which `shift` leaves out."""
        if self.border is None:
            return self
        corner = self.border.corner - margin * np.diag(self.border.errors)
        return self._replace(border=self.border._replace(corner=corner))

    def find_border_modes(self, amounts: Array | float, kept: Array) -> BorderModes | None:
        """The modes that decide whether the Hessian is definite, if its sparse part is."""
        base = None if self.border is None else self._factorise_inner(amounts, kept)
        return None if base is None else self._find_modes(base, amounts, kept)

    def loosen(self, null: Array) -> "UnitHessian | None":
        """Move into the border some coordinates along which the sparse part is `null`.

        The k equalities can fix as many flat or downward directions. None if the border is full.
        """
        if self.border is None:
            return None
        follow, loose = self.border.follow, self.border.loose.copy()
        which, room = np.flatnonzero(null & ~loose), len(follow) - int(loose.sum())
        if not (which.size and room):
            return None
        loose[which[find_independent_columns(follow[:, which], room)]] = True
        return self._replace(border=self.border._replace(loose=loose))

    def _find_modes(self, base: Factor, amounts: Array | float, kept: Array) -> BorderModes | None:
        """The modes over all n coordinates. Those that are loose count among the `vectors`."""
        assert self.border is not None
        follow, cross, corner, _, loose = self.border
        own = np.flatnonzero(kept & loose)
        axes = np.zeros((len(kept), len(own)))
        axes[own, np.arange(len(own))] = 1
        columns = self.matrix @ axes + np.reshape(amounts, (-1, 1)) * axes
        border = Border(
            cross=np.hstack([cross, columns]),
            corner=np.block([[corner, cross[own].T], [cross[own], columns[own]]]),
            inner_rows=follow,
            border_rows=np.hstack([-np.eye(len(follow)), follow[:, own]]),
            inner=kept & ~loose,
        )
        if (modes := find_border_modes(base, border)) is None:
            return None
        of_pivots, of_loose = np.split(modes.border, [len(follow)])
        vectors, dual = np.hstack([modes.vectors, axes]), np.hstack([modes.dual, axes])
        return BorderModes(
            vectors, dual, modes.curvatures, modes.inner + axes @ of_loose, of_pivots
        )

    def _factorise_inner(self, amounts: Array | float, kept: Array) -> Factor | None:
        matrix = self.shift(amounts, kept & ~self.loose)
        if not self.sparse:
            return DenseFactor.of(matrix.toarray())
        factor = SparseFactor.of(matrix)
        return factor if (factor.diagonal > 0).all() else None


def find_long_rows(basis: "csr_array") -> Array:
    """Flag the parameters that move with many coordinates, whose variances take a solve each."""
    return np.diff(basis.indptr) > MAX_PIVOTED_LENGTH


def _prefers_sparse_factor(problem: Problem, matrix: "csr_array") -> bool:
    """Choose the cheaper factor from the pattern alone, and refuse it if it would not fit."""
    size, budget = matrix.shape[0], host_budget(problem)
    work, entries = min(MAX_WORK, size**3 / _DENSE_SPEED), size**2 / _DENSE_SHARE
    room = budget / _ENTRY_BYTES
    if not fills_in(matrix, work, min(entries, room)):
        return True
    if room < entries and not fills_in(matrix, work, entries):
        why = "That is for the sparse factor of their Hessian. "
        raise refusal(problem, f"{size:,} free parameters need over {format_bytes(budget)}", why)
    if (needed := _DENSE_MATRICES * 8 * size * len(problem.names)) > budget:
        why = "They are so entangled that a sparse factor of the Hessian would fill in. "
        raise refusal(problem, f"{size:,} free parameters need about {format_bytes(needed)}", why)
    return False
