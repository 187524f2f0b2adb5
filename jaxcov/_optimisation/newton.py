"""The descent for large models: Newton's method with a damped sparse Hessian.

Where there is a cheap gradient, one factor serves for as long as each step is at most half of the
one before (the chord method). Vectors called z are in the units of the Hessian.
"""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from jaxcov._linalg.arrays import EPS, Array
from jaxcov._linalg.quadratic_program import Optimum, Polyhedron, solve_quadratic_program
from jaxcov._optimisation.edges import MIN_RAY, Planes, Surroundings, length_to_edge
from jaxcov._optimisation.iterate import Iterate, Obstacle, Step, Trial
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.sparse_preconditioner import DampedHessian, SparsePreconditioner
from jaxcov._problem.domain import Domain

_MAX_STEPS = 300  # Newton's method takes some tens, and the chord method as many again
_MAX_CONTRACTION = 0.5  # at a slower rate, a new Hessian costs less than the steps that it saves
_MAX_FAILED_MEASUREMENTS = 6  # in a row; then the roughness is no accident of one point
_SHORT_LENGTH = 0.75  # of a step; the line search stops short of an edge by less than this
_KINK_LENGTH = 0.1  # of a step and of a scale; a smooth function allows more of one or the other
_MIN_RADIUS, _RADIUS_GROWTH = 1.0, 2  # a model holds for about one scale, by that scale's meaning
_NEAR_EDGE = 2.0**-4  # of a scale: a declared edge so near explains why a coordinate is stopped
_MAX_PROBED = 64  # coordinates beside undeclared edges; more are all taken to be on bounds
_MAX_SLANTED = 16  # coordinates in slanted undeclared edges, each plane at 30 calls for each
_LEAVING = 2.0**-7  # of a scale: a move inwards that makes room for a ray outwards


class _Policy(Enum):
    """How steps are made. A step that leads nowhere, or hardly anywhere, moves the descent on."""

    CHORD = auto()  # an old Hessian serves with the function's gradient, which may be wrong
    NEWTON = auto()  # both are measured at every point
    SEEK_KINK = auto()  # steps have become very short, so the next search is exact
    HOLD_KINKS = auto()  # searches stay exact, and a coordinate that is on a kink stays there


class _Undeclared(NamedTuple):
    """The undeclared edges at a point.

    Attributes:
        side: For each coordinate (n,) that such an edge stops as a bound would, its open side.
        planes: The slanted ones.
        inward: A move (n,) that leaves those.
    """

    side: Array
    planes: Planes
    inward: Array | None = None

    @classmethod
    def none(cls, size: int) -> "_Undeclared":
        return cls(np.zeros(size, dtype=int), Planes.none(size))

    @property
    def exist(self) -> bool:
        return bool(self.side.any()) or len(self.planes) > 0


class _Program(NamedTuple):
    """A solved quadratic program, with the matrix and the damping that made it convex."""

    optimum: Optimum
    region: Polyhedron
    matrix: DampedHessian
    damping: float

    @property
    def distance(self) -> float:
        return float(np.sqrt(abs(self.optimum.z @ self.matrix.times(self.optimum.z))))


