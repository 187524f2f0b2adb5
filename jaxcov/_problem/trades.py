"""Coordinates that meet long equalities, and keep a sparse Hessian sparse.

The members of an equality c'u = 0 are arranged in a binary tree. Each but the root gets a trade,
which adds 1 / c[i] to it and takes 1 / c[parent] from its parent. A trade moves two members, and a
member is in at most three. A second equality over the same parameters is met by trading among
those trades, so that the basis is a product B = B1 B2 of sparse factors.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.chart import ConstrainedChart
from jaxcov._problem.constraints import Constraints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

CANCELLATION_RTOL = 1e-12  # what elimination leaves of a coefficient that is truly zero
MAX_PIVOTED_LENGTH = 16  # with more parameters, one pivot that moves with them all makes H dense
# Each round of trades multiplies the Hessian's condition number by about the number of members. So
# rows that overlap get pivots while a dense Hessian is cheap, and a third round would lose it all.
_MAX_PIVOTED_OVERLAP = 1000
_MAX_OVERLAPPING_ROWS = 2


def group_long_equalities(constraints: Constraints, held: Array) -> list[Array]:
    """The indices of the rows that trades will meet, in groups that share no parameter.

    A group's parameters have no bound, and are in no row outside it.
    """
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    uses = (constraints.matrix != 0) & ~held
    lengths = uses.sum(axis=1)
    bounded = np.isfinite(constraints.lower) | np.isfinite(constraints.upper)
    eligible = constraints.equal & (lengths > MAX_PIVOTED_LENGTH) & ~uses[:, bounded].any(axis=1)
    if not eligible.any():
        return []
    pattern = csr_array(uses)
    labels = connected_components(pattern @ pattern.T, directed=False)[1]
    groups = (np.flatnonzero(labels == label) for label in np.unique(labels[eligible]))
    return [
        rows
        for rows in groups
        if eligible[rows].all() and len(rows) <= _MAX_OVERLAPPING_ROWS
        if len(rows) == 1 or lengths[rows].max() > _MAX_PIVOTED_OVERLAP
    ]


def add_trades(
    chart: ConstrainedChart,
    params: Array,
    held: Array,
    constraints: Constraints,
    groups: list[Array],
) -> ConstrainedChart:
    """Restrict a chart to the equalities of `groups`, whose parameters are coordinates of it.

    The coordinates of those parameters are then zero at the nearest point to `params`.
    """
    if not groups:
        return chart
    offset = chart.offset.copy()
    for rows in groups:
        matrix = constraints.matrix[rows]
        members = np.flatnonzero(matrix.any(axis=0) & ~held)
        norms = np.linalg.norm(matrix[:, members], axis=1)
        inverse = np.linalg.pinv(matrix[:, members] / norms[:, None], rtol=CANCELLATION_RTOL)
        excess = (params @ matrix.T - constraints.low[rows]) / norms
        offset[:, members] = params[:, members] - excess @ inverse.T
    chart = replace(chart, offset=offset, stages=((chart.free, chart.basis[chart.free]),))
    for depth in range(max(map(len, groups))):
        chosen = [rows[depth] for rows in groups if depth < len(rows)]
        chart = _trade(chart, constraints.matrix[chosen])
    return chart


def _trade(chart: ConstrainedChart, rows: Array) -> ConstrainedChart:
    """Restrict a chart to moves that keep `rows @ x`, where no two rows share a parameter."""
    from scipy import sparse

    slopes = rows @ chart.basis
    slopes[np.abs(slopes) <= CANCELLATION_RTOL * (np.abs(rows) @ abs(chart.basis))] = 0
    trades, kept = _trade_matrix(slopes)
    gather = chart.gather @ sparse.block_diag([trades, sparse.eye_array(len(chart.dense))])
    columns, weights = _pad_rows(sparse.csr_array(gather))
    # A trade stands for whatever its two members stood for.
    subjects = sparse.csr_array(
        (np.ones(chart.subjects.shape[1]), tuple(chart.subjects)),
        shape=(len(chart.free), len(columns)),
    )
    return replace(
        chart,
        free=chart.free[kept],
        columns=columns,
        weights=weights,
        dense=chart.dense[:, kept],
        subjects=np.array((abs(trades).T @ subjects).nonzero()),
        log_determinant=chart.log_determinant + float(np.log(np.abs(slopes[slopes != 0])).sum()),
        stages=(*chart.stages, (kept, trades[kept])),
    )


def _trade_matrix(slopes: Array) -> tuple["csr_array", Array]:
    """A sparse basis (n, n_kept) of the null space of `slopes` (m, n), and the indices kept.

    The rows of `slopes` share no column. A row of zeros repeats earlier equalities.
    """
    from scipy import sparse

    size = slopes.shape[1]
    own, parents = np.ones(size), np.full(size, -1)
    is_kept = np.ones(size, dtype=bool)
    for row in slopes[slopes.any(axis=1)]:
        members = np.flatnonzero(row)
        own[members], is_kept[members[0]] = 1 / row[members], False
        parents[members[1:]] = members[_find_parents(len(members))]
    children, kept = np.flatnonzero(parents >= 0), np.flatnonzero(is_kept)
    taken = sparse.csc_array((own[parents[children]], (parents[children], children)), (size, size))
    return sparse.csr_array(sparse.csc_array(sparse.diags_array(own) - taken)[:, kept]), kept


def _find_parents(count: int) -> Array:
    """The parent of each of 1, ..., count - 1 in a binary search tree that hangs from 0.

    Half of its links join neighbours, a quarter span two places, and so on. Parameters that
    interact are usually numbered close together, so trades along it add little fill to a factor.
    """
    parent, climbing = np.arange(1, count), np.ones(count - 1, dtype=bool)
    while climbing.any():
        span = parent & -parent  # the lowest set bit, which is the distance to the node above
        above = np.where(parent & (2 * span), parent - span, parent + span)
        above = np.where((parent == span) & (above >= count), 0, above)
        parent = np.where(climbing, above, parent)
        climbing = parent >= count
    return parent


def _pad_rows(matrix: "csr_array") -> tuple[Array, Array]:
    """The columns and values (n_rows, k) of each row's entries, padded with zeros."""
    matrix.eliminate_zeros()
    counts = np.diff(matrix.indptr)
    is_entry = np.arange(counts.max()) < counts[:, None]
    columns, values = np.zeros(is_entry.shape, dtype=int), np.zeros(is_entry.shape)
    columns[is_entry], values[is_entry] = matrix.indices, matrix.data
    return columns, values
