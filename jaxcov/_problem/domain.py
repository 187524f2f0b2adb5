"""The region in which the function may be called: bounds and linear inequalities."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxcov._linalg.arrays import EPS, Array

# Points are kept this many roundings inside an inequality, so that the user's own arithmetic,
# in whatever order, finds them inside too.
_MARGIN_ROUNDINGS = 8
CLEARANCE = 4  # in such margins: how far inside a point is put when it is meant to be on the edge
_MIN_DUAL_RESIDUAL = 1e-14  # a smaller one means that the half-spaces share no point
_MAX_PIVOTS = 30  # for each row and column: ten times SciPy's default, for degenerate corners


@dataclass(frozen=True)
class Domain:
    """The points with `lower <= x <= upper` and `normals @ x <= offsets`.

    `normals` is (n_inequalities, n_free). `magnitudes` is the size of the constant terms that went
    into each offset, and so of its rounding. In a batch the bounds may be (n_fits, n_free).
    """

    lower: Array
    upper: Array
    normals: Array
    offsets: Array
    magnitudes: Array

    @classmethod
    def box(cls, lower: Array, upper: Array) -> "Domain":
        return cls(lower, upper, np.empty((0, len(lower))), np.empty(0), np.empty(0))

    @classmethod
    def unlimited(cls, size: int) -> "Domain":
        return cls.box(np.full(size, -np.inf), np.full(size, np.inf))

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @property
    def slanted(self) -> bool:
        """Whether it has an inequality that involves more than one coordinate."""
        return len(self.offsets) > 0

    def of_fits(self, fits: Array | int) -> "Domain":
        """That of one fit of a batch, or of several."""
        if self.lower.ndim == 1:
            return self
        return replace(self, lower=self.lower[fits], upper=self.upper[fits])

    def rounded_inward(self, dtype: type) -> tuple[Array, Array]:
        """The bounds in another precision, rounded so that none is crossed."""
        lower: Array = self.lower.astype(dtype)
        upper: Array = self.upper.astype(dtype)
        return (
            np.where(lower < self.lower, np.nextafter(lower, upper), lower),
            np.where(upper > self.upper, np.nextafter(upper, lower), upper),
        )

    def margin(self, sizes: Array) -> Array:
        """The rounding of each inequality, given `abs(x) @ abs(normals).T`."""
        return _MARGIN_ROUNDINGS * EPS * (sizes + self.magnitudes)

    def room(self, x: Array, margins: float = 1) -> Array:
        """The slacks (..., n_inequalities) of points (..., n_free), less so many margins."""
        sizes = np.abs(x) @ np.abs(self.normals).T
        return self.offsets - x @ self.normals.T - margins * self.margin(sizes)

    def contains(self, x: Array) -> Array:
        within = ((x >= self.lower) & (x <= self.upper)).all(axis=-1)
        return np.asarray(within & (self.room(x) >= 0).all(axis=-1))

    def clip(self, points: Array, inside: Array) -> Array:
        """Clip points (..., n_free) to the bounds, and bring them within the inequalities.

        A point beyond one is put on its line to `inside`, half-way from there to the edge.
        """
        points = np.clip(points, self.lower, self.upper)
        if not self.slanted:
            return points
        room, left = self.room(inside).clip(0), self.room(points)
        share = np.where(left < 0, room / np.where(left < 0, room - left, 1) / 2, 1)
        moved = inside + share.min(axis=-1, keepdims=True) * (points - inside)
        return np.where(self.contains(moved)[..., None], moved, inside)

    def faces(self, x: Array, basis: Array) -> tuple[Array, Array]:
        """Write every bound and inequality as `normals @ u <= room`, for `x + basis @ u`."""
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        return (
            np.vstack([-basis[low], basis[high], self.normals @ basis]),
            np.concatenate(
                [(x - self.lower)[low], (self.upper - x)[high], self.room(x, CLEARANCE)]
            ),
        )

    def nearest(self, x: Array, basis: Array) -> Array | None:
        """The point of the domain nearest to `x` in units of the columns of `basis`, if any."""
        found = shortest_vector(*self.faces(x, basis))
        return None if found is None else np.clip(x + basis @ found[0], self.lower, self.upper)


def shortest_vector(normals: Array, room: Array) -> tuple[Array, Array] | None:
    """The shortest u with `normals @ u <= room` and its multipliers, or None if there is no u.

    This is Lawson and Hanson's least-distance problem, whose dual is non-negative least squares.
    A half-space enters it only once u has crossed it, since most are far away.
    """
    from scipy.optimize import nnls

    lengths = np.linalg.norm(normals, axis=1)
    u, multipliers = np.zeros(normals.shape[1]), np.zeros(len(room))
    active = np.zeros(len(room), dtype=bool)
    while (crossed := (normals @ u > room) & (lengths > 0) & ~active).any():
        active |= crossed
        units, distances = normals[active] / lengths[active, None], room[active] / lengths[active]
        size = -distances.min()
        system = -np.vstack([units.T, distances / size])
        target = np.eye(1, len(system), len(system) - 1)[0]
        dual = nnls(system, target, maxiter=_MAX_PIVOTS * (len(units) + len(system)))[0]
        residual = 1 - system[-1] @ dual
        if residual < _MIN_DUAL_RESIDUAL:
            return None
        dual *= size / residual
        # The dual names the faces that are met. Meeting them directly keeps every digit.
        u = np.linalg.lstsq(units[dual > 0], distances[dual > 0])[0]
        multipliers[active] = dual / lengths[active]
    return u, multipliers
