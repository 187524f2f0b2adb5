"""Quasi-Newton descent within the domain: sequential quadratic programming with a BFGS frame.

SciPy's solvers call the function outside their constraints, and none can follow an edge that it
was not told of. So only the subproblem is SciPy's.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np

from jaxcov._derivatives.differences.ladder import RESOLVED
from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.boundary import Surroundings
from jaxcov._optimisation.faces import Faces, Planes
from jaxcov._optimisation.line_search import Path, search
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.preconditioner import axis_frame, inverse, sprung
from jaxcov._optimisation.slopes import exact_slope, measure_slope, slope_from_inside

_STEPS, _STEPS_PER_PARAMETER = 400, 10  # a long curved valley takes some hundreds
_FORWARD_ENOUGH = 1e-4  # a shorter step is within the error of forward differences
_LEAST_CURVATURE = 0.05  # of the model's, which one update may leave (Powell's damping)
_CREEPING = 1e-4  # of the promised fall: a step that gains less has met something unmodelled
_CONCAVE = -0.5  # a curvature below this, of the model's, shows the frame to be of no use
_STEEP = 1e3  # and so does one above this
_FAR = 1.0  # a fall after which the function's scales may have changed
STALLED = 0.02  # a step this short that cannot be taken leaves the value within 2e-4
_MOST_IDLE = 4  # steps that creep, or that are too short for values to confirm and fail to shrink


@dataclass(frozen=True)
class Iterate:
    """A point with what has been learnt there.

    `distance` is the length of the step that remains, and `pressed` the normals, in the
    coordinates, of the edges that hold the point back, each as long as its multiplier.
    `scales` are those of the coordinates, if a spring keeps the frame from showing them.
    """

    x: Array
    value: float
    frame: Array
    planes: Planes
    pressed: Array
    distance: float = np.inf
    scales: Array | None = None

    @classmethod
    def at(cls, x: Array, value: float, frame: Array) -> "Iterate":
        return cls(x, value, frame, Planes.none(len(x)), np.empty((0, len(x))))

    def is_stationary(self, objective: Objective) -> bool:
        return self.distance < max(STALLED, 2 * objective.blur)

    def faces(self, objective: Objective) -> Faces:
        return Faces.of(objective, self.planes, self.x, self.frame)

    def surroundings(self, objective: Objective) -> Surroundings:
        scales = np.linalg.norm(self.frame, axis=1) if self.scales is None else self.scales
        return Surroundings(objective, self.x, scales)

    def rescaled(self, objective: Objective) -> "Iterate":
        """With a new frame, from the function's own scales here."""
        frame = axis_frame(objective.base_at(self.x, self.value))
        if objective.spring is None:
            return replace(self, frame=frame, scales=None)
        return replace(self, frame=sprung(frame, objective.spring), scales=np.abs(np.diag(frame)))


@dataclass(frozen=True)
class _Move:
    """The last move, with the slope and the undeclared edges where it began."""

    move: Array
    slope: Array
    planes: Planes


def descend(
    objective: Objective, here: Iterate, goal: float, slope: Array | None = None
) -> Iterate:
    """Step until the step that remains is shorter than `goal`, or none leads lower.

    `slope` is that of the start, if it is known. The last step is taken too. At the evaluator's cap
    the latest point comes back.
    """
    goal, restarted = max(goal, objective.blur), np.inf
    budget = _STEPS + _STEPS_PER_PARAMETER * len(here.x)
    try:
        while True:
            for iterate in islice(_iterates(objective, here, goal, slope), budget):
                here, budget = iterate, budget - 1
            if not budget or objective.has_left(here.x, here.value):
                return replace(here, distance=np.inf)
            if here.is_stationary(objective) or here.value > restarted - STALLED**2:
                return here
            # The frame has misled the search. Start again from the function's scales here.
            here, slope, restarted = here.rescaled(objective), None, here.value
    except OutOfCalls:
        return replace(here, distance=np.inf)


