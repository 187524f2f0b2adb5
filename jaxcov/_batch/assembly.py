"""Puts the result of a batch together from what its routes have settled.

The certificates of the plain pass give every fit a result, which is NaN unless that pass settled
it. What the repairs and the lone fits have found is then written over their rows.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from jaxcov._covariance.diagnosis import FLAT_AXES, UNEVEN, Cause, Diagnoses
from jaxcov._covariance.result.base import Diagnostic, Diagnostics, Verdicts
from jaxcov._covariance.result.batch import CovarianceBatch, FitLabels
from jaxcov._covariance.result.covariance import Covariance, Criterion
from jaxcov._covariance.result.factor import CovarianceFactor, StepRecord
from jaxcov._derivatives.survey import Noise
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.least_squares import (
    EXACT_FIT,
    NO_DEGREES,
    count_observations,
    note_zero_residuals,
    scale_doubt,
)
from jaxcov._optimisation.minimum import diagnose_cap, without_premature
from jaxcov._plain.certificate import Line
from jaxcov._plain.rounds import Fits
from jaxcov._problem.chart import Chart, ConstrainedChart
from jaxcov._problem.problem import Problem
from jaxcov._problem.trees import is_key, leaves_of
from jaxcov._thresholds import NO_PART, REPORTABLE

COMPILED, TOGETHER, ALONE, UNFINISHED, NO_VALUE = range(5)  # positions in `ROUTES`

_ON_EDGE = 1e-6  # of its terms: an inequality this near is the one that a line has met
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
_LEVEL = Cause(
    "not_converged",
    "The function has levelled off along {who}, so the minimum is at infinity, as with separated "
    "data or a dispersion of zero. That has no standard error, and the others are with it held. "
    "Use jaxcov.profile for a one-sided limit, or add a bound or a prior.",
)

Fields = dict[str, Any]  # those of a result that vary by fit, with `Verdicts` for its diagnostics


class Assembly:
    """Gathers what the repairs and the lone fits give, to lay it over the certificates.

    A later result of a fit replaces an earlier one, and the plain pass has the last word.
    """

    def __init__(self, fits: Fits, method: str) -> None:
        self._fits, self._method = fits, method
        self._evaluator, self._problem = fits.evaluator, fits.evaluator.problem
        self._count = len(fits.origins)
        self._together: list[tuple[Array, CovarianceBatch]] = []
        self._alone: dict[int, Covariance] = {}
        self._noise, self._routes = np.zeros(self._count), np.full(self._count, NO_VALUE, np.int8)
        self._routes[fits.usable] = UNFINISHED
        self._is_left = np.zeros(self._count, dtype=bool)

    def add_together(self, fits: Array, result: CovarianceBatch, noise: Array) -> None:
        """For residuals the repairs saw a weighted sum, which is put back in the user's units."""
        if self._fits.squares is not None:
            scale = self._fits.factors[fits]
            value = self._fits.values_at(fits, self._fits.origins[None, fits])[0] / scale
            result = replace(result, value=value, hessian=result.hessian / scale[:, None, None])
        self._together.append((fits, result))
        self._routes[fits], self._noise[fits] = TOGETHER, noise

    def add_alone(self, fit: int, result: Covariance) -> None:
        self._alone[fit], self._routes[fit] = result, ALONE

    def leave_unfinished(self, fits: Array, most_alone: int) -> None:
        """Mark fits that would have gone alone, had there been room."""
        self._is_left[fits], self._most_alone = True, most_alone

    def has_degrees(self, fits: Array) -> Array:
        """Whether each has the residuals from which to estimate their variance, if it needs to."""
        if self._fits.squares is None or self._fits.squares.is_absolute:
            return np.ones(len(fits), dtype=bool)
        return self._observations[fits] > self._free[fits]

    @cached_property
    def _observations(self) -> Array:
        """For a function that gives residuals, the number that are not zero whatever the point."""
        counts = np.full(self._count, self._evaluator.engine.shape[0])
        fits = np.flatnonzero((self._evaluator.value == 0).any(axis=1) & (self._routes < NO_VALUE))
        counts[fits] = count_observations(self._evaluator, fits, self._fits.origins[fits])
        return counts

    @cached_property
    def _free(self) -> Array:
        is_free = self._problem.lower < self._problem.upper
        return np.broadcast_to(is_free.sum(axis=-1), self._count)

    def result(self) -> CovarianceBatch:
        """The certificates are used up, since their arrays may fill much of the memory."""
        fits, problem, routes = self._fits, self._problem, self._routes
        routes[fits.is_settled] = COMPILED if fits.has_compiled else TOGETHER
        fields, criterion = _read_certificates(fits), Criterion.of(problem)
        for chosen, part in self._together:
            is_kept = ~fits.is_settled[chosen]
            _lay_over(fields, chosen[is_kept], part[is_kept])
        if self._is_left.any():
            fields["diagnostics"] = self._diagnose_left(fields["diagnostics"])
            routes[self._is_left] = UNFINISHED
        if fits.squares is not None:
            is_absolute = fits.squares.is_absolute
            criterion = Criterion.of_least_squares(self._free, self._observations, is_absolute)
            self._estimate_variances(fields, is_absolute)
        elif problem.constraints.own_bounds is not None:
            criterion = criterion._replace(free=self._free)
        for fit, single in self._alone.items():
            _lay_over(fields, fit, single)
        if not fields["_steps"].step.size:  # the method takes none along the axes
            fields["_steps"] = None
        return CovarianceBatch(
            diagnostics=fields.pop("diagnostics").per_fit(),
            **fields,
            n_evals=self._evaluator.budget.n_evals,
            method=self._method,
            backend=self._evaluator.engine.backend,
            names=problem.names,
            _layout=problem.provenance.layout,
            _bounds=np.broadcast_to(problem.all_bounds, (self._count, 2, len(problem.names))),
            _criterion=criterion,
            _labels=FitLabels.of(problem.provenance.fit_labels),
            _routes=routes,
        )

    def _diagnose_left(self, verdicts: Verdicts) -> Verdicts:
        left = Diagnostic("not_converged", _LEFT.format(self._most_alone), self._problem.free_names)
        is_measured = self._routes < UNFINISHED

        def explain(found: Diagnostics, fit: int) -> Diagnostics:
            if not self._is_left[fit]:
                return found
            return left, *(without_premature(found) if is_measured[fit] else ())

        return verdicts.rewrite(explain, self._is_left, is_measured)

    def _estimate_variances(self, fields: Fields, is_absolute: bool) -> None:
        """Put each fit's variance r'r / (count - rank) in place of its working one."""
        fits, counts, names = self._fits, self._observations, self._problem.names
        factored, value, errors = fields["_factored"], fields["value"], fields["stderr_rel_error"]
        is_exact = has_none = np.zeros(self._count, dtype=bool)
        if not is_absolute:
            has_none = ~self.has_degrees(np.arange(self._count)) & np.isfinite(value)
            rank = self._free - factored.flat.any(axis=1).sum(axis=1)
            fields["df_resid"] = np.where(has_none | ~np.isfinite(value), np.nan, counts - rank)
            ratio = np.nan_to_num(value / fields["df_resid"] * fits.weights, nan=1)
            factored.factor[...] *= np.sqrt(ratio)[:, None, None]
            noise = np.where(fits.is_settled, fits.found.details.noise, self._noise)
            doubt = scale_doubt(noise / fits.factors, value)
            errors += np.where(errors > 0, doubt[:, None], 0)
            is_exact = (doubt > REPORTABLE) | (value == 0)
            factored.fill_value[has_none] = errors[has_none] = np.where(
                self._problem.held, 0, np.nan
            )

        def explain(found: Diagnostics, fit: int) -> Iterator[Diagnostic]:
            if has_none[fit]:
                yield Diagnostic("inaccurate", f"This fit's residuals {NO_DEGREES}", names)
                return
            if is_exact[fit]:
                yield Diagnostic("inaccurate", EXACT_FIT, names)
            yield from found
            yield from note_zero_residuals(int(counts[fit]), self._evaluator.engine.shape[0])

        fields["diagnostics"] = fields["diagnostics"].rewrite(explain, has_none, is_exact, counts)


