"""Turns findings into diagnostics: a cause, the parameters concerned, and a remedy.

Masks here have shape (fits, m), over the m parameters that can move.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcov._covariance.factorisation.interface import Inverse, NullSpace
from jaxcov._covariance.measurement import Accuracy, Findings, Measurement
from jaxcov._covariance.methods.method import TABLE
from jaxcov._covariance.provenance import note_robust_peer
from jaxcov._covariance.result.base import LOPSIDED, Diagnostic, list_names
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.lines import BasePoint
from jaxcov._evaluation.engines.compiled import CompiledEngine
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._linalg.arrays import Array, diagonals, irregular, outer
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
_VISIBLE_FALL = 100  # deviations of noise that a Newton step must promise to be worth a test
_LOST = 0.1  # of a curvature: with a larger error, not even its first digit is known
_HELD = (
    " The function is not seen to curve upwards across the edge, so the other errors are with the "
    "point held on it."
)

Diagnostics = tuple[Diagnostic, ...]


class Symptom(NamedTuple):
    """A diagnostic for all fits at once. `explain` is given a fit and its parameters' names."""

    code: str
    parameters: Array
    explain: Callable[[int, str], str]
    serious: bool = True


def diagnose(
    base: BasePoint, solution: Solution, inverse: Inverse, reported: Array, accuracy: Accuracy
) -> list[Diagnostics]:
    """Diagnose each fit's covariance. `reported` flags the parameters with a standard error."""
    problem, findings = base.evaluator.problem, solution.findings
    symptoms = _minimum_symptoms(base, solution, inverse)
    symptoms += _function_symptoms(base, findings, edge_is_serious=True, pinned=solution.pinned)
    smooth = ~_to_parameters(
        findings.no_curvature, problem.chart
    )  # the others have a cause of their own
    inside = ~_to_parameters(findings.open_side != 0, problem.chart)  # and so do these
    symptoms += _accuracy_symptoms(
        np.where(reported & smooth & inside, inverse.rel_error, 0),
        inverse.unmeasured & smooth,
        accuracy,
        TABLE[solution.measurement.method].remedy,
    )
    symptoms.append(_lopsided_symptom(base, findings, symptoms))
    notes = note_call(base.evaluator)
    return [found + notes for found in write_diagnostics(symptoms, problem.free_names)]


def note_call(evaluator: Evaluator) -> Diagnostics:
    """The notes that are of the whole call, and not of one fit."""
    return *note_robust_peer(evaluator.problem), *_note_route(evaluator)


def _note_route(evaluator: Evaluator) -> Diagnostics:
    slow_route = evaluator.budget.session.note_slow_route()
    notes = tuple(Diagnostic(*note, serious=False) for note in slow_route)
    engine = evaluator.engine
    if isinstance(engine, CompiledEngine) and (kind := engine.runner.placement.passed_over):
        message = f"The device ({kind}) has no float64, so the work was done on the CPU."
        return *notes, Diagnostic("on_cpu", message, serious=False)
    return notes


def diagnose_hessian(base: BasePoint, measurement: Measurement, accuracy: Accuracy) -> Diagnostics:
    """Diagnose the Hessian of one fit, at a point that need not be a minimum."""
    problem, estimate, findings = base.evaluator.problem, measurement.dense, measurement.findings
    chart, errors, sizes = problem.chart, estimate.elementwise.elements, np.abs(estimate.matrix)
    relative = (errors / np.maximum(outer(estimate.scale), sizes)).max(axis=2)
    # The scale stands in for a curvature that is lost in noise, which is no excuse for the noise.
    lost = diagonals(errors > _LOST * sizes) & findings.noise_dominated[:, None]
    relative = np.where(lost, 1.0, relative)
    relative = chart.sizes_to_parameters(relative, 1) / chart.sizes_to_parameters(
        np.ones(relative.shape), 1
    )
    symptoms = _function_symptoms(base, findings, False, np.zeros_like(estimate.failed))
    symptoms += _accuracy_symptoms(
        relative[:, chart.movable],
        _to_parameters(estimate.failed, chart),
        accuracy,
        TABLE[measurement.method].remedy,
    )
    return write_diagnostics(symptoms, problem.free_names)[0] + _note_route(base.evaluator)


def write_diagnostics(symptoms: list[Symptom], names: tuple[str, ...]) -> list[Diagnostics]:
    """Write out each fit's diagnostics, the serious ones first."""
    found: list[list[Diagnostic]] = [[] for _ in symptoms[0].parameters]
    present = [symptom for symptom in symptoms if np.count_nonzero(symptom.parameters)]
    for code, flags, explain, serious in sorted(present, key=lambda s: not s.serious):
        for fit in np.flatnonzero(flags.any(axis=1)):
            parameters = tuple(names[i] for i in np.flatnonzero(flags[fit]))
            found[fit].append(
                Diagnostic(code, explain(int(fit), list_names(parameters)), parameters, serious)
            )
    return [tuple(each) for each in found]


