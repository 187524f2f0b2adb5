"""Direct calls of the user's function, in this process or in an executor's worker.

Workers import this module, so it leaves JAX alone unless the function has loaded it.
"""

import contextlib
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.problem import Problem


@dataclass(frozen=True)
class Caller:
    """Calls `fun` in the way that was found to work at the origin."""

    fun: Callable[..., Any]
    shape: tuple[int, ...] = ()
    stacked: bool = False  # takes all the points in one call
    jax_input: bool = False  # gets a JAX array: the user gave one, or it uses `.at`
    x64: bool = True
    cache_key: str | None = None  # if given, JAX shares compiled code only with calls that have it

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        """Settings for a run of calls. All are local to the thread."""
        jax = sys.modules.get("jax")
        guard = jax.transfer_guard("allow") if jax else contextlib.nullcontext()
        with np.errstate(all="ignore"), guard, self.precision():
            yield

    @contextlib.contextmanager
    def precision(self) -> Iterator[None]:
        """The part of `session` that `open_evaluator` has not already made for its own thread."""
        if (jax := sys.modules.get("jax")) is None:
            yield
            return
        from jax.experimental.xla_metadata import set_xla_metadata

        # This label changes no result, but JAX's caches are keyed by it.
        label = self.cache_key and set_xla_metadata(jaxcov=self.cache_key)
        with jax.enable_x64(self.x64), label or contextlib.nullcontext():
            yield

    def raw(self, x: Array, args: tuple[Any, ...]) -> Any:
        if self.jax_input:
            import jax

            return self.fun(jax.device_put(x.copy()), *args)
        return self.fun(x.copy(), *args)  # the function may change its input

    def one(self, x: Array, args: tuple[Any, ...]) -> Any:
        """The value at one point, NaN outside the domain."""
        try:
            value = self.raw(x, args)
            if isinstance(value, float):
                return value
            value = np.asarray(value, np.float64)  # a JAX array raises only when it is read
        except Exception as error:
            if not is_domain_error(error):
                raise
            return np.full(self.shape, np.nan)
        return value.reshape(self.shape)

    def stack(self, coordinates: Array, args: tuple[Any, ...]) -> Array:
        """The values at all rows, from one call."""
        count = len(coordinates)
        try:
            values = np.asarray(self.raw(coordinates, args), np.float64)
        except Exception as error:
            if not is_domain_error(error):
                raise
            if count == 1:
                return np.full((1, *self.shape), np.nan)
            # Bisect to find the points at fault.
            return np.concatenate(
                [self.stack(half, args) for half in np.array_split(coordinates, 2)]
            )
        if values.size != count * np.prod(self.shape):
            raise ValueError(
                f"with backend='vectorized', fun must return one value for each point, "
                f"but it gave shape {values.shape} for {count} points"
            )
        return values.reshape(count, *self.shape)


def first_call(
    problem: Problem, caller: Caller, args: tuple[Any, ...], fit: int = 0, may_switch: bool = True
) -> tuple[Caller, Any]:
    """Call at the origin, and return a caller that knows the shape, with what `fun` returned.

    Nothing is caught here but the need for the other kind of array, NumPy's or JAX's, so the user
    sees their own traceback.
    """
    domain = problem.domain.of_fits(fit)
    x = np.clip(problem.origin[[fit] if caller.stacked else fit], domain.lower, domain.upper)
    with caller.session():
        try:
            value = caller.raw(x, args)
        except Exception as error:
            if not may_switch or not _needs_other_array(error, caller):
                raise
            value = None
    if value is None:
        other = replace(caller, jax_input=not caller.jax_input)
        return first_call(problem, other, args, fit, may_switch=False)
    value = np.asarray(value)  # a JAX array raises only when it is read
    return replace(caller, shape=value_shape(problem, value.shape)), value


def _needs_other_array(error: Exception, caller: Caller) -> bool:
    """Only JAX's arrays have `.at`, and only NumPy's can be written to, masked or given to C."""
    return caller.jax_input or (isinstance(error, AttributeError) and error.name == "at")


def first_usable_call(problem: Problem, caller: Caller) -> tuple[Caller, Any]:
    """The first call. In a batch, a fit outside the domain must not stop the others."""
    is_finite = np.isfinite(problem.origin).all(axis=1)
    if not is_finite.any():
        raise ValueError("no fit has parameters that are finite and within the constraints")
    *others, last = np.flatnonzero(is_finite).tolist()
    for fit in others:
        try:
            return first_call(problem, caller, problem.args_of(fit), fit)
        except Exception as error:
            if not is_domain_error(error):
                raise
    return first_call(problem, caller, problem.args_of(last), last)


