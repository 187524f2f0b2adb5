"""The descent for large models: Newton's method with a damped sparse Hessian.

Where there is a cheap gradient, one factor serves for as long as each step is at most half of the
one before (the chord method). Vectors called z are in the units of the Hessian.
"""

from dataclasses import replace
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from jaxcov._linalg.arrays import EPS, Array
from jaxcov._linalg.quadratic_program import solve_quadratic_program
from jaxcov._optimisation.edges import MIN_RAY, Planes, Surroundings, length_to_edge
from jaxcov._optimisation.line_search import Obstacle, Run, Step
from jaxcov._optimisation.objective import Iterate, Objective
from jaxcov._optimisation.preconditioner import DampedHessian
from jaxcov._problem.domain import Domain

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


def take_newton_steps(run: Run) -> None:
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
            here, slope = _measure(objective, run.here, examine=holds_kinks or not is_clear)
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


def _measure(objective: Objective, here: Iterate, examine: bool) -> tuple[Iterate, Array | None]:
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
