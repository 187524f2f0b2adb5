"""Measures the Hessian of a sum from its terms, and confirms it on the whole function.

1. Find which parameters each term depends on, and colour them (`pattern`).
2. Measure every axis, a colour at a time. Now that each parameter's scale is known,
   test the pattern at that scale, and start again if it lacks anything.
3. Measure the pairs that share a term, two colours at a time.
4. Confirm the matrix on the function as one number, along directions that mix all the axes.
"""

from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass, replace
from itertools import chain, combinations, groupby, islice, pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxcov._derivatives.hessian.axes import Axes, measure_axes, measure_coordinates
from jaxcov._derivatives.hessian.estimate import (
    DIRECTIONS,
    Check,
    ElementErrors,
    Estimate,
    Prediction,
    confirm,
    mixing_weights,
)
from jaxcov._derivatives.hessian.matrix import collect_elements, mixing_lengths, pair_tolerance
from jaxcov._derivatives.hessian.pairs import Pairs, Steps, measure_pairs
from jaxcov._derivatives.ladder import Limit
from jaxcov._derivatives.lines import BasePoint, Lines
from jaxcov._derivatives.sparsity.pattern import (
    UNSTEADY,
    Colouring,
    complete_pattern,
    find_pattern,
    first_steps,
)
from jaxcov._derivatives.sparsity.terms import (
    NoStructure,
    Terms,
    find_held_by_equalities,
    open_narrow_terms,
    require_smooth_pivots,
)
from jaxcov._derivatives.survey import Noise, Scales, coordinate_basis, find_scales
from jaxcov._evaluation.evaluator import OutOfCalls
from jaxcov._evaluation.memory import is_large
from jaxcov._evaluation.routes import may_have_terms
from jaxcov._evaluation.summands import MIN_PARAMETERS
from jaxcov._linalg.arrays import EPS, Array, diagonal_matrices, run_starts
from jaxcov._thresholds import COVERAGE

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# A coordinate takes its pivots' scale only if its own noise is below this part of their curvature.
_MAX_IDLE_NOISE = 1e-9


