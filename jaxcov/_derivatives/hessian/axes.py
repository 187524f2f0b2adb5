"""The curvature and slope along each direction of a basis: the diagonal of the Hessian."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxcov._derivatives.ladder import Limit, best_window, curvature_sampler
from jaxcov._derivatives.lines import BasePoint, Lines
from jaxcov._derivatives.smoothness.classification import Kind, classify_lines
from jaxcov._derivatives.smoothness.measurements import (
    MAX_TOLERANCE,
    LineDerivatives,
    measure_by_class,
    measure_smooth,
)
from jaxcov._derivatives.survey import Noise, Scales, Survey, coordinate_basis, survey_lines
from jaxcov._linalg.arrays import Array
from jaxcov._thresholds import COVERAGE, NEAR_EDGE, RESOLVED, SIGNIFICANT

_STAND_IN = 1e3  # times its error: a scale at which an unresolved curvature is plainly small
_MAX_IMBALANCE = 1  # levels by which one step of a pair may have widened more than the other
_MIN_FALL = 5  # deviations of noise by which a value must be lower to count as downhill


@dataclass(frozen=True)
class Axes(LineDerivatives):
    """The derivatives along `lines`, with what they show of the edges and of the minimum."""

    lines: Lines
    inward: Array  # the open side, if an edge lies within a step, else 0
    at_edge: Array  # an edge at or very near the origin is active
    receding: Array  # the function levels off towards a minimum that is never reached
    quadratic_share: Array  # the part of the rise at the natural step that the curvature explains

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
            level = np.where(
                central & (error < tolerance * self.scale),
                np.minimum(top + shift, window.top),
                level,
            )
        if self.noise.excessive.any():
            # Noise widens a parabolic line far beyond the others. A pair halves both its steps
            # together, so one that is far too long would drive the other down into the noise.
            widening = (level - self.level).reshape(self.lines.grid).min(axis=1).clip(0)
            balanced = self.level + widening[self.lines.fit] + _MAX_IMBALANCE
            level = np.where(
                self.noise.excessive[self.lines.fit], level.clip(None, balanced), level
            )
        level = np.where(self.step_dependent, window.top, level)
        return np.where(np.isfinite(window.error), level, self.level)


def measure_coordinates(base: BasePoint, tolerance: float) -> Axes:
    """Measure along the coordinate axes, to a relative `tolerance` in each curvature."""
    basis, ceiling = coordinate_basis(base.origin)
    return measure_axes(Lines(base, basis), ceiling, tolerance)


def measure_axes(lines: Lines, ceiling: Array, tolerance: float) -> Axes:
    """Measure along any lines. `ceiling` is the highest level at which to seek their scales."""
    return measure_surveyed_axes(survey_lines(lines, ceiling), tolerance)


def measure_surveyed_axes(survey: Survey, tolerance: float, suspect: Array | bool = False) -> Axes:
    """Measure every line as if it were smooth, classify it, and measure it again if it is not.

    `suspect` lines are searched for breaks however well their extrapolation converges.
    """
    lines, scales, inward, touching, _ = survey
    tolerance = min(tolerance, MAX_TOLERANCE)
    found = measure_smooth(survey, tolerance)
    classes = classify_lines(survey, found.curvature, found.slope, suspect)
    if (classes.kind != Kind.SMOOTH).any() or (classes.noise.floor != survey.noise.floor).any():
        found = measure_by_class(survey, classes, tolerance)
    curvature, slope = found.curvature, found.slope
    at_edge = touching | _is_edge_active(lines, found.level, inward, curvature, slope)
    receding = find_receding_lines(lines, scales, found.noise, curvature, slope)
    return Axes(
        lines=lines,
        **vars(found),
        inward=inward,
        at_edge=at_edge,
        receding=receding & ~found.step_dependent,
        quadratic_share=(np.abs(curvature.value) + curvature.error) / scales.natural_curvature,
    )


def _is_edge_active(
    lines: Lines, level: Array, inward: Array, curvature: Limit, slope: Limit
) -> Array:
    """Whether the function falls through an edge very near, short of which an optimiser stopped."""
    near = np.ldexp(1.0, level - NEAR_EDGE)
    line = np.flatnonzero(inward * slope.value > np.abs(curvature.value) * near + slope.error)
    is_active = np.zeros(len(level), dtype=bool)
    is_active[line] = np.isnan(lines.rise(line, level[line] - NEAR_EDGE, -inward[line]))
    return is_active


def find_receding_lines(
    lines: Lines, scales: Scales, noise: Noise, curvature: Limit, slope: Limit
) -> Array:
    """The lines that are still downhill at three Newton steps, where a parabola would have risen.

    In a separated logistic regression the Newton step is a tiny part of a standard error, so
    its size alone would pass for convergence.
    """
    resolved = (np.abs(slope.value) > RESOLVED * slope.error) & (
        curvature.value > SIGNIFICANT * curvature.error
    )
    line = np.flatnonzero(scales.steep & resolved)
    steps = -3 * slope.value[line] / curvature.value[line]
    rise = lines.base.rise_along(lines.table, lines.fit[line], line, steps)
    receding = np.zeros(len(resolved), dtype=bool)
    receding[line] = rise < -_MIN_FALL * noise.floor[lines.fit[line]]
    return receding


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
