"""How unequally the function rises on the two sides of a line, from points already evaluated.

In standard errors t along the line, the rise is t^2 / 2 + a t^3 / 6. To first order in a, both
ends of an interval of two standard errors move the same way, by a / 3 of its half-width.
"""

from typing import Any

import numpy as np

from jaxcov._derivatives.differences.ladder import RESOLVED, Limit
from jaxcov._derivatives.hessian.axes import Axes
from jaxcov._linalg.arrays import Array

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
