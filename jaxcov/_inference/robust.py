"""The robust covariance, from a Hessian and the observations' scores."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
from scipy.sparse import csr_array

from jaxcov._arrays import Array, triangle_of
from jaxcov._diagnosis.symptoms import REPORTABLE
from jaxcov._differences.base_point import BasePoint
from jaxcov._differences.jacobian import axis_jacobian
from jaxcov._evaluators.memory import require_matrices
from jaxcov._factors.dense import root_of
from jaxcov._inference.sparse_robust import sparse_robust
from jaxcov._problem.chart import Chart
from jaxcov._results.diagnostic import Diagnostic, listed
from jaxcov._results.estimates import CovarianceRecord
from jaxcov._results.sparse import SparseRecord
from jaxcov._results.spread import Spread
from jaxcov._terms.hessian import LEAST_SIZE
from jaxcov._terms.scores import sparse_scores
from jaxcov._terms.values import NoStructure

_MOST_DENSE_SCORES = 2**24  # past this many numbers, S'S is formed, at some cost in rounding

Matrix: TypeAlias = Array | csr_array


def grouping(clusters: Any, observations: int, size: int) -> tuple[Array | None, float]:
    """Each observation's cluster number, and the small-sample factor."""
    if observations < 2:
        raise ValueError("terms must return one value for each observation, not their sum")
    if clusters is None:
        return None, 1.0
    if (
        isinstance(clusters, str)
        or not isinstance(clusters, Iterable)
        or getattr(clusters, "ndim", 1) != 1
    ):
        raise TypeError("clusters must be a sequence with one label for each observation")
    labels = clusters.tolist() if hasattr(clusters, "tolist") else list(clusters)
    if len(labels) != observations:
        raise ValueError(f"clusters has {len(labels)} labels for {observations} observations")
    numbers: dict[Any, int] = {}
    try:
        groups = np.array([numbers.setdefault(label, len(numbers)) for label in labels])
    except TypeError:
        raise TypeError(
            "clusters must hold hashable labels, such as numbers, strings or tuples"
        ) from None
    if any(map(_is_missing, numbers)):
        raise ValueError("clusters has a missing label; drop that observation or label it")
    count = len(numbers)
    if count < 2 or observations <= size:
        raise ValueError(
            "clusters needs at least two clusters, and more observations than parameters"
        )
    return groups, count / (count - 1) * (observations - 1) / (observations - size)


def _is_missing(label: Any) -> bool:
    same = label == label  # false for NaN and NaT, and not a truth value for pandas.NA
    return not (isinstance(same, bool | np.bool_) and same)


def measure_scores(base: BasePoint, bread: CovarianceRecord) -> tuple[Matrix, Matrix]:
    """The slopes (terms, coordinates) and their errors: sparse, if the terms are."""
    problem = base.evaluator.problem
    if isinstance(bread, SparseRecord):
        curvature = bread._curvature.diagonal()
    else:
        curvature = np.diag(problem.chart.lowered_hessian(bread.hessian))
    scales = np.abs(curvature * problem.scale) ** -0.5
    if len(scales) >= LEAST_SIZE:
        try:
            return sparse_scores(base, scales)
        except NoStructure as failure:
            require_matrices(problem, failure.excuse)
    return axis_jacobian(base, scales)


def _dense_robust(
    bread: CovarianceRecord, chart: Chart, scores: Matrix, errors: Matrix
) -> tuple[Spread, Array]:
    """The spread, and for each standard error a bound on what the scores add to its error."""
    factor = bread._spread.factor
    own = chart.lowered(factor, 0)  # in the coordinates, as the scores are
    # With H^-1 = F F', the result is F (SF)'(SF) F', and SF = QR shortens that to (F R')(F R')'.
    if isinstance(scores, np.ndarray):
        root = triangle_of(np.nan_to_num(scores) @ own).T
    elif scores.shape[0] * scores.shape[1] <= _MOST_DENSE_SCORES:
        root = triangle_of(scores @ own).T
    else:
        root = root_of(own.T @ (scores.T @ scores @ own))
    from_scores = np.sqrt((errors**2).sum(axis=0)) @ np.abs(own @ factor.T)
    return bread._spread._replace(factor=factor @ root), from_scores


def robust_covariance(
    bread: CovarianceRecord,
    chart: Chart,
    scores: Matrix,
    errors: Matrix,
    groups: Array | None,
    correction: float,
) -> CovarianceRecord:
    if groups is not None:
        summing = csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))
        scores, errors = summing @ scores, summing @ errors
    scores, errors = np.sqrt(correction) * scores, np.sqrt(correction) * errors
    spread: Any
    if isinstance(bread, SparseRecord):
        spread, from_scores = sparse_robust(bread, scores, errors)
    else:
        spread, from_scores = _dense_robust(bread, chart, scores, errors)
    deviation = np.sqrt(spread.variances)
    relative = 3 * bread.stderr_rel_error + np.where(from_scores == 0, 0, from_scores / deviation)
    poor = tuple(
        name
        for name, error, limit in zip(bread.names, relative, bread._spread.limit)
        if limit == 0 and not error <= REPORTABLE
    )
    diagnostics = bread.diagnostics
    if poor and bread.ok:
        message = (
            f"The robust errors of {listed(poor)} could not be measured well enough to report. "
            "Check that every term is smooth, and that more than one observation or cluster "
            "bears on each parameter."
        )
        diagnostics = (Diagnostic("inaccurate", message, poor), *diagnostics)
    return replace(
        bread, stderr_rel_error=relative, method="sandwich", diagnostics=diagnostics, _spread=spread
    )
