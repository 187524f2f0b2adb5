"""The one path from a point to its covariance.

    measure -> factorise -> refine -> hold -> diagnose -> report

A single fit takes this path, and so do the fits of a batch that the plain pass has left. A large
sum of terms has its own chart, from `in_best_chart`, and its own factor, from `_factorise`.
"""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from jaxcov._covariance.dense_factorisation import (
    EigenFactorisation,
    factorise_by_cholesky,
)
from jaxcov._covariance.measurement import Measurement
from jaxcov._covariance.methods.method import TABLE, VALUE_METHODS, Method
from jaxcov._covariance.polish import (
    allow_for_bending,
    check_soft_modes,
    check_soft_pivots,
    may_be_beside_ridge,
    polish_soft_subspace,
)
from jaxcov._covariance.report import describe_point, report, report_hessian
from jaxcov._covariance.result.covariance import Covariance, Hessian
from jaxcov._covariance.solution import Factorisation, Solution, hold
from jaxcov._covariance.sparse_factorisation import TriangularFactorisation, UnitHessian
from jaxcov._derivatives.lines import BasePoint
from jaxcov._derivatives.smoothness.interpolation import around_singularity
from jaxcov._derivatives.sparsity.hessian import SparseEstimate
from jaxcov._derivatives.sparsity.terms import PivotsFailed, require_dense_route
from jaxcov._evaluation.evaluator import Budget, Evaluator, OutOfCalls
from jaxcov._evaluation.memory import host_budget, is_huge, is_large, require_matrices
from jaxcov._evaluation.routes import may_have_terms, open_evaluator
from jaxcov._linalg.arrays import Array
from jaxcov._problem.chart import find_nearly_active
from jaxcov._problem.problem import Problem, in_releasable_chart, with_new_chart

_LARGE_RTOL = 1e-6  # unless rtol asks for more, no further digit is worth so many eigenvectors
_SPARSE_RTOL = 1e-4  # the same for polishing a sparse factor, whose bound is far above its error
_RIDGE_RTOL = 1e-9  # of the measurements that decide whether a small curvature is real
_POOR = 1e-8  # a larger error than this is worth four calls to look for its cause
_PARAMETER_BYTES = 5000  # for the differences of each parameter and of a few pairs

_T = TypeVar("_T")

# Looks for slanted edges at the point that the user did not declare. If it finds any, it returns
# the problem with those edges as constraints.
EdgeLocator = Callable[[BasePoint, Solution], Problem | None]


def covariance_of(
    problem: Problem,
    method: Method,
    locate_edges: EdgeLocator | None = None,
    budget: Budget | None = None,
) -> Covariance:
    """Compute the covariance of one fit at the problem's own point."""
    require_memory(problem, method)
    with open_evaluator(problem, budget) as evaluator:
        return in_best_chart(
            evaluator, method, lambda own: covariance_at(BasePoint.of(own), method, locate_edges)
        )


def in_best_chart(evaluator: Evaluator, method: Method, work: Callable[[Evaluator], _T]) -> _T:
    """Do `work` with pivots for the long equalities, and in the usual chart if the terms fail.

    For a large sum of terms, released pivots take fewer calls than trades, and add no fill. A kink
    in a pivot, or downward curvature across the equalities, may show only once a search has ended.
    The work then goes on from there.
    """
    problem = evaluator.problem
    may_be_sparse = method.spec.can_be_sparse and is_large(problem) and may_have_terms(evaluator)
    if may_be_sparse and (pivoted := in_releasable_chart(problem)):
        try:
            with open_evaluator(pivoted, evaluator.budget) as own:
                return work(own)
        except OutOfCalls:
            pass  # `work` reports that
        except PivotsFailed as failure:
            if failure.reached is not None:
                moved = problem.moved_to(problem.start_coordinates(failure.reached, "params"))
                with (
                    contextlib.suppress(OutOfCalls),
                    open_evaluator(moved, evaluator.budget) as own,
                ):
                    return work(own)
    return work(evaluator)


def covariance_at(
    base: BasePoint, method: Method, locate_edges: EdgeLocator | None = None
) -> Covariance:
    """Compute the covariance of one fit at `base`."""
    return conclude(base, solve(base, method), method, locate_edges)


def hessian_at(base: BasePoint, method: Method) -> Hessian:
    """Compute the Hessian of one fit, at a point that need not be a minimum."""
    measurement = method.measure(base)
    if (refine := TABLE[measurement.method].refine_hessian) is not None:
        measurement = refine(base, measurement, method.accuracy)
    return report_hessian(base, replace(measurement, estimate=measurement.dense), method.accuracy)


def require_memory(problem: Problem, method: Method) -> None:
    """Refuse at once what would not fit in memory even if its terms turned out to be sparse."""
    fits, size = problem.origin.shape
    may_be_sparse = method.spec.can_be_sparse and fits == 1 and is_large(problem)
    if not may_be_sparse or size * _PARAMETER_BYTES > host_budget(problem):
        require_matrices(problem)


def solve(base: BasePoint, method: Method, dense: bool = False) -> Solution:
    """Measure the Hessian and invert it. With `dense`, the factorisation will have modes.

    A poor result may be due to a 0/0 at the very point. It is then measured again from beside it.
    """
    solution = _solve_once(base, method, dense)
    findings, factorisation = solution.findings, solution.factorisation
    if method.name not in VALUE_METHODS or not isinstance(factorisation, EigenFactorisation):
        return solution
    is_good = factorisation.rel_error < max(method.accuracy.rtol, _POOR)
    is_good &= factorisation.identified & ~findings.no_curvature
    if not (suspects := np.flatnonzero(~is_good.all(axis=1))).size:
        return solution
    measurement = solution.measurement
    lengths = np.fmin(np.abs(measurement.steps), measurement.diagonal**-0.5) * ~findings.near_edge
    if (found := around_singularity(base, lengths, suspects, findings.noise)) is None:
        return solution
    again = _solve_once(found[0], method, dense)
    # The function itself is as noisy as before, which matters to a search and to its value.
    noise = again.findings.noise.at_least(found[1])
    return replace(again, findings=replace(again.findings, noise=noise))


