"""Walks outward along the leaders until the mass and the variances are all accounted for."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from jaxcov._linalg.arrays import Array
from jaxcov._posterior.proposal.distributions import Gaussian, LogDensity
from jaxcov._posterior.transport.conditional import Conditional, Frame
from jaxcov._posterior.transport.laplace import Failure, conditional_laplace
from jaxcov._posterior.transport.nodes import CUBIC, Line, Mass, Node, knot_weights
from jaxcov._posterior.transport.unbounded import Unbounded

_LEFT_OUT = 1e-3  # of the mass or of a variance beyond an end; extrapolation covers that little
_MOST_LEFT_OUT = 0.1  # of a line that itself matters little, which must still show its peak
_MATERIAL = 0.02  # of the mass or of a variance, beyond an end that could not be passed
_FIRST_STEP = 1.5  # deviations
_LONGEST_STEP = 2.0  # of the marginal's local deviations; a cubic bridges that
_LONGEST_FALL = 6.0  # in the log marginal over one step, lest a wall distort the cubics
_CLIFF = 40.0  # a fall in one step after which a node would only distort its neighbours
_GROWTH = 0.4, 2.0  # of one step over the last; cubics oscillate on more uneven knots
_TOLERANCE = 0.1  # divergence between cubic and quadratic in the bulk; the cubic's own is less
_OUT_OF_REACH = 3.0  # a divergence at which few draws land in the true conditional
_MOST_STRANDED = 5e-3  # of a variance; losing it all would bias a deviation by about its error
_MOST_PARTS = 40  # on a line; doubling steps then span any tail that has a variance
_MOST_REFINEMENTS = 8  # on a line; a need for more means a jump, which no spacing cures
_MOST_FAILURES = 5  # at one end, each of which halves the gap to whatever blocks it
_LEAST_GAP = 1e-3  # deviations from a failed position, which can hold no mass that matters
_FIRST_PATIENCE = 3  # the first node has no neighbour to guess from

# From the leaders' position, a packed conditional that may be near the true one.
Guide = Callable[[Array], Array]


class OverBudgetError(Exception):
    """A walk has used up its evaluations."""


@dataclass
class Walk:
    """`unbounded` and `blocked` gather the leaders along which material mass was left ahead."""

    density: LogDensity
    frame: Frame
    space: Unbounded
    allowance: int
    unbounded: set[int] = field(default_factory=set)
    blocked: set[int] = field(default_factory=set)

    def from_gaussian(self, gaussian: Gaussian, held: tuple[int, ...]) -> Line | Failure:
        leaders, factor = self.frame.leaders, gaussian.conditional_factor(held)
        regression = factor @ np.linalg.pinv(factor[leaders], rcond=0)
        rest = np.zeros(len(self.frame.followers) + len(self.frame.pairs[0]))

        def guide(position: Array) -> Array:
            centre = gaussian.centre + regression @ (position - gaussian.centre[leaders])
            return np.concatenate([[0], centre, rest])

        widths = np.linalg.norm(factor[leaders], axis=1)
        return self._line(0, gaussian.centre[leaders], widths, [guide], 0.0, _FIRST_PATIENCE)

    def _counted(self, points: Array) -> Array:
        self.allowance -= len(points)
        if self.allowance < 0:
            raise OverBudgetError
        return self.density(points)

    def _part(
        self, level: int, at: Array, widths: Array, guides: list[Guide], depth: float, patience: int
    ) -> Node | Line | Failure:
        if level < len(at):
            return self._line(level, at, widths, guides, depth, patience)
        guesses = [self.frame.unpacked(guide(at).copy()) for guide in guides]
        for guess in guesses:
            guess.centre[self.frame.leaders] = at
        with np.errstate(all="ignore"):
            found = conditional_laplace(self._counted, self.frame, guesses, patience)
        if isinstance(found, Failure):
            return found
        deviation = np.linalg.norm(self.frame.basis @ self.frame.root(found), axis=1)
        deviation *= np.exp(self.space.log_slopes(found.centre))
        mass = Mass(float(found.log_mass), self.space.parameters(found.centre), deviation**2)
        return Node(found.packed, at, mass)

    def _line(
        self, level: int, at: Array, widths: Array, guides: list[Guide], depth: float, patience: int
    ) -> Line | Failure:
        """Through `at`. `depth` is how far, in logs, its importance is below the greatest."""
        first = self._part(level + 1, at, widths, guides, depth, patience)
        if isinstance(first, Failure):
            return first
        line = Line(level, at[[level]], (first,))
        failed: dict[float, Failure] = {}
        left_out = min(np.log(_LEFT_OUT) + depth, np.log(_MOST_LEFT_OUT))
        refinements = 0
        while len(line.parts) < _MOST_PARTS:
            position = _outward(line, widths[level], left_out, list(failed))
            if position is None and refinements < _MOST_REFINEMENTS:
                position, refinements = self._coarsest(line, depth, list(failed)), refinements + 1
            if position is None:
                break
            part = self._beside(line, position, widths, guides[-1], depth)
            if isinstance(part, Failure):
                failed[position] = part
            elif _is_over_cliff(line, position, part) and len(failed) < _MOST_FAILURES - 1:
                failed[position] = Failure.EDGE
            else:
                line = line.with_part(position, part)
        if len(line.parts) < CUBIC - 1:
            return next(iter(failed.values()), Failure.NO_PEAK)
        for end, side in ((0, -1), (-1, 1)):
            beyond = {why for p, why in failed.items() if side * (p - line.positions[end]) > 0}
            if _log_beyond(line, end) - depth > np.log(_MATERIAL) and beyond != {Failure.EDGE}:
                (self.blocked if beyond else self.unbounded).add(int(self.frame.leaders[level]))
        # A peak that jumps, or is lost, has gone down a follower's own funnel. Laplace's mass is
        # then far too small, and would pass for the end of the marginal.
        if Failure.NO_PEAK in failed.values() and self._coarsest(line, depth, []) is not None:
            self.blocked.add(int(self.frame.leaders[level]))
        return line

    def _beside(
        self, line: Line, position: float, widths: Array, guide: Guide, depth: float
    ) -> Node | Line | Failure:
        """A further part, guessed from the line itself and from the trend of its `guide`."""
        level, nearest = line.level, line.parts[np.abs(line.positions - position).argmin()]
        at, widths = nearest.central.position.copy(), widths.copy()
        origin, at[level] = at[level], position
        if isinstance(nearest, Line):
            widths[level + 1 :] = nearest.deviations

        def abreast(target: Array) -> Array:
            return np.where(np.arange(len(target)) == level, origin, target)

        def unchanged(target: Array) -> Array:
            return line.at(abreast(target)[None])[0]

        def parallel(target: Array) -> Array:
            return unchanged(target) + guide(target) - guide(abreast(target))

        def own(target: Array) -> Array:
            return line.at(target[None])[0]

        # The last is the one whose trend the lines within this part will follow.
        guides: list[Guide] = [parallel, unchanged, own] if len(line.parts) > 1 else [own, parallel]
        foreseen = knot_weights(line.positions, np.array([position]), 2)[0] @ line.log_importance
        depth += max(0.0, line.log_importance.max() - foreseen)
        return self._part(level + 1, at, widths, guides, depth, 1)

    def _coarsest(self, line: Line, depth: float, failed: list[float]) -> float | None:
        """A position in the interval that is interpolated worst for its importance, if too ill."""
        if len(line.parts) < CUBIC - 1:
            return None
        at = np.array([part.central.position for part in line.parts])
        errors = self._errors(line, (at[:-1] + at[1:]) / 2)
        importance = np.maximum(line.log_importance[:-1], line.log_importance[1:])
        depths = depth + importance.max() - importance
        excess = errors / (_TOLERANCE * (1 + depths))
        excess[depths > -np.log(_LEFT_OUT)] = 0
        if excess.max() <= 1 and isinstance(line.parts[0], Line):
            excess = self._stranded(line) * np.exp(-depth) / _MOST_STRANDED
        if excess.max() <= 1:
            return None
        # After a failure, go nearer to the end that matters more, whose guess is then better.
        ends = excess.argmax() + np.arange(2)
        far, near = line.positions[ends[np.argsort(line.log_importance[ends])]]
        within = [p for p in failed if (p - near) * (p - far) < 0]
        return float(near + min([far, *within], key=lambda p: abs(p - near))) / 2

    def _stranded(self, line: Line) -> Array:
        """For each interval, the share of the mass or of a variance that is interpolated ill.

        Lines can agree at their centres while only one has a long tail. Between them, that tail
        would get no draws.
        """
        found = np.zeros(len(line.parts) - 1)
        for i, (share, part) in enumerate(zip(line.shares, line.parts)):
            extents = np.clip([node.mass.extent(line.mass) for node in part.nodes()], 1, 1e300)
            stakes = share * part.node_shares * extents / 2  # half on each side
            if not (material := stakes > _LEFT_OUT / len(stakes)).any():
                continue
            at = np.array([node.position for node in part.nodes()])[material]
            for j in range(max(i - 1, 0), min(i + 1, len(found))):
                at[:, line.level] = line.positions[j : j + 2].mean()
                found[j] += stakes[material] @ (self._errors(line, at) > _OUT_OF_REACH)
        return found

    def _errors(self, line: Line, at: Array) -> Array:
        """How far the interpolation at each row is from that of one degree less."""
        order = min(CUBIC, len(line.parts))
        pairs = zip(line.at(at, order), line.at(at, order - 1))
        return np.array([self._divergence(*map(self.frame.unpacked, pair)) for pair in pairs])

    def _divergence(self, one: Conditional, other: Conditional) -> float:
        """Kullback and Leibler's, with the error of the log marginal."""
        from scipy.linalg import solve_triangular

        frame = self.frame
        with np.errstate(all="ignore"):
            offset = (one.centre - other.centre)[frame.followers]
            offset = solve_triangular(frame.basis[frame.followers], offset, lower=True)
            root = frame.root(other._replace(log_scale=other.log_scale.clip(-300, 300)))
            both = np.column_stack([frame.root(one), offset])
            squares = np.sum(solve_triangular(root, both, lower=True, check_finite=False) ** 2)
            squares += (one.log_mass - other.log_mass) ** 2 - len(offset)
        total = squares / 2 - np.sum(one.log_scale - other.log_scale)
        return float(np.nan_to_num(total, nan=np.inf))


