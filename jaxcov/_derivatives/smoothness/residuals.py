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
from jaxcov._linalg.arrays import Array

_NARROW = 9  # levels below a line's scale; noise that is constant over less shows in a probe
_AGREEMENT = 1e-3  # of the curvature, or of a standard error; a break of 2% would exceed it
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

    It includes the noise of a rounded parameter and of a solver with memory.
    """
    direction = mixed_direction(steps[None], side[None], 5)[:, None, :] @ steps
    first = np.zeros(1, dtype=int)
    scan = scan_lines(Lines(residuals, direction), first, first + side.any(), first)
    return _NOISE_DOUBT * np.nan_to_num(scan.noise[0])
