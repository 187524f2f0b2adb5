"""Newton steps from our own Hessian, which finish a minimisation."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxcov._arrays import Array, diagonals, outer
from jaxcov._differences.base_point import BasePoint
from jaxcov._inversion.spectrum import Spectrum, decompose, invert
from jaxcov._methods.method import Method
from jaxcov._methods.solution import Solution

_SETTLED = 2e-7  # the length of a Newton step, in standard errors
_NEARLY_SETTLED = 1e-2
_MOST_STEPS = 100
_FRACTIONS = 2.0 ** np.arange(3, -8, -1), 4.0 ** np.arange(-4, -20, -1)
_ROUGH = Method.of("adaptive", 1e-3, None)


class Minimum(NamedTuple):
    base: BasePoint
    solution: Solution
    converged: bool


def settle(base: BasePoint, method: Method) -> Minimum:
    """Step until the minimum is reached, ending with a solution by `method` at the last point."""
    fine = (
        method
        if method.name in ("adaptive", "autodiff", "gradient")
        else Method.of("adaptive", None, None)
    )
    current, converged, previous = fine, False, np.inf
    for _ in range(_MOST_STEPS):
        solution = current.solve(base)
        step, length = _step(solution)
        # Steps that have stopped shrinking are made of noise in the slope.
        stalled = length < _NEARLY_SETTLED and 0.9 * previous < length
        moved = None if length < _SETTLED or stalled else _line_search(base, solution, step, length)
        if moved is None and current is fine:
            converged = length < _NEARLY_SETTLED
            break
        previous = length if current is fine else np.inf
        base, current = moved or base, fine if moved is None or length < _NEARLY_SETTLED else _ROUGH
    else:
        return Minimum(base, method.solve(base), False)
    return Minimum(base, solution if method is fine else method.solve(base), converged)


def _step(solution: Solution) -> tuple[Array, float]:
    """Newton's step where the curvature is positive, and a step downhill where it is not."""
    spectrum = _without_held(solution)
    lengths = spectrum.step_length[0]
    slope = np.where(np.abs(spectrum.slope) > spectrum.slope_error, spectrum.slope, 0)[0] * lengths
    # Along a flat mode, a slope too small to matter is what its rounding picks up from the others.
    sloping = np.abs(slope) > 1e-3 + 10 * np.linalg.norm(slope[spectrum.positive[0]])
    escape = np.copysign(np.maximum(np.abs(slope), 1), slope)
    white = np.select([spectrum.positive[0], spectrum.negative[0] | sloping], [slope, escape], 0.0)
    return -spectrum.modes[0] @ (white * lengths), float(np.linalg.norm(white))


def _without_held(solution: Solution) -> Spectrum:
    """The spectrum over the parameters that are not pressed against an edge."""
    estimate = solution.measurement.estimate
    held = solution.findings.open_side * estimate.slope / diagonals(estimate.frame) > 0
    if not held.any():
        return solution.spectrum
    rest = replace(
        estimate,
        matrix=estimate.matrix * outer(~held),
        slope=estimate.slope * ~held,
        failed=estimate.failed | held,
    )
    spectrum = invert(rest, decompose(rest), solution.stiffness, solution.floor)
    return spectrum._replace(modes=np.where(held[..., None], 0, spectrum.modes))


def _line_search(
    base: BasePoint, solution: Solution, step: Array, length: float
) -> BasePoint | None:
    """The lowest point along the step, held within the bounds, or None if none is lower."""
    problem, x = base.evaluator.problem, base.origin[0]

    def points(fractions: Array) -> Array:
        return np.clip(x + fractions[:, None] * step, problem.lower, problem.upper)

    noise, expected = 10 * solution.findings.noise.floor[0], length**2 / 2
    full = base.moved_to(points(np.ones(1)))
    if abs(base.value[0] - full.value[0] - expected) <= noise + expected / 10:
        return full if (full.origin != base.origin).any() else None
    for fractions in _FRACTIONS:
        trials = points(fractions)
        values = np.nan_to_num(base.evaluator.at(trials), nan=np.inf)
        if values.min() < base.value[0] and np.abs(trials[values.argmin()]).max() < 1e100:
            return base.moved_to(trials[[values.argmin()]])
    return None
