"""A pilot sample, and the statistics of it that adaptation needs.

The draws stay in blocks where they were made. The private functions at the end are the array code
that runs on those blocks, under NumPy or JAX, and only their small results reach the host.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from scipy.special import softmax

from jaxcov._linalg.array_library import namespace
from jaxcov._linalg.arrays import TINY, Array
from jaxcov._posterior.proposal.blocks import GaussianControl, Labels, Sums, sum_weights
from jaxcov._posterior.proposal.distributions import Gaussian, LogDensity, Skew
from jaxcov._posterior.proposal.sampler import Place, Rows, sample_blocks
from jaxcov._posterior.proposal.skewed_t import SkewedT
from jaxcov._posterior.proposal.streams import SobolStream, random_stream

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
        make_stream = SobolStream if size <= _MAX_SOBOL_SIZE else random_stream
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
