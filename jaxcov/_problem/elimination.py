"""Chooses coordinates in which equalities always hold, and nearby inequalities are bounds.

Each equality a'x = b is solved for one parameter, its pivot, which then is no coordinate. An
inequality a'x <= b near the point is written a'x + s = b and solved likewise. Its slack s >= 0
takes the pivot's place as a coordinate, so that differences can move along the edge.

A long equality with one pivot would couple all its parameters, and make a sparse Hessian dense.
It is met instead by the trades of `trades.py`. A large sum of terms does better still: it takes
the pivots, and releases them while its terms are measured.
"""

from dataclasses import replace

import numpy as np

from jaxcov._linalg.arrays import EPS, Array
from jaxcov._problem.chart import Chart, ConstrainedChart
from jaxcov._problem.constraints import Constraints
from jaxcov._problem.domain import CLEARANCE, Domain
from jaxcov._problem.trades import (
    CANCELLATION_RTOL,
    MAX_PIVOTED_LENGTH,
    add_trades,
    group_long_equalities,
)

# An inequality this near, relative to its terms, gets its slack as a coordinate. A slack is a valid
# coordinate at any distance, so the choice is not delicate.
_MAX_ACTIVE_DISTANCE = 1e-4
_MIN_SLACK = 256 * EPS  # of its terms, since moves along the edge may be far larger than the point
_MIN_ROOM = 1e-12  # a parameter on its bound is a pivot only if there is no other
_MAX_PROJECTIONS = 3  # the margin of rounding grows with the point, which may have been zero
_MAX_RELEASED = 32  # pivots; each costs some solves with every factor, and some dense columns
_NO_ROOM = (
    "the constraints leave no room around the point: write a pair of opposed inequalities as one "
    "equality, with lb equal to ub"
)


def choose_chart(
    constraints: Constraints,
    params: Array,
    held: Array,
    for_release: bool = False,
    no_pivot: Array | bool = False,
) -> tuple[Chart, Domain, Array]:
    """Choose coordinates for `params` (n_fits, n_params), of which those in the mask `held` stay.

    The fits of a batch share one chart, so only a single fit gets slacks as coordinates. A chart
    `for_release` has no trades, and its long equalities have pivots that are in no short row.
    The parameters in the mask `no_pivot` are pivots only if there is no other.

    Returns:
        The chart, the domain in its coordinates, and the coordinates (n_fits, n_free) of `params`.
        Those of a fit that breaks a constraint are NaN.
    """
    free = np.flatnonzero(~held)
    if not len(constraints.matrix):
        domain = Domain.box(constraints.lower[free], constraints.upper[free])
        return Chart(free, np.where(held, params, 0.0)), domain, params[:, free]
    feasible = Domain.box(constraints.lower, constraints.upper).contains(params)
    feasible &= ~constraints.find_violated(params).any(axis=1)
    typical = params[np.argmax(feasible)]

    groups = [] if for_release else group_long_equalities(constraints, held)
    long = np.isin(np.arange(len(constraints.matrix)), [row for rows in groups for row in rows])
    rows, targets, is_slack = _rows_to_solve(constraints, typical, long, len(params) == 1)
    room = np.where(no_pivot, _MIN_ROOM**2, _room_to_move(constraints, typical))
    if for_release:
        is_short = np.count_nonzero(rows * ~held, axis=1) <= MAX_PIVOTED_LENGTH
        room = np.where(rows[is_short].any(axis=0), _MIN_ROOM * room, room)
    kept, pivots = _choose_pivots(rows * ~held, room)
    rows, targets, is_slack = rows[kept], targets[kept], is_slack[kept]
    free = np.setdiff1d(free, pivots[~is_slack])
    if not free.size:
        raise ValueError("the constraints determine every parameter: leave at least one free")
    chart = _solve_for_pivots(params, held, free, rows, targets, is_slack, pivots)
    chart = add_trades(chart, params, held, constraints, groups)
    free = chart.free

    lower, upper = constraints.lower[free], constraints.upper[free]
    slack = np.searchsorted(free, pivots[is_slack])
    sizes = np.abs(rows[is_slack]) @ np.abs(typical) + np.abs(targets[is_slack])
    lower[slack], upper[slack] = _MIN_SLACK * sizes, np.inf
    domain = _domain_in_chart(constraints, chart, pivots, lower, upper)
    origin = np.clip(chart.coordinates(np.nan_to_num(params)), domain.lower, domain.upper)
    for fit in np.flatnonzero(feasible & (domain.room(origin, CLEARANCE / 2) < 0).any(axis=1)):
        origin[fit] = _project_inside(origin[fit], domain)
    return chart, domain, np.where(feasible[:, None], origin, np.nan)


