"""Builds results from what the pipeline found, with the fixed parameters back in place."""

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
from jaxcov._derivatives.sparsity.estimate import SparseEstimate
from jaxcov._evaluation.memory import host_budget, is_huge
from jaxcov._linalg.arrays import Array
from jaxcov._problem.problem import Problem
from jaxcov._problem.recharting import release_pivots


def report(base: BasePoint, solution: Solution, accuracy: Accuracy) -> Covariance:
    """Build the result of one fit. It is sparse if its covariance factor is."""
    problem, estimate = base.evaluator.problem, solution.measurement.estimate
    fields, fill_value = _diagnosed_fields(base, solution, accuracy)
    fields = {name: _first_fit(value) for name, value in fields.items()}
    fields |= _constant_fields(base, solution.measurement.method)
    factored = solution.factorisation.covariance_factor(problem)
    if isinstance(factored, SparseCovarianceFactor):
        assert isinstance(estimate, SparseEstimate)
        curvature, basis, normals = _sparse_hessian(estimate, problem)
        return SparseCovariance(
            **fields,
            _factored=factored._replace(fill_value=fill_value[0]),
            _curvature=curvature,
            _basis=basis,
            _normals=normals,
        )
    hessian = _dense_hessians(solution.measurement, problem)[0]
    return Covariance(
        **fields, hessian=hessian, _factored=_first_fit(factored._replace(fill_value=fill_value))
    )


def report_batch(base: BasePoint, solution: Solution, accuracy: Accuracy) -> CovarianceBatch:
    """Build the result of the fits at work in `base`."""
    problem = base.evaluator.problem
    fields, fill_value = _diagnosed_fields(base, solution, accuracy)
    fields |= {name: fields[name][base.fits] for name in ("params", "value", "n_evals", "_bounds")}
    factored = solution.factorisation.covariance_factor(problem)
    assert isinstance(factored, CovarianceFactor)
    return CovarianceBatch(
        **fields,
        **_constant_fields(base, solution.measurement.method),
        hessian=_dense_hessians(solution.measurement, problem),
        _factored=factored._replace(fill_value=fill_value),
    )


def report_unmeasured(base: BasePoint, method: str, cause: Diagnostic) -> Covariance:
    """Build the result of a point that has a value, but no calls left to measure its Hessian."""
    problem = base.evaluator.problem
    size, coordinates = len(problem.names), len(problem.free)
    fill_value = _place(
        np.full((1, len(problem.chart.movable)), np.nan), problem.chart.movable, size
    )[0]
    fields = {name: _first_fit(value) for name, value in _point_fields(base).items()}
    fields |= _constant_fields(base, method) | {"diagnostics": (cause,), "_steps": None}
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
    fields = _point_fields(base)
    return {name: _first_fit(fields[name]) for name in ("params", "value", "n_evals")}


def _diagnosed_fields(
    base: BasePoint, solution: Solution, accuracy: Accuracy
) -> tuple[dict[str, Any], Array]:
    """Return the fields that vary by fit, but for the matrices, and the factor's `fill_value`."""
    problem, record = base.evaluator.problem, solution.measurement.record
    chart, size = problem.chart, len(problem.names)
    inverse = solution.factorisation.inverse(chart)
    immobile = chart.sizes_to_parameters(~solution.pinned, 1)[:, chart.movable] == 0
    undefined = inverse.downhill.involved | inverse.unmeasured | immobile
    unlimited = inverse.flat.involved | find_lone_runaways(base, solution, inverse)
    fill_value = np.where(undefined, np.nan, np.where(unlimited, np.inf, 0))
    diagnostics = diagnose(base, solution, inverse, fill_value == 0, accuracy)
    errors = np.where(fill_value == 0, inverse.rel_error, np.inf)
    fields = _point_fields(base) | {
        "diagnostics": diagnostics,
        "stderr_rel_error": _place(errors, chart.movable, size),
        "_steps": record and StepRecord(*(_place(part, chart.free, size) for part in record)),
    }
    return fields, _place(fill_value, chart.movable, size)


def _point_fields(base: BasePoint) -> dict[str, Any]:
    """Describe the point of every fit. It keeps the user's own digits unless it has been moved."""
    problem = base.evaluator.problem
    given = np.array_equal(base.origins, problem.origin, equal_nan=True)
    return {
        "params": problem.params if given else problem.chart.points(base.origins),
        "value": base.values / problem.scale,
        "n_evals": base.evaluator.n_evals.copy(),
        "_bounds": np.broadcast_to(problem.all_bounds, (len(base.values), 2, len(problem.names))),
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


def _first_fit(value: Any) -> Any:
    """Drop the leading axis of fits from a field."""
    if isinstance(value, CovarianceFactor | StepRecord):
        return type(value)(*(part[0] for part in value))
    if isinstance(value, np.ndarray) and value.ndim == 1:
        return value[0].item()
    return None if value is None else value[0]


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
    if estimate.pivots is not None:
        released = release_pivots(problem, problem.origin[0])
        assert released is not None
        chart, normals = released.problem.chart, released.normals
    return estimate.matrix(values / problem.scale, steps), chart.basis, normals
