"""Lays an adaptive grid of conditional Laplace fits along the leaders.

The grid is nested rather than rectangular: a `Line` along the first leader holds a line along the
second at each of its positions, and each of those has positions of its own. Integrals along a line
are by the midpoint rule, and interpolation is by local cubics.

Each line of the grid starts from one node, and grows outwards until little of the mass or of any
variance lies beyond its ends. Nodes are then added where interpolation is poor. With several
leaders, each place on a line along the first is itself a line along the second, and so on.

The importance of a place is the density there of the mass, or of the variance that it most
affects. Its depth is how far, in logs, that is below the greatest. Deep places are fitted coarsely.
"""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxcov._linalg.array_library import solve_lower
from jaxcov._linalg.arrays import TINY, Array
from jaxcov._posterior.coverage import MATERIAL, NEGLIGIBLE
from jaxcov._posterior.proposal.distributions import Gaussian, LogDensity
from jaxcov._posterior.transport.conditional import (
    Conditional,
    Failure,
    Structure,
    Unbounded,
    fit_conditional,
)

# Nodes and lines, and interpolation between them.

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


# Laying the grid: where a line ends.
_MAX_LEFT_OUT = 0.1  # of a line that itself matters little, which must still show its peak
_MIN_PARTS = CUBIC - 1  # on a line; fewer show no curvature
_MAX_PARTS = 40  # on a line; doubling steps then span any tail that has a variance
_MAX_FAILURES = 5  # at one end, each of which halves the gap to whatever blocks it
_CLIFF = 40.0  # a fall in the log marginal after which a node would only distort its neighbours

# Its steps outwards.
_FIRST_STEP = 1.5  # deviations
_MAX_STEP = 2.0  # of the marginal's local deviations; a cubic bridges that
_MAX_FALL = 6.0  # in the log marginal over one step, lest a wall distort the cubics
_STEP_RATIOS = 0.4, 2.0  # of one step over the last; cubics oscillate on more uneven knots

# Its refinement.
_TOLERANCE = 0.1  # divergence between cubic and quadratic in the bulk; the cubic's own is less
_OUT_OF_REACH = 3.0  # a divergence at which few draws land in the true conditional
_MAX_UNREACHED = 5e-3  # of a variance; losing it all would bias a deviation by about its error
_MAX_REFINEMENTS = 8  # on a line; a need for more means a jump, which no spacing cures

_FIRST_EFFORT = 3  # the first node has no neighbour to guess from
_MIN_NODES_PER_LEADER = 8  # about the fewest that a line takes

# From rows of the leaders, guesses at the packed conditionals. Inner lines follow the last's trend.
Predictor = Callable[[Array], list[Array]]


class Reach(IntEnum):
    """What a grid established along a leader. Between grids, the higher finding stands."""

    BLOCKED = 0  # nothing: the followers' peak was lost, or the calls ran out, with mass ahead
    COMPLETE = 1  # it passed all the mass that matters, or met a wall, which the weights do show
    ENDLESS = 2  # the density had hardly fallen at its last node, so there may be no variance


def is_affordable(structure: Structure, max_calls: int) -> bool:
    """Whether the smallest grid fits, at a Hessian and two passes along the axes for each node."""
    each = len(structure.pairs[0]) + 4 * len(structure.followers)
    return each * _MIN_NODES_PER_LEADER ** len(structure.leaders) <= max_calls


def build_grid(
    density: LogDensity, gaussian: Gaussian, structure: Structure, space: Unbounded, max_calls: int
) -> tuple[Line | None, dict[int, Reach]]:
    """Lay a grid from the centre of `gaussian`. It and `density` are in the `space`.

    Returns:
        The grid, or None if too few nodes could be fitted, and its reach along each leader.
    """
    leaders, factor = structure.leaders, gaussian.conditional_factor(structure.held)
    regression = factor @ np.linalg.pinv(factor[leaders], rcond=0)
    unchanged = len(structure.followers) + len(structure.pairs[0])  # the scales and the shears

    def regress(positions: Array) -> list[Array]:
        centres = gaussian.centre + (positions - gaussian.centre[leaders]) @ regression.T
        return [np.pad(centres, [(0, 0), (1, unchanged)])]

    widths = np.linalg.norm(factor[leaders], axis=1)
    first = _Request(gaussian.centre[leaders], widths, regress, 0.0, _FIRST_EFFORT)
    builder, line = _Builder(density, structure, space, max_calls), None
    with suppress(_OverBudgetError):
        line = builder.build_line(0, first) if is_affordable(structure, max_calls) else None
    if isinstance(line, Line):
        return line, dict.fromkeys(leaders.tolist(), Reach.COMPLETE) | builder.shortfalls
    reach = Reach.COMPLETE if line is Failure.EDGE else Reach.BLOCKED
    return None, dict.fromkeys(leaders.tolist(), reach)


class _OverBudgetError(Exception):
    """A grid has used up its evaluations."""


class _Request(NamedTuple):
    """What is known of a node or a line before it is fitted."""

    position: Array  # of the leaders, at the node or at the line's first node
    widths: Array  # a guess at each leader's deviation
    predict: Predictor
    depth: float
    effort: int


