"""A minimum on an edge, where the function need not curve upwards across that edge."""

from dataclasses import replace

import numpy as np

from jaxcov._covariance.factorisation.spectrum import decompose, invert
from jaxcov._covariance.solution import Solution
from jaxcov._linalg.arrays import Array, diagonals, outer


def with_pinned_held(solution: Solution) -> tuple[Solution, Array]:
    """The solution and the coordinates (fits, n) held in it, which then have no part in any mode.

    Those pressed against an edge are held in a fit whose curvature along them is not positive.
    """
    estimate, findings, spectrum = (
        solution.measurement.estimate,
        solution.findings,
        solution.spectrum,
    )
    if not findings.open_side.any():
        return solution, np.zeros_like(spectrum.failed)
    inward_slope = findings.open_side * estimate.slope * np.sign(diagonals(estimate.frame))
    pressed = inward_slope > np.where(findings.rough, 0, estimate.slope_error)
    fit = np.flatnonzero((pressed & ~spectrum.identified).any(axis=1))
    held = pressed & np.isin(np.arange(len(pressed)), fit)[:, None]
    if not fit.size:
        return solution, held
    rest = replace(
        estimate,
        matrix=estimate.matrix * outer(~held),
        slope=estimate.slope * ~held,
        failed=estimate.failed | held,
    )
    others = invert(rest, decompose(rest), solution.stiffness, solution.floor)
    others = others._replace(
        modes=np.where(held[..., None], 0, others.modes),
        stderr_rel_error=np.where(held, 0, others.stderr_rel_error),
        failed=others.failed & ~held,
    )
    findings = replace(findings, unsettled=findings.unsettled & ~held)
    return replace(
        solution, spectrum=spectrum.updated(fit, others.take(fit)), findings=findings
    ), held