def _to_parameters(flags: Array, chart: Chart) -> Array:
    """Map a mask (fits, n) over the coordinates to one over the parameters that can move."""
    return chart.mask_to_parameters(flags)[:, chart.movable]


def _function_symptoms(
    base: BasePoint, findings: Findings, edge_is_serious: bool, pinned: Array
) -> list[Symptom]:
    """Find what can be said of the function at any point, be it a minimum or not."""
    chart = base.evaluator.problem.chart
    every = np.ones((len(findings.no_curvature), len(chart.movable)), dtype=bool)
    single = findings.noise.single | base.evaluator.engine.single_precision
    noise = findings.noise.floor / base.evaluator.problem.scale
    return [
        Symptom(
            "nonsmooth",
            _to_parameters(findings.no_curvature, chart),
            lambda fit, who: (
                f"The function has kinks or jumps at or near this point along {who}, so its "
                "curvature depends on the step. Smooth the term at fault (such as abs, max or a "
                "penalty), hold those parameters with fixed=, or use jaxcov.profile, "
                "jaxcov.posterior or a bootstrap."
            ),
        ),
        edge_symptom(_to_parameters(findings.open_side != 0, chart), pinned, edge_is_serious),
        *noise_symptoms(every & findings.noise.excessive[:, None], single, noise),
        Symptom(
            "autodiff_mismatch",
            every & (findings.mismatch is not None),
            lambda fit, who: (
                f"At this point {findings.mismatch}, so the result is from finite differences of "
                "the values. Look for a singular branch of a where, a norm at zero, or a wrong "
                "derivative rule or grad; or use the default method."
            ),
            False,
        ),
    ]


def edge_symptom(on_edge: Array, pinned: Array, serious: bool = True) -> Symptom:
    return Symptom(
        "at_bound",
        on_edge,
        lambda fit, who: (
            f"A bound, a constraint or the edge of the function's domain is active for {who}. "
            "The curvature is one-sided, and a symmetric interval does not apply. Use "
            "jaxcov.profile or jaxcov.posterior, or hold those parameters with fixed=."
            + (_HELD if pinned[fit].any() else "")
        ),
        serious,
    )


def noise_symptoms(is_noisy: Array, single: Array, noise: Array) -> list[Symptom]:
    """`single` and `noise` have an entry for each fit."""
    return [
        Symptom(
            "low_precision",
            is_noisy & single[:, None],
            lambda fit, who: (
                f"The function is computed in single precision, with noise of {noise[fit]:.0e}, so "
                "wider steps were used. For more digits, remove float32 casts, and pass its data "
                "through args or call jax.config.update('jax_enable_x64', True) before creating "
                "its JAX arrays."
            ),
            False,
        ),
        Symptom(
            "noisy",
            is_noisy & ~single[:, None],
            lambda fit, who: (
                f"The function's values have noise of {noise[fit]:.0e}, far above rounding, so "
                "wider steps were used. For more digits, tighten the tolerance of any solver or "
                "integral inside it, and fix any random numbers."
            ),
            False,
        ),
    ]


def explain_singular(direction: str, who: str) -> str:
    return (
        f"The function is flat, within its error, along {direction}, so the data do not "
        f"determine {who}. Remove a redundant parameter, hold one with fixed=, or add a prior. "
        "propagate() gives the errors of the combinations that are determined."
    )


def _lopsided_symptom(base: BasePoint, findings: Findings, others: list[Symptom]) -> Symptom:
    """Note lopsidedness only in a fit that is otherwise ok, since others have no Gaussian."""
    faulty = np.any([s.parameters.any(axis=1) for s in others if s.serious], axis=0)
    lopsided = np.broadcast_to(findings.lopsided, findings.no_curvature.shape) & ~faulty[:, None]
    return Symptom(
        LOPSIDED,
        _to_parameters(lopsided, base.evaluator.problem.chart),
        lambda fit, who: explain_lopsided(who),
        False,
    )


def explain_lopsided(who: str) -> str:
    return (
        f"The function rises unequally on the two sides of {who}, within two standard errors. "
        "The errors are right for the curvature, but a symmetric interval is a poor summary. "
        "Use jaxcov.profile or jaxcov.posterior."
    )


def _accuracy_symptoms(
    relative: Array, failed: Array, accuracy: Accuracy, remedy: str
) -> list[Symptom]:
    """Judge each parameter's `relative` error (fits, m), which is zero where it has no result."""
    poor = ~(relative <= REPORTABLE)
    short = (relative > accuracy.rtol) & accuracy.requested & ~poor.any(axis=1, keepdims=True)
    return [
        Symptom(
            "inaccurate",
            failed,
            lambda fit, who: (
                f"The function is not finite at any usable step along {who}, so nothing could be "
                "measured. Hold those parameters with fixed=, or remove the constraint on them "
                "by a change of parameters."
            ),
        ),
        Symptom(
            "inaccurate",
            poor & ~failed,
            lambda fit, who: (
                f"The numerical error for {who} may reach {100 * relative[fit].max():.2g}%, too "
                f"much to report. {remedy}"
            ),
        ),
        Symptom(
            "inaccurate",
            short,
            lambda fit, who: (
                f"The error bound for {who} is {relative[fit].max():.0e}, short of rtol="
                f"{accuracy.rtol:g} but small enough to report. {remedy}"
            ),
            False,
        ),
    ]


