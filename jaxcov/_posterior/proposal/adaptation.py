"""Fits the plain proposal to a density with pilot draws, which the final estimate does not use.

Each round draws a pilot from the proposal, and matches the next proposal to its weighted mean,
covariance and skewness. While few weights are effective they are tempered: raised to a power
below one, which aims at a density between the proposal and the target.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxcov._linalg.arrays import TINY, Array, outer
from jaxcov._posterior.proposal.distributions import (
    HEAVY_NU,
    SIDE_SHARE,
    Bounds,
    Gaussian,
    LogDensity,
    Skew,
    SkewedT,
    Tails,
    row_blocks,
)
from jaxcov._posterior.proposal.sampler import (
    MIN_ROWS,
    Control,
    Host,
    Labels,
    Run,
    Sums,
    effective_size,
    random_stream,
    sobol_stream,
)

# A pilot.

_DRAWS_PER_PARAMETER = 8  # in each half, so that a covariance can be estimated
_MAX_HALF = 2**13  # more draws would rival the final sample
_MAX_SOBOL_SIZE = 16  # beyond, some pairs of Sobol coordinates line up, and pass for correlation
_ONE_REPLICATE = np.zeros(1, dtype=int)


def pilot_draws(size: int) -> int:
    """The number of draws in a pilot for `size` parameters."""
    half = 2 ** int(np.ceil(np.log2(_DRAWS_PER_PARAMETER * size)))
    return 2 * int(np.clip(half, MIN_ROWS, _MAX_HALF))


class Pilot(NamedTuple):
    """m draws in two independent halves, whose disagreement shows the noise of any statistic.

    Attributes:
        shape: That of the proposal, which defines z.
        log_density: Under the proposal, `(m,)`.
        log_weight: `(m,)`, with -inf outside the domain.
        sums: The weighted sums of each half.
        control_sums: The same with the weights of a standard normal z. Empty if the proposal is
            truncated, for then it does not cover that distribution.
    """

    shape: Gaussian
    x: Array
    log_density: Array
    log_weight: Array
    sums: list[Sums]
    control_sums: list[Sums]

    @classmethod
    def draw(
        cls, place: Host, density: LogDensity, proposal: SkewedT, generator: np.random.Generator
    ) -> "Pilot":
        shape, size = proposal.shape, len(proposal.shape.centre)
        control = Control.of(shape, shape) if proposal.bounds is None else None
        stream = sobol_stream if size <= _MAX_SOBOL_SIZE else random_stream
        halves = [Run(density, proposal, control, [stream(size, generator)]) for _ in range(2)]
        for half in halves:
            half.extend(place, [pilot_draws(size) // 2])
        return cls(
            shape=shape,
            x=np.concatenate([block for half in halves for block in half.kept or ()]),
            log_density=np.concatenate([half.log_densities for half in halves]),
            log_weight=np.concatenate([half.log_weights for half in halves]),
            sums=[half.sums for half in halves],
            control_sums=[half.control_sums for half in halves if control is not None],
        )

    def tempered_sums(self, power: float) -> list[Sums]:
        """The sums of each half, with the weights raised to a power."""
        if power == 1:
            return self.sums
        labels = Labels(np.zeros(len(self.x) // 2, dtype=int), _ONE_REPLICATE)
        halves = zip(np.split(self.shape.whiten_points(self.x), 2), np.split(self.log_weight, 2))
        return [Sums.of(power * log_weight, z, z, labels) for z, log_weight in halves]


# The rounds of adaptation.
_MAX_ROUNDS = 20  # tempering from a very poor start takes about ten
_MIN_EFFECTIVE = 16  # draws, below which matched moments are only noise
_CONTRACTION = 8  # of a proposal that misses the domain: 20 rounds then span all of float64
_SETTLED = 0.01  # the divergence between successive proposals at which adaptation ends
_SETTLED_SIZE = 20  # parameters whose noise adds that much divergence again
_MIN_PROGRESS = 1.05  # a smaller gain in the effective share is within a pilot's noise
_MAX_STALE_ROUNDS = 2  # without progress; one alone may be bad luck

# Tempering.
_MIN_EFFECTIVE_SHARE = 0.1  # of the pilot; the weights are tempered until so much is effective
_COOLING = 0.7  # the ratio of successive powers tried; finer steps gain nothing

# The centre and the scale.
_NEAR_GAUSSIAN = 0.6  # the effective share above which a Gaussian control removes noise
_MIN_VARIANCE = 1e-3  # of the last proposal's along any axis, so that no poor pilot collapses it
_SIGNIFICANT = 4.0  # deviations of the noise, which chance alone hardly reaches
_MIN_SIGNAL = 0.5  # of the values' variance; with less, using them adds more noise than fit
_MAX_SIZE_AT_MODE = 64  # parameters; with more, the neighbourhood of the mode holds no mass
_MODE_APART = 1.5  # deviations from the bulk, beyond which the proposal covers the mode thinly

# The skew and the tails.
_SKEWNESS_PER_ASYMMETRY = 1.9  # the slope of a skewed normal's third moment
_MIN_ASYMMETRY = 0.02  # less gains nothing, and spoils the symmetry of antithetic pairs
_MAX_ASYMMETRY = 0.7  # more would cut the short tail off
_WIDENINGS = (0.0, 0.1, 0.2, 0.35, 0.6)  # in log scale times root n; more wastes most draws


def first_proposal(gaussian: Gaussian, bounds: Bounds | None) -> SkewedT:
    tails = Tails(_largest_nu(len(gaussian.centre)), 1.0, SIDE_SHARE)
    return SkewedT.of(gaussian, tails, bounds=bounds)


def adapt(
    place: Host,
    density: LogDensity,
    laplace: Gaussian,
    bounds: Bounds | None,
    generator: np.random.Generator,
) -> Iterator[tuple[Pilot, SkewedT]]:
    """Each pilot with the proposal fitted to it, from Laplace's approximation until it settles."""
    size, proposal = len(laplace.centre), first_proposal(laplace, bounds)
    best_share, stale_rounds = 0.0, 0
    for _ in range(_MAX_ROUNDS):
        pilot = Pilot.draw(place, density, proposal, generator)
        shape, tails, skew, at_mode = pilot.shape, proposal.tails, proposal.skew, proposal.at_mode
        if np.isfinite(pilot.log_weight).reshape(2, -1).sum(axis=1).min() < _MIN_EFFECTIVE:
            shape = replace(shape, factor=shape.factor / _CONTRACTION)
            proposal = SkewedT.of(shape, tails, skew, bounds, at_mode)
            yield pilot, proposal
            continue
        power = _tempering_power(pilot.log_weight)
        share = effective_size(softmax(pilot.log_weight)) / len(pilot.log_weight)
        shift, root = _match_moments(pilot, power, share)
        centre, factor = shape.centre + shape.factor @ shift, shape.factor @ root
        shape = Gaussian.from_factor(centre, factor, shape.order)
        # Against many bounds, only a skewed proposal ends the tempering.
        if power == 1 or proposal.bounds is not None:
            z = shape.whiten_points(pilot.x)
            skew = _match_skew(z, power * pilot.log_weight)
            if power == 1:
                tails, at_mode = _choose_tails(pilot, z, skew), _part_at_mode(laplace, shape)
        proposal = SkewedT.of(shape, tails, skew, bounds, at_mode)
        yield pilot, proposal

        # The Kullback-Leibler divergence of N(shift, root root') from N(0, I).
        divergence = (shift @ shift + np.sum(root**2) - size) / 2 - np.linalg.slogdet(root)[1]
        is_stale = power == 1 and share < _MIN_PROGRESS * best_share
        stale_rounds, best_share = stale_rounds + 1 if is_stale else 0, max(best_share, share)
        is_settled = power == 1 and divergence < _SETTLED * (1 + size / _SETTLED_SIZE)
        if is_settled or stale_rounds == _MAX_STALE_ROUNDS:
            break


