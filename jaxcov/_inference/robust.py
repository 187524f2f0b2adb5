"""The robust covariance H^-1 S'S H^-1, from a Hessian and the observations' scores S.

Along a direction where every pooled score is zero, it claims certainty. So the first part finds
whether the scores vary along every direction, and if not, why. Its lengths are in the Hessian's
standard errors, so that a correct model has scores of length 1.
"""

from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from jaxcov._covariance.result.covariance import Covariance, Sampling
from jaxcov._covariance.result.diagnostic import Diagnostic, describe, pass_on, serious_first
from jaxcov._covariance.result.factor import CovarianceFactor
from jaxcov._covariance.result.sparse import SparseCovariance, SparseCovarianceFactor
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.jacobian import axis_seeds, colour_seeds, measure_jacobian
from jaxcov._derivatives.sparsity.values import NoStructure, require_dense_route
from jaxcov._evaluation.memory import is_huge, require_matrices
from jaxcov._evaluation.summands import MIN_PARAMETERS
from jaxcov._inference.pooling import Pooling
from jaxcov._linalg.arrays import EPS, Array, find_qr_triangle
from jaxcov._linalg.dense import find_square_root
from jaxcov._linalg.sparse import (
    MAX_WORK,
    SparseFactor,
    fills_in,
    largest_eigenvalue,
    on_pattern,
    variances,
)
from jaxcov._plain.thresholds import REPORTABLE
from jaxcov._problem.chart import Chart
from jaxcov._problem.problem import Problem

FEW_CLUSTERS = 30  # below this, a Gaussian 95% interval is over 4% shorter than Student's
_NEWTON_STEPS = 3  # zero scores grow by at most the step to the minimum, in a quadratic model
_CLEARLY_THERE = 0.05  # of the typical score: no slack of the optimiser's excuses this much
_EXACT_FIT = 1e-6  # a score this short may be zero even if all the others are as short
_GRAM_ROUNDING = 1e-7  # of the longest score: what is left of a zero one after forming S'S
_NOTICEABLE_SHARE = 0.01  # of a variance, missing: half a percent of the standard error


class Scores(NamedTuple):
    """Dense or sparse matrices with a column for each coordinate, and the objective's gradient."""

    own: Any  # of each term
    pooled: Any
    errors: Any  # of the pooled ones
    gradient: Array


class Span(NamedTuple):
    """Flags on the parameters, by the reason that their scores fall short."""

    vanishing: Array  # no observation has a score along them
    cancelling: Array  # observations have, but no cluster
    outnumbered: Array  # there are fewer scores than parameters

    @property
    def understated(self) -> Array:
        return self.vanishing | self.cancelling


def negligible(distance: Any, typical: Any, error: Any) -> Any:
    """The length of a score that may be zero, at this `distance` from the minimum."""
    return np.minimum(_NEWTON_STEPS * distance + error, max(_CLEARLY_THERE * typical, _EXACT_FIT))


def span_by_modes(own: Array, pooled: Array, pools: int, factor: Array, tolerance: float) -> Span:
    """`own` and `pooled` are roots of the scores' sums of squares, in the columns of `factor`."""
    rank, short = _unspanned(pooled, factor, tolerance)
    none = np.zeros(len(factor), dtype=bool)
    if rank == factor.shape[1]:
        return Span(none, none, none)
    if rank >= pools - 1:  # the scores sum to zero, so they could not have spanned more
        return Span(none, none, np.asarray(factor.any(axis=1)))
    vanishing = _unspanned(own, factor, tolerance)[1]
    return Span(vanishing, short & ~vanishing, none)


def _unspanned(root: Array, factor: Array, tolerance: float) -> tuple[int, Array]:
    """The rank of `root`, and the parameters with a noticeable part in what it leaves out."""
    directions, lengths, _ = np.linalg.svd(root)
    rank = int(np.sum(lengths > max(tolerance, _GRAM_ROUNDING * lengths.max(initial=0))))
    variances = np.sum(factor**2, axis=1)
    missing = np.sum((factor @ directions[:, rank:]) ** 2, axis=1)
    shares = missing / np.where(variances > 0, variances, 1)
    # A direction that is spread thinly over many parameters is laid to the chief of them.
    return rank, shares > min(_NOTICEABLE_SHARE, shares.max() / 2)


