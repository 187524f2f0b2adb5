"""The search for the minima of small models: projected Newton steps, damped as by Marquardt.

Each iteration takes the value, the slope and the Hessian at one trial point of every fit. For a sum
of squares it uses J'J while the minimum is far, which is Levenberg and Marquardt's method, and the
whole Hessian at the end, where J'J would converge slowly. The derivatives come from JAX if it has
them, and otherwise from differences.

The search makes no claim: whether it has found a minimum is for the plain pass to show. It works in
rounds, so that the caller can drop the fits that are finished.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._linalg.array_library import namespace, repeat_while, select
from jaxcov._plain.inversion import eliminate, restrict
from jaxcov._plain.objective import Array, Objective, sizes_of
from jaxcov._thresholds import LEVEL_FALL

MAX_SIZE = 31  # parameters; with more, a Hessian for each step costs more than L-BFGS's extra steps

_FIRST_DAMPING, _MIN_DAMPING = 1e-2, 1e-14  # of the Hessian's diagonal
_LEAST_GAIN, _GOOD_GAIN = 0.05, 0.6  # of the promised fall: to take a step, and to damp less
_MAX_GAIN = 100  # times a slight promise: a greater fall is the function's rounding
_SLIGHT_FALL = 1e-3  # of log-likelihood: the most for which that test is made, or a saddle sought
_LAST_FALL = 1e-8  # after a Newton step that promises less, 1e-8 standard errors are left
_NEGLIGIBLE_DAMPING = 1e-3  # of a step's curvature; with less, it is Newton's own step
_MAX_FAILURES = 4  # steps that were refused although they were short: noise, a kink or an edge
_RECEDING = 0.2  # of the slope is left after a Newton step: 1/e along exp(-x), and 0 on a parabola
_STEPS_TO_BOUND = 12  # a function that recedes towards a bound this near is followed to it
_SHORT_OF_BOUND = 0.9  # of the way at first, since on a bound a model may lose a parameter
_BESIDE_BOUND = 1 - 1e-8  # of the way, if the function has no value on the bound
_ALL_BUT = 1 - 1e-9  # of the way to a limit: the rest is the rounding of a step that was cut there
_OVERSHOOT = 0.6  # of a step: with the model's minimum at half of it, the step would gain nothing
_MAX_GROWTH = 4  # of a move over the last; or it may be as long as its parameter, or one
_SCALE_MEMORY = 0.5  # of the last scale stays, so that an inflection does not undo the damping
_MAX_MISSED = 8  # times the diagonal of J'J: a greater curvature is not to be left out
_DOWNWARD = -1e-4  # a pivot of the unit-diagonal Hessian below this is no rounding
_MAX_EXTENSION = 2  # of a round's iterations
_ROUNDINGS = 8  # in a value that is a long sum

_FIRST_SPACING = 2.0**-10  # of a parameter's size, for differences
_MAX_SPACING = 2.0**-5  # of a conditional standard error
_SOLVER_SPACING = 2.0**-7  # the least, where the function may have the noise of a solver
_LOCAL_SPACING = 2.0**-6  # of a parameter's size: the most, unless its curvature would not show
_CLEAR_OF_EDGE = 8  # spacings: a line with less room than this may have to be one-sided
_MAX_STRETCH = 1e5  # of a line along a soft direction, over its spacing
_VISIBLE = 1e6  # roundings in a second difference that is good enough to steer by
_FAR_SPACING = 1e6  # times a parameter's size; one that shows no curvature there has no effect
_FADED_SPACING = 2.0**-4  # of its size: the widest spacing, once it has had an effect
_FADED_FALL = 1e-7  # of log-likelihood, over its own size: a runaway with less left is not moved


class Search(NamedTuple):
    """What the search of each fit carries from one round to the next."""

    point: Array  # `(F, n)`: the lowest so far
    value: Array
    scale: Array  # `(F, n)`: the root of the Hessian's diagonal, or zero before it is known
    last_move: Array  # `(F, n)`: its size
    spacing: Array  # `(F, n)`: that of differences
    has_mattered: Array  # `(F, n)`: it has had an effect within its own size
    damping: Array
    failures: Array
    is_done: Array
    has_receded: Array  # it has stopped where the function levels off, and will go on if restarted
    hessian: Array = None  # `(F, n, n)`: the last one, for a search by differences

    @classmethod
    def at(cls, point: Array, keeps_hessian: bool) -> "Search":
        zeros, each = np.zeros(point.shape), np.ones(len(point))
        return cls(
            point,
            value=np.inf * each,
            scale=zeros.copy(),
            last_move=zeros,
            spacing=_FIRST_SPACING * sizes_of(point),
            has_mattered=zeros != 0,
            damping=_FIRST_DAMPING * each,
            failures=0 * each,
            is_done=each == 0,
            has_receded=each == 0,
            hessian=np.zeros((*point.shape, point.shape[1])) if keeps_hessian else None,
        )


class Local(NamedTuple):
    """A quadratic model at a point. `gauss_newton` is J'J, or None if there are no residuals."""

    value: Array
    slope: Array
    hessian: Array
    gauss_newton: Array


