"""SciPy's trust-region solver for least squares, with Jacobians from one stage of evaluations."""

from dataclasses import dataclass

import numpy as np

from jaxcov._evaluation.budget import OutOfCalls
from jaxcov._evaluation.checkpoints.journal import CheckpointError
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._linalg.arrays import EPS, TINY, Array

_STEP = 1e-4  # of the move that changes the residuals by their own size
_STEP_RANGE = 1e-10, 1e-5  # of the parameter's size: clear of its rounding, and of any bend
_MOST_STEPS = 5000  # a long curved valley takes some hundreds


@dataclass
class _Search:
    """`lengths` are those of the latest Jacobian's columns."""

    evaluator: Evaluator
    best: Array
    least: Array  # the residuals there
    lengths: Array | None = None

    def residuals(self, x: Array) -> Array:
        found = self.evaluator.at(x[None])[0]
        if found @ found < self.least @ self.least:
            self.best, self.least = x.copy(), found
        return np.asarray(found)

    def jacobian(self, x: Array) -> Array:
        """Central differences, or one-sided ones beside an edge."""
        sizes = np.abs(x)
        steps = _STEP_RANGE[1] * np.where(sizes > 0, sizes, 1)
        if self.lengths is not None:
            natural = _STEP * np.linalg.norm(self.least) / self.lengths.clip(TINY)
            steps = np.clip(
                natural, _STEP_RANGE[0] * sizes + TINY, _STEP_RANGE[1] * np.maximum(sizes, 1)
            )
        steps = (x + steps) - x
        values = self.evaluator.at(np.vstack([x + np.diag(steps), x - np.diag(steps)]))
        forward, backward = values.reshape(2, len(x), -1)
        slopes = (forward - backward) / 2
        if np.isnan(slopes).any():
            centre = self.evaluator.at(x[None])
            one_sided = np.where(np.isnan(forward), centre - backward, forward - centre)
            slopes = np.nan_to_num(np.where(np.isnan(slopes), one_sided, slopes))
        self.lengths = np.linalg.norm(slopes, axis=1) / steps
        return np.asarray(slopes.T / steps)


def least_residuals(evaluator: Evaluator, tolerance: float) -> tuple[Array, Array, Array]:
    """The best point from the evaluator's origin, its residuals, and their slopes' lengths."""
    from scipy.optimize import least_squares

    problem = evaluator.problem
    search = _Search(evaluator, problem.origin[0], evaluator.value[0])
    try:
        least_squares(
            search.residuals,
            search.best,
            search.jacobian,
            (problem.lower, problem.upper),
            ftol=max(tolerance**2 / search.least.size, EPS),
            xtol=EPS,
            gtol=None,
            x_scale="jac",
            max_nfev=_MOST_STEPS,
        )
    except CheckpointError:
        raise
    except (OutOfCalls, ValueError):
        pass  # SciPy raises ValueError if its nudge off a bound leaves the domain, or on overflow
    return search.best, search.least, 0 * search.best if search.lengths is None else search.lengths