def span_by_axes(scores: Scores, scales: Array, chart: Chart) -> Span:
    """Where there are no modes: one coordinate at a time, each with the others held."""
    measured = np.isfinite(scales)
    own, pooled, errors = (
        np.sqrt((matrix**2).sum(axis=0)) * np.where(measured, scales, 0) for matrix in scores[:3]
    )
    distance = np.abs(scores.gradient) * np.where(measured, scales, 0)
    tolerance = negligible(distance, np.sqrt(np.mean(own**2)), errors)
    vanishing, short = (measured & (lengths <= tolerance) for lengths in (own, pooled))
    outnumbered = measured & ~short & (scores.pooled.shape[0] <= np.sum(measured & ~short))
    flags = (vanishing, short & ~vanishing, outnumbered)
    return Span(*(chart.sizes_to_parameters(each, 0) for each in flags))


def span_diagnostics(
    span: Span, sampling: Sampling, size: int, names: tuple[str, ...]
) -> tuple[Diagnostic, ...]:
    count = sampling.clusters or sampling.observations
    units = "observations" if sampling.clusters is None else "clusters"
    others = (
        " The other errors stand, and result.select gives them."
        if not span.outnumbered.any() and span.understated.sum() < size
        else ""
    )
    single = (
        f"A single error rests on all {count:,}, but joint tests of many parameters are void."
        if count >= FEW_CLUSTERS
        else f"Use more {units} or fewer parameters, or jaxcov.covariance if the model is trusted."
    )
    causes = (
        (
            span.outnumbered,
            f"{count:,} {units} are too few for {size:,} of them. So cov is singular, and gives "
            f"some combinations of {{}} an error of zero. {single}",
        ),
        (
            span.cancelling,
            "along {} they sum to zero within every cluster, as for a cluster's own fixed effect "
            "or for identical clusters. Those errors leave out the variation inside a cluster and "
            f"are too small, so do not report them.{others}",
        ),
        (
            span.vanishing,
            "along {} every observation's is zero, as when a parameter fits a single observation "
            "exactly. Those errors leave out that observation's own variation and are too small: "
            f"take them from jaxcov.covariance.{others}",
        ),
    )
    found: list[Diagnostic] = []
    for flags, cause in causes:
        text = f"The scores cannot span the parameters: {cause}"
        found += describe("singular_scores", text, names, flags)
    if sampling.clusters is not None and count < FEW_CLUSTERS:
        message = (
            f"There are only {count} clusters, so the robust errors are uncertain and tend to be "
            "too small. Student's t allows for that only in part if the clusters are unequal; a "
            "wild cluster bootstrap does better."
        )
        found.append(Diagnostic("few_clusters", message, names, False))
    return tuple(found)


# The sandwich itself

_MAX_DENSE_SCORES = 2**24  # past this many numbers, S'S is formed, at some cost in rounding
_BREAD_ERRORS = 3  # H^-1 enters twice, which doubles its error, and mixes in the other parameters'

_INACCURATE = (
    "The robust errors of {} could not be measured well enough to report. Check that every term is "
    "smooth."
)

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
            require_dense_route(base, failure)
    return measure_jacobian(base, axis_seeds(base, scales))


def robust_covariance(bread: Covariance, base: BasePoint, pooling: Pooling) -> Covariance:
    """Return H^-1 S'S H^-1, given the covariance H^-1 and the terms at the same point.

    Terms beyond those that `pooling` sums belong to no observation, and have no row in S.
    """
    problem = base.evaluator.problem
    if isinstance(bread, SparseCovariance) and bread._normals is not None:
        require_matrices(problem, "Its long equalities make the scores dense. ")
        bread = bread._densified()
    elif not is_huge(problem):  # the scores are then checked along every mode, on any machine
        require_matrices(problem)
    chart, (scores, errors) = problem.chart, _measure_scores(base, bread)
    count, weights = pooling.sums.shape[1], np.sqrt(pooling.correction) * pooling.sums
    if isinstance(scores, np.ndarray):
        scores = np.nan_to_num(scores)
    own = scores[:count]
    measured = Scores(own, weights @ own, weights @ errors[:count], scores.sum(axis=0))
    span = by_axes = span_by_axes(measured, _scales(bread, problem), chart)
    factored: Any
    if isinstance(bread, SparseCovariance):
        factored, from_scores = sparse_robust(bread, measured.pooled, measured.errors, chart)
    else:
        factored, from_scores, span = _dense_robust(bread, chart, measured)
        if span.outnumbered.any():  # that hides from the modes any other cause
            span = by_axes._replace(outnumbered=span.outnumbered & ~by_axes.understated)
    deviation = np.sqrt(factored.variances)
    relative = _BREAD_ERRORS * bread.stderr_rel_error
    relative += np.where(from_scores == 0, 0, from_scores / deviation)
    span = Span(*(flags & factored.has_variance for flags in span))
    poor = factored.has_variance & ~(relative <= REPORTABLE) & ~np.any(span, axis=0)
    found = (
        *describe("inaccurate", _INACCURATE, bread.names, poor & bread.ok),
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
        _factored=factored,
        _sampling=pooling.sampling,
    )


