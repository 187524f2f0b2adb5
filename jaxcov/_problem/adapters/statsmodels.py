"""From a statsmodels result to a `Peer`. `from_statsmodels`, at the end, chooses among the readers.

For most models the function is their own `loglike`. Two families need more.

Linear and generalised linear models have a scale that is not among their parameters.
Their `loglike` estimates the scale anew at each point, which their errors do not. So the function
is half the deviance over a constant scale, as the errors have it. Two things then need the scale
apart from the function. A restriction changes its estimate, and so the errors. And criteria and
likelihood ratios need the likelihood at its maximum over the scale, unless the user gave one.

State-space and Markov-switching models keep to their domain by a transformation.
They are fitted in unconstrained parameters, and report the transformed ones. The function here is
of the reported parameters, so the transformation's range has to become its domain.
"""

import copy
import threading
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array, irregular
from jaxcov._problem.adapters.peer import (
    Peer,
    Refusal,
    Regression,
    class_names,
    contradicts_gradient,
    linear_constraint,
    parts_add_up,
    require_value,
    values_agree,
)

# Two routes to one covariance agree to rounding, and a sandwich differs by far more.
_COV_RTOL = 1e-6


def read_likelihood(result: Any, params: Array) -> Peer:
    """Discrete, count, ordinal, beta and conditional models, and those of the user's own."""
    model = result.model
    peer = likelihood_peer(result, params, model.loglike, getattr(model, "loglikeobs", None))
    # The inherited score is a difference of `loglike`, with steps that may not suit the parameters.
    if not getattr(model.score, "__qualname__", "").startswith("GenericLikelihoodModel."):
        require_score(peer, result, model.score)
    return peer


def likelihood_peer(result: Any, params: Array, loglike: Any, loglikeobs: Any) -> Peer:
    """Minus `loglike`, as the terms `loglikeobs` if they add up to it."""
    whole, terms = partial(_negative, loglike), partial(_negative_by_row, loglikeobs)
    has_terms = parts_add_up(terms, whole, params)
    peer = Peer(terms if has_terms else whole, params, terms=has_terms)
    require_value(-peer.value_at(params), float(result.llf))
    return peer


def _negative(loglike: Callable[..., Any], params: Array) -> Any:
    return -np.asarray(loglike(params))


def _negative_by_row(loglikeobs: Callable[..., Any], params: Array) -> Array:
    """A multinomial model has a column for each outcome."""
    terms = _negative(loglikeobs, params)
    return np.asarray(terms.reshape(len(terms), -1).sum(axis=1))


def require_score(peer: Peer, result: Any, score: Callable[[Array], Any]) -> None:
    """Refuse a result whose estimates solve other equations than its likelihood's."""
    try:
        gradient = -np.ravel(np.asarray(score(peer.params.copy()), dtype=float), "F")
    except (NotImplementedError, AttributeError):  # it was fitted by its values alone
        return
    if gradient.shape != peer.params.shape:
        return
    if contradicts_gradient(peer, gradient, _own_covariance(result)):
        reason = (
            "its score is not the slope of its loglike, so its estimates maximise something else"
        )
        if "BinaryModel" in class_names(result.model):
            reason += ". For proportions, fit a GLM with the Binomial family"
        raise Refusal(reason)


def _own_covariance(result: Any) -> Array | None:
    """From inside its pandas wrapper, since a DataFrame's conversion sets warning filters."""
    try:
        return np.asarray(getattr(result, "_results", result).cov_params(), dtype=float)
    except (ValueError, AttributeError):  # its Hessian was skipped, or could not be inverted
        return None


def has_covariance(result: Any, cov: Array) -> bool:
    """Whether the result's own variances are those of `cov`, or it has none."""
    own = _own_covariance(result)
    return own is None or np.allclose(np.diag(own), np.diag(cov), _COV_RTOL, 0, equal_nan=True)


def read_proportional_hazards(result: Any, params: Array) -> Peer:
    """Its result does not record `groups`, so robust errors are known by their values."""
    peer = read_likelihood(result, params)
    try:
        is_robust = not has_covariance(result, np.linalg.inv(-result.model.hessian(params)))
    except np.linalg.LinAlgError:
        is_robust = result.model.groups is not None
    return replace(peer, robust="clustered errors" if is_robust else None)


