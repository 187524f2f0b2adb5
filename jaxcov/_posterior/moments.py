"""The final draws from one proposal, and the moments and Monte Carlo errors that they give.

The mean of h is estimated by (sum of w h) / (sum of w). A control variate is a distribution whose
moments are known, and are estimated from the same draws with weights of its own. A multiple of its
error is taken from the estimate. The errors come from a jackknife over r independent replicates.
There are n parameters.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax, stdtrit

from jaxcov._linalg.arrays import EPS, Array, outer
from jaxcov._posterior.proposal.distributions import Gaussian, LogDensity, Proposal
from jaxcov._posterior.proposal.sampler import Control, Place, Stream, Sums, sample_blocks

# The draws.


class Run:
    """Independent replicates from one proposal, one for each stream, to which draws can be added.

    Attributes:
        origin: A point of the domain, which stands in among the kept draws for any outside it.
        max_kept: The most draws that fit in memory. With more, none is kept.
        counts: The draws in each replicate so far.
        log_weights: One for each draw, with -inf outside the domain.
        extents: For each draw, the largest square of a parameter's offset, in deviations.
        kept: The draws in blocks, as they were made, or None.
    """

    def __init__(
        self,
        density: LogDensity,
        proposal: Proposal,
        control: Control | None,
        streams: Sequence[Stream],
        origin: Array,
        max_kept: int,
    ) -> None:
        self.density, self.proposal, self.control = density, proposal, control
        self.streams, self.origin, self.max_kept = streams, origin, max_kept
        self.counts = np.zeros(len(streams), dtype=int)
        self.sums = Sums.zeros(len(streams), len(origin))
        self.control_sums = Sums.zeros(len(streams), len(origin))
        self.log_weights, self.extents = np.empty(0), np.empty(0)
        self.kept: list[Array] | None = []

    @property
    def draws(self) -> int:
        return int(self.counts.sum())

    def extend(self, place: Place, counts: Sequence[int]) -> None:
        """Add this many draws to each replicate."""
        self.counts += counts
        if self.draws > self.max_kept:
            self.kept = None
        log_weights, extents = [self.log_weights], [self.extents]
        blocks = sample_blocks(
            place, self.density, self.proposal, self.control, self.streams, counts
        )
        for block in blocks:
            weights, replicates, is_draw = block.weights, block.labels.present, block.is_draw
            self.sums = self.sums.add(weights.sums, replicates)
            if weights.control_sums is not None:
                self.control_sums = self.control_sums.add(weights.control_sums, replicates)
            log_weights.append(weights.log_weight[is_draw])
            extents.append(weights.extent[is_draw])
            if self.kept is not None:
                x = place.fetch(block.draws.x)
                self.kept.append(x if is_draw.all() else x[is_draw])
        self.log_weights, self.extents = np.concatenate(log_weights), np.concatenate(extents)
        if self.sums.shift == -np.inf:
            raise ValueError(
                "fun was not finite at any draw; check bounds, and that the posterior has some "
                "width in every parameter that is not fixed"
            )


def join_kept_draws(runs: Sequence[Run]) -> Array | None:
    """All the draws `(m, n)`, or None if any were dropped. None lies outside the domain."""
    if any(run.kept is None for run in runs):
        return None
    draws = np.concatenate([block for run in runs for block in run.kept or ()])
    for run, own in zip(runs, np.split(draws, np.cumsum([run.draws for run in runs]))):
        own[np.isinf(run.log_weights)] = run.origin
    return draws


# The estimates.

_TWO_SIGMA = 0.97725  # the normal probability below two deviations
_MIN_COEFFICIENT = 0.01  # a control weaker than this corrects nothing, and is dropped
_MAX_COEFFICIENT = 2  # beyond it even a perfect control would add error
_EXACT_CONTROL = 1e-28  # a sum of squared errors that is only rounding


class ControlVariate(NamedTuple):
    """The sums under a control's weights, and its true mean `(n,)` and covariance `(n, n)` in z.

    With no `coefficient`, the one that leaves the least error is fitted.
    """

    sums: Sums
    white_mean: Array
    white_cov: Array
    coefficient: float | None = None


class Moments(NamedTuple):
    """Estimates, each `_error` being one Monte Carlo standard error.

    Attributes:
        mean: `(n,)`, as an offset from the centre of the proposal's shape.
        white_cov: `(n, n)`, the covariance of z, which that shape whitens.
        variance: `(n,)`, in the parameters' own units.
        trace_error: The relative error of the sum of the variances.
        log_mean_weight: The log of the evidence, less that of the shape's volume.
    """

    mean: Array
    mean_error: Array
    white_cov: Array
    variance: Array
    variance_error: Array
    trace_error: float
    log_mean_weight: float
    log_mean_weight_error: float

    @property
    def relative_error(self) -> float:
        """The worst error of a mean or a deviation, in deviations."""
        errors = self.mean_error / np.sqrt(self.variance), self.variance_error / self.variance / 2
        return float(np.max(errors))


def estimate_moments(
    sums: Sums, counts: Array, control: ControlVariate | None, factor: Array
) -> Moments:
    """From the sums over replicates of `counts` draws. `factor` is that of the proposal's shape."""
    mean, variance, log_mean = _jackknife(sums, counts)
    white_cov = sums.white_moments()[1]
    if control is not None:
        known_variance = np.sum(factor @ control.white_cov * factor, axis=1)
        known = factor @ control.white_mean, known_variance, 0.0
        errors = [found - true for found, true in zip(_jackknife(control.sums, counts), known)]
        mean = mean - _coefficient(control, mean, errors[0], np.sqrt(variance[0])) * errors[0]
        log_mean = log_mean - _coefficient(control, log_mean, errors[2], 1.0) * errors[2]
        coefficient = _coefficient(control, variance, errors[1], variance[0])
        correction = control.sums.white_moments()[1] - control.white_cov
        # The plain weighted covariance is positive semi-definite, and so must the result be.
        while coefficient and np.linalg.eigvalsh(white_cov - coefficient * correction)[0] <= 0:
            coefficient = coefficient / 2 if coefficient > _MIN_COEFFICIENT else 0.0
        variance, white_cov = (
            variance - coefficient * errors[1],
            white_cov - coefficient * correction,
        )
    return Moments(
        mean=mean[0],
        mean_error=_error(mean) + 8 * EPS * np.sqrt(np.abs(variance[0])),
        white_cov=white_cov,
        variance=variance[0],
        variance_error=_error(variance) + 8 * EPS * variance[0],
        trace_error=float(_error(variance.sum(axis=1)) / variance[0].sum()),
        log_mean_weight=float(log_mean[0, 0]),
        log_mean_weight_error=float(_error(log_mean)[0]),
    )


