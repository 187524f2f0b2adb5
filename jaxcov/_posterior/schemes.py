"""The two schemes of importance sampling: the default, and that of Baker's paper."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxcov._covariance.result.base import Diagnostic, list_names
from jaxcov._covariance.result.factor import CovarianceFactor
from jaxcov._linalg.arrays import Array
from jaxcov._linalg.dense import find_square_root
from jaxcov._posterior.modes import Start, divide_by_laplace, divide_by_proposals
from jaxcov._posterior.moments import (
    CLEAR_K,
    MAX_K,
    ControlVariate,
    Doubts,
    Moments,
    Run,
    add_parts,
    are_reliable,
    average_estimates,
    estimate_moments,
    has_heavy_tail,
    is_imprecise,
    is_marginal,
    join_kept_draws,
    pareto_k,
)
from jaxcov._posterior.proposal.adaptation import pilot_draws
from jaxcov._posterior.proposal.device import choose_place
from jaxcov._posterior.proposal.distributions import LogDensity, SkewedT, Tails
from jaxcov._posterior.proposal.sampler import (
    HOST,
    GaussianControl,
    LogPosterior,
    ProposalControl,
    effective_size,
    random_stream,
    sobol_stream,
)
from jaxcov._posterior.ranges import Reached, search_ranges
from jaxcov._posterior.result import Batch, Posterior
from jaxcov._posterior.transport.search import Choice, Search
from jaxcov._problem.problem import Problem
from jaxcov._thresholds import REPORTABLE

_REPLICATES = 32  # their spread then gives an error good to an eighth
MIN_DRAWS = 2 * _REPLICATES  # of a run: an antithetic pair for each replicate

_MIN_GRID_CALLS = 2**18  # that a grid may take: enough for two leaders of sixty dense followers
_GRID_CALLS_PER_DRAW = 8  # so that a user who can afford more draws also gets larger grids
_MAX_GRID_CALLS = 2**22  # with an rtol, the draws are only a cap
_USUAL_ROUNDS = 4  # of adaptation, in the forecast of whether compiling will pay
_EVEN_SHARE = 0.25  # of the draws, spread evenly over the modes, since a small one can be far off
_FIRST_DRAWS = 2**12  # when sampling to an accuracy; fewer would misjudge the error
_MAX_UNASKED_DRAWS = 2**16  # taken only because the answer is imprecise or its verdict marginal

_BAKER_BATCHES = 10  # as in the paper
_BAKER_FIRST_NU = 6  # the control variate has no finite variance at 4
_BAKER_BATCH_DRAWS = 2**12  # when sampling to an accuracy, as for the default


class Plan(NamedTuple):
    """Take `draws`, or with an `rtol` as many as it needs, and never more than `cap`."""

    draws: int
    cap: int
    rtol: float | None
    max_kept: int  # the draws that fit in memory
    generator: np.random.Generator


@dataclass(frozen=True)
class Sample:
    """The runs made, each with its own estimate and its share in the `combined` one.

    That is in the units of the first run, and relative to the value at the first start.
    """

    starts: list[Start]
    runs: list[Run]
    estimates: list[Moments]
    shares: Array
    combined: Moments
    doubts: Doubts

    @cached_property
    def weights(self) -> Array:
        parts = [share * softmax(run.log_weights) for run, share in zip(self.runs, self.shares)]
        return np.concatenate(parts)

    @cached_property
    def pareto_k(self) -> float:
        return pareto_k(self.weights, np.concatenate([run.extents for run in self.runs]))

    @property
    def reached(self) -> Reached:
        shape, draws = self.runs[0].proposal.shape, np.array([run.draws for run in self.runs])

        def log_density(x: Array) -> Array:
            each = [run.proposal.log_density(x) for run in self.runs]
            return logsumexp(each, axis=0, b=draws[:, None] / draws.sum())

        return Reached(
            log_evidence=self.combined.log_mean_weight + shape.log_volume,
            mean=shape.centre + self.combined.mean,
            deviation=np.sqrt(self.combined.variance),
            draws=int(draws.sum()),
            log_density=log_density,
        )


def sample_adaptively(starts: list[Start], plan: Plan) -> Sample:
    """Sample from the modes given, and again if the bounded ranges hold others that were missed."""
    sample = _sample_modes(starts, plan)
    missed, paths = search_ranges(starts, sample.reached, plan.draws // MIN_DRAWS)
    if missed:
        del sample  # its draws may fill the memory allowed
        sample = _sample_modes(starts + missed, plan)
    doubts = sample.doubts.with_ranges(paths, sample.reached)
    return replace(sample, combined=doubts.widen_errors(sample.combined), doubts=doubts)


def _sample_modes(starts: list[Start], plan: Plan) -> Sample:
    """Search for a proposal for each mode, and sample from them.

    The first sample stands if its weights are clearly sound, or if the posterior's own tail is at
    fault. Otherwise it is discarded, and a second from more cautious proposals decides.
    """
    base, generator = starts[0].base, plan.generator
    max_calls = int(np.clip(_GRID_CALLS_PER_DRAW * plan.draws, _MIN_GRID_CALLS, _MAX_GRID_CALLS))
    total = _forecast_pilots(starts) + _first_draws(starts, plan)
    place = choose_place(base, pilot_draws(base.origin.shape[1]) // 2, total)
    parts = divide_by_laplace(LogPosterior(base), starts)
    searches = [Search.run(place, *own, max_calls, generator) for own in zip(parts, starts)]
    choices = [search.first_choice() for search in searches]
    doubts = Doubts.before_sampling(parts, choices)
    sample = _sample_choices(starts, choices, doubts, plan, is_last=False)
    if sample.pareto_k <= CLEAR_K or doubts.heavy_tail:
        return sample
    del sample  # its draws may fill the memory allowed
    choices = [search.second_choice() for search in searches]
    return _sample_choices(starts, choices, doubts, plan, is_last=True)


def _forecast_pilots(starts: list[Start]) -> int:
    return _USUAL_ROUNDS * pilot_draws(len(starts[0].laplace.centre)) * len(starts)


def _first_draws(starts: list[Start], plan: Plan) -> int:
    return plan.draws if plan.rtol is None else min(_FIRST_DRAWS * len(starts), plan.draws)


def _sample_choices(
    starts: list[Start], choices: list[Choice], doubts: Doubts, plan: Plan, is_last: bool
) -> Sample:
    """Make a run for each mode, and double them all while more draws are wanted."""
    base, first = starts[0].base, _first_draws(starts, plan)
    log_evidences = [choice.log_evidence for choice in choices]
    proposals = [choice.proposal for choice in choices]
    parts = divide_by_proposals(LogPosterior(base), proposals, log_evidences)
    allotted = _allot_draws(first, log_evidences)
    counts = [_sobol_counts(own) for own in allotted]
    runs = [
        _open_run(part, choice, start, len(own), plan.max_kept * sum(own) // first, plan.generator)
        for part, choice, start, own in zip(parts, choices, starts, counts)
    ]
    draws = first
    while True:
        for run, own in zip(runs, counts):
            place = choose_place(base, sum(own), _forecast_pilots(starts) + draws)
            run.extend(place if isinstance(run.proposal, SkewedT) else HOST, own)
        estimates = [_estimate_run(run, choice) for run, choice in zip(runs, choices)]
        combined, shares = add_parts(estimates, [proposal.shape for proposal in proposals])
        sample = Sample(starts, runs, estimates, shares, combined, doubts)
        if draws >= plan.cap or not _wants_more(sample, draws, plan.rtol, is_last):
            break
        more = min(draws, plan.cap - draws)
        extra = np.diff(np.cumsum([0, *allotted]) * more // first)
        counts = [_share_out(int(own), len(run.streams)) for own, run in zip(extra, runs)]
        draws += more
    counted = [run.draws for run in runs]
    return replace(sample, doubts=doubts.with_missed_mass(choices, counted, shares))


def _wants_more(sample: Sample, draws: int, rtol: float | None, is_last: bool) -> bool:
    """Whether the error is too large, or the verdict on the last sample could go either way."""
    error = sample.combined.relative_error
    if rtol is not None and not error <= rtol:
        return True
    if draws >= _MAX_UNASKED_DRAWS:
        return False
    return is_imprecise(sample.pareto_k, error) or (is_last and is_marginal(sample.pareto_k))


def _open_run(
    density: LogDensity,
    choice: Choice,
    start: Start,
    replicates: int,
    max_kept: int,
    generator: np.random.Generator,
) -> Run:
    shape = choice.proposal.shape
    control = None if choice.control is None else GaussianControl.of(choice.control, shape)
    streams = [sobol_stream(len(shape.centre), generator) for _ in range(replicates)]
    return Run(density, choice.proposal, control, streams, start.base.origin[0], max_kept)


def _estimate_run(run: Run, choice: Choice) -> Moments:
    shape, control = run.proposal.shape, None
    if choice.control is not None:
        root = shape.whiten(choice.control.factor)
        mean = shape.whiten(choice.control.centre - shape.centre)
        control = ControlVariate(run.control_sums, mean, root @ root.T)
    return estimate_moments(run.sums, run.counts, control, shape.factor)


def _allot_draws(draws: int, log_evidences: list[float]) -> list[int]:
    """Divide the draws among the modes, mostly by their mass."""
    modes = len(log_evidences)
    shares = (1 - _EVEN_SHARE) * softmax(np.maximum(log_evidences, -1e300)) + _EVEN_SHARE / modes
    counts = MIN_DRAWS * (1 + np.floor(shares * (draws // MIN_DRAWS - modes)).astype(int))
    counts[shares.argmax()] += draws - counts.sum()
    return counts.tolist()


def sample_as_baker(starts: list[Start], plan: Plan) -> Sample:
    """Draw batches from a t at the mode, and combine them by inverse variance."""
    base, laplace = starts[0].base, starts[0].laplace
    size, density = len(laplace.centre), LogPosterior(base)
    batches = _BAKER_BATCHES if plan.rtol is None else -(-plan.draws // _BAKER_BATCH_DRAWS)
    streams = [random_stream(size, plan.generator)] * _REPLICATES
    runs: list[Run] = []
    estimates: list[Moments] = []
    for count in _share_out(plan.draws, min(batches, max(plan.draws // MIN_DRAWS, 1))):
        nu, drawn = _next_nu(runs, estimates), sum(run.draws for run in runs)
        proposal, max_kept = SkewedT.of(laplace, Tails(nu)), plan.max_kept - drawn
        run = Run(density, proposal, ProposalControl(), streams, base.origin[0], max_kept)
        total = plan.draws if plan.rtol is None else drawn + count
        run.extend(choose_place(base, count, total), _share_out(count, _REPLICATES))
        # The paper's V - (nu - 2)/nu mean(YY') is the t distribution's own moments as a control.
        white_cov = np.eye(size) * nu / (nu - 2)
        control = ControlVariate(run.control_sums, np.zeros(size), white_cov, (nu - 2) / nu)
        runs.append(run)
        estimates.append(estimate_moments(run.sums, run.counts, control, laplace.factor))
        shares = _inverse_variance_shares(runs, estimates)
        combined = average_estimates(estimates, shares)
        if plan.rtol is not None and combined.relative_error <= plan.rtol:
            break
    doubts = Doubts(has_heavy_tail(density, base.origin[0], 0.0, laplace.factor))
    return Sample(starts, runs, estimates, shares, combined, doubts)


def _next_nu(runs: list[Run], estimates: list[Moments]) -> float:
    """nu grows by sqrt 2 while the error of the trace falls, and then goes back a step for good."""
    for run, earlier, later in zip(runs, estimates, estimates[1:]):
        if not later.trace_error < earlier.trace_error:
            return run.proposal.tails.nu
    return float(round(runs[-1].proposal.tails.nu * np.sqrt(2)) if runs else _BAKER_FIRST_NU)


def _inverse_variance_shares(runs: list[Run], estimates: list[Moments]) -> Array:
    """Batches of one nu pool their variances, lest those that missed a large weight be favoured."""
    variances = np.array([moments.trace_error**2 for moments in estimates]).clip(1e-100, 1e100)
    group = np.unique([run.proposal.tails.nu for run in runs], return_inverse=True)[1]
    pooled = np.bincount(group, np.nan_to_num(variances, nan=1e100)) / np.bincount(group)
    precision = 1 / pooled[group]
    return precision / precision.sum()


def _sobol_counts(draws: int) -> list[int]:
    """Between 32 and 64 replicates whose lengths, but for the last, are a power of two."""
    length = 2 ** int(np.log2(draws / _REPLICATES))
    return [min(length, draws - start) for start in range(0, draws, length)]


def _share_out(draws: int, parts: int) -> list[int]:
    """Nearly equal counts that keep antithetic pairs together."""
    pairs, odd = divmod(draws, 2)
    counts = [2 * (pairs // parts + (part < pairs % parts)) for part in range(parts)]
    counts[-1] += odd
    return counts


# The result from the weighted draws, with what was found about them put into words.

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
        _layout=problem.provenance.layout,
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
