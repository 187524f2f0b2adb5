"""Coordinates for the parameters that can move: x = offset + B u.

x (n_params,) is all the parameters, u (n_free,) the coordinates, and B (n_params, n_free) the
chart's basis. The numerical code works in coordinates, and results are mapped back. With no
constraints the coordinates are the parameters that are not fixed, and B is columns of the identity.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxcov._linalg.arrays import EPS, Array, diagonals, transposed
from jaxcov._problem.domain import CLEARANCE, Constraints, Domain

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class Chart:
    """Coordinate j is parameter `free[j]`. `offset` is (n_fits, n_params).

    `log_volume` is the log of dx delta(A x - b) / du, for any equalities A x = b. `for_release`
    marks a chart of `in_releasable_chart`, and those that are made from it.
    """

    free: Array
    offset: Array
    log_volume: float = field(default=0.0, kw_only=True)
    for_release: bool = field(default=False, kw_only=True)

    @cached_property
    def constants(self) -> Array:
        """What `parameters` needs of each fit. It travels as data, so a change compiles nothing."""
        return self.offset[:, self._is_constant]

    @cached_property
    def _is_constant(self) -> Array:
        return np.bincount(self.free, minlength=self.offset.shape[1]) == 0

    @cached_property
    def _order(self) -> Array:
        """The permutation that takes (coordinates, constants) to the order of the parameters."""
        return np.argsort(np.argsort(self._is_constant, kind="stable"))

    def parameters(self, u: Any, constants: Any) -> Any:
        """Map a NumPy or JAX array of coordinates (..., n_free) to x (..., n_params)."""
        if len(self.free) == self.offset.shape[1]:
            return u
        xp = u.__array_namespace__()
        constants = xp.broadcast_to(constants, u.shape[:-1] + constants.shape[-1:])
        return xp.concat([u, constants], axis=-1)[..., self._order]

    def points(self, u: Array) -> Array:
        """Map u to x. A matrix `u` has a row for each fit, or any number of rows of one fit."""
        return self.parameters(u, self.constants if u.ndim > 1 else self.constants[0])

    def coordinates(self, x: Array) -> Array:
        """Map x to u: the inverse of `points`."""
        return self.moves_to_coordinates(x - (self.offset if x.ndim > 1 else self.offset[0]), -1)

    def moves_to_parameters(self, moves: Array, axis: int) -> Array:
        """Apply B along an axis, to give moves of the coordinates as moves of the parameters."""
        if len(self.free) == self.offset.shape[1]:
            return moves
        shape = list(moves.shape)
        shape[axis] = self.offset.shape[1]
        placed = np.zeros(shape, moves.dtype)
        np.moveaxis(placed, axis, 0)[self.free] = np.moveaxis(moves, axis, 0)
        return placed

    def sizes_to_parameters(self, sizes: Array, axis: int) -> Array:
        """Apply |B| along an axis, for errors or masks, which cannot cancel."""
        return self.moves_to_parameters(sizes, axis)

    def moves_to_coordinates(self, moves: Array, axis: int) -> Array:
        """Solve B du = dx along an axis, for moves dx that keep to the constraints."""
        return np.take(moves, self.free, axis)

    def gradient_to_coordinates(self, gradient: Any) -> Any:
        """Map a gradient g (..., n_params) to B'g (..., n_free)."""
        return gradient[..., self.free]

    @cached_property
    def basis(self) -> "csr_array":
        """B, of shape (n_params, n_free)."""
        size = len(self.free)
        return ones_at(self.free, np.arange(size), (self.offset.shape[1], size))

    def rows(self, which: list[int]) -> Array:
        """The rows (len(which), n_free) of B: how these parameters depend on the coordinates."""
        chosen = np.arange(self.offset.shape[1]) == np.array(which)[:, None]
        return self.gradient_to_coordinates(chosen.astype(float))

    def has_coordinate(self, parameter: int) -> bool:
        """Whether one coordinate alone moves this parameter, and by as much."""
        row = self.rows([parameter])[0]
        return bool(row.any()) and np.array_equal(row, self.free == parameter)

    def hessian_to_coordinates(self, hessian: Array) -> Array:
        """Map H (..., n_params, n_params) to B'HB."""
        return transposed(
            self.gradient_to_coordinates(transposed(self.gradient_to_coordinates(hessian)))
        )

    def hessian_to_parameters(self, hessian: Array, sizes: bool = False) -> Array:
        """Map H (..., n_free, n_free) to P'HP, where P is the pseudo-inverse of B.

        The result is zero across whatever holds the parameters. With `sizes`, for errors, P is |P|.
        """
        return self.moves_to_parameters(self.moves_to_parameters(hessian, -1), -2)

    def mask_to_parameters(self, flags: Array) -> Array:
        """Map a mask (..., n_free) to one (..., n_params) of the parameters that it stands for."""
        return self.moves_to_parameters(flags, -1)

    @cached_property
    def movable(self) -> Array:
        """The indices of the parameters that some coordinate moves."""
        return np.flatnonzero(self.sizes_to_parameters(np.ones(len(self.free)), 0))


