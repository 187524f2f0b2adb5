"""The terms of the function at points around the base point."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._evaluation.engines.engine import Runs
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.host import keep_freed_memory
from jaxcov._evaluation.points import Points
from jaxcov._linalg.arrays import Array

_STAGE_NUMBERS = 2**18  # terms or coordinates held at once: about what a cache can take
_SPREAD_NUMBERS = 2**24  # the same for workers, devices or a stream, which need many points
_LEAST_STAGE = 4  # points, so that every core has work however long the sum

Moves = Callable[[slice], Array]  # builds a run of moves, one to a row


class NoStructure(Exception):
    """The terms are of no use. The message says why, as the end of a sentence."""

    @property
    def excuse(self) -> str:
        """For the refusal of a problem that is too large to be dense."""
        return f"The function cannot be treated as sparse: {self}. "


class Terms:
    """The terms that `evaluator` gives, around the point of `base`, a single fit."""

    def __init__(self, base: BasePoint, evaluator: Evaluator) -> None:
        keep_freed_memory()
        self.base, self.evaluator = base, evaluator
        self._origins = base.origin
        self.origin = self._origins[0]
        self.size, (self.count,) = len(self.origin), evaluator.engine.shape
        self._stage_size = _stage_size(evaluator, self.size, self.count)
        self.single = True  # until a term is seen that is no float32 number
        (self.value,) = self.at([np.zeros(self.size)])

    @property
    def calls(self) -> int:
        return int(self.evaluator.n_evals[0])

    def at(self, moves: Sequence[Array] | Array) -> Iterator[Array]:
        """The terms after each move from the origin. Only a few are held at a time."""
        return self.rows(len(moves), lambda part: np.array(moves[part]))

    def rows(self, count: int, moves: Moves) -> Iterator[Array]:
        """As `at`, for `count` moves that are built many at once."""
        return chain.from_iterable(values for _, values in self.runs(count, moves))

    def runs(self, count: int, moves: Moves) -> Runs:
        """Successive runs of the moves, with a row of terms for each."""
        for start in range(0, count, self._stage_size):
            stage = moves(slice(start, min(start + self._stage_size, count)))
            for run, values in self._stage(stage):
                yield slice(start + run.start, start + run.stop), values

    def _stage(self, moves: Array) -> Runs:
        rows = np.arange(len(moves))
        points = Points.along(self._origins, moves, 0 * rows, rows, np.ones(len(rows)))
        for run, values in self.evaluator.runs(points):
            if self.single:
                self.single = bool(np.all(self.base.are_single(values) | np.isnan(values)))
            yield run, values

    def allows(self, moves: Array, which: Array | slice = slice(None)) -> Array:
        """Whether each move keeps its own parameter within the bounds."""
        problem, moved = self.evaluator.problem, self.origin[which] + moves
        return (moved >= problem.lower[which]) & (moved <= problem.upper[which])


def turn_inward(base: BasePoint, steps: Array) -> Array:
    """The steps, each reversed or shortened if need be so that twice it stays within the bounds."""
    problem, origin = base.evaluator.problem, base.origin[0]
    above, below = problem.upper - origin, origin - problem.lower
    turned = np.where(above > below, 1, -1) * np.fmin(np.abs(steps), np.fmax(above, below) / 4)
    reached = origin + 2 * steps
    return np.where((reached >= problem.lower) & (reached <= problem.upper), steps, turned)


def memberships(groups: Sequence[Array]) -> tuple[Array, Array]:
    """For every member of the groups in turn: the number of its group, and the member."""
    return np.repeat(np.arange(len(groups)), [len(own) for own in groups]), np.concatenate(groups)


def _stage_size(evaluator: Evaluator, size: int, count: int) -> int:
    """The most points of a stage, each with `size` coordinates and `count` terms."""
    resources = evaluator.problem.resources
    spread = resources.executor is not None or resources.devices is not None
    coordinates = _SPREAD_NUMBERS if spread else _STAGE_NUMBERS
    terms = _SPREAD_NUMBERS if evaluator.streams else coordinates
    most = min(coordinates // size, terms // max(count, 1))
    # A compiled call takes half as many, so an odd point would need a call of its own.
    return max(most - most % 2, _LEAST_STAGE)
