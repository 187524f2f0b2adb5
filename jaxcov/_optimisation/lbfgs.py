"""Compiled L-BFGS, for functions that JAX can differentiate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._arrays import Array
from jaxcov._derivatives.transforms import compiled_transform
from jaxcov._evaluators.evaluator import Evaluator

_FLAT_SLOPE = 1e-8


def optax_minimum(
    evaluator: Evaluator, start: Array, steps: Array, iterations: int
) -> Array | None:
    """Where optax's L-BFGS gets to from `start`, in units of `steps`. None if JAX cannot do it."""
    run = compiled_transform(evaluator, _lbfgs, start, steps, np.int32(iterations))
    if run is None:
        return None
    moved, calls = run(start, steps, np.int32(iterations))
    evaluator.n_evals += int(calls)
    return start + steps * moved


def _lbfgs(f: Callable[[Any], Any]) -> Callable[..., Any]:
    import optax

    def minimise(start: Any, steps: Any, iterations: Any) -> tuple[Any, Any]:
        def objective(u: Any) -> Any:
            value = f(start + steps * u)
            return jnp.where(jnp.isfinite(value), value, jnp.inf)

        solver = optax.lbfgs(memory_size=20)
        evaluate = optax.value_and_grad_from_state(objective)

        def advance(carry: Any) -> Any:
            u, state, calls, _ = carry
            value, slope = evaluate(u, state=state)
            update, state = solver.update(
                slope, state, u, value=value, grad=slope, value_fn=objective
            )
            fell = optax.tree.get(state, "value") < value
            calls += optax.tree.get(state, "num_linesearch_steps")
            return (
                jnp.where(fell, u + update, u),
                state,
                calls,
                fell & (jnp.abs(slope).max() > _FLAT_SLOPE),
            )

        def going(carry: Any) -> Any:
            return carry[3] & (optax.tree.get(carry[1], "count") < iterations)

        zero = jnp.zeros_like(start)
        u, _, calls, _ = jax.lax.while_loop(going, advance, (zero, solver.init(zero), 1, True))
        return u, calls

    return minimise