def _solve_once(base: BasePoint, method: Method, dense: bool) -> Solution:
    measurement = method.measure(base)
    base = replace(base, known_noise=measurement.findings.noise.floor)
    solution = _factorise(base, measurement, method, dense)
    if (refine := TABLE[measurement.method].refine) is not None:
        solution = refine(base, solution, method.accuracy)
    solution = hold(solution)
    return replace(solution, factorisation=allow_for_bending(base, solution.factorisation))


def conclude(
    base: BasePoint, solution: Solution, method: Method, locate_edges: EdgeLocator | None = None
) -> Covariance:
    """Report one fit's solution, or in a corner of its domain, a new one."""
    corner = find_corner(base, solution, locate_edges)
    if corner is None:
        return report(base, solution, method.accuracy)
    with open_evaluator(corner, base.evaluator.budget) as evaluator:
        return covariance_in_corner(base, BasePoint.of(evaluator), method)


def find_corner(
    base: BasePoint, solution: Solution, locate_edges: EdgeLocator | None
) -> Problem | None:
    """Return the problem in new coordinates, if the point is on slanted edges.

    There a parameter may be unable to move by itself. So the distances from those edges become
    coordinates, each of which can move inwards.
    """
    problem, point = base.evaluator.problem, base.origin[0]
    if locate_edges is not None and (declared := locate_edges(base, solution)) is not None:
        return with_new_chart(declared)
    if find_nearly_active(problem.domain.normals, problem.domain.offsets, point).size:
        return with_new_chart(problem.moved_to(point))
    return None


def covariance_in_corner(base: BasePoint, inside: BasePoint, method: Method) -> Covariance:
    """Compute the covariance at `inside`, the point of `base` in the coordinates of its corner."""
    result = report(inside, solve(inside, method), method.accuracy)
    return replace(result, **describe_point(base))


def _factorise(base: BasePoint, measurement: Measurement, method: Method, dense: bool) -> Solution:
    """Take the cheapest factorisation that can be trusted, and test its softest curvature."""
    findings = measurement.findings
    found: tuple[Factorisation, Array] | None = None
    problem = base.evaluator.problem
    if isinstance(measurement.estimate, SparseEstimate) and is_large(problem) and not dense:
        found = _factorise_sparse(base, measurement, method)
    if found is None:
        measurement = replace(measurement, estimate=measurement.dense)
        found = _factorise_dense(base, measurement, method)
    factorisation, curvature_drifts = found
    findings = replace(findings, curvature_drifts=findings.curvature_drifts | curvature_drifts)
    return Solution(measurement, factorisation, findings, np.zeros_like(findings.curvature_drifts))


def _factorise_dense(
    base: BasePoint, measurement: Measurement, method: Method
) -> tuple[Factorisation, Array]:
    """Use a Cholesky factor if it meets the tolerance with no doubt, and otherwise eigenvectors."""
    estimate, findings = measurement.dense, measurement.findings
    if measurement.factorisation is not None:
        return measurement.factorisation, findings.curvature_drifts
    smooth = not (findings.step_dependent | findings.no_curvature).any()
    if smooth and not TABLE[measurement.method].needs_eigenvectors:
        found = factorise_by_cholesky(estimate, measurement.diagonal)
        if found is not None and found.rel_error.max() <= method.accuracy.rtol:
            root = found.eigen.vectors[0] * estimate.scale.T
            if not may_be_beside_ridge(measurement, lambda columns: root @ (root.T @ columns)):
                return found, findings.curvature_drifts
    modal = EigenFactorisation.of(estimate, measurement.diagonal)
    return check_soft_modes(base, measurement, modal)


def _factorise_sparse(
    base: BasePoint, measurement: Measurement, method: Method
) -> tuple[Factorisation, Array] | None:
    """Return None if the result has a doubt that dense matrices are to settle."""
    problem, accuracy = base.evaluator.problem, method.accuracy

    def factorise(at: BasePoint, measurement: Measurement) -> TriangularFactorisation:
        estimate, findings = measurement.estimate, measurement.findings
        assert isinstance(estimate, SparseEstimate)
        found = TriangularFactorisation.of(
            problem, UnitHessian.of(estimate, problem), estimate.failed
        )
        # A direction that mixes all coordinates would cross any kink or edge.
        blocked = measurement.piecewise or (findings.step_dependent | findings.near_edge).any()
        if blocked or not is_huge(problem):
            return found
        return polish_soft_subspace(
            found,
            lambda directions: method.spec.measure_block(at, directions, accuracy),
            accuracy.rtol if accuracy.requested else _SPARSE_RTOL,
        )

    first = factorise(base, measurement)
    suspect = first.kept.any() and may_be_beside_ridge(measurement, first.factor.solve)
    rtol = accuracy.rtol if accuracy.requested else _LARGE_RTOL
    if not is_huge(problem) and (suspect or not first.kept.all() or first.rel_error.max() > rtol):
        return None
    if not first.is_conclusive:
        require_dense_route(base, "it curves downwards across its long equalities")
        return None
    if suspect:
        # The wide bounds of a loose measurement would pass for a pivot that has vanished.
        finely = replace(method, accuracy=replace(accuracy, rtol=min(accuracy.rtol, _RIDGE_RTOL)))
        return check_soft_pivots(base, first, lambda at: factorise(at, finely.measure(at)))
    return first, measurement.findings.curvature_drifts
