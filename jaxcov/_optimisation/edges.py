"""The edges near a point, as planes: those that were declared, and those that bisection finds."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxcov._linalg.arrays import EPS, Array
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
        if not (self or domain.bounded or domain.slanted):
            return Polyhedron.box(domain.lower, domain.upper)
        normals, distances = self.seen_from(x, basis)
        return domain.faces(x, basis).with_rows(normals, distances - _GAP)


def length_to_edge(room: Array, speeds: Array, step: Array) -> float:
    """Return the multiple of `step` at which it first meets an edge that it does not run along.

    `room` (k,) holds the distances to the edges, and `speeds` the step's parts towards them.
    """
    closing = speeds > TILT * np.sqrt(step @ step)
    return float((room[closing] / speeds[closing]).min(initial=np.inf))


# Undeclared edges, where the function gives NaN, found by bisection along a fan of rays.
#
# An edge may be curved, so its plane is checked again wherever the search comes back to it. Lengths
# here are in each coordinate's own scale: a basis that suits the function can make any corner
# sharp.

# The length of the rays. A curved edge's plane is tangent about this far from the point, and the
# minimum is misplaced by as much; shorter rays would leave too few digits for the normal.
MIN_RAY = 2.0**-15
_RAY_ROUNDINGS = 1e7  # the least length, in roundings of the point
_MAX_RAY = 2.0**-7  # however coarse the rounding, lest the rays reach another edge
_NEAR_RAYS = 4  # a plane within this many rays bears on the next step
_NORMAL_BITS = 25  # bisections beyond those that the fan's angle takes up
_MAX_FAN_ANGLE = 2.0**-3  # a wider fan would often fall across a corner
_NARROWINGS = (1, 8, 64)  # of a fan that falls across a corner
_ON_PLANE = 2.0**-18  # of a ray: within this, an edge is still where its plane says
_STRAIGHT_FAN = 0.01  # of the angle: a ray that misses the plane by more has met another edge
# The angle below which an edge is taken for the curve of a known one: as a rule, and once it has
# blocked the search.
_GRAZING_ANGLES = 1e-3, 1e-5
_NORMAL_ERROR = 2e-6  # times the distance travelled: a flat edge stays this near its plane
_FIRST_SAMPLES, _MAX_SAMPLES = 16, 4096  # a corner of m edges admits about one direction in 2^m
_DEPTHS = 4.0 ** np.arange(1, 6)  # a narrower corner must be left further behind

Values = Callable[[Array], Array]  # from points (k, n) to their values, with NaN beyond an edge


@dataclass(frozen=True)
class Surroundings:
    """The edges about `x` (n,), whose coordinates have these `scales`. `domain` is declared."""

    objective: Values
    domain: Domain
    x: Array
    scales: Array

    @cached_property
    def ray(self) -> float:
        rounding = EPS * np.max(np.abs(self.x) / self.scales)
        return float(np.clip(_RAY_ROUNDINGS * rounding, MIN_RAY, _MAX_RAY))

    def find_touched(self, planes: Planes) -> Array:
        """Flag the planes that the point is on, or all but."""
        return planes.seen_from(self.x, np.diag(self.scales))[1] < _NEAR_RAYS * self.ray

    def find_inward(self, planes: Planes) -> Array | None:
        """Find a move about which a unit ball lies in the domain, when both are scaled down."""
        faces = self._faces(planes, self.x)
        known = faces.clear_by(2 * self.ray)
        if known is not None and self._holds_ball(known):
            return np.asarray(known / self.ray * self.scales)
        direction = self._sample_inward(faces, known)
        if direction is None:
            return None
        for depth in _DEPTHS:
            if self._holds_ball(depth * self.ray * direction):
                return np.asarray(depth * direction * self.scales)
        return None

    def recheck(self, planes: Planes, inward: Array) -> Planes:
        """Check the planes at the point. Each is put back on its flat edge, or else dropped."""
        vantage, near = self._vantage(inward), np.flatnonzero(self.find_touched(planes))
        normals, distances = planes.take(near).seen_from(vantage, np.diag(self.scales))
        travelled = np.linalg.norm((planes.points[near] - vantage) / self.scales, axis=1)

        def brackets_edge(margins: Array) -> Array:
            lengths = distances + np.array([[-1], [1]]) * margins
            moves = (lengths[..., None] * normals).reshape(-1, len(vantage)) * self.scales
            inner, outer = np.isnan(self.objective(vantage + moves)).reshape(2, -1)
            return np.asarray(outer & ~inner)

        if (exact := brackets_edge(np.full(len(near), _ON_PLANE * self.ray))).all():
            return planes
        flat = exact | brackets_edge(np.minimum(_NORMAL_ERROR * travelled, distances))
        moves = (normals * distances[:, None] * self.scales)[flat & ~exact]
        points = planes.points.copy()
        if len(moves):
            shares = find_crossings(self.objective, vantage, moves, 2, _NORMAL_BITS)
            points[near[flat & ~exact]] = vantage + np.nan_to_num(shares, nan=2)[:, None] * moves
        return Planes(planes.normals, points).take(np.delete(np.arange(len(planes)), near[~flat]))

    def cut(
        self, planes: Planes, move_within: Callable[[Planes], Array], inward: Array, blocked: bool
    ) -> Planes:
        """Add the edge that the step would cross at once, until it crosses none.

        `move_within` gives the step (n,) that keeps within some planes. `blocked` says that an
        edge has stopped the search, so that one at a grazing angle counts too.
        """
        for _ in range(2 * len(self.x)):
            if (plane := self._find_crossed(move_within(planes), planes, inward, blocked)) is None:
                break
            planes = planes.plus(plane)
        return planes

    def _find_crossed(
        self, move: Array, planes: Planes, inward: Array, blocked: bool
    ) -> Planes | None:
        """Locate the edge that `move` would cross at once, if there is one to be found."""
        vantage, length = self._vantage(inward), np.linalg.norm(move / self.scales)
        grazing = _GRAZING_ANGLES[blocked] * (vantage - self.x)
        target = self.x + move * min(1, self.ray / length) + grazing
        if not length or not np.isnan(self.objective(target[None])[0]):
            return None
        ray = target - vantage
        aim = ray / self.scales
        share = find_crossings(self.objective, vantage, ray[None], 2, _NORMAL_BITS)[0]
        crossing = vantage + share * ray
        clearance = self._faces(planes, crossing).room.min(initial=np.inf)
        angle = max(float(clearance / np.linalg.norm(aim)), _GRAZING_ANGLES[1]) / 4
        if np.isnan(angle):  # the step has overflowed, or the vantage is no longer inside
            return None
        return self._measure_plane(vantage, aim, min(angle, _MAX_FAN_ANGLE))

    def match_curved(self, before: Planes, planes: Planes) -> tuple[Array, Array]:
        """Flag the planes that carry on a curved edge from one of `before`, and number that one.

        On one curve, the chord between two points makes equal angles with their tangents.
        """
        old, new = (p.seen_from(self.x, np.diag(self.scales))[0] for p in (before, planes))
        match = np.argmax(new @ old.T, axis=1)
        chords = (planes.points - before.points[match]) / self.scales
        mean, change = (
            np.abs(np.sum((new + sign * old[match]) * chords, axis=1)) for sign in (1, -1)
        )
        return (mean < change / 2) & self.find_touched(planes), match

    def _measure_plane(self, vantage: Array, aim: Array, widest: float) -> Planes | None:
        """Along a ray v a plane lies at 1 / (n'v), so that n follows from a linear system."""
        size, generator = len(vantage), np.random.default_rng(1)
        across = np.linalg.qr(aim[:, None], mode="complete")[0][:, 1:].T * np.linalg.norm(aim)
        for angle in (widest / narrowing for narrowing in _NARROWINGS):
            mixed = -generator.uniform(0.5, 1, size - 1) @ across / np.sqrt(size)
            rays = aim + angle * np.vstack([np.zeros(size), across, mixed])
            rounds = _NORMAL_BITS - int(np.log2(angle))
            nearness = 1 / find_crossings(self.objective, vantage, rays * self.scales, 2, rounds)
            if np.isfinite(nearness).all():
                normal = np.linalg.solve(rays[:-1], nearness[:-1])
                if abs(rays[-1] @ normal - nearness[-1]) < _STRAIGHT_FAN * angle * nearness[0]:
                    point = vantage + self.scales * aim / nearness[0]
                    return Planes((normal / self.scales)[None], point[None])
            # The fan has met two edges, so the next is aimed a little away from their corner.
            aim = aim + angle * generator.normal(size=size - 1) @ across / np.sqrt(size)
        return None

    def _faces(self, planes: Planes, x: Array) -> Polyhedron:
        return planes.faces(self.domain, x, np.diag(self.scales))

    def _vantage(self, inward: Array) -> Array:
        """Return a point inside, no more than a ray away."""
        return self.x + self.ray * inward / max(float(np.linalg.norm(inward / self.scales)), 1)

    def _holds_ball(self, centre: Array) -> bool:
        axes = self.ray * np.eye(len(centre))
        points = self.x + self.scales * np.vstack([centre + axes, centre - axes])
        return not np.isnan(self.objective(points)).any()

    def _sample_inward(self, faces: Polyhedron, leaving: Array | None) -> Array | None:
        """Average directions that stay in the domain. `leaving` leaves the known faces."""
        size, generator = len(self.x), np.random.default_rng(0)
        near = faces.normals[faces.room < self.ray]
        trials = np.vstack([np.eye(size), -np.eye(size)])  # the commonest edges are bounds
        count, inside = _FIRST_SAMPLES, np.empty((0, size))
        while len(inside) <= 2 * size and count <= _MAX_SAMPLES:
            trials = _normalise(np.vstack([trials, generator.normal(size=(count, size))]))
            if leaving is not None and len(near):  # reflect them inside the known faces
                heights = trials @ near.T / np.maximum(-near @ leaving, EPS * self.ray)
                trials = _normalise(trials + 2 * heights.max(axis=1, initial=0)[:, None] * leaving)
            values = self.objective(self.x + self.ray * trials * self.scales)
            inside = np.vstack([inside, trials[~np.isnan(values)]])
            count, trials = 4 * count, trials[:0]
        return _normalise(inside.mean(axis=0)) if inside.any() else None


def find_crossings(
    objective: Values, inside: Array, moves: Array, farthest: float, rounds: int
) -> Array:
    """Bisect for the last multiple of each move that is inside. NaN if `farthest` still is."""
    low, high = np.zeros(len(moves)), np.full(len(moves), farthest)
    for _ in range(rounds):
        middle = (low + high) / 2
        outside = np.isnan(objective(inside + middle[:, None] * moves))
        low, high = np.where(outside, low, middle), np.where(outside, middle, high)
    return np.where(high < farthest, low, np.nan)


def _normalise(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
