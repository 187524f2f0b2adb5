"""Turns findings into diagnostics: a cause, the parameters concerned, and a remedy.

Masks here have shape (fits, m), over the m parameters that can move.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from jaxcov._covariance.dense_factorisation import Inverse, NullSpace
from jaxcov._covariance.measurement import Accuracy, Findings, Measurement
from jaxcov._covariance.methods.method import TABLE
from jaxcov._covariance.result.base import LOPSIDED, Diagnostic, list_names
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.lines import BasePoint
from jaxcov._evaluation.engines import CompiledEngine
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._linalg.arrays import Array, diagonals, find_independent_columns, irregular, outer
from jaxcov._problem.chart import Chart, ConstrainedChart
from jaxcov._thresholds import (
    MANY_PARAMETERS,
    MAX_R_SQUARED,
    NOTICEABLE_STEP,
    REPORTABLE,
    RESOLVED,
    noticeable_distance,
)

_CHIEF = 0.5  # of the largest move: the parameters that are named for a joint step

Diagnostics = tuple[Diagnostic, ...]


class Cause(NamedTuple):
    """A diagnostic's code, and its message as a template in which `who` names the parameters."""

    code: str
    message: str


_NOT_MINIMUM = Cause(
    "not_minimum",
    "The function curves downwards along {direction}, so this is not a minimum and there is no "
    "standard error for {who}. Check that fun is minus the log-likelihood, and optimise again, for "
    "example with jaxcov.fit.",
)
_SINGULAR = Cause(
    "singular",
    "The function is flat, within its error, along {direction}, so the data do not determine "
    "{who}. Remove a redundant parameter, hold one with fixed=, or add a prior. propagate() gives "
    "the errors of the combinations that are determined.",
)
FLAT_AXES = Cause("singular", _SINGULAR.message.format(direction="{who}", who="{them}"))
_LOST_IN_NOISE = Cause(
    "inaccurate",
    "The function's noise hides its curvature along {direction}, so there is no standard error for "
    "{who}. Reduce the noise; if the direction is then still flat, the data do not determine it.",
)
_FAR = Cause(
    "not_converged",
    "A Newton step would move {who}, by {distance:.2g} standard errors in all, so this is not yet "
    "the minimum. Tighten the optimiser's tolerance, or continue from here with jaxcov.fit.",
)
_FALLING = Cause(
    "not_converged",
    "The function is still falling along {who}, and its curvature changes on the way. The minimum "
    "may be at infinity, as with separated data. Continue with jaxcov.fit; if the estimate keeps "
    "growing, add a prior or use jaxcov.profile.",
)
_NONSMOOTH = Cause(
    "nonsmooth",
    "The function has kinks or jumps at or near this point along {who}, so its curvature depends "
    "on the step. Smooth the term at fault (such as abs, max or a penalty), hold those parameters "
    "with fixed=, or use jaxcov.profile, jaxcov.posterior or a bootstrap.",
)
_ON_EDGE = Cause(
    "at_bound",
    "A bound, a constraint or the edge of the function's domain is active for {who}. The curvature "
    "is one-sided, and a symmetric interval does not apply. Use jaxcov.profile or "
    "jaxcov.posterior, or hold those parameters with fixed=.",
)
_PINNED = Cause(
    "at_bound",
    f"{_ON_EDGE.message} The function is not seen to curve upwards across the edge, so the other "
    "errors are with the point held on it.",
)
_LOW_PRECISION = Cause(
    "low_precision",
    "The function is computed in single precision, with noise of {noise:.0e}, so wider steps were "
    "used. For more digits, remove float32 casts, and pass its data through args or call "
    "jax.config.update('jax_enable_x64', True) before creating its JAX arrays.",
)
_NOISY = Cause(
    "noisy",
    "The function's values have noise of {noise:.0e}, far above rounding, so wider steps were "
    "used. For more digits, tighten the tolerance of any solver or integral inside it, and fix any "
    "random numbers.",
)
_MISMATCH = Cause(
    "autodiff_mismatch",
    "At this point {reason}, so the result is from finite differences of the values. Look for a "
    "singular branch of a where, a norm at zero, or a wrong derivative rule or grad; or use the "
    "default method.",
)
_UNMEASURED = Cause(
    "inaccurate",
    "The function is not finite at any usable step along {who}, so nothing could be measured. Hold "
    "those parameters with fixed=, or remove the constraint on them by a change of parameters.",
)
_POOR = Cause(
    "inaccurate",
    "The numerical error for {who} may reach {percent:.2g}%, too much to report. {remedy}",
)
_SHORT = Cause(
    "inaccurate",
    "The error bound for {who} is {bound:.0e}, short of rtol={rtol:g} but small enough to report. "
    "{remedy}",
)
UNEVEN = Cause(
    LOPSIDED,
    "The function rises unequally on the two sides of {who}, within two standard errors. The "
    "errors are right for the curvature, but a symmetric interval is a poor summary. Use "
    "jaxcov.profile or jaxcov.posterior.",
)


