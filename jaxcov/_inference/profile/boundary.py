"""Follows the boundary of a joint region until it closes, by predictor and corrector.

The region is where the profile deviance is below a level, within the domain. So its boundary is
made of arcs of the level curve and of the domain's edge. `project` is the corrector of this
continuation method: Newton's iteration from a guess near the boundary. `shoot` is slower but needs
no guess: it is the bracketed search for a limit, along a ray from inside.

Both work in a local basis, a (2, 2) matrix whose columns are an outward move about as long as the
region's half-width and a move along the boundary. All lengths here are in its units, so that a
region a million times longer than it is wide needs no more care than a round one.

Each vertex carries a local basis in which the boundary looks like an arc of the unit circle, or a
flatter one. The predictor moves along that arc by a fixed angle, and the corrector returns to the
boundary. The step is controlled through the basis:

- its outward column follows the region's half-width, so that no step can cross to the far side;
- its tangent column is halved when the corrector fails, and grows where the boundary is straight;
- it is sheared to follow the curve's affine normal, which at the tip of a thin region points along
  the region and not across it.

An ellipse thus takes twelve steps whatever its shape. In a basis, vectors are (outward, forward).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcov._inference.profile.bracket import LOWER_MINIMUM, floored_root
from jaxcov._inference.profile.line import (
    MAX_REMAINING_STEP,
    MIN_MULTIPLIER_RATIO,
    PENALTY_WEIGHT,
    Line,
    root_tolerance,
)
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.refit import Refit, Refitter

MAX_CORRECTION = 0.3  # a guess that is further off may be drawn to another part of the boundary

_MAX_NEWTON_STEPS = 7
# The last step is taken without a refit. It leaves an error of about the square of these.
_STEP_TOLERANCE, _ROOT_TOLERANCE = 4e-3, 1e-2
# At an edge, a stiff penalty draws the point to a place this far outside. The multiplier is then a
# thousand times the profile's own gradient, and so their sum is the edge's normal.
_EDGE_OVERSHOOT, _EDGE_WEIGHT = 0.1, 1e5
_MAX_DISPLACEMENT = 0.02  # a refit that ends further from its aim may have been stopped by an edge
_SLIDES = 0.04 * 2.0 ** np.arange(6)  # along an edge, and too short to pass over the region
_RELEASE = 0.03  # the move inwards that frees a point from an edge
_USUAL_LEVEL = 6  # the deviance of a 95% region, for which the penalty's weights are stated
_MAX_MISS = 0.1  # of a move. A predicted point that misses by more was stopped by an edge


class Vertex(NamedTuple):
    """A point of the boundary. Vectors have shape (2,), and are in the held quantities.

    Attributes:
        refit: The nearest refit, whose gradient is the outward normal.
        on_edge: Whether the domain ends here, rather than the deviance reaching its level.
        basis: The local basis here.
        curvature: Of the boundary just before, in that basis. It is positive where convex.
    """

    position: Array
    refit: Refit
    on_edge: bool
    basis: Array
    curvature: float = 0.0

    def normal(self, basis: Array) -> Array:
        """The outward unit normal, as seen in a basis."""
        return normalise(self.refit.gradient @ basis)

    def offset(self, other: "Vertex", basis: Array) -> Array:
        """The move from here to another vertex, in a basis."""
        return np.asarray(np.linalg.solve(basis, other.position - self.position))


class BelowMinimum(Exception):
    """A refit came below the minimum, so the level means nothing."""


@dataclass
class Corrector:
    """For the region in which the root of the deviance from `centre` is below `target`.

    `verify_all` is as in `Line`, and is switched on once a refit is seen to change branch.
    """

    refitter: Refitter
    centre: Refit
    target: float
    verify_all: bool

    def project(self, near: Vertex, basis: Array, guess: Array, normal: Array) -> Vertex | None:
        """Find the boundary from a `guess` of its place and of its unit `normal`, or give None.

        Both are in the `basis`, and the guess is measured from the vertex `near`. Each step is the
        shortest one that brings the linearised root r to the target: (target - r) r g / |g|^2,
        where g is the profile's gradient.
        """
        refitter, refit = self.refitter.in_basis(basis), near.refit.in_basis(basis)
        wanted = first = np.linalg.solve(basis, near.position) + guess
        steepness, at_edge = float(np.linalg.norm(refit.gradient)), near.on_edge
        for count in range(_MAX_NEWTON_STEPS):
            refit = self._refit(refitter, refit, wanted, normal, steepness, at_edge)
            steepness = float(np.linalg.norm(refit.gradient))
            if not 0 < steepness < np.inf:
                return None
            normal, shortfall = refit.gradient / steepness, self.target - self._root(refit)
            if at_edge and self._is_stopped(refitter, refit):
                if shortfall > -self._noise_tolerance:
                    is_near = np.linalg.norm(refit.held - first) < MAX_CORRECTION
                    return _make_vertex(refit.held, refit, True, basis) if is_near else None
                if not near.on_edge:
                    return self._slide_inside(refitter, refit, near.normal(basis), basis)
                if count > 0:
                    return None  # the level curve has led back here, to a sharp corner
                # The level curve has left the edge. Look for it just inside.
                wanted, steepness, at_edge = refit.held - _RELEASE * normal, self.target**2, False
                continue

            # Newton's method would take an edge for a wall, and creep along it into the corner.
            was_held_back = np.linalg.norm(refit.held - wanted) > _MAX_DISPLACEMENT
            if refit.has_active_edge and was_held_back and not (at_edge or near.on_edge):
                probe = self._refit(refitter, refit, refit.held, normal, steepness, True)
                if self._is_stopped(refitter, probe):
                    return self._slide_inside(refitter, probe, near.normal(basis), basis)

            step = shortfall * floored_root(self._root(refit) ** 2, self.target) / steepness
            wanted = refit.held + step * normal
            if np.linalg.norm(wanted - first) > MAX_CORRECTION:
                return None
            if self._is_at_level(shortfall, step):
                if not self.verify_all:
                    refit = self._require_above_minimum(refitter.verify(refit))
                if not refit.converged:
                    return None
                if self.target - self._root(refit) - shortfall < self._noise_tolerance:
                    return _make_vertex(wanted, refit, False, basis)
                self.verify_all = True  # the other parameters had a lower minimum
            # Against an edge the gradient grows from one refit to the next, without limit.
            at_edge = refit.has_active_edge and self._weight(steepness) >= self._edge_weight
        return None

    def shoot(self, near: Refit, basis: Array, start: Array, move: Array) -> Vertex | None:
        """Find where a ray leaves the region, or give None if its start is not inside.

        `start` is in the held quantities, and `near` is a refit close to it. `move` is in the
        `basis`, and is about as long as the way to the boundary.
        """
        refitter, refit = self.refitter.in_basis(basis), near.in_basis(basis)
        if near is not self.centre:
            refit = self._refit(refitter, refit, np.linalg.solve(basis, start), move, 0.0, False)
            if self._root(refit) > self.target - self._noise_tolerance:
                return None
        unit = float(np.linalg.norm(move)) / self.target
        line = Line(
            refitter, self.centre.value, refit, normalise(move), unit, self.target, self.verify_all
        )
        side = line.find_limit()
        if side.is_lower:
            raise BelowMinimum
        self.verify_all = line.verify_all
        if side.status in ("open", "failed"):
            return None
        last = line.nearest_refit(side.limit)
        position = last.held + (side.limit - line.distance_of(last)) * line.direction
        return _make_vertex(position, last, side.status == "bound", basis)

    def is_inside(self, near: Vertex, basis: Array, move: Array) -> bool:
        """Whether one call shows a point to be inside, with the other parameters only predicted."""
        refitter, refit = self.refitter.in_basis(basis), near.refit.in_basis(basis)
        x = refitter.predict(refit, refit.held + move)
        allowed = _MAX_MISS * np.linalg.norm(move)
        if x is None or np.linalg.norm(refitter.rows @ x - refit.held - move) > allowed:
            return False
        return refitter.objective.at(x) < self.centre.value + self.target**2 / 2

    def _slide_inside(
        self, refitter: Refitter, refit: Refit, outward: Array, basis: Array
    ) -> Vertex | None:
        """Move along an edge until it is inside the level curve, whose normal is `outward`."""
        for length in _SLIDES:
            normal = normalise(refit.gradient)
            if self._root(refit) < self.target + self._noise_tolerance:
                return _make_vertex(refit.held, refit, True, basis)
            tangent = np.array([-normal[1], normal[0]])
            wanted = refit.held - np.sign(tangent @ outward) * length * tangent
            refit = self._refit(refitter, refit, wanted, normal, 0.0, True)
            if not self._is_stopped(refitter, refit):
                break
        return None

    def _refit(
        self,
        refitter: Refitter,
        start: Refit,
        held: Array,
        normal: Array,
        steepness: float,
        at_edge: bool,
    ) -> Refit:
        """Refit at `held`, where the profile's gradient is expected to be `steepness * normal`."""
        weight = self._weight(steepness or self.target**2)
        if at_edge:
            weight, steepness = self._edge_weight, _EDGE_OVERSHOOT * self._edge_weight
        predicted = refitter.predict(start, held)
        guesses = [] if predicted is None else [predicted]
        refit = refitter.refit(start, guesses, held, steepness * normal, np.full(2, weight))
        self._require_above_minimum(refit)
        if self.verify_all or not refit.converged:
            refit = self._require_above_minimum(refitter.verify(refit))
        return refit

    def _weight(self, steepness: float) -> float:
        """That of the penalty, which must far exceed the profile's curvature.

        In a local basis that is about the gradient itself, or r'^2 where the profile is a wall.
        """
        return PENALTY_WEIGHT / _USUAL_LEVEL * max(steepness, (steepness / self.target) ** 2, 1)

    @property
    def _edge_weight(self) -> float:
        return _EDGE_WEIGHT * max(self.target**2 / _USUAL_LEVEL, 1)

    @property
    def _noise_tolerance(self) -> float:
        return root_tolerance(self.refitter)

    def _root(self, refit: Refit) -> float:
        return float(np.sqrt(2 * max(refit.value - self.centre.value, 0)))

    def _is_at_level(self, shortfall: float, step: float) -> bool:
        is_close = abs(shortfall) < _ROOT_TOLERANCE and abs(step) < _STEP_TOLERANCE
        return is_close or abs(shortfall) < self.refitter.objective.blur**2

    def _is_stopped(self, refitter: Refitter, refit: Refit) -> bool:
        """Whether an edge has kept the point well short of where the penalty drew it."""
        shortfall = np.linalg.norm(refit.gradient) / self._edge_weight
        return bool(
            shortfall > _EDGE_OVERSHOOT / 10
            and refitter.multiplier_ratio(refit) >= MIN_MULTIPLIER_RATIO
            and refit.remaining_step < MAX_REMAINING_STEP
        )

    def _require_above_minimum(self, refit: Refit) -> Refit:
        if 2 * (refit.value - self.centre.value) < -LOWER_MINIMUM:
            raise BelowMinimum
        return refit


