"""Chooses coordinates in which equalities always hold, and nearby inequalities are bounds."""

import numpy as np

from jaxcov._linalg.arrays import EPS, Array
from jaxcov._problem.chart import Chart, ConstrainedChart
from jaxcov._problem.constraints import Constraints
from jaxcov._problem.domain import CLEARANCE, Domain

# An inequality this near, relative to its terms, gets its slack as a coordinate. Differences can
# then move along it. A slack is a valid coordinate at any distance, so the choice is not delicate.
_NEAR = 1e-4
_SLACK_ROUNDINGS = 256  # the least slack: moves along the edge may be far larger than the point
_CANCELLED = 1e-12  # what elimination leaves of a coefficient that is truly zero
_LONG_ROW = 16  # with more parameters, one pivot that moves with them all would make H dense
_LEAST_ROOM = 1e-12  # a parameter on its bound is a pivot only if there is no other
_ATTEMPTS = 3  # the margin grows with the point, which may have been zero
_NO_ROOM = (
    "the constraints leave no room around the point: write a pair of opposed inequalities as one "
    "equality, with lb equal to ub"
)


def charted(constraints: Constraints, params: Array, held: Array) -> tuple[Chart, Domain, Array]:
    """The chart, the domain in its coordinates, and the coordinates of each row of `params`."""
    free = np.flatnonzero(~held)
    if not len(constraints.matrix):
        domain = Domain.box(constraints.lower[free], constraints.upper[free])
        return Chart(free, np.where(held, params, 0.0)), domain, params[:, free]
    usable = Domain.box(constraints.lower, constraints.upper).contains(params)
    usable &= ~constraints.broken(params).any(axis=1)
    typical = params[np.argmax(usable)]
    long = _long_rows(constraints, held)
    rows, targets, is_slack = _tying_rows(constraints, typical, long, len(params) == 1)
    kept, pivots = _pivots(rows * ~held, _room(constraints, typical))
    rows, targets, is_slack = rows[kept], targets[kept], is_slack[kept]
    trees = [np.flatnonzero(row * ~held) for row in constraints.matrix[long]]
    free = np.setdiff1d(free, [*pivots[~is_slack], *(members[0] for members in trees)])
    if not free.size:
        raise ValueError("the constraints determine every parameter: leave at least one free")
    chart = _chart(params, held, free, rows, targets, is_slack, pivots)
    for row, target, members in zip(constraints.matrix[long], constraints.low[long], trees):
        chart = _with_tree(chart, params, row, target, members)

    lower, upper = constraints.lower[free], constraints.upper[free]
    slack, terms = np.searchsorted(free, pivots[is_slack]), np.abs(rows[is_slack])
    lower[slack] = _SLACK_ROUNDINGS * EPS * (terms @ np.abs(typical) + np.abs(targets[is_slack]))
    upper[slack] = np.inf
    domain = _domain(constraints, chart, pivots, lower, upper)
    if (lower > upper).any():
        raise ValueError(_NO_ROOM)
    origin = np.clip(chart.coordinates(np.nan_to_num(params)), lower, upper)
    for fit in np.flatnonzero(usable & (domain.room(origin, CLEARANCE / 2) < 0).any(axis=1)):
        origin[fit] = _nudged_inside(origin[fit], domain)
    return chart, domain, np.where(usable[:, None], origin, np.nan)


def nearly_active(normals: Array, offsets: Array, x: Array) -> Array:
    """The half-spaces `normals @ x <= offsets` whose edge is at or near `x`, the nearest first."""
    terms = np.maximum(np.abs(normals) @ np.abs(x), np.abs(normals).max(axis=1))
    distance = (offsets - normals @ x) / np.where(terms > 0, terms, np.nan)
    return np.argsort(distance, kind="stable")[: np.sum(distance <= _NEAR)]


def _long_rows(constraints: Constraints, held: Array) -> Array:
    """Equalities over many parameters that have no bound and are in no other row."""
    uses = (constraints.matrix != 0) & ~held
    bounded = np.isfinite(constraints.lower) | np.isfinite(constraints.upper)
    entangled = (uses & (bounded | (uses.sum(axis=0) > 1))).any(axis=1)
    return constraints.equal & ~entangled & (uses.sum(axis=1) > _LONG_ROW)


def _tying_rows(
    constraints: Constraints, x: Array, long: Array, with_slacks: bool
) -> tuple[Array, Array, Array]:
    """The rows that need a pivot, their right-hand sides, and which of them have a slack."""
    equal = constraints.equal & ~long
    normals, offsets = constraints.half_spaces(np.empty(0, dtype=int))
    near = nearly_active(normals, offsets, x)[: None if with_slacks else 0]
    return (
        np.vstack([constraints.matrix[equal], normals[near]]),
        np.concatenate([constraints.low[equal], offsets[near]]),
        np.repeat([False, True], [int(equal.sum()), len(near)]),
    )


def _room(constraints: Constraints, x: Array) -> Array:
    """How far each parameter can be expected to move freely."""
    to_bound = np.minimum(x - constraints.lower, constraints.upper - x)
    return np.fmax(np.minimum(to_bound, np.maximum(np.abs(x), 1)), _LEAST_ROOM)


