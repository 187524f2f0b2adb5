"""Nonlinear least squares: the fit, the scale of the residuals, and the covariance.

The optimiser measures lengths in standard errors, which depend on the residuals' scale. So a first
search comes near the minimum and finds a working scale. The covariance is computed at that scale,
and is then corrected to the final one.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcov._covariance.methods.gauss_newton import SparseJacobian, open_residuals, sum_of_squares
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.result.base import Diagnostic, Diagnostics
from jaxcov._covariance.result.covariance import Covariance, Criterion
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.jacobian import Seeds, single_step_jacobian
from jaxcov._derivatives.lines import BasePoint
from jaxcov._evaluation.checkpoint import CheckpointError
from jaxcov._evaluation.evaluator import Budget, Evaluator, OutOfCalls
from jaxcov._evaluation.memory import is_large
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._linalg.arrays import EPS, TINY, Array, irregular
from jaxcov._optimisation.descent import descend
from jaxcov._optimisation.minimum import (
    MIN_GOAL,
    Minimum,
    minimise,
    minimum_result,
    refine,
    unmeasured_result,
)
from jaxcov._optimisation.objective import Iterate, Objective
from jaxcov._optimisation.preconditioner import LocalModel, SparsePreconditioner
from jaxcov._problem.problem import Problem
from jaxcov._thresholds import COVERAGE, REPORTABLE

EXACT_FIT = (
    "The model fits the data to within rounding, so the residuals give no scale for the errors. "
    "Divide the residuals by their known errors, and pass absolute_sigma=True."
)
NO_DEGREES = (
    "leave no degrees of freedom to estimate their scale from. Add data, fix a parameter, or "
    "divide the residuals by their known errors and pass absolute_sigma=True."
)


def regression(problem: Problem, method: Method, absolute: bool, budget: Budget) -> Covariance:
    """Fit the residuals of `problem`. Unless they are `absolute`, their scale is estimated."""
    size = len(problem.free)
    with open_evaluator(problem, budget) as residuals:
        _require_degrees_of_freedom(residuals.value.size, size, absolute)
        near = _Approach(problem.origin[0], residuals.value[0])
        with contextlib.suppress(OutOfCalls):  # the best point so far is then reported
            if is_large(problem) and (sparse := SparseJacobian.find(BasePoint.of(residuals))):
                method = replace(method, jacobian=sparse)
                _descend_sparsely(residuals, sparse, near, absolute)
            else:
                _solve_by_trust_region(residuals, near, method.accuracy.rtol)
        only = np.zeros(1, dtype=int)
        count = count_observations(residuals, only, near.x[None], near.residuals[None]).item()
        if budget.exhausted:  # then the zeros could not be tested
            count = len(near.residuals)
        _require_degrees_of_freedom(count, size, absolute)
        working = near.deviation(None if absolute else count - size)
        try:
            with open_evaluator(sum_of_squares(problem, working).moved_to(near.x), budget) as total:
                minimum = _finish_minimum(BasePoint.of(total), method)
                result = minimum_result(minimum, method)
        except OutOfCalls:
            value = np.array([near.residuals @ near.residuals])
            best = replace(BasePoint.of(residuals), origins=near.x[None], values=value)
            result = unmeasured_result(best, method)
    result = replace(
        result,
        diagnostics=(*result.diagnostics, *note_zero_residuals(count, len(near.residuals))),
        _criterion=Criterion.of_least_squares(size, count, absolute),
    )
    if absolute or budget.exhausted or minimum.solution is None:
        return result
    return _rescale(result, minimum.solution, count, working)


def _require_degrees_of_freedom(count: int, size: int, absolute: bool) -> None:
    if not absolute and count <= size:
        raise ValueError(f"{count} residuals for {size} free parameters {NO_DEGREES}")


def scale_doubt(noise: Any, squares: Any) -> Any:
    """The relative error that noise in a sum of squares gives the residuals' deviation."""
    return COVERAGE * noise / (2 * np.where(squares > 0, squares, np.inf))


