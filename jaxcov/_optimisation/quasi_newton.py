"""The descent for dense problems: BFGS on the basis of the preconditioner.

Vectors here are in that basis unless they say otherwise, so the model's Hessian is the identity,
and its step is minus the slope, projected within the known edges.
"""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.differences.ladder import RESOLVED
from jaxcov._linalg.arrays import EPS, Array
from jaxcov._linalg.quadratic_program import Polyhedron
from jaxcov._optimisation.boundary import Surroundings
from jaxcov._optimisation.faces import Planes, length_to_edge
from jaxcov._optimisation.iterate import Iterate, Obstacle, Step, Trial
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.preconditioner import invert_basis
from jaxcov._optimisation.slopes import measure_slope, measure_slope_from_inside

_MIN_STEPS, _STEPS_PER_PARAMETER = 400, 10  # a long curved valley takes some hundreds
_MIN_FORWARD_DISTANCE = 1e-4  # a shorter step is within the error of forward differences
_MIN_CURVATURE = 0.05  # of the model's, which one update may leave (Powell's damping)
_PLAUSIBLE_CURVATURES = -0.5, 1e3  # of the model's; outside these, updates cannot mend it
_FAR_FALL = 1.0  # after such a fall, the function's scales may have changed


class _Source(Enum):
    """Where slopes come from. Either of the first two gives way to the third."""

    GRADIENT = auto()  # the function's own, which may be wrong
    FORWARD = auto()  # differences at n calls
    CENTRAL = auto()  # differences at 2 n calls


class Slope(NamedTuple):
    """A gradient (n,) in the basis.

    If it was measured beside an undeclared edge, `inward` (n,) is a move of the coordinates that
    leaves that edge.
    """

    value: Array
    inward: Array | None = None


class _Secant(NamedTuple):
    """The last move, with the slope and the undeclared edges where it began."""

    move: Array
    slope: Array
    planes: Planes


class QuasiNewton:
    """A `Descent` from `start`, whose `slope` may be known already."""

    def __init__(self, objective: Objective, start: Iterate, slope: Array | None) -> None:
        self.max_steps = _MIN_STEPS + _STEPS_PER_PARAMETER * len(start.x)
        self._objective = objective
        self._start_value = start.value
        self._source = _Source.FORWARD if objective.gradient is None else _Source.GRADIENT
        self._known_slope = None if slope is None else Slope(slope)
        self._secant: _Secant | None = None
        # The latest proposal: its slope, its step, and the retreat from an undeclared edge.
        self._slope = self._step = np.zeros(len(start.x))
        self._retreat: Array | None = None

    def propose(self, here: Iterate, obstacle: Obstacle) -> tuple[Iterate, Step | None]:
        found, self._known_slope = self._known_slope, None
        if found is None:
            here, found = self._measure(here, obstacle is Obstacle.BLOCKING)
        if found is None or self._is_implausible(here, found.value):
            return here, None
        slope = found.value
        if self._secant is not None:
            here, slope = _update_basis(self._objective, here, slope, self._secant)

        basis, faces = here.dense.basis, here.faces(self._objective)
        step, multipliers = faces.newton_step(slope)
        move, inward = basis @ step, found.inward
        if inward is not None:
            inward = inward * np.linalg.norm(move / here.dense.scales)
        self._slope, self._step = slope, step
        self._retreat = None if inward is None else invert_basis(basis) @ inward
        rounding = EPS * np.linalg.norm(basis, axis=1) * np.linalg.norm([*slope, *step])
        to_edge = length_to_edge(faces.room, faces.normals @ step, step)
        active = _active_rows(faces, multipliers, basis)
        here = replace(here, active=active, distance=float(np.linalg.norm(step)))
        return here, Step(move, float(-slope @ step), to_edge, rounding, inward)

    def accept(self, here: Iterate, trial: Trial) -> None:
        move = trial.length * self._step
        if self._retreat is not None:
            move = move + trial.retreat * self._retreat
        touched = here.planes.take(_find_touched(self._objective, here))
        self._secant = _Secant(move, self._slope, touched)
        if self._source is _Source.FORWARD and here.distance < _MIN_FORWARD_DISTANCE:
            self._source = _Source.CENTRAL

    def resolves(self, goal: float) -> bool:
        is_forward = self._source is _Source.FORWARD and self._retreat is None
        return not is_forward or goal >= _MIN_FORWARD_DISTANCE

    def sharpen(self, blocked: bool) -> bool:
        """Blame the slope first, and then an edge that has not been located."""
        beside_edge = self._retreat is not None  # there, differences are always central
        if self._source is not _Source.GRADIENT and beside_edge:
            return False
        if self._source is _Source.CENTRAL and not blocked:
            return False
        self._source, self._secant = _Source.CENTRAL, None
        return True

    def _measure(self, here: Iterate, blocked: bool) -> tuple[Iterate, Slope | None]:
        """Find the slope, and beside an undeclared edge find its planes too."""
        objective, basis = self._objective, here.dense.basis
        if not blocked and not _find_touched(objective, here).any():
            central = self._source is _Source.CENTRAL
            if self._source is _Source.GRADIENT:
                if (gradient := objective.gradient_at(here.x)) is not None:
                    return here, Slope(gradient @ basis)
                central = here.distance < _MIN_FORWARD_DISTANCE
            faces = here.faces(objective)
            slope = measure_slope(objective, here.x, here.value, basis, faces, central)
            if slope is not None:
                return here, Slope(slope)
        return measure_beside_edges(objective, here, blocked)

    def _is_implausible(self, here: Iterate, slope: Array) -> bool:
        """Tell whether the last move shows the function's scales to have changed altogether."""
        last = self._secant
        if last is None or len(last.planes) or self._start_value - here.value <= _FAR_FALL:
            return False
        curvature = last.move @ (slope - last.slope) / (last.move @ last.move)
        return not _PLAUSIBLE_CURVATURES[0] < curvature < _PLAUSIBLE_CURVATURES[1]


