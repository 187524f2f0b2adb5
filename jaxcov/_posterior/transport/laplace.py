"""Laplace's approximation to the followers at given leaders, by Newton steps from a guess."""

from enum import Enum

import numpy as np

from jaxcov._linalg.arrays import Array, outer
from jaxcov._posterior.proposal.distributions import LogDensity
from jaxcov._posterior.transport.conditional import Conditional, Frame

_STEP = 0.25  # deviations: clear of noise, and short enough for one call to measure a pair
_MOST_PASSES = 14  # along the axes; a guess that needs more is better replaced by a nearer one
_MOST_HESSIANS = 3  # likewise
_CHEAP_PASSES = 3  # steps tried with the diagonal alone before each Hessian
_NEAR = 0.7  # deviations from the peak, within which the curvature is about that at the peak
_MISSCALED = 16  # a curvature this far from one was measured with steps of the wrong length
_RESCALING = 1e-2, 1e4  # the curvatures believed in one pass; beyond, they are noise or a wall
_LEAST_EIGENVALUE = 0.05  # of a unit-diagonal Hessian: about the error of its one-sided pairs
_QUADRATIC = 0.1  # of the rise foreseen; a step that misses by less met no change of curvature
_RETREAT = 4  # shortens a step that left the domain
_MOST_RETREATS = 4  # more means that the peak is on an edge
_BLOCK_NUMBERS = 2**22  # of points, held at once
_FRACTIONS = 2.0 ** np.array([0, 1, -1, -2, -3, -5, -7])  # of a Newton step, tried together


class Failure(Enum):
    EDGE = "the peak lies on an edge of the domain, or beyond"
    NO_PEAK = "the density kept rising, as in the neck of a funnel"


def conditional_laplace(
    density: LogDensity, frame: Frame, guesses: list[Conditional], patience: int = 1
) -> Conditional | Failure:
    """From the best of the guesses. `patience` multiplies the steps allowed."""
    values = density(np.array([guess.centre for guess in guesses]))
    guess, value = guesses[values.argmax()], float(values.max())
    if value == -np.inf:
        return Failure.EDGE
    centre, root = guess.centre, frame.root(guess)
    if not len(frame.followers):
        return frame.conditional(value, centre, root)
    cheap = hessians = retreats = 0
    for _ in range(patience * _MOST_PASSES):
        steps = _STEP * (frame.basis @ root).T
        up, down = density(centre + np.vstack([steps, -steps])).reshape(2, -1) - value
        if (outside := np.isinf(up + down)).any():
            root, retreats = root / np.where(outside, _RETREAT, 1), retreats + 1
            if retreats > patience * _MOST_RETREATS:
                return Failure.EDGE
            continue
        curvature = -(up + down) / _STEP**2
        scale = np.abs(curvature).clip(*_RESCALING) ** -0.5
        slope, root = (up - down) / (2 * _STEP) * scale, root * scale
        scaled = np.abs(np.log(scale)).max() < np.log(_MISSCALED) / 2
        far = np.linalg.norm(slope) > _NEAR
        measure = scaled and (not far or cheap >= _CHEAP_PASSES)
        convex, cheap = False, 0 if measure else cheap + 1
        if measure:
            hessian = _hessian(density, frame, centre, value, steps, up, curvature) * outer(scale)
            change, convex = _whitening(hessian)
            slope, root = change.T @ slope, root @ change
            hessians += bool(len(frame.pairs[0]))
        trials = centre + _FRACTIONS[:, None] * (frame.basis @ (root @ slope))
        rises, foreseen = density(trials) - value, slope @ slope / 2
        if rises.max() > 0:
            centre, value = trials[rises.argmax()], value + rises.max()
        if convex and (2 * foreseen < _NEAR**2 or abs(rises[0] / foreseen - 1) < _QUADRATIC):
            return frame.conditional(value, centre, root)
        if hessians >= patience * _MOST_HESSIANS:
            break
    return Failure.EDGE if retreats > _MOST_RETREATS / 2 else Failure.NO_PEAK


def _hessian(
    density: LogDensity,
    frame: Frame,
    centre: Array,
    value: float,
    steps: Array,
    up: Array,
    curvature: Array,
) -> Array:
    """Of minus the log density, with one further call for each pair."""
    hessian, (rows, columns) = np.diag(curvature), frame.pairs
    block = max(1, _BLOCK_NUMBERS // len(centre))
    for start in range(0, len(rows), block):
        i, j = rows[start : start + block], columns[start : start + block]
        mixed = up[i] + up[j] - (density(centre + steps[i] + steps[j]) - value)
        hessian[i, j] = hessian[j, i] = np.where(np.isfinite(mixed), mixed, 0) / _STEP**2
    return hessian


def _whitening(hessian: Array) -> tuple[Array, bool]:
    """The Cholesky factor of the inverse, and whether that needed no damping.

    Damping by a multiple of the identity keeps the sparsity.
    """
    least = np.linalg.eigvalsh(hessian)[0]
    damping = 0.0 if least > _LEAST_EIGENVALUE else _LEAST_EIGENVALUE + 2 * max(-least, 0)
    factor = np.linalg.cholesky(np.linalg.inv(hessian + damping * np.eye(len(hessian))))
    return factor, not damping