@dataclass(frozen=True)
class SparseEstimate:
    """As `Estimate` for one fit of n parameters, in coordinate (COO) form.

    Attributes:
        all_steps: The step (n + k,) along each axis, and then for each of the k released pivots of
            long equalities. Usually k is zero. Everything else is per step.
        rows, columns: The place of each element. The n of the diagonal come first, and every
            other element appears on both sides of it.
        values: The elements.
        truncation: A bound on the truncation error of each.
        noise: The deviation of the noise in each.
        all_scale: As the `scale` of an `Estimate`, of shape (n + k,).
        slope, slope_error, failed: As in `Estimate`, of shape (n,).
        follow: F (k, n), how many of its steps each pivot moves for one step of each coordinate.
            The pivots have rows n to n + k of the elements H, and the Hessian is [I; F]' H [I; F],
            which is dense and is not formed.
    """

    all_steps: Array
    rows: Array
    columns: Array
    values: Array
    truncation: Array
    noise: Array
    all_scale: Array
    slope: Array
    slope_error: Array
    failed: Array
    follow: Array

    @classmethod
    def assemble(cls, steps: Steps, pairs: Pairs, limit: Limit) -> "SparseEstimate":
        """The matrix from its diagonal and the measured pairs."""
        elements = collect_elements(steps, pairs, limit)
        # An exact zero is a false candidate of the pattern, or a term that is itself a sum.
        kept = np.flatnonzero(elements.off_diagonal[0])
        first, second, every = pairs.first[kept], pairs.second[kept], steps.axes.lines.every
        values, truncation, noise = (
            np.concatenate([diagonal, *[off_diagonal[kept]] * 2])
            for diagonal, off_diagonal in zip(elements.diagonal, elements.off_diagonal)
        )
        return cls(
            all_steps=steps.basis.ravel(),
            rows=np.concatenate([every, first, second]),
            columns=np.concatenate([every, second, first]),
            values=values,
            truncation=truncation,
            noise=noise,
            all_scale=steps.scale,
            slope=elements.slope,
            slope_error=elements.slope_error,
            failed=elements.failed,
            follow=np.empty((0, len(every))),
        )

    @property
    def size(self) -> int:
        return len(self.slope)

    @property
    def steps(self) -> Array:
        return self.all_steps[: self.size]

    @property
    def scale(self) -> Array:
        return self.all_scale[: self.size]

    def restrict(self, follow: Array) -> "SparseEstimate":
        """Make the last k coordinates pivots, which `follow` (k, n) the others."""
        if not len(follow):
            return self
        size = follow.shape[1]
        if self.failed[size:].any():
            raise NoStructure("a parameter that an equality is solved for cannot be moved")
        moving = follow * ~self.failed[:size]
        # A coordinate that is in no term has no scale of its own, so it takes that of its pivots.
        borrowed = np.linalg.norm(self.scale[size:, None] * moving, axis=0)
        is_idle = (self.values[:size] == 0) & (self.noise[:size] < borrowed**2 * _MAX_IDLE_NOISE)
        return replace(
            self,
            all_scale=np.append(np.where(is_idle, borrowed, self.scale[:size]), self.scale[size:]),
            slope=self.slope[:size] + self.slope[size:] @ moving,
            slope_error=self.slope_error[:size] + self.slope_error[size:] @ np.abs(moving),
            failed=self.failed[:size],
            follow=follow,
        )

    def times(self, moves: Array) -> Array:
        """Multiply columns (1, n, m) by the Hessian."""
        matrix, extension = self.matrix(self.values, np.ones(len(self.all_steps))), self._extension
        return np.asarray(extension.T @ (matrix @ (extension @ moves[0])))[None]

    def without(self, held: Array) -> "SparseEstimate":
        """Zero the rows and columns of the `held` coordinates (1, n), and mark them failed."""
        free = ~held[0]
        is_left = np.pad(free, (0, len(self.follow)), constant_values=True)
        inside = is_left[self.rows] & is_left[self.columns]
        return replace(
            self,
            values=self.values * inside,
            truncation=self.truncation * inside,
            noise=self.noise * inside,
            slope=self.slope * free,
            slope_error=self.slope_error * free,
            failed=self.failed | ~free,
        )

    @property
    def _extension(self) -> "csr_array":
        """[I; F], with no pivot following a coordinate that has failed."""
        from scipy import sparse

        parts = [sparse.eye_array(self.size), sparse.csr_array(self.follow * ~self.failed)]
        return sparse.vstack(parts, format="csr")

    def along(self, weights: Array) -> Prediction:
        """The curvature w'Hw for each column w of `weights` (n, directions)."""
        value, error = np.empty((2, weights.shape[1]))
        for k, column in enumerate(weights.T):
            products = column[self.rows] * column[self.columns]
            # The two copies of an element have the same noise, which doubles their variance.
            noise_sd = np.sqrt(2) * np.linalg.norm(products * self.noise)
            value[k] = np.sum(products * self.values)
            error[k] = np.abs(products) @ self.truncation + COVERAGE * noise_sd
        return Prediction.of_curvature(value, error, weights * self.scale[:, None])

    def widen_errors(self, factor: float) -> "SparseEstimate":
        """The same elements, with every error multiplied by `factor`."""
        return replace(self, truncation=factor * self.truncation, noise=factor * self.noise)

    def with_discrepancy(self, check: Check) -> "SparseEstimate":
        """The same elements, with bounds that allow the discrepancy to lie in any one of them.

        An error d in element (i, j) changes w'Hw by at most d (w_i^2 + w_j^2), so it is enough
        to widen the bounds of the diagonal. They get 2 d, since an element there enters w'Hw only
        once, and could hide twice the error.
        """
        truncation = self.truncation.copy()
        truncation[: self.size] += 2 * check.discrepancy * self.scale**2 * ~self.failed
        return replace(self, truncation=truncation)

    def matrix(self, elements: Array, units: Array) -> "csr_array":
        """`elements` in their places, with each row and column divided by its `units`."""
        from scipy.sparse import csr_array

        scaled = elements / (units[self.rows] * units[self.columns])
        return csr_array((scaled, (self.rows, self.columns)), shape=(len(units), len(units)))

    def dense(self) -> Estimate:
        """The same estimate in dense matrices."""

        def fill(elements: Array, power: int | None = None) -> Array:
            """With a `power`, the elements are errors: 1 adds their sizes, and 2 their squares."""
            matrix = np.zeros((len(self.all_steps),) * 2)
            matrix[self.rows, self.columns] = elements
            if not len(self.follow):
                return matrix[None]
            if power is None:
                return np.asarray(self._extension.T @ matrix @ self._extension)[None]
            sizes = abs(self._extension) ** power
            return np.asarray(sizes.T @ matrix**power @ sizes)[None] ** (1 / power)

        return Estimate(
            basis=diagonal_matrices(self.steps[None]),
            matrix=fill(self.values),
            errors=ElementErrors(fill(self.truncation, 1), fill(self.noise, 2)),
            scale=self.scale[None],
            slope=self.slope[None],
            slope_error=self.slope_error[None],
            failed=self.failed[None],
        )


