"""Keeps the harm that kinks do to the parameters that have them."""

from dataclasses import replace

import numpy as np

from jaxcov._covariance.factorisation.spectrum import decompose, invert
from jaxcov._covariance.measurement import REPORTABLE, chief_parameters
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.hessian.estimate import ElementErrors, Estimate
from jaxcov._linalg.arrays import Array, outer, transposed

_FREEING = 2  # the curvature by which a held parameter's pull is divided may be half as large


def confined(solution: Solution) -> Solution:
    """Kinks are at fault where they spoil a result. Where they spoil a mode, they are held."""
    findings, spectrum = solution.findings, solution.spectrum
    kinked = findings.kinked | findings.rough
    if not kinked.any():
        return solution
    unsure = chief_parameters(transposed(spectrum.modes), ~spectrum.positive, solution.stiffness)
    held = kinked & (unsure & kinked).any(axis=1, keepdims=True)
    rough = findings.rough | held | kinked & (spectrum.stderr_rel_error > REPORTABLE)
    fit = np.flatnonzero(held.any(axis=1))
    if fit.size:
        rest = _holding(solution.measurement.estimate, solution.measurement.errors, held)
        others = invert(rest, decompose(rest), solution.stiffness, solution.floor)
        spectrum = spectrum.updated(fit, others.take(fit))
    return replace(solution, spectrum=spectrum, findings=replace(findings, rough=rough))


def _holding(estimate: Estimate, errors: ElementErrors, held: Array) -> Estimate:
    """The Hessian of the rest. Its error covers the Schur complement of freeing the others."""
    free = outer(~held)
    weight = np.where(held, estimate.scale**-2, 0)
    pull = np.abs(estimate.matrix)
    truncation = errors.truncation + _FREEING * (pull * weight[:, None, :]) @ pull
    stencil = None if errors.stencil is None else errors.stencil * free
    return replace(
        estimate,
        matrix=estimate.matrix * free,
        errors=ElementErrors(truncation * free, errors.independent * free, stencil),
        slope=estimate.slope * ~held,
        slope_error=estimate.slope_error * ~held,
        failed=estimate.failed | held,
    )
