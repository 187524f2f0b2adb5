"""The robust covariance: a Hessian's inverse on both sides of the pooled scores."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from jaxcov._covariance.result.base import Diagnostic, describe, pass_on, serious_first
from jaxcov._covariance.result.covariance import (
    Covariance,
    Sampling,
    SparseCovariance,
    SparseCovarianceFactor,
)
from jaxcov._covariance.result.factor import CovarianceFactor
from jaxcov._derivatives.jacobian import axis_seeds, colour_seeds, measure_jacobian
from jaxcov._derivatives.lines import BasePoint
from jaxcov._derivatives.sparsity.terms import NoStructure, require_dense_route
from jaxcov._evaluation.memory import is_huge, require_matrices
from jaxcov._evaluation.summands import MIN_PARAMETERS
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
from jaxcov._problem.chart import Chart
from jaxcov._problem.options import whole_number
from jaxcov._problem.problem import Problem
from jaxcov._problem.trees import is_instance, row_labels
from jaxcov._thresholds import REPORTABLE

# Which scores are summed before they are squared: those of a cluster, or of a window in time.
#
# The terms may have any shape. Their rows run along the first axis that is longer than one. Masked
# terms have no score. A row that is all masked is no observation, but keeps its place in time.


class Pooling(NamedTuple):
    """`weights` (pools, terms) gives the pooled scores, whose outer products add up to S'S."""

    weights: csr_array
    sampling: Sampling


def choose_pooling(problem: Problem, clusters: Any, lags: int | None) -> Pooling:
    """The pooling of a problem's terms, whose function must have been called already."""
    present, first = problem.call.reader.present, problem.call.reader.first
    assert present is not None and first is not None
    index = first.index if problem.provenance.row_labels is None else problem.provenance.row_labels
    terms = int(present.sum())
    if terms < 2:
        raise ValueError("terms must return one value for each observation, not their sum")
    present = present.reshape(next(length for length in present.shape if length > 1), -1)
    if clusters is not None and lags is not None:
        raise ValueError(
            "give clusters or lags, not both: a cluster already allows any correlation within it"
        )
    if lags is not None:
        return _by_windows(present, whole_number(lags, "lags", 0))
    if clusters is not None:
        return _by_clusters(present, _read_labels(clusters, index), len(problem.free))
    return Pooling(_summing_matrix(np.arange(terms)), Sampling(terms, None, None))


def _summing_matrix(groups: Array) -> csr_array:
    """The matrix (groups, terms) that adds up each group, given the group of each term."""
    return csr_array((np.ones(len(groups)), (groups, np.arange(len(groups)))))


def _by_windows(present: Array, lags: int) -> Pooling:
    """Two rows j apart share L + 1 - j windows of length L + 1, which is Bartlett's weight."""
    times = np.nonzero(present)[0]
    rows, count = int(times[-1] - times[0]) + 1, int(present.any(axis=1).sum())
    if lags >= count:
        raise ValueError(f"lags must be fewer than the {count} observations, not {lags}")
    windows = diags_array(
        [1.0] * (lags + 1), offsets=-np.arange(lags + 1), shape=(rows + lags, rows), format="csr"
    )
    sums = windows @ _summing_matrix(times - times[0])
    return Pooling(np.sqrt(1 / (lags + 1)) * sums, Sampling(count, None, lags))


def _by_clusters(present: Array, labels: list[Any], size: int) -> Pooling:
    """With the factor G/(G-1) (N-1)/(N-K), for G clusters, N observations and K = `size`."""
    rows = len(present)
    if len(labels) not in (present.size, rows):
        in_rows = f" in {rows} rows" if rows != present.size else ""
        masked = "" if present.all() else ", counting those that are masked"
        raise ValueError(
            f"clusters has {len(labels)} labels for {present.size} observations{in_rows}{masked}"
        )
    terms_per_label = present.reshape(len(labels), -1).sum(axis=1)
    used = np.flatnonzero(terms_per_label)
    groups = _number_clusters([labels[i] for i in used])
    count, observations = int(groups.max()) + 1, len(used)
    if count < 2 or observations <= size:
        raise ValueError(
            "clusters needs at least two clusters, and more observations than parameters"
        )
    correction = count / (count - 1) * (observations - 1) / (observations - size)
    sums = _summing_matrix(groups.repeat(terms_per_label[used]))
    return Pooling(np.sqrt(correction) * sums, Sampling(observations, count, None))


