"""The results of `covariance` and `fit`, and of `hessian`."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from jaxcov._covariance.result.base import Diagnostic, NamedResult, frozen, warn_if_not_ok
from jaxcov._covariance.result.estimates import Estimates
from jaxcov._covariance.result.factor import CovarianceFactor, StepRecord, fill_missing
from jaxcov._linalg.arrays import BLOCK_NUMBERS, Array
from jaxcov._linalg.dense import find_square_root
from jaxcov._linalg.sparse import SparseFactor
from jaxcov._problem.options import positive
from jaxcov._problem.problem import Problem

if TYPE_CHECKING:
    from scipy.sparse import csr_array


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
            observations, rows = problem.call.reader.count_terms()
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
        is_unmeasured = np.isnan(self._by_fit(self._factored.fill_value)[fit, named]).any()
        spoils_all = (
            diagnostic.code == "not_minimum"
            or (diagnostic.code == "not_converged" and not self._has_run_off(diagnostic, fit))
            or (diagnostic.code == "inaccurate" and is_unmeasured)
        )
        return named | (diagnostic.serious and spoils_all)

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


# A covariance too large to hold, kept as a sparse factor of the Hessian.

_COPIES = 3  # of a dense array that are alive while it is computed


class SparseCovarianceFactor(NamedTuple):
    """As `CovarianceFactor`, for the covariance B M^-1 B', with `basis` B and the M of `triangle`.

    With `scores` S it is B M^-1 S'S M^-1 B'. `flat` and `downhill` are a few mixtures of all such
    directions. `room` is the bytes that a dense array made from this one may take.
    """

    triangle: SparseFactor
    basis: "csr_array"
    scores: "csr_array | None"
    variances: Array
    flat: Array
    downhill: Array
    null_error: Array
    fill_value: Array
    room: int

    @classmethod
    def empty(cls, fill_value: Array, coordinates: int, room: int) -> "SparseCovarianceFactor":
        """The factor of parameters of which none has a variance."""
        from scipy.sparse import csc_array, csr_array

        none, zeros = np.zeros((len(fill_value), 0)), np.zeros(len(fill_value))
        lower = csc_array((coordinates, coordinates))
        identity = SparseFactor(lower, np.ones(coordinates), np.arange(coordinates))
        basis = csr_array((len(fill_value), coordinates))
        return cls(identity, basis, None, zeros, none, none, zeros, fill_value, room)

    @property
    def has_variance(self) -> Array:
        return np.asarray(self.fill_value == 0)

    @property
    def block_rows(self) -> int:
        """How many vectors of all the parameters to work on at once."""
        return max(min(BLOCK_NUMBERS, self.room // (8 * _COPIES)) // len(self.fill_value), 1)

    @property
    def factor(self) -> Array:
        size = self.basis.shape[1]
        if self.scores is not None:
            return self.rows(np.arange(len(self.fill_value))).factor
        self.require(len(self.fill_value), size)
        return self.basis @ self.triangle.apply_inverse_root(np.eye(size))

    @property
    def cov(self) -> Array:
        return fill_missing(self._gram(self.basis), self.variances, self.fill_value)

    def rows(self, which: Array) -> CovarianceFactor:
        gram = self._gram(self.basis[which])
        return self._without_variances.rows(which)._replace(factor=find_square_root(gram))

    def transform(self, jacobian: Array, error: Array) -> CovarianceFactor:
        factor = find_square_root(self._gram(np.nan_to_num(jacobian) @ self.basis))
        return self._without_variances.transform(jacobian, error)._replace(factor=factor)

    def scale_by(self, ratio: float) -> "SparseCovarianceFactor":
        return self._replace(basis=self.basis * np.sqrt(ratio), variances=self.variances * ratio)

    def draws(self, size: int, generator: np.random.Generator) -> Array:
        self.require(size, len(self.fill_value))
        if self.scores is None:
            white = generator.standard_normal((size, self.basis.shape[1]))
            return (self.basis @ self.triangle.apply_inverse_root(white.T)).T
        white = generator.standard_normal((size, self.scores.shape[0]))
        return (self.basis @ self.triangle.solve(self.scores.T @ white.T)).T

    def require(self, rows: int, columns: int) -> None:
        """Refuse a dense array of this shape, if it would not fit."""
        if (needed := _COPIES * 8 * rows * columns) > self.room:
            raise ValueError(
                f"a dense array of {rows:,} by {columns:,} needs about {needed / 1e9:,.3g} GB of "
                f"memory, but max_memory is {self.room / 1e9:,.3g} GB. stderr has every "
                "parameter, and result.select(which) gives the covariance of any that you choose."
            )

    @property
    def _without_variances(self) -> CovarianceFactor:
        """What has no variance, with no factor for the rest."""
        none = self.flat[:, :0]
        return CovarianceFactor(none, self.flat, self.downhill, self.null_error, self.fill_value)

    def _gram(self, rows: "csr_array | Array") -> Array:
        """The covariance of these combinations of the coordinates."""
        count, width = rows.shape[0], self.block_rows
        self.require(count, count)
        gram = np.empty((count, count))
        for start in range(0, count, width):
            block = rows[start : start + width]
            dense = block if isinstance(block, np.ndarray) else block.toarray()
            solved = self.triangle.solve(dense.T)
            if self.scores is not None:
                solved = self.triangle.solve(self.scores.T @ (self.scores @ solved))
            gram[:, start : start + width] = rows @ solved
        gram += gram.T
        gram /= 2
        return gram


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SparseCovariance(Covariance):
    """A `Covariance` whose matrices are built only when they are asked for, and if they fit.

    `_curvature` is the Hessian in coordinates that `_basis` turns into the parameters. If
    there are `_normals` (k, coordinates), only moves that are orthogonal to them are feasible.
    """

    _factored: SparseCovarianceFactor  # type: ignore[assignment]
    _curvature: "csr_array"
    _basis: "csr_array"
    _normals: Array | None = None

    def _densified(self) -> Covariance:
        """The same result in dense matrices."""
        kept = {own.name: getattr(self, own.name) for own in fields(Covariance)}
        factor = self._factored.factor  # a corrected one has further columns, which are zero
        factored = self._factored._without_variances._replace(factor=factor[:, factor.any(axis=0)])
        return replace(Covariance(**kept), _factored=factored)

    def _dense_hessian(self) -> Array:
        self._factored.require(len(self.names), len(self.names))
        return frozen(hessian_to_parameters(self._curvature, self._basis, self._normals))

    hessian: ClassVar[Any] = cached_property(_dense_hessian)  # type: ignore[misc]


def hessian_to_parameters(
    curvature: "csr_array", basis: "csr_array", normals: Array | None
) -> Array:
    """Return the dense Hessian over all parameters, which is zero across whatever holds them.

    It is B+' H B+, with B+ the pseudo-inverse of `basis`, and NaN in the rows and columns of the
    parameters that move with an unmeasured coordinate. Any `normals` are then projected out.
    """
    from scipy.sparse.linalg import splu

    unmeasured = abs(basis) @ np.isnan(curvature.diagonal()) > 0
    curvature = curvature.copy()
    curvature.data = np.nan_to_num(curvature.data)
    gram = (basis.T @ basis).tocsc()
    if gram.nnz == gram.shape[0]:
        inverse = basis.multiply(1 / gram.diagonal())
        hessian = (inverse @ curvature @ inverse.T).toarray()
    else:
        solve = splu(gram).solve
        hessian = basis @ solve((basis @ solve(curvature.toarray())).T)
    if normals is not None:
        across = np.linalg.qr(basis @ splu(gram).solve(normals.T))[0]
        hessian -= across @ (across.T @ hessian)
        hessian -= hessian @ across @ across.T
    hessian[unmeasured] = hessian[:, unmeasured] = np.nan
    return np.asarray(hessian)