def _dense_robust(
    bread: Covariance, chart: Chart, scores: Scores
) -> tuple[CovarianceFactor, Array, Span]:
    """The factor, a bound on what the scores add to each standard error's error, and their span."""
    factor = bread._factored.factor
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
    factored = bread._factored._replace(factor=factor @ root)
    return factored, lengths @ np.abs(own @ factor.T), span


def _root(scores: Matrix, factor: Array) -> Array:
    """R' of SF = QR."""
    if isinstance(scores, np.ndarray) or scores.shape[0] * scores.shape[1] <= _MAX_DENSE_SCORES:
        return find_qr_triangle(scores @ factor).T
    return find_square_root(factor.T @ (scores.T @ scores @ factor))


# A sparse result: the diagonal of B H^-1 S'S H^-1 B'

_MAX_ENTRIES = 2e7  # in each of the four factors that a derivative needs
_MAX_PRODUCTS = 10 * _MAX_ENTRIES  # in forming S'S; many of them fall on the same entry
_FEW_ROWS = 1000  # of scores: so many solves cost less than four factors and their inverses
_STEP = 2.0**-10  # relative to H; it balances truncation against rounding
_NEXT_TERM = 1e-4  # of the term that extrapolation removed, generously: (2 _STEP)^2 is 4e-6
_ROUNDINGS = 16  # in one entry of an inverse, before its condition number


def sparse_robust(
    bread: SparseCovariance, scores: csr_array, errors: csr_array, chart: Chart
) -> tuple[SparseCovarianceFactor, Array]:
    """The factor, and for each standard error a bound on what the scores add to its error."""
    factored = bread._factored
    size = scores.shape[1]
    units = (factored.basis[:, :size] * bread._basis).sum(axis=0) / (bread._basis**2).sum(axis=0)
    # A factor that has been polished has a few coordinates beyond those of the problem.
    further = scores @ chart.moves_to_coordinates(factored.basis[:, size:].toarray(), 0)
    scores = hstack([scores @ diags_array(units), csr_array(further)], format="csr")
    errors = errors @ diags_array(units)
    softness = 2 * largest_eigenvalue(factored.triangle.solve, scores.shape[1])
    robust, error = _by_derivative(factored, scores, softness) or (_by_solves(factored, scores), 0)
    sizes = abs(errors)
    norm = min(
        np.linalg.norm(sizes.data), np.sqrt(sizes.sum(axis=0).max() * sizes.sum(axis=1).max())
    )
    robust = np.maximum(robust, error)
    absolute = norm * np.sqrt(softness * factored.variances) + error / np.sqrt(robust) / 2
    return factored._replace(scores=scores, variances=robust), np.where(robust > 0, absolute, 0)


def _by_solves(factored: SparseCovarianceFactor, scores: csr_array) -> Array:
    total, width = np.zeros(len(factored.fill_value)), factored.block_rows
    for start in range(0, scores.shape[0], width):
        influence = factored.basis @ factored.triangle.solve(
            scores[start : start + width].toarray().T
        )
        total += np.sum(influence**2, axis=1)
    return total


def _by_derivative(
    factored: SparseCovarianceFactor, scores: csr_array, softness: float
) -> tuple[Array, Array] | None:
    """H^-1 M H^-1 is the derivative of (H - t M)^-1 at t = 0, so selected inverses give it.

    None if there are few scores, if the factor has been polished, or if
    M = S'S would fill the factor in.
    """
    if scores.shape[0] <= _FEW_ROWS or np.sum(np.diff(scores.indptr) ** 2.0) > _MAX_PRODUCTS:
        return None
    if np.isinf(factored.triangle.diagonal).any():
        return None
    hessian, meat = factored.triangle.matrix(), scores.T @ scores
    pattern = abs(hessian) + abs(meat) + abs(factored.basis).T @ abs(factored.basis)
    if not meat.nnz or fills_in(pattern.tocsr(), MAX_WORK, _MAX_ENTRIES):
        return None
    step = _STEP / largest_eigenvalue(lambda v: factored.triangle.solve(meat @ v), meat.shape[0])
    factors = [
        SparseFactor.of(on_pattern(hessian - k * step * meat, pattern)) for k in (1, -1, 2, -2)
    ]
    found = variances(factors, factored.basis)
    narrow, wide = (found[0] - found[1]) / (2 * step), (found[2] - found[3]) / (4 * step)
    rounding = _ROUNDINGS * EPS * softness * factored.variances / step
    return (4 * narrow - wide) / 3, _NEXT_TERM * np.abs(narrow - wide) + rounding
