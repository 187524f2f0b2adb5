"""Builds results from what the pipeline found, with the fixed parameters back in place."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxcov._covariance.diagnosis import diagnose, diagnose_hessian, find_lone_runaways
from jaxcov._covariance.measurement import Accuracy, Measurement
from jaxcov._covariance.result.base import Diagnostic
from jaxcov._covariance.result.batch import CovarianceBatch
from jaxcov._covariance.result.covariance import (
    Covariance,
    Criterion,
    Hessian,
    SparseCovariance,
    SparseCovarianceFactor,
    hessian_to_parameters,
)
from jaxcov._covariance.result.factor import CovarianceFactor, StepRecord
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.lines import BasePoint
from jaxcov._derivatives.sparsity.hessian import SparseEstimate
from jaxcov._evaluation.memory import host_budget, is_huge
from jaxcov._linalg.arrays import Array
from jaxcov._problem.problem import Problem, release_pivots


def report(base: BasePoint, solution: Solution, accuracy: Accuracy) -> Covariance:
    """Build the result of one fit. It is sparse if its covariance factor is."""
    problem, estimate = base.evaluator.problem, solution.measurement.estimate
    fields = _first_fit(_measured_fields(base, solution, accuracy))
    fields |= _constant_fields(base, solution.measurement.method)
    if isinstance(fields["_factored"], CovarianceFactor):
        return Covariance(**fields, hessian=_dense_hessians(solution.measurement, problem)[0])
    assert isinstance(estimate, SparseEstimate)
    curvature, basis, normals = _sparse_hessian(estimate, problem)
    return SparseCovariance(**fields, _curvature=curvature, _basis=basis, _normals=normals)


def report_batch(base: BasePoint, solution: Solution, accuracy: Accuracy) -> CovarianceBatch:
    """Build the result of the fits at work in `base`."""
    return CovarianceBatch(
        **_measured_fields(base, solution, accuracy),
        **_constant_fields(base, solution.measurement.method),
        hessian=_dense_hessians(solution.measurement, base.evaluator.problem),
    )


def report_unmeasured(base: BasePoint, method: str, cause: Diagnostic) -> Covariance:
    """Build the result of a point that has a value, but no calls left to measure its Hessian."""
    problem = base.evaluator.problem
    size, coordinates = len(problem.names), len(problem.free)
    fill_value = np.zeros(size)
    fill_value[problem.chart.movable] = np.nan
    fields = _first_fit(_point_fields(base)) | _constant_fields(base, method)
    fields |= {"diagnostics": (cause,), "_steps": None}
    fields["stderr_rel_error"] = np.where(fill_value == 0, 0, np.inf)
    if not is_huge(problem):
        factored = CovarianceFactor.of_factor(np.zeros((size, 0)))._replace(fill_value=fill_value)
        return Covariance(
            **fields, hessian=np.broadcast_to(np.nan, (size, size)), _factored=factored
        )
    from scipy.sparse import eye_array

    return SparseCovariance(
        **fields,
        _factored=SparseCovarianceFactor.empty(fill_value, coordinates, host_budget(problem)),
        _curvature=np.nan * eye_array(coordinates, format="csr"),
        _basis=problem.chart.basis,
    )


def report_hessian(base: BasePoint, measurement: Measurement, accuracy: Accuracy) -> Hessian:
    problem, estimate = base.evaluator.problem, measurement.dense
    errors = np.abs(estimate.in_parameters(estimate.elementwise.elements)) / problem.scale
    return Hessian(
        **describe_point(base),
        hessian=_dense_hessians(measurement, problem)[0],
        error=problem.chart.hessian_to_parameters(errors, sizes=True)[0],
        names=problem.names,
        method=measurement.method,
        backend=base.evaluator.engine.backend,
        diagnostics=diagnose_hessian(base, measurement, accuracy),
    )


def describe_point(base: BasePoint) -> dict[str, Any]:
    """Return the `params`, `value` and `n_evals` of one fit."""
    fields = _first_fit(_point_fields(base))
    return {name: fields[name] for name in ("params", "value", "n_evals")}


def with_scale_at_minimum(result: Covariance, problem: Problem) -> Covariance:
    """Estimate a regression's scale again, where `fit` has moved its parameters.

    The minimum does not depend on the scale, and the covariance is proportional to it.
    """
    if (held := problem.provenance.held_scale) is None:
        return result
    factored = result._factored.scale_by(held.ratio(result.params, problem.chart) * problem.scale)
    return replace(result, _factored=factored, _criterion=Criterion.of(problem, result.params))


def _measured_fields(base: BasePoint, solution: Solution, accuracy: Accuracy) -> dict[str, Any]:
    """Return the fields that have a leading axis of fits, but for the Hessian."""
    problem, record = base.evaluator.problem, solution.measurement.record
    chart, size = problem.chart, len(problem.names)
    inverse = solution.factorisation.inverse(chart)
    undefined = inverse.downhill.involved | inverse.unmeasured
    if solution.pinned.any():
        undefined |= chart.sizes_to_parameters(~solution.pinned, 1)[:, chart.movable] == 0
    unlimited = inverse.flat.involved | find_lone_runaways(base, solution, inverse)
    fill_value = np.where(undefined, np.nan, np.where(unlimited, np.inf, 0))
    diagnostics = diagnose(base, solution, inverse, fill_value == 0, accuracy)
    errors = np.where(fill_value == 0, inverse.rel_error, np.inf)
    factored = solution.factorisation.covariance_factor(problem)
    return _point_fields(base) | {
        "diagnostics": diagnostics,
        "stderr_rel_error": _place(errors, chart.movable, size),
        "_factored": factored._replace(fill_value=_place(fill_value, chart.movable, size)),
        "_steps": record and StepRecord(*(_place(part, chart.free, size) for part in record)),
    }


def _point_fields(base: BasePoint) -> dict[str, Any]:
    """Describe the point of each fit. It keeps the user's own digits unless it has been moved."""
    problem = base.evaluator.problem
    given = base.origins is problem.origin or np.array_equal(base.origins, problem.origin, True)
    bounds = np.broadcast_to(problem.all_bounds, (len(base.values), 2, len(problem.names)))
    return {
        "params": (problem.params if given else problem.chart.points(base.origins))[base.fits],
        "value": base.value / problem.scale,
        "n_evals": base.evaluator.budget.n_evals[base.fits],
        "_bounds": bounds[base.fits],
    }


