"""A call with a peer's object, as the call with a function and a point that it stands for."""

import functools
import math
import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxcov._problem.adapters.minuit import cost_call, count_observations, from_minuit, is_minuit
from jaxcov._problem.adapters.peer import PLAIN, Peer, Provenance, class_names
from jaxcov._problem.adapters.statsmodels import from_statsmodels, is_statsmodels
from jaxcov._problem.options import Options
from jaxcov._problem.selection import positions, read_bounds, read_names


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
        **Options(errordef=peer.errordef, backend="python"),  # a peer's code is not for tracing
        **given,
        "names": names,
        "terms": peer.terms,
        "bounds": peer.bounds if bounds is None else bounds,
        "fixed": [*peer.fixed, *([] if fixed is None else positions(fixed, names, "fixed"))],
        "constraints": constraints,
    }
