"""Evaluators of derivatives: a gradient, and the Hessian as blocks of products with vectors."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxpr_as_fun

from jaxcov._evaluation.engines.cache import cached_kernel
from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.routes import UntraceableError, open_evaluator
from jaxcov._linalg.arrays import Array
from jaxcov._problem.domain import Domain
from jaxcov._problem.problem import FlatFunction, Problem
from jaxcov._problem.trees import is_number_list

Function = Callable[[jax.Array], jax.Array]


def _reverse_gradient(f: Function) -> Function:
    return jax.grad(f)


def _forward_gradient(f: Function) -> Function:
    """Works through `while_loop`, at n times the cost."""

    def gradient(x: jax.Array) -> jax.Array:
        def partial(i: jax.Array) -> jax.Array:
            return jax.jvp(f, (x,), (jnp.zeros_like(x).at[i].set(1),))[1]

        return jax.lax.map(partial, jnp.arange(x.size))

    return gradient


def _forward_product(gradient: Function, x: jax.Array, v: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(gradient, (x,), (v,))


def _reverse_product(gradient: Function, x: jax.Array, v: jax.Array) -> tuple[jax.Array, jax.Array]:
    value, pullback = jax.vjp(gradient, x)
    return value, pullback(v)[0]


_MODES = {
    "forward over reverse": (_forward_product, _reverse_gradient),
    "reverse over reverse": (_reverse_product, _reverse_gradient),
    "forward over forward": (_forward_product, _forward_gradient),
}


def autodiff_hessian(values: Evaluator, point: Array) -> tuple[Array, Array, bool]:
    """The gradient and Hessian of the evaluator's function, and whether they are float32."""
    problem = _quick_to_differentiate(values)
    size = len(problem.free)
    failures = []
    for name, (product, gradient) in _MODES.items():

        def column(v: Any, *args: Any, product: Any = product, gradient: Any = gradient) -> Any:
            # The zero vector, which is the evaluator's origin, stands for the gradient.
            x = jnp.array(point, v.dtype)
            value, change = product(gradient(_scalar(problem, args)), x, v)
            return jnp.where(jnp.any(v != 0), change, value)

        products = replace(
            _traced(problem, column), origin=np.zeros((1, size)), domain=Domain.unlimited(size)
        )
        try:
            with open_evaluator(products, checked=False, finite=False) as evaluator:
                return (
                    evaluator.value[0],
                    evaluator.at(np.eye(size)),
                    evaluator.engine.single_precision,
                )
        except UntraceableError as error:
            failures.append(f"{name}: {error}")
    raise UntraceableError(
        f"method='autodiff' cannot differentiate {problem.label} twice ({'; '.join(failures)}). "
        "The default method, 'adaptive', needs function values only."
    )


@contextlib.contextmanager
def gradient_evaluator(problem: Problem, grad: Callable[..., Any] | None) -> Iterator[Evaluator]:
    """An evaluator of the user's gradient, or of JAX's if there is none."""
    with contextlib.ExitStack() as stack:
        if grad is not None:
            assert isinstance(problem.fun, FlatFunction)
            flat = _FlatGradient(problem.fun.alike(grad))
            yield stack.enter_context(
                open_evaluator(problem.vector_valued(flat, "grad"), finite=False)
            )
            return
        for gradient in (_reverse_gradient, _forward_gradient):

            def at(x: Any, *args: Any, gradient: Any = gradient) -> Any:
                return gradient(_scalar(problem, args))(x)

            try:
                evaluator = stack.enter_context(
                    open_evaluator(_traced(problem, at), checked=False, finite=False)
                )
            except UntraceableError as error:
                reason = str(error)
            else:
                yield evaluator
                return
        raise UntraceableError(
            f"JAX cannot differentiate {problem.label} ({reason}). Pass grad=, or use the default "
            "method, 'adaptive', which needs function values only."
        )


def _quick_to_differentiate(values: Evaluator) -> Problem:
    """The same problem through one kept `jit`, whose derivatives JAX then traces only once.

    Custom derivative rules are not part of a program's identity, so those are traced afresh.
    """
    engine, problem = values.engine, values.problem
    if not isinstance(engine, CompiledEngine) or not engine.program.self_contained:
        return problem
    program = engine.program

    def build() -> Any:
        with engine.session():
            closed = jax.make_jaxpr(lambda x, *data: program(x, data))(
                problem.origin[0], *engine.local_data()
            )
        return jax.jit(lambda *inputs: jaxpr_as_fun(closed)(*inputs)[0])

    return replace(problem, fun=cached_kernel(("plain", engine.key()), build), args=program.data)


def _scalar(problem: Problem, args: tuple[Any, ...]) -> Function:
    return lambda x: jnp.reshape(problem.fun(x, *args), ())


def _traced(problem: Problem, fun: Callable[..., Any]) -> Problem:
    derivative = problem.vector_valued(fun, problem.label)
    return replace(
        derivative, resources=replace(derivative.resources, backend="jax", executor=None)
    )


@dataclass(frozen=True)
class _FlatGradient:
    """The user's gradient, which is shaped like the parameters, in the coordinates."""

    grad: FlatFunction

    def __call__(self, x: Any, *args: Any) -> Any:
        leaves = jax.tree.leaves(self.grad(x, *args), is_leaf=is_number_list)
        xp = x.__array_namespace__()
        parts = [xp.asarray(getattr(leaf, "values", leaf)) for leaf in leaves]
        flat = xp.concat([part.reshape(*x.shape[:-1], -1) for part in parts], axis=-1)
        if flat.shape[-1] != self.grad.layout.size:
            raise TypeError(
                f"grad must return one value for each of the {self.grad.layout.size} parameters, "
                f"but returned {flat.shape[-1]}"
            )
        return self.grad.chart.pulled_back(flat)
