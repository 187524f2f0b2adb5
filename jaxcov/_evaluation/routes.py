"""Finds the fastest way of calling the function that gives its true values."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxcov._evaluation.budget import Budget, OutOfCalls
from jaxcov._evaluation.checkpoints.identity import Checkpoint, section_of
from jaxcov._evaluation.engines.callbacks import CallbackEngine
from jaxcov._evaluation.engines.calls import Caller, first_usable_call
from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.engines.engine import Engine
from jaxcov._evaluation.engines.pooled import PooledEngine
from jaxcov._evaluation.engines.serial import SerialEngine
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.program import Program
from jaxcov._evaluation.reachable import Reachable
from jaxcov._evaluation.tracing.draws import calls_draw_wide, program_draws_wide
from jaxcov._evaluation.tracing.precision import (
    Conversions,
    abandon_traces,
    is_converted_copy,
    is_precision_clash,
    x64_in_every_thread,
)
from jaxcov._evaluation.tracing.trace import Lift, trace, useful_lifts
from jaxcov._evaluation.tracing.validation import callbacks_agree, kernel_agrees
from jaxcov._problem.layout import INSIDE_TRANSFORM
from jaxcov._problem.problem import Problem

# Programs whose 32-bit constants proved to be the user's own, not JAX's stale conversions.
_truly_narrow: set[bytes] = set()


class UntraceableError(ValueError):
    """JAX cannot stand in for direct calls of the function."""


class _WideDrawsError(Exception):
    """In float64 the function draws other random numbers than it does for the user."""


@contextlib.contextmanager
def open_evaluator(
    problem: Problem, budget: Budget | None = None, *, checked: bool = True, finite: bool = True
) -> Iterator[Evaluator]:
    """An evaluator of the problem's function, with its `value` at the origin.

    Args:
        problem: What to evaluate.
        budget: That of the public call. An evaluator derived from another, as of the terms or the
            gradient, is given the other's. By default the evaluator has one of its own.
        checked: Whether compiled values are compared with direct calls. Autodiff's are not,
            since their method checks them against function values.
        finite: Whether a value that is not finite at the origin is an error.

    Raises:
        OutOfCalls: If the budget has no call left. The first evaluator of a budget always opens.
    """
    conversions = Conversions(problem)
    with contextlib.ExitStack() as stack:
        budget = budget or stack.enter_context(Budget(problem))
        if budget.n_opened:
            budget.require(1)
        stack.enter_context(_outside_transforms(problem))
        narrow = not jax.config.jax_enable_x64  # type: ignore[attr-defined]
        if narrow:
            stack.callback(conversions.release)
        stack.enter_context(np.errstate(all="ignore"))  # NaN is how a failed point is marked
        engine = _Router(problem, checked, narrow, stack, conversions).engine()
        budget.n_opened += 1
        evaluator = Evaluator(problem, engine, budget)
        budget.record_calls(int(engine.first_value is not None))
        evaluator.find_origin_value()
        if checked and problem.label == budget.label:
            _join_checkpoint(evaluator)
        if finite and np.isnan(evaluator.value).any():
            if engine.program is not None and engine.program.has_checks:
                first_usable_call(problem, Caller(problem.fun))  # raises the check's own message
            raise ValueError(
                f"{problem.label} is not finite at the given parameters; "
                "check the data for NaN, and that the point lies inside the function's domain"
            )
        yield evaluator


@contextlib.contextmanager
def _outside_transforms(problem: Problem) -> Iterator[None]:
    """Within the user's `jit` we can still work, provided that nothing we need is traced."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        inside = state != get_opaque_trace_state()
        if inside and Reachable.of(problem.fun, problem.args).of_type(jax.core.Tracer):
            raise TypeError(INSIDE_TRANSFORM)
        yield


def _join_checkpoint(evaluator: Evaluator) -> None:
    """Record the evaluator's values from now on. The first to ask ties the file to its problem."""
    problem, budget = evaluator.problem, evaluator.budget
    if budget.checkpoint_path is None:
        return
    with contextlib.suppress(OutOfCalls):  # the work then ends with the value that it has
        if budget.checkpoint is None and problem.resources.checkpoint is not None:
            unscreened = Evaluator(problem, evaluator.engine, budget)  # keeps penalty constants
            budget.checkpoint = Checkpoint(problem, evaluator.engine.program, unscreened.at)
            evaluator.section = b""
        else:
            evaluator.section = section_of(problem, evaluator.engine.shape)
        if budget.checkpoint is not None:
            # A noisy function must resume from the value that the earlier run had.
            evaluator.find_origin_value()


