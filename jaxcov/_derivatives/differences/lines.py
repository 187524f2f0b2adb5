"""The function's values along lines through the base point."""

import copy

import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._linalg.arrays import Array, run_starts

NEGLIGIBLE = 1e-6  # of the natural rise or its curvature: too little to set a scale by
EXACT_BITS = 12  # of a direction, which a step must keep when it is added to the origin

_LEVEL_RANGE = 4096  # wider than the exponents of a float64


class Lines:
    """Rises at steps of +-2**level along each direction of a frame, each evaluated once.

    A line is numbered fit * directions + direction. Keeping to powers of two lets every stage
    reuse the points of the others, and keeps a step exact if the direction has few bits.
    """

    def __init__(self, base: BasePoint, frame: Array) -> None:
        self.base = base
        self.frame = frame
        self.grid = frame.shape[:2]
        self.table = frame.reshape(-1, frame.shape[-1])
        self.every = np.arange(len(self.table))
        self.fit = self.every // frame.shape[1]
        ulps = (np.abs(frame) / np.spacing(np.abs(base.origin) + 1e-280)[:, None, :]).max(axis=-1)
        # Below this level a step is lost in the last bits of the origin.
        self.floor = np.ceil(2 - np.log2(np.clip(ulps.ravel(), 1e-200, 1e200))).astype(int)
        self._keys = np.array([np.iinfo(np.int64).max])
        self._rises = np.full((1, *base.values.shape[1:]), np.nan)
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
            wanted = np.sort(keys[new])  # `np.unique` takes four times as long
            self._evaluate(wanted[run_starts(wanted)[:-1]])
            at = np.searchsorted(self._keys, keys)
        return self._rises[at] if column is None else self._rises[at, column]

    def both(self, line: Array, level: Array, column: Array | None = None) -> tuple[Array, Array]:
        """The rises forwards and backwards, from one stage."""
        signs = np.array([1, -1]).reshape(2, *[1] * max(np.ndim(line), np.ndim(level)))
        forward, backward = self.rise(line, level, signs, column)
        return forward, backward

    def rise_at(self, line: Array, steps: Array) -> Array:
        """The rises at any steps (lines, k), which are not kept."""
        rows = np.repeat(line, steps.shape[1])
        rises = self.base.rise_along(self.table, self.fit[rows], rows, steps.ravel())
        return rises.reshape(steps.shape)

    def open_side(self, line: Array, level: Array) -> Array:
        """+1 or -1 where the function is defined on that side alone, and otherwise 0."""
        failed = np.isnan(self.both(line, level))
        forward, backward = np.asarray(failed.any(axis=tuple(range(2, failed.ndim))))
        return backward.astype(int) - forward

    def unit_curvature(self, level: Array) -> Array:
        """The curvature of a line for which `level` is the natural step."""
        return np.ldexp(self.base.natural_rise[self.fit], -2 * level)

    def recalled(self) -> "Lines":
        """These lines with no further evaluation: an unknown rise is NaN."""
        recalled = copy.copy(self)
        recalled._frozen = True
        return recalled

    def _evaluate(self, keys: Array) -> None:
        signed_line, level = np.divmod(keys, _LEVEL_RANGE)
        line = signed_line // 2
        steps = np.ldexp(2.0 * (signed_line % 2) - 1, level - _LEVEL_RANGE // 2)
        rises = self.base.rise_along(self.table, self.fit[line], line, steps)
        keys = np.concatenate([self._keys, keys])
        order = np.argsort(keys, kind="stable")
        self._keys, self._rises = keys[order], np.concatenate([self._rises, rises])[order]
