"""Draws from a proposal, and weighs the draws."""

from collections.abc import Iterator
from typing import NamedTuple, Protocol

import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._linalg.arrays import Array
from jaxcov._posterior.proposal.distributions import Gaussian, LogDensity, Tails
from jaxcov._posterior.proposal.streams import Stream

# Blocks depend on the number of parameters alone, so that a seed always gives the same sums.
_BLOCK_NUMBERS = 2**18


class AnyProposal(Protocol):
    """What the estimators ask of a proposal, plain or curved."""

    @property
    def shape(self) -> Gaussian: ...

    @property
    def tails(self) -> Tails: ...

    def hardened(self) -> "AnyProposal": ...

    def points(self, uniform: Array) -> tuple[Array, Array, Array]: ...

    def log_density(self, x: Array) -> Array: ...


class Block(NamedTuple):
    z: Array  # whitened
    x: Array
    log_density: Array  # of z under the proposal
    log_weight: Array  # relative to the value at the mode; -inf outside the domain


def log_posterior(base: BasePoint) -> LogDensity:
    """Relative to its value at the base point."""

    def density(x: Array) -> Array:
        values, finite = np.full(len(x), np.nan), np.isfinite(x).all(axis=1)
        values[finite] = base.value[0] - base.evaluator.at(x if finite.all() else x[finite])
        return np.where(np.isnan(values), -np.inf, values)

    return density


def weighted_blocks(
    density: LogDensity, proposal: AnyProposal, stream: Stream, draws: int
) -> Iterator[Block]:
    rows = 2 ** max(7, int(np.log2(_BLOCK_NUMBERS / len(proposal.shape.centre))))
    for start in range(0, draws, rows):
        count = min(rows, draws - start)
        z, x, log_density = (a[:count] for a in proposal.points(stream(-(-count // 2))))
        with np.errstate(invalid="ignore"):
            log_weight = density(x) - log_density
        yield Block(z, x, log_density, np.where(np.isnan(log_weight), -np.inf, log_weight))


class Reference:
    """A Gaussian in the whitened units of a proposal, to serve as its control."""

    def __init__(self, gaussian: Gaussian, shape: Gaussian) -> None:
        self.white_mean = shape.whiten(gaussian.centre - shape.centre)
        root = shape.whiten(gaussian.factor)
        self.white_cov = root @ root.T
        self._unmix = None if gaussian is shape else gaussian.whiten(shape.factor).T
        size = len(shape.centre)
        self._constant = shape.log_volume - gaussian.log_volume - size / 2 * np.log(2 * np.pi)

    def log_weight(self, block: Block) -> Array:
        own = block.z if self._unmix is None else (block.z - self.white_mean) @ self._unmix
        return self._constant - np.sum(own * own, axis=1) / 2 - block.log_density


def normalised(log_weights: Array) -> Array:
    if log_weights.max() == -np.inf:
        raise ValueError(
            "fun was not finite at any draw; check bounds, and that the posterior has some "
            "width in every parameter that is not fixed"
        )
    weights = np.exp(log_weights - log_weights.max())
    return weights / weights.sum()


def effective_size(weights: Array) -> float:
    return float(weights.sum() ** 2 / np.sum(weights**2))
