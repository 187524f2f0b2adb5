"""Whether a sparse matrix has a sparse factor, known long before the factor could be computed."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MOST_WORK = 2e10  # multiplications in a sparse factor: a few minutes, with its inverse
MOST_ENTRIES = 2e7  # in what remains to be eliminated; more would soon exceed that work

_DENSE_ROW = 10  # times the root of the size; as in AMD, such rows are eliminated last
_LOW_DEGREE = 0.5  # the quantile of the degrees below which a row may go in this round
_MOST_ROUNDS = 2000  # a band takes some tens of rounds for each diagonal


def fills_in(matrix: "csr_array", most_work: float, most_entries: float) -> bool:
    """Whether elimination would take more multiplications, or hold more entries, than these.

    It is played out on the pattern alone. Each round removes rows of low degree, no two of them
    neighbours, and joins the neighbours of each.
    """
    graph = matrix.copy()
    graph.data = np.ones(graph.nnz, dtype=bool)
    thin = np.diff(graph.indptr) <= _DENSE_ROW * np.sqrt(graph.shape[0])
    graph, dense = graph[thin][:, thin], int(np.sum(~thin))
    if _envelope_work(graph, dense) <= most_work:
        return False
    generator, work = np.random.default_rng(0), 0.0
    for _ in range(_MOST_ROUNDS):
        size = graph.shape[0]
        if work + (size + dense) ** 3 / 3 <= most_work:
            return False
        if not size or work > most_work or graph.nnz > most_entries:
            break
        degree = np.diff(graph.indptr)  # with the diagonal
        rank = degree + generator.random(size)
        lowest = rank == np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
        going = lowest & (degree <= np.quantile(degree, _LOW_DEGREE))
        work += np.sum((degree[going] + dense - 1.0) ** 2)
        links = graph[going][:, ~going]
        graph = graph[~going][:, ~going] + links.T.tocsr() @ links
    return True


def _envelope_work(graph: "csr_array", dense: int) -> float:
    """An upper bound, from an order that keeps entries near the diagonal. It settles most bands."""
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    if not graph.nnz:
        return dense**3 / 3
    place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
    widths = place - np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
    return float(np.sum((widths + float(dense)) ** 2) + dense**3 / 3)
