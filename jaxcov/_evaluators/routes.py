"""Finds the fastest way of calling the function that gives its true values."""

import contextlib
import re
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxcov._evaluators.checkpoints.identity import open_journal
from jaxcov._evaluators.engines.calls import DOMAIN_ERRORS, Caller, first_call
from jaxcov._evaluators.engines.compiled import CompiledEngine
from jaxcov._evaluators.engines.engine import Engine
from jaxcov._evaluators.engines.pooled import PooledEngine
from jaxcov._evaluators.engines.serial import SerialEngine
from jaxcov._evaluators.evaluator import Evaluator
from jaxcov._evaluators.program import Program
from jaxcov._evaluators.tracing.precision import (
    Leftovers,
    forget_traces,
    is_precision_clash,
    x64_in_every_thread,
)
from jaxcov._evaluators.tracing.trace import trace
from jaxcov._evaluators.tracing.validation import agrees_with_direct_calls, caught_errors
from jaxcov._problem.problem import Problem

_KEPT_VERDICTS = 1024  # far more than the kept kernels, since a verdict is a few bytes
_DOMAIN_ERROR_NAME = re.compile(r"\b(Value|ZeroDivision|Overflow|FloatingPoint|LinAlg)Error\b")

# For each kernel that passed its check: the block that passed, and the constants last seen.
_trusted: dict[Hashable, tuple[int, bytes]] = {}
# Programs whose 32-bit constants proved to be the user's own, not JAX's stale conversions.
_truly_narrow: set[bytes] = set()


class UntraceableError(ValueError):
    """JAX cannot stand in for direct calls of the function."""


@contextlib.contextmanager
def open_evaluator(
    problem: Problem, checked: bool = True, finite: bool = True
) -> Iterator[Evaluator]:
    """An evaluator with its `value` at the origin.

    `checked=False` is for derivatives, which their method checks against function values.
    With `finite`, a value that is not finite at the origin is an error.
    """
    leftovers = Leftovers()
    with contextlib.ExitStack() as stack:
        stack.callback(leftovers.release)
        stack.enter_context(np.errstate(all="ignore"))  # NaN is how a failed point is marked
        evaluator = Evaluator(problem, _Router(problem, checked, stack, leftovers).engine())
        stack.callback(evaluator.close)
        if problem.resources.checkpoint is not None:
            evaluator.journal = open_journal(problem, problem.resources.checkpoint, evaluator.at)
        evaluator.value = _origin_values(evaluator)
        if finite and np.isnan(evaluator.value).any():
            raise ValueError(
                f"{problem.label} is not finite at the given parameters; "
                "check the data for NaN, and that the point lies inside the function's domain"
            )
        yield evaluator


def _origin_values(evaluator: Evaluator) -> np.ndarray:
    problem, known = evaluator.problem, evaluator.engine.first_value
    if known is None or problem.per_fit is not None or evaluator.journal is not None:
        return evaluator.at(problem.origin, np.arange(len(problem.params)))
    evaluator.n_evals += 1
    return np.where(np.isfinite(known), known * problem.scale, np.nan)[None]


