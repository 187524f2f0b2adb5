"""Measures the Hessian of a sum from its terms, and confirms it on the whole function.

1. Find which parameters each term depends on, and colour them (`pattern`, `colouring`).
2. Measure every axis, a colour at a time (`local`). Now that each parameter's scale is known,
   test the pattern at that scale, and start again if it lacks anything (`completion`).
3. Measure the pairs that share a term, two colours at a time (`pairs`).
4. Confirm the matrix on the function as one number, along directions that mix all the axes.

Steps 3 and 4 have two plans, as for one number: two narrow steps if the function is smooth and
the tolerance loose, and otherwise extrapolation until the tolerance is met.
"""

from contextlib import AbstractContextManager
from dataclasses import replace
from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jaxcov._derivatives.confirmation import DIRECTIONS, confirm, mixing_weights
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import COVERAGE
from jaxcov._derivatives.differences.lines import EXACT_BITS, Lines
from jaxcov._derivatives.differences.noise import Noise
from jaxcov._derivatives.differences.stencils import curvature_sampler
from jaxcov._derivatives.hessian.axes import Axes, measure_axes, measure_coordinates
from jaxcov._derivatives.hessian.matrix import mixing_lengths, pair_tolerance
from jaxcov._derivatives.hessian.pairs import Steps, measure_pairs, two_step_pairs
from jaxcov._derivatives.smoothness.measurements import measure_curvature
from jaxcov._derivatives.sparsity.colouring import Colouring
from jaxcov._derivatives.sparsity.completion import UNSTEADY, complete_pattern
from jaxcov._derivatives.sparsity.equalities import (
    find_held_by_equalities,
    open_narrow_terms,
    require_smooth_pivots,
)
from jaxcov._derivatives.sparsity.estimate import SparseEstimate
from jaxcov._derivatives.sparsity.local import LocalBase
from jaxcov._derivatives.sparsity.pairs import TermDifferences
from jaxcov._derivatives.sparsity.pattern import find_pattern, first_steps
from jaxcov._derivatives.sparsity.values import NoStructure, Terms
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.memory import matrices_fit
from jaxcov._evaluation.routes import may_have_terms
from jaxcov._evaluation.summands import MIN_PARAMETERS
from jaxcov._linalg.arrays import EPS, Array

_MAX_GROWTH = 5  # levels by which a mixed step may exceed the steps that it mixes
_SUM_ROUNDING = 1e-10, 1e-4  # of the terms' sizes, in double and in single precision
_MAX_PATTERNS = 6  # each is sought at the scales that the one before gave
_MAX_DISCREPANCY = 0.1  # of a diagonal element; larger errors could pass for flat directions
_MINOR_DISCREPANCY = 3e-3  # a larger one is worth measuring as one number, if the matrices fit
_TWO_STEP_TRUNCATION = 2  # a pair has 7 times an axis's, and the bound is a quarter of that
_TWO_STEP_NOISE = 4  # the pair's extrapolated noise, over an axis's at the wider step

# What was learnt of each function, for the next point of a fit: its colours, or why it has none.
_known: WeakKeyDictionary[Evaluator, Colouring | str] = WeakKeyDictionary()


class Structured(NamedTuple):
    """A Hessian from terms, with what was found on the way."""

    estimate: SparseEstimate
    axes: Axes  # with a fit for each coordinate, and then one for each released pivot
    noise: Noise  # of the function as one number
    narrow: bool = False  # it took two narrow steps, so extrapolation could do better


def measure_terms(base: BasePoint, tolerance: float, enough: float | None = None) -> Structured:
    """The Hessian at `base`, a single fit, with errors of `tolerance` for a unit diagonal.

    If an error of `enough` will do, the plan of two narrow steps is tried first.

    Raises:
        NoStructure: If the terms would be no cheaper, or do not give the right matrix.
    """
    with open_sum(base) as terms:
        is_single = terms.evaluator.engine.single_precision
        rounding = _SUM_ROUNDING[is_single] * np.abs(terms.value).sum()
        if not abs(terms.value.sum() - base.value[0]) <= rounding:
            raise NoStructure("its terms do not add up to its value")
        colouring, axes, piecewise = _settle_pattern(terms, colouring_of(terms), tolerance)
        axes = replace(axes, receding=axes.receding & ~find_held_by_equalities(terms, axes))
        require_smooth_pivots(terms, axes)
        found = None
        if enough is not None and not piecewise:
            found = _measure_narrow(terms, colouring, axes, enough)
        found = found or _measure_extrapolated(terms, colouring, axes, tolerance, piecewise)
    _known[base.evaluator] = colouring
    return found._replace(estimate=found.estimate.restrict(terms.follow_in(found.estimate.steps)))