def read_mixed(result: Any, params: Array) -> Peer:
    """Its variances are in units of the residual variance, which is concentrated out."""
    model = copy.copy(result.model)
    value = partial(_mixed_value, model, type(result.params_object))
    # A later fit of the model may have changed `reml`. Then `llf` is of the kind that the model had
    # when it was first read, which need not be the result's.
    reported = float(result.llf)
    model.reml = not result.reml
    is_of_other_kind = values_agree(-value(params), reported)
    model.reml = result.reml
    if not is_of_other_kind:
        require_value(-value(params), reported)
    bounds = np.tile([-np.inf, np.inf], (len(params), 1))
    bounds[model.k_fe + np.flatnonzero(np.equal(*np.tril_indices(model.k_re))), 0] = 0
    bounds[model.k_fe + model.k_re2 :, 0] = 0
    return Peer(value, params, bounds=bounds, scales=1, comparable=not result.reml)


def _mixed_value(model: Any, packing: Any, params: Array) -> float:
    unpacked = packing.from_packed(params, model.k_fe, model.k_re, use_sqrt=False, has_fe=True)
    if (np.linalg.eigvalsh(unpacked.cov_re) <= 0).any() or (unpacked.vcomp <= 0).any():
        return np.nan
    return -float(model.loglike(unpacked, profile_fe=False))


# Linear and generalised linear models

_SCALE_RTOL = 1e-6  # a scale this near to an estimate, which a last iteration may move, is that one
_MAX_LOG_SCALE_GAP = 4.0  # between the likelihood's best scale and the mean deviance
_LOG_SCALE_ATOL = 1e-7  # the error in the deviance is about its square for each observation
_UNIT_SCALE_FAMILIES = {"Binomial", "Poisson", "NegativeBinomial"}
_FREQUENCIES = "with freq_weights a row stands for several observations; repeat the rows instead"
_ZERO_WEIGHT = (
    "it counts rows with a weight of zero in the degrees of freedom, so its scale is too small. "
    "Drop those rows and fit it again"
)


def _regression_peer(held: Regression, params: Array, loglike: float) -> Peer:
    """The function whose value at the estimates is minus `loglike`, if that is finite."""
    if not held.scale > 0:
        raise Refusal("it fits its data exactly, which leaves no scale for the errors")
    if np.isfinite(loglike):
        terms = held(params)
        held = replace(held, shift=(-loglike - terms.sum()) / len(terms))
    scales, given = (1, None) if held.estimator else (0, held.scale)
    return Peer(held, params, terms=True, held_scale=held, scales=scales, given_scale=given)


@dataclass(frozen=True, kw_only=True)
class _Linear(Regression):
    """Least squares on whitened data. `log_jacobian` is the whitening's log-determinant."""

    response: Array
    log_jacobian: float = 0.0

    def deviances(self, params: Array) -> Array:
        return np.asarray((self.response - self.design @ params) ** 2)

    def loglike(self, params: Array, scale: float | None) -> float:
        squares, count = self.dispersion(params), len(self.response)
        variance = np.float64(squares / count if scale is None else scale)
        deviance = float(count * np.log(2 * np.pi * variance) + squares / variance)
        return self.log_jacobian - deviance / 2

    def concentrated(self, params: Array) -> float:
        return -self.loglike(params, None)


def read_linear(result: Any, params: Array) -> Peer:
    """`OLS`, `WLS` and `GLS`."""
    model, scale, loglike = result.model, float(result.scale), float(result.llf)
    if np.any(getattr(model, "weights", 1) == 0):
        raise Refusal(_ZERO_WEIGHT)
    is_estimate = np.isclose(result.ssr / result.df_resid, scale, _SCALE_RTOL, 0)
    is_given = not is_estimate or result.cov_type in ("fixed scale", "fixed_scale")
    estimator = None if is_given else "pearson"
    linear = _Linear(
        model.wexog, scale, result.df_resid, estimator, response=np.ravel(model.wendog)
    )
    linear = replace(linear, log_jacobian=loglike + linear.concentrated(params))
    peer = _regression_peer(linear, params, loglike)
    require_value(linear.dispersion(params) / scale, result.ssr / scale)
    require_value(model.loglike(params), loglike)
    return peer


