"""The way to a minimum: a descent, and then the Hessian, which says whether it was reached.

A descent can stop on a saddle, on a plateau, or where its own gradient is too rough. So each round
measures the Hessian and tries to get lower with its help. The last round's Hessian is the result's.
"""

from collections.abc import Callable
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
from jaxcov._derivatives.sparsity.colouring import NoStructure, require_dense_route
from jaxcov._derivatives.sparsity.estimate import SparseEstimate
from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._evaluation.memory import TooLargeError, is_huge, is_large
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.descent import descend
from jaxcov._optimisation.iterate import Iterate, Preconditioner
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.preconditioner import (
    DensePreconditioner,
    is_regular,
    precondition_by_axes,
    precondition_by_modes,
    precondition_by_sizes,
)
from jaxcov._optimisation.quasi_newton import locate_edges
from jaxcov._optimisation.sparse_preconditioner import (
    LocalModel,
    SparsePreconditioner,
    model_from_terms,
    precondition_by_terms,
)
from jaxcov._optimisation.verification import MIN_FALL, find_lower_point, verify_minimum
from jaxcov._problem.elimination import find_nearly_active
from jaxcov._thresholds import RESOLVED, STALLED

MIN_GOAL = 2e-7  # standard errors: about what the rounding of a slope allows
_MAX_GOAL = 1e-2  # however loose the tolerance, no one should see the estimate move
_MAX_ROUNDS = 40  # each of some hundreds of steps, and only while they lead lower
_MAX_FALL = 1e16  # times the start's value: a function that falls so far has no minimum
_MAX_RETRY_SIZE = 50  # parameters; a cautious search takes thousands of calls for each
_ANOTHER_MINIMUM = 1e-3  # a second search that ends so much lower has found one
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
    objective, here = _set_out(
        start, gradient or (None if preconditioner else find_gradient(start))
    )
    first = _search(
        objective, here, lambda base: preconditioner or _precondition(base), method, goal
    )
    end = first.iterate
    if first.solution is None or objective.has_diverged(end.x, end.value):
        return first
    if end.is_sparse:
        if first.converged or is_huge(start.evaluator.problem):
            return first
        # The dense descent needs no Hessian, and follows any number of undeclared edges.
        objective = replace(objective, gradient=gradient or find_gradient(first.base))
        here = replace(here, x=end.x, value=end.value)
        return _search(objective, here, precondition_by_axes, method, goal)
    is_sound = first.converged and (is_regular(first.solution) or end.has_active_edge)
    if is_sound or len(end.x) > _MAX_RETRY_SIZE:
        return first
    # Long early steps can end where the model degenerates, as when two of its terms merge.
    second = _search(replace(objective, cautious=True), here, precondition_by_sizes, method, goal)
    return second if second.iterate.value < end.value - _ANOTHER_MINIMUM else first


def refine(start: BasePoint, method: Method, within: float) -> Minimum:
    """As `minimise`, for a start that may be `within` so many standard errors already."""
    return _converge(*_set_out(start, find_gradient(start)), method, within)


def _set_out(start: BasePoint, gradient: Gradient | None) -> tuple[Objective, Iterate]:
    """Return the objective, and the start with an empty preconditioner."""
    value = float(start.value[0])
    here = Iterate.at(start.origin[0], value, DensePreconditioner(np.empty((0, 0))))
    return Objective(start, gradient, floor=-_MAX_FALL * max(abs(value), 1)), here


def _precondition(base: BasePoint) -> Preconditioner:
    """Take a sparse Hessian if the model is large and has one. Refuse what fits neither way."""
    problem = base.evaluator.problem
    if is_large(problem):
        try:
            return precondition_by_terms(base)
        except NoStructure as failure:
            require_dense_route(base, failure)
    return precondition_by_axes(base)


def _search(
    objective: Objective,
    here: Iterate,
    precondition: Callable[[BasePoint], Preconditioner],
    method: Method,
    goal: float,
) -> Minimum:
    """Descend from a new preconditioner, and then converge."""
    try:
        here = replace(here, preconditioner=precondition(objective.base_at(here.x, here.value)))
        here = descend(objective, here, goal / 2)
        if here.is_sparse and here.sparse.curves_downwards and here.is_stationary(objective):
            here, _ = verify_minimum(objective, here, goal / 2)  # a saddle needs no covariance
    except OutOfCalls:
        return Minimum(objective.base_at(here.x, here.value), None, False, here)
    return _converge(objective, here, method, goal)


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
                on_kink = bool(
                    (solution.findings.no_curvature | solution.findings.step_dependent).any()
                )
                end = replace(after, x=here.x, value=here.value)
                return Minimum(base, solution, is_near or on_kink, end)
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


