"""Measures the Hessian of a sum from its terms, and confirms it on the whole function.

1. Find which parameters each term depends on, and colour them (`pattern`, `colouring`).
2. Measure every axis, a colour at a time (`differences`). Now that each parameter's scale is known,
   test the pattern at that scale, and start again if it lacks anything.
3. Measure the pairs that share a term, two colours at a time.
4. Confirm the matrix on the function as one number, along directions that mix all the axes.
"""

from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcov._derivatives.confirmation import DIRECTIONS, confirm, mixing_weights
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.noise import Noise
from jaxcov._derivatives.hessian.axes import Axes, measure_axes, measure_coordinates
from jaxcov._derivatives.hessian.matrix import mixing_lengths, pair_tolerance
from jaxcov._derivatives.hessian.pairs import Steps, measure_pairs
from jaxcov._derivatives.sparsity.colouring import Colouring
from jaxcov._derivatives.sparsity.differences import LocalBase, TermDifferences
from jaxcov._derivatives.sparsity.equalities import (
    find_held_by_equalities,
    open_narrow_terms,
    require_smooth_pivots,
)
from jaxcov._derivatives.sparsity.estimate import SparseEstimate
from jaxcov._derivatives.sparsity.pattern import (
    UNSTEADY,
    complete_pattern,
    find_pattern,
    first_steps,
)
from jaxcov._derivatives.sparsity.values import NoStructure, Terms
from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._evaluation.memory import is_large
from jaxcov._evaluation.routes import may_have_terms
from jaxcov._evaluation.summands import MIN_PARAMETERS
from jaxcov._linalg.arrays import Array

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
            whole.colouring = Colouring.of(find_pattern(terms, steps))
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
    check = confirm(estimate, weights, whole.curvature.value, whole.curvature.error)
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