def _part_at_mode(laplace: Gaussian, shape: Gaussian) -> Gaussian | None:
    """The Gaussian at the mode, if the bulk has left it. In many dimensions it holds no mass."""
    is_apart = np.linalg.norm(shape.whiten(laplace.centre - shape.centre)) > _MODE_APART
    return laplace if is_apart and len(shape.centre) <= _MAX_SIZE_AT_MODE else None


def _tempering_power(log_weights: Array) -> float:
    """The highest power of the weights that leaves enough of them effective."""
    finite = log_weights[np.isfinite(log_weights)]
    wanted = max(_MIN_EFFECTIVE_SHARE * len(finite), _MIN_EFFECTIVE)
    power = 1.0
    while effective_size(softmax(power * finite)) < wanted:
        power *= _COOLING
    return power


def _match_moments(pilot: Pilot, power: float, share: float) -> tuple[Array, Array]:
    """The mean `(n,)` of z and a factor `(n, n)` of its covariance, less what is only noise.

    Half the difference between the pilot's halves is a sample of the noise. With hundreds of
    parameters, what stands above it is the shift of a few coordinates and one overall scale.
    """
    size = len(pilot.shape.centre)
    above = np.triu_indices(size, 1)

    def statistics(sums: Sums, control: Sums | None = None) -> tuple[Array, Array, Array]:
        mean, cov = sums.white_moments()
        if control is not None:  # it should have found 0 and I, so its excess is sampling error
            found_mean, found_cov = control.white_moments()
            mean, cov = mean - found_mean, cov - found_cov + np.eye(size)
        variance = np.diag(cov).clip(_MIN_VARIANCE, None)
        return mean, np.log(variance), (cov / outer(np.sqrt(variance)))[above]

    samples = [pilot.tempered_sums(power)]
    if power == 1 and share > _NEAR_GAUSSIAN and pilot.control_sums:
        samples.append(pilot.control_sums)
    mean, log_variance, correlations = statistics(*(a.add(b, _ONE_REPLICATE) for a, b in samples))
    first, second = (statistics(*half) for half in zip(*samples))
    mean_noise, variance_noise, correlation_noise = ((a - b) / 2 for a, b in zip(first, second))

    overall = np.log(np.mean(np.exp(log_variance)))
    log_variance = overall + _shrink(log_variance - overall, variance_noise - variance_noise.mean())
    corr = np.eye(size)
    corr[above] = _shrink(correlations, correlation_noise)
    values, vectors = np.linalg.eigh(corr, UPLO="U")  # shrinking can leave it indefinite
    root = np.exp(log_variance / 2)[:, None] * vectors * np.sqrt(values.clip(_MIN_VARIANCE))
    return _shrink(mean, mean_noise), root


