"""A sparse factor L D L' of a symmetric matrix: its solves, variances, fill and corrections."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from jaxcov._linalg.arrays import (
    EPS,
    Array,
    Stream,
    find_independent_columns,
    irregular,
    run_starts,
    transposed,
)
from jaxcov._linalg.dense import DenseFactor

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
            roundings = EPS * np.abs(irregular(upper.shape[0], Stream.ZERO_PIVOTS))
            upper.setdiag(upper.diagonal() - roundings * abs(upper).max())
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
    found = []
    for values in _select_inverse(factors, rows, columns):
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


# Chosen entries of the inverse Z of L D L', at about the cost of the factorisation.
#
# Takahashi's recursion gives Z on the pattern of L, from the last column to the first. Here it
# takes a supernode at a time, so that its work is in matrix products. With w the supernode's
# columns, h the rows below them, T = L[w, w]^-1 and U = L[h, w] T,
#
#     Z[h, w] = -Z[h, h] U,        Z[w, w] = T' D[w]^-1 T - U' Z[h, w].
#
# The rows h all lie among the w and h of the parent supernode in the elimination tree. So each
# supernode hands a dense block of Z, its front, to its children. Supernodes of one depth do not
# depend on each other, and those of similar shape are padded and worked on as one stack.

_MAX_WIDTH = 64  # columns in a supernode: enough for fast products, and few enough zeros among them
_STACK_NUMBERS = 2**19  # in the fronts that are worked on together, so that they stay in cache


class _Supernodes(NamedTuple):
    """A partition of the columns into paths of the elimination tree, numbered in order of work.

    Attributes:
        of_column: The supernode of each column.
        place: Each column's place within its supernode.
        top: The last column of each supernode, whose rows in L are the supernode's rows h.
        parent: The column above `top` in the tree, or -1.
        depth: The number of supernodes above each.
        width: The number of its columns, padded.
        height: The number of its rows h, padded.
        keys: supernode * n + row for all the rows h, in ascending order.
        first_key: Where each supernode's rows begin in `keys`, and where the last ends.
    """

    of_column: Array
    place: Array
    top: Array
    parent: Array
    depth: Array
    width: Array
    height: Array
    keys: Array
    first_key: Array

    def locate(self, rows: Array, node: Array) -> Array:
        """Find the place of each row in the front of its supernode `node`: w first, and then h."""
        below = np.searchsorted(self.keys, node * len(self.place) + rows) - self.first_key[node]
        return np.where(self.of_column[rows] == node, self.place[rows], self.width[node] + below)

    def stacks(self) -> Iterator[slice]:
        """Yield runs of supernodes of one depth and shape, parents before their children."""
        kinds = (self.depth * (_MAX_WIDTH + 1) + self.width) * (self.height.max() + 1) + self.height
        for start, stop in pairwise(run_starts(kinds).tolist()):
            count = max(_STACK_NUMBERS // int(self.width[start] + self.height[start]) ** 2, 1)
            for first in range(start, stop, count):
                yield slice(first, min(first + count, stop))


def _select_inverse(factors: list[SparseFactor], rows: Array, columns: Array) -> Array:
    """Return Z[rows, columns], of shape (factors, len(rows)), for factors of one pattern.

    Each entry that is wanted is on the diagonal or in the pattern of L, whose indices are sorted.
    """
    pattern, layers = factors[0].lower, len(factors)
    nodes, size = _find_supernodes(pattern), pattern.shape[0]
    members, first_member = _group(nodes.of_column, len(nodes.top))
    wanted, first_wanted = _group(nodes.of_column[columns], len(nodes.top))
    parent = np.where(nodes.parent < 0, -1, nodes.of_column[nodes.parent])
    side = nodes.width + nodes.height

    # The fronts of one depth lie end to end in one array. A leaf's front is not kept.
    areas = np.where(np.isin(np.arange(len(side)), parent), side**2, 0)
    offset = np.append(0, np.cumsum(areas))
    first_of_depth = run_starts(nodes.depth)
    found = np.empty((layers, len(rows)))
    above = fronts = np.empty((layers, 0))
    for stack in nodes.stacks():
        depth, w, h = (int(part[stack.start]) for part in (nodes.depth, nodes.width, nodes.height))
        begin, count = first_of_depth[depth], stack.stop - stack.start
        if stack.start == begin:
            area = offset[first_of_depth[depth + 1]] - offset[begin]
            above, fronts = fronts, np.empty((layers, area))

        own = members[first_member[stack.start] : first_member[stack.stop]]
        pivots = np.zeros((layers, count, w))
        pivots[:, nodes.of_column[own] - stack.start, nodes.place[own]] = [
            1 / factor.diagonal[own] for factor in factors
        ]
        column, at = _expand(pattern.indptr, own)
        node = nodes.of_column[column]
        row = nodes.locate(pattern.indices[at], node)
        lower = np.zeros((layers, count * (w + h) * w))
        lower[:, ((node - stack.start) * (w + h) + row) * w + nodes.place[column]] = [
            factor.lower.data[at] for factor in factors
        ]

        front = np.empty((layers, count, w + h, w + h))
        if h:
            node, at = _expand(nodes.first_key, np.arange(stack.start, stack.stop))
            places = np.zeros((count, h), dtype=np.int64)  # padding meets only zeros of L
            places[node - stack.start, at - nodes.first_key[node]] = nodes.locate(
                nodes.keys[at] % size, parent[node]
            )
            corner = offset[parent[stack]] - offset[first_of_depth[depth - 1]]
            starts = corner[:, None] + places * side[parent[stack], None]
            front[..., w:, w:] = above.take(starts[:, :, None] + places[:, None, :], axis=1)
        _complete_front(front, lower.reshape(layers, count, w + h, w), pivots)

        kept = areas[stack] > 0
        span = slice(offset[stack.start] - offset[begin], offset[stack.stop] - offset[begin])
        fronts[:, span] = (front if kept.all() else front[:, kept]).reshape(layers, -1)
        which = wanted[first_wanted[stack.start] : first_wanted[stack.stop]]
        node = nodes.of_column[columns[which]]
        row = nodes.locate(rows[which], node)
        found[:, which] = front[:, node - stack.start, row, nodes.place[columns[which]]]
    return found


def _complete_front(front: Array, lower: Array, pivots: Array) -> None:
    """Fill in fronts that hold only Z[h, h], given L[w and h, w] and the reciprocals of D[w]."""
    w = lower.shape[-1]
    # LU would exchange the rows of a lower triangle, but not those of an upper one.
    inverse = transposed(np.linalg.inv(transposed(lower[..., :w, :]) + np.eye(w)))
    multipliers = lower[..., w:, :] @ inverse
    below = -(front[..., w:, w:] @ multipliers)
    own = transposed(inverse) * pivots[..., None, :] @ inverse - transposed(multipliers) @ below
    front[..., :w, :w] = (own + transposed(own)) / 2
    front[..., w:, :w], front[..., :w, w:] = below, transposed(below)


def _find_supernodes(pattern: "csc_array") -> _Supernodes:
    """Join each column to its child with the longest column, and cut the paths that result.

    The rows of a column lie among its parent's, so any path of the tree can be a supernode if
    some zeros are stored. The child with the most rows adds the fewest.
    """
    size, counts = pattern.shape[0], np.diff(pattern.indptr).astype(np.int64)
    children = np.flatnonzero(counts)
    parents = np.full(size, -1)
    parents[children] = pattern.indices[pattern.indptr[children]]
    best = np.full(size, -1)
    np.maximum.at(best, parents[children], counts[children] * size + children)
    chosen = np.where(best < 0, -1, best % size)
    place = _climb(chosen)[1] % _MAX_WIDTH
    joined = np.full(size, -1)
    joined[chosen[place > 0]] = np.flatnonzero(place > 0)
    top_of_column = _climb(joined)[0]

    top = np.flatnonzero(joined < 0)
    number = np.searchsorted(top, top_of_column)
    depth = _climb(np.where(parents[top] < 0, -1, number[parents[top]]))[1]
    width, height = _pad(place[top] + 1), _pad(counts[top])
    order = np.lexsort((height, width, depth))
    top, of_column = top[order], np.argsort(order)[number]
    column, at = _expand(pattern.indptr, top)
    return _Supernodes(
        of_column=of_column,
        place=place,
        top=top,
        parent=parents[top],
        depth=depth[order],
        width=width[order],
        height=height[order],
        keys=of_column[column] * size + pattern.indices[at],
        first_key=np.append(0, np.cumsum(counts[top])),
    )


def _climb(links: Array) -> tuple[Array, Array]:
    """Follow links until -1, by pointer doubling. Return where each chain ends, and its length."""
    end, length = np.where(links < 0, np.arange(len(links)), links), (links >= 0).astype(np.int64)
    while (further := length[end]).any():
        end, length = end[end], length + further
    return end, length


def _pad(sizes: Array) -> Array:
    """Round up to three significant bits, which wastes under a quarter and leaves few shapes."""
    unit = 2 ** np.maximum(np.frexp(sizes)[1].astype(np.int64) - 3, 0)
    return -(-sizes // unit) * unit


def _group(labels: Array, count: int) -> tuple[Array, Array]:
    """Return the positions in order of their labels, and where each label begins among them."""
    sizes = np.bincount(labels, minlength=count)
    return np.argsort(labels, kind="stable"), np.append(0, np.cumsum(sizes))


def _expand(starts: Array, which: Array) -> tuple[Array, Array]:
    """List the positions from `starts[i]` to `starts[i + 1]` for each i of `which`, with its i."""
    counts = starts[which + 1] - starts[which]
    shifts = starts[which] - (np.cumsum(counts) - counts)
    return np.repeat(which, counts), np.arange(counts.sum()) + np.repeat(shifts, counts)


# A triangular factor that is changed on a few directions: soft modes, or long equalities.

_ITERATIONS = 2  # of the subspace, before the last solve; soft modes are well separated
_PASSES = 2  # of orthonormalisation; the second removes the rounding that a soft mode leaves


@dataclass(frozen=True)
class CorrectedFactor:
    """The covariance M^-1 - V V' + U U', which is S M^-1 S' for S = I + (U - V) V' M.

    Attributes:
        base: The factor of M.
        vectors: V, (n, k), with V' M V = I.
        dual: M V.
        replacement: U, (n, k). A draw's standard normal components along V go along U instead.
    """

    base: "Factor"
    vectors: Array
    dual: Array
    replacement: Array

    def apply_inverse_root(self, white: Array) -> Array:
        """Multiply columns by an F for which F F' is the covariance."""
        plain = self.base.apply_inverse_root(white)
        return plain + (self.replacement - self.vectors) @ (self.dual.T @ plain)

    def solve(self, columns: Array) -> Array:
        """Multiply columns by the covariance.

        The part along V is projected out on both sides of the solve. Subtracting V V' afterwards
        would square the cancellation.
        """
        rest = self.base.solve(columns - self.dual @ (self.vectors.T @ columns))
        rest -= self.vectors @ (self.dual.T @ rest)
        return rest + self.replacement @ (self.replacement.T @ columns)

    def merge(self, basis: "csr_array") -> tuple[SparseFactor | DenseFactor, "csr_array"]:
        """Return a plain factor and a basis that give the same covariance B S M^-1 S' B'.

        With S = I + X Y', a sparse factor gains the coordinates y = Y'z. Their pivots are infinite,
        since y has no variance of its own once z is given. Then B S z = B z + B X y.
        """
        from scipy import sparse

        base, change, dual = self._unfold()
        if isinstance(base, DenseFactor):
            return DenseFactor(base.inverse + change @ (dual.T @ base.inverse)), basis
        size, count = dual.shape
        links = sparse.csc_array(-dual[base.order])
        blocks = [[sparse.csc_array((count, count)), None], [links, base.lower]]
        factor = SparseFactor(
            sparse.block_array(blocks, format="csc"),
            np.append(np.full(count, np.inf), base.diagonal),
            np.append(size + np.arange(count), base.order),
        )
        return factor, sparse.hstack([basis, sparse.csr_array(basis @ change)], format="csr")

    def _unfold(self) -> tuple[SparseFactor | DenseFactor, Array, Array]:
        """Return the innermost factor, and X and Y for all its corrections as one I + X Y'."""
        change = self.replacement - self.vectors
        if not isinstance(self.base, CorrectedFactor):
            return self.base, change, self.dual
        base, first_change, first_dual = self.base._unfold()
        dual = self.dual + first_dual @ (first_change.T @ self.dual)
        return base, np.hstack([first_change, change]), np.hstack([first_dual, dual])


