"""Minimises a sum of squares with the help of its residuals' Jacobian J (m, n).

A dense problem is brought near its minimum by SciPy's trust-region solver. For a large sparse one,
that solver's iterative steps would be slow, so J'J serves as the Hessian of the Newton descent.
"""

import contextlib
from dataclasses import dataclass, replace

import numpy as np

from jaxcov._covariance.methods.gauss_newton import open_residuals, sum_of_squares
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.methods.normal_equations import SparseJacobian
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.jacobian import Seeds, single_step_jacobian
from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._evaluation.checkpoint import CheckpointError
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.memory import is_large
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._linalg.arrays import EPS, TINY, Array
from jaxcov._optimisation.descent import descend
from jaxcov._optimisation.iterate import Iterate
from jaxcov._optimisation.minimum import MIN_GOAL, Minimum, minimise, refine
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.sparse_preconditioner import LocalModel, SparsePreconditioner

_STEP = 1e-4  # of the move that changes the residuals by their own size
_STEP_RANGE = 1e-10, 1e-5  # of the parameter's size: clear of its rounding, and of any bend
_MAX_STEPS = 5000  # a long curved valley takes some hundreds
_MAX_FAILURES = 30  # trials in a row; each quarters the trust region, which is then below rounding
_MIN_SCALE = 100 * EPS  # of the model's size: the working deviation of a fit that is exact
_MIN_DEVIATION = 1e-100  # its square and that square's inverse are still floats
_ROUGH_GOAL = 0.1  # standard errors from the minimum, where the residuals' scale has settled
_MAX_RESCALING = 10  # a deviation that falls by more leaves the last search far short of that goal
_MAX_PASSES = 16  # each divides the deviation by that much, so these reach the rounding


@dataclass
class Approach:
    """The best point so far, its `residuals` (m,), and the `lengths` (n,) of J's columns."""

    x: Array
    residuals: Array
    lengths: Array | None = None
    jacobian: SparseJacobian | None = None  # if it is sparse

    def deviation(self, degrees: int | None) -> float:
        """Return a working deviation of the residuals. With no `degrees` of freedom it is one."""
        own = 1.0 if degrees is None else np.sqrt(self.residuals @ self.residuals / degrees)
        size = 0.0 if self.lengths is None else np.abs(self.lengths * self.x).max()
        return float(max(own, _MIN_SCALE * size, _MIN_DEVIATION))


def approach_minimum(residuals: Evaluator, tolerance: float, absolute: bool) -> Approach:
    """Come near the minimum from the evaluator's origin. At the cap, the best point comes back."""
    best = Approach(residuals.problem.origin[0], residuals.value[0])
    with contextlib.suppress(OutOfCalls):
        if is_large(residuals.problem) and (sparse := SparseJacobian.find(BasePoint.of(residuals))):
            _descend_sparsely(residuals, sparse, best, absolute)
            return replace(best, jacobian=sparse)
        _solve_by_trust_region(residuals, best, tolerance)
    return best


def finish_minimum(start: BasePoint, method: Method) -> Minimum:
    """Converge from an approach, and go on where that stalled, as on a slanted edge or a plateau.

    `start` is a point of a `sum_of_squares`.
    """
    if method.jacobian is None:
        return refine(start, method, max(method.accuracy.rtol, MIN_GOAL))
    with open_residuals(start) as residuals:
        preconditioner = _precondition_by_jacobian(start, residuals, method.jacobian)
        return minimise(start, method, preconditioner=preconditioner)


def _precondition_by_jacobian(
    start: BasePoint, residuals: BasePoint, sparse: SparseJacobian
) -> SparsePreconditioner:
    def measure_model(base: BasePoint, examine: bool) -> LocalModel:
        moved = residuals.moved_to(base.origin)
        estimate = sparse.sketch(moved)
        return LocalModel.of(estimate, sparse.examine(base, moved)[0] if examine else None)

    return SparsePreconditioner.of(start, measure_model(start, False), measure_model)


def _descend_sparsely(
    residuals: Evaluator, sparse: SparseJacobian, best: Approach, absolute: bool
) -> None:
    """Improve `best` in passes, each at the deviation that the one before has left."""
    degrees = None if absolute else len(best.residuals) - len(best.x)
    for _ in range(_MAX_PASSES):
        deviation = best.deviation(degrees)
        squares = sum_of_squares(residuals.problem, deviation).moved_to(best.x)
        with (
            open_evaluator(squares, residuals.budget) as total,
            open_residuals(start := BasePoint.of(total)) as own,
        ):
            here = Iterate.at(best.x, start.value[0], _precondition_by_jacobian(start, own, sparse))
            here = descend(Objective(start), here, _ROUGH_GOAL)
        best.x, best.lengths = here.x, deviation / here.sparse.scales
        # At the cap there is no call for the residuals, but their sum of squares is known.
        best.residuals = best.residuals * np.sqrt(here.value / max(start.value[0], TINY))
        best.residuals = residuals.at(here.x[None])[0]
        if best.deviation(degrees) > deviation / _MAX_RESCALING:
            break


def _solve_by_trust_region(evaluator: Evaluator, best: Approach, tolerance: float) -> None:
    """Improve `best` by SciPy's solver, with each Jacobian from one batch of calls."""
    from scipy.optimize import least_squares

    failures = 0

    def residuals(x: Array) -> Array:
        nonlocal failures
        found = evaluator.at(x[None])[0]
        if found @ found < best.residuals @ best.residuals:
            best.x, best.residuals, failures = x.copy(), found, 0
        elif (failures := failures + 1) > _MAX_FAILURES:
            raise ValueError("the trust region has shrunk into the noise")
        return np.asarray(found)

    def jacobian(x: Array) -> Array:
        values = best.residuals[None] if (x == best.x).all() else evaluator.at(x[None])
        base = replace(BasePoint.of(evaluator), origins=x[None], values=values)
        seeds = Seeds(_choose_steps(best, x), np.arange(len(x)))
        slopes = np.nan_to_num(single_step_jacobian(base, seeds))
        best.lengths = np.linalg.norm(slopes, axis=0)
        return np.asarray(slopes)

    try:
        least_squares(
            residuals,
            best.x,
            jacobian,
            (evaluator.problem.lower, evaluator.problem.upper),
            ftol=max(tolerance**2 / best.residuals.size, EPS),
            xtol=EPS,
            gtol=None,
            x_scale="jac",
            max_nfev=_MAX_STEPS,
        )
    except CheckpointError:
        raise
    except ValueError:
        pass  # SciPy too raises it, if its nudge off a bound leaves the domain, or on overflow


def _choose_steps(best: Approach, x: Array) -> Array:
    """Return steps (n,) that are exact when added to `x`."""
    sizes, (shortest, longest) = np.abs(x), _STEP_RANGE
    if best.lengths is None:
        steps = longest * np.where(sizes > 0, sizes, 1)
    else:
        natural = _STEP * np.linalg.norm(best.residuals) / best.lengths.clip(TINY)
        steps = np.clip(natural, shortest * sizes + TINY, longest * np.maximum(sizes, 1))
    return np.asarray((x + steps) - x)
