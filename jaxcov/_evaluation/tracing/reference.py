"""The user's own call of the function, against which any faster route is judged."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcov._evaluation.engines.cache import cached_kernel
from jaxcov._evaluation.engines.calls import Caller, first_call
from jaxcov._evaluation.engines.failures import is_domain_error
from jaxcov._evaluation.engines.kernel import compiler_options
from jaxcov._evaluation.engines.placement import Placement, without_mesh
from jaxcov._evaluation.jaxprs import fingerprint
from jaxcov._evaluation.tracing.caches import abandon_traces
from jaxcov._evaluation.tracing.recording import hoist_literals, record
from jaxcov._evaluation.tracing.rewrites import with_checks_as_nan
from jaxcov._evaluation.tracing.trace import copy_constants, widen
from jaxcov._linalg.arrays import Array, irregular
from jaxcov._problem.problem import Problem
from jaxcov._problem.trees import leaves_of, map_leaves

_NEAR = 1e-3  # relative; most parameters stay in the domain, and the value keeps its size
_FAR = 1e-2  # of a parameter or of one, which shows the curvature even beside zero
_NEAREST = 1e-6  # relative, for a point close to an edge


class Probe(NamedTuple):
    """A point `x`, of shape `(n_free,)`, at which the function of one fit is checked."""

    fit: int
    x: Array


def near_probes(problem: Problem) -> list[Probe]:
    """A point off every symmetry beside the origin, for each fit that is worth checking."""
    return [_probe_beside(problem, fit, _NEAR) for fit in _choose_fits(problem)]


def far_probe(problem: Problem, fit: int) -> Probe:
    origin = problem.origin[fit]
    size = np.abs(irregular(len(origin), 3)) * np.maximum(np.abs(origin), 1)
    return Probe(fit, problem.domain.clip(origin + _FAR * np.copysign(size, origin), origin))


def closest_probes(problem: Problem, fit: int) -> list[Probe]:
    """For use when the others lie outside the domain."""
    return [_probe_beside(problem, fit, _NEAREST), _probe_beside(problem, fit, 0.0)]


def _probe_beside(problem: Problem, fit: int, step: float) -> Probe:
    origin = problem.origin[fit]
    moved = origin + step * irregular(len(origin), 1) * np.where(origin == 0, 1, origin)
    return Probe(fit, problem.domain.clip(moved, origin))


def _choose_fits(problem: Problem) -> list[int]:
    """The first and last usable fits, and those with the extreme integers, which may be indices."""
    if problem.per_fit is None:
        return [0]
    usable = np.flatnonzero(np.isfinite(problem.origin).all(axis=1))
    if not usable.size:
        return [0]
    fits = {usable[0], usable[-1]}
    for leaf, flag in zip(leaves_of(problem.args), problem.per_fit):
        if flag and leaf.size and jax.dtypes.issubdtype(leaf.dtype, np.integer):
            rows = np.asarray(leaf).reshape(len(leaf), -1)[usable]
            fits |= {usable[rows.min(axis=1).argmin()], usable[rows.max(axis=1).argmax()]}
    return sorted(map(int, fits))


class _Form(NamedTuple):
    """How a direct call is made: with a JAX array for x, and with each argument converted so."""

    jax_input: bool
    convert: Callable[[Any], Any]


class Reference:
    """Direct calls of the function, with the arrays that the user gave.

    Args:
        problem: The function and its arguments.
        x64: Whether JAX works in float64 during the calls.
        jax_input: Whether to begin with the parameters as a JAX array, and not as NumPy's.
        widened: Whether single-precision arguments are first made double.
    """

    def __init__(self, problem: Problem, x64: bool, jax_input: bool, widened: bool = False) -> None:
        self._problem, self._x64, self._widened = problem, x64, widened and x64
        # Code written for `jit` may work on JAX arrays alone, as when it indexes data in a loop.
        self._forms = [
            _Form(jax_input, _view_of),
            _Form(not jax_input, _view_of),
            _Form(True, _array_in_jax),
            _Form(True, _number_in_jax),
        ]

    def __call__(self, probe: Probe) -> Array | float:
        """The flat value, NaN outside the domain. Any other error is the user's to see."""
        return self._try_forms(probe, self._call_directly)

    def deferred(self, probe: Probe, bypass_caches: bool) -> Array | float:
        """The same, with JAX's part of the work recorded first and run afterwards.

        All that Python and NumPy do is done as in a direct call, with its errors and its branches
        on types. But a loop is not compiled again just because its body is a new closure.
        """

        def call(probe: Probe, form: _Form) -> Any:
            x = jax.device_put(probe.x) if form.jax_input else probe.x.copy()
            args = self._arguments(probe, form)
            return _run_deferred(lambda: self._problem.fun(x, *args), bypass_caches)

        with contextlib.suppress(Exception):
            return self._try_forms(probe, call)
        return self(probe)  # which raises the error again, with the user's traceback

    def _try_forms(self, probe: Probe, call: Callable[[Probe, _Form], Any]) -> Array | float:
        messages = []
        for form in self._forms:
            try:
                with jax.enable_x64(self._x64), jax.debug_nans(False), jax.debug_infs(False):
                    value = np.asarray(call(probe, form), np.float64).ravel()
            except Exception as error:
                abandon_traces(error)
                if is_domain_error(error):
                    return np.nan
                if not isinstance(error, TypeError | AttributeError):
                    raise
                messages.append(str(error))
            else:
                self._forms = [form]
                return value
        raise TypeError(messages[0])

    def _call_directly(self, probe: Probe, form: _Form) -> Any:
        caller = Caller(self._problem.fun, jax_input=form.jax_input, x64=self._x64)
        there = replace(self._problem, origin=probe.x[None])
        return first_call(there, caller, self._arguments(probe, form), may_switch=False)[1]

    def _arguments(self, probe: Probe, form: _Form) -> tuple[Any, ...]:
        args = self._problem.args_of(probe.fit)
        return tuple(map_leaves(form.convert, map_leaves(widen, args) if self._widened else args))


def _run_deferred(call: Callable[[], Any], bypass_caches: bool) -> Any:
    """The value of `call()`, from a program that is kept for any call that differs only in data."""
    with without_mesh():
        closed, _, error = record(call, (), bypass_caches)
        if error is not None:
            del closed  # the traceback holds this frame, which must not hold the trace
            raise error
        closed, literals = hoist_literals(closed)
        jaxpr = with_checks_as_nan(closed.jaxpr)
        placement = Placement(None)
        data = placement.put_locally((copy_constants(closed.consts), literals))

        def build() -> Any:
            run = jax.jit(lambda constants, inputs: jax.core.eval_jaxpr(jaxpr, constants, *inputs))
            return run.lower(*data).compile(compiler_options(placement.local.platform))

        types = tuple(map(jax.typeof, jax.tree.leaves(data)))
        key = "deferred call", fingerprint(jaxpr), types, placement.local
        return cached_kernel(key, build)(*data)[0]


def _view_of(leaf: object) -> object:
    """A view is new to JAX, which remembers its conversion of an array by identity."""
    return leaf.view() if type(leaf) is np.ndarray else leaf


def _array_in_jax(leaf: object) -> object:
    is_numeric = type(leaf) is np.ndarray and leaf.dtype.kind in "biufc"
    return jax.device_put(np.array(leaf)) if is_numeric else leaf


def _number_in_jax(leaf: object) -> object:
    return jax.device_put(leaf) if type(leaf) in (int, float) else _array_in_jax(leaf)
