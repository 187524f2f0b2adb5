"""Fits the plain proposal to a density with pilot draws, which the final estimate does not use.

Each round draws a pilot from the proposal, and matches the next proposal to its weighted mean,
covariance and skewness. While few weights are effective they are tempered: raised to a power
below one, which aims at a density between the proposal and the target.

A pilot's draws stay in blocks where they were made. Array code runs on those blocks, under NumPy or
JAX, and only its small results reach the host.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxcov._linalg.array_library import namespace
from jaxcov._linalg.arrays import TINY, Array, outer
from jaxcov._posterior.proposal.distributions import (
    HEAVY_NU,
    Bounds,
    Gaussian,
    LogDensity,
    Skew,
    SkewedT,
    Tails,
)
from jaxcov._posterior.proposal.sampler import (
    GaussianControl,
    Labels,
    Place,
    Rows,
    Sums,
    effective_size,
    random_stream,
    sample_blocks,
    sobol_stream,
    sum_weights,
)

# A pilot, and its statistics.

_DRAWS_PER_PARAMETER = 8  # in each half, so that a covariance can be estimated
_MIN_HALF, _MAX_HALF = 2**10, 2**13  # fewer draws show no skew; more would rival the final sample
_MAX_SOBOL_SIZE = 16  # beyond, some pairs of Sobol coordinates line up, and pass for correlation
_ONE_REPLICATE = np.zeros(1, dtype=int)


def pilot_draws(size: int) -> int:
    """The number of draws in a pilot for `size` parameters."""
    half = 2 ** int(np.ceil(np.log2(_DRAWS_PER_PARAMETER * size)))
    return 2 * int(np.clip(half, _MIN_HALF, _MAX_HALF))


@dataclass(frozen=True)
class Pilot:
    """m draws in two independent halves, whose disagreement shows the noise of any statistic.

    Attributes:
        shape: That of the proposal, which defines z.
        log_density: Of z under the proposal, `(m,)`.
        log_weight: `(m,)`, with -inf outside the domain.
        sums: The weighted sums of each half.
        control_sums: The same with the weights of a standard normal z. Empty if the proposal is
            truncated, for then it does not cover that distribution.
    """

    shape: Gaussian
    x: Rows
    z: Rows
    log_density: Array
    log_weight: Array
    sums: list[Sums]
    control_sums: list[Sums]

    @classmethod
    def draw(
        cls, place: Place, density: LogDensity, proposal: SkewedT, generator: np.random.Generator
    ) -> "Pilot":
        shape, size = proposal.shape, len(proposal.shape.centre)
        control = GaussianControl.of(shape, shape) if proposal.bounds is None else None
        make_stream = sobol_stream if size <= _MAX_SOBOL_SIZE else random_stream
        x, z, log_density, log_weight, sums, control_sums = [], [], [], [], [], []
        for _ in range(2):
            streams, counts = [make_stream(size, generator)], [pilot_draws(size) // 2]
            own, controlled = Sums.zeros(1, size), Sums.zeros(1, size)
            for block in sample_blocks(place, density, proposal, control, streams, counts):
                x.append(block.draws.x)
                z.append(block.draws.z)
                log_density.append(block.weights.log_density[block.is_draw])
                log_weight.append(block.weights.log_weight[block.is_draw])
                own = own.add(block.weights.sums, block.labels.present)
                if block.weights.control_sums is not None:
                    controlled = controlled.add(block.weights.control_sums, block.labels.present)
            sums.append(own)
            if control is not None:
                control_sums.append(controlled)
        counts = list(map(len, log_weight))
        rows = Rows(place, x, counts), Rows(place, z, counts)
        logs = np.concatenate(log_density), np.concatenate(log_weight)
        return cls(shape, *rows, *logs, sums, control_sums)

    @property
    def fewest_inside(self) -> int:
        """The draws in the domain, in the half that has fewer."""
        return int(np.isfinite(self.log_weight).reshape(2, -1).sum(axis=1).min())

    def tempered_sums(self, power: float) -> list[Sums]:
        """The sums of each half, with the weights raised to a power."""
        if power == 1:
            return self.sums
        blocks = self.z.reduce(_sum_block, power * self.log_weight, fill=-np.inf)
        return [pool(blocks[: len(blocks) // 2]), pool(blocks[len(blocks) // 2 :])]

    def skewness(self, shape: Gaussian, power: float) -> Array:
        """The skewness of each coordinate of z under another `shape`, with tempered weights.

        Returns:
            An array `(3, n)`: from all the draws, from the first half, and from the second.
        """
        log_weight = power * self.log_weight
        is_first = np.arange(len(log_weight)) < len(log_weight) // 2
        members = np.column_stack([np.ones_like(is_first), is_first, ~is_first])
        weights = softmax(np.where(members, log_weight[:, None], -np.inf), axis=0)
        mean, square, cube = np.sum(self.x.reduce(_sum_white_powers, weights, shape), axis=0)
        variance = np.maximum(square - mean**2, 0)
        return (cube - 3 * mean * variance - mean**3) / (variance + TINY) ** 1.5

    def radial_terms(self, shape: Gaussian, skew: Skew) -> tuple[Array, Array, Array]:
        """For each draw, under another shape and skew: |t|^2, log |dz/dt|, and the mean of z^4."""
        return self.x.map(_radial_terms, shape, skew)

    def control_weights(self, gaussian: Gaussian) -> Array:
        """The normalised weights that the draws would have if the posterior were this Gaussian."""
        control = GaussianControl.of(gaussian, self.shape)
        return softmax(self.z.map(_control_log_density, control) - self.log_density)


def pool(parts: list[Sums]) -> Sums:
    """Add up sums over parts of one replicate."""
    empty = Sums.zeros(1, len(parts[0].white_first))
    return reduce(lambda whole, part: whole.add(part, _ONE_REPLICATE), parts, empty)


def _sum_block(z: Array, log_weight: Array) -> Sums:
    return sum_weights(log_weight, z, z, Labels(np.zeros(len(z), dtype=int), _ONE_REPLICATE))


def _sum_white_powers(x: Array, weights: Array, shape: Gaussian) -> Array:
    """The sums of w z, w z^2 and w z^3 for each column w of `weights`, of shape `(3, k, n)`."""
    z = shape.whiten_points(x)
    squares = z * z
    return namespace(x).stack([weights.T @ power for power in (z, squares, squares * z)])


def _radial_terms(x: Array, shape: Gaussian, skew: Skew) -> tuple[Array, Array, Array]:
    xp, z = namespace(x), shape.whiten_points(x)
    t = skew.invert(z)
    return xp.sum(t * t, axis=1), skew.log_jacobian(t), xp.mean((z * z) ** 2, axis=1)


def _control_log_density(z: Array, control: GaussianControl) -> Array:
    return control.log_density(z)


# The rounds of adaptation.
_MAX_ROUNDS = 20  # tempering from a very poor start takes about ten
_MIN_INSIDE = 16  # draws in the domain, in each half of a pilot; fewer give no moments
_CONTRACTION = 8  # of a proposal that misses the domain: 20 rounds then span all of float64
_SETTLED = 0.01  # the divergence between successive proposals at which adaptation ends
_SETTLED_SIZE = 20  # parameters whose noise adds that much divergence again
_MIN_PROGRESS = 1.05  # a smaller gain in the effective share is within a pilot's noise
_MAX_STALE_ROUNDS = 2  # without progress; one alone may be bad luck

# Tempering.
_MIN_EFFECTIVE_SHARE = 0.1  # of the pilot; the weights are tempered until so much is effective
_MIN_EFFECTIVE = 16  # draws, below which matched moments are only noise
_COOLING = 0.7  # the ratio of successive powers tried; finer steps gain nothing

# The centre and the scale.
_NEAR_GAUSSIAN = 0.6  # the effective share above which a Gaussian control removes noise
_MIN_VARIANCE = 1e-4  # of the last proposal's, so that one poor pilot cannot collapse it
_MIN_EIGENVALUE = 1e-3  # shrinking correlations one by one can leave their matrix indefinite
_SIGNIFICANT = 4.0  # deviations of the noise, which chance alone hardly reaches
_MIN_SIGNAL = 0.5  # of the values' variance; with less, using them adds more noise than fit
_MAX_SIZE_AT_MODE = 64  # parameters; with more, the neighbourhood of the mode holds no mass
_MODE_APART = 1.5  # deviations from the bulk, beyond which the proposal covers the mode thinly

# The skew and the tails.
_HEAVY_SHARE = 1 / 8  # bounds the weights at the cost of an eighth of the draws at most
_SKEWNESS_PER_ASYMMETRY = 1.9  # the slope of a skewed normal's third moment
_MIN_ASYMMETRY = 0.02  # less gains nothing, and spoils the symmetry of antithetic pairs
_MAX_ASYMMETRY = 0.7  # more would cut the short tail off
_WIDENINGS = (0.0, 0.1, 0.2, 0.35, 0.6)  # in log scale times root n; more wastes most draws

_CLEAR_OF_BOUNDS = 6.5  # deviations; the bounds then take under 1e-10 of a control's mass


class Round(NamedTuple):
    """A pilot, and the proposal that was fitted to it."""

    pilot: Pilot
    proposal: SkewedT


def first_proposal(gaussian: Gaussian, bounds: Bounds | None) -> SkewedT:
    tails = Tails(_largest_nu(len(gaussian.centre)), 1.0, _HEAVY_SHARE)
    return SkewedT.of(gaussian, tails, bounds=bounds)


def adapt(
    place: Place,
    density: LogDensity,
    laplace: Gaussian,
    bounds: Bounds | None,
    generator: np.random.Generator,
) -> Iterator[Round]:
    """Rounds of adaptation from the Laplace approximation, until the proposal settles."""
    size, proposal = len(laplace.centre), first_proposal(laplace, bounds)
    best_share, stale_rounds = 0.0, 0
    for _ in range(_MAX_ROUNDS):
        pilot = Pilot.draw(place, density, proposal, generator)
        shape, tails, skew, at_mode = pilot.shape, proposal.tails, proposal.skew, proposal.at_mode
        if pilot.fewest_inside < _MIN_INSIDE:
            shape = replace(shape, factor=shape.factor / _CONTRACTION)
            proposal = SkewedT.of(shape, tails, skew, bounds, at_mode)
            yield Round(pilot, proposal)
            continue
        power = _tempering_power(pilot.log_weight)
        share = effective_size(softmax(pilot.log_weight)) / len(pilot.log_weight)
        shift, root = _match_moments(pilot, power, share)
        centre, factor = shape.centre + shape.factor @ shift, shape.factor @ root
        shape = Gaussian.from_factor(centre, factor, shape.order)
        # Against many bounds, only a skewed proposal ends the tempering.
        if power == 1 or proposal.bounds is not None:
            skew = _match_skew(pilot, shape, power)
        if power == 1:
            tails, at_mode = _choose_tails(pilot, shape, skew), _part_at_mode(laplace, shape)
        proposal = SkewedT.of(shape, tails, skew, bounds, at_mode)
        yield Round(pilot, proposal)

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
    mean, log_variance, correlations = statistics(*map(pool, samples))
    first, second = (statistics(*half) for half in zip(*samples))
    mean_noise, variance_noise, correlation_noise = ((a - b) / 2 for a, b in zip(first, second))

    overall = np.log(np.mean(np.exp(log_variance)))
    log_variance = overall + _shrink(log_variance - overall, variance_noise - variance_noise.mean())
    corr = np.eye(size)
    corr[above] = _shrink(correlations, correlation_noise)
    root = np.exp(log_variance / 2)[:, None] * _definite_root(np.triu(corr) + np.triu(corr, 1).T)
    return _shrink(mean, mean_noise), root


def _definite_root(corr: Array) -> Array:
    """F with F F' = `corr`, once its eigenvalues are raised to a floor."""
    try:  # two Cholesky factors cost a tenth of the eigenvectors, which are seldom needed
        np.linalg.cholesky(corr - _MIN_EIGENVALUE * np.eye(len(corr)))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(corr)
        return vectors * np.sqrt(values.clip(_MIN_EIGENVALUE))
    return np.linalg.cholesky(corr)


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


