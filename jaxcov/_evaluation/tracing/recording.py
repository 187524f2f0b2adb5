"""Makes a jaxpr of a call as it is now, whatever JAX has cached of it before.

JAX keeps the trace of a jitted function or of a loop's body, by the function's identity. A change
to the data or the settings that it closes over then goes unseen.
"""

from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxcov._evaluation.jaxprs import apply_equation, nested
from jaxcov._evaluation.tracing.caches import abandon_traces

_JAX_FOLDER = str(Path(jax.__file__).parent)
_CALLS = ("jit", "custom_jvp_call")  # how JAX's own functions, such as `where`, appear in a trace


class Recording(NamedTuple):
    """A trace, complete or cut short.

    Attributes:
        closed: The jaxpr of what ran, with its constants.
        output: The shape and type of what the function returned.
        error: What cut the trace short, without its traceback, or None.
    """

    closed: ClosedJaxpr
    output: Any
    error: BaseException | None

    @property
    def conversions(self) -> list[np.ndarray]:
        """The NumPy arrays that the function closes over, at any depth, as JAX converted them."""
        constants = (c for jaxpr in nested(self.closed) for c in getattr(jaxpr, "consts", ()))
        return [constant for constant in constants if isinstance(constant, np.ndarray)]


def record(fun: Callable[..., Any], inputs: Sequence[Any], bypass_caches: bool) -> Recording:
    """Trace `fun(*inputs)`. With `bypass_caches`, every function that it calls is traced anew."""
    errors: list[BaseException] = []

    def guarded(*values: Any) -> Any:
        try:
            return fun(*values)
        except BaseException as error:  # JAX never frees a trace that ends in an exception
            errors.append(error)
            return ()

    # The named axes are part of the key of JAX's caches, so a new name misses them all.
    axes = [(object(), 1)] if bypass_caches else None
    closed, output = jax.make_jaxpr(guarded, axis_env=axes, return_shape=True)(*inputs)
    if errors:
        abandon_traces(errors[0])
        errors[0].__traceback__ = None  # its frames hold the trace, and so its conversions
    return Recording(closed, output, errors.pop() if errors else None)


def may_be_stale(closed: ClosedJaxpr) -> bool:
    """Whether part of a trace may be the user's code as JAX cached it earlier."""
    for equation in (eqn for jaxpr in nested(closed) for eqn in jaxpr.eqns):
        for inner in _inner_jaxprs(equation):
            filename = getattr(getattr(inner, "jaxpr", inner).debug_info, "func_filename", None)
            if equation.primitive.name not in _CALLS or not str(filename).startswith(_JAX_FOLDER):
                return True
    return False


def has_bare_control_flow(closed: ClosedJaxpr) -> bool:
    """Whether it has a loop or a branch outside any `jit`, which each direct call compiles anew."""
    return any(eqn.primitive.name in ("scan", "while", "cond") for eqn in closed.jaxpr.eqns)


def hoist_literals(closed: ClosedJaxpr) -> tuple[ClosedJaxpr, list[np.ndarray]]:
    """A jaxpr without inputs as a function of the numbers written into it, and those numbers."""
    atoms = [*(var for eqn in closed.jaxpr.eqns for var in eqn.invars), *closed.jaxpr.outvars]
    literals: list[Any] = [atom for atom in atoms if isinstance(atom, Literal)]
    inputs = [_abstract_like(literal.aval) for literal in literals]
    hoisted = jax.make_jaxpr(lambda *values: _evaluate(closed, iter(values)))(*inputs)
    return hoisted, [np.array(literal.val, literal.aval.dtype) for literal in literals]


def _abstract_like(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _inner_jaxprs(equation: JaxprEqn) -> list[Any]:
    items = (i for v in equation.params.values() for i in (v if type(v) is tuple else (v,)))
    return [item for item in items if hasattr(item, "eqns")]


def _evaluate(closed: ClosedJaxpr, literals: Iterator[Any]) -> list[Any]:
    """Run a jaxpr without inputs, with `literals` in place of its own, in their order."""
    values = dict(zip(closed.jaxpr.constvars, closed.consts))

    def read(atom: Any) -> Any:
        return next(literals) if isinstance(atom, Literal) else values[atom]

    for equation in closed.jaxpr.eqns:
        results = apply_equation(equation, [read(atom) for atom in equation.invars])
        values.update(zip(equation.outvars, results))
    return [read(atom) for atom in closed.jaxpr.outvars]
