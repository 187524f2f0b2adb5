"""Measures the Hessian from the terms, and confirms it on the whole function."""

from typing import NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jaxcov._derivatives.confirmation import DIRECTIONS, Check, confirm, mixing_weights
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.noise import Noise
from jaxcov._derivatives.hessian.axes import Axes, measure_axes, measure_coordinates
from jaxcov._derivatives.hessian.matrix import mixing_lengths, pair_tolerance
from jaxcov._derivatives.hessian.pairs import Steps, measure_pairs
from jaxcov._derivatives.sparsity.colouring import Colouring
from jaxcov._derivatives.sparsity.completion import UNSTEADY, completed
from jaxcov._derivatives.sparsity.estimate import SparseEstimate
from jaxcov._derivatives.sparsity.local import LocalBase
from jaxcov._derivatives.sparsity.pairs import TermDifferences
from jaxcov._derivatives.sparsity.pattern import find_pattern, first_steps
from jaxcov._derivatives.sparsity.values import NoStructure, Terms
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._evaluation.summands import LEAST_SIZE
from jaxcov._evaluation.terms import may_have_terms, open_terms

_MOST_GROWTH = 5  # levels by which a mixed step may exceed the steps that it mixes
_SUM_ROUNDING = 1e-10, 1e-4  # of the terms' sizes, in double and in single precision
_MOST_PATTERNS = 6  # each is sought at the scales that the one before gave

# What was learnt of each function, for the next point of a fit: its colours, or why it has none.
_known: WeakKeyDictionary[Evaluator, Colouring | str] = WeakKeyDictionary()


class Structured(NamedTuple):
    """`axes` has a fit for each parameter. `noise` is that of the whole function."""

    estimate: SparseEstimate
    axes: Axes
    noise: Noise


def measure_terms(base: BasePoint, tolerance: float) -> Structured:
    """Raises `NoStructure` if the terms would be no cheaper, or do not give the right matrix."""
    require_terms(base)
    with open_terms(base.evaluator) as evaluator:
        return _measured(Terms(base, evaluator), tolerance)


def require_terms(base: BasePoint) -> None:
    """Raises `NoStructure` for what can be told with no call."""
    if base.origin.shape[1] < LEAST_SIZE or not may_have_terms(base.evaluator):
        raise NoStructure("it is neither a sum that JAX can trace, nor given with terms=True")
    if isinstance(reason := _known.get(base.evaluator), str):
        raise NoStructure(reason)


def colouring_of(terms: Terms) -> Colouring:
    """The colours that were last found for this function, or new ones."""
    whole = terms.base.evaluator
    if not isinstance(known := _known.get(whole), Colouring):
        steps = first_steps(terms)
        try:
            known = _known[whole] = Colouring.of(find_pattern(terms, steps))
        except NoStructure as failure:
            _known[whole] = str(failure)
            raise
    return known


def _measured(terms: Terms, tolerance: float) -> Structured:
    rounding = _SUM_ROUNDING[terms.evaluator.engine.single_precision] * np.abs(terms.value).sum()
    if not abs(terms.value.sum() - terms.base.value[0]) <= rounding:
        raise NoStructure("its terms do not add up to its value")
    colouring, steps = _settled(terms, colouring_of(terms), tolerance)
    differences = TermDifferences(terms, colouring, steps)
    limit = measure_pairs(
        steps, differences.pairs, pair_tolerance(steps.axes, tolerance), differences
    )
    estimate = SparseEstimate.assemble(steps, differences.pairs, limit)
    check, noise = _confirm_on_whole(terms.base, steps, estimate, tolerance)
    if check.failed or np.isinf(check.excess):
        raise NoStructure("the Hessian from its terms disagrees with its values")
    _known[terms.base.evaluator] = colouring
    return Structured(estimate.widen_errors(max(float(check.excess), 1)), steps.axes, noise)


def _settled(terms: Terms, colouring: Colouring, tolerance: float) -> tuple[Colouring, Steps]:
    """A dependence can be too weak to see until each parameter's own scale is known."""
    piecewise = False
    for _ in range(_MOST_PATTERNS):
        axes = measure_coordinates(LocalBase.around(terms, colouring), tolerance)
        steps = Steps(axes, axes.pair_levels(pair_tolerance(axes, tolerance)))
        lengths, side = mixing_lengths(steps)
        # A direction that the confirmation will not use, so that the two are separate tests.
        weights = mixing_weights(side, DIRECTIONS + 1, distinct=True)[:, -1]
        own = lengths * weights * steps.frame.ravel()
        piecewise |= bool(axes.spread.any())
        tested, colouring = colouring, completed(terms, colouring, own, piecewise)
        if colouring is tested:
            return colouring, steps
        piecewise = True
    raise NoStructure(UNSTEADY)


def _confirm_on_whole(
    base: BasePoint, steps: Steps, estimate: SparseEstimate, tolerance: float
) -> tuple[Check, Noise]:
    """Confirm `estimate` on the function as one number, and measure that number's noise."""
    lengths, side = mixing_lengths(steps)
    # A kink is reported for its own parameter, and would mislead the check.
    lengths[steps.axes.kinked | estimate.failed] = 0
    lengths *= 2.0 ** -(int(np.log2(estimate.size)) // 2)
    weights = mixing_weights(side, distinct=True) * lengths[:, None]
    lines = Lines(base, (weights.T * estimate.steps)[None])
    whole = measure_axes(lines, np.full(DIRECTIONS, _MOST_GROWTH), tolerance)
    error = np.where(whole.kinked, np.inf, whole.curvature.error)
    return confirm(estimate, weights, whole.curvature.value, error), whole.noise
