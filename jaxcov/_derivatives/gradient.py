"""The gradient for an optimiser, from the cheapest source that the function offers.

In order of cost, these are reverse-mode autodiff, the terms of a sum at two calls for each
colour, and forward-mode autodiff. Where there is none, the optimiser differences the function
along its own basis. A gradient from here only steers: the minimum is confirmed from values.
"""

import contextlib
from collections.abc import Callable

import numpy as np

from jaxcov._derivatives.autodiff import compile_derivative
from jaxcov._derivatives.hessian.estimate import mixing_weights
from jaxcov._derivatives.jacobian import single_step_slopes
from jaxcov._derivatives.lines import BasePoint, Lines
from jaxcov._derivatives.sparsity.hessian import LocalBase, colouring_of, open_sum
from jaxcov._derivatives.sparsity.terms import NoStructure, Terms
from jaxcov._derivatives.survey import Scales, coordinate_basis, find_scales
from jaxcov._evaluation.evaluator import OutOfCalls
from jaxcov._linalg.arrays import Array

_MIN_AUTODIFF_SIZE = 64  # with fewer parameters, compiling a gradient costs more than it saves
_STEP_LEVEL = -12  # below a parameter's own scale: truncation and rounding are then both near 1e-9
_STEERING_ERROR = 1e-4  # of the gradient's length: far above a single step's, and harmless

Gradient = Callable[[Array], Array]


def find_gradient(base: BasePoint) -> Gradient | None:
    """The gradient as a function of the coordinates, or None if there is no cheap one.

    Its calls are charged to the evaluator of `base`. It is NaN where it cannot be had.
    """
    if base.origin.shape[1] < _MIN_AUTODIFF_SIZE:
        return terms_gradient(base)
    return (
        autodiff_gradient(base, allow_forward=False)
        or terms_gradient(base)
        or autodiff_gradient(base, allow_forward=True)
    )


def autodiff_gradient(base: BasePoint, allow_forward: bool) -> Gradient | None:
    """None if JAX gives no finite gradient at `base`. Each gradient counts as one call.

    On an accelerator a gradient need not repeat to the last bit, and a resumed search would then
    leave the path that its checkpoint holds. So the checkpoint keeps the gradients too.
    """
    evaluator = base.evaluator
    derivative = compile_derivative(evaluator, allow_forward)
    if derivative is None:
        return None

    def gradient(x: Array) -> Array:
        evaluator.budget.charge(1)
        if (checkpoint := evaluator.budget.session.checkpoint) is None or evaluator.section is None:
            return derivative(x)
        name = evaluator.section + b"gradient %r" % float(evaluator.problem.scale)
        return checkpoint.remember(name, x, derivative)

    try:
        return gradient if np.isfinite(gradient(base.origin[0])).all() else None
    except OutOfCalls:  # at the cap, the search itself will stop
        return None


def terms_gradient(base: BasePoint) -> Gradient | None:
    """None if the terms are of no use. The gradient is NaN wherever it cannot be confirmed."""
    try:
        units, scales = _find_local_scales(base)
    except (NoStructure, OutOfCalls):  # at the cap, the search itself will stop
        return None
    steps = np.ldexp(units, scales.level + _STEP_LEVEL)

    def gradient(x: Array) -> Array:
        with contextlib.suppress(NoStructure), open_sum(base.moved_to(x[None])) as terms:
            own, of_pivots = np.split(_measure_slopes(terms, steps) / steps, [len(x)])
            return own + of_pivots @ terms.follow
        return np.full(len(x), np.nan)

    return gradient


def axis_scales(base: BasePoint) -> tuple[Array, Scales] | None:
    """A step along each axis, and the scales in its units. None if the terms are of no use."""
    with contextlib.suppress(NoStructure):
        (units, scales), size = _find_local_scales(base), base.origin.shape[1]
        return units[:size], Scales(*(part[:size] for part in scales))
    return None


def _find_local_scales(base: BasePoint) -> tuple[Array, Scales]:
    """As `axis_scales`, with any released pivots after the coordinates."""
    with open_sum(base) as terms:
        local = LocalBase.around(terms, colouring_of(terms))
        basis, ceiling = coordinate_basis(local.origin)
        return np.abs(basis.ravel()), find_scales(Lines(local, basis), ceiling)


def _measure_slopes(terms: Terms, steps: Array) -> Array:
    """The slope per step along each axis. All are NaN unless a mixed direction confirms them."""
    local = LocalBase.around(terms, colouring_of(terms))
    slopes, side = single_step_slopes(Lines(local, steps[:, None, None]))
    weights = mixing_weights(side, 1, distinct=True)[:, 0]
    moves = np.outer([1, 0.5], weights * steps)
    whole, half = (np.sum(values - terms.value) for values in terms.at(moves))
    # At a minimum the slopes vanish, so a slope of one for each standard error is added.
    size = np.linalg.norm(slopes) + np.ldexp(np.sqrt(terms.size), _STEP_LEVEL)
    is_confirmed = abs(4 * half - whole - slopes @ weights) <= _STEERING_ERROR * size
    return np.where(is_confirmed, slopes, np.nan)