def can_release(constraints: Constraints) -> bool:
    """Whether there are long equalities, and few enough for their pivots to be released."""
    lengths = np.count_nonzero(constraints.matrix[constraints.equal], axis=1)
    return bool(0 < np.sum(lengths > MAX_PIVOTED_LENGTH) <= _MAX_RELEASED)


def release_long_pivots(
    chart: Chart, constraints: Constraints, domain: Domain
) -> tuple[Chart, Domain, Array] | None:
    """Make further coordinates of the k pivots that follow many others, if k is small.

    Returns:
        The new chart and its domain, and how those pivots (k, n_free) follow the old coordinates.
    """
    if not isinstance(chart, ConstrainedChart) or chart.stages:
        return None
    long, size = np.count_nonzero(chart.dense, axis=1) > MAX_PIVOTED_LENGTH, len(chart.free)
    count, column = int(long.sum()), chart.columns[:, 0]
    pivots = np.argsort(column, kind="stable")[len(column) - len(long) :]
    # A pivot that lends its name to a slack is held by an inequality, which could not be released.
    if not 0 < count <= _MAX_RELEASED or np.isin(pivots[long], chart.free).any():
        return None
    columns = chart.columns.copy()
    columns[np.append(pivots[long], pivots[~long]), 0] = size + np.arange(len(long))
    released = replace(
        chart,
        free=np.append(chart.free, pivots[long]),
        columns=columns,
        dense=np.pad(chart.dense[~long], ((0, 0), (0, count))),
    )
    lower = np.pad(domain.lower, (0, count), constant_values=-np.inf)
    upper = np.pad(domain.upper, (0, count), constant_values=np.inf)
    return (
        released,
        _domain_in_chart(constraints, released, pivots, lower, upper),
        chart.dense[long],
    )


def find_nearly_active(normals: Array, offsets: Array, x: Array) -> Array:
    """Index the half-spaces `normals @ x <= offsets` whose edge is near `x`, the nearest first."""
    terms = np.maximum(np.abs(normals) @ np.abs(x), np.abs(normals).max(axis=1))
    distance = (offsets - normals @ x) / np.where(terms > 0, terms, np.nan)
    return np.argsort(distance, kind="stable")[: np.sum(distance <= _MAX_ACTIVE_DISTANCE)]


def _rows_to_solve(
    constraints: Constraints, x: Array, long: Array, with_slacks: bool
) -> tuple[Array, Array, Array]:
    """The rows (m, n_params) that need a pivot, their right-hand sides, and which have a slack."""
    equal = constraints.equal & ~long
    none = np.empty(0, dtype=int)
    normals, offsets = constraints.half_spaces(with_bounds=none)
    near = find_nearly_active(normals, offsets, x) if with_slacks else none
    return (
        np.vstack([constraints.matrix[equal], normals[near]]),
        np.concatenate([constraints.low[equal], offsets[near]]),
        np.repeat([False, True], [int(equal.sum()), len(near)]),
    )


def _room_to_move(constraints: Constraints, x: Array) -> Array:
    """Each parameter's distance from its bounds, but at most its own size or one."""
    to_bound = np.minimum(x - constraints.lower, constraints.upper - x)
    return np.fmax(np.minimum(to_bound, np.maximum(np.abs(x), 1)), _MIN_ROOM)


