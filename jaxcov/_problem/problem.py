"""A checked call: the user's function as a function of one flat vector of free parameters.

A `Space` says where the parameters are and where they may go, with no word of the function. A
`Problem` adds the function, and `make_problem` reads one from a public call.
"""

import numbers
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, Self

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.adapters.adoption import adopt
from jaxcov._problem.adapters.peer import PLAIN, Provenance
from jaxcov._problem.chart import (
    Chart,
    ConstrainedChart,
    can_release,
    choose_chart,
    release_long_pivots,
)
from jaxcov._problem.domain import Constraints, Domain
from jaxcov._problem.options import (
    Resources,
    flag,
    positions,
    positive,
    read_bounds,
    read_names,
    read_options,
    read_resources,
)
from jaxcov._problem.reader import ByKeyword, Kind, Reader, by_keyword, wrap_if_jitted
from jaxcov._problem.trees import (
    Layout,
    flatten,
    flatten_start,
    is_jax,
    is_pandas,
    leaves_of,
    map_leaves,
    move_fits_first,
    read_axes,
)


@dataclass(frozen=True)
class Space:
    """A point for each fit, and coordinates for the parameters that can move from it.

    Attributes:
        names: One for each parameter.
        params: The point as all the parameters, (n_fits, n_params).
        constraints: The user's bounds and constraints, over all the parameters.
        chart: The map from coordinates to parameters.
        domain: Where the function may be called, in coordinates.
        origin: The point as coordinates, (n_fits, n_free).
    """

    names: tuple[str, ...]
    params: Array
    constraints: Constraints
    chart: Chart
    domain: Domain
    origin: Array

    @property
    def free(self) -> Array:
        """For each coordinate, the parameter after which it is named."""
        return self.chart.free

    @property
    def free_names(self) -> tuple[str, ...]:
        """The names of the parameters that can move."""
        return tuple(self.names[i] for i in self.chart.movable)

    @property
    def held(self) -> Array:
        """A mask (n_params,) of the parameters that no coordinate moves."""
        held = np.ones(len(self.names), dtype=bool)
        held[self.chart.movable] = False
        return held

    @property
    def lower(self) -> Array:
        return self.domain.lower

    @property
    def upper(self) -> Array:
        return self.domain.upper

    @property
    def all_bounds(self) -> Array:
        """The bounds (2, n_params) or (n_fits, 2, n_params), with fixed parameters left open."""
        return np.where(self.held, [[-np.inf], [np.inf]], self.constraints.bounds.swapaxes(0, -2))

    def moved_to(self, origin: Array) -> Self:
        origin = np.broadcast_to(origin, self.origin.shape).copy()
        return replace(self, params=self.chart.points(origin), origin=origin)

    def start_coordinates(self, start: Array, argument: str) -> Array:
        """The coordinates (n_free,) of a further starting point (n_params,) for a single fit.

        It is checked, and moved inside the constraints, as the start of `fit` is. Parameters that
        are held keep this problem's values. `argument` is the point's name in error messages.
        """
        held = self.held
        point = np.where(held, self.params[0], start)
        is_moved = bool(len(self.constraints.matrix))
        point = self.constraints.check(point, held, self.names, argument, is_moved)
        return self.chart.coordinates(point)


def make_space(
    values: Array,
    names: tuple[str, ...],
    options: Mapping[str, Any],
    argument: str,
    batched: bool,
    as_start: bool,
) -> Space:
    """Read `bounds`, `constraints` and `fixed`, and choose coordinates at `values`."""
    bounds = read_bounds(options.get("bounds"), names, len(values) if batched else None)
    constraints = Constraints.of(options.get("constraints"), bounds)
    held = (bounds[0] == bounds[1]).reshape(-1, len(names)).all(axis=0)
    if options.get("fixed") is not None:
        held[positions(options["fixed"], names, "fixed")] = True
    if held.all():
        raise ValueError("fixed holds every parameter: leave at least one free")
    if not batched:  # in a batch, one bad fit must not stop the rest
        values = constraints.check(values[0], held, names, argument, as_start)[None]
    elif as_start:
        values = constraints.move_each_inside(values, held)
    return choose_space(names, values, constraints, held)