def _is_over_cliff(line: Line, position: float, part: Node | Line) -> bool:
    end = 0 if position < line.positions[0] else -1 if position > line.positions[-1] else None
    return end is not None and part.mass.log < line.log_marginal[end] - _CLIFF


def _log_beyond(line: Line, end: int) -> float:
    """About the share of the mass, or of a variance, past an end. It allows for a power's tail."""
    if len(line.parts) == 1:
        return 0.0
    mean, deviation = line.location
    reach = max(abs(line.positions[end] - mean), deviation, np.diff(line.positions)[end])
    return float(line.log_importance[end] + np.log(reach))


def _outward(line: Line, width: float, left_out: float, failed: list[float]) -> float | None:
    """The next position past the end with more beyond it, or None if both are done."""
    for end, side in sorted(((0, -1), (-1, 1)), key=lambda e: -_log_beyond(line, e[0])):
        gaps = [gap for p in failed if (gap := side * (p - line.positions[end])) > 0]
        wanted = _log_beyond(line, end) > left_out or len(line.parts) < CUBIC - 1
        if wanted and len(gaps) < _MOST_FAILURES and min(gaps, default=width) > _LEAST_GAP * width:
            step = _FIRST_STEP * width if len(line.parts) == 1 else _step(line, side)
            return float(line.positions[end] + side * min(step, min(gaps, default=np.inf) / 2))
    return None


def _step(line: Line, side: int) -> float:
    """As long as the marginal's slope and curvature at that end allow."""
    x, y = side * line.positions[::side][-3:], line.log_marginal[::side][-3:]
    last, slopes = x[-1] - x[-2], np.diff(y) / np.diff(x)
    if len(x) < 3:
        return float(last)
    curvature = 2 * (slopes[0] - slopes[1]) / (x[2] - x[0])
    inverse = max(np.sqrt(max(curvature, 0)) / _LONGEST_STEP, -slopes[1] / _LONGEST_FALL, 1e-300)
    return float(np.clip(1 / inverse, *np.multiply(_GROWTH, last)))
