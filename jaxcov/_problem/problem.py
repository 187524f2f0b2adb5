"""A checked call: the user's function as a function of one flat vector of free parameters."""

import numbers
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.adapters.adoption import adopt
from jaxcov._problem.adapters.peer import PLAIN, Provenance
from jaxcov._problem.callables import ByKeyword, by_keyword, wrap_if_jitted
from jaxcov._problem.chart import Chart, ConstrainedChart
from jaxcov._problem.constraints import Constraints
from jaxcov._problem.containers import is_instance
from jaxcov._problem.domain import Domain
from jaxcov._problem.elimination import can_release, choose_chart, release_long_pivots
from jaxcov._problem.layout import Layout, flatten
from jaxcov._problem.options import (
    Options,
    Resources,
    flag,
    positive,
    read_resources,
    reject_unknown,
)
from jaxcov._problem.reader import Kind, Reader
from jaxcov._problem.selection import positions, read_bounds, read_names
from jaxcov._problem.trees import leaves_of, map_leaves, move_fits_first

# What a function returns, by its name in the public call. `fun` gives a value, or terms if asked.
_KINDS: dict[str, Kind] = {"terms": "terms", "residuals": "residuals", "g": "tree"}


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


@dataclass(frozen=True)
class Problem:
    """`fun(x, *args)` for each fit, where `x` holds the coordinates of `chart`, within `domain`.

    Attributes:
        args: The chart's constants, and then the user's arguments.
        per_fit: In a batch, a flag for each leaf of `args`, true if it has a leading axis of fits.
        params: The point as all the parameters, (n_fits, n_params).
        origin: The point as coordinates, (n_fits, n_free).
        constraints: The user's bounds and constraints, over all the parameters.
        scale: The factor that puts values on the scale of a log-likelihood, 0.5 / errordef.
        reader: It knows the shape, mask and labels of the user's output, after the first call.
        scalar: Whether `fun` returns one number.
        label: What error messages call the function.
        provenance: What is known of the fitted object that it came from.
        common: The part of that object's objective which belongs to no observation.
        probe_calls: The calls that were made to find the form in which `fun` takes its parameters.
        fit_labels: The row labels of a batch's DataFrame of parameters, as a pandas Index.
        jax_params: Whether the user gave any parameter as a JAX array.
        for_release: Whether the chart is that of `in_releasable_chart`. If the terms then prove of
            no use, the work starts again in the usual chart.
    """

    fun: Callable[..., Any]
    args: tuple[Any, ...]
    per_fit: tuple[bool, ...] | None
    params: Array
    origin: Array
    chart: Chart
    domain: Domain
    constraints: Constraints
    names: tuple[str, ...]
    layout: Layout
    scale: float
    resources: Resources
    reader: Reader
    scalar: bool = True
    label: str = "fun"
    provenance: Provenance = PLAIN
    common: Callable[..., Any] | None = None
    probe_calls: int = 0
    fit_labels: Any = None
    jax_params: bool = False
    for_release: bool = False

    @property
    def free(self) -> Array:
        """For each coordinate, the parameter after which it is named."""
        return self.chart.free

    @property
    def free_names(self) -> tuple[str, ...]:
        """The names of the parameters that can move."""
        return tuple(self.names[i] for i in self.chart.movable)

    @property
    def lower(self) -> Array:
        return self.domain.lower

    @property
    def upper(self) -> Array:
        return self.domain.upper

    @property
    def bounded(self) -> bool:
        return self.domain.bounded

    @property
    def all_bounds(self) -> Array:
        """The lower and upper bounds of all parameters, with the fixed ones left open."""
        bounds = np.repeat([[-np.inf], [np.inf]], len(self.names), axis=1)
        movable = self.chart.movable
        bounds[:, movable] = self.constraints.lower[movable], self.constraints.upper[movable]
        return bounds

    def args_of(self, fit: int | Array) -> tuple[Any, ...]:
        """The arguments of one fit, or with a leading axis those of an array of fits."""
        if self.per_fit is None:
            return self.args
        flags = iter(self.per_fit)
        return map_leaves(lambda leaf: leaf[fit] if next(flags) else leaf, self.args)

    def select_fits(self, fits: Array) -> "Problem":
        """The smaller batch of the fits with these indices, in that order and the same chart."""
        fits = np.asarray(fits, dtype=int)
        return self._with_rows(fits, self.args_of(fits), self.per_fit)

    def single_fit(self, fit: int) -> "Problem":
        """One fit of a batch as a problem of its own, in the batch's chart.

        Its origin is NaN if its parameters lie outside the domain.
        """
        return self._with_rows(np.array([fit]), self.args_of(fit), None)

    def _with_rows(
        self, fits: Array, args: tuple[Any, ...], per_fit: tuple[bool, ...] | None
    ) -> "Problem":
        assert isinstance(self.fun, FlatFunction)
        chart = replace(self.chart, offset=self.chart.offset[fits])
        return replace(
            self,
            fun=replace(self.fun, chart=chart),
            args=args,
            per_fit=per_fit,
            params=self.params[fits],
            origin=self.origin[fits],
            chart=chart,
            resources=replace(self.resources, checkpoint=None),
            probe_calls=0,
        )

    @property
    def held(self) -> Array:
        """A mask (n_params,) of the parameters that no coordinate moves."""
        held = np.ones(len(self.names), dtype=bool)
        held[self.chart.movable] = False
        return held

    def start_coordinates(self, start: Array, argument: str) -> Array:
        """The coordinates (n_free,) of a further starting point (n_params,) for a single fit.

        It is checked, and moved inside the constraints, as the start of `fit` is. Parameters that
        are held keep this problem's values. `argument` is the point's name in error messages.
        """
        held = self.held
        point = np.where(held, self.params[0], start)
        point = _check_point(point, self.constraints, held, self.names, argument, as_start=True)
        return self.chart.coordinates(point)

    def moved_to(self, origin: Array) -> "Problem":
        origin = np.broadcast_to(origin, self.origin.shape).copy()
        return replace(self, params=self.chart.points(origin), origin=origin)

    def with_new_chart(self) -> "Problem":
        """One fit in coordinates chosen at its origin, for use once that has met an inequality."""
        return self._in_chart(
            *choose_chart(self.constraints, self.params, self.held, self.for_release)
        )

    def in_releasable_chart(self) -> "Problem | None":
        """One fit in a chart that suits `release_pivots`. None if it has one, or cannot."""
        if not (isinstance(self.chart, ConstrainedChart) and can_release(self.constraints)):
            return None
        # The origin meets the equalities to rounding, so no pivot has to make up for the rest.
        point = self.chart.points(self.origin)
        chart, domain, origin = choose_chart(self.constraints, point, self.held, for_release=True)
        if not self.chart.stages and np.array_equal(chart.free, self.free):
            return None
        return replace(self._in_chart(chart, domain, origin), for_release=True)

    def release_pivots(self, point: Array) -> "Released | None":
        """One fit at `point` (n_free,), with the pivots of a few long equalities as coordinates."""
        found = release_long_pivots(self.chart, self.constraints, self.domain)
        if found is None or not isinstance(self.fun, FlatFunction):
            return None
        chart, domain, follow = found
        origin = np.clip(np.append(point, follow @ point), domain.lower, domain.upper)
        return Released(self._in_chart(chart, domain, origin[None]), follow)

    def _in_chart(self, chart: Chart, domain: Domain, origin: Array) -> "Problem":
        assert isinstance(self.fun, FlatFunction)
        return replace(
            self,
            fun=replace(self.fun, chart=chart),
            args=(chart.constants[0], *self.args[1:]),
            origin=origin,
            chart=chart,
            domain=domain,
            resources=replace(self.resources, checkpoint=None),
        )

    def as_terms(self) -> "Problem":
        """The terms, of a function that was given as terms."""
        assert isinstance(self.fun, FlatFunction)
        return self.with_vector_function(replace(self.fun, summed=False), self.label)

    def with_vector_function(self, fun: Callable[..., Any], label: str) -> "Problem":
        """Another function of the same parameters and arguments, such as the gradient."""
        companion = replace(self.resources, checkpoint=None)
        return replace(self, fun=fun, scalar=False, label=label, resources=companion)


