"""Inverts one large sparse Hessian by a triangular factor."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcov._covariance.dense_factorisation import NOTICEABLE_PART, NULL_MARGIN, Inverse, NullSpace
from jaxcov._covariance.result.covariance import SparseCovarianceFactor
from jaxcov._covariance.result.factor import CovarianceFactor
from jaxcov._derivatives.sparsity.hessian import SparseEstimate
from jaxcov._evaluation.memory import cpu_count, format_bytes, host_budget, is_huge, refusal
from jaxcov._linalg.arrays import EPS, Array, Stream, find_independent_columns, irregular
from jaxcov._linalg.dense import DenseFactor, leading_pivots
from jaxcov._linalg.quadratic_program import Polyhedron, Solve, solve_quadratic_program
from jaxcov._linalg.sparse import (
    MAX_WORK,
    Border,
    CorrectedFactor,
    Factor,
    SparseFactor,
    fills_in,
    find_variances,
    on_pattern,
)
from jaxcov._problem.chart import MAX_PIVOTED_LENGTH, Chart
from jaxcov._problem.problem import Problem
from jaxcov._thresholds import BACKWARD_ERROR, COVERAGE, SIGNIFICANT

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A large sparse Hessian with a unit diagonal, a bound on its errors, and its factors.

_DENSE_MATRICES = 4  # alive at once with a dense factor: it, a copy, the Hessian and a spare
_DENSE_SPEED = 100  # n^3 over this is the sparse work that takes as long as a dense factor
_DENSE_SHARE = 20  # a factor with more than one entry in this many is as good as dense
_ENTRY_BYTES = 100  # for each entry of a sparse factor, with its copies and its inverse


class UnitHessian(NamedTuple):
    """A sparse Hessian and gradient, in units that give the Hessian a unit diagonal.

    Attributes:
        matrix: H, (n, n).
        errors: The diagonal of W.
        systematic: The part of that which is not noise.
        noise: Each row's weighted sum of the variances of its elements.
        slope: The gradient.
        slope_error: A bound on its error.
        units: The length of each unit in the problem's coordinates.
        basis: B, (parameters, n), which turns a move in these units into one of the parameters.
        sparse: Whether a sparse factor is cheaper than a dense one.
        border: What the pivots of long equalities add to H, if there are any.
    """

    matrix: "csr_array"
    errors: Array
    systematic: Array
    noise: Array
    slope: Array
    slope_error: Array
    units: Array
    basis: "csr_array"
    sparse: bool
    border: Border

    @classmethod
    def of(
        cls, estimate: SparseEstimate, problem: Problem, sparse: bool | None = None
    ) -> "UnitHessian":
        """Without `sparse`, choose the kind of factor, and refuse one that would not fit."""
        from scipy.sparse import diags_array

        matrix, truncation, noise = (
            estimate.matrix(elements, estimate.all_scale)
            for elements in (estimate.values, estimate.truncation, estimate.noise)
        )
        # 2 |a b| <= t a^2 + b^2 / t for any t. These weights spare the rows of shared parameters.
        weights = np.sqrt(np.diff(matrix.indptr))
        rounding = BACKWARD_ERROR * EPS
        systematic = (truncation + rounding * abs(matrix)) @ weights / weights + rounding
        errors, size = systematic + COVERAGE * (noise @ weights) / weights, estimate.size
        follow = estimate.all_scale[size:, None] * estimate.follow / estimate.scale
        cross, corner = np.split(matrix[size:].toarray().T, [size])
        matrix, units = matrix[:size, :size], estimate.steps / estimate.scale
        basis = (problem.chart.basis @ diags_array(units)).tocsr()
        # The variance of a parameter needs the covariances of the coordinates that move it.
        short = abs(basis[~find_long_rows(basis)])
        matrix = on_pattern(matrix, short.T @ short)
        return cls(
            matrix=matrix,
            errors=errors[:size],
            systematic=systematic[:size],
            noise=(noise**2 @ weights / weights)[:size],
            slope=estimate.slope / estimate.scale,
            slope_error=estimate.slope_error / estimate.scale,
            units=units,
            basis=basis,
            sparse=_prefers_sparse_factor(problem, matrix) if sparse is None else sparse,
            border=Border(follow, cross, corner, errors[size:], np.zeros(size, dtype=bool)),
        )

    @property
    def resolved_slope(self) -> Array:
        """The gradient, with zero for the components that are within their error."""
        return np.where(np.abs(self.slope) > self.slope_error, self.slope, 0)

    @property
    def has_border(self) -> bool:
        return len(self.border.follow) > 0

    def times(self, moves: Array) -> Array:
        """Multiply a vector or columns by the whole Hessian."""
        return np.asarray(self.matrix @ moves + self.border.times(moves))

    def bound_curvature_error(self, moves: Array) -> Array:
        """Bound the error of the curvature along each column of `moves` (n, m)."""
        return self.errors @ moves**2 + self.border.errors @ (self.border.follow @ moves) ** 2

    def shift(self, amounts: Array | float, kept: Array) -> "csr_array":
        """Add `amounts` to the diagonal, and put the identity in the rows that are not `kept`."""
        matrix = self.matrix.copy()
        rows = np.repeat(np.arange(len(kept)), np.diff(matrix.indptr))
        matrix.data *= kept[rows] & kept[matrix.indices]
        matrix.data[rows == matrix.indices] += np.where(kept, amounts, 1)
        return matrix

    def factorise(self, amounts: Array | float, kept: Array) -> Factor | None:
        """Factorise the whole Hessian, changed as by `shift`, unless it is not definite."""
        if not self.has_border:
            return self._factorise_inner(amounts, kept)
        if (found := self.diagonalise(amounts, kept)) is None or not (found[1] > 0).all():
            return None
        factor, curvatures = found
        return replace(factor, replacement=factor.replacement / np.sqrt(curvatures))

    def diagonalise(
        self, amounts: Array | float, kept: Array
    ) -> tuple[CorrectedFactor, Array] | None:
        """As `Border.diagonalise`. None unless there is a border, and the rest is definite."""
        if not self.has_border or (inner := self._factorise_inner(amounts, kept)) is None:
            return None
        return self.border.diagonalise(inner, self.shift(amounts, kept), kept)

    def lower_border(self, margin: float) -> "UnitHessian":
        """Take `margin` times their errors from the pivots' diagonal, which `shift` leaves out."""
        corner = self.border.corner - margin * np.diag(self.border.errors)
        return self._replace(border=self.border._replace(corner=corner))

    def _factorise_inner(self, amounts: Array | float, kept: Array) -> Factor | None:
        matrix = self.shift(amounts, kept & ~self.border.loose)
        if not self.sparse:
            return DenseFactor.of(matrix.toarray())
        factor = SparseFactor.of(matrix)
        return factor if (factor.diagonal > 0).all() else None


