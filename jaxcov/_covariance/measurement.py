"""What a method hands to the pipeline: a Hessian with its errors, and what it saw of the function.

Arrays have a leading axis of fits, which has length one outside a batch. n is the number of
coordinates: the parameters that are left once fixed ones and equalities are taken out.
"""

from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from jaxcov._covariance.dense_factorisation import EigenFactorisation, chief_coordinates
from jaxcov._covariance.result.factor import StepRecord
from jaxcov._derivatives.hessian.axes import Axes, find_lopsided_lines
from jaxcov._derivatives.hessian.estimate import Estimate
from jaxcov._derivatives.ladder import curvature_sampler
from jaxcov._derivatives.sparsity.hessian import SparseEstimate, Structured
from jaxcov._derivatives.survey import Noise
from jaxcov._linalg.arrays import Array, diagonals
from jaxcov._problem.options import probability
from jaxcov._thresholds import COVERAGE

_DEFAULT_RTOL = 1e-9  # about what extrapolation from three or four step sizes reaches in float64
_MARGIN = 2  # inversion magnifies the error of an element, typically by this much
_REQUESTED_MARGIN = 5  # wider, since missing a tolerance that was asked for is reported
_MAX_ELEMENT_ERROR = 1e-4  # above this, extrapolation could settle on a kink or on noise
_RECORDED_LEVELS = 14  # enough step sizes for a plot to show both truncation and noise
_SWAMPING = 1e-3  # noise, in log-likelihood, that leaves a curvature under two digits


@dataclass(frozen=True)
class Accuracy:
    """The relative error wanted in the standard errors, and whether the user asked for it."""

    rtol: float
    requested: bool

    @classmethod
    def of(cls, rtol: float | None) -> "Accuracy":
        return cls(_DEFAULT_RTOL, False) if rtol is None else cls(probability(rtol, "rtol"), True)

    @property
    def element(self) -> float:
        """The error wanted in an element of the Hessian, once that is scaled to a unit diagonal."""
        margin = _REQUESTED_MARGIN if self.requested else _MARGIN
        return min(self.rtol / margin, _MAX_ELEMENT_ERROR)


@dataclass(frozen=True)
class Findings:
    """What was seen of the function. The arrays have shape (fits, n), or broadcast to it.

    Attributes:
        noise: The noise in its values.
        open_side: For a coordinate on an edge of the domain, +1 or -1 for the side on which the
            function is defined. It is 0 for the others.
        near_edge: An edge lies within a step.
        no_curvature: Kinks or jumps leave none that could be reported.
        curvature_drifts: The curvature would be different at the exact minimum.
        step_dependent: Kinks make the curvature depend on the step, though perhaps only a little.
        lopsided: The function rises unequally on the two sides.
        mismatch: How derivatives disagreed with function values, if they did.
    """

    noise: Noise
    open_side: Array
    near_edge: Array
    no_curvature: Array
    curvature_drifts: Array
    step_dependent: Array = field(default_factory=lambda: np.zeros((1, 1), dtype=bool))
    lopsided: Array = field(default_factory=lambda: np.zeros((1, 1), dtype=bool))
    mismatch: str | None = None

    @classmethod
    def from_axes(cls, axes: Axes) -> "Findings":
        """Collect the findings of measurements along the coordinate axes."""
        lines = axes.lines
        direction = np.sign(diagonals(lines.basis)).astype(int)
        return cls(
            noise=axes.noise,
            open_side=(axes.inward * axes.at_edge).reshape(lines.grid) * direction,
            near_edge=((axes.inward != 0) | (axes.side != 0)).reshape(lines.grid),
            no_curvature=axes.no_curvature.reshape(lines.grid),
            curvature_drifts=axes.receding.reshape(lines.grid),
            step_dependent=axes.step_dependent.reshape(lines.grid),
            lopsided=find_lopsided_lines(axes).reshape(lines.grid),
        )

    @property
    def noise_dominated(self) -> Array:
        """For each fit, whether the noise is a noticeable part of one unit of log-likelihood."""
        return self.noise.excessive & (self.noise.floor > _SWAMPING)

    def with_modes(self, fit: Array, axes: Axes, diagonal: Array) -> "Findings":
        """Add what was seen along other directions of these fits. `diagonal` is the Hessian's."""
        directions, grid = axes.lines.basis, axes.lines.grid
        drifts = self.curvature_drifts.copy()
        drifts[fit] |= chief_coordinates(directions, axes.receding.reshape(grid), diagonal[fit])
        lopsided = np.broadcast_to(self.lopsided, drifts.shape).copy()
        # A direction names many parameters, so it counts only if no axis has named the cause.
        uneven = find_lopsided_lines(axes).reshape(grid) & ~lopsided[fit].any(axis=1, keepdims=True)
        lopsided[fit] |= chief_coordinates(directions, uneven, diagonal[fit])
        return replace(self, curvature_drifts=drifts, lopsided=lopsided)


