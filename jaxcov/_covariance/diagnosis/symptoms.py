"""Turns findings into diagnostics: a cause, the parameters concerned, and a remedy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxcov._covariance.diagnosis.directions import in_words
from jaxcov._covariance.diagnosis.lifting import concerned, over_parameters
from jaxcov._covariance.factorisation.convergence import newton_step, still_falling
from jaxcov._covariance.measurement import REPORTABLE, Findings
from jaxcov._covariance.result.diagnostic import LOPSIDED, Diagnostic, listed
from jaxcov._covariance.solution import Accuracy, Solution
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._linalg.arrays import Array

_NOTICEABLE_STEP = 0.1  # standard errors: a smaller one changes no conclusion
_JOINT_STEP = 0.3  # the same for the whole step, with up to `_MANY` parameters
_MANY = 100  # with more, the whole step grows as the root of their number
_CHIEF = 0.5  # of the largest move: the parameters that a joint step is laid to
_HELD = (
    " The function does not curve upwards across the edge, so the other errors are with the "
    "point held on it."
)


class Symptom(NamedTuple):
    """`parameters` flags, for each fit, those that can move. `explain` gets a fit and names."""

    code: str
    parameters: Array
    explain: Callable[[int, str], str]
    serious: bool = True


class Null(NamedTuple):
    """Flat or downhill directions: the parameters in them, and for a fit, their description."""

    involved: Array
    words: Callable[[int], str]


def diagnostics(symptoms: list[Symptom], names: tuple[str, ...]) -> list[tuple[Diagnostic, ...]]:
    """Each fit's diagnostics, the serious ones first."""
    found: list[list[Diagnostic]] = [[] for _ in symptoms[0].parameters]
    for code, flags, explain, serious in sorted(symptoms, key=lambda s: not s.serious):
        for fit in np.flatnonzero(flags.any(axis=1)):
            parameters = tuple(names[i] for i in np.flatnonzero(flags[fit]))
            found[fit].append(
                Diagnostic(code, explain(int(fit), listed(parameters)), parameters, serious)
            )
    return [tuple(each) for each in found]