def _is_still_falling(base: BasePoint, step: Array, length: Array, noise: Array) -> Array:
    """Tell whether three Newton steps still lead downhill, where a parabola would have risen."""
    fit = np.flatnonzero(length**2 > _VISIBLE_FALL * noise)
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


def _minimum_symptoms(base: BasePoint, solution: Solution, inverse: Inverse) -> list[Symptom]:
    """Find what stops the point from being a proper minimum."""
    problem, findings = base.evaluator.problem, solution.findings
    chart, downhill, flat = problem.chart, inverse.downhill, inverse.flat

    def describe(null: NullSpace, fit: int) -> str:
        lengths = chart.sizes_to_parameters(solution.measurement.diagonal[fit] ** -0.5, 0)[
            chart.movable
        ]
        return describe_directions(*null.examples(fit), lengths**-2, problem.free_names)

    step, length = solution.factorisation.newton_step(findings.open_side)
    moves = np.fmax(
        np.abs(chart.moves_to_parameters(step, 1)[:, chart.movable]) / inverse.stderr, 0
    )
    # Parameters that are each near enough can still be far from the minimum jointly.
    jointly = length > noticeable_distance(step.shape[1])
    chief = moves >= _CHIEF * moves.max(axis=1, keepdims=True)
    far = (moves > NOTICEABLE_STEP) | jointly[:, None] & chief
    near = ~far.any(axis=1)
    # On a kink the Newton step runs down one side, which is no sign of a minimum at infinity.
    testable = near & ~findings.no_curvature.any(axis=1)
    falling = _is_still_falling(base, step, np.where(testable, length, 0), findings.noise.floor)
    curvature_drifts = _to_parameters(findings.curvature_drifts, chart) | falling[:, None] & chief
    distance = np.maximum(moves.max(axis=1), length)
    level = flat.involved & ~_to_parameters(findings.no_curvature, chart)

    return [
        Symptom(
            "not_minimum",
            downhill.involved,
            lambda fit, who: (
                f"The function curves downwards along {describe(downhill, fit)}, so "
                f"this is not a minimum and there is no standard error for {who}. Check that fun "
                "is minus the log-likelihood, and optimise again, for example with jaxcov.fit."
            ),
        ),
        Symptom(
            "inaccurate",
            level & findings.noise_dominated[:, None],
            lambda fit, who: (
                f"The function's noise hides its curvature along {describe(flat, fit)}, so there "
                f"is no standard error for {who}. Reduce the noise; if the direction is then "
                "still flat, the data do not determine it."
            ),
        ),
        Symptom(
            "singular",
            level & ~findings.noise_dominated[:, None],
            lambda fit, who: explain_singular(describe(flat, fit), who),
        ),
        Symptom(
            "not_converged",
            far,
            lambda fit, who: (
                f"A Newton step would move {who}, by {distance[fit]:.2g} standard errors in all, "
                "so this is not yet the minimum. Tighten the optimiser's tolerance, or continue "
                "from here with jaxcov.fit."
            ),
        ),
        Symptom(
            "not_converged",
            curvature_drifts & near[:, None],
            lambda fit, who: (
                f"The function is still falling along {who}, and its curvature changes on the way. "
                "The minimum may be at infinity, as with separated data. Continue with jaxcov.fit; "
                "if the estimate keeps growing, add a prior or use jaxcov.profile."
            ),
        ),
    ]


# Flat and downhill directions, written as combinations of named parameters.

_MAX_COMBINATIONS, _MAX_TERMS = 3, 6  # more would not read as a sentence
_MIN_PART = 1e-6  # of the largest term: a smaller one is the error of the direction


def describe_directions(modes: Array, count: int, diagonal: Array, names: tuple[str, ...]) -> str:
    """Put the columns of `modes`, the first of `count` directions, in words such as (a - 0.5 b).

    `diagonal` is the Hessian's, by which components in different units are compared.
    """
    from scipy.linalg import qr

    weight = np.sqrt(diagonal)[:, None]
    # Any basis of the subspace would do. An echelon form has the fewest terms.
    pivots = np.sort(qr((modes * weight).T, pivoting=True, mode="r")[1][: modes.shape[1]])
    modes = (modes @ np.linalg.pinv((modes * weight)[pivots]))[:, :_MAX_COMBINATIONS]
    text = " and ".join(_describe_one(mode, weight[:, 0], names) for mode in modes.T)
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
