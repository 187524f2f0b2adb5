"""The curvature and slope along each direction of a basis: the diagonal of the Hessian."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcov._derivatives.ladder import Limit, best_window, curvature_sampler
from jaxcov._derivatives.lines import BasePoint, Lines
from jaxcov._derivatives.smoothness.measurements import LineDerivatives, measure_lines
from jaxcov._derivatives.survey import Survey, coordinate_basis, survey_lines
from jaxcov._linalg.arrays import Array
from jaxcov._thresholds import COVERAGE, NEAR_EDGE, RESOLVED, SIGNIFICANT

_STAND_IN = 1e3  # times its error: a scale at which an unresolved curvature is plainly small
_MAX_IMBALANCE = 1  # levels by which one step of a pair may have widened more than the other


@dataclass(frozen=True)
class Axes(LineDerivatives):
    """The derivatives along `lines`, with what they show of the edges and of the minimum."""

    lines: Lines
    inward: Array  # the open side, if an edge lies within a step, else 0
    at_edge: Array  # an edge at or very near the origin is active
    receding: Array  # the function levels off towards a minimum that is never reached
    quadratic_share: Array  # the part of the rise at the natural step that the curvature explains

    @classmethod
    def of(cls, survey: Survey, found: LineDerivatives) -> "Axes":
        """Add to the derivatives what a few more values show, where they give cause."""
        largest = np.abs(found.curvature.value) + found.curvature.error
        return cls(
            **vars(found),
            lines=survey.lines,
            inward=survey.inward,
            at_edge=survey.touching | _is_edge_active(survey, found),
            receding=_is_receding(survey, found) & ~found.step_dependent,
            quadratic_share=largest / survey.scales.natural_curvature,
        )

    @property
    def scale(self) -> Array:
        """The size of the curvature, or a stand-in where it cannot be told from zero."""
        size, error = np.abs(self.curvature.value), self.curvature.error
        stand_in = np.fmax(
            self.lines.unit_curvature(self.level), np.nan_to_num(_STAND_IN * error, posinf=0)
        )
        is_known = (size > RESOLVED * error) | self.step_dependent & (size > 0)
        return np.where(is_known, size, stand_in)

    def pair_noise(self, first: Array, second: Array, rise: Array) -> Array:
        """The noise in a value that lies `rise` above the origin's, in the plane of two lines."""
        noise, share = self.noise.at(self.lines.fit[first], rise), self.noise_share
        return noise * np.maximum(share[first], share[second])

    def pair_levels(self, tolerance: float) -> Array:
        """Where each line's pairs begin: the widest three steps that should meet the tolerance.

        Failing that, they begin with the widest steps that served the line itself.
        """
        window, central = self.curvature, self.side == 0
        sample = curvature_sampler(self.lines, self.lines.every, self.side, self.noise)
        top = window.bottom + 2
        values, noise = sample(self.lines.every, top[:, None] - np.arange(3))
        three = best_window(values.T, noise.T, np.where(central, 4.0, 2.0), top, self.scale)
        level = np.minimum(window.top, window.bottom + np.where(central, 3, 4))
        # Doubling three steps multiplies their truncation by 16, and divides their noise by 4.
        for shift in (-1, 0, 1):
            error = three.truncation * 16.0**shift + COVERAGE * three.noise / 4.0**shift
            meets_tolerance = central & (error < tolerance * self.scale)
            level = np.where(meets_tolerance, np.minimum(top + shift, window.top), level)
        if (is_noisy := self.noise.excessive[self.lines.fit]).any():
            # Noise widens a parabolic line far beyond the others. A pair halves both its steps
            # together, so one that is far too long would drive the other down into the noise.
            widening = (level - self.level).reshape(self.lines.grid).min(axis=1).clip(0)
            balanced = self.level + widening[self.lines.fit] + _MAX_IMBALANCE
            level = np.where(is_noisy, level.clip(None, balanced), level)
        level = np.where(self.step_dependent, window.top, level)
        return np.where(np.isfinite(window.error), level, self.level)