def choose_space(
    names: tuple[str, ...],
    params: Array,
    constraints: Constraints,
    held: Array,
    no_pivot: Array | bool = False,
) -> Space:
    """In the coordinates of `choose_chart`. A parameter whose bounds differ by fit must be one."""
    if (bounds := constraints.own_bounds) is None:
        found = choose_chart(constraints, params, held, no_pivot=no_pivot)
        return Space(names, params, constraints, *found)
    varies = (bounds != bounds[:, :1]).any(axis=(0, 1)) & ~held
    chart, domain, origin = choose_chart(constraints, params, held, no_pivot=varies | no_pivot)
    for i in np.flatnonzero(varies).tolist():
        if not chart.has_coordinate(i):
            raise ValueError(
                f"{names[i]} has bounds for each fit, but the equalities need it to follow the "
                "other parameters. Give one parameter of each equality the same bounds in all fits."
            )
    lower, upper = np.where(varies, bounds, [[[-np.inf]], [[np.inf]]])[..., chart.free]
    lower, upper = np.maximum(domain.lower, lower), np.minimum(domain.upper, upper)
    domain = replace(domain, lower=lower, upper=upper)
    return Space(names, params, constraints, chart, domain, origin)


# The function on that space.

Role = Literal["objective", "parts", "derived"]

# The name of the user's function in a public call, and its role, by what it returns.
_LABELS: dict[Kind, str] = {"value": "fun", "terms": "terms", "residuals": "residuals", "tree": "g"}
_ROLES: dict[Kind, Role] = {"residuals": "parts", "tree": "derived"}
_WRONG_SIGNATURE = r"\(\) (missing|takes) "  # in Python's message, before any code has run


@dataclass(frozen=True)
class FlatFunction:
    """Calls the user's function from coordinates `x` (..., n_free) and the chart's `constants`.

    `fun` is the user's function inside its `Reader`, or something built on that. If `summed`, it
    returns terms, and this function their sum.
    """

    fun: Callable[..., Any]
    layout: Layout
    chart: Chart
    summed: bool = False

    def __call__(self, x: Any, constants: Any, *args: Any) -> Any:
        values = self.fun(self.layout.unflatten(self.chart.parameters(x, constants)), *args)
        return values.reshape(*x.shape[:-1], -1).sum(axis=-1) if self.summed else values

    def with_function(
        self, fun: Callable[..., Any], kind: Kind = "tree", label: str = "grad"
    ) -> "FlatFunction":
        """Another function of the same parameters, by keyword too if its signature suits."""
        assert isinstance(self.fun, Reader)
        fun, own = wrap_if_jitted(fun), self.fun.fun
        if isinstance(own, ByKeyword):
            keys = self.layout.unflatten(np.zeros(self.layout.size)).keys()
            fun = by_keyword(fun, keys, len(own.places)) or fun
        return replace(self, fun=replace(self.fun, fun=fun, kind=kind, label=label), summed=False)


class Call(NamedTuple):
    """The user's own function, and how it is called.

    Attributes:
        reader: It holds the function, and after the first call it knows the shape, mask and labels
            of the output.
        label: What error messages call the function.
        jax_params: Whether the user gave any parameter as a JAX array.
        probe_calls: The calls that were made to find the form in which it takes its parameters.
    """

    reader: Reader
    label: str
    jax_params: bool
    probe_calls: int = 0


