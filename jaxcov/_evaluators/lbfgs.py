"""Compiled optimisation and gradients, for functions that JAX can differentiate."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxcov._arrays import Array
from jaxcov._evaluators.base import Evaluator
from jaxcov._evaluators.cache import cached_kernel
from jaxcov._evaluators.compiled import CompiledEngine
from jaxcov._evaluators.kernel import compiler_options
from jaxcov._evaluators.tracing import Program

_FLAT_SLOPE = 1e-8


def optax_minimum(
    evaluator: Evaluator, start: Array, steps: Array, iterations: int
) -> Array | None:
    """Where optax's L-BFGS gets to from `start`, in units of `steps`. None if JAX cannot do it."""
    run = _compiled(evaluator, _lbfgs, start, steps, np.int32(iterations))
    if run is None:
        return None
    moved, calls = run(start, steps, np.int32(iterations))
    evaluator.n_evals += int(calls)
    return start + steps * moved


def value_and_gradient(
    evaluator: Evaluator, start: Array
) -> Callable[[Array], tuple[Any, Any]] | None:
    """A function giving both by autodiff, or None if JAX cannot differentiate this one."""
    run = _compiled(evaluator, jax.value_and_grad, start)
    if run is None or not np.isfinite(run(start)[1]).all():
        return None

    def counted(x: Array) -> tuple[Any, Any]:
        evaluator.n_evals += 1
        return run(x)

    return counted


def _compiled(
    evaluator: Evaluator, transform: Callable[..., Any], *example: Any
) -> Callable[..., Any] | None:
    """`transform(f)` as a function of NumPy arrays, where f is the function of a flat vector."""
    engine = evaluator.engine
    if not isinstance(engine, CompiledEngine) or not engine.program.x64:
        return None
    program: Program = engine.program
    scale = evaluator.problem.scale

    def transformed(data: Any, *inputs: Any) -> Any:
        return transform(lambda x: scale * program(x, data))(*inputs)

    def build() -> Any:
        return jax.jit(transformed).lower(data, *example).compile(compiler_options(engine.platform))

    with jax.enable_x64(True):
        data = engine.local_data()
        try:
            kernel = cached_kernel((transform, scale, engine.key()), build)
        except Exception:  # whatever stops differentiation, function values will still do
            return None

    def run(*inputs: Any) -> Any:
        with jax.enable_x64(True), jax.debug_nans(False), jax.debug_infs(False):
            return jax.tree.map(np.array, kernel(data, *inputs))

    return run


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
