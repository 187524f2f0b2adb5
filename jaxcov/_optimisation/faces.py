"""The edges that are known near a point, as planes."""

from dataclasses import dataclass

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._linalg.quadratic_program import Polyhedron
from jaxcov._problem.domain import Domain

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

    def faces(self, domain: Domain, x: Array, basis: Array) -> Polyhedron:
        """Every known edge for the points `x + basis @ z`: those of `domain`, and then these."""
        normals, distances = self.seen_from(x, basis)
        return domain.faces(x, basis).with_rows(normals, distances - _GAP)


def length_to_edge(room: Array, speeds: Array, step: Array) -> float:
    """Return the multiple of `step` at which it first meets an edge that it does not run along.

    `room` (k,) holds the distances to the edges, and `speeds` the step's parts towards them.
    """
    closing = speeds > TILT * np.linalg.norm(step)
    return float((room[closing] / speeds[closing]).min(initial=np.inf))
