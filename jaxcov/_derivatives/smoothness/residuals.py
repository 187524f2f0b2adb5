"""What a Jacobian of residuals cannot see for itself: a minimum on a kink, and coarse noise.

Its extrapolation steps short of a kink, and so gives the slopes of one side. The lines of the sum
of squares are classified instead, at the cost of one narrow step each if they are smooth.
"""

import numpy as np

from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.ladder import COVERAGE
from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.noise import Noise, mixed_direction
from jaxcov._derivatives.differences.stencils import curvature_sampler, slope_sampler
from jaxcov._derivatives.differences.survey import Survey
from jaxcov._derivatives.smoothness.classification import classify_lines, converges, is_cramped
from jaxcov._derivatives.smoothness.measurements import MAX_TOLERANCE, measure_smooth
from jaxcov._derivatives.smoothness.scans import scan_lines
from jaxcov._linalg.arrays import Array, Stream

_NARROW = 9  # levels below a line's scale; noise that is constant over less shows in a probe
_AGREEMENT = 1e-3  # of the curvature, or of a standard error; a break of 2% would exceed it
_SCAN_LEVELS = (0, -6, -12)  # below the steps; each leaves out all but one kink in 64
_NOISE_DOUBT = 1.3  # a scan of one line can fall this far short of the noise along another


def classify_sum_of_squares(survey: Survey) -> tuple[Array, Noise]:
    """For each line, whether the origin is on a kink; and the noise, with any that probes miss."""
    lines, level, noise = survey.lines, survey.scales.level, survey.noise
    on_kink = suspect = np.zeros(len(level), dtype=bool)
    line = np.flatnonzero(~survey.touching & np.isfinite(survey.scales.natural_curvature))
    if not (survey.is_noisy.any() or is_cramped(survey)[line].any()):
        narrow, central = np.maximum(level - _NARROW, lines.floor + 1)[line, None], 0 * line
        (slope, slope_noise), (curvature, curvature_noise) = (
            sampler(lines, line, central, noise)(np.arange(len(line)), narrow)
            for sampler in (slope_sampler, curvature_sampler)
        )
        size = np.abs(curvature)
        allowed = _AGREEMENT * np.hstack([np.sqrt(size), size])
        allowed += COVERAGE * np.hstack([slope_noise, curvature_noise])
        if converges(lines, line, level[line], np.hstack([slope, curvature]).T, allowed.T):
            return on_kink, noise
        # Unless an edge was in the way, that is evidence of a break, whatever the trial finds.
        suspect = np.full(len(level), not survey.inward.any())
    trial = measure_smooth(survey, MAX_TOLERANCE)
    classes = classify_lines(survey, trial.curvature, trial.slope, suspect)
    return classes.at_origin, classes.noise


def measure_residual_noise(residuals: BasePoint, steps: Array, side: Array) -> Array:
    """The noise in each residual (residuals,), across `steps` (k, n) on their open `side` (k,).

    It includes the noise of a rounded parameter and of a solver with memory. A kink within the
    steps would pass for noise, so a residual that shows one is scanned again more narrowly.
    """
    direction = mixed_direction(steps[None], side[None], Stream.SCAN_DIRECTION)[:, None, :] @ steps
    lines, first = Lines(residuals, direction), np.zeros(1, dtype=int)
    noise, is_open = (
        np.zeros(residuals.value.shape[1]),
        np.ones(residuals.value.shape[1], dtype=bool),
    )
    for level in _SCAN_LEVELS:
        scan = scan_lines(lines, first, first + side.any(), first + level)
        noise = np.where(is_open, np.nan_to_num(scan.noise[0]), noise)
        if not (is_open := is_open & scan.is_kink[0] & (noise > 0)).any():
            break
    return _NOISE_DOUBT * noise