# The four steps of the measurement.

_MAX_GROWTH = 5  # levels by which a mixed step may exceed the steps that it mixes
_SUM_ROUNDING = 1e-10, 1e-4  # of the terms' sizes, in double and in single precision
_MAX_PATTERNS = 6  # each is sought at the scales that the one before gave
_MAX_DISCREPANCY = 0.1  # of a diagonal element; larger errors could pass for flat directions
_MINOR_DISCREPANCY = 3e-3  # in a small model, a larger one is worth measuring as one number


class Structured(NamedTuple):
    """A Hessian from terms, with what was found on the way."""

    estimate: SparseEstimate
    axes: Axes  # with a fit for each coordinate, and then one for each released pivot
    noise: Noise  # of the function as one number


def measure_terms(base: BasePoint, tolerance: float) -> Structured:
    """The Hessian at `base`, a single fit, with errors of `tolerance` for a unit diagonal.

    Raises:
        NoStructure: If the terms would be no cheaper, or do not give the right matrix.
    """
    with open_sum(base) as terms:
        engine = terms.evaluator.engine
        has_narrow_data = engine.program is not None and engine.program.has_narrow_arithmetic
        rounding = (
            _SUM_ROUNDING[engine.single_precision or has_narrow_data] * np.abs(terms.value).sum()
        )
        if not abs(terms.value.sum() - base.value[0]) <= rounding:
            raise NoStructure("its terms do not add up to its value")
        colouring, axes, piecewise = _settle_pattern(terms, colouring_of(terms), tolerance)
        axes = replace(axes, receding=axes.receding & ~find_held_by_equalities(terms, axes))
        require_smooth_pivots(terms, axes)
        found = _measure_and_confirm(terms, colouring, axes, tolerance, piecewise)
    base.evaluator.colouring = colouring
    return found._replace(estimate=found.estimate.restrict(terms.follow_in(found.estimate.steps)))


def has_sparse_terms(base: BasePoint) -> bool:
    """Whether the function is a sum of narrow terms. Their colours are kept for what follows."""
    with suppress(NoStructure, OutOfCalls), open_sum(base) as terms:
        colouring_of(terms)
        return True
    return False


def open_sum(base: BasePoint) -> AbstractContextManager[Terms]:
    """The terms around `base`. Raises `NoStructure` for any reason that needs no call to tell."""
    if base.origin.shape[1] < MIN_PARAMETERS or not may_have_terms(base.evaluator):
        raise NoStructure("it is neither a sum that JAX can trace, nor given with terms=True")
    if isinstance(base.evaluator.colouring, str):
        raise NoStructure(base.evaluator.colouring)
    return open_narrow_terms(base)


def colouring_of(terms: Terms) -> Colouring:
    """The colours that were last found for this function, or new ones."""
    whole = terms.whole.evaluator
    if not isinstance(whole.colouring, Colouring):
        steps = first_steps(terms)
        try:
            whole.colouring = Colouring(find_pattern(terms, steps))
        except NoStructure as failure:
            whole.colouring = str(failure)
            raise
    return whole.colouring


