"""The two schemes of importance sampling: the default, and that of Baker's paper."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxcov._linalg.arrays import Array
from jaxcov._posterior.modes import Start, divide_by_laplace, divide_by_proposals
from jaxcov._posterior.moments import (
    ControlVariate,
    Moments,
    Run,
    add_parts,
    average_estimates,
    estimate_moments,
)
from jaxcov._posterior.proposal.adaptation import pilot_draws
from jaxcov._posterior.proposal.device import choose_place
from jaxcov._posterior.proposal.distributions import LogDensity, SkewedT, Tails
from jaxcov._posterior.proposal.sampler import (
    HOST,
    GaussianControl,
    LogPosterior,
    ProposalControl,
    random_stream,
    sobol_stream,
)
from jaxcov._posterior.ranges import Reached, search_ranges
from jaxcov._posterior.reliability import (
    CLEAR_K,
    Doubts,
    has_heavy_tail,
    is_imprecise,
    is_marginal,
    pareto_k,
)
from jaxcov._posterior.transport.search import Choice, Search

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
