"""Builds results from what the methods found, with the fixed parameters back in place."""

import numpy as np

from jaxcov._arrays import Array, outer
from jaxcov._diagnosis.symptoms import (
    accuracy_symptoms,
    diagnostics,
    function_symptoms,
    minimum_symptoms,
)
from jaxcov._differences.base_point import BasePoint
from jaxcov._evaluators.memory import require_matrices
from jaxcov._evaluators.routes import open_evaluator
from jaxcov._methods.method import Method
from jaxcov._methods.outcome import Measurement
from jaxcov._methods.solution import Accuracy, Solution
from jaxcov._problem.problem import Problem
from jaxcov._results.diagnostic import Diagnostic
from jaxcov._results.estimates import BatchRecord, CovarianceRecord
from jaxcov._results.hessian import HessianRecord
from jaxcov._results.spread import Spread, StepRecord

_UNUSABLE = (
    "The parameters of this fit are not finite or lie outside the bounds, or the function is not "
    "finite at them. Check its estimates and its data."
)


def hessian_result(base: BasePoint, measurement: Measurement, accuracy: Accuracy) -> HessianRecord:
    problem, estimate = base.evaluator.problem, measurement.estimate
    errors = measurement.errors.elements
    relative = (errors / np.maximum(outer(estimate.scale), np.abs(estimate.matrix))).max(axis=2)
    # The scale stands in for a curvature that is lost in noise, which is no excuse for the noise.
    lost = np.diagonal(errors > np.abs(estimate.matrix) / 10, axis1=1, axis2=2)
    relative = np.where(lost & measurement.findings.swamped[:, None], 1.0, relative)
    symptoms = function_symptoms(base, measurement.findings, edge_is_serious=False)
    symptoms += accuracy_symptoms(relative, estimate.failed, accuracy, measurement.method)
    matrix, error = (
        _placed(base, estimate.in_parameters(values) / problem.scale, 2)[0]
        for values in (estimate.matrix, errors)
    )
    return HessianRecord(
        hessian=matrix,
        error=np.abs(error),
        params=_params(base)[0],
        value=float(base.value[0] / problem.scale),
        names=problem.names,
        n_evals=int(base.evaluator.n_evals[0]),
        method=measurement.method,
        backend=base.evaluator.engine.backend,
        diagnostics=diagnostics(symptoms, problem.free_names)[0],
    )


def covariance_result(base: BasePoint, solution: Solution, accuracy: Accuracy) -> BatchRecord:
    problem, spectrum = base.evaluator.problem, solution.spectrum
    measurement = solution.measurement
    identified = spectrum.identified
    relative = np.where(identified, spectrum.stderr_rel_error, 0)
    symptoms = minimum_symptoms(base, solution)
    symptoms += function_symptoms(base, solution.findings, edge_is_serious=True)
    symptoms += accuracy_symptoms(relative, spectrum.failed, accuracy, measurement.method)
    found = dict(zip(base.fits, diagnostics(symptoms, problem.free_names)))
    unusable = (Diagnostic("inaccurate", _UNUSABLE, problem.free_names),)

    undefined = spectrum.involved(spectrum.negative) | spectrum.failed
    spread = Spread(
        factor=_placed(base, spectrum.factor, 1),
        flat=_placed(base, _chosen(spectrum.modes, spectrum.flat), 1),
        downhill=_placed(base, _chosen(spectrum.modes, spectrum.negative), 1),
        null_error=_placed(base, spectrum.null_error, 1),
        limit=_placed(base, np.select([undefined, ~identified], [np.nan, np.inf], 0.0), 1),
    )
    estimate, record = measurement.estimate, measurement.record
    return BatchRecord(
        params=_params(base),
        value=base.values / problem.scale,
        hessian=_placed(base, estimate.in_parameters(estimate.matrix) / problem.scale, 2),
        stderr_rel_error=_placed(base, np.where(identified, relative, np.inf), 1),
        n_evals=base.evaluator.n_evals.copy(),
        method=measurement.method,
        backend=base.evaluator.engine.backend,
        names=problem.names,
        diagnostics=tuple(found.get(fit, unusable) for fit in range(len(base.values))),
        _layout=problem.layout,
        _bounds=np.broadcast_to(problem.all_bounds, (len(base.values), 2, len(problem.names))),
        _spread=spread,
        _steps=record and StepRecord(*(_placed(base, field, 1) for field in record)),
    )


def _params(base: BasePoint) -> Array:
    return base.evaluator.problem.moved_to(base.origins).params


def _chosen(modes: Array, which: Array) -> Array:
    """The chosen columns of each fit, padded with zeros to a common number."""
    order = np.argsort(~which, axis=1, kind="stable")[:, : which.sum(axis=1).max()]
    kept = np.take_along_axis(which, order, axis=1)
    return np.take_along_axis(modes, order[:, None, :], axis=2) * kept[:, None, :]


def _placed(base: BasePoint, values: Array, axes: int) -> Array:
    """Spread over all fits and, along `axes` axes, all parameters: NaN if unusable, 0 if fixed."""
    problem = base.evaluator.problem
    fits, size = problem.params.shape
    if (fits, size) == values.shape[:2]:
        return values
    placed = np.zeros((fits, *[size] * axes, *values.shape[1 + axes :]))
    placed[np.ix_(np.arange(fits), *[problem.free] * axes)] = np.nan
    placed[np.ix_(base.fits, *[problem.free] * axes)] = values
    return placed


def covariance_of(problem: Problem, method: Method) -> CovarianceRecord:
    require_matrices(problem)
    with open_evaluator(problem) as evaluator:
        base = BasePoint.of(evaluator)
        return covariance_result(base, method.solve(base), method.accuracy)[0]