def _choose_pivots(rows: Array, room: Array) -> tuple[Array, Array]:
    """Index the independent rows, and for each the parameter with the largest |coefficient| x room.

    This is Gaussian elimination with column pivoting. A pivoted QR factorisation would not serve.
    The rows must be taken in order, so that an equality is never dropped for an inequality that
    repeats it. And a coefficient must be judged zero against its own rounding, not the row's norm,
    since the parameters may differ in size by any factor.
    """
    rows, sizes = rows.copy(), np.abs(rows)
    chosen = []
    for i, row in enumerate(rows):
        row[np.abs(row) <= CANCELLATION_RTOL * sizes[i]] = 0
        if row.any():
            pivot = int(np.argmax(np.abs(row) * room))
            below = i + 1 + np.flatnonzero(rows[i + 1 :, pivot])
            factors = rows[below, pivot, None] / row[pivot]
            rows[below] -= factors * row
            sizes[below] += np.abs(factors) * sizes[i]
            chosen.append((i, pivot))
    kept, pivots = np.array(chosen, dtype=int).reshape(-1, 2).T
    return kept, pivots


def _solve_for_pivots(
    params: Array,
    held: Array,
    free: Array,
    rows: Array,
    targets: Array,
    is_slack: Array,
    pivots: Array,
) -> ConstrainedChart:
    """Solve `rows @ x + slack = targets`, as x[pivots] = offset[pivots] + dense @ u."""
    slack = np.searchsorted(free, pivots[is_slack])
    others = rows[:, free]
    others[:, slack] = np.eye(len(rows))[:, is_slack]
    inverse = np.linalg.inv(rows[:, pivots])
    dense = -inverse @ others
    dense[np.abs(dense) <= CANCELLATION_RTOL * (np.abs(inverse) @ np.abs(others))] = 0
    offset = np.where(held, params, 0.0)
    offset[:, pivots] = (targets - offset @ rows.T) @ inverse.T
    columns = np.zeros((len(held), 1), dtype=int)
    columns[free, 0], columns[pivots, 0] = np.arange(len(free)), len(free) + np.arange(len(rows))
    # A slack stands for every parameter of its inequality.
    inequality, parameter = np.nonzero(rows[is_slack] * ~held)
    subjects = np.hstack([[np.arange(len(free)), free], [slack[inequality], parameter]])
    log_determinant = float(np.linalg.slogdet(rows[:, pivots])[1])
    weights = np.where(held, 0.0, 1.0)[:, None]
    return ConstrainedChart(free, offset, columns, weights, dense, subjects, log_determinant)


def _domain_in_chart(
    constraints: Constraints, chart: Chart, pivots: Array, lower: Array, upper: Array
) -> Domain:
    """Add the inequalities and the pivots' bounds to the coordinates' bounds `lower` and `upper`.

    An inequality that involves one coordinate alone becomes a bound on it.
    """
    normals, offsets = constraints.half_spaces(with_bounds=pivots)
    slopes = chart.gradient_to_coordinates(normals)
    slopes[np.abs(slopes) <= CANCELLATION_RTOL * np.abs(slopes).max(axis=1, keepdims=True)] = 0
    # Fits of a batch may differ in their fixed parameters. One domain has to serve them all.
    shifts = np.nan_to_num(chart.offset) @ normals.T
    if not np.allclose(shifts, shifts[0], rtol=CANCELLATION_RTOL, atol=0):
        raise ValueError("constraints has an inequality on a fixed parameter that differs by fit")
    magnitudes = np.abs(offsets) + np.abs(normals) @ np.abs(np.nan_to_num(chart.offset[0]))
    offsets, count = offsets - shifts[0], np.count_nonzero(slopes, axis=1)
    lower, upper = lower.copy(), upper.copy()
    for row in np.flatnonzero(count == 1):
        (j,) = np.flatnonzero(slopes[row])
        limit = (offsets[row] - _MIN_SLACK * magnitudes[row]) / slopes[row, j]
        if slopes[row, j] > 0:
            upper[j] = min(upper[j], limit)
        else:
            lower[j] = max(lower[j], limit)
    if (lower > upper).any():
        raise ValueError(_NO_ROOM)
    return Domain(lower, upper, slopes[count > 1], offsets[count > 1], magnitudes[count > 1])


def _project_inside(origin: Array, domain: Domain) -> Array:
    """Move a point that misses an inequality, by no more than the tolerance, just inside it."""
    for _ in range(_MAX_PROJECTIONS):
        nearest = domain.nearest(origin, np.eye(len(origin)))
        if nearest is None:
            break
        if domain.contains(origin := nearest):
            return origin
    raise ValueError(_NO_ROOM)
