"""The curved proposal, which follows a funnel or a curved ridge by straightening it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxcov._linalg.array_library import solve_lower
from jaxcov._linalg.arrays import Array
from jaxcov._posterior.proposal.blocks import Draws, Variates
from jaxcov._posterior.proposal.distributions import Gaussian, LogDensity, Tails
from jaxcov._posterior.proposal.skewed_t import SkewedT
from jaxcov._posterior.transport.conditional import Conditional, Structure
from jaxcov._posterior.transport.marginal import Marginal
from jaxcov._posterior.transport.nodes import Line
from jaxcov._posterior.transport.unbounded import Unbounded

_BLOCK_NUMBERS = 2**20  # of interpolated conditionals, held at once
_MAX_LOG_SCALE = 200  # keeps a far extrapolation finite


@dataclass(frozen=True)
class TransportMap:
    """A triangular map to the parameters from coordinates u that are nearly standard normal.

    Split u into a, with one entry for each leader, and b. In the unbounded coordinates y,

        leaders = marginal(a),    followers = centre(leaders) + factor(leaders) b,

    where the centre and the factor are interpolated between the nodes of `line`.
    """

    structure: Structure
    line: Line
    space: Unbounded

    @cached_property
    def standard(self) -> Gaussian:
        """The standard normal distribution of u."""
        size = len(self.structure.leaders) + len(self.structure.followers)
        return Gaussian(np.zeros(size), np.eye(size), np.arange(size))

    @property
    def bulk(self) -> Gaussian:
        """A Gaussian in y: the conditional at the central node, beside independent leaders."""
        structure, centre = self.structure, self._central.centre
        own = np.eye(len(centre))[:, structure.leaders] * self.line.deviations
        factor = np.hstack([own, structure.basis @ structure.root(self._central)])
        return Gaussian(centre, factor, np.concatenate([structure.leaders, structure.followers]))

    @property
    def follower_axes(self) -> tuple[Array, Array]:
        """The centre and the factor of the conditional at the central node, in the parameters."""
        centre = self._central.centre
        factor = self.structure.basis @ self.structure.root(self._central)
        slopes = np.exp(self.space.log_slopes(centre))
        return self.space.parameters(centre), slopes[:, None] * factor

    def forward(self, u: Array) -> tuple[Array, Array, Array]:
        """For rows of u: the points x, log |dx/du|, and the log of the marginal's tilt."""
        structure, count = self.structure, len(self.structure.leaders)
        leaders, log_jacobian, log_tilt = self._marginal.forward(u[:, :count])
        y, (rows, columns) = np.empty((len(u), len(structure.basis))), structure.pairs
        sheared, starts = np.unique(rows, return_index=True)
        for part, at in self._interpolate(leaders):
            offsets = u[part, count:] * np.exp(at.log_scale)
            if len(rows):
                offsets[:, sheared] += np.add.reduceat(at.shear * offsets[:, columns], starts, 1)
            y[part] = at.centre + offsets @ structure.basis.T
            log_jacobian[part] += at.log_scale.sum(axis=1)
        y[:, structure.leaders] = leaders
        log_jacobian += self._log_volume + self.space.log_slopes(y).sum(axis=1)
        return self.space.parameters(y), log_jacobian, log_tilt

    def inverse(self, x: Array) -> tuple[Array, Array]:
        """For rows of x: u, and the same log |dx/du| as from `forward`."""
        structure, y = self.structure, self.space.coordinates(x)
        y = np.where(np.isfinite(y), y, self._central.centre)  # rounded on to a bound
        scores, log_jacobian = self._marginal.inverse(y[:, structure.leaders])
        rest, (rows, columns) = np.empty((len(x), len(structure.followers))), structure.pairs
        for part, at in self._interpolate(y[:, structure.leaders]):
            offsets = (y[part] - at.centre)[:, structure.followers]
            offsets = solve_lower(structure.basis[structure.followers], offsets.T).T
            # Forward substitution with I + shear, which differs from point to point.
            for i, start, count in zip(*np.unique(rows, return_index=True, return_counts=True)):
                own = slice(start, start + count)
                offsets[:, i] -= np.sum(at.shear[:, own] * offsets[:, columns[own]], axis=1)
            rest[part] = offsets * np.exp(-at.log_scale)
            log_jacobian[part] += at.log_scale.sum(axis=1)
        log_jacobian += self._log_volume + self.space.log_slopes(y).sum(axis=1)
        return np.hstack([scores, rest]), log_jacobian

    def pull_back(self, density: LogDensity) -> LogDensity:
        """The density of u that a proposal should match, tilt included."""

        def of_u(u: Array) -> Array:
            x, log_jacobian, log_tilt = self.forward(u)
            return density(x) + log_jacobian + log_tilt

        return of_u

    @cached_property
    def _marginal(self) -> Marginal:
        return Marginal.of(self.line)

    @cached_property
    def _central(self) -> Conditional:
        return self.structure.unpack(self.line.central.packed)

    @cached_property
    def _log_volume(self) -> float:
        return float(np.log(np.diag(self.structure.basis[self.structure.followers])).sum())

    def _interpolate(self, leaders: Array) -> Iterator[tuple[slice, Conditional]]:
        """The conditionals at rows of the leaders, a block of rows at a time."""
        rows = max(1, _BLOCK_NUMBERS // len(self.line.central.packed))
        for start in range(0, len(leaders), rows):
            at = self.structure.unpack(self.line.interpolate(leaders[start : start + rows]))
            log_scale = at.log_scale.clip(-_MAX_LOG_SCALE, _MAX_LOG_SCALE)
            yield slice(start, start + rows), at._replace(log_scale=log_scale)


@dataclass(frozen=True)
class CurvedProposal:
    """Draws of u from the `plain` proposal, carried to the parameters by `transport`."""

    transport: TransportMap
    plain: SkewedT

    @cached_property
    def shape(self) -> Gaussian:
        """The grid's means and deviations, which only give the sums their units."""
        mass = self.transport.line.mass
        return Gaussian(mass.mean, np.diag(np.sqrt(mass.variance)), np.arange(len(mass.mean)))

    @property
    def tails(self) -> Tails:
        return self.plain.tails

    def with_heavier_tails(self) -> "CurvedProposal":
        return CurvedProposal(self.transport, self.plain.with_heavier_tails())

    def make_variates(self, uniform: Array) -> Variates:
        return self.plain.make_variates(uniform)

    def draw(self, variates: Variates) -> Draws:
        _, u, log_density = self.plain.draw(variates)
        x, log_jacobian, _ = self.transport.forward(u)
        log_density += self.shape.log_volume - self.plain.shape.log_volume - log_jacobian
        return Draws((x - self.shape.centre) / self.shape.deviation, x, log_density)

    def log_density(self, x: Array) -> Array:
        u, log_jacobian = self.transport.inverse(x)
        return self.plain.log_density(u) - log_jacobian
