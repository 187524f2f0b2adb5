"""The multivariate t proposal, and the streams of points that feed it."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import gammaincinv, gammaln, ndtr, ndtri

from jaxcov._arrays import Array

_NEAR_BOUND = 6.0  # deviations, within which draws are steered clear of a bound
_HEAVY_NU, _HEAVY_STRETCH = 4.0, 1.25
_ANCHOR_SHARE = 1 / 8
_MEAN_ROOT = 1.3545  # of sqrt(1 + t^2) for a standard normal t

# From a count: that many further rows of uniform numbers.
Stream = Callable[[int], Array]


def sobol_stream(dimension: int, generator: np.random.Generator) -> Stream:
    from scipy.stats import qmc

    engine = qmc.Sobol(dimension + 1, bits=30, rng=generator)

    def draw(count: int) -> Array:
        with warnings.catch_warnings():  # of counts that are not powers of two
            warnings.simplefilter("ignore", UserWarning)
            return engine.random(count) + 2.0**-31  # the middle of each cell, so never zero

    return draw


def random_stream(dimension: int, generator: np.random.Generator) -> Stream:
    return lambda count: generator.random((count, dimension + 1)).clip(2.0**-53, None)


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
        chi_squared = 2 * gammaincinv(nu / 2, _within_part(uniform, self.heavy_share))
        return np.where(heavy, _HEAVY_STRETCH, self.stretch) * np.sqrt(nu / chi_squared)

    def log_density(self, squared: Array, size: int) -> Array:
        """At points of the given squared length."""
        main = np.log1p(-self.heavy_share) + _log_t_density(squared, size, self.nu, self.stretch)
        if not self.heavy_share:
            return main
        heavy = np.log(self.heavy_share) + _log_t_density(squared, size, _HEAVY_NU, _HEAVY_STRETCH)
        return np.logaddexp(main, heavy)


_ANCHOR_TAILS = Tails(8.0, 1.2)


def _within_part(uniform: Array, share: float) -> Array:
    """A uniform number that chose a part of a mixture, made uniform again."""
    within = np.where(
        uniform < share, uniform / max(share, 1e-300), (uniform - share) / (1 - share)
    )
    return within.clip(2.0**-53, 1 - 2.0**-53)


def _antithetic(half: Array) -> Array:
    return np.stack([half, -half], axis=1).reshape(-1, half.shape[1])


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
        triangle = np.linalg.qr(factor[order].T, mode="r").T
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

    @cached_property
    def steered(self) -> Array:
        """The coordinates of z that are drawn from truncated distributions."""
        if self.bounds is None:
            return np.empty(0, dtype=int)
        return np.flatnonzero(self.shape.room(*self.bounds)[self.shape.order] < _NEAR_BOUND)

    def draw(self, uniform: Array) -> tuple[Array, Array]:
        """Antithetic pairs of z, one pair after another, and the log of their density."""
        if (
            self.anchor is None or self.steered.size
        ):  # a steered density is known at its own draws only
            return self._own_draws(uniform)
        anchored = uniform[:, 0] < _ANCHOR_SHARE
        uniform = np.column_stack([_within_part(uniform[:, 0], _ANCHOR_SHARE), uniform[:, 1:]])
        t = _antithetic(ndtri(uniform[:, 1:]) * _ANCHOR_TAILS.radius(uniform[:, :1]))
        centre = self.shape.whiten(self.anchor.centre - self.shape.centre)
        root = self.shape.whiten(self.anchor.factor)
        z = np.where(
            np.repeat(anchored, 2)[:, None], centre + t @ root.T, self._own_draws(uniform)[0]
        )
        own, other = self.skew.undo(z), np.linalg.solve(root, (z - centre).T).T
        size, volume = z.shape[1], self.anchor.log_volume - self.shape.log_volume
        return z, np.logaddexp(
            np.log1p(-_ANCHOR_SHARE)
            + self.tails.log_density(np.sum(own**2, axis=1), size)
            - self.skew.log_slope(own),
            np.log(_ANCHOR_SHARE)
            + _ANCHOR_TAILS.log_density(np.sum(other**2, axis=1), size)
            - volume,
        )

    def _own_draws(self, uniform: Array) -> tuple[Array, Array]:
        radius = self.tails.radius(uniform[:, :1])
        t = _antithetic(ndtri(uniform[:, 1:]) * radius)
        z, leaning = t.copy(), np.flatnonzero(self.skew.lean)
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
            assert self.bounds is not None
            i, skew = self.shape.order[k], self.skew.of(k)
            row = self.shape.factor[i]
            reached = self.shape.centre[i] + z[:, :k] @ row[:k]
            low, high = (skew.undo((bound[i] - reached) / row[k]) / radius for bound in self.bounds)
            side = np.where(low > 0, -1, 1)  # work in the lower tail, where ndtr keeps its digits
            start, stop = ndtr(side * low), ndtr(side * high)
            share = np.stack([uniform[:, k], 1 - uniform[:, k]], axis=1).ravel()
            drawn = side * ndtri(start + share * (stop - start))
            t[:, k] = radius * np.clip(np.nan_to_num(drawn, posinf=0, neginf=0), low, high)
            z[:, k] = skew.apply(t[:, k])
            log_mass += np.log(np.abs(stop - start))
        return log_mass
