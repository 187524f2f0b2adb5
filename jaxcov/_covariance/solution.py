"""A measured Hessian with its factorisation, as it passes down the pipeline."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxcov._covariance.dense_factorisation import EigenFactorisation, Spectrum
from jaxcov._covariance.measurement import Findings, Measurement
from jaxcov._covariance.sparse_factorisation import TriangularFactorisation
from jaxcov._linalg.arrays import Array, Stream, irregular
from jaxcov._thresholds import REPORTABLE

Factorisation = EigenFactorisation | TriangularFactorisation


@dataclass(frozen=True)
class Solution:
    """The state of the pipeline.

    Attributes:
        measurement: What was measured along the coordinate axes.
        factorisation: The best inverse so far.
        findings: Those of the measurement, with what the later steps have added.
        pinned: The coordinates (fits, n) that are held on an edge.
    """

    measurement: Measurement
    factorisation: Factorisation
    findings: Findings
    pinned: Array

    @property
    def modal(self) -> EigenFactorisation:
        """The factorisation, for a caller that knows it to have modes."""
        assert isinstance(self.factorisation, EigenFactorisation)
        return self.factorisation

    @property
    def spectrum(self) -> Spectrum:
        return self.modal.spectrum


# The coordinates that are held, since they would otherwise spoil the errors of all the rest.
#
# There are three kinds. Those along which nothing could be measured are `failed` in the estimate,
# and every factorisation leaves them out. The other two, kinked and pinned coordinates, are held
# only if a first factorisation shows that they take part in a flat or downward direction.

_SCHUR_MARGIN = 2  # the true curvature of a kinked coordinate may be half of its scale
_MAX_PROBES = 32  # with more kinked coordinates, this many random mixtures stand for them


def hold(solution: Solution) -> Solution:
    """Hold the kinked coordinates and then the pinned ones, in the fits that need it."""
    factorisation, findings = solution.factorisation, solution.findings
    estimate: Any = solution.measurement.estimate  # dense or sparse, as the factorisation is
    unknown = pinned = np.zeros_like(solution.pinned)

    # Kinks are at fault where they spoil a standard error, or the definiteness of the matrix.
    if (kinked := findings.step_dependent | findings.no_curvature).any():
        unknown = kinked & (kinked & factorisation.degenerate).any(axis=1, keepdims=True)
        spoilt = unknown | kinked & (factorisation.rel_error > REPORTABLE)
        findings = replace(findings, no_curvature=findings.no_curvature | spoilt)
        if (fit := np.flatnonzero(unknown.any(axis=1))).size:
            estimate = estimate.without(unknown)
            factorisation = factorisation.refactorise(estimate, fit, pinned)

    # At a minimum on an edge, the function need not curve upwards across that edge.
    if findings.open_side.any():
        active = replace(solution.measurement, findings=findings).active_edges & ~unknown
        pinned = active & (active & ~factorisation.identified).any(axis=1, keepdims=True)
        if (fit := np.flatnonzero(pinned.any(axis=1))).size:
            factorisation = factorisation.refactorise(estimate.without(pinned), fit, pinned)
            findings = replace(findings, curvature_drifts=findings.curvature_drifts & ~pinned)

    if unknown.any():
        root = _schur_root(solution.measurement, unknown)
        factorisation = factorisation.add_hessian_error(root * ~(unknown | pinned)[..., None])
    return replace(solution, factorisation=factorisation, findings=findings, pinned=pinned)


def _schur_root(measurement: Measurement, held: Array) -> Array:
    """Return U (fits, n, k), for which U U' covers the Schur complement of the `held` coordinates.

    A kinked coordinate h is not truly constant. Freeing it would take H[:, h] H[h, h]^-1 H[h, :]
    from the Hessian of the rest, so their variances are in doubt by as much as that would add.
    """
    count = int(held.sum(axis=1).max())
    mixing = np.eye(min(count, _MAX_PROBES))
    if count > _MAX_PROBES:
        mixing = np.sign(irregular((count, _MAX_PROBES), Stream.HELD_PROBES)) / np.sqrt(_MAX_PROBES)
    weights = np.sqrt(_SCHUR_MARGIN) * held / measurement.estimate.scale
    moves = weights[..., None] * mixing[np.cumsum(held, axis=1) - 1]
    return measurement.estimate.times(moves) / measurement.steps[..., None]