def open_sum(base: BasePoint) -> AbstractContextManager[Terms]:
    """The terms around `base`. Raises `NoStructure` for any reason that needs no call to tell."""
    if base.origin.shape[1] < MIN_PARAMETERS or not may_have_terms(base.evaluator):
        raise NoStructure("it is neither a sum that JAX can trace, nor given with terms=True")
    if isinstance(reason := _known.get(base.evaluator), str):
        raise NoStructure(reason)
    return open_narrow_terms(base)


def colouring_of(terms: Terms) -> Colouring:
    """The colours that were last found for this function, or new ones."""
    whole = terms.whole.evaluator
    if not isinstance(known := _known.get(whole), Colouring):
        steps = first_steps(terms)
        try:
            known = _known[whole] = Colouring.of(find_pattern(terms, steps))
        except NoStructure as failure:
            _known[whole] = str(failure)
            raise
    return known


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
        piecewise |= bool(axes.spread.any())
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


def _measure_extrapolated(
    terms: Terms, colouring: Colouring, axes: Axes, tolerance: float, piecewise: bool
) -> Structured:
    """The plan that serves any function: Richardson extrapolation of every pair."""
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
        allowed = _MINOR_DISCREPANCY if matrices_fit(terms.evaluator.problem) else _MAX_DISCREPANCY
        if piecewise and check.discrepancy <= allowed:
            return Structured(estimate.with_discrepancy(check), axes, noise)
        if not (check.failed or whole.kinked.any()):
            return Structured(estimate.widen_errors(max(float(check.excess), 1)), axes, noise)
    raise NoStructure("the Hessian from its terms disagrees with its values")


def _measure_narrow(
    terms: Terms, colouring: Colouring, axes: Axes, tolerance: float
) -> Structured | None:
    """The plan of two narrow steps for each pair. None unless every bound meets `tolerance`.

    One step would need a model of the truncation, and then two calls for each variance to verify
    it. With terms a second step costs far less, and shows each pair's own truncation.
    """
    if axes.inward.any() or axes.side.any() or axes.kinked.any() or axes.noise.excessive.any():
        return None
    level, expected_error = _narrow_levels(axes)
    if not (expected_error <= tolerance).all():
        return None
    steps = Steps(axes, level)
    differences = TermDifferences(terms, colouring, steps)
    (first, second, _), limit = differences.pairs, two_step_pairs(differences, differences.pairs)
    if not (limit.error <= tolerance * steps.scale[first] * steps.scale[second]).all():
        return None
    estimate = SparseEstimate.assemble(steps, differences.pairs, limit)

    # The terms are quiet, so the sum should have no more than their noise and its own rounding.
    # If it has, the confirmation fails, and the other plan measures it.
    floor = np.hypot(np.linalg.norm(axes.noise.floor), EPS * np.abs(terms.value).sum())
    noise, zeros = Noise.constant(np.array([floor])), np.zeros(DIRECTIONS, dtype=int)
    lines, weights = _mixed_lines(terms, steps, estimate)
    whole, _ = measure_curvature(lines, zeros, zeros, zeros != 0, noise, tolerance / estimate.size)
    check = confirm(estimate, weights, whole.value, whole.error)
    return Structured(estimate, axes, noise, narrow=True) if check.excess <= 1 else None


def _narrow_levels(axes: Axes) -> tuple[Array, Array]:
    """For each axis, the level that balances truncation and noise, and the error there."""
    lines, window = axes.lines, axes.curvature
    wide = np.minimum(np.minimum(window.top, window.bottom + 2), axes.level)
    sample = curvature_sampler(lines, lines.every, axes.side, axes.noise)
    quotient, spread = (each[:, 0] for each in sample(lines.every, wide[:, None]))
    truncation = _TWO_STEP_TRUNCATION * np.abs(quotient - window.value) / axes.scale
    noise = _TWO_STEP_NOISE * COVERAGE * spread / axes.scale
    # Each halving divides the truncation by four, and multiplies the noise by four.
    drop = np.round(np.log2(np.fmax(truncation / noise, 1)) / 4)
    drop = np.minimum(drop, np.maximum(wide - 1 - lines.floor - EXACT_BITS, 0)).astype(int)
    return wide - drop, np.ldexp(truncation, -2 * drop) + np.ldexp(noise, 2 * drop)


def _mixed_lines(terms: Terms, steps: Steps, estimate: SparseEstimate) -> tuple[Lines, Array]:
    """Lines of the whole function that mix all the axes, and their weights (size, directions)."""
    lengths, side = mixing_lengths(steps)
    # A kink is reported for its own parameter, and would mislead the check.
    lengths[steps.axes.kinked | estimate.failed] = 0
    lengths *= 2.0 ** -(int(np.log2(estimate.size)) // 2)  # so the whole is about one step long
    weights = mixing_weights(side, distinct=True) * lengths[:, None]
    size = terms.follow.shape[1]
    lines = Lines(terms.whole, (weights.T * estimate.steps)[None, :, :size])
    return lines, np.vstack([weights[:size], terms.follow_in(estimate.steps) @ weights[:size]])
