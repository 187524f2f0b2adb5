"""The plain proposal: a skewed multivariate t, truncated at the bounds.

`draw` and `log_density` run on NumPy and JAX alike.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from jaxcov._linalg.array_library import (
    fold_over,
    namespace,
    set_column,
    solve_lower,
    special_functions,
)
from jaxcov._linalg.arrays import TINY, Array
from jaxcov._posterior.proposal.blocks import Draws, Variates
from jaxcov._posterior.proposal.distributions import Gaussian, Skew, Tails, reuse_uniform

Bounds = tuple[Array, Array]  # lower and upper, each of shape (n,)

_NEAR_BOUND = 6.0  # deviations, within which a coordinate is drawn from a truncated distribution
_MAX_HEAVY_SHARE = 1 / 4  # more would cost more in the bulk than it gains in the tails
_ELONGATION = 0.35  # over root n, at which all coordinates together lose a third of the draws
_MODE_SHARE = 1 / 8  # enough to bound the weights near the mode, and little lost if it is empty
_MODE_TAILS = Tails(8.0, 1.2)  # wide, since no pilot fits them


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SkewedT:
    """x = centre + factor z, where z = skew(t) and t is a draw from `tails`.

    Attributes:
        shape: The centre and the factor.
        bounds: Those at which it is truncated, or None if all are far away.
        at_mode: If not None, an eighth of the draws come from a t of this shape instead. They
            cover a mode that lies away from the bulk, such as the mouth of a funnel.
    """

    shape: Gaussian
    tails: Tails
    skew: Skew
    bounds: Bounds | None
    at_mode: Gaussian | None

    @classmethod
    def of(
        cls,
        shape: Gaussian,
        tails: Tails,
        skew: Skew | None = None,
        bounds: Bounds | None = None,
        at_mode: Gaussian | None = None,
    ) -> "SkewedT":
        """Leave out what will have no effect. With no `skew`, it is symmetric."""
        skew = Skew(np.zeros(len(shape.centre))) if skew is None else skew
        if bounds is None or not _is_near_bound(shape, bounds).any():
            return cls(shape, tails, skew, None, at_mode)
        # A truncated density is known at its own draws only, so it cannot join a mixture.
        return cls(shape, tails, skew, bounds, None)

    def with_heavier_tails(self) -> "SkewedT":
        """One with smaller weights in every tail, at a cost of up to half the effective draws."""
        tails = self.tails._replace(heavy_share=_MAX_HEAVY_SHARE)
        elongation = _ELONGATION / np.sqrt(len(self.shape.centre))
        return replace(self, tails=tails, skew=self.skew._replace(elongation=elongation))

    def make_variates(self, uniform: Array) -> Variates:
        """The first column of `uniform` chooses each pair's part of the mixture and its radius."""
        first = uniform[:, 0]
        if self.at_mode is None:
            return Variates(uniform[:, 1:], self.tails.radius(first), np.zeros(len(first), bool))
        is_at_mode, first = first < _MODE_SHARE, reuse_uniform(first, _MODE_SHARE)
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
        z = self.skew.apply(t)
        if self.at_mode is not None:
            centre, factor = self._whiten_mode(self.at_mode)
            z = xp.where(xp.repeat(variates.is_at_mode, 2)[:, None], centre + t @ factor.T, z)
            log_density = self._untruncated_log_density(z)
        elif self.bounds is not None:
            t, z, log_mass = self._truncate(t, z, variates, self.bounds)
            log_density = self._main_log_density(t) - log_mass
        else:
            log_density = self._main_log_density(t)
        x = self.shape.centre + z @ self.shape.factor.T
        if self.bounds is not None:  # rounding can put a truncated coordinate just outside
            is_near = self.shape.distance_to_bounds(*self.bounds) < _NEAR_BOUND
            x = xp.where(is_near, x.clip(*self.bounds), x)
        return Draws(z, x, log_density)

    def log_density(self, x: Array) -> Array:
        """At any points within the bounds. Truncation is allowed for as at a typical radius."""
        xp, z = namespace(x), self.shape.whiten_points(x)
        log_density = self._untruncated_log_density(z) - self.shape.log_volume
        if (bounds := self.bounds) is None:
            return log_density

        def renormalise(k: Any, log_density: Array) -> Array:
            _, start, stop = _normal_interval(*self._limits(k, z, self.tails.scale, bounds))
            return log_density - xp.log(xp.abs(stop - start).clip(TINY))

        return fold_over(_is_near_bound(self.shape, bounds), renormalise, log_density)

    def _main_log_density(self, t: Array) -> Array:
        """The log density of z = skew(t), without truncation or the part at the mode."""
        squared = namespace(t).sum(t * t, axis=1)
        return self.tails.log_density(squared, t.shape[1]) - self.skew.log_jacobian(t)

    def _untruncated_log_density(self, z: Array) -> Array:
        xp, main = namespace(z), self._main_log_density(self.skew.invert(z))
        if self.at_mode is None:
            return main
        centre, factor = self._whiten_mode(self.at_mode)
        squared = xp.sum(solve_lower(factor, (z - centre).T) ** 2, axis=0)
        log_volume = self.at_mode.log_volume - self.shape.log_volume
        at_mode = _MODE_TAILS.log_density(squared, z.shape[1]) - log_volume
        return xp.logaddexp(np.log1p(-_MODE_SHARE) + main, np.log(_MODE_SHARE) + at_mode)

    def _whiten_mode(self, mode: Gaussian) -> tuple[Array, Array]:
        """Its centre and factor in z. The factor is lower triangular, as the orders are equal."""
        return self.shape.whiten(mode.centre - self.shape.centre), self.shape.whiten(mode.factor)

    def _truncate(
        self, t: Array, z: Array, variates: Variates, bounds: Bounds
    ) -> tuple[Array, Array, Array]:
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
