"""The gradient in a frame, by plain differences that keep within the domain."""

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.faces import Faces
from jaxcov._optimisation.objective import Objective

# The least steps. Below them the rounding of the point itself, which is not measured, would show.
_FORWARD_STEP, _CENTRAL_STEP = 1e-5, 1e-4
_LONGEST_STEP = 0.25
_SHRINK, _MOST_SHRINKS = 16, 6  # of the step, in a domain that is thinner than it


def measure_slope(
    objective: Objective, x: Array, value: float, frame: Array, faces: Faces, precise: bool
) -> Array | None:
    """Beside a face it is measured a little inside. None if that meets an undeclared edge."""
    step = _step(objective, value, precise)
    for _ in range(_MOST_SHRINKS):
        if (shift := faces.clear_by(2 * step)) is not None:
            return _carried_back(objective, x, value, frame, shift, step, precise)
        step /= _SHRINK
    return None


def slope_from_inside(
    objective: Objective, x: Array, value: float, frame: Array, inward: Array
) -> Array | None:
    """Beside an undeclared edge, which `inward` leaves by as much as a column of the frame."""
    step = _step(objective, value, True)
    for _ in range(_MOST_SHRINKS):
        shift = 2 * step * inward
        if (slope := _carried_back(objective, x, value, frame, shift, step, True)) is not None:
            return slope
        step, inward = step / _SHRINK, 2 * inward
    return None


def exact_slope(objective: Objective, x: Array, frame: Array) -> Array | None:
    """From the function's own gradient, if it has one and that is finite."""
    if objective.gradient is None:
        return None
    gradient = objective.gradient(x)
    if objective.spring is not None:
        gradient = gradient + objective.spring.stretch(x) @ objective.spring.rows
    return gradient @ frame if np.isfinite(gradient).all() else None


def _step(objective: Objective, value: float, precise: bool) -> float:
    noise = objective.noise(value)
    step = max(noise ** (1 / 3), _CENTRAL_STEP) if precise else max(2 * noise**0.5, _FORWARD_STEP)
    return float(min(step, _LONGEST_STEP))


def _carried_back(
    objective: Objective,
    x: Array,
    value: float,
    frame: Array,
    shift: Array,
    step: float,
    precise: bool,
) -> Array | None:
    """The slope at `x`, from differences about the point at `shift`."""
    slope = _differences(
        objective, x + frame @ shift, None if shift.any() else value, frame, step, precise
    )
    if np.isnan(slope).any():
        return None
    if precise and shift.any():
        further = _differences(objective, x + 2 * frame @ shift, None, frame, step, True)
        if not np.isnan(further).any():
            return 2 * slope - further
    return slope - shift  # by the model's unit curvature


def _differences(
    objective: Objective, x: Array, value: float | None, frame: Array, step: float, central: bool
) -> Array:
    moves = step * frame.T
    if central:
        forward, backward = objective(np.vstack([x + moves, x - moves])).reshape(2, -1)
        return np.asarray((forward - backward) / (2 * step))
    centre = objective.at(x) if value is None else value
    return (objective(x + moves) - centre) / step - step / 2  # less the unit curvature's part