class Released(NamedTuple):
    """A problem with k more coordinates, and how they (k, n_free) should follow the others."""

    problem: Problem
    follow: Array

    @property
    def normals(self) -> Array:
        """The rows (k, n_free + k) that are zero along a move in which they do."""
        return np.hstack([self.follow, -np.eye(len(self.follow))])


def make_problem(
    fun: Any,
    params: Any,
    args: Any,
    options: Options,
    *,
    argument: str = "params",
    label: str = "fun",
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
        label: The public name of `fun`, which also says what it returns: "fun" for the objective,
            "terms" for its terms by observation, "residuals", or "g" for a derived quantity.
        batched: Whether `params`, and the `args` that `in_axes` marks, have an axis of fits.
        in_axes: As for `jax.vmap`.
        as_start: Whether to move a point that is off the constraints inside them.
    """
    reject_unknown(options)
    provenance, common = PLAIN, None
    if label in ("fun", "terms") and (callable(fun) or not batched):
        call = adopt(fun, params, args, options, by_observation=label == "terms")
        fun, params, options, common, provenance = call
    if not callable(fun):
        raise TypeError(f"{label} must be callable, not {type(fun).__name__}")
    if params is None:
        raise ValueError(f"{argument} is empty: only a fitted object brings its own")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, as in args=(data,), not {type(args).__name__}")
    values, layout, defaults = flatten(params, argument, batched)
    if not values.size:
        raise ValueError(f"{argument} is empty: there is no parameter to vary")
    names = read_names(options.get("names"), defaults)
    lower, upper = read_bounds(options.get("bounds"), names)
    constraints = Constraints.of(options.get("constraints"), lower, upper)
    held = lower == upper
    if options.get("fixed") is not None:
        held[positions(options["fixed"], names, "fixed")] = True
    if held.all():
        raise ValueError("fixed holds every parameter: leave at least one free")
    estimates = values[0]
    if not batched:  # in a batch, one bad fit must not stop the rest
        values = _check_point(values[0], constraints, held, names, argument, as_start)[None]
    chart, domain, origin = choose_chart(constraints, values, held)
    errordef = positive(options.get("errordef", 0.5), "errordef")
    if provenance.held_scale is not None:  # a restriction changes the estimate of that scale
        errordef *= provenance.held_scale.ratio(estimates, chart)
    flags = None
    if batched:
        flags, args = move_fits_first(tuple(args), in_axes, len(values))
        per_fit, args = (True, *flags), (chart.constants, *args)
    else:
        per_fit, args = None, (chart.constants[0], *args)
    summed = label == "terms" or flag(options.get("terms", False), "terms")
    resources = read_resources(options)
    kind = _KINDS.get(label, "terms" if summed else "value")
    reader = Reader(wrap_if_jitted(fun), kind, label, int(resources.backend == "vectorized"), flags)
    problem = Problem(
        fun=FlatFunction(reader, layout, chart, summed),
        args=args,
        per_fit=per_fit,
        params=values,
        origin=origin,
        chart=chart,
        domain=domain,
        constraints=constraints,
        names=names,
        layout=layout,
        scale=0.5 / errordef,
        resources=resources,
        reader=reader,
        label=label,
        provenance=provenance,
        common=common,
        fit_labels=params.index if batched and is_instance(params, "pandas", "DataFrame") else None,
        jax_params=any(is_instance(leaf, "jax", "Array") for leaf in leaves_of(params)),
    )
    return _choose_form(problem, params)


def _check_point(
    point: Array,
    constraints: Constraints,
    held: Array,
    names: tuple[str, ...],
    argument: str,
    as_start: bool,
) -> Array:
    """Refuse a point outside the domain. A start is first moved inside any constraints."""
    lower, upper = constraints.lower, constraints.upper
    if not np.isfinite(point).all():
        i = np.argmin(np.isfinite(point))
        raise ValueError(f"{argument} must be finite, but {names[i]} is {point[i]}")
    if as_start and len(constraints.matrix):
        point = constraints.move_inside(point, held)
    if (outside := (point < lower) | (point > upper)).any():
        i = np.argmax(outside)
        raise ValueError(
            f"{argument} lies outside bounds: {names[i]} is {point[i]}, "
            f"not in [{lower[i]}, {upper[i]}]"
        )
    constraints.require(point, held, argument)
    return point


def _choose_form(problem: Problem, params: Any) -> Problem:
    """Pass the parameters by keyword, or as a plain array, if only that form works."""
    assert isinstance(problem.fun, FlatFunction)
    given = replace(problem.fun, fun=problem.reader.fun, summed=False)
    forms, labelled = [given], problem.layout.index is not None
    if isinstance(params, Mapping) or labelled:
        keywords = by_keyword(given.fun, problem.layout.index or params, len(problem.args) - 1)
        forms += [replace(given, fun=keywords)] if keywords else []
    if labelled or (type(params) is tuple and all(isinstance(p, numbers.Real) for p in params)):
        forms.append(replace(given, layout=Layout.vector(problem.layout.size)))
    form, calls = _first_that_works(forms, problem)
    reader = replace(problem.reader, fun=form.fun)
    fun = replace(problem.fun, fun=reader, layout=form.layout)
    return replace(problem, fun=fun, reader=reader, probe_calls=calls)


def _first_that_works(forms: list[FlatFunction], problem: Problem) -> tuple[FlatFunction, int]:
    """The form to use, and the number of calls that entered the user's code to find it.

    If none works, it is the first that the signature accepts, whose next call shows the traceback.
    """
    import jax

    point = problem.origin[:1] if problem.resources.backend == "vectorized" else problem.origin[0]
    failed: list[FlatFunction] = []
    for form in forms:
        if form is forms[-1] and not failed:
            return form, 0
        try:
            with jax.enable_x64(True), np.errstate(all="ignore"):
                form(point.copy(), *problem.args_of(0))
        except Exception as error:
            if not _is_signature_error(error):
                failed.append(form)
        else:
            return form, len(failed) + 1
    return failed[0], len(failed)


def _is_signature_error(error: Exception) -> bool:
    """Whether a call failed on the function's signature, before any of its code ran."""
    return isinstance(error, TypeError) and bool(re.search(r"\(\) (missing|takes) ", str(error)))
