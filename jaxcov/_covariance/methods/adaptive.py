"""The default method: function values only, spent where the error is."""

from dataclasses import replace

import numpy as np

from jaxcov._covariance.factorisation.polish import MOST_GROWTH, polish_block, whitened_frame
from jaxcov._covariance.factorisation.spectrum import CERTAIN, Spectrum, decompose, invert
from jaxcov._covariance.factorisation.verification import verified
from jaxcov._covariance.measurement import REPORTABLE, Measurement
from jaxcov._covariance.solution import Accuracy, Solution
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.scales import coordinate_frame
from jaxcov._derivatives.hessian.estimate import Estimate
from jaxcov._derivatives.hessian.plans import measure_frame
from jaxcov._linalg.arrays import TINY, Array

_LOOSEST = 1e-3  # a narrow step reaches this anyway, and a looser test would pass kinks
_TIGHTEST = 1e-8  # no single step does better in float64
_MOST_POLISHED = 48  # modes; their block is dense, so its cost grows as the square
_POLISHED_SHARE = 4  # past one mode in this many, the whitened frame is the better buy
_SOFT = 10  # times the typical error: a mode below this has little to gain
_MOST_WHITENINGS = 6  # each gains digits, so these reach the limit of float64
_EVALUATIONS_PER_PAIR = 7  # the usual cost of a pair: three rungs, and now and then a fourth
_WORTHWHILE = 4  # the least factor in the error for which to measure again unasked
_PROGRESS = 2  # a round that gains less than this factor has met the noise
_SLOPE_SPREAD = 4  # the errors of slopes lie within this factor of their median


def measure(base: BasePoint, accuracy: Accuracy) -> Measurement:
    frame, ceiling = coordinate_frame(base.origin)
    axes, estimate = measure_frame(
        Lines(base, frame), ceiling, accuracy.element, _enough(accuracy), sparse=True
    )
    return Measurement.along(axes, estimate, "adaptive")


def improve(base: BasePoint, solution: Solution, accuracy: Accuracy) -> Solution:
    """Polish the soft modes; then measure in the whitened frame for as long as that pays."""
    attainable = np.median(solution.eigen.errors, axis=1).clip(solution.measurement.attainable)
    estimate = solution.measurement.estimate
    spectrum = _verified(base, estimate, solution.spectrum, solution.stiffness, accuracy)
    solution = _polished(base, replace(solution, spectrum=spectrum), accuracy, attainable)
    if estimate.modelled:  # ladders can still do far better than its errors suggest
        attainable = 0 * attainable
    size = base.origin.shape[1]
    cost = _EVALUATIONS_PER_PAIR * size**2 / 2 / base.evaluator.n_evals[base.fits]
    # Unless the user asked for it, a last digit is not worth many times the work done so far.
    enough = accuracy.rtol * np.maximum(0 * cost if accuracy.requested else cost, 1) ** 2
    least_gain = 1 if accuracy.requested else _WORTHWHILE
    wanted = _shortfall(solution.spectrum) > np.maximum(
        enough, np.minimum(least_gain * attainable, 1)
    )
    fit = np.flatnonzero(wanted & _improvable(solution) & ~solution.spectrum.failed.any(axis=1))
    before = solution.spectrum.take(fit)
    for attempt in range(_MOST_WHITENINGS if size > 1 else 0):
        if not fit.size:
            break
        frame = whitened_frame(before, solution.findings.near_edge[fit])
        lines, loose = Lines(base.only(fit), frame), None if attempt else _enough(accuracy)
        ceiling = np.full(len(lines.every), MOST_GROWTH)
        axes, estimate = measure_frame(lines, ceiling, accuracy.element, loose, sparse=False)
        eigen = decompose(estimate)
        after = invert(estimate, eigen, solution.stiffness[fit], solution.floor[fit])
        after = _verified(
            replace(lines.base, known_noise=axes.noise.floor),
            estimate,
            after,
            solution.stiffness[fit],
            accuracy,
        )
        solution = solution.revised(fit, after, axes)
        shortfall, reachable = _shortfall(after), _WORTHWHILE * np.median(eigen.errors, axis=1)
        progress = (shortfall < _shortfall(before) / _PROGRESS) & ~after.failed.any(axis=1)
        going = progress & (shortfall > np.maximum(enough[fit], reachable))
        going |= estimate.modelled & (shortfall > enough[fit])
        fit, before = fit[going], after.take(going)
    return solution


def _enough(accuracy: Accuracy) -> float | None:
    """The error allowed in an element taken at one narrow step, if that is worth a try."""
    return min(accuracy.rtol, _LOOSEST) if accuracy.rtol >= _TIGHTEST else None


def _verified(
    base: BasePoint, estimate: Estimate, spectrum: Spectrum, stiffness: Array, accuracy: Accuracy
) -> Spectrum:
    if not estimate.modelled:
        return spectrum
    return verified(base, spectrum, stiffness, min(accuracy.rtol, _LOOSEST))


def _improvable(solution: Solution) -> Array:
    """Other directions would spread a kink over all parameters, so that is a last resort."""
    findings = solution.findings
    kinked = findings.kinked.any(axis=1) & (_shortfall(solution.spectrum) <= REPORTABLE)
    return ~(solution.on_ridge | kinked | findings.rough.any(axis=1))


def _shortfall(spectrum: Spectrum) -> Array:
    """The worst relative error. It is above one if a mode is flat only for want of accuracy."""
    doubt = np.where(spectrum.flat_margin > CERTAIN, spectrum.flat_margin, 0).sum(axis=1)
    return np.maximum(doubt, spectrum.worst_error)


def _polished(
    base: BasePoint, solution: Solution, accuracy: Accuracy, attainable: Array
) -> Solution:
    spectrum, eigen = solution.spectrum, solution.eigen
    relative = eigen.errors / np.maximum(np.abs(eigen.values), TINY)
    needy = (_shortfall(spectrum) > accuracy.rtol) & _improvable(solution)
    soft = relative > np.maximum(accuracy.rtol, _SOFT * attainable)[:, None]
    count = int((soft & needy[:, None]).sum(axis=1).max())
    # With many soft modes, or few parameters, the whitened frame costs little more and is better.
    if not 0 < count <= min(relative.shape[1] // _POLISHED_SHARE, _MOST_POLISHED):
        return solution
    chosen = np.argsort(-relative, axis=1)[:, :count]
    estimate, axes = polish_block(
        base, solution.measurement.estimate, eigen, spectrum, chosen, accuracy.element
    )
    after = invert(estimate, decompose(estimate), solution.stiffness, solution.floor)
    after = _verified(base, estimate, after, solution.stiffness, accuracy)
    # The soft modes' slopes are now as good, in their own standard errors, as the others'.
    typical = np.median(after.slope_error, axis=1, keepdims=True)
    after = after._replace(
        slope_error=np.minimum(after.slope_error, _SLOPE_SPREAD * typical / after.step_length)
    )
    return solution.revised(np.arange(len(needy)), after, axes)
