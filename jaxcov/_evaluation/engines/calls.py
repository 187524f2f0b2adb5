"""Direct calls of the user's function. Worker processes import this, so it leaves JAX alone."""

import contextlib
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcov._evaluation.engines.failures import is_domain_error
from jaxcov._linalg.arrays import Array
from jaxcov._problem.problem import Problem

_NEEDS_JAX = object()


@dataclass(frozen=True)
class Caller:
    """Calls `fun` in the way that was found to work at the origin."""

    fun: Callable[..., Any]
    shape: tuple[int, ...] = ()
    stacked: bool = False  # takes all the points in one call
    jax_input: bool = False  # uses methods that only JAX arrays have, such as `.at`
    x64: bool = True

    @contextlib.contextmanager
    def session(self) -> Iterator[None]:
        """Settings for a run of calls. Both are local to the thread."""
        jax = sys.modules.get("jax")
        with (
            np.errstate(all="ignore"),
            jax.enable_x64(self.x64) if jax else contextlib.nullcontext(),
        ):
            yield

    def raw(self, x: Array, args: tuple[Any, ...]) -> Any:
        if self.jax_input:
            import jax.numpy as jnp

            return self.fun(jnp.asarray(x), *args)
        return self.fun(x.copy(), *args)  # the function may change its input

    def one(self, x: Array, args: tuple[Any, ...]) -> Any:
        """The value at one point, NaN outside the domain."""
        try:
            value = self.raw(x, args)
            if isinstance(value, float):
                return value
            value = _real(value)  # a JAX array raises only when it is read
        except Exception as error:
            if not is_domain_error(error):
                raise
            return np.full(self.shape, np.nan)
        return value.reshape(self.shape)

    def stack(self, coordinates: Array, args: tuple[Any, ...]) -> Array:
        """The values at all rows, from one call."""
        count = len(coordinates)
        try:
            values = _real(self.raw(coordinates, args))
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
    problem: Problem, caller: Caller, args: tuple[Any, ...], fit: int = 0
) -> tuple[Caller, Any]:
    """Call at the origin, and return a caller that knows the shape, with what `fun` returned.

    Nothing is caught here but the need for JAX arrays, so the user sees their own traceback.
    """
    x = np.clip(problem.origin[[fit] if caller.stacked else fit], problem.lower, problem.upper)
    with caller.session():
        try:
            value = caller.raw(x, args)
        except AttributeError as error:
            if error.name != "at" or caller.jax_input:
                raise
            value = _NEEDS_JAX
    if value is _NEEDS_JAX:
        return first_call(problem, replace(caller, jax_input=True), args, fit)
    if isinstance(value, tuple | dict) or np.asarray(value).dtype.kind not in "fiuV":
        wanted = "a real scalar" if problem.scalar else "a real array"
        raise TypeError(f"{problem.label} must return {wanted}, not {type(value).__name__}")
    return replace(caller, shape=value_shape(problem, np.shape(value))), value


def first_usable_call(problem: Problem, caller: Caller) -> tuple[Caller, Any]:
    """The first call. In a batch, a fit outside the domain must not stop the others."""
    *others, last = range(len(problem.params))
    for fit in others:
        try:
            return first_call(problem, caller, problem.args_of(fit), fit)
        except Exception as error:
            if not is_domain_error(error):
                raise
    return first_call(problem, caller, problem.args_of(last), last)


def value_shape(problem: Problem, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The shape in which values are kept, given the shape that the function returns."""
    size = int(np.prod(shape))
    if not problem.scalar:
        return (size,)
    if size != 1:
        raise ValueError(
            f"{problem.label} must return a scalar, but returned shape {shape}; "
            "sum the terms of the log-likelihood, or pass terms=True"
        )
    return ()


def _real(value: Any) -> Array:
    array = np.asarray(value)
    if array.dtype.kind == "c":  # a fractional power of a negative number
        array = np.where(array.imag == 0, array.real, np.nan)
    return array.astype(np.float64)


def call_rows(
    problem: Problem, caller: Caller, coordinates: Array, fit: Array
) -> Iterator[tuple[slice, Array]]:
    """Values for each row in turn, or for each run of rows if the function takes a stack."""
    within: Any = (coordinates >= problem.lower) & (coordinates <= problem.upper)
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
