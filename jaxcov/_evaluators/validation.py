"""Checks that a compiled kernel computes what a direct call of the function does."""

import jax
import numpy as np

from jaxcov._arrays import EPS, Array, irregular
from jaxcov._evaluators.calls import Caller, first_call
from jaxcov._evaluators.compiled import CompiledEngine
from jaxcov._evaluators.points import Points
from jaxcov._evaluators.tracing import widened
from jaxcov._problem.layout import is_number_list

_STEPS = np.array([0.0, 1e-3, 1e-6])  # relative distances of the test points from the origin


def agrees_with_direct_calls(engine: CompiledEngine) -> bool:
    """Compare every lane of two blocks. If vmap is at fault, the engine is left without it."""
    problem, program = engine.problem, engine.program
    compiling = engine.in_background(engine.kernel)
    origin = problem.origin[0]
    shifts = _STEPS[:, None] * irregular((len(_STEPS), len(origin)), 1)
    tests = np.clip(
        origin + shifts * np.where(origin == 0, 1, origin), problem.lower, problem.upper
    )
    args = problem.args_of(0)
    if program.x64:
        args = jax.tree.map(widened, args, is_leaf=is_number_list)
    try:
        caller = first_call(problem, Caller(problem.fun, x64=program.x64), args)[0]
    except Exception:  # written for JAX arrays alone, as when it indexes data by a traced value
        with jax.enable_x64(program.x64):
            args = jax.tree.map(_on_device, args, is_leaf=is_number_list)
        caller = first_call(problem, Caller(problem.fun, jax_input=True, x64=program.x64), args)[0]

    def direct(points: Array) -> Array:
        with caller.session():
            return np.array([caller.one(x, args) for x in points])

    expected = direct(tests)
    compiling.result()
    rounding = 1e-4 if engine.single_precision else 1e-11
    tolerance = rounding * np.maximum(np.abs(np.nan_to_num(expected, posinf=0, neginf=0)), 1e-3)
    if _matches(engine, tests, expected, tolerance):
        return True
    # Compiled code rounds differently, which matters as much as a change in the last bits of x.
    for nudge in 4 * EPS * irregular((3, len(origin)), 2):
        nudged = np.clip(tests * (1 + nudge), problem.lower, problem.upper)
        tolerance = np.fmax(tolerance, 30 * np.nanmax(np.abs(direct(nudged) - expected), initial=0))
    if _matches(engine, tests, expected, tolerance):
        return True
    engine.narrow(1)
    return _matches(engine, tests, expected, tolerance)


def _on_device(leaf: object) -> object:
    return jax.numpy.array(leaf) if type(leaf) is np.ndarray and leaf.dtype != object else leaf


def _matches(engine: CompiledEngine, tests: Array, expected: Array, tolerance: Array) -> bool:
    rows = np.arange(max(2 * engine.width, len(tests))) % len(tests)
    zero = np.zeros_like(engine.problem.origin)
    points = Points.along(zero, tests, np.zeros_like(rows), rows, np.ones(len(rows)))
    found = np.concatenate([values for _, values in engine.run(points)])
    neither_finite = ~np.isfinite(found) & ~np.isfinite(expected[rows])
    return bool(np.all(neither_finite | (np.abs(found - expected[rows]) <= tolerance[rows])))