class Diagnoses:
    """Collects the diagnostics of `count` fits. `ok` flags those that have no serious one yet."""

    def __init__(self, evaluator: Evaluator, count: int) -> None:
        self._evaluator = evaluator
        self._found: list[list[Diagnostic]] = [[] for _ in range(count)]
        self.ok = np.ones(count, dtype=bool)

    def add(self, cause: Cause, flags: Array, serious: bool = True, **details: Any) -> None:
        """Name the flagged parameters of each fit that has any. One column flags them all.

        The `details` fill in the message. An array or a function of the fit gives each its own.
        """
        if not np.count_nonzero(flags):
            return
        names = self._evaluator.problem.free_names
        flags = np.broadcast_to(flags, (len(self.ok), len(names)))
        for fit in np.flatnonzero(flags.any(axis=1)).tolist():
            parameters = tuple(names[i] for i in np.flatnonzero(flags[fit]))
            own = {
                key: value(fit) if callable(value) else value[fit] if np.ndim(value) else value
                for key, value in details.items()
            }
            message = cause.message.format(who=list_names(parameters), **own)
            self._found[fit].append(Diagnostic(cause.code, message, parameters, serious))
            self.ok[fit] &= not serious

    def add_edges(self, on_edge: Array, is_pinned: Array, serious: bool = True) -> None:
        """`is_pinned` (fits,) says whether the point is held on an edge."""
        self.add(_ON_EDGE, on_edge & ~is_pinned[:, None], serious)
        self.add(_PINNED, on_edge & is_pinned[:, None], serious)

    def add_noise(self, is_noisy: Array, is_single: Array, noise: Array) -> None:
        """The arrays are (fits,). `is_single` says that the function itself rounds to float32."""
        is_single = is_single | self._evaluator.engine.single_precision
        self.add(_LOW_PRECISION, (is_noisy & is_single)[:, None], serious=False, noise=noise)
        self.add(_NOISY, (is_noisy & ~is_single)[:, None], serious=False, noise=noise)

    def write(self, has_errors: bool = True) -> list[Diagnostics]:
        """Each fit's diagnostics, the serious ones first, and then the notes on the whole call."""
        notes = _note_call(self._evaluator, has_errors)
        return [(*sorted(own, key=lambda d: not d.serious), *notes) for own in self._found]


