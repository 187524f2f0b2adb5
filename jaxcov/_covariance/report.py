"""Builds results from what the methods found, with the fixed parameters back in place."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxcov._covariance.diagnosis.lifting import concerned, over_parameters
from jaxcov._covariance.diagnosis.symptoms import (
    accuracy_symptoms,
    diagnostics,
    function_symptoms,
    lopsided_symptom,
    minimum_symptoms,
)
from jaxcov._covariance.large_report import is_large, large_covariance, require_memory
from jaxcov._covariance.measurement import Measurement
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pinned import with_pinned_held
from jaxcov._covariance.result.batch import CovarianceBatch
from jaxcov._covariance.result.covariance import Covariance, Criterion
from jaxcov._covariance.result.diagnostic import Diagnostic
from jaxcov._covariance.result.hessian import Hessian
from jaxcov._covariance.result.spread import Spread, StepRecord
from jaxcov._covariance.solution import Accuracy, Solution
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._linalg.arrays import Array, outer
from jaxcov._problem.problem import Problem

_LOST = 0.1  # of a curvature: with a larger error, not even its first digit is known
_UNUSABLE = (
    "The parameters of this fit are not finite or lie outside the bounds or the constraints, or "
    "the function is not finite at them. Check its estimates and its data."
)


def hessian_result(base: BasePoint, measurement: Measurement, accuracy: Accuracy) -> Hessian:
    problem, estimate = base.evaluator.problem, measurement.estimate
    errors = measurement.errors.elements
    relative = (errors / np.maximum(outer(estimate.scale), np.abs(estimate.matrix))).max(axis=2)
    # The scale stands in for a curvature that is lost in noise, which is no excuse for the noise.
    lost = np.diagonal(errors > _LOST * np.abs(estimate.matrix), axis1=1, axis2=2)
    relative = np.where(lost & measurement.findings.swamped[:, None], 1.0, relative)
    symptoms = function_symptoms(base, measurement.findings, edge_is_serious=False)
    chart = problem.chart
    relative = chart.lifted_size(relative, 1) / chart.lifted_size(np.ones(relative.shape), 1)
    symptoms += accuracy_symptoms(
        relative[:, chart.movable], concerned(estimate.failed, chart), accuracy, measurement.method
    )
    matrix = chart.lifted_hessian(estimate.in_parameters(estimate.matrix) / problem.scale)
    error = chart.lifted_hessian(np.abs(estimate.in_parameters(errors)) / problem.scale, sizes=True)
    return Hessian(
        hessian=matrix[0],
        error=error[0],
        params=_params(base)[0],
        value=float(base.value[0] / problem.scale),
        names=problem.names,
        n_evals=int(base.evaluator.n_evals[0]),
        method=measurement.method,
        backend=base.evaluator.engine.backend,
        diagnostics=diagnostics(symptoms, problem.free_names)[0],
    )


def covariance_result(base: BasePoint, solution: Solution, accuracy: Accuracy) -> CovarianceBatch:
    problem, measurement = base.evaluator.problem, solution.measurement
    chart = problem.chart
    solution, held = with_pinned_held(solution)
    spectrum = over_parameters(solution.spectrum, chart)
    pinned = chart.lifted_size(~held, 1)[:, chart.movable] == 0  # nothing is left that moves these

    def placed(values: Array, rows: Array = chart.movable) -> Array:
        return _placed(base, values, rows)

    identified = spectrum.identified & ~pinned
    relative = np.where(identified, spectrum.stderr_rel_error, 0)
    symptoms = minimum_symptoms(base, solution)
    symptoms += function_symptoms(base, solution.findings, edge_is_serious=True, held=held)
    smooth = ~concerned(solution.findings.rough, chart)  # the others have their own cause
    symptoms += accuracy_symptoms(
        np.where(smooth, relative, 0), spectrum.failed & smooth, accuracy, measurement.method
    )
    symptoms.append(lopsided_symptom(base, solution.findings, symptoms))
    found = dict(zip(base.fits, diagnostics(symptoms, problem.free_names)))
    unusable = (Diagnostic("inaccurate", _UNUSABLE, problem.free_names),)

    undefined = spectrum.involved(spectrum.negative) | spectrum.failed | pinned
    spread = Spread(
        factor=placed(spectrum.factor),
        flat=placed(_chosen(spectrum.modes, spectrum.flat)),
        downhill=placed(_chosen(spectrum.modes, spectrum.negative)),
        null_error=placed(spectrum.null_error),
        limit=placed(np.select([undefined, ~identified], [np.nan, np.inf], 0.0)),
    )
    estimate, record = measurement.estimate, measurement.record
    hessian = estimate.in_parameters(estimate.matrix) / problem.scale
    movable = np.isin(np.arange(len(problem.names)), chart.movable)
    return CovarianceBatch(
        params=_params(base),
        value=base.values / problem.scale,
        hessian=_for_all_fits(base, chart.lifted_hessian(hessian), outer(movable)),
        stderr_rel_error=placed(np.where(identified, relative, np.inf)),
        n_evals=base.evaluator.n_evals.copy(),
        method=measurement.method,
        backend=base.evaluator.engine.backend,
        names=problem.names,
        diagnostics=tuple(found.get(fit, unusable) for fit in range(len(base.values))),
        _layout=problem.layout,
        _bounds=np.broadcast_to(problem.all_bounds, (len(base.values), 2, len(problem.names))),
        _spread=spread,
        _criterion=Criterion.of(problem),
        _steps=record and StepRecord(*(placed(field, chart.free) for field in record)),
    )


def _params(base: BasePoint) -> Array:
    """The point as it was given, unless it has been moved."""
    problem = base.evaluator.problem
    given = np.array_equal(base.origins, problem.origin, equal_nan=True)
    return problem.params if given else problem.chart.points(base.origins)


def _chosen(modes: Array, which: Array) -> Array:
    """The chosen columns of each fit, padded with zeros to a common number."""
    order = np.argsort(~which, axis=1, kind="stable")[:, : which.sum(axis=1).max()]
    kept = np.take_along_axis(which, order, axis=1)
    return np.take_along_axis(modes, order[:, None, :], axis=2) * kept[:, None, :]


def _placed(base: BasePoint, values: Array, rows: Array) -> Array:
    """Values (fits at work, `rows`, ...) for all fits and parameters: 0 for those not in `rows`."""
    size = len(base.evaluator.problem.names)
    if len(rows) < size:
        values, own = np.zeros((len(values), size, *values.shape[2:])), values
        values[:, rows] = own
    varying = np.bincount(rows, minlength=size) > 0
    return _for_all_fits(base, values, varying.reshape(size, *[1] * (values.ndim - 2)))


def _for_all_fits(base: BasePoint, values: Array, varying: Array) -> Array:
    """A fit that could not be used gets NaN wherever a parameter is `varying`."""
    if len(base.fits) == len(base.values):
        return values
    every = np.where(varying, np.nan, np.zeros((len(base.values), *values.shape[1:])))
    every[base.fits] = values
    return every


def single_result(base: BasePoint, solution: Solution, method: Method) -> Covariance:
    return covariance_result(base, solution, method.accuracy)[0]


def noting_peer(result: Covariance, problem: Problem) -> Covariance:
    """A user who asked the peer for robust errors must not take these for them."""
    if (kind := problem.provenance.robust) is None:
        return result
    message = (
        f"The fitted object has cov_type={kind!r}, but these errors trust the model. For robust "
        "ones use jaxcov.sandwich, with clusters or lags as needed."
    )
    note = Diagnostic("not_robust", message, serious=False)
    return replace(result, diagnostics=(*result.diagnostics, note))


def covariance_of(
    problem: Problem,
    method: Method,
    report: Callable[[BasePoint, Solution, Method], Covariance] = single_result,
) -> Covariance:
    require_memory(problem, method)
    with open_evaluator(problem) as evaluator:
        base = BasePoint.of(evaluator)
        if is_large(base, method) and (large := large_covariance(base, method.accuracy)):
            return large
        return report(base, method.solve(base), method)