def _lay_over(fields: Fields, fits: Array | int, part: Covariance) -> None:
    """Write the result of some fits, or of one, into the arrays of the batch."""

    def write(store: Array, values: Array, padding: float) -> Array:
        """Parts differ in the length of their last axis, as in their number of flat directions."""
        if (lack := values.shape[-1] - store.shape[-1]) > 0:
            store = np.pad(store, ((0, 0), (0, 0), (0, lack)), constant_values=padding)
        store[fits] = padding
        store[fits, ..., : values.shape[-1]] = values
        return store

    for name in ("params", "value", "hessian", "stderr_rel_error", "df_resid"):
        fields[name][fits] = getattr(part, name)
    for name, padding in (("_factored", 0), ("_steps", np.nan)):
        if own := getattr(part, name):
            fields[name] = own._make(write(*pair, padding) for pair in zip(fields[name], own))
    verdicts, (distinct, kind) = fields["diagnostics"], part._verdicts
    verdicts.kind[np.atleast_1d(fits)] = len(verdicts.distinct) + kind
    verdicts.distinct.extend(distinct)


def _read_certificates(fits: Fits) -> Fields:
    """The results over the parameters. A fit that is not settled has only its point and value."""
    problem, found, is_settled = fits.evaluator.problem, fits.found, fits.is_settled
    chart = problem.chart
    for unknown in (found.columns, found.hessian, found.stderr_rel_error, *found.details.steps):
        unknown[~is_settled] = np.nan
    found.lines[~is_settled] = 0
    params = problem.params.copy()  # a point that has not moved keeps the user's own digits
    has_moved = (fits.origins != problem.origin).any(axis=1) & np.isfinite(fits.origins).all(axis=1)
    params[has_moved] = chart.points(fits.origins)[has_moved]

    # The columns of the flat and level lines are taken out of the factor, as the flat directions.
    is_null = found.has(Line.FLAT | Line.LEVEL)
    n_null = is_null.sum(axis=1, keepdims=True)
    first = np.argsort(~is_null, axis=1, kind="stable")[:, None, : n_null.max()]
    kinds = np.take_along_axis(np.where(is_null, found.lines, 0)[:, None], first, axis=2)
    nulls = np.where(kinds, np.take_along_axis(found.columns, first, axis=2), 0)
    nulls = chart.moves_to_parameters(nulls, 1)
    np.copyto(found.columns, 0, where=is_null[:, None])
    factor, stderr, bound = _to_parameters(found.columns, found.stderr_rel_error, chart)

    null_error = np.where(n_null > 0, NO_PART * stderr, 0)
    takes_part = np.abs(nulls) > null_error[..., None]
    is_unlimited = takes_part.any(axis=2)
    level = (takes_part & (kinds & Line.LEVEL > 0)).any(axis=2)
    on_edge = _name_edges(problem, params, found.has(Line.ON_EDGE))
    is_pinned = found.has(Line.PINNED).any(axis=1, keepdims=True) & on_edge
    is_immobile = is_pinned & (stderr <= _ON_EDGE * np.abs(params))
    fill_value = np.select([is_unlimited, is_immobile | np.isnan(stderr)], [np.inf, np.nan], 0.0)
    np.copyto(bound, np.inf, where=is_unlimited | is_immobile)

    lopsided = chart.mask_to_parameters(found.details.is_lopsided)
    lopsided &= ~(on_edge | is_unlimited).any(axis=1, keepdims=True)
    flags = np.stack([on_edge, is_pinned, is_unlimited & ~level, level, lopsided], axis=1)
    np.divide(found.hessian, fits.factors[:, None, None], out=found.hessian)
    steps = found.details.steps if is_settled.any() else np.empty((4, *found.lines.shape, 0))
    return {
        "params": params,
        "value": np.where(is_settled, found.details.value / fits.factors, fits.values),
        "hessian": chart.hessian_to_parameters(found.hessian),
        "stderr_rel_error": bound,
        "df_resid": np.full(len(params), np.inf),
        "diagnostics": _diagnose(fits, flags[..., chart.movable]),
        "_factored": CovarianceFactor(factor, nulls, nulls[..., :0], null_error, fill_value),
        "_steps": StepRecord(*(Chart.moves_to_parameters(chart, part, 1) for part in steps)),
    }


