"""Baker's methods: Ridders on the diagonal, and four or eight points for every pair."""

from dataclasses import replace

import numpy as np

from jaxcov._covariance.dense_factorisation import EigenFactorisation, invert
from jaxcov._covariance.measurement import Accuracy, Measurement
from jaxcov._covariance.polish import polish_eigenvalues
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.hessian.axes import Axes, measure_coordinates
from jaxcov._derivatives.hessian.estimate import ElementErrors
from jaxcov._derivatives.hessian.matrix import assemble, check_against_axes, with_discrepancy
from jaxcov._derivatives.hessian.pairs import SLAB, Pairs, Steps, measure_pairs
from jaxcov._derivatives.ladder import Limit, curvature_sampler
from jaxcov._derivatives.lines import BasePoint
from jaxcov._linalg.arrays import Array
from jaxcov._thresholds import COVERAGE, MIXED_TERMS

_CORNERS = np.array([[1.0, 1.0], [-1.0, -1.0], [1.0, -1.0], [-1.0, 1.0]])
_COHERENCE = 16  # truncation adds up along a row of the matrix, while noise tends to cancel
_MAX_DROP = 16  # levels, by which any truncation is far below rounding
_ABSENT = 4  # deviations of its own noise within which a quotient counts as zero


def measure(base: BasePoint, accuracy: Accuracy, method: str, levels: int) -> Measurement:
    """Measure every pair at `levels` step sizes: one for "quick", and two for Richardson's rule."""
    axes = measure_coordinates(base, accuracy.element)
    level, relative = _choose_steps(axes, levels)
    steps, pairs = Steps(axes, level), Pairs.every(*axes.lines.grid)
    value, noise_sd = np.full(len(pairs.first), np.nan), np.zeros(len(pairs.first))
    central = np.flatnonzero((axes.side[pairs.first] == 0) & (axes.side[pairs.second] == 0))
    for slab in np.split(central, range(SLAB, len(central), SLAB)):
        value[slab], noise_sd[slab] = _cross_differences(steps, pairs.take(slab), levels)
    # The stencil says nothing of its own truncation, so that is taken from the pair's axes.
    share = relative[pairs.first] + relative[pairs.second]
    noise_sd = np.hypot(
        noise_sd, share * steps.scale[pairs.first] * steps.scale[pairs.second] / COVERAGE
    )
    limit = Limit(
        value, MIXED_TERMS * share * np.abs(value), noise_sd, *np.zeros((3, len(value)), dtype=int)
    )
    beside_edge = np.flatnonzero(np.isnan(value))
    limit = limit.replace_rows(
        beside_edge, measure_pairs(steps, pairs.take(beside_edge), accuracy.element)
    )

    estimate = assemble(steps, pairs, limit)
    errors = estimate.elementwise
    assert errors.stencil is not None
    estimate = replace(estimate, errors=ElementErrors(errors.truncation, errors.stencil))
    if axes.lines.grid[1] > 1:
        estimate = with_discrepancy(estimate, check_against_axes(steps, estimate, accuracy.element))
    return Measurement.from_axes(axes, estimate, method)


def polish(base: BasePoint, solution: Solution, accuracy: Accuracy) -> Solution:
    """Measure every eigenvalue again, unless that would spread a kink over all the modes."""
    if solution.findings.step_dependent.any():
        return solution
    modal = solution.modal
    estimate, eigen, axes = polish_eigenvalues(
        base, solution.measurement.dense, modal.eigen, modal.spectrum, accuracy.element
    )
    spectrum = invert(estimate, eigen, modal.diagonal, modal.floor)
    return replace(
        solution,
        measurement=replace(solution.measurement, estimate=estimate),
        factorisation=replace(modal, eigen=eigen, spectrum=spectrum),
        findings=solution.findings.with_modes(np.arange(len(base.fits)), axes, modal.diagonal),
    )


def polish_hessian(base: BasePoint, measurement: Measurement, accuracy: Accuracy) -> Measurement:
    """As `polish`, for `hessian`. The change in each element is added to its error."""
    if measurement.findings.step_dependent.any():
        return measurement
    before = measurement.dense
    modal = EigenFactorisation.of(before, measurement.diagonal)
    after = polish_eigenvalues(base, before, modal.eigen, modal.spectrum, accuracy.element)[0]
    errors = before.elementwise.plus(abs(after.matrix - before.matrix) / COVERAGE)
    return replace(measurement, estimate=replace(after, errors=errors))


def _choose_steps(axes: Axes, levels: int) -> tuple[Array, Array]:
    """Return the step 2^level at which the formula is best on each axis, and its error there."""
    lines, window = axes.lines, axes.curvature
    sample = curvature_sampler(lines, lines.every, axes.side, axes.noise)
    top = np.minimum(window.top, window.bottom + 2)
    quotients, noise_sd = sample(lines.every, top[:, None] - np.arange(2))
    formula = quotients[:, 0] if levels == 1 else (4 * quotients[:, 1] - quotients[:, 0]) / 3
    truncation = np.abs(formula - window.value) / axes.scale
    noise = noise_sd[:, levels - 1] / axes.scale / 4
    # Each halving divides the truncation by 4**levels, and multiplies the noise by 4.
    drop = np.round(np.log(_COHERENCE * truncation / noise) / np.log(4.0 ** (levels + 1)))
    drop = np.where(axes.side == 0, np.nan_to_num(drop, posinf=0), 0).clip(0, _MAX_DROP).astype(int)
    drop = np.minimum(drop, np.maximum(top - lines.floor - 2, 0))
    return top - drop, np.nan_to_num(truncation) / 4.0 ** (levels * drop)


def _cross_differences(steps: Steps, pairs: Pairs, levels: int) -> tuple[Array, Array]:
    """Return the paper's D(h), or (4 D(h/2) - D(h)) / 3, and its noise.

    D(h) = (f(+h, +h) + f(-h, -h) - f(+h, -h) - f(-h, +h)) / (4 h^2).
    """
    corners = np.concatenate([_CORNERS / 2**level for level in range(levels)])
    first, second = (np.repeat(line, len(corners)) for line in (pairs.first, pairs.second))
    a, b = np.tile(corners, (len(pairs.first), 1)).T
    rises = steps.rise(first, second, a, b).reshape(-1, len(corners))
    noise = steps.axes.noise.at(steps.axes.lines.fit[pairs.first], np.abs(rises).max(axis=1))
    quotients = (rises / (4 * corners.prod(axis=1))).reshape(-1, levels, 4).sum(axis=2).T
    if levels == 1:
        return quotients[0], noise / 2
    wide, narrow = quotients
    # Where both are lost in noise there is nothing to extrapolate, and D(h) is five times quieter.
    absent = (np.abs(wide) < _ABSENT / 2 * noise) & (np.abs(narrow) < _ABSENT * 2 * noise)
    return np.where(absent, wide, (4 * narrow - wide) / 3), noise * np.where(absent, 0.7, 2.7)
