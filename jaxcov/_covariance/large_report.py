"""The result for a large sum of terms: dense if its matrices fit, and otherwise sparse."""

from typing import Any

import numpy as np

from jaxcov._covariance.diagnosis.large import large_diagnostics, limits_of
from jaxcov._covariance.methods.large import (
    LargeSolution,
    basis_of,
    is_suspect,
    solve_large,
    steadied,
)
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.methods.structured import steps_of
from jaxcov._covariance.result.covariance import Covariance, Criterion
from jaxcov._covariance.result.sparse import SparseCovariance, SparseSpread, lifted_hessian
from jaxcov._covariance.result.spread import Spread, StepRecord
from jaxcov._covariance.solution import Accuracy
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.sparsity.values import NoStructure
from jaxcov._evaluation.memory import host_budget, matrices_fit, require_matrices
from jaxcov._evaluation.terms import may_have_terms
from jaxcov._linalg.arrays import Array
from jaxcov._linalg.sparse import SparseFactor
from jaxcov._problem.problem import Problem

_LARGE = 1000  # parameters; with fewer, dense matrices and their eigenvectors cost little
_GOOD_ENOUGH = 1e-6  # unless rtol asks for more, no further digit is worth the eigenvectors
_PARAMETER_BYTES = 5000  # for the ladders of each parameter and of a few pairs


def require_memory(problem: Problem, method: Method) -> None:
    """Refuse at once what would not fit even if its terms turned out to be sparse."""
    fits, size = problem.origin.shape
    if method.name != "adaptive" or fits > 1 or size * _PARAMETER_BYTES > host_budget(problem):
        require_matrices(problem)


def is_large(base: BasePoint, method: Method) -> bool:
    problem = base.evaluator.problem
    worthwhile = problem.origin.shape[1] > _LARGE and may_have_terms(base.evaluator)
    return method.name == "adaptive" and (worthwhile or not matrices_fit(problem))


def large_covariance(base: BasePoint, accuracy: Accuracy) -> Covariance | None:
    """None if dense matrices fit, and are needed to judge this function or to refine it."""
    problem = base.evaluator.problem
    try:
        solution = solve_large(base, accuracy)
        suspect = is_suspect(solution)
        if matrices_fit(problem) and (suspect or not _is_plain(solution, accuracy)):
            return None
        solution = steadied(base, solution, accuracy) if suspect else solution
    except NoStructure as failure:
        require_matrices(problem, failure.excuse)
        return None
    return _record(base, solution, accuracy)


def _is_plain(solution: LargeSolution, accuracy: Accuracy) -> bool:
    wanted = accuracy.rtol if accuracy.requested else _GOOD_ENOUGH
    return bool(solution.inverse.kept.all() and solution.inverse.rel_error.max() <= wanted)


def _record(base: BasePoint, solution: LargeSolution, accuracy: Accuracy) -> Covariance:
    problem, inverse, estimate = base.evaluator.problem, solution.inverse, solution.found.estimate
    limit = limits_of(solution)
    diagnostics = large_diagnostics(base, solution, accuracy)
    moved = not np.array_equal(base.origins, problem.origin)
    common: dict[str, Any] = {
        "params": (problem.chart.points(base.origins) if moved else problem.params)[0],
        "value": float(base.value[0] / problem.scale),
        "stderr_rel_error": np.where(
            limit == 0, inverse.rel_error * (inverse.variances > 0), np.inf
        ),
        "n_evals": int(base.evaluator.n_evals[0]),
        "method": "adaptive",
        "backend": base.evaluator.engine.backend,
        "names": problem.names,
        "diagnostics": diagnostics,
        "_layout": problem.layout,
        "_bounds": problem.all_bounds,
        "_criterion": Criterion.of(problem),
        "_steps": StepRecord(*(_placed(problem, field[0]) for field in steps_of(solution.found))),
    }
    values = np.where(estimate.failed[estimate.rows], np.nan, estimate.values) / problem.scale
    curvature, basis = estimate.matrix(values, estimate.steps), basis_of(problem.chart)
    limits = inverse.flat.mixtures, inverse.downhill.mixtures, inverse.null_error, limit
    if isinstance(inverse.factor, SparseFactor):
        room = host_budget(problem)
        spread = SparseSpread(inverse.factor, inverse.basis, None, inverse.variances, *limits, room)
        if not matrices_fit(problem):
            return SparseCovariance(**common, _spread=spread, _curvature=curvature, _basis=basis)
        factor = spread.factor
    else:
        factor = inverse.basis @ inverse.factor.inverse
    hessian = lifted_hessian(curvature, basis)
    return Covariance(**common, hessian=hessian, _spread=Spread(factor, *limits))


def _placed(problem: Problem, values: Array) -> Array:
    placed = np.zeros((len(problem.names), *values.shape[1:]))
    placed[problem.free] = values
    return placed
