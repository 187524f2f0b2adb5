"""Finds the leaders, and lays an adaptive grid of conditional Laplace fits along them.

Each line of the grid starts from one node, and grows outwards until little of the mass or of any
variance lies beyond its ends. Nodes are then added where interpolation is poor. With several
leaders, each place on a line along the first is itself a line along the second, and so on.

The importance of a place is the density there of the mass, or of the variance that it most
affects. Its depth is how far, in logs, that is below the greatest. Deep places are fitted coarsely.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from enum import Enum, IntEnum
from typing import NamedTuple

import numpy as np

from jaxcov._linalg.array_library import solve_lower
from jaxcov._linalg.arrays import BLOCK_NUMBERS, TINY, Array, Stream, irregular, outer
from jaxcov._posterior.curved import (
    CUBIC,
    Conditional,
    Line,
    Mass,
    Node,
    Structure,
    Unbounded,
    knot_weights,
)
from jaxcov._posterior.moments import MATERIAL, NEGLIGIBLE
from jaxcov._posterior.proposal import LOCAL_STEP, Gaussian, LogDensity, fit_parabolas

# Leaders are the parameters on which the others depend in a way that no Gaussian can follow.
#
# Under a Gaussian, moving one parameter shifts the conditional mean of the others along a straight
# line, and leaves their conditional covariance as it was. The bend of parameter i measures how far
# the posterior departs from that. Move i three deviations from the centre, and the others along
# that line. In each whitened direction k across the line, let c_k be the curvature of minus the log
# density and s_k the Newton step to its peak, with a prime for the values after the move. Then
#
#     bend(i) = sum over k of  log(c_k' / c_k)^2 / 4  +  min(c_k, c_k') (s_k' - s_k)^2 / 2,
#
# on whichever side gives more. To second order this is the Kullback-Leibler divergence between the
# two conditional distributions. It is zero for a Gaussian and for independent parameters, whatever
# their marginals. The first term sees a funnel, and the second a curved ridge. A few probes, each
# along a group of directions, estimate the sum, so all n bends take O(n) evaluations.
#
# A follower bends the rest too, since it drags its leader along, and often by more than the leader
# does. So the bend says whether a leader is wanted, and the best leader is the parameter that
# leaves the least bend once it is held. Over the few parameters j that bend the most, it minimises
#
#     left(i) = sum over j other than i of  log(1 + bend(j, with i held)).
#
# The logarithm keeps one probe that met a wall from deciding the sum.

# What a bend means for the plain proposal.
SLIGHT_BEND = 0.1  # with less, following it gains nothing
MILD_BEND = 1.0  # the tails of a t cover this much
STRONG_BEND = 8.0  # they never cover this much

_DISTANCE = 3.0  # deviations: beyond the bulk, and still within reach of the Gaussian's line
_MAX_HALVINGS = 3  # of that distance, for a point outside the domain
_MIN_CURVATURE = 0.02  # in the Gaussian's units; it stands in for none, or for a negative one
_SCREENING_PROBES = 256  # shared among all the parameters, with one each at least
_MAX_PROBES = 32  # more would only tell apart parameters that a grid judges anyway
_SHORTLIST = 6  # the parameters j in left(i); enough to span the followers of two leaders
_RANKING_PROBES = 160  # shared likewise; they need only tell a bend that goes from one that stays
_MAX_RANKING_PROBES = 8  # for each i and j, so that their noise does not put a follower first
_MIN_RELIEF = 0.25  # of what the best candidate removes; one that removes less can wait its turn
_MAX_LEFT = 0.03  # of a follower's bend once its leader is held; a leader keeps most of its own
_BLOCK = 64  # parameters probed in one batch, which bounds its memory


class Bends:
    """The bends of a density about a Gaussian, with some parameters `held` and d others `free`.

    `factor` `(n, d)` maps whitened moves in the free directions to the parameters.
    """

    def __init__(self, density: LogDensity, gaussian: Gaussian, held: tuple[int, ...]) -> None:
        self.density, self.centre = density, gaussian.centre
        self.free = np.setdiff1d(np.arange(len(gaussian.centre)), held)
        self.factor = gaussian.conditional_factor(held)

    def rank_leaders(self, min_bend: float) -> tuple[list[int], float]:
        """The parameters by left(i), or none if no bend is over `min_bend`; and the largest."""
        if len(free := self.free) < 2:
            return [], 0.0
        probes = max(1, _SCREENING_PROBES // len(free))
        bends = self._measure(free, probes)
        shortlist = np.argsort(-bends, kind="stable")[:_SHORTLIST]
        if probes < min(len(free), _MAX_PROBES):
            bends[shortlist] = self._measure(free[shortlist], _MAX_PROBES)
        shortlist = shortlist[np.argsort(-bends[shortlist], kind="stable")]
        largest = float(bends[shortlist[0]])
        if largest <= min_bend:
            return [], largest

        witnesses = shortlist[bends[shortlist] > min_bend]
        candidate, witness = np.nonzero(free[:, None] != free[witnesses])
        probes = int(np.clip(_RANKING_PROBES // len(free), 1, _MAX_RANKING_PROBES))
        remaining = self._measure(free[witnesses[witness]], probes, free[candidate])
        left = np.bincount(candidate, np.log1p(remaining), len(free))
        # Below a slight bend the candidates tie, and the one that itself bends most comes first.
        order = np.lexsort((-bends, np.maximum(left, SLIGHT_BEND)))
        relief = left.max() - left[order]
        return free[order[relief >= _MIN_RELIEF * relief[0]]].tolist(), largest

    def is_explained(self, parameter: int, by: int) -> bool:
        """Whether holding `by` as well takes away a parameter's bend, as it does a follower's."""
        which = np.array([parameter])
        before = self._measure(which, _MAX_PROBES)
        after = self._measure(which, _MAX_PROBES, np.array([by]))
        # A ratio alone would not do, since a probe that meets a wall can make `before` huge.
        return bool(after[0] < min(_MAX_LEFT * before[0], MILD_BEND))

    def _measure(self, which: Array, probes: int, also_held: Array | None = None) -> Array:
        """The bend of each parameter in `which`, perhaps with a further parameter held for each."""
        factor, size = self.factor, len(self.free)
        crossing = size - (1 if also_held is None else 2)  # the number of directions k
        if crossing < 1:
            return np.zeros(len(which))
        probes = min(probes, size, _MAX_PROBES)
        groups = (np.arange(size) % probes == np.arange(probes)[:, None]) * np.sign(irregular(size))
        groups = _normalise(groups)
        bends = []
        for rows in np.split(np.arange(len(which)), range(_BLOCK, len(which), _BLOCK)):
            # Row i of the factor is the whitened direction in which parameter i moves fastest.
            # Any move at right angles to that row leaves the parameter where it is.
            along, across = factor[which[rows]], groups[None]
            if also_held is not None:
                normals = _normalise(factor[also_held[rows]])
                along = _project_out(along[:, None], normals)[:, 0]
                across = _project_out(across, normals)
            along = _normalise(along)
            across = _project_out(across, along)
            bends.append(crossing * self._mean_bend(along, across))
        return np.concatenate(bends)

    def _mean_bend(self, along: Array, across: Array) -> Array:
        """The mean term of the bend, for lines `along` `(b, d)` and probes `across` `(b, p, d)`."""
        share = np.sum(across**2, axis=2)  # the part of a direction that each probe stands for
        axes = (across / np.sqrt(share.clip(1e-12))[..., None]) @ self.factor.T

        def find_peaks(points: Array, values: Array) -> tuple[Array, Array]:
            """The curvature along each probe and the Newton step to its peak, each `(b, p)`."""
            slope, curvature = fit_parabolas(self.density, points, values, axes)
            curvature = np.maximum(curvature, _MIN_CURVATURE)
            with np.errstate(invalid="ignore"):
                return curvature, slope / curvature

        curvature, peak = find_peaks(self.centre, self.density(self.centre[None]))
        bends = np.zeros(len(along))
        for distance in (_DISTANCE, -_DISTANCE):
            moved = self._move_within_domain(distance * along @ self.factor.T)
            new_curvature, new_peak = find_peaks(*moved)
            with np.errstate(all="ignore"):
                terms = np.log(new_curvature / curvature) ** 2 / 4
                terms += np.minimum(new_curvature, curvature) * (new_peak - peak) ** 2 / 2
                total = np.sum(np.where(np.isfinite(terms), terms * share, 0), axis=1)
            bends = np.maximum(bends, total / share.sum(axis=1).clip(1e-12))
        return bends

    def _move_within_domain(self, offsets: Array) -> tuple[Array, Array]:
        """Points at these offsets, or nearer where that is outside the domain, and their values."""
        values = self.density(self.centre + offsets)
        for _ in range(_MAX_HALVINGS):
            if not (outside := np.isinf(values)).any():
                break
            offsets[outside] /= 2
            values[outside] = self.density(self.centre + offsets[outside])
        return self.centre + offsets, values


def _normalise(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(TINY)


def _project_out(vectors: Array, normals: Array) -> Array:
    """Take from each set of vectors `(b, p, d)` their parts along its unit normal `(b, d)`."""
    return vectors - (vectors @ normals[:, :, None]) * normals[:, None]


# Laplace's fit of the followers' Gaussian at one node, in the coordinates without bounds.

_NO_CURVATURE = 1e-5  # of the diagonal: above a Hessian's usual error, and too little to matter
_MAX_PASSES = 14  # along the axes; a guess that needs more is better replaced by a nearer one
_MAX_HESSIANS = 3  # likewise
_DIAGONAL_PASSES = 3  # steps tried with the diagonal alone before each Hessian
_NEAR_PEAK = 0.7  # deviations, within which the curvature is about that at the peak
_CREDIBLE_CURVATURES = 1e-2, 1e4  # in one pass; beyond, they are noise or a wall
_MAX_CURVATURE_RATIO = 16  # one this far from 1 was measured with steps of the wrong length
_MIN_EIGENVALUE = 0.05  # of a unit-diagonal Hessian: about the error of its one-sided pairs
_MAX_RISE_ERROR = 0.1  # of the rise predicted; a step that misses by less met a plain parabola
_SHORTENING = 4  # of a step that left the domain
_MAX_SHORTENINGS = 4  # more means that the peak is on an edge
_FRACTIONS = 2.0 ** np.array([0, 1, -1, -2, -3, -5, -7])  # of a Newton step, tried together


def find_interactions(
    density: LogDensity, gaussian: Gaussian, hessian: Array, held: tuple[int, ...]
) -> Array:
    """A mask `(n, n)` of the pairs that interact: those in the Hessian, and any that it hides.

    A term such as a b^2 has no cross curvature at zero. So, from a displaced point, each
    parameter that is not `held` is moved together with all that seem apart from it.
    """
    size = len(hessian)
    linked = ~(np.abs(hessian) <= _NO_CURVATURE * np.sqrt(outer(np.abs(np.diag(hessian)))))
    linked |= np.eye(size, dtype=bool)
    if linked.all():
        return linked
    given_the_rest = 1 / np.linalg.norm(gaussian.whiten(np.eye(size)), axis=0)  # deviations
    steps = irregular(size, Stream.SECOND) * given_the_rest / 2
    origin = gaussian.centre + steps * irregular(size, Stream.THIRD) / 2
    steps[list(held)] = 0
    own, others = np.diag(steps), np.where(linked, 0, steps)
    values = density(origin + np.vstack([np.zeros(size), own, others, own + others]))
    one, other, both = values[1:].reshape(3, size)
    with np.errstate(invalid="ignore"):
        hidden = ~(np.abs(both - one - other + values[0]) < NEGLIGIBLE)
    return linked | outer(hidden)


class Failure(Enum):
    EDGE = "the peak lies on an edge of the domain, or beyond"
    NO_PEAK = "the density kept rising, as in the neck of a funnel"


def fit_conditional(
    density: LogDensity, structure: Structure, guesses: list[Conditional], effort: int
) -> Conditional | Failure:
    """Laplace's approximation, by Newton steps from the best of the guesses.

    Each pass takes central differences along the columns of the current factor, and rescales them
    to unit curvature. Far from the peak it steps with that diagonal alone. Near the peak it also
    measures the pairs, and whitens the factor by the Hessian. `effort` multiplies every limit.
    """
    values = density(np.array([guess.centre for guess in guesses]))
    guess, value = guesses[values.argmax()], float(values.max())
    if value == -np.inf:
        return Failure.EDGE
    centre, root = guess.centre, structure.root(guess)
    if not len(structure.followers):
        return structure.make_conditional(value, centre, root)
    diagonal_passes = hessians = shortenings = 0
    for _ in range(effort * _MAX_PASSES):
        steps = LOCAL_STEP * (structure.basis @ root).T
        up, down = density(centre + np.vstack([steps, -steps])).reshape(2, -1) - value
        if (outside := np.isinf(up + down)).any():
            root, shortenings = root / np.where(outside, _SHORTENING, 1), shortenings + 1
            if shortenings > effort * _MAX_SHORTENINGS:
                return Failure.EDGE
            continue
        curvature = -(up + down) / LOCAL_STEP**2
        scale = np.abs(curvature).clip(*_CREDIBLE_CURVATURES) ** -0.5
        slope, root = (up - down) / (2 * LOCAL_STEP) * scale, root * scale

        steps_were_fit = np.abs(np.log(scale)).max() < np.log(_MAX_CURVATURE_RATIO) / 2
        is_due = np.linalg.norm(slope) <= _NEAR_PEAK or diagonal_passes >= _DIAGONAL_PASSES
        if steps_were_fit and is_due:
            hessian = _measure_hessian(density, structure, centre, value, steps, up, curvature)
            change, is_definite = _inverse_factor(hessian * outer(scale))
            slope, root, diagonal_passes = change.T @ slope, root @ change, 0
            if len(structure.pairs[0]):  # without pairs, a Hessian costs nothing more
                hessians += 1
        else:
            is_definite, diagonal_passes = False, diagonal_passes + 1

        trials = centre + _FRACTIONS[:, None] * (structure.basis @ (root @ slope))
        rises, predicted = density(trials) - value, slope @ slope / 2
        if rises.max() > 0:
            centre, value = trials[rises.argmax()], value + rises.max()
        if is_definite and (
            2 * predicted < _NEAR_PEAK**2 or abs(rises[0] / predicted - 1) < _MAX_RISE_ERROR
        ):
            return structure.make_conditional(value, centre, root)
        if hessians >= effort * _MAX_HESSIANS:
            break
    return Failure.EDGE if shortenings > _MAX_SHORTENINGS / 2 else Failure.NO_PEAK


def _measure_hessian(
    density: LogDensity,
    structure: Structure,
    centre: Array,
    value: float,
    steps: Array,
    up: Array,
    curvature: Array,
) -> Array:
    """The Hessian `(f, f)` of minus the log density, by one forward difference for each pair."""
    hessian, (rows, columns) = np.diag(curvature), structure.pairs
    block = max(1, BLOCK_NUMBERS // len(centre))
    for start in range(0, len(rows), block):
        i, j = rows[start : start + block], columns[start : start + block]
        mixed = up[i] + up[j] - (density(centre + steps[i] + steps[j]) - value)
        hessian[i, j] = hessian[j, i] = np.where(np.isfinite(mixed), mixed, 0) / LOCAL_STEP**2
    return hessian


def _inverse_factor(hessian: Array) -> tuple[Array, bool]:
    """The Cholesky factor of the inverse, and whether that needed no damping.

    Damping by a multiple of the identity keeps the sparsity.
    """
    least = np.linalg.eigvalsh(hessian)[0]
    damping = 0.0 if least > _MIN_EIGENVALUE else _MIN_EIGENVALUE + 2 * max(-least, 0)
    factor = np.linalg.cholesky(np.linalg.inv(hessian + damping * np.eye(len(hessian))))
    return factor, not damping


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

# From the leaders' position, a packed conditional that may be near the true one.
Predictor = Callable[[Array], Array]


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
    unchanged = np.zeros(len(structure.followers) + len(structure.pairs[0]))  # scales and shears

    def regress(position: Array) -> Array:
        centre = gaussian.centre + regression @ (position - gaussian.centre[leaders])
        return np.concatenate([[0], centre, unchanged])

    widths = np.linalg.norm(factor[leaders], axis=1)
    first = _Request(gaussian.centre[leaders], widths, [regress], 0.0, _FIRST_EFFORT)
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
    predictors: list[Predictor]  # the last is the one whose trend any inner lines follow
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
        guesses = [structure.unpack(predict(position)) for predict in request.predictors]
        for guess in guesses:
            guess.centre[structure.leaders] = position
        with np.errstate(all="ignore"):
            found = fit_conditional(self._evaluate, structure, guesses, request.effort)
        if isinstance(found, Failure):
            return found
        x, log_slopes = self.space.parameters(found.centre)
        width = np.linalg.norm(structure.basis @ structure.root(found), axis=1) * np.exp(log_slopes)
        return Node(found.packed, position, Mass(float(found.log_mass), x, width**2))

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
            extents = np.clip([node.mass.extent(line.mass) for node in part.nodes], 1, 1e300)
            stakes = share * part.node_shares * extents / 2  # half on each side
            if not (material := stakes > NEGLIGIBLE / len(stakes)).any():
                continue
            at = np.array([node.position for node in part.nodes])[material]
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
    origin, at[level], trend = at[level], position, request.predictors[-1]
    if isinstance(nearest, Line):
        widths[level + 1 :] = nearest.deviations

    def on_nearest(target: Array) -> Array:
        return np.where(np.arange(len(target)) == level, origin, target)

    def copy_nearest(target: Array) -> Array:
        return line.interpolate(on_nearest(target)[None])[0]

    def follow_trend(target: Array) -> Array:
        return copy_nearest(target) + trend(target) - trend(on_nearest(target))

    def extrapolate(target: Array) -> Array:
        return line.interpolate(target[None])[0]

    predictors: list[Predictor] = [follow_trend, copy_nearest, extrapolate]
    if len(line.parts) == 1:  # it has no trend of its own yet
        predictors = [extrapolate, follow_trend]
    importance = knot_weights(line.positions, np.array([position]), 2)[0] @ line.log_importance
    depth = request.depth + max(0.0, line.log_importance.max() - importance)
    return _Request(at, widths, predictors, depth, 1)


def _is_over_cliff(line: Line, position: float, part: Node | Line) -> bool:
    if line.positions[0] <= position <= line.positions[-1]:
        return False
    return part.mass.log < line.log_marginal[0 if position < line.positions[0] else -1] - _CLIFF


def _log_share_beyond(line: Line, end: int) -> float:
    """About the share of the mass, or of a variance, past an end. It allows for a power's tail."""
    if len(line.parts) == 1:
        return 0.0
    length = max(abs(line.positions[end] - line.mean), line.deviation, np.diff(line.positions)[end])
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