def average_estimates(estimates: list[Moments], shares: Array) -> Moments:
    """Average independent estimates of one distribution, which are in the same units."""
    if len(estimates) == 1:
        return estimates[0]
    parts = Moments._make(np.array(field) for field in zip(*estimates))

    def average(values: Array) -> Array:
        return np.tensordot(shares, values, 1)

    def error(errors: Array) -> Array:
        return np.sqrt(np.tensordot(shares**2, errors**2, 1))

    return Moments(
        mean=average(parts.mean),
        mean_error=error(parts.mean_error),
        white_cov=average(parts.white_cov),
        variance=average(parts.variance),
        variance_error=error(parts.variance_error),
        trace_error=float(error(np.asarray(parts.trace_error))),
        log_mean_weight=float(logsumexp(parts.log_mean_weight, b=shares)),
        log_mean_weight_error=float(error(np.asarray(parts.log_mean_weight_error))),
    )


def add_parts(estimates: list[Moments], shapes: list[Gaussian]) -> tuple[Moments, Array]:
    """Combine the parts of one distribution by the law of total variance.

    Returns:
        The moments of the whole, in the first part's units, and each part's share of the mass.
    """
    if len(estimates) == 1:
        return estimates[0], np.ones(1)
    parts, first = Moments._make(np.array(field) for field in zip(*estimates)), shapes[0]
    log_masses = parts.log_mean_weight + np.array([shape.log_volume for shape in shapes])
    shares = softmax(log_masses)
    means = parts.mean + np.array([shape.centre - first.centre for shape in shapes])
    apart = means - shares @ means
    variance = shares @ (parts.variance + apart**2)
    white_cov = np.zeros(parts.white_cov.shape[1:])
    for share, shape, own, offset in zip(shares, shapes, parts.white_cov, apart):
        root = first.whiten(shape.factor)
        white_cov += share * (root @ own @ root.T + outer(first.whiten(offset)))
    # A part's errors may be correlated, so they add in full. The parts are independent.
    mass_error = np.asarray(parts.log_mean_weight_error)[:, None]
    mean_error = parts.mean_error + np.abs(apart) * mass_error
    variance_error = parts.variance_error + 2 * np.abs(apart) * parts.mean_error
    variance_error += np.abs(parts.variance + apart**2 - variance) * mass_error
    whole = Moments(
        mean=shares @ means,
        mean_error=np.sqrt(shares**2 @ mean_error**2),
        white_cov=white_cov,
        variance=variance,
        variance_error=np.sqrt(shares**2 @ variance_error**2),
        trace_error=float(np.linalg.norm(shares * variance_error.sum(axis=1)) / variance.sum()),
        log_mean_weight=float(logsumexp(log_masses) - first.log_volume),
        log_mean_weight_error=float(np.linalg.norm(shares * mass_error[:, 0])),
    )
    return whole, shares


def _jackknife(sums: Sums, counts: Array) -> tuple[Array, Array, Array]:
    """The means, the variances and the log mean weight, each with 1 + r rows.

    The first row is from all the replicates, and each further row leaves one out.
    """

    def rows(sums: Array) -> Array:
        whole = sums.sum(axis=0)
        return np.concatenate([whole[None], whole - sums])

    total = rows(sums.total)[:, None]
    mean = rows(sums.first) / total
    log_mean = np.log(total / rows(counts)[:, None]) + sums.shift
    return mean, rows(sums.second) / total - mean**2, log_mean


def _coefficient(
    control: ControlVariate, values: Array, errors: Array, unit: Array | float
) -> float:
    """The slope of the jackknife rows of `values` on those of the control's `errors`."""
    if control.coefficient is not None:
        return control.coefficient
    ours, theirs = ((rows[1:] - rows[1:].mean(axis=0)) / unit for rows in (values, errors))
    spread = np.sum(theirs**2)
    # Antithetic pairs can leave a control with no error at all, and then any coefficient will do.
    if not spread > _EXACT_CONTROL:
        return 1.0
    return float(np.nan_to_num(np.sum(ours * theirs) / spread).clip(0, _MAX_COEFFICIENT))


def _error(rows: Array) -> Array:
    """The jackknife error, widened as Student's t widens two deviations for few replicates."""
    replicates = len(rows) - 1
    spread = np.sqrt((replicates - 1) * np.var(rows[1:], axis=0))
    return np.nan_to_num(
        spread * stdtrit(replicates - 2, _TWO_SIGMA) / 2, nan=np.inf, posinf=np.inf
    )
