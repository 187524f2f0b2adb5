"""Hessians from derivatives: autodiff, or differences of a gradient.

Neither is taken on trust. Each is checked against function values, which decide if they differ.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxcov._covariance.measurement import Accuracy, Findings, Measurement
from jaxcov._covariance.methods import adaptive
from jaxcov._derivatives.autodiff import autodiff_hessian, gradient_evaluator
from jaxcov._derivatives.hessian.axes import measure_coordinates
from jaxcov._derivatives.hessian.estimate import Check, ElementErrors, Estimate, mixing_weights
from jaxcov._derivatives.hessian.matrix import (
    check_against_axes,
    check_matrix,
    is_parabolic,
    with_discrepancy,
)
from jaxcov._derivatives.hessian.pairs import Steps
from jaxcov._derivatives.jacobian import extrapolated_slopes
from jaxcov._derivatives.lines import BasePoint, Lines
from jaxcov._derivatives.survey import find_edges, measure_noise
from jaxcov._linalg.arrays import (
    EPS,
    SINGLE_EPS,
    Array,
    diagonal_matrices,
    diagonals,
    outer,
    transposed,
)
from jaxcov._thresholds import AUTODIFF_ROUNDING, COVERAGE, RESOLVED, SIGNIFICANT

_BLIND_CHECK = 1e-3  # a check that could miss an error this large has confirmed nothing
_GRADIENT_GAIN = 100  # first differences reach two more digits than second ones at the same cost
_FAINT = 1e-3  # of a unit rise: a curvature that explains more is no tail of a plateau
_EXACT = 1e-30  # stands in for an error of zero, whose weight would be infinite


def measure_by_gradient(
    base: BasePoint, accuracy: Accuracy, grad: Callable[..., object] | None = None
) -> Measurement:
    """Take first differences of `grad`, or of JAX's gradient, at the steps that values suggest."""
    axes = measure_coordinates(base, accuracy.element)
    if axes.step_dependent.any():
        return _fall_back_on_values(base, accuracy, "the gradient is not continuous")
    steps = Steps(axes, np.minimum(axes.level, axes.curvature.top))
    length = diagonals(steps.basis)[0]
    with gradient_evaluator(base.evaluator, grad) as evaluator:
        at = BasePoint.of(evaluator).moved_to(base.origin)
        if np.isnan(at.value).any():
            return _fall_back_on_values(base, accuracy, "the gradient is not finite at the point")
        rows, truncation, noise = extrapolated_slopes(
            at, steps.basis[0], accuracy.element / _GRADIENT_GAIN
        )
        # Far out on a plateau the function's fall is below its rounding, but the gradient's is not.
        has_slope = np.abs(at.value[0]) > RESOLVED * np.diag(noise)
        suspect = has_slope & (axes.quadratic_share < _FAINT)
        recedes = _keeps_falling(at, np.diag(rows) / length, suspect)
        axes = replace(axes, receding=axes.receding | recedes)
    if not np.isfinite(truncation).all():
        return _fall_back_on_values(base, accuracy, "the gradient is not finite beside the point")
    rows, truncation, noise = rows * length, truncation * np.abs(length), noise * np.abs(length)
    # Each element was measured twice. Weight the two by their errors.
    precision = 1 / np.maximum((truncation + noise) / outer(steps.scale), _EXACT) ** 2
    weight = precision / (precision + precision.T)
    matrix, truncation, noise = (weight * a + (weight * a).T for a in (rows, truncation, noise))
    estimate = Estimate(
        basis=steps.basis,
        matrix=matrix[None],
        errors=ElementErrors(truncation[None], noise[None]),
        scale=steps.scale[None],
        slope=(np.nan_to_num(axes.slope.value) * steps.length)[None],
        slope_error=(np.nan_to_num(axes.slope.error, posinf=0) * np.abs(steps.length))[None],
        failed=np.zeros((1, len(length)), dtype=bool),
    )
    check = check_against_axes(steps, estimate, accuracy.element)
    area = steps.length**2
    gap = np.abs(np.diag(matrix) - axes.curvature.value * area)
    allowed = (
        axes.curvature.error * area
        + np.diag(truncation + COVERAGE * noise)
        + accuracy.element * steps.scale**2
    )
    if check.failed[0] or (gap > RESOLVED * allowed).any():
        return _fall_back_on_values(base, accuracy, "the gradient disagrees with function values")
    return Measurement.from_axes(axes, with_discrepancy(estimate, check), "gradient")


def _keeps_falling(gradient: BasePoint, curvature: Array, suspect: Array) -> Array:
    """Which `suspect` axes still slope the same way at three Newton steps, as no parabola does."""
    slope, axis = gradient.value[0], np.flatnonzero(suspect & (curvature > 0))
    falls = np.zeros(len(slope), dtype=bool)
    if axis.size:
        steps = -3 * slope[axis] / curvature[axis]
        change = gradient.rise_along(np.eye(len(slope)), 0 * axis, axis, steps)
        falls[axis] = change[np.arange(len(axis)), axis] / slope[axis] > -1
    return falls


