"""The way to a minimum: a descent, and then the Hessian, which says whether it was reached.

A descent can stop on a saddle, on a plateau, or where its own gradient is too rough. So each round
measures the Hessian and tries to get lower with its help. The last round's Hessian is the result's.
"""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pipeline import solve
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import RESOLVED
from jaxcov._derivatives.gradient import Gradient, find_gradient
from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.descent import descend
from jaxcov._optimisation.escape import MIN_FALL, find_lower_point
from jaxcov._optimisation.iterate import STALLED, Iterate
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.preconditioner import (
    DensePreconditioner,
    is_regular,
    precondition_by_axes,
    precondition_by_modes,
    precondition_by_sizes,
)
from jaxcov._optimisation.verification import verify_minimum

MIN_GOAL = 2e-7  # standard errors: about what the rounding of a slope allows
_MAX_GOAL = 1e-2  # however loose the tolerance, no one should see the estimate move
_MAX_ROUNDS = 40  # each of some hundreds of steps, and only while they lead lower
_MAX_FALL = 1e16  # times the start's value: a function that falls so far has no minimum
_MAX_RETRY_SIZE = 50  # parameters; a cautious search takes thousands of calls for each
_ANOTHER_MINIMUM = 1e-3  # a second search that ends so much lower has found one
_STEERING_METHOD = Method.of("adaptive", 1e-3, None)  # for a Hessian that will not be the last


class Minimum(NamedTuple):
    """The end of a search. There is no `solution` if the cap on calls came first."""

    base: BasePoint
    solution: Solution | None
    converged: bool
    iterate: Iterate

    @property
    def is_plain(self) -> bool:
        """Whether the function is smooth and strictly convex there, and no edge is active."""
        return self.solution is not None and _is_plain(self.solution, self.iterate)


class _Round(NamedTuple):
    """What the Hessian at a point has led to.

    Attributes:
        iterate: A better point if `moved`, and otherwise the same with a better model.
        distance: That of the round's starting point from the minimum.
    """

    iterate: Iterate
    distance: float
    moved: bool

    @classmethod
    def staying(cls, here: Iterate, model: Iterate, distance: float) -> "_Round":
        return cls(replace(model, x=here.x, value=here.value), distance, moved=False)


def minimise(start: BasePoint, method: Method, gradient: Gradient | None = None) -> Minimum:
    """Find the local minimum from `start`, within the method's `rtol` of a standard error."""
    goal = float(np.clip(method.accuracy.rtol, MIN_GOAL, _MAX_GOAL))
    objective, here = _set_out(start, gradient)
    try:
        here = replace(here, preconditioner=precondition_by_axes(start))
    except OutOfCalls:
        return Minimum(start, None, False, here)
    first = _converge(objective, descend(objective, here, goal / 2), method, goal)
    if not _is_worth_retrying(objective, first):
        return first
    objective = replace(objective, cautious=True)
    try:
        here = replace(here, preconditioner=precondition_by_sizes(start))
    except OutOfCalls:
        return first
    second = _converge(objective, descend(objective, here, goal / 2), method, goal)
    return second if second.iterate.value < first.iterate.value - _ANOTHER_MINIMUM else first


def refine(start: BasePoint, method: Method, within: float) -> Minimum:
    """As `minimise`, for a start that may be `within` so many standard errors already."""
    return _converge(*_set_out(start, None), method, within)


def _set_out(start: BasePoint, gradient: Gradient | None) -> tuple[Objective, Iterate]:
    """Return the objective, and the start with an empty preconditioner."""
    value = float(start.value[0])
    floor = -_MAX_FALL * max(abs(value), 1)
    here = Iterate.at(start.origin[0], value, DensePreconditioner(np.empty((0, 0))))
    return Objective(start, gradient or find_gradient(start), floor=floor), here


def _is_worth_retrying(objective: Objective, found: Minimum) -> bool:
    """Long early steps can end where the model degenerates, as when two of its terms merge."""
    end = found.iterate
    if found.solution is None or objective.has_diverged(end.x, end.value):
        return False
    is_sound = found.converged and (is_regular(found.solution) or end.has_active_edge)
    return not is_sound and len(end.x) <= _MAX_RETRY_SIZE


