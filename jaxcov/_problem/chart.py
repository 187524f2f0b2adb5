"""Coordinates for the parameters that can move: x = offset + B u.

x (n_params,) is all the parameters, u (n_free,) the coordinates, and B (n_params, n_free) the
chart's basis. The numerical code works in coordinates, and results are mapped back. With no
constraints the coordinates are the parameters that are not fixed, and B is columns of the identity.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcov._linalg.arrays import Array, diagonals, transposed

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class Chart:
    """Coordinate j is parameter `free[j]`. `offset` is (n_fits, n_params).

    `log_volume` is the log of dx delta(A x - b) / du, for any equalities A x = b. `for_release`
    marks a chart of `in_releasable_chart`, and those that are made from it.
    """

    free: Array
    offset: Array
    log_volume: float = field(default=0.0, kw_only=True)
    for_release: bool = field(default=False, kw_only=True)

    @cached_property
    def constants(self) -> Array:
        """What `parameters` needs of each fit. It travels as data, so a change compiles nothing."""
        return self.offset[:, self._is_constant]

    @cached_property
    def _is_constant(self) -> Array:
        return np.bincount(self.free, minlength=self.offset.shape[1]) == 0

    @cached_property
    def _order(self) -> Array:
        """The permutation that takes (coordinates, constants) to the order of the parameters."""
        return np.argsort(np.argsort(self._is_constant, kind="stable"))

    def parameters(self, u: Any, constants: Any) -> Any:
        """Map a NumPy or JAX array of coordinates (..., n_free) to x (..., n_params)."""
        if len(self.free) == self.offset.shape[1]:
            return u
        xp = u.__array_namespace__()
        constants = xp.broadcast_to(constants, u.shape[:-1] + constants.shape[-1:])
        return xp.concat([u, constants], axis=-1)[..., self._order]

    def points(self, u: Array) -> Array:
        """Map u to x. A matrix `u` has a row for each fit, or any number of rows of one fit."""
        return self.parameters(u, self.constants if u.ndim > 1 else self.constants[0])

    def coordinates(self, x: Array) -> Array:
        """Map x to u: the inverse of `points`."""
        return self.moves_to_coordinates(x - (self.offset if x.ndim > 1 else self.offset[0]), -1)

    def moves_to_parameters(self, moves: Array, axis: int) -> Array:
        """Apply B along an axis, to give moves of the coordinates as moves of the parameters."""
        if len(self.free) == self.offset.shape[1]:
            return moves
        shape = list(moves.shape)
        shape[axis] = self.offset.shape[1]
        placed = np.zeros(shape, moves.dtype)
        np.moveaxis(placed, axis, 0)[self.free] = np.moveaxis(moves, axis, 0)
        return placed

    def sizes_to_parameters(self, sizes: Array, axis: int) -> Array:
        """Apply |B| along an axis, for errors or masks, which cannot cancel."""
        return self.moves_to_parameters(sizes, axis)

    def moves_to_coordinates(self, moves: Array, axis: int) -> Array:
        """Solve B du = dx along an axis, for moves dx that keep to the constraints."""
        return np.take(moves, self.free, axis)

    def gradient_to_coordinates(self, gradient: Any) -> Any:
        """Map a gradient g (..., n_params) to B'g (..., n_free)."""
        return gradient[..., self.free]

    @cached_property
    def basis(self) -> "csr_array":
        """B, of shape (n_params, n_free)."""
        size = len(self.free)
        return ones_at(self.free, np.arange(size), (self.offset.shape[1], size))

    def rows(self, which: list[int]) -> Array:
        """The rows (len(which), n_free) of B: how these parameters depend on the coordinates."""
        chosen = np.arange(self.offset.shape[1]) == np.array(which)[:, None]
        return self.gradient_to_coordinates(chosen.astype(float))

    def has_coordinate(self, parameter: int) -> bool:
        """Whether one coordinate alone moves this parameter, and by as much."""
        row = self.rows([parameter])[0]
        return bool(row.any()) and np.array_equal(row, self.free == parameter)

    def hessian_to_coordinates(self, hessian: Array) -> Array:
        """Map H (..., n_params, n_params) to B'HB."""
        return transposed(
            self.gradient_to_coordinates(transposed(self.gradient_to_coordinates(hessian)))
        )

    def hessian_to_parameters(self, hessian: Array, sizes: bool = False) -> Array:
        """Map H (..., n_free, n_free) to P'HP, where P is the pseudo-inverse of B.

        The result is zero across whatever holds the parameters. With `sizes`, for errors, P is |P|.
        """
        return self.moves_to_parameters(self.moves_to_parameters(hessian, -1), -2)

    def mask_to_parameters(self, flags: Array) -> Array:
        """Map a mask (..., n_free) to one (..., n_params) of the parameters that it stands for."""
        return self.moves_to_parameters(flags, -1)

    @cached_property
    def movable(self) -> Array:
        """The indices of the parameters that some coordinate moves."""
        return np.flatnonzero(self.sizes_to_parameters(np.ones(len(self.free)), 0))


