"""Opens the evaluators of a public call, each on the fastest engine that gives the true values.

The ways of calling the function are tried in this order, each in float64 before float32:

1. a compiled kernel, if JAX can trace the function and the kernel agrees with direct calls;
2. compiled calls of one point each, if the trace calls back into Python;
3. direct calls, in this process or through an executor.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import jax
import numpy as np

from jaxcov._evaluation import calls, validation
from jaxcov._evaluation.calls import Caller, first_call
from jaxcov._evaluation.checkpoint import Checkpoint, section_of, section_of_gradient
from jaxcov._evaluation.engines import (
    CallbackEngine,
    CompiledEngine,
    Engine,
    PooledEngine,
    SerialEngine,
)
from jaxcov._evaluation.evaluator import Budget, Evaluator, OutOfCalls
from jaxcov._evaluation.program import Program, has_wide_draws
from jaxcov._evaluation.summands import has_terms, terms_engine
from jaxcov._evaluation.tracing import Traced, Tracer, abandon_traces, choices_of_traced
from jaxcov._evaluation.tracing import UntraceableError as UntraceableError
from jaxcov._linalg.arrays import Array
from jaxcov._problem.problem import FlatFunction, Problem
from jaxcov._problem.reader import is_tracing
from jaxcov._problem.trees import INSIDE_TRANSFORM, leaves_of

_SPARE_CALLS = 8  # left under the cap by attempts to trace, for the opening of direct calls
_DRAW_CALLS = 5  # the most that it takes to find draws from a key, and to start again in float32
_SINGLE_ROUNDING = 1e-6  # relative; a larger change between the precisions is not just rounding
# The function needs the value of a traced array, whatever the precision.
_TRACER_ERRORS = (jax.errors.JAXTypeError, jax.errors.JAXIndexError)

Found = TypeVar("Found")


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
    with contextlib.ExitStack() as stack:
        is_in_transform = is_tracing()
        stack.enter_context(jax.core.eval_context())  # within the user's `jit` we can still work
        stack.enter_context(jax.transfer_guard("allow"))  # our points come from the host
        stack.enter_context(np.errstate(all="ignore"))  # NaN is how a failed point is marked
        budget = budget or stack.enter_context(Budget(problem))
        budget.note_opening()
        # An array that the user's transform is tracing has no values, so a call with it fails.
        if is_in_transform and any(isinstance(a, jax.core.Tracer) for a in leaves_of(problem.args)):
            raise TypeError(INSIDE_TRANSFORM)
        try:
            engine = _Router(problem, budget, checked, stack).open_engine()
        except (*_TRACER_ERRORS, jax.errors.UnexpectedTracerError) as error:
            if is_in_transform:
                raise TypeError(INSIDE_TRANSFORM) from error
            raise
        evaluator = Evaluator(problem, engine, budget)
        evaluator.find_origin_value()
        if checked:
            _join_checkpoint(evaluator)
        if finite and np.isnan(evaluator.value).any():
            if engine.program is not None and engine.program.has_checks:
                first_call(problem, Caller(problem.fun))  # raises the check's own message
            raise ValueError(
                f"{problem.call.label} is not finite at the given parameters; "
                "check the data for NaN, and that the point lies inside the function's domain"
            )
        yield evaluator


def may_have_terms(whole: Evaluator) -> bool:
    """Whether the function of one fit was traced as a sum, or was given as terms."""
    if isinstance(whole.engine, CompiledEngine):
        return has_terms(whole.engine)
    fun = whole.problem.fun
    return whole.problem.per_fit is None and isinstance(fun, FlatFunction) and fun.summed


@contextlib.contextmanager
def open_terms(whole: Evaluator) -> Iterator[Evaluator]:
    """It shares the budget of `whole`, and so its count, cap, progress bar and checkpoint."""
    problem, budget = whole.problem, whole.budget
    if isinstance(whole.engine, CompiledEngine):
        problem = problem.with_vector_function(problem.fun)
        evaluator = Evaluator(problem, terms_engine(whole.engine), budget)
        if whole.section is not None:
            evaluator.section = whole.section + b"terms"
        yield evaluator
        return
    with open_evaluator(problem.as_terms(), budget, finite=False) as evaluator:
        yield evaluator


def _join_checkpoint(evaluator: Evaluator) -> None:
    """Record the evaluator's values from now on. The first to ask ties the file to its problem."""
    problem, budget, session = evaluator.problem, evaluator.budget, evaluator.budget.session
    if session.checkpoint_path is None:
        return
    with contextlib.suppress(OutOfCalls):  # the work then ends with the value that it has
        unscreened = Evaluator(problem, evaluator.engine, budget).at  # keeps penalty constants
        if session.checkpoint is None and problem.resources.checkpoint is not None:
            session.checkpoint = Checkpoint(problem, evaluator.engine, unscreened)
            evaluator.section = b""
        elif problem.is_objective:
            evaluator.section = section_of(problem, evaluator.engine.shape)
        else:
            evaluator.section = section_of_gradient(problem, evaluator.engine, unscreened)
        if session.checkpoint is not None:
            # A noisy function must resume from the value that the earlier run had.
            evaluator.find_origin_value()