def measure_coordinates(base: BasePoint, tolerance: float) -> Axes:
    """Measure along the coordinate axes, to a relative `tolerance` in each curvature."""
    basis, ceiling = coordinate_basis(base.origin)
    return measure_axes(Lines(base, basis), ceiling, tolerance)


def measure_axes(lines: Lines, ceiling: Array, tolerance: float) -> Axes:
    """Measure along any lines. `ceiling` is the highest level at which to seek their scales."""
    survey = survey_lines(lines, ceiling)
    return Axes.of(survey, measure_lines(survey, tolerance))


def _is_edge_active(survey: Survey, found: LineDerivatives) -> Array:
    """Whether the function falls through an edge very near, short of which an optimiser stopped."""
    inward, slope, near = survey.inward, found.slope, found.level - NEAR_EDGE
    is_active = inward * slope.value > np.ldexp(np.abs(found.curvature.value), near) + slope.error
    line = np.flatnonzero(is_active)
    is_active[line] = np.isnan(survey.lines.rise(line, near[line], -inward[line]))
    return is_active


def _is_receding(survey: Survey, found: LineDerivatives) -> Array:
    """The lines that are still downhill at three Newton steps, where a parabola would have risen.

    In a separated logistic regression the Newton step is a tiny part of a standard error, so
    its size alone would pass for convergence.
    """
    lines, curvature, slope = survey.lines, found.curvature, found.slope
    recedes = survey.scales.steep & (np.abs(slope.value) > RESOLVED * slope.error)
    recedes &= curvature.value > SIGNIFICANT * curvature.error
    line = np.flatnonzero(recedes)
    rise = lines.rise_at(line, -3 * slope.value[line, None] / curvature.value[line, None])[:, 0]
    recedes[line] = rise < -RESOLVED * found.noise.floor[lines.fit[line]]
    return recedes


# How unequally the function rises on the two sides of a line, from points already evaluated.
#
# In standard errors t along the line, the rise is t^2 / 2 + a t^3 / 6. To first order in a, both
# ends of an interval of two standard errors move the same way, by a / 3 of its half-width.

_REACH = 2  # standard errors: the half-width of the usual interval
_NOTICEABLE = 0.15  # of that half-width: as for a count under 20, or a deviation from under 60
_LEVELS = np.arange(1, -5, -1)  # about a line's own scale, widest first: the steps it may have had


def find_lopsided_lines(axes: Axes) -> Array:
    """The smooth lines along which the usual interval is noticeably off centre."""
    lines, level = axes.lines.recalled(), axes.level + _LEVELS[:, None]
    forward, backward = lines.both(lines.every, level)
    noise = axes.noise.at(lines.fit, np.fmax(np.abs(forward), np.abs(backward)))
    step = np.ldexp(1.0, level)
    found = is_lopsided(forward, backward, noise, step, axes.slope, axes.curvature)
    return np.asarray(found & ~axes.step_dependent)


def is_lopsided(
    forward: Any, backward: Any, noise: Any, step: Any, slope: Limit, curvature: Limit
) -> Any:
    """Judge m lines at the widest of k steps that is within reach.

    The rises, their noise and the steps are (k, m), widest first, in NumPy or JAX.
    """
    xp = forward.__array_namespace__()
    length = step * xp.sqrt(xp.fmax(curvature.value, 0))
    cubic = xp.abs((forward - backward) / 2 - slope.value * step)
    least_cubic = cubic - RESOLVED * (noise + slope.error * step)
    usable = xp.isfinite(cubic) & (length > 0) & (length <= _REACH)
    widest = usable & (xp.cumsum(usable, axis=0) == 1)
    return xp.any(widest & (_REACH * least_cubic > _NOTICEABLE * length**3), axis=0)
