"""The parts of a proposal: its tails, its skew, and its centre and scale."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, gammaln

from jaxcov._arrays import Array, triangle_of

_HEAVY_NU = 4.0  # about as heavy as a posterior whose variance can still be estimated
_HEAVY_STRETCH = 1.25  # so that the heavy part takes over where the main one begins to fall short
_MEAN_ROOT = 1.3545  # of sqrt(1 + t^2) for a standard normal t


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
    """

    lean: Array

    @property
    def _norm(self) -> Array:
        return np.sqrt(1 + self.lean**2 * (2 - _MEAN_ROOT**2))

    def apply(self, t: Array) -> Array:
        return (t + self.lean * (np.sqrt(1 + t * t) - _MEAN_ROOT)) / self._norm

    def undo(self, z: Array) -> Array:
        y = z.clip(-1e100, 1e100) * self._norm + self.lean * _MEAN_ROOT
        return (y - self.lean * np.sqrt(y * y + 1 - self.lean**2)) / (1 - self.lean**2)

    def log_slope(self, t: Array) -> Array:
        """The log of the Jacobian determinant at each row."""
        return np.sum(np.log((1 + self.lean * t / np.sqrt(1 + t * t)) / self._norm), axis=1)

    def of(self, which: Array | int) -> "Skew":
        return Skew(self.lean[which])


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

    @property
    def log_volume(self) -> float:
        return float(np.log(np.diag(self.factor[self.order])).sum())

    def whiten(self, offsets: Array) -> Array:
        """Columns of offsets in the units of this distribution."""
        from scipy.linalg import solve_triangular

        return solve_triangular(
            self.factor[self.order], offsets[self.order], lower=True, check_finite=False
        )

    def room(self, lower: Array, upper: Array) -> Array:
        """Each parameter's distance to its nearer bound, in deviations."""
        return np.minimum(self.centre - lower, upper - self.centre) / self.deviation
