"""Residuals that are zero whatever the parameters, as under a weight of zero.

They carry no information, so they must not count in the degrees of freedom. A residual that is
zero only around the minimum does count: a hinge that is not reached, or the far tail of a peak
that has underflowed. To tell the two apart, the parameters are scaled by ever larger factors,
and their signs are changed.
"""

from collections.abc import Iterator

import numpy as np

from jaxcov._covariance.result.diagnostic import Diagnostic, Diagnostics
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._linalg.arrays import Array, irregular

# The first shows an exact fit. A factor beyond `_MIN_FAR_FACTOR` is tried only if the one before it
# moved some residual, since a model may be slow or fail far from its estimates.
_FACTORS = (1.01, 2.0, 16.0, 256.0, 65536.0)
_MIN_FAR_FACTOR = 16.0


def count_observations(
    residuals: Evaluator, fits: Array, x: Array, values: Array | None = None
) -> Array:
    """For each of `fits`, the number of its residuals that are not always zero.

    `x` (fits, n_free) holds their minima, and `values` the residuals there if those are known. No
    call is made for a fit unless one of them is exactly zero, both there and at the start.
    """
    zero = residuals.value[fits] == 0
    if values is not None:
        zero &= values == 0
    goes_on = zero.any(axis=1)
    for factor in _FACTORS:
        before = zero.sum(axis=1)
        for points in _scaled_points(x, factor):
            rows = np.flatnonzero(goes_on & zero.any(axis=1))
            inside = residuals.problem.domain.of_fits(fits[rows]).clip(points[rows], x[rows])
            zero[rows] &= ~(np.abs(_values_or_nan(residuals, fits[rows], inside)) > 0)
        goes_on &= (factor < _MIN_FAR_FACTOR) | (zero.sum(axis=1) < before)
    return np.asarray((~zero).sum(axis=1))


def note_zero_residuals(count: int, total: int) -> Diagnostics:
    """A note, unless all `total` residuals count."""
    if count == total:
        return ()
    zeros = total - count
    message = (
        f"{zeros:,} of the {total:,} residuals {'is' if zeros == 1 else 'are'} zero whatever the "
        f"parameters, as under a weight of zero. Only the other {count:,} count as observations, "
        "and in the degrees of freedom."
    )
    return (Diagnostic("zero_residuals", message, serious=False),)


def _scaled_points(x: Array, factor: float) -> Iterator[Array]:
    """Points whose coordinates are those of `x`, each multiplied or divided by about `factor`."""
    mixed = irregular(x.shape[1])
    for exponents in (np.abs(mixed), -np.abs(mixed), mixed, -mixed):
        ratios = factor ** (exponents / 1.5)  # the sizes of `mixed` lie between 1 and 2
        yield np.where(x == 0, np.log(ratios), x * ratios)
    if factor > _FACTORS[0]:  # then with other signs too, which differ from one factor to the next
        signed = factor / 2 * x * np.roll(mixed, _FACTORS.index(factor) - 1)
        yield from (signed, -signed)


def _values_or_nan(residuals: Evaluator, fits: Array, points: Array) -> Array | float:
    """NaN if the calls have run out, or if the model fails at a point that no fit would visit."""
    try:
        return residuals.at_or_nan(points, fits) if fits.size else np.nan
    except (LookupError, RuntimeError, AssertionError):
        return np.nan
