"""The way to a minimum: descent, then the Hessian, which says whether it was reached."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pipeline import solve
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import RESOLVED
from jaxcov._derivatives.gradient import find_gradient
from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.descent import STALLED, Iterate, descend
from jaxcov._optimisation.escape import WORTHWHILE, lower_point
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.preconditioner import (
    axis_frame,
    hessian_frame,
    is_regular,
    proportional_frame,
)
from jaxcov._optimisation.verification import verified_minimum

_CLOSEST = 2e-7  # standard errors: about what the rounding of a slope allows
_FARTHEST = 1e-2  # however loose the tolerance, no one should see the estimate move
_MOST_ROUNDS = 40  # each of some hundreds of steps, and only while they lead lower
_ABYSS = 1e16  # times the start's value: a function that falls so far has no minimum
_MOST_RETRIED = 50  # parameters; with more, a second search would cost too much for its chances
_ANOTHER_MINIMUM = 1e-3  # a second search that ends so much lower has found one
_ROUGH = Method.of("adaptive", 1e-3, None)


class Minimum(NamedTuple):
    """There is no `solution` if the evaluator reached its cap first."""

    base: BasePoint
    solution: Solution | None
    converged: bool
    iterate: Iterate

    @property
    def is_plain(self) -> bool:
        """Whether it lies in a bowl, clear of every edge."""
        return self.solution is not None and _is_interior(self.solution, self.iterate)


def minimise(
    start: BasePoint, method: Method, gradient: Callable[[Array], Array] | None = None
) -> Minimum:
    """The local minimum reached from `start`, within the method's `rtol` of a standard error."""
    goal = float(np.clip(method.accuracy.rtol, _CLOSEST, _FARTHEST))
    objective = _bounded_below(start, gradient)
    first = _search(objective, method, goal, axis_frame)
    unbounded = objective.has_left(first.iterate.x, first.iterate.value)
    if first.solution is None or unbounded or start.origin.shape[1] > _MOST_RETRIED:
        return first
    if first.converged and (is_regular(first.solution) or len(first.iterate.pressed)):
        return first
    # Long early steps can end where the model degenerates, as when two of its terms merge.
    second = _search(replace(objective, cautious=True), method, goal, proportional_frame)
    return second if second.iterate.value < first.iterate.value - _ANOTHER_MINIMUM else first


def refine(start: BasePoint, method: Method, within: float) -> Minimum:
    """As `minimise`, for a start that may be `within` so many standard errors already."""
    return _search(_bounded_below(start, None), method, within, None)


def _bounded_below(start: BasePoint, gradient: Callable[[Array], Array] | None) -> Objective:
    floor = -_ABYSS * max(abs(float(start.value[0])), 1)
    return Objective(start, gradient or find_gradient(start), floor=floor)


def _search(
    objective: Objective,
    method: Method,
    goal: float,
    first_frame: Callable[[BasePoint], Array] | None,
) -> Minimum:
    """Descend and measure by turns. With no `first_frame`, measure first."""
    start = objective.base
    here = Iterate.at(start.origin[0], float(start.value[0]), np.empty((0, 0)))
    previous, current = np.inf, method
    with contextlib.suppress(OutOfCalls):
        if first_frame is not None:
            here = descend(objective, replace(here, frame=first_frame(start)), goal / 2)
        for _ in range(_MOST_ROUNDS):
            if objective.has_left(here.x, here.value):
                break
            base = objective.base_at(here.x, here.value)
            solution = solve(base, current, dense=True)
            noise = _noise_near(base, solution)
            objective = replace(objective, base=replace(base, known_noise=noise))
            advance = _newton if _is_interior(solution, here) else _beside_doubts
            after, remaining = advance(objective, here, solution, goal)
            # Steps that have stopped shrinking are made of noise in the slope.
            if after.x is not here.x and not previous / 2 < remaining < STALLED:
                here, previous = after, remaining if current is method else np.inf
                current = method if remaining < STALLED else _ROUGH
            elif current is method:
                kinked = bool(
                    solution.findings.rough.any() or solution.findings.kinked.any()
                )  # there the slope need not vanish
                final = replace(after, x=here.x, value=here.value)
                return Minimum(objective.base, solution, remaining < STALLED or kinked, final)
            else:
                current = method
        base = objective.base_at(here.x, here.value)
        return Minimum(base, solve(base, method, dense=True), False, here)
    return Minimum(objective.base_at(here.x, here.value), None, False, here)


def _noise_near(base: BasePoint, solution: Solution) -> Array:
    """The noise at the point. On a plateau the solution's is from a long step away, and is more."""
    noise = solution.findings.noise
    if is_regular(solution) or not noise.excessive.any():
        return noise.floor
    steps = solution.measurement.steps[0]
    x = base.origin[0]
    steps = np.sign(steps) * np.minimum(np.abs(steps), np.maximum(np.abs(x), 1))
    return np.minimum(noise.floor, Objective(base).noise_beside(x, steps))


def _is_interior(solution: Solution, here: Iterate) -> bool:
    return is_regular(solution) and not solution.findings.open_side.any() and not len(here.pressed)


def _newton(
    objective: Objective, here: Iterate, solution: Solution, goal: float
) -> tuple[Iterate, float]:
    """In a bowl: the next point, or the same if it will do, and its distance from the minimum."""
    spectrum = solution.spectrum
    here = replace(here, frame=spectrum.factor[0])
    resolved = np.abs(spectrum.slope) > spectrum.slope_error
    slope = (spectrum.slope * resolved / np.sqrt(spectrum.curvature))[0]
    distance = float(np.linalg.norm(slope))
    if distance < goal:
        return here, distance
    if distance < STALLED:  # the solution's slope is better than any that descent would measure
        x = here.x - here.frame @ slope
        value = objective.at(x)
        if value < here.value + RESOLVED * objective.noise(value):
            return replace(here, x=x, value=value), distance
    after = descend(objective, here, goal / 2, slope)
    if len(after.pressed) and here.value - after.value < WORTHWHILE:
        return replace(after, x=here.x, value=here.value), after.distance
    return after if after.value < here.value else here, distance


def _beside_doubts(
    objective: Objective, here: Iterate, solution: Solution, goal: float
) -> tuple[Iterate, float]:
    """As `_newton`, on an edge or where the function is flat, rough or curves downwards."""
    frame = hessian_frame(objective.base, solution)
    # At an edge the descent's own frame is the better one: it knows how the edge curves.
    start = here if len(here.pressed) else replace(here, frame=frame)
    after = start
    if not is_regular(solution):
        soft = (
            frame.T
            if solution.findings.near_edge.any()
            else frame.T[~solution.spectrum.positive[0]]
        )
        after = lower_point(objective, start, soft, goal) or start
    after, shown = descend(objective, after, goal / 2), True
    if len(after.pressed):
        after, shown = verified_minimum(objective, after, goal / 2)
    fall = here.value - after.value
    if fall > max(goal**2, WORTHWHILE, RESOLVED * objective.noise(here.value)):
        return after, max(np.sqrt(2 * fall), STALLED * (after.distance > STALLED))
    return replace(after, x=here.x, value=here.value), after.distance if shown else np.inf
