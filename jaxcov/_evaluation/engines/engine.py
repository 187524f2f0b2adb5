"""What an evaluator asks of an engine."""

from collections.abc import Iterator
from typing import Protocol

from jaxcov._evaluation.points import Points
from jaxcov._evaluation.program import Program
from jaxcov._linalg.arrays import Array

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
