"""The region in which the function may be called: bounds and linear inequalities."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from jaxcov._linalg.arrays import EPS, Array
from jaxcov._linalg.quadratic_program import Polyhedron

# Points are kept this many roundings inside an inequality, so that the user's own arithmetic,
# in whatever order, finds them inside too.
_MARGIN_ROUNDINGS = 8
CLEARANCE = 4  # in such margins: how far inside a point is put when it is meant to be on the edge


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

    def around(self, x: Array, units: Array) -> Polyhedron:
        """The z for which `x + units * z` is in the domain. `units` may be negative."""
        ends = (self.lower - x) / units, (self.upper - x) / units
        box = Polyhedron.box(np.minimum(*ends), np.maximum(*ends))
        return box.with_rows(self.normals * units, self.room(x, CLEARANCE))

    def faces(self, x: Array, basis: Array) -> Polyhedron:
        """The z for which `x + basis @ z` is in the domain. Its bounds become inequalities."""
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        return Polyhedron.of_rows(
            np.vstack([-basis[low], basis[high], self.normals @ basis]),
            np.concatenate(
                [(x - self.lower)[low], (self.upper - x)[high], self.room(x, CLEARANCE)]
            ),
        )

    def nearest(self, x: Array, basis: Array) -> Array | None:
        """The point of the domain nearest to `x` in units of the columns of `basis`, if any."""
        z = self.faces(x, basis).clear_by(0)
        return None if z is None else np.clip(x + basis @ z, self.lower, self.upper)
