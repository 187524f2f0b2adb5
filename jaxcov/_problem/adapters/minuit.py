"""iminuit's `Minuit`, and its cost functions."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.adapters.peer import Peer, Refusal, add_up, ancestry, require_value

_NO_TERMS = (
    "of iminuit's costs only UnbinnedNLL, ExtendedUnbinnedNLL and LeastSquares with a linear "
    "loss show the term of each observation"
)


def is_minuit(value: object) -> bool:
    return "Minuit" in ancestry(value) and hasattr(value, "fcn")


def from_minuit(minuit: Any, by_observation: bool) -> Peer:
    if minuit.fval is None:
        raise ValueError("this Minuit has not been fitted: call its migrad() first")
    fun = copy.copy(minuit.fcn)  # which counts its own calls
    params = np.array(minuit.values, dtype=float)
    require_value("Minuit", fun(params), minuit.fval)
    peer = Peer(
        fun,
        params,
        tuple(minuit.parameters),
        errordef=minuit.errordef,
        bounds=np.array(list(minuit.limits), dtype=float),
        fixed=tuple(np.flatnonzero(list(minuit.fixed)).tolist()),
    )
    return _with_terms(peer, getattr(fun, "_fcn", None)) if by_observation else peer


def _with_terms(peer: Peer, cost: Any) -> Peer:
    kinds, common = ancestry(cost), None
    if "LeastSquares" in kinds:
        terms = partial(_squared_pulls, cost)
    elif kinds & {"UnbinnedNLL", "ExtendedUnbinnedNLL"}:
        terms = partial(_deviances, cost)
        common = partial(_expected, cost) if "ExtendedUnbinnedNLL" in kinds else None
    else:
        raise Refusal("Minuit for sandwich", _NO_TERMS)
    if not add_up(lambda p: terms(p).sum() + (common(p) if common else 0), peer.fun, peer.params):
        raise Refusal("Minuit for sandwich", _NO_TERMS)
    return replace(peer, fun=terms, terms=True, common=common)


def _unmasked(cost: Any, values: Any) -> Array:
    return np.asarray(values if cost.mask is None else values[..., cost.mask])


def _squared_pulls(cost: Any, params: Array) -> Array:
    return _unmasked(cost, cost.pulls(params)) ** 2


def _deviances(cost: Any, params: Array) -> Array:
    density = cost.scaled_pdf if "ExtendedUnbinnedNLL" in ancestry(cost) else cost.pdf
    return np.asarray(-2 * np.log(density(_unmasked(cost, cost.data), *params)))


def _expected(cost: Any, params: Array) -> float:
    """Twice the expected number of events: what the cost holds besides its terms."""
    return float(cost(*params) - _deviances(cost, params).sum())


@dataclass(frozen=True)
class OneByOne:
    """Calls a cost function with its parameters as separate arguments, in its own order."""

    cost: Callable[..., Any]
    keys: tuple[Any, ...]

    def __call__(self, params: Any) -> Any:
        return self.cost(*(params[key] for key in self.keys))


def cost_call(fun: Any, params: Any) -> tuple[OneByOne, tuple[str, ...] | None] | None:
    """How to call one of iminuit's costs at `params`, and their names if they have none."""
    own = tuple(getattr(fun, "_parameters", ())) if "Cost" in ancestry(fun) else ()
    if not own:
        return None
    if isinstance(params, Mapping) or hasattr(params, "iloc"):
        if set(params.keys()) != set(own):
            raise ValueError(f"the cost function's parameters are {', '.join(own)}")
        return OneByOne(fun, own), None
    if len(own) > 1 and np.shape(params) == (len(own),):  # a single one may be an array
        return OneByOne(fun, tuple(range(len(own)))), own
    return None
