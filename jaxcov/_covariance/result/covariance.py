"""The result of `covariance` and `fit`."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from jaxcov._covariance.result.base import warn_if_not_ok
from jaxcov._covariance.result.estimates import Estimates
from jaxcov._covariance.result.spread import StepRecord
from jaxcov._linalg.arrays import Array
from jaxcov._problem.options import positive
from jaxcov._problem.problem import Problem


class Criterion(NamedTuple):
    """What makes a likelihood of a result's `value`."""

    errordef: float
    free: int  # parameters, after `fixed` and equalities, and with a scale estimated beside them
    residuals: int | None = None  # their number, if `value` is a sum of squares of unknown scale
    observations: int | None = None
    comparable: bool = True

    @classmethod
    def of(cls, problem: Problem) -> "Criterion":
        scales, observations, comparable = problem.provenance[:3]
        return cls(0.5 / problem.scale, len(problem.free) + scales, None, observations, comparable)


class Sampling(NamedTuple):
    """What a robust covariance was computed from."""

    observations: int
    clusters: int | None
    lags: int | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Covariance(Estimates):
    """Fitted parameters with `cov`, `stderr` and `corr`.

    Attributes:
        params: The point, as a flat vector.
        value: The function there.
        hessian: Its Hessian there, as measured.
        stderr_rel_error: For each parameter, an estimated bound on the relative numerical
            error of `stderr`.
        n_evals: The number of evaluations.
        method: The method that gave the result.
        backend: How the function was called: "jax", "python" or "vectorized".
    """

    params: Array
    value: float
    hessian: Array
    stderr_rel_error: Array
    n_evals: int
    method: str
    backend: str
    _bounds: Array
    _steps: StepRecord | None
    _criterion: Criterion | None = None  # None if it is from a file that does not say
    _sampling: Sampling | None = None

    @property
    def _centre(self) -> Array:
        return self.params

    @property
    def aic(self) -> Any:
        """Akaike's criterion: the deviance, plus 2 for each free parameter."""
        from jaxcov._inference.hypotheses import information

        criterion = information(self, 2)
        warn_if_not_ok(self)
        return criterion

    def bic(self, observations: float) -> Any:
        """Schwarz's criterion: the deviance, plus log(observations) for each free parameter."""
        from jaxcov._inference.hypotheses import information

        criterion = information(self, math.log(positive(observations, "observations")))
        warn_if_not_ok(self)
        return criterion
