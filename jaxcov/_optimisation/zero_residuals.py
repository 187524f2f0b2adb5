"""Residuals that are zero whatever the parameters, as under a weight of zero.

They carry no information, so they must not count in the degrees of freedom. A residual that is
zero only around the minimum does count: a hinge that is not reached, or the far tail of a peak
that has underflowed. To tell the two apart, the parameters are scaled by ever larger factors,
and their signs are changed.
"""

from collections.abc import Iterator

import numpy as np

from jaxcov._covariance.result.diagnostic import Diagnostic
from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._linalg.arrays import Array, irregular

# The first shows an exact fit. A factor beyond `_MIN_FAR_FACTOR` is tried only if the one before it
# moved some residual, since a model may be slow or fail far from its estimates.
_FACTORS = (1.01, 2.0, 16.0, 256.0, 65536.0)
_MIN_FAR_FACTOR = 16.0
_SIGN_CHANGE_FACTOR = 2.0  # signs are changed at this one only, since a negative rate explodes


def count_observations(
    residuals: Evaluator, x: Array, values: Array
) -> tuple[int, list[Diagnostic]]:
    """The number of residuals that are not always zero, and a note if there are others.

    `values` (n_residuals,) are the residuals at the minimum `x` (n_free,). No call is made unless
    one of them is exactly zero, both there and at the start.
    """
    zero = (values == 0) & (residuals.value[0] == 0)
    for factor in _FACTORS:
        before = zero.sum()
        for point in _scaled_points(x, factor):
            if not zero.any():
                return len(values), []
            moved = _values_or_nan(residuals, residuals.problem.domain.clip(point, x))
            zero &= ~(np.abs(moved) > 0)
        if factor >= _MIN_FAR_FACTOR and zero.sum() == before:
            break
    if not (count := int(zero.sum())):
        return len(values), []
    message = (
        f"{count:,} of the {len(values):,} residuals {'is' if count == 1 else 'are'} zero whatever "
        "the parameters, as under a weight of zero. Only the other "
        f"{len(values) - count:,} count as observations, and in the degrees of freedom."
    )
    return len(values) - count, [Diagnostic("zero_residuals", message, serious=False)]


def _scaled_points(x: Array, factor: float) -> Iterator[Array]:
    """Points whose coordinates are those of `x`, each multiplied or divided by about `factor`."""
    mixed = irregular(len(x))
    for exponents in (np.abs(mixed), -np.abs(mixed), mixed, -mixed):
        ratios = factor ** (exponents / 1.5)  # the sizes of `mixed` lie between 1 and 2
        yield np.where(x == 0, np.log(ratios), x * ratios)
    if factor == _SIGN_CHANGE_FACTOR:
        yield from (x * mixed, -x * mixed)


def _values_or_nan(residuals: Evaluator, point: Array) -> Array | float:
    """NaN if the calls have run out, or if the model fails at a point that no fit would visit."""
    try:
        return residuals.at(point[None])[0]
    except (OutOfCalls, LookupError, RuntimeError, AssertionError):
        return np.nan
