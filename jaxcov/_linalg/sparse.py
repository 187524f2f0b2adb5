"""A sparse factor L D L' of a symmetric matrix: solves, draws, variances, and its fill."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from jaxcov._linalg.arrays import EPS, Array, Stream, irregular
from jaxcov._linalg.selected_inverse import select_inverse

if TYPE_CHECKING:
    from scipy.sparse import csc_array, csr_array

_POWER_STEPS = 10  # enough for a factor of two, though the start has 1e-3 of the eigenvector

MAX_WORK = 2e11  # multiplications in a sparse factor, which then takes a few minutes

_MAX_LINKS = 2e7  # entries of a pattern under elimination; beyond this the forecast is too dear
_DENSE_ROW = 10  # times the root of the size; as in AMD, such rows are eliminated last
_LOW_DEGREE = 0.5  # the quantile of the degrees below which a row may go in this round
_MAX_ROUNDS = 2000  # a band takes some tens of rounds for each diagonal
# Nested dissection of a k by k lattice takes about 10 k^3 multiplications, and leaves about
# 8 log2(k) entries in a column (George, 1973). Minimum degree takes up to twice the work.
_DISSECTION_WORK, _DISSECTION_ENTRIES = 10, 8
_SEPARATOR_ENTRIES = 5  # times the square of the widest separator, which dominates in a solid


@dataclass(frozen=True, eq=False)
class SparseFactor:
    """`matrix[order][:, order]` is (I + `lower`) diag(`diagonal`) (I + `lower`)'."""

    lower: "csc_array"
    diagonal: Array
    order: Array

    @classmethod
    def of(cls, matrix: "csr_array") -> "SparseFactor":
        """Factorise in an approximate minimum degree order, with no pivoting.

        Zeros that are stored count as entries, so matrices of one pattern share one order.
        """
        import qdldl
        from scipy import sparse

        upper = sparse.csc_matrix(sparse.triu(matrix, format="csc"))
        try:
            solver = qdldl.Solver(upper, upper=True)
        except RuntimeError:  # a pivot is exactly zero, so make it negative by a rounding
            diagonal = upper.diagonal()
            upper.setdiag(
                diagonal
                - EPS * np.abs(irregular(len(diagonal), Stream.ZERO_PIVOTS)) * abs(upper).max()
            )
            solver = qdldl.Solver(upper, upper=True)
        lower, diagonal, order = solver.factors()
        lower = sparse.csc_array(lower)
        lower.sort_indices()
        return cls(lower, diagonal, order)

    @property
    def pivots(self) -> Array:
        """The diagonal, in the order of the matrix."""
        return self.diagonal[np.argsort(self.order)]

    def matrix(self) -> "csr_array":
        """Multiply the factors out again."""
        from scipy.sparse import diags_array

        whole = self._unit_lower.tocsr()[np.argsort(self.order)]
        return (whole @ diags_array(self.diagonal) @ whole.T).tocsr()

    def apply_inverse_root(self, white: Array) -> Array:
        """Multiply columns (n, k) by an F for which F F' is the inverse of the matrix."""
        return self._solve_upper(white / np.sqrt(self.diagonal)[:, None])

    def solve(self, columns: Array) -> Array:
        """Multiply columns (n, k) by the inverse of the matrix."""
        solved = _solve_unit(self._unit_lower, columns[self.order], lower=True)
        return self._solve_upper(solved / self.diagonal[:, None])

    def _solve_upper(self, columns: Array) -> Array:
        solved = np.empty(columns.shape)
        solved[self.order] = _solve_unit(self._unit_lower.T, columns, lower=False)
        return solved

    @cached_property
    def _unit_lower(self) -> "csc_array":
        from scipy.sparse import eye_array

        return self.lower + eye_array(len(self.order), format="csc")


def _solve_unit(triangle: "csc_array | csr_array", columns: Array, lower: bool) -> Array:
    from scipy.sparse.linalg import spsolve_triangular

    # SciPy overwrites only the diagonal, which it takes to be one in any case.
    return spsolve_triangular(triangle, columns, lower=lower, unit_diagonal=True, overwrite_A=True)


def on_pattern(matrix: "csr_array", other: "csr_array") -> "csr_array":
    """`matrix`, with stored zeros wherever only `other` has an entry."""
    return add_on_pattern(matrix, 0.0 * other)


