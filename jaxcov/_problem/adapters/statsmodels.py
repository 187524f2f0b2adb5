"""A fitted statsmodels result: which function it minimised, and over what."""

import copy
import threading
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.adapters.peer import Peer, Provenance, Refusal, add_up, ancestry, require_value

_NO_LIKELIHOOD = {
    "GEE": "it solves estimating equations, and has no likelihood",
    "QIF": "it solves estimating equations, and has no likelihood",
    "RLM": "it is an M-estimate with a scale of its own, and has no likelihood",
    "QuantReg": "its objective is all kinks, so its errors need a density estimate",
    "RecursiveLS": "its coefficients are filtered states, not parameters of its likelihood",
    "ETSModel": "the limits of its parameters depend on each other, and it does not state them",
    "GLSAR": "its autocorrelation is estimated outside its likelihood",
}
_PENALISED = "it is penalised, so its estimates do not maximise the likelihood that it reports"
_NO_TERMS = "its model gives no log-likelihood for each observation"
_FREQUENCIES = "with freq_weights a row stands for several observations; repeat the rows instead"
_ROBUST = "hc", "hac", "nw-", "cluster", "robust"  # how a robust `cov_type` begins
_FIXED_SCALE = {"Binomial", "Poisson", "NegativeBinomial"}  # families with no scale to estimate


def is_statsmodels(value: object) -> bool:
    packages = (kind.__module__.partition(".")[0] for kind in type(value).__mro__)
    return "statsmodels" in packages and not callable(value)


def from_statsmodels(result: Any) -> Peer:
    if hasattr(result, "fit"):
        raise TypeError(
            f"a statsmodels {type(result).__name__} is no fitted result: pass what fit() returns"
        )
    model: Any = getattr(result, "model", None)
    kind, kinds = f"{type(model or result).__name__} result", ancestry(model)
    if reason := _obstacle(result, model):
        raise Refusal(kind, reason)
    read = next((read for name, read in _READERS.items() if name in kinds), _likelihood)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")
            peer = read(result, np.array(result.params, dtype=float).ravel("F"))
            ours, theirs = -float(np.sum(peer.fun(peer.params.copy()))), float(result.llf)
    except Refusal as error:
        raise Refusal(kind, error.reason) from None
    except Exception as error:
        raise Refusal(kind, f"its log-likelihood cannot be evaluated ({error!r})") from error
    require_value(kind, ours, theirs)
    counts = (getattr(result, name, None) for name in ("nobs_effective", "nobs"))
    count = next((count for count in counts if count is not None), len(model.endog))
    no_scores = peer.no_scores if peer.terms else _NO_TERMS
    errors = str(getattr(result, "cov_type", ""))
    robust = errors if errors.lower().startswith(_ROBUST) else None
    provenance = peer.provenance._replace(observations=int(count), robust=robust)
    return replace(
        peer, constraints=_constraints(result), no_scores=no_scores, provenance=provenance
    )


def _obstacle(result: Any, model: Any) -> str | None:
    for name in ancestry(model) & _NO_LIKELIHOOD.keys():
        return _NO_LIKELIHOOD[name]
    penalties = (getattr(model, name, None) for name in ("penal", "cov_pen", "fe_pen"))
    if (
        any(penalty is not None for penalty in penalties)
        or "TheilGLS" in ancestry(model)
        or "RegularizedResults" in ancestry(getattr(result, "_results", result))
        or hasattr(result, "trimmed")
        or getattr(result, "regularized", False)
    ):
        return _PENALISED
    if not hasattr(model, "loglike"):
        return "its model has no log-likelihood"
    if np.ndim(getattr(result, "params", 0)) != 1 and "MNLogit" not in ancestry(model):
        return "its params are not the one vector that a likelihood takes"
    if getattr(model, "_freepat", None) is not None:
        return "some of its parameters are held through free="
    return None


def _names(result: Any) -> tuple[str, ...] | None:
    params, model = result.params, result.model
    if np.ndim(params) == 2:
        responses = list(model._ynames_map.values())[1:]
        return tuple(f"{response}.{name}" for response in responses for name in model.exog_names)
    choices = (getattr(model, name, None) for name in ("param_names", "exog_names"))
    for names in (getattr(params, "index", None), *choices):
        if names is not None and len(set(names)) == len(names) == len(params):
            return tuple(map(str, names))
    return None


def _constraints(result: Any) -> tuple[Any, ...]:
    """Those of `fit_constrained`."""
    from scipy.optimize import LinearConstraint

    if (own := getattr(result, "constraints", None)) is None:
        return ()
    return (LinearConstraint(own.coefs, np.ravel(own.constants), np.ravel(own.constants)),)


def _minus(loglike: Callable[..., Any], params: Array) -> Any:
    return -np.asarray(loglike(params))


def _by_row(loglikeobs: Callable[..., Any], params: Array) -> Array:
    """A multinomial model has a column for each outcome."""
    terms = _minus(loglikeobs, params)
    return np.asarray(terms.reshape(len(terms), -1).sum(axis=1))


def _with_best_form(result: Any, params: Array, loglike: Any, loglikeobs: Any) -> Peer:
    """The terms, if they add up to the whole."""
    whole, terms = partial(_minus, loglike), partial(_by_row, loglikeobs)
    has_terms = add_up(terms, whole, params)
    names = _names(result)
    return Peer(terms if has_terms else whole, params, names, has_terms, bounds=_bounds(names))


