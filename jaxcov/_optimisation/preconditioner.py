"""The approximations B of the Hessian from which steps come: a dense one and a sparse one.

The dense one begins with the function's scales, and is learnt on the way. The Hessian of a large
sum costs no more than some tens of gradients, so that is measured, and damped until it is definite.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from jaxcov._covariance.measurement import Findings, Measurement
from jaxcov._covariance.solution import Solution
from jaxcov._covariance.sparse_factorisation import TriangularFactorisation, UnitHessian
from jaxcov._derivatives.lines import BasePoint, Lines
from jaxcov._derivatives.sparsity.hessian import SparseEstimate, find_local_scales, measure_terms
from jaxcov._derivatives.sparsity.terms import NoStructure, require_dense_route
from jaxcov._derivatives.survey import coordinate_basis, find_natural_curvature
from jaxcov._evaluation.memory import is_huge, is_large
from jaxcov._linalg.arrays import Array
from jaxcov._linalg.quadratic_program import Solve, project
from jaxcov._linalg.sparse import add_on_pattern
from jaxcov._problem.domain import Domain
from jaxcov._problem.problem import Problem

_SIZE_SHARE = 0.25  # of its own size: the step of a parameter that shows no scale
_ZERO = 1e-6  # such a parameter below this is likelier to be at zero than on so small a scale
_MAX_GROWTH = 10  # doublings by which a mode may outgrow the length that its curvature gave it


class DensePreconditioner(NamedTuple):
    """B, held as a `basis` F (n, n) with F F' = B^-1.

    The columns of F are moves of one standard error. In the variables u of the points x + F u,
    the Hessian is near the identity.

    Attributes:
        unpenalised_scales: The `scales` from before a penalty shortened the basis, if one has.
    """

    basis: Array
    unpenalised_scales: Array | None = None

    @property
    def scales(self) -> Array:
        """About one standard error of each coordinate, of shape (n,)."""
        own = self.unpenalised_scales
        return np.linalg.norm(self.basis, axis=1) if own is None else own

    def remeasure(self, base: BasePoint) -> "DensePreconditioner":
        return precondition_by_axes(base)

    def covariance_root(self, rows: Array) -> Array:
        """Return the lower Cholesky factor (k, k) of R B^-1 R', for `rows` R (k, n)."""
        root = np.asarray(np.linalg.qr((rows @ self.basis).T, mode="r")).T
        return np.asarray(root * np.sign(np.diag(root)))

    def shortest_move(self, rows: Array, change: Array) -> Array:
        """Return the shortest d (n,) with `rows @ d = change`."""
        return np.asarray(self.basis @ np.linalg.lstsq(rows @ self.basis, change)[0])

    def nearest(self, domain: Domain, x: Array) -> Array | None:
        """Return the nearest point of the domain, if one is found."""
        return domain.nearest(x, self.basis)

    def with_penalty(self, rows: Array) -> "DensePreconditioner":
        """Give B the curvature of a penalty along its `rows`, in place of any earlier penalty's."""
        _, sizes, directions = np.linalg.svd(rows @ self.basis, full_matrices=False)
        change = (self.basis @ directions.T * (1 / sizes - 1)) @ directions
        return DensePreconditioner(self.basis + change, self.scales)


def find_axis_steps(base: BasePoint) -> Array:
    """Find the move (n,) of each coordinate alone that raises the function by about one."""
    sizes = np.abs(base.origin[0])
    try:
        steps, scales = find_local_scales(base)
        steps, curvature = steps[: len(sizes)], scales.natural_curvature[: len(sizes)]
    except NoStructure:
        axes, ceiling = coordinate_basis(base.origin)
        steps, curvature = np.diag(axes[0]), find_natural_curvature(Lines(base, axes), ceiling)
    default = _SIZE_SHARE * np.where(sizes < _ZERO, 1, sizes) / np.abs(steps)
    return steps * _unit_lengths(curvature, default)


def precondition_by_axes(base: BasePoint) -> DensePreconditioner:
    """Make a diagonal preconditioner from the function's own scale along each axis."""
    return DensePreconditioner(np.diag(find_axis_steps(base)))