def _make_vertex(position: Array, refit: Refit, on_edge: bool, basis: Array) -> Vertex:
    """From a position and a refit that are expressed in the basis."""
    return Vertex(basis @ position, refit.in_basis(np.linalg.inv(basis)), on_edge, basis)


def normalise(vector: Array) -> Array:
    return np.asarray(vector / np.linalg.norm(vector))


# The predictor, and the control of its steps

MAX_TURN = np.pi / 3  # of the normal in one step. A sharper turn is treated as a corner

_STEP = 2 * np.pi / 12  # a chord then lies within 3.5% of the half-width from its arc
_MAX_HALVINGS = 20  # a valley may bend by thousands of its widths within a standard error
# A basis this narrow holds the first ray stiffly, lest it slide off along a bent valley.
_RAY_WIDTH = 1 / 16
_MIN_STEP = 1e-7  # of the longest so far. Shorter ones are stuck at some point
_MAX_GROWTH = 2  # of either column of the basis, in one step
_PREDICTOR_ERROR = 0.05  # what the step aims at. The corrector then needs two refits
_STRAIGHT = 0.1  # a failure just after a curvature below this has met a corner
_CORNER_DEPTH = 0.05  # how far inside the boundary a ray is cast to find what lies round a corner
_CORNER_HALVINGS = 3  # a smooth boundary does not need more, just after a step that succeeded
_CORNER_REACH = 3  # steps. A ray that goes further has missed the corner
_MIN_BULGE = 0.02  # the product of an arc's slopes at its ends, below which the shear is damped
_TEST_DEPTHS = 3 / 2.0 ** np.arange(8)  # in half-widths. None is near 2, which is the far side
_CLOSING_REACH = 1.25  # chords. An earlier vertex that is less far ahead ends the loop
_CLOSING_WIDTH = 0.25  # how far to the side of the chord it may lie, beyond the bulge of the arc


