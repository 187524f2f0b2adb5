"""Coordinates in which the bounds near a posterior lie at infinity."""

from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit

from jaxcov._linalg.arrays import Array
from jaxcov._posterior.proposal.distributions import Gaussian

_REMOTE = 30  # deviations; a logarithm would only bend the ridges of a posterior so far inside
_CLEARANCE = 0.5  # deviations: about where the mass lies when the mode is on a bound
_MAX_LOG = 300  # keeps the square of a parameter finite


class Unbounded(NamedTuple):
    """y = log(x - lower) - log(upper - x), less any term whose bound is infinite, or else y = x."""

    lower: Array
    upper: Array

    @classmethod
    def near(cls, gaussian: Gaussian, bounds: tuple[Array, Array]) -> "Unbounded":
        remote = gaussian.distance_to_bounds(*bounds) > _REMOTE
        return cls(np.where(remote, -np.inf, bounds[0]), np.where(remote, np.inf, bounds[1]))

    @property
    def _sides(self) -> tuple[Array, Array, Array]:
        """The parameters with a lower bound alone, with an upper alone, and with both."""
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        return below & ~above, above & ~below, below & above

    def parameters(self, y: Array) -> Array:
        """x from y, along the last axis."""
        (below, above, both), x = self._sides, y.copy()
        x[..., below] = self.lower[below] + np.exp(y[..., below].clip(None, _MAX_LOG))
        x[..., above] = self.upper[above] - np.exp(-y[..., above].clip(-_MAX_LOG))
        x[..., both] = self.lower[both] + (self.upper[both] - self.lower[both]) * expit(
            y[..., both]
        )
        return x

    def coordinates(self, x: Array) -> Array:
        """y from x. It is NaN or infinite for a point that is not inside the bounds."""
        with np.errstate(all="ignore"):
            left = np.where(np.isfinite(self.lower), np.log(x - self.lower), 0)
            right = np.where(np.isfinite(self.upper), np.log(self.upper - x), 0)
        return np.where(np.isfinite(self.lower) | np.isfinite(self.upper), left - right, x)

    def log_slopes(self, y: Array) -> Array:
        """The log of dx/dy for each parameter, in the shape of `y`."""
        (below, above, both), slopes = self._sides, np.zeros(y.shape)
        slopes[..., below] = y[..., below].clip(None, _MAX_LOG)
        slopes[..., above] = -y[..., above].clip(-_MAX_LOG)
        width = self.upper[both] - self.lower[both]
        slopes[..., both] = np.log(width) + log_expit(y[..., both]) + log_expit(-y[..., both])
        return slopes

    def image(self, gaussian: Gaussian) -> Gaussian:
        """About the same distribution in these coordinates, moved off any bound."""
        margin = _CLEARANCE * np.minimum(gaussian.deviation, (self.upper - self.lower) / 2)
        centre = self.coordinates(gaussian.centre.clip(self.lower + margin, self.upper - margin))
        slopes = np.exp(self.log_slopes(centre))
        # A deviation above one in a logarithm only says that the bound is near.
        slopes = np.where(np.any(self._sides, axis=0), np.fmax(slopes, gaussian.deviation), slopes)
        return Gaussian(centre, gaussian.factor / slopes[:, None], gaussian.order)
