"""Derivatives by JAX: first derivatives, and the Hessian as blocks of products with vectors.

JAX cannot use every mode on every function. Reverse mode fails on a `while_loop`, and forward
mode on a `custom_vjp`. `differentiate` makes that choice for every first derivative: reverse mode,
whose cost does not grow with the number of parameters, and otherwise forward mode.

Nothing here is taken on trust. The callers confirm these derivatives against function values.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxcov._evaluation.engines import CompiledEngine
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.program import fingerprint
from jaxcov._evaluation.routes import UntraceableError, open_evaluator
from jaxcov._evaluation.runner import cached_kernel, compiler_options
from jaxcov._linalg.arrays import Array
from jaxcov._problem.domain import Domain
from jaxcov._problem.problem import FlatFunction, Problem

Function = Callable[[jax.Array], jax.Array]


def differentiate(f: Function, x: jax.Array, allow_forward: bool = True) -> jax.Array:
    """The gradient (n,) or Jacobian (components, n) of `f` at `x`, in the first mode that works."""
    try:
        return _reverse_mode(f, x)
    except Exception:  # JAX has no one type of error for a missing rule
        if not allow_forward:
            raise
    return _forward_mode(f, x)


def _reverse_mode(f: Function, x: jax.Array) -> jax.Array:
    value, pullback = jax.vjp(f, x)
    if value.ndim == 0:
        return pullback(jnp.ones_like(value))[0]
    return jax.vmap(pullback)(jnp.eye(value.size, dtype=value.dtype))[0]


def _forward_mode(f: Function, x: jax.Array) -> jax.Array:
    """One parameter at a time, so that it takes n times as long but no more memory."""

    def partial_derivative(i: jax.Array) -> jax.Array:
        return jax.jvp(f, (x,), (jnp.zeros_like(x).at[i].set(1),))[1]

    return jax.lax.map(partial_derivative, jnp.arange(x.size)).T


def compile_derivative(
    evaluator: Evaluator, allow_forward: bool
) -> Callable[[Array], Array] | None:
    """The derivative of the evaluator's function at one point at a time, compiled once.

    None if the function was not traced in float64, or if JAX cannot differentiate it.
    """
    engine = evaluator.engine
    if not isinstance(engine, CompiledEngine) or not engine.program.x64:
        return None
    program, scale, example = engine.program, evaluator.problem.scale, evaluator.problem.origin[0]
    if program.has_checks:  # a failed solve must be an edge, and in a derivative it would raise
        return None

    def derivative(data: Any, x: jax.Array) -> jax.Array:
        return differentiate(lambda x: scale * program(x, data), x, allow_forward)

    def build() -> Any:
        lowered = jax.jit(derivative).lower(data, example)
        return lowered.compile(compiler_options(engine.runner.platform))

    with engine.runner.session():
        data = engine.local_data()
        try:
            # The engine's key covers the function's values, but not its custom derivative rules.
            rules = b""
            if program.has_custom_rules:
                rules = fingerprint((jax.make_jaxpr(derivative)(data, example),))
            kernel = cached_kernel(("derivative", allow_forward, scale, engine.key(), rules), build)
        except Exception:  # whatever stops differentiation, function values will still do
            return None

    def run(x: Array) -> Array:
        with engine.runner.session():
            return np.array(kernel(data, x))

    return run


@contextlib.contextmanager
def gradient_evaluator(values: Evaluator, grad: Callable[..., Any] | None) -> Iterator[Evaluator]:
    """An evaluator of the gradients of `values`: the user's `grad`, or JAX's if there is none."""
    problem, budget = values.problem, values.budget
    if grad is not None:
        assert isinstance(problem.fun, FlatFunction)
        own = problem.with_derivative(_FlatGradient(problem.fun.with_function(grad)), "grad")
        with open_evaluator(own, budget, finite=False) as evaluator:
            yield evaluator
        return

    def gradient(x: Any, *args: Any) -> Any:
        return differentiate(_scalar_function(problem, args), x)

    with contextlib.ExitStack() as stack:
        traced = _traced_problem(problem, gradient)
        opening = open_evaluator(traced, budget, checked=False, finite=False)
        try:
            evaluator = stack.enter_context(opening)
        except UntraceableError as error:
            raise UntraceableError(
                f"JAX cannot differentiate {problem.call.label} ({error}). Pass grad=, or use the "
                "default method, 'adaptive', which needs function values only."
            ) from None
        yield evaluator


def _forward_product(gradient: Function, x: jax.Array, v: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(gradient, (x,), (v,))


def _reverse_product(gradient: Function, x: jax.Array, v: jax.Array) -> tuple[jax.Array, jax.Array]:
    value, pullback = jax.vjp(gradient, x)
    return value, pullback(v)[0]


# The ways to a gradient and a Hessian-vector product, the cheapest first.
_SECOND_ORDER_MODES = {
    "forward over reverse": (_forward_product, _reverse_mode),
    "reverse over reverse": (_reverse_product, _reverse_mode),
    "forward over forward": (_forward_product, _forward_mode),
}


def autodiff_hessian(values: Evaluator, point: Array) -> tuple[Array, Array, bool]:
    """The gradient and Hessian of the evaluator's function, and whether they are float32.

    The columns H v come from an evaluator of v, which spreads them over blocks and devices.
    """
    problem = _reuse_trace(values)
    size = len(problem.free)
    failures = []
    for name, (product, mode) in _SECOND_ORDER_MODES.items():

        def column(v: Any, *args: Any, product: Any = product, mode: Any = mode) -> Any:
            f = _scalar_function(problem, args)
            gradient, change = product(lambda x: mode(f, x), jnp.array(point, v.dtype), v)
            # The zero vector, which is the evaluator's origin, stands for the gradient.
            return jnp.where(jnp.any(v != 0), change, gradient)

        products = replace(
            _traced_problem(problem, column),
            origin=np.zeros((1, size)),
            domain=Domain.unlimited(size),
        )
        try:
            with open_evaluator(products, values.budget, checked=False, finite=False) as evaluator:
                hessian = evaluator.at(np.eye(size))
                return evaluator.value[0], hessian, evaluator.engine.single_precision
        except UntraceableError as error:
            failures.append(f"{name}: {error}")
    raise UntraceableError(
        f"method='autodiff' cannot differentiate {problem.call.label} twice "
        f"({'; '.join(failures)}). The default method, 'adaptive', needs function values only."
    )


def _reuse_trace(values: Evaluator) -> Problem:
    """The same problem through one kept `jit`, whose derivatives JAX then traces only once.

    Custom derivative rules are not part of a program's identity, so those are traced afresh.
    """
    engine, problem = values.engine, values.problem
    if not isinstance(engine, CompiledEngine) or not engine.program.self_contained:
        return problem
    program = engine.program

    def build() -> Any:
        with engine.runner.session():
            closed = jax.make_jaxpr(lambda x, *data: program(x, data))(
                problem.origin[0], *engine.local_data()
            )
        return jax.jit(lambda *inputs: jaxpr_as_fun(closed)(*inputs)[0])

    return replace(problem, fun=cached_kernel(("plain", engine.key()), build), args=program.data)


def _scalar_function(problem: Problem, args: tuple[Any, ...]) -> Function:
    return lambda x: jnp.reshape(problem.fun(x, *args), ())


def _traced_problem(problem: Problem, fun: Callable[..., Any]) -> Problem:
    """The problem of evaluating `fun`, a derivative, which only JAX can run."""
    derivative = problem.with_derivative(fun, problem.call.label)
    return replace(
        derivative, resources=replace(derivative.resources, backend="jax", executor=None)
    )


@dataclass(frozen=True)
class _FlatGradient:
    """The user's gradient, which is shaped like the parameters, in the coordinates."""

    grad: FlatFunction

    def __call__(self, x: Any, *args: Any) -> Any:
        flat = self.grad(x, *args)
        if flat.shape[-1] != self.grad.layout.size:
            raise TypeError(
                f"grad must return one value for each of the {self.grad.layout.size} parameters, "
                f"but returned {flat.shape[-1]}"
            )
        return self.grad.chart.gradient_to_coordinates(flat)