@dataclass
class _Builder:
    """`shortfalls` gathers the leaders along which some line left material mass ahead."""

    density: LogDensity
    structure: Structure
    space: Unbounded
    calls_left: int
    shortfalls: dict[int, Reach] = field(default_factory=dict)

    def _evaluate(self, points: Array) -> Array:
        self.calls_left -= len(points)
        if self.calls_left < 0:
            raise _OverBudgetError
        return self.density(points)

    def _build_part(self, level: int, request: _Request) -> Node | Line | Failure:
        """A line along the leader at `level`, or past the last leader, a node."""
        structure, position = self.structure, request.position
        if level < len(position):
            return self.build_line(level, request)
        guesses = [structure.unpack(packed[0]) for packed in request.predict(position[None])]
        for guess in guesses:
            guess.centre[structure.leaders] = position
        with np.errstate(all="ignore"):
            found = fit_conditional(self._evaluate, structure, guesses, request.effort)
        if isinstance(found, Failure):
            return found
        deviation = np.linalg.norm(structure.basis @ structure.root(found), axis=1)
        deviation *= np.exp(self.space.log_slopes(found.centre))
        mass = Mass(float(found.log_mass), self.space.parameters(found.centre), deviation**2)
        return Node(found.packed, position, mass)

    def build_line(self, level: int, request: _Request) -> Line | Failure:
        first = self._build_part(level + 1, request)
        if isinstance(first, Failure):
            return first
        line, depth = Line(level, request.position[[level]], (first,)), request.depth
        failed: dict[float, Failure] = {}
        log_left_out = min(np.log(NEGLIGIBLE) + depth, np.log(_MAX_LEFT_OUT))
        refinements = 0
        while len(line.parts) < _MAX_PARTS:
            position = _next_outward(line, request.widths[level], log_left_out, list(failed))
            if position is None and refinements < _MAX_REFINEMENTS:
                position = self._next_refinement(line, depth, list(failed))
                refinements += 1
            if position is None:
                break
            part = self._build_part(level + 1, _request_beside(line, position, request))
            if isinstance(part, Failure):
                failed[position] = part
            elif _is_over_cliff(line, position, part) and len(failed) < _MAX_FAILURES - 1:
                failed[position] = Failure.EDGE
            else:
                line = line.with_part(position, part)
        if len(line.parts) < _MIN_PARTS:
            return next(iter(failed.values()), Failure.NO_PEAK)
        if (reach := self._judge_line(line, depth, failed)) is not Reach.COMPLETE:
            leader = int(self.structure.leaders[level])
            self.shortfalls[leader] = max(reach, self.shortfalls.get(leader, Reach.BLOCKED))
        return line

    def _judge_line(self, line: Line, depth: float, failed: dict[float, Failure]) -> Reach:
        """Whether material mass lies beyond an end, and if so, what stopped the line there."""
        obstacles = [
            {why for position, why in failed.items() if side * (position - line.positions[end]) > 0}
            for end, side in ((0, -1), (-1, 1))
            if _log_share_beyond(line, end) - depth > np.log(MATERIAL)
        ]
        if not all(obstacles):
            return Reach.ENDLESS
        if any(Failure.NO_PEAK in why for why in obstacles):
            return Reach.BLOCKED
        # A peak that jumps, or is lost, has gone down a follower's own funnel. Laplace's mass is
        # then far too small, and would pass for the end of the marginal.
        has_lost_peak = Failure.NO_PEAK in failed.values()
        if has_lost_peak and self._next_refinement(line, depth, []) is not None:
            return Reach.BLOCKED
        return Reach.COMPLETE

    def _next_refinement(self, line: Line, depth: float, failed: list[float]) -> float | None:
        """A position in the interval that is interpolated worst for its importance, if any need."""
        if len(line.parts) < _MIN_PARTS:
            return None
        at = np.array([part.central.position for part in line.parts])
        errors = self._interpolation_errors(line, (at[:-1] + at[1:]) / 2)
        importance = np.maximum(line.log_importance[:-1], line.log_importance[1:])
        depths = depth + importance.max() - importance
        excess = errors / (_TOLERANCE * (1 + depths))
        excess[depths > -np.log(NEGLIGIBLE)] = 0
        if excess.max() <= 1 and isinstance(line.parts[0], Line):
            excess = self._unreached_shares(line) * np.exp(-depth) / _MAX_UNREACHED
        if excess.max() <= 1:
            return None
        # After a failure, go nearer to the end that matters more, whose guess is then better.
        ends = excess.argmax() + np.arange(2)
        far, near = line.positions[ends[np.argsort(line.log_importance[ends])]]
        within = [p for p in failed if (p - near) * (p - far) < 0]
        return float(near + min([far, *within], key=lambda p: abs(p - near))) / 2

    def _unreached_shares(self, line: Line) -> Array:
        """For each interval, the share of the mass or of a variance that is interpolated badly.

        Inner lines can agree at their centres while only one has a long tail. Between them, that
        tail would get no draws.
        """
        found = np.zeros(len(line.parts) - 1)
        for i, (share, part) in enumerate(zip(line.shares, line.parts)):
            extents = np.clip([node.mass.extent(line.mass) for node in part.nodes()], 1, 1e300)
            stakes = share * part.node_shares * extents / 2  # half on each side
            if not (material := stakes > NEGLIGIBLE / len(stakes)).any():
                continue
            at = np.array([node.position for node in part.nodes()])[material]
            for j in range(max(i - 1, 0), min(i + 1, len(found))):
                at[:, line.level] = line.positions[j : j + 2].mean()
                is_unreached = self._interpolation_errors(line, at) > _OUT_OF_REACH
                found[j] += stakes[material] @ is_unreached
        return found

    def _interpolation_errors(self, line: Line, at: Array) -> Array:
        """At each row, the divergence of the interpolant from that of one degree less."""
        order, unpack = min(CUBIC, len(line.parts)), self.structure.unpack
        pairs = zip(line.interpolate(at, order), line.interpolate(at, order - 1))
        return np.array([_divergence(self.structure, *map(unpack, pair)) for pair in pairs])


