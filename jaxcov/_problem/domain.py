"""The region in which the function may be called: bounds and linear inequalities."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import EPS, Array
from jaxcov._linalg.quadratic_program import Polyhedron, shortest_vector

# Points are kept this many roundings inside an inequality, so that the user's own arithmetic,
# in whatever order, finds them inside too.
_MARGIN_ROUNDINGS = 8
CLEARANCE = 4  # in such margins: how far inside a point is put when it is meant to be on the edge


@dataclass(frozen=True)
class Domain:
    """The points with `lower <= x <= upper` and `normals @ x <= offsets`.

    `normals` is (n_inequalities, n_free). `magnitudes` is the size of the constant terms that went
    into each offset, and so of its rounding. In a batch the bounds may be (n_fits, n_free).
    """

    lower: Array
    upper: Array
    normals: Array
    offsets: Array
    magnitudes: Array

    @classmethod
    def box(cls, lower: Array, upper: Array) -> "Domain":
        return cls(lower, upper, np.empty((0, len(lower))), np.empty(0), np.empty(0))

    @classmethod
    def unlimited(cls, size: int) -> "Domain":
        return cls.box(np.full(size, -np.inf), np.full(size, np.inf))

    @cached_property
    def bounded(self) -> bool:
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @property
    def slanted(self) -> bool:
        """Whether it has an inequality that involves more than one coordinate."""
        return len(self.offsets) > 0

    def of_fits(self, fits: Array | int) -> "Domain":
        """That of one fit of a batch, or of several."""
        if self.lower.ndim == 1:
            return self
        return replace(self, lower=self.lower[fits], upper=self.upper[fits])

    def rounded_inward(self, dtype: type) -> tuple[Array, Array]:
        """The bounds in another precision, rounded so that none is crossed."""
        lower: Array = self.lower.astype(dtype)
        upper: Array = self.upper.astype(dtype)
        return (
            np.where(lower < self.lower, np.nextafter(lower, upper), lower),
            np.where(upper > self.upper, np.nextafter(upper, lower), upper),
        )

    def margin(self, sizes: Array) -> Array:
        """The rounding of each inequality, given `abs(x) @ abs(normals).T`."""
        return _MARGIN_ROUNDINGS * EPS * (sizes + self.magnitudes)

    def room(self, x: Array, margins: float = 1) -> Array:
        """The slacks (..., n_inequalities) of points (..., n_free), less so many margins."""
        sizes = np.abs(x) @ np.abs(self.normals).T
        return self.offsets - x @ self.normals.T - margins * self.margin(sizes)

    def contains(self, x: Array) -> Array:
        within = ((x >= self.lower) & (x <= self.upper)).all(axis=-1)
        return np.asarray(within & (self.room(x) >= 0).all(axis=-1))

    def clip(self, points: Array, inside: Array) -> Array:
        """Clip points (..., n_free) to the bounds, and bring them within the inequalities.

        A point beyond one is put on its line to `inside`, half-way from there to the edge.
        """
        points = np.clip(points, self.lower, self.upper)
        if not self.slanted:
            return points
        room, left = self.room(inside).clip(0), self.room(points)
        share = np.where(left < 0, room / np.where(left < 0, room - left, 1) / 2, 1)
        moved = inside + share.min(axis=-1, keepdims=True) * (points - inside)
        return np.where(self.contains(moved)[..., None], moved, inside)

    def around(self, x: Array, units: Array) -> Polyhedron:
        """The z for which `x + units * z` is in the domain. `units` may be negative."""
        ends = (self.lower - x) / units, (self.upper - x) / units
        box = Polyhedron.box(np.minimum(*ends), np.maximum(*ends))
        return box.with_rows(self.normals * units, self.room(x, CLEARANCE))

    def faces(self, x: Array, basis: Array) -> Polyhedron:
        """The z for which `x + basis @ z` is in the domain. Its bounds become inequalities."""
        low, high = np.isfinite(self.lower), np.isfinite(self.upper)
        return Polyhedron.of_rows(
            np.vstack([-basis[low], basis[high], self.normals @ basis]),
            np.concatenate(
                [(x - self.lower)[low], (self.upper - x)[high], self.room(x, CLEARANCE)]
            ),
        )

    def nearest(self, x: Array, basis: Array) -> Array | None:
        """The point of the domain nearest to `x` in units of the columns of `basis`, if any."""
        z = self.faces(x, basis).clear_by(0)
        return None if z is None else np.clip(x + basis @ z, self.lower, self.upper)


# The user's bounds and linear constraints, over all the parameters.

# An optimiser meets a constraint to about this part of its terms, as does a float32 estimate.
_RTOL = 1e-6
_ATOL = 1e-9  # of the largest coefficient, for terms that are all near zero
_INSET = 0.1  # of the way to the centre: on the edge itself a likelihood is often infinite


@dataclass(frozen=True)
class Constraints:
    """`low <= matrix @ x <= high` and `lower <= x <= upper`, with `matrix` (n_rows, n_params).

    A row is an equality where its `low` and `high` agree. If the fits of a batch have bounds of
    their own, those are `own_bounds` (2, n_fits, n_params), and `lower` and `upper` the loosest.
    """

    matrix: Array
    low: Array
    high: Array
    lower: Array
    upper: Array
    own_bounds: Array | None = None

    @classmethod
    def of(cls, constraints: Any, bounds: Array) -> "Constraints":
        """Read the option `constraints`: None, a `LinearConstraint`, or a list of them."""
        size = bounds.shape[-1]
        matrix, low, high = np.empty((0, size)), np.empty(0), np.empty(0)
        if constraints is not None:
            given = constraints if isinstance(constraints, list | tuple) else [constraints]
            parts = [_read_constraint(each, size) for each in given]
            matrix, low, high = map(np.concatenate, zip((matrix, low, high), *parts))
        if bounds.ndim == 2:
            return cls(matrix, low, high, *bounds)
        return cls(matrix, low, high, bounds[0].min(axis=0), bounds[1].max(axis=0), bounds)

    @property
    def bounds(self) -> Array:
        """The lower and upper bounds, (2, n_params) or (2, n_fits, n_params)."""
        return np.array([self.lower, self.upper]) if self.own_bounds is None else self.own_bounds

    def of_fit(self, fit: int) -> "Constraints":
        if self.own_bounds is None:
            return self
        return Constraints(self.matrix, self.low, self.high, *self.own_bounds[:, fit])

    @property
    def equal(self) -> Array:
        return np.asarray(self.low == self.high)

    def half_spaces(self, with_bounds: Array) -> tuple[Array, Array]:
        """The inequalities, and the bounds of some parameters, as `normals @ x <= offsets`."""
        bounded = with_bounds[(np.isfinite(self.lower) | np.isfinite(self.upper))[with_bounds]]
        axes = np.zeros((len(bounded), len(self.lower)))
        axes[np.arange(len(bounded)), bounded] = 1
        rows = np.vstack([self.matrix[~self.equal], axes])
        high = np.concatenate([self.high[~self.equal], self.upper[bounded]])
        low = np.concatenate([self.low[~self.equal], self.lower[bounded]])
        normals, offsets = np.vstack([rows, -rows]), np.concatenate([high, -low])
        return normals[np.isfinite(offsets)], offsets[np.isfinite(offsets)]

    def find_violated(self, x: Array) -> Array:
        """Mask the rows (..., n_rows) that `x` misses by more than an optimiser would."""
        values, size = x @ self.matrix.T, np.abs(self.matrix)
        allowed = _RTOL * np.abs(x) @ size.T + _ATOL * size.max(axis=1)
        return ~((values >= self.low - allowed) & (values <= self.high + allowed))

    def admits(self, x: Array) -> Array:
        """Whether each point (..., n_params) is within the bounds, and violates no row."""
        within = ((x >= self.lower) & (x <= self.upper)).all(axis=-1)
        return np.asarray(within & ~self.find_violated(x).any(axis=-1))

    def check(
        self, x: Array, held: Array, names: tuple[str, ...], argument: str, as_start: bool
    ) -> Array:
        """Refuse a point that is outside the domain. A start is moved inside instead."""
        if not np.isfinite(x).all():
            i = np.argmin(np.isfinite(x))
            raise ValueError(f"{argument} must be finite, but {names[i]} is {x[i]}")
        if as_start:
            x = self.move_inside(x, held)
        if (outside := (x < self.lower) | (x > self.upper)).any():
            i = np.argmax(outside)
            raise ValueError(
                f"{argument} lies outside bounds: {names[i]} is {x[i]}, "
                f"not in [{self.lower[i]}, {self.upper[i]}]"
            )
        if len(self.matrix) and (violated := self.find_violated(x)).any():
            row = int(np.argmax(violated))
            self._chebyshev_centre(x, held)  # an empty domain is the deeper cause
            low, high = self.low[row], self.high[row]
            wanted = f"{low:g}" if low == high else f"in [{low:g}, {high:g}]"
            raise ValueError(
                f"{argument} is off the constraints: row {row} gives {self.matrix[row] @ x:.9g}, "
                f"not {wanted}. jaxcov.fit can start from such a point."
            )
        return x

    def move_each_inside(self, starts: Array, held: Array) -> Array:
        """As `move_inside`, for the starts (n_fits, n_params) of a batch."""
        lower, upper = self.bounds
        within = _move_within_bounds(starts, lower, upper, held)
        if not len(self.matrix):
            return within
        is_off = self.find_violated(within).any(axis=1) & np.isfinite(within).all(axis=1)
        # Each move is a linear program, but most fits share their start and their bounds.
        cases = np.stack(np.broadcast_arrays(within, lower, upper), axis=1)[is_off]
        distinct, kind = np.unique(cases, axis=0, return_inverse=True)
        for x, low, high in distinct:
            x[:] = replace(self, lower=low, upper=high).move_inside(x, held)
        within[is_off] = distinct[kind, 0]
        return within

    def move_inside(self, x: Array, held: Array) -> Array:
        """`x` if it is feasible, and otherwise a point near it and a little within the edges."""
        if self.admits(x):
            return x
        if not len(self.matrix):
            return _move_within_bounds(x, self.lower, self.upper, held)
        centre = self._chebyshev_centre(x, held)
        span = np.linalg.qr(self.matrix[self.equal][:, ~held].T)[0]

        def project(rows: Array) -> Array:
            """Onto the directions that keep the equalities."""
            return rows[..., ~held] - rows[..., ~held] @ span @ span.T

        nearest = centre.copy()  # becomes the nearest point that meets the equalities
        nearest[~held] += project(x - centre)
        normals, offsets = self.half_spaces(np.flatnonzero(~held))
        if (normals @ nearest < offsets).all():
            return nearest
        found = shortest_vector(project(normals), offsets - normals @ nearest)
        if found is None:
            return centre
        nearest[~held] += found[0]
        return np.clip(nearest + _INSET * (centre - nearest), self.lower, self.upper)

    def _chebyshev_centre(self, x: Array, held: Array) -> Array:
        """The centre of the largest ball in the domain, of a radius up to the size of `x`."""
        from scipy.optimize import linprog

        normals, offsets = self.half_spaces(np.flatnonzero(~held))
        equalities = self.matrix[self.equal]
        radius = 0, max(float(np.abs(x).max()), 1.0)
        found = linprog(
            np.append(np.zeros(len(x)), -1),
            np.column_stack([normals, np.linalg.norm(normals[:, ~held], axis=1)]),
            offsets,
            np.column_stack([equalities, np.zeros(len(equalities))]),
            self.low[self.equal],
            [(value, value) if flag else (None, None) for value, flag in zip(x, held)] + [radius],
        )
        if found.x is None:
            raise ValueError(
                "the domain is empty: no point meets the constraints together with the bounds "
                "and the fixed parameters"
            )
        return np.where(held, x, found.x[:-1])


def _move_within_bounds(x: Array, lower: Array, upper: Array, held: Array) -> Array:
    """Bring each parameter of the points (..., n_params) that is beyond a bound a little inside it.

    One that is `held` stays, unless its bounds meet and so give its value.
    """
    nearest = np.clip(x, lower, upper)
    with np.errstate(invalid="ignore"):
        inset = _INSET * np.fmin(
            (upper - lower) / 2, np.maximum(np.abs(nearest), np.abs(x - nearest))
        )
        moved = nearest + np.sign(nearest - x) * inset
    return np.where(np.isfinite(x) & (~held | (lower == upper)), moved, x)


def _read_constraint(constraint: Any, size: int) -> tuple[Array, Array, Array]:
    """The dense matrix (n_rows, size) of one `LinearConstraint`, and its limits: not both open."""
    from scipy.optimize import LinearConstraint
    from scipy.sparse import issparse

    if not isinstance(constraint, LinearConstraint):
        raise TypeError(
            f"constraints takes SciPy's LinearConstraint, or a list of them, not a "
            f"{type(constraint).__name__}. For a nonlinear inequality, let fun return inf where "
            "it fails; for a nonlinear equality, change the parameters so that it always holds."
        )
    matrix = constraint.A.toarray() if issparse(constraint.A) else constraint.A
    matrix = np.atleast_2d(np.asarray(matrix, dtype=float))
    if matrix.shape[1] != size:
        raise ValueError(f"constraints has {matrix.shape[1]} columns for {size} parameters")
    low, high = (
        np.broadcast_to(np.asarray(a, float), len(matrix)) for a in (constraint.lb, constraint.ub)
    )
    if not np.isfinite(matrix).all() or np.isnan(low).any() or np.isnan(high).any():
        raise ValueError("constraints must have finite coefficients, and limits that are not NaN")
    if (low > high).any() or (low == np.inf).any() or (high == -np.inf).any():
        raise ValueError("the domain is empty: constraints has a row whose lb exceeds its ub")
    binding = np.isfinite(low) | np.isfinite(high)
    return matrix[binding], low[binding], high[binding]
