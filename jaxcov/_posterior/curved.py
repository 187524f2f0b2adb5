"""The curved proposal, which follows a funnel or a curved ridge by straightening it.

There are n parameters, of which f are followers. The rest are leaders, or are held. At given values
of the leaders, the followers are Gaussian in coordinates that send nearby bounds to infinity, since
a Gaussian knows no bounds. Those Gaussians are interpolated on a grid, which `grid` lays.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import expit, log_expit, logsumexp, ndtri_exp, softmax

from jaxcov._linalg.array_library import solve_lower
from jaxcov._linalg.arrays import EPS, Array
from jaxcov._posterior.proposal import MAX_LOG, Draws, Gaussian, SkewedT, Variates

# Coordinates without bounds.

_REMOTE = 30  # deviations; a logarithm would only bend the ridges of a posterior so far inside
_CLEARANCE = 0.5  # deviations: about where the mass lies when the mode is on a bound


class Unbounded(NamedTuple):
    """y = log(x - lower) - log(upper - x), less any term whose bound is infinite, or else y = x."""

    lower: Array
    upper: Array

    @classmethod
    def near(cls, gaussian: Gaussian, bounds: tuple[Array, Array]) -> "Unbounded":
        remote = gaussian.distance_to_bounds(*bounds) > _REMOTE
        return cls(np.where(remote, -np.inf, bounds[0]), np.where(remote, np.inf, bounds[1]))

    def parameters(self, y: Array) -> tuple[Array, Array]:
        """x from y, along the last axis, and the log of dx/dy for each parameter."""
        has_lower, has_upper = np.isfinite(self.lower), np.isfinite(self.upper)
        below, above, both = has_lower & ~has_upper, has_upper & ~has_lower, has_lower & has_upper
        x, log_slopes = y.copy(), np.zeros(y.shape)
        log_slopes[..., below] = y[..., below].clip(None, MAX_LOG)
        x[..., below] = self.lower[below] + np.exp(log_slopes[..., below])
        log_slopes[..., above] = -y[..., above].clip(-MAX_LOG)
        x[..., above] = self.upper[above] - np.exp(log_slopes[..., above])
        width = self.upper[both] - self.lower[both]
        log_slopes[..., both] = np.log(width) + log_expit(y[..., both]) + log_expit(-y[..., both])
        x[..., both] = self.lower[both] + width * expit(y[..., both])
        return x, log_slopes

    def coordinates(self, x: Array) -> Array:
        """y from x. It is NaN or infinite for a point that is not inside the bounds."""
        with np.errstate(all="ignore"):
            left = np.where(np.isfinite(self.lower), np.log(x - self.lower), 0)
            right = np.where(np.isfinite(self.upper), np.log(self.upper - x), 0)
        return np.where(np.isfinite(self.lower) | np.isfinite(self.upper), left - right, x)

    def image(self, gaussian: Gaussian) -> Gaussian:
        """About the same distribution in these coordinates, moved off any bound."""
        margin = _CLEARANCE * np.minimum(gaussian.deviation, (self.upper - self.lower) / 2)
        centre = self.coordinates(gaussian.centre.clip(self.lower + margin, self.upper - margin))
        slopes = np.exp(self.parameters(centre)[1])
        # A deviation above one in a logarithm only says that the bound is near.
        is_bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        slopes = np.where(is_bounded, np.fmax(slopes, gaussian.deviation), slopes)
        return Gaussian(centre, gaussian.factor / slopes[:, None], gaussian.order)


# The conditional Gaussian.


class Conditional(NamedTuple):
    """The followers' Gaussian at given leaders, in terms that interpolate well.

    Its factor is `basis @ (I + shear) @ diag(exp(log_scale))`, where `shear` fills the structure's
    pairs below the diagonal. Each field may have a leading axis of points.
    """

    log_mass: Array  # Laplace's approximation to the leaders' log marginal density
    centre: Array  # (n,)
    log_scale: Array  # (f,)
    shear: Array  # one for each pair

    @property
    def packed(self) -> Array:
        """The fields end to end, as they are interpolated."""
        return np.concatenate([[self.log_mass], self.centre, self.log_scale, self.shear])


class Structure:
    """What the conditionals of one grid share: the order of the followers, a basis and sparsity.

    Attributes:
        basis: `(n, f)`, the factor of the first guess. `basis[followers]` is lower triangular.
        pairs: The rows and columns, below the diagonal, of the basis vectors that can come to
            interact. Only they are measured. A hierarchical model has a few for each group.
    """

    def __init__(
        self,
        gaussian: Gaussian,
        leaders: tuple[int, ...],
        held: tuple[int, ...],
        linked: Array | None,
    ) -> None:
        """`linked` `(n, n)` marks the parameters that interact.

        If it is None, the basis vectors keep their directions and change only in length.
        """
        rest = np.setdiff1d(np.arange(len(gaussian.centre)), leaders + held)
        if linked is not None:  # shared parameters first, so that the groups are independent after
            rest = rest[np.argsort(-linked[np.ix_(rest, rest)].sum(axis=1), kind="stable")]
        order = np.concatenate([held, leaders, rest]).astype(int)
        factor = Gaussian.from_factor(gaussian.centre, gaussian.factor, order).factor
        self.leaders, self.followers, self.held = np.array(leaders), rest, held
        self.basis = factor[:, len(held + leaders) :]
        below = np.zeros((len(rest), len(rest)), dtype=bool)
        if linked is not None:
            below = _factor_pattern(linked[np.ix_(rest, rest)])
            self.basis[rest] *= below | np.eye(len(rest), dtype=bool)
        self.pairs = np.nonzero(below)

    def unpack(self, packed: Array) -> Conditional:
        log_mass, *rest = np.split(packed, np.cumsum([1, *self.basis.shape]), axis=-1)
        return Conditional(log_mass[..., 0], *rest)

    def root(self, conditional: Conditional) -> Array:
        """Its triangular factor `(f, f)`, in units of the basis."""
        unit = np.eye(len(self.followers))
        unit[self.pairs] = conditional.shear
        return unit * np.exp(conditional.log_scale)

    def make_conditional(self, log_peak: float, centre: Array, root: Array) -> Conditional:
        """Laplace's log mass is the log of the peak plus that of det(root), up to a constant."""
        scale = np.diag(root)
        log_scale = np.log(scale)
        shear = (root / scale)[self.pairs]
        return Conditional(log_peak + log_scale.sum(), centre, log_scale, shear)