def _rescale(result: Covariance, solution: Solution, count: int, working: float) -> Covariance:
    """Put the residuals' variance r'r / (count - rank) in place of the working one."""
    degrees = count - (solution.pinned.size - int(solution.factorisation.nullity[0]))
    noise = 2 * working**2 * float(solution.findings.noise.floor[0])  # of the sum of squares
    doubt = float(scale_doubt(noise, result.value))
    factored = result._factored.scale_by(result.value / degrees / working**2)
    diagnostics = result.diagnostics
    if doubt > REPORTABLE or not result.value:
        diagnostics = (Diagnostic("inaccurate", EXACT_FIT, result.names), *diagnostics)
    errors = result.stderr_rel_error + doubt * (result.stderr_rel_error > 0)
    return replace(
        result,
        df_resid=float(degrees),
        stderr_rel_error=errors,
        diagnostics=diagnostics,
        _factored=factored,
    )


# The search, with the help of its residuals' Jacobian J (m, n).
#
# A dense problem is brought near its minimum by SciPy's trust-region solver. For a large sparse
# one, that solver's iterative steps would be slow, so J'J serves as the Hessian of the Newton
# descent.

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
class _Approach:
    """The best point so far, its `residuals` (m,), and the `lengths` (n,) of J's columns."""

    x: Array
    residuals: Array
    lengths: Array | None = None

    def deviation(self, degrees: int | None) -> float:
        """Return a working deviation of the residuals. With no `degrees` of freedom it is one."""
        own = 1.0 if degrees is None else np.sqrt(self.residuals @ self.residuals / degrees)
        size = 0.0 if self.lengths is None else np.abs(self.lengths * self.x).max()
        return float(max(own, _MIN_SCALE * size, _MIN_DEVIATION))


def _finish_minimum(start: BasePoint, method: Method) -> Minimum:
    """Converge from an approach, and go on where that stalled, as on a slanted edge or a plateau.

    `start` is a point of a `sum_of_squares`.
    """
    if method.jacobian is None:
        return refine(start, method, max(method.accuracy.rtol, MIN_GOAL))
    with _open_preconditioner(start, method.jacobian) as preconditioner:
        return minimise(start, method, preconditioner=preconditioner)


@contextlib.contextmanager
def _open_preconditioner(
    start: BasePoint, sparse: SparseJacobian
) -> Iterator[SparsePreconditioner]:
    def measure_model(base: BasePoint, examine: bool) -> LocalModel:
        moved = residuals.moved_to(base.origin)
        estimate = sparse.sketch(moved)
        return LocalModel(estimate, sparse.examine(base, moved)[0] if examine else None)

    with open_residuals(start) as residuals:
        yield SparsePreconditioner.of(start, measure_model(start, False), measure_model)


def _descend_sparsely(
    residuals: Evaluator, sparse: SparseJacobian, best: _Approach, absolute: bool
) -> None:
    """Improve `best` in passes, each at the deviation that the one before has left."""
    degrees = None if absolute else len(best.residuals) - len(best.x)
    for _ in range(_MAX_PASSES):
        deviation = best.deviation(degrees)
        squares = sum_of_squares(residuals.problem, deviation).moved_to(best.x)
        with (
            open_evaluator(squares, residuals.budget) as total,
            _open_preconditioner(start := BasePoint.of(total), sparse) as model,
        ):
            here = descend(Objective(start), Iterate.at(best.x, start.value[0], model), _ROUGH_GOAL)
        best.x, best.lengths = here.x, deviation / here.sparse.scales
        # At the cap there is no call for the residuals, but their sum of squares is known.
        best.residuals = best.residuals * np.sqrt(here.value / max(start.value[0], TINY))
        best.residuals = residuals.at(here.x[None])[0]
        if best.deviation(degrees) > deviation / _MAX_RESCALING:
            break


