"""How unequally the function rises on the two sides of a line, from points already evaluated.

In standard errors t along the line, the rise is t^2 / 2 + a t^3 / 6. To first order in a, both
ends of an interval of two standard errors move the same way, by a / 3 of its half-width.
"""

import numpy as np

from jaxcov._derivatives.differences.ladder import RESOLVED
from jaxcov._derivatives.hessian.axes import Axes
from jaxcov._linalg.arrays import Array

_REACH = 2  # standard errors: the half-width of the usual interval
_NOTICEABLE = 0.15  # of that half-width: as for a count under 20, or a deviation from under 60
_LEVELS = np.arange(1, -5, -1)  # about a line's own scale, widest first: the rungs that it may have


def lopsided_lines(axes: Axes) -> Array:
    """The smooth lines along which the usual interval is noticeably off centre."""
    lines, slope, curvature = axes.lines.recalled(), axes.slope, axes.curvature
    level = axes.level + _LEVELS[:, None]
    forward, backward = lines.both(lines.every, level)
    step = np.ldexp(1.0, level)
    length = step * np.sqrt(np.fmax(curvature.value, 0))
    cubic = np.abs((forward - backward) / 2 - slope.value * step)
    noise = axes.noise.at(lines.fit, np.fmax(np.abs(forward), np.abs(backward)))
    surely = cubic - RESOLVED * (noise + slope.error * step)
    usable = np.isfinite(cubic) & (length > 0) & (length <= _REACH)
    off_centre = usable & (_REACH * surely > _NOTICEABLE * length**3)
    return np.asarray(off_centre[usable.argmax(axis=0), lines.every] & ~axes.kinked)
