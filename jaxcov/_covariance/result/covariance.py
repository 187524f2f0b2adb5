"""The results of `covariance` and `fit`, and of `hessian`."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxcov._covariance.result.base import NamedResult, warn_if_not_ok
from jaxcov._covariance.result.diagnostic import Diagnostic
from jaxcov._covariance.result.estimates import Estimates
from jaxcov._covariance.result.factor import StepRecord
from jaxcov._linalg.arrays import Array
from jaxcov._problem.options import positive
from jaxcov._problem.problem import Problem


class Criterion(NamedTuple):
    """What makes a deviance of a result's `value`, and which other results it can be set against.

    In a batch, each count may be an array with one for each fit.

    Attributes:
        errordef: The deviance is `value / errordef + deviance_shift`.
        free: The number of parameters after `fixed` and equalities, with any estimated scale.
        residuals: Their number, if `value` is instead a sum of squares of unknown scale.
        observations: Their number, if it is known.
        comparable: False for a REML or quasi-likelihood, which is no likelihood of the data.
        term_rows: The number of rows of two-dimensional terms. Either they or the single terms
            may be the observations.
        deviance_shift: For a fitted object whose function holds the scale at another value than
            its likelihood does.
        given_scale: The scale of a fitted object, if the user gave it one.
    """

    errordef: float
    free: int | Array
    residuals: int | Array | None = None
    observations: int | Array | None = None
    comparable: bool = True
    term_rows: int | None = None
    deviance_shift: float = 0.0
    given_scale: float | None = None

    @classmethod
    def of(cls, problem: Problem, params: Array | None = None) -> "Criterion":
        """That of a problem whose function has been called, for a result at `params` or its own."""
        provenance, errordef, shift = problem.provenance, 0.5 / problem.scale, 0.0
        if provenance.comparable and (held := provenance.held_scale) is not None:
            point = problem.params[0] if params is None else params
            shift = held.deviance(point) - float(held(point).sum()) / errordef
        observations, rows = provenance.observations, None
        if observations is None:
            observations, rows = problem.reader.count_terms()
        return cls(
            errordef=errordef,
            free=len(problem.free) + provenance.scales,
            observations=observations,
            comparable=provenance.comparable,
            term_rows=rows,
            deviance_shift=shift,
            given_scale=provenance.given_scale,
        )

    @classmethod
    def of_least_squares(
        cls, free: int | Array, observations: int | Array, absolute_sigma: bool
    ) -> "Criterion":
        if absolute_sigma:
            return cls(1.0, free, observations=observations)
        return cls(1.0, free + 1, residuals=observations, observations=observations)


class Sampling(NamedTuple):
    """What a robust covariance was computed from."""

    observations: int
    clusters: int | None
    lags: int | None


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Covariance(Estimates):
    """Fitted parameters with their covariance.

    A result is immutable, and prints as a table. Its arrays are flat, in the order of `names`.
    In a batch every array has a leading axis of fits, and so has what the methods return. Indexing
    by a number gives the result of one fit, and by a mask, several numbers or a slice a smaller
    batch.

    Attributes:
        params: The point, as a flat vector.
        value: The function there.
        hessian: Its Hessian there, as measured. `errordef` scales `cov`, and not this.
        stderr_rel_error: For each parameter, an estimated bound on the relative numerical
            error of `stderr`.
        names: The label of each parameter.
        df_resid: The degrees of freedom of Student's t, on which intervals and tests rest if the
            errors come from an estimated variance. Otherwise it is `inf`, and they are Gaussian.
        n_evals: The number of calls of the function.
        method: The method that gave the result.
        backend: How the function was called: `"jax"`, `"python"` or `"vectorized"`.
        diagnostics: The numerical findings, the serious ones first.

    Examples:
        >>> import jaxcov, numpy as np
        >>> def nll(p):
        ...     return np.square(p["a"] - 1) / 2 + np.square(p["b"] - 2) / 8
        >>> result = jaxcov.covariance(nll, {"a": 1.0, "b": 2.0})
        >>> result.cov.round(6).diagonal()
        array([1., 4.])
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

    def _concerns(self, diagnostic: Diagnostic, fit: int) -> Array:
        """Most findings bear only on the parameters that they name, and some on all.

        The others' errors allow for a parameter that is flat, on a bound or on a kink, and for the
        numerical error of another. They are measured with one held that has run to infinity. But
        away from the minimum every curvature may be another, and a parameter that could not be
        measured at all may be correlated with any.
        """
        named = super()._concerns(diagnostic, fit)
        spoils_all = diagnostic.serious and (
            diagnostic.code == "not_minimum"
            or (diagnostic.code == "not_converged" and not self._has_run_off(diagnostic, fit))
            or (
                diagnostic.code == "inaccurate"
                and np.isnan(self._by_fit(self._factored.fill_value)[fit, named]).any()
            )
        )
        return named | spoils_all

    def _has_run_off(self, diagnostic: Diagnostic, fit: int) -> bool:
        """Whether a fit's `not_converged` is of parameters whose minimum is at infinity."""
        fill_value = self._by_fit(self._factored.fill_value)[fit, self._named_by(diagnostic)]
        return bool(fill_value.size and np.isinf(fill_value).all())

    @property
    def aic(self) -> Any:
        """Akaike's criterion: the deviance, `value / errordef`, plus 2 for each free parameter.

        A scale that was estimated counts as a parameter. It raises `ValueError` for a fit that
        has no likelihood, such as one by REML.
        """
        from jaxcov._inference.hypotheses import information

        criterion = information(self, 2)
        warn_if_not_ok(self)
        return criterion

    def bic(self, observations: float) -> Any:
        """Compute Schwarz's criterion.

        Args:
            observations: The number of observations.

        Returns:
            The deviance, plus `log(observations)` for each free parameter.

        Raises:
            ValueError: If `observations` is not positive, or the fit has no likelihood.

        Examples:
            >>> import jaxcov, numpy as np
            >>> def nll(p):
            ...     return np.square(p["a"] - 1) / 2 + np.square(p["b"] - 2) / 8
            >>> result = jaxcov.covariance(nll, {"a": 1.0, "b": 2.0})
            >>> round(result.bic(100), 2)
            9.21
        """
        from jaxcov._inference.hypotheses import information

        criterion = information(self, math.log(positive(observations, "observations")))
        warn_if_not_ok(self)
        return criterion


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Hessian(NamedResult):
    """The second derivatives of a function at a point, as `hessian` gives them.

    Attributes:
        hessian: The matrix. The rows and columns of fixed parameters are zero.
        error: An estimated bound on the absolute error of each element.
        params: The point, as a flat vector.
        value: The function there.
        names: The label of each parameter.
        n_evals: The number of calls of the function.
        method: The method that gave the result.
        backend: How the function was called: `"jax"`, `"python"` or `"vectorized"`.
        diagnostics: The numerical findings, the serious ones first.

    Examples:
        >>> import jaxcov, numpy as np
        >>> jaxcov.hessian(lambda x: np.exp(2 * x), 0.0).hessian.round(6)
        array([[4.]])
    """

    hessian: Array
    error: Array
    params: Array
    value: float
    n_evals: int
    method: str
    backend: str
