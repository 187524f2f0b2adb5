"""Checks that a compiled program computes what the user's own call of the function does."""

import contextlib
import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from jaxcov._evaluation.engines.cache import compilation_steps
from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.engines.engine import Engine
from jaxcov._evaluation.engines.sizes import short_sizes
from jaxcov._evaluation.points import Points
from jaxcov._evaluation.program import Program
from jaxcov._evaluation.reachable import Reachable
from jaxcov._evaluation.summands import LEAST_SIZE, has_terms, terms_engine
from jaxcov._evaluation.tracing.precision import is_precision_clash
from jaxcov._evaluation.tracing.reference import Probe, Reference, closest_probes, probes
from jaxcov._evaluation.tracing.trace import widened
from jaxcov._linalg.arrays import EPS, Array, irregular
from jaxcov._problem.callables import Rejitted
from jaxcov._problem.problem import Problem

_NUDGE = 4 * EPS  # a relative change in the last bits of a point
_NUDGES = 3  # fewer could all miss the function's rounding by chance
_NUDGE_MARGIN = 30  # a few nudges show only the order of a function's rounding
_ROUNDING = 1e-11  # relative; a long float64 sum in another order
_SINGLE_ROUNDING = 1e-4  # the same in float32
_LEAST_SIZE = 1e-3  # a smaller value is taken for a difference of terms of this size
_OUTLINE_OBJECTS = 300  # the nearest, which are the user's; libraries' caches lie further off
_KEPT_VERDICTS = 1024  # far more than the kept kernels, since a verdict is a few bytes


@dataclass
class _Verdict:
    """Of one kernel. It tells nothing of a function whose outline is not in `passed`."""

    block: int  # the widest whose lanes were all right
    constants: bytes  # the closed-over data last seen to be the same in two traces
    passed: dict[int, bool] = field(default_factory=dict)  # true if its direct calls compile


_verdicts: dict[Hashable, _Verdict] = {}


def kernel_agrees(engine: CompiledEngine, retrace: Callable[[], Program]) -> bool:
    """Compare every lane of two blocks. If vmap is at fault, the engine is left without it.

    Code that has passed with the same trace and the same types of argument is checked again at
    one point, or not at all if a direct call would compile anew, as one with a `scan` does.
    """
    problem, program, key = engine.problem, engine.program, engine.key()
    verdict = _verdicts.get(key)
    if verdict is not None:
        engine.narrow(verdict.block)
    seen = verdict is not None and verdict.constants == program.constants_digest
    if not seen and not _is_repeatable(program, retrace()):
        return False
    verdict = verdict or _Verdict(engine.sizes.block, b"")
    reachable = Reachable.of(problem.fun, problem.args, most=_OUTLINE_OBJECTS)
    outline = reachable.outline()
    if not verdict.passed.get(outline):
        compiling = None if verdict.passed else engine.in_background(partial(_compile, engine))
        check = _Check(problem, program, far=outline not in verdict.passed)
        if compiling is not None:
            compiling.result()
        short = short_sizes(engine.sizes)  # a stage of few points has a kernel of its own
        blocks = [engine.sizes.block, *([short.block] if short else [])]
        devices = len(engine.placement.devices)
        if not check.passed_by(engine, *(2 * block * devices for block in blocks)):
            if engine.sizes.block == 1:
                return False
            engine.narrow(1)
            if not check.passed_by(engine, 1):
                return False
        costly = check.recompiled or bool(reachable.of_type(Rejitted))
        verdict.passed.setdefault(outline, costly)
    verdict.block, verdict.constants = engine.sizes.block, program.constants_digest
    if len(_verdicts) > _KEPT_VERDICTS:
        _verdicts.clear()
    _verdicts[key] = verdict
    return True


def _compile(engine: CompiledEngine) -> None:
    """The direct calls take longer than one kernel, so there is time for that of the terms."""
    engine.kernel()
    if engine.threads > 1 and engine.problem.origin.shape[1] >= LEAST_SIZE and has_terms(engine):
        with contextlib.suppress(Exception):  # a method that wants the terms will meet it again
            terms_engine(engine).kernel()


