"""The robust covariance, from a Hessian and the observations' scores."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcov._arrays import Array, triangle_of
from jaxcov._diagnosis.symptoms import REPORTABLE
from jaxcov._problem.chart import Chart
from jaxcov._results.diagnostic import Diagnostic, listed
from jaxcov._results.estimates import CovarianceRecord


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


def robust_covariance(
    bread: CovarianceRecord,
    chart: Chart,
    scores: Array,
    errors: Array,
    groups: Array | None,
    correction: float,
) -> CovarianceRecord:
    factor = bread._spread.factor
    own = chart.lowered(factor, 0)  # in the coordinates, as the scores are
    if groups is not None:
        scores, errors = (
            np.column_stack([np.bincount(groups, c) for c in a.T]) for a in (scores, errors)
        )
    # With H^-1 = F F', the result is F (SF)'(SF) F', and SF = QR shortens that to (F R')(F R')'.
    triangle = triangle_of(np.nan_to_num(scores) @ own)
    robust = np.sqrt(correction) * factor @ triangle.T
    deviation = np.linalg.norm(robust, axis=1)
    from_scores = np.linalg.norm(errors, axis=0) @ np.abs(own @ factor.T)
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
    spread = bread._spread._replace(factor=robust)
    return replace(
        bread, stderr_rel_error=relative, method="sandwich", diagnostics=diagnostics, _spread=spread
    )
