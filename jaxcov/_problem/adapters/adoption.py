"""A call with a peer's object, as the call with a function and a point that it stands for."""

import copy
import functools
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.adapters.peer import (
    PLAIN,
    Peer,
    Provenance,
    Refusal,
    class_names,
    parts_add_up,
    require_value,
)
from jaxcov._problem.adapters.statsmodels import from_statsmodels, is_statsmodels
from jaxcov._problem.options import positions, read_bounds, read_names

Options = dict[str, Any]
Adopted = tuple[Any, Any, Options, Provenance]  # the function and the point come first


def adopt(fun: Any, params: Any, args: Any, options: Options, by_observation: bool) -> Adopted:
    """Replace a fitted object by its function, estimates and options. A function is left as it is.

    With `by_observation`, the object must give the terms from which scores are taken.
    """
    is_minuit = "Minuit" in class_names(fun) and hasattr(fun, "fcn")
    if not (is_minuit or is_statsmodels(fun)):
        return _read_function(fun, params, options)
    if params is not None or not isinstance(args, tuple | list) or args:
        raise TypeError("a fitted object brings its own params and data: give no params or args")
    kind = "Minuit" if is_minuit else f"{type(getattr(fun, 'model', None) or fun).__name__} result"
    try:
        peer = from_minuit(fun) if is_minuit else from_statsmodels(fun)
        if by_observation:
            kind += " for sandwich"
            peer = _with_cost_terms(peer) if is_minuit else peer
            if peer.no_scores:
                raise Refusal(peer.no_scores)
            peer = replace(peer, fun=peer.observation_terms or peer.fun, terms=True)
    except Refusal as reason:
        raise ValueError(
            f"jaxcov cannot take this {kind}: {reason}. Pass your own function and the estimates."
        ) from reason.__cause__
    if "errordef" in options:  # the user has taken charge of the scale
        peer = replace(peer, held_scale=None, df_resid=math.inf)
    return peer.fun, peer.params, _merge_options(peer, options), peer


def _read_function(fun: Any, params: Any, options: Options) -> Adopted:
    """A function can state its `errordef`, and one of iminuit's costs its parameters too.

    Fixing some arguments with `functools.partial` hides neither.
    """
    defaults: Options = {}
    inner, bound = fun, 0
    while isinstance(inner, functools.partial) and not hasattr(inner, "errordef"):
        bound, inner = bound + len(inner.args), inner.func
    classes = class_names(inner)  # FCN is that of a Minuit's `fcn`
    errordef = getattr(inner, "_errordef" if "FCN" in classes else "errordef", None)
    if isinstance(errordef, numbers.Real):
        defaults["errordef"] = float(errordef)
    if not classes & {"Cost", "FCN"}:
        return fun, params, defaults | options, PLAIN
    if "devices" not in options:
        defaults["backend"] = "python"  # a cost warns if its model is traced
    own = tuple(getattr(inner, "_parameters", ()))[bound:] if "Cost" in classes else ()
    if own and (isinstance(params, Mapping) or hasattr(params, "iloc")):
        if set(params.keys()) != set(own):
            raise ValueError(f"the cost function's parameters are {', '.join(own)}")
        fun = functools.partial(_one_by_one, fun, own)
    elif len(own) > 1 and np.shape(params) == (len(own),):  # a single one may be an array
        fun, defaults["names"] = functools.partial(_one_by_one, fun, range(len(own))), own
    return fun, params, defaults | options, Provenance(observations=count_observations(inner))


def _one_by_one(cost: Callable[..., Any], keys: Sequence[Any], params: Any, /) -> Any:
    """Call a cost with its parameters as separate arguments, in its own order."""
    return cost(*(params[key] for key in keys))


def _merge_options(peer: Peer, given: Options) -> Options:
    """The user's `fixed` and `constraints` add to the peer's. Other options replace them."""
    defaults = peer.names or tuple(f"x[{i}]" for i in range(len(peer.params)))
    names = read_names(given.get("names"), defaults)
    fixed, bounds, constraints = (given.get(key) for key in ("fixed", "bounds", "constraints"))
    if isinstance(bounds, Mapping) and peer.bounds is not None:
        bounds = list(zip(*read_bounds({**dict(zip(names, peer.bounds)), **bounds}, names)))
    if peer.constraints:
        more = [] if constraints is None else constraints
        constraints = [*peer.constraints, *(more if isinstance(more, list | tuple) else [more])]
    return {
        "errordef": peer.errordef,
        "backend": "python",  # a peer's code is not for tracing
        **given,
        "names": names,
        "terms": peer.terms,
        "bounds": peer.bounds if bounds is None else bounds,
        "fixed": [*peer.fixed, *([] if fixed is None else positions(fixed, names, "fixed"))],
        "constraints": constraints,
    }


# iminuit's `Minuit`, and its cost functions.

_NO_TERMS = (
    "of iminuit's costs only UnbinnedNLL, ExtendedUnbinnedNLL and LeastSquares with a linear "
    "loss show the term of each observation"
)
_MIN_DENSITY = np.finfo(float).tiny  # iminuit adds this to a density before it takes the logarithm


def from_minuit(minuit: Any) -> Peer:
    if minuit.fval is None:
        raise ValueError("this Minuit has not been fitted: call its migrad() first")
    fcn = copy.copy(minuit.fcn)  # which counts its own calls
    fcn._throw_nan = False  # NaN is how a function marks a point outside its domain
    params = np.array(minuit.values, dtype=float)
    require_value(fcn(params), minuit.fval)
    return Peer(
        fcn,
        params,
        tuple(minuit.parameters),
        errordef=minuit.errordef,
        bounds=np.array(list(minuit.limits), dtype=float),
        fixed=tuple(np.flatnonzero(list(minuit.fixed)).tolist()),
        observations=count_observations(fcn),
    )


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


def _with_cost_terms(peer: Peer) -> Peer:
    """The peer with its cost taken apart, provided that the parts add up to it."""
    fcn: Any = peer.fun
    parts, classes = _CostParts(fcn._fcn, fcn._array_call), class_names(fcn._fcn)
    terms = parts.squared_pulls if "LeastSquares" in classes else parts.deviances
    common = parts.expected if "ExtendedUnbinnedNLL" in classes else None

    def total(params: Array) -> float:
        return float(terms(params).sum() + (common(params) if common else 0))

    is_known = classes & {"LeastSquares", "UnbinnedNLL", "ExtendedUnbinnedNLL"}
    if not is_known or not parts_add_up(total, peer.fun, peer.params):
        raise Refusal(_NO_TERMS)
    return replace(peer, observation_terms=terms, common=common)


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
        model, is_extended = self._model(params), "ExtendedUnbinnedNLL" in class_names(self.cost)
        density = np.asarray(model[1] if is_extended else model, dtype=float)
        return -2 * (density if self.cost._log else np.log(density + _MIN_DENSITY))

    def expected(self, params: Array) -> float:
        """Twice the expected number of events: what an extended cost holds besides its terms."""
        return 2 * float(self._model(params)[0])

    def _model(self, params: Array) -> Any:
        return self.cost._model(self.cost._masked, *self._arguments(params))

    def _arguments(self, params: Array) -> tuple[Any, ...]:
        return (params,) if self.takes_array else tuple(params)
