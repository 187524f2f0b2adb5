"""The function minimised over all parameters but one, for each value of that one."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcov._arrays import Array
from jaxcov._differences.base_point import BasePoint
from jaxcov._evaluators.routes import open_evaluator
from jaxcov._methods.method import Method
from jaxcov._optimisation.descent import lbfgsb, value_and_slopes
from jaxcov._optimisation.minimum import minimise
from jaxcov._problem.chart import Chart
from jaxcov._problem.domain import Domain
from jaxcov._problem.problem import Problem

_FLAT_SLOPE = 1e-3  # per standard error, which leaves the minimum 5e-7 too high
_QUICK_ITERATIONS = 40
_METHOD = Method.of("adaptive", 1e-4, None)


class Refitter:
    """`factor` is that of a covariance at the minimum, which makes the others nearly spherical."""

    def __init__(self, base: BasePoint, factor: Array, index: int) -> None:
        self.base, self.index = base, index
        row = factor[index]
        self.tangent = factor @ row / (row @ row)  # how all parameters move with this one
        self.frame = (factor @ np.linalg.qr(row[:, None], mode="complete")[0][:, 1:]).T.copy()
        self.frame[:, index] = 0

    def __call__(self, value: float, guesses: list[Array]) -> tuple[Array, float, bool]:
        """The point, its rise over the minimum (NaN outside the domain), and if it settled."""
        evaluator = self.base.evaluator
        problem = evaluator.problem
        starts = np.clip(guesses, problem.lower, problem.upper)
        starts[:, self.index] = value
        values = evaluator.at(starts)
        start = starts[np.argmin(np.nan_to_num(values, nan=np.inf))]
        if np.isnan(values).all() or not len(self.frame):
            return start, float(np.fmin.reduce(values) - self.base.value[0]), True

        def objective(u: Array) -> tuple[float, Array]:
            return value_and_slopes(self.base, start + u @ self.frame, self.frame)

        u, lowest, slopes = lbfgsb(objective, len(self.frame), _QUICK_ITERATIONS, _FLAT_SLOPE / 10)
        point, settled = start + u @ self.frame, True
        if not np.abs(slopes).max() < _FLAT_SLOPE:  # an edge, or a frame that no longer fits
            point, lowest, settled = self._thoroughly(point)
        return point, lowest - float(self.base.value[0]), settled

    def _thoroughly(self, point: Array) -> tuple[Array, float, bool]:
        outer = self.base.evaluator
        with open_evaluator(_holding(outer.problem.moved_to(point), self.index)) as evaluator:
            base, _, converged = minimise(BasePoint.of(evaluator), _METHOD)
        outer.n_evals += evaluator.n_evals
        return (
            np.insert(base.origin[0], self.index, point[self.index]),
            float(base.value[0]),
            converged,
        )


@dataclass(frozen=True)
class _Inserted:
    """The held value comes as an argument, so that a new one compiles nothing."""

    fun: Any
    chart: Chart

    def __call__(self, x: Any, held: Any, *args: Any) -> Any:
        return self.fun(self.chart.parameters(x, held), *args)


def _holding(problem: Problem, index: int) -> Problem:
    rest = np.arange(len(problem.free)) != index
    return replace(
        problem,
        fun=_Inserted(problem.fun, Chart(np.flatnonzero(rest), problem.origin * ~rest)),
        args=(problem.origin[0, [index]], *problem.args),
        origin=problem.origin[:, rest],
        chart=Chart(problem.free[rest], problem.params),
        domain=Domain.box(problem.lower[rest], problem.upper[rest]),
        resources=replace(problem.resources, checkpoint=None, progress=False),
    )