Factor: TypeAlias = SparseFactor | DenseFactor | CorrectedFactor


def find_variances(factors: list[Factor], basis: "csr_array", long: Array) -> Array:
    """Return the diagonal of B C B' for covariances C whose sparse factors have one pattern.

    The `long` rows of B are left out of that pattern, and take a solve each.
    """
    bases = [own.base if isinstance(own, CorrectedFactor) else own for own in factors]
    short, rows = basis[~long], basis[long].toarray().T
    found = np.zeros((len(factors), len(long)))
    if sparse := [own for own in bases if isinstance(own, SparseFactor)]:
        found[:, ~long] = variances(sparse, short)
    for own, base, factor in zip(found, bases, factors):
        if isinstance(base, DenseFactor):
            root = short @ base.inverse
            own[~long] = np.einsum("ij,ij->i", root, root)
        if isinstance(factor, CorrectedFactor):
            own[~long] += np.sum((short @ factor.replacement) ** 2, axis=1)
            own[~long] -= np.sum((short @ factor.vectors) ** 2, axis=1)
        if long.any():
            own[long] = np.sum(rows * factor.solve(rows), axis=0)
    return found.clip(0)


def find_soft_subspace(factor: Factor, weights: Array, count: int) -> tuple[Array, Array, Array]:
    """Solve W v = t M v for the `count` largest t, by subspace iteration. W is diag(`weights`).

    Returns t in descending order, V with V' M V = I, and M V. The last is the right-hand side that
    gave V, since a product with an ill-conditioned M would lose every digit.
    """
    from scipy.linalg import eigh

    root = np.sqrt(weights)[:, None]
    dual = root * np.random.default_rng(0).standard_normal((len(weights), count))
    for _ in range(_ITERATIONS):
        dual = root * np.linalg.qr(root * factor.solve(dual))[0]
    vectors = factor.solve(dual)
    lengths = np.sqrt(np.sum(vectors * dual, axis=0))
    vectors, dual = vectors / lengths, dual / lengths
    values, rotation = eigh((root * vectors).T @ (root * vectors), vectors.T @ dual)
    return values[::-1].clip(0), vectors @ rotation[:, ::-1], dual @ rotation[:, ::-1]