def read_autoregression(result: Any, params: Array) -> Peer:
    """`AutoReg`, `ARDL` and `UECM`: least squares on the rows that have all their lags.

    The model's own `nobs` and `loglike` miss the rows that are lost to lags of other series. With
    `use_t` its errors are those of `OLS`. Without, they are those of maximum likelihood, and the
    function is the likelihood with the scale concentrated out.
    """
    response, design = np.ravel(result.model._y), np.asarray(result.model._x)
    inverse = np.linalg.pinv(design)
    degrees = len(response) - (np.linalg.matrix_rank(design) if result.use_t else 0)
    scale = float(np.sum((response - design @ params) ** 2) / degrees)
    linear = _Linear(design, scale, degrees, "pearson", response=response)
    require_value(linear.loglike(params, None), linear.loglike(inverse @ response, None))
    peer = _regression_peer(linear, params, linear.loglike(params, None))
    # Its result does not record `cov_type`, so robust errors are known by their values.
    is_robust = not has_covariance(result, scale * inverse @ inverse.T)
    peer = replace(peer, observations=len(response), robust="robust errors" if is_robust else None)
    if result.use_t:
        return peer
    return replace(
        peer, fun=linear.concentrated, terms=False, observation_terms=peer.fun, held_scale=None
    )


@dataclass(frozen=True, kw_only=True)
class _Generalised(Regression):
    """A `GLM`, with a family of its own, since models that share one overwrite its trials."""

    model: Any
    family: Any

    def deviances(self, params: Array) -> Array:
        model, mean = self.model, self._mean(params)
        unit = self.family._resid_dev(model.endog, mean)
        return np.where(np.isnan(mean), np.nan, unit * model.var_weights * model.freq_weights)

    def dispersion(self, params: Array) -> float:
        if self.estimator == "deviance":
            return super().dispersion(params)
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
    glm = _Generalised(np.asarray(model.exog), scale, result.df_resid, model=model, family=family)
    if (own := getattr(result, "constraints", None)) is not None:
        glm = replace(glm, restrictions=np.asarray(own.coefs))
    has_unit_scale = bool(class_names(family) & _UNIT_SCALE_FAMILIES)
    # A scale that was given may be an earlier fit's estimate, but it is then held in an array.
    if not (has_unit_scale and scale == 1) and not isinstance(result.scale, np.ndarray):
        glm = _with_estimator(glm, params)
    if glm.estimator and np.any((model.var_weights == 0) & (model.freq_weights > 0)):
        raise Refusal(_ZERO_WEIGHT)
    peer = _regression_peer(glm, params, float(result.llf))
    require_value(glm.deviances(params).sum() / scale, result.deviance / scale)
    require_score(peer, result, partial(model.score, scale=scale))

    # Counts have no density but at a scale of one. statsmodels has none for most Tweedie powers.
    is_count = has_unit_scale or getattr(family, "var_power", None) == 1
    is_quasi = (is_count and scale != 1) or getattr(family, "eql", False)
    return replace(
        peer,
        observations=round(float(model.freq_weights[model.var_weights != 0].sum())),
        comparable=not is_quasi and bool(np.isfinite(glm.loglike(params, scale))),
        given_scale=None if is_count else peer.given_scale,
        no_scores=_FREQUENCIES if np.any(model.freq_weights != 1) else None,
    )


def _with_estimator(glm: _Generalised, params: Array) -> _Generalised:
    """The model's `scaletype` is that of its latest fit, so the estimator is known by its value."""
    for trial in (replace(glm, estimator="pearson"), replace(glm, estimator="deviance")):
        if np.isclose(np.divide(trial.dispersion(params), glm.degrees), glm.scale, _SCALE_RTOL, 0):
            return trial
    return glm


# State-space and Markov-switching models

# Sizes of unconstrained parameters: small enough for a smooth map to be linear, up to large enough
# for any shift to be overcome.
_TRIAL_SIZES = (1e-2, 1.0, 1e2, 1e8)


def read_state_space(result: Any, params: Array) -> Peer:
    model = result.model
    own = _Filter(model, enforced=_is_reachable(model, params))
    return replace(
        likelihood_peer(result, params, own, partial(own, by_row=True)),
        bounds=_sign_bounds(model, params),
        fixed=tuple(model.param_names.index(name) for name in result.fixed_params),
        scales=int(model.ssm.filter_concentrated),
    )


