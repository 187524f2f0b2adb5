"""The way to a minimum: a descent, and then the Hessian, which says whether it was reached.

A descent can stop on a saddle, on a plateau, or where its own gradient is too rough. So each round
measures the Hessian and tries to get lower with its help. The last round's Hessian is the result's.
"""

import contextlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcov._covariance.factorisation.sparse import TriangularFactorisation
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pipeline import conclude, solve
from jaxcov._covariance.report import report_unmeasured
from jaxcov._covariance.result.base import Diagnostic, Diagnostics
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.gradient import Gradient, find_gradient
from jaxcov._derivatives.lines import BasePoint
from jaxcov._derivatives.sparsity.hessian import SparseEstimate
from jaxcov._evaluation.evaluator import OutOfCalls
from jaxcov._evaluation.memory import TooLargeError
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.descent import descend, find_lower_point, least_fall, verify_minimum
from jaxcov._optimisation.objective import Iterate, Objective
from jaxcov._optimisation.preconditioner import (
    DensePreconditioner,
    LocalModel,
    SparsePreconditioner,
    is_regular,
    model_from_terms,
    precondition,
    precondition_by_modes,
    precondition_by_sizes,
)
from jaxcov._optimisation.quasi_newton import locate_edges
from jaxcov._problem.elimination import find_nearly_active
from jaxcov._thresholds import RESOLVED, STALLED

MIN_GOAL = 2e-7  # standard errors: about what the rounding of a slope allows
_MAX_GOAL = 1e-2  # however loose the tolerance, no one should see the estimate move
_MAX_ROUNDS = 40  # each of some hundreds of steps, and only while they lead lower
_MAX_FALL = 1e16  # times the start's value: a function that falls so far has no minimum
_MAX_RETRY_SIZE = 50  # parameters; a second search takes thousands of calls for each
_ANOTHER_MINIMUM = 1e-3  # a second search that ends with a value so different has found one
_STEERING_METHOD = Method.of("adaptive", 1e-3, None)  # for a Hessian that will not be the last


class Minimum(NamedTuple):
    """The end of a search. There is no `solution` if the cap on calls or a `refusal` came first."""

    base: BasePoint
    solution: Solution | None
    converged: bool
    iterate: Iterate
    refusal: TooLargeError | None = None

    @property
    def is_plain(self) -> bool:
        """Whether the function is smooth and strictly convex there, and no edge is active."""
        return self.solution is not None and _is_plain(self.solution, self.iterate)


def minimise(
    start: BasePoint,
    method: Method,
    gradient: Gradient | None = None,
    preconditioner: SparsePreconditioner | None = None,
) -> Minimum:
    """Find the local minimum from `start`, within the method's `rtol` of a standard error.

    `gradient` is the user's. A given `preconditioner` takes the place of the function's own.
    """
    goal = float(np.clip(method.accuracy.rtol, MIN_GOAL, _MAX_GOAL))
    gradient = gradient or (None if preconditioner else find_gradient(start))
    objective, origin = _set_out(start, gradient)
    here = origin
    with contextlib.suppress(OutOfCalls):  # the first Hessian then reports the cap
        here = origin._replace(preconditioner=preconditioner or precondition(start))
        here = descend(objective, here, goal / 2)
        if here.is_sparse and here.sparse.curves_downwards and here.is_stationary(objective):
            here, _ = verify_minimum(objective, here, goal / 2)  # a saddle needs no covariance
    first = _converge(objective, here, method, goal)
    end = first.iterate
    if first.solution is None or end.is_sparse or len(end.x) > _MAX_RETRY_SIZE:
        return first
    is_sound = first.converged and (is_regular(first.solution) or end.has_active_edge)
    if is_sound or objective.has_diverged(end.x, end.value):
        return first

    # Long early steps can end where the model degenerates, as when two of its terms merge.
    with contextlib.suppress(OutOfCalls):
        here = origin._replace(preconditioner=precondition_by_sizes(start))
        here = descend(objective, here, goal / 2)
        if abs(here.value - end.value) > _ANOTHER_MINIMUM:
            second = _converge(objective, here, method, goal)
            return second if second.iterate.value < end.value - _ANOTHER_MINIMUM else first
    return first