class Newton:
    """A `Descent` for an iterate with a sparse preconditioner."""

    max_steps = _MAX_STEPS

    def __init__(self, objective: Objective) -> None:
        self._objective = objective
        self._policy = _Policy.NEWTON if objective.gradient is None else _Policy.CHORD
        self._failed_measurements = 0
        self._radius: float | None = None
        self._last: _Program | None = None
        self._was_chord = self._may_be_on_kink = self._beside_undeclared = False

    def propose(self, here: Iterate, obstacle: Obstacle) -> tuple[Iterate, Step | None]:
        model, x = here.sparse, here.x
        if self._may_reuse(here, obstacle) and (slope := self._cheap_slope(model, x)) is not None:
            edges = _Undeclared.none(len(x))
            program = self._solve(here, model, slope, edges, self._last)
            longest = np.inf if self._last is None else _MAX_CONTRACTION * self._last.distance
            if program is not None and program.distance <= longest:
                self._was_chord = True
                return self._make_step(here, model, slope, edges, program)

        self._was_chord = False
        model, slope = self._measure(here, obstacle)
        if slope is None:
            return here, None
        edges = self._locate_undeclared(here, model, slope)
        if (program := self._solve(here, model, slope, edges)) is None:
            return here, None
        return self._make_step(here, model, slope, edges, program)

    def accept(self, here: Iterate, trial: Trial) -> None:
        """Keep a trust radius for each coordinate alone.

        A few coordinates that overshoot make the line search cut the steps of all. The radius
        holds back those few in the next step, and leaves the others free.
        """
        longest = float(np.abs((trial.x - here.x) / here.sparse.scales).max())
        if trial.length < _SHORT_LENGTH and not self._was_chord:
            self._radius = max(longest, _MIN_RADIUS)
        else:
            self._radius = max(_RADIUS_GROWTH * longest, self._radius or _MIN_RADIUS)
        if self._policy is _Policy.SEEK_KINK:
            self._policy = _Policy.HOLD_KINKS
        elif self._policy is not _Policy.HOLD_KINKS and max(trial.length, longest) < _KINK_LENGTH:
            self._policy = _Policy.NEWTON if self._was_chord else _Policy.SEEK_KINK

    def resolves(self, goal: float) -> bool:
        return True

    def sharpen(self, blocked: bool) -> bool:
        if self._was_chord:
            self._policy = self._policy if blocked else _Policy.NEWTON
            return True
        if self._may_be_on_kink and self._policy is not _Policy.HOLD_KINKS:
            self._policy = _Policy.HOLD_KINKS
            return True
        return False

    def _may_reuse(self, here: Iterate, obstacle: Obstacle) -> bool:
        """A damped matrix would magnify a cheap gradient's errors along its flat directions."""
        model = here.sparse
        is_usable = not model.damping and not np.array_equal(model.point, here.x)
        return self._policy is _Policy.CHORD and self._is_clear(obstacle) and is_usable

    def _is_clear(self, obstacle: Obstacle) -> bool:
        """Tell whether no undeclared edge is at hand."""
        return obstacle is Obstacle.NONE and not self._beside_undeclared

    def _cheap_slope(self, model: SparsePreconditioner, x: Array) -> Array | None:
        gradient = self._objective.gradient_at(x)
        return None if gradient is None else gradient * model.units

    def _measure(
        self, here: Iterate, obstacle: Obstacle
    ) -> tuple[SparsePreconditioner, Array | None]:
        """Return the model and slope here. If the function is too rough, the old model serves."""
        model, objective = here.sparse, self._objective
        examine = self._policy is _Policy.HOLD_KINKS or not self._is_clear(obstacle)
        if not np.array_equal(model.point, here.x) or (examine and not model.examined):
            model = model.remeasure(objective, here.x, here.value, examine)
        if np.array_equal(model.point, here.x):
            self._failed_measurements = 0
            self._may_be_on_kink = bool(model.no_curvature.any()) or not model.examined
            pull = 0 if objective.penalty is None else objective.penalty.gradient(here.x)
            return model, model.slope + pull * model.units
        self._failed_measurements += 1
        is_hopeless = self._failed_measurements > _MAX_FAILED_MEASUREMENTS
        return model, None if is_hopeless else self._cheap_slope(model, here.x)

    def _solve(
        self,
        here: Iterate,
        model: SparsePreconditioner,
        slope: Array,
        edges: _Undeclared,
        reused: _Program | None = None,
    ) -> _Program | None:
        """Minimise the model within the edges, with the least damping that makes that possible."""
        region = self._objective.domain.around(here.x, model.units)
        inward = edges.side * np.sign(model.units)
        room = np.sum(edges.planes.normals * (edges.planes.points - here.x), axis=1)
        region = region._replace(
            lower=np.where(inward > 0, 0, region.lower), upper=np.where(inward < 0, 0, region.upper)
        ).with_rows(edges.planes.normals * model.units, room)
        # The bounds that are active now are likely to stay so.
        push = np.where(here.edge_force != 0, here.edge_force * model.units, -slope)
        side = ((push > 0) & (region.upper <= 0)).astype(int) - ((push < 0) & (region.lower >= 0))
        held = model.failed | (model.no_curvature & (self._policy is _Policy.HOLD_KINKS))
        matrices = model.convexify(here.slanted_active, self._radius)
        for damping, matrix in matrices if reused is None else [(0.0, reused.matrix)]:
            found = solve_quadratic_program(
                matrix.times, matrix.factorise, slope, region, side, held
            )
            if found is not None and np.isfinite(found.z).all():
                return _Program(found, region, matrix, damping)
        return None

    def _make_step(
        self,
        here: Iterate,
        model: SparsePreconditioner,
        slope: Array,
        edges: _Undeclared,
        program: _Program,
    ) -> tuple[Iterate, Step]:
        from scipy.sparse import diags_array

        self._last, self._beside_undeclared = program, edges.exist
        z, region = program.optimum.z, program.region
        move, inward = z * model.units, edges.inward
        if inward is not None:
            inward = inward * np.linalg.norm((move / model.scales)[inward != 0])
        room = np.concatenate([-region.lower, region.upper, region.room])
        to_edge = length_to_edge(room, np.concatenate([-z, z, region.normals @ z]), z)
        active = program.optimum.active_rows(region) @ diags_array(1 / model.units)
        model = replace(model, damping=program.damping)
        here = Iterate(here.x, here.value, model, edges.planes, active.tocsr(), program.distance)
        exact = self._policy in (_Policy.SEEK_KINK, _Policy.HOLD_KINKS)
        return here, Step(move, float(-slope @ z), to_edge, EPS * np.abs(move), inward, exact)

    def _locate_undeclared(
        self, here: Iterate, model: SparsePreconditioner, slope: Array
    ) -> _Undeclared:
        """Locate slanted edges as in a dense problem, but among the few coordinates in them."""
        x, size = here.x, len(here.x)
        side, slanted = _sort_stopped_coordinates(self._objective, x, model)
        if not 1 < len(slanted) <= _MAX_SLANTED:
            return _Undeclared(side, Planes.none(size))

        def embed(parts: Array, rest: Array) -> Array:
            whole = np.tile(rest, (len(parts), 1))
            whole[:, slanted] = parts
            return whole

        def evaluate(parts: Array) -> Array:
            return np.array([self._objective.at(embed(part[None], x)[0]) for part in parts])

        def with_planes(own: Planes) -> _Undeclared:
            planes = Planes(embed(own.normals, np.zeros(size)), embed(own.points, x))
            return _Undeclared(np.where(np.isin(np.arange(size), slanted), 0, side), planes)

        def move_within(own: Planes) -> Array:
            program = self._solve(here, model, slope, with_planes(own))
            z = np.zeros(size) if program is None else program.optimum.z
            return np.asarray((z * model.units)[slanted])

        count, scales = len(slanted), model.scales[slanted]
        around = Surroundings(evaluate, Domain.unlimited(count), x[slanted], scales)
        if (inward := around.find_inward(Planes.none(count))) is None:
            return _Undeclared(side, Planes.none(size))
        found = with_planes(around.cut(Planes.none(count), move_within, inward, blocked=True))
        return found._replace(inward=embed(inward[None], np.zeros(size))[0])


def _sort_stopped_coordinates(
    objective: Objective, x: Array, model: SparsePreconditioner
) -> tuple[Array, Array]:
    """Return the open sides (n,) at undeclared edges, and the coordinates in slanted ones.

    An edge is slanted if a coordinate that it stops can go on once the others have left it.
    """
    side, scales = model.open_side, model.scales
    if not side.any():
        return side, np.zeros(0, dtype=int)
    region = objective.domain.around(x, scales)
    is_declared = np.where(side > 0, -region.lower, region.upper) < _NEAR_EDGE
    is_declared |= (region.normals[region.room < _NEAR_EDGE] * side < 0).any(axis=0)
    side = np.where(is_declared, 0, side)
    if len(stopped := np.flatnonzero(side)) > _MAX_PROBED:
        return side, stopped[:0]

    def is_stopped(start: Array, which: np.integer) -> bool:
        point = start.copy()
        point[which] = x[which] - MIN_RAY * side[which] * scales[which]
        return bool(np.isnan(objective.at(point)))

    side[[which for which in stopped if not is_stopped(x, which)]] = 0
    inside = x + _LEAVING * side * scales
    slanted = [which for which in np.flatnonzero(side) if not is_stopped(inside, which)]
    return side, np.array(slanted, dtype=int)
