"""A covariance too large to hold, kept as a sparse factor of the Hessian."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from jaxcov._covariance.result.base import frozen
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._covariance.result.factor import CovarianceFactor, fill_missing
from jaxcov._linalg.arrays import BLOCK_NUMBERS, Array
from jaxcov._linalg.dense import find_square_root
from jaxcov._linalg.sparse import SparseFactor

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_COPIES = 3  # of a dense array that are alive while it is computed


class SparseCovarianceFactor(NamedTuple):
    """As `CovarianceFactor`, for the covariance B M^-1 B', with `basis` B and the M of `triangle`.

    With `scores` S it is B M^-1 S'S M^-1 B'. `flat` and `downhill` are a few mixtures of all such
    directions. `room` is the bytes that a dense array made from this one may take.
    """

    triangle: SparseFactor
    basis: "csr_array"
    scores: "csr_array | None"
    variances: Array
    flat: Array
    downhill: Array
    null_error: Array
    fill_value: Array
    room: int

    @classmethod
    def empty(cls, fill_value: Array, coordinates: int, room: int) -> "SparseCovarianceFactor":
        """The factor of parameters of which none has a variance."""
        from scipy.sparse import csc_array, csr_array

        square, none, zeros = (
            (coordinates, coordinates),
            np.zeros((len(fill_value), 0)),
            np.zeros(len(fill_value)),
        )
        identity = SparseFactor(csc_array(square), np.ones(coordinates), np.arange(coordinates))
        basis = csr_array((len(fill_value), coordinates))
        return cls(identity, basis, None, zeros, none, none, zeros, fill_value, room)

    @property
    def has_variance(self) -> Array:
        return np.asarray(self.fill_value == 0)

    @property
    def block_rows(self) -> int:
        """How many vectors of all the parameters to work on at once."""
        return max(min(BLOCK_NUMBERS, self.room // (8 * _COPIES)) // len(self.fill_value), 1)

    @property
    def factor(self) -> Array:
        size = self.basis.shape[1]
        if self.scores is not None:
            return self.rows(np.arange(len(self.fill_value))).factor
        self.require(len(self.fill_value), size)
        return self.basis @ self.triangle.apply_inverse_root(np.eye(size))

    @property
    def cov(self) -> Array:
        return fill_missing(self._gram(self.basis), self.variances, self.fill_value)

    def rows(self, which: Array) -> CovarianceFactor:
        gram = self._gram(self.basis[which])
        return self._without_variances.rows(which)._replace(factor=find_square_root(gram))

    def transform(self, jacobian: Array, error: Array) -> CovarianceFactor:
        others = self._without_variances.transform(jacobian, error)
        return others._replace(
            factor=find_square_root(self._gram(np.nan_to_num(jacobian) @ self.basis))
        )

    def scale_by(self, ratio: float) -> "SparseCovarianceFactor":
        return self._replace(basis=self.basis * np.sqrt(ratio), variances=self.variances * ratio)

    def draws(self, size: int, generator: np.random.Generator) -> Array:
        self.require(size, len(self.fill_value))
        if self.scores is None:
            white = generator.standard_normal((size, self.basis.shape[1]))
            return (self.basis @ self.triangle.apply_inverse_root(white.T)).T
        white = generator.standard_normal((size, self.scores.shape[0]))
        return (self.basis @ self.triangle.solve(self.scores.T @ white.T)).T

    def require(self, rows: int, columns: int) -> None:
        """Refuse a dense array of this shape, if it would not fit."""
        if (needed := _COPIES * 8 * rows * columns) > self.room:
            raise ValueError(
                f"a dense array of {rows:,} by {columns:,} needs about {needed / 1e9:,.3g} GB of "
                f"memory, but max_memory is {self.room / 1e9:,.3g} GB. stderr has every "
                "parameter, and result.select(which) gives the covariance of any that you choose."
            )

    @property
    def _without_variances(self) -> CovarianceFactor:
        """What has no variance, with no factor for the rest."""
        return CovarianceFactor(
            np.zeros((len(self.fill_value), 0)),
            self.flat,
            self.downhill,
            self.null_error,
            self.fill_value,
        )

    def _gram(self, rows: "csr_array | Array") -> Array:
        """The covariance of these combinations of the coordinates."""
        count, width = rows.shape[0], self.block_rows
        self.require(count, count)
        gram = np.empty((count, count))
        for start in range(0, count, width):
            block = rows[start : start + width]
            solved = self.triangle.solve(
                (block if isinstance(block, np.ndarray) else block.toarray()).T
            )
            if self.scores is not None:
                solved = self.triangle.solve(self.scores.T @ (self.scores @ solved))
            gram[:, start : start + width] = rows @ solved
        gram += gram.T
        gram /= 2
        return gram


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SparseCovariance(Covariance):
    """A `Covariance` whose matrices are built only when they are asked for, and if they fit.

    `_curvature` is the Hessian in coordinates that `_basis` turns into the parameters. If
    there are `_normals` (k, coordinates), only moves that are orthogonal to them are feasible.
    """

    _factored: SparseCovarianceFactor  # type: ignore[assignment]
    _curvature: "csr_array"
    _basis: "csr_array"
    _normals: Array | None = None

    def _densified(self) -> Covariance:
        """The same result in dense matrices."""
        kept = {own.name: getattr(self, own.name) for own in fields(Covariance)}
        factor = self._factored.factor  # a corrected one has further columns, which are zero
        factored = self._factored._without_variances._replace(factor=factor[:, factor.any(axis=0)])
        return replace(Covariance(**kept), _factored=factored)

    def _dense_hessian(self) -> Array:
        self._factored.require(len(self.names), len(self.names))
        return frozen(hessian_to_parameters(self._curvature, self._basis, self._normals))

    hessian: ClassVar[Any] = cached_property(_dense_hessian)  # type: ignore[misc]


def hessian_to_parameters(
    curvature: "csr_array", basis: "csr_array", normals: Array | None
) -> Array:
    """Return the dense Hessian over all parameters, which is zero across whatever holds them.

    It is B+' H B+, with B+ the pseudo-inverse of `basis`, and NaN in the rows and columns of the
    parameters that move with an unmeasured coordinate. Any `normals` are then projected out.
    """
    from scipy.sparse.linalg import splu

    unmeasured = abs(basis) @ np.isnan(curvature.diagonal()) > 0
    curvature = curvature.copy()
    curvature.data = np.nan_to_num(curvature.data)
    gram = (basis.T @ basis).tocsc()
    if gram.nnz == gram.shape[0]:
        inverse = basis.multiply(1 / gram.diagonal())
        hessian = (inverse @ curvature @ inverse.T).toarray()
    else:
        solve = splu(gram).solve
        hessian = basis @ solve((basis @ solve(curvature.toarray())).T)
    if normals is not None:
        across = np.linalg.qr(basis @ splu(gram).solve(normals.T))[0]
        hessian -= across @ (across.T @ hessian)
        hessian -= hessian @ across @ across.T
    hessian[unmeasured] = hessian[:, unmeasured] = np.nan
    return np.asarray(hessian)