@dataclass
class _Router:
    problem: Problem
    checked: bool
    stack: contextlib.ExitStack
    leftovers: Leftovers

    def engine(self) -> Engine:
        backend = self.problem.resources.backend
        if backend in ("python", "vectorized"):
            return self._in_best_precision(self._direct)
        try:
            return self._in_best_precision(self._traced)
        except Exception as error:
            reason = f"{type(error).__name__}: {''.join(str(error).strip().splitlines()[:1])}"
        if not self.checked and backend == "jax":
            raise UntraceableError(reason)
        direct = self._in_best_precision(self._direct)  # raises the user's own error, if any
        if backend == "jax":
            raise UntraceableError(
                f"backend='jax' and devices need a {self.problem.label} that JAX can trace "
                f"({reason}). Leave them out to call it as plain Python."
            )
        return direct

    def _in_best_precision(self, attempt: Callable[[bool], Engine]) -> Engine:
        """Float64; float64 once stale conversions are gone; failing both, float32."""
        for clear_first in (False, True):
            if clear_first:
                forget_traces()
            try:
                return attempt(True)
            except Exception as error:
                if not is_precision_clash(error):
                    raise
        forget_traces()
        return attempt(False)

    def _direct(self, x64: bool, fun: Callable[..., Any] | None = None) -> Engine:
        problem = self.problem
        stacked = problem.resources.backend == "vectorized"
        caller = Caller(fun or problem.fun, stacked=stacked, x64=x64)
        with self.leftovers.noting_compilation():
            caller, value = _first_usable_call(problem, caller)
        if problem.resources.executor is None:
            return SerialEngine(problem, caller, value)
        return PooledEngine(problem, caller, value, problem.resources.executor)

    def _traced(self, x64: bool) -> Engine:
        try:
            lift_args, program = True, self._trace(True, x64)
        except Exception as error:
            if is_precision_clash(error) or len(self.problem.args) == 1:
                raise
            lift_args, program = False, self._trace(False, x64)
        if program.has_callback:
            return self._with_callbacks(program)
        engine = CompiledEngine(self.problem, program)
        self.stack.callback(_dismantle, engine)
        if not self.checked:
            engine.kernel()
            return engine
        key = engine.key()
        block, constants = _trusted.get(key, (None, None))
        with contextlib.ExitStack() as watching:
            errors = watching.enter_context(caught_errors()) if block is None else []
            if constants != program.constants_digest:
                self._reject_frozen_randomness(program, lift_args)
        if block is not None:
            engine.narrow(block)
        elif not agrees_with_direct_calls(engine, suspect=bool(errors)):
            raise UntraceableError("its compiled values differ from those of direct calls")
        if len(_trusted) > _KEPT_VERDICTS:
            _trusted.clear()
        _trusted[key] = engine.sizes.block, program.constants_digest
        return engine

    def _trace(self, lift_args: bool, x64: bool) -> Program:
        program, wrappers = trace(self.problem, lift_args, x64)
        suspect = x64 and any(array.dtype == np.float32 for array in wrappers)
        if suspect and program.digest + program.constants_digest not in _truly_narrow:
            before = program.digest + program.constants_digest
            del program, wrappers
            forget_traces()
            program, wrappers = trace(self.problem, lift_args, x64)
            if program.digest + program.constants_digest == before:
                _truly_narrow.add(before)
        self.leftovers.watch(wrappers)
        return program

    def _reject_frozen_randomness(self, program: Program, lift_args: bool) -> None:
        again = self._trace(lift_args, program.x64)
        if again.constants_digest != program.constants_digest or again.literals != program.literals:
            raise UntraceableError("it differs from one trace to the next, as with np.random")

    def _with_callbacks(self, program: Program) -> Engine:
        """A callback runs Python for each point anyway, and may raise for any one of them."""
        if program.x64:
            self.stack.enter_context(x64_in_every_thread())
        fun: Callable[..., Any] = self.problem.fun
        if self.problem.per_fit is None:
            compiled = jax.jit(lambda *inputs: program(*inputs))
            fun = lambda x, *args: compiled(x, program.data)  # noqa: E731

        def call(x: Any, *args: Any) -> Any:
            try:
                return np.asarray(fun(x, *args))
            except jax.errors.JaxRuntimeError as error:
                if _DOMAIN_ERROR_NAME.search(str(error)):
                    raise ValueError(str(error)) from error
                raise

        return self._direct(program.x64, call)


def _first_usable_call(problem: Problem, caller: Caller) -> tuple[Caller, Any]:
    """The first call. In a batch, a fit outside the domain must not stop the others."""
    *others, last = range(len(problem.params))
    for fit in others:
        with contextlib.suppress(*DOMAIN_ERRORS):
            return first_call(problem, caller, problem.args_of(fit), fit)
    return first_call(problem, caller, problem.args_of(last), last)


def _dismantle(engine: CompiledEngine) -> None:
    """Stop the threads, and drop the trace, which may hold float64 conversions."""
    engine.close()
    del engine.program
