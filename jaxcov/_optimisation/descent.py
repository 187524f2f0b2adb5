"""Descends to a stationary point, and shows that it is a minimum or finds a way down from it.

The descent is sequential quadratic programming: each step minimises a quadratic model within the
edges that are known. SciPy's constrained solvers would not do, since they call the function outside
their constraints, and none can follow an edge that it was not told of.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from jaxcov._evaluation.evaluator import OutOfCalls
from jaxcov._linalg.arrays import Array, Stream, irregular
from jaxcov._optimisation.line_search import Run
from jaxcov._optimisation.newton import take_newton_steps
from jaxcov._optimisation.objective import Iterate, Objective
from jaxcov._optimisation.preconditioner import find_axis_steps
from jaxcov._optimisation.quasi_newton import take_bfgs_steps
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
            (take_newton_steps if here.is_sparse else take_bfgs_steps)(run)
            here = run.here
            if run.is_lost:
                break
            if here.is_stationary(objective) or here.value > value_at_restart - STALLED**2:
                return here
            # The model has misled the search. Restart with a new one, as long as that gains.
            run = Run(objective, here.reset_preconditioner(objective), run.goal, run.steps_left)
            value_at_restart = here.value
    return run.here._replace(distance=np.inf)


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
_MAX_ROUNDS = 12  # each leaves one saddle or plateau


def verify_minimum(objective: Objective, here: Iterate, goal: float) -> tuple[Iterate, bool]:
    """Return the end of a descent or a lower point, and whether that is shown to be a minimum."""
    negligible_fall = max(goal, STALLED / 2, objective.blur) ** 2
    check = _check_sparse_hessian if here.is_sparse else _check_reduced_hessian
    for _ in range(_MAX_ROUNDS):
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
    return find_lower_point(objective, here._replace(preconditioner=model), directions, goal, axes)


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
        return find_lower_point(objective, here, along.T, goal)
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
        return find_lower_point(objective, here, along.T, goal)
    values, vectors = np.linalg.eigh(hessian, UPLO="U")
    if _are_expected(values):
        return None
    modes, lengths = along @ vectors, np.maximum(np.abs(values), _MIN_CURVATURE) ** -0.5
    better = here.with_basis(np.hstack([across, modes * lengths]))
    return find_lower_point(objective, better, modes.T[values < _EXPECTED_CURVATURES[0]], goal)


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


def least_fall(objective: Objective, value: float, goal: float) -> float:
    """Return the fall from `value` below which a search has gained nothing."""
    return max(goal**2, _MIN_FALL, RESOLVED * objective.noise(value))


def find_lower_point(
    objective: Objective, here: Iterate, directions: Array, goal: float, axes: Array | None = None
) -> Iterate:
    """Look far along the rows of `directions` (k, n) and of `axes`, and then towards zero.

    Plateaus lie along the axes, as when the logarithm of a variance is far below zero, so by
    default all are tried. A point counts as lower only if noise cannot explain its fall. For want
    of one, `here` comes back.
    """
    min_fall = least_fall(objective, here.value, goal)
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