def find_long_rows(basis: "csr_array") -> Array:
    """Flag the parameters that move with many coordinates, whose variances take a solve each."""
    return np.diff(basis.indptr) > MAX_PIVOTED_LENGTH


def _prefers_sparse_factor(problem: Problem, matrix: "csr_array") -> bool:
    """Choose the cheaper factor from the pattern alone, and refuse it if it would not fit."""
    size, budget = matrix.shape[0], host_budget(problem)
    work, entries = min(MAX_WORK, size**3 / _DENSE_SPEED), size**2 / _DENSE_SHARE
    room = budget / _ENTRY_BYTES
    if not fills_in(matrix, work, min(entries, room)):
        return True
    if room < entries and not fills_in(matrix, work, entries):
        why = "That is for the sparse factor of their Hessian. "
        raise refusal(problem, f"{size:,} free parameters need over {format_bytes(budget)}", why)
    if (needed := _DENSE_MATRICES * 8 * size * len(problem.names)) > budget:
        why = "They are so entangled that a sparse factor of the Hessian would fill in. "
        raise refusal(problem, f"{size:,} free parameters need about {format_bytes(needed)}", why)
    return False


# The inverse by a triangular factor, which still finds the flat directions.
#
# H has a unit diagonal, and W is a diagonal matrix that exceeds any error in H. The variances from
# H - 2W then bound the true ones. A pivot of H + cW is d + c e, where d is the curvature along some
# direction and e its error, so a pivot that grows with c marks a flat direction. The coordinate of
# that pivot is held, which leaves the variance of all that is identified as it was.
#
# The factor is a sparse L D L', or a dense Cholesky factor where that would fill in.

_SHIFTS = 4, 8  # the two values of c; both keep a flat pivot positive
_FLAT_GROWTH = 1.5  # (d + 8e) / (d + 4e) at d = 4e, clear of the margin
_MAX_ROUNDS = 8  # of holding coordinates; a point that needs more is far from any minimum
_MIXTURES = 2  # of all the null directions; a component would have to cancel in both
_EXAMPLES = 3  # null directions that are kept singly, to be put in words
_SUM_ROUNDINGS = 32  # allowed for each term of a long equality's sum, since V'MV is not exactly I
_BLOCK = 512  # rows of a dense covariance that are worked on at once


