"""The point at which derivatives are wanted, and the function's rises from it.

A rise is f(x + move) - f(x). Every difference formula in this package is written in rises, and
gets them from `BasePoint`, a whole batch of points at a time.

`Lines` keeps the rises along lines through that point. Its steps are powers of two: the step at
level k is 2**k times the line's direction. So the search for a scale, the diagonal and the pairs
all ask for the same points and share them, and a step is added to the origin without rounding if
its direction has few bits.
"""

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from jaxcov._evaluation.engines import Points
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._linalg.arrays import BLOCK_NUMBERS, EPS, SINGLE_EPS, Array, run_starts

VISIBLE = 1e4  # roundings: a rise or a difference this large keeps four digits
NEGLIGIBLE = 1e-6  # of the natural rise or its curvature: too little to set a scale by
EXACT_BITS = 12  # of a direction, which a step must keep when it is added to the origin

_MAX_SOURCE_NUMBERS = BLOCK_NUMBERS // 7  # asked of a source at once; it may make seven calls each
_LEVEL_RANGE = 4096  # wider than the exponents of a float64
_MIN_STEP_BITS = 2  # a step of fewer than four last places of the origin is mostly rounding
_MAX_STEP_ULPS = 1e200  # keeps the lowest level finite if a direction or the origin is zero


