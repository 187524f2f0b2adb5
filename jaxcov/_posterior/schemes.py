"""The two schemes of importance sampling: ours and the paper's."""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxcov._arrays import Array
from jaxcov._differences.base_point import BasePoint
from jaxcov._posterior.adaptation import adapt
from jaxcov._posterior.distributions import Gaussian, Tails
from jaxcov._posterior.moments import Control, Moments, estimate
from jaxcov._posterior.proposal import Proposal
from jaxcov._posterior.sampler import Reference, Run, normalised
from jaxcov._posterior.start import recentred
from jaxcov._posterior.streams import random_stream, sobol_stream

_REPLICATES = 32  # their spread then gives an error good to an eighth
_FIRST_DRAWS = 2**12  # when sampling to an accuracy; fewer would misjudge the error
_BAKER_BATCHES = 10  # as in the paper
_BAKER_FIRST_NU = 6  # the control variate has no finite variance at 4
_BAKER_BATCH_DRAWS = 2**12  # when sampling to an accuracy, as for the default
_LEAST_BATCH = 2 * _REPLICATES  # an antithetic pair for each replicate


class Plan(NamedTuple):
    """`draws` is exact without an `rtol`, and a cap with one. `room` draws may be kept."""

    draws: int
    rtol: float | None
    room: int
    generator: np.random.Generator


class Sample(NamedTuple):
    """The runs made, each with its own estimate and its share in the combined one."""

    runs: list[Run]
    estimates: list[Moments]
    shares: Array

    @property
    def combined(self) -> Moments:
        if len(self.runs) == 1:
            return self.estimates[0]
        parts = Moments._make(np.array(field) for field in zip(*self.estimates))

        def average(values: Array) -> Array:
            return np.tensordot(self.shares, values, 1)

        def error(errors: Array) -> Array:
            return np.sqrt(np.tensordot(self.shares**2, errors**2, 1))

        return Moments(
            mean=average(parts.mean),
            mean_error=error(parts.mean_error),
            white_cov=average(parts.white_cov),
            variance=average(parts.variance),
            variance_error=error(parts.variance_error),
            trace_error=float(error(np.asarray(parts.trace_error))),
            log_mean_weight=float(logsumexp(parts.log_mean_weight, b=self.shares)),
            log_mean_weight_error=float(error(np.asarray(parts.log_mean_weight_error))),
        )

    @property
    def weights(self) -> Array:
        parts = [share * normalised(run.log_weights) for run, share in zip(self.runs, self.shares)]
        return np.concatenate(parts)


def adaptive(base: BasePoint, laplace: Gaussian, plan: Plan) -> Sample:
    proposal, gaussian = adapt(base, recentred(base, laplace), plan.generator)
    reference = None if gaussian is None else Reference(gaussian, proposal.shape)
    counts = _sobol_counts(plan.draws if plan.rtol is None else min(_FIRST_DRAWS, plan.draws))
    streams = [sobol_stream(len(laplace.centre), plan.generator) for _ in counts]
    run = Run(base, proposal, streams, reference, plan.room)
    control = None
    if reference is not None:
        control = Control(run.control_sums, reference.white_mean, reference.white_cov)
    while True:
        run.extend(counts)
        normalised(run.log_weights)  # raises if no draw has any weight
        moments = estimate(run.sums, control, proposal.shape.factor)
        if plan.rtol is None or moments.relative_error <= plan.rtol or run.draws >= plan.draws:
            return Sample([run], [moments], np.ones(1))
        counts = _shared_out(min(run.draws, plan.draws - run.draws), len(counts))


def baker(base: BasePoint, laplace: Gaussian, plan: Plan) -> Sample:
    """Batches at the mode. nu grows by sqrt 2 until the error of the trace rises, then reverts."""
    size = len(laplace.centre)
    batches = _BAKER_BATCHES if plan.rtol is None else -(-plan.draws // _BAKER_BATCH_DRAWS)
    runs: list[Run] = []
    estimates: list[Moments] = []
    nu, searching = _BAKER_FIRST_NU, True
    for count in _shared_out(plan.draws, min(batches, max(plan.draws // _LEAST_BATCH, 1))):
        room = plan.room - sum(run.draws for run in runs)
        streams = [random_stream(size, plan.generator)] * _REPLICATES
        run = Run(base, Proposal.symmetric(laplace, Tails(nu)), streams, None, room)
        run.extend(_shared_out(count, _REPLICATES))
        normalised(run.log_weights)
        # The paper's V - (nu - 2)/nu mean(YY') is the t distribution's own moments as a control.
        control = Control(
            run.control_sums, np.zeros(size), np.eye(size) * nu / (nu - 2), (nu - 2) / nu
        )
        runs.append(run)
        estimates.append(estimate(run.sums, control, laplace.factor))
        improved = len(runs) == 1 or estimates[-1].trace_error < estimates[-2].trace_error
        if searching and not improved:
            nu, searching = int(runs[-2].proposal.tails.nu), False
        elif searching:
            nu = round(nu * np.sqrt(2))
        sample = Sample(runs, estimates, _inverse_variance_shares(runs, estimates))
        if plan.rtol is not None and sample.combined.relative_error <= plan.rtol:
            break
    return sample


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
