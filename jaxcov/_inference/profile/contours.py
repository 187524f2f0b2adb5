"""The edge of the joint profile region of two parameters.

A few walks go out from the minimum. Each later one starts between two neighbours and crosses their
chord, so that the outline can follow a region that bends out of the minimum's sight.
"""

from typing import NamedTuple

import numpy as np

from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._inference.profile.limit_search import Limit, find_limit
from jaxcov._inference.profile.line import LOWER_MINIMUM, Line
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.minimum import Minimum
from jaxcov._optimisation.refit import Refit, Refitter

_RAYS = 8
_POINTS = 48  # a polygon of so many lies within 0.2% of its ellipse
_DEPTH_WEIGHT = 4  # against a chord's length, so that corners and tips get more of the points
_SHARPEST = 1.4  # radians; a sharper turn does not mean a deeper tip
_RETREATS = (0, 0.15, 0.4, 1)  # of a chord's length, behind it, in search of a start inside
_INSIDE = 2e-3  # in the root of the deviance: a start nearer the level leaves nothing to find
_LEAST_UNIT = 0.25  # standard errors; a stiffer spring would lose the profile's slope in rounding
_SAME = 1e-3  # standard errors: points so near are one, as where several walks end in a corner


class Outline(NamedTuple):
    """`points` run anticlockwise. `statuses` are those of all walks, kept or not."""

    points: Array
    statuses: set[str]
    below: bool  # some refit came under the minimum


def outline(minimum: Minimum, which: list[int], target: float) -> Outline:
    """Where the root of the deviance is `target`, or the domain ends."""
    problem = minimum.base.evaluator.problem
    if minimum.solution is None:
        return Outline(np.empty((0, 2)), {"failed"}, False)
    rows = problem.chart.rows(which)
    # The held quantities are whitened, so that the region is near a circle.
    root = np.linalg.qr((rows @ minimum.iterate.frame).T, mode="r").T
    root = root * np.sign(np.diag(root))
    tracer = _Tracer(
        Refitter.about(minimum, np.linalg.solve(root, rows), LOWER_MINIMUM), minimum, target
    )
    ends = tracer.ends()
    held = np.reshape([end.held for end in ends], (-1, 2))
    return Outline(held @ root.T + problem.chart.offset[0, which], tracer.statuses, tracer.below)


class _Tracer:
    def __init__(self, refitter: Refitter, minimum: Minimum, target: float) -> None:
        self.refitter, self.target, self.thorough = refitter, target, not minimum.is_plain
        self.centre = refitter.start_at(minimum.iterate)
        self.statuses: set[str] = set()
        self.below = False

    def ends(self) -> list[Limit]:
        ends: list[Limit] = []
        for angle in 2 * np.pi * np.arange(_RAYS) / _RAYS:
            end = self._followed(self._walk(self.centre, np.array([np.cos(angle), np.sin(angle)])))
            ends += [end] if end is not None and _is_new(end, ends) else []
        spent: set[bytes] = set()  # chords, by their first ends, across which there is nothing new
        while 2 < len(ends) < _POINTS and not self.statuses & {"open", "failed"}:
            priorities = _priorities(np.array([end.held for end in ends]))
            priorities[[end.held.tobytes() in spent for end in ends]] = -1
            if priorities[i := int(priorities.argmax())] < 0:
                break
            end = self._between(ends[i], ends[(i + 1) % len(ends)])
            if end is not None and _is_new(end, ends):
                ends.insert(i + 1, end)
            else:
                spent.add(ends[i].held.tobytes())
        return ends

    def _walk(self, start: Refit, direction: Array, unit: float = 1.0) -> Line:
        return Line(self.refitter, self.centre, start, direction, unit, self.target, self.thorough)

    def _followed(self, line: Line) -> Limit | None:
        end = find_limit(line)
        self.thorough |= any(point.changed_branch for point in end.points)
        self.statuses.add(end.status)
        self.below |= end.passes_below_minimum
        return end if end.status in ("found", "bound") else None

    def _between(self, first: Limit, second: Limit) -> Limit | None:
        chord = second.held - first.held
        outward = np.array([chord[1], -chord[0]])
        # Against an edge, a neighbour's force is mostly the edge's, and would mislead the spring.
        start = first.last.refit
        if first.status == "bound":
            start = start._replace(gradient=0 * chord)
        for retreat in _RETREATS:
            move = first.held + chord / 2 - retreat * outward - start.held
            length = float(np.linalg.norm(move))
            try:
                line = self._walk(start, move / length)
                inner = line.refit_at(length, [line.origin])
            except OutOfCalls:
                self.statuses.add("failed")
                return None
            if inner.deviance > -LOWER_MINIMUM and inner.root < self.target - _INSIDE:
                # Short steps keep the walk from leaping a gap into another arm of the region.
                width = float(np.linalg.norm(outward))
                unit = float(np.clip(width / 4, _LEAST_UNIT, 1))
                return self._followed(self._walk(inner.refit, outward / width, unit))
        return None


def _is_new(end: Limit, ends: list[Limit]) -> bool:
    return all(np.linalg.norm(end.held - other.held) > _SAME for other in ends)


def _priorities(points: Array) -> Array:
    """For the chord from each point to the next: its length, the more where the outline turns."""
    chords = (np.roll(points, -1, axis=0) - points) @ np.array([1, 1j])
    turns = np.abs(np.angle(chords / np.roll(chords, 1)))
    # The neighbouring chords, carried on, would meet this many half-chords beyond it.
    depth = np.tan(np.minimum((turns + np.roll(turns, -1)) / 2, _SHARPEST))
    return np.asarray(np.abs(chords) * (1 + _DEPTH_WEIGHT * depth))
