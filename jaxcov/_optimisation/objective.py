"""What is minimised: the function, with a spring if some parameters are to be held."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.autodiff import gradient_evaluator
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import RESOLVED
from jaxcov._derivatives.gradient import Gradient
from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._linalg.arrays import EPS, SINGLE_EPS, Array, irregular
from jaxcov._problem.domain import Domain

_ROUNDINGS = 4  # in a value that is a long sum
_QUIET = 1e-9  # up to here the slope can lead on where values cannot confirm it
_WIDEST_BLUR = 0.1  # a minimum that is less sure than this has not been found
_NOISE_SPAN = 2.0**-7  # of a move: the function is a parabola over it, yet its rounding changes
_NOISE_POINTS = 7
_RUNAWAY = 1e100  # no parameter is so large, and its square would soon overflow


class Spring(NamedTuple):
    """The penalty |rows @ x - targets|^2 / 2.

    A minimum with it is also a minimum of the function with `rows @ x` held where it ends. Unlike
    holding them outright, it can start from any point of the domain and be drawn along the edges.
    """

    rows: Array
    targets: Array

    def stretch(self, x: Array) -> Array:
        return x @ self.rows.T - self.targets

    def energy(self, x: Array) -> Array:
        return np.sum(self.stretch(x) ** 2, axis=-1) / 2


@dataclass(frozen=True)
class Objective:
    """`base` is any point of the function. `gradient` is the function's own, if it is known.

    Below `floor` the search may stop, since it has left the minimum that it was about. A
    `cautious` search changes no parameter by much of its own size in one step.
    """

    base: BasePoint
    gradient: Callable[[Array], Array] | None = None
    spring: Spring | None = None
    floor: float = -np.inf
    cautious: bool = False

    @property
    def domain(self) -> Domain:
        return self.base.evaluator.problem.domain

    def __call__(self, points: Array) -> Array:
        """The value at each row, or NaN outside the domain."""
        values = self.base.evaluator.at(points)
        return values if self.spring is None else values + self.spring.energy(points)

    def at(self, x: Array) -> float:
        return float(self(x[None])[0])

    def own_value(self, x: Array, value: float) -> float:
        """The function's part of a value."""
        return value if self.spring is None else value - float(self.spring.energy(x))

    def has_left(self, x: Array, value: float) -> bool:
        """Whether the search is below its floor, or on its way to infinity."""
        return self.own_value(x, value) < self.floor or np.abs(x).max() > _RUNAWAY

    def noise(self, value: float) -> float:
        single = self.base.evaluator.engine.single_precision
        rounding = _ROUNDINGS * (SINGLE_EPS if single else EPS)
        return max(rounding * (abs(value) + 1), float(self.base.known_noise[0]))

    def noise_beside(self, x: Array, inward: Array) -> float:
        """The scatter of a few values about a parabola, just beside `x` on the side of `inward`."""
        spans = _NOISE_SPAN * np.abs(irregular(_NOISE_POINTS, 11))
        values = self(x + spans[:, None] * inward)
        if np.isnan(values).any():
            return np.inf
        values = values - values[0]
        return float(np.ptp(values - np.polyval(np.polyfit(spans, values, 2), spans)))

    @property
    def blur(self) -> float:
        """The distance from a minimum within which measured noise hides the function's rise."""
        noise = float(self.base.known_noise[0])
        return min(np.sqrt(RESOLVED * noise), _WIDEST_BLUR) if noise > _QUIET else 0.0

    def base_at(self, x: Array, value: float) -> BasePoint:
        return replace(self.base, origins=x[None], values=np.array([self.own_value(x, value)]))


@contextlib.contextmanager
def open_gradient(
    evaluator: Evaluator, grad: Callable[..., object] | None
) -> Iterator[Gradient | None]:
    """Give the user's `grad` as a function of the coordinates. A call counts as one evaluation."""
    with contextlib.ExitStack() as stack:
        own = None
        if grad is not None:
            with contextlib.suppress(OutOfCalls):  # the search will then stop at once
                own = stack.enter_context(
                    gradient_evaluator(evaluator.problem, grad, evaluator.budget)
                )
        yield None if own is None else lambda x: np.asarray(own.at(x[None])[0])
