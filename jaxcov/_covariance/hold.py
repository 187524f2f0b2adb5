"""Holds constant the coordinates that would otherwise spoil the errors of all the rest.

There are three kinds. Those along which nothing could be measured are `failed` in the estimate,
and every factorisation leaves them out. The other two, kinked and pinned coordinates, are held
only if a first factorisation shows that they take part in a flat or downward direction.
"""

from dataclasses import dataclass, replace

import numpy as np

from jaxcov._covariance.measurement import REPORTABLE
from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.hessian.estimate import Errors, Estimate
from jaxcov._derivatives.sparsity.estimate import SparseEstimate
from jaxcov._linalg.arrays import Array, outer

_SCHUR_MARGIN = 2  # the true curvature of a kinked coordinate may be half of its scale


def hold(solution: Solution) -> Solution:
    """Hold the kinked coordinates and then the pinned ones, in the fits that need it."""
    factorisation, findings = solution.factorisation, solution.findings
    estimate, none = solution.measurement.estimate, np.zeros_like(solution.pinned)

    # Kinks are at fault where they spoil a standard error, or the definiteness of the matrix.
    if (kinked := findings.kinked | findings.rough).any():
        held = kinked & (kinked & factorisation.degenerate).any(axis=1, keepdims=True)
        rough = findings.rough | held | kinked & (factorisation.rel_error > REPORTABLE)
        findings = replace(findings, rough=rough)
        if (fit := np.flatnonzero(held.any(axis=1))).size:
            estimate = _remove(estimate, held, uncertain=True)
            factorisation = factorisation.refactorise(estimate, fit, none)

    # At a minimum on an edge, the function need not curve upwards across that edge.
    pinned = none
    if findings.open_side.any():
        active = replace(solution.measurement, findings=findings).active_edges
        pinned = active & (active & ~factorisation.identified).any(axis=1, keepdims=True)
        if (fit := np.flatnonzero(pinned.any(axis=1))).size:
            estimate = _remove(estimate, pinned, uncertain=False)
            factorisation = factorisation.refactorise(estimate, fit, pinned)
            findings = replace(findings, unsettled=findings.unsettled & ~pinned)
    return replace(solution, factorisation=factorisation, findings=findings, pinned=pinned)


def _remove(
    estimate: Estimate | SparseEstimate, held: Array, uncertain: bool
) -> Estimate | SparseEstimate:
    """Zero the rows and columns of the `held` coordinates (fits, n), and mark them failed.

    If they are `uncertain`, rather than constant, they should have been left free. That would
    take the Schur complement H[r, h] H[h, h]^-1 H[h, r] from the Hessian of the rest, so its size
    is added to the error of that Hessian.
    """
    weight = np.where(held & uncertain, _SCHUR_MARGIN * estimate.scale**-2.0, 0)
    if isinstance(estimate, Estimate):
        couplings = np.abs(estimate.matrix)
        schur = (couplings * weight[:, None, :]) @ couplings
        return replace(
            estimate,
            matrix=estimate.matrix * outer(~held),
            errors=_ErrorsOfRest(estimate.errors, ~held[..., None], schur),
            slope=estimate.slope * ~held,
            slope_error=estimate.slope_error * ~held,
            failed=estimate.failed | held,
        )
    # The complement may be dense. The diagonal matrix of its rows' sums bounds it, and is not.
    free, scale = ~held[0], estimate.scale
    couplings = estimate.matrix(np.abs(estimate.values), np.ones(len(free)))
    schur = scale * (couplings @ (weight[0] * (couplings @ (free / scale))))
    truncation = estimate.truncation.copy()
    truncation[: len(free)] += schur
    inside = free[estimate.rows] & free[estimate.columns]
    return replace(
        estimate,
        values=estimate.values * inside,
        truncation=truncation * inside,
        noise=estimate.noise * inside,
        slope=estimate.slope * free,
        slope_error=estimate.slope_error * free,
        failed=estimate.failed | ~free,
    )


@dataclass(frozen=True)
class _ErrorsOfRest:
    """The `old` errors on the `free` coordinates (fits, n, 1), plus `added` in each element."""

    old: Errors
    free: Array
    added: Array

    def between(self, a: Array, b: Array) -> Array:
        a, b = a * self.free, b * self.free
        return self.old.between(a, b) + np.sum(np.abs(a) * (self.added @ np.abs(b)), axis=1)
