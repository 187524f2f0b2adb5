"""The default method: function values only, spent where the error is."""

import numpy as np

from jaxcov._arrays import Array
from jaxcov._differences.axes import measure_coordinates
from jaxcov._differences.matrix import measure_matrix
from jaxcov._differences.rays import Site
from jaxcov._inversion.polish import along_modes, certainly_flat, polish_block, whitened_frame
from jaxcov._inversion.spectrum import Spectrum, decompose, invert
from jaxcov._methods.outcome import Measurement
from jaxcov._methods.solution import Accuracy, Solution

_MOST_POLISHED = 48
_MOST_WHITENINGS = 3
_EVALUATIONS_PER_PAIR = 7


def measure(site: Site, accuracy: Accuracy) -> Measurement:
    axes = measure_coordinates(site, accuracy.element)
    estimate = measure_matrix(axes, accuracy.element, sparse=True)
    return Measurement.along(axes, estimate, "adaptive")


def improve(site: Site, solution: Solution, accuracy: Accuracy) -> Solution:
    """Polish the soft modes; then measure in the whitened frame for as long as that pays."""
    attainable = np.median(solution.eigen.errors, axis=1)
    solution = _polished(site, solution, accuracy, attainable)
    size = site.origin.shape[1]
    cost = _EVALUATIONS_PER_PAIR * size**2 / 2 / site.evaluator.n_evals[site.fits]
    # Unless the user asked for it, a last digit is not worth many times the work done so far.
    enough = accuracy.rtol * (1 if accuracy.requested else np.maximum(cost, 1) ** 2)
    wanted = _shortfall(solution.spectrum) > np.maximum(enough, 4 * attainable)
    fit = np.flatnonzero(wanted & ~solution.on_ridge & ~solution.spectrum.failed.any(axis=1))
    for _ in range(_MOST_WHITENINGS if size > 1 else 0):
        if not fit.size:
            break
        before = solution.spectrum.take(fit)
        frame = whitened_frame(before, solution.findings.blocked[fit])
        axes = along_modes(site.only(fit), frame, accuracy.element)
        estimate = measure_matrix(axes, accuracy.element, sparse=False)
        eigen = decompose(estimate)
        after = invert(estimate, eigen, solution.stiffness[fit], solution.floor[fit])
        solution = solution.revised(fit, after, axes)
        shortfall = _shortfall(solution.spectrum.take(fit))
        reachable = 4 * np.median(eigen.errors, axis=1)
        progress = (shortfall < _shortfall(before) / 2) | (after.flat.sum(1) < before.flat.sum(1))
        fit = fit[progress & (shortfall > np.maximum(enough[fit], reachable))]
    return solution


def _shortfall(spectrum: Spectrum) -> Array:
    """The worst relative error, or one if a mode is flat only for want of accuracy."""
    doubtful = (spectrum.flat & ~certainly_flat(spectrum)).any(axis=1)
    return np.where(doubtful, 1.0, spectrum.worst_error)


def _polished(site: Site, solution: Solution, accuracy: Accuracy, attainable: Array) -> Solution:
    spectrum, eigen = solution.spectrum, solution.eigen
    relative = eigen.errors / np.maximum(np.abs(eigen.values), 1e-300)
    needy = (_shortfall(spectrum) > accuracy.rtol) & ~solution.on_ridge
    soft = relative > np.maximum(accuracy.rtol, 10 * attainable)[:, None]
    count = int((soft & needy[:, None]).sum(axis=1).max())
    # With many soft modes, or few parameters, the whitened frame costs little more and is better.
    if not 0 < count <= min(relative.shape[1] // 4, _MOST_POLISHED):
        return solution
    chosen = np.argsort(-relative, axis=1)[:, :count]
    estimate, axes = polish_block(
        site, solution.measurement.estimate, eigen, spectrum, chosen, accuracy.element
    )
    after = invert(estimate, decompose(estimate), solution.stiffness, solution.floor)
    return solution.revised(np.arange(len(needy)), after, axes)