class _Step(NamedTuple):
    """A proposal. One that promises no fall measures the same point again."""

    move: Array
    fall: Array
    curvature_damping: Array  # the damping that would halve it
    is_newton: Array  # it is all but undamped, and meets no new edge
    leaves_saddle: Array
    is_blocked: Array  # `(F, n)`: the coordinates that would have passed a bound


def _by_autodiff(objective: Objective, has_residuals: bool) -> tuple[Local, Array]:
    """Forward over reverse. A gradient or a product with the Hessian counts as one call."""
    x, outputs_at = objective.origin, objective.of_one_point
    assert outputs_at is not None

    def total(x: Array) -> tuple[Array, tuple[Array, Array]]:
        outputs = outputs_at(x)
        values = (outputs**2).sum(axis=1) / 2 if has_residuals else outputs.sum(axis=1)
        return values.sum(), (values, outputs)

    def along(axis: Array) -> tuple[Array, Array]:
        return jax.jvp(jax.grad(total, has_aux=True), (x,), (jnp.broadcast_to(axis, x.shape),))

    found, changes = jax.vmap(along, out_axes=(None, 1))(jnp.eye(x.shape[1], dtype=x.dtype))
    (slope, (value, _)), (hessian, (_, jacobian)) = found, changes
    gauss_newton = (jacobian[:, None] * jacobian[:, :, None]).sum(axis=3) if has_residuals else None
    return Local(value, slope, hessian, gauss_newton), jnp.full(len(x), x.shape[1] + 1, np.int32)


def _by_differences(
    objective: Objective, has_residuals: bool, spacing: Array, last_hessian: Array
) -> tuple[Local, Array]:
    """Two points on every line and on the sum of every two: on both sides, or twice inwards."""
    xp, (count, size) = namespace(spacing), spacing.shape
    basis, dual = _choose_lines(objective, spacing, last_hessian)
    backward, forward = objective.room(basis)
    is_central = xp.minimum(backward, forward) > 2
    inward = xp.where(forward > backward, 1, -1) * xp.minimum(1, xp.maximum(backward, forward) / 5)
    first = xp.where(is_central, 1, inward) + 0 * spacing
    nodes = xp.stack([first, xp.where(is_central, -first, 2 * first)])
    alone = objective.move_colours(nodes, basis)
    i, j = np.tril_indices(size, -1)
    moves = xp.concatenate([alone, alone[:, i] + alone[:, j]], axis=1).reshape(-1, count, size)
    outputs, calls = objective.evaluate(xp.concatenate([moves, 0 * moves[:1]]))
    values = (outputs**2).sum(axis=2) / 2 if has_residuals else outputs.sum(axis=2)

    nodes = xp.swapaxes(xp.where(nodes == 0, np.array([1, -1])[:, None, None], nodes), 1, 2)

    def parabola(rises: Array, a: Array, b: Array) -> tuple[Array, Array]:
        curvature = 2 * (rises[1] / b - rises[0] / a) / (b - a)
        return rises[0] / a - curvature * a / 2, curvature

    rises = (values[:-1] - values[-1]).reshape(2, -1, count)
    slope, diagonal = parabola(rises[:, :size], *nodes)
    mixed = (rises[:, size:] - rises[:, i] - rises[:, j]) / (nodes[:, i] * nodes[:, j])
    place = np.diag(len(i) + np.arange(size))
    place[i, j] = place[j, i] = np.arange(len(i))
    hessian = xp.concatenate([mixed.mean(axis=0), diagonal]).T[:, place]
    gauss_newton = None
    if has_residuals:
        changes = (outputs[:-1] - outputs[-1]).reshape(2, -1, *outputs.shape[1:])[:, :size]
        jacobian = xp.swapaxes(parabola(changes, *nodes[..., None])[0], 0, 1)
        gauss_newton = jacobian @ jacobian.mT
    return _in_basis(Local(values[-1], slope.T, hessian, gauss_newton), dual), calls


