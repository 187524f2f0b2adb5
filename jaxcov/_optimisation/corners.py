"""Finds the slanted edges at a point that the user did not declare, for the covariance there."""

from dataclasses import replace

import numpy as np

from jaxcov._covariance.factorisation.eigen import EigenFactorisation
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.iterate import Iterate
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.preconditioner import is_regular, precondition_by_axes
from jaxcov._optimisation.quasi_newton import measure_beside_edges
from jaxcov._problem.problem import Problem

_FAR_STEPS = 64  # a parameter with no value so many steps away on either side is confined
_INSET = 4e-6  # of a scale: steps along a measured plane then stay inside the true one
_MIN_PART = 1e-5  # of a unit normal: anything less is the error of its measurement


def locate_edges(base: BasePoint, solution: Solution) -> Problem | None:
    """Return the problem here with its undeclared edges declared, if any of them is slanted."""
    problem, x = base.evaluator.problem, base.origin[0]
    if not isinstance(solution.factorisation, EigenFactorisation):
        return None
    if is_regular(solution) or not _is_hindered(base, solution):
        return None
    objective = Objective(replace(base, known_noise=solution.findings.noise.floor))
    here = Iterate.at(x, base.value[0], precondition_by_axes(base))
    here, slope = measure_beside_edges(objective, here, blocked=True)
    scales = here.dense.scales
    units = here.planes.seen_from(x, np.diag(scales))[0]
    normals = np.where(np.abs(units) > _MIN_PART, units / scales, 0)
    if slope is None or slope.inward is None or not (np.count_nonzero(normals, axis=1) > 1).any():
        return None
    return _add_constraints(problem.moved_to(x + _INSET * slope.inward), normals)


def _is_hindered(base: BasePoint, solution: Solution) -> bool:
    """Tell whether an edge that is no bound is in the way of some parameter."""
    problem, x = base.evaluator.problem, base.origin[0]
    if solution.spectrum.failed.any():
        return True
    doubtful = (
        ~solution.spectrum.identified[0] | solution.findings.no_curvature[0] | solution.pinned[0]
    )
    moves = _FAR_STEPS * solution.measurement.dense.basis[0, doubtful]
    values = base.evaluator.at(np.vstack([x + moves, x - moves])).reshape(2, -1)
    on_edge = (solution.findings.open_side[0] != 0) & (x > problem.lower) & (x < problem.upper)
    return bool(np.isnan(values).all(axis=0).any() or on_edge.sum() > 1)


def _add_constraints(problem: Problem, normals: Array) -> Problem:
    """Add the planes through the origin that have these `normals` (k, n) as inequalities."""
    rows = normals @ problem.chart.moves_to_coordinates(np.eye(len(problem.names)), 0)
    old = problem.constraints
    constraints = replace(
        old,
        matrix=np.vstack([old.matrix, rows]),
        low=np.append(old.low, np.full(len(rows), -np.inf)),
        high=np.append(old.high, rows @ problem.params[0]),
    )
    return replace(problem, constraints=constraints)