def measure_beside_edges(
    objective: Objective, here: Iterate, blocked: bool
) -> tuple[Iterate, Slope | None]:
    """Measure the slope from inside an undeclared edge, and locate the planes that matter."""
    around, basis = _surroundings(objective, here), here.dense.basis
    if (inward := around.find_inward(here.planes)) is None:
        return here, None
    longest = np.linalg.norm(basis / around.scales[:, None], axis=0).max()
    leaving = invert_basis(basis) @ inward * longest
    slope = measure_slope_from_inside(objective, here.x, here.value, basis, leaving)
    if slope is None:
        return here, None

    def move_within(planes: Planes) -> Array:
        faces = planes.faces(objective.domain, here.x, basis)
        return np.asarray(basis @ faces.newton_step(slope)[0])

    planes = around.cut(around.recheck(here.planes, inward), move_within, inward, blocked)
    return replace(here, planes=planes), Slope(slope, inward)


def _surroundings(objective: Objective, here: Iterate) -> Surroundings:
    return Surroundings(objective, objective.domain, here.x, here.dense.scales)


def _find_touched(objective: Objective, here: Iterate) -> Array:
    """Flag the planes that the point is on."""
    if not len(here.planes):
        return np.zeros(0, dtype=bool)
    return _surroundings(objective, here).find_touched(here.planes)


def _active_rows(faces: Polyhedron, multipliers: Array, basis: Array) -> Array:
    """Return `Iterate.active`, which is in the coordinates."""
    forces = (faces.normals * multipliers[:, None])[multipliers > 0]
    return np.asarray(forces @ invert_basis(basis) if len(forces) else forces)


def _update_basis(
    objective: Objective, here: Iterate, slope: Array, last: _Secant
) -> tuple[Iterate, Array]:
    """Make the BFGS update for the Lagrangian, and return the slope in the new basis too.

    For a move s that changed the slope by y, the basis F becomes F (I + s w'), with
    w = s / sqrt(s's s'y) - y / s'y.
    """
    s, y = last.move, slope - last.slope
    if len(last.planes) and len(here.planes):
        y = y + _change_in_edge_force(objective, here, slope, last.planes)
    ss = s @ s
    if not ss > RESOLVED * objective.noise(here.value):
        return here, slope
    if s @ y < _MIN_CURVATURE * ss:
        share = (1 - _MIN_CURVATURE) * ss / (ss - s @ y)
        y = share * y + (1 - share) * s
    w = s / np.sqrt(ss * (s @ y)) - y / (s @ y)
    basis = here.dense.basis + np.outer(here.dense.basis @ s, w)
    return replace(here, preconditioner=here.dense.with_basis(basis)), slope + w * (s @ slope)


def _change_in_edge_force(
    objective: Objective, here: Iterate, slope: Array, before: Planes
) -> Array:
    """Sum the multipliers times the changes in the normals, over the curved undeclared edges."""
    faces = here.faces(objective)
    declared = len(faces.room) - len(here.planes)
    multipliers = faces.newton_step(slope)[1][declared:]
    curved, match = _surroundings(objective, here).match_curved(before, here.planes)
    old_normals = before.seen_from(here.x, here.dense.basis)[0][match]
    return np.asarray((multipliers * curved) @ (faces.normals[declared:] - old_normals))