def _note_call(evaluator: Evaluator, has_errors: bool = True) -> Diagnostics:
    """The notes that are of the whole call, and not of one fit.

    A user who asked another library for robust errors must not take these errors for them.
    """
    provenance, engine, notes = evaluator.problem.provenance, evaluator.engine, []
    if has_errors and (kind := provenance.robust) is not None:
        remedy = (
            "Its model has no terms from which jaxcov.sandwich could give robust ones."
            if provenance.no_scores
            else "For robust ones use jaxcov.sandwich, with clusters or lags as needed."
        )
        message = f"The fitted object has {kind}, but these errors trust the model. {remedy}"
        notes.append(("not_robust", message))
    notes += evaluator.budget.session.note_slow_route()
    if isinstance(engine, CompiledEngine) and (device := engine.runner.passed_over):
        message = f"The device ({device}) has no float64, so the work was done on the CPU."
        notes.append(("on_cpu", message))
    return tuple(Diagnostic(*note, serious=False) for note in notes)


def diagnose(
    base: BasePoint, solution: Solution, inverse: Inverse, reported: Array, accuracy: Accuracy
) -> list[Diagnostics]:
    """Diagnose each fit's covariance. `reported` flags the parameters with a standard error."""
    chart, findings = base.evaluator.problem.chart, solution.findings
    found = Diagnoses(base.evaluator, len(base.fits))
    _add_null_directions(found, base, solution, inverse)
    _add_distance(found, base, solution, inverse.stderr)
    kinked, on_edge = _add_findings(found, base, findings, solution.pinned)
    # A wide bound on a kink or an edge has that for its cause.
    relative = np.where(reported & ~kinked & ~on_edge, inverse.rel_error, 0)
    _add_accuracy(found, solution.measurement, relative, inverse.unmeasured & ~kinked, accuracy)
    # A fit with a serious fault has no Gaussian from which to differ.
    found.add(UNEVEN, _to_parameters(findings.lopsided & found.ok[:, None], chart), serious=False)
    return found.write()


def diagnose_hessian(base: BasePoint, measurement: Measurement, accuracy: Accuracy) -> Diagnostics:
    """Diagnose the Hessian of one fit, at a point that need not be a minimum."""
    chart, estimate = base.evaluator.problem.chart, measurement.dense
    errors, sizes = estimate.elementwise.elements, np.abs(estimate.matrix)
    relative = (errors / np.maximum(outer(estimate.scale), sizes)).max(axis=2)
    # The scale stands in for a curvature that is lost in noise, which is no excuse for the noise.
    lost = diagonals(RESOLVED * errors > sizes) & measurement.findings.noise_dominated[:, None]
    relative = chart.sizes_to_parameters(np.where(lost, 1.0, relative), 1)
    relative = (relative / chart.sizes_to_parameters(np.ones(lost.shape), 1))[:, chart.movable]
    found = Diagnoses(base.evaluator, 1)
    _add_findings(found, base, measurement.findings, np.zeros_like(lost), edge_is_serious=False)
    _add_accuracy(found, measurement, relative, _to_parameters(estimate.failed, chart), accuracy)
    return found.write(has_errors=False)[0]


def _to_parameters(flags: Array, chart: Chart) -> Array:
    """Map a mask (fits, n) over the coordinates to one over the parameters that can move."""
    if not np.count_nonzero(flags):
        return np.zeros((len(flags), len(chart.movable)), dtype=bool)
    return chart.mask_to_parameters(flags)[:, chart.movable]


def _add_findings(
    found: Diagnoses,
    base: BasePoint,
    findings: Findings,
    pinned: Array,
    edge_is_serious: bool = True,
) -> tuple[Array, Array]:
    """Add what holds at any point. Returns the parameters on a kink, and those on an edge."""
    problem, noise, reason = base.evaluator.problem, findings.noise, findings.mismatch
    kinked = _to_parameters(findings.no_curvature, problem.chart)
    on_edge = _to_parameters(findings.open_side != 0, problem.chart)
    found.add(_NONSMOOTH, kinked)
    found.add_edges(on_edge, np.asarray(pinned.any(axis=1)), edge_is_serious)
    found.add_noise(noise.excessive, noise.single, noise.floor / problem.scale)
    found.add(_MISMATCH, np.array(reason is not None), serious=False, reason=reason)
    return kinked, on_edge


