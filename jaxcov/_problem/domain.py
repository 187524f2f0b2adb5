"""The region in which the function may be called: bounds and linear inequalities."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxcov._linalg.arrays import EPS, Array

# Points are kept this many roundings inside an inequality, so that the user's own arithmetic,
# in whatever order, finds them inside too.
_ROUNDINGS = 8
CLEARANCE = 4  # in such margins: how far inside a point is put when it is meant to be on the edge
_INFEASIBLE = 1e-14  # a dual residual this small means that the half-spaces share no point
_MOST_PIVOTS = 30  # for each row and column: ten times SciPy's default, for degenerate corners


@dataclass(frozen=True)
class Domain:
    """The points with `lower <= x <= upper` and `normals @ x <= offsets`.

    `magnitudes` is the size of the constant terms that went into each offset.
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
        """Whether it has any edge that is not a bound on one coordinate."""
        return len(self.offsets) > 0

    def margin(self, sizes: Array) -> Array:
        """The rounding of each inequality, given `abs(x) @ abs(normals).T`."""
        return _ROUNDINGS * EPS * (sizes + self.magnitudes)

    def room(self, x: Array, margins: float = 1) -> Array:
        """How far each row of `x` is inside each inequality, less so many margins."""
        sizes = np.abs(x) @ np.abs(self.normals).T
        return self.offsets - x @ self.normals.T - margins * self.margin(sizes)

    def contains(self, x: Array) -> Array:
        within = ((x >= self.lower) & (x <= self.upper)).all(axis=-1)
        return np.asarray(within & (self.room(x) >= 0).all(axis=-1))

    def clipped(self, points: Array, inside: Array) -> Array:
        """The points held within the bounds, and drawn towards `inside` past any inequality."""
        points = np.clip(points, self.lower, self.upper)
        if not self.slanted:
            return points
        room, left = self.room(inside).clip(0), self.room(points)
        share = np.where(left < 0, room / np.where(left < 0, room - left, 1) / 2, 1)
        moved = inside + share.min(axis=-1, keepdims=True) * (points - inside)
        return np.where(self.contains(moved)[..., None], moved, inside)

    def faces(self, x: Array, frame: Array) -> tuple[Array, Array]:
        """Every edge as `normals @ u <= room`, for the points `x + frame @ u`."""
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        return (
            np.vstack([-frame[low], frame[high], self.normals @ frame]),
            np.concatenate(
                [(x - self.lower)[low], (self.upper - x)[high], self.room(x, CLEARANCE)]
            ),
        )

    def nearest(self, x: Array, frame: Array) -> Array | None:
        """The point of the domain nearest to `x` in units of the columns of `frame`, if any."""
        found = shortest_vector(*self.faces(x, frame))
        return None if found is None else np.clip(x + frame @ found[0], self.lower, self.upper)


def shortest_vector(normals: Array, room: Array) -> tuple[Array, Array] | None:
    """The shortest u with `normals @ u <= room` and its multipliers, or None if there is no u.

    This is Lawson and Hanson's least-distance problem, whose dual is non-negative least squares.
    Half-spaces join it as they are found to be crossed, since most are far away.
    """
    from scipy.optimize import nnls

    lengths = np.linalg.norm(normals, axis=1)
    u, multipliers = np.zeros(normals.shape[1]), np.zeros(len(room))
    joined = np.zeros(len(room), dtype=bool)
    while (crossed := (normals @ u > room) & (lengths > 0) & ~joined).any():
        joined |= crossed
        units, distances = normals[joined] / lengths[joined, None], room[joined] / lengths[joined]
        size = -distances.min()
        system = -np.vstack([units.T, distances / size])
        target = np.eye(1, len(system), len(system) - 1)[0]
        dual = nnls(system, target, maxiter=_MOST_PIVOTS * (len(units) + len(system)))[0]
        residual = 1 - system[-1] @ dual
        if residual < _INFEASIBLE:
            return None
        dual *= size / residual
        # The dual names the faces that are met. Meeting them directly keeps every digit.
        u = np.linalg.lstsq(units[dual > 0], distances[dual > 0])[0]
        multipliers[joined] = dual / lengths[joined]
    return u, multipliers
