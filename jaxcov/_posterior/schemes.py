"""The two schemes of importance sampling: the default, and that of Baker's paper."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxcov._covariance.result.base import Diagnostic, list_names
from jaxcov._covariance.result.factor import CovarianceFactor
from jaxcov._linalg.arrays import Array, find_qr_triangle
from jaxcov._posterior.modes import Reached, Start, divide, divide_by_laplace, search_ranges
from jaxcov._posterior.moments import (
    MAX_K,
    USUAL_DRAWS,
    Doubts,
    Moments,
    add_parts,
    are_reliable,
    average_estimates,
    estimate_moments,
    has_heavy_tail,
    pareto_k,
)
from jaxcov._posterior.proposal import LOG_ZERO, SkewedT, Tails
from jaxcov._posterior.result import Batch, Posterior
from jaxcov._posterior.sampler import (
    HOST,
    REPLICATES,
    Control,
    LogPosterior,
    Run,
    choose_place,
    effective_size,
    random_stream,
    sobol_stream,
)
from jaxcov._posterior.search import FIRST_ROUNDS, Search, pilot_draws
from jaxcov._problem.problem import Problem
from jaxcov._thresholds import REPORTABLE

MIN_DRAWS = 2 * REPLICATES  # of a run: an antithetic pair for each replicate
MAX_DRAWS = 2**22  # ends a run whose rtol is out of reach

_FIRST_DRAWS = 2**12  # of a run when sampling to an accuracy; fewer would misjudge the error
_GRID_CALLS_PER_DRAW = 8  # with the usual draws, enough for two leaders of sixty dense followers
_EVEN_SHARE = 0.25  # of the draws, spread evenly over the modes, since a small one can be far off
_CLEAR_K, _HOPELESS_K = 0.55, 0.95  # between them, another seed could well give the other verdict
_MAX_ERROR = 0.015  # of a deviation: three such errors approach 5%

_BAKER_BATCHES = 10  # as in the paper
_BAKER_FIRST_NU = 6  # the control variate has no finite variance at 4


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

    Its evidence is that of the density whose value is one at the first start.
    """

    starts: list[Start]
    runs: list[Run]
    estimates: list[Moments]
    combined: Moments
    shares: Array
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
        return Reached(self.runs, self.combined)