def _factor_pattern(linked: Array) -> Array:
    """The pattern of a covariance's Cholesky factor, from its inverse's elimination tree."""
    below = np.tril(linked, -1)
    parents = {}
    for i in reversed(range(len(below))):
        if below[i].any():
            parents[i] = parent = np.flatnonzero(below[i])[-1]
            below[parent, :parent] |= below[i, :parent]
    for i in sorted(parents):
        below[i] |= below[parents[i]]
    return below


# Nodes and lines, and interpolation between them.
#
# The grid is nested rather than rectangular: a `Line` along the first leader holds a line along the
# second at each of its positions, and each of those has positions of its own. Integrals along a
# line are by the midpoint rule, and interpolation is by local cubics.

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

    @property
    def nodes(self) -> "list[Node]":
        return [self]

    @property
    def node_shares(self) -> Array:
        return np.ones(1)


class Line:
    """Nodes in order along the leader at `level`, or, if more leaders follow, lines across it.

    Attributes:
        shares: Each part's share of the line's mass.
        node_shares: The same for each of its `nodes`.
        log_importance: The density along the leader of the mass, or of the variance that it most
            affects.
        mean, deviation: Of the leader.
        central: The node at the median of this leader, and then of each that follows.
    """

    def __init__(self, level: int, positions: Array, parts: "tuple[Node | Line, ...]") -> None:
        self.level, self.positions, self.parts = level, positions, parts
        self.log_marginal, means, variances = map(np.array, zip(*(part.mass for part in parts)))
        log_masses = self.log_marginal + np.log(np.gradient(positions) if len(parts) > 1 else 1.0)
        self.shares = shares = softmax(log_masses)
        self.nodes: list[Node] = [node for part in parts for node in part.nodes]
        self.node_shares: Array = np.concatenate([s * p.node_shares for s, p in zip(shares, parts)])

        mean = means[0] + shares @ (means - means[0])  # exact for a parameter that is held
        variance = shares @ (variances + (means - mean) ** 2)
        self.mass: Mass = Mass(float(logsumexp(log_masses)), mean, variance)
        extents = np.array([part.mass.extent(self.mass) for part in parts])
        self.log_importance = self.log_marginal - self.mass.log + np.log(extents.clip(1, 1e300))

        self.mean = float(shares @ positions)
        self.deviation = float(np.sqrt(shares @ (positions - self.mean) ** 2))
        self._middle: Node | Line = parts[np.searchsorted(np.cumsum(shares), 0.5)]
        self.central: Node = self._middle.central

    def with_part(self, position: float, part: "Node | Line") -> "Line":
        i = int(np.searchsorted(self.positions, position))
        parts = (*self.parts[:i], part, *self.parts[i:])
        return Line(self.level, np.insert(self.positions, i, position), parts)

    @property
    def deviations(self) -> list[float]:
        """Of this leader, then of each that follows, at the centre. Never zero."""
        own = max(self.deviation, np.diff(self.positions).min() / 2)
        return [own, *(self._middle.deviations if isinstance(self._middle, Line) else [])]

    def interpolate(self, leaders: Array, order: int = CUBIC) -> Array:
        """The packed conditional at each row of `leaders`, by polynomials through `order` nodes."""
        weights = knot_weights(self.positions, leaders[:, self.level], order)
        if isinstance(self.parts[0], Node):
            return weights @ np.array([node.packed for node in self.nodes])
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


