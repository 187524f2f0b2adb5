"""The descent for dense problems: BFGS on the basis of the preconditioner.

Vectors here are in that basis unless they say otherwise, so the model's Hessian is the identity,
and its step is minus the slope, projected within the known edges.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcov._covariance.factorisation.dense import EigenFactorisation
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.lines import BasePoint
from jaxcov._linalg.arrays import EPS, Array
from jaxcov._optimisation.edges import Planes, length_to_edge
from jaxcov._optimisation.line_search import Obstacle, Run, Step
from jaxcov._optimisation.objective import Iterate, Objective
from jaxcov._optimisation.preconditioner import is_regular, precondition_by_axes
from jaxcov._problem.problem import Problem
from jaxcov._thresholds import RESOLVED

_MIN_FORWARD_DISTANCE = 1e-4  # a shorter step is within the error of forward differences
_MIN_CURVATURE = 0.05  # of the model's, which one update may leave (Powell's damping)
_LONG_MOVE = 2**0.5  # the model falls by one over it, and the function's scales may change


class _Secant(NamedTuple):
    """The last move, with the slope and the undeclared edges where it began."""

    move: Array
    slope: Array
    planes: Planes


def take_bfgs_steps(run: Run) -> None:
    """Step until the goal is reached, or this model leads no lower.

    Slopes come from the function's own gradient, which may be wrong, or from forward differences at
    n calls. Either gives way to central differences, at 2 n calls, once a step has led nowhere.
    """
    objective = run.objective
    use_gradient, central = objective.gradient is not None, False
    last: _Secant | None = None
    while run.goes_on:
        here, slope, inward = _measure(run, use_gradient, central)
        if slope is None:
            return run.give_up()
        if last is not None:
            here, slope = _update_basis(objective, here, slope, last)
        here, step, move = _propose(objective, here, slope, inward)
        trial = run.take_step(here, step)

        # Beside an undeclared edge, differences are always central.
        is_forward = not (use_gradient or central) and inward is None
        has_met_new_edge = inward is None and run.obstacle is not Obstacle.NONE
        if run.is_short and not (is_forward and run.goal < _MIN_FORWARD_DISTANCE):
            return
        if trial is not None:
            move = trial.length * move if inward is None else _invert(here) @ (trial.x - here.x)
            last = _Secant(move, slope, _find_touched(objective, here))
            central |= here.distance < _MIN_FORWARD_DISTANCE
        elif use_gradient or is_forward or has_met_new_edge:
            use_gradient, central, last = False, True, None
        else:
            return


def _measure(
    run: Run, use_gradient: bool, central: bool
) -> tuple[Iterate, Array | None, Array | None]:
    """Find the slope (n,), with the other results of `_measure_beside_edges` if one is at hand."""
    objective, here, blocked = run.objective, run.here, run.obstacle is Obstacle.BLOCKING
    if not blocked and not _find_touched(objective, here):
        if use_gradient and (gradient := objective.gradient_at(here.x)) is not None:
            return here, gradient @ here.basis, None
        faces = here.faces(objective)
        slope = _measure_slope(objective, here, central, lambda step, _: faces.clear_by(2 * step))
        if slope is not None:
            return here, slope, None
    return _measure_beside_edges(objective, here, blocked)


def _measure_beside_edges(
    objective: Objective, here: Iterate, blocked: bool
) -> tuple[Iterate, Array | None, Array | None]:
    """Locate the undeclared planes that matter, and measure the slope from inside them.

    The last result is a move (n,) of the coordinates that leaves those edges.
    """
    around, basis = here.surroundings(objective), here.basis
    if (inward := around.find_inward(here.planes)) is None:
        return here, None, None
    leaving = _invert(here) @ inward * np.linalg.norm(basis / around.scales[:, None], axis=0).max()

    def make_room(step: float, k: int) -> Array:
        return np.asarray(
            2 ** (k + 1) * step * leaving
        )  # each retry starts more of its steps inside

    if (slope := _measure_slope(objective, here, True, make_room, may_cross=True)) is None:
        return here, None, None

    def move_within(planes: Planes) -> Array:
        faces = planes.faces(objective.domain, here.x, basis)
        return np.asarray(basis @ faces.newton_step(slope)[0])

    planes = around.cut(around.recheck(here.planes, inward), move_within, inward, blocked)
    return here._replace(planes=planes), slope, inward


def _propose(
    objective: Objective, here: Iterate, slope: Array, inward: Array | None
) -> tuple[Iterate, Step, Array]:
    """Minimise the model within the known edges. The last result is that step in the basis."""
    basis, faces = here.basis, here.faces(objective)
    step, multipliers = faces.newton_step(slope)
    move, square = basis @ step, step @ step
    if inward is not None:
        inward = inward * np.linalg.norm(move / here.preconditioner.scales)
    rounding = EPS * np.sqrt((basis * basis).sum(axis=1) * (slope @ slope + square))
    to_edge = length_to_edge(faces.room, faces.normals @ step, step)
    forces = (faces.normals * multipliers[:, None])[multipliers > 0]
    active = forces @ _invert(here) if len(forces) else forces
    here = here._replace(active=active, distance=float(square**0.5))
    return here, Step(move, float(-slope @ step), to_edge, rounding, inward), step


def _find_touched(objective: Objective, here: Iterate) -> Planes:
    """Return the planes that the point is on."""
    planes = here.planes
    return planes.take(here.surroundings(objective).find_touched(planes)) if planes else planes


def _invert(here: Iterate) -> Array:
    """Return the inverse of the basis, which on a function with no minimum can lose its rank."""
    try:
        return np.linalg.inv(here.basis)
    except np.linalg.LinAlgError:
        sizes = np.abs(here.basis).max(axis=1).clip(np.finfo(float).tiny)
        return np.asarray(np.linalg.pinv(here.basis / sizes[:, None]) / sizes)


def _update_basis(
    objective: Objective, here: Iterate, slope: Array, last: _Secant
) -> tuple[Iterate, Array]:
    """Make the BFGS update for the Lagrangian, and return the slope in the new basis too.

    For a move s that changed the slope by y, the basis F becomes F (I + s w'), with
    w = s / sqrt(s's s'y) - y / s'y. Along a curved undeclared edge, y includes its multiplier times
    the change in its normal.

    A likelihood tends to flatten in all directions on its way down, and updates are slow to unlearn
    a curvature that is too high. So after a long move that showed less than the model's, the whole
    basis is first stretched to match (Oren and Luenberger's scaling). That is not done on an edge,
    since no later move across it would undo an excess.
    """
    s, y, basis = last.move, slope - last.slope, here.basis
    if last.planes and here.planes:
        faces, own = here.faces(objective), slice(-len(here.planes), None)
        curved, match = here.surroundings(objective).match_curved(last.planes, here.planes)
        turns = faces.normals[own] - last.planes.seen_from(here.x, basis)[0][match]
        y = y + (faces.newton_step(slope)[1][own] * curved) @ turns
    ss = s @ s
    if not ss > RESOLVED * objective.noise(here.value):
        return here, slope
    if s @ y < _MIN_CURVATURE * ss:
        share = (1 - _MIN_CURVATURE) * ss / (ss - s @ y)
        y = share * y + (1 - share) * s
    if ss > max(_LONG_MOVE**2, s @ y) and not here.has_active_edge:
        stretch = np.sqrt(ss / (s @ y))
        basis, slope, s, y = stretch * basis, stretch * slope, s / stretch, stretch * y
    w = s / np.sqrt((s @ s) * (s @ y)) - y / (s @ y)
    return here.with_basis(basis + (basis @ s)[:, None] * w), slope + w * (s @ slope)


# The gradient in a preconditioner's basis, by plain differences that keep within the domain.
#
# In that basis the curvature is near one in every direction, so one step size serves them all.

# Below these steps the rounding of the point itself, which is not measured, would show.
_MIN_FORWARD_STEP, _MIN_CENTRAL_STEP = 1e-5, 1e-4
_MAX_STEP = 0.25  # of a standard error or of the last step: no parabola need hold further out
_SHRINK, _MAX_SHRINKS = 16, 6  # of the step, in a domain that is thinner than it


def _measure_slope(
    objective: Objective,
    here: Iterate,
    central: bool,
    make_room: Callable[[float, int], Array | None],
    may_cross: bool = False,
) -> Array | None:
    """Measure the slope (n,), from a little way inside any near edge.

    `make_room(step, k)` gives the shift that takes the k-th choice of step clear of the edges, if
    there is one. The differences may still meet an undeclared edge. They are then shortened if
    they `may_cross` one, and otherwise the result is None.
    """
    # These steps balance truncation against noise, for derivatives of order one.
    noise, basis = objective.noise(here.value), here.basis
    balanced = noise ** (1 / 3) if central else 2 * noise**0.5
    widest = _MAX_STEP * (here.distance if 1 < here.distance < np.inf else 1)
    first = min(max(balanced, _MIN_CENTRAL_STEP if central else _MIN_FORWARD_STEP), widest)

    def take_differences(shift: Array, step: float) -> Array:
        x, moves = here.x + basis @ shift, step * basis.T
        if central:
            forward, backward = objective(np.concatenate([x + moves, x - moves])).reshape(2, -1)
            return np.asarray((forward - backward) / (2 * step))
        centre = objective.at(x) if shift.any() else here.value
        return (objective(x + moves) - centre) / step - step / 2  # less the unit curvature's part

    for k in range(_MAX_SHRINKS):
        if (shift := make_room(step := first / _SHRINK**k, k)) is None:
            continue
        if np.isnan(slope := take_differences(shift, step)).any():
            if may_cross:
                continue
            return None
        # The slope is carried back to the point along a line, or by the model's unit curvature.
        if central and shift.any():
            further = take_differences(2 * shift, step)
            if not np.isnan(further).any():
                return 2 * slope - further
        return slope - shift
    return None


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
    here, _, inward = _measure_beside_edges(objective, here, blocked=True)
    scales = here.preconditioner.scales
    units = here.planes.seen_from(x, np.diag(scales))[0]
    normals = np.where(np.abs(units) > _MIN_PART, units / scales, 0)
    if inward is None or not (np.count_nonzero(normals, axis=1) > 1).any():
        return None
    return _add_constraints(problem.moved_to(x + _INSET * inward), normals)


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
