"""The outline of the joint profile region of two parameters, checked against their limits.

The region's extent in each parameter is that parameter's profile interval at the same deviance.
The two intervals are found first, by a search that shares nothing with the outline's. They say
whether the region is open, and afterwards whether the outline has gone round all of it.

Vertices are added to a closed outline until its chords stand for the boundary.
An arc with no inflection lies in the triangle between its chord and its two tangents. So those
triangles bound what the polygon misses, in area and in extent, and the worst one is split first.
"""

from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._inference.profile.boundary import (
    MAX_TURN,
    BelowMinimum,
    Corrector,
    Vertex,
    chord_angles,
    find_closure,
    follow,
    reverse,
    start_tracing,
)
from jaxcov._inference.profile.bracket import LOWER_MINIMUM
from jaxcov._inference.profile.intervals import Centre, Finding, find_interval, findings_of
from jaxcov._inference.profile.line import Side
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.refit import Refitter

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
        elif _trace_closed(corrector, vertices):
            refine_outline(corrector, vertices, root)
        else:
            findings.add(Finding.FAILED)
    except OutOfCalls:
        findings.add(Finding.FAILED)
    except BelowMinimum:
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
        if (first := start_tracing(corrector, ray)) is None:
            continue
        arc = [first]
        for vertex in islice(follow(corrector, first), MAX_VERTICES):
            arc.append(vertex)
            if (start := find_closure(arc)) is not None:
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
        if (first := start_tracing(corrector, ray)) is not None:
            behind = list(islice(follow(corrector, reverse(first)), _OPEN_STEPS))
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
_NEGLIGIBLE = 0.01  # of those two tolerances: such an arc is straight, and is never split
_TANGENT_SHARES = 0.9, 0.5  # of the way to the apex, at which points beside a corner are sought
_MIN_PART = 1e-2  # of a chord. A new vertex that is nearer to one of its ends is that end


class Arc(NamedTuple):
    """The boundary from a vertex to the next, as far as their normals show it.

    Attributes:
        apex: Where the tangents meet, in the held quantities.
        area: That of the triangle.
        turn: The angle between the normals, in the first vertex's basis.
        is_final: Whether an attempt to split it has failed.
    """

    apex: Array
    area: float
    turn: float
    is_final: bool = False

    @classmethod
    def between(cls, first: Vertex, second: Vertex) -> "Arc":
        to_chord, before, after = chord_angles(first, second, first.basis)
        length, turn = np.linalg.norm(first.offset(second, first.basis)), before + after
        if before * after > 0 and abs(turn) < np.pi:
            apex = np.sin(after) / np.sin(turn) * np.array([np.sin(before), np.cos(before)])
        else:  # an inflection, on either side of which the arc strays by about this much
            apex = np.array([min(abs(before), abs(after)) / 4, 0.5])
        area = abs(apex[0] * np.linalg.det(first.basis)) * length**2 / 2
        return cls(first.position + first.basis @ to_chord @ apex * length, float(area), turn)


def refine_outline(corrector: Corrector, vertices: list[Vertex], axes: Array) -> None:
    """Insert vertices into an anticlockwise loop. If the calls run out, it keeps those so far.

    The extent is measured along the rows of `axes`, which map held quantities to parameters.
    """
    arcs = [Arc.between(*pair) for pair in zip(vertices, [*vertices[1:], vertices[0]])]
    while len(vertices) < MAX_VERTICES and (i := _worst_arc(vertices, arcs, axes)) is not None:
        first, second = vertices[i], vertices[(i + 1) % len(vertices)]
        if (middle := _split(corrector, first, second, arcs[i])) is None:
            arcs[i] = arcs[i]._replace(is_final=True)
        else:
            vertices.insert(i + 1, middle)
            arcs[i : i + 1] = Arc.between(first, middle), Arc.between(middle, second)


def positions_of(vertices: list[Vertex]) -> Array:
    return np.reshape([vertex.position for vertex in vertices], (-1, 2))


def signed_area(points: Array) -> float:
    """Of a polygon of shape (m, 2). It is positive if the points run anticlockwise."""
    moved = points - points[0]
    return float(_cross(moved, np.roll(moved, -1, axis=0)).sum() / 2)


def crossing_sides(points: Array) -> Array:
    """Mark the sides of a polygon (m, 2) that cross another. Side i starts at point i."""
    ends = np.roll(points, -1, axis=0)
    sides, origins = (ends - points)[:, None], points[:, None]
    straddles = _cross(sides, points - origins) * _cross(sides, ends - origins) < 0
    return np.asarray((straddles & straddles.T).any(axis=1))


def _cross(a: Array, b: Array) -> Array:
    return np.asarray(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])


def _worst_arc(vertices: list[Vertex], arcs: list[Arc], axes: Array) -> int | None:
    """The index of the next arc to split, or None if the polygon will do."""
    points, apexes = positions_of(vertices), np.array([arc.apex for arc in arcs])
    is_open = ~np.array([arc.is_final for arc in arcs])
    areas = np.array([arc.area for arc in arcs])
    low, high = (points @ axes.T).min(axis=0), (points @ axes.T).max(axis=0)
    beyond = np.maximum(apexes @ axes.T - high, low - apexes @ axes.T)
    excess = is_open * np.maximum(
        areas / abs(signed_area(points)) / _MAX_AREA_SHARE,
        (beyond / (high - low)).max(axis=1) / _MAX_PROTRUSION,
    )
    if excess.max() > (1 if len(vertices) >= _MIN_VERTICES else _NEGLIGIBLE):
        return int(excess.argmax())
    crossing = np.flatnonzero(is_open & crossing_sides(points))
    return int(crossing[areas[crossing].argmax()]) if crossing.size else None


def _split(corrector: Corrector, first: Vertex, second: Vertex, arc: Arc) -> Vertex | None:
    """Find a vertex within an arc. One that is out of order would make the outline double back."""
    basis = first.basis
    margin = _MIN_PART * np.linalg.norm(first.offset(second, basis))
    for found in _candidates(corrector, first, second, arc):
        if (
            found is not None
            and first.offset(found, basis) @ _tangent(first, basis) > margin
            and found.offset(second, basis) @ _tangent(second, basis) > margin
        ):
            return found
    return None


def _candidates(
    corrector: Corrector, first: Vertex, second: Vertex, arc: Arc
) -> Iterator[Vertex | None]:
    """Try the middle of a smooth arc, then its corner, and then points beside the corner."""
    basis = first.basis
    chord, apex = first.offset(second, basis), np.linalg.solve(basis, arc.apex - first.position)
    bulge = apex - chord / 2
    if first.on_edge == second.on_edge and abs(arc.turn) < MAX_TURN:
        # A circular arc reaches this far from the middle of its chord towards the apex.
        share = np.cos(arc.turn / 2) / (1 + np.cos(arc.turn / 2))
        normal = chord_angles(first, second, basis)[0][:, 0]
        yield corrector.project(first, basis, chord / 2 + share * bulge, normal)
    if arc.turn <= 0:
        return
    if first.on_edge == second.on_edge:  # otherwise the ray would slide along the edge
        yield corrector.shoot(first.refit, basis, first.position + basis @ chord / 2, bulge)
    ends = sorted([(first, apex), (second, apex - chord)], key=lambda end: -(end[1] @ end[1]))
    for reach in _TANGENT_SHARES:
        for end, tangent in ends:
            yield corrector.project(end, basis, reach * tangent, end.normal(basis))


def _tangent(vertex: Vertex, basis: Array) -> Array:
    normal = vertex.normal(basis)
    return np.array([-normal[1], normal[0]])
