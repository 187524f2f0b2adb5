"""Seeded random problems at edges and on plateaus, whose minima and profile limits are known.

The answers come from SciPy's solvers with exact gradients, or from nested one-dimensional searches.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

RISE = stats.chi2(1).ppf(0.95) / 2
FIT_TOLERANCE, LIMIT_TOLERANCE = 1e-4, 2e-3  # in the value, and in the interval's width
LOG_OF_ZERO = -12.0  # stands in for the logarithm of a standard deviation of zero


class Case(NamedTuple):
    """`limits` are those of parameter `which`: infinite if open, NaN if there is no such limit."""

    fun: Callable
    start: np.ndarray
    options: dict
    point: np.ndarray
    which: int
    limits: np.ndarray
    label: str

    def fit_is_right(self, value):
        return bool(abs(value - self.fun(self.point)) < FIT_TOLERANCE)

    def is_on_edge(self):
        """Whether a bound holds the minimum, or some parameter has no room on one side of it."""
        if "bounds" in self.options:
            return bool(self.point[1] == 0)
        moves = 1e-6 * np.diag(np.abs(self.point - self.start))
        try:
            return not all(self.fun(x) < 1e9 for x in self.point + np.vstack([moves, -moves]))
        except ValueError:
            return True

    def limit_is_right(self, side, limit):
        truth, finite = self.limits[side], self.limits[np.isfinite(self.limits)]
        width = np.ptp([*finite, self.point[self.which]])
        return bool(limit == truth or abs(limit - truth) < LIMIT_TOLERANCE * width)


def _raise_domain_error():
    raise ValueError("outside the domain")


_OUTSIDE = (lambda: np.nan, lambda: np.inf, lambda: 1e10, lambda: 1e20, _raise_domain_error)


def _quadratic(rng, size, room, room_gradient, declared, label):
    """A quadratic on the convex set `room(z) >= 0`, in parameters of unequal scales."""
    design = rng.normal(size=(size + 2, size))
    hessian, centre = design.T @ design, rng.normal(size=size) * rng.choice([0.3, 1.5])
    scales, shift = 10 ** rng.uniform(-2, 2, size), rng.normal(size=size) * rng.choice([0, 10])
    outside, which = _OUTSIDE[rng.integers(len(_OUTSIDE))], int(rng.integers(size))

    def value(z):
        return (z - centre) @ hessian @ (z - centre) / 2

    def fun(x):
        z = x / scales - shift
        return value(z) if (room(z) >= 0).all() else outside()

    def solved(objective, gradient, start, *more):
        constraints = [{"type": "ineq", "fun": room, "jac": room_gradient}, *more]
        settings = {"ftol": 1e-13, "maxiter": 500}
        return optimize.minimize(
            objective, start, jac=gradient, constraints=constraints, options=settings
        ).x

    best = solved(value, lambda z: hessian @ (z - centre), np.zeros(size))
    while (room(best) < 1e-12).any():
        best *= 1 - 1e-9
    level = {
        "type": "ineq",
        "fun": lambda z: value(best) + RISE - value(z),
        "jac": lambda z: hessian @ (centre - z),
    }
    ends = [
        solved(a.__matmul__, lambda z, a=a: a, best, level)
        for a in np.outer([1, -1], np.eye(size)[which])
    ]
    options = {}
    if declared:
        rows = -room_gradient(best)
        options["constraints"] = optimize.LinearConstraint(rows / scales, ub=room(-shift))
    limits = ((np.array(ends) + shift) * scales)[:, which]
    return Case(fun, shift * scales, options, (best + shift) * scales, which, limits, label)


def polytope(rng, declared):
    size = int(rng.integers(2, 6))
    rows = rng.normal(size=(rng.integers(1, 2 * size + 1), size))
    offsets = rng.uniform(0.1, 1.5, len(rows))
    label = f"{'declared' if declared else 'undeclared'} polytope"
    return _quadratic(rng, size, lambda z: offsets - rows @ z, lambda z: -rows, declared, label)


def ball(rng):
    size, radius = int(rng.integers(2, 6)), rng.uniform(0.3, 2)
    centre = rng.uniform(-0.4, 0.4, size) * radius

    def room(z):
        return np.array([radius**2 - (z - centre) @ (z - centre)])

    return _quadratic(rng, size, room, lambda z: 2 * (centre - z)[None], False, "undeclared ball")


def _least(fun, grid):
    """The lowest local minimum on a grid, refined, or the lower end of the grid if it has none."""
    values = np.array([fun(x) for x in grid])
    dips = 1 + np.flatnonzero((values[1:-1] <= values[:-2]) & (values[1:-1] < values[2:]))
    if not dips.size:
        return grid[values.argmin()], values.min()
    i = dips[values[dips].argmin()]
    found = optimize.minimize_scalar(fun, bounds=grid[[i - 1, i + 1]], options={"xatol": 1e-11})
    return found.x, found.fun


def _crossings(profile, estimate, ends):
    level = profile(estimate) + RISE
    return np.array(
        [
            optimize.brentq(lambda x: profile(x) - level, estimate, end, xtol=1e-12)
            if profile(end) > level
            else np.nan
            for end in ends
        ]
    )


def pareto_case(y):
    """Shape and scale of a generalised Pareto sample. Below a shape of -1 there is no minimum."""

    def fun(p):
        shape, scale = p
        if scale <= 0 or 1 + shape * y.max() / scale <= 0:
            return np.inf
        terms = np.log1p(shape * y / scale) * (1 + 1 / shape) if shape else y / scale
        return y.size * np.log(scale) + terms.sum()

    def refitted(shape):
        edge = max(-shape * y.max(), 0)
        log_gap, value = _least(lambda t: fun([shape, edge + np.exp(t)]), np.linspace(-16, 3, 20))
        return edge + np.exp(log_gap), value

    shape = _least(lambda s: refitted(s)[1], np.linspace(-0.99, 2, 31))[0]
    limits = _crossings(lambda s: refitted(s)[1], shape, (-0.9999, 5))
    point = np.array([shape, refitted(shape)[0]])
    return Case(fun, np.array([0.1, y.mean()]), {}, point, 0, limits, "generalised Pareto")


def extreme_values(rng):
    while True:
        case = pareto_case(stats.genpareto.rvs(rng.uniform(-0.35, 0.3), size=30, random_state=rng))
        if case.point[0] > -0.95:
            return case


def components_case(groups, each, within, between, form):
    """One-way random effects in the mean, the groups' spread in some form, and log sigma."""
    variance = {"sd": np.square, "log sd": lambda t: np.exp(2 * t), "variance": lambda v: v}[form]

    def in_variances(mean, spread, noise):
        total, squares = noise + each * spread, between + groups * each * mean**2
        logs = groups * (each - 1) * np.log(noise) + groups * np.log(total)
        return (logs + within / noise + squares / total) / 2

    def variances(mean):
        squares = between + groups * each * mean**2
        noise = min(within / (groups * (each - 1)), (within + squares) / (groups * each))
        return max(squares / groups - noise, 0) / each, noise

    def fun(p):
        return in_variances(p[0], variance(p[1]), np.exp(2 * p[2]))

    spread, noise = variances(0)
    own = {
        "sd": spread**0.5,
        "log sd": np.log(spread) / 2 if spread else LOG_OF_ZERO,
        "variance": spread,
    }
    point = np.array([0, own[form], np.log(noise) / 2])
    limits = _crossings(lambda mean: in_variances(mean, *variances(mean)), 0, (-50, 50))
    options = {"bounds": {"x[1]": (0, None)}} if form == "variance" else {}
    return Case(fun, np.array([0.3, 0.5, 0.2]), options, point, 0, limits, "variance components")


def variance_components(rng):
    groups, each = rng.integers(3, 12, 2)
    between = rng.chisquare(groups - 1) * (1 + each * rng.choice([0, 0.02, 0.1]))
    form = rng.choice(["sd", "log sd", "variance"])
    return components_case(groups, each, rng.chisquare(groups * (each - 1)), between, form)


_KINDS = (
    lambda rng: polytope(rng, True),
    lambda rng: polytope(rng, False),
    ball,
    extreme_values,
    variance_components,
)


def random_case(seed):
    with np.errstate(all="ignore"):
        return _KINDS[seed % len(_KINDS)](np.random.default_rng(seed))
