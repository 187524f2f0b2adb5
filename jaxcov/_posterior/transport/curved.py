"""The curved proposal, which follows a funnel or a curved ridge by straightening it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, ndtri_exp

from jaxcov._linalg.array_library import solve_lower
from jaxcov._linalg.arrays import EPS, Array
from jaxcov._posterior.proposal.distributions import (
    MAX_LOG,
    Draws,
    Gaussian,
    SkewedT,
    Variates,
    row_blocks,
)
from jaxcov._posterior.transport.conditional import Conditional, Structure, Unbounded
from jaxcov._posterior.transport.grid import Line, Node

# The leaders' distribution, as a map from standard normal scores.

_CELLS = {1: 256, 2: 96, 3: 40}  # along each leader: several between nodes, within a small table
_MAX_KNOTS = 16  # which follow the nodes' spacing closely enough
_WIDE_SHARE = 0.1  # drawn from the root of the marginal, in case Laplace's tails are too light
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
        wide = (tilted.max() - tilted) / 2
        log_mass = tilted + log_volume
        wide += logsumexp(log_mass) - logsumexp(log_mass + wide)
        wide = np.logaddexp(np.log1p(-_WIDE_SHARE), np.log(_WIDE_SHARE) + wide)
        log_mass += wide
        axes = range(len(edges))
        scores = [_scores(logsumexp(log_mass, axis=tuple(axes[j + 1 :]))) for j in axes]
        return cls([e[1:-1] for e in edges], scores, log_tilt + wide)

    def map(self, given: Array, inverse: bool) -> tuple[Array, Array, Array]:
        """The leaders from rows of scores, or the inverse; log |d leaders / d scores|; log tilt."""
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
    ordered = np.sort(positions)  # inner lines can have nodes that differ only by rounding
    distinct = ordered[np.diff(ordered, prepend=-np.inf) > np.sqrt(EPS) * np.ptp(ordered)]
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
        structure, (centre, factor) = self.structure, self._central
        own = np.eye(len(centre))[:, structure.leaders] * self.line.deviations
        order = np.concatenate([structure.leaders, structure.followers])
        return Gaussian(centre, np.hstack([own, factor]), order)

    @property
    def follower_axes(self) -> tuple[Array, Array]:
        """The centre and the factor of the conditional at the central node, in the parameters."""
        centre, factor = self._central
        return self.space.parameters(centre), np.exp(self.space.log_slopes(centre))[
            :, None
        ] * factor

    def forward(self, u: Array) -> tuple[Array, Array, Array]:
        """For rows of u: the points x, log |dx/du|, and the log of the marginal's tilt."""
        structure, count = self.structure, len(self.structure.leaders)
        leaders, log_jacobian, log_tilt = self._marginal.map(u[:, :count], inverse=False)
        y, (rows, columns) = np.empty((len(u), len(structure.basis))), structure.pairs
        sheared, starts = np.unique(rows, return_index=True)
        for part, at in self._interpolate(leaders):
            offsets = u[part, count:] * np.exp(at.log_scale)
            if len(rows):
                offsets[:, sheared] += np.add.reduceat(at.shear * offsets[:, columns], starts, 1)
            y[part] = at.centre + offsets @ structure.basis.T
            log_jacobian[part] += at.log_scale.sum(axis=1)
        y[:, structure.leaders] = leaders
        return self.space.parameters(y), log_jacobian + self._log_slopes(y), log_tilt

    def inverse(self, x: Array) -> tuple[Array, Array]:
        """For rows of x: u, and the same log |dx/du| as from `forward`."""
        structure, y = self.structure, self.space.coordinates(x)
        y = np.where(np.isfinite(y), y, self._central[0])  # rounded on to a bound
        scores, log_jacobian, _ = self._marginal.map(y[:, structure.leaders], inverse=True)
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
        return np.hstack([scores, rest]), log_jacobian + self._log_slopes(y)

    @cached_property
    def _marginal(self) -> Marginal:
        return Marginal.of(self.line)

    @cached_property
    def _central(self) -> tuple[Array, Array]:
        """The centre and the factor of the conditional at the central node, in y."""
        conditional = self.structure.unpack(self.line.central.packed)
        return conditional.centre, self.structure.basis @ self.structure.root(conditional)

    def _log_slopes(self, y: Array) -> Array:
        """The part of log |dx/du| that comes from the basis and from the bounds."""
        of_basis = np.log(np.diag(self.structure.basis[self.structure.followers])).sum()
        return np.asarray(of_basis + self.space.log_slopes(y).sum(axis=1))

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

    def with_heavier_tails(self) -> "CurvedProposal":
        return CurvedProposal(self.transport, self.plain.with_heavier_tails())

    def draw(self, variates: Variates) -> Draws:
        _, u, log_density = self.plain.draw(variates)
        x, log_jacobian, _ = self.transport.forward(u)
        return Draws((x - self.shape.centre) / self.shape.deviation, x, log_density - log_jacobian)

    def log_density(self, x: Array) -> Array:
        u, log_jacobian = self.transport.inverse(x)
        return self.plain.log_density(u) - log_jacobian