def _match_skew(pilot: Pilot, shape: Gaussian, power: float) -> Skew:
    """From the third moments of the draws, whitened by the new shape."""
    whole, first, second = pilot.skewness(shape, power)
    asymmetry = _shrink(whole, (first - second) / 2) / _SKEWNESS_PER_ASYMMETRY
    asymmetry = np.where(np.abs(asymmetry) > _MIN_ASYMMETRY, asymmetry, 0)
    return Skew(asymmetry.clip(-_MAX_ASYMMETRY, _MAX_ASYMMETRY))


def _choose_tails(pilot: Pilot, shape: Gaussian, skew: Skew) -> Tails:
    """The tails, from a grid of them, that would give second moments the least variance.

    For a target p and draws from q, a new proposal r would estimate the mean of h with the
    variance E_q[(p / q)^2 h^2 q / r], less a constant. Here h^2 is 1 + mean(z^4).
    """
    size = len(shape.centre)
    squared, log_jacobian, fourth = pilot.radial_terms(shape, skew)
    log_terms = 2 * pilot.log_weight + pilot.log_density + log_jacobian + np.log1p(fourth)
    log_terms = np.where(np.isnan(log_terms), -np.inf, log_terms)
    choices = [
        Tails(nu, float(np.sqrt((nu - 2) / nu) * np.exp(widening / np.sqrt(size))), _HEAVY_SHARE)
        for nu in np.unique(np.round(np.geomspace(HEAVY_NU, _largest_nu(size), 6))).tolist()
        for widening in _WIDENINGS
    ]
    return min(choices, key=lambda tails: logsumexp(log_terms - tails.log_density(squared, size)))


def _largest_nu(size: int) -> float:
    """In many dimensions, a t's extra spread in radius is negligible only if nu is far above n."""
    return float(max(30, 8 * size))


def choose_control(last: Round, laplace: Gaussian, bounds: Bounds) -> Gaussian | None:
    """The Gaussian whose weights are most like the posterior's. It must lie within the bounds."""
    weights = softmax(last.pilot.log_weight)
    inside = [
        gaussian
        for gaussian in (laplace, last.proposal.shape)
        if gaussian.distance_to_bounds(*bounds).min() > _CLEAR_OF_BOUNDS
    ]
    return min(
        inside,
        key=lambda gaussian: np.sum((last.pilot.control_weights(gaussian) - weights) ** 2),
        default=None,
    )
