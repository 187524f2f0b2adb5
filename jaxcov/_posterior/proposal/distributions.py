"""The parts of the plain proposal: its tails, its skew, and its centre and scale.

Throughout, n is the number of parameters, and m points are the rows of an array `(m, n)`.
Methods that take points run on NumPy and JAX alike.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import gammaincinv

from jaxcov._linalg.array_library import (
    namespace,
    solve_lower,
    special_functions,
)
from jaxcov._linalg.arrays import TINY, Array, find_qr_triangle

HEAVY_NU = 4.0  # about as heavy as a posterior whose variance can still be estimated
_HEAVY_SCALE = 1.25  # so that the heavy part takes over where the main one begins to fall short
_MEAN_ROOT = 1.3545  # E sqrt(1 + t^2) for a standard normal t

# From points `(m, n)`, the log of a density up to a constant `(m,)`, with -inf outside its domain.
LogDensity = Callable[[Array], Array]


class Tails(NamedTuple):
    """A spherical mixture: `scale` times a t with `nu` degrees of freedom, and a much heavier t.

    The heavy part, which has `heavy_share` of the probability, bounds the weights in regions
    that no pilot draw has seen. It is Hesterberg's defensive mixture.
    """

    nu: float
    scale: float = 1.0
    heavy_share: float = 0.0

    def radius(self, uniform: Array) -> Array:
        """The factor scale / sqrt(chi^2_nu / nu) that turns a standard normal vector into a draw.

        JAX has no inverse of the chi-squared distribution, so this one number for each pair of
        draws is made on the host, with the uniform numbers.
        """
        is_heavy = uniform < self.heavy_share
        nu = np.where(is_heavy, HEAVY_NU, self.nu)
        chi_squared = 2 * gammaincinv(nu / 2, reuse_uniform(uniform, self.heavy_share))
        return np.where(is_heavy, _HEAVY_SCALE, self.scale) * np.sqrt(nu / chi_squared)

    def log_density(self, squared: Array, size: int) -> Array:
        """The log density at points in `size` dimensions whose squared lengths are given."""
        xp = namespace(squared)
        main = _log_t_density(squared, size, self.nu, self.scale)
        heavy = _log_t_density(squared, size, HEAVY_NU, _HEAVY_SCALE)
        log_share = xp.log(xp.maximum(self.heavy_share, TINY))
        return xp.logaddexp(xp.log1p(-self.heavy_share) + main, log_share + heavy)


def reuse_uniform(uniform: Array, share: float) -> Array:
    """Make a number uniform again, after `uniform < share` has chosen a part of a mixture."""
    within = np.where(uniform < share, uniform / max(share, TINY), (uniform - share) / (1 - share))
    return within.clip(2.0**-53, 1 - 2.0**-53)


def _log_t_density(squared: Array, size: int, nu: float, scale: float) -> Array:
    gammaln, spread = special_functions(nu).gammaln, nu * scale**2
    constant = gammaln((nu + size) / 2) - gammaln(nu / 2)
    constant -= size / 2 * namespace(nu).log(np.pi * spread)
    return constant - (nu + size) / 2 * namespace(squared).log1p(squared / spread)


class Skew(NamedTuple):
    """A monotone map of each coordinate, from t to z, that changes its tails:

        y = t sqrt(1 + elongation t^2),    z = (y + asymmetry (sqrt(1 + y^2) - c)) / s.

    `asymmetry` `(n,)` lies in (-1, 1), and lengthens one tail while it shortens the other. The
    constants c and s keep a standard normal's mean and variance. `elongation`, unless it is None,
    gives each coordinate exponential tails of its own, whereas a multivariate t has heavy tails
    only for all of them at once.
    """

    asymmetry: Array
    elongation: float | None = None

    def apply(self, t: Array) -> Array:
        """z from t."""
        y = self._elongate(t)
        return (y + self.asymmetry * (namespace(t).sqrt(1 + y * y) - _MEAN_ROOT)) / self._norm()

    def invert(self, z: Array) -> Array:
        """t from z. Each of the two steps is the root of a quadratic."""
        xp, a = namespace(z), self.asymmetry
        v = z.clip(-1e100, 1e100) * self._norm() + a * _MEAN_ROOT
        y = (v - a * xp.sqrt(v * v + 1 - a**2)) / (1 - a**2)
        if self.elongation is None:
            return y
        return y * xp.sqrt(2 / (1 + xp.sqrt(1 + 4 * self.elongation * y * y)))

    def log_jacobian(self, t: Array) -> Array:
        """The log of the determinant of dz/dt at each row, of shape `(m,)`."""
        xp, y = namespace(t), self._elongate(t)
        slopes = (1 + self.asymmetry * y / xp.sqrt(1 + y * y)) / self._norm()
        if self.elongation is not None:
            growth = self.elongation * t * t
            slopes *= (1 + 2 * growth) / xp.sqrt(1 + growth)
        return xp.sum(xp.log(slopes), axis=1)

    def of_coordinate(self, k: Any) -> "Skew":
        return Skew(self.asymmetry[k], self.elongation)

    def _elongate(self, t: Array) -> Array:
        if self.elongation is None:
            return t
        return t * namespace(t).sqrt(1 + self.elongation * t * t)

    def _norm(self) -> Array:
        return namespace(self.asymmetry).sqrt(1 + self.asymmetry**2 * (2 - _MEAN_ROOT**2))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Gaussian:
    """A normal distribution: x = centre + factor z, for a standard normal z.

    `factor[order]` is lower triangular, so parameter `order[k]` depends on z only up to z[k].
    The parameters with bounds come first in `order`. z is called the whitened point.
    """

    centre: Array
    factor: Array
    order: Array

    @classmethod
    def from_factor(cls, centre: Array, factor: Array, order: Array) -> "Gaussian":
        """From any F with covariance F F'. QR avoids squaring its condition number."""
        triangle = find_qr_triangle(factor[order].T).T
        return cls(centre, (triangle * np.sign(np.diag(triangle)))[np.argsort(order)], order)

    @cached_property
    def deviation(self) -> Array:
        """The standard deviation of each parameter."""
        return namespace(self.factor).linalg.norm(self.factor, axis=1)

    @cached_property
    def conditional_deviation(self) -> Array:
        """The standard deviation of each parameter, given all the others."""
        return 1 / np.linalg.norm(self.whiten(np.eye(len(self.centre))), axis=0)

    @property
    def log_volume(self) -> Any:
        """The log of |det factor|."""
        xp = namespace(self.factor)
        return xp.log(self.factor[self.order, xp.arange(len(self.order))]).sum()

    def whiten(self, offsets: Array) -> Array:
        """Solve `factor @ z = offsets`, for a vector `(n,)` or for columns `(n, k)`."""
        return solve_lower(self.factor[self.order], offsets[self.order])

    def whiten_points(self, x: Array) -> Array:
        """z for each row of `x`."""
        return self.whiten((x - self.centre).T).T

    def conditional_factor(self, held: tuple[int, ...]) -> Array:
        """A factor `(n, n - len(held))` of the covariance given the parameters `held`."""
        if not held:
            return self.factor
        order = np.concatenate([held, np.setdiff1d(self.order, held)])
        return Gaussian.from_factor(self.centre, self.factor, order).factor[:, len(held) :]

    def distance_to_bounds(self, lower: Array, upper: Array) -> Array:
        """Each parameter's distance to its nearer bound, in standard deviations."""
        nearer = namespace(self.centre).minimum(self.centre - lower, upper - self.centre)
        return nearer / self.deviation