def _bounds(names: tuple[str, ...] | None) -> Array | None:
    """Limits that a time-series model keeps to by a transformation, known by their names."""
    if names is None:
        return None
    limits = {"sigma2": (0, np.inf), "p[": (0, 1)}
    return np.array(
        [next((b for k, b in limits.items() if n.startswith(k)), (-np.inf, np.inf)) for n in names]
    )


def _likelihood(result: Any, params: Array) -> Peer:
    model = result.model
    peer = _with_best_form(result, params, model.loglike, getattr(model, "loglikeobs", None))
    return peer if "MarkovSwitching" in ancestry(model) else replace(peer, bounds=None)


def _state_space(result: Any, params: Array) -> Peer:
    model = result.model
    own = _Filter(model, enforced=_is_reachable(model, params))
    peer = _with_best_form(result, params, own.loglike, own.loglikeobs)
    fixed = tuple(model.param_names.index(name) for name in result.fixed_params)
    return replace(peer, fixed=fixed, provenance=Provenance(int(model.ssm.filter_concentrated)))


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

    def loglike(self, params: Array) -> Any:
        return self._run(self.model.loglike, params, np.nan)

    def loglikeobs(self, params: Array) -> Any:
        return self._run(self.model.loglikeobs, params, np.full(self.model.nobs, np.nan))

    def _run(self, method: Callable[..., Any], params: Array, undefined: Any) -> Any:
        with self.lock:
            if self.enforced and not _is_reachable(self.model, params):
                return undefined
            return method(params, includes_fixed=True)


def _forget_compiled(initialization: Any) -> None:
    if initialization is not None:
        initialization._initializations.clear()
        for block in initialization.blocks.values():
            _forget_compiled(block)


def _autoregression(result: Any, params: Array) -> Peer:
    return replace(_likelihood(result, params), provenance=Provenance(1))


def _at_held_scale(result: Any, params: Array, deviances: Any, deviance: float) -> Peer:
    """Half the scaled deviance of each row, shifted so that the sum is minus the log-likelihood.

    The model's own `loglike` estimates the scale anew at each point, which its errors do not.
    """
    at_estimate, scale = deviances(params), float(result.scale)
    require_value("deviance", at_estimate.sum() / scale, deviance / scale)
    shift = (-result.llf - at_estimate.sum() / (2 * scale)) / len(at_estimate)
    terms = partial(_scaled, deviances, scale, shift)
    return Peer(terms, params, _names(result), terms=True, provenance=Provenance(1))


def _scaled(deviances: Callable[[Array], Array], scale: float, shift: float, params: Array) -> Any:
    return deviances(params) / (2 * scale) + shift


def _linear(result: Any, params: Array) -> Peer:
    model = result.model
    require_value("regression", model.loglike(params), result.llf)
    return _at_held_scale(result, params, partial(_squares, model.wendog, model.wexog), result.ssr)


def _squares(response: Array, design: Array, params: Array) -> Array:
    return np.asarray((response - design @ params) ** 2)


def _generalised(result: Any, params: Array) -> Peer:
    model = result.model
    peer = _at_held_scale(result, params, partial(_glm_deviances, model), result.deviance)
    known = bool(ancestry(model.family) & _FIXED_SCALE)
    quasi = (known and result.scale != 1) or getattr(model.family, "eql", False)
    return replace(
        peer,
        no_scores=_FREQUENCIES if np.any(model.freq_weights != 1) else None,
        provenance=Provenance(int(not known), comparable=not quasi),
    )


def _glm_deviances(model: Any, params: Array) -> Array:
    mean, family = model.predict(params), model.family
    # statsmodels clips a mean that a link has taken out of range, which would hide the edge.
    low = -np.inf if "Gaussian" in ancestry(family) else 0
    high = 1 if "Binomial" in ancestry(family) else np.inf
    unit = np.where((mean >= low) & (mean <= high), family._resid_dev(model.endog, mean), np.nan)
    return np.asarray(unit * model.var_weights * model.freq_weights)


def _mixed(result: Any, params: Array) -> Peer:
    """Its variances are in units of the residual variance, which is concentrated out."""
    model = copy.copy(result.model)
    model.reml = result.reml  # a later fit of the model may have changed it
    bounds = np.tile([-np.inf, np.inf], (len(params), 1))
    bounds[model.k_fe + np.flatnonzero(np.equal(*np.tril_indices(model.k_re))), 0] = 0
    bounds[model.k_fe + model.k_re2 :, 0] = 0
    fun = partial(_mixed_value, model, type(result.params_object))
    names = _names(result) or tuple(model.data.param_names)
    return Peer(
        fun, params, names, bounds=bounds, provenance=Provenance(1, comparable=not result.reml)
    )


def _mixed_value(model: Any, packing: Any, params: Array) -> float:
    unpacked = packing.from_packed(params, model.k_fe, model.k_re, use_sqrt=False, has_fe=True)
    if (np.linalg.eigvalsh(unpacked.cov_re) <= 0).any() or (unpacked.vcomp <= 0).any():
        return np.nan
    return -float(model.loglike(unpacked, profile_fe=False))


_READERS = {
    "WLS": _linear,
    "GLS": _linear,
    "GLM": _generalised,
    "MLEModel": _state_space,
    "MixedLM": _mixed,
    "AutoReg": _autoregression,
}
