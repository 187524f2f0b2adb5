"""State-space and Markov-switching models, which keep to their domain by a transformation.

They are fitted in unconstrained parameters, and report the transformed ones. The function here is
of the reported parameters, so the transformation's range has to become its domain.
"""

import copy
import threading
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array, irregular
from jaxcov._problem.adapters.peer import Peer, Provenance, linear_constraint
from jaxcov._problem.adapters.statsmodels.likelihoods import likelihood_peer

# Sizes of unconstrained parameters: small enough for a smooth map to be linear, up to large enough
# for any shift to be overcome.
_TRIAL_SIZES = (1e-2, 1.0, 1e2, 1e8)


def read_state_space(result: Any, params: Array) -> Peer:
    model = result.model
    own = _Filter(model, enforced=_is_reachable(model, params))
    return replace(
        likelihood_peer(result, params, own.loglike, own.loglikeobs),
        bounds=_sign_bounds(model, params),
        fixed=tuple(model.param_names.index(name) for name in result.fixed_params),
        provenance=Provenance(scales=int(model.ssm.filter_concentrated)),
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
    mixed = irregular(len(params), 0)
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
