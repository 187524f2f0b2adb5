"""Quasi-Newton descent, which brings a start near the minimum."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxcov._arrays import EPS, Array, diagonals
from jaxcov._derivatives.transforms import value_and_gradient
from jaxcov._differences.base_point import BasePoint
from jaxcov._differences.lines import Lines
from jaxcov._differences.scales import coordinate_frame, find_scales
from jaxcov._optimisation.lbfgs import optax_minimum

_MOST_ITERATIONS = 500


def descend(base: BasePoint) -> BasePoint:
    """L-BFGS in units of each parameter's own scale. It never returns a worse point."""
    evaluator, start = base.evaluator, base.origin[0]
    problem = evaluator.problem
    frame, ceiling = coordinate_frame(base.origin)
    level = find_scales(Lines(base, frame), ceiling).level
    steps = np.ldexp(np.abs(diagonals(frame)[0]), level)
    found = None if problem.bounded else optax_minimum(evaluator, start, steps, _MOST_ITERATIONS)
    if found is None:
        found = _scipy_minimum(base, steps)
    if not np.isfinite(found).all():
        return base
    moved = base.moved_to(found[None])
    return moved if moved.value[0] < base.value[0] else base


def _scipy_minimum(base: BasePoint, steps: Array) -> Array:
    problem, start = base.evaluator.problem, base.origin[0]
    exact = value_and_gradient(base.evaluator, start) if problem.bounded else None

    def point(u: Array) -> Array:
        return np.clip(start + steps * u, problem.lower, problem.upper)

    def objective(u: Array) -> tuple[float, Array]:
        if exact is None:
            return value_and_slopes(base, point(u), np.diag(steps))
        value, gradient = exact(point(u))
        return float(value), gradient * steps

    bounds = np.column_stack([problem.lower - start, problem.upper - start]) / steps[:, None]
    u = lbfgsb(objective, len(start), _MOST_ITERATIONS, 1e-6, bounds)[0]
    # Land on an active bound exactly, which scaling there and back would miss by rounding.
    return np.select(
        [u <= bounds[:, 0], u >= bounds[:, 1]], [problem.lower, problem.upper], point(u)
    )


def value_and_slopes(base: BasePoint, x: Array, directions: Array) -> tuple[float, Array]:
    """The value at `x`, and plain differences along directions of about a standard error."""
    step = max(1e-4, (EPS * abs(base.value[0])) ** (1 / 3))
    values = base.evaluator.at(np.vstack([x, x + step * directions, x - step * directions]))
    forward, backward = (values[1:].reshape(2, -1) - values[0]) / step
    slopes = np.where(
        np.isnan(backward),
        forward,
        np.where(np.isnan(forward), -backward, (forward - backward) / 2),
    )
    return float(values[0]), slopes


def lbfgsb(
    objective: Callable[[Array], tuple[float, Array]],
    size: int,
    iterations: int,
    flat_slope: float,
    bounds: Any = None,
) -> tuple[Array, float, Array]:
    """SciPy's L-BFGS-B from zero: the lowest point that it saw, with its value and slopes."""
    from scipy.optimize import minimize

    best: list[Any] = [np.zeros(size), np.inf, np.full(size, np.nan)]

    def guarded(u: Array) -> tuple[float, Array]:
        value, slopes = objective(u)
        if np.isfinite(value) and np.isfinite(slopes).all():
            if value < best[1]:
                best[:] = u.copy(), value, slopes
            return value, slopes
        if best[1] == np.inf:
            return 0.0, np.zeros(size)
        # Outside the domain: a parabola that rises from the best point makes the search retreat.
        back = u - best[0]
        climb = abs(best[2] @ back) + 1
        return best[1] + climb, 3 * climb * back / (back @ back + 1e-300)

    options = {"maxiter": iterations, "ftol": 10 * EPS, "gtol": flat_slope, "maxcor": 20}
    minimize(guarded, np.zeros(size), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return best[0], best[1], best[2]
