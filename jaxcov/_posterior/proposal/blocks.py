"""From a block of draws and the posterior's values at them to weights and weighted sums.

`weigh` and all that it calls run on NumPy and JAX alike. A block has m draws of n parameters.
The draws of a sample fall into independent replicates, and a block may hold parts of several.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np

from jaxcov._linalg.array_library import branch, namespace
from jaxcov._linalg.arrays import Array
from jaxcov._posterior.proposal.distributions import Gaussian, Tails

PADDING = -1  # the replicate of a row that only fills out a block


class Variates(NamedTuple):
    """The random numbers of a block, with a row for each antithetic pair of draws."""

    uniform: Array  # (m / 2, n)
    radius: Array  # (m / 2,): the length of the t vector over that of the normal one
    is_at_mode: Array  # (m / 2,): whether the pair comes from the proposal's part at the mode


class Draws(NamedTuple):
    z: Array  # (m, n): the points, whitened by the proposal's shape
    x: Array  # (m, n): the points
    log_density: Array  # (m,): of z under the proposal


class Proposal(Protocol):
    """What the estimators ask of a proposal, plain or curved."""

    @property
    def shape(self) -> Gaussian:
        """A Gaussian of about the same centre and scale, which defines z."""

    @property
    def tails(self) -> Tails: ...

    def with_heavier_tails(self) -> "Proposal": ...

    def make_variates(self, uniform: Array) -> Variates:
        """Turn rows of a stream into variates, on the host."""

    def draw(self, variates: Variates) -> Draws: ...

    def log_density(self, x: Array) -> Array:
        """The normalised log density of x, at any points within the bounds."""


class Labels(NamedTuple):
    """Which replicate each draw of a block belongs to."""

    of_draws: Array  # (m,), with PADDING for a row that is no draw
    present: Array  # (r,): the replicates to sum over; any spare places hold PADDING


class GaussianControl(NamedTuple):
    """A Gaussian whose moments are known, and are also estimated from the draws as a control.

    Its density in z is exp(log_constant - |(z - mean) @ whitening|^2 / 2).
    """

    mean: Array
    whitening: Array
    log_constant: float
    is_standard: bool  # z itself is standard normal under it, which spares a matrix product

    @classmethod
    def of(cls, gaussian: Gaussian, shape: Gaussian) -> "GaussianControl":
        """`gaussian` in the whitened coordinates of `shape`."""
        size = len(shape.centre)
        log_constant = shape.log_volume - gaussian.log_volume - size / 2 * np.log(2 * np.pi)
        if gaussian is shape:
            return cls(np.zeros(size), np.eye(size), log_constant, True)
        mean = shape.whiten(gaussian.centre - shape.centre)
        return cls(mean, gaussian.whiten(shape.factor).T, log_constant, False)

    def log_density(self, z: Array) -> Array:
        def squared_length(rows: Array) -> Array:
            return namespace(z).sum(rows * rows, axis=1)

        squared = branch(
            self.is_standard,
            lambda: squared_length(z),
            lambda: squared_length((z - self.mean) @ self.whitening),
        )
        return self.log_constant - squared / 2

    def log_weight(self, draws: Draws) -> Array:
        return self.log_density(draws.z) - draws.log_density


class ProposalControl(NamedTuple):
    """The proposal as its own control, under which every draw has weight one."""

    def log_weight(self, draws: Draws) -> Array:
        return namespace(draws.z).zeros(len(draws.z))


Control = GaussianControl | ProposalControl


class Sums(NamedTuple):
    """Weighted sums over draws, with y = x - centre and the weights w divided by exp(shift).

    The sums in y are kept for each of r replicates, whose scatter gives the Monte Carlo errors.
    The full matrix is summed over all of them, and in z, where it is well conditioned.
    """

    shift: Any  # the largest log weight, or -inf if no draw has any weight
    total: Array  # (r,): of w
    first: Array  # (r, n): of w y
    second: Array  # (r, n): of w y^2
    white_first: Array  # (n,): of w z
    white_second: Array  # (n, n): of w z z'

    @classmethod
    def zeros(cls, replicates: int, size: int) -> "Sums":
        first, second = np.zeros((2, replicates, size))
        white = np.zeros(size), np.zeros((size, size))
        return cls(-np.inf, np.zeros(replicates), first, second, *white)

    def add(self, other: "Sums", replicates: Array) -> "Sums":
        """Add sums over the given replicates, on the host. This one's arrays are overwritten."""
        if other.shift == -np.inf:
            return self
        shift, used = max(self.shift, float(other.shift)), replicates != PADDING
        if shift > self.shift:
            for sums in self[1:]:
                sums *= np.exp(self.shift - shift)
        factor = np.exp(other.shift - shift)
        for ours, theirs in zip(self[1:4], other[1:4]):
            ours[replicates[used]] += factor * theirs[used]
        for ours, theirs in zip(self[4:], other[4:]):
            ours += factor * theirs
        return self._replace(shift=shift)

    def white_moments(self) -> tuple[Array, Array]:
        """The weighted mean and covariance of z."""
        mean = self.white_first / self.total.sum()
        return mean, self.white_second / self.total.sum() - np.outer(mean, mean)


class Weights(NamedTuple):
    """All that comes back to the host from a block, apart from any draws that are kept."""

    log_posterior: Array  # (m,), with -inf outside the domain
    log_density: Array  # (m,): of z under the proposal
    log_weight: Array  # (m,): their difference
    extent: Array  # (m,): the largest square of a parameter's offset, in deviations
    sums: Sums
    control_sums: Sums | None


def weigh(
    draws: Draws, log_posterior: Array, labels: Labels, shape: Gaussian, control: Control | None
) -> Weights:
    """Weigh a block, given the log of the posterior at its draws and the proposal's `shape`."""
    xp, y = namespace(draws.z), draws.x - shape.centre
    is_draw = labels.of_draws != PADDING
    log_weight = log_posterior - draws.log_density
    log_weight = xp.where(is_draw & ~xp.isnan(log_weight), log_weight, -np.inf)
    control_sums = None
    if control is not None:
        control_weight = xp.where(is_draw, control.log_weight(draws), -np.inf)
        control_sums = sum_weights(control_weight, draws.z, y, labels)
    extent = xp.max((y / shape.deviation) ** 2, axis=1)
    sums = sum_weights(log_weight, draws.z, y, labels)
    return Weights(log_posterior, draws.log_density, log_weight, extent, sums, control_sums)


def sum_weights(log_weight: Array, z: Array, y: Array, labels: Labels) -> Sums:
    """The sums over one block."""
    xp, shift = namespace(z), log_weight.max()
    weight = xp.exp(log_weight - xp.where(shift == -np.inf, 0, shift))
    by_replicate = xp.where(labels.present[:, None] == labels.of_draws, weight, 0)
    rooted = z * xp.sqrt(weight)[:, None]
    return Sums(
        shift=shift,
        total=by_replicate.sum(axis=1),
        first=by_replicate @ y,
        second=by_replicate @ (y * y),
        white_first=weight @ z,
        white_second=rooted.T @ rooted,
    )


def effective_size(weights: Array) -> float:
    """Kish's effective sample size, (sum of w)^2 / sum of w^2."""
    return float(weights.sum() ** 2 / np.sum(weights**2))
