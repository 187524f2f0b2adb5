"""The plain proposal: a skewed multivariate t, truncated at the bounds.

Its parts come first: the tails, the skew, and the centre and scale. Throughout, n is the number of
parameters, and m points are the rows of an array `(m, n)`. Methods that take points run on NumPy
and JAX alike.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.special import gammaincinv

from jaxcov._linalg.array_library import (
    fold_over,
    namespace,
    set_column,
    solve_lower,
    special_functions,
)
from jaxcov._linalg.arrays import TINY, Array, find_qr_triangle

LOCAL_STEP = 0.25  # deviations: clear of noise, and short enough to measure a local curvature
LOG_ZERO = -1e300  # stands in for the log of zero where a difference of two must be a number
MAX_LOG = 300  # of a parameter or a weight, either way; it only keeps their squares finite

# The parts.

HEAVY_NU = 4.0  # about as heavy as a posterior whose variance can still be estimated
_HEAVY_SCALE = 1.25  # so that the heavy part takes over where the main one begins to fall short
_MEAN_ROOT = 1.3545  # E sqrt(1 + t^2) for a standard normal t

# From points `(m, n)`, the log of a density up to a constant `(m,)`, with -inf outside its domain.
LogDensity = Callable[[Array], Array]


def fit_parabolas(
    density: LogDensity, points: Array, values: Array, axes: Array
) -> tuple[Array, Array]:
    """The slope and the downward curvature `(..., k)` of a log density, by central differences.

    It has the `values` at the `points` `(..., n)`. The `axes` `(..., k, n)` are a deviation long.
    Where a step leaves the domain, the curvature is not finite.
    """
    around = np.stack([points[..., None, :] + step * axes for step in (LOCAL_STEP, -LOCAL_STEP)])
    up, down = density(around.reshape(-1, points.shape[-1])).reshape(around.shape[:-1])
    with np.errstate(all="ignore"):
        return (up - down) / (2 * LOCAL_STEP), (2 * values[..., None] - up - down) / LOCAL_STEP**2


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
        chi_squared = 2 * gammaincinv(nu / 2, _reuse_uniform(uniform, self.heavy_share))
        return np.where(is_heavy, _HEAVY_SCALE, self.scale) * np.sqrt(nu / chi_squared)

    def log_density(self, squared: Array, size: int) -> Array:
        """The log density at points in `size` dimensions whose squared lengths are given."""
        xp = namespace(squared)
        main = _log_t_density(squared, size, self.nu, self.scale)
        heavy = _log_t_density(squared, size, HEAVY_NU, _HEAVY_SCALE)
        log_share = xp.log(xp.maximum(self.heavy_share, TINY))
        return xp.logaddexp(xp.log1p(-self.heavy_share) + main, log_share + heavy)


def _reuse_uniform(uniform: Array, share: float) -> Array:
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

    @property
    def log_volume(self) -> Any:
        """The log of |det factor|."""
        xp = namespace(self.factor)
        return xp.log(self.factor[self.order, xp.arange(len(self.order))]).sum()

    @property
    def log_normaliser(self) -> float:
        """The log of its mass over its greatest density."""
        return float(self.log_volume + len(self.centre) / 2 * np.log(2 * np.pi))

    def whiten(self, offsets: Array) -> Array:
        """Solve `factor @ z = offsets`, for a vector `(n,)` or for columns `(n, k)`."""
        return solve_lower(self.factor[self.order], offsets[self.order])

    def whiten_points(self, x: Array) -> Array:
        """z for each row of `x`."""
        offsets = (x - self.centre).take(self.order, axis=1)
        return solve_lower(self.factor[self.order], offsets.T).T

    def whiten_gaussian(self, other: "Gaussian") -> tuple[Array, Array]:
        """Another's centre and factor in z. That is lower triangular if their orders are equal."""
        return self.whiten(other.centre - self.centre), self.whiten(other.factor)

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


# The proposal.

Bounds = tuple[Array, Array]  # lower and upper, each of shape (n,)