@dataclass(frozen=True)
class Problem(Space):
    """A function on a `Space`: `fun(x, *args)` for each fit, where `x` holds the coordinates.

    Attributes:
        args: The chart's constants, and then the user's arguments.
        per_fit: In a batch, a flag for each leaf of `args`, true if it has a leading axis of fits.
        role: What `fun` returns: the "objective" that is minimised, as one number; its "parts",
            which are terms or residuals; or something "derived", such as its gradient.
        scale: The factor that puts values on the scale of a log-likelihood, 0.5 / errordef.
        call: The user's function, on which `fun` is built.
        resources: How and where it is evaluated.
        provenance: What only the result needs to know of the call.
    """

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    per_fit: tuple[bool, ...] | None
    role: Role
    scale: float
    call: Call
    resources: Resources
    provenance: Provenance

    @property
    def scalar(self) -> bool:
        """Whether `fun` returns one number."""
        return self.role == "objective"

    @property
    def is_objective(self) -> bool:
        """Whether `fun` is the objective or its parts. Nothing else has penalty constants."""
        return self.role != "derived"

    def args_of(self, fit: int | Array) -> tuple[Any, ...]:
        """The arguments of one fit, or with a leading axis those of an array of fits."""
        if self.per_fit is None:
            return self.args
        flags = iter(self.per_fit)
        return map_leaves(lambda leaf: leaf[fit] if next(flags) else leaf, self.args)

    def single_fit(self, fit: int) -> "Problem":
        """One fit of a batch as a problem of its own, in the batch's chart.

        Its origin is NaN if its parameters lie outside the domain.
        """
        alone = replace(
            self,
            args=self.args_of(fit),
            per_fit=None,
            params=self.params[[fit]],
            constraints=self.constraints.of_fit(fit),
            call=self.call._replace(probe_calls=0),
        )
        chart = replace(self.chart, offset=self.chart.offset[[fit]])
        return alone.in_chart(chart, self.domain.of_fits(fit), self.origin[[fit]])

    def in_chart(self, chart: Chart, domain: Domain, origin: Array) -> "Problem":
        """The same function, of other coordinates."""
        assert isinstance(self.fun, FlatFunction)
        return replace(
            self,
            fun=replace(self.fun, chart=chart),
            args=(chart.constants if self.per_fit else chart.constants[0], *self.args[1:]),
            origin=origin,
            chart=chart,
            domain=domain,
            resources=replace(self.resources, checkpoint=None),
        )

    def as_terms(self) -> "Problem":
        """The terms, of a function that was given as terms."""
        assert isinstance(self.fun, FlatFunction)
        return self.with_vector_function(replace(self.fun, summed=False))

    def with_vector_function(self, fun: Callable[..., Any]) -> "Problem":
        """Another view of the objective, such as its terms."""
        companion = replace(self.resources, checkpoint=None)
        return replace(self, fun=fun, role="parts", resources=companion)

    def with_derivative(self, fun: Callable[..., Any], label: str) -> "Problem":
        """A derivative of the objective, as a function of the same parameters and arguments."""
        call = self.call._replace(label=label)
        return replace(self.with_vector_function(fun), role="derived", call=call)


@dataclass(frozen=True)
class _TermsThenCommon:
    """The terms of `sandwich`, flat: one for each observation, then any that belong to none."""

    terms: Reader
    common: Callable[..., Any]

    def __call__(self, *args: Any) -> Any:
        terms = self.terms(*args)
        parts, points = [terms, self.common(*args)], terms.shape[: self.terms.leading]
        xp = next((p.__array_namespace__() for p in parts if not isinstance(p, np.ndarray)), np)
        return xp.concatenate([part.reshape(*points, -1) for part in parts], axis=-1)


def add_common(problem: Problem, common: Callable[..., Any] | None) -> Problem:
    """The problem with `common`, or its fitted object's common part, after its terms."""
    if common is not None and not callable(common):
        raise TypeError(f"common must be callable, not {type(common).__name__}")
    if common is not None and problem.provenance.common is not None:
        raise TypeError("an extended likelihood brings its own common part: give no common")
    if (common := problem.provenance.common if common is None else common) is None:
        return problem
    flat = problem.fun
    assert isinstance(flat, FlatFunction) and isinstance(flat.fun, Reader)
    joined = _TermsThenCommon(flat.fun, flat.with_function(common, "terms", "common").fun)
    return replace(problem, fun=replace(flat, fun=joined))