@dataclass
class _Router:
    problem: Problem
    checked: bool
    narrow: bool  # the user's JAX is in 32-bit mode
    stack: contextlib.ExitStack
    conversions: Conversions

    def engine(self) -> Engine:
        backend = self.problem.resources.backend
        if backend in ("python", "vectorized"):
            return self._python()
        try:
            return self._in_best_precision(self._traced)
        except Exception as error:
            reason = f"{type(error).__name__}: {''.join(str(error).strip().splitlines()[:1])}"
        if not self.checked and backend == "jax":
            raise UntraceableError(reason)
        direct = self._python()  # raises the user's own error, if any
        if backend == "jax":
            raise UntraceableError(
                f"backend='jax' and devices need a {self.problem.label} that JAX can trace "
                f"({reason}). Leave them out to call it as plain Python."
            )
        return direct

    def _in_best_precision(self, attempt: Callable[[bool], Engine]) -> Engine:
        """Float64; float64 once stale conversions are gone; failing both, float32."""
        for last in (False, True):
            try:
                return attempt(True)
            except _WideDrawsError:
                break
            except Exception as error:
                abandon_traces(error)
                if not is_precision_clash(error):
                    raise
                written_so = "carry" in str(error)  # a loop whose state the user made float32
            if not last:
                self.conversions.make_way_for_float64(surely=not written_so)
        self.conversions.release(everywhere=True)
        return attempt(False)

    def _python(self) -> Engine:
        self.stack.enter_context(self.conversions.untraced())
        return self._in_best_precision(self._direct)

    def _direct(self, x64: bool) -> Engine:
        problem = self.problem
        stacked = problem.resources.backend == "vectorized"
        caller, value = first_usable_call(problem, Caller(problem.fun, stacked=stacked, x64=x64))
        if x64 and self.narrow and calls_draw_wide(problem, caller, self.conversions):
            raise _WideDrawsError
        if problem.resources.executor is None:
            return SerialEngine(problem, caller, value)
        return PooledEngine(problem, caller, value, problem.resources.executor)

    def _traced(self, x64: bool) -> Engine:
        """The first way of passing the arguments whose program gives the user's own values."""
        *others, last = useful_lifts(self.problem)
        for lift in others:
            try:
                program = self._trace(lift, x64)
            except Exception as error:
                if is_precision_clash(error):
                    raise
            else:
                if not self._loses_digits(program, last) and (
                    engine := self._verified(program, lift)
                ):
                    return engine
        if engine := self._verified(self._trace(last, x64), last):
            return engine
        raise UntraceableError("its compiled values differ from those of direct calls")

    def _loses_digits(self, program: Program, untraced: Lift) -> bool:
        """JAX divides an int32 array in float32, where NumPy, in the user's call, uses float64."""
        if not (program.x64 and program.single_precision):
            return False
        try:
            return not self._trace(untraced, True).single_precision
        except Exception:
            return False

    def _verified(self, program: Program, lift: Lift) -> Engine | None:
        if program.x64 and self.narrow and program_draws_wide(program):
            raise _WideDrawsError
        problem, retrace = self.problem, partial(self._trace, lift, program.x64)
        if program.has_callback:
            if program.x64:
                self.stack.enter_context(x64_in_every_thread())
            serial = CallbackEngine(problem, program)
            self.stack.callback(serial.close)
            agrees = not self.checked or callbacks_agree(problem, program, serial, retrace)
            return serial if agrees else None
        engine = CompiledEngine(problem, program)
        self.stack.callback(_dismantle, engine)
        if self.checked and not kernel_agrees(engine, retrace):
            return None
        engine.kernel()
        return engine

    def _trace(self, lift: Lift, x64: bool) -> Program:
        program, wrappers = trace(self.problem, lift, x64)
        suspect = x64 and any(map(is_converted_copy, wrappers))
        if suspect and program.digest + program.constants_digest not in _truly_narrow:
            before = program.digest + program.constants_digest
            del program, wrappers
            self.conversions.make_way_for_float64(surely=True)
            program, wrappers = trace(self.problem, lift, x64)
            if program.digest + program.constants_digest == before:
                _truly_narrow.add(before)
        self.conversions.watch(wrappers)
        return program


def _dismantle(engine: CompiledEngine) -> None:
    """Stop the threads, and drop the trace, which may hold float64 conversions."""
    engine.close()
    del engine.program
