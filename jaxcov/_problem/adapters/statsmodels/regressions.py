"""Linear and generalised linear models, whose scale is not among their parameters.

Their `loglike` estimates the scale anew at each point, which their errors do not. So the function
is half the deviance over a constant scale, as the errors have it. Two things then need the scale
apart from the function. A restriction changes its estimate, and so the errors. And criteria and
likelihood ratios need the likelihood at its maximum over the scale, unless the user gave one.
"""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.adapters.peer import Peer, Provenance, Refusal, class_names, require_value
from jaxcov._problem.adapters.statsmodels.likelihoods import has_covariance, require_score
from jaxcov._problem.chart import Chart

_SCALE_RTOL = 1e-6  # a scale this near to an estimate, which a last iteration may move, is that one
_MAX_LOG_SCALE_GAP = (
    4.0  # between the likelihood's best scale and the mean deviance, its first guess
)
_LOG_SCALE_ATOL = 1e-7  # the error in the deviance is about its square for each observation
_UNIT_SCALE_FAMILIES = {"Binomial", "Poisson", "NegativeBinomial"}
_FREQUENCIES = "with freq_weights a row stands for several observations; repeat the rows instead"
_ZERO_WEIGHT = (
    "it counts rows with a weight of zero in the degrees of freedom, so its scale is too small. "
    "Drop those rows and fit it again"
)


class _Regression(Protocol):
    """A model of the mean, with a `design` matrix (n_rows, n_params)."""

    @property
    def design(self) -> Array: ...

    def deviances(self, params: Array) -> Array:
        """The weighted deviance of each row, at a scale of one."""

    def pearson(self, params: Array) -> float:
        """Pearson's chi-square, at a scale of one."""

    def loglike(self, params: Array, scale: float | None) -> float:
        """The log-likelihood at this scale, or with None at the best one."""


@dataclass(frozen=True)
class _HeldScale:
    """The terms `deviances / (2 scale) + shift`, where the shift gives the value that is reported.

    Attributes:
        estimator: "pearson" or "deviance", over `degrees`; or None for a scale that is known.
        degrees: The residual degrees of freedom.
        restrictions: The matrix of the peer's own equalities, which `degrees` allows for. It is
            None if `degrees` does not depend on the number of parameters.
    """

    regression: _Regression
    scale: float
    estimator: str | None
    degrees: float
    restrictions: Array | None
    shift: float = 0.0

    def __call__(self, params: Array) -> Array:
        return self.regression.deviances(params) / (2 * self.scale) + self.shift

    def deviance(self, params: Array) -> float:
        with np.errstate(all="ignore"):
            return -2 * self.regression.loglike(params, None if self.estimator else self.scale)

    def ratio(self, params: Array, chart: Chart) -> float:
        if self.estimator is None:
            return 1.0
        with np.errstate(all="ignore"):
            total = _dispersion(self.regression, self.estimator, params)
        return total / self.residual_degrees(chart) / self.scale

    def residual_degrees(self, chart: Chart) -> float:
        return float(self.degrees + self._degrees_gained(chart))

    def _degrees_gained(self, chart: Chart) -> int:
        """The fall in the design's rank. Holding a parameter that is aliased gains nothing."""
        design, own = self.regression.design, self.restrictions
        if own is None or len(chart.free) == design.shape[1] - len(own):
            return 0
        rank = np.linalg.matrix_rank
        allowed = np.linalg.qr(own.T, mode="complete")[0][:, len(own) :]
        return int(rank(design @ allowed) - rank(chart.gradient_to_coordinates(design)))


def _dispersion(regression: _Regression, estimator: str, params: Array) -> float:
    if estimator == "pearson":
        return regression.pearson(params)
    return float(regression.deviances(params).sum())