@dataclass(frozen=True, eq=False)
class ConstrainedChart(Chart):
    """Coordinate j is named after parameter `free[j]`, and moves the constraints' pivots with it.

    Attributes:
        basis: B.
        pivots: The parameters for which constraints were solved. Their rows of B may be full.
        subjects: In the shape of B, and positive where a coordinate stands for a parameter.
        stages: B is a product of sparse factors. For each in turn this holds the indices of rows
            that make an invertible matrix, and that matrix. It is empty if `B[free]` will do.
    """

    basis: "csr_array" = field()
    pivots: Array
    subjects: "csr_array"
    stages: tuple[tuple[Array, "csr_array"], ...] = ()

    @cached_property
    def constants(self) -> Array:
        return self.offset

    def parameters(self, u: Any, constants: Any) -> Any:
        xp = u.__array_namespace__()
        # Copies, since JAX would tie the chart's own arrays to the precision of one trace.
        columns, weights, dense = (array.copy() for array in self._gathering)
        extended = xp.concat([u, u @ dense.T], axis=-1)
        return constants + (extended[..., columns] * weights).sum(axis=-1)

    @cached_property
    def _gathering(self) -> tuple[Array, Array, Array]:
        """B in a form that NumPy and JAX can both apply, with no sparse matrix.

        With v = (u, dense @ u), x[i] = offset[i] + sum over k of weights[i, k] v[columns[i, k]].
        Each pivot takes one element of `dense @ u`. The other rows are short, and are padded.
        """
        basis = self.basis.sorted_indices()
        counts = np.diff(basis.indptr)
        counts[self.pivots] = 1
        ranks = np.arange(counts.max())
        is_entry, places = ranks < counts[:, None], (basis.indptr[1:, None] - 1 - ranks).clip(0)
        columns = np.where(is_entry, basis.indices[places], 0).astype(int)
        weights = np.where(is_entry, basis.data[places], 0)
        columns[self.pivots, 0] = len(self.free) + np.arange(len(self.pivots))
        weights[self.pivots, 0] = 1
        return columns, weights, basis[self.pivots].toarray()

    def moves_to_parameters(self, moves: Array, axis: int) -> Array:
        return _apply_along(self.basis.__matmul__, moves, axis)

    def sizes_to_parameters(self, sizes: Array, axis: int) -> Array:
        return _apply_along(abs(self.basis).__matmul__, sizes, axis).astype(sizes.dtype)

    def moves_to_coordinates(self, moves: Array, axis: int) -> Array:
        from scipy.sparse.linalg import splu

        for rows, square in self.stages or [(self.free, self.basis[self.free])]:
            moves = _apply_along(splu(square.tocsc()).solve, np.take(moves, rows, axis), axis)
        return moves

    def gradient_to_coordinates(self, gradient: Any) -> Any:
        if isinstance(gradient, np.ndarray):
            return _apply_along(self.basis.T.__matmul__, gradient, -1)
        return gradient @ self.basis.toarray()

    def hessian_to_parameters(self, hessian: Array, sizes: bool = False) -> Array:
        inverse = np.linalg.pinv(self.basis.toarray(), rtol=0)
        inverse = np.abs(inverse) if sizes else inverse
        missing = self.sizes_to_parameters(np.isnan(diagonals(hessian)), -1)
        full = inverse.T @ np.nan_to_num(hessian) @ inverse
        return np.where(missing[..., :, None] | missing[..., None, :], np.nan, full)

    def mask_to_parameters(self, flags: Array) -> Array:
        return _apply_along(self.subjects.__matmul__, flags, -1) > 0


def ones_at(rows: Array, columns: Array, shape: tuple[int, int]) -> "csr_array":
    """A sparse matrix with ones at these places."""
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(rows)), (rows, columns)), shape)


def _apply_along(linear: Any, array: Array, axis: int) -> Array:
    """Apply a linear map of a matrix's columns along one axis of an array."""
    front = np.moveaxis(array, axis, 0)
    images = linear(front.reshape(len(front), front[:1].size).astype(float))
    return np.moveaxis(images.reshape(len(images), *front.shape[1:]), 0, axis)