def function_symptoms(
    base: BasePoint, findings: Findings, edge_is_serious: bool, held: Array | None = None
) -> list[Symptom]:
    """What holds of the function at any point, minimum or not. Some coordinates may be `held`."""
    chart = base.evaluator.problem.chart
    every = np.ones((len(findings.rough), len(chart.movable)), dtype=bool)
    single = findings.noise.single | base.evaluator.engine.single_precision
    noise = findings.noise.floor / base.evaluator.problem.scale
    return [
        Symptom(
            "nonsmooth",
            concerned(findings.rough, chart),
            lambda fit, who: (
                f"The function has kinks or jumps at or near this point along {who}, so its "
                "curvature depends on the step. Smooth the term at fault (such as abs, max or a "
                "penalty), hold those parameters with fixed=, or use jaxcov.profile, "
                "jaxcov.posterior or a bootstrap."
            ),
        ),
        Symptom(
            "at_bound",
            concerned(findings.open_side != 0, chart),
            lambda fit, who: (
                f"A bound, a constraint or the edge of the function's domain is active for {who}. "
                "The curvature is one-sided, and a symmetric interval does not apply. Use "
                "jaxcov.profile or jaxcov.posterior, or hold those parameters with fixed=."
                + _HELD
                * (held is not None and bool(held[fit].any()))
            ),
            edge_is_serious,
        ),
        Symptom(
            "low_precision",
            every & (findings.noise.excessive & single)[:, None],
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
            every & (findings.noise.excessive & ~single)[:, None],
            lambda fit, who: (
                f"The function's values have noise of {noise[fit]:.0e}, far above rounding, so "
                "wider steps were used. For more digits, tighten the tolerance of any solver or "
                "integral inside it, and fix any random numbers."
            ),
            False,
        ),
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


def lopsided_symptom(base: BasePoint, findings: Findings, others: list[Symptom]) -> Symptom:
    """Only of a fit that is otherwise ok: elsewhere there is no Gaussian to speak of."""
    faulty = np.any([s.parameters.any(axis=1) for s in others if s.serious], axis=0)
    lopsided = np.broadcast_to(findings.lopsided, findings.rough.shape) & ~faulty[:, None]
    return Symptom(
        LOPSIDED,
        concerned(lopsided, base.evaluator.problem.chart),
        lambda fit, who: (
            f"The function rises unequally on the two sides of {who}, within two standard errors. "
            "The errors are right for the curvature, but a symmetric interval is a poor summary. "
            "Use jaxcov.profile or jaxcov.posterior."
        ),
        False,
    )


def accuracy_symptoms(
    relative: Array, failed: Array, accuracy: Accuracy, method: str
) -> list[Symptom]:
    """`relative` is each parameter's error, zero where it has no result."""
    remedy = (
        "Reduce the noise in the function, or centre and rescale strongly correlated covariates."
        if method == "adaptive"
        else "Use the default method, which measures again where the error is."
    )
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


def minimum_symptoms(base: BasePoint, solution: Solution) -> list[Symptom]:
    """What stops the point from being a proper minimum."""
    problem, findings = base.evaluator.problem, solution.findings
    chart, names = problem.chart, problem.free_names
    spectrum = over_parameters(solution.spectrum, chart)
    step, length = newton_step(solution.spectrum, findings.open_side)
    shift = chart.lifted(step, 1)[:, chart.movable]
    moves = np.nan_to_num(np.abs(shift) / np.linalg.norm(spectrum.factor, axis=2))

    def null(which: Array) -> Null:
        def words(fit: int) -> str:
            lengths = chart.lifted_size(solution.stiffness[fit] ** -0.5, 0)[chart.movable]
            return in_words(spectrum, which, lengths**-2, fit, names)

        return Null(spectrum.involved(which), words)

    downhill, flat = null(spectrum.negative), null(spectrum.flat)
    return improper_symptoms(base, findings, downhill, flat, step, length, moves)


def improper_symptoms(
    base: BasePoint,
    findings: Findings,
    downhill: Null,
    flat: Null,
    step: Array,
    length: Array,
    moves: Array,
) -> list[Symptom]:
    """Newton's `step` has this `length` in standard errors, and `moves` each parameter so many."""
    chart = base.evaluator.problem.chart
    # Parameters that are each near enough can still be far from the minimum jointly.
    jointly = length > _JOINT_STEP * np.sqrt(max(1, step.shape[1] / _MANY))
    chief = moves >= _CHIEF * moves.max(axis=1, keepdims=True)
    far = (moves > _NOTICEABLE_STEP) | jointly[:, None] & chief
    near = ~far.any(axis=1)
    falling = still_falling(base, step, np.where(near, length, 0), findings.noise.floor)
    unsettled = concerned(findings.unsettled, chart) | falling[:, None] & chief
    distance = np.maximum(moves.max(axis=1), length)

    return [
        Symptom(
            "not_minimum",
            downhill.involved,
            lambda fit, who: (
                f"The function curves downwards along {downhill.words(fit)}, so "
                f"this is not a minimum and there is no standard error for {who}. Check that fun "
                "is minus the log-likelihood, and optimise again, for example with jaxcov.fit."
            ),
        ),
        Symptom(
            "singular",
            flat.involved & ~concerned(findings.rough, chart),
            lambda fit, who: (
                f"The function is flat, within its error, along {flat.words(fit)}"
                f", so the data do not determine {who}. Remove a redundant parameter, hold one "
                "with fixed=, or add a prior. propagate() gives the errors of the combinations "
                "that are determined."
            ),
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
            unsettled & near[:, None],
            lambda fit, who: (
                f"The function is still falling along {who}, and its curvature changes on the way. "
                "The minimum may be at infinity, as with separated data. Continue with jaxcov.fit; "
                "if the estimate keeps growing, add a prior or use jaxcov.profile."
            ),
        ),
    ]