def start_tracing(corrector: Corrector, direction: Array) -> Vertex | None:
    """Find a first vertex on a ray from the minimum. The held quantities must be whitened."""
    centre, radius = corrector.centre, corrector.target
    narrow = rotation(direction) * [1, _RAY_WIDTH]
    vertex = corrector.shoot(centre, narrow, centre.held, np.array([radius, 0]))
    if vertex is None:
        return None
    basis = _fit_width(corrector, vertex, radius * rotation(vertex.normal(np.eye(2))))
    return vertex._replace(basis=basis, curvature=0.0 if vertex.on_edge else 1.0)


def follow(corrector: Corrector, vertex: Vertex) -> Iterator[Vertex]:
    """Yield the vertices after this one, until no step succeeds or the steps dwindle away."""
    previous, longest = None, 0.0
    while (following := _step(corrector, previous, vertex)) is not None:
        previous, vertex = vertex, following
        yield vertex
        length = float(np.linalg.norm(vertex.basis[:, 1]))
        if length < _MIN_STEP * (longest := max(longest, length)):
            return


def reverse(vertex: Vertex) -> Vertex:
    """Turn a vertex round, so that `follow` goes the other way from it."""
    return vertex._replace(basis=vertex.basis * [1, -1])


def find_closure(vertices: list[Vertex]) -> int | None:
    """The index of an earlier vertex that the last step has passed, a whole turn later."""
    *earlier, last, new = vertices
    if not earlier:
        return None
    gradients = np.array([vertex.refit.gradient for vertex in vertices])
    angles = np.unwrap(np.arctan2(gradients[:, 1], gradients[:, 0]))
    has_turned = np.abs(angles[-2:].mean() - angles[:-2]) > np.pi

    chord = last.offset(new, last.basis)
    length, to_chord = np.linalg.norm(chord), rotation(normalise(chord))
    moves = np.array([vertex.position for vertex in earlier]) - last.position
    along, aside = to_chord.T @ np.linalg.solve(last.basis, moves.T)
    is_passed = (along > 0) & (along < _CLOSING_REACH * length)
    is_beside = np.abs(aside) < _CLOSING_WIDTH * (1 + length)
    # The far side of a thin region is near too, but faces the other way.
    facing = last.normal(last.basis) + new.normal(last.basis)
    is_facing = gradients[:-2] @ last.basis @ facing > 0
    found = np.flatnonzero(has_turned & is_passed & is_beside & is_facing)
    return int(found[along[found].argmin()]) if found.size else None


