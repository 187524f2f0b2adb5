"""Descends to a stationary point, by BFGS or by Newton's method.

The descent is sequential quadratic programming: each step minimises a quadratic model within the
edges that are known. SciPy's constrained solvers would not do, since they call the function outside
their constraints, and none can follow an edge that it was not told of.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from jaxcov._covariance.dense_factorisation import EigenFactorisation
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.lines import BasePoint
from jaxcov._evaluation.evaluator import OutOfCalls
from jaxcov._linalg.arrays import EPS, Array
from jaxcov._linalg.quadratic_program import solve_quadratic_program
from jaxcov._optimisation.edges import MIN_RAY, Planes, Surroundings, length_to_edge
from jaxcov._optimisation.line_search import Obstacle, Run, Step
from jaxcov._optimisation.objective import Iterate, Objective
from jaxcov._optimisation.preconditioner import DampedHessian, is_regular, precondition_by_axes
from jaxcov._problem.domain import Domain
from jaxcov._problem.problem import Problem
from jaxcov._thresholds import RESOLVED, STALLED

_BFGS_STEPS, _STEPS_PER_PARAMETER = 400, 10  # a long curved valley takes some hundreds
_NEWTON_STEPS = 300  # Newton's method takes some tens, and the chord method as many again


def descend(objective: Objective, here: Iterate, goal: float) -> Iterate:
    """Step until the step that remains is shorter than `goal`, or none leads lower.

    The last step is taken too. At the cap on calls, the latest point comes back.
    """
    steps = _NEWTON_STEPS if here.is_sparse else _BFGS_STEPS + _STEPS_PER_PARAMETER * len(here.x)
    run, value_at_restart = Run(objective, here, max(goal, objective.blur), steps), np.inf
    with contextlib.suppress(OutOfCalls):
        while True:
            (_take_newton_steps if here.is_sparse else _take_bfgs_steps)(run)
            here = run.here
            if run.is_lost:
                break
            if here.is_stationary(objective) or here.value > value_at_restart - STALLED**2:
                return here
            # The model has misled the search. Restart with a new one, as long as that gains.
            run = Run(objective, here.reset_preconditioner(objective), run.goal, run.steps_left)
            value_at_restart = here.value
    return run.here._replace(distance=np.inf)


# The descent for dense problems: BFGS on the basis of the preconditioner.
#
# Vectors here are in that basis unless they say otherwise, so the model's Hessian is the identity,
# and its step is minus the slope, projected within the known edges.

_MIN_FORWARD_DISTANCE = 1e-4  # a shorter step is within the error of forward differences
_MIN_CURVATURE = 0.05  # of the model's, which one update may leave (Powell's damping)
_LONG_MOVE = 2**0.5  # the model falls by one over it, and the function's scales may change


class _Secant(NamedTuple):
    """The last move, with the slope and the undeclared edges where it began."""

    move: Array
    slope: Array
    planes: Planes


def _take_bfgs_steps(run: Run) -> None:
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
        return 2.0 ** (k + 1) * step * leaving  # each retry starts more of its steps inside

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


# The descent for large models: Newton's method with a damped sparse Hessian.
#
# Where there is a cheap gradient, one factor serves for as long as each step is at most half of the
# one before (the chord method). Vectors called z are in the units of the Hessian.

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


class _Proposal(NamedTuple):
    """A step, with its start, the matrix that gave it, and whether an undeclared edge shaped it."""

    start: Iterate
    step: Step
    matrix: DampedHessian
    is_hindered: bool


def _take_newton_steps(run: Run) -> None:
    """Step until the goal is reached, or no policy leads lower.

    A few coordinates that overshoot make the line search cut the steps of all. So a trust radius
    for each coordinate alone holds back those few in the next step, and leaves the others free.
    """
    objective, failures = run.objective, 0
    policy = _Policy.NEWTON if objective.gradient is None else _Policy.CHORD
    radius: float | None = None
    last: _Proposal | None = None
    while run.goes_on:
        is_clear = run.obstacle is Obstacle.NONE and not (last and last.is_hindered)
        may_reuse, holds_kinks = policy is _Policy.CHORD and is_clear, policy is _Policy.HOLD_KINKS
        last = _reuse_hessian(objective, run.here, radius, last) if may_reuse else None
        if not (is_chord := last is not None):
            here, slope = _measure_model(objective, run.here, examine=holds_kinks or not is_clear)
            failures = 0 if here.sparse.was_measured_at(here.x) else failures + 1
            if slope is not None and failures <= _MAX_FAILED_MEASUREMENTS:
                last = _Program(objective, here, slope, radius, holds_kinks).solve_at_any_edge()
        if last is None:
            return run.give_up()
        here, findings = last.start, last.start.sparse.findings
        exact = holds_kinks or policy is _Policy.SEEK_KINK
        trial = run.take_step(here, last.step._replace(exact=exact))
        if run.is_short:
            return

        if trial is not None:
            longest = float(np.abs((trial.x - here.x) / here.sparse.scales).max())
            if trial.length < _SHORT_LENGTH and not is_chord:
                radius = max(longest, _MIN_RADIUS)
            else:
                radius = max(_RADIUS_GROWTH * longest, radius or _MIN_RADIUS)
            if exact:
                policy = _Policy.HOLD_KINKS
            elif max(trial.length, longest) < _KINK_LENGTH:
                policy = _Policy.NEWTON if is_chord else _Policy.SEEK_KINK
        elif is_chord:  # the gradient is to blame, unless an undeclared edge was in the way
            policy = _Policy.NEWTON if run.obstacle is Obstacle.NONE else policy
        elif not holds_kinks and (findings is None or findings.no_curvature.any()):
            policy = _Policy.HOLD_KINKS
        else:
            return


def _reuse_hessian(
    objective: Objective, here: Iterate, radius: float | None, last: _Proposal | None
) -> _Proposal | None:
    """Propose a step from the cheap gradient and the old Hessian, if that converges fast enough.

    A damped matrix would magnify the gradient's errors along its flat directions.
    """
    model = here.sparse
    if model.damping or model.was_measured_at(here.x):
        return None
    if (gradient := objective.gradient_at(here.x)) is None:
        return None
    program = _Program(objective, here, gradient * model.units, radius)
    new = program.solve(np.zeros(len(here.x)), Planes.none(len(here.x)), last and last.matrix)
    is_slow = new and last and new.start.distance > _MAX_CONTRACTION * last.start.distance
    return None if is_slow else new


def _measure_model(
    objective: Objective, here: Iterate, examine: bool
) -> tuple[Iterate, Array | None]:
    """Measure the model and the slope here. If the function is too rough, the old model serves."""
    model, x = here.sparse, here.x
    if not model.was_measured_at(x) or (examine and model.findings is None):
        model = model.remeasure(objective.base_at(x, here.value), examine)
    here = here._replace(preconditioner=model)
    if model.was_measured_at(x):
        pull = 0 if objective.penalty is None else objective.penalty.gradient(x)
        return here, model.slope + pull * model.units
    gradient = objective.gradient_at(x)
    return here, None if gradient is None else gradient * model.units


class _Program(NamedTuple):
    """The quadratic model about `here`, with its `slope` and its trust `radius`."""

    objective: Objective
    here: Iterate
    slope: Array
    radius: float | None
    holds_kinks: bool = False

    def solve(
        self, open_side: Array, planes: Planes, reused: DampedHessian | None = None
    ) -> _Proposal | None:
        """Minimise the model within the edges, with the least damping that makes that possible.

        Of the undeclared edges, `planes` are the slanted ones. The others stop a coordinate as a
        bound would, and are given by its `open_side` (n,).
        """
        here, slope, model = self.here, self.slope, self.here.sparse
        region = self.objective.domain.around(here.x, model.units)
        inward = open_side * np.sign(model.units)
        room = np.sum(planes.normals * (planes.points - here.x), axis=1)
        region = region._replace(
            lower=np.where(inward > 0, 0, region.lower), upper=np.where(inward < 0, 0, region.upper)
        ).with_rows(planes.normals * model.units, room)
        # The bounds that are active now are likely to stay so.
        push = np.where(here.edge_force != 0, here.edge_force * model.units, -slope)
        side = ((push > 0) & (region.upper <= 0)).astype(int) - ((push < 0) & (region.lower >= 0))
        held = model.failed
        if self.holds_kinks and model.findings is not None:
            held = held | model.findings.no_curvature[0]
        matrices = [(0.0, reused)] if reused else model.convexify(here.active, self.radius)
        for damping, matrix in matrices:
            found = solve_quadratic_program(
                matrix.times, matrix.factorise, slope, region, side, held
            )
            if found is not None and np.isfinite(found.z).all():
                model = replace(model, damping=damping)
                break
        else:
            return None

        (z, forces, multipliers), units = found, model.units
        active = region.normals[multipliers > 0] * multipliers[multipliers > 0, None] / units
        distance = float(np.sqrt(abs(z @ matrix.times(z))))
        start = Iterate(here.x, here.value, model, planes, active, forces / units, distance)
        room = np.concatenate([-region.lower, region.upper, region.room])
        to_edge = length_to_edge(room, np.concatenate([-z, z, region.normals @ z]), z)
        step = Step(z * units, float(-slope @ z), to_edge, EPS * np.abs(z * units))
        return _Proposal(start, step, matrix, bool(open_side.any() or planes))

    def solve_at_any_edge(self) -> _Proposal | None:
        """Locate slanted edges as in a dense problem, but among the few coordinates in them."""
        objective, x, scales = self.objective, self.here.x, self.here.sparse.scales
        side, slanted = _sort_stopped_coordinates(objective, self.here)
        if not 1 < len(slanted) <= _MAX_SLANTED:
            return self.solve(side, Planes.none(len(x)))
        axes = slanted[:, None] == np.arange(len(x))
        others, none = ~axes.any(axis=0), Planes.none(len(slanted))

        def evaluate(parts: Array) -> Array:
            return np.array([objective.at(x * others + part @ axes) for part in parts])

        def solve_within(own: Planes) -> _Proposal | None:
            return self.solve(side * others, Planes(own.normals @ axes, own.points @ axes))

        def move_within(own: Planes) -> Array:
            return found.step.move[slanted] if (found := solve_within(own)) else 0 * x[slanted]

        around = Surroundings(evaluate, Domain.unlimited(len(slanted)), x[slanted], scales[slanted])
        if (inward := around.find_inward(none)) is None:
            return self.solve(side, Planes.none(len(x)))
        if (found := solve_within(around.cut(none, move_within, inward, blocked=True))) is None:
            return None
        length = np.linalg.norm((found.step.move / scales)[slanted])
        return found._replace(step=found.step._replace(inward=length * inward @ axes))


def _sort_stopped_coordinates(objective: Objective, here: Iterate) -> tuple[Array, Array]:
    """Return the open sides (n,) at undeclared edges, and the coordinates in slanted ones.

    An edge is slanted if a coordinate that it stops can go on once the others have left it.
    """
    x, scales, findings = here.x, here.sparse.scales, here.sparse.findings
    if findings is None or not (side := findings.open_side[0]).any():
        return np.zeros(len(x), dtype=int), np.zeros(0, dtype=int)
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