def sample_adaptively(starts: list[Start], plan: Plan) -> Sample:
    """Sample from the modes given, and again if the bounded ranges hold others that were missed."""
    sample = _sample_modes(starts, plan)
    missed, paths = search_ranges(starts, sample.reached, plan.draws // MIN_DRAWS)
    if missed:
        del sample  # its draws may fill the memory allowed
        sample = _sample_modes(starts + missed, plan)
    doubts = sample.doubts._replace(in_ranges=[sample.reached.missed(path) for path in paths])
    return replace(sample, combined=sample.combined.widened(doubts), doubts=doubts)


def _sample_modes(starts: list[Start], plan: Plan) -> Sample:
    """Search for a proposal for each mode, and sample from them.

    The first sample stands if its weights are clearly sound, or if the posterior's own tail is at
    fault. Otherwise it is discarded, and a second from more cautious proposals decides.
    """
    base, size = starts[0].base, len(starts[0].laplace.centre)
    max_calls = min(_GRID_CALLS_PER_DRAW * max(plan.draws, USUAL_DRAWS), MAX_DRAWS)
    first = plan.draws if plan.rtol is None else min(_FIRST_DRAWS * len(starts), plan.draws)
    pilots = FIRST_ROUNDS * pilot_draws(size) * len(starts)  # a forecast, for the choice of place
    place = choose_place(base, pilot_draws(size) // 2, pilots + first)
    parts = divide_by_laplace(LogPosterior(base), starts)
    searches = [Search(place, *own, max_calls, plan.generator) for own in zip(parts, starts)]
    unexplored = [i for search in searches for i in search.unexplored]
    doubts = Doubts(any(search.has_heavy_tail() for search in searches), unexplored)

    def take_sample(is_last: bool) -> Sample:
        """Make a run for each mode, and double them all while more draws are wanted."""
        allotted = _allot_draws(first, [search.log_evidence for search in searches])
        counts, draws = [_sobol_counts(own) for own in allotted], first
        runs = _open_runs(searches, counts, plan)
        while True:
            for run, own in zip(runs, counts):
                is_plain = isinstance(run.proposal, SkewedT)
                run.extend(choose_place(base, sum(own), pilots + draws) if is_plain else HOST, own)
            estimates = list(map(estimate_moments, runs))
            sample = Sample(starts, runs, estimates, *add_parts(estimates), doubts)
            if draws >= plan.cap or not _wants_more(sample, draws, plan.rtol, is_last):
                return sample
            more = min(draws, plan.cap - draws)
            extra = np.diff(np.cumsum([0, *allotted]) * more // first)
            counts = [_share_out(int(own), len(run.streams)) for own, run in zip(extra, runs)]
            draws += more

    sample = take_sample(is_last=False)
    if not (sample.pareto_k <= _CLEAR_K or doubts.heavy_tail):
        del sample  # its draws may fill the memory allowed
        for search in searches:
            search.be_cautious()
        sample = take_sample(is_last=True)
    each = zip(searches, sample.runs, sample.shares)
    missed = [own for search, run, share in each for own in search.find_missed(run.draws, share)]
    return replace(sample, doubts=doubts._replace(on_grids=missed))


def _open_runs(searches: list[Search], counts: list[list[int]], plan: Plan) -> list[Run]:
    """A run of each mode's part of the posterior, for replicates that begin with these counts."""
    base, proposals = searches[0].start.base, [search.proposal for search in searches]
    parts = divide(LogPosterior(base), proposals, [search.log_evidence for search in searches])
    runs = []
    for part, search, own in zip(parts, searches, counts):
        streams = [sobol_stream(base.origin.shape[1], plan.generator) for _ in own]
        max_kept = plan.max_kept * sum(own) // sum(map(sum, counts))
        runs.append(Run(part, search.proposal, search.choose_control(), streams, max_kept))
    return runs


def _wants_more(sample: Sample, draws: int, rtol: float | None, is_last: bool) -> bool:
    """Whether the error is too large, or the verdict on the last sample could go either way."""
    error = sample.combined.relative_error
    if rtol is not None and not error <= rtol:
        return True
    if draws >= 2 * USUAL_DRAWS:
        return False
    k = sample.pareto_k
    return (k <= MAX_K and error > _MAX_ERROR) or (is_last and _CLEAR_K < k < _HOPELESS_K)


def _allot_draws(draws: int, log_evidences: list[float]) -> list[int]:
    """Divide the draws among the modes, mostly by their mass."""
    modes = len(log_evidences)
    shares = (1 - _EVEN_SHARE) * softmax(np.maximum(log_evidences, LOG_ZERO)) + _EVEN_SHARE / modes
    counts = MIN_DRAWS * (1 + np.floor(shares * (draws // MIN_DRAWS - modes)).astype(int))
    counts[shares.argmax()] += draws - counts.sum()
    return counts.tolist()


def sample_as_baker(starts: list[Start], plan: Plan) -> Sample:
    """Draw batches from a t at the mode, and combine them by inverse variance."""
    base, laplace = starts[0].base, starts[0].laplace
    size, density = len(laplace.centre), LogPosterior(base)
    batches = _BAKER_BATCHES if plan.rtol is None else -(-plan.draws // _FIRST_DRAWS)
    streams = [random_stream(size, plan.generator)] * REPLICATES
    runs: list[Run] = []
    estimates: list[Moments] = []
    for count in _share_out(plan.draws, min(batches, max(plan.draws // MIN_DRAWS, 1))):
        nu, drawn = _next_nu(runs, estimates), sum(run.draws for run in runs)
        # The paper's V - (nu - 2)/nu mean(YY') is the t distribution's own moments as a control.
        root = np.eye(size) * np.sqrt(nu / (nu - 2))
        control = Control(np.zeros(size), root, None, coefficient=(nu - 2) / nu)
        proposal = SkewedT.symmetric(laplace, Tails(nu))
        run = Run(density, proposal, control, streams, plan.max_kept - drawn)
        total = plan.draws if plan.rtol is None else drawn + count
        run.extend(choose_place(base, count, total), _share_out(count, REPLICATES))
        runs.append(run)
        estimates.append(estimate_moments(run))
        shares = _inverse_variance_shares(runs, estimates)
        combined = average_estimates(estimates, shares)
        if plan.rtol is not None and combined.relative_error <= plan.rtol:
            break
    doubts = Doubts(has_heavy_tail(density, laplace.centre, 0.0, laplace.factor))
    return Sample(starts, runs, estimates, combined, shares, doubts)


def _next_nu(runs: list[Run], estimates: list[Moments]) -> float:
    """nu grows by sqrt 2 while the error of the trace falls, and then goes back a step for good."""
    nus = [run.proposal.plain.tails.nu for run in runs]
    for nu, earlier, later in zip(nus, estimates, estimates[1:]):
        if not later.trace_error < earlier.trace_error:
            return nu
    return float(round(nus[-1] * np.sqrt(2)) if nus else _BAKER_FIRST_NU)


def _inverse_variance_shares(runs: list[Run], estimates: list[Moments]) -> Array:
    """Batches of one nu pool their variances, lest those that missed a large weight be favoured."""
    variances = np.array([moments.trace_error**2 for moments in estimates]).clip(1e-100, 1e100)
    group = np.unique([run.proposal.plain.tails.nu for run in runs], return_inverse=True)[1]
    pooled = np.bincount(group, np.nan_to_num(variances, nan=1e100)) / np.bincount(group)
    precision = 1 / pooled[group]
    return precision / precision.sum()


def _sobol_counts(draws: int) -> list[int]:
    """Between 32 and 64 replicates whose lengths, but for the last, are a power of two."""
    length = 2 ** int(np.log2(draws / REPLICATES))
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
    base, moments, runs = sample.starts[0].base, sample.combined, sample.runs
    problem, chart = base.evaluator.problem, base.evaluator.problem.chart
    factor = chart.moves_to_parameters(find_qr_triangle(moments.factor.T).T, 0)
    deviation, draws = np.sqrt(moments.variance), None
    if all(run.kept is not None for run in runs):
        draws = np.concatenate([block for run in runs for block in run.kept or ()])
        parts = np.split(draws, np.cumsum([run.draws for run in runs]))
        for part, run, start in zip(parts, runs, cycle(sample.starts)):
            part[np.isinf(run.log_weights)] = start.base.origin[0]  # a point of the domain

    def relative(errors: Array) -> Array:
        """Errors in deviations, by parameter. A pivot's is the mean of its coordinates'."""
        absolute = chart.sizes_to_parameters(errors * deviation, 0)
        return np.nan_to_num(absolute / chart.sizes_to_parameters(deviation, 0), posinf=np.inf)

    return Posterior(
        mean=chart.points(moments.mean),
        mean_error=relative(moments.mean_error / deviation) * np.linalg.norm(factor, axis=1),
        stderr_rel_error=relative(moments.variance_error / moments.variance / 2),
        log_evidence=float(moments.log_evidence + chart.log_volume - base.value[0]),
        log_evidence_error=moments.log_evidence_error + float(np.spacing(np.abs(base.value[0]))),
        ess=effective_size(sample.weights),
        pareto_k=sample.pareto_k,
        draws=None if draws is None else chart.points(draws),
        weights=None if draws is None else sample.weights,
        n_outside=sum(int(np.isinf(run.log_weights).sum()) for run in runs),
        batches=tuple(map(_describe_batch, runs, sample.estimates)),
        covariance=sample.starts[0].covariance,
        names=problem.names,
        n_evals=int(base.evaluator.budget.n_evals[0]),
        method=method,
        backend=base.evaluator.engine.backend,
        diagnostics=tuple(_diagnose(sample, lost, method, rtol)),
        _layout=problem.provenance.layout,
        _factored=CovarianceFactor.of_factor(factor),
    )


def _describe_batch(run: Run, estimate: Moments) -> Batch:
    nu, weights = float(run.proposal.plain.tails.nu), softmax(run.log_weights)
    return Batch(nu, run.draws, estimate.trace_error, effective_size(weights))


def _diagnose(sample: Sample, lost: list[int], method: str, rtol: float | None) -> list[Diagnostic]:
    starts, problem = sample.starts, sample.starts[0].base.evaluator.problem
    found = _diagnose_weights(sample, problem, method)
    if method != "baker":
        # A tail that never falls is itself the reason that there is no mode.
        if not sample.doubts.heavy_tail:
            found += _diagnose_starts(starts, covered=not found)
        if lost:
            points = list_names([f"starts[{i - 1}]" if i else "params" for i in lost])
            message = (
                f"No mode was reached from {points}, so mass near there may be left out. Try a "
                f"point nearer to a mode. For a model that has none, such as a funnel, leave out "
                f"starts."
            )
            found.append(Diagnostic("not_converged", message, problem.free_names))
        if len(starts) > 1:
            found.append(_describe_modes(starts, sample.shares, problem))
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
    elif along := [i for own in doubts.in_ranges if own.matters for i in own.along]:
        names = _names_of(along, problem)
        message = (
            f"Between the bounds of {list_names(names)} there is mass where no draw goes, on a "
            f"plateau or in further modes: at least {100 * doubts.worst('mass'):.2g}% of it, which "
            f"is enough to bias the moments. Narrow the bounds, add a prior, or give the modes "
            f"as starts."
        )
    elif along := [i for own in doubts.on_grids if own.matters for i in own.along]:
        names = _names_of(along, problem)
        message = (
            f"A grid along {list_names(names)} found about {doubts.worst('mass'):.2%} of the mass "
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


def _names_of(coordinates: Iterable[int], problem: Problem) -> tuple[str, ...]:
    return tuple(problem.names[problem.free[i]] for i in sorted(set(coordinates)))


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


def _describe_modes(starts: list[Start], shares: Array, problem: Problem) -> Diagnostic:
    modes = np.array([start.base.origin[0] for start in starts])
    apart = np.ptp(modes, axis=0) / np.mean([start.laplace.deviation for start in starts], axis=0)
    telling = np.sort(np.argsort(-apart, kind="stable")[:_MAX_SHOWN])
    names, shown = _names_of(telling, problem), problem.free[telling]

    def place(start: Start) -> str:
        return ", ".join(f"{n} = {v:.4g}" for n, v in zip(names, start.covariance.params[shown]))

    each = "; ".join(f"{share:#.3g} at {place(start)}" for share, start in zip(shares, starts))
    message = (
        f"The posterior has {len(starts)} modes, with these shares of the mass: {each}. The "
        f"moments and the evidence are over all of them, so the mean may lie between modes."
    )
    return Diagnostic("multimodal", message, names, serious=False)