def _converge(objective: Objective, here: Iterate, method: Method, goal: float) -> Minimum:
    """Measure the Hessian and move on, until a round that uses `method` stays where it is."""
    current, previous_distance = method, np.inf
    with contextlib.suppress(OutOfCalls):
        for _ in range(_MAX_ROUNDS):
            if objective.has_diverged(here.x, here.value):
                break
            base = objective.base_at(here.x, here.value)
            solution = solve(base, current, dense=True)
            base = replace(base, known_noise=_find_noise(base, solution))
            objective = replace(objective, base=base)
            advance = _take_newton_step if _is_plain(solution, here) else _step_degenerate
            after, distance, moved = advance(objective, here, solution, goal)
            # Short steps that have stopped shrinking are made of noise in the slope.
            if moved and not previous_distance / 2 < distance < STALLED:
                here, previous_distance = after, distance if current is method else np.inf
                current = method if distance < STALLED else _STEERING_METHOD
            elif current is not method:
                current = method
            else:
                # On a kink the slope need not vanish.
                on_kink = bool((solution.findings.rough | solution.findings.kinked).any())
                end = replace(after, x=here.x, value=here.value)
                return Minimum(base, solution, distance < STALLED or on_kink, end)
        base = objective.base_at(here.x, here.value)
        return Minimum(base, solve(base, method, dense=True), False, here)
    return Minimum(objective.base_at(here.x, here.value), None, False, here)


def _find_noise(base: BasePoint, solution: Solution) -> Array:
    """Return the noise at the point. On a plateau the solution's is from far away, and is more."""
    noise = solution.findings.noise
    if is_regular(solution) or not noise.excessive.any():
        return noise.floor
    x, steps = base.origin[0], solution.measurement.steps[0]
    steps = np.sign(steps) * np.minimum(np.abs(steps), np.maximum(np.abs(x), 1))
    return np.minimum(noise.floor, Objective(base).noise_beside(x, steps))


def _is_plain(solution: Solution, here: Iterate) -> bool:
    on_edge = solution.findings.open_side.any() or here.has_active_edge
    return is_regular(solution) and not on_edge


def _take_newton_step(
    objective: Objective, here: Iterate, solution: Solution, goal: float
) -> _Round:
    """Make one round where the Hessian is positive definite and no edge is active."""
    spectrum = solution.spectrum
    here = replace(here, preconditioner=precondition_by_modes(objective.base, solution))
    resolved = np.abs(spectrum.slope) > spectrum.slope_error
    slope = (spectrum.slope * resolved / np.sqrt(spectrum.curvature))[0]
    distance = float(np.linalg.norm(slope))
    if distance < goal:
        return _Round(here, distance, moved=False)
    if distance < STALLED:  # the solution's slope is better than any that a descent would measure
        x = here.x - here.dense.basis @ slope
        value = objective.at(x)
        if value < here.value + RESOLVED * objective.noise(value):
            return _Round(replace(here, x=x, value=value), distance, moved=True)
    after = descend(objective, here, goal / 2, slope)
    if after.has_active_edge and here.value - after.value < MIN_FALL:
        return _Round.staying(here, after, after.distance)
    moved = after.value < here.value
    return _Round(after if moved else here, distance, moved)


def _step_degenerate(
    objective: Objective, here: Iterate, solution: Solution, goal: float
) -> _Round:
    """Make one round on an edge, or where the function is flat, rough or curves downwards."""
    modal = precondition_by_modes(objective.base, solution)
    # On an edge the descent's own preconditioner is the better one: it knows how the edge curves.
    after = here if here.has_active_edge else replace(here, preconditioner=modal)
    if not is_regular(solution):
        soft = ~solution.spectrum.positive[0] | solution.findings.near_edge.any()
        after = find_lower_point(objective, after, modal.basis.T[soft], goal) or after
    after, is_minimum = descend(objective, after, goal / 2), True
    if after.has_active_edge:
        after, is_minimum = verify_minimum(objective, after, goal / 2)
    fall = here.value - after.value
    if fall > max(goal**2, MIN_FALL, RESOLVED * objective.noise(here.value)):
        distance = max(np.sqrt(2 * fall), STALLED if after.distance > STALLED else 0)
        return _Round(after, distance, moved=True)
    return _Round.staying(here, after, after.distance if is_minimum else np.inf)
