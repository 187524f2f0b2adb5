"""Checks that a compiled program computes what the user's own call of the function does.

A trace can differ from a direct call: JAX clamps an index that NumPy refuses, code can branch on
the type of an array, and a random number is frozen. The compiler can be at fault too. So every
public call makes at least one direct call, and compares every lane of the kernel with it. A kernel
that is new, or that fails this brief check, gets a thorough one.
"""

import contextlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from jaxcov._evaluation.engines.cache import lowering_settings
from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.engines.engine import Engine
from jaxcov._evaluation.points import Points
from jaxcov._evaluation.program import Program
from jaxcov._evaluation.summands import MIN_PARAMETERS, has_terms, terms_engine
from jaxcov._evaluation.tracing.reference import (
    Probe,
    Reference,
    closest_probes,
    far_probe,
    near_probes,
)
from jaxcov._linalg.arrays import EPS, Array, irregular
from jaxcov._problem.callables import find_jitted
from jaxcov._problem.problem import Problem

_NUDGE = 4 * EPS  # a relative change in the last bits of a point
_NUDGES = 3  # fewer could all miss the function's rounding by chance
_NUDGE_MARGIN = 30  # a few samples show only the order of a function's rounding
_ROUNDING = 1e-11  # relative; a long float64 sum in another order
_SINGLE_ROUNDING = 1e-4  # the same in float32
_MIN_SIZE = 1e-3  # a smaller value is taken for a difference of terms of this size
_KEPT_VERDICTS = 256  # several times the kept kernels


@dataclass(frozen=True)
class _Verdict:
    """What the thorough check of one kernel found.

    Attributes:
        block: The widest block whose lanes were all right.
        constants: The digest of the closed-over data that was last the same in two traces.
        rounding: The relative difference from direct calls that rounding was shown to explain.
        far: The far probe's point. A deferred call at the same point compiles nothing.
    """

    block: int
    constants: bytes
    rounding: float
    far: Array


_verdicts: dict[Hashable, _Verdict] = {}


def kernel_agrees(engine: CompiledEngine, problem: Problem, retrace: Callable[[], Program]) -> bool:
    """Whether the engine gives the values of direct calls of `problem.fun`.

    If only `vmap` is at fault, the engine is left without it.
    """
    program, key = engine.program, (engine.key(), lowering_settings())
    verdict = _verdicts.get(key)
    is_same_data = verdict is not None and verdict.constants == program.constants_digest
    if not is_same_data and not _is_repeatable(program, retrace()):
        return False
    if verdict is not None:
        engine.narrow(verdict.block)
    if verdict is None or not _passes_briefly(engine, problem, verdict):
        verdict = _check_thoroughly(engine, problem)
    if verdict is None:
        return False
    if len(_verdicts) > _KEPT_VERDICTS:
        _verdicts.clear()
    _verdicts[key] = replace(verdict, constants=program.constants_digest)
    return True


def callbacks_agree(
    engine: Engine, problem: Problem, program: Program, retrace: Callable[[], Program]
) -> bool:
    """No distant point is tried, since a callback may object to one that no method would visit."""
    if not _is_repeatable(program, retrace()):
        return False
    check = _Check(problem, program)
    check.add_near_probes()
    return check.explain_differences(engine, 1) is not None


def _is_repeatable(program: Program, again: Program) -> bool:
    """False if numbers drawn from `np.random` were frozen into the trace."""
    is_same_data = again.constants_digest == program.constants_digest or (
        again.portable_constants_digest == program.portable_constants_digest
    )
    return is_same_data and again.literals == program.literals


def _passes_briefly(engine: CompiledEngine, problem: Problem, verdict: _Verdict) -> bool:
    """One direct call for each fit that is worth checking, if the function has a value there."""
    check = _Check(problem, engine.program)
    for fit, _ in near_probes(problem):
        is_reusable = check.defers and problem.domain.contains(verdict.far[None])[0]
        check.add(Probe(fit, verdict.far) if is_reusable else far_probe(problem, fit), check.defers)
    if not np.isfinite(check.values[0]).all():
        check.add_near_probes()
    return all(check.difference(engine, lanes) <= verdict.rounding for lanes in _lanes(engine))


def _check_thoroughly(engine: CompiledEngine, problem: Problem) -> _Verdict | None:
    """Direct calls near the origin and further off, made while the kernel compiles."""
    compiling = engine.in_background(partial(_compile, engine))
    check = _Check(problem, engine.program)
    check.add_near_probes()
    far = far_probe(problem, check.probes[0].fit)
    check.add(far, check.defers)
    compiling.result()
    rounding = check.explain_differences(engine, *_lanes(engine))
    if rounding is None and engine.sizes.block > 1:
        engine.narrow(1)
        rounding = check.explain_differences(engine, 1)
    return None if rounding is None else _Verdict(engine.sizes.block, b"", rounding, far.x)


def _compile(engine: CompiledEngine) -> None:
    """The direct calls take longer than one kernel, so there is time for that of the terms."""
    engine.kernel()
    if (
        engine.threads > 1
        and engine.problem.origin.shape[1] >= MIN_PARAMETERS
        and has_terms(engine)
    ):
        with contextlib.suppress(Exception):  # a method that wants the terms will meet it again
            terms_engine(engine).kernel()