# The leaders' distribution, as a map from standard normal scores.

_CELLS = {1: 256, 2: 96, 3: 40}  # along each leader: several between nodes, within a small table
_MAX_KNOTS = 16  # which follow the nodes' spacing closely enough
_WIDE_SHARE = 0.1  # drawn from the root of the marginal, in case Laplace's tails are too light
_MAX_WIDENING = 5.0  # in log density; further out, the draws would be wasted
_MIN_LOG_CELL = -25.0  # log probability below the greatest, so that scores rise in float64
_BLOCK_CELLS = 2**13  # cells interpolated at once


class Marginal:
    """Each leader in turn is piecewise linear in its score, given the cells of those before.

    A score is the standard normal number with the same probability below it. In each cell the
    density is the posterior's marginal times a tilt. The tilt is 1 + extent / 2, so that a rare
    region that holds much of a variance gets its share of the draws. A tenth of the probability
    is then moved to the square root of that density, which has heavier tails.

    Attributes:
        edges: Between the cells of each leader.
        scores: Of those edges, with an axis for each earlier leader.
    """

    def __init__(self, line: Line) -> None:
        positions = np.array([node.position for node in line.nodes])
        edges = [_edges(along, _CELLS[positions.shape[1]]) for along in positions.T]
        middles = np.stack(np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij"), -1)
        log_volume = np.sum(np.meshgrid(*(np.log(np.diff(e)) for e in edges), indexing="ij"), 0)

        def field(node: Node) -> Array:
            return np.array([node.mass.log, np.log1p(min(node.mass.extent(line.mass), 1e300) / 2)])

        cells = middles.reshape(-1, len(edges))
        blocks = np.split(cells, range(_BLOCK_CELLS, len(cells), _BLOCK_CELLS))
        found = np.vstack([line.log_densities_at(block, field) for block in blocks])
        log_density, log_tilt = found.T.reshape(2, *log_volume.shape)
        tilted = log_density + log_tilt
        wide = np.minimum((tilted.max() - tilted) / 2, _MAX_WIDENING)
        log_mass = tilted + log_volume
        wide += logsumexp(log_mass) - logsumexp(log_mass + wide)
        wide = np.logaddexp(np.log1p(-_WIDE_SHARE), np.log(_WIDE_SHARE) + wide)
        log_mass += wide
        axes = range(len(edges))
        self.scores = [_scores(logsumexp(log_mass, axis=tuple(axes[j + 1 :]))) for j in axes]
        self.edges, self.log_tilt = [e[1:-1] for e in edges], log_tilt + wide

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
    distinct = np.unique(positions)
    knots = np.quantile(distinct, np.linspace(0, 1, min(len(distinct), _MAX_KNOTS)))
    # Inner lines can have nodes that differ only by rounding, with no room for a cell between.
    knots = knots[np.diff(knots, prepend=-np.inf) > np.sqrt(EPS) * np.ptp(knots)]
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

_BLOCK_NUMBERS = 2**20  # of interpolated conditionals, held at once
_MAX_LOG_SCALE = 200  # keeps a far extrapolation finite


class TransportMap:
    """A triangular map to the parameters from coordinates u that are nearly standard normal.

    Split u into a, with one entry for each leader, and b. In the unbounded coordinates y,

        leaders = marginal(a),    followers = centre(leaders) + factor(leaders) b,

    where the centre and the factor are interpolated between the nodes of `line`.

    Attributes:
        standard: The standard normal distribution of u.
        centre, factor: Of the conditional at the central node, in y.
    """

    def __init__(self, structure: Structure, line: Line, space: Unbounded) -> None:
        self.structure, self.line, self.space = structure, line, space
        self._marginal = Marginal(line)
        size = len(structure.leaders) + len(structure.followers)
        self.standard = Gaussian(np.zeros(size), np.eye(size), np.arange(size))
        central = structure.unpack(line.central.packed)
        self.centre, self.factor = central.centre, structure.basis @ structure.root(central)
        self._log_basis = np.log(np.diag(structure.basis[structure.followers])).sum()

    @property
    def bulk(self) -> Gaussian:
        """A Gaussian in y: the conditional at the central node, beside independent leaders."""
        own = np.eye(len(self.centre))[:, self.structure.leaders] * self.line.deviations
        order = np.concatenate([self.structure.leaders, self.structure.followers])
        return Gaussian(self.centre, np.hstack([own, self.factor]), order)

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
        x, log_slopes = self.space.parameters(y)
        return x, log_jacobian + (self._log_basis + log_slopes.sum(axis=1)), log_tilt

    def inverse(self, x: Array) -> tuple[Array, Array]:
        """For rows of x: u, and the same log |dx/du| as from `forward`."""
        structure, y = self.structure, self.space.coordinates(x)
        y = np.where(np.isfinite(y), y, self.centre)  # rounded on to a bound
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
        log_jacobian += self._log_basis + self.space.parameters(y)[1].sum(axis=1)
        return np.hstack([scores, rest]), log_jacobian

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

    def with_heavier_tails(self) -> "CurvedProposal":
        return CurvedProposal(self.transport, self.plain.with_heavier_tails())

    def draw(self, variates: Variates) -> Draws:
        _, u, log_density = self.plain.draw(variates)
        x, log_jacobian, _ = self.transport.forward(u)
        log_density += self.shape.log_volume - self.plain.shape.log_volume - log_jacobian
        return Draws((x - self.shape.centre) / self.shape.deviation, x, log_density)

    def log_density(self, x: Array) -> Array:
        u, log_jacobian = self.transport.inverse(x)
        return self.plain.log_density(u) - log_jacobian


# Both have a `shape`, the Gaussian of about the same centre and scale that defines z, and a `plain`
# proposal that makes their variates. Both can `draw`, and give their normalised `log_density`.
Proposal = SkewedT | CurvedProposal