def refine(start: BasePoint, method: Method, within: float) -> Minimum:
    """As `minimise`, for a start that may be `within` so many standard errors already."""
    return _converge(*_set_out(start, find_gradient(start)), method, within)


def _set_out(start: BasePoint, gradient: Gradient | None) -> tuple[Objective, Iterate]:
    """Return the objective, and the start with an empty preconditioner."""
    value = float(start.value[0])
    here = Iterate.at(start.origin[0], value, DensePreconditioner(np.empty((0, 0))))
    return Objective(start, gradient, floor=-_MAX_FALL * max(abs(value), 1)), here


def _converge(objective: Objective, here: Iterate, method: Method, goal: float) -> Minimum:
    """Measure the Hessian and move on, until a round that uses `method` stays where it is."""
    current, previous_distance = method, np.inf
    try:
        for _ in range(_MAX_ROUNDS):
            if objective.has_diverged(here.x, here.value):
                break
            base = objective.base_at(here.x, here.value)
            solution = _solve(base, here, current)
            base = replace(base, known_noise=_find_noise(base, solution))
            objective = replace(objective, base=base)
            after, distance, moved = _advance(objective, here, solution, goal)
            is_near = distance < objective.negligible_distance
            # Short steps that have stopped shrinking are made of noise in the slope.
            if moved and not (is_near and distance > previous_distance / 2):
                here, previous_distance = after, distance if current is method else np.inf
                current = method if is_near or here.is_sparse else _STEERING_METHOD
            elif current is not method:
                current = method
            else:
                # On a kink the slope need not vanish.
                on_kink = solution.findings.no_curvature | solution.findings.step_dependent
                end = after._replace(x=here.x, value=here.value)
                return Minimum(base, solution, is_near or bool(on_kink.any()), end)
        base = objective.base_at(here.x, here.value)
        return Minimum(base, _solve(base, here, method), False, here)
    except (OutOfCalls, TooLargeError) as error:
        refusal = error if isinstance(error, TooLargeError) else None
        return Minimum(objective.base_at(here.x, here.value), None, False, here, refusal)


def _solve(base: BasePoint, here: Iterate, method: Method) -> Solution:
    """On an inequality the result is measured again, so a large model's may be from inside it."""
    domain = base.evaluator.problem.domain
    if here.is_sparse and find_nearly_active(domain.normals, domain.offsets, here.x).size:
        base = here.sparse.move_inside(base)
    return solve(base, method)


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


def _advance(
    objective: Objective, here: Iterate, solution: Solution, goal: float
) -> tuple[Iterate, float, bool]:
    """Try to get lower with the Hessian at `here`: by its Newton step, and then by a descent.

    Where the function is flat or rough, or curves downwards, a look along the soft modes takes the
    place of that step. There, and on an edge, the descent's end is verified.

    Returns:
        The end, with a better model; the distance of `here` from the minimum; and whether the end
        is enough of a gain to move to.
    """
    after, is_plain = _adopt_hessian(objective, here, solution), _is_plain(solution, here)
    if is_plain:
        (step,), (distance,) = solution.factorisation.newton_step(solution.findings.open_side)
        is_close = after.is_sparse and distance < STALLED
        if distance < goal or (is_close and _is_within(objective, solution, step, goal)):
            return after, float(distance), False
        # The solution's slope, and its softest curvature, are better than a descent's would be.
        value = objective.at(here.x + step)
        if value < here.value + RESOLVED * objective.noise(value):
            after = after._replace(x=here.x + step, value=value)
            if distance < objective.negligible_distance:
                return after, float(distance), True
    elif not (after.is_sparse or is_regular(solution)):
        soft = ~solution.spectrum.positive[0] | solution.findings.near_edge.any()
        has_modes = not here.has_active_edge
        modes = after.basis if has_modes else precondition_by_modes(objective.base, solution).basis
        after = find_lower_point(objective, after, modes.T[soft], goal)

    after, is_minimum = descend(objective, after, goal / 2), True
    if is_plain and not after.has_active_edge:
        return after, float(distance), after.value < here.value
    if after.has_active_edge or after.is_sparse:
        after, is_minimum = verify_minimum(objective, after, goal / 2)
    if (fall := here.value - after.value) > least_fall(objective, here.value, goal):
        least = 0 if after.is_stationary(objective) else objective.negligible_distance
        return after, max(np.sqrt(2 * fall), least), True
    return after, after.distance if is_minimum else np.inf, False


