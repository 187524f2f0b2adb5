"""What an evaluator asks of an engine: values at many points, compactly described."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from jaxcov._evaluation.program import Program
from jaxcov._linalg.arrays import Array


class Points(NamedTuple):
    """Point p is `origin[fit[p]] + sum(weights[p, k] * directions[rows[p, k]] for k in (0, 1))`.

    This serves axes, pairs, groups, whitened bases and random draws alike, and takes O(1)
    memory a point until an evaluator builds a block of them.

    Attributes:
        origin: `(n_fits, n_free)`.
        directions: `(n_directions, n_free)`.
        fit: `(size,)`, indices into `origin`.
        rows: `(size, 2)`, indices into `directions`.
        weights: `(size, 2)`.
    """

    origin: Array
    directions: Array
    fit: Array
    rows: Array
    weights: Array

    @classmethod
    def along(
        cls, origin: Array, directions: Array, fit: Array, rows: Array, steps: Array
    ) -> "Points":
        """Points that each move along one direction."""
        weights = np.zeros((len(steps), 2))
        weights[:, 0] = steps
        return cls(origin, directions, fit, rows.repeat(2).reshape(-1, 2), weights)

    @property
    def size(self) -> int:
        return len(self.fit)

    def take(self, which: Array | slice) -> "Points":
        return Points(
            self.origin, self.directions, self.fit[which], self.rows[which], self.weights[which]
        )

    def coordinates(self) -> Array:
        """One row per point. The fields may be NumPy or JAX arrays."""
        first = self.weights[:, :1] * self.directions[self.rows[:, 0]]
        second = self.weights[:, 1:] * self.directions[self.rows[:, 1]]
        origin = self.origin if len(self.origin) == 1 else self.origin[self.fit]
        return origin + (first + second)


Runs = Iterator[tuple[slice, Array]]  # runs of the points of a batch, each with its values


class Engine(Protocol):
    """One way of calling the function."""

    backend: str
    shape: tuple[int, ...]  # of one value
    single_precision: bool
    first_value: Array | None  # at the first fit's origin, if choosing the engine computed it

    @property
    def program(self) -> Program | None:
        """The trace that it runs in compiled blocks, or None if it calls the function itself."""

    def run(self, points: Points) -> Runs:
        """Values for runs of the points as they are finished, in order if there is a `program`."""
