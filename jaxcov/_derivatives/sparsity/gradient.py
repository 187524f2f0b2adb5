"""The gradient of a sum from its terms, at two calls for each colour."""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.scales import Scales, coordinate_frame, find_scales
from jaxcov._derivatives.sparsity.colouring import Colouring
from jaxcov._derivatives.sparsity.hessian import colouring_of, require_terms
from jaxcov._derivatives.sparsity.local import LocalBase, local_rises
from jaxcov._derivatives.sparsity.values import NoStructure, Terms
from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._evaluation.terms import open_terms
from jaxcov._linalg.arrays import Array, irregular

_STEP_LEVEL = -12  # below a parameter's own scale: truncation and rounding are then both near 1e-9
_AGREEMENT = 1e-4  # along a mixed direction, of the slopes' sizes, or of one where they vanish


def axis_scales(base: BasePoint) -> tuple[Array, Scales] | None:
    """A step along each axis, and the scales in its units. None if the terms are of no use."""
    with contextlib.suppress(NoStructure), _terms_at(base) as terms:
        return _scales(terms, colouring_of(terms))
    return None


def _scales(terms: Terms, colouring: Colouring) -> tuple[Array, Scales]:
    local = LocalBase.around(terms, colouring)
    frame, ceiling = coordinate_frame(local.origin)
    return np.abs(frame.ravel()), find_scales(Lines(local, frame), ceiling)


def terms_gradient(base: BasePoint) -> Callable[[Array], Array] | None:
    """None if the terms are of no use. The gradient is NaN wherever it cannot be confirmed."""
    try:
        with _terms_at(base) as terms:
            colouring = colouring_of(terms)
            units, scales = _scales(terms, colouring)
    except (NoStructure, OutOfCalls):  # at the cap, the search itself will stop
        return None
    steps = np.ldexp(units, scales.level + _STEP_LEVEL)

    def gradient(x: Array) -> Array:
        with contextlib.suppress(NoStructure), _terms_at(base.moved_to(x[None])) as terms:
            return _slopes(terms, colouring, steps) / steps
        return np.full(len(x), np.nan)

    return gradient


@contextlib.contextmanager
def _terms_at(base: BasePoint) -> Iterator[Terms]:
    require_terms(base)
    with open_terms(base.evaluator) as evaluator:
        yield Terms(base, evaluator)


def _slopes(terms: Terms, colouring: Colouring, steps: Array) -> Array:
    """Per step: central differences, or one-sided ones of the same order beside an edge."""
    every = np.arange(terms.size)
    rises = local_rises(terms, colouring, np.tile(every, 2), np.concatenate([steps, -steps]))
    forward, backward = rises.reshape(2, -1)
    slopes = (forward - backward) / 2
    side = np.isnan(backward).astype(int) - np.isnan(forward)
    lone = np.flatnonzero(side)
    half = local_rises(terms, colouring, lone, side[lone] * steps[lone] / 2)
    slopes[lone] = side[lone] * (4 * half - np.fmax(forward, backward)[lone])

    weights = irregular(terms.size, 26) / 2
    weights = np.where(side == 0, weights, side * np.abs(weights))
    whole, part = (np.sum(v - terms.value) for v in terms.at(np.outer([1, 0.5], weights * steps)))
    size = np.linalg.norm(slopes) + np.ldexp(np.sqrt(terms.size), _STEP_LEVEL)
    if not abs(4 * part - whole - weights @ slopes) <= _AGREEMENT * size:
        raise NoStructure("the gradient from its terms disagrees with its values")
    return slopes
