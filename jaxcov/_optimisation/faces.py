"""The edges that are known near a point, as planes, and the Newton step within them."""

from dataclasses import dataclass

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.objective import Objective
from jaxcov._problem.domain import shortest_vector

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

    def seen_from(self, x: Array, frame: Array) -> tuple[Array, Array]:
        """Unit normals in the frame, and each plane's distance from `x`."""
        normals = self.normals @ frame
        lengths = np.linalg.norm(normals, axis=1)
        return normals / lengths[:, None], np.sum(
            self.normals * (self.points - x), axis=1
        ) / lengths


@dataclass(frozen=True)
class Faces:
    """Every known edge as `normals @ u <= room`, with unit normals. The planes come last."""

    normals: Array
    room: Array
    declared: int

    @classmethod
    def of(cls, objective: Objective, planes: Planes, x: Array, frame: Array) -> "Faces":
        normals, room = objective.domain.faces(x, frame)
        lengths = np.linalg.norm(normals, axis=1)
        own, distances = planes.seen_from(x, frame)
        return cls(
            np.vstack([normals / lengths[:, None], own]),
            np.concatenate([room / lengths, distances - _GAP]),
            len(room),
        )

    def newton_step(self, slope: Array) -> tuple[Array, Array]:
        """The minimum of slope'u + u'u / 2 within the faces, and each face's multiplier."""
        room = self.room + self.normals @ slope
        found = shortest_vector(self.normals, room)
        if found is None:  # rounding has closed a corner, yet the point itself is inside
            found = shortest_vector(self.normals, room + np.maximum(-self.room, 0))
        return (0 * slope, 0 * room) if found is None else (found[0] - slope, found[1])

    def clear_by(self, distance: float) -> Array | None:
        """The shortest move to a point that far from every face, if there is one."""
        found = shortest_vector(self.normals, self.room - distance)
        return None if found is None else found[0]
