"""The terms of the function at points around the base point."""

from collections.abc import Iterable, Iterator
from itertools import islice

import numpy as np

from jaxcov._arrays import Array
from jaxcov._differences.base_point import BasePoint
from jaxcov._evaluators.evaluator import Evaluator
from jaxcov._evaluators.points import Points

_STAGE_NUMBERS = 2**18  # terms or coordinates held at once: about what a cache can take
_SPREAD_NUMBERS = 2**24  # the same for workers or devices, which need many points at a time
_LEAST_STAGE = 4  # points, so that every core has work however long the sum


class NoStructure(Exception):
    """The terms are of no use. The message says why, as the end of a sentence."""

    @property
    def excuse(self) -> str:
        """For the refusal of a problem that is too large to be dense."""
        return f"The function cannot be treated as sparse: {self}. "


class Terms:
    """The terms that `evaluator` gives, around the point of `base`, a single fit."""

    def __init__(self, base: BasePoint, evaluator: Evaluator) -> None:
        self.base, self.evaluator = base, evaluator
        self.origin = base.origin[0]
        self.size, (self.count,) = len(self.origin), evaluator.engine.shape
        self.single = True  # until a term is seen that is no float32 number
        (self.value,) = self.at([np.zeros(self.size)])

    @property
    def calls(self) -> int:
        return int(self.evaluator.n_evals[0])

    def at(self, moves: Iterable[Array]) -> Iterator[Array]:
        """The terms after each move from the origin. Only a few are held at a time."""
        remaining = iter(moves)
        resources = self.evaluator.problem.resources
        spread = resources.executor is not None or resources.devices is not None
        most = (_SPREAD_NUMBERS if spread else _STAGE_NUMBERS) // max(self.size, self.count)
        # A compiled call takes half as many, so an odd point would need a call of its own.
        most = max(most - most % 2, _LEAST_STAGE)
        origin = self.origin[None]
        while stage := list(islice(remaining, most)):
            rows = np.arange(len(stage)).repeat(2).reshape(-1, 2)
            # The whole function's points use the first weight. A checkpoint tells them apart so.
            weights = np.tile([0.0, 1.0], (len(stage), 1))
            values = self.evaluator(Points(origin, np.array(stage), 0 * rows[:, 0], rows, weights))
            if self.single:
                self.single = bool(np.all(self.base.are_single(values) | np.isnan(values)))
            yield from values

    def allows(self, moves: Array, which: Array | slice = slice(None)) -> Array:
        """Whether each move keeps its own parameter within the bounds."""
        problem, moved = self.evaluator.problem, self.origin[which] + moves
        return (moved >= problem.lower[which]) & (moved <= problem.upper[which])
