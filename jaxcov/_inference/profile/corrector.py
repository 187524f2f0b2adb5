"""Puts points on the boundary of the joint region of two quantities.

The region is where the profile deviance is below a level, within the domain. So its boundary is
made of arcs of the level curve and of the domain's edge. `project` is the corrector of a
continuation method: Newton's iteration from a guess near the boundary. `shoot` is slower but needs
no guess: it is the bracketed search for a limit, along a ray from inside.

Both work in a local basis, a (2, 2) matrix whose columns are an outward move about as long as the
region's half-width and a move along the boundary. All lengths here are in its units, so that a
region a million times longer than it is wide needs no more care than a round one.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jaxcov._inference.profile.bracket import LOWER_MINIMUM, min_root
from jaxcov._inference.profile.line import (
    MAX_REMAINING_STEP,
    MIN_MULTIPLIER_RATIO,
    PENALTY_WEIGHT,
    Line,
    find_limit,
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

            step = shortfall * max(self._root(refit), min_root(self.target)) / steepness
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
        minimum = self.centre.in_basis(basis)
        line = Line(refitter, minimum, refit, normalise(move), unit, self.target, self.verify_all)
        limit = find_limit(line)
        if limit.passes_below_minimum:
            raise BelowMinimum
        self.verify_all |= any(point.changed_branch for point in limit.points)
        if limit.status in ("open", "failed"):
            return None
        return _make_vertex(limit.held, limit.last.refit, limit.status == "bound", basis)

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
        return max(_ROOT_TOLERANCE / 10, self.refitter.objective.blur**2)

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