def _settle_pattern(
    terms: Terms, colouring: Colouring, tolerance: float
) -> tuple[Colouring, Axes, bool]:
    """A pattern that holds at each parameter's own scale, and the axes that it gives.

    A dependence can be too weak to see until that scale is known. The last result says whether
    the function is piecewise: whether it has kinks, or branches that changed the pattern.
    """
    piecewise = False
    for _ in range(_MAX_PATTERNS):
        axes = measure_coordinates(LocalBase.around(terms, colouring), tolerance)
        piecewise |= bool(axes.step_dependence.any())
        steps = Steps(axes, axes.level)
        lengths, side = mixing_lengths(steps)
        # The confirmation does not use this direction, so the two are separate tests.
        weights = mixing_weights(side, DIRECTIONS + 1, distinct=True)[:, -1]
        moves = lengths * weights * steps.basis.ravel()
        completed = complete_pattern(terms, colouring, moves, piecewise)
        if completed is colouring:
            return colouring, axes, piecewise
        colouring, piecewise = completed, True
    raise NoStructure(UNSTEADY)


def _measure_and_confirm(
    terms: Terms, colouring: Colouring, axes: Axes, tolerance: float, piecewise: bool
) -> Structured:
    """Extrapolate every pair, and test the matrix on the whole function."""
    tolerance = pair_tolerance(axes, tolerance)
    steps = Steps(axes, axes.pair_levels(tolerance))
    differences = TermDifferences(terms, colouring, steps)
    limit = measure_pairs(steps, differences.pairs, tolerance, differences)
    estimate = SparseEstimate.assemble(steps, differences.pairs, limit)
    del differences, limit

    lines, weights = _mixed_lines(terms, steps, estimate)
    whole = measure_axes(lines, np.full(DIRECTIONS, _MAX_GROWTH), tolerance)
    check = confirm(estimate.along(weights), whole.curvature.value, whole.curvature.error)
    # A parameter that is rounded to float32 shows that only along its own axis.
    noise = whole.noise._replace(single=whole.noise.single | axes.noise.single.any())
    # Among kinks a few elements may have missed one, and it is not known which. In a smooth
    # function a small excess is the bad luck of all the bounds, and a large one a fault.
    if np.isfinite(check.excess):
        allowed = (
            _MAX_DISCREPANCY if is_large(terms.whole.evaluator.problem) else _MINOR_DISCREPANCY
        )
        if piecewise and check.discrepancy <= allowed:
            return Structured(estimate.with_discrepancy(check), axes, noise)
        if not (check.failed or whole.step_dependent.any()):
            return Structured(estimate.widen_errors(max(float(check.excess), 1)), axes, noise)
    raise NoStructure("the Hessian from its terms disagrees with its values")