@dataclass(frozen=True, eq=False)
class ConstrainedChart(Chart):
    """Coordinate j is named after parameter `free[j]`, and moves the constraints' pivots with it.

    Attributes:
        basis: B.
        pivots: The parameters for which constraints were solved. Their rows of B may be full.
        subjects: In the shape of B, and positive where a coordinate stands for a parameter.
        stages: B is a product of sparse factors. For each in turn this holds the indices of rows
            that make an invertible matrix, and that matrix. It is empty if `B[free]` will do.
    """

    basis: "csr_array" = field()
    pivots: Array
    subjects: "csr_array"
    stages: tuple[tuple[Array, "csr_array"], ...] = ()

    @cached_property
    def constants(self) -> Array:
        return self.offset

    def parameters(self, u: Any, constants: Any) -> Any:
        xp = u.__array_namespace__()
        # Copies, since JAX would tie the chart's own arrays to the precision of one trace.
        columns, weights, dense = (array.copy() for array in self._gathering)
        extended = xp.concat([u, u @ dense.T], axis=-1)
        return constants + (extended[..., columns] * weights).sum(axis=-1)

    @cached_property
    def _gathering(self) -> tuple[Array, Array, Array]:
        """B in a form that NumPy and JAX can both apply, with no sparse matrix.

        With v = (u, dense @ u), x[i] = offset[i] + sum over k of weights[i, k] v[columns[i, k]].
        Each pivot takes one element of `dense @ u`. The other rows are short, and are padded.
        """
        basis = self.basis.sorted_indices()
        counts = np.diff(basis.indptr)
        counts[self.pivots] = 1
        ranks = np.arange(counts.max())
        is_entry, places = ranks < counts[:, None], (basis.indptr[1:, None] - 1 - ranks).clip(0)
        columns = np.where(is_entry, basis.indices[places], 0).astype(int)
        weights = np.where(is_entry, basis.data[places], 0)
        columns[self.pivots, 0] = len(self.free) + np.arange(len(self.pivots))
        weights[self.pivots, 0] = 1
        return columns, weights, basis[self.pivots].toarray()

    def moves_to_parameters(self, moves: Array, axis: int) -> Array:
        return _apply_along(self.basis.__matmul__, moves, axis)

    def sizes_to_parameters(self, sizes: Array, axis: int) -> Array:
        return _apply_along(abs(self.basis).__matmul__, sizes, axis).astype(sizes.dtype)

    def moves_to_coordinates(self, moves: Array, axis: int) -> Array:
        from scipy.sparse.linalg import splu

        for rows, square in self.stages or [(self.free, self.basis[self.free])]:
            moves = _apply_along(splu(square.tocsc()).solve, np.take(moves, rows, axis), axis)
        return moves

    def gradient_to_coordinates(self, gradient: Any) -> Any:
        if isinstance(gradient, np.ndarray):
            return _apply_along(self.basis.T.__matmul__, gradient, -1)
        return gradient @ self.basis.toarray()

    def hessian_to_parameters(self, hessian: Array, sizes: bool = False) -> Array:
        inverse = np.linalg.pinv(self.basis.toarray(), rtol=0)
        inverse = np.abs(inverse) if sizes else inverse
        missing = self.sizes_to_parameters(np.isnan(diagonals(hessian)), -1)
        full = inverse.T @ np.nan_to_num(hessian) @ inverse
        return np.where(missing[..., :, None] | missing[..., None, :], np.nan, full)

    def mask_to_parameters(self, flags: Array) -> Array:
        return _apply_along(self.subjects.__matmul__, flags, -1) > 0


def ones_at(rows: Array, columns: Array, shape: tuple[int, int]) -> "csr_array":
    """A sparse matrix with ones at these places."""
    from scipy.sparse import csr_array

    return csr_array((np.ones(len(rows)), (rows, columns)), shape)


