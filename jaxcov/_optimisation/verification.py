"""Shows that a stationary point is a minimum, at little cost where the function is a plain bowl."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxcov._linalg.arrays import Array, irregular
from jaxcov._optimisation.descent import STALLED, Iterate, descend
from jaxcov._optimisation.escape import lower_point
from jaxcov._optimisation.objective import Objective

_STEP = 2.0**-8  # clear of rounding in a second difference, and short enough to be one-sided
_STEP_NOISES = 30  # times the root of the noise, which then changes a curvature by 0.3%
_LONGEST_STEP = 0.5
_BOWL = 1 / 3, 3  # curvatures within these show that the frame still describes the function
_FIRM = 1e-2  # an edge with a smaller multiplier may be holding nothing back
_SOFTEST = 1 / 64  # the least curvature from which a frame takes a length
_FEW = 7  # with no more directions, the whole matrix costs less than Lanczos's method
_UNLIKELY_PART = 0.05  # of the typical part of one direction in an irregular vector
_MOST_ROUNDS = 12


def verified_minimum(objective: Objective, here: Iterate, goal: float) -> tuple[Iterate, bool]:
    """The point that `descend` came to, or a lower one, and whether it is shown to be a minimum."""
    for _ in range(_MOST_ROUNDS):
        doubts = _doubts(objective, here)
        if doubts is None and here.is_stationary(objective):
            return here, True
        frame, soft = doubts or (here.frame, None)
        lower = None if soft is None else lower_point(objective, here, soft, goal)
        before, here = here, descend(objective, lower or replace(here, frame=frame), goal)
        if (
            lower is None
            and before.value - here.value < max(goal, STALLED / 2, objective.blur) ** 2
        ):
            return here, here.is_stationary(objective)
    return here, False


def _doubts(objective: Objective, here: Iterate) -> tuple[Array, Array] | None:
    """Unless the frame fits the curvature: a better one, and the soft directions as rows.

    Curvature is measured along the edges that hold the point, from a little way inside them.
    """
    frame = here.frame
    forces = here.pressed @ frame
    firm = forces[np.linalg.norm(forces, axis=1) > _FIRM]
    across, along = np.split(frame @ np.linalg.qr(firm.T, mode="complete")[0], [len(firm)], axis=1)
    step = float(np.clip(_STEP_NOISES * objective.noise(here.value) ** 0.5, _STEP, _LONGEST_STEP))
    if not along.size:
        return None
    if (shift := here.faces(objective).clear_by(3 * step)) is None:
        return frame, along.T
    x, moves = here.x + frame @ shift, step * along.T
    value = objective.at(x) if shift.any() else here.value

    def rises(points: Array) -> Array:
        return (objective(x + points) - value) / step**2

    alone = rises(moves)
    if len(moves) > _FEW and _is_bowl_by_lanczos(rises, moves, alone):
        return None
    first, second = np.triu_indices(len(moves))
    hessian = np.zeros((len(moves), len(moves)))
    hessian[first, second] = rises(moves[first] + moves[second]) - alone[first] - alone[second]
    if np.isnan(hessian).any():
        return frame, along.T
    values, vectors = np.linalg.eigh(hessian, UPLO="U")
    if _is_bowl(values):
        return None
    modes, lengths = along @ vectors, np.maximum(np.abs(values), _SOFTEST) ** -0.5
    return np.hstack([across, modes * lengths]), modes.T[values < _BOWL[0]]


def _is_bowl(curvatures: Array) -> bool:
    return bool(((curvatures > _BOWL[0]) & (curvatures < _BOWL[1])).all())


def _is_bowl_by_lanczos(rises: Callable[[Array], Array], moves: Array, alone: Array) -> bool:
    """From a few products with the Hessian, each at one evaluation a direction.

    The diagonal would not do: one downhill direction spread over many changes none of them much.
    A flat or downhill direction's part in the first vector is at most the product of the
    residuals' lengths over that of the Ritz values.
    """
    basis, products = np.empty((0, len(moves))), np.empty((0, len(moves)))
    vector, residuals = irregular(len(moves), 12), 1.0
    for _ in range(len(moves) // 2):  # by then the whole matrix would have cost no more
        basis = np.vstack([basis, vector / np.linalg.norm(vector)])
        own, *both = rises(basis[-1] @ moves + np.vstack([0 * moves[0], moves]))
        products = np.vstack([products, np.array(both) - own - alone])
        if np.isnan(products).any() or not _is_bowl(ritz := np.linalg.eigvalsh(basis @ products.T)):
            return False
        vector = products[-1] - products[-1] @ basis.T @ basis
        residuals *= float(np.linalg.norm(vector))
        if residuals / ritz.prod() < _UNLIKELY_PART / np.sqrt(len(moves)):
            return True
    return False
