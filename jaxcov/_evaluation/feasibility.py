"""Which points lie outside the domain: by a bound, an inequality, or a penalty constant."""

import math
from collections.abc import Callable

import numpy as np

from jaxcov._evaluation.points import Points
from jaxcov._linalg.arrays import Array
from jaxcov._problem.domain import Domain
from jaxcov._problem.problem import Problem

_MAX_COORDINATES = 2**20  # built at once to test against the bounds
_PENALTY_RISE = 100  # of minus the log-likelihood: no interval or draw is of use further up
_PENALTY_RATIO = 10  # of a penalty among terms or residuals to the largest of them at the origin
_LEVEL_SPACING = 1000  # times _PENALTY_RISE: one smooth value in 500 is that near a round level
_ROUND_DIGITS = 4  # significant, in a number that someone typed
_MAX_FALSE_ALARMS = 4  # then only round numbers are tried, since every huge float is whole
_NUDGES = np.array([[1 + 2.0**-7], [1 - 2.0**-7]])  # far enough to change any but a constant

Locate = Callable[[int], tuple[int, Array]]  # from a row of the values to its fit and coordinates


def within_bounds(domain: Domain, points: Points) -> Array:
    """A mask of shape `(points.size,)`, by the arithmetic with which engines build the points."""
    step = max(_MAX_COORDINATES // points.origin.shape[1], 1)
    blocks = (points.take(slice(i, i + step)) for i in range(0, points.size, step))
    found = []
    for block in blocks:
        x, own = block.coordinates(), domain.of_fits(block.fit)
        found.append(((x >= own.lower) & (x <= own.upper)).all(axis=1))
    return np.concatenate(found)


def within_inequalities(domain: Domain, points: Points) -> Array:
    """A mask of shape `(points.size,)`, found without building the points."""

    def project(normals: Array, of: Callable[[Array], Array]) -> Array:
        origin, directions = of(points.origin) @ normals.T, of(points.directions) @ normals.T
        return Points(origin, directions, points.fit, points.rows, of(points.weights)).coordinates()

    sizes = project(np.abs(domain.normals), np.abs)
    reached = project(domain.normals, np.asarray)
    return np.asarray((reached + domain.margin(sizes) <= domain.offsets).all(axis=1))


class Penalties:
    """Finds the constants, such as 1e10, that the function returns in place of infinity.

    A high value that looks typed is a suspect. It is a penalty if it stays when the point moves
    a little, which costs two calls for each suspect. There are three forms: the whole value is
    the constant; one term or residual is; or the value is a sum that has such a term.

    `evaluate` gives the function's own values at points, unscaled.
    """

    def __init__(self, problem: Problem, evaluate: Callable[[Points], Array]) -> None:
        self._problem = problem
        self._evaluate = evaluate
        self._min_rise = _PENALTY_RISE / problem.scale  # in the function's own units
        self._entry_limit = math.inf  # above which a term or a residual is high
        self._constants: dict[float, bool] = {}  # for each suspect, whether it is a penalty
        self._levels: dict[float, bool] = {}  # the same for the rises of a sum
        self._changes: dict[float, Array] = {}  # of each suspect when nudged, to spare a repeat

    def find_in_values(self, values: Array, base: Array, locate: Locate) -> Array:
        """A mask of the penalties among scalar `values`. `base` holds those at their origins."""
        rises = values - base
        high = rises > self._min_rise
        if not self._problem.is_objective or not high.any():
            return np.zeros(values.shape, dtype=bool)
        found = self._find_constants(values, high, locate)
        return found | self._find_levels(values, np.where(high & ~found, rises, 0), locate)

    def find_in_entries(self, values: Array, largest: float, locate: Locate) -> Array:
        """The same for rows of terms or residuals, or one False. `largest` is max |values|."""
        if self._entry_limit == math.inf:  # the first row is the base point's, and no penalty
            usual = np.abs(np.nan_to_num(values[0])).max()
            self._entry_limit = _PENALTY_RATIO * usual + self._min_rise
        if not self._problem.is_objective or largest <= self._entry_limit:
            return np.zeros((), dtype=bool)
        return self._find_constants(values, np.abs(values) > self._entry_limit, locate)

    def _find_constants(self, values: Array, high: Array, locate: Locate) -> Array:
        """Which of the `high` values are whole or repeated, and stay exactly as they are."""
        where = np.argwhere(high)
        distinct, first, counts = np.unique(values[high], return_index=True, return_counts=True)
        suspect = distinct == np.floor(distinct)
        if values.ndim == 1:  # a term repeats itself whenever other parameters move
            suspect |= counts > 1
        for value, (row, *entry) in zip(distinct[suspect].tolist(), where[first[suspect]]):
            if value in self._constants:
                continue
            if _has_few_false_alarms(self._constants) or (_is_round(value) and values.ndim == 1):
                self._changes[value] = np.abs(
                    self._evaluate_nudged(*locate(row))[:, *entry] - value
                )
                self._constants[value] = bool((self._changes[value] == 0).any())
        return high & np.isin(values, [value for value, sure in self._constants.items() if sure])

    def _find_levels(self, values: Array, rises: Array, locate: Locate) -> Array:
        """Which values have risen by a huge round number, give or take an ordinary change."""
        spacing = 10.0 ** math.ceil(math.log10(_LEVEL_SPACING * self._min_rise))
        levels = spacing * np.round(rises / spacing)
        # Where rounding hides an ordinary change, the whole value is constant.
        is_resolved = np.spacing(levels) < self._min_rise
        suspect = (levels > 0) & is_resolved & (np.abs(rises - levels) < self._min_rise)
        for row in np.flatnonzero(suspect).tolist():
            if levels[row] not in self._levels and _has_few_false_alarms(self._levels):
                change = self._changes.get(values[row])
                if change is None:
                    change = np.abs(self._evaluate_nudged(*locate(row)) - values[row])
                self._levels[levels[row]] = bool((change < self._min_rise).any())
        return suspect & np.isin(levels, [level for level, sure in self._levels.items() if sure])

    def _evaluate_nudged(self, fit: int, x: Array) -> Array:
        """The values a little further from the origin than `x`, and a little nearer."""
        origin = self._problem.origin
        moves = _NUDGES * (x - origin[fit])
        return self._evaluate(
            Points.along(origin, moves, np.full(2, fit), np.arange(2), np.ones(2))
        )


def _has_few_false_alarms(verdicts: dict[float, bool]) -> bool:
    return sum(not sure for sure in verdicts.values()) < _MAX_FALSE_ALARMS


def _is_round(value: float) -> bool:
    return float(f"{value:.{_ROUND_DIGITS}g}") in (value, value + 1, np.inf)
