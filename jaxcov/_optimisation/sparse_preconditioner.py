"""The preconditioner of a large model: its own sparse Hessian, damped until it is definite.

Such a Hessian costs no more than some tens of gradients, so it is measured rather than learnt.
Vectors called z are in its units: they stand for the moves `units * z`.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxcov._covariance.factorisation.sparse import TriangularFactorisation, UnitHessian
from jaxcov._covariance.measurement import Findings, Measurement
from jaxcov._derivatives.gradient import axis_scales
from jaxcov._derivatives.lines import BasePoint
from jaxcov._derivatives.sparsity.colouring import NoStructure
from jaxcov._derivatives.sparsity.estimate import SparseEstimate
from jaxcov._derivatives.sparsity.hessian import measure_terms
from jaxcov._evaluation.memory import is_huge
from jaxcov._linalg.arrays import Array
from jaxcov._linalg.quadratic_program import Solve, project
from jaxcov._linalg.sparse import add_on_pattern
from jaxcov._optimisation.objective import Objective, QuadraticPenalty
from jaxcov._optimisation.preconditioner import find_axis_steps
from jaxcov._problem.domain import Domain
from jaxcov._problem.problem import Problem

_TOLERANCE = 1e-8  # of the elements: enough for the soft modes, at the fewest step sizes
_INSET = 2.0**-12  # of a scale; a gradient that is carried back so far errs by about 3e-8
_NEARBY = 1e-2  # of each scale: a Hessian that was measured so near will do for a point
_MIN_QUADRATIC_SHARE = 1 / 8  # of the rise over a scale; a curvature that explains less misleads
_FIRST_WEAK_MOVE = 2  # scales: the trust radius of such a coordinate, until steps have shown one
_DAMPINGS = np.array([1e-10, 1e-8, 1e-6, *10.0 ** np.arange(-4, 13)])  # of the unit diagonal
_MAX_FLAT_DAMPING = 1e-6  # a Hessian that needs more is not flat, but curves downwards
_ERROR_MARGIN = 2  # times the Hessian's errors, added with any damping to keep noise from steering
_ACTIVE_WEIGHT = 100  # a curvature across an active edge that outweighs any of a unit diagonal
_MAX_SHORT_ROW = 64  # entries; a longer row would fill the factor in


class LocalModel(NamedTuple):
    """A Hessian and gradient that are good enough to steer by. The arrays are (n,).

    Attributes:
        scales: The move of each coordinate alone that changes the function by about one.
        open_side, no_curvature: As in `Findings`.
        examined: Whether edges and kinks were looked for at all.
    """

    estimate: SparseEstimate
    scales: Array
    open_side: Array
    no_curvature: Array
    examined: bool

    @classmethod
    def of(cls, estimate: SparseEstimate, findings: Findings | None = None) -> "LocalModel":
        """Take the scales from the Hessian's diagonal."""
        scales, none = np.abs(estimate.steps / estimate.scale), np.zeros(estimate.size, dtype=int)
        if findings is None:
            return cls(estimate, scales, none, none != 0, False)
        return cls(estimate, scales, findings.open_side[0], findings.no_curvature[0], True)


# Measures the model at a point, or raises `NoStructure`. The flag asks for an `examined` one.
ModelSource = Callable[[BasePoint, bool], LocalModel]


def model_from_terms(base: BasePoint, examine: bool = True) -> LocalModel:
    """Measure the model of a sum from its terms, which always shows its edges and kinks."""
    found = measure_terms(base, _TOLERANCE)
    model = LocalModel.of(found.estimate, Measurement.from_terms(found).findings)
    axes = found.axes
    curvature = np.abs(axes.curvature.value) + axes.curvature.error  # per unit of each line
    natural = np.abs(axes.lines.basis.ravel()) * np.sqrt(axes.quadratic_share / curvature)
    natural = natural[: found.estimate.size]
    return model._replace(scales=np.where(natural > 0, natural, model.scales))


@dataclass(eq=False)
class DampedHessian:
    """H + diag(`shift`) + R'R in the units of `hessian`, where the `long_rows` R are dense.

    Those enter by Woodbury's formula. The latest factor is kept.
    """

    hessian: UnitHessian
    shift: Array
    long_rows: Array
    _latest: tuple[Array, Solve | None] | None = None

    def times(self, z: Array) -> Array:
        product = self.hessian.times(z) + self.shift * z
        return np.asarray(product + self.long_rows @ z @ self.long_rows)

    def factorise(self, free: Array) -> Solve | None:
        """Factorise the block of the `free` coordinates (n,), unless it is not definite."""
        if self._latest is None or (self._latest[0] != free).any():
            factor = self.hessian.factorise(self.shift, free)
            solve = None if factor is None else _add_long_rows(factor.solve, self.long_rows * free)
            self._latest = free, solve
        return self._latest[1]


