"""Which points lie outside the domain: by a declared inequality, or by a penalty value."""

from collections.abc import Callable

import numpy as np

from jaxcov._evaluation.points import Points
from jaxcov._linalg.arrays import Array
from jaxcov._problem.domain import Domain
from jaxcov._problem.problem import Problem

_PENALTY_RISE = 100  # of minus the log-likelihood: no interval or draw is of use further up
_ROUND_DIGITS = 4  # significant, in a number that someone typed
_MOST_FALSE_ALARMS = 4  # then only round numbers are tried, since every huge float is whole
_NUDGES = np.array([[1 + 2.0**-7], [1 - 2.0**-7]])  # far enough to change any but a constant

Evaluate = Callable[[Points], Array]


def within_inequalities(domain: Domain, points: Points) -> Array:
    """Found from the origins and directions, without building the points."""

    def projected(normals: Array, of: Callable[[Array], Array]) -> Array:
        origin, directions = of(points.origin) @ normals.T, of(points.directions) @ normals.T
        return Points(origin, directions, points.fit, points.rows, of(points.weights)).coordinates()

    sizes = projected(np.abs(domain.normals), np.abs)
    reached = projected(domain.normals, np.asarray)
    return np.asarray((reached + domain.margin(sizes) <= domain.offsets).all(axis=1))


class Penalties:
    """The constants, such as 1e10, that the function returns in place of infinity.

    A high value that is whole or repeated is a suspect, and is one if it survives a nudge.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._verdicts: dict[float, bool] = {}

    def among(
        self, points: Points, values: Array, origin_values: Array, evaluate: Evaluate
    ) -> Array:
        """Which of the function's own `values` are penalties."""
        high = np.flatnonzero(values * self._problem.scale > origin_values + _PENALTY_RISE)
        found = np.zeros(len(values), dtype=bool)
        if not high.size:
            return found
        distinct, first, counts = np.unique(values[high], return_index=True, return_counts=True)
        suspect = (distinct == np.floor(distinct)) | (counts > 1)
        for value, index in zip(distinct[suspect].tolist(), high[first[suspect]]):
            patient = sum(not v for v in self._verdicts.values()) < _MOST_FALSE_ALARMS
            if value not in self._verdicts and (patient or _is_round(value)):
                self._verdicts[value] = self._stays(points.take(np.array([index])), value, evaluate)
        found[high] = np.isin(values[high], [v for v, sure in self._verdicts.items() if sure])
        return found

    def _stays(self, point: Points, value: float, evaluate: Evaluate) -> bool:
        origin = self._problem.origin
        moves = _NUDGES * (point.coordinates() - origin[point.fit])
        nudged = Points.along(origin, moves, point.fit.repeat(2), np.arange(2), np.ones(2))
        return bool((evaluate(nudged) == value).any())


def _is_round(value: float) -> bool:
    return float(f"{value:.{_ROUND_DIGITS}g}") in (value, value + 1, np.inf)
