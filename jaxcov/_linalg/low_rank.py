"""A triangular factor whose inverse is replaced on a few directions."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._linalg.dense import DenseFactor
from jaxcov._linalg.sparse import SparseFactor

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_ITERATIONS = 2  # of the subspace, before the last solve; soft modes are well separated


@dataclass(frozen=True)
class CorrectedFactor:
    """The covariance M^-1 + V (R R' - I) V', which is S M^-1 S' for S = I + V (R - I) V' M.

    Attributes:
        base: The factor of M.
        vectors: V, (n, k), with V' M V = I.
        dual: M V.
        root: R, (k, k). R R' is the covariance of the components along V.
    """

    base: SparseFactor | DenseFactor
    vectors: Array
    dual: Array
    root: Array

    @property
    def _change(self) -> Array:
        return self.vectors @ (self.root - np.eye(len(self.root)))

    def apply_inverse_root(self, white: Array) -> Array:
        """Multiply columns by an F for which F F' is the covariance."""
        plain = self.base.apply_inverse_root(white)
        return plain + self._change @ (self.dual.T @ plain)

    def solve(self, columns: Array) -> Array:
        """Multiply columns by the covariance."""
        change = self.root @ self.root.T - np.eye(len(self.root))
        return self.base.solve(columns) + self.vectors @ (change @ (self.vectors.T @ columns))

    def merge(self, basis: "csr_array") -> tuple[SparseFactor | DenseFactor, "csr_array"]:
        """Return a plain factor and a basis that give the same covariance B S M^-1 S' B'.

        A sparse factor gains k coordinates y = V' M z. Their pivots are infinite, since y has no
        variance of its own once z is given. Then B S z = B z + B V (R - I) y.
        """
        from scipy import sparse

        if isinstance(self.base, DenseFactor):
            return DenseFactor(self.apply_inverse_root(np.eye(len(self.dual)))), basis
        (size, count), base = self.dual.shape, self.base
        links = sparse.csc_array(-self.dual[base.order])
        blocks = [[sparse.csc_array((count, count)), None], [links, base.lower]]
        factor = SparseFactor(
            sparse.block_array(blocks, format="csc"),
            np.append(np.full(count, np.inf), base.diagonal),
            np.append(size + np.arange(count), base.order),
        )
        return factor, sparse.hstack([basis, sparse.csr_array(basis @ self._change)], format="csr")


def find_soft_subspace(
    factor: SparseFactor | DenseFactor, weights: Array, count: int
) -> tuple[Array, Array, Array]:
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