@dataclass(frozen=True, eq=False)
class SparsePreconditioner:
    """B is the `hessian` that was measured at `point` (n,), with any `penalty` and `damping`.

    Attributes:
        source: Measures the model anew.
        failed: The coordinates (n,) that could not be moved, and so are held.
        scales, open_side, no_curvature, examined: As in `LocalModel`.
        slope: The gradient of the function alone at `point`, in the Hessian's units.
        damping: The multiple of the unit diagonal that the last step had to add.
    """

    problem: Problem
    source: ModelSource
    point: Array
    hessian: UnitHessian
    slope: Array
    failed: Array
    scales: Array
    open_side: Array
    no_curvature: Array
    examined: bool
    penalty: QuadraticPenalty | None = None
    damping: float = 0.0

    @classmethod
    def of(
        cls, base: BasePoint, model: LocalModel, source: ModelSource, sparse: bool | None = None
    ) -> "SparsePreconditioner":
        """`sparse` is as in `UnitHessian.of`, which may refuse the problem without it."""
        problem, estimate = base.evaluator.problem, model.estimate
        hessian = UnitHessian.of(estimate, problem, sparse)
        slope = np.where(estimate.failed, 0, hessian.resolved_slope)
        return cls(problem, source, base.origin[0], hessian, slope, estimate.failed, *model[1:])

    @property
    def units(self) -> Array:
        return self.hessian.units

    @property
    def curves_downwards(self) -> bool:
        least = self.hessian.matrix.diagonal().min() if self.damping else 0
        return bool(max(self.damping, -least) > _MAX_FLAT_DAMPING)

    @cached_property
    def weak(self) -> Array:
        """The coordinates (n,) whose curvature says little of how far they can move."""
        share = self.hessian.matrix.diagonal() * (self.scales / self.units) ** 2
        return np.asarray((np.abs(share) < _MIN_QUADRATIC_SHARE) & ~self.failed)

    def is_near(self, x: Array) -> bool:
        return bool((np.abs(x - self.point) <= _NEARBY * self.scales).all())

    def move_inside(self, base: BasePoint) -> BasePoint:
        """Move a point clear of every inequality by `_INSET`, if it can be.

        In a corner of inequalities a coordinate may be unable to move alone, and then its
        derivatives cannot be measured.
        """
        domain, x = self.problem.domain, base.origin[0]
        if not domain.slanted:
            return base
        region = domain.around(x, self.scales)
        z = project(region._replace(room=region.room - _INSET))
        if z is None or not z.any():
            return base
        inside = base.moved_to(np.clip(x + self.scales * z, domain.lower, domain.upper)[None])
        return inside if np.isfinite(inside.value[0]) else base

    def remeasure(
        self, objective: Objective, x: Array, value: float, examine: bool = False
    ) -> "SparsePreconditioner":
        """Measure the model at `x`. Where the function is too rough for that, return `self`.

        It is measured a little inside the inequalities, and its Hessian carries its gradient back.
        """
        base = self.move_inside(objective.base_at(x, value))
        try:
            new = self.of(base, self.source(base, examine), self.source, self.hessian.sparse)
        except NoStructure:
            return self
        slope = new.slope + new.hessian.times((x - new.point) / new.units)
        return replace(new, point=x, slope=slope, penalty=self.penalty, damping=self.damping)

    def convexify(
        self, active_rows: Array, radius: float | None = None
    ) -> Iterator[tuple[float, DampedHessian]]:
        """Yield ever more convex matrices, each with its damping.

        In all of them, the diagonal is raised where a coordinate alone would move by more than
        `radius` scales. The first has the Hessian's errors taken off, so that a flat direction is
        not followed. The rest have no negative diagonal, and have curvature across the
        `active_rows` (k, n), where a minimum needs none of its own.
        """
        diagonal, errors = self.hessian.matrix.diagonal(), self.hessian.errors
        reach = self.scales * (radius or np.where(self.weak, _FIRST_WEAK_MOVE, np.inf))
        shift = np.maximum(np.abs(self.slope * self.units) / reach - np.abs(diagonal), 0)
        hessian, long_rows = self._add_rows(active_rows[:0])
        yield 0.0, DampedHessian(hessian, shift - errors, long_rows)
        if len(active_rows):
            hessian, long_rows = self._add_rows(active_rows)
        shift = shift + _ERROR_MARGIN * errors - 2 * np.minimum(diagonal, 0)
        for damping in _DAMPINGS[np.searchsorted(_DAMPINGS, self.damping / 100) :]:
            yield float(damping), DampedHessian(hessian, shift + damping, long_rows)

    def find_null_directions(self, held: Array, active_rows: Array) -> tuple[Array, Array]:
        """Find flat and downward directions along the active edges, which `convexify` describes.

        Returns a few mixtures and examples of them as moves (k, n) of about one scale, and the
        mask (n,) of their pivots. The `held` coordinates take no part.
        """
        hessian, long_rows = self._add_rows(active_rows)
        held = held | self.failed
        if DampedHessian(hessian, -_ERROR_MARGIN * hessian.errors, long_rows).factorise(~held):
            return np.empty((0, len(held))), np.zeros_like(held)
        found = TriangularFactorisation.of(self.problem, hessian, held)
        flat, downhill = found.flat, found.downhill
        z = np.hstack([downhill.mixtures, downhill.examples, flat.mixtures, flat.examples])
        moves = z.T * self.units
        sizes = np.abs(moves / self.scales).max(axis=1, keepdims=True)
        return moves / sizes, flat.pivots | downhill.pivots

    def length(self, move: Array) -> float:
        z = move / self.units
        return float(np.sqrt(abs(z @ self._definite[0].times(z))))

    def covariance_root(self, rows: Array) -> Array:
        """Return the lower Cholesky factor (k, k) of R B^-1 R', for `rows` R (k, n)."""
        return np.asarray(np.linalg.cholesky(rows @ self._solve(rows)))

    def shortest_move(self, rows: Array, change: Array) -> Array:
        """Return the shortest d (n,) with `rows @ d = change`."""
        responses = self._solve(rows)
        return np.asarray(responses @ np.linalg.solve(rows @ responses, change))

    def nearest(self, domain: Domain, x: Array) -> Array | None:
        """Return the nearest point of the domain by the diagonal of B, if one is found."""
        z = project(domain.around(x, self.scales))
        return None if z is None else np.clip(x + self.scales * z, domain.lower, domain.upper)

    def with_penalty(self, penalty: QuadraticPenalty) -> "SparsePreconditioner":
        """Give B the penalty's curvature, in place of any earlier penalty's."""
        return replace(self, penalty=penalty)

    @cached_property
    def _definite(self) -> tuple[DampedHessian, Solve]:
        """B over all the coordinates, and its factor. The last resort is the identity."""
        every = np.ones(len(self.point), dtype=bool)
        for _, matrix in self.convexify(np.empty((0, len(every)))):
            if (solve := matrix.factorise(every)) is not None:
                return matrix, solve
        return matrix, lambda columns: columns

    def _solve(self, rows: Array) -> Array:
        """Return B^-1 R' (n, k)."""
        return self.units[:, None] * self._definite[1]((rows * self.units).T)

    def _add_rows(self, active_rows: Array) -> tuple[UnitHessian, Array]:
        """Add R'R for the short rows of the penalty and the active edges. Return the long ones."""
        from scipy.sparse import csr_array

        rows = active_rows * self.units
        rows = rows * np.sqrt(_ACTIVE_WEIGHT) / np.linalg.norm(rows, axis=1, keepdims=True)
        if self.penalty is not None:
            rows = np.vstack([self.penalty.rows * self.units, rows])
        is_short = np.count_nonzero(rows, axis=1) <= _MAX_SHORT_ROW
        if not is_short.any():
            return self.hessian, rows
        short = csr_array(rows[is_short])
        matrix = add_on_pattern(self.hessian.matrix, short.T @ short)
        return self.hessian._replace(matrix=matrix), rows[~is_short]


