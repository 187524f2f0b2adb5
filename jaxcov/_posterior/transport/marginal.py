"""The distribution from which the leaders are drawn, as a map from standard normal scores."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logsumexp, ndtri_exp

from jaxcov._linalg.arrays import Array
from jaxcov._posterior.transport.nodes import Line, Node

_CELLS = {1: 256, 2: 96, 3: 40}  # along each leader: several between nodes, within a small table
_MAX_KNOTS = 16  # which follow the nodes' spacing closely enough
_WIDE_SHARE = 0.1  # drawn from the root of the marginal, in case Laplace's tails are too light
_MAX_WIDENING = 5.0  # in log density; further out, the draws would be wasted
_MIN_LOG_CELL = -25.0  # log probability below the greatest, so that scores rise in float64
_BLOCK = 2**13  # cells interpolated at once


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

        cells = middles.reshape(-1, len(edges))
        blocks = (cells[i : i + _BLOCK] for i in range(0, len(cells), _BLOCK))
        found = np.vstack([line.log_densities_at(block, field) for block in blocks])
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