@dataclass(frozen=True)
class Measurement:
    """The Hessian and gradient along the coordinate axes.

    Attributes:
        estimate: Their values and errors, as a stack of dense matrices or as one sparse matrix.
        findings: What else was seen.
        method: The method that produced it, which after a fallback is not the one asked for.
        record: The second differences at each step size, for `plot("steps")`.
        attainable: The relative error that measuring along other directions would not beat.
        factorisation: Given by a method that measures a square root of the Hessian, which can
            be factorised more accurately than the Hessian itself.
        piecewise: The curvature of some term jumps within a step.
    """

    estimate: Estimate | SparseEstimate
    findings: Findings
    method: str
    record: StepRecord | None = None
    attainable: float = 0.0
    factorisation: EigenFactorisation | None = None
    piecewise: bool = False

    @classmethod
    def from_axes(cls, axes: Axes, estimate: Estimate, method: str) -> "Measurement":
        return cls(estimate, Findings.from_axes(axes), method, _record_steps(axes))

    @classmethod
    def from_terms(cls, found: Structured) -> "Measurement":
        """The terms measure each coordinate as a fit of its own. Join those into one fit."""
        each, size = Findings.from_axes(found.axes), found.estimate.size
        flags: dict[str, Any] = {
            entry.name: value[:size].T
            for entry in fields(each)
            if isinstance(value := getattr(each, entry.name), np.ndarray)
        }
        record = StepRecord(*(part[:size].swapaxes(0, 1) for part in _record_steps(found.axes)))
        # A mixed direction has the truncation of the worst coordinate, and the noise of all terms.
        worst = np.max(found.axes.curvature.error / found.axes.scale)
        attainable = float(max(worst, COVERAGE * found.noise.floor[0]))
        piecewise = bool(found.axes.step_dependence.any())
        findings = replace(each, noise=found.noise, **flags)
        return cls(found.estimate, findings, "adaptive", record, attainable, piecewise=piecewise)

    @property
    def dense(self) -> Estimate:
        """The estimate as dense matrices."""
        return self.estimate.dense()

    @property
    def steps(self) -> Array:
        """The signed step (fits, n) along each coordinate, which is the unit of the estimate."""
        return np.atleast_2d(self.estimate.steps)

    @property
    def diagonal(self) -> Array:
        """The size (fits, n) of the Hessian's diagonal, with a stand-in where that is zero."""
        return (self.estimate.scale / self.steps) ** 2

    @property
    def active_edges(self) -> Array:
        """The coordinates (fits, n) that are on an edge through which the function falls."""
        estimate, findings = self.estimate, self.findings
        inward_slope = findings.open_side * estimate.slope * np.sign(self.steps)
        return inward_slope > np.where(findings.no_curvature, 0, estimate.slope_error)


def _record_steps(axes: Axes) -> StepRecord:
    """Collect the plain second differences near the steps that were used, with no new call."""
    lines, level = axes.lines, axes.curvature.top + 3 - np.arange(_RECORDED_LEVELS)[:, None]
    sample = curvature_sampler(lines.recalled(), lines.every, axes.side, axes.noise)
    quotients, noise = sample(lines.every, level.T)
    step = np.ldexp(np.abs(diagonals(lines.basis)).ravel(), level)
    parts = step, *axes.curvature.compare(quotients.T, noise.T, level)
    return StepRecord(*(part.T.reshape(*lines.grid, -1) for part in parts))
