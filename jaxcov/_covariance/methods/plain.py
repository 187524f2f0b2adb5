"""The plain pass for one small fit, which comes before any repair.

These are the stages that a batch takes, from `jaxcov._plain`, on NumPy. One fit need not keep step
with others, so it stops at the first stage that falls short. Its steps are powers of two along
the repairs' own lines. So they find most of their values taken, and their result is the same as if
the pass had not run.

The pass is given no edges. A step that meets one gives NaN, and that sends the fit to the repairs,
whose one-sided ladders can grow until they have all their digits.
"""

from dataclasses import replace

import numpy as np

from jaxcov._covariance.measurement import Accuracy, Findings, Measurement
from jaxcov._covariance.result.factor import StepRecord
from jaxcov._derivatives.hessian.estimate import Estimate
from jaxcov._derivatives.hessian.pairs import MAX_UNGROUPED
from jaxcov._derivatives.ladder import USUAL_DEPTH
from jaxcov._derivatives.lines import BasePoint
from jaxcov._derivatives.smoothness.measurements import SLOPE_SLACK
from jaxcov._derivatives.survey import Noise, needs_coarse_nodes
from jaxcov._evaluation.evaluator import Evaluator
from jaxcov._linalg.arrays import EPS, Array, diagonals, outer
from jaxcov._plain.confirmation import along_mixtures, confirm
from jaxcov._plain.lines import Axes, Probe, describe, measure_axes
from jaxcov._plain.objective import Objective, Reduction
from jaxcov._plain.pairs import Matrix, Stencil, measure_matrix
from jaxcov._plain.steps import find_steps
from jaxcov._thresholds import MAX_EXCESS

_STENCIL = Stencil(3, has_corners=False, screens=True, widest_row=0)
_PAIR_SLACK = 2  # times the tolerance: a pair that is so near it is not worth measuring again
_NOISE_GAIN = 50  # last places of the value: the least error of a curvature from such a ladder
_LEAP = 8  # levels that a step may move without being tried, since its ladder will try it
_MAX_ROUNDS = 4  # of the search for steps; a line that needs more is flat, or no parabola


def comes_first(base: BasePoint, accuracy: Accuracy) -> bool:
    """Whether the plain pass is still to be tried at this point.

    A batch chooses its own route, and a point whose values are interpolated is a repair already.
    With many parameters the repairs save calls by screening pairs in groups. A very large value, or
    one in single precision, has so much rounding that it needs wider steps than this pass takes.
    """
    evaluator = base.evaluator
    checkpoint = evaluator.budget.session.checkpoint
    return (
        evaluator.problem.per_fit is None
        and base.source is None
        and base.origin.shape[1] <= MAX_UNGROUPED
        and _NOISE_GAIN * EPS * abs(base.value[0]) < accuracy.element
        and not evaluator.engine.single_precision
        and (checkpoint is None or checkpoint.has_plain_pass)
    )


