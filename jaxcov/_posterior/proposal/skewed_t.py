"""The proposal: a skewed multivariate t, kept within the bounds."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from jaxcov._linalg.arrays import Array
from jaxcov._posterior.proposal.distributions import Gaussian, Skew, Tails, within_part

_NEAR_BOUND = 6.0  # deviations, within which draws are steered clear of a bound
_HARDENED_SHARE = 1 / 4  # more would cost more in the bulk than it gains in the tails
_FLARE = 0.35  # over root n, at which all coordinates together lose about a third of the draws
_ANCHOR_SHARE = 1 / 8  # enough to bound the weights near the mode, and little lost if it is empty
_ANCHOR_TAILS = Tails(8.0, 1.2)  # wide, since no pilot fits them


def _antithetic(half: Array) -> Array:
    return np.stack([half, -half], axis=1).reshape(-1, half.shape[1])


@dataclass(frozen=True)
class Proposal:
    """x = centre + factor z, where z is a draw from `tails`, skewed, and kept within `bounds`.

    With an `anchor`, a share of the draws comes from a t of that shape instead. It covers a mode
    that lies away from the bulk, such as the mouth of a funnel.
    """

    shape: Gaussian
    tails: Tails
    skew: Skew
    bounds: tuple[Array, Array] | None = None
    anchor: Gaussian | None = None

    @classmethod
    def symmetric(
        cls, shape: Gaussian, tails: Tails, bounds: tuple[Array, Array] | None = None
    ) -> "Proposal":
        return cls(shape, tails, Skew(np.zeros(len(shape.centre))), bounds)

    def hardened(self) -> "Proposal":
        """With smaller weights in every tail, for up to half of the effective draws."""
        tails = self.tails._replace(heavy_share=_HARDENED_SHARE)
        flare = _FLARE / np.sqrt(len(self.shape.centre))
        return replace(self, tails=tails, skew=self.skew._replace(flare=flare))

    @cached_property
    def steered(self) -> Array:
        """The coordinates of z that are drawn from truncated distributions."""
        if self.bounds is None:
            return np.empty(0, dtype=int)
        return np.flatnonzero(self.shape.room(*self.bounds)[self.shape.order] < _NEAR_BOUND)

    def points(self, uniform: Array) -> tuple[Array, Array, Array]:
        """Antithetic pairs, one pair after another: as z, as x, and the log density of z."""
        z, log_density = self._draw(uniform)
        x = self.shape.centre + z @ self.shape.factor.T
        if self.bounds is not None:
            i = self.shape.order[self.steered]
            x[:, i] = x[:, i].clip(self.bounds[0][i], self.bounds[1][i])
        return z, x, log_density

    def log_density(self, x: Array) -> Array:
        """Of any points within the bounds. If it is steered, as if every radius were typical."""
        z = self.shape.whiten((x - self.shape.centre).T).T
        log_density = self._unsteered_density(z) - self.shape.log_volume
        for k in self.steered:
            low, high = self._limits(k, z, self.tails.stretch)
            side = np.where(low > 0, -1, 1)
            log_density -= np.log(np.abs(ndtr(side * high) - ndtr(side * low)).clip(1e-300))
        return log_density

    def _draw(self, uniform: Array) -> tuple[Array, Array]:
        # A steered density is known at its own draws only, so it cannot join a mixture.
        if self.anchor is None or self.steered.size:
            return self._own_draws(uniform)
        anchored = uniform[:, 0] < _ANCHOR_SHARE
        uniform = np.column_stack([within_part(uniform[:, 0], _ANCHOR_SHARE), uniform[:, 1:]])
        t = _antithetic(ndtri(uniform[:, 1:]) * _ANCHOR_TAILS.radius(uniform[:, :1]))
        centre = self.shape.whiten(self.anchor.centre - self.shape.centre)
        root = self.shape.whiten(self.anchor.factor)
        z = np.where(
            np.repeat(anchored, 2)[:, None], centre + t @ root.T, self._own_draws(uniform)[0]
        )
        return z, self._unsteered_density(z)

    def _unsteered_density(self, z: Array) -> Array:
        size, t = z.shape[1], self.skew.undo(z)
        own = self.tails.log_density(np.sum(t**2, axis=1), size) - self.skew.log_slope(t)
        if self.anchor is None or self.steered.size:
            return own
        centre = self.shape.whiten(self.anchor.centre - self.shape.centre)
        other = np.linalg.solve(self.shape.whiten(self.anchor.factor), (z - centre).T).T
        volume = self.anchor.log_volume - self.shape.log_volume
        anchored = _ANCHOR_TAILS.log_density(np.sum(other**2, axis=1), size) - volume
        return np.logaddexp(np.log1p(-_ANCHOR_SHARE) + own, np.log(_ANCHOR_SHARE) + anchored)

    def _limits(self, k: int, z: Array, radius: Array | float) -> tuple[Array, Array]:
        """The bounds on the normal number behind coordinate k, given the coordinates before."""
        assert self.bounds is not None
        i, skew = self.shape.order[k], self.skew.of(k)
        row = self.shape.factor[i]
        reached = self.shape.centre[i] + z[:, :k] @ row[:k]
        low, high = (skew.undo((bound[i] - reached) / row[k]) / radius for bound in self.bounds)
        return low, high

    def _own_draws(self, uniform: Array) -> tuple[Array, Array]:
        radius = self.tails.radius(uniform[:, :1])
        t = _antithetic(ndtri(uniform[:, 1:]) * radius)
        z, leaning = t.copy(), self.skew.active
        z[:, leaning] = self.skew.of(leaning).apply(t[:, leaning])
        log_mass = self._steer(t, z, uniform[:, 1:], np.repeat(radius, 2))
        log_density = self.tails.log_density(np.sum(t * t, axis=1), t.shape[1])
        return z, log_density - log_mass - self.skew.of(leaning).log_slope(t[:, leaning])

    def _steer(self, t: Array, z: Array, uniform: Array, radius: Array) -> Array:
        """Redraw coordinates in turn within the bounds, given those before (the GHK sampler).

        This wastes no draw and keeps the integrand smooth. It returns the log of the
        probability that the untruncated steps would have stayed inside.
        """
        log_mass = np.zeros(len(z))
        for k in self.steered:
            low, high = self._limits(k, z, radius)
            side = np.where(low > 0, -1, 1)  # work in the lower tail, where ndtr keeps its digits
            start, stop = ndtr(side * low), ndtr(side * high)
            share = np.stack([uniform[:, k], 1 - uniform[:, k]], axis=1).ravel()
            drawn = side * ndtri(start + share * (stop - start))
            t[:, k] = radius * np.clip(np.nan_to_num(drawn, posinf=0, neginf=0), low, high)
            z[:, k] = self.skew.of(k).apply(t[:, k])
            log_mass += np.log(np.abs(stop - start))
        return log_mass
