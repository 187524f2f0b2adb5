"""Finds the slanted edges at a point that the user did not declare, for the covariance there."""

from dataclasses import replace

import numpy as np

from jaxcov._covariance.factorisation.eigen import EigenFactorisation
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.descent import Iterate, beside_edges
from jaxcov._optimisation.objective import Objective
from jaxcov._optimisation.preconditioner import axis_frame, is_regular
from jaxcov._problem.problem import Problem

_BEYOND = (
    64  # times the steps that were taken: if the function fails both ways there, it is confined
)
_INSET = 4e-6  # of a scale: steps along a measured plane then stay inside the true one
_LEAST_PART = 1e-5  # of a unit normal: anything less is the error of its measurement


def locate_edges(base: BasePoint, solution: Solution) -> Problem | None:
    """The problem at this point, with its undeclared edges declared, if any edge is slanted."""
    problem, x = base.evaluator.problem, base.origin[0]
    if not isinstance(solution.factorisation, EigenFactorisation):
        return None
    if not is_regular(solution) and _is_hindered(base, solution):
        objective = Objective(replace(base, known_noise=solution.findings.noise.floor))
        here, _, inward = beside_edges(
            objective, Iterate.at(x, base.value[0], axis_frame(base)), True
        )
        scales = here.surroundings(objective).scales
        units = here.planes.seen_from(x, np.diag(scales))[0]
        normals = np.where(np.abs(units) > _LEAST_PART, units / scales, 0)
        if inward is not None and (np.count_nonzero(normals, axis=1) > 1).any():
            return _bounded_by(problem.moved_to(x + _INSET * inward), normals)
    return None


def _is_hindered(base: BasePoint, solution: Solution) -> bool:
    """Whether an edge that is no bound is in the way of some parameter."""
    problem, x = base.evaluator.problem, base.origin[0]
    doubtful = np.flatnonzero(
        ~solution.spectrum.identified[0] | solution.findings.rough[0] | solution.pinned[0]
    )
    moves = _BEYOND * solution.measurement.dense.frame[0, doubtful]
    if solution.spectrum.failed.any():
        return True
    confined = np.isnan(base.evaluator.at(np.vstack([x + moves, x - moves])).reshape(2, -1)).all(
        axis=0
    )
    on_edge = (solution.findings.open_side[0] != 0) & (x > problem.lower) & (x < problem.upper)
    return bool(confined.any() or on_edge.sum() > 1)


def _bounded_by(problem: Problem, normals: Array) -> Problem:
    """With planes through the origin as further constraints."""
    rows = normals @ problem.chart.lowered(np.eye(len(problem.names)), 0)
    old = problem.constraints
    constraints = replace(
        old,
        matrix=np.vstack([old.matrix, rows]),
        low=np.append(old.low, np.full(len(rows), -np.inf)),
        high=np.append(old.high, rows @ problem.params[0]),
    )
    return replace(problem, constraints=constraints)