class NullDirections(NamedTuple):
    """Flat or downward directions: in each, one `pivot` coordinate moves and the others follow.

    There may be thousands, so only a few random `mixtures` of them all are kept, and the first few
    as `examples`. Both are columns (n, k) in the units of the Hessian.
    """

    pivots: Array
    mixtures: Array
    examples: Array


@dataclass(frozen=True)
class TriangularFactorisation:
    """As `EigenFactorisation`, for one sparse Hessian. The covariance is B H^-1 B' over `kept`.

    Attributes:
        kept: The coordinates (n,) that are in the factor.
        known_flat: Pivots that are positive here, but were seen to vanish at the minimum.
        variances: Those of all the parameters.
        variance_errors: Bounds on their errors.
        null_error: The error of each parameter's part in a mixture of null directions.
        pinned: Of the coordinates that were left out, those that are constants.
    """

    problem: Problem
    hessian: UnitHessian
    kept: Array
    known_flat: Array
    factor: Factor
    variances: Array
    variance_errors: Array
    flat: NullDirections
    downhill: NullDirections
    null_error: Array
    pinned: Array

    @classmethod
    def of(
        cls, problem: Problem, hessian: UnitHessian, held: Array, known_flat: Array | None = None
    ) -> "TriangularFactorisation":
        """Leave out the `held` coordinates, and then pivots until the rest is clearly definite."""
        none = np.zeros_like(held)
        flat = known_flat = none if known_flat is None else known_flat & ~held
        downhill, rounds = none, 0
        while (found := _invert(hessian, kept := ~(held | flat | downhill))) is None:
            more_flat, more_downhill = _find_null_pivots(hessian, kept)
            if (looser := hessian.border.loosen(more_flat | more_downhill)) is not None:
                hessian = hessian._replace(border=looser)
                continue
            flat, downhill, rounds = flat | more_flat, downhill | more_downhill, rounds + 1
            if rounds == _MAX_ROUNDS:  # give up the rest, under the cause that has been seen
                flat, downhill = (flat, ~(held | flat)) if downhill.any() else (~held, none)
        factor, _, change = found
        level, falling = (_follow_pivots(hessian, factor, kept, own) for own in (flat, downhill))
        # A parameter's part in a null direction u changes by s' dH u, where s is its column of
        # the covariance. That is at most |s| |u| in the norm of W.
        doubt = max(float(np.sum(hessian.errors @ null.mixtures**2)) for null in (level, falling))
        null_error = NULL_MARGIN * np.sqrt(change * doubt)
        return cls(problem, hessian, kept, known_flat, *found, level, falling, null_error, none)

    @property
    def held(self) -> Array:
        """The coordinates that were left out from the start."""
        return ~(self.kept | self.flat.pivots | self.downhill.pivots)

    @property
    def is_conclusive(self) -> bool:
        """False if its null pivots may be due to directions that the equalities rule out."""
        hessian, flat, downhill = self.hessian, self.flat, self.downhill
        moves = np.hstack([flat.mixtures, flat.examples, downhill.mixtures, downhill.examples])
        if not (hessian.has_border and moves.size):
            return True
        curvatures = np.sum(moves * hessian.times(moves), axis=0)
        return bool((curvatures <= _SHIFTS[1] * hessian.bound_curvature_error(moves)).any())

    @property
    def parameter_errors(self) -> Array:
        """A bound on the relative error of the standard error of each of all the parameters."""
        variances = np.where(self.variances > 0, self.variances, np.inf)
        return self.variance_errors / (2 * variances) + 2 * EPS

    @property
    def identified(self) -> Array:
        involved = self._involved(self.flat) | self._involved(self.downhill)
        return (self.kept & ~involved[self.problem.free])[None]

    @property
    def degenerate(self) -> Array:
        # Every null direction has a component of about one at its pivot.
        mixtures = np.hstack([self.flat.mixtures, self.downhill.mixtures])
        return np.asarray((np.abs(mixtures) > NOTICEABLE_PART).any(axis=1))[None]

    @property
    def rel_error(self) -> Array:
        return self.parameter_errors[None, self.problem.free]

    @property
    def nullity(self) -> Array:
        return np.array([self.flat.pivots.sum()])

    def newton_step(self, open_side: Array) -> tuple[Array, Array]:
        hessian, slope = self.hessian, self.hessian.resolved_slope
        inward = open_side[0] * np.sign(hessian.units)
        cone = Polyhedron.box(np.where(inward > 0, 0, -np.inf), np.where(inward < 0, 0, np.inf))

        def factorise(free: Array) -> Solve | None:
            factor = self.factor if (free == self.kept).all() else hessian.factorise(0.0, free)
            return None if factor is None else factor.solve

        side = np.where(inward * slope > 0, -inward, 0)
        found = solve_quadratic_program(hessian.times, factorise, slope, cone, side, ~self.kept)
        # Failing that, the step that ignores the edges is no shorter.
        step = found.z if found else -self.factor.solve((slope * self.kept)[:, None])[:, 0]
        return (step * hessian.units)[None], np.sqrt(np.abs([step @ slope]))

    def refactorise(
        self, estimate: SparseEstimate, fit: Array, pinned: Array
    ) -> "TriangularFactorisation":
        hessian = UnitHessian.of(estimate, self.problem, self.hessian.sparse)
        new = self.of(self.problem, hessian, estimate.failed, self.known_flat)
        return replace(new, pinned=pinned[0])

    def add_hessian_error(self, root: Array) -> "TriangularFactorisation":
        moves = self.factor.solve((self.hessian.units * self.kept)[:, None] * root[0])
        change = np.sum((self.hessian.basis @ moves) ** 2, axis=1)
        return replace(self, variance_errors=self.variance_errors + change)

    def inverse(self, chart: Chart) -> Inverse:
        rows, basis = chart.movable, self.hessian.basis

        def null_space(null: NullDirections) -> NullSpace:
            examples = basis @ null.examples
            examples *= np.abs(examples) > self.null_error[:, None]
            count = int(null.pivots.sum())
            return NullSpace(self._involved(null)[None, rows], lambda fit: (examples[rows], count))

        return Inverse(
            stderr=np.sqrt(self.variances)[None, rows],
            rel_error=self.parameter_errors[None, rows],
            unmeasured=(abs(basis) @ (self.held & ~self.pinned) > 0)[None, rows],
            flat=null_space(self.flat),
            downhill=null_space(self.downhill),
        )

    def covariance_factor(self, problem: Problem) -> CovarianceFactor | SparseCovarianceFactor:
        """A sparse factor stays sparse, unless the result is to be dense."""
        basis = _drop_columns(self.hessian.basis, self.kept)
        flat, downhill = (self.hessian.basis @ null.mixtures for null in (self.flat, self.downhill))
        missing = flat, downhill, self.null_error, np.zeros(len(self.variances))
        triangle = self.factor
        if isinstance(triangle, CorrectedFactor):
            triangle, basis = triangle.merge(basis)
        if isinstance(triangle, DenseFactor):
            factor = basis @ triangle.inverse
        else:
            room = host_budget(problem)
            factored = SparseCovarianceFactor(triangle, basis, None, self.variances, *missing, room)
            if is_huge(problem):
                return factored
            factor = factored.factor
        return CovarianceFactor(*(part[None] for part in (factor, *missing)))

    def _involved(self, null: NullDirections) -> Array:
        """Flag those of all the parameters that take part in these directions."""
        parts = np.linalg.norm(self.hessian.basis @ null.mixtures, axis=1)
        return np.asarray(parts > self.null_error)


