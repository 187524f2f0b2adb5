"""The curved proposal, which follows a funnel or a curved ridge by straightening it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtri_exp

from jaxcov._linalg.array_library import solve_lower
from jaxcov._linalg.arrays import Array
from jaxcov._posterior.proposal.distributions import (
    MAX_LOG,
    Draws,
    Gaussian,
    LogDensity,
    SkewedT,
    Tails,
    Variates,
    row_blocks,
)
from jaxcov._posterior.transport.conditional import Conditional, Structure, Unbounded
from jaxcov._posterior.transport.grid import Line, Node

# The leaders' distribution, as a map from standard normal scores.

_CELLS = {1: 256, 2: 96, 3: 40}  # along each leader: several between nodes, within a small table
_MAX_KNOTS = 16  # which follow the nodes' spacing closely enough
_WIDE_SHARE = 0.1  # drawn from the root of the marginal, in case Laplace's tails are too light
_MAX_WIDENING = 5.0  # in log density; further out, the draws would be wasted
_MIN_LOG_CELL = -25.0  # log probability below the greatest, so that scores rise in float64


@dataclass(frozen=True)
class Marginal:
    """Each leader in turn is piecewise linear in its score, given the cells of those before.

    A score is the standard normal number with the same probability below it. In each cell the
    density is the posterior's marginal times a tilt. The tilt is 1 + extent / 2, so that a rare
    region that holds much of a variance gets its share of the draws. A tenth of the probability
    is then moved to the square root of that density, which has heavier tails.
    """

    edges: list[Array]  # between the cells of each leader
    scores: list[Array]  # of those edges, with an axis for each earlier leader
    log_tilt: Array

    @classmethod
    def of(cls, line: Line) -> "Marginal":
        positions = np.array([node.position for node in line.nodes()])
        edges = [_edges(along, _CELLS[positions.shape[1]]) for along in positions.T]
        middles = np.stack(np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij"), -1)
        log_volume = np.sum(np.meshgrid(*(np.log(np.diff(e)) for e in edges), indexing="ij"), 0)

        def field(node: Node) -> Array:
            return np.array([node.mass.log, np.log1p(min(node.mass.extent(line.mass), 1e300) / 2)])

        found = line.log_densities_at(middles.reshape(-1, len(edges)), field)
        log_density, log_tilt = found.T.reshape(2, *log_volume.shape)
        tilted = log_density + log_tilt
        wide = np.minimum((tilted.max() - tilted) / 2, _MAX_WIDENING)
        log_mass = tilted + log_volume
        wide += logsumexp(log_mass) - logsumexp(log_mass + wide)
        wide = np.logaddexp(np.log1p(-_WIDE_SHARE), np.log(_WIDE_SHARE) + wide)
        log_mass += wide
        axes = range(len(edges))
        scores = [_scores(logsumexp(log_mass, axis=tuple(axes[j + 1 :]))) for j in axes]
        return cls([e[1:-1] for e in edges], scores, log_tilt + wide)

    def forward(self, scores: Array) -> tuple[Array, Array, Array]:
        """For rows of scores: the leaders, the log of the map's Jacobian, and that of the tilt."""
        return self._map(scores, inverse=False)

    def inverse(self, leaders: Array) -> tuple[Array, Array]:
        """The scores, and the log of the Jacobian of the map from them."""
        return self._map(leaders, inverse=True)[:2]

    def _map(self, given: Array, inverse: bool) -> tuple[Array, Array, Array]:
        rows = np.arange(len(given))
        cells: list[Array] = []
        found, log_slope = np.empty(given.shape), np.zeros(len(given))
        for j, (edges, table) in enumerate(zip(self.edges, self.scores)):
            shape = len(given), len(edges)
            both = np.broadcast_to(table[tuple(cells)], shape), np.broadcast_to(edges, shape)
            source, image = both[::-1] if inverse else both
            cell = np.sum(source < given[:, j, None], axis=1)
            i = (cell - 1).clip(0, len(edges) - 2)
            slope = (image[rows, i + 1] - image[rows, i]) / (source[rows, i + 1] - source[rows, i])
            found[:, j] = image[rows, i] + slope * (given[:, j] - source[rows, i])
            log_slope += np.log(slope)
            cells.append(cell)
        return found, -log_slope if inverse else log_slope, self.log_tilt[tuple(cells)]


def _edges(positions: Array, cells: int) -> Array:
    """The edges of cells that are as dense as the nodes, and reach one interval past them."""
    distinct = np.unique(positions)
    knots = np.quantile(distinct, np.linspace(0, 1, min(len(distinct), _MAX_KNOTS)))
    knots = np.concatenate([[2 * knots[0] - knots[1]], knots, [2 * knots[-1] - knots[-2]]])
    return np.interp(np.linspace(0, len(knots) - 1, cells + 1), np.arange(len(knots)), knots)


def _scores(log_mass: Array) -> Array:
    """The normal scores of the edges between cells along the last axis, each from its own tail."""
    log_mass = np.maximum(log_mass - log_mass.max(axis=-1, keepdims=True), _MIN_LOG_CELL)
    log_mass -= logsumexp(log_mass, axis=-1, keepdims=True)
    below = np.logaddexp.accumulate(log_mass, axis=-1)[..., :-1]
    above = np.logaddexp.accumulate(log_mass[..., ::-1], axis=-1)[..., -2::-1]
    return np.where(below < above, 1, -1) * ndtri_exp(np.minimum(below, above))


# The map of all the parameters, and the proposal that draws through it.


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
        for rows in row_blocks(len(leaders), len(self.line.central.packed)):
            at = self.structure.unpack(self.line.interpolate(leaders[rows]))
            yield rows, at._replace(log_scale=at.log_scale.clip(-MAX_LOG, MAX_LOG))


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
        return Draws((x - self.shape.centre) / self.shape.deviation, x, log_density - log_jacobian)

    def log_density(self, x: Array) -> Array:
        u, log_jacobian = self.transport.inverse(x)
        return self.plain.log_density(u) - log_jacobian