def _choose_lines(objective: Objective, spacing: Array, hessian: Array) -> tuple[Array, Array]:
    """The moves `(F, n, n)` along which to take differences, and their inverse.

    They are conjugate under the last Hessian. Along the axes, the truncation of a stiff direction
    would swamp the curvature of a soft one. A line beside an edge enters no other.
    """
    xp, identity = namespace(spacing), np.eye(spacing.shape[1], dtype=spacing.dtype)
    lines = dual = identity
    if objective.edges is not None:
        lines, dual = objective.edges.align(objective.origin, _CLEAR_OF_EDGE * spacing)
    lines, dual = spacing[..., None] * lines, dual / spacing[:, None]
    matrix = lines @ hessian @ lines.mT
    root = xp.sqrt(xp.abs(xp.diagonal(matrix, axis1=1, axis2=2)))
    is_mixed = (root > 0) & (xp.minimum(*objective.room(lines)) > _CLEAR_OF_EDGE)
    is_mixed &= xp.isfinite(matrix).all(axis=(1, 2))[:, None]
    root = xp.where(is_mixed, root, 1)
    unit = matrix / (root[..., None] * root[:, None]) + _MAX_STRETCH**-2 * identity
    lower, inverse, _ = eliminate(restrict(unit, is_mixed), modify=True)
    ratios = root[..., None] / root[:, None]
    lines, dual = (inverse * ratios) @ lines, dual @ (lower * ratios)
    local = xp.maximum(spacing, _LOCAL_SPACING * xp.maximum(xp.abs(objective.origin), 1))
    excess = xp.maximum((xp.abs(lines) / local[:, None]).max(axis=2), 1)
    return lines / excess[..., None], dual * excess[:, None]


def _in_basis(local: Local, basis: Array) -> Local:
    matrices = (None if each is None else basis @ each @ basis.mT for each in local[2:])
    return Local(local.value, (basis @ local.slope[..., None])[..., 0], *matrices)