def _held_scale_peer(held: _HeldScale, params: Array, loglike: float) -> Peer:
    """The function whose value at the estimates is minus `loglike`, if that is finite."""
    if not held.scale > 0:
        raise Refusal("it fits its data exactly, which leaves no scale for the errors")
    if np.isfinite(loglike):
        terms = held(params)
        held = replace(held, shift=(-loglike - terms.sum()) / len(terms))
    is_estimated = held.estimator is not None
    provenance = Provenance(
        scales=int(is_estimated), held_scale=held, given_scale=None if is_estimated else held.scale
    )
    return Peer(held, params, terms=True, provenance=provenance)


@dataclass(frozen=True)
class _Linear:
    """Least squares on whitened data. `log_jacobian` is the whitening's log-determinant."""

    response: Array
    design: Array
    log_jacobian: float = 0.0

    def deviances(self, params: Array) -> Array:
        return np.asarray((self.response - self.design @ params) ** 2)

    def pearson(self, params: Array) -> float:
        return float(self.deviances(params).sum())

    def loglike(self, params: Array, scale: float | None) -> float:
        squares, count = self.pearson(params), len(self.response)
        variance = np.float64(squares / count if scale is None else scale)
        return (
            self.log_jacobian - float(count * np.log(2 * np.pi * variance) + squares / variance) / 2
        )


def read_linear(result: Any, params: Array) -> Peer:
    """`OLS`, `WLS` and `GLS`."""
    model, scale = result.model, float(result.scale)
    if np.any(getattr(model, "weights", 1) == 0):
        raise Refusal(_ZERO_WEIGHT)
    linear = _Linear(np.ravel(model.wendog), model.wexog)
    linear = replace(linear, log_jacobian=float(result.llf) - linear.loglike(params, None))
    is_given = result.cov_type in ("fixed scale", "fixed_scale") or not np.isclose(
        result.ssr / result.df_resid, scale, _SCALE_RTOL, 0
    )
    estimator, none = None if is_given else "pearson", np.empty((0, len(params)))
    held = _HeldScale(linear, scale, estimator, float(result.df_resid), none)
    peer = _held_scale_peer(held, params, float(result.llf))
    require_value(linear.pearson(params) / scale, result.ssr / scale)
    require_value(model.loglike(params), result.llf)
    return peer


def read_autoregression(result: Any, params: Array) -> Peer:
    """`AutoReg`, `ARDL` and `UECM`: least squares on the rows that have all their lags.

    The model's own `nobs` and `loglike` miss the rows that are lost to lags of other series. With
    `use_t` its errors are those of `OLS`. Without, they are those of maximum likelihood, and the
    function is the likelihood with the scale concentrated out.
    """
    linear = _Linear(np.ravel(result.model._y), np.asarray(result.model._x))
    count, squares = len(linear.response), linear.pearson(params)
    inverse = np.linalg.pinv(linear.design)
    require_value(linear.loglike(params, None), linear.loglike(inverse @ linear.response, None))
    degrees = count - np.linalg.matrix_rank(linear.design) if result.use_t else count
    restrictions = np.empty((0, len(params))) if result.use_t else None
    held = _HeldScale(linear, squares / degrees, "pearson", degrees, restrictions)
    peer = _held_scale_peer(held, params, linear.loglike(params, None))
    # Its result does not record `cov_type`, so robust errors are known by their values.
    is_robust = not has_covariance(result, held.scale * inverse @ inverse.T)
    provenance = peer.provenance._replace(
        observations=count, robust="robust errors" if is_robust else None
    )
    if result.use_t:
        return replace(peer, provenance=provenance)
    return Peer(
        partial(_concentrated, linear),
        params,
        observation_terms=peer.fun,
        provenance=provenance._replace(held_scale=None),
    )


def _concentrated(linear: _Linear, params: Array) -> float:
    return -linear.loglike(params, None)


