"""The way to a minimum: a descent, and then the Hessian, which says whether it was reached.

A descent can stop on a saddle, on a plateau, or where its own gradient is too rough. So each round
measures the Hessian and tries to get lower with its help. The last round's Hessian is the result's.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pipeline import conclude, solve
from jaxcov._covariance.report import report_unmeasured
from jaxcov._covariance.result.base import Diagnostic, Diagnostics
from jaxcov._covariance.result.covariance import Covariance
from jaxcov._covariance.solution import Solution
from jaxcov._covariance.sparse_factorisation import TriangularFactorisation
from jaxcov._derivatives.lines import BasePoint
from jaxcov._derivatives.sparsity.hessian import SparseEstimate
from jaxcov._evaluation.evaluator import OutOfCalls
from jaxcov._evaluation.memory import TooLargeError
from jaxcov._linalg.arrays import Array, Stream, irregular
from jaxcov._optimisation.descent import descend, locate_edges
from jaxcov._optimisation.objective import Gradient, Iterate, Objective, find_gradient
from jaxcov._optimisation.preconditioner import (
    DensePreconditioner,
    LocalModel,
    SparsePreconditioner,
    find_axis_steps,
    is_regular,
    model_from_terms,
    precondition,
    precondition_by_modes,
    precondition_by_sizes,
)
from jaxcov._problem.chart import find_nearly_active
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
        after = _find_lower_point(objective, after, modes.T[soft], goal)

    after, is_minimum = descend(objective, after, goal / 2), True
    if is_plain and not after.has_active_edge:
        return after, float(distance), after.value < here.value
    if after.has_active_edge or after.is_sparse:
        after, is_minimum = verify_minimum(objective, after, goal / 2)
    if (fall := here.value - after.value) > _least_fall(objective, here.value, goal):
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


# The test of a minimum is of the reduced Hessian: the curvature along the edges that hold it back.

_NEARBY = 1e-2  # of each scale: a sparse Hessian that was measured so near will do for a point
_MAX_SUSPECTS = 8  # of its coordinates; each takes up to 80 calls, and a later round can try others
_MIN_STEP = 2.0**-8  # clear of rounding in a second difference, and short enough to be one-sided
_STEP_NOISES = 30  # times the root of the noise, which then changes a curvature by 0.3%
_MAX_STEP = 0.5  # however great the noise, since the function need be no parabola further out
_EXPECTED_CURVATURES = 1 / 3, 3  # within these, the preconditioner still describes the function
_MIN_MULTIPLIER = 1e-2  # an edge with a smaller one may be holding nothing back
_MIN_CURVATURE = 1 / 64  # the least from which a new basis takes a length
_MIN_LANCZOS_SIZE = 8  # with fewer directions, the whole matrix costs less than Lanczos's method
_UNLIKELY_PART = 0.05  # of the typical part of one direction in an irregular vector
_MAX_ESCAPES = 12  # each leaves one saddle or plateau


def verify_minimum(objective: Objective, here: Iterate, goal: float) -> tuple[Iterate, bool]:
    """Return the end of a descent or a lower point, and whether that is shown to be a minimum."""
    negligible_fall = max(goal, STALLED / 2, objective.blur) ** 2
    check = _check_sparse_hessian if here.is_sparse else _check_reduced_hessian
    for _ in range(_MAX_ESCAPES):
        before, better = here, check(objective, here, goal)
        if better is None and here.is_stationary(objective):
            return here, True
        start = better or here
        here = descend(objective, start, goal)
        if start.value == before.value and before.value - here.value < negligible_fall:
            return here, here.is_stationary(objective)
    return here, False


def _check_sparse_hessian(objective: Objective, here: Iterate, goal: float) -> Iterate | None:
    """Return None if the reduced Hessian has a definite factor, and no coordinate is weak.

    Otherwise look for a lower point. There are too many axes to try, so the suspects that are
    furthest from zero are tried singly, and then all of them together.
    """
    model, x = here.sparse, here.x
    if not model.was_measured_at(x, _NEARBY):
        model = model.remeasure(objective.base_at(x, here.value))
    held = np.abs(here.bound_force) * model.scales > _MIN_MULTIPLIER
    firm = here.active[np.linalg.norm(here.active * model.scales, axis=1) > _MIN_MULTIPLIER]
    directions, pivots = model.find_null_directions(held, firm)
    if not (which := np.flatnonzero(suspects := pivots | model.weak & ~held)).size:
        return None
    masks = which[np.argsort(-np.abs(x[which]))[:_MAX_SUSPECTS], None] == np.arange(len(x))
    masks = np.vstack([masks, suspects]) if len(which) > 1 else masks
    axes = masks * np.copysign(model.scales, x)
    return _find_lower_point(objective, here._replace(preconditioner=model), directions, goal, axes)


def _check_reduced_hessian(objective: Objective, here: Iterate, goal: float) -> Iterate | None:
    """Return None if its eigenvalues in the preconditioner's basis are all near one.

    Otherwise take a better basis from it, and look for a lower point where the curvature is low or
    unknown. It is measured from a little way inside the edges.
    """
    basis = here.basis
    forces = here.active @ basis
    firm = forces[np.linalg.norm(forces, axis=1) > _MIN_MULTIPLIER]
    across, along = np.split(basis @ np.linalg.qr(firm.T, mode="complete")[0], [len(firm)], axis=1)
    step = float(np.clip(_STEP_NOISES * objective.noise(here.value) ** 0.5, _MIN_STEP, _MAX_STEP))
    if not along.size:
        return None
    if (shift := here.faces(objective).clear_by(3 * step)) is None:
        return _find_lower_point(objective, here, along.T, goal)
    x, moves = here.x + basis @ shift, step * along.T
    value = objective.at(x) if shift.any() else here.value

    def measure_rises(points: Array) -> Array:
        return (objective(x + points) - value) / step**2

    alone = measure_rises(moves)
    if len(moves) >= _MIN_LANCZOS_SIZE and _is_expected_by_lanczos(measure_rises, moves, alone):
        return None
    first, second = np.triu_indices(len(moves))
    hessian = np.zeros((len(moves), len(moves)))
    together = measure_rises(moves[first] + moves[second])
    hessian[first, second] = together - alone[first] - alone[second]
    if np.isnan(hessian).any():
        return _find_lower_point(objective, here, along.T, goal)
    values, vectors = np.linalg.eigh(hessian, UPLO="U")
    if _are_expected(values):
        return None
    modes, lengths = along @ vectors, np.maximum(np.abs(values), _MIN_CURVATURE) ** -0.5
    better = here.with_basis(np.hstack([across, modes * lengths]))
    return _find_lower_point(objective, better, modes.T[values < _EXPECTED_CURVATURES[0]], goal)


def _are_expected(curvatures: Array) -> bool:
    low, high = _EXPECTED_CURVATURES
    return bool(((curvatures > low) & (curvatures < high)).all())


def _is_expected_by_lanczos(
    measure_rises: Callable[[Array], Array], moves: Array, alone: Array
) -> bool:
    """Test the eigenvalues by a few products with the Hessian, each at one call a direction.

    The diagonal would not do: one downhill direction spread over many changes none of them much.
    A flat or downhill direction's part in the first vector is at most the product of the
    residuals' lengths over that of the Ritz values. `alone` holds the rise for each of `moves`.
    """
    krylov, products = np.empty((0, len(moves))), np.empty((0, len(moves)))
    vector, residuals = irregular(len(moves), Stream.LANCZOS_START), 1.0
    for _ in range(len(moves) // 2):  # by then the whole matrix would have cost no more
        krylov = np.vstack([krylov, vector / np.linalg.norm(vector)])
        own, *together = measure_rises(krylov[-1] @ moves + np.vstack([0 * moves[0], moves]))
        products = np.vstack([products, np.array(together) - own - alone])
        if np.isnan(products).any():
            return False
        if not _are_expected(ritz := np.linalg.eigvalsh(krylov @ products.T)):
            return False
        vector = products[-1] - products[-1] @ krylov.T @ krylov
        residuals *= float(np.linalg.norm(vector))
        if residuals / ritz.prod() < _UNLIKELY_PART / np.sqrt(len(moves)):
            return True
    return False


# A way down where the slope shows none: off a plateau, a saddle or an inflection.

_MIN_FALL = 1e-6  # a smaller fall moves no limit by a noticeable part of a standard error
_LENGTHS = 2.0 ** np.arange(-7, 13)  # from a shallow dip beside an inflection to a long plateau
_MAX_RISE = 1.0  # beyond such a rise, a lower point would belong to another minimum
_MIN_PLATEAU_LENGTH = 0.2  # a line that has not risen by here is on a plateau
_BISECTIONS = 10  # between the plateau and its wall, where any dip must lie
_MAX_CANDIDATES = 4  # low points that are tested against the noise beside them
_SAME_RATE = 0.1  # parameters that keep their ratios this well along a move are on one ray
_SHRINKS = 4.0 ** -np.arange(1, 26)  # of a parameter, down to its own rounding


def _least_fall(objective: Objective, value: float, goal: float) -> float:
    """Return the fall from `value` below which a search has gained nothing."""
    return max(goal**2, _MIN_FALL, RESOLVED * objective.noise(value))


def _find_lower_point(
    objective: Objective, here: Iterate, directions: Array, goal: float, axes: Array | None = None
) -> Iterate:
    """Look far along the rows of `directions` (k, n) and of `axes`, and then towards zero.

    Plateaus lie along the axes, as when the logarithm of a variance is far below zero, so by
    default all are tried. A point counts as lower only if noise cannot explain its fall. For want
    of one, `here` comes back.
    """
    min_fall = _least_fall(objective, here.value, goal)
    if axes is None:
        axes = np.diag(find_axis_steps(objective.base_at(here.x, here.value)))
    moves = np.vstack([directions, axes])
    for x, fall in zip(*_scan_lines(objective, here, np.vstack([moves, -moves]), min_fall)):
        if fall > min_fall and fall > RESOLVED * objective.noise_beside(x, here.x - x):
            return here._replace(x=x, value=here.value - float(fall), distance=np.inf)

    masks = np.vstack([axes != 0, find_scaled_groups(here.x, directions)])
    groups = np.array(list({mask.tobytes(): mask for mask in masks}.values()))
    points, values = shrink_towards_zero(objective, here, groups, min_fall)
    if values.size and values.min() < here.value - min_fall:
        x, value = points[values.argmin()], float(values.min())
        if here.value - value > RESOLVED * objective.noise_beside(x, x * (x != here.x)):
            return jump_to(objective, here, x, value)
    return here


def _scan_lines(
    objective: Objective, here: Iterate, moves: Array, min_fall: float
) -> tuple[Array, Array]:
    """Return the lowest points of the few best lines, and their falls, the greatest first.

    Each line is followed in doubling lengths until it has risen. One that stays level and then
    rises is bisected, since a dip at the foot of the wall may be narrow.
    """
    lowest, best_length = np.zeros(len(moves)), np.zeros(len(moves))

    def points(line: Array, lengths: Array) -> Array:
        domain = objective.domain
        return np.clip(here.x + lengths[:, None] * moves[line], domain.lower, domain.upper)

    def measure_rises(line: Array, lengths: Array) -> Array:
        rises = objective(points(line, lengths)) - here.value
        lower = rises < lowest[line]
        lowest[line[lower]], best_length[line[lower]] = rises[lower], lengths[lower]
        return rises

    line, level_length = np.arange(len(moves)), np.zeros(len(moves))
    for length in _LENGTHS:
        rises = measure_rises(line, np.full(len(line), length))
        level_length[line[rises <= min_fall]] = length
        line = line[rises < _MAX_RISE]
    line = np.flatnonzero((level_length > _MIN_PLATEAU_LENGTH) & (level_length < _LENGTHS[-1]))
    low, high = level_length[line], 2 * level_length[line]
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        is_level = measure_rises(line, middle) <= min_fall
        low, high = np.where(is_level, middle, low), np.where(is_level, high, middle)
    best = np.argsort(lowest)[:_MAX_CANDIDATES]
    return points(best, best_length[best]), -lowest[best]


def find_scaled_groups(x: Array, moves: Array) -> Array:
    """For each move (k, n), flag the parameters that it scales most, and by the same factor."""
    rates = moves / np.where(x == 0, np.inf, x)
    fastest = np.take_along_axis(rates, np.abs(rates).argmax(axis=1)[:, None], axis=1)
    return np.asarray(np.abs(rates - fastest) < _SAME_RATE * np.abs(fastest))


def shrink_towards_zero(
    objective: Objective, here: Iterate, groups: Array, min_change: float
) -> tuple[Array, Array]:
    """Shrink each of the `groups` (k, n) until the function rises. Return the points and values.

    A parameter that has run off to 1e11, as degrees of freedom do, has all its effect in the last
    billionth of the way back, which even steps pass over. A group is left out if even at zero it
    changes the value by less than `min_change`.
    """
    lower, upper = objective.domain.lower, objective.domain.upper
    at_zero = objective(np.clip(np.where(groups, 0, here.x), lower, upper))
    groups = groups[~(np.abs(at_zero - here.value) < min_change)]
    points, values = [np.empty((0, len(here.x)))], [np.empty(0)]
    for factor in _SHRINKS:
        if not groups.size:
            break
        wanted = np.where(groups, factor * here.x, here.x)
        found = objective(x := np.clip(wanted, lower, upper))
        low = found < here.value + _MAX_RISE
        points.append(x[low])
        values.append(found[low])
        groups = groups[low & (x == wanted).all(axis=1)]
    return np.vstack(points), np.concatenate(values)


def jump_to(objective: Objective, here: Iterate, x: Array, value: float) -> Iterate:
    """Move to a point so far from `here` that nothing learnt there holds."""
    return Iterate.at(x, value, here.preconditioner).reset_preconditioner(objective)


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
