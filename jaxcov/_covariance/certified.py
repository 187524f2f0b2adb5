"""Builds results from the certificates of the plain pass, with the diagnostics of the repairs."""

from typing import Any

import numpy as np

from jaxcov._covariance.diagnosis import (
    Symptom,
    edge_symptom,
    explain_lopsided,
    explain_singular,
    noise_symptoms,
    note_call,
    write_diagnostics,
)
from jaxcov._covariance.measurement import Accuracy
from jaxcov._covariance.methods.method import Method
from jaxcov._covariance.result.diagnostic import LOPSIDED, Verdicts
from jaxcov._covariance.result.factor import CovarianceFactor, StepRecord
from jaxcov._derivatives.differences.noise import Noise
from jaxcov._linalg.arrays import Array
from jaxcov._plain.certificate import METHODS, Line, Plan
from jaxcov._plain.rounds import Fits
from jaxcov._plain.thresholds import NO_PART
from jaxcov._problem.chart import Chart, ConstrainedChart
from jaxcov._problem.problem import Problem

_DEFAULT_DISTANCE = 1e-6  # standard errors from the minimum, as for `fit`
_ON_EDGE = 1e-6  # of its terms: an inequality this near is the one that a line has met
_LEVEL = (
    "The function has levelled off along {}, so the minimum is at infinity, as with separated data "
    "or a dispersion of zero. That has no standard error, and the others are with it held. Use "
    "jaxcov.profile for a one-sided limit, or add a bound or a prior."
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
    every = np.broadcast_to(is_noisy[first, None], flat.shape)
    symptoms = [
        Symptom(
            "singular",
            flat,
            lambda fit, who: explain_singular(who, "it" if flat[fit].sum() == 1 else "them"),
        ),
        Symptom("not_converged", level, lambda fit, who: _LEVEL.format(who)),
        edge_symptom(on_edge, is_pinned[first]),
        *noise_symptoms(every, np.full(len(first), is_single), 10 ** decade[first]),
        Symptom(LOPSIDED, lopsided, lambda fit, who: explain_lopsided(who), False),
    ]
    notes = note_call(evaluator)
    return Verdicts([own + notes for own in write_diagnostics(symptoms, problem.free_names)], kind)