def _advance(objective: Objective, here: Iterate, solution: Solution, goal: float) -> _Round:
    """Make one round. A start with no preconditioner takes the kind that the solution has."""
    estimate, factorisation = solution.measurement.estimate, solution.factorisation
    if isinstance(factorisation, TriangularFactorisation) and not here.is_sparse:
        assert isinstance(estimate, SparseEstimate)
        model, sparse = LocalModel.of(estimate, solution.findings), factorisation.hessian.sparse
        own = SparsePreconditioner.of(objective.base, model, model_from_terms, sparse)
        here = Iterate.at(here.x, here.value, own)
    if not _is_plain(solution, here):
        return _step_degenerate(objective, here, solution, goal)
    take_step = _take_sparse_newton_step if here.is_sparse else _take_newton_step
    return take_step(objective, here, solution, goal)


def _take_sparse_newton_step(
    objective: Objective, here: Iterate, solution: Solution, goal: float
) -> _Round:
    """As `_take_newton_step`. The goal is for each parameter, since there are so many."""
    factorisation, chart = solution.factorisation, objective.base.evaluator.problem.chart
    step, length = factorisation.newton_step(solution.findings.open_side)
    moves = (
        np.abs(chart.moves_to_parameters(step, 1)[:, chart.movable])
        / factorisation.inverse(chart).stderr
    )
    distance = float(length[0])
    if np.nanmax(moves) < goal and distance < STALLED:
        return _Round(here, distance, moved=False)
    # The solution's step is the better one along the softest directions, which it has polished.
    after = _try_point(objective, here, here.x + step[0])
    if after is not None and distance < objective.negligible_distance:
        return _Round(after, distance, moved=True)
    return _judge_descent(here, descend(objective, after or here, goal / 2), distance)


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
    # The solution's slope is better than any that a descent would measure.
    if distance < objective.negligible_distance:
        after = _try_point(objective, here, here.x - here.dense.basis @ slope)
        if after is not None:
            return _Round(after, distance, moved=True)
    return _judge_descent(here, descend(objective, here, goal / 2, slope), distance)


def _try_point(objective: Objective, here: Iterate, x: Array) -> Iterate | None:
    """Move to `x`, unless it is clearly higher."""
    value = objective.at(x)
    is_low = value < here.value + RESOLVED * objective.noise(value)
    return replace(here, x=x, value=value) if is_low else None


def _judge_descent(here: Iterate, after: Iterate, distance: float) -> _Round:
    """A Newton step of this `distance` may have met an edge at once, and then it is no distance."""
    if after.has_active_edge and here.value - after.value < MIN_FALL:
        return _Round.staying(here, after, after.distance)
    moved = after.value < here.value
    return _Round(after if moved else here, distance, moved)


def _step_degenerate(
    objective: Objective, here: Iterate, solution: Solution, goal: float
) -> _Round:
    """Make one round on an edge, or where the function is flat, rough or curves downwards."""
    after = here if here.is_sparse else _leave_soft_modes(objective, here, solution, goal)
    after, is_minimum = descend(objective, after, goal / 2), True
    if after.has_active_edge or after.is_sparse:
        after, is_minimum = verify_minimum(objective, after, goal / 2)
    fall = here.value - after.value
    if fall > max(goal**2, MIN_FALL, RESOLVED * objective.noise(here.value)):
        least = 0 if after.is_stationary(objective) else objective.negligible_distance
        return _Round(after, max(np.sqrt(2 * fall), least), moved=True)
    return _Round.staying(here, after, after.distance if is_minimum else np.inf)


def _leave_soft_modes(
    objective: Objective, here: Iterate, solution: Solution, goal: float
) -> Iterate:
    """Take the modes as the preconditioner, and look far along those with no positive curvature."""
    modal = precondition_by_modes(objective.base, solution)
    # On an edge the descent's own preconditioner is the better one: it knows how the edge curves.
    here = here if here.has_active_edge else replace(here, preconditioner=modal)
    if is_regular(solution):
        return here
    soft = ~solution.spectrum.positive[0] | solution.findings.near_edge.any()
    return find_lower_point(objective, here, modal.basis.T[soft], goal) or here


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
    except OutOfCalls:
        return unmeasured_result(base, method)
    except TooLargeError as refusal:
        return unmeasured_result(base, method, refusal)
    return result if minimum.converged else _mark_unconverged(result, names)


def fit_from(start: BasePoint, method: Method, gradient: Gradient | None) -> Covariance:
    """Minimise from `start`, and report the covariance at the end."""
    return minimum_result(minimise(start, method, gradient), method)


def _mark_unconverged(result: Covariance, names: tuple[str, ...]) -> Covariance:
    cause = Diagnostic("not_converged", _STOPPED, names)
    return replace(result, diagnostics=(cause, *without_premature(result.diagnostics)))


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
    base: BasePoint, method: Method, refusal: TooLargeError | None = None
) -> Covariance:
    """Report a point at which the cap on calls, or a `refusal`, left the Hessian unmeasured."""
    names = base.evaluator.problem.free_names
    cause = diagnose_cap(base.evaluator.budget.cap, names)
    if refusal is not None:
        cause = Diagnostic("not_converged", _UNMEASURED + str(refusal), names)
    return report_unmeasured(base, method.name, cause)