class Border(NamedTuple):
    """What k long equalities add to a sparse matrix H. The whole is H + C F + F'C' + F'E F.

    That is dense, but only through the pivots: the parameters that the equalities are solved for,
    which follow all n coordinates. They form a border of H, and cost a few solves with its factor.

    Attributes:
        follow: F (k, n), the pivots' moves for a unit move of each coordinate. Usually k is zero.
        cross: C (n, k), the elements between coordinates and pivots.
        corner: E (k, k), those among the pivots.
        errors: A diagonal (k,) that exceeds the pivots' share of the errors.
        loose: Coordinates (n,) that join the border, since only the equalities hold them.
    """

    follow: Array
    cross: Array
    corner: Array
    errors: Array
    loose: Array

    def times(self, moves: Array) -> Array:
        """Multiply a vector or columns by the border's part of the matrix."""
        pivots = self.follow @ moves
        return self.cross @ pivots + self.follow.T @ (self.cross.T @ moves + self.corner @ pivots)

    def loosen(self, null: Array) -> "Border | None":
        """Take in some coordinates along which H is `null`, or return None if there is no room.

        The k equalities can fix as many flat or downward directions.
        """
        loose = self.loose.copy()
        which, room = np.flatnonzero(null & ~loose), len(self.follow) - int(loose.sum())
        if not (which.size and room):
            return None
        loose[which[find_independent_columns(self.follow[:, which], room)]] = True
        return self._replace(loose=loose)

    def diagonalise(
        self, factor: Factor, matrix: "csr_array", kept: Array
    ) -> tuple[CorrectedFactor, Array] | None:
        """Find the few directions that decide whether the whole is definite over `kept`.

        Let y be the kept coordinates that are not loose, M their block of `matrix`, with this
        `factor`, and z the pivots and the loose ones. The form is y'My + 2 y'Cz + z'Ez, under
        equalities A y + G z = 0. Substituting y = w - M^-1 C z separates it into

            w'Mw + z'Sz,  with the Schur complement S = E - C' M^-1 C.

        Write w = r + V a, where V spans M^-1 A' and V'MV = I, and r is M-orthogonal to V. Then
        A r = 0, so r is free and has the covariance M^-1 - V V', as in kriging. What is left is the
        small form a'a + z'Sz, on the null space of the equalities in (a, z).

        Returns:
            A factor whose `replacement` is the eigenvectors of that form, and its eigenvalues.
            None if M is so near to singular that the solves fail.
        """
        from scipy.linalg import block_diag

        count, inner, own = len(self.follow), kept & ~self.loose, np.flatnonzero(kept & self.loose)
        rows, axes = self.follow * inner, 1.0 * (np.arange(len(kept))[:, None] == own)
        dual = np.zeros((len(inner), min(count, int(inner.sum()))))
        dual[inner] = np.linalg.qr(rows[:, inner].T)[0]
        for _ in range(_PASSES):
            vectors = factor.solve(dual)
            squares, rotation = np.linalg.eigh(dual.T @ vectors)
            if not (squares > 0).all():
                return None
            vectors, dual = (each @ rotation / np.sqrt(squares) for each in (vectors, dual))

        columns = matrix @ axes
        cross = np.hstack([self.cross, columns]) * inner[:, None]
        corner = np.block([[self.corner, self.cross[own].T], [self.cross[own], columns[own]]])
        responses, of_border = factor.solve(cross), np.hstack([-np.eye(count), self.follow[:, own]])
        equalities = np.hstack([rows @ vectors, of_border - rows @ responses])
        feasible = np.linalg.qr(equalities.T, mode="complete")[0][:, count:]
        form = block_diag(np.eye(dual.shape[1]), corner - cross.T @ responses)
        curvatures, rotation = np.linalg.eigh(feasible.T @ form @ feasible)
        a, z = np.split(feasible @ rotation, [dual.shape[1]])
        modes = vectors @ a - responses @ z + axes @ z[count:]
        vectors, dual = np.hstack([vectors, axes]), np.hstack([dual, axes])
        return CorrectedFactor(factor, vectors, dual, modes), curvatures
