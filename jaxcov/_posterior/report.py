"""Builds the result from the weighted draws, and puts what was found about them into words."""

from dataclasses import replace

import numpy as np
from scipy.special import softmax

from jaxcov._covariance.result.diagnostic import Diagnostic, list_names
from jaxcov._covariance.result.factor import CovarianceFactor
from jaxcov._linalg.arrays import Array
from jaxcov._linalg.dense import find_square_root
from jaxcov._plain.thresholds import REPORTABLE
from jaxcov._posterior.modes import Start
from jaxcov._posterior.moments import join_kept_draws
from jaxcov._posterior.proposal.sampler import effective_size
from jaxcov._posterior.reliability import MAX_K, are_reliable
from jaxcov._posterior.result import Batch, Posterior
from jaxcov._posterior.schemes import Sample
from jaxcov._problem.problem import Problem

_MAX_SHOWN = 3  # parameters that say where a mode is

_HEAVY_TAIL = (
    "Far from the mode the posterior falls so slowly that its variance is infinite, or "
    "cannot be estimated by sampling. Report quantiles from interval(), transform the "
    "parameters, or add a prior with lighter tails."
)
_REPARAMETRISE = "Use a non-centred form, integrate some parameters out, or use MCMC."


def report_posterior(sample: Sample, lost: list[int], method: str, rtol: float | None) -> Posterior:
    """`lost` numbers the given points that reached no mode, with `params` as zero."""
    starts, base = sample.starts, sample.starts[0].base
    problem, moments, runs = base.evaluator.problem, sample.combined, sample.runs
    shape, weights = runs[0].proposal.shape, sample.weights
    diagnostics = _diagnose(starts, lost, sample, method, rtol)
    chart, deviation = problem.chart, np.sqrt(moments.variance)

    kept = join_kept_draws(runs)
    factor = shape.factor @ find_square_root(moments.white_cov)
    factored = CovarianceFactor.of_factor(chart.moves_to_parameters(factor, 0))

    def relative(errors: Array) -> Array:
        """Errors in deviations, by parameter. A pivot's is the mean of its coordinates'."""
        return np.nan_to_num(
            chart.sizes_to_parameters(errors * deviation, 0)
            / chart.sizes_to_parameters(deviation, 0),
            posinf=np.inf,
        )

    return Posterior(
        mean=chart.points(shape.centre + moments.mean),
        mean_error=relative(moments.mean_error / deviation)
        * np.linalg.norm(factored.factor, axis=1),
        stderr_rel_error=relative(moments.variance_error / moments.variance / 2),
        log_evidence=float(
            moments.log_mean_weight + shape.log_volume + chart.log_volume - base.value[0]
        ),
        log_evidence_error=moments.log_mean_weight_error + float(np.spacing(np.abs(base.value[0]))),
        ess=effective_size(weights),
        pareto_k=sample.pareto_k,
        draws=None if kept is None else chart.points(kept),
        weights=None if kept is None else weights,
        n_outside=sum(int(np.isinf(run.log_weights).sum()) for run in runs),
        batches=tuple(
            Batch(
                float(run.proposal.tails.nu),
                run.draws,
                own.trace_error,
                effective_size(softmax(run.log_weights)),
            )
            for run, own in zip(runs, sample.estimates)
        ),
        covariance=starts[0].covariance,
        names=problem.names,
        n_evals=int(base.evaluator.n_evals[0]),
        method=method,
        backend=base.evaluator.engine.backend,
        diagnostics=tuple(diagnostics),
        _layout=problem.layout,
        _factored=factored,
    )


def _diagnose(
    starts: list[Start], lost: list[int], sample: Sample, method: str, rtol: float | None
) -> list[Diagnostic]:
    problem = starts[0].base.evaluator.problem
    found = _diagnose_weights(sample, problem, method)
    if method != "baker":
        # A tail that never falls is itself the reason that there is no mode.
        if not sample.doubts.heavy_tail:
            found += _diagnose_starts(starts, covered=not found)
        found += _diagnose_lost_starts(lost, problem) + _describe_modes(starts, sample, problem)
    error = sample.combined.relative_error
    if rtol is not None and not error <= rtol:
        message = (
            f"Sampling stopped at {len(sample.weights):,} draws with an error of "
            f"{error:.1e}, short of rtol={rtol:g}. Raise the cap with draws=."
        )
        found.append(Diagnostic("inaccurate", message, problem.free_names, error > REPORTABLE))
    inherited = starts[0].covariance.diagnostics
    return found + [d for d in inherited if d.code in ("not_robust", "on_cpu")]