def add_on_pattern(matrix: "csr_array", other: "csr_array") -> "csr_array":
    """Add two sparse matrices, and keep their stored zeros, on which a factor's order relies."""
    from scipy.sparse import csr_array

    own, more = matrix.tocoo(), other.tocoo()
    places = np.concatenate([own.row, more.row]), np.concatenate([own.col, more.col])
    return csr_array((np.concatenate([own.data, more.data]), places), shape=matrix.shape)


def largest_eigenvalue(times: Callable[[Array], Array], size: int) -> float:
    """Of the matrix by which `times` multiplies a column, from below, by power iteration."""
    vector = irregular((size, 1), Stream.POWER_START)
    for _ in range(_POWER_STEPS):
        vector = times(vector / np.linalg.norm(vector))
    return float(np.linalg.norm(vector))


def variances(factors: list[SparseFactor], basis: "csr_array") -> Array:
    """Return the diagonal of B M^-1 B' for matrices M of one pattern, which includes B'B's."""
    from scipy.sparse import csr_array, tril

    basis = basis[:, factors[0].order]
    needed = tril(abs(basis).T @ abs(basis), format="coo")
    rows, columns = needed.row.astype(np.int64), needed.col.astype(np.int64)
    entries, diagonals = [own.lower.data for own in factors], [own.diagonal for own in factors]
    found = []
    for values in select_inverse(factors[0].lower, entries, diagonals, rows, columns):
        both_sides = np.where(rows == columns, values, 2 * values)
        triangle = csr_array((both_sides, (rows, columns)), shape=needed.shape)
        found.append((basis @ triangle * basis).sum(axis=1))
    return np.array(found)


def fills_in(matrix: "csr_array", max_work: float, max_entries: float) -> bool:
    """Tell whether the factor would take more multiplications, or hold more entries, than these.

    Bands and meshes are judged at once from their bandwidth. Trees and panels have a wide band
    and yet little fill, so elimination is also played out on the pattern: each round removes rows
    of low degree, no two of them neighbours, and joins the neighbours of each.
    """
    graph = matrix.copy()
    graph.data = np.ones(graph.nnz, dtype=bool)
    thin = np.diff(graph.indptr) <= _DENSE_ROW * np.sqrt(graph.shape[0])
    graph, dense = graph[thin][:, thin], int(np.sum(~thin))
    generator, work = np.random.default_rng(0), 0.0
    for rounds in range(_MAX_ROUNDS):
        size = graph.shape[0]
        if work + (size + dense) ** 3 / 3 <= max_work:
            return False
        if rounds.bit_count() <= 1:  # at first, and then ever more seldom
            more_work, entries = _forecast_from_bandwidth(graph, dense)
            if work + more_work <= max_work and entries <= max_entries:
                return False
        if not size or work > max_work or graph.nnz > min(max_entries, _MAX_LINKS):
            break
        degree = np.diff(graph.indptr)  # with the diagonal
        rank = degree + generator.random(size)
        lowest = rank == np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
        going = lowest & (degree <= np.quantile(degree, _LOW_DEGREE))
        work += np.sum((degree[going] + dense - 1.0) ** 2)
        links = graph[going][:, ~going]
        graph = graph[~going][:, ~going] + links.T.tocsr() @ links
    return True


def _forecast_from_bandwidth(graph: "csr_array", dense: int) -> tuple[float, float]:
    """Estimate the work and entries of a factor that has so many `dense` rows beside `graph`.

    In the reverse Cuthill-McKee order, the band at each row is a separator of the graph. Filling
    the band bounds the cost, and dissecting it by such separators usually costs far less.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size, work, entries = graph.shape[0], 0.0, 0.0
    if graph.nnz:
        place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
        widths = 1.0 * place - np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
        widest = widths.max()
        work = min(np.sum(widths**2), _DISSECTION_WORK * (widths.sum() + widest**3))
        dissected = _DISSECTION_ENTRIES * np.log2(widths + 1).sum()
        entries = min(widths.sum(), dissected + _SEPARATOR_ENTRIES * widest**2)
    work += 2 * dense * entries + size * dense**2 + dense**3 / 3
    return float(work), float(entries + size * dense + dense**2 / 2)
