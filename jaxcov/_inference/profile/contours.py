"""The outline of the joint profile region of two parameters, checked against their limits.

The region's extent in each parameter is that parameter's profile interval at the same deviance.
The two intervals are found first, by a search that shares nothing with the outline's. They say
whether the region is open, and afterwards whether the outline has gone round all of it.

Vertices are added to a closed outline until its chords stand for the boundary.
An arc with no inflection lies in the triangle between its chord and its two tangents. So those
triangles bound what the polygon misses, in area and in extent, and the worst one is split first.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxcov._evaluation.evaluator import OutOfCalls
from jaxcov._inference.profile import boundary
from jaxcov._inference.profile.boundary import Arc, Corrector, Vertex, follow, positions_of
from jaxcov._inference.profile.bracket import LOWER_MINIMUM
from jaxcov._inference.profile.intervals import Centre, Finding, find_interval, findings_of
from jaxcov._inference.profile.line import Side
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.refit import Refit, Refitter

# Rays from the minimum to a first vertex, in whitened quantities. The first two move the second
# parameter alone, and so go straight across a thin valley.
_RAYS = np.array([[0.0, 1], [0, -1], [1, 0], [-1, 0]])
_OPEN_STEPS = 6  # each way from each ray, to show an open region. They double in length
_MAX_MISMATCH = 0.01  # of the region's extent, between the outline and a profile limit


class Outline(NamedTuple):
    """`points` has shape (m, 2), and runs anticlockwise if the region is closed."""

    points: Array
    findings: set[Finding]


def find_outline(centre: Centre, which: list[int], target: float) -> Outline:
    """Find where the root of the deviance is `target`, or the domain ends."""
    minimum = centre.minimum
    if minimum.solution is None:
        return Outline(np.empty((0, 2)), {Finding.FAILED})
    intervals = [find_interval(centre, parameter, target) for parameter in which]
    findings = findings_of([*intervals[0], *intervals[1]])
    findings.discard(Finding.FAILED)  # as on a kink. The outline may succeed all the same
    if Finding.JUMPS in findings:
        return Outline(np.empty((0, 2)), findings)  # there is no level curve to follow

    # The held quantities are whitened, so that a Gaussian's region is a circle.
    chart = minimum.base.evaluator.problem.chart
    refitter = Refitter.about(minimum, chart.rows(which), LOWER_MINIMUM)
    lowest = refitter.start_at(minimum.iterate)
    root = refitter.covariance_root(lowest)
    corrector = Corrector(
        refitter.in_basis(root), lowest.in_basis(root), target, not minimum.is_plain
    )

    vertices: list[Vertex] = []
    try:
        if Finding.OPEN in findings:
            _trace_open(corrector, vertices)
        elif not (_trace_closed(corrector, vertices) and refine_outline(corrector, vertices, root)):
            findings.add(Finding.FAILED)
    except OutOfCalls:
        findings.add(Finding.FAILED)
    except boundary.BelowMinimum:
        findings |= {Finding.FAILED, Finding.BELOW_MINIMUM}

    points = positions_of(vertices) @ root.T + chart.offset[0, which]
    if any(vertex.on_edge for vertex in vertices):
        findings.add(Finding.BOUND)
    if not findings & {Finding.OPEN, Finding.FAILED}:
        findings |= _check_outline(points, intervals)
    bounds = minimum.base.evaluator.problem.constraints
    return Outline(np.clip(points, bounds.lower[which], bounds.upper[which]), findings)


def _trace_closed(corrector: Corrector, vertices: list[Vertex]) -> bool:
    """Fill `vertices` with the outer boundary, or failing that with the longest arc found.

    A ray may end on the boundary of a hole, which runs clockwise. The next ray is then tried.
    """
    for ray in _RAYS:
        if (first := boundary.start_tracing(corrector, ray)) is None:
            continue
        arc = [first]
        for vertex in islice(follow(corrector, first), MAX_VERTICES):
            arc.append(vertex)
            if (start := boundary.find_closure(arc)) is not None:
                if signed_area(positions_of(arc[start:-1])) <= 0:
                    break
                vertices[:] = arc[start:-1]
                return True
            if len(arc) > len(vertices):
                vertices[:] = arc
    return False


def _trace_open(corrector: Corrector, vertices: list[Vertex]) -> None:
    """Fill `vertices` with a short arc about the end of each ray that has one."""
    for ray in _RAYS:
        if (first := boundary.start_tracing(corrector, ray)) is not None:
            turned_round = first._replace(basis=first.basis * [1, -1])
            behind = list(islice(follow(corrector, turned_round), _OPEN_STEPS))
            vertices += [*behind[::-1], first, *islice(follow(corrector, first), _OPEN_STEPS)]


def _check_outline(points: Array, intervals: list[list[Side]]) -> set[Finding]:
    """Compare a closed outline with each parameter's profile limits.

    A limit that has failed is still a point inside, which the outline must reach.
    """
    if crossing_sides(points).any():
        return {Finding.FAILED}
    findings = set()
    for values, sides in zip(points.T, intervals):
        for sign, side in zip((-1, 1), sides):
            beyond = np.max(sign * (values - side.limit)) / np.ptp(values)
            if beyond < -_MAX_MISMATCH:
                findings.add(Finding.FALLS_SHORT)
            elif beyond > _MAX_MISMATCH and side.status != "failed":
                findings.add(Finding.REACHES_FURTHER)
    return findings


# Refining the polygon

MAX_VERTICES = 3000  # enough for a valley that bends by a hundred thousand of its widths

_MIN_VERTICES = 48  # a polygon of so many lies within 0.2% of its ellipse
_MAX_AREA_SHARE = 5e-4  # of the region, in one triangle
_MAX_PROTRUSION = 2e-3  # of the region's extent, by which a triangle may reach beyond the polygon's
_MAX_UNKNOWN_AREA = 0.02  # of the region, in the triangles of arcs that could not be split
_NEGLIGIBLE = 0.01  # of those two tolerances: such an arc is straight, and is never split
_MIN_PART = 1e-2  # of a chord. A new vertex that is nearer to one of its ends is that end


def refine_outline(corrector: Corrector, vertices: list[Vertex], axes: Array) -> bool:
    """Insert vertices into an anticlockwise loop. If the calls run out, it keeps those so far.

    The extent is measured along the rows of `axes`, which map held quantities to parameters.
    The result is false if arcs that could not be split leave the area in doubt.
    """
    apexes = [_find_apex(*pair) for pair in zip(vertices, [*vertices[1:], vertices[0]])]
    unknown = 0.0
    while len(vertices) < MAX_VERTICES:
        if (i := _worst_arc(positions_of(vertices), np.array(apexes), axes)) is None:
            break
        first, second = vertices[i], vertices[(i + 1) % len(vertices)]
        if (middle := _split(corrector, first, second, apexes[i])) is None:
            chord, tangent = second.position - first.position, apexes[i] - first.position
            unknown += abs(float(_cross(chord, tangent))) / 2
            apexes[i] = first.position  # with no triangle, the arc is not tried again
        else:
            vertices.insert(i + 1, middle)
            apexes[i : i + 1] = _find_apex(first, middle), _find_apex(middle, second)
    return unknown < _MAX_UNKNOWN_AREA * signed_area(positions_of(vertices))


def _find_apex(first: Vertex, second: Vertex) -> Array:
    """The place where the tangents at two vertices meet."""
    basis, length, before, after = Arc.between(first, second, first.basis)
    if before * after > 0 and abs(before + after) < np.pi:
        apex = np.sin(after) / np.sin(before + after) * np.array([np.sin(before), np.cos(before)])
    else:  # an inflection, on either side of which the arc strays by about this much
        apex = np.array([min(abs(before), abs(after)) / 4, 0.5])
    return np.asarray(first.position + length * basis @ apex)


def signed_area(points: Array) -> float:
    """Of a polygon of shape (m, 2). It is positive if the points run anticlockwise."""
    moved = points - points[0]
    return float(_cross(moved, np.roll(moved, -1, axis=0)).sum() / 2)


def crossing_sides(points: Array) -> Array:
    """Mark the sides of a polygon (m, 2) that cross another. Side i starts at point i."""
    ends = np.roll(points, -1, axis=0)
    sides, origins = (ends - points)[:, None], points[:, None]
    straddles = _cross(sides, points - origins) * _cross(sides, ends - origins) < 0
    # Along a straight edge those signs are rounding, so the sides must overlap too.
    straddles &= (np.minimum(points, ends)[:, None] <= np.maximum(points, ends)).all(axis=2)
    return np.asarray((straddles & straddles.T).any(axis=1))


def _cross(a: Array, b: Array) -> Array:
    return np.asarray(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])


def _worst_arc(points: Array, apexes: Array, axes: Array) -> int | None:
    """The index of the next arc to split, or None if the polygon will do."""
    areas = np.abs(_cross(np.roll(points, -1, axis=0) - points, apexes - points)) / 2
    low, high = (points @ axes.T).min(axis=0), (points @ axes.T).max(axis=0)
    beyond = np.maximum(apexes @ axes.T - high, low - apexes @ axes.T)
    excess = np.maximum(
        areas / abs(signed_area(points)) / _MAX_AREA_SHARE,
        (beyond / (high - low)).max(axis=1) / _MAX_PROTRUSION,
    )
    if excess.max() > (1 if len(points) >= _MIN_VERTICES else _NEGLIGIBLE):
        return int(excess.argmax())
    crossing = areas * crossing_sides(points)
    return int(crossing.argmax()) if crossing.any() else None


def _split(corrector: Corrector, first: Vertex, second: Vertex, apex: Array) -> Vertex | None:
    """Find a vertex within an arc. One that is out of order would make the outline double back."""
    basis, length, *_ = Arc.between(first, second, first.basis)

    def guess(point: Array) -> tuple[Refit, Array, Array, Array]:
        return (
            first.refit,
            basis,
            np.linalg.solve(basis, point - first.refit.held),
            np.array([1, 0]),
        )

    # A parabola passes half-way between the apex and the middle of the chord, and parallel to that.
    # A corner may lie further out, but not beyond the apex.
    middle = guess((first.position + 2 * apex + second.position) / 4)
    found = None if first.on_edge or second.on_edge else corrector.by_newton(*middle)
    found = found or corrector.by_nearest(*middle) or corrector.by_nearest(*guess(apex))
    if found is None:
        return None
    outward, along = first.offset(found, basis) / length
    is_between = _MIN_PART < along < 1 - _MIN_PART and found.frame(basis)[0, 0] > 0
    return found if is_between or outward > _MIN_PART else None