@dataclass(frozen=True)
class BasePoint:
    """A point and its value for each fit. Every leading axis in this package runs over `fits`.

    Attributes:
        evaluator: Gives the function's values.
        origins: The point (all fits, n) of every fit of the evaluator.
        values: The function there, (all fits,) or (all fits, components).
        fits: The indices of the fits that are being worked on.
        known_noise: The noise in their values, if an earlier measurement found it, or else zero.
        source: What gives the values at points (m, n) of some fits (m,), if the evaluator is not
            simply asked for them: they may be interpolated, or have been taken before.
    """

    evaluator: Evaluator
    origins: Array
    values: Array
    fits: Array
    known_noise: Array
    source: Callable[[Evaluator, Array, Array], Array] | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, evaluator: Evaluator) -> "BasePoint":
        """The origin of the evaluator's own problem, in all its fits."""
        origins, count = evaluator.problem.origin, len(evaluator.value)
        return cls(evaluator, origins, evaluator.value, np.arange(count), np.zeros(count))

    @property
    def origin(self) -> Array:
        return self.origins[self.fits]

    @property
    def value(self) -> Array:
        return self.values[self.fits]

    @property
    def natural_rise(self) -> Array:
        """The change in the function that matters: one unit, unless rounding would hide it."""
        eps = SINGLE_EPS if self.evaluator.engine.single_precision else EPS
        return np.maximum(1.0, VISIBLE * eps * np.abs(self.value))

    def are_single(self, values: Array) -> Array:
        """Whether each of these values is a float32 number, as the user's function gave it."""
        raw = values / self.evaluator.problem.scale
        return raw == raw.astype(np.float32)

    def only(self, which: Array) -> "BasePoint":
        """The same points, with only some of `fits` left to work on."""
        return replace(self, fits=self.fits[which], known_noise=self.known_noise[which])

    def moved_to(self, origin: Array) -> "BasePoint":
        """A base at new points (fits, n), at the cost of one call for each."""
        origins, values = self.origins.copy(), self.values.copy()
        origins[self.fits] = origin
        values[self.fits] = (self.source or Evaluator.at)(self.evaluator, origin, self.fits)
        return replace(self, origins=origins, values=values)

    def rise(self, table: Array, fit: Array, rows: Array, weights: Array) -> Array:
        """The rise for moves that each combine two directions. It is NaN outside the domain.

        Args:
            table: The directions (k, n).
            fit: For each move, a position in `fits`.
            rows: The two directions (moves, 2) of each move.
            weights: The multiples (moves, 2) of those directions.
        """
        return self._rise_to(Points(self.origins, table, self.fits[fit], rows, weights))

    def rise_along(self, table: Array, fit: Array, rows: Array, steps: Array) -> Array:
        """As `rise`, for moves of `steps` times one direction each."""
        return self._rise_to(Points.along(self.origins, table, self.fits[fit], rows, steps))

    def _rise_to(self, points: Points) -> Array:
        rises = -self.values[points.fit]
        if self.source is None:
            return self.evaluator(points) + rises
        height = max(_MAX_SOURCE_NUMBERS // max(self.origins.shape[1], self.values[0].size), 1)
        for start in range(0, points.size, height):
            block = points.take(slice(start, start + height))
            rises[start : start + height] += self.source(
                self.evaluator, block.coordinates(), block.fit
            )
        return rises


class Lines:
    """The rises at steps of +-2**level along some directions, for each fit of `base`.

    Attributes:
        basis: The directions (fits, k, n).
        grid: (fits, k), the shape that an array over the lines has when it is split by fit.
        table: The directions (lines, n). Line number i * k + j is direction j of fit i.
        every: All the line numbers.
        fit: The fit of each line.
        floor: For each line, the level below which a step is lost in the origin's last bits.
    """

    def __init__(self, base: BasePoint, basis: Array) -> None:
        self.base = base
        self.basis = basis
        self.grid = basis.shape[:2]
        self.table = basis.reshape(-1, basis.shape[-1])
        self.every = np.arange(len(self.table))
        self.fit = self.every // basis.shape[1]
        ulps = (np.abs(basis) / np.spacing(np.abs(base.origin) + 1e-280)[:, None, :]).max(axis=-1)
        ulps = np.fmin(np.fmax(ulps.ravel(), 1 / _MAX_STEP_ULPS), _MAX_STEP_ULPS)
        self.floor = np.ceil(_MIN_STEP_BITS - np.log2(ulps)).astype(int)
        # The known rises, sorted by a key of line, sign and level. The last key is above all
        # others, so that a search always ends on an entry, and its rise is NaN.
        self._keys = np.array([np.iinfo(np.int64).max])
        self._rises = np.full((1, *base.values.shape[1:]), np.nan)
        self._may_evaluate = True

    def rise(
        self, line: Array, level: Array, sign: Array | int, column: Array | None = None
    ) -> Array:
        """The rise at `sign * 2**level` along `line`. New points are evaluated in one batch.

        The arguments broadcast. `column` picks a component of a vector-valued function.
        """
        keys = (2 * line + np.greater(sign, 0)) * _LEVEL_RANGE + level + _LEVEL_RANGE // 2
        at = np.searchsorted(self._keys, keys)
        new = self._keys[at] != keys
        if not self._may_evaluate:
            at[new] = len(self._keys) - 1
        elif new.any():
            wanted = np.sort(keys[new])  # `np.unique` takes four times as long
            self._evaluate(wanted[run_starts(wanted)[:-1]])
            at = np.searchsorted(self._keys, keys)
        return self._rises[at] if column is None else self._rises[at, column]

    def both(self, line: Array, level: Array, column: Array | None = None) -> tuple[Array, Array]:
        """The rises forwards and backwards, from one batch."""
        signs = np.array([1, -1]).reshape(2, *[1] * max(np.ndim(line), np.ndim(level)))
        forward, backward = self.rise(line, level, signs, column)
        return forward, backward

    def rise_at(self, line: Array, steps: Array) -> Array:
        """The rises at any `steps` (lines, k), which need not be powers of two and are not kept."""
        rows = np.repeat(line, steps.shape[1])
        rises = self.base.rise_along(self.table, self.fit[rows], rows, steps.ravel())
        return rises.reshape(steps.shape + rises.shape[1:])

    def open_side(self, line: Array, level: Array) -> Array:
        """+1 or -1 where the function is defined on that side alone, and otherwise 0."""
        failed = np.isnan(np.stack(self.both(line, level)))
        forward, backward = np.asarray(failed.any(axis=tuple(range(2, failed.ndim))))
        return backward.astype(int) - forward

    def steps(self, level: Array) -> Array:
        """The step (fits, k, n) of each line at its `level`."""
        return np.ldexp(self.basis, level.reshape(*self.grid, 1))

    def unit_curvature(self, level: Array) -> Array:
        """The curvature of a line whose second difference at `level` is the natural rise."""
        return np.ldexp(self.base.natural_rise[self.fit], -2 * level)

    def recalled(self) -> "Lines":
        """A view of these lines that makes no calls: a rise that is not yet known is NaN."""
        view = copy.copy(self)
        view._may_evaluate = False
        return view

    def _evaluate(self, keys: Array) -> None:
        signed_line, level = np.divmod(keys, _LEVEL_RANGE)
        line = signed_line // 2
        steps = np.ldexp(2.0 * (signed_line % 2) - 1, level - _LEVEL_RANGE // 2)
        rises = self.base.rise_along(self.table, self.fit[line], line, steps)
        keys = np.concatenate([self._keys, keys])
        order = np.argsort(keys, kind="stable")
        self._keys, self._rises = keys[order], np.concatenate([self._rises, rises])[order]
