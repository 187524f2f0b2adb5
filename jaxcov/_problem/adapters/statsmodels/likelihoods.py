"""Models whose function is their own `loglike`."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.adapters.peer import (
    Peer,
    Provenance,
    Refusal,
    class_names,
    contradicts_gradient,
    parts_add_up,
    require_value,
    values_agree,
)

_COV_RTOL = (
    1e-6  # two routes to one covariance agree to rounding, and a sandwich differs by far more
)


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
    return replace(peer, provenance=Provenance(robust="clustered errors" if is_robust else None))


def read_mixed(result: Any, params: Array) -> Peer:
    """Its variances are in units of the residual variance, which is concentrated out."""
    model, packing = copy.copy(result.model), type(result.params_object)
    # A later fit of the model may have changed `reml`. Then `llf` is of the kind that the model had
    # when it was first read, which need not be the result's.
    reported = float(result.llf)
    model.reml = not result.reml
    is_of_other_kind = values_agree(-_mixed_value(model, packing, params), reported)
    model.reml = result.reml
    if not is_of_other_kind:
        require_value(-_mixed_value(model, packing, params), reported)
    bounds = np.tile([-np.inf, np.inf], (len(params), 1))
    bounds[model.k_fe + np.flatnonzero(np.equal(*np.tril_indices(model.k_re))), 0] = 0
    bounds[model.k_fe + model.k_re2 :, 0] = 0
    provenance = Provenance(scales=1, comparable=not result.reml)
    return Peer(partial(_mixed_value, model, packing), params, bounds=bounds, provenance=provenance)


def _mixed_value(model: Any, packing: Any, params: Array) -> float:
    unpacked = packing.from_packed(params, model.k_fe, model.k_re, use_sqrt=False, has_fe=True)
    if (np.linalg.eigvalsh(unpacked.cov_re) <= 0).any() or (unpacked.vcomp <= 0).any():
        return np.nan
    return -float(model.loglike(unpacked, profile_fe=False))