def _to_parameters(factor: Array, bound: Array, chart: Chart) -> tuple[Array, Array, Array]:
    """The factors, errors and bounds over all the parameters, from those over the coordinates."""
    lifted = chart.moves_to_parameters(factor, 1)
    stderr = np.sqrt(CovarianceFactor.of_factor(lifted).variances)
    if isinstance(chart, ConstrainedChart):
        # The root of a variance's error is a norm, so a combination has at most its parts' sum.
        roots = np.sqrt(bound) * np.linalg.norm(factor, axis=2)
        bound = (chart.sizes_to_parameters(roots, 1) / stderr) ** 2
    else:
        bound = chart.moves_to_parameters(bound, 1)
    return lifted, stderr, np.where(stderr == 0, 0, bound)


def _name_edges(problem: Problem, params: Array, on_edge: Array) -> Array:
    """The parameters (fits, n_params) of the edges that these lines (fits, n) are on.

    Under constraints a line is named after any coordinate that crosses its edge. So the edge is
    found again among the user's own bounds and inequalities.
    """
    named, constraints = problem.chart.mask_to_parameters(on_edge), problem.constraints
    if not len(constraints.matrix):
        return named
    lower, upper = constraints.bounds
    sizes = _ON_EDGE * np.abs(params).max(axis=1, keepdims=True)
    near = (np.minimum(abs(params - lower), abs(upper - params)) <= sizes) & (lower < upper)
    normals, offsets = constraints.half_spaces(np.empty(0, dtype=int))
    is_met = offsets - params @ normals.T <= sizes * np.abs(normals).sum(axis=1)
    near |= is_met @ (normals != 0) & ~problem.held
    return np.where((on_edge.any(axis=1) & near.any(axis=1))[:, None], near, named)