def _diagnose_weights(sample: Sample, problem: Problem, method: str) -> list[Diagnostic]:
    weights, k, doubts, names = sample.weights, sample.pareto_k, sample.doubts, problem.free_names
    if not are_reliable(weights, k):
        remedy = (
            "Use the default method, which adapts its proposal."
            if method == "baker"
            else "Take more draws, transform skewed parameters (such as scales to logarithms), "
            "add a proper prior, or use MCMC."
        )
        message = (
            f"A few draws carry the result: Pareto k is {k:.2f} (the limit is {MAX_K}) and the "
            f"effective sample size {effective_size(weights):,.0f} of {len(weights):,}. The "
            f"posterior is far from Gaussian, or its tails are heavy, perhaps with no finite "
            f"variance. {remedy}"
        )
    elif doubts.heavy_tail:
        message = _HEAVY_TAIL
    elif doubts.missed_in_range:
        names = _names_of(doubts.missed_in_range, problem)
        message = (
            f"Between the bounds of {list_names(names)} there is mass where no draw goes, on a "
            f"plateau or in further modes: at least {100 * doubts.missed_mass:.2g}% of it, which "
            f"is enough to bias the moments. Narrow the bounds, add a prior, or give the modes "
            f"as starts."
        )
    elif doubts.missed_along:
        names = _names_of(doubts.missed_along, problem)
        message = (
            f"A grid along {list_names(names)} found about {doubts.missed_mass:.2%} of the mass "
            f"where no draw goes, which is enough to bias the moments. {_REPARAMETRISE}"
        )
    elif doubts.unexplored:
        names = _names_of(doubts.unexplored, problem)
        message = (
            f"The shape of the posterior changes strongly along {list_names(names)}, and could "
            f"not be followed there, so the draws may have missed mass. {_REPARAMETRISE}"
        )
    else:
        return []
    return [Diagnostic("unreliable_weights", message, names)]


def _names_of(coordinates: frozenset[int], problem: Problem) -> tuple[str, ...]:
    return tuple(problem.names[problem.free[i]] for i in sorted(coordinates))


def _diagnose_starts(starts: list[Start], covered: bool) -> list[Diagnostic]:
    outcome = (
        "The draws cover the mass all the same, but the mode and Hessian errors shown, and "
        "result.covariance, describe only that point."
        if covered
        else "The draws were not shown to cover the mass. If there is a mode, start from "
        "jaxcov.fit's result. If there is none, as in a centred hierarchical model, start in the "
        "bulk, and not where an optimiser ends."
    )
    return [
        replace(
            finding,
            message=f"Sampling started from a point that is not a mode in "
            f"{list_names(finding.parameters)}. {outcome}",
            serious=not covered,
        )
        for start in starts
        for finding in start.covariance.diagnostics
        if finding.code in ("not_converged", "not_minimum")
    ]


def _diagnose_lost_starts(lost: list[int], problem: Problem) -> list[Diagnostic]:
    if not lost:
        return []
    points = list_names([f"starts[{number - 1}]" if number else "params" for number in lost])
    message = (
        f"No mode was reached from {points}, so mass near there may be left out. Try a point "
        f"nearer to a mode. For a model that has none, such as a funnel, leave out starts."
    )
    return [Diagnostic("not_converged", message, problem.free_names)]


def _describe_modes(starts: list[Start], sample: Sample, problem: Problem) -> list[Diagnostic]:
    if len(starts) == 1:
        return []
    modes = np.array([start.base.origin[0] for start in starts])
    apart = np.ptp(modes, axis=0) / np.mean([start.laplace.deviation for start in starts], axis=0)
    telling = frozenset(np.argsort(-apart, kind="stable")[:_MAX_SHOWN].tolist())
    names, shown = _names_of(telling, problem), problem.free[sorted(telling)]

    def place(start: Start) -> str:
        return ", ".join(f"{n} = {v:.4g}" for n, v in zip(names, start.covariance.params[shown]))

    shares = "; ".join(
        f"{share:#.3g} at {place(start)}" for share, start in zip(sample.shares, starts)
    )
    message = (
        f"The posterior has {len(starts)} modes, with these shares of the mass: {shares}. The "
        f"moments and the evidence are over all of them, so the mean may lie between modes."
    )
    return [Diagnostic("multimodal", message, names, serious=False)]