def precondition_by_sizes(base: BasePoint) -> DensePreconditioner:
    """Make steps in proportion to the parameters' sizes, none longer than its axis step.

    The best determined parameters then settle before the others move.
    """
    steps, sizes = np.abs(find_axis_steps(base)), np.abs(base.origin[0])
    sizes = np.where(sizes < _ZERO * steps, steps, sizes)
    return DensePreconditioner(np.diag(sizes * np.min(steps / sizes)))


def precondition_by_modes(base: BasePoint, solution: Solution) -> DensePreconditioner:
    """Take the Hessian's modes. One with no curvature gets the length that the function shows."""
    spectrum, findings = solution.spectrum, solution.findings
    if is_regular(solution):
        return DensePreconditioner(spectrum.factor[0])
    if (spectrum.failed | findings.no_curvature | findings.near_edge).any():
        return precondition_by_axes(base)
    modes = (spectrum.modes * spectrum.step_length[:, None, :])[0].T.copy()
    curvature = find_natural_curvature(Lines(base, modes[None]), np.full(len(modes), _MAX_GROWTH))
    return DensePreconditioner(modes.T * _unit_lengths(curvature, 1.0))


def is_regular(solution: Solution) -> bool:
    """Tell whether the function is smooth and strictly convex here, as its covariance assumes."""
    doubts = solution.findings.no_curvature | solution.findings.curvature_drifts | solution.pinned
    return bool(solution.factorisation.identified.all() and not doubts.any())


def _unit_lengths(curvature: Array, default: Array | float) -> Array:
    """Return the multiple of each line's direction at which the function rises by about one."""
    return np.where((curvature > 0) & (curvature < np.inf), curvature**-0.5, default)


# The sparse preconditioner. Vectors called z are in its units: they stand for moves `units * z`.

_TOLERANCE = 1e-8  # of the elements: enough for the soft modes, at the fewest step sizes
_INSET = 2.0**-12  # of a scale; a gradient that is carried back so far errs by about 3e-8
_MIN_QUADRATIC_SHARE = 1 / 8  # of the rise over a scale; a curvature that explains less misleads
_FIRST_WEAK_MOVE = 2  # scales: the trust radius of such a coordinate, until steps have shown one
_DAMPINGS = np.array([1e-10, 1e-8, 1e-6, *10.0 ** np.arange(-4, 13)])  # of the unit diagonal
_MAX_FLAT_DAMPING = 1e-6  # a Hessian that needs more is not flat, but curves downwards
_ERROR_MARGIN = 2  # times the Hessian's errors, added with any damping to keep noise from steering
_ACTIVE_WEIGHT = 100  # a curvature across an active edge that outweighs any of a unit diagonal
_MAX_SHORT_ROW = 64  # entries; a longer row would fill the factor in


class LocalModel(NamedTuple):
    """A Hessian and gradient that are good enough to steer by.

    Attributes:
        findings: Its edges and kinks, or None if they were not looked for.
        scales: The move (n,) of each coordinate alone that changes the function by about one.
            Where it is not positive, the Hessian's diagonal gives that move.
    """

    estimate: SparseEstimate
    findings: Findings | None = None
    scales: Array | float = 0.0


# Measures the model at a point, or raises `NoStructure`. The flag asks for its `findings`.
ModelSource = Callable[[BasePoint, bool], LocalModel]