def _divergence(structure: Structure, one: Conditional, other: Conditional) -> float:
    """KL(one || other), plus half the squared difference of their log masses."""
    followers = structure.followers
    with np.errstate(all="ignore"):
        offset = solve_lower(structure.basis[followers], (one.centre - other.centre)[followers])
        root = structure.root(other._replace(log_scale=other.log_scale.clip(-300, 300)))
        squares = np.sum(solve_lower(root, np.column_stack([structure.root(one), offset])) ** 2)
        squares += (one.log_mass - other.log_mass) ** 2 - len(offset)
    total = squares / 2 - np.sum(one.log_scale - other.log_scale)
    return float(np.nan_to_num(total, nan=np.inf))


def _request_beside(line: Line, position: float, request: _Request) -> _Request:
    """A further part of a line, predicted from the line itself and from its neighbour's trend."""
    level, nearest = line.level, line.parts[np.abs(line.positions - position).argmin()]
    at, widths = nearest.central.position.copy(), request.widths.copy()
    origin, at[level] = at[level], position
    if isinstance(nearest, Line):
        widths[level + 1 :] = nearest.deviations

    def predict(targets: Array) -> list[Array]:
        both = np.vstack([targets, np.where(np.arange(len(at)) == level, origin, targets)])
        extrapolated, copied = np.split(line.interpolate(both), 2)
        followed = copied + np.subtract(*np.split(request.predict(both)[-1], 2))
        # A line of one part has no trend of its own yet.
        return [followed, copied, extrapolated] if len(line.parts) > 1 else [copied, followed]

    importance = knot_weights(line.positions, np.array([position]), 2)[0] @ line.log_importance
    depth = request.depth + max(0.0, line.log_importance.max() - importance)
    return _Request(at, widths, predict, depth, 1)


def _is_over_cliff(line: Line, position: float, part: Node | Line) -> bool:
    if line.positions[0] <= position <= line.positions[-1]:
        return False
    return part.mass.log < line.log_marginal[0 if position < line.positions[0] else -1] - _CLIFF


def _log_share_beyond(line: Line, end: int) -> float:
    """About the share of the mass, or of a variance, past an end. It allows for a power's tail."""
    if len(line.parts) == 1:
        return 0.0
    mean, deviation = line.location
    length = max(abs(line.positions[end] - mean), deviation, np.diff(line.positions)[end])
    return float(line.log_importance[end] + np.log(length))


def _next_outward(
    line: Line, width: float, log_left_out: float, failed: list[float]
) -> float | None:
    """The next position past the end with more beyond it, or None if both are done."""
    for end, side in sorted(((0, -1), (-1, 1)), key=lambda e: -_log_share_beyond(line, e[0])):
        gaps = [gap for p in failed if (gap := side * (p - line.positions[end])) > 0]
        is_wanted = _log_share_beyond(line, end) > log_left_out or len(line.parts) < _MIN_PARTS
        has_room = len(gaps) < _MAX_FAILURES and min(gaps, default=width) > NEGLIGIBLE * width
        if is_wanted and has_room:
            step = _FIRST_STEP * width if len(line.parts) == 1 else _step_length(line, side)
            return float(line.positions[end] + side * min(step, min(gaps, default=np.inf) / 2))
    return None


def _step_length(line: Line, side: int) -> float:
    """As long as the slope and the curvature of the log marginal at that end allow."""
    x, y = side * line.positions[::side][-3:], line.log_marginal[::side][-3:]
    last, slopes = x[-1] - x[-2], np.diff(y) / np.diff(x)
    if len(x) < 3:
        return float(last)
    curvature = 2 * (slopes[0] - slopes[1]) / (x[2] - x[0])
    inverse = max(np.sqrt(max(curvature, 0)) / _MAX_STEP, -slopes[1] / _MAX_FALL, TINY)
    return float(np.clip(1 / inverse, *np.multiply(_STEP_RATIOS, last)))
