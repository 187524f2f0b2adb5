"""A triangular factor that is changed on a few directions: soft modes, or long equalities."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from jaxcov._linalg.arrays import Array, find_independent_columns
from jaxcov._linalg.dense import DenseFactor
from jaxcov._linalg.sparse import SparseFactor, variances

if TYPE_CHECKING:
    from scipy.sparse import csr_array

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