class PlainPass:
    """One pass at a point, and what it leaves to the repairs."""

    def __init__(self, base: BasePoint, basis: Array) -> None:
        self._base, self._basis = base, basis
        self._values = {_keys_of(base.origin)[0]: base.value[0]}
        all_pairs = _STENCIL.n_points * MAX_UNGROUPED**2
        self._objective = Objective(self._call, base.origin, None, EPS, all_pairs)

    def measure(self, accuracy: Accuracy) -> Measurement | None:
        """The Hessian, if the function is smooth and quiet and its elements are accurate."""
        tolerance = accuracy.element
        if (axes := self._measure_axes(tolerance)) is None:
            return None
        steps = self._basis * axes.steps.length[..., None]
        details = describe(self._objective, axes, diagonals(steps))
        noise = Noise.constant(details.noise)._replace(rounding=details.rounding)
        if noise.excessive.any() or (matrix := self._measure_matrix(axes, tolerance)) is None:
            return None
        slope, none = axes.lines.slope, np.zeros(axes.scale.shape, dtype=bool)
        estimate = Estimate(
            steps, matrix.value, matrix.errors, axes.scale, slope.value, slope.error, failed=none
        )
        findings = Findings(
            noise,
            open_side=0 * none,
            near_edge=none,
            no_curvature=none,
            curvature_drifts=none,
            step_dependent=none,
            lopsided=details.is_lopsided,
        )
        return Measurement(estimate, findings, "adaptive", StepRecord(*details.steps))

    def hand_over(self) -> BasePoint:
        """The point for the repairs, which knows the values that have been taken."""
        return replace(self._base, source=self._use_up)

    def _measure_axes(self, tolerance: float) -> Axes | None:
        """None unless every line is a smooth parabola at its natural step, known to `tolerance`."""
        base, objective, basis = self._base, self._objective, self._basis
        # A ladder begins at twice its line's step, which therefore has a quarter of the rise.
        guess, rise = np.ones(base.origin.shape), base.natural_rise / 4
        steps, _ = find_steps(objective, basis, guess, rise, np.array([_MAX_ROUNDS]), _LEAP)
        if (steps.is_blocked | steps.is_flat | steps.is_remote).any():
            return None
        levels = np.round(np.log2(2 * steps.length)).astype(int)
        steps = steps._replace(length=np.ldexp(0.5, levels))
        is_coarse = needs_coarse_nodes(base, np.ldexp(basis, levels[..., None]))
        probe = Probe(reach=2, margin=1, is_coarse=is_coarse[0])  # the one that the repairs take
        axes, _ = measure_axes(objective, steps, USUAL_DEPTH, probe, base.known_noise / 2)
        lines, curvature, slope = axes.lines, axes.lines.curvature, axes.lines.slope
        is_plain = lines.is_smooth & lines.is_curved & lines.is_steady & ~axes.is_short
        is_plain &= curvature.error <= tolerance * curvature.value
        is_plain &= slope.error <= SLOPE_SLACK * tolerance * np.fmax(axes.scale, abs(slope.value))
        return axes if is_plain.all() and np.isfinite(axes.rises).all() else None

    def _measure_matrix(self, axes: Axes, tolerance: float) -> Matrix | None:
        """None unless every pair meets the `tolerance`, and fresh values confirm them."""
        objective, is_kept = self._objective, ~axes.is_held
        matrix, _ = measure_matrix(objective, axes, _STENCIL)
        if not (matrix.errors.elements <= _PAIR_SLACK * tolerance * outer(axes.scale)).all():
            return None
        if is_kept.size == 1:  # there are no pairs to confirm
            return matrix
        test = along_mixtures(objective, axes, matrix)
        (excess,), _ = confirm(objective, axes, is_kept.any(axis=1), test)
        if not excess <= MAX_EXCESS:
            return None
        return matrix._replace(errors=matrix.errors.times(max(excess, 1)))

    def _call(self, points: Array, reduce: Reduction) -> Array:
        values, is_wanted = np.full(len(points), np.nan), np.isfinite(points).all(axis=(1, 2))
        values[is_wanted] = self._take(points[is_wanted, 0])
        return values[:, None, None]

    def _take(self, points: Array) -> list[float]:
        """The values at the rows of `points`. Those that are new are kept."""
        keys = _keys_of(points)
        if new := [row for row, key in enumerate(keys) if key not in self._values]:
            found = self._base.evaluator.at(points[new]).tolist()
            self._values.update(zip([keys[row] for row in new], found))
        return [self._values[key] for key in keys]

    def _use_up(self, evaluator: Evaluator, points: Array, fit: Array) -> Array:
        """Each value serves the repairs once, since they repeat a call to test for memory."""
        values = np.array([self._values.pop(key, np.inf) for key in _keys_of(points)])
        if (is_new := values == np.inf).any():  # the evaluator gives no infinity
            values[is_new] = evaluator.at(points[is_new], fit[is_new])
        return values


def _keys_of(points: Array) -> list[bytes]:
    return [point.tobytes() for point in points + 0.0]  # adding zero makes -0.0 into 0.0
