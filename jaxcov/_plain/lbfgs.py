"""The search for the minima of large models: optax's L-BFGS, projected on the domain, in JAX.

Each round finds the natural step of every parameter, which is about its standard error with the
others held, and works in those units. A coordinate on a bound through which the function falls is
left out of the direction and of the memory, and a step that would pass a bound ends on it.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxcov._linalg.array_library import select
from jaxcov._plain.objective import Array, Objective, sizes_of
from jaxcov._plain.search import Search, is_lower, take_move, unit_of
from jaxcov._plain.steps import POINTS_PER_ROUND, find_steps
from jaxcov._thresholds import LEVEL_FALL

_MEMORY = 20  # pairs of steps and changes in the gradient
_STEP_ROUNDS = 8  # of the search for steps, which need only be roughly right
_CUT = 4  # of a step that was refused
_MIN_LENGTH = 1e-6  # of the full step; one that is refused at that has met noise, a kink or an edge
_MIN_CURVATURE = 1e-6  # in natural units; a step that shows less is remembered as if it had this
_DIFFERENCE_STEP = 2.0**-12  # of a natural step; truncation and rounding are then near 1e-8
# Of the gradient's norm, by autodiff and by differences. The minimum may be 100 times as far.
_MAX_SLOPE = {True: 1e-8, False: 1e-7}


class _Iterate(NamedTuple):
    """Slopes and directions are in natural units."""

    point: Array
    value: Array
    slope: Array
    direction: Array
    length: Array
    memory: Any
    is_level: Array


def descend(
    objective: Objective,
    use_autodiff: bool,
    search: Search,
    iterations: Array,
    max_calls: Array,
    degrees: Array | None,
) -> tuple[Search, Array]:
    """One round, with the arguments and the results of `search_round`."""
    edges, (count, size) = objective.edges, search.point.shape
    solver = optax.scale_by_lbfgs(min(2 * size, _MEMORY))
    unit = jnp.ones(count)
    if degrees is not None:
        residuals = objective.evaluate(jnp.zeros((1, count, size)))[0][0]
        unit = unit_of((residuals**2).sum(axis=1) / 2, degrees)
        objective = objective.as_sum_of_squares(1 / unit)
    guess = jnp.where(search.scale > 0, 1 / search.scale, search.spacing)
    axes = jnp.broadcast_to(jnp.eye(size), (count, size, size))
    basis = None if objective.pattern else axes
    if basis is not None and edges is not None:
        basis = edges.align(search.point, guess)[0]
    affordable = jnp.floor(max_calls / (2 * POINTS_PER_ROUND * objective.n_colours + 2))
    rounds = jnp.minimum(affordable, _STEP_ROUNDS)
    guess = jnp.where(rounds[:, None] > 0, guess, np.nan)
    found, n_evals = find_steps(objective, basis, guess, jnp.ones(count), rounds)
    steps = jnp.where(jnp.isfinite(found.length), jnp.abs(found.length), sizes_of(search.point))
    lines = None if edges is None or edges.normals is None else basis
    cost = 1 if use_autodiff else 2 * size + 1

    def room(x: Array) -> tuple[Array, Array]:
        backward, forward = objective._replace(origin=x).room(lines)
        return backward / steps, forward / steps

    def by_autodiff(x: Array) -> tuple[Array, Array]:
        assert objective.of_one_point is not None
        outputs_at = objective.of_one_point
        value, pull_back = jax.vjp(lambda x: objective.reduce(outputs_at(x)).sum(axis=1), x)
        (slope,) = pull_back(jnp.ones_like(value))
        return value, steps * (slope if lines is None else (lines @ slope[..., None])[..., 0])

    def by_differences(x: Array) -> tuple[Array, Array]:
        behind, ahead = (jnp.minimum(side, _DIFFERENCE_STEP) for side in room(x))
        whole = objective._replace(origin=x, pattern=None)
        own = jnp.eye(size) if basis is None else basis
        moves = whole.move_colours(jnp.stack([ahead, -behind]) * steps, own).reshape(-1, *x.shape)
        values = whole.evaluate(jnp.concatenate([moves, 0 * moves[:1]]))[0].sum(axis=2)
        change = (values[:size] - values[size:-1]).T
        return values[-1], jnp.where(change == 0, 0, change / (behind + ahead))

    def iterate(carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        here, n_evals, k = carry
        backward, forward = room(here.point)
        u = jnp.clip(here.length[:, None] * here.direction, -backward, forward)
        move = steps * u if lines is None else ((steps * u)[:, None] @ lines)[:, 0]
        trial = take_move(objective, here.point, move)
        value, slope = (by_autodiff if use_autodiff else by_differences)(trial)
        promise = -(here.slope * u).sum(axis=1)
        has_moved = (trial != here.point).any(axis=1) & (promise > 0)
        has_fallen = has_moved & is_lower(objective, here.value, value, promise, 1.0)
        is_taken = (has_fallen | (k == 0)) & jnp.isfinite(value + slope.sum(axis=1))

        backward, forward = room(trial)
        is_free = ~((backward == 0) & (slope >= 0) | (forward == 0) & (slope <= 0))
        u, change, pull = (is_free * each for each in (u, slope - here.slope, slope))
        square = (u * u).sum(axis=1, keepdims=True)
        lack = jnp.maximum(_MIN_CURVATURE - (u * change).sum(axis=1, keepdims=True) / square, 0)
        memory = here.memory._replace(params=-u, updates=pull - change - jnp.nan_to_num(lack) * u)
        direction, memory = jax.vmap(solver.update)(pull, memory, jnp.zeros_like(u))
        direction = -direction * is_free
        direction *= ~((backward == 0) & (direction < 0) | (forward == 0) & (direction > 0))
        direction = jnp.where((direction * pull).sum(axis=1, keepdims=True) < 0, direction, -pull)
        is_level = jnp.linalg.norm(pull, axis=1) <= _MAX_SLOPE[use_autodiff]
        taken = _Iterate(trial, value, slope, direction, jnp.ones(count), memory, is_level)
        after = select(is_taken, taken, here._replace(length=here.length / _CUT * (k > 0)))
        is_going = goes_on(carry)
        return select(is_going, after, here), n_evals + cost * is_going.astype(np.int32), k + 1

    def goes_on(carry: tuple[_Iterate, Array, Array]) -> Array:
        here, n_evals, k = carry
        may_step = (k < iterations) & (n_evals + cost <= max_calls)
        return may_step & ~here.is_level & (here.length > _MIN_LENGTH)

    zeros, ones, memory = jnp.zeros_like(steps), jnp.ones(count), jax.vmap(solver.init)(steps)
    start = _Iterate(search.point, search.value, zeros, zeros, ones, memory, search.is_done)
    end, n_evals, _ = jax.lax.while_loop(lambda c: goes_on(c).any(), iterate, (start, n_evals, 0))
    value, scale = unit * end.value, jnp.sqrt(unit)[:, None] / steps  # in the function's own units
    is_done = end.is_level | ~(search.value - value > LEVEL_FALL * unit)
    return search._replace(point=end.point, value=value, scale=scale, is_done=is_done), n_evals
