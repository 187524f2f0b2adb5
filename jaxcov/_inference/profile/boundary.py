"""Follows the boundary of a joint region until it closes, by predictor and corrector.

The region is where the profile deviance is below a level, within the domain. So its boundary is
made of arcs of the level curve and of the domain's edge, which meet in corners. Where the level
curve is smooth, the corrector is Newton's iteration. Anywhere else it aims a little outside the
region, and takes the nearest point of it. A step that overshoots a corner is thus drawn back into
it, with a normal that has turned, and the next step leads round it.

Each vertex carries a local basis, a (2, 2) matrix in which the boundary looks like an arc of the
unit circle, or a flatter one. Vectors in it are (outward, forward). All lengths here are in its
units, so that a region a million times longer than it is wide needs no more care than a round one.
The predictor moves along that arc by a fixed angle, and the step is controlled through the basis:

- its outward column follows the region's half-width, so that no step can cross to the far side;
- its forward column is halved when the corrector fails, and grows where the boundary is straight;
- it is sheared to follow the curve's affine normal, which at the tip of a thin region points along
  the region and not across it.

An ellipse thus takes twelve steps whatever its shape.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from jaxcov._inference.profile.bracket import LOWER_MINIMUM, floored_root
from jaxcov._inference.profile.line import (
    MAX_REMAINING_STEP,
    MIN_MULTIPLIER_RATIO,
    PENALTY_WEIGHT,
    root_tolerance,
)
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.refit import Refit, Refitter

MAX_TURN = np.pi / 3  # of the normal in one step. A sharper turn is treated as a corner

_MAX_CORRECTION = 0.3  # a guess that is further off may be drawn to another part of the boundary
_MAX_NEWTON_STEPS, _MAX_BRENT_STEPS = 7, 9
# Newton's last step is taken without a refit, if both it and the miss in the root are below this.
# It leaves an error of about the square.
_TOLERANCE = 1e-2
_MAX_DISPLACEMENT = 0.02  # a refit that ends further from its aim may have been stopped by an edge
# A stiff penalty draws the point to a place this far outside. If an edge stops it, the multiplier
# is a thousand times the profile's own gradient, and so their sum is the edge's normal.
_OVERSHOOT, _STIFF_WEIGHT = 0.1, 1e5
_SOFTNESSES = 0.3 * 3.0 ** np.arange(8)  # about how far the level curve is from such a place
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

    @classmethod
    def from_basis(cls, basis: Array, position: Array, refit: Refit, on_edge: bool) -> "Vertex":
        return cls(basis @ position, refit.in_basis(np.linalg.inv(basis)), on_edge, basis)

    def frame(self, basis: Array) -> Array:
        """The rotation whose columns are the outward normal and the tangent, as seen in a basis."""
        return _rotation(self.refit.gradient @ basis)

    def offset(self, other: "Vertex", basis: Array) -> Array:
        """The move from here to another vertex, in a basis."""
        return np.asarray(np.linalg.solve(basis, other.position - self.position))


class Arc(NamedTuple):
    """The boundary from a vertex to the next, as far as their normals show it.

    Attributes:
        basis: A local basis, turned so that the chord is its forward axis.
        length: That of the chord.
        before: The arc's angle with the chord at its start, positive if it bulges outwards.
        after: The same at its end. Their sum is the turn of the normal.
    """

    basis: Array
    length: float
    before: float
    after: float

    @classmethod
    def between(cls, first: Vertex, second: Vertex, basis: Array) -> "Arc":
        chord = first.offset(second, basis)
        basis = basis @ _rotation(np.array([chord[1], -chord[0]]))
        start, end = (np.angle(complex(*each.refit.gradient @ basis)) for each in (first, second))
        return cls(basis, float(norm(chord)), -start, end)


class BelowMinimum(Exception):
    """A refit came below the minimum, so the level means nothing."""


@dataclass
class Corrector:
    """Finds the boundary of the region where the root of the deviance from `centre` is `target`.

    It is given a `guess` of a point, as a move from the refit `near`, and of the unit `normal`
    there. Both are in a local `basis`. It gives None if it fails. `verify_all` is as in `Line`.
    """

    refitter: Refitter
    centre: Refit
    target: float
    verify_all: bool

    def by_newton(self, near: Refit, basis: Array, guess: Array, normal: Array) -> Vertex | None:
        """Find a smooth part of the level curve, or else the edge that is in the way.

        Each step is the shortest one that brings the linearised root r to the target:
        (target - r) r g / |g|^2, where g is the profile's gradient.
        """
        refitter, refit = self.refitter.in_basis(basis), near.in_basis(basis)
        wanted = first = refit.held + guess
        gradient = (norm(refit.gradient) or self.target**2) * normal
        for _ in range(_MAX_NEWTON_STEPS):
            # The profile's curvature is about its gradient, or r'^2 where it is a wall.
            curvature = np.max([norm(gradient), gradient @ gradient / self.target**2, 1])
            weight = PENALTY_WEIGHT / _USUAL_LEVEL * curvature
            refit = self._refit(refitter, refit, wanted, gradient, weight)
            gradient, root = refit.gradient, self._root(refit)
            # An edge would pass for a wall, along which the steps would creep into the corner.
            if refit.iterate.has_active_edge and norm(refit.held - wanted) > _MAX_DISPLACEMENT:
                return self.by_nearest(near, basis, guess, normal)
            step = (self.target - root) * floored_root(root**2, self.target) / (gradient @ gradient)
            if not norm((wanted := refit.held + step * gradient) - first) < _MAX_CORRECTION:
                return None
            miss, length = abs(root - self.target), float(norm(step * gradient))
            if max(miss, length) < _TOLERANCE or miss < refitter.objective.blur**2:
                return Vertex.from_basis(basis, wanted, refit, False) if refit.converged else None
        return None

    def by_nearest(self, near: Refit, basis: Array, guess: Array, normal: Array) -> Vertex | None:
        """Find the point of the region that is nearest to a place t just beyond the guess.

        It minimises f + |h - t|^2 / (2 u), for the held quantities h, at the softness u for which
        the deviance is at its level. If even a stiff penalty leaves the deviance below that, then
        either an edge is in the way or t is inside. In every case t - h is an outward normal.
        """
        from scipy.optimize import brentq

        refitter, refit = self.refitter.in_basis(basis), near.in_basis(basis)
        held, aim = refit.held + guess, refit.held + guess + _OVERSHOOT * normal
        tolerance = root_tolerance(refitter) * min(self.target, 1)

        @cache
        def excess(softness: float) -> float:
            """Refit, and give the root less its target. Zero ends the search, found or not."""
            nonlocal refit, held
            refit = self._refit(refitter, refit, held, (aim - held) / softness, 1 / softness)
            held, miss = refit.held, self._root(refit) - self.target
            is_lost = not refit.iterate.distance < MAX_REMAINING_STEP
            return 0 if is_lost or abs(miss) < tolerance else miss

        if excess(low := min(_USUAL_LEVEL / self.target**2, 1) / _STIFF_WEIGHT) <= 0:
            is_stopped = (
                self._root(refit) < self.target + tolerance
                and norm(aim - held) > _OVERSHOOT / 10
                and refitter.multiplier_ratio(refit) >= MIN_MULTIPLIER_RATIO
                and refit.iterate.distance < MAX_REMAINING_STEP
            )
            return Vertex.from_basis(basis, held, refit, True) if is_stopped else None
        for high in _SOFTNESSES / self.target**2:
            if excess(high) <= 0:
                brentq(excess, low, high, maxiter=_MAX_BRENT_STEPS, disp=False)
                is_found = refit.converged and abs(self._root(refit) - self.target) < tolerance
                return Vertex.from_basis(basis, held, refit, False) if is_found else None
            low = high
        return None

    def is_inside(self, near: Refit, basis: Array, move: Array) -> bool:
        """Whether one call shows a point to be inside, with the other parameters only predicted."""
        refitter, refit = self.refitter.in_basis(basis), near.in_basis(basis)
        x = refitter.predict(refit, refit.held + move)
        if x is None or norm(refitter.rows @ x - refit.held - move) > _MAX_MISS * norm(move):
            return False
        return refitter.objective.at(x) < self.centre.value + self.target**2 / 2

    def _refit(
        self, refitter: Refitter, start: Refit, held: Array, gradient: Array, weight: float
    ) -> Refit:
        """Refit near `held`. One that may be taken for the level is shown to be a minimum."""
        predicted = refitter.predict(start, held)
        guesses = [] if predicted is None else [predicted]
        refit = refitter.refit(start, guesses, held, gradient, np.full(2, weight))
        root = self._root(refit)
        if self.verify_all or not refit.converged or abs(root - self.target) <= _TOLERANCE:
            refit = refitter.verify(refit)
            has_fallen = self._root(refit) < root - root_tolerance(refitter)
            self.verify_all |= has_fallen and refit.converged
        return refit

    def _root(self, refit: Refit) -> float:
        if (deviance := 2 * (refit.value - self.centre.value)) < -LOWER_MINIMUM:
            raise BelowMinimum
        return float(np.sqrt(max(deviance, 0)))


# The predictor, and the control of its steps

_STEP = 2 * np.pi / 12  # a chord then lies within 3.5% of the half-width from its arc
_MAX_HALVINGS = 20  # a valley may bend by thousands of its widths within a standard error
_RAY_LENGTHS = 2.0 ** np.arange(-6, 20)  # in radii of the Gaussian region: guesses at its end
_RAY_WIDTH = 1 / 16  # so narrow a basis holds a ray stiffly, lest it slide along a bent valley
_MIN_STEP = 1e-7  # of the longest so far. Shorter ones are stuck at some point
_MIN_CHORD = 0.01  # after a shorter one the vertex is still in its corner, with another normal
_MAX_STAYS = 8  # of such steps in a row. Three take the normal half-way round
_MAX_GROWTH = 2  # of either column of the basis, in one step
_PREDICTOR_ERROR = 0.05  # what the step aims at. The corrector then needs two refits
_STRAIGHT = 0.1  # a failure just after a curvature below this has met a corner
_CORNER_HALVINGS = 3  # a smooth boundary seldom needs so many
_CORNER_REACH = 1.5 * _STEP  # from the guess. A corner that has been overshot is no further
_MIN_BULGE = 0.02  # the product of an arc's slopes at its ends, below which the shear is damped
# Depths, in half-widths, at which a point may be inside. None is near 2, which is the far side. At
# the first vertex the width is still unknown, since bounds may leave any small part of the region.
_DEPTHS, _FIRST_DEPTHS = 3 / 2.0 ** np.arange(8), 3 / 2.0 ** np.arange(16)
_CLOSING_REACH = 1.25  # chords. An earlier vertex that is less far ahead ends the loop
_CLOSING_WIDTH = 0.25  # how far to the side of the chord it may lie, beyond the bulge of the arc


def start_tracing(corrector: Corrector, direction: Array) -> Vertex | None:
    """Find a first vertex near a ray from the minimum. The held quantities must be whitened."""
    circle, outward = corrector.target * _rotation(direction), np.array([1.0, 0])
    for length in _RAY_LENGTHS:
        narrow = length * circle * [1, _RAY_WIDTH]
        if corrector.is_inside(corrector.centre, narrow, (1 + _MAX_CORRECTION) * outward):
            continue
        guess = corrector.centre, narrow, outward, outward
        if vertex := corrector.by_newton(*guess) or corrector.by_nearest(*guess):
            # The first step is no longer than the region is wide, lest it be small all round.
            basis = _turn_basis(corrector, vertex, circle, _FIRST_DEPTHS).basis
            basis[:, 1] *= min(norm(basis[:, 0]) / corrector.target, 1)
            return vertex._replace(basis=basis, curvature=0.0 if vertex.on_edge else 1.0)
    return None


def follow(corrector: Corrector, vertex: Vertex) -> Iterator[Vertex]:
    """Yield the vertices after this one, until no step succeeds or the steps dwindle away."""
    longest, stays = 0.0, 0
    while stays < _MAX_STAYS and (following := _step(corrector, vertex)) is not None:
        has_moved = norm(vertex.offset(following, vertex.basis)) > _MIN_CHORD
        vertex, stays = following, 0 if has_moved else stays + 1
        if has_moved:
            yield vertex
        length = float(norm(vertex.basis[:, 1]))
        if length < _MIN_STEP * (longest := max(longest, length)):
            return


def find_closure(vertices: list[Vertex]) -> int | None:
    """The index of an earlier vertex that the last step has passed, a whole turn later."""
    gradients = np.array([vertex.refit.gradient for vertex in vertices])
    angles = np.unwrap(np.arctan2(gradients[:, 1], gradients[:, 0]))
    has_turned = np.abs(angles[-2:].mean() - angles[:-2]) > np.pi
    last, new = vertices[-2:]
    arc = Arc.between(last, new, last.basis)
    aside, along = np.linalg.solve(arc.basis, (positions_of(vertices[:-2]) - last.position).T)
    is_passed = (along > 0) & (along < _CLOSING_REACH * arc.length)
    is_beside = np.abs(aside) < _CLOSING_WIDTH * (1 + arc.length)
    # The far side of a thin region is near too, but faces the other way.
    is_facing = gradients[:-2] @ arc.basis[:, 0] > 0
    found = np.flatnonzero(has_turned & is_passed & is_beside & is_facing)
    return int(found[along[found].argmin()]) if found.size else None


def positions_of(vertices: list[Vertex]) -> Array:
    return np.reshape([vertex.position for vertex in vertices], (-1, 2))


def _step(corrector: Corrector, vertex: Vertex) -> Vertex | None:
    for halvings in range(_MAX_HALVINGS):
        basis, turn = vertex.basis * [1, 0.5**halvings], _STEP * vertex.curvature / 4**halvings
        # The chord of a circular arc, and the normal at its end.
        guess = _STEP * np.sinc(turn / 2 / np.pi) * np.array([-np.sin(turn / 2), np.cos(turn / 2)])
        prediction = vertex.refit, basis, guess, np.array([np.cos(turn), np.sin(turn)])
        may_be_corner = (
            vertex.on_edge or abs(vertex.curvature) < _STRAIGHT or halvings >= _CORNER_HALVINGS
        )
        found = None if vertex.on_edge else corrector.by_newton(*prediction)
        if may_be_corner and found is None:
            found = corrector.by_nearest(*prediction)
        if found is None:
            continue
        error = float(norm(vertex.offset(found, basis) - guess))
        if error < _MAX_CORRECTION and found.frame(basis)[0, 0] > np.cos(MAX_TURN):
            return _adapt_basis(corrector, vertex, found, error, 1 if halvings else _MAX_GROWTH)
        if (may_be_corner or found.refit.iterate.has_active_edge) and error < _CORNER_REACH:
            return _turn_basis(corrector, found, basis)
    return None


def _adapt_basis(
    corrector: Corrector, last: Vertex, new: Vertex, error: float, max_growth: float
) -> Vertex:
    """Give a new vertex its basis and curvature, from the arc that led to it."""
    basis, curvature = new.basis, 0.0
    if last.on_edge == new.on_edge:
        arc = Arc.between(last, new, _shear(Arc.between(last, new, basis)))
        basis, curvature = arc.basis, 2 * np.sin((arc.before + arc.after) / 2) / arc.length
    new = _turn_basis(corrector, new, basis)
    curvature *= float(norm(basis @ new.frame(basis)[:, 0]) / norm(new.basis[:, 0]))
    # The curvature grows as the square of the forward length, and the error as its cube.
    shrink = max(np.sqrt(abs(curvature)), np.cbrt(error / _PREDICTOR_ERROR), 1 / max_growth)
    return new._replace(basis=new.basis * [1, 1 / shrink], curvature=curvature / shrink**2)


def _shear(arc: Arc) -> Array:
    """The arc's basis, with its outward column along the affine normal.

    That runs from the middle of the chord to where the two tangents meet. A straight boundary has
    none, and gets the perpendicular in the held quantities.
    """
    (outward, forward), (before, after) = arc.basis.T, np.tan([arc.before, arc.after])
    if abs(before) + abs(after) < _STRAIGHT * _STEP:
        shear = -(outward @ forward) / (forward @ forward)
    else:
        bulge = max(before * after, 0)
        shear = (after - before) / 2 * bulge / max(bulge, _MIN_BULGE) ** 2
    return np.column_stack([outward + np.clip(shear, -1, 1) * forward, forward])


def _turn_basis(
    corrector: Corrector, vertex: Vertex, basis: Array, depths: Array = _DEPTHS
) -> Vertex:
    """Give a vertex this basis, turned to its normal and scaled to the half-width along that.

    For an ellipse that is target^2 / |gradient|. But the gradient overstates the width near the tip
    of a bent region, and understates it beside a wall or an edge. So the estimate is kept in step
    with the greatest depth, in halves, at which a point is seen to be inside.
    """
    basis = basis @ vertex.frame(basis)
    estimate = corrector.target**2 / float(vertex.refit.gradient @ basis[:, 0])
    width = 1 if vertex.on_edge else min(estimate, 1)  # if none is inside, as in a sharp corner
    for depth in depths:
        if corrector.is_inside(vertex.refit, basis, np.array([-depth, 0])):
            width = np.clip(estimate, 2 * depth / 3, min(depth, _MAX_GROWTH))
            break
    return vertex._replace(basis=basis * [width, 1])


def _rotation(outward: Array) -> Array:
    """The rotation whose first column is along this vector."""
    cosine, sine = outward / norm(outward)
    return np.array([[cosine, -sine], [sine, cosine]])
