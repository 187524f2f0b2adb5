"""A sum of squares as a scalar problem, and the way back from it to its residuals."""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcov._covariance.measurement import Findings
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import COVERAGE
from jaxcov._derivatives.differences.survey import Survey
from jaxcov._derivatives.smoothness.residuals import classify_sum_of_squares
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._linalg.arrays import Array, diagonals
from jaxcov._problem.problem import FlatFunction, Problem

NAME = "gauss-newton"
MIN_STEP = 1e-6  # of a parameter's size: an exact fit's standard errors are lost in rounding
TOLERANCE_MARGIN = 100  # the Jacobian's tolerance is this far below rtol, as inversion magnifies it


@dataclass(frozen=True)
class _Squared:
    residuals: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        return self.residuals(*args) ** 2


def sum_of_squares(residuals: Problem, deviation: float) -> Problem:
    """Make the problem r'r / (2 deviation^2), which is minus a Gaussian log-likelihood."""
    assert isinstance(residuals.fun, FlatFunction)
    fun = replace(residuals.fun, fun=_Squared(residuals.fun.fun), summed=True)
    scalar = residuals.with_vector_function(fun, residuals.label)
    return replace(scalar, scalar=True, scale=0.5 / deviation**2)


@contextlib.contextmanager
def open_residuals(base: BasePoint) -> Iterator[BasePoint]:
    """Give the residuals at a point of a `sum_of_squares`, divided by their deviation."""
    problem = base.evaluator.problem
    assert isinstance(problem.fun, FlatFunction) and isinstance(problem.fun.fun, _Squared)
    fun = replace(problem.fun, fun=problem.fun.fun.residuals, summed=False)
    own = problem.with_vector_function(fun, problem.label).moved_to(base.origin)
    own = replace(own, scale=np.sqrt(2 * problem.scale))
    with open_evaluator(own, base.evaluator.budget) as evaluator:
        yield BasePoint.of(evaluator)


def find_edges_and_kinks(survey: Survey) -> Findings:
    """Classify the sum's lines along the axes, whether they are one fit or a fit each."""
    on_kink, noise = classify_sum_of_squares(survey)
    side = survey.inward * np.sign(diagonals(survey.lines.basis)).ravel().astype(int)
    rough, none = on_kink[None], np.zeros((1, len(side)), dtype=bool)
    return Findings(noise, (side * survey.touching)[None], (side != 0)[None], rough, none)


def gradient_of_squares(
    slopes: Any, errors: Any, values: Array, noise: Array
) -> tuple[Array, Array]:
    """Return J'r (n,) and its error, for J (m, n) with `errors`, and r (m,) with `noise`.

    The matrices may be sparse. The errors of different residuals are taken as unrelated.
    """
    return values @ slopes, np.sqrt(values**2 @ errors**2 + (COVERAGE * noise) ** 2 @ slopes**2)
