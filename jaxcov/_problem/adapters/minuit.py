"""iminuit's `Minuit`, and its cost functions."""

import copy
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.adapters.peer import (
    Peer,
    Provenance,
    Refusal,
    class_names,
    parts_add_up,
    require_value,
)

_NO_TERMS = (
    "of iminuit's costs only UnbinnedNLL, ExtendedUnbinnedNLL and LeastSquares with a linear "
    "loss show the term of each observation"
)
_MIN_DENSITY = np.finfo(float).tiny  # iminuit adds this to a density before it takes the logarithm


def is_minuit(value: object) -> bool:
    return "Minuit" in class_names(value) and hasattr(value, "fcn")


def from_minuit(minuit: Any, by_observation: bool) -> Peer:
    """With `by_observation`, the function must give the terms from which scores are taken."""
    if minuit.fval is None:
        raise ValueError("this Minuit has not been fitted: call its migrad() first")
    fcn = copy.copy(minuit.fcn)  # which counts its own calls
    fcn._throw_nan = False  # NaN is how a function marks a point outside its domain
    params = np.array(minuit.values, dtype=float)
    require_value(fcn(params), minuit.fval, "Minuit")
    peer = Peer(
        fcn,
        params,
        tuple(minuit.parameters),
        errordef=minuit.errordef,
        bounds=np.array(list(minuit.limits), dtype=float),
        fixed=tuple(np.flatnonzero(list(minuit.fixed)).tolist()),
        provenance=Provenance(observations=count_observations(fcn)),
    )
    return _with_terms(peer, fcn) if by_observation else peer


def count_observations(cost: Any) -> int | None:
    """The unmasked points, events or bins of a cost, or of the `fcn` of a `Minuit`, if known."""
    classes = class_names(cost)
    if "FCN" in classes:
        return count_observations(cost._fcn)
    if "Cost" in classes and classes & {"NormalConstraint", "Constant"}:
        return None
    if "CostSum" in classes:
        return sum(count_observations(part) or 0 for part in cost) or None
    if "UnbinnedCost" in classes:
        return int(cost._masked.shape[-1])
    count = getattr(cost, "ndata", None)
    return round(float(count)) if isinstance(count, numbers.Real) and math.isfinite(count) else None


def _with_terms(peer: Peer, fcn: Any) -> Peer:
    """The peer with its cost taken apart, provided that the parts add up to it."""
    parts, classes = _CostParts(fcn._fcn, fcn._array_call), class_names(fcn._fcn)
    terms = parts.squared_pulls if "LeastSquares" in classes else parts.deviances
    common = parts.expected if "ExtendedUnbinnedNLL" in classes else None

    def total(params: Array) -> float:
        return float(terms(params).sum() + (common(params) if common else 0))

    is_known = classes & {"LeastSquares", "UnbinnedNLL", "ExtendedUnbinnedNLL"}
    if not is_known or not parts_add_up(total, peer.fun, peer.params):
        raise Refusal(_NO_TERMS, "Minuit for sandwich")
    return replace(peer, fun=terms, terms=True, provenance=peer.provenance._replace(common=common))


@dataclass(frozen=True)
class _CostParts:
    """The parts of a cost. With `takes_array`, its model takes all the parameters as one array."""

    cost: Any
    takes_array: bool

    def squared_pulls(self, params: Array) -> Array:
        pulls = np.asarray(self.cost.pulls(self._arguments(params)))
        return (pulls if self.cost.mask is None else pulls[self.cost.mask]) ** 2

    def deviances(self, params: Array) -> Array:
        """From the model itself, since the cost's `pdf` underflows where a log-density does not."""
        density = self._model(params)
        if "ExtendedUnbinnedNLL" in class_names(self.cost):
            density = density[1]
        density = np.asarray(density, dtype=float)
        return -2 * (density if self.cost._log else np.log(density + _MIN_DENSITY))

    def expected(self, params: Array) -> float:
        """Twice the expected number of events: what an extended cost holds besides its terms."""
        return 2 * float(self._model(params)[0])

    def _model(self, params: Array) -> Any:
        return self.cost._model(self.cost._masked, *self._arguments(params))

    def _arguments(self, params: Array) -> tuple[Any, ...]:
        return (params,) if self.takes_array else tuple(params)


@dataclass(frozen=True)
class OneByOne:
    """Calls a cost function with its parameters as separate arguments, in its own order."""

    cost: Callable[..., Any]
    keys: tuple[Any, ...]

    def __call__(self, params: Any) -> Any:
        return self.cost(*(params[key] for key in self.keys))


def cost_call(
    fun: Any, own: tuple[str, ...], params: Any
) -> tuple[OneByOne, tuple[str, ...] | None] | None:
    """How to call a cost of the parameters `own` at `params`, and their names if they have none."""
    if not own:
        return None
    if isinstance(params, Mapping) or hasattr(params, "iloc"):
        if set(params.keys()) != set(own):
            raise ValueError(f"the cost function's parameters are {', '.join(own)}")
        return OneByOne(fun, own), None
    if len(own) > 1 and np.shape(params) == (len(own),):  # a single one may be an array
        return OneByOne(fun, tuple(range(len(own)))), own
    return None
