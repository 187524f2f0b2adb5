"""A checked call: the user's function as a function of one flat vector of free parameters."""

import numbers
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._problem.adapters.adoption import adopt
from jaxcov._problem.adapters.peer import PLAIN, Provenance
from jaxcov._problem.chart import Chart
from jaxcov._problem.domain import Constraints, Domain, move_within_bounds
from jaxcov._problem.elimination import choose_chart
from jaxcov._problem.layout import Layout, flatten
from jaxcov._problem.options import (
    Options,
    Resources,
    flag,
    has_bounds_for_each_fit,
    positions,
    positive,
    read_bounds,
    read_bounds_of_fits,
    read_names,
    read_resources,
    reject_unknown,
)
from jaxcov._problem.reader import ByKeyword, Kind, Reader, by_keyword, wrap_if_jitted
from jaxcov._problem.trees import count_fits, is_instance, leaves_of, map_leaves, move_fits_first

# The name of the user's function in a public call, by what it returns.
_LABELS: dict[Kind, str] = {"value": "fun", "terms": "terms", "residuals": "residuals", "tree": "g"}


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
        own_bounds: In a batch whose fits have bounds of their own, those: (2, n_fits, n_params).
            `constraints` then has the loosest of them.
        scale: The factor that puts values on the scale of a log-likelihood, 0.5 / errordef.
        reader: It knows the shape, mask and labels of the user's output, after the first call.
        scalar: Whether `fun` returns one number.
        is_objective: Whether `fun` is what is minimised, or its terms or residuals. A derivative or
            a derived quantity is not, and so has no penalty constants.
        label: What error messages call the function.
        provenance: What is known of the fitted object that it came from.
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
    is_objective: bool = True
    label: str = "fun"
    provenance: Provenance = PLAIN
    probe_calls: int = 0
    fit_labels: Any = None
    own_bounds: Array | None = None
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
        """The bounds (2, n_params) or (n_fits, 2, n_params), with fixed parameters left open."""
        bounds = np.array([self.constraints.lower, self.constraints.upper])
        if self.own_bounds is not None:
            bounds = self.own_bounds.swapaxes(0, 1)
        return np.where(self.held, [[-np.inf], [np.inf]], bounds)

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
        assert isinstance(self.fun, FlatFunction)
        chart, constraints = replace(self.chart, offset=self.chart.offset[[fit]]), self.constraints
        if self.own_bounds is not None:
            lower, upper = self.own_bounds[:, fit]
            constraints = replace(constraints, lower=lower, upper=upper)
        return replace(
            self,
            fun=replace(self.fun, chart=chart),
            args=self.args_of(fit),
            per_fit=None,
            params=self.params[[fit]],
            origin=self.origin[[fit]],
            chart=chart,
            domain=self.domain.of_fits(fit),
            constraints=constraints,
            own_bounds=None,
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
        is_moved = bool(len(self.constraints.matrix))
        point = _check_point(point, self.constraints, held, self.names, argument, is_moved)
        return self.chart.coordinates(point)

    def moved_to(self, origin: Array) -> "Problem":
        origin = np.broadcast_to(origin, self.origin.shape).copy()
        return replace(self, params=self.chart.points(origin), origin=origin)

    def as_terms(self) -> "Problem":
        """The terms, of a function that was given as terms."""
        assert isinstance(self.fun, FlatFunction)
        return self.with_vector_function(replace(self.fun, summed=False))

    def with_vector_function(self, fun: Callable[..., Any]) -> "Problem":
        """Another view of the objective, such as its terms."""
        companion = replace(self.resources, checkpoint=None)
        return replace(self, fun=fun, scalar=False, resources=companion)

    def with_derivative(self, fun: Callable[..., Any], label: str) -> "Problem":
        """A derivative of the objective, as a function of the same parameters and arguments."""
        return replace(self.with_vector_function(fun), is_objective=False, label=label)


def make_problem(
    fun: Any,
    params: Any,
    args: Any,
    options: Options,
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
    reject_unknown(options)
    provenance, label = PLAIN, _LABELS[returns]
    if returns in ("value", "terms") and (callable(fun) or not batched):
        fun, params, options, provenance = adopt(fun, params, args, options, returns == "terms")
    if not callable(fun):
        raise TypeError(f"{label} must be callable, not {type(fun).__name__}")
    if params is None:
        raise ValueError(f"{argument} is empty: only a fitted object brings its own")
    if not isinstance(args, tuple | list):
        raise TypeError(f"args must be a tuple, as in args=(data,), not {type(args).__name__}")
    if batched:
        values, layout, defaults = _flatten_batch(
            params, tuple(args), in_axes, options, argument, as_start
        )
    else:
        values, layout, defaults = flatten(params, argument)
    if not values.size:
        raise ValueError(f"{argument} is empty: there is no parameter to vary")
    names, own_bounds = read_names(options.get("names"), defaults), None
    if batched and has_bounds_for_each_fit(options.get("bounds")):
        own_bounds = read_bounds_of_fits(options["bounds"], len(values), names)
        lower, upper = own_bounds[0].min(axis=0), own_bounds[1].max(axis=0)
        held = (own_bounds[0] == own_bounds[1]).all(axis=0)
    else:
        lower, upper = read_bounds(options.get("bounds"), names)
        held = lower == upper
    constraints = Constraints.of(options.get("constraints"), lower, upper)
    if options.get("fixed") is not None:
        held[positions(options["fixed"], names, "fixed")] = True
    if held.all():
        raise ValueError("fixed holds every parameter: leave at least one free")
    estimates = values[0]
    if not batched:  # in a batch, one bad fit must not stop the rest
        values = _check_point(values[0], constraints, held, names, argument, as_start)[None]
    elif as_start:
        values = _move_starts_inside(values, constraints, held, own_bounds)
    chart, domain, origin = choose_chart_of_fits(constraints, values, held, own_bounds, names)
    errordef = positive(options.get("errordef", 0.5), "errordef")
    if provenance.held_scale is not None:  # a restriction changes the estimate of that scale
        errordef *= provenance.held_scale.ratio(estimates, chart)
    flags = None
    if batched:
        flags, args = move_fits_first(tuple(args), in_axes, len(values))
        per_fit, args = (True, *flags), (chart.constants, *args)
    else:
        per_fit, args = None, (chart.constants[0], *args)
    summed = returns == "terms" or flag(options.get("terms", False), "terms")
    resources = read_resources(options)
    kind = "terms" if summed else returns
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
        scalar=returns in ("value", "terms"),
        is_objective=returns != "tree",
        label=label,
        provenance=provenance,
        fit_labels=params.index if batched and is_instance(params, "pandas", "DataFrame") else None,
        own_bounds=own_bounds,
        jax_params=any(is_instance(leaf, "jax", "Array") for leaf in leaves_of(params)),
    )
    return _choose_form(problem, params)


def _flatten_batch(
    params: Any,
    args: tuple[Any, ...],
    in_axes: Any,
    options: Options,
    argument: str,
    as_start: bool,
) -> tuple[Array, Layout, tuple[str, ...]]:
    """As `flatten`. A start is one for each fit if its shapes allow that, and otherwise for all."""
    n_fits = count_fits(args, in_axes)
    if n_fits is None and has_bounds_for_each_fit(bounds := options.get("bounds")):
        n_fits = len(bounds.lb)  # type: ignore[union-attr]
    is_each = n_fits is None or not as_start or is_instance(params, "pandas", "DataFrame")
    if not is_each:
        values, layout, names = flatten(params, argument)
        is_each = layout.index is None and all(shape[:1] == (n_fits,) for shape in layout.shapes)
        # Rows that are as many as the pixels of an image, or the items of a list, are no matrix.
        pixels = {size for leaf in leaves_of(args) for size in np.cumprod(np.shape(leaf))[1:-1]}
        pixels |= {len(arg) for arg in args if type(arg) is list}
        is_each |= all(len(shape) > 1 and shape[0] in pixels for shape in layout.shapes)
    if is_each:
        return flatten(params, argument, batched=True)
    return np.repeat(values, n_fits or 0, axis=0), layout, names


def _move_starts_inside(
    starts: Array, constraints: Constraints, held: Array, own_bounds: Array | None
) -> Array:
    """The starts of a batch, with those that are outside their domain moved inside it."""
    lower, upper = (constraints.lower, constraints.upper) if own_bounds is None else own_bounds
    within = move_within_bounds(starts, lower, upper, held)
    if not len(constraints.matrix):
        return within
    fits = np.flatnonzero(
        constraints.find_violated(within).any(axis=1) & np.isfinite(within).all(axis=1)
    )
    rows = np.stack(np.broadcast_arrays(within, lower, upper), axis=1)[fits]
    distinct, kind = np.unique(rows, axis=0, return_inverse=True)
    if len(distinct):
        moved = [
            replace(constraints, lower=low, upper=high).move_inside(x, held)
            for x, low, high in distinct
        ]
        within[fits] = np.array(moved)[kind]
    return within


def choose_chart_of_fits(
    constraints: Constraints,
    points: Array,
    held: Array,
    own_bounds: Array | None,
    names: tuple[str, ...],
    no_pivot: Array | bool = False,
) -> tuple[Chart, Domain, Array]:
    """As `choose_chart`. A parameter whose bounds differ by fit must be a coordinate."""
    if own_bounds is None:
        return choose_chart(constraints, points, held, no_pivot=no_pivot)
    varies = (own_bounds != own_bounds[:, :1]).any(axis=(0, 1)) & ~held
    chart, domain, origin = choose_chart(constraints, points, held, no_pivot=varies | no_pivot)
    for i in np.flatnonzero(varies).tolist():
        if not np.array_equal(chart.rows([i])[0], chart.free == i):
            raise ValueError(
                f"{names[i]} has bounds for each fit, but the equalities need it to follow the "
                "other parameters. Give one parameter of each equality the same bounds in all fits."
            )
    own = np.where(varies, own_bounds, np.array([-np.inf, np.inf])[:, None, None])[..., chart.free]
    lower, upper = np.maximum(domain.lower, own[0]), np.minimum(domain.upper, own[1])
    return chart, replace(domain, lower=lower, upper=upper), origin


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
    if as_start:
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