@dataclass(frozen=True)
class _Generalised:
    """A `GLM`, with a family of its own, since models that share one overwrite its trials."""

    model: Any
    family: Any

    @property
    def design(self) -> Array:
        return np.asarray(self.model.exog)

    def deviances(self, params: Array) -> Array:
        model, mean = self.model, self._mean(params)
        unit = self.family._resid_dev(model.endog, mean)
        return np.where(np.isnan(mean), np.nan, unit * model.var_weights * model.freq_weights)

    def pearson(self, params: Array) -> float:
        model, mean = self.model, self._mean(params)
        weights = model.var_weights * model.freq_weights
        return float(np.sum(weights * (model.endog - mean) ** 2 / self.family.variance(mean)))

    def loglike(self, params: Array, scale: float | None) -> float:
        from scipy.optimize import minimize_scalar

        model = self.model
        data = model.endog, self._mean(params), model.var_weights, model.freq_weights
        if scale is not None:
            return float(self.family.loglike(*data, scale))
        guess = self.deviances(params).sum() / model.freq_weights.sum()
        best = minimize_scalar(
            lambda log_ratio: -self.family.loglike(*data, guess * np.exp(log_ratio)),
            bounds=(-_MAX_LOG_SCALE_GAP, _MAX_LOG_SCALE_GAP),
            options={"xatol": _LOG_SCALE_ATOL},
        )
        return -float(best.fun)

    def _mean(self, params: Array) -> Array:
        """NaN where a link takes it out of range. statsmodels clips it, which hides the edge."""
        mean, classes = self.model.predict(params), class_names(self.family)
        is_normal = "Gaussian" in classes or getattr(self.family, "var_power", None) == 0
        low, high = -np.inf if is_normal else 0, 1 if "Binomial" in classes else np.inf
        return np.where((mean >= low) & (mean <= high), mean, np.nan)


def read_glm(result: Any, params: Array) -> Peer:
    model, scale = result.model, float(result.scale)
    family = copy.copy(model.family)
    if "Binomial" in class_names(family):
        family.n = model.n_trials
    glm = _Generalised(model, family)
    has_unit_scale = bool(class_names(family) & _UNIT_SCALE_FAMILIES)
    estimator = None if has_unit_scale and scale == 1 else _scale_estimator(result, glm, params)
    if estimator and np.any((model.var_weights == 0) & (model.freq_weights > 0)):
        raise Refusal(_ZERO_WEIGHT)
    own = getattr(result, "constraints", None)
    restrictions = np.empty((0, len(params))) if own is None else np.asarray(own.coefs)
    held = _HeldScale(glm, scale, estimator, float(result.df_resid), restrictions)
    peer = _held_scale_peer(held, params, float(result.llf))
    require_value(glm.deviances(params).sum() / scale, result.deviance / scale)
    require_score(peer, result, partial(model.score, scale=scale))

    # Counts have no density but at a scale of one. statsmodels has none for most Tweedie powers.
    is_count = has_unit_scale or getattr(family, "var_power", None) == 1
    is_quasi = (is_count and scale != 1) or getattr(family, "eql", False)
    provenance = peer.provenance._replace(
        observations=round(float(model.freq_weights[model.var_weights != 0].sum())),
        comparable=not is_quasi and bool(np.isfinite(glm.loglike(params, scale))),
        given_scale=None if is_count else peer.provenance.given_scale,
        no_scores=_FREQUENCIES if np.any(model.freq_weights != 1) else None,
    )
    return replace(peer, provenance=provenance)


def _scale_estimator(result: Any, glm: _Generalised, params: Array) -> str | None:
    """How the result's scale was estimated, or None if it was given.

    The model's `scaletype` is that of its latest fit, so the estimator is known by its value. A
    scale that was given may be an earlier fit's estimate, but it is then held in an array.
    """
    if isinstance(result.scale, np.ndarray):
        return None
    for estimator in ("pearson", "deviance"):
        estimate = _dispersion(glm, estimator, params) / result.df_resid
        if np.isclose(estimate, result.scale, _SCALE_RTOL, 0):
            return estimator
    return None
