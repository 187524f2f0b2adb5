"""The edges that are known near a point, as planes, and the Newton step within them."""

from dataclasses import dataclass

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.domain import Domain, shortest_vector

TILT = 2e-7  # an angle: the error in a located plane's normal, and so in a step along it
_GAP = 1e-11  # how far inside a plane a point is put: above its rounding, and of no account


@dataclass(frozen=True)
class Planes:
    """Undeclared edges: the half-spaces `normals @ (x - points) <= 0`, in the coordinates."""

    normals: Array
    points: Array

    @classmethod
    def none(cls, size: int) -> "Planes":
        return cls(np.empty((0, size)), np.empty((0, size)))

    def __len__(self) -> int:
        return len(self.points)

    def take(self, which: Array) -> "Planes":
        return Planes(self.normals[which], self.points[which])

    def plus(self, other: "Planes") -> "Planes":
        return Planes(
            np.vstack([self.normals, other.normals]), np.vstack([self.points, other.points])
        )

    def seen_from(self, x: Array, basis: Array) -> tuple[Array, Array]:
        """Return the unit normals (k, n) in the `basis`, and each plane's distance from `x`."""
        normals = self.normals @ basis
        lengths = np.linalg.norm(normals, axis=1)
        distances = np.sum(self.normals * (self.points - x), axis=1) / lengths
        return normals / lengths[:, None], distances


@dataclass(frozen=True)
class Faces:
    """Every known edge as `normals @ u <= room`, for the points `x + basis @ u`.

    The normals (k, n) have unit length. The bounds and constraints come first, and then the planes.
    """

    normals: Array
    room: Array
    n_declared: int

    @classmethod
    def of(cls, domain: Domain, planes: Planes, x: Array, basis: Array) -> "Faces":
        normals, room = domain.faces(x, basis)
        lengths = np.linalg.norm(normals, axis=1)
        own, distances = planes.seen_from(x, basis)
        return cls(
            np.vstack([normals / lengths[:, None], own]),
            np.concatenate([room / lengths, distances - _GAP]),
            len(room),
        )

    def newton_step(self, slope: Array) -> tuple[Array, Array]:
        """Return the minimum of slope'u + u'u / 2 within the faces, and each face's multiplier."""
        room = self.room + self.normals @ slope
        found = shortest_vector(self.normals, room)
        if found is None:  # rounding has closed a corner, yet the point itself is inside
            found = shortest_vector(self.normals, room + np.maximum(-self.room, 0))
        return (0 * slope, 0 * room) if found is None else (found[0] - slope, found[1])

    def clear_by(self, distance: float) -> Array | None:
        """Return the shortest move to a point that far from every face, if there is one."""
        found = shortest_vector(self.normals, self.room - distance)
        return None if found is None else found[0]


def length_to_edge(room: Array, speeds: Array, step: Array) -> float:
    """Return the multiple of `step` at which it first meets an edge that it does not run along.

    `room` (k,) holds the distances to the edges, and `speeds` the step's parts towards them.
    """
    closing = speeds > TILT * np.linalg.norm(step)
    return float((room[closing] / speeds[closing]).min(initial=np.inf))