def rotation(unit: Array) -> Array:
    """The rotation whose first column is this unit vector."""
    return np.array([[unit[0], -unit[1]], [unit[1], unit[0]]])


def chord_angles(first: Vertex, second: Vertex, basis: Array) -> tuple[Array, float, float]:
    """The rotation that makes a chord the forward axis, and the arc's angles with it at each end.

    Both angles are positive for an arc that bulges outwards, and their sum is the arc's turn.
    """
    forward = normalise(first.offset(second, basis))
    to_chord = rotation(np.array([forward[1], -forward[0]]))
    before, after = (vertex.normal(basis) @ to_chord for vertex in (first, second))
    return to_chord, -float(np.arctan2(before[1], before[0])), float(np.arctan2(after[1], after[0]))


def _step(corrector: Corrector, previous: Vertex | None, vertex: Vertex) -> Vertex | None:
    for halvings in range(_MAX_HALVINGS):
        basis, curvature = vertex.basis * [1, 0.5**halvings], vertex.curvature / 4**halvings
        turn = curvature * _STEP
        # The chord of a circular arc, and the normal at its end.
        guess = _STEP * np.sinc(turn / 2 / np.pi) * np.array([-np.sin(turn / 2), np.cos(turn / 2)])
        found = corrector.project(vertex, basis, guess, np.array([np.cos(turn), np.sin(turn)]))
        if found is not None and found.normal(basis)[0] > np.cos(MAX_TURN):
            error = float(np.linalg.norm(vertex.offset(found, basis) - guess))
            growth = 1 if halvings else _MAX_GROWTH
            return _adapt_basis(corrector, vertex, found, error, growth)
        if found is not None and found.on_edge and not vertex.on_edge and previous is not None:
            return _reset_basis(corrector, found, basis)
        may_be_corner = abs(vertex.curvature) < _STRAIGHT or halvings == _MAX_HALVINGS - 1
        if may_be_corner and (found := _turn_corner(corrector, vertex, basis)) is not None:
            return found
        if previous is not None and halvings == _CORNER_HALVINGS:
            found = _leave_corner(corrector, previous, vertex)
            if found is not None:
                return found
    return None


