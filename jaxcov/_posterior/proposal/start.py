"""The Gaussian from which sampling starts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxcov._covariance.result.covariance import Covariance
from jaxcov._covariance.result.diagnostic import Diagnostic
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._linalg.arrays import Array, outer
from jaxcov._posterior.proposal.distributions import Gaussian

_MOST_ROUNDS = 45  # each quadruples a distance, so that they span 27 orders of magnitude
_FIRST_RELATIVE, _FIRST_ABSOLUTE = 2.0**-44, 2.0**-50  # distances just clear of rounding
_LEAST_PRECISION = 1e-14  # an eigenvalue of a unit-diagonal matrix below this is rounding
_SLOPE_STEP = 0.25  # deviations: clear of noise, and short enough for skew to matter little
_LONGEST_STEP = 1  # deviations; a longer Newton step is more than an optimiser's tolerance


@dataclass(frozen=True)
class Start:
    """A point to sample from, which is usually a mode, and the curvature there."""

    base: BasePoint
    covariance: Covariance
    laplace: Gaussian

    @classmethod
    def of(cls, base: BasePoint, covariance: Covariance) -> "Start":
        return cls(base, covariance, _mended_laplace(base, covariance))

    @cached_property
    def gaussian(self) -> Gaussian:
        return _recentred(self.base, self.laplace)

    @property
    def bounds(self) -> tuple[Array, Array]:
        problem = self.base.evaluator.problem
        return problem.lower, problem.upper

    @cached_property
    def hessian(self) -> Array:
        return _hessian(self.base, self.covariance)

    @property
    def findings(self) -> list[Diagnostic]:
        """Those that say that it is no mode."""
        codes = "not_converged", "not_minimum"
        return [d for d in self.covariance.diagnostics if d.code in codes]

    @property
    def is_mode(self) -> bool:
        return not self.findings


def _hessian(base: BasePoint, covariance: Covariance) -> Array:
    problem = base.evaluator.problem
    return problem.chart.lowered_hessian(np.nan_to_num(covariance.hessian)) * problem.scale


def _mended_laplace(base: BasePoint, covariance: Covariance) -> Gaussian:
    """The Laplace approximation, mended along parameters for which it is of no use."""
    problem = base.evaluator.problem
    order = np.argsort(~(np.isfinite(problem.lower) | np.isfinite(problem.upper)), kind="stable")
    names = np.array(covariance.names, dtype=object)[problem.free]

    def named_by(*codes: str) -> Array:
        found = {p for d in covariance.diagnostics if d.code in codes for p in d.parameters}
        return np.array([name in found for name in names])

    chart = problem.chart
    unusable = named_by("nonsmooth")
    doubtful = unusable | named_by("at_bound") | ~np.isfinite(covariance.stderr[problem.free])
    if not doubtful.any():
        return Gaussian.from_factor(
            base.origin[0], chart.lowered(covariance._spread.factor, 0), order
        )
    hessian = np.where(outer(~unusable), _hessian(base, covariance), 0)
    extra = np.zeros(len(names))
    extra[doubtful] = _unit_rise_distances(base, np.flatnonzero(doubtful)) ** -2.0
    scale = np.sqrt(np.abs(np.diag(hessian)) + extra)
    values, vectors = np.linalg.eigh(hessian / outer(scale))
    precision = (vectors * np.abs(values)) @ vectors.T + np.diag(extra / scale**2)
    values, vectors = np.linalg.eigh(precision)
    return Gaussian.from_factor(
        base.origin[0], vectors / np.sqrt(values.clip(_LEAST_PRECISION)) / scale[:, None], order
    )


def _recentred(base: BasePoint, gaussian: Gaussian) -> Gaussian:
    """Moved by a Newton step, which makes up for an optimiser's tolerance."""
    size = len(gaussian.centre)
    rows, steps = np.tile(np.arange(size), 2), np.repeat([_SLOPE_STEP, -_SLOPE_STEP], size)
    rises = base.rise_along(gaussian.factor.T.copy(), 0 * rows, rows, steps)
    slope = (rises[:size] - rises[size:]) / (2 * _SLOPE_STEP)
    if not np.linalg.norm(slope) < _LONGEST_STEP:
        return gaussian
    return Gaussian(gaussian.centre - gaussian.factor @ slope, gaussian.factor, gaussian.order)


def _unit_rise_distances(base: BasePoint, which: Array) -> Array:
    """How far each parameter can move, on its freer side, before the function rises by one."""
    origin = base.origin[0]
    rows, sign = np.tile(which, 2), np.repeat([1.0, -1.0], len(which))
    distance = np.maximum(np.abs(origin[rows]) * _FIRST_RELATIVE, _FIRST_ABSOLUTE)
    axes, going = np.eye(len(origin)), np.arange(len(rows))
    for _ in range(_MOST_ROUNDS):
        rise = base.rise_along(axes, 0 * going, rows[going], 4 * (sign * distance)[going])
        going = going[rise < 1]
        distance[going] *= 4
    return 2 * distance.reshape(2, -1).max(axis=0)
