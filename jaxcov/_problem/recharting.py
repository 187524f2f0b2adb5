"""The same problem in other coordinates than those that were chosen at its given point."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.chart import ConstrainedChart
from jaxcov._problem.elimination import can_release, choose_chart, release_long_pivots
from jaxcov._problem.problem import FlatFunction, Problem
from jaxcov._problem.space import choose_space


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
    found = choose_chart(problem.constraints, problem.params, held, problem.chart.for_release)
    return problem.in_chart(*found)


def with_coordinate(problem: Problem, parameter: int, points: Array) -> Problem:
    """A batch at these points, in a chart where that parameter is a coordinate if it can be."""
    is_wanted = np.arange(len(problem.names)) == parameter
    new = choose_space(problem.names, points, problem.constraints, problem.held, is_wanted)
    return replace(problem.in_chart(new.chart, new.domain, new.origin), params=points)


def in_releasable_chart(problem: Problem) -> Problem | None:
    """One fit in a chart that suits `release_pivots`. None if it has one, or cannot."""
    if not (isinstance(problem.chart, ConstrainedChart) and can_release(problem.constraints)):
        return None
    # The origin meets the equalities to rounding, so no pivot has to make up for the rest.
    point = problem.chart.points(problem.origin)
    chart, domain, origin = choose_chart(problem.constraints, point, problem.held, for_release=True)
    if not problem.chart.stages and np.array_equal(chart.free, problem.free):
        return None
    return problem.in_chart(chart, domain, origin)


def release_pivots(problem: Problem, point: Array) -> Released | None:
    """One fit at `point` (n_free,), with the pivots of a few long equalities as coordinates."""
    found = release_long_pivots(problem.chart, problem.constraints, problem.domain)
    if found is None or not isinstance(problem.fun, FlatFunction):
        return None
    chart, domain, follow = found
    origin = np.clip(np.append(point, follow @ point), domain.lower, domain.upper)
    return Released(problem.in_chart(chart, domain, origin[None]), follow)
