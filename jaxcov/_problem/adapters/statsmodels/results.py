"""From a statsmodels result to a `Peer`: the choice of a reader, and what all models share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.adapters.peer import Peer, Refusal, class_names, linear_constraint
from jaxcov._problem.adapters.statsmodels import likelihoods, regressions, time_series

# The first of these classes that a model derives from decides how it is read.
_READERS: dict[str, Callable[[Any, Array], Peer]] = {
    "WLS": regressions.read_linear,
    "GLS": regressions.read_linear,
    "GLM": regressions.read_glm,
    "AutoReg": regressions.read_autoregression,
    "MLEModel": time_series.read_state_space,
    "MarkovSwitching": time_series.read_markov_switching,
    "MixedLM": likelihoods.read_mixed,
    "PHReg": likelihoods.read_proportional_hazards,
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


def from_statsmodels(result: Any, by_observation: bool) -> Peer:
    """With `by_observation`, the function must give the terms from which scores are taken."""
    if hasattr(result, "fit"):
        raise TypeError(
            f"a statsmodels {type(result).__name__} is no fitted result: pass what fit() returns"
        )
    model: Any = getattr(result, "model", None)
    kind, classes = f"{type(model or result).__name__} result", class_names(model)
    if reason := _reason_to_refuse(result, model):
        raise Refusal(reason, kind)
    readers = (read for name, read in _READERS.items() if name in classes)
    read = next(readers, likelihoods.read_likelihood)
    try:
        with np.errstate(all="ignore"):
            peer = read(result, np.array(result.params, dtype=float).ravel("F"))
    except Refusal as error:
        raise Refusal(error.reason, kind) from None
    except Exception as error:
        raise Refusal(f"its log-likelihood cannot be evaluated ({error!r})", kind) from error
    peer = _with_shared_facts(peer, result)
    if not by_observation:
        return peer
    if peer.provenance.no_scores:
        raise Refusal(peer.provenance.no_scores, f"{kind} for sandwich")
    return replace(peer, fun=peer.observation_terms or peer.fun, terms=True)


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


def _with_shared_facts(peer: Peer, result: Any) -> Peer:
    """Fill in what the model's own reader has left open."""
    own, has_terms = peer.provenance, peer.terms or peer.observation_terms is not None
    provenance = own._replace(
        observations=own.observations or _count_observations(result),
        robust=own.robust or _robust_cov_type(result),
        row_labels=_row_labels(result, peer) if has_terms else None,
        no_scores=own.no_scores if has_terms else _NO_TERMS,
        df_resid=float(result.df_resid) if getattr(result, "use_t", False) else np.inf,
    )
    constraints = peer.constraints
    if (given := getattr(result, "constraints", None)) is not None:  # by `fit_constrained`
        targets = np.ravel(given.constants)
        constraints += (linear_constraint(given.coefs, targets, targets),)
    return replace(peer, names=_names(result), constraints=constraints, provenance=provenance)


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
    with np.errstate(all="ignore"):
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
