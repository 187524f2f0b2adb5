"""The outline of the joint profile region of two parameters, checked against their limits.

The region's extent in each parameter is that parameter's profile interval at the same deviance.
The two intervals are found first, by a search that shares nothing with the outline's. They say
whether the region is open, and afterwards whether the outline has gone round all of it.
"""

from itertools import islice
from typing import NamedTuple

import numpy as np

from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._inference.profile.bracket import LOWER_MINIMUM
from jaxcov._inference.profile.centre import Centre
from jaxcov._inference.profile.continuation import find_closure, follow, reverse, start_tracing
from jaxcov._inference.profile.corrector import BelowMinimum, Corrector, Vertex
from jaxcov._inference.profile.diagnosis import Finding
from jaxcov._inference.profile.intervals import Side, find_interval
from jaxcov._inference.profile.polygon import (
    MAX_VERTICES,
    crossing_sides,
    positions_of,
    refine_outline,
    signed_area,
)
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
    findings = {finding for sides in intervals for side in sides for finding in side.findings}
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