def _diagnose(fits: Fits, flags: Array) -> Verdicts:
    """`flags` (fits, 5, movable parameters) are for on an edge, pinned, flat, level, lopsided."""
    evaluator, details, count = fits.evaluator, fits.found.details, len(flags)
    is_noisy = Noise.constant(details.noise)._replace(rounding=details.rounding).excessive
    # Far out on a plateau a function may cancel, which is no fault of it.
    is_noisy = fits.is_settled & (is_noisy | evaluator.engine.single_precision) & ~fits.is_level
    noise = np.where(is_noisy, 10 ** np.round(np.log10(details.noise / fits.factors)), 0)
    has_value, has_gaps = np.zeros((2, count), dtype=bool)
    has_value[fits.usable] = True
    has_gaps[~has_value] = _lacks_data(evaluator.problem, ~has_value)

    def explain(_: Diagnostics, fit: int) -> Diagnostics:
        names, found = evaluator.problem.free_names, Diagnoses(evaluator, 1)
        if not has_value[fit]:
            return (Diagnostic("inaccurate", _MISSING_DATA if has_gaps[fit] else _UNUSABLE, names),)
        if not fits.is_settled[fit]:  # and unless another route has a result, it ran out of calls
            return (diagnose_cap(evaluator.budget.cap, names),)
        on_edge, pinned, flat, level, lopsided = flags[fit, :, None]
        found.add(FLAT_AXES, flat, them="it" if flat.sum() == 1 else "them")
        found.add(_LEVEL, level)
        found.add_edges(on_edge, pinned.any(axis=1))
        found.add_noise(is_noisy[[fit]], np.zeros(1, dtype=bool), noise[[fit]])
        found.add(UNEVEN, lopsided, serious=False)
        return found.write()[0]

    states = np.column_stack([flags.reshape(count, -1), fits.is_settled, has_value, has_gaps])
    facts = np.packbits(states, axis=1), is_noisy, np.searchsorted(np.unique(noise), noise)
    return Verdicts([()], np.zeros(count, dtype=int)).rewrite(explain, *facts)


def _lacks_data(problem: Problem, is_chosen: Array) -> Array:
    """Whether the own data of each chosen fit hold NaN or infinity."""
    has_gaps = np.zeros(is_chosen.sum(), dtype=bool)
    for leaf, varies in list(zip(leaves_of(problem.args), problem.per_fit or ()))[1:]:
        if varies and not is_key(leaf) and leaf.dtype.kind in "fcV":
            own = np.ma.filled(leaf[np.flatnonzero(is_chosen)], 0)
            has_gaps |= ~np.isfinite(own).all(axis=tuple(range(1, own.ndim)))
    return has_gaps