def _leave_corner(corrector: Corrector, previous: Vertex, vertex: Vertex) -> Vertex | None:
    """Turn a corner in which the vertex itself lies, so that its normal and basis are of no use.

    The ray is then cast beside the last chord, from its middle.
    """
    basis = previous.basis @ chord_angles(previous, vertex, previous.basis)[0]
    # At twice the usual depth, since the chord of a concave arc lies outside.
    middle = (previous.position + vertex.position) / 2 - _CORNER_DEPTH * basis[:, 0]
    found = _turn_corner(corrector, previous._replace(position=middle), basis)
    if found is None:
        return None
    outward, forward = found.normal(basis)
    return found if np.arctan2(forward, outward) > MAX_TURN / 2 else None


def _turn_corner(corrector: Corrector, vertex: Vertex, basis: Array) -> Vertex | None:
    """Cast a ray forwards from just inside the boundary, and go on from the arc that it meets."""
    start = vertex.position - _CORNER_DEPTH * basis[:, 0]
    found = corrector.shoot(vertex.refit, basis, start, np.array([0, _STEP]))
    if found is None or np.linalg.norm(vertex.offset(found, basis)) > _CORNER_REACH * _STEP:
        return None
    return _reset_basis(corrector, found, basis)


def _reset_basis(corrector: Corrector, vertex: Vertex, basis: Array) -> Vertex:
    """Give a vertex just past a corner the old basis, turned to its own normal."""
    turned = basis @ rotation(vertex.normal(basis))
    return vertex._replace(basis=_fit_width(corrector, vertex, turned))


def _adapt_basis(
    corrector: Corrector, last: Vertex, new: Vertex, error: float, max_growth: float
) -> Vertex:
    """Give a new vertex its basis and curvature, from the arc that led to it."""
    basis, curvature = new.basis, 0.0
    if last.on_edge == new.on_edge:
        basis = _align_with_chord(last, new)
        turn = sum(chord_angles(last, new, basis)[1:])
        curvature = 2 * np.sin(turn / 2) / float(np.linalg.norm(last.offset(new, basis)))
    turned = basis @ rotation(new.normal(basis))
    basis = _fit_width(corrector, new, turned)
    curvature *= float(np.linalg.norm(turned[:, 0]) / np.linalg.norm(basis[:, 0]))
    # The curvature grows as the square of the tangent's length, and the error as its cube.
    shrink = max(np.sqrt(abs(curvature)), np.cbrt(error / _PREDICTOR_ERROR), 1 / max_growth)
    return new._replace(basis=basis * [1, 1 / shrink], curvature=curvature / shrink**2)


def _align_with_chord(last: Vertex, new: Vertex) -> Array:
    """Turn the step's basis so that its tangent is the chord, and shear it to the affine normal.

    That runs from the middle of the chord to where the two tangents meet. A straight boundary has
    none, and gets the perpendicular in the held quantities.
    """
    to_chord, *angles = chord_angles(last, new, new.basis)
    outward, forward = (new.basis @ to_chord).T
    before, after = np.tan(angles)
    if abs(before) + abs(after) < _STRAIGHT * _STEP:
        shear = -(outward @ forward) / (forward @ forward)
    else:
        bulge = max(before * after, 0)
        shear = (after - before) / 2 * bulge / max(bulge, _MIN_BULGE) ** 2
    return np.column_stack([outward + np.clip(shear, -1, 1) * forward, forward])


def _fit_width(corrector: Corrector, vertex: Vertex, basis: Array) -> Array:
    """Scale the outward column to the region's half-width along it.

    For an ellipse that is target^2 / |gradient|. But the gradient overstates the width near the tip
    of a bent region, and understates it beside a wall or an edge. So the estimate is kept in step
    with the greatest depth, in halves, at which a point is seen to be inside.
    """
    estimate = corrector.target**2 / float(vertex.refit.gradient @ basis[:, 0])
    for depth in _TEST_DEPTHS:
        if corrector.is_inside(vertex, basis, np.array([-depth, 0])):
            return basis * [np.clip(estimate, 2 * depth / 3, min(depth, _MAX_GROWTH)), 1]
    return basis * [1 if vertex.on_edge else min(estimate, 1), 1]  # as in a sharp corner
