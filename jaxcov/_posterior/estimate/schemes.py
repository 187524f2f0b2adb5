"""The two schemes of importance sampling: ours and the paper's."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from jaxcov._linalg.arrays import Array
from jaxcov._posterior.estimate.doubts import Doubts, doubts_of
from jaxcov._posterior.estimate.modes import final_parts, first_parts
from jaxcov._posterior.estimate.moments import ControlVariate, Moments, averaged, estimate, summed
from jaxcov._posterior.estimate.reliability import (
    CLEAR_K,
    has_heavy_tail,
    is_marginal,
    is_rough,
    pareto_k,
)
from jaxcov._posterior.estimate.run import Run
from jaxcov._posterior.proposal.blocks import GaussianControl, ProposalControl
from jaxcov._posterior.proposal.device import choose_place
from jaxcov._posterior.proposal.distributions import LogDensity, Tails
from jaxcov._posterior.proposal.pilot import pilot_draws
from jaxcov._posterior.proposal.sampler import HOST, LogPosterior
from jaxcov._posterior.proposal.skewed_t import SkewedT
from jaxcov._posterior.proposal.start import Start
from jaxcov._posterior.proposal.streams import SobolStream, random_stream
from jaxcov._posterior.transport.search import Choice, Search

_LEAST_ALLOWANCE = 2**18  # evaluations for a walk: two leaders of some sixty dense followers
_ALLOWANCE_PER_DRAW = 8  # so that a user who can afford more draws also gets longer walks
_MOST_ALLOWANCE = 2**22  # with an rtol, the draws are only a cap
_EVEN_SHARE = 0.25  # of the draws, spread evenly over the modes, since a small one can be far off
_USUAL_ROUNDS = 4  # of adaptation, in the forecast of whether compiling will pay
_REPLICATES = 32  # their spread then gives an error good to an eighth
_FIRST_DRAWS = 2**12  # when sampling to an accuracy; fewer would misjudge the error
_MOST_UNASKED = 2**16  # draws taken only because the verdict is marginal
_BAKER_BATCHES = 10  # as in the paper
_BAKER_FIRST_NU = 6  # the control variate has no finite variance at 4
_BAKER_BATCH_DRAWS = 2**12  # when sampling to an accuracy, as for the default
_LEAST_BATCH = 2 * _REPLICATES  # an antithetic pair for each replicate


class Plan(NamedTuple):
    """Take `draws`, or with an `rtol` as many as it needs, and never more than `cap`.

    `room` draws may be kept.
    """

    draws: int
    cap: int
    rtol: float | None
    room: int
    generator: np.random.Generator


@dataclass(frozen=True)
class Sample:
    """The runs made, each with its own estimate and its share in the `combined` one.

    That is in the units of the first run, and relative to the value at the first start.
    """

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


def adaptive(starts: list[Start], plan: Plan) -> Sample:
    """A run for each mode. Unless its weights are clearly sound, a safer proposal's run decides."""
    allowance = int(np.clip(_ALLOWANCE_PER_DRAW * plan.draws, _LEAST_ALLOWANCE, _MOST_ALLOWANCE))
    parts = first_parts(LogPosterior(starts[0].base), starts)
    base = starts[0].base
    pilot = pilot_draws(base.origin.shape[1])
    pilots = _USUAL_ROUNDS * pilot * len(starts)
    place = choose_place(base, pilot // 2, pilots + _first_draws(plan, len(starts)))
    searches = [Search.run(place, *own, allowance, plan.generator) for own in zip(parts, starts)]
    choices = [search.first_choice() for search in searches]
    doubts = doubts_of(parts, choices)
    sample = _sampled(starts, choices, doubts, plan, settle=False)
    if not sample.pareto_k <= CLEAR_K and not doubts.heavy_tail:
        del sample  # its draws may fill the memory allowed
        choices = [search.second_choice() for search in searches]
        sample = _sampled(starts, choices, doubts, plan, settle=True)
    return sample


def _sampled(
    starts: list[Start], choices: list[Choice], doubts: Doubts, plan: Plan, settle: bool
) -> Sample:
    """Doubled until it is accurate enough and, if it must `settle`, until its verdict is clear."""
    density = LogPosterior(starts[0].base)
    log_evidences = [choice.log_evidence for choice in choices]
    parts = final_parts(density, [choice.proposal for choice in choices], log_evidences)
    first = _first_draws(plan, len(starts))
    pilots = _USUAL_ROUNDS * pilot_draws(len(starts[0].laplace.centre)) * len(starts)
    allotted = _allotted(first, log_evidences)
    counts = [_sobol_counts(own) for own in allotted]
    runs = [
        _run(part, choice, len(own), plan._replace(room=plan.room * sum(own) // first), start)
        for part, choice, own, start in zip(parts, choices, counts, starts)
    ]
    while True:
        total = pilots + sum(run.draws + sum(own) for run, own in zip(runs, counts))
        for run, own in zip(runs, counts):
            is_plain = isinstance(run.proposal, SkewedT)
            run.extend(choose_place(starts[0].base, sum(own), total) if is_plain else HOST, own)
        estimates = [_estimate(run, choice) for run, choice in zip(runs, choices)]
        combined, shares = summed(estimates, [run.proposal.shape for run in runs])
        sample = Sample(runs, estimates, shares, combined, doubts)
        draws, error = sum(run.draws for run in runs), combined.relative_error
        wanting = plan.rtol is not None and not error <= plan.rtol
        if not wanting and draws < _MOST_UNASKED:
            wanting = is_rough(sample.pareto_k, error) or (settle and is_marginal(sample.pareto_k))
        if draws >= plan.cap or not wanting:
            break
        more = min(draws, plan.cap - draws)
        extra = np.diff(np.cumsum([0, *allotted]) * more // first)
        counts = [_shared_out(int(own), len(run.streams)) for own, run in zip(extra, runs)]
    doubts = doubts.with_missed(choices, [run.draws for run in runs], shares)
    return replace(sample, combined=doubts.widened(combined), doubts=doubts)


def _first_draws(plan: Plan, modes: int) -> int:
    return plan.draws if plan.rtol is None else min(_FIRST_DRAWS * modes, plan.draws)


def _run(part: LogDensity, choice: Choice, replicates: int, plan: Plan, start: Start) -> Run:
    shape = choice.proposal.shape
    control = None if choice.control is None else GaussianControl.of(choice.control, shape)
    streams = [SobolStream(len(shape.centre), plan.generator) for _ in range(replicates)]
    return Run(part, choice.proposal, control, streams, start.base.origin[0], plan.room)


def _estimate(run: Run, choice: Choice) -> Moments:
    shape, control = run.proposal.shape, None
    if choice.control is not None:
        root = shape.whiten(choice.control.factor)
        mean = shape.whiten(choice.control.centre - shape.centre)
        control = ControlVariate(run.control_sums, mean, root @ root.T)
    return estimate(run.sums, run.counts, control, shape.factor)


def _allotted(draws: int, log_evidences: list[float]) -> list[int]:
    """Draws for each mode, mostly by its mass."""
    modes = len(log_evidences)
    shares = (1 - _EVEN_SHARE) * softmax(np.maximum(log_evidences, -1e300)) + _EVEN_SHARE / modes
    counts = _LEAST_BATCH * (1 + np.floor(shares * (draws // _LEAST_BATCH - modes)).astype(int))
    counts[shares.argmax()] += draws - counts.sum()
    return counts.tolist()


def baker(starts: list[Start], plan: Plan) -> Sample:
    """Batches at the mode. nu grows by sqrt 2 until the error of the trace rises, then reverts."""
    base, laplace = starts[0].base, starts[0].laplace
    size, density = len(laplace.centre), LogPosterior(base)
    batches = _BAKER_BATCHES if plan.rtol is None else -(-plan.draws // _BAKER_BATCH_DRAWS)
    runs: list[Run] = []
    estimates: list[Moments] = []
    nu, searching = _BAKER_FIRST_NU, True
    for count in _shared_out(plan.draws, min(batches, max(plan.draws // _LEAST_BATCH, 1))):
        room = plan.room - sum(run.draws for run in runs)
        streams = [random_stream(size, plan.generator)] * _REPLICATES
        proposal = SkewedT.of(laplace, Tails(nu))
        run = Run(density, proposal, ProposalControl(), streams, base.origin[0], room)
        total = plan.draws if plan.rtol is None else count + sum(run.draws for run in runs)
        run.extend(choose_place(base, count, total), _shared_out(count, _REPLICATES))
        # The paper's V - (nu - 2)/nu mean(YY') is the t distribution's own moments as a control.
        control = ControlVariate(
            run.control_sums, np.zeros(size), np.eye(size) * nu / (nu - 2), (nu - 2) / nu
        )
        runs.append(run)
        estimates.append(estimate(run.sums, run.counts, control, laplace.factor))
        improved = len(runs) == 1 or estimates[-1].trace_error < estimates[-2].trace_error
        if searching and not improved:
            nu, searching = int(runs[-2].proposal.tails.nu), False
        elif searching:
            nu = round(nu * np.sqrt(2))
        shares = _inverse_variance_shares(runs, estimates)
        combined = averaged(estimates, shares)
        if plan.rtol is not None and combined.relative_error <= plan.rtol:
            break
    doubts = Doubts(has_heavy_tail(density, base.origin[0], 0.0, laplace.factor))
    return Sample(runs, estimates, shares, combined, doubts)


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
    full, rest = divmod(draws, length)
    return [length] * full + [rest] * (rest > 0)


def _shared_out(draws: int, parts: int) -> list[int]:
    """Nearly equal counts that keep antithetic pairs together."""
    pairs, odd = divmod(draws, 2)
    counts = [2 * (pairs // parts + (part < pairs % parts)) for part in range(parts)]
    counts[-1] += odd
    return counts