class _MismatchError(UntraceableError):
    """The function can be traced, but the trace is another function."""


class _WideDrawsError(Exception):
    """In float64 the function draws other random numbers than it does for the user.

    `jax.random.normal(key)` takes 64 random bits in float64 and 32 in float32, and so gives
    unrelated numbers. For a user in 32-bit mode, the float64 version is another function.
    """


@dataclass
class _CountedFunction:
    """Counts the calls that are made in choosing an engine, and refuses any beyond `limit`.

    Attributes:
        failures: The kinds of error that rule out a way of calling: JAX's, and any that the user's
            code has raised. Any other is a fault of our own, and must not pass for one.
    """

    fun: Callable[..., Any]
    limit: float = math.inf
    n_calls: int = 0
    n_traces: int = 0  # among them
    failures: tuple[type[Exception], ...] = (*calls.JAX_REFUSALS, OutOfCalls)

    def __call__(self, x: Any, *args: Any) -> Any:
        if self.n_calls >= self.limit:
            raise OutOfCalls
        self.n_calls += 1
        self.n_traces += isinstance(x, jax.core.Tracer)
        try:
            return self.fun(x, *args)
        except Exception as error:
            self.failures += (type(error),)
            raise


class _Router:
    """Chooses the engine for one evaluator, and pays for the calls that this takes.

    A compiled function is charged for its points alone, since its Python code does not run for
    them. Any other is charged for every call, the attempts to trace it included.
    """

    def __init__(
        self, problem: Problem, budget: Budget, checked: bool, stack: contextlib.ExitStack
    ) -> None:
        self._problem, self._budget, self._checked, self._stack = problem, budget, checked, stack
        self._function = _CountedFunction(problem.fun)
        self._counted = replace(problem, fun=self._function)
        self._session, self._conversions = budget.session, budget.session.conversions
        self._is_objective = checked and problem.is_objective
        self._jax_input = problem.call.jax_params

    def open_engine(self) -> Engine:
        backend = self._problem.resources.backend
        known = self._session.caller if self._is_objective else None
        if backend == "jax" or (backend == "auto" and known is None):
            if backend == "auto":
                self._function.limit = self._budget.remaining - _SPARE_CALLS
            try:
                return self._in_best_precision(self._open_traced, self._drop_traced_copies)
            except self._function.failures as error:
                # A function that converts its input would do so to a JAX array at great cost.
                self._jax_input &= not isinstance(error, jax.errors.TracerArrayConversionError)
                reason = "".join(str(error).strip().splitlines()[:1])
                if not isinstance(error, UntraceableError):
                    reason = f"{type(error).__name__}: {reason}"
                if isinstance(error, _MismatchError) or calls.is_xla_failure(error):
                    self._session.uncompiled_because = reason
            finally:
                self._function.limit = math.inf
            if not self._checked and backend == "jax":
                raise UntraceableError(reason)
        direct = self._open_direct(known)  # raises the user's own error, if any
        if backend == "jax":
            raise UntraceableError(
                f"backend='jax' and devices need a {self._problem.call.label} that JAX can trace "
                f"({reason}). Leave them out to call it as plain Python."
            )
        return direct

    def _in_best_precision(
        self, attempt: Callable[[bool], Found], drop_stale_copies: Callable[[], bool]
    ) -> Found:
        """`attempt(x64)` in float64; again once stale conversions are gone; or else in float32."""
        for is_last in (False, True):
            try:
                return attempt(True)
            except _WideDrawsError:
                break
            except self._function.failures as error:
                abandon_traces(error)
                if not _may_be_type_clash(error):
                    raise
            if is_last or not drop_stale_copies():
                break
        self._conversions.release()
        return attempt(False)

    def _open_traced(self, x64: bool) -> Engine:
        """By the first way of passing the arguments whose program gives the user's own values."""
        *others, last = choices_of_traced(self._problem)
        for traced in (*others, last):
            tracer = self._make_tracer(traced, x64)
            try:
                program = tracer.trace()
            except self._function.failures:
                if traced is last:
                    raise
                continue
            if traced is not last and self._loses_digits(program, last):
                continue
            if engine := self._compile(program, tracer):
                tracer.note_accepted(program)
                return engine
        raise _MismatchError("its compiled values differ from those of direct calls")

    def _make_tracer(self, traced: Traced, x64: bool) -> Tracer:
        return Tracer(self._counted, traced, x64, self._conversions)

    def _drop_traced_copies(self) -> bool:
        narrow = self._make_tracer(choices_of_traced(self._problem)[-1], x64=False)
        return self._conversions.drop_stale_copies(narrow.record)

    def _loses_digits(self, program: Program, untraced: Traced) -> bool:
        """JAX takes the mean of a mask in float32, and NumPy, in the user's call, in float64."""
        if program.x64 and program.has_narrow_arithmetic:
            with contextlib.suppress(*self._function.failures):
                return not self._make_tracer(untraced, True).trace().has_narrow_arithmetic
        return False

    def _compile(self, program: Program, tracer: Tracer) -> Engine | None:
        """An engine for the program, unless its values differ from those of direct calls."""
        if program.x64 and self._conversions.is_32_bit and has_wide_draws(program.jaxpr):
            raise _WideDrawsError
        if self._checked:
            validation.require_repeatable(program, tracer.trace)
        if program.has_callback:
            serial = CallbackEngine(self._problem, program)
            self._stack.callback(serial.close)
            if self._checked and not validation.callbacks_agree(serial, self._counted, program):
                return None
            direct_calls = self._function.n_calls - self._function.n_traces
            self._budget.record_calls(direct_calls + serial.n_calls)
            return serial
        engine, call = CompiledEngine(self._problem, program), self._conversions.token
        self._stack.callback(engine.close)
        if self._checked and not validation.kernel_agrees(engine, self._counted, call):
            return None
        engine.compile()
        return engine

    def _open_direct(self, known: Caller | None) -> Engine:
        """`known` is the caller of another view of the same function, such as its terms."""
        problem = self._problem
        self._stack.enter_context(self._conversions.watch_direct_calls())
        if known is None:
            caller, value = self._in_best_precision(self._call_first, self._drop_direct_copies)
        else:
            caller, value = first_call(problem, replace(known, fun=self._function))
        self._budget.record_calls(self._function.n_calls)
        caller = replace(caller, fun=problem.fun)
        if self._is_objective:
            self._session.caller = caller
        if problem.resources.executor is None:
            return SerialEngine(problem, caller, value)
        return PooledEngine(problem, caller, value, self._session.checkpoint_path)

    def _call_first(self, x64: bool) -> tuple[Caller, Array]:
        is_stacked = self._problem.resources.backend == "vectorized"
        caller = Caller(self._function, stacked=is_stacked, jax_input=self._jax_input, x64=x64)
        caller = replace(caller, cache_key=self._conversions.cache_key)
        caller, value = first_call(self._problem, caller)
        if x64 and self._has_wide_draws(caller):
            raise _WideDrawsError
        return caller, value

    def _drop_direct_copies(self) -> bool:
        """No trace shows them, so if the function works in float32, all of JAX's caches go."""
        self._call_first(x64=False)
        if self._conversions.is_32_bit:
            self._conversions.clear_caches()
        self._conversions.release()
        return True

    def _has_wide_draws(self, caller: Caller) -> bool:
        """Whether the function draws from a fixed key, and draws other numbers in float32."""
        has_room = self._budget.remaining - self._function.n_calls >= _DRAW_CALLS
        if not (self._conversions.has_unseen_code and has_room):
            return False
        fit, x = validation.near_probes(self._problem)[0]

        def call(caller: Caller) -> Any:
            with caller.session():
                return caller.values(x[None] if caller.stacked else x, self._problem.args_of(fit))

        wide = call(caller)
        # This setting changes every draw from a key, and nothing else. Without it we go on.
        setting = getattr(jax.config, "jax_threefry_partitionable", None)
        if setting is not None:
            with jax.threefry_partitionable(not setting):
                if np.array_equal(wide, call(caller), equal_nan=True):
                    return False
        if not np.array_equal(wide, call(caller)):  # its draws are fresh on every call
            return False
        self._conversions.release()
        narrow = call(replace(caller, x64=False))
        self._conversions.release()
        return not np.allclose(narrow, wide, rtol=_SINGLE_ROUNDING, atol=0)


def _may_be_type_clash(error: Exception) -> bool:
    """Whether JAX may have raised it for mixing 32-bit and 64-bit arrays.

    That is a `TypeError` in tracing, a `ValueError` in lowering, and in running a complaint about
    an argument or a callback's result. No other failure is a reason to lower the precision.
    """
    if isinstance(error.__cause__ or error, (*_TRACER_ERRORS, UntraceableError)):
        return False
    if calls.is_xla_failure(error):
        is_complaint = str(error).startswith("INVALID_ARGUMENT") or "dtype" in str(error)
        return is_complaint and not calls.is_out_of_memory(error)
    return isinstance(error, TypeError | ValueError)