def _constant_fields(base: BasePoint, method: str) -> dict[str, Any]:
    problem = base.evaluator.problem
    return {
        "method": method,
        "backend": base.evaluator.engine.backend,
        "names": problem.names,
        "df_resid": problem.provenance.student_degrees(problem.chart),
        "_layout": problem.provenance.layout,
        "_criterion": Criterion.of(problem),
    }


def _first_fit(fields: dict[str, Any]) -> dict[str, Any]:
    """Drop the leading axis of fits from every field."""

    def first(value: Any) -> Any:
        if isinstance(value, SparseCovarianceFactor):
            return value._replace(fill_value=value.fill_value[0])
        if isinstance(value, CovarianceFactor | StepRecord):
            return type(value)(*(part[0] for part in value))
        if isinstance(value, np.ndarray) and value.ndim == 1:
            return value[0].item()
        return None if value is None else value[0]

    return {name: first(value) for name, value in fields.items()}


def _place(values: Array, rows: Array, size: int) -> Array:
    """Spread values (fits, rows, ...) over all `size` parameters, with zero for the others."""
    if len(rows) == size:
        return values
    placed = np.zeros((len(values), size, *values.shape[2:]))
    placed[:, rows] = values
    return placed


def _dense_hessians(measurement: Measurement, problem: Problem) -> Array:
    """Return the Hessians (fits, parameters, parameters) of the user's own function."""
    estimate = measurement.estimate
    if isinstance(estimate, SparseEstimate):
        return hessian_to_parameters(*_sparse_hessian(estimate, problem))[None]
    return problem.chart.hessian_to_parameters(
        estimate.in_parameters(estimate.matrix) / problem.scale
    )


def _sparse_hessian(estimate: SparseEstimate, problem: Problem) -> tuple[Any, Any, Array | None]:
    """Return the `_curvature`, `_basis` and `_normals` of a `SparseCovariance`."""
    steps, chart, normals = estimate.all_steps, problem.chart, None
    failed = np.pad(estimate.failed, (0, len(steps) - estimate.size))
    values = np.where(failed[estimate.rows], np.nan, estimate.values)
    if len(estimate.follow):
        released = release_pivots(problem, problem.origin[0])
        assert released is not None
        chart, normals = released.problem.chart, released.normals
    return estimate.matrix(values / problem.scale, steps), chart.basis, normals