def _add_accuracy(
    found: Diagnoses, measurement: Measurement, relative: Array, failed: Array, accuracy: Accuracy
) -> None:
    """Judge each parameter's `relative` error (fits, m), which is zero where it has no result."""
    poor, worst = ~(relative <= REPORTABLE), relative.max(axis=1)
    remedy = TABLE[measurement.method].remedy
    found.add(_UNMEASURED, failed)
    found.add(_POOR, poor & ~failed, percent=100 * worst, remedy=remedy)
    if accuracy.requested:
        short = (relative > accuracy.rtol) & ~poor.any(axis=1, keepdims=True)
        found.add(_SHORT, short, serious=False, bound=worst, rtol=accuracy.rtol, remedy=remedy)


def _add_null_directions(
    found: Diagnoses, base: BasePoint, solution: Solution, inverse: Inverse
) -> None:
    """Add the directions along which the function curves downwards, or is flat."""
    problem, findings = base.evaluator.problem, solution.findings

    def describe(null: NullSpace, fit: int) -> str:
        lengths = problem.chart.sizes_to_parameters(solution.measurement.diagonal[fit] ** -0.5, 0)
        weights = 1 / lengths[problem.chart.movable]
        return _describe_directions(*null.examples(fit), weights, problem.free_names)

    downhill, flat = inverse.downhill, inverse.flat
    found.add(_NOT_MINIMUM, downhill.involved, direction=partial(describe, downhill))
    if flat.involved.any():
        smooth = flat.involved & ~_to_parameters(findings.no_curvature, problem.chart)
        is_noisy = findings.noise_dominated[:, None]
        found.add(_LOST_IN_NOISE, smooth & is_noisy, direction=partial(describe, flat))
        found.add(_SINGULAR, smooth & ~is_noisy, direction=partial(describe, flat))


def _add_distance(found: Diagnoses, base: BasePoint, solution: Solution, stderr: Array) -> None:
    """Add the parameters that are short of the minimum, be it a Newton step away or at infinity."""
    chart, findings = base.evaluator.problem.chart, solution.findings
    step, length = solution.factorisation.newton_step(findings.open_side)
    moves = np.fmax(np.abs(chart.moves_to_parameters(step, 1)[:, chart.movable]) / stderr, 0)
    largest = moves.max(axis=1)
    chief = moves >= _CHIEF * largest[:, None]
    # Parameters that are each near enough can still be far from the minimum jointly.
    jointly = length > noticeable_distance(step.shape[1])
    far = (moves > NOTICEABLE_STEP) | jointly[:, None] & chief
    found.add(_FAR, far, distance=np.maximum(largest, length))

    # On a kink the Newton step runs down one side, which is no sign of a minimum at infinity.
    near = ~far.any(axis=1)
    testable = near & ~findings.no_curvature.any(axis=1)
    falling = _is_still_falling(base, step, np.where(testable, length, 0), findings.noise.floor)
    drifts = _to_parameters(findings.curvature_drifts, chart) | falling[:, None] & chief
    found.add(_FALLING, drifts & near[:, None])


def _is_still_falling(base: BasePoint, step: Array, length: Array, noise: Array) -> Array:
    """Tell whether three Newton steps still lead downhill, where a parabola would have risen."""
    fit = np.flatnonzero(length > RESOLVED * np.sqrt(noise))  # or noise would hide the whole fall
    falling = np.zeros(len(step), dtype=bool)
    if not fit.size:
        return falling
    falling[fit] = base.rise_along(step, fit, fit, np.full(len(fit), 3.0)) < -RESOLVED * noise[fit]
    # An inner solver that starts from its last solution may have left an error in the value at
    # the origin. So a fall is confirmed against that value as it is now.
    fit = np.flatnonzero(falling)
    if fit.size:
        rows = np.repeat(fit, 2)
        rises = base.rise_along(step, rows, rows, np.tile([0.0, 3.0], len(fit)))
        falling[fit] = rises[1::2] - rises[::2] < -RESOLVED * noise[fit]
    return falling