def read_markov_switching(result: Any, params: Array) -> Peer:
    """Unless they vary with time, the transition probabilities from a regime sum to at most one.

    Those to the last regime are no parameters: they are what the others leave.
    """
    model = result.model
    peer = likelihood_peer(result, params, model.loglike, model.loglikeobs)
    bounds, constraints = _sign_bounds(model, params), []
    if not model.tvtp:
        places = np.arange(len(params))[model.parameters["regime_transition"]]
        if model.k_regimes == 2:
            bounds[places, 1] = 1
        else:
            by_origin = places.reshape(model.k_regimes - 1, model.k_regimes)
            sums = np.eye(len(params))[by_origin].sum(axis=0)
            constraints.append(linear_constraint(sums, -np.inf, 1))
    return replace(peer, bounds=bounds, constraints=tuple(constraints))


def _sign_bounds(model: Any, params: Array) -> Array:
    """Bounds (n_params, 2) at zero, for parameters that the transformation never makes negative."""
    mixed = irregular(len(params))
    patterns = (mixed, -mixed, np.abs(mixed), -np.abs(mixed))
    lowest, highest = params.copy(), np.zeros(len(params))
    for trial in (size * pattern for size in _TRIAL_SIZES for pattern in patterns):
        try:
            transformed = np.real(model.transform_params(trial))
        except (ValueError, ArithmeticError):  # a matrix in it is singular to rounding
            continue
        lowest, highest = np.fmin(lowest, transformed), np.fmax(highest, transformed)
    is_positive = (lowest >= 0) & (highest > 0)
    return np.column_stack([np.where(is_positive, 0, -np.inf), np.full(len(params), np.inf)])


def _is_reachable(model: Any, params: Array) -> bool:
    return bool(np.isfinite(model.untransform_params(params.copy())).all())


class _Filter:
    """A copy of a state-space model, which each call changes.

    If `enforced`, it is undefined where the model's transformation could not have gone, although
    the filter would give numbers there.
    """

    def __init__(self, model: Any, enforced: bool) -> None:
        self.model, self.enforced, self.lock = copy.deepcopy(model), enforced, threading.Lock()
        # Once copied, the compiled matrices no longer follow the parameters. They are made anew.
        self.model.ssm._statespaces.clear()
        _forget_compiled(self.model.ssm.initialization)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Filter, (self.model, self.enforced)

    def __call__(self, params: Array, by_row: bool = False) -> Any:
        """The log-likelihood, or that of each observation."""
        loglike = self.model.loglikeobs if by_row else self.model.loglike
        with self.lock:
            if self.enforced and not _is_reachable(self.model, params):
                return np.full(self.model.nobs if by_row else (), np.nan)
            return loglike(params, includes_fixed=True)


def _forget_compiled(initialization: Any) -> None:
    if initialization is not None:
        initialization._initializations.clear()
        for block in initialization.blocks.values():
            _forget_compiled(block)


# The choice of a reader, and what all models share

# The first of these classes that a model derives from decides how it is read.
_READERS: dict[str, Callable[[Any, Array], Peer]] = {
    "WLS": read_linear,
    "GLS": read_linear,
    "GLM": read_glm,
    "AutoReg": read_autoregression,
    "MLEModel": read_state_space,
    "MarkovSwitching": read_markov_switching,
    "MixedLM": read_mixed,
    "PHReg": read_proportional_hazards,
}
_UNSUPPORTED = {
    "GEE": "it solves estimating equations, and has no likelihood",
    "QIF": "it solves estimating equations, and has no likelihood",
    "GMM": "it solves moment conditions, and has no likelihood",
    "IV2SLS": "it solves moment conditions, and has no likelihood",
    "RLM": "it is an M-estimate with a scale of its own, and has no likelihood",
    "QuantReg": "its objective is all kinks, so its errors need a density estimate",
    "RecursiveLS": "its coefficients are filtered states, not parameters of its likelihood",
    "ETSModel": "the limits of its parameters depend on each other, and it does not state them",
    "GLSAR": "its autocorrelation is estimated outside its likelihood",
    "VAR": "it is fitted equation by equation, with no likelihood in its params",
}
_PENALISED = "it is penalised, so its estimates do not maximise the likelihood that it reports"
_NO_TERMS = "its model gives no log-likelihood for each observation"
# Every other `cov_type` is a sandwich of some kind.
_MODEL_BASED = {"nonrobust", "fixed scale", "fixed_scale", "eim", "oim", "opg", "approx", "none"}


