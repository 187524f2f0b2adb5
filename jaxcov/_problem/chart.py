"""Coordinates for the parameters that can move: x = offset + B u.

Everything below the problem works in coordinates. With no constraints they are the parameters
that are not fixed. A constraint ties one parameter, its pivot, to the others.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcov._linalg.arrays import Array, diagonals, transposed

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class Chart:
    """Coordinate j is parameter `free[j]`. `offset` has a row for each fit."""

    free: Array
    offset: Array

    @cached_property
    def constants(self) -> Array:
        """What `parameters` needs of each fit. It travels as data, so a change compiles nothing."""
        return np.delete(self.offset, self.free, axis=1)

    @cached_property
    def _order(self) -> Array:
        held = np.ones(self.offset.shape[1], dtype=bool)
        held[self.free] = False
        return np.argsort(np.argsort(held, kind="stable"))

    def parameters(self, u: Any, constants: Any) -> Any:
        """All parameters, from the last axis of a NumPy or JAX array of coordinates."""
        if len(self.free) == self.offset.shape[1]:
            return u
        xp = u.__array_namespace__()
        constants = xp.broadcast_to(constants, u.shape[:-1] + constants.shape[-1:])
        return xp.concat([u, constants], axis=-1)[..., self._order]

    def points(self, u: Array) -> Array:
        """The parameters at rows of coordinates: one row for each fit, or any number of one."""
        return self.parameters(u, self.constants if u.ndim > 1 else self.constants[0])

    def coordinates(self, x: Array) -> Array:
        """The inverse of `points`."""
        return self.lowered(x - (self.offset if x.ndim > 1 else self.offset[0]), -1)

    def lifted(self, moves: Array, axis: int) -> Array:
        """B applied along an axis: moves of the coordinates as moves of the parameters."""
        if len(self.free) == self.offset.shape[1]:
            return moves
        shape = list(moves.shape)
        shape[axis] = self.offset.shape[1]
        placed = np.zeros(shape, moves.dtype)
        np.moveaxis(placed, axis, 0)[self.free] = np.moveaxis(moves, axis, 0)
        return placed

    def lifted_size(self, sizes: Array, axis: int) -> Array:
        """As `lifted`, for errors or flags, which cannot cancel."""
        return self.lifted(sizes, axis)

    def lowered(self, moves: Array, axis: int) -> Array:
        """The inverse of `lifted`, for moves that keep to the constraints."""
        return np.take(moves, self.free, axis)

    def pulled_back(self, gradient: Any) -> Any:
        """B' applied along the last axis: a gradient in the parameters as one in coordinates."""
        return gradient[..., self.free]

    def rows(self, which: list[int]) -> Array:
        """Rows of B: how these parameters depend on the coordinates."""
        return self.pulled_back(1.0 * (np.arange(self.offset.shape[1]) == np.array(which)[:, None]))

    def lowered_hessian(self, hessian: Array) -> Array:
        return transposed(self.pulled_back(transposed(self.pulled_back(hessian))))

    def lifted_hessian(self, hessian: Array, sizes: bool = False) -> Array:
        """A stack of Hessians over all parameters: zero across whatever holds them."""
        return self.lifted(self.lifted(hessian, -1), -2)

    def concerned(self, flags: Array) -> Array:
        """From flags on the coordinates, in the last axis, the parameters that they speak of."""
        return self.lifted(flags, -1)

    @cached_property
    def movable(self) -> Array:
        """The parameters that some coordinate moves."""
        return np.flatnonzero(self.lifted_size(np.ones(len(self.free)), 0))

    @property
    def log_volume(self) -> float:
        """The log of the volume of parameters in a unit cube of coordinates."""
        return 0.0


@dataclass(frozen=True, eq=False)
class ConstrainedChart(Chart):
    """Coordinate j is named after parameter `free[j]`, and moves the pivots with it.

    Row i of B takes `weights[i]` of the entries `columns[i]` of (u, `dense @ u`), a form that
    NumPy and JAX both evaluate by gathering. `subjects` is (coordinate, parameter) pairs that
    say what each coordinate stands for. Volume is that of dx times delta(A x - b).
    """

    columns: Array
    weights: Array
    dense: Array
    subjects: Array
    log_determinant: float

    @cached_property
    def constants(self) -> Array:
        return self.offset

    def parameters(self, u: Any, constants: Any) -> Any:
        xp = u.__array_namespace__()
        # Copies, since JAX would tie the chart's own arrays to the precision of one trace.
        columns, weights, dense = (a.copy() for a in (self.columns, self.weights, self.dense))
        extended = xp.concat([u, u @ dense.T], axis=-1)
        return constants + (extended[..., columns] * weights).sum(axis=-1)

    @cached_property
    def basis(self) -> "csr_array":
        from scipy import sparse

        extension = sparse.vstack([sparse.eye_array(len(self.free)), sparse.csr_array(self.dense)])
        rows = np.indices(self.columns.shape)[0]
        gather = sparse.csr_array(
            (self.weights.ravel(), (rows.ravel(), self.columns.ravel())),
            shape=(len(self.columns), extension.shape[0]),
        )
        basis = sparse.csr_array(gather @ extension)
        basis.eliminate_zeros()
        return basis

    def lifted(self, moves: Array, axis: int) -> Array:
        return _along(self.basis.__matmul__, moves, axis)

    def lifted_size(self, sizes: Array, axis: int) -> Array:
        return _along(abs(self.basis).__matmul__, sizes, axis).astype(sizes.dtype)

    def lowered(self, moves: Array, axis: int) -> Array:
        from scipy.sparse.linalg import splu

        solve = splu(self.basis[self.free].tocsc()).solve
        return _along(solve, np.take(moves, self.free, axis), axis)

    def pulled_back(self, gradient: Any) -> Any:
        if isinstance(gradient, np.ndarray):
            return _along(self.basis.T.__matmul__, gradient, -1)
        return gradient @ self.basis.toarray()

    def lifted_hessian(self, hessian: Array, sizes: bool = False) -> Array:
        inverse = np.linalg.pinv(self.basis.toarray(), rtol=0)
        inverse = np.abs(inverse) if sizes else inverse
        missing = self.lifted_size(np.isnan(diagonals(hessian)), -1)
        lifted = inverse.T @ np.nan_to_num(hessian) @ inverse
        return np.where(missing[..., :, None] | missing[..., None, :], np.nan, lifted)

    def concerned(self, flags: Array) -> Array:
        found = np.zeros((*flags.shape[:-1], self.offset.shape[1]), dtype=bool)
        *fits, pair = np.nonzero(flags[..., self.subjects[0]])
        found[(*fits, self.subjects[1, pair])] = True
        return found

    @property
    def log_volume(self) -> float:
        return -self.log_determinant


def _along(linear: Any, array: Array, axis: int) -> Array:
    """A map of matrices' columns, applied along one axis."""
    front = np.moveaxis(array, axis, 0)
    mapped = linear(front.reshape(len(front), front[:1].size).astype(float))
    return np.moveaxis(mapped.reshape(len(mapped), *front.shape[1:]), 0, axis)
