"""Finds a function whose draws from a fixed key change with JAX's precision.

`jax.random.normal(key)` takes 64 random bits in float64 and 32 in float32, and so gives unrelated
numbers. For a user in 32-bit mode, the float64 version is another function.
"""

from dataclasses import replace
from types import FunctionType

import jax
import numpy as np

from jaxcov._evaluation.engines.calls import Caller
from jaxcov._evaluation.program import Program
from jaxcov._evaluation.reachable import Reachable
from jaxcov._evaluation.tracing.precision import Conversions
from jaxcov._evaluation.tracing.reference import probes
from jaxcov._linalg.arrays import Array
from jaxcov._problem.layout import is_key
from jaxcov._problem.problem import Problem

_SINGLE_ROUNDING = 1e-6  # relative; a larger change between the precisions is not just rounding


def program_draws_wide(program: Program) -> bool:
    return any(
        equation.params.get("bit_width") == 64
        or (equation.primitive.name == "random_gamma" and program.x64)
        for equation in program.equations
    )


def calls_draw_wide(problem: Problem, caller: Caller, conversions: Conversions) -> bool:
    """The same of a function that has no trace, judged by its values in both precisions."""
    if not _may_use_keys(Reachable.of(problem.fun, problem.args)):
        return False
    fit, x = probes(problem, far=False)[0]

    def value(x64: bool) -> Array:
        own = replace(caller, x64=x64)
        with own.session():
            return np.asarray(own.one(x[None] if own.stacked else x, problem.args_of(fit)))

    wide = value(True)
    if not np.array_equal(wide, value(True)):  # its draws are fresh on every call
        return False
    conversions.release()
    if not np.allclose(value(False), wide, rtol=_SINGLE_ROUNDING, atol=0):
        return True
    conversions.make_way_for_float64(surely=False)
    return False


def _may_use_keys(reachable: Reachable) -> bool:
    """This spares every other function three calls, which may be slow."""
    modules = {str(function.__module__) for function in reachable.of_type(FunctionType)}
    return (
        any(item is jax.random or is_key(item) for item in reachable.objects)
        or ("random" in reachable.names and any(item is jax for item in reachable.objects))
        or any(name.startswith("jax") and "random" in name for name in modules)
    )