def _solve_by_trust_region(evaluator: Evaluator, best: _Approach, tolerance: float) -> None:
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


def _choose_steps(best: _Approach, x: Array) -> Array:
    """Return steps (n,) that are exact when added to `x`."""
    sizes, (shortest, longest) = np.abs(x), _STEP_RANGE
    if best.lengths is None:
        steps = longest * np.where(sizes > 0, sizes, 1)
    else:
        natural = _STEP * np.linalg.norm(best.residuals) / best.lengths.clip(TINY)
        steps = np.clip(natural, shortest * sizes + TINY, longest * np.maximum(sizes, 1))
    return np.asarray((x + steps) - x)


# Residuals that are zero whatever the parameters, as under a weight of zero.
#
# They carry no information, so they must not count in the degrees of freedom. A residual that is
# zero only around the minimum does count: a hinge that is not reached, or the far tail of a peak
# that has underflowed. To tell the two apart, the parameters are scaled by ever larger factors,
# and their signs are changed.

# The first shows an exact fit. A factor beyond `_MIN_FAR_FACTOR` is tried only if the one before it
# moved some residual, since a model may be slow or fail far from its estimates.
_FACTORS = (1.01, 2.0, 16.0, 256.0, 65536.0)
_MIN_FAR_FACTOR = 16.0


def count_observations(
    residuals: Evaluator, fits: Array, x: Array, values: Array | None = None
) -> Array:
    """For each of `fits`, the number of its residuals that are not always zero.

    `x` (fits, n_free) holds their minima, and `values` the residuals there if those are known. No
    call is made for a fit unless one of them is exactly zero, both there and at the start.
    """
    zero = residuals.value[fits] == 0
    if values is not None:
        zero &= values == 0
    goes_on = zero.any(axis=1)
    for factor in _FACTORS:
        before = zero.sum(axis=1)
        for points in _scaled_points(x, factor):
            rows = np.flatnonzero(goes_on & zero.any(axis=1))
            inside = residuals.problem.domain.of_fits(fits[rows]).clip(points[rows], x[rows])
            zero[rows] &= ~(np.abs(_values_or_nan(residuals, fits[rows], inside)) > 0)
        goes_on &= (factor < _MIN_FAR_FACTOR) | (zero.sum(axis=1) < before)
    return np.asarray((~zero).sum(axis=1))


def note_zero_residuals(count: int, total: int) -> Diagnostics:
    """A note, unless all `total` residuals count."""
    if count == total:
        return ()
    zeros = total - count
    message = (
        f"{zeros:,} of the {total:,} residuals {'is' if zeros == 1 else 'are'} zero whatever the "
        f"parameters, as under a weight of zero. Only the other {count:,} count as observations, "
        "and in the degrees of freedom."
    )
    return (Diagnostic("zero_residuals", message, serious=False),)


def _scaled_points(x: Array, factor: float) -> Iterator[Array]:
    """Points whose coordinates are those of `x`, each multiplied or divided by about `factor`."""
    mixed = irregular(x.shape[1])
    for exponents in (np.abs(mixed), -np.abs(mixed), mixed, -mixed):
        ratios = factor ** (exponents / 1.5)  # the sizes of `mixed` lie between 1 and 2
        yield np.where(x == 0, np.log(ratios), x * ratios)
    if factor > _FACTORS[0]:  # then with other signs too, which differ from one factor to the next
        signed = factor / 2 * x * np.roll(mixed, _FACTORS.index(factor) - 1)
        yield from (signed, -signed)


def _values_or_nan(residuals: Evaluator, fits: Array, points: Array) -> Array | float:
    """NaN if the calls have run out, or if the model fails at a point that no fit would visit."""
    try:
        return residuals.at_or_nan(points, fits) if fits.size else np.nan
    except (LookupError, RuntimeError, AssertionError):
        return np.nan
