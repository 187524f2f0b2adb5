"""Puts the result of a batch together from what its routes have settled."""

from functools import cached_property
from typing import Any

import numpy as np

from jaxcov._covariance.diagnosis import FLAT_AXES, UNEVEN, Cause, Diagnoses
from jaxcov._covariance.measurement import Accuracy
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.result.base import Diagnostic, Diagnostics, Verdicts
from jaxcov._covariance.result.batch import CovarianceBatch, FitLabels
from jaxcov._covariance.result.covariance import Covariance, Criterion
from jaxcov._covariance.result.factor import CovarianceFactor, StepRecord
from jaxcov._derivatives.survey import Noise
from jaxcov._linalg.arrays import Array, outer
from jaxcov._optimisation.least_squares import (
    EXACT_FIT,
    count_observations,
    explain_no_degrees,
    note_zero_residuals,
    scale_doubt,
)
from jaxcov._optimisation.minimum import diagnose_cap, without_premature
from jaxcov._plain.certificate import METHODS, Line, Plan
from jaxcov._plain.rounds import Fits
from jaxcov._problem.chart import Chart, ConstrainedChart
from jaxcov._problem.layout import is_key
from jaxcov._problem.problem import Problem
from jaxcov._problem.trees import leaves_of
from jaxcov._thresholds import NO_PART, REPORTABLE

COMPILED, TOGETHER, ALONE, UNFINISHED, NO_VALUE = range(5)  # positions in `ROUTES`

_MISSING_DATA = (
    "The data of this fit hold NaN or infinity, so the function has no value. Leave those "
    "observations out: replace them by any number, and give them a weight of zero."
)
_UNUSABLE = (
    "The parameters of this fit are not finite or lie outside the bounds or the constraints, or "
    "the function is not finite at them. Check its estimates and its data."
)
_LEFT = (
    "This fit needs work of its own, which only {} fits of a batch are given. Continue from its "
    "params with jaxcov.fit, or for residuals with jaxcov.least_squares."
)
_RECORD_START = 2  # the repairs record steps from 8 times their widest, and the plain pass from 2


