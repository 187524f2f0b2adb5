"""Frames that suit the function: from its scales, from a Hessian, and under a spring."""

import numpy as np

from jaxcov._covariance.solution import Solution
from jaxcov._derivatives.differences.base_point import BasePoint
from jaxcov._derivatives.differences.lines import Lines
from jaxcov._derivatives.differences.scales import Scales, coordinate_frame, find_scales
from jaxcov._derivatives.gradient import axis_scales
from jaxcov._linalg.arrays import Array
from jaxcov._optimisation.objective import Spring

_SIZE_SHARE = 0.25  # of its own size: the step of a parameter that shows no scale
_ZERO = 1e-6  # such a parameter below this is likelier to be at zero than on so small a scale
_MOST_GROWTH = 10  # levels by which a mode may outgrow the length that its curvature gave it


def axis_frame(base: BasePoint) -> Array:
    """Each parameter's natural step."""
    if (found := axis_scales(base)) is None:
        frame, ceiling = coordinate_frame(base.origin)
        found = np.diag(frame[0]), find_scales(Lines(base, frame), ceiling)
    (steps, scales), sizes = found, np.abs(base.origin[0])
    default = _SIZE_SHARE * np.where(sizes < _ZERO, 1, sizes) / np.abs(steps)
    return np.diag(steps * _lengths(scales, default))


def proportional_frame(base: BasePoint) -> Array:
    """Steps in proportion to the parameters' sizes, none longer than its natural one.

    The best determined parameters then settle before the others move.
    """
    steps, sizes = np.abs(np.diag(axis_frame(base))), np.abs(base.origin[0])
    sizes = np.where(sizes < _ZERO * steps, steps, sizes)
    return np.diag(sizes * np.min(steps / sizes))


def is_regular(solution: Solution) -> bool:
    """Whether the function is a bowl here, so that its covariance describes it."""
    findings, spectrum = solution.findings, solution.spectrum
    doubts = spectrum.failed | findings.rough | findings.unsettled | solution.pinned
    return bool(spectrum.positive.all() and not doubts.any())


def hessian_frame(base: BasePoint, solution: Solution) -> Array:
    """The modes, each as long as a standard error, or as the function shows where it has none."""
    spectrum = solution.spectrum
    if is_regular(solution):
        return np.asarray(spectrum.factor[0])
    if (spectrum.failed | solution.findings.rough | solution.findings.near_edge).any():
        return axis_frame(base)
    modes = (spectrum.modes * spectrum.step_length[:, None, :])[0].T.copy()
    scales = find_scales(Lines(base, modes[None]), np.full(len(modes), _MOST_GROWTH))
    return np.asarray(modes.T * _lengths(scales, 1.0))


def _lengths(scales: Scales, default: Array | float) -> Array:
    """The multiple of each line's direction at which the function rises by about one."""
    natural = scales.natural_curvature
    return np.where((natural > 0) & (natural < np.inf), natural**-0.5, default)


def sprung(frame: Array, spring: Spring) -> Array:
    """The frame with unit curvature along each stretch of the spring, and unchanged across them."""
    _, sizes, directions = np.linalg.svd(spring.rows @ frame, full_matrices=False)
    return frame + (frame @ directions.T * (1 / sizes - 1)) @ directions


def inverse(frame: Array) -> Array:
    """From the coordinates to the frame. On a runaway function a frame can lose its rank."""
    try:
        return np.linalg.inv(frame)
    except np.linalg.LinAlgError:
        sizes = np.abs(frame).max(axis=1).clip(np.finfo(float).tiny)
        return np.asarray(np.linalg.pinv(frame / sizes[:, None]) / sizes)