def value_shape(problem: Problem, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape in which values are kept, given the shape that the function returns."""
    return () if problem.scalar else (int(np.prod(shape)),)


def call_rows(
    problem: Problem, caller: Caller, coordinates: Array, fit: Array
) -> Iterator[tuple[slice, Array]]:
    """Values for each row in turn, or for each run of rows if the function takes a stack."""
    domain = problem.domain.of_fits(fit)
    within: Any = (coordinates >= domain.lower) & (coordinates <= domain.upper)
    inside = within.all(axis=1)
    breaks = np.flatnonzero((fit[1:] != fit[:-1]) | (inside[1:] != inside[:-1])) + 1
    for start, stop in zip([0, *breaks], [*breaks, len(fit)]):
        if not inside[start]:
            yield slice(start, stop), np.full((stop - start, *caller.shape), np.nan)
            continue
        args = problem.args_of(fit[start])
        if caller.stacked:
            yield slice(start, stop), caller.stack(coordinates[start:stop], args)
        else:
            for row in range(start, stop):
                yield slice(row, row + 1), caller.one(coordinates[row], args)


Job = tuple[Problem, Caller]
Answer = tuple[Array, float] | None

local_jobs: dict[str, Job] = {}  # those of this process: threads share them without pickling
_received: dict[str, Job] = {}
_KEPT_JOBS = 3  # one call may alternate between a function, its gradient and a refit
_lock = threading.Lock()


def evaluate_batch(token: str, job: Job | None, coordinates: Array, fit: Array) -> Answer:
    """Values and the seconds they took, or None to ask for the function and its data."""
    with _lock:
        if job is not None:
            _received[token] = job
            while len(_received) > _KEPT_JOBS:
                del _received[next(iter(_received))]
        job = local_jobs.get(token) or _received.get(token)
    if job is None:
        return None
    problem, caller = job
    values = np.empty((len(fit), *caller.shape))
    began = time.perf_counter()
    with caller.session():
        for part, found in call_rows(problem, caller, coordinates, fit):
            values[part] = found
    return values, time.perf_counter() - began


# What an exception means: an edge of the domain, a full device, or a fault to be shown.

# What Python, NumPy and SciPy raise outside a function's domain; LinAlgError is a ValueError.
_DOMAIN_ERRORS = (ArithmeticError, ValueError)
# How JAX refuses to trace, transform, compile or run a program. Its own errors derive from these,
# and a rule that meets a case for which it was not written may fail an assertion.
JAX_REFUSALS = (TypeError, ValueError, RuntimeError, IndexError, OverflowError, AssertionError)
# Equinox's run-time checks, by which diffrax and optimistix report a solve that failed.
_FAILED_CHECK = "EquinoxRuntimeError"
# XLA's own failures begin with a status, and can arrive as ValueError or as JaxRuntimeError.
_STATUS = re.compile(
    r"(INTERNAL|UNKNOWN|INVALID_ARGUMENT|RESOURCE_EXHAUSTED|FAILED_PRECONDITION|UNIMPLEMENTED): "
)
# An exception in a callback reaches us as text: its frames, and then a line with its class.
_RAISED = re.compile(r'^  File ".*\n(?:    .*\n)*(?:[\w<>]+\.)*(\w+)(?::|$)', re.MULTILINE)


def is_domain_error(error: Exception) -> bool:
    if is_failed_check(error):
        return True
    if not _STATUS.match(str(error)):
        return isinstance(error, _DOMAIN_ERRORS)
    return any(_has_descendant(kind, _class_name(error)) for kind in _DOMAIN_ERRORS)


def is_xla_failure(error: Exception) -> bool:
    return bool(_STATUS.match(str(error)))


def is_failed_check(error: Exception) -> bool:
    return _class_name(error).endswith(_FAILED_CHECK)


def is_out_of_memory(error: Exception) -> bool:
    return "RESOURCE_EXHAUSTED" in str(error) or "Out of memory" in str(error)


def _class_name(error: Exception) -> str:
    """That of the error, or of the one in a callback that it reports."""
    if not _STATUS.match(str(error)):
        return type(error).__name__
    return "".join(_RAISED.findall(str(error))[-1:])


def _has_descendant(kind: type[Exception], name: str) -> bool:
    return kind.__name__ == name or any(_has_descendant(k, name) for k in kind.__subclasses__())
