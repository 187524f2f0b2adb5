"""Each method's accuracy and cost against a reference Hessian."""

import time
from typing import Any

import numpy as np

from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.pipeline import covariance_of
from jaxcov._covariance.result.base import Diagnostic, pass_on
from jaxcov._covariance.result.factor import correlation
from jaxcov._evaluation.routes import UntraceableError
from jaxcov._evaluation.runner import timed_compilation
from jaxcov._inference.results import Row
from jaxcov._linalg.arrays import Array, outer
from jaxcov._optimisation.descent import locate_edges
from jaxcov._problem.options import one_of
from jaxcov._problem.problem import Problem

_BEST_RTOL = 1e-13  # out of reach in float64, so the method goes on for as long as it gains


def distances(hessian: Array, cov: Array, truth: Array) -> tuple[float, float, float]:
    """The paper's three measures: the Hessian's distance, the correlations' distance, and G."""
    with np.errstate(all="ignore"):
        scale = outer(np.sqrt(np.abs(np.diag(truth))))
        try:
            true_cov = np.linalg.inv(truth / scale) / scale
        except np.linalg.LinAlgError:
            true_cov = np.full(truth.shape, np.nan)
        return (
            float(np.mean(np.abs(hessian - truth))),
            float(np.mean(np.abs(correlation(cov) - correlation(true_cov)))),
            float(100 * np.mean(np.abs(np.sqrt(np.diag(cov) / np.diag(true_cov)) - 1))),
        )


def reference_hessian(
    problem: Problem, reference: Any
) -> tuple[Array, str, tuple[Diagnostic, ...]]:
    """The Hessian over the coordinates, its source, and any doubts about it."""
    if reference is not None and not isinstance(reference, str):
        matrix = np.atleast_2d(np.asarray(getattr(reference, "hessian", reference), dtype=float))
        size = len(problem.names)
        if matrix.shape != (size, size) or not np.isfinite(matrix).all():
            raise ValueError(
                f"reference must be a finite {size} by {size} Hessian, not of shape {matrix.shape}"
            )
        return problem.chart.hessian_to_coordinates(matrix), "supplied", ()
    if reference is not None:
        one_of(reference, ["autodiff"], "reference, if not a matrix,")
    try:
        result = covariance_of(problem, Method.of("autodiff", None, None), locate_edges)
        doubts = result.diagnostics
    except UntraceableError:
        if reference is not None:
            raise
        result = covariance_of(problem, Method.of("adaptive", _BEST_RTOL, None), locate_edges)
        message = (
            "JAX cannot differentiate this function, so the reference is the adaptive method at "
            f"its best, with an error of up to {result.stderr_rel_error.max():.0e}. Smaller "
            "differences mean nothing. Pass the true Hessian as reference= if you have it."
        )
        note = Diagnostic("inaccurate", message, problem.free_names, False)
        doubts = note, *(d for d in result.diagnostics if d.serious)
    return problem.chart.hessian_to_coordinates(result.hessian), result.method, pass_on(doubts)


def method_row(problem: Problem, method: Method, truth: Array) -> Row:
    try:
        with timed_compilation() as compiling:
            began = time.perf_counter()
            result = covariance_of(problem, method, locate_edges)
        if compiling:
            began = time.perf_counter()
            covariance_of(problem, method, locate_edges)
        seconds = time.perf_counter() - began
    except (ValueError, ArithmeticError, MemoryError) as error:  # the method cannot serve
        return Row(method.name, error=str(error) or type(error).__name__)
    codes = tuple(diagnostic.code for diagnostic in pass_on(result.diagnostics))
    if result.method != method.name:
        why = next(d.message for d in result.diagnostics if d.code == "autodiff_mismatch")
        return Row(method.name, codes=codes, error=why)
    chart = problem.chart
    figures = distances(
        chart.hessian_to_coordinates(result.hessian),
        chart.moves_to_coordinates(chart.moves_to_coordinates(result.cov, 0), 1),
        truth,
    )
    return Row(method.name, *figures, seconds, sum(compiling), result.n_evals, result.ok, codes)
