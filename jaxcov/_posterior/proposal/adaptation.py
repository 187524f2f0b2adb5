"""Fits the proposal to the posterior with pilot draws, which the final estimate does not use."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from jaxcov._linalg.arrays import Array, outer
from jaxcov._posterior.proposal.distributions import Gaussian, LogDensity, Skew, Tails
from jaxcov._posterior.proposal.sampler import (
    Block,
    Reference,
    effective_size,
    normalised,
    weighted_blocks,
)
from jaxcov._posterior.proposal.skewed_t import Proposal
from jaxcov._posterior.proposal.streams import SobolStream, random_stream

_MOST_ROUNDS = 20  # tempering from a very poor start takes about ten
_PILOT_PER_PARAMETER = 8  # draws in each half of a pilot, so that a covariance can be estimated
_PILOT_POWERS = 10, 13  # of two: fewer draws show no skew, and more would rival the final sample
_LEAST_INSIDE = 32  # pilot draws in the domain; fewer give no moments
_CONTRACTION = 8  # of a proposal that misses the domain: 20 rounds then span all of float64
_LEAST_SHARE = 0.1  # of the pilot that must be effective; weights are tempered until it is
_LEAST_TEMPERED = 16  # effective draws, below which matched moments are only noise
_COOLING = 0.7  # the ratio of successive powers tried; finer steps gain nothing
_SETTLED = 0.01  # the divergence between successive proposals at which adaptation ends
_SETTLED_SIZE = 20  # parameters whose noise adds that much divergence again
_PROGRESS = 1.05  # a smaller gain in the effective share is within a pilot's noise
_MOST_STALE = 2  # rounds without progress; one alone may be bad luck
_NEAR_GAUSSIAN = 0.6  # the effective share above which a Gaussian control removes noise
_LEAST_VARIANCE = 1e-4  # of the last proposal's, so that one poor pilot cannot collapse it
_LEAST_EIGENVALUE = 1e-3  # shrinking correlations one by one can leave their matrix indefinite
_SIGNIFICANT = 4.0  # deviations of the noise, which chance alone hardly reaches
_LEAST_SIGNAL = 0.5  # of the values' variance; with less, using them adds more noise than fit
_SOBOL_PILOT = 16  # parameters, up to which a pilot's Sobol coordinates are uncorrelated
_MOST_ANCHORED = 64  # parameters; with more, the neighbourhood of the mode holds no mass
_APART = 1.5  # deviations from the bulk, beyond which the proposal covers the mode thinly
_HEAVY_SHARE = 1 / 8  # bounds the weights at the cost of an eighth of the draws at most
_SKEWNESS_PER_LEAN = 1.9  # the slope of a skewed normal's third moment in its lean
_LEAST_LEAN = 0.02  # less gains nothing, and spoils the symmetry of antithetic pairs
_MOST_LEAN = 0.7  # more would cut the short tail off
_HEAVIEST_NU = 4  # that of the defensive share, which covers anything heavier
_WIDENINGS = (0.0, 0.1, 0.2, 0.35, 0.6)  # in log scale times root n; more wastes most draws
_CLEAR_OF_BOUNDS = 6.5  # deviations; the bounds then take under 1e-10 of a control's mass


class Round(NamedTuple):
    """A pilot, the shape that it was drawn from, and the proposal that was fitted to it."""

    pilot: Block
    used: Gaussian
    proposal: Proposal


def first_proposal(gaussian: Gaussian, bounds: tuple[Array, Array] | None) -> Proposal:
    tails = Tails(_lightest(len(gaussian.centre)), 1.0, _HEAVY_SHARE)
    return Proposal.symmetric(gaussian, tails, bounds)


def adapt(
    density: LogDensity,
    laplace: Gaussian,
    bounds: tuple[Array, Array] | None,
    generator: np.random.Generator,
) -> Iterator[Round]:
    """Rounds of adaptation, until the proposal settles."""
    size, proposal = len(laplace.centre), first_proposal(laplace, bounds)
    half = 2 ** int(np.clip(np.ceil(np.log2(_PILOT_PER_PARAMETER * size)), *_PILOT_POWERS))
    # In many dimensions a few pairs of Sobol coordinates line up, which would pass for correlation.
    stream = SobolStream if size <= _SOBOL_PILOT else random_stream
    best, stale = 0.0, 0
    for _ in range(_MOST_ROUNDS):
        streams = (stream(size, generator) for _ in range(2))
        blocks = [block for s in streams for block in weighted_blocks(density, proposal, s, half)]
        pilot, used = Block(*map(np.concatenate, zip(*blocks))), proposal
        if np.isfinite(pilot.log_weight).sum() < _LEAST_INSIDE:
            proposal = replace(
                proposal, shape=replace(proposal.shape, factor=proposal.shape.factor / _CONTRACTION)
            )
            yield Round(pilot, used.shape, proposal)
            continue
        power = _tempering(pilot.log_weight)
        share = effective_size(normalised(pilot.log_weight)) / len(pilot.z)
        shift, root = _matched_moments(proposal, pilot, power, share)
        shape = proposal.shape
        shape = Gaussian.of(shape.centre + shape.factor @ shift, shape.factor @ root, shape.order)
        z = shape.whiten((pilot.x - shape.centre).T).T
        skew = _matched_skew(z, power * pilot.log_weight)
        if power == 1:
            tails = _best_tails(pilot, z, skew)
            proposal = Proposal(shape, tails, skew, bounds, _anchor(laplace, shape))
        elif proposal.steered.size:  # against many bounds, only a skewed one ends the tempering
            proposal = replace(proposal, shape=shape, skew=skew)
        else:
            proposal = replace(proposal, shape=shape)
        yield Round(pilot, used.shape, proposal)
        change = (shift @ shift + np.sum(root**2) - size) / 2 - np.linalg.slogdet(root)[1]
        stale = stale + 1 if power == 1 and share < _PROGRESS * best else 0
        best = max(best, share)
        if power == 1 and (change < _SETTLED * (1 + size / _SETTLED_SIZE) or stale == _MOST_STALE):
            break


def _anchor(laplace: Gaussian, shape: Gaussian) -> Gaussian | None:
    """The Gaussian at the mode, if the bulk has left it. In many dimensions it holds no mass."""
    apart = np.linalg.norm(shape.whiten(laplace.centre - shape.centre)) > _APART
    return laplace if apart and len(shape.centre) <= _MOST_ANCHORED else None


def _tempering(log_weights: Array) -> float:
    """The highest power of the weights that leaves enough of them effective."""
    finite = log_weights[np.isfinite(log_weights)]
    wanted = max(_LEAST_SHARE * len(finite), _LEAST_TEMPERED)
    power = 1.0
    while effective_size(normalised(power * finite)) < wanted:
        power *= _COOLING
    return power


def _matched_moments(
    proposal: Proposal, pilot: Block, power: float, share: float
) -> tuple[Array, Array]:
    """The mean of z and a factor of its covariance, keeping only what stands above the noise.

    The pilot's two halves show the noise. With hundreds of parameters, what remains is about
    the shift of a few coordinates and one overall scale.
    """
    size = pilot.z.shape[1]
    near_gaussian = power == 1 and share > _NEAR_GAUSSIAN and not proposal.steered.size
    control = Reference(proposal.shape, proposal.shape).log_weight(pilot)

    def moments(part: slice) -> tuple[Array, Array, Array]:
        mean, cov = _weighted_moments(pilot.z[part], power * pilot.log_weight[part])
        if near_gaussian:
            excess_mean, excess_cov = _weighted_moments(pilot.z[part], control[part])
            mean, cov = mean - excess_mean, cov - excess_cov + np.eye(size)
        variance = np.diag(cov).clip(_LEAST_VARIANCE, None)
        return mean, np.log(variance), (cov / np.sqrt(outer(variance)))[np.triu_indices(size, 1)]

    middle = len(pilot.z) // 2
    mean, log_variance, correlations = moments(slice(None))
    noise = [(a - b) / 2 for a, b in zip(moments(slice(middle)), moments(slice(middle, None)))]
    overall = np.log(np.mean(np.exp(log_variance)))
    log_variance = overall + _shrunk(log_variance - overall, noise[1] - noise[1].mean())
    corr = np.eye(size)
    corr[np.triu_indices(size, 1)] = _shrunk(correlations, noise[2])
    values, vectors = np.linalg.eigh(corr, UPLO="U")
    root = np.exp(log_variance / 2)[:, None] * vectors * np.sqrt(values.clip(_LEAST_EIGENVALUE))
    return _shrunk(mean, noise[0]), root


def _weighted_moments(z: Array, log_weights: Array) -> tuple[Array, Array]:
    weights = normalised(np.maximum(log_weights, -1e300))
    mean = weights @ z
    rooted = (z - mean) * np.sqrt(weights)[:, None]
    return mean, rooted.T @ rooted


def _shrunk(values: Array, noise: Array) -> Array:
    """James-Stein shrinkage towards zero, sparing values that are significant alone."""
    variance = np.mean(noise**2) if noise.size else 0.0
    ordinary = values**2 < (_SIGNIFICANT**2 + np.log(max(values.size, 1))) * variance
    if not ordinary.any():
        return values
    kept = max(0.0, 1 - variance / max(np.mean(values[ordinary] ** 2), 1e-300))
    # The noise is itself uncertain, and a little of it in each of thousands of values is ruinous.
    return np.where(ordinary, kept * (kept > _LEAST_SIGNAL) * values, values)


def _matched_skew(z: Array, log_weights: Array) -> Skew:
    """From the third moments of draws in the units of the new proposal."""

    def skewness(part: slice) -> Array:
        weights = normalised(np.maximum(log_weights[part], -1e300))
        centred = z[part] - weights @ z[part]
        squared = centred * centred
        return weights @ (squared * centred) / (weights @ squared + 1e-300) ** 1.5

    middle = len(z) // 2
    noise = (skewness(slice(middle)) - skewness(slice(middle, None))) / 2
    lean = _shrunk(skewness(slice(None)), noise) / _SKEWNESS_PER_LEAN
    return Skew(np.where(np.abs(lean) > _LEAST_LEAN, lean, 0).clip(-_MOST_LEAN, _MOST_LEAN))


def _best_tails(pilot: Block, z: Array, skew: Skew) -> Tails:
    """The tails that would give second moments the least variance."""
    size, t = z.shape[1], skew.undo(z)
    squared = np.sum(t * t, axis=1)
    # For a target p, a new proposal r gives the variance E_q[(p/q)^2 h^2 q / r].
    terms = 2 * pilot.log_weight + pilot.log_density + skew.log_slope(t)
    terms += np.log1p(np.mean((z * z) ** 2, axis=1))
    terms = np.where(np.isnan(terms), -np.inf, terms)
    choices = [
        Tails(nu, float(np.sqrt((nu - 2) / nu) * np.exp(widening / np.sqrt(size))), _HEAVY_SHARE)
        for nu in np.unique(np.round(np.geomspace(_HEAVIEST_NU, _lightest(size), 6))).tolist()
        for widening in _WIDENINGS
    ]
    return min(choices, key=lambda tails: logsumexp(terms - tails.log_density(squared, size)))


def _lightest(size: int) -> float:
    """In many dimensions, a t's extra spread in radius is negligible only if nu is far above n."""
    return max(30, 8 * size)


def best_control(last: Round, laplace: Gaussian, bounds: tuple[Array, Array]) -> Gaussian | None:
    """The Gaussian whose weights are most like the posterior's. It must lie within the bounds."""
    pilot, shape, candidates = last.pilot, last.used, (laplace, last.proposal.shape)
    weights = normalised(pilot.log_weight)

    def distance(gaussian: Gaussian) -> float:
        return float(
            np.sum((normalised(Reference(gaussian, shape).log_weight(pilot)) - weights) ** 2)
        )

    inside = [
        gaussian for gaussian in candidates if gaussian.room(*bounds).min() > _CLEAR_OF_BOUNDS
    ]
    return min(inside, key=distance, default=None)
