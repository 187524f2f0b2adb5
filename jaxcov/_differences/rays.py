"""A point, and the function's values along lines through it."""

import copy
from dataclasses import dataclass, replace

import numpy as np

from jaxcov._arrays import EPS, Array
from jaxcov._evaluators.evaluator import Evaluator
from jaxcov._evaluators.points import Points

_LEVEL_RANGE = 4096  # wider than the exponents of a float64


@dataclass(frozen=True)
class Site:
    """Where derivatives are wanted: an origin and its value for every fit of the evaluator.

    `fits` picks the fits at work. Every leading axis in this package runs over them.
    """

    evaluator: Evaluator
    origins: Array
    values: Array
    fits: Array
    known_noise: Array  # of the fits at work, from an earlier measurement

    @classmethod
    def of(cls, evaluator: Evaluator) -> "Site":
        origins = evaluator.problem.origin
        return cls(
            evaluator, origins, evaluator.value, np.arange(len(origins)), np.zeros(len(origins))
        )

    @property
    def origin(self) -> Array:
        return self.origins[self.fits]

    @property
    def value(self) -> Array:
        return self.values[self.fits]

    @property
    def natural_rise(self) -> Array:
        """The change in the function that matters: one unit, unless rounding would hide it."""
        eps = float(np.finfo(np.float32).eps) if self.evaluator.engine.single_precision else EPS
        return np.maximum(1.0, 1e4 * eps * np.abs(self.value))

    def only(self, which: Array) -> "Site":
        return replace(self, fits=self.fits[which], known_noise=self.known_noise[which])

    def moved_to(self, origin: Array) -> "Site":
        origins, values = self.origins.copy(), self.values.copy()
        origins[self.fits], values[self.fits] = origin, self.evaluator.at(origin, self.fits)
        return replace(self, origins=origins, values=values)

    def rise(self, table: Array, fit: Array, rows: Array, weights: Array) -> Array:
        """f(origin + a weighted sum of two rows of `table`) - f(origin)."""
        fit = self.fits[fit]
        return self.evaluator(Points(self.origins, table, fit, rows, weights)) - self.values[fit]

    def rise_along(self, table: Array, fit: Array, rows: Array, steps: Array) -> Array:
        fit = self.fits[fit]
        return (
            self.evaluator(Points.along(self.origins, table, fit, rows, steps)) - self.values[fit]
        )


class Rays:
    """Rises at steps of +-2**level along each direction of a frame, each evaluated once.

    A line is numbered fit * directions + direction. Keeping to powers of two lets every stage
    reuse the points of the others, and keeps a step exact if the direction has few bits.
    """

    def __init__(self, site: Site, frame: Array) -> None:
        self.site = site
        self.frame = frame
        self.grid = frame.shape[:2]
        self.table = frame.reshape(-1, frame.shape[-1])
        self.lines = np.arange(len(self.table))
        self.fit = self.lines // frame.shape[1]
        ulps = (np.abs(frame) / np.spacing(np.abs(site.origin) + 1e-280)[:, None, :]).max(axis=-1)
        # Below this level a step is lost in the last bits of the origin.
        self.floor = np.ceil(2 - np.log2(np.clip(ulps.ravel(), 1e-200, 1e200))).astype(int)
        self._keys = np.array([np.iinfo(np.int64).max])
        self._rises = np.full((1, *site.values.shape[1:]), np.nan)
        self._frozen = False

    def rise(
        self, line: Array, level: Array, sign: Array | int, column: Array | None = None
    ) -> Array:
        """The arguments broadcast. `column` picks a component of a vector-valued function."""
        keys = (2 * line + np.greater(sign, 0)) * _LEVEL_RANGE + level + _LEVEL_RANGE // 2
        at = np.searchsorted(self._keys, keys)
        new = self._keys[at] != keys
        if self._frozen:
            at[new] = len(self._keys) - 1
        elif new.any():
            self._evaluate(np.unique(keys[new]))
            at = np.searchsorted(self._keys, keys)
        return self._rises[at] if column is None else self._rises[at, column]

    def both(self, line: Array, level: Array, column: Array | None = None) -> tuple[Array, Array]:
        """The rises forwards and backwards, from one stage."""
        signs = np.array([1, -1]).reshape(2, *[1] * max(np.ndim(line), np.ndim(level)))
        forward, backward = self.rise(line, level, signs, column)
        return forward, backward

    def open_side(self, line: Array, level: Array) -> Array:
        """+1 or -1 where the function is defined on that side alone, and otherwise 0."""
        failed = np.isnan(self.both(line, level))
        forward, backward = np.asarray(failed.any(axis=tuple(range(2, failed.ndim))))
        return backward.astype(int) - forward

    def unit_curvature(self, level: Array) -> Array:
        """The curvature of a line for which `level` is the natural step."""
        return np.ldexp(self.site.natural_rise[self.fit], -2 * level)

    def recalled(self) -> "Rays":
        """These rays with no further evaluation: an unknown rise is NaN."""
        recalled = copy.copy(self)
        recalled._frozen = True
        return recalled

    def _evaluate(self, keys: Array) -> None:
        ray, level = np.divmod(keys, _LEVEL_RANGE)
        line = ray // 2
        steps = np.ldexp(2.0 * (ray % 2) - 1, level - _LEVEL_RANGE // 2)
        rises = self.site.rise_along(self.table, self.fit[line], line, steps)
        keys = np.concatenate([self._keys, keys])
        order = np.argsort(keys, kind="stable")
        self._keys, self._rises = keys[order], np.concatenate([self._rises, rises])[order]
