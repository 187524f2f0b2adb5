"""The user's own call of the function, against which any faster route is judged."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxcov._evaluation.engines.calls import Caller, first_call
from jaxcov._evaluation.engines.failures import is_domain_error
from jaxcov._evaluation.tracing.precision import abandon_traces
from jaxcov._linalg.arrays import Array, irregular
from jaxcov._problem.problem import Problem
from jaxcov._problem.trees import leaves_of, mapped

_NEAR = 1e-3  # relative; most parameters stay in the domain, and the value keeps its size
_FAR = 1e-2  # of a parameter or of one, which shows the curvature even beside zero
_NEAREST = 1e-6  # relative, for a point close to an edge


class Probe(NamedTuple):
    fit: int
    x: Array


def probes(problem: Problem, far: bool) -> list[Probe]:
    """Points off every symmetry: beside the origin of each telling fit, and one further away."""
    fits = _telling_fits(problem)
    found = [_beside(problem, fit, _NEAR) for fit in fits]
    if far:
        origin = problem.origin[fits[0]]
        size = np.abs(irregular(len(origin), 3)) * np.maximum(np.abs(origin), 1)
        moved = origin + _FAR * np.copysign(size, origin)
        found.append(Probe(fits[0], problem.domain.clipped(moved, origin)))
    return found


def closest_probes(problem: Problem, fit: int) -> list[Probe]:
    """For use when the others lie outside the domain."""
    return [_beside(problem, fit, _NEAREST), _beside(problem, fit, 0.0)]


def _beside(problem: Problem, fit: int, step: float) -> Probe:
    origin = problem.origin[fit]
    moved = origin + step * irregular(len(origin), 1) * np.where(origin == 0, 1, origin)
    return Probe(fit, problem.domain.clipped(moved, origin))


def _telling_fits(problem: Problem) -> list[int]:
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


class Reference:
    """Direct calls. `prepare`, if given, is applied to each leaf of the arguments first."""

    def __init__(
        self, problem: Problem, x64: bool, prepare: Callable[[Any], Any] | None = None
    ) -> None:
        self.problem, self.x64, self.prepare = problem, x64, prepare
        # Code written for `jit` may work on JAX arrays alone, as when it indexes data in a loop.
        self._forms = [(False, None), (True, None), (True, _array_in_jax), (True, _number_in_jax)]

    def __call__(self, probe: Probe) -> Array | float:
        """The value, NaN outside the domain. Any other error is the user's to see."""
        errors = []
        for form in self._forms:
            try:
                value = self._call(probe, *form)
            except Exception as error:
                abandon_traces(error)
                if is_domain_error(error):
                    return np.nan
                if not isinstance(error, TypeError | AttributeError):
                    raise
                errors.append(str(error))
            else:
                self._forms = [form]
                return np.asarray(value, np.float64).ravel()
        raise TypeError(errors[0])

    def _call(self, probe: Probe, jax_input: bool, convert: Callable[[Any], Any] | None) -> Any:
        args = self.problem.args_of(probe.fit)
        with jax.enable_x64(self.x64), jax.debug_nans(False), jax.debug_infs(False):
            for change in filter(None, (self.prepare, convert)):
                args = mapped(change, args)
            caller = Caller(self.problem.fun, jax_input=jax_input, x64=self.x64)
            return first_call(replace(self.problem, origin=probe.x[None]), caller, args)[1]


def _array_in_jax(leaf: object) -> object:
    numeric = type(leaf) is np.ndarray and leaf.dtype.kind in "biufc"
    return jax.device_put(np.array(leaf)) if numeric else leaf


def _number_in_jax(leaf: object) -> object:
    return jax.device_put(leaf) if type(leaf) in (int, float) else _array_in_jax(leaf)