def _pivots(rows: Array, room: Array) -> tuple[Array, Array]:
    """Gaussian elimination: the independent rows, and in each the parameter with most room."""
    rows, sizes = rows.copy(), np.abs(rows)
    chosen = []
    for i, row in enumerate(rows):
        row[np.abs(row) <= _CANCELLED * sizes[i]] = 0
        if row.any():
            pivot = int(np.argmax(np.abs(row) * room))
            factors = rows[i + 1 :, pivot, None] / row[pivot]
            rows[i + 1 :] -= factors * row
            sizes[i + 1 :] += np.abs(factors) * sizes[i]
            chosen.append((i, pivot))
    kept, pivots = np.array(chosen, dtype=int).reshape(-1, 2).T
    return kept, pivots


def _chart(
    params: Array,
    held: Array,
    free: Array,
    rows: Array,
    targets: Array,
    is_slack: Array,
    pivots: Array,
) -> ConstrainedChart:
    """Solves `rows @ x + slack = targets` for the pivots."""
    slack = np.searchsorted(free, pivots[is_slack])
    others = rows[:, free]
    others[:, slack] = np.eye(len(rows))[:, is_slack]
    inverse = np.linalg.inv(rows[:, pivots])
    dense = -inverse @ others
    dense[np.abs(dense) <= _CANCELLED * (np.abs(inverse) @ np.abs(others))] = 0
    offset = np.where(held, params, 0.0)
    offset[:, pivots] = (targets - offset @ rows.T) @ inverse.T
    columns = np.zeros((len(held), 1), dtype=int)
    columns[free, 0], columns[pivots, 0] = np.arange(len(free)), len(free) + np.arange(len(rows))
    number, parameter = np.nonzero(rows[is_slack] * ~held)
    subjects = np.hstack([[np.arange(len(free)), free], [slack[number], parameter]])
    volume = float(np.linalg.slogdet(rows[:, pivots])[1])
    return ConstrainedChart(free, offset, columns, 1.0 * ~held[:, None], dense, subjects, volume)


def _with_tree(
    chart: ConstrainedChart, params: Array, row: Array, target: float, members: Array
) -> ConstrainedChart:
    """Meets one long equality by trades between each member and its parent in a binary tree.

    A trade moves two parameters and a parameter is in at most three, so sparsity survives.
    """
    widen = (0, 0), (0, 3 - chart.columns.shape[1])
    columns, weights = np.pad(chart.columns, widen), np.pad(chart.weights, widen)
    child = np.arange(1, len(members))
    above = _find_parents(len(members))
    parent, place = members[above], 1 + (child > above)
    weights[members, 0] = 1 / row[members]
    weights[members[0], 0] = 0
    columns[parent, place], weights[parent, place] = columns[members[child], 0], -1 / row[parent]
    offset = chart.offset.copy()
    excess = (params @ row - target)[:, None] / (row[members] @ row[members])
    offset[:, members] = params[:, members] - excess * row[members]
    subjects = np.hstack([chart.subjects, [columns[members[child], 0], parent]])
    volume = chart.log_determinant + float(np.log(np.abs(row[members])).sum())
    return ConstrainedChart(chart.free, offset, columns, weights, chart.dense, subjects, volume)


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


def _domain(
    constraints: Constraints, chart: Chart, pivots: Array, lower: Array, upper: Array
) -> Domain:
    """The inequalities and the pivots' bounds, as far as they are not bounds on a coordinate."""
    normals, offsets = constraints.half_spaces(pivots)
    pulled = chart.pulled_back(normals)
    pulled[np.abs(pulled) <= _CANCELLED * np.abs(pulled).max(axis=1, keepdims=True)] = 0
    # Fits of a batch may differ in their fixed parameters. One domain has to serve them all.
    shifts = np.nan_to_num(chart.offset) @ normals.T
    if not np.allclose(shifts, shifts[0], rtol=_CANCELLED, atol=0):
        raise ValueError("constraints has an inequality on a fixed parameter that differs by fit")
    magnitudes = np.abs(offsets) + np.abs(normals) @ np.abs(np.nan_to_num(chart.offset[0]))
    offsets = offsets - shifts[0]
    count = np.count_nonzero(pulled, axis=1)
    for row in np.flatnonzero(count == 1):
        (j,) = np.flatnonzero(pulled[row])
        slope = pulled[row, j]
        limit = (offsets[row] - _SLACK_ROUNDINGS * EPS * magnitudes[row]) / slope
        lower[j], upper[j] = (
            (lower[j], min(upper[j], limit)) if slope > 0 else (max(lower[j], limit), upper[j])
        )
    return Domain(lower, upper, pulled[count > 1], offsets[count > 1], magnitudes[count > 1])


def _nudged_inside(origin: Array, domain: Domain) -> Array:
    """For a point that misses an inequality within the tolerance."""
    for _ in range(_ATTEMPTS):
        nearest = domain.nearest(origin, np.eye(len(origin)))
        if nearest is None:
            break
        if domain.contains(origin := nearest):
            return origin
    raise ValueError(_NO_ROOM)
