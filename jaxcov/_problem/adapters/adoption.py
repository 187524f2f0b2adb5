"""A call with a peer's object, as the call with a function and a point that it stands for."""

import copy
import functools
import math
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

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


class Call(NamedTuple):
    """The arguments of a public call, and what a peer has told of them."""

    fun: Any
    params: Any
    options: Options
    provenance: Provenance = PLAIN


def adopt(fun: Any, params: Any, args: Any, options: Options, by_observation: bool = False) -> Call:
    """Replace a fitted object by its function, estimates and options. A function is left as it is.

    With `by_observation`, the object must give the terms from which scores are taken.
    """
    if not (is_minuit(fun) or is_statsmodels(fun)):
        return _read_function(fun, params, options)
    if params is not None or not isinstance(args, tuple | list) or args:
        raise TypeError("a fitted object brings its own params and data: give no params or args")
    peer = (from_minuit if is_minuit(fun) else from_statsmodels)(fun, by_observation)
    provenance = peer.provenance
    if "errordef" in options:  # the user has taken charge of the scale
        provenance = provenance._replace(held_scale=None, df_resid=math.inf)
    return Call(peer.fun, peer.params, _merge_options(peer, options), provenance)


def _read_function(fun: Any, params: Any, options: Options) -> Call:
    """A function can state its `errordef`, and one of iminuit's costs its parameters too.

    Fixing some arguments with `functools.partial` hides neither.
    """
    options, inner, bound = options.copy(), fun, 0
    while isinstance(inner, functools.partial) and not hasattr(inner, "errordef"):
        bound, inner = bound + len(inner.args), inner.func
    attribute = (
        "_errordef" if "FCN" in class_names(inner) else "errordef"
    )  # that of a Minuit's `fcn`
    if isinstance(errordef := getattr(inner, attribute, None), numbers.Real):
        options.setdefault("errordef", float(errordef))
    is_cost = bool(class_names(inner) & {"Cost", "FCN"})
    provenance = Provenance(observations=count_observations(inner)) if is_cost else PLAIN
    if is_cost and options.get("devices") is None:
        options.setdefault("backend", "python")  # a cost warns if its model is traced
    own = tuple(getattr(inner, "_parameters", ())) if "Cost" in class_names(inner) else ()
    if (call := cost_call(fun, own[bound:], params)) is not None:
        fun, names = call
        if options.get("names") is None:
            options["names"] = names
    return Call(fun, params, options, provenance=provenance)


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