def _adopt_hessian(objective: Objective, here: Iterate, solution: Solution) -> Iterate:
    """Take the preconditioner from the solution, unless the descent's own is the better one.

    That is so if it is sparse, and on an edge, since it knows how the edge curves.
    """
    estimate, factorisation = solution.measurement.estimate, solution.factorisation
    if here.is_sparse or here.has_active_edge:
        return here
    if not isinstance(factorisation, TriangularFactorisation):
        return here._replace(preconditioner=precondition_by_modes(objective.base, solution))
    assert isinstance(estimate, SparseEstimate)
    model, sparse = LocalModel(estimate, solution.findings), factorisation.hessian.sparse
    own = SparsePreconditioner.of(objective.base, model, model_from_terms, sparse)
    return Iterate.at(here.x, here.value, own)


def _is_within(objective: Objective, solution: Solution, step: Array, goal: float) -> bool:
    """A large model has so many parameters that the goal is for each of them alone."""
    chart = objective.base.evaluator.problem.chart
    moves = np.abs(chart.moves_to_parameters(step[None], 1)[:, chart.movable])
    return bool(np.nanmax(moves / solution.factorisation.inverse(chart).stderr) < goal)


# The result of a search for the minimum, whether or not it got there.

_STOPPED = (
    "The optimiser stopped before reaching a minimum; params is the best point that it found. "
    "Check that the function is smooth and bounded below, or try another start."
)
_UNMEASURED = (
    "params is the best point of the search, but the curvature there could not be measured, so "
    "there are no errors and the minimum is not confirmed. "
)
# Short of the minimum, the curvature says nothing of what the data determine.
_PREMATURE = ("not_converged", "not_minimum", "singular")


def minimum_result(minimum: Minimum, method: Method) -> Covariance:
    """Report the covariance at the end of a search, with `not_converged` if that fell short."""
    base, names = minimum.base, minimum.base.evaluator.problem.free_names
    if minimum.solution is None:
        return unmeasured_result(base, method, minimum.refusal)
    try:
        result = conclude(base, minimum.solution, method, locate_edges)
    except (OutOfCalls, TooLargeError) as error:
        return unmeasured_result(base, method, error)
    if minimum.converged:
        return result
    cause = Diagnostic("not_converged", _STOPPED, names)
    return replace(result, diagnostics=(cause, *without_premature(result.diagnostics)))


def fit_from(start: BasePoint, method: Method, gradient: Gradient | None) -> Covariance:
    """Minimise from `start`, and report the covariance at the end."""
    return minimum_result(minimise(start, method, gradient), method)


def without_premature(diagnostics: Diagnostics) -> Diagnostics:
    """Those that still hold at a point that is short of the minimum."""
    return tuple(d for d in diagnostics if d.code not in _PREMATURE)


def diagnose_cap(cap: float, names: tuple[str, ...]) -> Diagnostic:
    """Say that the work stopped at the cap on calls."""
    message = (
        f"The work stopped at max_evals={cap:,.0f}, and the result holds the best so far. "
        "Raise max_evals, or loosen rtol, and continue from params."
    )
    return Diagnostic("not_converged", message, names)


def unmeasured_result(
    base: BasePoint, method: Method, refusal: Exception | None = None
) -> Covariance:
    """Report a point at which the cap on calls, or a `refusal`, left the Hessian unmeasured."""
    names = base.evaluator.problem.free_names
    cause = diagnose_cap(base.evaluator.budget.cap, names)
    if isinstance(refusal, TooLargeError):
        cause = Diagnostic("not_converged", _UNMEASURED + str(refusal), names)
    return report_unmeasured(base, method.name, cause)
