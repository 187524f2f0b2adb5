"""Opens the evaluators of a public call: that of the function, and those derived from it."""

import contextlib
from collections.abc import Iterator

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state

from jaxcov._evaluation.budget import Budget, OutOfCalls
from jaxcov._evaluation.checkpoints.identity import Checkpoint, section_of
from jaxcov._evaluation.choice import TRACER_ERRORS, choose_engine
from jaxcov._evaluation.engines.calls import Caller, first_usable_call
from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.summands import has_terms, terms_engine
from jaxcov._evaluation.tracing.trace import UntraceableError as UntraceableError
from jaxcov._problem.layout import INSIDE_TRANSFORM
from jaxcov._problem.problem import FlatFunction, Problem
from jaxcov._problem.trees import leaves_of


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
        is_in_transform = stack.enter_context(_leave_transforms())
        stack.enter_context(jax.transfer_guard("allow"))  # our points come from the host
        stack.enter_context(np.errstate(all="ignore"))  # NaN is how a failed point is marked
        budget = budget or stack.enter_context(Budget(problem))
        if budget.n_opened:
            budget.require(1)
        with _refuse_tracers(problem) if is_in_transform else contextlib.nullcontext():
            engine = choose_engine(problem, budget, checked, stack)
        budget.n_opened += 1
        evaluator = Evaluator(problem, engine, budget)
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


def note_slow_route(budget: Budget) -> Iterator[tuple[str, str]]:
    """The code and the message of each note on what it has cost to get the user's own function."""
    if budget.uncompiled_because is not None:
        yield (
            "uncompiled",
            f"The function was called one point at a time ({budget.uncompiled_because}). To have "
            "it compiled, remove any test of an argument's type, or make room on the device. "
            "backend='python' skips the attempt.",
        )
    if budget.conversions.clears_caches:
        yield (
            "caches_cleared",
            "The function runs jitted code that JAX cannot keep in both precisions, so JAX's "
            "caches were cleared, and your code will compile again. To avoid that, call "
            "jax.config.update('jax_enable_x64', True), or pass NumPy data through args to a "
            "function that JAX can trace.",
        )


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
        problem = problem.with_vector_function(problem.fun, problem.label)
        evaluator = Evaluator(problem, terms_engine(whole.engine), budget)
        if whole.section is not None:
            evaluator.section = whole.section + b"terms"
        yield evaluator
        return
    with open_evaluator(problem.as_terms(), budget, finite=False) as evaluator:
        yield evaluator


@contextlib.contextmanager
def _leave_transforms() -> Iterator[bool]:
    """Within the user's `jit` we can still work. Gives whether we were called from within one."""
    state = get_opaque_trace_state()
    with jax.core.eval_context():
        yield state != get_opaque_trace_state()


@contextlib.contextmanager
def _refuse_tracers(problem: Problem) -> Iterator[None]:
    """An array that the user's transform is tracing has no values, so a call with it fails."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves_of(problem.args)):
        raise TypeError(INSIDE_TRANSFORM)
    try:
        yield
    except (*TRACER_ERRORS, jax.errors.UnexpectedTracerError) as error:
        raise TypeError(INSIDE_TRANSFORM) from error


def _join_checkpoint(evaluator: Evaluator) -> None:
    """Record the evaluator's values from now on. The first to ask ties the file to its problem."""
    problem, budget = evaluator.problem, evaluator.budget
    if budget.checkpoint_path is None:
        return
    with contextlib.suppress(OutOfCalls):  # the work then ends with the value that it has
        if budget.checkpoint is None and problem.resources.checkpoint is not None:
            unscreened = Evaluator(problem, evaluator.engine, budget)  # keeps penalty constants
            budget.checkpoint = Checkpoint(problem, evaluator.engine, unscreened.at)
            evaluator.section = b""
        else:
            evaluator.section = section_of(problem, evaluator.engine.shape)
        if budget.checkpoint is not None:
            # A noisy function must resume from the value that the earlier run had.
            evaluator.find_origin_value()