def _mixed_lines(terms: Terms, steps: Steps, estimate: SparseEstimate) -> tuple[Lines, Array]:
    """Lines of the whole function that mix all the axes, and their weights (size, directions)."""
    lengths, side = mixing_lengths(steps)
    # A kink is reported for its own parameter, and would mislead the check.
    lengths[steps.axes.step_dependent | estimate.failed] = 0
    lengths *= 2.0 ** -(int(np.log2(estimate.size)) // 2)  # so the whole is about one step long
    weights = mixing_weights(side, distinct=True) * lengths[:, None]
    size = terms.follow.shape[1]
    lines = Lines(terms.whole, (weights.T * estimate.steps)[None, :, :size])
    return lines, np.vstack([weights[:size], terms.follow_in(estimate.steps) @ weights[:size]])


# Differences of the terms, for all the parameters of one or two colours from the same calls.
#
# Along the axes, each parameter is a problem of its own: the sum of its terms, as a function of it
# alone. The steps, edges, noise and kinks of every parameter are then found by the same code as for
# a batch of one-parameter fits. A parameter's differences also carry the rounding of its own terms
# only, not that of the whole sum.
#
# For pairs, the stencil of `hessian.pairs` is applied to each term. A term holds at most one
# parameter of each colour, so its mixed difference belongs to one pair.

_MAX_EDGE_CALLS = 4096  # to find whose moves leave the domain: enough for some hundreds of them


@dataclass(frozen=True)
class LocalBase(BasePoint):
    """Fit i is parameter i. Its value is the norm of its terms, which sets their rounding.

    A fit has one direction, so there are no pairs, and only `rise_along` is of use.
    """

    terms: Terms
    colouring: Colouring

    @classmethod
    def around(cls, terms: Terms, colouring: Colouring) -> "LocalBase":
        size = terms.size
        values = np.sqrt(np.bincount(colouring.parameter, terms.value[colouring.term] ** 2, size))
        every, origins = np.arange(size), terms.origin[:, None]
        return cls(terms.base.evaluator, origins, values, every, np.zeros(size), terms, colouring)

    def are_single(self, values: Array) -> Array:
        return np.full(values.shape, self.terms.single)

    def rise_along(self, table: Array, fit: Array, rows: Array, steps: Array) -> Array:
        return _local_rises(self.terms, self.colouring, self.fits[fit], steps * table[rows, 0])


def find_local_scales(base: BasePoint) -> tuple[Array, Scales]:
    """A step for each coordinate and then each released pivot, and the scales in its units."""
    with open_sum(base) as terms:
        local = LocalBase.around(terms, colouring_of(terms))
        basis, ceiling = coordinate_basis(local.origin)
        return np.abs(basis.ravel()), find_scales(Lines(local, basis), ceiling)


def _local_rises(terms: Terms, colouring: Colouring, parameter: Array, moves: Array) -> Array:
    """The function's rise when `parameter[i]` alone moves by `moves[i]`; NaN outside the domain.

    A call is an array of such i. If it fails in a way that its terms do not explain, as when the
    function raises an exception, it is halved until the moves at fault are found.
    """
    rises = np.full(len(moves), np.nan)
    allowed = np.flatnonzero(terms.allows(moves, parameter))
    calls = [allowed[own] for own in _pack_into_calls(parameter[allowed], colouring)]
    by_parameter, extra_calls = np.zeros(terms.size), 0
    at_origin = [terms.value[own.terms] for own in colouring.members]
    while calls:
        halves = []
        points = (np.bincount(parameter[call], moves[call], terms.size) for call in calls)
        for call, values in zip(calls, terms.at(points)):
            moved = parameter[call]
            if np.isnan(values.sum()) and not _failure_is_local(values, colouring, moved):
                halves += np.array_split(call, 2) if len(call) > 1 else []
                continue
            own = colouring.members[colour := colouring.colour[moved[0]]]
            changes = values[own.terms] - at_origin[colour]
            by_parameter[own.parameters] = np.add.reduceat(changes, own.starts)
            rises[call] = by_parameter[moved]
        calls, extra_calls = halves, extra_calls + len(halves)
        if extra_calls > _MAX_EDGE_CALLS:
            raise NoStructure("many parameters are near an edge that bounds= does not declare")
    return rises


def _pack_into_calls(parameter: Array, colouring: Colouring) -> list[Array]:
    """Group the places in `parameter` so that each call has one colour, and no parameter twice."""
    order, counts = _stable_order(parameter), np.bincount(parameter)
    # A parameter's first move goes in its colour's first call, its second in the next, and so on.
    turn = np.arange(len(order)) - np.repeat(np.cumsum(counts) - counts, counts)
    keys = turn * colouring.count + colouring.colour[parameter[order]]
    by_call = _stable_order(keys)
    return [order[by_call[start:stop]] for start, stop in pairwise(run_starts(keys[by_call]))]


def _stable_order(keys: Array) -> Array:
    """A stable argsort. NumPy sorts integers of 16 bits in linear time."""
    return np.argsort(keys.astype(np.min_scalar_type(keys.max(initial=0))), kind="stable")


def _failure_is_local(values: Array, colouring: Colouring, moved: Array) -> bool:
    """Whether only terms of the `moved` parameters have failed. An exception fails them all."""
    failed = np.isnan(values)
    if failed.all():
        return False
    failed[colouring.pattern[:, moved].indices] = False
    return not failed.any()


class TermDifferences:
    """The `MixedDifferences` of `pairs`, which are all those that share a term.

    A whole block of pairs is evaluated at a level when the first of them asks for it.
    """

    max_widening = 2  # the axes have shown where noise allows a step, and a whole block pays

    def __init__(self, terms: Terms, colouring: Colouring, steps: Steps) -> None:
        self._terms, self._colouring, self._steps = terms, colouring, steps
        blocks = combinations(range(colouring.count), 2)
        pairs = {own: found for own in blocks if (found := colouring.block(*own).pairs).size}
        self.pairs = Pairs(*np.hstack([np.zeros((2, 0), dtype=int), *pairs.values()]))
        self._colours = list(pairs)  # the two of each block
        self._starts = np.cumsum([0, *(own.shape[1] for own in pairs.values())])  # of its pairs
        self._block_of = np.repeat(np.arange(len(pairs)), np.diff(self._starts))  # for each pair
        self._done: set[tuple[int, int]] = set()  # (block, level)
        # By level, for each pair: m(h), m(-h), and the size of the change in its terms.
        self._found: dict[int, Array] = {}
        # By (colour, level): the change (2, entries) in its terms, forwards and backwards.
        self._alone: dict[tuple[int, int], Array] = {}

    def at(self, pair: Array, levels: Array, central: Array) -> tuple[Array, Array, Array]:
        pair = np.broadcast_to(pair[:, None], levels.shape)
        span = range(levels.min(initial=0), levels.max(initial=0) + 1)
        places = {level: place for level in span if (place := levels == level).any()}
        wanted = {
            (block, level)
            for level, place in places.items()
            for block in np.flatnonzero(np.bincount(self._block_of[pair[place]])).tolist()
        }
        self._evaluate(sorted(wanted - self._done))
        found = np.empty((3, *levels.shape))
        for level, place in places.items():
            for row, known in zip(found, self._found[level]):
                row[place] = known[pair[place]]
        forward, backward, change = found
        # The terms that a pair shares are among those of each of its parameters.
        noises = (self._steps.axes.noise.at(side[pair[:, :1]], change) for side in self.pairs[:2])
        return forward, backward, np.maximum(np.minimum(*noises), EPS * change)

    def _evaluate(self, tasks: list[tuple[int, int]]) -> None:
        """Find the differences for each (block, level), which are sorted by block."""
        colouring, origin = self._colouring, self._terms.value
        needed = {(colour, level) for number, level in tasks for colour in self._colours[number]}
        singles = sorted(needed - self._alone.keys())
        moves = {level: self._moves(level) for level in {level for _, level in tasks}}
        # Each colour moves alone, and then the two of each block, forwards and backwards.
        calls = [(colour, colour, level) for colour, level in singles]
        calls += [(*self._colours[number], level) for number, level in tasks]
        has = colouring.colour == np.arange(colouring.count)[:, None]
        both_ways = (np.where(has[a] | has[b], moves[level], 0) for a, b, level in calls)
        values = self._terms.at(chain.from_iterable(both_ways))

        for colour, level in singles:
            members = colouring.members[colour]
            alone = np.array([(each - origin)[members.terms] for each in islice(values, 2)])
            if (is_stuck := moves[level] == 0).any():  # then its pairs have no difference
                alone[is_stuck[:, colouring.parameter[members.entries]]] = np.nan
            self._alone[colour, level] = alone
        for level in moves.keys() - self._found.keys():
            self._found[level] = np.empty((3, len(self.pairs.first)))
        for number, own in groupby(tasks, lambda task: task[0]):
            a, b = self._colours[number]
            block, pairs = colouring.block(a, b), slice(*self._starts[number : number + 2])
            before = origin[block.terms]
            for _, level in own:
                changes = [each[block.terms] - before for each in islice(values, 2)]
                found = self._found[level]
                found[2, pairs] = np.sqrt(np.add.reduceat(changes[0] ** 2, block.starts))
                for way, mixed in enumerate(changes):
                    mixed -= self._alone[a, level][way][block.first]
                    mixed -= self._alone[b, level][way][block.second]
                    found[way, pairs] = np.add.reduceat(mixed, block.starts)
        self._done.update(tasks)

    def _moves(self, level: int) -> Array:
        """The moves (2, n) forwards and backwards. A parameter with no room stays where it is."""
        moves = np.ldexp(np.outer([1, -1], self._steps.basis.ravel()), level)
        moves[1] *= self._steps.axes.side == 0
        return np.where(self._terms.allows(moves), moves, 0)
