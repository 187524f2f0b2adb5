"""Checks that an engine computes what the user's own call of the function does.

A new kernel gets a thorough check, of every lane. Its verdict is kept, and a later public call
makes just one direct call for each fit that is worth checking, unless that disagrees.
"""

import contextlib
from collections import deque
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from jaxcov._evaluation.engines.cache import cached_kernel, lowering_settings
from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.engines.engine import Engine
from jaxcov._evaluation.engines.placement import Placement, without_mesh
from jaxcov._evaluation.points import Points
from jaxcov._evaluation.program import Program
from jaxcov._evaluation.summands import MIN_PARAMETERS, has_terms, terms_engine
from jaxcov._evaluation.tracing.reference import (
    Check,
    Probe,
    explain_differences,
    far_probe,
    near_probes,
)
from jaxcov._evaluation.tracing.rewrites import find_indexing, indices_in_range
from jaxcov._evaluation.tracing.trace import UntraceableError
from jaxcov._linalg.arrays import Array
from jaxcov._problem.callables import ByKeyword, find_jitted
from jaxcov._problem.problem import Problem

_KEPT_VERDICTS = 256  # several times the kept kernels
_INDEX_BLOCK = 256  # fits whose indices are tested side by side


@dataclass(frozen=True)
class _Verdict:
    """What the checks of one kernel have found.

    Attributes:
        block: The widest block whose lanes were all right.
        rounding: The relative difference from direct calls that rounding was shown to explain.
        witness: Who last passed the check, and need not take it again.
    """

    block: int
    rounding: float
    witness: Hashable = None


_verdicts: dict[Hashable, _Verdict] = {}
_repeatable: deque[str] = deque(maxlen=_KEPT_VERDICTS)  # keys of programs that traced alike twice


def require_repeatable(program: Program, retrace: Callable[[], Program]) -> None:
    """Refuse a program into which numbers drawn from `np.random` were frozen."""
    if program.cache_key in _repeatable:
        return
    again = retrace()
    is_same_data = again.constants_digest == program.constants_digest or (
        again.portable_constants_digest == program.portable_constants_digest
    )
    if not is_same_data or again.literals != program.literals:
        raise UntraceableError("it is another function each time that it is traced")
    _repeatable.append(program.cache_key)


def kernel_agrees(engine: CompiledEngine, problem: Problem, call: Hashable) -> bool:
    """Whether the engine gives the values of direct calls of `problem.fun`.

    If only `vmap` is at fault, the engine is left without it. A function is checked once in each
    public `call`, however many of its fits then get an engine of their own. If a direct call of it
    may compile, it is checked once for all, unless new data take an index out of range.
    """
    program, key = engine.program, (engine.key(), lowering_settings())
    verdict = _verdicts.get(key)
    compiles = program.has_bare_control_flow or find_jitted(problem.reader.fun) is not None
    witness = _find_code(problem.reader.fun), problem.jax_params, None if compiles else call
    is_batch = problem.per_fit is not None
    suspects = _find_bad_indices(problem, program) if compiles or is_batch else []
    probes = near_probes(problem, suspects)
    if verdict is not None:
        engine.blocks.narrow(verdict.block)
        is_trusted = verdict.witness == witness and not suspects
        if not is_trusted and not _passes_briefly(engine, problem, probes, verdict.rounding):
            verdict = None
    verdict = verdict or _check_thoroughly(engine, problem, probes)
    if verdict is None:
        return False
    if len(_verdicts) > _KEPT_VERDICTS:
        _verdicts.clear()
    _verdicts[key] = replace(verdict, witness=witness)
    return True


def callbacks_agree(engine: Engine, problem: Problem, program: Program) -> bool:
    """The same for a program with a callback, whose engine is compiled anew in every call."""
    suspects = [] if problem.per_fit is None else _find_bad_indices(problem, program)
    probes, run = near_probes(problem, suspects), partial(_run, engine, problem)
    return explain_differences(problem, program, probes, run) is not None


def _find_code(fun: Any) -> Hashable:
    """What runs when `fun` is called, without the data that it may hold."""
    if isinstance(fun, partial):
        return _find_code(fun.func)
    if hasattr(fun, "__wrapped__") or isinstance(fun, ByKeyword):
        return _find_code(fun.fun if isinstance(fun, ByKeyword) else fun.__wrapped__)
    code: Hashable = getattr(fun, "__code__", None) or fun.__class__
    return code


def _find_bad_indices(problem: Problem, program: Program) -> list[int]:
    """The first fit, if there is one, that has an index out of range at its origin."""
    if not find_indexing(program):
        return []

    def in_range(origin: jax.Array, data: tuple[Any, ...]) -> jax.Array:
        def of_fit(fit: jax.Array) -> jax.Array:
            own = tuple(leaf[fit] if flag else leaf for leaf, flag in zip(data, program.per_fit))
            return indices_in_range(program, origin[fit], own)

        return jax.lax.map(of_fit, np.arange(len(origin)), batch_size=_INDEX_BLOCK)

    with jax.enable_x64(program.x64), without_mesh():
        placement = Placement(problem.resources.devices)
        inputs = placement.put_locally((problem.origin, program.data))
        types = tuple(map(jax.typeof, jax.tree.leaves(inputs)))
        key = "indices", program.digest, program.per_fit, types, placement.local
        kernel = cached_kernel(key, lambda: jax.jit(in_range).lower(*inputs).compile())
        is_bad = ~np.asarray(kernel(*inputs)) & np.isfinite(problem.origin).all(axis=1)
    return list(np.flatnonzero(is_bad)[:1].tolist())


def _passes_briefly(
    engine: CompiledEngine, problem: Problem, near: list[Probe], rounding: float
) -> bool:
    check = Check(problem, engine.program, [far_probe(problem, fit) for fit, _ in near])
    if not np.isfinite(check.values).all():
        check.add(near)
    is_seen = bool(np.isfinite(check.values).any())
    return is_seen and check.difference(_run(engine, problem, check.probes)) <= rounding


def _check_thoroughly(
    engine: CompiledEngine, problem: Problem, probes: list[Probe]
) -> _Verdict | None:
    """The direct calls are made while the kernel compiles. It is run on more than one block."""
    compiling = engine.runner.in_background(partial(_compile, engine))

    def run(probes: list[Probe]) -> Array:
        compiling.result()
        return _run(engine, problem, probes, engine.blocks.width // engine.blocks.loops + 1)

    rounding = explain_differences(problem, engine.program, probes, run)
    if rounding is None and engine.blocks.lanes > 1:
        engine.blocks.narrow(1)
        rounding = explain_differences(problem, engine.program, probes, run)
    return None if rounding is None else _Verdict(engine.blocks.lanes, rounding)


def _compile(engine: CompiledEngine) -> None:
    """The direct calls take longer than one kernel, so there is time for that of the terms."""
    engine.compile()
    if (
        engine.runner.threads > 1
        and engine.problem.origin.shape[1] >= MIN_PARAMETERS
        and has_terms(engine)
    ):
        with contextlib.suppress(jax.errors.JaxRuntimeError):  # a method may not want the terms
            terms_engine(engine).compile()


def _run(engine: Engine, problem: Problem, probes: list[Probe], count: int = 0) -> Array:
    """The engine's flat values at the probes, which are repeated to make at least `count`."""
    rows = np.arange(max(count, len(probes))) % len(probes)
    fits, table = (np.array(column) for column in zip(*probes))
    points = Points.along(
        np.zeros_like(problem.origin), table, fits[rows], rows, np.ones(len(rows))
    )
    return np.concatenate([values for _, values in engine.run(points)]).reshape(len(rows), -1)
