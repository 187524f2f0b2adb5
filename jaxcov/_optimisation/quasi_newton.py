"""The descent for dense problems: BFGS on the basis of the preconditioner.

Vectors here are in that basis unless they say otherwise, so the model's Hessian is the identity,
and its step is minus the slope, projected within the known edges.
"""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from jaxcov._covariance.factorisation.dense import EigenFactorisation
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.lines import BasePoint
from jaxcov._linalg.arrays import EPS, Array
from jaxcov._linalg.quadratic_program import Polyhedron
from jaxcov._optimisation.edges import Planes, Surroundings, length_to_edge
from jaxcov._optimisation.iterate import Iterate, Obstacle, Step, Trial
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.preconditioner import invert_basis, is_regular, precondition_by_axes
from jaxcov._problem.problem import Problem
from jaxcov._thresholds import RESOLVED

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


# The gradient in a preconditioner's basis, by plain differences that keep within the domain.
#
# In that basis the curvature is near one in every direction, so one step size serves them all.

# Below these steps the rounding of the point itself, which is not measured, would show.
_MIN_FORWARD_STEP, _MIN_CENTRAL_STEP = 1e-5, 1e-4
_MAX_STEP = 0.25  # however great the noise, since the function need be no parabola further out
_SHRINK, _MAX_SHRINKS = 16, 6  # of the step, in a domain that is thinner than it


def measure_slope(
    objective: Objective, x: Array, value: float, basis: Array, faces: Polyhedron, central: bool
) -> Array | None:
    """Measure the slope (n,), from a little way inside any near face.

    The result is None if the differences meet an undeclared edge.
    """
    step = _choose_step(objective, value, central)
    for _ in range(_MAX_SHRINKS):
        if (shift := faces.clear_by(2 * step)) is not None:
            return _extrapolate_slope(objective, x, value, basis, shift, step, central)
        step /= _SHRINK
    return None


def measure_slope_from_inside(
    objective: Objective, x: Array, value: float, basis: Array, inward: Array
) -> Array | None:
    """Measure the slope beside an undeclared edge, which `inward` leaves by a unit length."""
    step = _choose_step(objective, value, central=True)
    for _ in range(_MAX_SHRINKS):
        slope = _extrapolate_slope(objective, x, value, basis, 2 * step * inward, step, True)
        if slope is not None:
            return slope
        step, inward = step / _SHRINK, 2 * inward
    return None


def _choose_step(objective: Objective, value: float, central: bool) -> float:
    """Balance truncation against noise, for derivatives of order one."""
    noise = objective.noise(value)
    if central:
        return float(np.clip(noise ** (1 / 3), _MIN_CENTRAL_STEP, _MAX_STEP))
    return float(np.clip(2 * noise**0.5, _MIN_FORWARD_STEP, _MAX_STEP))


def _extrapolate_slope(
    objective: Objective,
    x: Array,
    value: float,
    basis: Array,
    shift: Array,
    step: float,
    central: bool,
) -> Array | None:
    """Return the slope at `x`, from differences about the point `x + basis @ shift`."""
    known_value = None if shift.any() else value
    slope = _take_differences(objective, x + basis @ shift, known_value, basis, step, central)
    if np.isnan(slope).any():
        return None
    if central and shift.any():
        further = _take_differences(objective, x + 2 * basis @ shift, None, basis, step, True)
        if not np.isnan(further).any():
            return 2 * slope - further
    return slope - shift  # by the model's unit curvature


def _take_differences(
    objective: Objective, x: Array, value: float | None, basis: Array, step: float, central: bool
) -> Array:
    moves = step * basis.T
    if central:
        forward, backward = objective(np.vstack([x + moves, x - moves])).reshape(2, -1)
        return np.asarray((forward - backward) / (2 * step))
    centre = objective.at(x) if value is None else value
    return (objective(x + moves) - centre) / step - step / 2  # less the unit curvature's part


# The slanted edges at a point that the user did not declare, for the covariance there.

_FAR_STEPS = 64  # a parameter with no value so many steps away on either side is confined
_INSET = 4e-6  # of a scale: steps along a measured plane then stay inside the true one
_MIN_PART = 1e-5  # of a unit normal: anything less is the error of its measurement


def locate_edges(base: BasePoint, solution: Solution) -> Problem | None:
    """Return the problem here with its undeclared edges declared, if any of them is slanted."""
    problem, x = base.evaluator.problem, base.origin[0]
    if not isinstance(solution.factorisation, EigenFactorisation):
        return None
    if is_regular(solution) or not _is_hindered(base, solution):
        return None
    objective = Objective(replace(base, known_noise=solution.findings.noise.floor))
    here = Iterate.at(x, base.value[0], precondition_by_axes(base))
    here, slope = measure_beside_edges(objective, here, blocked=True)
    scales = here.dense.scales
    units = here.planes.seen_from(x, np.diag(scales))[0]
    normals = np.where(np.abs(units) > _MIN_PART, units / scales, 0)
    if slope is None or slope.inward is None or not (np.count_nonzero(normals, axis=1) > 1).any():
        return None
    return _add_constraints(problem.moved_to(x + _INSET * slope.inward), normals)


def _is_hindered(base: BasePoint, solution: Solution) -> bool:
    """Tell whether an edge that is no bound is in the way of some parameter."""
    problem, x = base.evaluator.problem, base.origin[0]
    if solution.spectrum.failed.any():
        return True
    doubtful = (
        ~solution.spectrum.identified[0] | solution.findings.no_curvature[0] | solution.pinned[0]
    )
    moves = _FAR_STEPS * solution.measurement.dense.basis[0, doubtful]
    values = base.evaluator.at(np.vstack([x + moves, x - moves])).reshape(2, -1)
    on_edge = (solution.findings.open_side[0] != 0) & (x > problem.lower) & (x < problem.upper)
    return bool(np.isnan(values).all(axis=0).any() or on_edge.sum() > 1)


def _add_constraints(problem: Problem, normals: Array) -> Problem:
    """Add the planes through the origin that have these `normals` (k, n) as inequalities."""
    rows = normals @ problem.chart.moves_to_coordinates(np.eye(len(problem.names)), 0)
    old = problem.constraints
    constraints = replace(
        old,
        matrix=np.vstack([old.matrix, rows]),
        low=np.append(old.low, np.full(len(rows), -np.inf)),
        high=np.append(old.high, rows @ problem.params[0]),
    )
    return replace(problem, constraints=constraints)