def _lanes(engine: CompiledEngine) -> list[int]:
    """The sizes of the batches that fill two blocks of each of the engine's kernels."""
    kernels = filter(None, (engine.sizes, engine.sizes.short))
    return [min(2, sizes.blocks) * sizes.block * len(engine.placement.devices) for sizes in kernels]


class _Check:
    """The values of direct calls at a few probes, and how an engine's differ from them.

    Attributes:
        defers: Whether each direct call would compile anew, so that deferred ones are cheaper.
        values: For each probe, the flat value of the direct call.
    """

    def __init__(self, problem: Problem, program: Program) -> None:
        self._problem, self._program = problem, program
        self._is_jitted = find_jitted(problem.reader.fun) is not None
        self.defers = not program.has_callback and (
            self._is_jitted or program.has_bare_control_flow
        )
        self.probes: list[Probe] = []
        self.values: list[Array] = []
        # NumPy would take a JAX sparse matrix for a sequence, and read it element by element.
        self._jax_input = problem.jax_params or program.has_sparse_matrix
        self._reference = Reference(problem, program.x64, self._jax_input)
        self._exact: tuple[Array, Array] | None = None

    def add(self, probe: Probe, deferred: bool) -> None:
        self.probes.append(probe)
        self.values.append(self._call(self._reference, probe, deferred))

    def add_near_probes(self) -> None:
        """The user's own call of a jitted function is a trace, so a deferred one is the same."""
        near, deferred = near_probes(self._problem), self._is_jitted and self.defers
        for probe in near:
            self.add(probe, deferred)
        if not np.isfinite(self.values[-len(near)]).all():
            for probe in closest_probes(self._problem, near[0].fit):
                self.add(probe, deferred)

    def difference(self, engine: Engine, lanes: int) -> float:
        """The largest relative difference of the engine's values, in a batch of so many points."""
        rows = self._rows(lanes)
        return _relative_difference(self._run(engine, rows), np.array(self.values)[rows], 0.0)

    def explain_differences(self, engine: Engine, *batches: int) -> float | None:
        """The relative difference that rounding explains, or None if the engine's is larger.

        The user's own call may work on float32 data where we have widened it, and compiled code
        differs as much as a change in the last bits of x does.
        """
        is_narrow = engine.single_precision or self._program.has_narrow_arithmetic
        usual = _SINGLE_ROUNDING if is_narrow else _ROUNDING
        explained = usual
        for rows in map(self._rows, batches):
            found, own = self._run(engine, rows), np.array(self.values)[rows]
            difference = _relative_difference(found, own, 0.0)
            if difference <= usual:
                continue
            exact, allowance = (array[rows] for array in self._exact_values())
            if _relative_difference(found, exact, allowance) > usual:
                return None
            if _relative_difference(found, own, allowance) > _SINGLE_ROUNDING:
                return None
            explained = max(explained, min(_NUDGE_MARGIN * difference, _SINGLE_ROUNDING))
        return explained

    def _exact_values(self) -> tuple[Array, Array]:
        """Direct values from data in the working precision, and how far rounding moves them."""
        if self._exact is None:
            problem = self._problem
            reference = Reference(problem, self._program.x64, self._jax_input, widened=True)

            def evaluate(factor: Array | float) -> Array:
                moved = [Probe(fit, problem.domain.clip(x * factor, x)) for fit, x in self.probes]
                deferred = self._is_jitted and self.defers
                return np.array([self._call(reference, probe, deferred) for probe in moved])

            exact = evaluate(1.0)
            nudges = 1 + _NUDGE * irregular((_NUDGES, problem.origin.shape[1]), 2)
            change = np.fmax.reduce([np.abs(evaluate(nudge) - exact) for nudge in nudges])
            self._exact = exact, _NUDGE_MARGIN * np.nan_to_num(change, posinf=0)
        return self._exact

    def _call(self, reference: Reference, probe: Probe, deferred: bool) -> Array:
        if deferred:
            value = reference.deferred(probe, self._program.bypassed_caches)
        else:
            value = reference(probe)
        return np.broadcast_to(value, int(np.prod(self._program.shape)))

    def _rows(self, lanes: int) -> Array:
        return np.arange(max(lanes, len(self.probes))) % len(self.probes)

    def _run(self, engine: Engine, rows: Array) -> Array:
        fits, table = (np.array(column) for column in zip(*self.probes))
        zero = np.zeros_like(self._problem.origin)
        points = Points.along(zero, table, fits[rows], rows, np.ones(len(rows)))
        return np.concatenate([values for _, values in engine.run(points)]).reshape(len(rows), -1)


def _relative_difference(found: Array, expected: Array, allowance: Array | float) -> float:
    """The largest beyond `allowance`. It is infinite where just one of the two is finite."""
    size = np.maximum(np.abs(np.nan_to_num(expected, posinf=0, neginf=0)), _MIN_SIZE)
    excess = np.nan_to_num((np.abs(found - expected) - allowance) / size, nan=np.inf)
    return float(excess[np.isfinite(found) | np.isfinite(expected)].max(initial=0))