class Assembly:
    """Gathers what the repairs and the lone fits give, to lay it over the certificates.

    A later result of a fit replaces an earlier one, and the plain pass has the last word.
    """

    def __init__(self, fits: Fits, method: str) -> None:
        self._fits, self._method = fits, method
        self._evaluator, self._problem = fits.evaluator, fits.evaluator.problem
        self._parts: list[tuple[Array, Covariance]] = []
        self._routes = np.full(len(fits.origins), UNFINISHED, np.int8)
        self._noise = np.zeros(len(fits.origins))
        self._left, self._most_alone = np.empty(0, dtype=int), 0

    def add_together(self, fits: Array, result: CovarianceBatch, noise: Array) -> None:
        self._parts.append((fits, result))
        self._routes[fits], self._noise[fits] = TOGETHER, noise

    def add_alone(self, fit: int, result: Covariance) -> None:
        self._parts.append((np.array([fit]), result))
        self._routes[fit] = ALONE

    def leave_unfinished(self, fits: Array, most_alone: int) -> None:
        """Mark fits that would have gone alone, had there been room."""
        self._left, self._most_alone = fits, most_alone

    def has_degrees(self, fits: Array) -> Array:
        """Whether each has the residuals from which to estimate their variance, if it needs to."""
        if self._fits.squares is None or self._fits.squares.is_absolute:
            return np.ones(len(fits), dtype=bool)
        return self._observations[fits] > self._free[fits]

    @cached_property
    def _observations(self) -> Array:
        """For a function that gives residuals, the number that are not zero whatever the point."""
        counts, usable = (
            np.full(len(self._routes), self._evaluator.engine.shape[0]),
            self._fits.usable,
        )
        fits = usable[(self._evaluator.value == 0).any(axis=1)[usable]]
        counts[fits] = count_observations(self._evaluator, fits, self._fits.origins[fits])
        return counts

    @cached_property
    def _free(self) -> Array:
        is_free = self._problem.lower < self._problem.upper
        return np.broadcast_to(is_free.sum(axis=-1), len(self._routes))

    def result(self) -> CovarianceBatch:
        fits, problem, routes = self._fits, self._problem, self._routes
        criterion, sums = Criterion.of(problem), None
        if fits.squares is not None:
            criterion = Criterion.of_least_squares(
                self._free, self._observations, fits.squares.is_absolute
            )
            unsettled = fits.usable[
                ~fits.is_settled[fits.usable] & (routes[fits.usable] == TOGETHER)
            ]
            sums = (
                unsettled,
                2
                * fits.values_at(unsettled, fits.origins[None, unsettled])[0]
                / fits.weights[unsettled],
            )
        elif problem.constraints.own_bounds is not None:
            criterion = criterion._replace(free=self._free)
        fields = certified_fields(fits) if fits.has_certificates else self._blank_fields()
        verdicts: Verdicts = fields.pop("diagnostics")
        routes[fits.is_settled] = np.where(fits.is_compiled, COMPILED, TOGETHER)[fits.is_settled]
        self._mark_unmeasured(fields, verdicts, np.flatnonzero(routes == UNFINISHED))
        for chosen, part in self._parts:
            self._lay_over(fields, verdicts, chosen, part)
        left = Diagnostic("not_converged", _LEFT.format(self._most_alone), problem.free_names)
        is_measured = routes[self._left] < UNFINISHED
        _amend(verdicts, self._left[is_measured], lambda old: (left, *without_premature(old)))
        _amend(verdicts, self._left[~is_measured], lambda _: (left,))
        routes[self._left] = UNFINISHED
        routes[~np.isin(np.arange(len(routes)), fits.usable)] = NO_VALUE
        if sums is not None:
            fields["value"][sums[0]] = sums[1]
            self._estimate_variances(fields, verdicts)
        result = CovarianceBatch(
            **fields,
            diagnostics=verdicts.per_fit(),
            n_evals=self._evaluator.budget.n_evals,
            method=self._method,
            backend=self._evaluator.engine.backend,
            names=problem.names,
            _layout=problem.provenance.layout,
            _bounds=np.broadcast_to(problem.all_bounds, (len(routes), 2, len(problem.names))),
            _criterion=criterion,
            _labels=FitLabels.of(problem.provenance.fit_labels),
            _routes=routes,
        )
        return result

    def _blank_fields(self) -> dict[str, Any]:
        count, size = self._problem.params.shape
        records = (part._steps.step.shape[-1] for _, part in self._parts if part._steps is not None)
        depth, none = max(records, default=0), np.zeros((count, size, 0))
        return {
            "params": self._problem.params.copy(),
            "value": np.empty(count),
            "hessian": np.empty((count, size, size)),
            "stderr_rel_error": np.empty((count, size)),
            "diagnostics": Verdicts([], np.zeros(count, dtype=int)),
            "_factored": CovarianceFactor(
                np.zeros((count, size, len(self._problem.free))),
                none,
                none,
                *np.zeros((2, count, size)),
            ),
            "_steps": StepRecord(*np.full((4, count, size, depth), np.nan, np.float32))
            if depth
            else None,
        }

    def _mark_unmeasured(self, fields: dict[str, Any], verdicts: Verdicts, fits: Array) -> None:
        """These fits keep their point, and its value if they have one. All else is NaN."""
        problem, factored = self._problem, fields["_factored"]
        unknown = np.where(problem.held, 0, np.nan)
        fields["hessian"][fits] = np.where(outer(~problem.held), np.nan, 0)
        fields["stderr_rel_error"][fits] = factored.fill_value[fits] = factored.null_error[fits] = (
            unknown
        )
        factored.factor[fits] = unknown[:, None]
        fields["value"][fits] = self._fits.values[fits]

        is_usable = np.isin(fits, self._fits.usable)
        has_gaps = np.zeros(len(fits), dtype=bool)
        for leaf, varies in list(zip(leaves_of(problem.args), problem.per_fit or ()))[1:]:
            if (
                varies
                and not is_key(leaf)
                and (own := np.ma.filled(leaf[fits], 0)).dtype.kind in "fcV"
            ):
                has_gaps |= ~np.isfinite(own).all(axis=tuple(range(1, own.ndim)))
        names = problem.free_names
        _amend(
            verdicts, fits[is_usable], lambda _: (diagnose_cap(self._evaluator.budget.cap, names),)
        )
        _amend(
            verdicts,
            fits[~is_usable & has_gaps],
            lambda _: (Diagnostic("inaccurate", _MISSING_DATA, names),),
        )
        _amend(
            verdicts,
            fits[~is_usable & ~has_gaps],
            lambda _: (Diagnostic("inaccurate", _UNUSABLE, names),),
        )

    def _lay_over(
        self, fields: dict[str, Any], verdicts: Verdicts, fits: Array, part: Covariance
    ) -> None:
        """Write the result of some fits, or of one, into the arrays of the batch."""
        is_batch, kept = isinstance(part, CovarianceBatch), ~self._fits.is_settled[fits]
        fits = fits[kept]

        def rows(values: Any) -> Array:
            return (values if is_batch else np.asarray(values)[None])[kept]

        def write(store: Array, values: Array, padding: float) -> Array:
            """Parts differ in the columns of their last axis, such as their flat directions."""
            if (lack := values.shape[-1] - store.shape[-1]) > 0:
                store = np.pad(store, ((0, 0), (0, 0), (0, lack)), constant_values=padding)
            store[fits] = padding
            store[fits, ..., : values.shape[-1]] = values
            return store

        for name in ("params", "value", "hessian", "stderr_rel_error"):
            fields[name][fits] = rows(getattr(part, name))
        if self._fits.squares is not None and is_batch:  # to the units of the sum of squares
            fields["hessian"][fits] *= 2 / self._fits.weights[fits, None, None]
        fields["_factored"] = CovarianceFactor(
            *(write(a, rows(b), 0) for a, b in zip(fields["_factored"], part._factored))
        )
        for store, record in zip(fields["_steps"] or (), part._steps or [None] * 4):
            start = 0 if record is None or record.shape[-1] <= store.shape[-1] else _RECORD_START
            own = (
                store[fits, :, :0]
                if record is None
                else rows(record)[..., start : start + store.shape[-1]]
            )
            write(store, own, np.nan)
        each = part.diagnostics if is_batch else [part.diagnostics]
        verdicts.kind[fits] = len(verdicts.distinct) + np.flatnonzero(kept)
        verdicts.distinct.extend(each)  # type: ignore[arg-type]

    def _estimate_variances(self, fields: dict[str, Any], verdicts: Verdicts) -> None:
        """Put each fit's variance r'r / (count - rank) in place of its working one.

        A fit that went alone has had that done.
        """
        fits, squares, counts = self._fits, self._fits.squares, self._observations
        assert squares is not None
        is_due = (self._routes != ALONE) & np.isfinite(fields["value"])
        total = self._evaluator.engine.shape[0]
        for count in np.unique(counts[is_due & (counts < total)]).tolist():
            note = note_zero_residuals(count, total)
            _amend(
                verdicts,
                np.flatnonzero(is_due & (counts == count)),
                lambda old, note=note: (*old, *note),
            )
        if squares.is_absolute:
            return
        factored, value, names = fields["_factored"], fields["value"], self._problem.names
        degrees = counts - (self._free - factored.flat.any(axis=1).sum(axis=1))
        has_none = counts <= self._free
        ratio = np.where(is_due & ~has_none, value / degrees * fits.weights, 1)
        factored.factor[...] *= np.sqrt(ratio)[:, None, None]
        noise = (
            self._noise
            if not fits.has_certificates
            else np.where(fits.is_settled, fits.details.noise, self._noise)
        )
        doubt = np.where(is_due, scale_doubt(2 * noise / fits.weights, value), 0)
        fields["stderr_rel_error"] += np.where(fields["stderr_rel_error"] > 0, doubt[:, None], 0)
        is_exact = is_due & ~has_none & ((doubt > REPORTABLE) | (value == 0))
        _amend(
            verdicts,
            np.flatnonzero(is_exact),
            lambda old: (Diagnostic("inaccurate", EXACT_FIT, names), *old),
        )
        lacking = np.flatnonzero(is_due & has_none)
        factored.fill_value[lacking] = fields["stderr_rel_error"][lacking] = np.where(
            self._problem.held, 0, np.nan
        )
        cause = Diagnostic("inaccurate", f"This fit's residuals {explain_no_degrees()}", names)
        _amend(verdicts, lacking, lambda _: (cause,))
        fields["df_resid"] = np.where(has_none | ~np.isfinite(value), np.nan, degrees)


