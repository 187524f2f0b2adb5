"""The slope of every term along each of its parameters, a colour at a time."""

from typing import TYPE_CHECKING

import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import COVERAGE, RESOLVED
from jaxcov._derivatives.differences.slopes import TOLERANCE, axis_steps, extrapolated_slopes
from jaxcov._derivatives.sparsity.colouring import Colouring
from jaxcov._derivatives.sparsity.pattern import find_pattern
from jaxcov._derivatives.sparsity.values import NoStructure, Terms, turn_inward
from jaxcov._linalg.arrays import Array, irregular

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def sparse_scores(base: BasePoint, scales: Array) -> tuple["csr_array", "csr_array"]:
    """As `axis_jacobian`, for a `base` whose values are terms. Raises `NoStructure`."""
    from scipy.sparse import csr_array

    terms = Terms(base, base.evaluator)
    steps = turn_inward(base, axis_steps(terms.origin, scales))
    colouring = Colouring.of(find_pattern(terms, steps))
    coloured = colouring.colour == np.arange(colouring.count)[:, None]
    weights = np.abs(irregular(terms.size, 23)) / 2
    slopes, truncation, noise = extrapolated_slopes(
        base, np.vstack([coloured, weights]) * steps, TOLERANCE
    )
    errors = truncation + COVERAGE * noise

    def by_parameter(by_colour: Array) -> "csr_array":
        entries = by_colour[colouring.colour[colouring.parameter], colouring.term]
        return csr_array((entries, (colouring.term, colouring.parameter)), colouring.pattern.shape)

    scores, bounds = by_parameter(slopes), by_parameter(errors)
    # The last direction moves all parameters at once, and so confirms each term's slopes.
    allowed = bounds @ weights + errors[-1] + TOLERANCE * (abs(scores) @ weights)
    confirmed = np.abs(scores @ weights - slopes[-1]) <= RESOLVED * allowed
    if not (confirmed.all() and np.isfinite(allowed).all()):
        raise NoStructure("the slopes of its terms could not be measured for many at once")
    return scores.multiply(1 / steps).tocsr(), bounds.multiply(1 / np.abs(steps)).tocsr()
