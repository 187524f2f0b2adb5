"""Which scores are summed before they are squared: those of a cluster, or of a window in time."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from jaxcov._covariance.result.covariance import Sampling
from jaxcov._linalg.arrays import Array
from jaxcov._problem.options import whole_number


class Pooling(NamedTuple):
    """`sums` (pools, terms) gives the scores whose outer products, times `correction`, add up."""

    sums: csr_array
    correction: float
    sampling: Sampling


def pooling_of(shape: tuple[int, ...], clusters: Any, lags: int | None, size: int) -> Pooling:
    """For terms of this shape, and `size` free parameters."""
    terms = math.prod(shape)
    if terms < 2:
        raise ValueError("terms must return one value for each observation, not their sum")
    rows = next(length for length in shape if length > 1)
    if clusters is not None and lags is not None:
        raise ValueError(
            "give clusters or lags, not both: a cluster already allows any correlation within it"
        )
    if lags is not None:
        return _by_windows(terms, rows, whole_number(lags, "lags", 0))
    if clusters is not None:
        return _by_clusters(terms, rows, _numbered(clusters), size)
    return Pooling(_summing(np.arange(terms), terms), 1.0, Sampling(terms, None, None))


def _summing(groups: Array, terms: int) -> csr_array:
    """`groups` numbers equal runs of consecutive terms."""
    return csr_array((np.ones(terms), (groups.repeat(terms // len(groups)), np.arange(terms))))


def _by_windows(terms: int, rows: int, lags: int) -> Pooling:
    """Two rows j apart share L + 1 - j windows of length L + 1, which is Bartlett's weight."""
    if lags >= rows:
        raise ValueError(f"lags must be fewer than the {rows} observations, not {lags}")
    windows = diags_array(
        [1.0] * (lags + 1), offsets=-np.arange(lags + 1), shape=(rows + lags, rows), format="csr"
    )
    sums = windows @ _summing(np.arange(rows), terms)
    return Pooling(sums, 1 / (lags + 1), Sampling(rows, None, lags))


def _by_clusters(terms: int, rows: int, groups: Array, size: int) -> Pooling:
    observations = len(groups)
    if observations not in (terms, rows):
        in_rows = f" in {rows} rows" if rows != terms else ""
        raise ValueError(f"clusters has {observations} labels for {terms} observations{in_rows}")
    count = int(groups.max()) + 1
    if count < 2 or observations <= size:
        raise ValueError(
            "clusters needs at least two clusters, and more observations than parameters"
        )
    correction = count / (count - 1) * (observations - 1) / (observations - size)
    return Pooling(_summing(groups, terms), correction, Sampling(observations, count, None))


def _numbered(clusters: Any) -> Array:
    if (
        isinstance(clusters, str)
        or not isinstance(clusters, Iterable)
        or getattr(clusters, "ndim", 1) != 1
    ):
        raise TypeError("clusters must be a sequence with one label for each observation")
    labels = clusters.tolist() if hasattr(clusters, "tolist") else list(clusters)
    numbers: dict[Any, int] = {}
    try:
        groups = np.array([numbers.setdefault(label, len(numbers)) for label in labels])
    except TypeError:
        raise TypeError(
            "clusters must hold hashable labels, such as numbers, strings or tuples"
        ) from None
    if any(map(_is_missing, numbers)):
        raise ValueError("clusters has a missing label; drop that observation or label it")
    return groups


def _is_missing(label: Any) -> bool:
    same = label == label  # false for NaN and NaT, and not a truth value for pandas.NA
    return not (isinstance(same, bool | np.bool_) and same)