def _drop_columns(basis: "csr_array", kept: Array) -> "csr_array":
    from scipy.sparse import diags_array

    return (basis @ diags_array(kept.astype(float))).tocsr()


def _invert(hessian: UnitHessian, kept: Array) -> tuple[Factor, Array, Array] | None:
    """Return the factor, the variances and bounds on their errors; None if H is in doubt."""
    basis = _drop_columns(hessian.basis, kept)
    if hessian.sparse or hessian.has_border:
        return _invert_with_lower_bound(hessian, kept, basis)
    if (factor := DenseFactor.of(hessian.shift(0.0, kept).toarray())) is None:
        return None
    # No curvature is wrong by a larger share of itself than trace(W H^-1), so the terms of higher
    # order multiply an error by at most 1 / (1 - share). Where that sum over all the modes is too
    # much, the worst mode is tested alone.
    cov = factor.covariance()
    share = min(float(hessian.errors * kept @ np.diagonal(cov)), 1 / SIGNIFICANT)
    if share == 1 / SIGNIFICANT and _factorise_lowered(hessian, kept, SIGNIFICANT) is None:
        return None
    variance, change = np.empty((2, basis.shape[0]))
    for start in range(0, len(variance), _BLOCK):
        own = slice(start, start + _BLOCK)
        rows = basis[own] @ cov
        variance[own] = (basis[own] * rows).sum(axis=1)
        # With whole rows of the covariance at hand, noise can be added in squares.
        change[own] = np.square(rows, out=rows) @ hessian.systematic
        change[own] += COVERAGE * np.sqrt(2 * (np.square(rows, out=rows) @ hessian.noise))
    return factor, variance, change / (1 - share)


