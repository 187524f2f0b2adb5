"""The parts of a proposal: its tails, its skew, and its centre and scale."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, gammaln

from jaxcov._linalg.arrays import Array, triangle_of

_HEAVY_NU = 4.0  # about as heavy as a posterior whose variance can still be estimated
_HEAVY_STRETCH = 1.25  # so that the heavy part takes over where the main one begins to fall short
_MEAN_ROOT = 1.3545  # of sqrt(1 + t^2) for a standard normal t

# From points, one to a row: the log of a density up to a constant, and -inf outside its domain.
LogDensity = Callable[[Array], Array]


class Tails(NamedTuple):
    """`stretch` times a standard t vector, mixed with a share of a much heavier one.

    The heavy part bounds the weights in regions that no pilot draw has seen.
    """

    nu: float
    stretch: float = 1.0
    heavy_share: float = 0.0

    def radius(self, uniform: Array) -> Array:
        """The factor that turns a standard normal vector into a draw."""
        heavy = uniform < self.heavy_share
        nu = np.where(heavy, _HEAVY_NU, self.nu)
        chi_squared = 2 * gammaincinv(nu / 2, within_part(uniform, self.heavy_share))
        return np.where(heavy, _HEAVY_STRETCH, self.stretch) * np.sqrt(nu / chi_squared)

    def log_density(self, squared: Array, size: int) -> Array:
        """At points of the given squared length."""
        main = np.log1p(-self.heavy_share) + _log_t_density(squared, size, self.nu, self.stretch)
        if not self.heavy_share:
            return main
        heavy = np.log(self.heavy_share) + _log_t_density(squared, size, _HEAVY_NU, _HEAVY_STRETCH)
        return np.logaddexp(main, heavy)


def within_part(uniform: Array, share: float) -> Array:
    """A uniform number that chose a part of a mixture, made uniform again."""
    within = np.where(
        uniform < share, uniform / max(share, 1e-300), (uniform - share) / (1 - share)
    )
    return within.clip(2.0**-53, 1 - 2.0**-53)


def _log_t_density(squared: Array, size: int, nu: float, stretch: float) -> Array:
    constant = (
        gammaln((nu + size) / 2) - gammaln(nu / 2) - size / 2 * np.log(nu * np.pi * stretch**2)
    )
    return constant - (nu + size) / 2 * np.log1p(squared / (nu * stretch**2))


class Skew(NamedTuple):
    """z = (t + lean (sqrt(1 + t^2) - m)) / s, with m and s keeping a normal's mean and variance.

    It stretches one tail of each coordinate and shortens the other. |lean| must be below one.
    A `flare` first turns t into t sqrt(1 + flare t^2), which gives each coordinate exponential
    tails of its own. A multivariate t has heavy tails only for all of them at once.
    """

    lean: Array
    flare: float = 0.0

    @property
    def active(self) -> Array:
        """The coordinates that it changes."""
        return np.flatnonzero((self.lean != 0) | (self.flare != 0))

    @property
    def _norm(self) -> Array:
        return np.sqrt(1 + self.lean**2 * (2 - _MEAN_ROOT**2))

    def apply(self, t: Array) -> Array:
        t = self._flared(t)
        return (t + self.lean * (np.sqrt(1 + t * t) - _MEAN_ROOT)) / self._norm

    def undo(self, z: Array) -> Array:
        y = z.clip(-1e100, 1e100) * self._norm + self.lean * _MEAN_ROOT
        t = (y - self.lean * np.sqrt(y * y + 1 - self.lean**2)) / (1 - self.lean**2)
        return t * np.sqrt(2 / (1 + np.sqrt(1 + 4 * self.flare * t * t))) if self.flare else t

    def log_slope(self, t: Array) -> Array:
        """The log of the Jacobian determinant at each row."""
        y = self._flared(t)
        slopes = (1 + self.lean * y / np.sqrt(1 + y * y)) / self._norm
        if self.flare:
            slopes *= (1 + 2 * self.flare * t * t) / np.sqrt(1 + self.flare * t * t)
        return np.sum(np.log(slopes), axis=1)

    def of(self, which: Array | int) -> "Skew":
        return Skew(self.lean[which], self.flare)

    def _flared(self, t: Array) -> Array:
        return t * np.sqrt(1 + self.flare * t * t) if self.flare else t


@dataclass(frozen=True)
class Gaussian:
    """A normal distribution with covariance `factor @ factor.T`.

    `factor[order]` is lower triangular, and `order` lists the bounded parameters first.
    """

    centre: Array
    factor: Array
    order: Array

    @classmethod
    def of(cls, centre: Array, factor: Array, order: Array) -> "Gaussian":
        """From any factor. QR avoids squaring its condition number."""
        triangle = triangle_of(factor[order].T).T
        return cls(centre, (triangle * np.sign(np.diag(triangle)))[np.argsort(order)], order)

    @cached_property
    def deviation(self) -> Array:
        return np.linalg.norm(self.factor, axis=1)

    @cached_property
    def conditional_deviation(self) -> Array:
        """Of each parameter, with all the others held."""
        return 1 / np.linalg.norm(self.whiten(np.eye(len(self.centre))), axis=0)

    @property
    def log_volume(self) -> float:
        return float(np.log(np.diag(self.factor[self.order])).sum())

    def whiten(self, offsets: Array) -> Array:
        """Columns of offsets in the units of this distribution."""
        from scipy.linalg import solve_triangular

        return solve_triangular(
            self.factor[self.order], offsets[self.order], lower=True, check_finite=False
        )

    def given(self, held: tuple[int, ...]) -> Array:
        """A factor of the covariance that is left when these parameters are held."""
        if not held:
            return self.factor
        order = np.concatenate([held, np.setdiff1d(self.order, held)])
        return Gaussian.of(self.centre, self.factor, order).factor[:, len(held) :]

    def room(self, lower: Array, upper: Array) -> Array:
        """Each parameter's distance to its nearer bound, in deviations."""
        return np.minimum(self.centre - lower, upper - self.centre) / self.deviation