def _amend(verdicts: Verdicts, fits: Array, change: Any) -> None:
    """Give these fits the diagnostics that `change` makes of their own. Those alike stay alike."""
    kinds, inverse = np.unique(verdicts.kind[fits], return_inverse=True)
    verdicts.kind[fits] = len(verdicts.distinct) + inverse
    old: list[Diagnostics] = [
        verdicts.distinct[k] if k < len(verdicts.distinct) else () for k in kinds.tolist()
    ]
    verdicts.distinct.extend(map(change, old))


# Results from the certificates of the plain pass, with the diagnostics of the repairs.

_DEFAULT_DISTANCE = 1e-6  # standard errors from the minimum, as for `fit`
_ON_EDGE = 1e-6  # of its terms: an inequality this near is the one that a line has met
_LEVEL = Cause(
    "not_converged",
    "The function has levelled off along {who}, so the minimum is at infinity, as with separated "
    "data or a dispersion of zero. That has no standard error, and the others are with it held. "
    "Use jaxcov.profile for a one-sided limit, or add a bound or a prior.",
)


def plan_for(method: Method) -> Plan:
    """A method that the plain pass lacks still has it to find the minimum."""
    accuracy: Accuracy = method.accuracy
    name = method.name if method.name in METHODS else "adaptive"
    return Plan.of(name, accuracy.rtol if accuracy.requested else None)


