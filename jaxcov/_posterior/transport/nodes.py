"""Conditional Gaussians at the nodes of a grid along the leaders, and interpolation between them.

The grid is nested rather than rectangular: a `Line` along the first leader holds a line along the
second at each of its positions, and each of those has positions of its own. Integrals along a line
are by the midpoint rule, and interpolation is by local cubics.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxcov._linalg.arrays import Array

CUBIC = 4  # nodes in a stencil; a parabolic ridge and a Gaussian marginal are then exact
_MAX_EXTRAPOLATION = 3  # end intervals, beyond which a trend is no guide
_MAX_SWING = 1.0  # in log density: twice the rise of a peak between nodes two deviations apart


class Mass(NamedTuple):
    """A part of the posterior: its log mass, and the parameters' means and variances in it."""

    log: float
    mean: Array
    variance: Array

    def extent(self, whole: "Mass") -> float:
        """The largest ratio of its share of any parameter's variance to its share of the mass."""
        second = self.variance + (self.mean - whole.mean) ** 2
        return float(np.max(second / whole.variance.clip(1e-300)))


@dataclass(frozen=True)
class Node:
    """Laplace's fit at one position. Its methods let it stand wherever a `Line` can."""

    packed: Array  # a `Conditional`
    position: Array  # of the leaders
    mass: Mass

    @property
    def central(self) -> "Node":
        return self

    def nodes(self) -> Iterator["Node"]:
        yield self

    @property
    def node_shares(self) -> Array:
        return np.ones(1)


@dataclass(frozen=True)
class Line:
    """Nodes in order along the leader at `level`, or, if more leaders follow, lines across it."""

    level: int
    positions: Array
    parts: "tuple[Node | Line, ...]"

    def with_part(self, position: float, part: "Node | Line") -> "Line":
        i = int(np.searchsorted(self.positions, position))
        parts = (*self.parts[:i], part, *self.parts[i:])
        return Line(self.level, np.insert(self.positions, i, position), parts)

    def nodes(self) -> Iterator[Node]:
        for part in self.parts:
            yield from part.nodes()

    @cached_property
    def log_marginal(self) -> Array:
        return np.array([part.mass.log for part in self.parts])

    @cached_property
    def _log_masses(self) -> Array:
        widths = np.gradient(self.positions) if len(self.parts) > 1 else 1.0
        return self.log_marginal + np.log(widths)

    @cached_property
    def shares(self) -> Array:
        """Each part's share of the line's mass."""
        return softmax(self._log_masses)

    @cached_property
    def node_shares(self) -> Array:
        """Of its mass, in the order of `nodes`."""
        return np.concatenate([s * part.node_shares for s, part in zip(self.shares, self.parts)])

    @cached_property
    def mass(self) -> Mass:
        means = np.array([part.mass.mean for part in self.parts])
        variances = np.array([part.mass.variance for part in self.parts])
        mean = means[0] + self.shares @ (means - means[0])  # exact for a parameter that is held
        variance = self.shares @ (variances + (means - mean) ** 2)
        return Mass(float(logsumexp(self._log_masses)), mean, variance)

    @cached_property
    def log_importance(self) -> Array:
        """The density along the leader of the mass, or of the variance that it most affects."""
        extents = np.array([part.mass.extent(self.mass) for part in self.parts])
        return self.log_marginal - self.mass.log + np.log(extents.clip(1, 1e300))

    @cached_property
    def location(self) -> tuple[float, float]:
        """The leader's mean and deviation."""
        mean = self.shares @ self.positions
        return float(mean), float(np.sqrt(self.shares @ (self.positions - mean) ** 2))

    @property
    def _middle(self) -> "Node | Line":
        return self.parts[np.searchsorted(np.cumsum(self.shares), 0.5)]

    @property
    def central(self) -> Node:
        """The node at the median of this leader, and then of each that follows."""
        return self._middle.central

    @property
    def deviations(self) -> list[float]:
        """Of this leader, then of each that follows, at the centre. Never zero."""
        own = max(self.location[1], np.diff(self.positions).min() / 2)
        return [own, *(self._middle.deviations if isinstance(self._middle, Line) else [])]

    def interpolate(self, leaders: Array, order: int = CUBIC) -> Array:
        """The packed conditional at each row of `leaders`, by polynomials through `order` nodes."""
        weights = knot_weights(self.positions, leaders[:, self.level], order)
        if isinstance(self.parts[0], Node):
            return weights @ np.array([node.packed for node in self.nodes()])
        total = np.zeros((len(leaders), len(self.central.packed)))
        for part, column in zip(self.parts, weights.T):
            if isinstance(part, Line) and len(rows := np.flatnonzero(column)):
                total[rows] += column[rows, None] * part.interpolate(leaders[rows])
        return total

    def log_densities_at(self, leaders: Array, field: Callable[[Node], Array]) -> Array:
        """A `field` of the nodes at each row of `leaders`, kept near its values on either side.

        Beside a wall a cubic swings by thousands, and one such cell would take all the mass.
        """
        at, rows = leaders[:, self.level], np.arange(len(leaders))
        weights = knot_weights(self.positions, at, CUBIC)
        after = np.searchsorted(self.positions, at)
        sides = np.stack([after - 1, after]).clip(0, len(self.parts) - 1)
        needed = weights != 0
        needed[rows, sides] = True
        values = np.zeros((*weights.shape, len(field(self.central))))
        for i, part in enumerate(self.parts):
            if isinstance(part, Node):
                values[:, i] = field(part)
            elif (own := needed[:, i]).any():
                values[own, i] = part.log_densities_at(leaders[own], field)
        near, between = values[rows, sides], (sides[0] != sides[1])[:, None]
        lowest = np.where(between, near.min(axis=0) - _MAX_SWING, -np.inf)
        return np.einsum("rp,rpf->rf", weights, values).clip(lowest, near.max(axis=0) + _MAX_SWING)


def knot_weights(knots: Array, at: Array, order: int) -> Array:
    """Weights `(points, knots)`: Lagrange's on the nearest knots, and linear beyond the ends."""
    count, order = len(knots), min(order, len(knots))
    weights = np.zeros((len(at), count))
    first = (np.searchsorted(knots, at) - order // 2).clip(0, count - order)
    stencil = first[:, None] + np.arange(order)
    near, inside = knots[stencil], at.clip(knots[0], knots[-1])
    for i in range(order):
        others = np.delete(near, i, axis=1)
        ratios = (inside[:, None] - others) / (near[:, i, None] - others)
        weights[np.arange(len(at)), stencil[:, i]] = ratios.prod(axis=1)
    for end, inner in ((0, 1), (-1, -2)) if count > 1 else ():
        beyond = ((at - knots[end]) / (knots[end] - knots[inner])).clip(0, _MAX_EXTRAPOLATION)
        weights[:, end] += beyond
        weights[:, inner] -= beyond
    return weights
