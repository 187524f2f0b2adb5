"""Where the parameters are and where they may go, with no word of the function."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.chart import Chart
from jaxcov._problem.domain import Constraints, Domain, move_within_bounds
from jaxcov._problem.elimination import choose_chart
from jaxcov._problem.options import positions, read_bounds


@dataclass(frozen=True)
class Space:
    """A point for each fit, and coordinates for the parameters that can move from it.

    Attributes:
        names: One for each parameter.
        params: The point as all the parameters, (n_fits, n_params).
        constraints: The user's bounds and constraints, over all the parameters.
        chart: The map from coordinates to parameters.
        domain: Where the function may be called, in coordinates.
        origin: The point as coordinates, (n_fits, n_free).
    """

    names: tuple[str, ...]
    params: Array
    constraints: Constraints
    chart: Chart
    domain: Domain
    origin: Array

    @property
    def free(self) -> Array:
        """For each coordinate, the parameter after which it is named."""
        return self.chart.free

    @property
    def free_names(self) -> tuple[str, ...]:
        """The names of the parameters that can move."""
        return tuple(self.names[i] for i in self.chart.movable)

    @property
    def held(self) -> Array:
        """A mask (n_params,) of the parameters that no coordinate moves."""
        held = np.ones(len(self.names), dtype=bool)
        held[self.chart.movable] = False
        return held

    @property
    def lower(self) -> Array:
        return self.domain.lower

    @property
    def upper(self) -> Array:
        return self.domain.upper

    @property
    def bounded(self) -> bool:
        return self.domain.bounded

    @property
    def all_bounds(self) -> Array:
        """The bounds (2, n_params) or (n_fits, 2, n_params), with fixed parameters left open."""
        return np.where(self.held, [[-np.inf], [np.inf]], self.constraints.bounds.swapaxes(0, -2))

    def moved_to(self, origin: Array) -> Self:
        origin = np.broadcast_to(origin, self.origin.shape).copy()
        return replace(self, params=self.chart.points(origin), origin=origin)

    def start_coordinates(self, start: Array, argument: str) -> Array:
        """The coordinates (n_free,) of a further starting point (n_params,) for a single fit.

        It is checked, and moved inside the constraints, as the start of `fit` is. Parameters that
        are held keep this problem's values. `argument` is the point's name in error messages.
        """
        held = self.held
        point = np.where(held, self.params[0], start)
        is_moved = bool(len(self.constraints.matrix))
        point = _check_point(point, self.constraints, held, self.names, argument, is_moved)
        return self.chart.coordinates(point)


def make_space(
    values: Array,
    names: tuple[str, ...],
    options: Mapping[str, Any],
    argument: str,
    batched: bool,
    as_start: bool,
) -> Space:
    """Read `bounds`, `constraints` and `fixed`, and choose coordinates at `values`."""
    bounds = read_bounds(options.get("bounds"), names, len(values) if batched else None)
    constraints = Constraints.of(options.get("constraints"), bounds)
    held = (bounds[0] == bounds[1]).reshape(-1, len(names)).all(axis=0)
    if options.get("fixed") is not None:
        held[positions(options["fixed"], names, "fixed")] = True
    if held.all():
        raise ValueError("fixed holds every parameter: leave at least one free")
    if not batched:  # in a batch, one bad fit must not stop the rest
        values = _check_point(values[0], constraints, held, names, argument, as_start)[None]
    elif as_start:
        values = _move_starts_inside(values, constraints, held)
    chart, domain, origin = choose_chart_of_fits(constraints, values, held, names)
    return Space(names, values, constraints, chart, domain, origin)


def _move_starts_inside(starts: Array, constraints: Constraints, held: Array) -> Array:
    """The starts of a batch, with those that are outside their domain moved inside it."""
    lower, upper = constraints.bounds
    within = move_within_bounds(starts, lower, upper, held)
    if not len(constraints.matrix):
        return within
    is_off = constraints.find_violated(within).any(axis=1) & np.isfinite(within).all(axis=1)
    # Each move is a linear program, but most fits share their start and their bounds.
    cases = np.stack(np.broadcast_arrays(within, lower, upper), axis=1)[is_off]
    distinct, kind = np.unique(cases, axis=0, return_inverse=True)
    for x, low, high in distinct:
        x[:] = replace(constraints, lower=low, upper=high).move_inside(x, held)
    within[is_off] = distinct[kind, 0]
    return within


def choose_chart_of_fits(
    constraints: Constraints,
    points: Array,
    held: Array,
    names: tuple[str, ...],
    no_pivot: Array | bool = False,
) -> tuple[Chart, Domain, Array]:
    """As `choose_chart`. A parameter whose bounds differ by fit must be a coordinate."""
    if (own_bounds := constraints.own_bounds) is None:
        return choose_chart(constraints, points, held, no_pivot=no_pivot)
    varies = (own_bounds != own_bounds[:, :1]).any(axis=(0, 1)) & ~held
    chart, domain, origin = choose_chart(constraints, points, held, no_pivot=varies | no_pivot)
    for i in np.flatnonzero(varies).tolist():
        if not np.array_equal(chart.rows([i])[0], chart.free == i):
            raise ValueError(
                f"{names[i]} has bounds for each fit, but the equalities need it to follow the "
                "other parameters. Give one parameter of each equality the same bounds in all fits."
            )
    own = np.where(varies, own_bounds, np.array([-np.inf, np.inf])[:, None, None])[..., chart.free]
    lower, upper = np.maximum(domain.lower, own[0]), np.minimum(domain.upper, own[1])
    return chart, replace(domain, lower=lower, upper=upper), origin


def _check_point(
    point: Array,
    constraints: Constraints,
    held: Array,
    names: tuple[str, ...],
    argument: str,
    as_start: bool,
) -> Array:
    """Refuse a point outside the domain. A start is first moved inside any constraints."""
    lower, upper = constraints.lower, constraints.upper
    if not np.isfinite(point).all():
        i = np.argmin(np.isfinite(point))
        raise ValueError(f"{argument} must be finite, but {names[i]} is {point[i]}")
    if as_start:
        point = constraints.move_inside(point, held)
    if (outside := (point < lower) | (point > upper)).any():
        i = np.argmax(outside)
        raise ValueError(
            f"{argument} lies outside bounds: {names[i]} is {point[i]}, "
            f"not in [{lower[i]}, {upper[i]}]"
        )
    constraints.require(point, held, argument)
    return point