def measure_by_autodiff(base: BasePoint, accuracy: Accuracy) -> Measurement:
    """Take JAX's Hessian, and confirm it cheaply; in full, if the cheap check leaves a doubt."""
    gradient, hessian, single = autodiff_hessian(base.evaluator, base.origin[0])
    if np.isnan(hessian).any() or np.isnan(gradient).any():
        return _fall_back_on_values(base, accuracy, "autodiff gives a Hessian that is not finite")
    estimate = _autodiff_estimate(base, gradient, hessian, single)
    side, touching = _edges(base, estimate.basis)
    noise = measure_noise(base, estimate.basis, side, np.abs(estimate.slope) + estimate.scale**2)
    check = check_matrix(base, estimate, np.ones(side.shape), side, noise, accuracy.element)
    none = np.zeros(side.shape, dtype=bool)
    findings = Findings(noise, side * touching, side != 0, none, none)
    measurement = Measurement(with_discrepancy(estimate, check), findings, "autodiff")
    doubtful = check.failed[0] or not check.resolution[0] < _BLIND_CHECK
    doubtful = doubtful or not is_parabolic(base, estimate, noise)[0]
    straight = (np.diag(hessian) == 0).any()
    if not doubtful and (
        straight or (check.needed_short_steps | noise.excessive & ~noise.single)[0]
    ):
        doubtful = _misses_kinks(base, accuracy, hessian)
    return _confirm_in_full(base, accuracy, estimate, check) if doubtful else measurement


def _fall_back_on_values(base: BasePoint, accuracy: Accuracy, reason: str) -> Measurement:
    measurement = adaptive.measure_dense(base, accuracy)
    return replace(measurement, findings=replace(measurement.findings, mismatch=reason))


def _autodiff_estimate(base: BasePoint, gradient: Array, hessian: Array, single: bool) -> Estimate:
    """In a basis of powers of two, near one conditional standard error where there is one."""
    size = np.abs(np.diag(hessian))
    default = np.where(base.origin[0] == 0, 1, np.abs(base.origin[0])) / 8
    steps = np.where(size > 0, np.sqrt(base.natural_rise / size), default)
    steps = np.exp2(np.round(np.log2(steps)))
    matrix = hessian * outer(steps)
    scale = np.where(size > 0, np.sqrt(size) * steps, 1)
    eps = SINGLE_EPS if single else EPS
    asymmetry = np.abs(matrix - matrix.T)
    rounding = np.maximum(
        AUTODIFF_ROUNDING / COVERAGE * eps * np.maximum(outer(scale), np.abs(matrix)), asymmetry
    )
    return Estimate(
        basis=diagonal_matrices(steps[None]),
        matrix=(matrix + matrix.T)[None] / 2,
        errors=ElementErrors(np.zeros((1, *matrix.shape)), rounding[None]),
        scale=scale[None],
        slope=(gradient * steps)[None],
        slope_error=np.full((1, len(steps)), AUTODIFF_ROUNDING * eps),
        failed=np.zeros((1, len(steps)), dtype=bool),
    )


def _edges(base: BasePoint, basis: Array) -> tuple[Array, Array]:
    """As `find_edges`, after two evaluations if there are none."""
    side = np.zeros(basis.shape[:2], dtype=int)
    everything = Lines(base, transposed(mixing_weights(side, 1)) @ basis)
    if not np.isnan(np.stack(everything.both(everything.every, np.zeros(1, dtype=int)))).any():
        return side, side != 0
    inward, touching = find_edges(Lines(base, basis), side[0])
    return inward[None], touching[None]


def _misses_kinks(base: BasePoint, accuracy: Accuracy, hessian: Array) -> bool:
    """Whether the axes show curvature that lies in kinks, which autodiff cannot see."""
    axes = measure_coordinates(base, accuracy.element)
    gap = np.abs(axes.curvature.value - np.diag(hessian) * np.diag(axes.lines.table) ** 2)
    allowed = RESOLVED * axes.curvature.error + accuracy.element * axes.scale
    return bool((axes.step_dependent | (gap > allowed)).any())


def _confirm_in_full(
    base: BasePoint, accuracy: Accuracy, ours: Estimate, check: Check
) -> Measurement:
    """Compare element by element with finite differences, and take over their findings.

    They overrule autodiff only by more than their own error, which among kinks is their spread.
    """
    values = adaptive.measure_dense(base, accuracy)
    theirs, kinked = values.dense, values.findings.step_dependent
    length = diagonals(ours.basis) / diagonals(theirs.basis)
    to_ours = outer(length)
    gap = np.where(outer(~theirs.failed), np.abs(ours.matrix - theirs.matrix * to_ours), 0)
    error, unit = (a * np.abs(to_ours) for a in (theirs.elementwise.elements, outer(theirs.scale)))
    # A failed check is evidence already, unless it crossed kinks.
    margin = SIGNIFICANT if check.failed[0] and not kinked.any() else RESOLVED
    # Beside a kink a whole row has two values, of which autodiff takes one and a stencil both.
    row = np.where(kinked, diagonals(error) / diagonals(unit), 0) + accuracy.element
    if (gap > margin * error + np.maximum(row[:, :, None], row[:, None, :]) * unit).any():
        reason = "autodiff disagrees with function values"
        return replace(values, findings=replace(values.findings, mismatch=reason))
    if not kinked.any():
        return Measurement(with_discrepancy(ours, check), values.findings, "autodiff")
    errors = replace(ours.elementwise, truncation=np.where(outer(kinked), gap + error, 0))
    # Autodiff gives one side's slope at a kink, and no scale where the pieces are straight.
    widened = replace(
        ours,
        errors=errors,
        scale=np.where(kinked, theirs.scale * np.abs(length), ours.scale),
        slope=np.where(kinked, theirs.slope * length, ours.slope),
        slope_error=np.where(kinked, theirs.slope_error * np.abs(length), ours.slope_error),
    )
    return Measurement(widened, values.findings, "autodiff")
