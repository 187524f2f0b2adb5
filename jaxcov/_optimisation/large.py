"""Newton's method on a large sum of terms, whose Hessian costs no more than a few gradients."""

import numpy as np

from jaxcov._covariance.factorisation.triangular import UnitHessian
from jaxcov._covariance.measurement import Measurement
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import RESOLVED
from jaxcov._derivatives.sparsity.hessian import Structured, measure_terms
from jaxcov._linalg.arrays import Array

_TOLERANCE = 1e-8  # of the elements: enough for the soft modes, and no more rungs than the least
_MOST_STEPS = 100
_LAST_STEP = 1e-4  # standard errors; an undamped step this short leaves about its square
_STALLED = 1e-2  # a shorter step that has stopped shrinking is made of noise in the slope
_DAMPINGS = 0, *10.0 ** np.arange(-8, 13)  # added to the unit diagonal until it is convex
_FRACTIONS = 2.0 ** np.arange(2, -6, -1), 4.0 ** np.arange(-3, -20, -1)  # of a step


class LargeDescent:
    """`base` is the lowest point so far, which outlasts any failure on the way."""

    def __init__(self, base: BasePoint) -> None:
        self.base = base
        self._sparse: bool | None = None

    def run(self) -> bool:
        """Whether it came to a stationary point. Raises `NoStructure`."""
        previous = np.inf
        for _ in range(_MOST_STEPS):
            found = measure_terms(self.base, _TOLERANCE)
            step, length = self._newton_step(found)
            if previous / 2 < length < _STALLED or not self._advance(found, step, length):
                return length < _STALLED
            if length < _LAST_STEP:
                return True
            previous = length
        return False

    def _newton_step(self, found: Structured) -> tuple[Array, float]:
        """Levenberg's step, with what is pressed to an edge held, and its length."""
        problem, estimate = self.base.evaluator.problem, found.estimate
        hessian = UnitHessian.of(estimate, problem, self._sparse)
        self._sparse = hessian.sparse
        kept = ~(estimate.failed | Measurement.from_terms(found).active_edges[0])
        resolved = kept & (np.abs(estimate.slope) > estimate.slope_error)
        slope = np.where(resolved, estimate.slope / estimate.scale, 0)
        for damping in _DAMPINGS:
            # Less its error, so that a flat direction is damped rather than followed.
            if (factor := hessian.factorise(damping - hessian.errors, kept)) is not None:
                step = -factor.solve(slope[:, None])[:, 0]
                return step * estimate.steps / estimate.scale, float(np.sqrt(-step @ slope))
        return 0 * slope, np.inf

    def _advance(self, found: Structured, step: Array, length: float) -> bool:
        """Move to the lowest point along the step, within the domain, if any is lower."""
        base, x = self.base, self.base.origin[0]

        def points(fractions: Array) -> Array:
            return base.evaluator.problem.domain.clipped(x + fractions[:, None] * step, x)

        full, expected = base.moved_to(points(np.ones(1))), length**2 / 2
        allowed = RESOLVED * found.noise.floor[0] + expected / RESOLVED
        if abs(base.value[0] - full.value[0] - expected) <= allowed:
            self.base = full
            return True
        for fractions in _FRACTIONS:
            trials = points(fractions)
            values = np.nan_to_num(base.evaluator.at(trials), nan=np.inf)
            if values.min() < base.value[0]:
                self.base = base.moved_to(trials[[values.argmin()]])
                return True
        return False
