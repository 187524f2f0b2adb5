"""Which scores are summed before they are squared: those of a cluster, or of a window in time.

The terms may have any shape. Their rows run along the first axis that is longer than one. Masked
terms have no score. A row that is all masked is no observation, but keeps its place in time.
"""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from jaxcov._covariance.result.covariance import Sampling
from jaxcov._linalg.arrays import Array
from jaxcov._problem.containers import is_instance, row_labels
from jaxcov._problem.options import whole_number
from jaxcov._problem.problem import Problem


class Pooling(NamedTuple):
    """`sums` (pools, terms) gives the scores whose outer products, times `correction`, add up."""

    sums: csr_array
    correction: float
    sampling: Sampling


def choose_pooling(problem: Problem, clusters: Any, lags: int | None) -> Pooling:
    """The pooling of a problem's terms, whose function must have been called already."""
    present, first = problem.reader.present, problem.reader.first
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
    return Pooling(_summing_matrix(np.arange(terms)), 1.0, Sampling(terms, None, None))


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
    return Pooling(sums, 1 / (lags + 1), Sampling(count, None, lags))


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
    return Pooling(sums, correction, Sampling(observations, count, None))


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
