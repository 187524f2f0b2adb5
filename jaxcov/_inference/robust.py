"""The robust covariance, from a Hessian and the observations' scores."""

from dataclasses import replace
from itertools import compress
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from jaxcov._covariance.result.covariance import Covariance
from jaxcov._covariance.result.diagnostic import Diagnostic, list_names, pass_on, serious_first
from jaxcov._covariance.result.sparse import SparseCovariance
from jaxcov._covariance.result.spread import Spread
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.jacobian import axis_seeds, colour_seeds, measure_jacobian
from jaxcov._derivatives.sparsity.values import NoStructure
from jaxcov._evaluation.memory import require_matrices
from jaxcov._evaluation.summands import MIN_PARAMETERS
from jaxcov._inference.pooling import Pooling
from jaxcov._inference.span import (
    Scores,
    Span,
    negligible,
    span_by_axes,
    span_by_modes,
    span_diagnostics,
)
from jaxcov._inference.sparse_robust import sparse_robust
from jaxcov._linalg.arrays import Array, find_qr_triangle
from jaxcov._linalg.dense import find_square_root
from jaxcov._plain.thresholds import REPORTABLE
from jaxcov._problem.chart import Chart
from jaxcov._problem.problem import Problem

_MAX_DENSE_SCORES = 2**24  # past this many numbers, S'S is formed, at some cost in rounding
_BREAD_ERRORS = 3  # H^-1 enters twice, which doubles its error, and mixes in the other parameters'

Matrix: TypeAlias = Array | csr_array


def _scales(bread: Covariance, problem: Problem) -> Array:
    """The standard error of each coordinate, with the others held."""
    if isinstance(bread, SparseCovariance):
        curvature = bread._curvature.diagonal()
    else:
        curvature = np.diag(problem.chart.hessian_to_coordinates(bread.hessian))
    return np.abs(curvature * problem.scale) ** -0.5


def _measure_scores(base: BasePoint, bread: Covariance) -> tuple[Matrix, Matrix]:
    """The slopes (terms, coordinates) and their errors: sparse, if the terms are."""
    problem = base.evaluator.problem
    scales = _scales(bread, problem)
    if len(scales) >= MIN_PARAMETERS:
        try:
            return measure_jacobian(base, colour_seeds(base, scales))
        except NoStructure as failure:
            require_matrices(problem, failure.excuse)
    return measure_jacobian(base, axis_seeds(base, scales))


def robust_covariance(bread: Covariance, base: BasePoint, pooling: Pooling) -> Covariance:
    """Return H^-1 S'S H^-1, given the covariance H^-1 and the terms at the same point.

    Terms beyond those that `pooling` sums belong to no observation, and have no row in S.
    """
    problem = base.evaluator.problem
    if isinstance(bread, SparseCovariance) and bread._normals is not None:
        require_matrices(problem, "Its long equalities make the scores dense. ")
    chart, (scores, errors) = problem.chart, _measure_scores(base, bread)
    count, weights = pooling.sums.shape[1], np.sqrt(pooling.correction) * pooling.sums
    if isinstance(scores, np.ndarray):
        scores = np.nan_to_num(scores)
    own = scores[:count]
    measured = Scores(own, weights @ own, weights @ errors[:count], scores.sum(axis=0))
    span = by_axes = span_by_axes(measured, _scales(bread, problem), chart)
    spread: Any
    if isinstance(bread, SparseCovariance):
        spread, from_scores = sparse_robust(bread, measured.pooled, measured.errors, chart)
    else:
        spread, from_scores, span = _dense_robust(bread, chart, measured)
        if span.outnumbered.any():  # that hides from the modes any other cause
            span = by_axes._replace(outnumbered=span.outnumbered & ~by_axes.understated)
    deviation = np.sqrt(spread.variances)
    relative = _BREAD_ERRORS * bread.stderr_rel_error
    relative += np.where(from_scores == 0, 0, from_scores / deviation)
    span = Span(*(flags & (spread.limit == 0) for flags in span))
    poor = (spread.limit == 0) & ~(relative <= REPORTABLE) & ~np.any(span, axis=0)
    found = (
        *_inaccurate(tuple(compress(bread.names, poor & bread.ok))),
        *pass_on(bread.diagnostics),
        *span_diagnostics(span, pooling.sampling, len(chart.free), bread.names),
    )
    clusters = pooling.sampling.clusters
    return replace(
        bread,
        df_resid=bread.df_resid if clusters is None else clusters - 1.0,
        stderr_rel_error=relative,
        method="sandwich",
        diagnostics=serious_first(found),
        _spread=spread,
        _sampling=pooling.sampling,
    )


def _dense_robust(bread: Covariance, chart: Chart, scores: Scores) -> tuple[Spread, Array, Span]:
    """The spread, a bound on what the scores add to each standard error's error, and their span."""
    factor = bread._spread.factor
    factor = factor[:, np.nan_to_num(factor).any(axis=0)]
    own = chart.moves_to_coordinates(factor, 0)  # in the coordinates, as the scores are
    # With H^-1 = F F', the result is F (SF)'(SF) F', and SF = QR shortens that to (F R')(F R')'.
    root = _root(scores.pooled, own)
    lengths = np.sqrt((scores.errors**2).sum(axis=0))
    unpooled = _root(scores.own, own)
    tolerance = negligible(
        np.linalg.norm(scores.gradient @ own),
        np.linalg.norm(unpooled) / np.sqrt(max(len(unpooled), 1)),
        np.linalg.norm(np.nan_to_num(lengths) @ np.abs(own)),
    )
    span = span_by_modes(unpooled, root, scores.pooled.shape[0], factor, tolerance)
    spread = bread._spread._replace(factor=factor @ root)
    return spread, lengths @ np.abs(own @ factor.T), span


def _root(scores: Matrix, factor: Array) -> Array:
    """R' of SF = QR."""
    if isinstance(scores, np.ndarray) or scores.shape[0] * scores.shape[1] <= _MAX_DENSE_SCORES:
        return find_qr_triangle(scores @ factor).T
    return find_square_root(factor.T @ (scores.T @ scores @ factor))


def _inaccurate(names: tuple[str, ...]) -> list[Diagnostic]:
    message = (
        f"The robust errors of {list_names(names)} could not be measured well enough to report. "
        "Check that every term is smooth."
    )
    return [Diagnostic("inaccurate", message, names)] if names else []
