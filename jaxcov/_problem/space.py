"""Where the parameters are and where they may go, with no word of the function."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.chart import Chart
from jaxcov._problem.domain import Constraints, Domain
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
        point = self.constraints.check(point, held, self.names, argument, is_moved)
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
        values = constraints.check(values[0], held, names, argument, as_start)[None]
    elif as_start:
        values = constraints.move_each_inside(values, held)
    return choose_space(names, values, constraints, held)


def choose_space(
    names: tuple[str, ...],
    params: Array,
    constraints: Constraints,
    held: Array,
    no_pivot: Array | bool = False,
) -> Space:
    """In the coordinates of `choose_chart`. A parameter whose bounds differ by fit must be one."""
    if (bounds := constraints.own_bounds) is None:
        found = choose_chart(constraints, params, held, no_pivot=no_pivot)
        return Space(names, params, constraints, *found)
    varies = (bounds != bounds[:, :1]).any(axis=(0, 1)) & ~held
    chart, domain, origin = choose_chart(constraints, params, held, no_pivot=varies | no_pivot)
    for i in np.flatnonzero(varies).tolist():
        if not chart.has_coordinate(i):
            raise ValueError(
                f"{names[i]} has bounds for each fit, but the equalities need it to follow the "
                "other parameters. Give one parameter of each equality the same bounds in all fits."
            )
    lower, upper = np.where(varies, bounds, [[[-np.inf]], [[np.inf]]])[..., chart.free]
    lower, upper = np.maximum(domain.lower, lower), np.minimum(domain.upper, upper)
    domain = replace(domain, lower=lower, upper=upper)
    return Space(names, params, constraints, chart, domain, origin)