def _apply_along(linear: Any, array: Array, axis: int) -> Array:
    """Apply a linear map of a matrix's columns along one axis of an array."""
    front = np.moveaxis(array, axis, 0)
    images = linear(front.reshape(len(front), front[:1].size).astype(float))
    return np.moveaxis(images.reshape(len(images), *front.shape[1:]), 0, axis)


# The choice of coordinates in which equalities always hold, and nearby inequalities are bounds.
#
# Each equality a'x = b is solved for one parameter, its pivot, which then is no coordinate. An
# inequality a'x <= b near the point is written a'x + s = b and solved likewise. Its slack s >= 0
# takes the pivot's place as a coordinate, so that differences can move along the edge.
#
# A long equality with one pivot would couple all its parameters, and make a sparse Hessian dense.
# It is met instead by the trades below. A large sum of terms does better still: it takes
# the pivots, and releases them while its terms are measured.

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
    if not len(constraints.matrix):
        free = np.flatnonzero(~held)
        domain = Domain.box(constraints.lower[free], constraints.upper[free])
        return Chart(free, np.where(held, params, 0.0)), domain, params[:, free]
    feasible = constraints.admits(params)
    typical = params[np.argmax(feasible)]

    groups = [] if for_release else _group_long_equalities(constraints, held)
    rows, targets, is_slack = _rows_to_solve(constraints, typical, groups, len(params) == 1)
    # A pivot must follow every move, so it should be far from its bounds, up to its size or one.
    room = np.minimum(typical - constraints.lower, constraints.upper - typical)
    room = np.fmax(np.minimum(room, np.maximum(np.abs(typical), 1)), _MIN_ROOM)
    room = np.where(no_pivot, _MIN_ROOM**2, room)
    if for_release:
        is_short = np.count_nonzero(rows * ~held, axis=1) <= MAX_PIVOTED_LENGTH
        room = np.where(rows[is_short].any(axis=0), _MIN_ROOM * room, room)
    kept, pivots = _choose_pivots(rows * ~held, room)
    rows, targets, is_slack = rows[kept], targets[kept], is_slack[kept]
    chart = _solve_for_pivots(params, held, rows, targets, is_slack, pivots)
    if groups:
        chart = _add_trades(chart, params, constraints, groups)
    free = chart.free

    lower, upper = constraints.lower[free], constraints.upper[free]
    slack = np.searchsorted(free, pivots[is_slack])
    sizes = np.abs(rows[is_slack]) @ np.abs(typical) + np.abs(targets[is_slack])
    lower[slack], upper[slack] = _MIN_SLACK * sizes, np.inf
    domain = _domain_in_chart(constraints, chart, pivots, lower, upper)
    origin = np.clip(chart.coordinates(np.nan_to_num(params)), domain.lower, domain.upper)
    for fit in np.flatnonzero(feasible & (domain.room(origin, CLEARANCE / 2) < 0).any(axis=1)):
        origin[fit] = _project_inside(origin[fit], domain)
    chart = replace(chart, for_release=for_release)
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
    from scipy.sparse import hstack

    if not isinstance(chart, ConstrainedChart) or chart.stages:
        return None
    is_long = np.diff(chart.basis.indptr)[chart.pivots] > MAX_PIVOTED_LENGTH
    long = chart.pivots[is_long]
    # A pivot that lends its name to a slack is held by an inequality, which could not be released.
    if not 0 < len(long) <= _MAX_RELEASED or np.isin(long, chart.free).any():
        return None
    units, follow = Chart(long, chart.offset).basis, chart.basis[long]
    released = replace(
        chart,
        free=np.append(chart.free, long),
        basis=hstack([chart.basis - units @ follow, units], format="csr"),
        pivots=chart.pivots[~is_long],
        subjects=hstack([chart.subjects, units], format="csr"),
    )
    far = np.full(len(long), np.inf)
    lower, upper = np.append(domain.lower, -far), np.append(domain.upper, far)
    domain = _domain_in_chart(constraints, released, chart.pivots, lower, upper)
    return released, domain, follow.toarray()


def find_nearly_active(normals: Array, offsets: Array, x: Array) -> Array:
    """Index the half-spaces `normals @ x <= offsets` whose edge is near `x`, the nearest first."""
    terms = np.maximum(np.abs(normals) @ np.abs(x), np.abs(normals).max(axis=1))
    distance = (offsets - normals @ x) / np.where(terms > 0, terms, np.nan)
    return np.argsort(distance, kind="stable")[: np.sum(distance <= _MAX_ACTIVE_DISTANCE)]