def _invert_with_lower_bound(
    hessian: UnitHessian, kept: Array, basis: "csr_array"
) -> tuple[Factor, Array, Array] | None:
    """As `_invert`, from the factors of H and of H - 2W, whose variances bound the true ones."""
    # A sparse factorisation uses one core, so the two are made side by side.
    with ThreadPoolExecutor(min(cpu_count(), 2) if hessian.sparse else 1) as pool:
        factor, least = pool.map(partial(_factorise_lowered, hessian, kept), (0, SIGNIFICANT))
    if factor is None or least is None:
        return None
    variance, most = find_variances([factor, least], basis, find_long_rows(hessian.basis))
    change = np.abs(most - variance) / SIGNIFICANT
    if isinstance(factor, CorrectedFactor):
        # Conditioning subtracts |b'V|^2 from the variance of a row b of the basis, which leaves a
        # rounding error of that size. In a long row the cancellation comes before the square, so
        # the error is in proportion to |b|'|V| times the standard error.
        removed = abs(basis) @ np.linalg.norm(factor.vectors, axis=1)
        other = np.where(find_long_rows(basis), _SUM_ROUNDINGS * np.sqrt(variance), removed)
        change += BACKWARD_ERROR * EPS * removed * other
    return factor, variance, change


def _factorise_lowered(hessian: UnitHessian, kept: Array, margin: float) -> Factor | None:
    """Factorise H - `margin` W, if that is definite."""
    with np.errstate(all="ignore"):  # a new thread starts with NumPy's defaults
        return hessian.lower_border(margin).factorise(-margin * hessian.errors, kept)


def _find_null_pivots(hessian: UnitHessian, kept: Array) -> tuple[Array, Array]:
    """Flag the coordinates whose pivots are flat, and those whose pivots are negative.

    At least one is flagged, so that the search for a definite matrix always advances.
    """
    found = hessian.lower_border(SIGNIFICANT).diagonalise(-SIGNIFICANT * hessian.errors, kept)
    if found is not None:
        return _choose_pivots_of_modes(hessian, found[0].replacement, found[1])
    kept = kept & ~hessian.border.loose
    negative = kept & (hessian.matrix.diagonal() < -_SHIFTS[0] * hessian.errors)
    if negative.any():
        return np.zeros_like(kept), negative
    low, high = (
        SparseFactor.of(matrix).pivots if hessian.sparse else leading_pivots(matrix.toarray())
        for matrix in (hessian.shift(c * hessian.errors, kept) for c in _SHIFTS)
    )
    growth = np.where(kept & (low > 0) & (high > 0), high / low, 0)
    flat, negative = growth > _FLAT_GROWTH, kept & (low < 0)
    flat[np.argmax(growth)] |= not negative.any()
    return flat, negative


def _choose_pivots_of_modes(
    hessian: UnitHessian, modes: Array, curvatures: Array
) -> tuple[Array, Array]:
    """Flag a coordinate for each flat mode of H - 2W, and for each downward one."""
    is_null = curvatures <= max(curvatures.min(), 0)
    is_negative = curvatures < -(SIGNIFICANT + _SHIFTS[0]) * hessian.bound_curvature_error(modes)
    flat, negative = np.zeros((2, len(modes)), dtype=bool)
    # Downward modes go first, so that no coordinate is flagged twice.
    flags, chosen = (negative, is_negative) if is_negative.any() else (flat, is_null)
    flags[find_independent_columns(modes[:, chosen].T, int(chosen.sum()))] = True
    return flat, negative


def _follow_pivots(
    hessian: UnitHessian, factor: Factor, kept: Array, pivots: Array
) -> NullDirections:
    """Move each pivot, and let the kept coordinates k follow it by -H[k, k]^-1 H[k, pivot]."""
    which = np.flatnonzero(pivots)
    mixtures, named = min(len(which), _MIXTURES), which[:_EXAMPLES]
    moves = np.zeros((len(kept), mixtures + len(named)))
    if which.size:
        moves[which, :mixtures] = irregular((len(which), mixtures), Stream.NULL_MIXTURES)
        moves[named, mixtures + np.arange(len(named))] = 1
        for _ in range(2):  # a solve, and one step of iterative refinement
            moves -= factor.solve(hessian.times(moves) * kept[:, None])
    return NullDirections(pivots, *np.hsplit(moves, [mixtures]))
