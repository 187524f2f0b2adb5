"""A proposal that follows a funnel or a curved ridge, by straightening it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._posterior.proposal.blocks import Draws, Variates
from jaxcov._posterior.proposal.distributions import Gaussian, LogDensity, Tails
from jaxcov._posterior.proposal.skewed_t import SkewedT
from jaxcov._posterior.transport.conditional import Conditional, Frame
from jaxcov._posterior.transport.marginal import Marginal
from jaxcov._posterior.transport.nodes import Line
from jaxcov._posterior.transport.unbounded import Unbounded

_BLOCK_NUMBERS = 2**20  # of interpolated conditionals, held at once
_LARGEST_LOG_SCALE = 200  # keeps a far extrapolation finite


@dataclass(frozen=True)
class Ridge:
    """A triangular map to the parameters from coordinates u that are nearly standard normal.

    The first of u are the leaders' scores, and the rest are the followers' offsets in units of
    their conditional Gaussian.
    """

    frame: Frame
    line: Line
    space: Unbounded

    @cached_property
    def marginal(self) -> Marginal:
        return Marginal.of(self.line)

    @cached_property
    def standard(self) -> Gaussian:
        size = len(self.frame.leaders) + len(self.frame.followers)
        return Gaussian(np.zeros(size), np.eye(size), np.arange(size))

    @cached_property
    def central(self) -> Conditional:
        return self.frame.unpacked(self.line.central.packed)

    @cached_property
    def _log_volume(self) -> float:
        return float(np.log(np.diag(self.frame.basis[self.frame.followers])).sum())

    def parameters(self, u: Array) -> tuple[Array, Array, Array]:
        """The points, the log of the map's Jacobian, and the log of the marginal's tilt."""
        frame, count = self.frame, len(self.frame.leaders)
        leaders, log_slope, log_tilt = self.marginal.leaders(u[:, :count])
        y, (rows, columns) = np.empty((len(u), len(frame.basis))), frame.pairs
        sheared, starts = np.unique(rows, return_index=True)
        for part, at in self._conditionals(leaders):
            offsets = u[part, count:] * np.exp(at.log_scale)
            if len(rows):
                offsets[:, sheared] += np.add.reduceat(at.shear * offsets[:, columns], starts, 1)
            y[part] = at.centre + offsets @ frame.basis.T
            log_slope[part] += at.log_scale.sum(axis=1)
        y[:, frame.leaders] = leaders
        log_slope += self._log_volume + self.space.log_slopes(y).sum(axis=1)
        return self.space.parameters(y), log_slope, log_tilt

    def coordinates(self, x: Array) -> tuple[Array, Array]:
        """The inverse of `parameters`, with the same Jacobian."""
        from scipy.linalg import solve_triangular

        frame, y = self.frame, self.space.coordinates(x)
        y = np.where(np.isfinite(y), y, self.central.centre)  # rounded on to a bound
        scores, log_slope = self.marginal.scores_of(y[:, frame.leaders])
        rest, (rows, columns) = np.empty((len(x), len(frame.followers))), frame.pairs
        for part, at in self._conditionals(y[:, frame.leaders]):
            offsets = (y[part] - at.centre)[:, frame.followers]
            offsets = solve_triangular(frame.basis[frame.followers], offsets.T, lower=True).T
            for i, start, count in zip(*np.unique(rows, return_index=True, return_counts=True)):
                own = slice(start, start + count)
                offsets[:, i] -= np.sum(at.shear[:, own] * offsets[:, columns[own]], axis=1)
            rest[part] = offsets * np.exp(-at.log_scale)
            log_slope[part] += at.log_scale.sum(axis=1)
        log_slope += self._log_volume + self.space.log_slopes(y).sum(axis=1)
        return np.hstack([scores, rest]), log_slope

    def straightened(self, density: LogDensity) -> LogDensity:
        """The density of u that a proposal should match, tilt included."""

        def of_u(u: Array) -> Array:
            x, log_slope, log_tilt = self.parameters(u)
            return density(x) + log_slope + log_tilt

        return of_u

    def _conditionals(self, leaders: Array) -> Iterator[tuple[slice, Conditional]]:
        rows = max(1, _BLOCK_NUMBERS // len(self.line.central.packed))
        for start in range(0, len(leaders), rows):
            at = self.frame.unpacked(self.line.at(leaders[start : start + rows]))
            log_scale = at.log_scale.clip(-_LARGEST_LOG_SCALE, _LARGEST_LOG_SCALE)
            yield slice(start, start + rows), at._replace(log_scale=log_scale)


@dataclass(frozen=True)
class CurvedProposal:
    """Draws from `straight`, carried along the `ridge`. `shape` only gives the sums their units."""

    ridge: Ridge
    straight: SkewedT

    @cached_property
    def shape(self) -> Gaussian:
        mass = self.ridge.line.mass
        return Gaussian(mass.mean, np.diag(np.sqrt(mass.variance)), np.arange(len(mass.mean)))

    @property
    def tails(self) -> Tails:
        return self.straight.tails

    def with_heavier_tails(self) -> "CurvedProposal":
        return CurvedProposal(self.ridge, self.straight.with_heavier_tails())

    def make_variates(self, uniform: Array) -> Variates:
        return self.straight.make_variates(uniform)

    def draw(self, variates: Variates) -> Draws:
        _, u, log_density = self.straight.draw(variates)
        x, log_slope, _ = self.ridge.parameters(u)
        log_density += self.shape.log_volume - self.straight.shape.log_volume - log_slope
        return Draws((x - self.shape.centre) / self.shape.deviation, x, log_density)

    def log_density(self, x: Array) -> Array:
        u, log_slope = self.ridge.coordinates(x)
        return self.straight.log_density(u) - log_slope
