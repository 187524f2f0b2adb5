"""Direct calls of the user's function, in this process or in an executor's worker.

Workers import this module, so it leaves JAX alone unless the function has loaded it.
"""

import contextlib
import itertools
import math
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
        """JAX's settings for a run of calls. They are local to the thread."""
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

    def values(self, x: Array, args: tuple[Any, ...]) -> Any:
        """The value at a point, or those at a stack of points. They are NaN outside the domain."""
        try:
            value = self.raw(x, args)
            if isinstance(value, float) and not self.stacked:
                return value
            value = np.asarray(value, np.float64)  # a JAX array raises only when it is read
        except Exception as error:
            if not is_domain_error(error):
                raise
            if self.stacked and len(x) > 1:  # bisect to find the points at fault
                return np.concatenate([self.values(half, args) for half in np.array_split(x, 2)])
            return np.full(x.shape[:-1] + self.shape, np.nan)
        if self.stacked and value.size != len(x) * math.prod(self.shape):
            raise ValueError(
                f"with backend='vectorized', fun must return one value for each point, "
                f"but it gave shape {value.shape} for {len(x)} points"
            )
        return value.reshape(x.shape[:-1] + self.shape)


def first_call(problem: Problem, caller: Caller) -> tuple[Caller, Array]:
    """Call at the origin, and return a caller that knows the shape, with what `fun` returned.

    The user sees their own traceback, but one fit outside the domain does not stop a batch.
    """
    fits = np.flatnonzero(np.isfinite(problem.origin).all(axis=1)).tolist()
    for fit in fits:
        domain = problem.domain.of_fits(fit)
        x = problem.origin[[fit] if caller.stacked else fit].clip(domain.lower, domain.upper)
        try:
            with caller.session():
                working, value = _call_with_either_array(caller, x, problem.args_of(fit))
            return replace(working, shape=() if problem.scalar else (value.size,)), value
        except Exception as error:
            if fit == fits[-1] or not is_domain_error(error):
                raise
    raise ValueError("no fit has parameters that are finite and within the constraints")


def _call_with_either_array(caller: Caller, x: Array, args: Any) -> tuple[Caller, Array]:
    """Only JAX's arrays have `.at`, and only NumPy's can be written to, masked or given to C."""
    try:
        return caller, np.asarray(caller.raw(x, args))
    except Exception as error:
        if not caller.jax_input and not (isinstance(error, AttributeError) and error.name == "at"):
            raise
    other = replace(caller, jax_input=not caller.jax_input)
    return other, np.asarray(other.raw(x, args))


def call_rows(
    problem: Problem, caller: Caller, coordinates: Array, fit: Array, values: Array
) -> Iterator[int]:
    """Fill in the `values` at the rows of `coordinates`. After each call, tell how many are done.

    Neighbouring rows of one fit share its arguments, and one call if the function takes a stack.
    """
    domain, stop = problem.domain.of_fits(fit), 0
    inside: Any = ((coordinates >= domain.lower) & (coordinates <= domain.upper)).all(axis=1)
    for own_fit, rows in itertools.groupby(np.where(inside, fit, -1).tolist()):
        start, stop = stop, stop + len(list(rows))
        if own_fit < 0:
            values[start:stop] = np.nan
            yield stop
        elif caller.stacked:
            values[start:stop] = caller.values(coordinates[start:stop], problem.args_of(own_fit))
            yield stop
        else:
            args = problem.args_of(own_fit)
            for row in range(start, stop):
                values[row] = caller.values(coordinates[row], args)
                yield row + 1


Job = tuple[Problem, Caller]
Answer = tuple[Array, float] | None

# By their tokens: those that a worker has been sent, or that this process shares with its threads.
jobs: dict[str, Job] = {}
_KEPT_JOBS = 3  # one call may alternate between a function, its gradient and a refit
_lock = threading.Lock()


def evaluate_batch(token: str, job: Job | None, coordinates: Array, fit: Array) -> Answer:
    """Values and the seconds they took, or None to ask for the function and its data."""
    with _lock:
        if job is not None:
            jobs[token] = job
            while len(jobs) > _KEPT_JOBS:
                del jobs[next(iter(jobs))]
        job = jobs.get(token)
    if job is None:
        return None
    problem, caller = job
    values, began = np.empty((len(fit), *caller.shape)), time.perf_counter()
    jax = sys.modules.get("jax")
    guard = jax.transfer_guard("allow") if jax else contextlib.nullcontext()
    with np.errstate(all="ignore"), guard, caller.session():  # as `open_evaluator` has them
        list(call_rows(problem, caller, coordinates, fit, values))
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