def is_statsmodels(value: object) -> bool:
    packages = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return "statsmodels" in packages and not callable(value)


@np.errstate(all="ignore")
def from_statsmodels(result: Any) -> Peer:
    if hasattr(result, "fit"):
        raise TypeError(
            f"a statsmodels {type(result).__name__} is no fitted result: pass what fit() returns"
        )
    model: Any = getattr(result, "model", None)
    if reason := _reason_to_refuse(result, model):
        raise Refusal(reason)
    readers = (read for name, read in _READERS.items() if name in class_names(model))
    try:
        peer = next(readers, read_likelihood)(result, np.array(result.params, float).ravel("F"))
    except Refusal:
        raise
    except Exception as error:  # the model may be the user's own
        raise Refusal(f"its log-likelihood cannot be evaluated ({error!r})") from error
    has_terms, constraints = peer.terms or peer.observation_terms is not None, peer.constraints
    if (given := getattr(result, "constraints", None)) is not None:  # by `fit_constrained`
        targets = np.ravel(given.constants)
        constraints += (linear_constraint(given.coefs, targets, targets),)
    return replace(
        peer,
        names=_names(result),
        constraints=constraints,
        observations=peer.observations or _count_observations(result),
        robust=peer.robust or _robust_cov_type(result),
        row_labels=_row_labels(result, peer) if has_terms else None,
        no_scores=peer.no_scores if has_terms else _NO_TERMS,
        df_resid=float(result.df_resid) if getattr(result, "use_t", False) else np.inf,
    )


def _reason_to_refuse(result: Any, model: Any) -> str | None:
    for name, reason in _UNSUPPORTED.items():
        if name in class_names(model):
            return reason
    penalties = (getattr(model, name, None) for name in ("penal", "cov_pen", "fe_pen"))
    if (
        any(penalty is not None for penalty in penalties)
        or "TheilGLS" in class_names(model)
        or "RegularizedResults" in class_names(getattr(result, "_results", result))
        or hasattr(result, "trimmed")
        or getattr(result, "regularized", False)
    ):
        return _PENALISED
    if not hasattr(model, "loglike"):
        return "its model has no log-likelihood"
    if hasattr(model, "endog") and model.endog is None:
        return "its data have been removed, as by remove_data(), so it has to be fitted again"
    if np.ndim(getattr(result, "params", 0)) != 1 and "MNLogit" not in class_names(model):
        return "its params are not the one vector that a likelihood takes"
    if getattr(model, "_freepat", None) is not None:
        return "some of its parameters are held through free="
    return None


def _count_observations(result: Any) -> int:
    """A state-space model leaves its first observations out of the likelihood."""
    counts = (getattr(result, name, None) for name in ("nobs_effective", "nobs"))
    return int(next((count for count in counts if count is not None), len(result.model.endog)))


def _robust_cov_type(result: Any) -> str | None:
    """`fit_constrained` keeps its options in the fit of the reduced model."""
    fitted = getattr(result, "results_constrained", None) or result
    cov_type = str(getattr(fitted, "cov_type", None) or "nonrobust")
    return None if cov_type.lower() in _MODEL_BASED else f"cov_type={cov_type!r}"


def _row_labels(result: Any, peer: Peer) -> Any:
    """The index of the rows that have a term. A model of lags has none for its first rows."""
    labels: Any = getattr(getattr(result.model, "data", None), "row_labels", None)
    if not hasattr(labels, "get_indexer"):
        return None
    count = len((peer.observation_terms or peer.fun)(peer.params.copy()))
    if "TimeSeriesModel" in class_names(result.model):
        labels = labels[-count:]
    return labels if len(labels) == count else None


def _names(result: Any) -> tuple[str, ...] | None:
    params, model = result.params, result.model
    if np.ndim(params) == 2:
        responses = list(model._ynames_map.values())[1:]
        return tuple(f"{response}.{name}" for response in responses for name in model.exog_names)
    choices = (
        getattr(params, "index", None),
        getattr(model, "param_names", None),
        getattr(model, "exog_names", None),
        getattr(getattr(model, "data", None), "param_names", None),
    )
    for names in choices:
        if names is not None and len(set(names)) == len(names) == len(params):
            return tuple(map(str, names))
    return None