_NEAR_BOUND = 6.0  # deviations, within which a coordinate is drawn from a truncated distribution
_ELONGATION = 0.35  # over root n, at which all coordinates together lose a third of the draws
SIDE_SHARE = 1 / 8  # of draws for heavy tails or the mode: it bounds the weights, and loses little
_MODE_TAILS = Tails(8.0, 1.2)  # wide, since no pilot fits them


class Variates(NamedTuple):
    """The random numbers of a block, with a row for each antithetic pair of draws."""

    uniform: Array  # (m / 2, n)
    radius: Array  # (m / 2,): the length of the t vector over that of the normal one
    is_at_mode: Array  # (m / 2,): whether the pair comes from the proposal's part at the mode


class Draws(NamedTuple):
    z: Array  # (m, n): the points, whitened by the proposal's shape
    x: Array  # (m, n): the points
    log_density: Array  # (m,): of z under the proposal


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SkewedT:
    """x = centre + factor z, where z = skew(t) and t is a draw from `tails`.

    Attributes:
        shape: The centre and the factor.
        at_mode: If not None, an eighth of the draws come from a t of this shape instead. They
            cover a mode that lies away from the bulk, such as the mouth of a funnel.
        bounds: Those at which it is truncated, or None if all are far away.
    """

    shape: Gaussian
    tails: Tails
    skew: Skew
    at_mode: Gaussian | None = None
    bounds: Bounds | None = None

    @classmethod
    def symmetric(cls, shape: Gaussian, tails: Tails) -> "SkewedT":
        return cls(shape, tails, Skew(np.zeros(len(shape.centre))))

    def within(self, bounds: Bounds | None) -> "SkewedT":
        """Truncated at the bounds, if that will have any effect."""
        if bounds is None or not _is_near_bound(self.shape, bounds).any():
            return self
        # A truncated density is known at its own draws only, so it cannot join a mixture.
        return replace(self, bounds=bounds, at_mode=None)

    @property
    def plain(self) -> "SkewedT":
        return self

    def with_heavier_tails(self) -> "SkewedT":
        """One with smaller weights in every tail, at a cost of up to half the effective draws."""
        tails = self.tails._replace(heavy_share=2 * SIDE_SHARE)
        elongation = _ELONGATION / np.sqrt(len(self.shape.centre))
        return replace(self, tails=tails, skew=self.skew._replace(elongation=elongation))

    def make_variates(self, uniform: Array) -> Variates:
        """From rows of a stream, whose first column chooses the part of the mixture and radius."""
        first = uniform[:, 0]
        if self.at_mode is None:
            return Variates(uniform[:, 1:], self.tails.radius(first), np.zeros(len(first), bool))
        is_at_mode, first = first < SIDE_SHARE, _reuse_uniform(first, SIDE_SHARE)
        radius = np.empty(len(first))
        radius[is_at_mode] = _MODE_TAILS.radius(first[is_at_mode])
        radius[~is_at_mode] = self.tails.radius(first[~is_at_mode])
        return Variates(uniform[:, 1:], radius, is_at_mode)

    def draw(self, variates: Variates) -> Draws:
        """An antithetic pair, from t and -t, for each row of the variates."""
        xp = namespace(variates.uniform)
        half = special_functions(variates.uniform).ndtri(variates.uniform)
        half = half * variates.radius[:, None]
        t = _interleave(half, -half)
        z, log_mass = self.skew.apply(t), 0.0
        if self.bounds is not None:
            t, z, log_mass = self._truncate(t, z, variates, self.bounds)
        if self.at_mode is not None:
            centre, factor = self.shape.whiten_gaussian(self.at_mode)
            z = xp.where(xp.repeat(variates.is_at_mode, 2)[:, None], centre + t @ factor.T, z)
            t = self.skew.invert(z)
        x = self.shape.centre + z @ self.shape.factor.T
        if self.bounds is not None:  # rounding can put a truncated coordinate just outside
            is_near = self.shape.distance_to_bounds(*self.bounds) < _NEAR_BOUND
            x = xp.where(is_near, x.clip(*self.bounds), x)
        return Draws(z, x, self._untruncated_log_density(t, z) - log_mass)

    def log_density(self, x: Array) -> Array:
        """Of x, within the bounds. Truncation is allowed for as at a typical radius."""
        xp, z = namespace(x), self.shape.whiten_points(x)
        log_density = self._untruncated_log_density(self.skew.invert(z), z) - self.shape.log_volume
        if (bounds := self.bounds) is None:
            return log_density

        def renormalise(k: Any, log_density: Array) -> Array:
            _, start, stop = _normal_interval(*self._limits(k, z, self.tails.scale, bounds))
            return log_density - xp.log(xp.abs(stop - start).clip(TINY))

        return fold_over(_is_near_bound(self.shape, bounds), renormalise, log_density)

    def _untruncated_log_density(self, t: Array, z: Array) -> Array:
        """Of the whitened points z, which the main part makes from t."""
        xp, size = namespace(t), t.shape[1]
        main = self.tails.log_density(xp.sum(t * t, axis=1), size) - self.skew.log_jacobian(t)
        if self.at_mode is None:
            return main
        centre, factor = self.shape.whiten_gaussian(self.at_mode)
        squared = xp.sum(solve_lower(factor, (z - centre).T) ** 2, axis=0)
        log_volume = self.at_mode.log_volume - self.shape.log_volume
        at_mode = _MODE_TAILS.log_density(squared, size) - log_volume
        return xp.logaddexp(np.log1p(-SIDE_SHARE) + main, np.log(SIDE_SHARE) + at_mode)

    def _truncate(
        self, t: Array, z: Array, variates: Variates, bounds: Bounds
    ) -> tuple[Array, Array, Any]:
        """Draw each coordinate near a bound again, within the bounds, given those before it.

        This is the GHK sampler. It wastes no draw, and keeps the integrand smooth.

        Returns:
            t, z, and the log of the probability that untruncated steps would have stayed inside.
        """
        xp, ndtri = namespace(t), special_functions(t).ndtri
        radius = xp.repeat(variates.radius, 2)

        def redraw(k: Any, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            t, z, log_mass = state
            low, high = self._limits(k, z, radius, bounds)
            side, start, stop = _normal_interval(low, high)
            uniform = _interleave(variates.uniform[:, k], 1 - variates.uniform[:, k])
            normal = side * ndtri(start + uniform * (stop - start))
            column = radius * xp.clip(xp.nan_to_num(normal, posinf=0, neginf=0), low, high)
            z = set_column(z, k, self.skew.of_coordinate(k).apply(column))
            return set_column(t, k, column), z, log_mass + xp.log(xp.abs(stop - start))

        return fold_over(_is_near_bound(self.shape, bounds), redraw, (t, z, xp.zeros(len(t))))

    def _limits(self, k: Any, z: Array, radius: Any, bounds: Bounds) -> tuple[Array, Array]:
        """The bounds on the normal number behind coordinate k, given the coordinates before."""
        xp, i, skew = namespace(z), self.shape.order[k], self.skew.of_coordinate(k)
        row = self.shape.factor[i]
        reached = self.shape.centre[i] + z @ xp.where(xp.arange(len(row)) < k, row, 0)
        low, high = (skew.invert((bound[i] - reached) / row[k]) / radius for bound in bounds)
        return low, high


def _is_near_bound(shape: Gaussian, bounds: Bounds) -> Array:
    """A mask of the coordinates of z that are drawn from truncated distributions."""
    return shape.distance_to_bounds(*bounds)[shape.order] < _NEAR_BOUND


def _normal_interval(low: Array, high: Array) -> tuple[Array, Array, Array]:
    """A sign s, and the normal distribution function at s * low and s * high.

    The sign reflects an interval in the upper tail into the lower, where no digits are lost.
    """
    side, ndtr = namespace(low).where(low > 0, -1, 1), special_functions(low).ndtr
    return side, ndtr(side * low), ndtr(side * high)


def _interleave(first: Array, second: Array) -> Array:
    """The rows of two arrays in turn."""
    return namespace(first).stack([first, second], axis=1).reshape(-1, *first.shape[1:])