def find_lone_runaways(base: BasePoint, solution: Solution, inverse: Inverse) -> Array:
    """The parameters that are still falling, if nothing else depends on how far they go.

    A model of many parameters is not given to the plain pass, whose dense stencil would cost many
    times the fit. But its runaways are mostly of one kind: the effect of a unit with no events, or
    a team that never lost. Such a parameter is all but uncorrelated with the rest, whose errors are
    then the same with it held. One that would fade with it shows in a mixed difference, between a
    move further out and a move of all the others.
    """
    findings, chart = solution.findings, base.evaluator.problem.chart
    drifts, is_apart = findings.curvature_drifts, np.zeros((len(base.fits), 1), dtype=bool)
    if (
        drifts.shape[1] <= MANY_PARAMETERS
        or isinstance(chart, ConstrainedChart)
        or not drifts.any()
    ):
        return is_apart
    step, length = solution.factorisation.newton_step(findings.open_side)
    squared_correlations = np.abs(solution.measurement.diagonal * inverse.stderr**2 - 1)
    is_lone = (squared_correlations * drifts).sum(axis=1) < MAX_R_SQUARED
    fit = np.flatnonzero(is_lone & (length < NOTICEABLE_STEP) & drifts.any(axis=1))
    signs = np.where(
        findings.open_side == 0, np.sign(irregular(drifts.shape[1])), findings.open_side
    )
    others = np.where(drifts, 0, NOTICEABLE_STEP * signs * np.nan_to_num(inverse.stderr))
    moves = np.vstack([3 * step * drifts, others])
    rows = np.repeat(np.column_stack([fit, fit + len(step)]), 3, axis=0)
    weights = np.tile([[1.0, 1.0], [1.0, 0.0], [0.0, 1.0]], (len(fit), 1))
    both, out, rest = base.rise(moves, fit.repeat(3), rows, weights).reshape(-1, 3).T
    # Alone, each of the others would rise by at least half the square of its move.
    is_apart[fit, 0] = np.abs(both - out - rest) < REPORTABLE * NOTICEABLE_STEP**2
    return np.asarray(drifts & is_apart)


# Flat and downhill directions, written as combinations of named parameters.

_MAX_COMBINATIONS, _MAX_TERMS = 3, 6  # more would not read as a sentence
_MIN_PART = 1e-6  # of the largest term: a smaller one is the error of the direction


def _describe_directions(modes: Array, count: int, weight: Array, names: tuple[str, ...]) -> str:
    """Put the columns of `modes`, the first of `count` directions, in words such as (a - 0.5 b).

    `weight` is the root of the Hessian's diagonal, by which unlike units are compared.
    """
    scaled = modes * weight[:, None]
    # Any basis of the subspace would do. An echelon form has the fewest terms.
    pivots = np.sort(find_independent_columns(scaled.T, modes.shape[1]))
    modes = (modes @ np.linalg.pinv(scaled[pivots]))[:, :_MAX_COMBINATIONS]
    text = " and ".join(_describe_one(mode, weight, names) for mode in modes.T)
    others = count - modes.shape[1]
    return text + (f" and {others} more" if others else "")


def _describe_one(mode: Array, weight: Array, names: tuple[str, ...]) -> str:
    parts = np.abs(mode) * weight
    terms = np.flatnonzero(parts > _MIN_PART * parts.max())
    shown = np.sort(terms[np.argsort(-parts[terms], kind="stable")[:_MAX_TERMS]])
    text = ""
    for i in shown:
        coefficient = mode[i] / mode[shown[0]]
        size = f"{abs(coefficient):.3g}"
        text += (
            (" - " if coefficient < 0 else " + ") + ("" if size == "1" else f"{size} ") + names[i]
        )
    text = text[3:] + (" + ..." if len(terms) > len(shown) else "")
    return text if len(terms) == 1 else f"the direction ({text})"