def make_problem(
    fun: Any,
    params: Any,
    args: Any,
    options: Mapping[str, Any],
    *,
    argument: str = "params",
    returns: Kind = "value",
    batched: bool = False,
    in_axes: Any = 0,
    as_start: bool = False,
) -> Problem:
    """Check a public call, and turn it into a function of flat coordinates on a domain.

    Args:
        fun: The user's function. Another library's fitted object can stand for it and `params`.
        params: The point, in the user's structure.
        args: Further arguments of `fun`.
        options: The common options.
        argument: The public name of `params`, for error messages.
        returns: What `fun` gives: the objective's "value", unless the options say that it gives
            terms; its "terms" by observation; "residuals"; or a "tree" of derived quantities.
        batched: Whether `params`, and the `args` that `in_axes` marks, have an axis of fits.
        in_axes: As for `jax.vmap`.
        as_start: Whether to move a point that is outside the domain inside it. In a batch, a start
            without the axis of fits then serves them all.
    """
    options = read_options(options)
    if returns == "residuals" and (unwanted := options.keys() & {"errordef", "terms"}):
        raise TypeError(f"least squares takes no {min(unwanted)}: see absolute_sigma for the scale")
    provenance, label = PLAIN, _LABELS[returns]
    if returns in ("value", "terms") and (callable(fun) or not batched):
        fun, params, options, provenance = adopt(fun, params, args, options, returns == "terms")
    if not callable(fun):
        raise TypeError(f"{label} must be callable, not {type(fun).__name__}")
    if params is None:
        raise ValueError(f"{argument} is empty: only a fitted object brings its own")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, as in args=(data,), not {type(args).__name__}")
    args, per_fit = tuple(args), None
    axes = read_axes(args, in_axes) if batched else []
    if batched and as_start:
        values, layout, names = flatten_start(params, argument, args, axes, options.get("bounds"))
    else:
        values, layout, names = flatten(params, argument, batched)
    if not values.size:
        raise ValueError(f"{argument} is empty: there is no parameter to vary")
    names = read_names(options.get("names"), names)
    space = make_space(values, names, options, argument, batched, as_start)
    errordef = positive(options.get("errordef", 0.5), "errordef")
    if provenance.held_scale is not None:  # a restriction changes the estimate of that scale
        errordef *= provenance.held_scale.ratio(values[0], space.chart)
    if batched:
        args = move_fits_first(args, axes, len(values))
        per_fit = tuple(axis is not None for axis in axes)
    summed = returns == "terms" or flag(options.get("terms", False), "terms")
    resources = read_resources(options)
    kind, leading = "terms" if summed else returns, int(resources.backend == "vectorized")
    reader = Reader(wrap_if_jitted(fun), kind, label, leading, per_fit)
    jax_params = any(map(is_jax, leaves_of(params)))
    fit_labels = params.index if batched and is_pandas(params, "DataFrame") else None
    problem = Problem(
        **vars(space),
        fun=FlatFunction(reader, layout, space.chart, summed),
        args=(space.chart.constants if batched else space.chart.constants[0], *args),
        per_fit=None if per_fit is None else (True, *per_fit),
        role=_ROLES.get(returns, "objective"),
        scale=0.5 / errordef,
        call=Call(reader, label, jax_params),
        resources=resources,
        provenance=replace(provenance, layout=layout, fit_labels=fit_labels),
    )
    return _choose_form(problem, params)


