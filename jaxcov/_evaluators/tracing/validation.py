"""Checks that a compiled kernel computes what a direct call of the function does."""

import contextlib
import sys
from collections.abc import Iterator
from types import FrameType
from typing import Any

import jax
import numpy as np

from jaxcov._arrays import EPS, Array, irregular
from jaxcov._evaluators.engines.calls import Caller, first_call
from jaxcov._evaluators.engines.compiled import CompiledEngine
from jaxcov._evaluators.engines.kernel import compiler_options
from jaxcov._evaluators.points import Points
from jaxcov._evaluators.tracing.trace import widened
from jaxcov._problem.trees import mapped

_STEPS = np.array([0.0, 1e-3, 1e-6])  # relative distances of the test points from the origin
_NUDGE = 4 * EPS  # a relative change in the last bits of a point
_NUDGE_MARGIN = 30  # a few nudges show only the order of a function's rounding
_ROUNDING = 1e-11  # relative; a long float64 sum in another order
_SINGLE_ROUNDING = 1e-4  # the same in float32
_LEAST_SIZE = 1e-3  # a smaller value is taken for a difference of terms of this size
_NOT_THE_USERS = {"jax", "jaxlib", "jaxcov", "numpy", *sys.stdlib_module_names}


@contextlib.contextmanager
def caught_errors() -> Iterator[list[type]]:
    """Collects the errors raised in the user's code, even those that it catches itself.

    A function that catches JAX's complaint about a tracer is traced along another branch than
    the one that it takes on numbers.
    """
    errors: list[type] = []

    def watch(frame: FrameType, event: str, argument: Any) -> Any:
        if event == "exception" and issubclass(
            argument[0], TypeError | ValueError | IndexError | AttributeError
        ):
            errors.append(argument[0])
        return watch

    def enter(frame: FrameType, event: str, argument: Any) -> Any:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package in _NOT_THE_USERS:
            return None
        frame.f_trace_lines = False
        return watch

    earlier = sys.gettrace()
    sys.settrace(enter)
    try:
        yield errors
    finally:
        sys.settrace(earlier)


def agrees_with_direct_calls(engine: CompiledEngine, suspect: bool) -> bool:
    """Compare every lane of two blocks. If vmap is at fault, the engine is left without it.

    A direct call of JAX code compiles each of its operations, which can take seconds. So unless
    the trace is `suspect`, such code is first compared with one unbatched compilation.
    """
    problem = engine.problem
    compiling = engine.in_background(engine.kernel)
    origin = problem.origin[0]
    shifts = _STEPS[:, None] * irregular((len(_STEPS), len(origin)), 1)
    tests = problem.domain.clipped(origin + shifts * np.where(origin == 0, 1, origin), origin)
    if not suspect:
        try:
            with jax.no_tracing(True):
                expected = _direct_values(engine, tests, retry=False)
        except Exception:
            expected = _unbatched_values(engine, tests)
        compiling.result()
        if _matches(engine, tests, expected, 0.0):
            return True
    # Compiled code rounds differently, which matters as much as a change in the last bits of x.
    nudges = 1 + _NUDGE * irregular((3, 1, len(origin)), 2)
    nudged = problem.domain.clipped(tests * nudges, origin).reshape(-1, len(origin))
    values = _direct_values(engine, np.vstack([tests, nudged]), retry=True)
    expected, *others = values.reshape(-1, len(tests), *engine.shape)
    allowance = _NUDGE_MARGIN * np.nanmax(np.abs(np.array(others) - expected), initial=0)
    compiling.result()
    if _matches(engine, tests, expected, allowance):
        return True
    engine.narrow(1)
    return _matches(engine, tests, expected, allowance)


def _direct_values(engine: CompiledEngine, points: Array, retry: bool) -> Array:
    problem, x64 = engine.problem, engine.program.x64
    args = mapped(widened, problem.args_of(0)) if x64 else problem.args_of(0)
    try:
        caller = first_call(problem, Caller(problem.fun, x64=x64), args)[0]
    except Exception:  # written for JAX arrays alone, as when it indexes data by a traced value
        if not retry:
            raise
        with jax.enable_x64(x64):
            args = mapped(_on_device, args)
        caller = first_call(problem, Caller(problem.fun, jax_input=True, x64=x64), args)[0]
    with caller.session():
        return np.array([caller.one(x, args) for x in points])


def _on_device(leaf: object) -> object:
    return jax.numpy.array(leaf) if type(leaf) is np.ndarray and leaf.dtype != object else leaf


def _unbatched_values(engine: CompiledEngine, points: Array) -> Array:
    program = engine.program
    with jax.enable_x64(program.x64), jax.debug_nans(False), jax.debug_infs(False):
        data = engine.local_data()
        single = (
            jax.jit(lambda *inputs: program(*inputs))
            .lower(points[0], data)
            .compile(compiler_options(engine.platform))
        )
        return np.array([single(x, data) for x in points])


def _matches(engine: CompiledEngine, tests: Array, expected: Array, allowance: float) -> bool:
    rows = np.arange(max(2 * engine.width, len(tests))) % len(tests)
    zero = np.zeros_like(engine.problem.origin)
    points = Points.along(zero, tests, np.zeros_like(rows), rows, np.ones(len(rows)))
    found, expected = np.concatenate([values for _, values in engine.run(points)]), expected[rows]
    rounding = _SINGLE_ROUNDING if engine.single_precision else _ROUNDING
    tolerance = rounding * np.maximum(
        np.abs(np.nan_to_num(expected, posinf=0, neginf=0)), _LEAST_SIZE
    )
    neither_finite = ~np.isfinite(found) & ~np.isfinite(expected)
    return bool(np.all(neither_finite | (np.abs(found - expected) <= tolerance + allowance)))