def _shrink(values: Array, noise: Array) -> Array:
    """James-Stein shrinkage towards zero, sparing values that are significant alone.

    The others are multiplied by 1 - mean(noise^2) / mean(values^2).
    """
    variance = np.mean(noise**2) if noise.size else 0.0
    is_ordinary = values**2 < (_SIGNIFICANT**2 + np.log(max(values.size, 1))) * variance
    if not is_ordinary.any():
        return values
    signal = 1 - variance / max(np.mean(values[is_ordinary] ** 2), TINY)
    # The noise is itself uncertain, and a little of it in each of thousands of values is ruinous.
    return np.where(is_ordinary, signal * values if signal > _MIN_SIGNAL else 0.0, values)


def _match_skew(z: Array, log_weight: Array) -> Skew:
    """From the third moments of a pilot's draws, whitened by the new shape, and of each half."""
    is_first = np.arange(len(z)) < len(z) // 2
    members = np.stack([np.ones_like(is_first), is_first, ~is_first])
    weights, squares = softmax(np.where(members, log_weight, -np.inf), axis=1), z * z
    mean, square, cube = weights @ z, weights @ squares, weights @ (squares * z)
    variance = np.maximum(square - mean**2, 0)
    whole, first, second = (cube - 3 * mean * variance - mean**3) / (variance + TINY) ** 1.5
    asymmetry = _shrink(whole, (first - second) / 2) / _SKEWNESS_PER_ASYMMETRY
    asymmetry = np.where(np.abs(asymmetry) > _MIN_ASYMMETRY, asymmetry, 0)
    return Skew(asymmetry.clip(-_MAX_ASYMMETRY, _MAX_ASYMMETRY))


def _choose_tails(pilot: Pilot, z: Array, skew: Skew) -> Tails:
    """The tails, from a grid of them, that would give second moments the least variance.

    For a target p and draws from q, a new proposal r would estimate the mean of h with the
    variance E_q[(p / q)^2 h^2 q / r], less a constant. Here h^2 is 1 + mean(z^4).
    """
    size, log_terms = z.shape[1], 2 * pilot.log_weight + pilot.log_density
    squared = np.empty(len(z))
    for rows in row_blocks(*z.shape):
        t = skew.invert(z[rows])
        squared[rows] = np.sum(t * t, axis=1)
        log_terms[rows] += skew.log_jacobian(t) + np.log1p(np.mean((z[rows] ** 2) ** 2, axis=1))
    log_terms = np.where(np.isnan(log_terms), -np.inf, log_terms)
    choices = [
        Tails(nu, float(np.sqrt((nu - 2) / nu) * np.exp(widening / np.sqrt(size))), SIDE_SHARE)
        for nu in np.unique(np.round(np.geomspace(HEAVY_NU, _largest_nu(size), 6))).tolist()
        for widening in _WIDENINGS
    ]
    return min(choices, key=lambda tails: logsumexp(log_terms - tails.log_density(squared, size)))


def _largest_nu(size: int) -> float:
    """In many dimensions, a t's extra spread in radius is negligible only if nu is far above n."""
    return float(max(30, 8 * size))
