"""The diagnostics of a large solution, which has a factor and no modes."""

import numpy as np

from jaxcov._covariance.diagnosis.directions import combinations
from jaxcov._covariance.diagnosis.lifting import concerned
from jaxcov._covariance.diagnosis.symptoms import (
    Null,
    accuracy_symptoms,
    diagnostics,
    function_symptoms,
    improper_symptoms,
    lopsided_symptom,
)
from jaxcov._covariance.factorisation.large import Directions
from jaxcov._covariance.methods.large import LargeSolution
from jaxcov._covariance.result.diagnostic import Diagnostic
from jaxcov._covariance.solution import Accuracy
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._linalg.arrays import Array


def limits_of(solution: LargeSolution) -> Array:
    """For each parameter: 0 if it has a variance, inf if it is flat, and otherwise NaN."""
    inverse = solution.inverse
    undefined = (abs(solution.hessian.basis) @ inverse.unmeasured > 0) | _involved(
        solution, inverse.downhill
    )
    return np.select([undefined, _involved(solution, inverse.flat)], [np.nan, np.inf], 0.0)


def _involved(solution: LargeSolution, directions: Directions) -> Array:
    return np.linalg.norm(directions.mixtures, axis=1) > solution.inverse.null_error


def large_diagnostics(
    base: BasePoint, solution: LargeSolution, accuracy: Accuracy
) -> tuple[Diagnostic, ...]:
    problem, inverse, findings = base.evaluator.problem, solution.inverse, solution.findings
    chart, rows = problem.chart, problem.chart.movable
    stiffness = (abs(solution.hessian.basis).sum(axis=1)[rows]) ** -2.0

    def null(directions: Directions) -> Null:
        examples = directions.examples * (np.abs(directions.examples) > inverse.null_error[:, None])
        count = int(directions.held.sum())
        return Null(
            _involved(solution, directions)[None, rows],
            lambda fit: combinations(examples[rows], count, stiffness, problem.free_names),
        )

    step, length = solution.newton_step
    deviation = np.sqrt(np.where(inverse.variances > 0, inverse.variances, np.inf))
    moves = (np.abs(chart.lifted(step, 0)) / deviation)[rows]
    newton = step[None], np.array([length]), moves[None]
    symptoms = improper_symptoms(
        base, findings, null(inverse.downhill), null(inverse.flat), *newton
    )
    symptoms += function_symptoms(base, findings, edge_is_serious=True)
    relative = np.where(limits_of(solution) == 0, inverse.rel_error, 0)[None, rows]
    failed = concerned(solution.found.estimate.failed & ~findings.rough, chart)
    symptoms += accuracy_symptoms(relative, failed, accuracy, "adaptive")
    symptoms.append(lopsided_symptom(base, findings, symptoms))
    return diagnostics(symptoms, problem.free_names)[0]