def tolerance_for(method: Method) -> float:
    """How near its minimum a search must end, in standard errors."""
    return method.accuracy.rtol if method.accuracy.requested else _DEFAULT_DISTANCE


def certified_fields(fits: Fits) -> dict[str, Any]:
    """The fields of a result that vary by fit. They mean nothing for a fit that is not settled.

    The certificates are used up, since their arrays may fill much of the memory.
    """
    problem, found, details = fits.evaluator.problem, fits.found, fits.details
    chart, lines = problem.chart, np.where(fits.is_settled[:, None], found.lines, 0)
    is_null = lines & (Line.FLAT | Line.LEVEL) > 0
    odd = np.flatnonzero(is_null.any(axis=1))
    nulls = chart.moves_to_parameters(found.columns[odd] * is_null[odd, None], 1)
    found.columns[odd] *= ~is_null[odd, None]
    factor, bound = _to_parameters(found.columns, found.stderr_rel_error, chart)
    stderr = np.sqrt(np.einsum("fij,fij->fi", factor, factor))

    null_error = np.zeros(stderr.shape)
    null_error[odd] = NO_PART * stderr[odd]
    flat, level = np.zeros((2, *stderr.shape), dtype=bool)
    takes_part = np.abs(nulls) > null_error[odd, :, None]
    level[odd] = (takes_part & (lines[odd, None] & Line.LEVEL > 0)).any(axis=2)
    flat[odd] = takes_part.any(axis=2) & ~level[odd]
    order = np.argsort(~is_null[odd], axis=1, kind="stable")[:, : is_null.sum(axis=1).max()]
    columns = np.zeros((*stderr.shape, order.shape[1]))
    columns[odd] = np.take_along_axis(nulls, order[:, None], axis=2)

    params = problem.params.copy()  # a point that has not moved keeps the user's own digits
    has_moved = (fits.origins != problem.origin).any(axis=1) & np.isfinite(fits.origins).all(axis=1)
    params[has_moved] = chart.points(fits.origins)[has_moved]
    on_edge = _name_edges(problem, params, lines & Line.ON_EDGE > 0)
    is_pinned = np.asarray((lines & Line.PINNED).any(axis=1))
    fill_value = np.where(flat | level, np.inf, 0)
    fill_value[
        is_pinned[:, None] & on_edge & ~flat & ~level & (stderr <= _ON_EDGE * np.abs(params))
    ] = np.nan
    np.copyto(bound, 0, where=stderr == 0)
    np.copyto(bound, np.inf, where=fill_value != 0)

    lopsided = (
        chart.mask_to_parameters(lines & Line.LOPSIDED > 0)
        & ~(on_edge | flat | level).any(axis=1)[:, None]
    )
    scale = problem.scale * fits.weights if fits.squares is None else fits.weights / 2
    np.divide(found.hessian, scale[:, None, None], out=found.hessian)
    return {
        "params": params,
        "value": details.value / scale,
        "hessian": chart.hessian_to_parameters(found.hessian),
        "stderr_rel_error": bound,
        "diagnostics": _diagnose(
            fits, np.stack([on_edge, flat, level, lopsided], axis=1), is_pinned, scale
        ),
        "_factored": CovarianceFactor(factor, columns, columns[..., :0], null_error, fill_value),
        "_steps": StepRecord(
            *(Chart.moves_to_parameters(chart, part, 1) for part in details.steps)
        ),
    }