def search_round(
    objective: Objective, search: Search, iterations: Array, max_calls: Array, degrees: Array | None
) -> tuple[Search, Array]:
    """Take each fit on by so many iterations, within `max_calls` `(F,)`. Also counts the calls.

    The round is longer if most of its fits are still at work, since packing them would gain little.
    `degrees` is None unless the function gives residuals. It is then their degrees of freedom
    `(F,)`, or zero if their variance is known to be one. A search that keeps no Hessian uses
    autodiff.
    """
    xp, (count, size) = namespace(search.point), search.point.shape
    is_exact = search.hessian is None
    cost = size + 1 if is_exact else size * (size + 1) + 1

    def iterate(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        search, local, step, n_evals, k = carry
        search = search._replace(is_done=search.is_done | (n_evals + cost > max_calls))
        trial = take_move(objective, search.point, step.move)
        there, has_residuals = objective._replace(origin=trial), degrees is not None
        if is_exact:
            new, calls = _by_autodiff(there, has_residuals)
        else:
            spacing = xp.where(search.is_done[:, None], np.nan, search.spacing)
            new, calls = _by_differences(there, has_residuals, spacing, search.hessian)
        after = _advance(objective, search, local, step, trial, new, degrees)
        n_evals = n_evals + calls * ~search.is_done
        return *select(search.is_done, (search, local, step), after), n_evals, k + 1

    zero, zeros = xp.zeros_like(search.value), xp.zeros_like(search.point)
    matrix = xp.zeros((count, size, size), zeros.dtype)
    blank = Local(search.value, zeros, matrix, None if degrees is None else matrix)
    stay = _Step(zeros, zero, zero, zero != 0, zero != 0, zeros != 0)
    calls = xp.zeros(count, np.int32)

    def goes_on(carry: tuple[Array, ...]) -> Array:
        is_going, k = ~carry[0].is_done, carry[4]
        is_busy = (is_going.mean() > 0.5) & (k < _MAX_EXTENSION * iterations[0])
        return is_going.any() & ((k < iterations[0]) | is_busy)

    start = search, blank, stay, calls, calls[0]
    search, _, _, calls, _ = repeat_while(goes_on, iterate, start, zeros)
    return search, calls


def take_move(objective: Objective, point: Array, move: Array) -> Array:
    """The point after the move. It stays where it is if that would leave the domain."""
    xp, trial = namespace(point), point + move
    is_inside = xp.isfinite(trial).all(axis=1)
    if objective.edges is not None:
        trial = objective.edges.clip(trial, point)
        is_inside &= objective.edges.contains(trial)
    return xp.where(is_inside[:, None], trial, point)


def is_lower(
    objective: Objective, before: Array, after: Array, promise: Array, unit: Array
) -> Array:
    """Whether a step has fallen about as far as its model said that it would.

    Far out on a plateau a function may be all cancellation, and any fall there is only rounding.
    """
    noise, fall = _ROUNDINGS * objective.eps * abs(after), before - after
    is_credible = fall <= _MAX_GAIN * (promise + _LAST_FALL * unit) + noise
    is_credible |= promise >= _SLIGHT_FALL * unit
    return (fall >= _LEAST_GAIN * promise - noise) & is_credible


def _advance(
    objective: Objective,
    search: Search,
    local: Local,
    step: _Step,
    trial: Array,
    new: Local,
    degrees: Array | None,
) -> tuple[Search, Local, _Step]:
    """Judge the trial of one step, and propose the next."""
    xp, is_exact = namespace(trial), search.hessian is None
    unit = unit_of(xp.fmin(search.value, new.value), degrees)
    noise = _ROUNDINGS * objective.eps * xp.abs(new.value)
    fall, is_repeat = search.value - new.value, step.fall == 0
    is_slight = step.fall < _SLIGHT_FALL * unit
    has_fallen = is_lower(objective, search.value, new.value, step.fall, unit * ~step.leaves_saddle)
    is_taken = xp.isfinite(new.value) & (is_repeat | has_fallen & (trial != search.point).any(1))
    old, local = local, select(is_taken, _without_faded(objective, search, trial, new, unit), local)
    point = xp.where(is_taken[:, None], trial, search.point)

    damping = xp.where(fall > _GOOD_GAIN * step.fall - noise, search.damping / 10, search.damping)
    damping = xp.where(is_slight & step.is_newton | (step.fall < noise), damping / 10, damping)
    damping = xp.where(is_taken, damping, xp.maximum(4 * search.damping, step.curvature_damping))
    # The function may have no value on the bound itself, as for 0 log 0, and yet fall towards it.
    is_open = xp.zeros_like(is_taken)
    if objective.edges is not None:
        is_on = (trial <= objective.edges.lower) | (trial >= objective.edges.upper)
        is_open = (step.is_blocked & is_on).any(axis=1) & xp.isnan(new.value)
    reach = xp.where(is_taken, 1, xp.where(is_open, _BESIDE_BOUND, _SHORT_OF_BOUND))
    reach = xp.where(step.is_blocked, reach[:, None], _SHORT_OF_BOUND)
    keeps_damping = is_repeat | step.leaves_saddle | is_open
    damping = xp.where(keeps_damping, search.damping, xp.maximum(damping, _MIN_DAMPING))

    is_usable = xp.isfinite(local.slope).all(axis=1) & xp.isfinite(local.hessian).all(axis=(1, 2))
    has_failed = ~is_taken & ((step.fall < LEVEL_FALL * unit) | step.leaves_saddle) | ~is_usable
    curvature = xp.nan_to_num(xp.abs(xp.diagonal(local.hessian, axis1=1, axis2=2)), posinf=0)
    if local.gauss_newton is not None:
        curvature = xp.fmax(curvature, xp.diagonal(local.gauss_newton, axis1=1, axis2=2))
    is_rescaled = xp.zeros_like(is_taken)
    if not is_exact:
        is_rescaled = is_taken & _is_misspaced(search, local.slope, curvature, noise, unit)
    scale = xp.maximum(xp.sqrt(curvature), _SCALE_MEMORY * search.scale)
    has_moved = is_taken & ~is_repeat
    matters = curvature * xp.maximum(xp.abs(point), 1) ** 2 > unit[:, None]
    search = search._replace(
        point=point,
        value=local.value,
        scale=xp.where((is_taken & ~is_rescaled)[:, None], scale, search.scale),
        last_move=xp.where(has_moved[:, None], xp.abs(step.move), search.last_move),
        has_mattered=search.has_mattered | matters & (is_usable & ~is_rescaled)[:, None],
        damping=damping,
        failures=search.failures + has_failed,
    )

    is_far = (step.fall > unit) | is_repeat & (search.last_move == 0).all(axis=1)
    onward = _propose(objective, search, local, reach, is_far, unit)
    is_ready = is_usable & ~is_rescaled
    has_converged = is_ready & onward.is_newton & (onward.fall < _LAST_FALL * unit)
    has_receded = has_moved & step.is_newton & ~search.has_receded & (step.fall < LEVEL_FALL * unit)
    has_receded &= ((local.slope - _RECEDING * old.slope) * step.move).sum(axis=1) < 0
    if objective.edges is not None:
        has_receded &= objective.edges.room(point, step.move[:, None])[1][:, 0] > _STEPS_TO_BOUND
    is_stuck = (search.failures >= _MAX_FAILURES) | ~xp.isfinite(local.value)
    is_stuck |= is_ready & ~(onward.fall > 0)
    if not is_exact:
        distance = xp.sqrt(2 * xp.abs(onward.fall) / unit)
        spacing = _choose_spacing(objective, search, curvature, noise, unit, distance)
        spacing = xp.where(is_usable[:, None], spacing, search.spacing / 256)
        spacing = xp.where(is_taken[:, None], spacing, search.spacing)
        hessian = local.hessian * ~is_rescaled[:, None, None]
        search = search._replace(spacing=spacing, hessian=hessian)
    search = search._replace(
        point=take_move(objective, point, onward.move * (has_converged & ~has_receded)[:, None]),
        is_done=has_converged | has_receded | is_stuck,
        has_receded=search.has_receded | has_receded,
    )
    stay = jax.tree.map(xp.zeros_like, onward)
    return search, local, select(is_ready, onward, stay)


def _without_faded(
    objective: Objective, search: Search, point: Array, local: Local, unit: Array
) -> Local:
    """The model without the parameters that have run so far out that they have lost their effect.

    What is left of their derivatives is mostly rounding, which would fling them further out, and
    would spoil the steps of the others while those still have a way to go.
    """
    xp, size = namespace(point), namespace(point).maximum(abs(point), 1)
    curvature = xp.diagonal(local.hessian, axis1=1, axis2=2)
    effect = (xp.abs(local.slope) + xp.abs(curvature) * size) * size
    is_faded = search.has_mattered & (effect < _FADED_FALL * unit[:, None])
    if (edges := objective.edges) is not None:  # towards a bound it goes on to the end
        is_faded &= xp.isinf(xp.where(point > 0, edges.upper, edges.lower))
    in_faded = is_faded[..., None] | is_faded[:, None]
    matrices = (None if each is None else xp.where(in_faded, 0, each) for each in local[2:])
    return Local(local.value, xp.where(is_faded, 0, local.slope), *matrices)


def unit_of(value: Array, degrees: Array | None) -> Array:
    """The change in the function that is one unit of log-likelihood."""
    xp = namespace(value)
    if degrees is None:
        return xp.ones_like(value)
    return xp.where((degrees > 0) & (value > 0), 2 * value / xp.maximum(degrees, 1), 1)


def _propose(
    objective: Objective, search: Search, local: Local, reach: Array, is_far: Array, unit: Array
) -> _Step:
    """Minimise the damped model within the edges, by two solves.

    The first holds the coordinates that are on a bound through which the function falls. The
    second also holds those that the first took past a bound, at `reach` of the way to it.
    """
    xp, edges, point = namespace(unit), objective.edges, search.point
    longest = xp.maximum(xp.maximum(xp.abs(point), 1), _MAX_GROWTH * search.last_move)
    # A line with no curvature still needs a scale, from its slope or failing that its size.
    floor = _NEGLIGIBLE_DAMPING * xp.abs(local.slope) / longest
    floor = xp.maximum(floor, _MIN_DAMPING * unit[:, None] / longest**2)
    scale, basis = xp.maximum(search.scale, xp.sqrt(floor)), None
    if edges is not None and edges.normals is not None:
        basis = edges.align(point, xp.minimum(xp.sqrt(unit)[:, None] / scale, longest))[0]
        local = _in_basis(local, basis)
    hessian, identity = local.hessian, np.eye(point.shape[1], dtype=point.dtype)
    if local.gauss_newton is not None:
        # J'J misses the curvature of a parameter that is losing its effect, and would fling it out.
        own, whole = (xp.diagonal(each, axis1=1, axis2=2) for each in (local.gauss_newton, hessian))
        missed = xp.where(whole > _MAX_MISSED * own, whole - own, 0)[..., None] * identity
        hessian = xp.where(is_far[:, None, None], local.gauss_newton + missed, hessian)
    slope, hessian = local.slope / scale, hessian / (scale[..., None] * scale[:, None])
    damped = hessian + search.damping[:, None, None] * identity

    def times(matrix: Array, vector: Array) -> Array:
        return (matrix * vector[..., None, :]).sum(axis=-1)

    def promise(u: Array) -> Array:
        return -(u * (slope + times(hessian, u) / 2)).sum(axis=-1)

    def solve(is_held: Array, held: Array) -> tuple[Array, Array, Array]:
        _, inverse, pivots = eliminate(restrict(damped, ~is_held), modify=True)
        pull = xp.where(is_held, 0, slope + times(damped, held))
        return held - times(inverse.mT, times(inverse, pull)), inverse, pivots

    is_held = is_blocked = xp.zeros(point.shape, bool)
    if edges is not None:
        low, high = (sign * room * scale for sign, room in zip((-1, 1), edges.room(point, basis)))
        is_held = (low == 0) & (slope >= 0) | (high == 0) & (slope <= 0)
    u, inverse, pivots = solve(is_held, xp.zeros_like(slope))

    # On a saddle the slope shows no way, but a negative pivot does.
    leaves_saddle = (pivots.min(axis=1) < _DOWNWARD) & (promise(u) < _LAST_FALL * unit)
    down = xp.take_along_axis(inverse, pivots.argmin(axis=1)[:, None, None], axis=1)[:, 0]
    length = xp.minimum(xp.sqrt(unit), (longest * scale / xp.abs(down)).min(axis=1))
    length = length * xp.where((down * slope).sum(axis=1) > 0, -1, 1) / 4**search.failures
    u = xp.where(leaves_saddle[:, None], length[:, None] * down, u)

    if edges is not None:
        is_blocked = (u < low) | (u > high)
        low, high = reach * low, reach * high
        held = xp.where(is_blocked, xp.clip(u, low, high), 0)
        # One that is on its bound already may be all that has taken the others so far.
        is_on = is_blocked & (held == 0)
        is_stopped = xp.where(is_on.any(axis=1, keepdims=True), is_on, is_blocked)
        again = solve(is_held | is_stopped, held * is_stopped)[0]
        downhill = xp.clip(-slope / (len(point[0]) + search.damping[:, None]), low, high)
        shortened = (_cut(each, low, high) for each in (again, u))
        ways = xp.stack([xp.clip(again, low, high), *shortened, downhill])
        # A way that starts uphill would gain nothing once it is shortened.
        gains = xp.where((ways * slope).sum(axis=2) > 0, -np.inf, promise(ways))
        best = xp.take_along_axis(ways, gains.argmax(axis=0)[None, :, None], axis=0)[0]
        is_cut = is_blocked.any(axis=1, keepdims=True)
        u = xp.where(is_cut, best, u)
        is_blocked = is_cut & (u != 0) & ((u < _ALL_BUT * low) | (u > _ALL_BUT * high))
    move = u / scale if basis is None else times(basis.mT, u / scale)
    # A factor that was made definite can lead far past the model's own minimum along the step.
    turn = -(u * slope).sum(axis=1) / (u * times(hessian, u)).sum(axis=1)
    share = xp.where((turn > 0) & (turn < _OVERSHOOT) & ~leaves_saddle, turn, 1)
    share = xp.minimum((longest / xp.abs(move)).min(axis=1), share)
    if edges is not None and basis is not None:
        share = xp.minimum(share, edges.room(point, move[:, None])[1][:, 0])
    u, move = share[:, None] * u, share[:, None] * move

    square, curvature = (u * u).sum(axis=1), (u * times(hessian, u)).sum(axis=1)
    is_newton = (search.damping * square <= _NEGLIGIBLE_DAMPING * curvature) & (share == 1)
    return _Step(
        move=move,
        fall=promise(u),
        curvature_damping=xp.maximum(xp.abs(curvature), -(u * slope).sum(axis=1)) / square,
        is_newton=is_newton & ~is_blocked.any(axis=1) & ~leaves_saddle,
        leaves_saddle=leaves_saddle,
        is_blocked=is_blocked,
    )


def _cut(u: Array, low: Array, high: Array) -> Array:
    """Shorten each row until it is within these limits."""
    xp = namespace(u)
    return u * xp.where(u == 0, 1, xp.clip(u, low, high) / u).min(axis=1, keepdims=True)


def _is_misspaced(
    search: Search, slope: Array, curvature: Array, noise: Array, unit: Array
) -> Array:
    """Whether the differences were so wide or so narrow that they must be taken again."""
    xp, second = namespace(unit), curvature * search.spacing**2
    can_grow = 2 * search.spacing < _widest_spacing(search)
    can_grow &= xp.abs(slope) * search.spacing < _SLIGHT_FALL * unit[:, None]  # or it is straight
    is_narrow = (second < _ROUNDINGS * noise[:, None]) & can_grow
    return (is_narrow | (second > unit[:, None])).any(axis=1)


def _choose_spacing(
    objective: Objective,
    search: Search,
    curvature: Array,
    noise: Array,
    unit: Array,
    distance: Array,
) -> Array:
    """Spacings whose truncation is below the distance that the coming step will leave."""
    xp, rounding = namespace(unit), objective.eps * unit + noise / _ROUNDINGS
    least = xp.maximum((rounding / unit) ** 0.25, _SOLVER_SPACING * objective.has_solver)
    share = xp.maximum(xp.fmin(distance**2 / 16, _MAX_SPACING), least)
    curvature = xp.maximum(curvature, rounding[:, None] / search.spacing**2)
    size = xp.maximum(xp.abs(search.point), 1)
    local = xp.maximum(_LOCAL_SPACING * size, xp.sqrt(_VISIBLE * rounding[:, None] / curvature))
    natural = share[:, None] * xp.sqrt(unit[:, None] / curvature)
    return xp.minimum(xp.minimum(natural, local), _widest_spacing(search))


def _widest_spacing(search: Search) -> Array:
    xp = namespace(search.point)
    share = xp.where(search.has_mattered, _FADED_SPACING, _FAR_SPACING)
    return share * xp.maximum(xp.abs(search.point), 1)
