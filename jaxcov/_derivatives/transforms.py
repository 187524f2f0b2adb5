"""Compiled transforms of a traced function, such as its value with its gradient."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._evaluation.engines.cache import cached_kernel
from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.engines.kernel import compiler_options
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.jaxprs import fingerprint
from jaxcov._evaluation.program import Program
from jaxcov._linalg.arrays import Array


def value_and_gradient(
    evaluator: Evaluator, start: Array
) -> Callable[[Array], tuple[Array, Array]] | None:
    """A function giving both by autodiff, or None if JAX cannot differentiate this one."""
    run = compiled_transform(evaluator, jax.value_and_grad, start)
    if run is None:
        return None

    def counted(x: Array) -> tuple[Array, Array]:
        evaluator.budget.charge(1)
        return run(x)

    try:
        return counted if np.isfinite(counted(start)[1]).all() else None
    except OutOfCalls:  # the search itself will stop at the cap
        return None


def compiled_transform(
    evaluator: Evaluator, transform: Callable[..., Any], *example: Any
) -> Callable[..., Any] | None:
    """`transform(f)` as a function of NumPy arrays, where f is the function of a flat vector."""
    engine = evaluator.engine
    if not isinstance(engine, CompiledEngine) or not engine.program.x64:
        return None
    program: Program = engine.program
    if program.has_checks:  # a failed solve must be an edge, and in a derivative it would raise
        return None
    scale = evaluator.problem.scale

    def transformed(data: Any, *inputs: Any) -> Any:
        return transform(lambda x: scale * program(x, data))(*inputs)

    def build() -> Any:
        return jax.jit(transformed).lower(data, *example).compile(compiler_options(engine.platform))

    with engine.session():
        data = engine.local_data()
        try:
            rules = _derivative_rules(program, evaluator.problem.origin[0], data)
            kernel = cached_kernel((transform, scale, engine.key(), rules), build)
        except Exception:  # whatever stops differentiation, function values will still do
            return None

    def run(*inputs: Any) -> Any:
        with engine.session():
            return jax.tree.map(np.array, kernel(data, *inputs))

    return run


def _derivative_rules(program: Program, x: Array, data: tuple[jax.Array, ...]) -> bytes:
    """What identifies any custom rules. The program's digest covers its values alone."""
    if not program.has_custom_rules:
        return b""
    gradient = jax.make_jaxpr(jax.grad(lambda x, data: program(x, data)))(x, data)
    return fingerprint((gradient,))