def _to_parameters(factor: Array, bound: Array, chart: Chart) -> tuple[Array, Array]:
    """The factors and the bounds over all the parameters, from those over the coordinates."""
    lifted = chart.moves_to_parameters(factor, 1)
    if not isinstance(chart, ConstrainedChart):
        return lifted, chart.moves_to_parameters(bound, 1)
    # The root of a variance's error is a norm, so that of a combination is at most its parts' sum.
    roots = np.sqrt(bound) * np.linalg.norm(factor, axis=2)
    stderr = np.linalg.norm(lifted, axis=2)
    return lifted, (chart.sizes_to_parameters(roots, 1) / np.where(stderr == 0, 1, stderr)) ** 2


def _name_edges(problem: Problem, params: Array, on_edge: Array) -> Array:
    """The parameters (fits, n_params) of the edges that these lines (fits, n) are on.

    Under constraints a line is named after any coordinate that crosses its edge. So the edge is
    found again among the user's own bounds and inequalities.
    """
    named, constraints = problem.chart.mask_to_parameters(on_edge), problem.constraints
    fits = np.flatnonzero(on_edge.any(axis=1))
    if not len(constraints.matrix) or not fits.size:
        return named
    x, bounds = (
        params[fits],
        np.broadcast_to(problem.all_bounds, (len(params), 2, params.shape[1]))[fits],
    )
    sizes = _ON_EDGE * np.abs(x).max(axis=1, keepdims=True)
    near = (np.abs(bounds - x[:, None]).min(axis=1) <= sizes) & (bounds[:, 0] < bounds[:, 1])
    normals, offsets = constraints.half_spaces(np.empty(0, dtype=int))
    is_met = offsets - x @ normals.T <= sizes * np.abs(normals).sum(axis=1)
    near |= is_met @ (normals != 0) & ~problem.held
    named[fits] = np.where(near.any(axis=1, keepdims=True), near, named[fits])
    return named


def _diagnose(fits: Fits, flags: Array, is_pinned: Array, scale: Array) -> Verdicts:
    """`flags` (fits, 4, n_params) are of the parameters on an edge, flat, level and lopsided."""
    evaluator, details = fits.evaluator, fits.details
    problem, is_single = evaluator.problem, evaluator.engine.single_precision
    noise = Noise.constant(details.noise)._replace(rounding=details.rounding)
    # Far out on a plateau a function may cancel, which is no fault of it.
    is_noisy = fits.is_settled & (noise.excessive | is_single) & ~flags[:, 2].any(axis=1)
    decade = np.where(is_noisy, np.round(np.log10(details.noise / scale)), np.nan)
    others = np.column_stack([is_pinned, is_noisy, np.nan_to_num(decade).clip(-127, 127)]).astype(
        np.int8
    )
    keys = np.hstack([np.packbits(flags.reshape(len(flags), -1), axis=1), others.view(np.uint8)])
    keys = np.pad(keys, ((0, 0), (0, -keys.shape[1] % 8))).view(np.uint64)
    rows = keys.ravel() if keys.shape[1] == 1 else keys.view(f"V{8 * keys.shape[1]}").ravel()
    _, first, kind = np.unique(rows, return_index=True, return_inverse=True)

    on_edge, flat, level, lopsided = flags[first][..., problem.chart.movable].swapaxes(0, 1)
    found = Diagnoses(evaluator, len(first))
    found.add(FLAT_AXES, flat, them=np.where(flat.sum(axis=1) == 1, "it", "them"))
    found.add(_LEVEL, level)
    found.add_edges(on_edge, is_pinned[first])
    found.add_noise(is_noisy[first], noise.single[first], 10 ** decade[first])
    found.add(UNEVEN, lopsided, serious=False)
    return Verdicts(found.write(), kind)