def model_from_terms(base: BasePoint, examine: bool = True) -> LocalModel:
    """Measure the model of a sum from its terms, which always shows its edges and kinks."""
    found = measure_terms(base, _TOLERANCE)
    axes, findings = found.axes, Measurement.from_terms(found).findings
    curvature = np.abs(axes.curvature.value) + axes.curvature.error  # per unit of each line
    natural = np.abs(axes.lines.basis.ravel()) * np.sqrt(axes.quadratic_share / curvature)
    return LocalModel(found.estimate, findings, natural[: found.estimate.size])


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
    """B is the `hessian` that was measured at `point` (n,), with any penalty and `damping`.

    Attributes:
        source: Measures the model anew.
        slope: The gradient of the function alone at `point`, in the Hessian's units.
        failed: The coordinates (n,) that could not be moved, and so are held.
        scales, findings: As in `LocalModel`.
        penalty_rows: The rows R (k, n) of a penalty, which adds R'R to the Hessian.
        damping: The multiple of the unit diagonal that the last step had to add.
    """

    problem: Problem
    source: ModelSource
    point: Array
    hessian: UnitHessian
    slope: Array
    failed: Array
    scales: Array
    findings: Findings | None
    penalty_rows: Array | None = None
    damping: float = 0.0

    @classmethod
    def of(
        cls, base: BasePoint, model: LocalModel, source: ModelSource, sparse: bool | None = None
    ) -> "SparsePreconditioner":
        """`sparse` is as in `UnitHessian.of`, which may refuse the problem without it."""
        problem, x, (estimate, findings, scales) = base.evaluator.problem, base.origin[0], model
        hessian = UnitHessian.of(estimate, problem, sparse)
        slope = np.where(estimate.failed, 0, hessian.resolved_slope)
        scales = np.where(scales > 0, scales, np.abs(hessian.units))
        return cls(problem, source, x, hessian, slope, estimate.failed, scales, findings)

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

    def was_measured_at(self, x: Array, within: float = 0.0) -> bool:
        """Tell whether `point` is `within` so much of each scale from `x`."""
        return bool((np.abs(x - self.point) <= within * self.scales).all())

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

    def remeasure(self, base: BasePoint, examine: bool = False) -> "SparsePreconditioner":
        """Measure the model at `base`. Where the function is too rough for that, return `self`.

        It is measured a little inside the inequalities, and its Hessian carries its gradient back.
        """
        x, inside = base.origin[0], self.move_inside(base)
        try:
            new = self.of(inside, self.source(inside, examine), self.source, self.hessian.sparse)
        except NoStructure:
            return self
        slope = new.slope + new.hessian.times((x - new.point) / new.units)
        new = replace(new, point=x, slope=slope)
        return replace(new, penalty_rows=self.penalty_rows, damping=self.damping)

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

    def with_penalty(self, rows: Array) -> "SparsePreconditioner":
        """Give B the curvature of a penalty along its `rows`, in place of any earlier penalty's."""
        return replace(self, penalty_rows=rows)

    @cached_property
    def _factor(self) -> Solve:
        """That of B over all the coordinates. The last resort is the identity."""
        every = np.ones(len(self.point), dtype=bool)
        factors = (each.factorise(every) for _, each in self.convexify(np.empty((0, len(every)))))
        return next(filter(None, factors), lambda columns: columns)

    def _solve(self, rows: Array) -> Array:
        """Return B^-1 R' (n, k)."""
        return self.units[:, None] * self._factor((rows * self.units).T)

    def _add_rows(self, active_rows: Array) -> tuple[UnitHessian, Array]:
        """Add R'R for the short rows of the penalty and the active edges. Return the long ones."""
        from scipy.sparse import csr_array

        rows = active_rows * self.units
        rows = rows * np.sqrt(_ACTIVE_WEIGHT) / np.linalg.norm(rows, axis=1, keepdims=True)
        if self.penalty_rows is not None:
            rows = np.vstack([self.penalty_rows * self.units, rows])
        is_short = np.count_nonzero(rows, axis=1) <= _MAX_SHORT_ROW
        if not is_short.any():
            return self.hessian, rows
        short = csr_array(rows[is_short])
        matrix = add_on_pattern(self.hessian.matrix, short.T @ short)
        return self.hessian._replace(matrix=matrix), rows[~is_short]


def precondition(base: BasePoint) -> DensePreconditioner | SparsePreconditioner:
    """Take a sparse Hessian if the model is large and has one. Refuse what fits neither way."""
    if is_large(problem := base.evaluator.problem):
        try:
            return SparsePreconditioner.of(base, model_from_terms(base), model_from_terms)
        except NoStructure as failure:
            # A sum that is too rough for a Hessian here may still show its scales.
            if is_huge(problem) and not problem.chart.for_release:
                with contextlib.suppress(NoStructure):
                    find_local_scales(base)
                    return _precondition_by_diagonal(base)
            require_dense_route(base, failure)
    return precondition_by_axes(base)


def _precondition_by_diagonal(base: BasePoint) -> SparsePreconditioner:
    """Make a stand-in that was measured at no point, so that the first chance replaces it."""
    steps = find_axis_steps(base)
    every, ones, zeros = np.arange(len(steps)), np.ones(len(steps)), np.zeros(len(steps))
    elements, no_pivots = (every, every, ones, zeros, zeros), np.empty((0, len(steps)))
    identity = SparseEstimate(steps, *elements, ones, zeros, zeros, ones < 0, no_pivots)
    found = SparsePreconditioner.of(base, LocalModel(identity), model_from_terms, sparse=True)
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
