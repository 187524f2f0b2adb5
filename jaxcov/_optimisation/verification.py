"""Shows that a stationary point is a minimum, at little cost where the function is plainly convex.

The test is of the reduced Hessian: the curvature along the edges that hold the point back.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array, Stream, irregular
from jaxcov._optimisation.descent import descend
from jaxcov._optimisation.escape import find_lower_point
from jaxcov._optimisation.iterate import Iterate, Preconditioner
from jaxcov._optimisation.objective import Objective
from jaxcov._plain.thresholds import STALLED

_MIN_STEP = 2.0**-8  # clear of rounding in a second difference, and short enough to be one-sided
_STEP_NOISES = 30  # times the root of the noise, which then changes a curvature by 0.3%
_MAX_STEP = 0.5  # however great the noise, since the function need be no parabola further out
_EXPECTED_CURVATURES = 1 / 3, 3  # within these, the preconditioner still describes the function
_MIN_MULTIPLIER = 1e-2  # an edge with a smaller one may be holding nothing back
_MIN_CURVATURE = 1 / 64  # the least from which a new basis takes a length
_MIN_LANCZOS_SIZE = 8  # with fewer directions, the whole matrix costs less than Lanczos's method
_UNLIKELY_PART = 0.05  # of the typical part of one direction in an irregular vector
_MAX_ROUNDS = 12  # each leaves one saddle or plateau


class _Doubt(NamedTuple):
    """A better preconditioner, and the `directions` (k, n) of low or unknown curvature.

    In a large model, `suspects` flags the coordinates (n,) that may be on a plateau.
    """

    preconditioner: Preconditioner
    directions: Array
    suspects: Array | None = None


def verify_minimum(objective: Objective, here: Iterate, goal: float) -> tuple[Iterate, bool]:
    """Return the end of a descent or a lower point, and whether that is shown to be a minimum."""
    negligible_fall = max(goal, STALLED / 2, objective.blur) ** 2
    for _ in range(_MAX_ROUNDS):
        check = _check_sparse_hessian if here.is_sparse else _check_reduced_hessian
        doubt = check(objective, here)
        if doubt is None and here.is_stationary(objective):
            return here, True
        before, lower = here, None
        if doubt is not None:
            lower = find_lower_point(objective, here, doubt.directions, goal, doubt.suspects)
            here = lower or replace(here, preconditioner=doubt.preconditioner)
        here = descend(objective, here, goal)
        if lower is None and before.value - here.value < negligible_fall:
            return here, here.is_stationary(objective)
    return here, False


def _check_sparse_hessian(objective: Objective, here: Iterate) -> _Doubt | None:
    """Return None if the reduced Hessian has a definite factor, and no coordinate is weak."""
    model = here.sparse
    if not model.is_near(here.x):
        model = model.remeasure(objective, here.x, here.value)
    rows = here.slanted_active
    held = np.abs(here.edge_force - rows.sum(axis=0)) * model.scales > _MIN_MULTIPLIER
    firm = rows[np.linalg.norm(rows * model.scales, axis=1) > _MIN_MULTIPLIER]
    directions, pivots = model.find_null_directions(held, firm)
    suspects = pivots | model.weak & ~held
    return _Doubt(model, directions, suspects) if suspects.any() else None


def _check_reduced_hessian(objective: Objective, here: Iterate) -> _Doubt | None:
    """Return None if its eigenvalues in the preconditioner's basis are all near one.

    It is measured from a little way inside the edges.
    """
    basis = here.dense.basis
    forces = here.active @ basis
    firm = forces[np.linalg.norm(forces, axis=1) > _MIN_MULTIPLIER]
    across, along = np.split(basis @ np.linalg.qr(firm.T, mode="complete")[0], [len(firm)], axis=1)
    step = float(np.clip(_STEP_NOISES * objective.noise(here.value) ** 0.5, _MIN_STEP, _MAX_STEP))
    if not along.size:
        return None
    if (shift := here.faces(objective).clear_by(3 * step)) is None:
        return _Doubt(here.dense, along.T)
    x, moves = here.x + basis @ shift, step * along.T
    value = objective.at(x) if shift.any() else here.value

    def measure_rises(points: Array) -> Array:
        return (objective(x + points) - value) / step**2

    alone = measure_rises(moves)
    if len(moves) >= _MIN_LANCZOS_SIZE and _is_expected_by_lanczos(measure_rises, moves, alone):
        return None
    first, second = np.triu_indices(len(moves))
    hessian = np.zeros((len(moves), len(moves)))
    together = measure_rises(moves[first] + moves[second])
    hessian[first, second] = together - alone[first] - alone[second]
    if np.isnan(hessian).any():
        return _Doubt(here.dense, along.T)
    values, vectors = np.linalg.eigh(hessian, UPLO="U")
    if _are_expected(values):
        return None
    modes, lengths = along @ vectors, np.maximum(np.abs(values), _MIN_CURVATURE) ** -0.5
    better = here.dense.with_basis(np.hstack([across, modes * lengths]))
    return _Doubt(better, modes.T[values < _EXPECTED_CURVATURES[0]])


def _are_expected(curvatures: Array) -> bool:
    low, high = _EXPECTED_CURVATURES
    return bool(((curvatures > low) & (curvatures < high)).all())


def _is_expected_by_lanczos(
    measure_rises: Callable[[Array], Array], moves: Array, alone: Array
) -> bool:
    """Test the eigenvalues by a few products with the Hessian, each at one call a direction.

    The diagonal would not do: one downhill direction spread over many changes none of them much.
    A flat or downhill direction's part in the first vector is at most the product of the
    residuals' lengths over that of the Ritz values. `alone` holds the rise for each of `moves`.
    """
    krylov, products = np.empty((0, len(moves))), np.empty((0, len(moves)))
    vector, residuals = irregular(len(moves), Stream.LANCZOS_START), 1.0
    for _ in range(len(moves) // 2):  # by then the whole matrix would have cost no more
        krylov = np.vstack([krylov, vector / np.linalg.norm(vector)])
        own, *together = measure_rises(krylov[-1] @ moves + np.vstack([0 * moves[0], moves]))
        products = np.vstack([products, np.array(together) - own - alone])
        if np.isnan(products).any():
            return False
        if not _are_expected(ritz := np.linalg.eigvalsh(krylov @ products.T)):
            return False
        vector = products[-1] - products[-1] @ krylov.T @ krylov
        residuals *= float(np.linalg.norm(vector))
        if residuals / ritz.prod() < _UNLIKELY_PART / np.sqrt(len(moves)):
            return True
    return False
