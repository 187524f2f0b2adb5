"""The search for one fit's minimum as pure JAX, by optax's L-BFGS in units of standard errors.

Each round finds the natural step of every parameter, which is about its standard error with the
others held, and runs L-BFGS in those units. The search makes no claim: whether it has found a
minimum is for the covariance at its end to show.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxcov._plain.lines import find_steps, guess_steps
from jaxcov._plain.objective import Objective

_MAX_ROUNDS = 5  # scales taken far from the minimum are poor, so they are taken again
_ITERATIONS = 30  # in a round, with two more for each parameter up to `_MAX_ITERATIONS`
_MAX_ITERATIONS = 200
_MAX_MEMORY = 20  # pairs of steps and changes in the gradient
_MAX_TRIALS = 20  # of a line search; one that needs them all has met noise, a kink or an edge
_MIN_PROGRESS = 1e-6  # in log-likelihood: after a round that gains less, another is of no use
_INSET = 2.0**-6  # of its size: how far a start on a bound is moved inside, to have a scale
_DIFFERENCE_STEP = 2.0**-12  # of a natural step; truncation and rounding are then near 1e-8
# Of the gradient's norm, in natural units. Correlation can put the minimum 100 times as far.
_MAX_SLOPE = {"reverse": 1e-8, "forward": 1e-8, "differences": 1e-7}

Function = Callable[[Array], Array]


class End(NamedTuple):
    """Where the search stopped."""

    point: Array
    has_gradient: Array  # false if the gradient was NaN at a point where the function was finite


class _Round(NamedTuple):
    end: End
    steps: Array
    goes_on: Array
    n_rounds: Array
    n_evals: Array


def descend(objective: Objective, use_autodiff: bool) -> tuple[End, Array]:
    """Search from the objective's origin. Also returns the count of values and gradients taken."""
    lower, upper, size = objective.lower, objective.upper, len(objective.origin)
    mode = _find_mode(objective) if use_autodiff else "differences"
    cost = 2 * size + 1 if mode == "differences" else 1
    inset = jnp.minimum(_INSET * jnp.maximum(jnp.abs(objective.origin), 1), (upper - lower) / 2)
    start = jnp.where(objective.origin == lower, lower + inset, objective.origin)
    start = jnp.where(start == upper, upper - inset, start)

    def run_round(state: _Round) -> _Round:
        here = objective._replace(origin=state.end.point)
        steps, _, n_searching = find_steps(here, jnp.eye(size), state.steps, jnp.ones(size))
        steps = jnp.where(steps > 0, steps, state.steps)  # on a bound there is no room for one

        def value(u: Array) -> Array:
            """Beyond a bound, the value on it plus a quadratic penalty for the rest of the way."""
            x = here.origin + steps * u
            inside = jnp.where(x < lower, lower, jnp.where(x > upper, upper, x))
            return objective.terms(inside).sum() + jnp.sum(((x - inside) / steps) ** 2) / 2

        found = _minimise(_with_gradient(value, mode, objective), size, _MAX_SLOPE[mode])
        point = jnp.clip(here.origin + steps * found.u, lower, upper)
        goes_on = (
            ~found.is_level & (found.fall > _MIN_PROGRESS) & (state.n_rounds + 1 < _MAX_ROUNDS)
        )
        n_evals = state.n_evals + n_searching + cost * found.n_calls
        return _Round(End(point, found.has_gradient), steps, goes_on, state.n_rounds + 1, n_evals)

    zero = jnp.zeros((), jnp.int32)
    first = _Round(End(start, zero == 0), guess_steps(start), zero == 0, zero, zero)
    last = jax.lax.while_loop(lambda state: state.goes_on, run_round, first)
    return last.end, last.n_evals


def _find_mode(objective: Objective) -> str:
    """Reverse mode if JAX has it for this function; a `while_loop` has forward mode only."""
    for mode, transform in (("reverse", jax.grad), ("forward", jax.jacfwd)):
        try:
            jax.eval_shape(transform(lambda x: objective.terms(x).sum()), objective.origin)
        except (NotImplementedError, TypeError, ValueError):
            continue
        return mode
    return "differences"


def _with_gradient(value: Function, mode: str, objective: Objective) -> Function:
    """`value` in a form that optax can differentiate, and infinite where it is not defined."""

    def by_differences(u: Array) -> tuple[Array, Array]:
        moves = _DIFFERENCE_STEP * jnp.eye(len(u))
        shifted = objective._replace(terms=lambda point: value(point)[None], origin=u)
        values = shifted.evaluate(jnp.concatenate([moves, -moves, 0 * moves[:1]]))[:, 0]
        forward, backward = jnp.split(values[:-1], 2)
        return values[-1], (forward - backward) / (2 * _DIFFERENCE_STEP)

    def by_forward_mode(u: Array) -> tuple[Array, Array]:
        gradient, found = jax.jacfwd(lambda point: (value(point),) * 2, has_aux=True)(u)
        return found, gradient

    routes = {"forward": by_forward_mode, "differences": by_differences}
    value_and_gradient = routes.get(mode, jax.value_and_grad(value))

    def tangent_plane(u: Array) -> Array:
        at = jax.lax.stop_gradient(u)
        found, gradient = value_and_gradient(at)
        is_defined = jnp.isfinite(found)
        return jnp.where(is_defined, found, jnp.inf) + jnp.where(is_defined, gradient, 0) @ (u - at)

    return tangent_plane


class _Found(NamedTuple):
    u: Array
    fall: Array
    is_level: Array
    has_gradient: Array
    n_calls: Array


def _minimise(value: Function, size: int, max_slope: float) -> _Found:
    """Run L-BFGS from zero until the gradient is small, a line search fails, or time is up."""
    solver = optax.lbfgs(
        memory_size=min(2 * size, _MAX_MEMORY),
        linesearch=optax.scale_by_zoom_linesearch(_MAX_TRIALS, initial_guess_strategy="one"),
    )
    max_iterations = min(_ITERATIONS + 2 * size, _MAX_ITERATIONS)

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        u, level, gradient, state, n_calls, _ = carry
        update, state = solver.update(
            gradient, state, u, value=level, grad=gradient, value_fn=value
        )
        search = state[-1]
        n_trials = search.info.num_linesearch_steps
        is_usable = jnp.isfinite(search.value) & jnp.isfinite(update).all()
        is_usable &= (n_trials < _MAX_TRIALS) | (search.value < level)
        u, level, gradient = (
            jnp.where(is_usable, new, old)
            for new, old in ((u + update, u), (search.value, level), (search.grad, gradient))
        )
        goes_on = is_usable & (n_trials < _MAX_TRIALS) & (state[0].count < max_iterations)
        return u, level, gradient, state, n_calls + n_trials.astype(jnp.int32), goes_on

    def is_unfinished(carry: tuple[Any, ...]) -> Array:
        return carry[-1] & (jnp.linalg.norm(carry[2]) > max_slope)

    zero = jnp.zeros(size)
    first, slope = jax.value_and_grad(value)(zero)
    start = zero, first, slope, solver.init(zero), jnp.ones((), jnp.int32), jnp.isfinite(first)
    u, last, gradient, _, n_calls, _ = jax.lax.while_loop(is_unfinished, iterate, start)
    is_level = jnp.linalg.norm(gradient) <= max_slope
    return _Found(u, first - last, is_level, ~jnp.isnan(slope).any(), n_calls)
