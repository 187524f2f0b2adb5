"""The same problem in other coordinates than those that were chosen at its given point."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.chart import Chart, ConstrainedChart
from jaxcov._problem.domain import Domain
from jaxcov._problem.elimination import can_release, choose_chart, release_long_pivots
from jaxcov._problem.problem import FlatFunction, Problem
from jaxcov._problem.space import choose_chart_of_fits


class Released(NamedTuple):
    """A problem with k more coordinates, and how they (k, n_free) should follow the others."""

    problem: Problem
    follow: Array

    @property
    def normals(self) -> Array:
        """The rows (k, n_free + k) that are zero along a move in which they do."""
        return np.hstack([self.follow, -np.eye(len(self.follow))])


def with_new_chart(problem: Problem) -> Problem:
    """One fit in coordinates chosen at its origin, for use once that has met an inequality.

    They also leave out a parameter whose bounds meet in this fit of a batch alone.
    """
    held = problem.held | (problem.constraints.lower == problem.constraints.upper)
    return _in_chart(
        problem, *choose_chart(problem.constraints, problem.params, held, problem.chart.for_release)
    )


def is_coordinate(problem: Problem, parameter: int) -> bool:
    """Whether one coordinate alone moves this parameter, and by as much."""
    row = problem.chart.rows([parameter])[0]
    return bool(row.any()) and np.array_equal(row, problem.free == parameter)


def with_coordinate(problem: Problem, parameter: int, points: Array) -> Problem:
    """A batch at these points, in a chart where that parameter is a coordinate if it can be."""
    is_wanted = np.arange(len(problem.names)) == parameter
    chart, domain, origin = choose_chart_of_fits(
        problem.constraints, points, problem.held, problem.names, is_wanted
    )
    moved = _in_chart(problem, chart, domain, origin)
    return replace(moved, params=points, args=(chart.constants, *problem.args[1:]))


def in_releasable_chart(problem: Problem) -> Problem | None:
    """One fit in a chart that suits `release_pivots`. None if it has one, or cannot."""
    if not (isinstance(problem.chart, ConstrainedChart) and can_release(problem.constraints)):
        return None
    # The origin meets the equalities to rounding, so no pivot has to make up for the rest.
    point = problem.chart.points(problem.origin)
    chart, domain, origin = choose_chart(problem.constraints, point, problem.held, for_release=True)
    if not problem.chart.stages and np.array_equal(chart.free, problem.free):
        return None
    return _in_chart(problem, replace(chart, for_release=True), domain, origin)


def release_pivots(problem: Problem, point: Array) -> Released | None:
    """One fit at `point` (n_free,), with the pivots of a few long equalities as coordinates."""
    found = release_long_pivots(problem.chart, problem.constraints, problem.domain)
    if found is None or not isinstance(problem.fun, FlatFunction):
        return None
    chart, domain, follow = found
    origin = np.clip(np.append(point, follow @ point), domain.lower, domain.upper)
    return Released(_in_chart(problem, chart, domain, origin[None]), follow)


def _in_chart(problem: Problem, chart: Chart, domain: Domain, origin: Array) -> Problem:
    assert isinstance(problem.fun, FlatFunction)
    chart = replace(chart, for_release=chart.for_release or problem.chart.for_release)
    return replace(
        problem,
        fun=replace(problem.fun, chart=chart),
        args=(chart.constants[0], *problem.args[1:]),
        origin=origin,
        chart=chart,
        domain=domain,
        resources=replace(problem.resources, checkpoint=None),
    )