def precondition_by_terms(base: BasePoint) -> SparsePreconditioner:
    """Measure the Hessian of a sum, or if it is too rough there, its scales alone.

    Raises:
        NoStructure: If the terms are of no use, or if dense matrices or trades can serve instead.
    """
    try:
        model = model_from_terms(base)
    except NoStructure:
        problem = base.evaluator.problem
        if not is_huge(problem) or problem.chart.for_release or axis_scales(base) is None:
            raise
        return _precondition_by_diagonal(base)
    return SparsePreconditioner.of(base, model, model_from_terms)


def _precondition_by_diagonal(base: BasePoint) -> SparsePreconditioner:
    """Make a stand-in that was measured at no point, so that the first chance replaces it."""
    steps = find_axis_steps(base)
    every, ones, zeros = np.arange(len(steps)), np.ones(len(steps)), np.zeros(len(steps))
    identity = SparseEstimate(steps, every, every, ones, zeros, zeros, ones, zeros, zeros, ones < 0)
    found = SparsePreconditioner.of(base, LocalModel.of(identity), model_from_terms, sparse=True)
    return replace(found, point=np.nan * found.point)


def _add_long_rows(solve: Solve, rows: Array) -> Solve:
    """Turn a solver of M into one of M + R'R, by Woodbury's formula."""
    if not len(rows):
        return solve
    responses = solve(rows.T)
    capacitance = np.eye(len(rows)) + rows @ responses

    def updated(columns: Array) -> Array:
        solved = solve(columns)
        return np.asarray(solved - responses @ np.linalg.solve(capacitance, rows @ solved))

    return updated