def _choose_form(problem: Problem, params: Any) -> Problem:
    """Pass the parameters by keyword, or as a plain array, if only that form works.

    If no form works, it is the first that the signature accepts, whose next call shows the error.
    """
    import jax

    fun, layout = problem.call.reader.fun, problem.provenance.layout
    forms, is_labelled = [FlatFunction(fun, layout, problem.chart)], layout.index is not None
    if isinstance(params, Mapping) or is_labelled:
        keywords = by_keyword(fun, layout.index or params, len(problem.args) - 1)
        forms += [FlatFunction(keywords, layout, problem.chart)] if keywords else []
    if is_labelled or (type(params) is tuple and all(isinstance(p, numbers.Real) for p in params)):
        forms.append(FlatFunction(fun, Layout.vector(layout.size), problem.chart))
    if len(forms) == 1:
        return problem

    point = problem.origin[:1] if problem.resources.backend == "vectorized" else problem.origin[0]
    failed: list[FlatFunction] = []  # inside the user's code, and not on its signature
    for form in forms:
        if form is forms[-1] and not failed:  # no other is left, so this needs no trial
            return _in_form(problem, form, 0)
        try:
            with jax.enable_x64(True), np.errstate(all="ignore"):
                form(point.copy(), *problem.args_of(0))
        except Exception as error:
            if not (isinstance(error, TypeError) and re.search(_WRONG_SIGNATURE, str(error))):
                failed.append(form)
        else:
            return _in_form(problem, form, len(failed) + 1)
    return _in_form(problem, failed[0], len(failed))


def _in_form(problem: Problem, form: FlatFunction, probe_calls: int) -> Problem:
    reader = replace(problem.call.reader, fun=form.fun)
    call = problem.call._replace(reader=reader, probe_calls=probe_calls)
    return replace(problem, fun=replace(form, fun=reader, summed=reader.kind == "terms"), call=call)


# The same problem in other coordinates than those that were chosen at its given point.


class Released(NamedTuple):
    """A problem with k more coordinates, and how they (k, n_free) should follow the others."""

    problem: Problem
    follow: Array

    @property
    def normals(self) -> Array:
        """The rows (k, n_free + k) that are zero along a move in which they do."""
        return np.hstack([self.follow, -np.eye(len(self.follow))])


def with_new_chart(problem: Problem) -> Problem:
    """One fit in coordinates chosen at its origin, for use once that has met an inequality.

    They also leave out a parameter whose bounds meet in this fit of a batch alone.
    """
    held = problem.held | (problem.constraints.lower == problem.constraints.upper)
    found = choose_chart(problem.constraints, problem.params, held, problem.chart.for_release)
    return problem.in_chart(*found)


def with_coordinate(problem: Problem, parameter: int, points: Array) -> Problem:
    """A batch at these points, in a chart where that parameter is a coordinate if it can be."""
    is_wanted = np.arange(len(problem.names)) == parameter
    new = choose_space(problem.names, points, problem.constraints, problem.held, is_wanted)
    return replace(problem.in_chart(new.chart, new.domain, new.origin), params=points)


def in_releasable_chart(problem: Problem) -> Problem | None:
    """One fit in a chart that suits `release_pivots`. None if it has one, or cannot."""
    if not (isinstance(problem.chart, ConstrainedChart) and can_release(problem.constraints)):
        return None
    # The origin meets the equalities to rounding, so no pivot has to make up for the rest.
    point = problem.chart.points(problem.origin)
    chart, domain, origin = choose_chart(problem.constraints, point, problem.held, for_release=True)
    if not problem.chart.stages and np.array_equal(chart.free, problem.free):
        return None
    return problem.in_chart(chart, domain, origin)


def release_pivots(problem: Problem, point: Array) -> Released | None:
    """One fit at `point` (n_free,), with the pivots of a few long equalities as coordinates."""
    found = release_long_pivots(problem.chart, problem.constraints, problem.domain)
    if found is None or not isinstance(problem.fun, FlatFunction):
        return None
    chart, domain, follow = found
    origin = np.clip(np.append(point, follow @ point), domain.lower, domain.upper)
    return Released(problem.in_chart(chart, domain, origin[None]), follow)