def callbacks_agree(
    problem: Problem, program: Program, engine: Engine, retrace: Callable[[], Program]
) -> bool:
    """No distant point is tried, since a callback may object to one that no method would visit."""
    repeatable = _is_repeatable(program, retrace())
    return repeatable and _Check(problem, program, far=False).passed_by(engine, 1)


def _is_repeatable(program: Program, again: Program) -> bool:
    """False if numbers drawn from `np.random` were frozen into the trace."""
    return again.constants_digest == program.constants_digest and again.literals == program.literals


class _Check:
    """Direct values at a few points, made while the kernel compiles."""

    def __init__(self, problem: Problem, program: Program, far: bool) -> None:
        self.problem, self.program = problem, program
        self.probes = probes(problem, far)
        self.own: Array | None = None
        self.recompiled = False
        self._exact: tuple[Array, Array] | None = None
        try:
            self.own = self._own_values()
        except Exception as error:
            if not is_precision_clash(error):  # as when a float32 jit of the user's holds the data
                raise

    def passed_by(self, engine: Engine, *lanes: int) -> bool:
        """Whether the engine gives these values in stages of each of the given sizes."""
        rounding = _SINGLE_ROUNDING if engine.single_precision else _ROUNDING
        for count in lanes:
            rows = np.arange(max(count, len(self.probes))) % len(self.probes)
            found = self._run(engine, rows)
            if self.own is not None and _close(found, self.own[rows], rounding, 0.0):
                continue
            # Rounding may explain it. The user's own call may work on float32 data where we have
            # widened it, and compiled code differs as much as a change in the last bits of x.
            exact, allowance = (array[rows] for array in self._exact_values())
            if not _close(found, exact, rounding, allowance):
                return False
            if self.own is not None and not _close(
                found, self.own[rows], _SINGLE_ROUNDING, allowance
            ):
                return False
        return True

    def _own_values(self) -> Array:
        reference = Reference(self.problem, self.program.x64)
        with compilation_steps(threading.current_thread()) as steps:
            values = [self._values(reference, self.probes[:1])]
            first = len(steps)
            values.append(self._values(reference, self.probes[1:]))
            self.recompiled = len(steps) > first
        if not np.isfinite(values[0]).all():
            closest = closest_probes(self.problem, self.probes[0].fit)
            self.probes += closest
            values.append(self._values(reference, closest))
        return np.concatenate(values)

    def _exact_values(self) -> tuple[Array, Array]:
        """Direct values from data in the working precision, and how far rounding moves them."""
        if self._exact is None:
            reference = Reference(self.problem, self.program.x64, self._in_working_precision)
            exact = self._values(reference, self.probes)
            change = np.zeros_like(exact)
            for nudge in 1 + _NUDGE * irregular((_NUDGES, self.problem.origin.shape[1]), 2):
                nudged = [
                    Probe(fit, self.problem.domain.clipped(x * nudge, x)) for fit, x in self.probes
                ]
                change = np.fmax(change, np.abs(self._values(reference, nudged) - exact))
            self._exact = exact, _NUDGE_MARGIN * np.nan_to_num(change, posinf=0)
        return self._exact

    def _in_working_precision(self, leaf: Any) -> Any:
        """A view is new to JAX, which remembers its conversion of an array by identity."""
        leaf = leaf.view() if type(leaf) is np.ndarray else leaf
        return widened(leaf) if self.program.x64 else leaf

    def _values(self, reference: Reference, where: list[Probe]) -> Array:
        values = np.empty((len(where), int(np.prod(self.program.shape))))
        for row, probe in zip(values, where):
            row[:] = reference(probe)
        return values

    def _run(self, engine: Engine, rows: Array) -> Array:
        fits, table = (np.array(column) for column in zip(*self.probes))
        zero = np.zeros_like(self.problem.origin)
        points = Points.along(zero, table, fits[rows], rows, np.ones(len(rows)))
        return np.concatenate([values for _, values in engine.run(points)]).reshape(len(rows), -1)


def _close(found: Array, expected: Array, rounding: float, allowance: Array | float) -> bool:
    size = np.maximum(np.abs(np.nan_to_num(expected, posinf=0, neginf=0)), _LEAST_SIZE)
    neither_finite = ~np.isfinite(found) & ~np.isfinite(expected)
    return bool(np.all(neither_finite | (np.abs(found - expected) <= rounding * size + allowance)))