def _rows_to_solve(
    constraints: Constraints, x: Array, traded: list[Array], with_slacks: bool
) -> tuple[Array, Array, Array]:
    """The rows (m, n_params) that need a pivot, their right-hand sides, and which have a slack."""
    equal, none = constraints.equal, np.empty(0, dtype=int)
    equal[np.concatenate([none, *traded])] = False
    normals, offsets = constraints.half_spaces(with_bounds=none)
    near = find_nearly_active(normals, offsets, x) if with_slacks else none
    return (
        np.vstack([constraints.matrix[equal], normals[near]]),
        np.concatenate([constraints.low[equal], offsets[near]]),
        np.repeat([False, True], [int(equal.sum()), len(near)]),
    )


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
    params: Array, held: Array, rows: Array, targets: Array, is_slack: Array, pivots: Array
) -> ConstrainedChart:
    """Solve `rows @ x + slack = targets`, as x[pivots] = offset[pivots] + dense @ u."""
    from scipy.sparse import csr_array

    free = np.setdiff1d(np.flatnonzero(~held), pivots[~is_slack])
    if not free.size:
        raise ValueError("the constraints determine every parameter: leave at least one free")
    slack = np.searchsorted(free, pivots[is_slack])
    others = rows[:, free]
    others[:, slack] = np.eye(len(rows))[:, is_slack]
    inverse = np.linalg.inv(rows[:, pivots])
    dense = -inverse @ others
    dense[np.abs(dense) <= CANCELLATION_RTOL * (np.abs(inverse) @ np.abs(others))] = 0
    offset = np.where(held, params, 0.0)
    offset[:, pivots] = (targets - offset @ rows.T) @ inverse.T
    # A slack takes its pivot's name, and stands for every parameter of its inequality.
    own, shape = np.flatnonzero(~np.isin(free, pivots)), (len(held), len(free))
    i, j = np.nonzero(dense)
    places = np.append(free[own], pivots[i]), np.append(own, j)
    basis = csr_array((np.append(np.ones(len(own)), dense[i, j]), places), shape)
    i, j = np.nonzero(rows[is_slack] * ~held)
    subjects = ones_at(np.append(free, j), np.append(np.arange(len(free)), slack[i]), shape)
    log_volume = -float(np.linalg.slogdet(rows[:, pivots])[1])
    return ConstrainedChart(free, offset, basis, pivots, subjects, log_volume=log_volume)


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
        if (nearest := domain.nearest(origin, np.eye(len(origin)))) is None:
            break
        if domain.contains(origin := nearest):
            return origin
    raise ValueError(_NO_ROOM)


# Coordinates that meet long equalities, and keep a sparse Hessian sparse.
#
# The members of an equality c'u = 0 are arranged in a binary tree. Each but the root gets a trade,
# which adds 1 / c[i] to it and takes 1 / c[parent] from its parent. A trade moves two members, and
# a member is in at most three. A second equality over the same parameters is met by trading among
# those trades, so that the basis is a product B = B1 B2 of sparse factors.

CANCELLATION_RTOL = 1e-12  # what elimination leaves of a coefficient that is truly zero
MAX_PIVOTED_LENGTH = 16  # with more parameters, one pivot that moves with them all makes H dense
# Each round of trades multiplies the Hessian's condition number by about the number of members. So
# rows that overlap get pivots while a dense Hessian is cheap, and a third round would lose it all.
_MAX_PIVOTED_OVERLAP = 1000
_MAX_OVERLAPPING_ROWS = 2


def _group_long_equalities(constraints: Constraints, held: Array) -> list[Array]:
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


def _add_trades(
    chart: ConstrainedChart, params: Array, constraints: Constraints, groups: list[Array]
) -> ConstrainedChart:
    """Restrict a chart to the equalities of `groups`, whose parameters are coordinates of it.

    The coordinates of those parameters are then zero at the nearest point to `params`.
    """
    offset = chart.offset.copy()
    for rows in groups:
        matrix = constraints.matrix[rows]
        members = chart.free[matrix[:, chart.free].any(axis=0)]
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
    slopes = rows @ chart.basis
    slopes[np.abs(slopes) <= CANCELLATION_RTOL * (np.abs(rows) @ abs(chart.basis))] = 0
    trades, kept = _trade_matrix(slopes)
    return replace(
        chart,
        free=chart.free[kept],
        basis=chart.basis @ trades,
        subjects=chart.subjects @ abs(trades),  # whatever its two members stood for
        log_volume=chart.log_volume - float(np.log(np.abs(slopes[slopes != 0])).sum()),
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
