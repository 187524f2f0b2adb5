"""A measured Hessian with its factorisation, as it passes down the pipeline."""

from dataclasses import dataclass

from jaxcov._covariance.factorisation.eigen import EigenFactorisation, Spectrum
from jaxcov._covariance.factorisation.interface import Factorisation
from jaxcov._covariance.measurement import Findings, Measurement
from jaxcov._linalg.arrays import Array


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
