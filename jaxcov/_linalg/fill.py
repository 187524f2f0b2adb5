"""Forecasts whether a sparse matrix has a sparse factor, at a small part of the factor's cost."""

from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from scipy.sparse import csr_array

MAX_WORK = 2e11  # multiplications in a sparse factor, which then takes a few minutes

_MAX_LINKS = 2e7  # entries of a pattern under elimination; beyond this the forecast is too dear
_DENSE_ROW = 10  # times the root of the size; as in AMD, such rows are eliminated last
_LOW_DEGREE = 0.5  # the quantile of the degrees below which a row may go in this round
_MAX_ROUNDS = 2000  # a band takes some tens of rounds for each diagonal
# Nested dissection of a k by k lattice takes about 10 k^3 multiplications, and leaves about
# 8 log2(k) entries in a column (George, 1973). Minimum degree takes up to twice the work.
_DISSECTION_WORK, _DISSECTION_ENTRIES = 10, 8
_SEPARATOR_ENTRIES = 5  # times the square of the widest separator, which dominates in a solid


def fills_in(matrix: "csr_array", max_work: float, max_entries: float) -> bool:
    """Tell whether the factor would take more multiplications, or hold more entries, than these.

    Bands and meshes are judged at once from their bandwidth. Trees and panels have a wide band
    and yet little fill, so elimination is also played out on the pattern: each round removes rows
    of low degree, no two of them neighbours, and joins the neighbours of each.
    """
    graph = matrix.copy()
    graph.data = np.ones(graph.nnz, dtype=bool)
    thin = np.diff(graph.indptr) <= _DENSE_ROW * np.sqrt(graph.shape[0])
    graph, dense = graph[thin][:, thin], int(np.sum(~thin))
    generator, work = np.random.default_rng(0), 0.0
    for rounds in range(_MAX_ROUNDS):
        size = graph.shape[0]
        if work + (size + dense) ** 3 / 3 <= max_work:
            return False
        if rounds.bit_count() <= 1:  # at first, and then ever more seldom
            more_work, entries = _forecast_from_bandwidth(graph, dense)
            if work + more_work <= max_work and entries <= max_entries:
                return False
        if not size or work > max_work or graph.nnz > min(max_entries, _MAX_LINKS):
            break
        degree = np.diff(graph.indptr)  # with the diagonal
        rank = degree + generator.random(size)
        lowest = rank == np.minimum.reduceat(rank[graph.indices], graph.indptr[:-1])
        going = lowest & (degree <= np.quantile(degree, _LOW_DEGREE))
        work += np.sum((degree[going] + dense - 1.0) ** 2)
        links = graph[going][:, ~going]
        graph = graph[~going][:, ~going] + links.T.tocsr() @ links
    return True


def _forecast_from_bandwidth(graph: "csr_array", dense: int) -> tuple[float, float]:
    """Estimate the work and entries of a factor that has so many `dense` rows beside `graph`.

    In the reverse Cuthill-McKee order, the band at each row is a separator of the graph. Filling
    the band bounds the cost, and dissecting it by such separators usually costs far less.
    """
    from scipy.sparse.csgraph import reverse_cuthill_mckee

    size, work, entries = graph.shape[0], 0.0, 0.0
    if graph.nnz:
        place = np.argsort(reverse_cuthill_mckee(graph, symmetric_mode=True))
        widths = 1.0 * place - np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
        widest = widths.max()
        work = min(np.sum(widths**2), _DISSECTION_WORK * (widths.sum() + widest**3))
        dissected = _DISSECTION_ENTRIES * np.log2(widths + 1).sum()
        entries = min(widths.sum(), dissected + _SEPARATOR_ENTRIES * widest**2)
    work += 2 * dense * entries + size * dense**2 + dense**3 / 3
    return float(work), float(entries + size * dense + dense**2 / 2)