def _iterates(
    objective: Objective, here: Iterate, goal: float, slope: Array | None
) -> Iterator[Iterate]:
    """The steps, until the goal is met or the frame proves to be of no use."""
    first = here.value
    last: _Move | None = None
    precise, blocks, idle = False, 0, 0
    while not objective.has_left(here.x, here.value):
        inward = None
        if slope is None:
            here, slope, inward = _surveyed(objective, here, precise, blocks > 1)
        if slope is None:
            break
        if last is not None:
            bend = last.move @ (slope - last.slope) / (last.move @ last.move)
            if first - here.value > _FAR and not _CONCAVE < bend < _STEEP and not len(last.planes):
                break
            here, slope = _updated(objective, here, slope, last)
        faces, before = here.faces(objective), here
        step, multipliers = faces.newton_step(slope)
        here = _holding(here, faces, multipliers, float(np.linalg.norm(step)))
        if inward is not None:
            length = np.linalg.norm(here.frame @ step / here.surroundings(objective).scales)
            inward = inverse(here.frame) @ inward * length
        path = Path(objective, here.x, here.value, here.frame, faces, slope, step, inward)
        worthwhile = path.fall > 0 and here.distance > objective.blur
        trial, blocked = search(path, blocks > 0) if worthwhile else (None, False)
        if trial is not None:
            last = _Move(trial.move, slope, here.planes.take(_touched(objective, here)))
            here = replace(here, x=trial.x, value=trial.value)
        yield here
        hidden = path.fall < RESOLVED * objective.noise(here.value)
        crept = before.value - here.value < _CREEPING * min(path.fall, 1)
        idle = idle + 1 if (here.distance > before.distance / 2 if hidden else crept) else 0
        careful = precise or inward is not None
        trusted = careful or objective.gradient is not None or goal >= _FORWARD_ENOUGH
        short = max(here.distance, 0 if trial is None else np.linalg.norm(trial.move)) < goal
        if (short and trusted) or idle > _MOST_IDLE:
            return
        blocks, slope = blocks + 1 if blocked else 0, None
        if trial is None:  # blame the slope first, and then an edge
            if careful and objective.gradient is None and (inward is not None or not blocked):
                return
            objective, last, blocks = replace(objective, gradient=None), None, 2 * blocks
        precise |= trial is None or here.distance < _FORWARD_ENOUGH
    yield replace(here, distance=np.inf)


def _surveyed(
    objective: Objective, here: Iterate, precise: bool, blocked: bool
) -> tuple[Iterate, Array | None, Array | None]:
    """The slope; and beside an undeclared edge, its planes and a move that leaves them."""
    if not blocked and not _touched(objective, here).any():
        slope = exact_slope(objective, here.x, here.frame)
        if slope is None:
            faces = here.faces(objective)
            slope = measure_slope(objective, here.x, here.value, here.frame, faces, precise)
        if slope is not None:
            return here, slope, None
    return beside_edges(objective, here, blocked)


def beside_edges(
    objective: Objective, here: Iterate, blocked: bool
) -> tuple[Iterate, Array | None, Array | None]:
    """As `_surveyed`, by cutting planes: add the edge that the step would cross, until none is."""
    around = here.surroundings(objective)
    if (inward := around.inward(here.planes)) is None:
        return here, None, None
    longest = np.linalg.norm(here.frame / around.scales[:, None], axis=0).max()
    leaving = inverse(here.frame) @ inward * longest
    if (slope := slope_from_inside(objective, here.x, here.value, here.frame, leaving)) is None:
        return here, None, None
    here = replace(here, planes=around.still_true(here.planes, inward))
    for _ in range(2 * len(here.x)):
        move = here.frame @ here.faces(objective).newton_step(slope)[0]
        if (plane := around.crossed_by(move, here.planes, inward, blocked)) is None:
            break
        here = replace(here, planes=here.planes.plus(plane))
    return here, slope, inward


def _touched(objective: Objective, here: Iterate) -> Array:
    if not len(here.planes):
        return np.zeros(0, dtype=bool)
    return here.surroundings(objective).touched(here.planes)


def _holding(here: Iterate, faces: Faces, multipliers: Array, distance: float) -> Iterate:
    forces = (faces.normals * multipliers[:, None])[multipliers > 0]
    pressed = forces @ inverse(here.frame) if len(forces) else forces
    return replace(here, pressed=pressed, distance=distance)


def _updated(
    objective: Objective, here: Iterate, slope: Array, last: _Move
) -> tuple[Iterate, Array]:
    """BFGS on the Lagrangian, as the factor I + s w' of the frame, and the slope in the new one."""
    s, y = last.move, slope - last.slope
    if len(last.planes) and len(here.planes):
        y = y + _turn_of_edges(objective, here, slope, last.planes)
    ss = s @ s
    if not ss > (RESOLVED * objective.noise(here.value)):
        return here, slope
    if s @ y < _LEAST_CURVATURE * ss:
        share = (1 - _LEAST_CURVATURE) * ss / (ss - s @ y)
        y = share * y + (1 - share) * s
    w = s / np.sqrt(ss * (s @ y)) - y / (s @ y)
    frame = here.frame + np.outer(here.frame @ s, w)
    return replace(here, frame=frame), slope + w * (s @ slope)


def _turn_of_edges(objective: Objective, here: Iterate, slope: Array, before: Planes) -> Array:
    """How the force of the undeclared edges has changed because they are curved."""
    faces = here.faces(objective)
    multipliers = faces.newton_step(slope)[1][faces.declared :]
    curved, match = here.surroundings(objective).turn(before, here.planes)
    change = faces.normals[faces.declared :] - before.seen_from(here.x, here.frame)[0][match]
    return np.asarray((multipliers * curved) @ change)
