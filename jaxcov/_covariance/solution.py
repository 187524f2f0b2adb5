"""The covariance as it is being improved."""

from dataclasses import dataclass, replace

import numpy as np

from jaxcov._covariance.factorisation.cholesky import invert_by_cholesky
from jaxcov._covariance.factorisation.convergence import unsteady_modes
from jaxcov._covariance.factorisation.spectrum import (
    FLAT_FLOOR,
    Eigen,
    Spectrum,
    decompose,
    invert,
    stiffness_of,
)
from jaxcov._covariance.measurement import Findings, Measurement, chief_parameters
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import RESOLVED
from jaxcov._derivatives.hessian.axes import Axes
from jaxcov._linalg.arrays import Array, transposed
from jaxcov._problem.options import probability

_DEFAULT_RTOL = 1e-9  # about what three or four rungs reach in float64
_MARGIN = 2  # inversion magnifies the error of an element, typically by this much
_REQUESTED_MARGIN = 5  # wider, since missing a tolerance that was asked for is reported
_LOOSEST_ELEMENT = 1e-4  # above this a ladder could settle on a kink or on noise
_JUST_ABOVE = 1.01  # puts the floor clear of a vanishing eigenvalue's rounding
_UNSURE_RANK = 0.05  # with errors this large, a mode that seemed curved may well be flat
_SLIGHTLY_WORSE = 2  # the factor in the error that a surer rank is worth
_CONFIDENT = 0.01  # a larger error claims too little to be contradicted


@dataclass(frozen=True)
class Accuracy:
    """The relative error wanted in the standard errors, and whether the user asked for it."""

    rtol: float
    requested: bool

    @classmethod
    def of(cls, rtol: float | None) -> "Accuracy":
        return cls(_DEFAULT_RTOL, False) if rtol is None else cls(probability(rtol, "rtol"), True)

    @property
    def element(self) -> float:
        """The error wanted in an element of the unit-diagonal Hessian."""
        return min(self.rtol / (_REQUESTED_MARGIN if self.requested else _MARGIN), _LOOSEST_ELEMENT)


@dataclass(frozen=True)
class Solution:
    """`measurement` and `eigen` are along the coordinate axes; `spectrum` is the best so far."""

    measurement: Measurement
    eigen: Eigen
    spectrum: Spectrum
    findings: Findings
    floor: Array  # the eigenvalue of the unit-diagonal Hessian that counts as zero
    on_ridge: Array

    @classmethod
    def of(cls, base: BasePoint, measurement: Measurement, rtol: float = 0) -> "Solution":
        """Eigenvectors are found unless a Cholesky factor gives the covariance within `rtol`."""
        estimate, findings = measurement.estimate, measurement.findings
        smooth = not (findings.kinked.any() or findings.rough.any())
        if rtol and smooth and (quick := invert_by_cholesky(estimate, rtol)) is not None:
            return cls(measurement, *quick, findings, np.array([FLAT_FLOOR]), np.array([False]))
        eigen, stiffness = decompose(estimate), stiffness_of(estimate)
        floor = FLAT_FLOOR * np.abs(eigen.values).max(axis=1).clip(1)
        spectrum = invert(estimate, eigen, stiffness, floor)
        vanishing, changing = unsteady_modes(base, spectrum, findings.near_edge)
        if vanishing.any():
            floor = np.maximum(
                floor, _JUST_ABOVE * np.where(vanishing, np.abs(eigen.values), 0).max(axis=1)
            )
            spectrum = invert(estimate, eigen, stiffness, floor)
        unsettled = chief_parameters(
            transposed(spectrum.modes), changing & ~spectrum.flat, stiffness
        )
        findings = replace(findings, unsettled=findings.unsettled | unsettled)
        return cls(measurement, eigen, spectrum, findings, floor, np.asarray(vanishing.any(axis=1)))

    @property
    def stiffness(self) -> Array:
        return stiffness_of(self.measurement.estimate)

    def revised(self, fit: Array, new: Spectrum, axes: Axes) -> "Solution":
        """Take a new measurement of these fits wherever it is the better one."""
        old = self.spectrum.take(fit)
        new = _reconciled(old, new)
        gained = old.flat.sum(axis=1) - new.flat.sum(axis=1)
        better = np.where(gained == 0, new.worst_error < old.worst_error, gained > 0)
        better |= (gained < 0) & (old.worst_error > _UNSURE_RANK)
        # Equal ranks, but the new one comes nearer to settling whether a mode is flat.
        surer = new.flat_margin.max(axis=1) < old.flat_margin.max(axis=1)
        better |= (gained == 0) & surer & (new.worst_error <= _SLIGHTLY_WORSE * old.worst_error)
        better &= ~new.failed.any(axis=1)
        return replace(
            self,
            spectrum=self.spectrum.updated(fit[better], new.take(better)),
            findings=self.findings.with_modes(fit, axes, self.stiffness),
        )


def _reconciled(old: Spectrum, new: Spectrum) -> Spectrum:
    """Two measurements that clearly disagree cannot both be as good as they claim."""
    before, after = (np.linalg.norm(spectrum.factor, axis=2) for spectrum in (old, new))
    comparable = old.identified & new.identified & (old.flat.sum(1) == new.flat.sum(1))[:, None]
    gap = np.abs(before / after - 1)
    clash = (
        comparable & (old.stderr_rel_error < _CONFIDENT) & (gap > RESOLVED * old.stderr_rel_error)
    )
    errors = np.where(clash, np.maximum(new.stderr_rel_error, gap), new.stderr_rel_error)
    return new._replace(stderr_rel_error=errors)
