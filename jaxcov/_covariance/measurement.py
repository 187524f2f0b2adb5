"""What a method hands on to be reported."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxcov._covariance.result.spread import StepRecord
from jaxcov._derivatives.differences.noise import Noise
from jaxcov._derivatives.differences.stencils import curvature_sampler
from jaxcov._derivatives.hessian.axes import Axes
from jaxcov._derivatives.hessian.estimate import ElementErrors, Estimate
from jaxcov._derivatives.hessian.lopsidedness import lopsided_lines
from jaxcov._linalg.arrays import Array, diagonals

REPORTABLE = 1e-2  # the largest relative error at which a result may be reported

_RECORDED_LEVELS = 14  # enough for a plot to show both truncation and noise
_SWAMPING = 1e-3  # noise, in log-likelihood, that leaves a curvature under two digits
_NOTICEABLE_PART = 0.1  # of the largest part in a direction: 1% of its variance


@dataclass(frozen=True)
class Findings:
    """What was seen of the function, per fit or per fit and parameter."""

    noise: Noise
    open_side: Array  # of a parameter on an edge, else 0
    near_edge: Array  # an edge lies within a step
    rough: Array
    unsettled: Array  # its curvature would be different at the minimum
    # Kinks make its curvature depend on the step.
    kinked: Array = field(default_factory=lambda: np.zeros((1, 1), dtype=bool))
    # The function rises unequally on its two sides.
    lopsided: Array = field(default_factory=lambda: np.zeros((1, 1), dtype=bool))
    mismatch: str | None = None  # how derivatives disagreed with function values

    @classmethod
    def from_axes(cls, axes: Axes) -> "Findings":
        """From measurements along the coordinate axes."""
        lines = axes.lines
        direction = diagonals(lines.frame)
        return cls(
            noise=axes.noise,
            open_side=(axes.inward * axes.at_edge).reshape(lines.grid)
            * np.sign(direction).astype(int),
            near_edge=((axes.inward != 0) | (axes.side != 0)).reshape(lines.grid),
            rough=axes.rough.reshape(lines.grid),
            unsettled=axes.receding.reshape(lines.grid),
            kinked=axes.kinked.reshape(lines.grid),
            lopsided=lopsided_lines(axes).reshape(lines.grid),
        )

    @property
    def swamped(self) -> Array:
        """The noise is a noticeable part of one unit of log-likelihood."""
        return self.noise.excessive & (self.noise.floor > _SWAMPING)

    def with_modes(self, fit: Array, axes: Axes, stiffness: Array) -> "Findings":
        """Add what was seen along other directions of the given fits."""
        unsettled = self.unsettled.copy()
        receding = axes.receding.reshape(axes.lines.grid)
        unsettled[fit] |= chief_parameters(axes.lines.frame, receding, stiffness[fit])
        lopsided = np.broadcast_to(self.lopsided, unsettled.shape).copy()
        # A direction names many parameters, so it counts only if no axis has named the cause.
        uneven = lopsided_lines(axes).reshape(axes.lines.grid) & ~lopsided[fit].any(axis=1)[:, None]
        lopsided[fit] |= chief_parameters(axes.lines.frame, uneven, stiffness[fit])
        return replace(self, unsettled=unsettled, lopsided=lopsided)


@dataclass(frozen=True)
class Measurement:
    """The Hessian along the coordinate axes. `method` is the one that produced it."""

    estimate: Estimate
    findings: Findings
    method: str
    record: StepRecord | None = None
    # The relative error that measuring the whole function in another frame would not beat.
    attainable: float = 0.0

    @classmethod
    def along(cls, axes: Axes, estimate: Estimate, method: str) -> "Measurement":
        return cls(estimate, Findings.from_axes(axes), method, step_record(axes))

    @property
    def errors(self) -> ElementErrors:
        assert isinstance(self.estimate.errors, ElementErrors)
        return self.estimate.errors


def step_record(axes: Axes) -> StepRecord:
    """The plain second differences around each axis's window, from points already evaluated."""
    lines, window = axes.lines, axes.curvature
    level = window.top[:, None] + 3 - np.arange(_RECORDED_LEVELS)
    quotient, noise = curvature_sampler(lines.recalled(), lines.every, axes.side, axes.noise)(
        lines.every, level
    )
    step = np.ldexp(np.abs(diagonals(lines.frame)).reshape(-1, 1), level)
    size = np.abs(window.value)[:, None]
    used = level >= window.bottom[:, None]
    used &= level <= window.top[:, None]
    fields = (
        step,
        np.abs(quotient - window.value[:, None]) / size,
        noise / size,
        np.where(used, window.error[:, None] / size, np.nan),
    )
    return StepRecord(*(each.reshape(*lines.grid, -1) for each in fields))


def chief_parameters(directions: Array, chosen: Array, stiffness: Array) -> Array:
    """The parameters with a noticeable part in any of the chosen directions (fits, k, n)."""
    if not chosen.any():
        return np.zeros(stiffness.shape, dtype=bool)
    parts = np.abs(directions) * np.sqrt(stiffness)[:, None, :]
    return ((parts > _NOTICEABLE_PART * parts.max(axis=2, keepdims=True)) & chosen[..., None]).any(
        axis=1
    )
