"""A large sparse Hessian with a unit diagonal, a bound on its errors, and its factors."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcov._covariance.factorisation.cholesky import ROUNDING
from jaxcov._derivatives.differences.ladder import COVERAGE
from jaxcov._derivatives.sparsity.estimate import SparseEstimate
from jaxcov._derivatives.sparsity.values import NoStructure
from jaxcov._evaluation.memory import format_bytes, host_budget
from jaxcov._linalg.arrays import Array
from jaxcov._linalg.dense import DenseFactor
from jaxcov._linalg.fill import MAX_WORK, fills_in
from jaxcov._linalg.low_rank import Factor
from jaxcov._linalg.sparse import SparseFactor, on_pattern
from jaxcov._problem.chart import Chart, ConstrainedChart
from jaxcov._problem.problem import Problem

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_DENSE_MATRICES = 4  # alive at once with a dense factor: it, a copy, the Hessian and a spare
_DENSE_SPEED = 100  # n^3 over this is the sparse work that takes as long as a dense factor
_DENSE_SHARE = 20  # a factor with more than one entry in this many is as good as dense
_ENTRY_BYTES = 100  # for each entry of a sparse factor, with its copies and its inverse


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

    @classmethod
    def of(
        cls, estimate: SparseEstimate, problem: Problem, sparse: bool | None = None
    ) -> "UnitHessian":
        """Raises `NoStructure` if `sparse` is not given, and neither kind of factor would fit."""
        from scipy.sparse import diags_array

        matrix, truncation, noise = (
            estimate.matrix(elements, estimate.scale)
            for elements in (estimate.values, estimate.truncation, estimate.noise)
        )
        # 2 |a b| <= t a^2 + b^2 / t for any t. These weights spare the rows of shared parameters.
        weights = np.sqrt(np.diff(matrix.indptr))
        systematic = (truncation + ROUNDING * abs(matrix)) @ weights / weights + ROUNDING
        units = estimate.steps / estimate.scale
        basis = (sparse_basis(problem.chart) @ diags_array(units)).tocsr()
        # The variance of a parameter needs the covariances of the coordinates that move it.
        matrix = on_pattern(matrix, abs(basis).T @ abs(basis))
        return cls(
            matrix=matrix,
            errors=systematic + COVERAGE * (noise @ weights) / weights,
            systematic=systematic,
            noise=noise**2 @ weights / weights,
            slope=estimate.slope / estimate.scale,
            slope_error=estimate.slope_error / estimate.scale,
            units=units,
            basis=basis,
            sparse=_prefers_sparse_factor(problem, matrix) if sparse is None else sparse,
        )

    @property
    def resolved_slope(self) -> Array:
        """The gradient, with zero for the components that are within their error."""
        return np.where(np.abs(self.slope) > self.slope_error, self.slope, 0)

    def shift(self, amounts: Array | float, kept: Array) -> "csr_array":
        """Add `amounts` to the diagonal, and put the identity in the rows that are not `kept`."""
        matrix = self.matrix.copy()
        rows = np.repeat(np.arange(len(kept)), np.diff(matrix.indptr))
        matrix.data *= kept[rows] & kept[matrix.indices]
        matrix.data[rows == matrix.indices] += np.where(kept, amounts, 1)
        return matrix

    def factorise(self, amounts: Array | float, kept: Array) -> Factor | None:
        """Factorise `shift(amounts, kept)`. Returns None unless that is positive definite."""
        matrix = self.shift(amounts, kept)
        if not self.sparse:
            return DenseFactor.of(matrix.toarray())
        factor = SparseFactor.of(matrix)
        return factor if (factor.diagonal > 0).all() else None


def sparse_basis(chart: Chart) -> "csr_array":
    """Return the matrix (parameters, n) that turns moves of the coordinates into parameters."""
    from scipy.sparse import eye_array

    if isinstance(chart, ConstrainedChart):
        return chart.basis
    return eye_array(chart.offset.shape[1], format="csc")[:, chart.free].tocsr()


def _prefers_sparse_factor(problem: Problem, matrix: "csr_array") -> bool:
    size, budget = matrix.shape[0], host_budget(problem)
    dense_bytes = _DENSE_MATRICES * 8 * size * len(problem.names)
    entries = budget / _ENTRY_BYTES
    if dense_bytes <= budget:
        work = min(MAX_WORK, size**3 / _DENSE_SPEED)
        return not fills_in(matrix, work, min(entries, size**2 / _DENSE_SHARE))
    # A dense block of k rows has k^2 / 2 entries, and takes k^3 / 3 multiplications.
    if fills_in(matrix, min(MAX_WORK, (2 * entries) ** 1.5 / 3), entries):
        raise NoStructure(
            "its parameters are so entangled that a sparse factor of the Hessian would fill in, "
            f"and a dense one needs {format_bytes(dense_bytes)}"
        )
    return True
