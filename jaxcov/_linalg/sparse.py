"""A sparse factor L D L', and the entries of the inverse that lie on its pattern."""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array, irregular

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array

_POWER_STEPS = 10  # enough for a factor of two, though the start has 1e-3 of the eigenvector


class SparseFactor(NamedTuple):
    """`matrix[order][:, order]` is (I + `lower`) diag(`diagonal`) (I + `lower`)'."""

    lower: "csc_array"
    diagonal: Array
    order: Array

    @classmethod
    def of(cls, matrix: "csr_array") -> "SparseFactor":
        """Zeros that are stored count as entries, so matrices of one pattern share one order."""
        import qdldl
        from scipy import sparse

        upper = sparse.csc_matrix(sparse.triu(matrix, format="csc"))
        lower, diagonal, order = qdldl.Solver(upper, upper=True).factors()
        return cls(sparse.csc_array(lower).sorted_indices(), diagonal, order)

    @property
    def pivots(self) -> Array:
        """The diagonal, in the order of the matrix."""
        return self.diagonal[np.argsort(self.order)]

    def matrix(self) -> "csr_array":
        from scipy.sparse import diags_array, eye_array

        whole = (self.lower + eye_array(len(self.order))).tocsr()[np.argsort(self.order)]
        return (whole @ diags_array(self.diagonal) @ whole.T).tocsr()

    def coloured(self, white: Array) -> Array:
        """F times these columns, where F F' is the inverse of the matrix."""
        solved = _solve_unit(self.lower.T, white / np.sqrt(self.diagonal)[:, None], lower=False)
        return solved[np.argsort(self.order)]

    def solve(self, columns: Array) -> Array:
        solved = _solve_unit(self.lower, columns[self.order], lower=True)
        return self.coloured(solved / np.sqrt(self.diagonal)[:, None])


def _solve_unit(triangle: "csc_array | csr_array", columns: Array, lower: bool) -> Array:
    from scipy.sparse import eye_array
    from scipy.sparse.linalg import spsolve_triangular

    whole = triangle + eye_array(len(columns), format=triangle.format)
    return spsolve_triangular(whole, columns, lower=lower, unit_diagonal=True, overwrite_A=True)


def on_pattern(matrix: "csr_array", other: "csr_array") -> "csr_array":
    """`matrix`, with stored zeros wherever only `other` has an entry."""
    from scipy.sparse import csr_array

    own, more = matrix.tocoo(), other.tocoo()
    places = np.concatenate([own.row, more.row]), np.concatenate([own.col, more.col])
    return csr_array((np.concatenate([own.data, np.zeros(more.nnz)]), places), shape=matrix.shape)


def largest_eigenvalue(times: Callable[[Array], Array], size: int) -> float:
    """Of the matrix by which `times` multiplies a column, from below, by power iteration."""
    vector = irregular((size, 1), 40)
    for _ in range(_POWER_STEPS):
        vector = times(vector / np.linalg.norm(vector))
    return float(np.linalg.norm(vector))


def variances(factors: list[SparseFactor], basis: "csr_array") -> Array:
    """The diagonal of B M^-1 B' for matrices M of one pattern, which includes that of B' B."""
    from scipy.sparse import csc_array, diags_array

    pattern, _, order = factors[0]
    basis, found = basis[:, order], []
    for diagonal, below in zip(*_selected_inverses(factors)):
        lower = csc_array((below, pattern.indices, pattern.indptr), shape=pattern.shape)
        found.append((basis @ (2 * lower + diags_array(diagonal)) * basis).sum(axis=1))
    return np.array(found)


def _selected_inverses(factors: list[SparseFactor]) -> tuple[Array, Array]:
    """For each factor, the inverse Z on the diagonal and on the pattern of L, after Takahashi.

    With s the rows of column j of L, Z[s, j] = -Z[s, s] L[s, j] and Z[j, j] = 1 / D[j] -
    L[s, j]' Z[s, j]. The first of s is the parent of j, and the rest are among the parent's own
    rows. So each column hands a dense block, its front, to its children.
    """
    pattern = factors[0].lower
    starts, rows, size = pattern.indptr.tolist(), pattern.indices, pattern.shape[0]
    entries = np.array([factor.lower.data for factor in factors])[..., None]
    diagonal = 1 / np.array([factor.diagonal for factor in factors])
    below = np.empty(entries.shape[:2])
    counts = np.diff(pattern.indptr)
    parents = np.full(size, -1)
    parents[counts > 0] = rows[pattern.indptr[:-1][counts > 0]]
    # Where each row of a column lies in its parent's front, of which the parent is row 0.
    keys = np.repeat(np.arange(size), counts) * size + rows
    inherited = np.repeat(parents, counts)
    places = np.searchsorted(keys, inherited * size + rows) - pattern.indptr[inherited] + 1
    places[rows == inherited] = 0
    children: list[list[int]] = [[] for _ in range(size + 1)]
    for column, parent in enumerate(parents.tolist()):
        children[parent].append(column)

    waiting = [(root, np.empty((len(factors), 0, 0))) for root in children[-1]]
    while waiting:
        column, front = waiting.pop()
        own = slice(starts[column], starts[column + 1])
        block = front.take(places[own], axis=1).take(places[own], axis=2)
        below[:, own] = found = -(block @ entries[:, own])[..., 0]
        diagonal[:, column] -= (found[:, None] @ entries[:, own])[:, 0, 0]
        if children[column]:
            front = np.empty((len(factors), found.shape[1] + 1, found.shape[1] + 1))
            front[:, 0, 0], front[:, 1:, 1:] = diagonal[:, column], block
            front[:, 0, 1:] = front[:, 1:, 0] = found
            waiting += [(child, front) for child in children[column]]
    return diagonal, below
