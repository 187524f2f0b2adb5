"""The gradient in a preconditioner's basis, by plain differences that keep within the domain.

In that basis the curvature is near one in every direction, so one step size serves them all.
"""

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._linalg.quadratic_program import Polyhedron
from jaxcov._optimisation.objective import Objective

# Below these steps the rounding of the point itself, which is not measured, would show.
_MIN_FORWARD_STEP, _MIN_CENTRAL_STEP = 1e-5, 1e-4
_MAX_STEP = 0.25  # however great the noise, since the function need be no parabola further out
_SHRINK, _MAX_SHRINKS = 16, 6  # of the step, in a domain that is thinner than it


def measure_slope(
    objective: Objective, x: Array, value: float, basis: Array, faces: Polyhedron, central: bool
) -> Array | None:
    """Measure the slope (n,), from a little way inside any near face.

    The result is None if the differences meet an undeclared edge.
    """
    step = _choose_step(objective, value, central)
    for _ in range(_MAX_SHRINKS):
        if (shift := faces.clear_by(2 * step)) is not None:
            return _extrapolate_slope(objective, x, value, basis, shift, step, central)
        step /= _SHRINK
    return None


def measure_slope_from_inside(
    objective: Objective, x: Array, value: float, basis: Array, inward: Array
) -> Array | None:
    """Measure the slope beside an undeclared edge, which `inward` leaves by a unit length."""
    step = _choose_step(objective, value, central=True)
    for _ in range(_MAX_SHRINKS):
        slope = _extrapolate_slope(objective, x, value, basis, 2 * step * inward, step, True)
        if slope is not None:
            return slope
        step, inward = step / _SHRINK, 2 * inward
    return None


def _choose_step(objective: Objective, value: float, central: bool) -> float:
    """Balance truncation against noise, for derivatives of order one."""
    noise = objective.noise(value)
    if central:
        return float(np.clip(noise ** (1 / 3), _MIN_CENTRAL_STEP, _MAX_STEP))
    return float(np.clip(2 * noise**0.5, _MIN_FORWARD_STEP, _MAX_STEP))


def _extrapolate_slope(
    objective: Objective,
    x: Array,
    value: float,
    basis: Array,
    shift: Array,
    step: float,
    central: bool,
) -> Array | None:
    """Return the slope at `x`, from differences about the point `x + basis @ shift`."""
    known_value = None if shift.any() else value
    slope = _take_differences(objective, x + basis @ shift, known_value, basis, step, central)
    if np.isnan(slope).any():
        return None
    if central and shift.any():
        further = _take_differences(objective, x + 2 * basis @ shift, None, basis, step, True)
        if not np.isnan(further).any():
            return 2 * slope - further
    return slope - shift  # by the model's unit curvature


def _take_differences(
    objective: Objective, x: Array, value: float | None, basis: Array, step: float, central: bool
) -> Array:
    moves = step * basis.T
    if central:
        forward, backward = objective(np.vstack([x + moves, x - moves])).reshape(2, -1)
        return np.asarray((forward - backward) / (2 * step))
    centre = objective.at(x) if value is None else value
    return (objective(x + moves) - centre) / step - step / 2  # less the unit curvature's part