def _read_labels(clusters: Any, index: Any) -> list[Any]:
    """The labels in the order of the terms, whose rows have this pandas Index, if any."""
    if (
        isinstance(clusters, str)
        or not isinstance(clusters, Iterable)
        or len(getattr(clusters, "shape", (0,))) != 1
    ):
        raise TypeError("clusters must be a sequence with one label for each observation")
    own_index = row_labels(clusters)
    labels: Any = clusters
    if is_instance(labels, "xarray", "DataArray"):
        labels = labels.to_numpy()
    labels = labels.tolist() if hasattr(labels, "tolist") else list(labels)
    if index is None or own_index is None or own_index.equals(index):
        return list(labels)
    if own_index.is_unique and own_index.nlevels == index.nlevels:
        places = own_index.get_indexer(index)
        if (places >= 0).all():
            return [labels[place] for place in places]
    raise ValueError(
        "clusters cannot be aligned with the observations: its index must have each of their "
        "labels once. If it is in their order already, pass clusters.to_numpy()."
    )


def _number_clusters(labels: list[Any]) -> Array:
    """The number of each label's cluster, counted from zero."""
    missing = ValueError("clusters has a missing label; drop that observation or label it")
    if any(label is np.ma.masked for label in labels):
        raise missing
    numbers: dict[Any, int] = {}
    try:
        groups = np.array([numbers.setdefault(label, len(numbers)) for label in labels])
    except TypeError:
        raise TypeError(
            "clusters must hold hashable labels, such as numbers, strings or tuples"
        ) from None
    if any(map(_is_missing, numbers)):
        raise missing
    return groups


def _is_missing(label: Any) -> bool:
    if isinstance(label, tuple):
        return any(map(_is_missing, label))
    same = label == label  # false for NaN and NaT, and not a truth value for pandas.NA
    return label is None or not (isinstance(same, bool | np.bool_) and same)


# The robust covariance H^-1 S'S H^-1, from a Hessian and the observations' scores S.
#
# Along a direction where every pooled score is zero, it claims certainty. So the first part finds
# whether the scores vary along every direction, and if not, why. Its lengths are in the Hessian's
# standard errors, so that a correct model has scores of length 1.

FEW_CLUSTERS = 30  # below this, a Gaussian 95% interval is over 4% shorter than Student's
_NEWTON_STEPS = 3  # zero scores grow by at most the step to the minimum, in a quadratic model
_CLEARLY_THERE = 0.05  # of the typical score: no slack of the optimiser's excuses this much
_EXACT_FIT = 1e-6  # a score this short may be zero even if all the others are as short
_GRAM_ROUNDING = 1e-7  # of the longest score: what is left of a zero one after forming S'S
_NOTICEABLE_SHARE = 0.01  # of a variance, missing: half a percent of the standard error


class Scores:
    """Matrices with a column for each coordinate, which are sparse if the terms are.

    Attributes:
        own: The score of each term that `weights` pools. Any later terms are no observations.
        pooled, errors: The pooled scores, and bounds on their errors.
        gradient: That of the whole objective.
    """

    def __init__(self, base: BasePoint, scales: Array, weights: csr_array) -> None:
        found = None
        if len(scales) >= MIN_PARAMETERS:
            try:
                found = measure_jacobian(base, colour_seeds(base, scales))
            except NoStructure as failure:
                require_dense_route(base, failure)
        slopes, errors = found or measure_jacobian(base, axis_seeds(base, scales))
        slopes = np.nan_to_num(slopes) if isinstance(slopes, np.ndarray) else slopes
        self.own, self.gradient = slopes[: weights.shape[1]], slopes.sum(axis=0)
        self.pooled, self.errors = weights @ self.own, weights @ errors[: weights.shape[1]]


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
    scales, matrices = np.where(measured, scales, 0), (scores.own, scores.pooled, scores.errors)
    own, pooled, errors = (np.sqrt((matrix**2).sum(axis=0)) * scales for matrix in matrices)
    distance = np.abs(scores.gradient) * scales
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


def _scales(bread: Covariance, problem: Problem) -> Array:
    """The standard error of each coordinate, with the others held."""
    if isinstance(bread, SparseCovariance):
        curvature = bread._curvature.diagonal()
    else:
        curvature = np.diag(problem.chart.hessian_to_coordinates(bread.hessian))
    return np.abs(curvature * problem.scale) ** -0.5


def robust_covariance(bread: Covariance, base: BasePoint, pooling: Pooling) -> Covariance:
    """Return H^-1 S'S H^-1, given the covariance H^-1 and the terms at the same point.

    Terms beyond those that `pooling` sums belong to no observation, and have no row in S.
    """
    problem = base.evaluator.problem
    if isinstance(bread, SparseCovariance) and bread._normals is not None:
        require_matrices(problem, "Its long equalities make the scores dense. ")
        bread = bread._densified()
    elif not is_huge(problem):  # the scores are then checked along every mode
        require_matrices(problem)
    chart, scales = problem.chart, _scales(bread, problem)
    scores = Scores(base, scales, pooling.weights)
    span = by_axes = span_by_axes(scores, scales, chart)
    factored: Any
    if isinstance(bread, SparseCovariance):
        factored, from_scores = sparse_robust(bread, scores.pooled, scores.errors, chart)
    else:
        factored, from_scores, span = _dense_robust(bread, chart, scores)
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


def _root(scores: Array | csr_array, factor: Array) -> Array:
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
