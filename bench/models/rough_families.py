"""Seeded problems with kinks or noise near the minimum, whose standard errors are known."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

import jaxcov
from bench.models.reference import stderr_of


class Rough(NamedTuple):
    """`values` gives the terms of minus the log-likelihood, or residuals of unit variance.

    `truth(x, gauss_newton)` has the standard errors at x in a row, or a row for each side if the
    minimum is on a kink. `cause` is the diagnostic that a flagged result should have.
    """

    values: Callable[[np.ndarray], np.ndarray]
    are_residuals: bool
    point: np.ndarray
    truth: Callable[[np.ndarray, bool], np.ndarray]
    cause: str


class Outcome(NamedTuple):
    result: jaxcov.Covariance
    error: np.ndarray  # relative, of each standard error
    on_kink: bool
    names_cause: bool

    @property
    def is_wrong(self):
        """Whether it is ok, though over 1% off and beyond its bound."""
        allowed = np.maximum(0.01, self.result.stderr_rel_error)
        return bool(self.result.ok and (self.error > allowed).any())


def solve(case, entry, terms=False, **options):
    """The outcome of "covariance" at the minimum, or of "fit" or "least_squares" from beside it."""

    def summands(x):
        return case.values(x) ** 2 / 2 if case.are_residuals else case.values(x)

    start = case.point
    if entry != "covariance":
        start = start + 0.7 * case.truth(start, False)[0] * (-1) ** np.arange(len(start))
    if entry == "least_squares":
        fun, options = case.values, options | {"absolute_sigma": True}
    elif terms:
        fun, options = summands, options | {"terms": True}
    else:
        fun = lambda x: summands(x).sum()  # noqa: E731
    with warnings.catch_warnings(action="ignore", category=jaxcov.CovarianceWarning):
        result = getattr(jaxcov, entry)(fun, start, backend="python", **options)
    truth = case.truth(np.asarray(result.params), entry == "least_squares")
    error = np.abs(result.stderr / truth - 1).max(axis=0)
    return Outcome(
        result, error, len(truth) > 1, any(d.code == case.cause for d in result.diagnostics)
    )


def _hessian_of(gradient, x, steps):
    """By a five-point difference of a smooth function's exact gradient."""
    rows = [
        (8 * (gradient(x + h) - gradient(x - h)) - gradient(x + 2 * h) + gradient(x - 2 * h)) / 12
        for h in np.diag(steps)
    ]
    return np.array(rows) / steps[:, None]


def _smooth_regression(values, exact, slopes, start, cause):
    """`values` are a rough form of the residuals `exact`, whose Jacobian is `slopes`."""
    point = optimize.least_squares(exact, start, slopes, x_scale="jac", xtol=1e-14, ftol=1e-14).x

    def truth(x, gauss_newton):
        hessian = slopes(x).T @ slopes(x)
        if not gauss_newton:
            # By complex steps, since a real one is rounded when it is added to a large parameter.
            moved = x + 1e-30j * np.eye(len(x))
            hessian = np.array([(exact(p) @ slopes(p)).imag for p in moved]) * 1e30
        return stderr_of(hessian)[None]

    return Rough(values, True, point, truth, cause)


def broken_stick(seed):
    """a + b min(x, c), on a grid with replicates or at scattered x."""
    rng = np.random.default_rng(seed)
    if rng.random() < 0.7:
        x, corner = np.repeat(np.arange(10.0), rng.integers(2, 6)), rng.integers(3, 7)
    else:
        x, corner = np.sort(rng.uniform(0, 9, rng.integers(20, 60))), rng.uniform(3, 6)
    deviation = rng.uniform(0.05, 0.25)
    return stick_through(
        x, 0.5 * np.minimum(x, corner) + rng.normal(0, deviation, len(x)), deviation
    )


def stick_through(x, y, deviation):
    knots = np.unique(x)

    def residuals(p):
        return (y - p[0] - p[1] * np.minimum(x, p[2])) / deviation

    def best_line(corner):
        return np.append(np.polyfit(np.minimum(x, corner), y, 1)[::-1], corner)

    def deviance(corner):
        return np.sum(residuals(best_line(corner)) ** 2)

    def free_corner(knot):
        """Where the line through the points up to a knot meets the mean of the others."""
        slope, intercept = np.polyfit(x[x <= knot], y[x <= knot], 1)
        return (y[x > knot].mean() - intercept) / slope

    def stderr(p, flat, gauss_newton):
        slopes = np.column_stack([np.ones(len(x)), np.minimum(x, p[2]), p[1] * flat]) / deviation
        hessian = slopes.T @ slopes
        if not gauss_newton:
            hessian[[1, 2], [2, 1]] -= residuals(p)[flat].sum() / deviation
        return stderr_of(hessian)

    def truth(p, gauss_newton):
        knot = knots[np.abs(knots - p[2]).argmin()]
        is_minimum = deviance(knot) < min(deviance(knot - 1e-7), deviance(knot + 1e-7))
        on_kink = is_minimum and abs(p[2] - knot) < 0.01 * deviation
        sides = [x > knot, x >= knot] if on_kink else [x > p[2]]
        return np.array([stderr(p, flat, gauss_newton) for flat in sides])

    # The least deviance is at a knot, or at the free corner of the points on either side of one.
    corners = np.clip([*knots[1:-1], *map(free_corner, knots[1:-1])], knots[1], knots[-2])
    return Rough(residuals, True, best_line(min(corners, key=deviance)), truth, "nonsmooth")


def float32_peak(seed):
    """A Gaussian peak far from zero, whose centre is rounded when float32 data subtract it."""
    rng = np.random.default_rng(seed)
    centre, width = 10 ** rng.uniform(2.5, 4.3), rng.uniform(1.5, 5)
    x = np.linspace(centre - 5 * width, centre + 5 * width, 120).astype(np.float32)
    y = 1000 * np.exp(-(((x.astype(float) - centre) / width) ** 2) / 2) + rng.normal(0, 20, 120)
    return peak_through(x, y, [1000, centre, width], rng.choice([np.float32, np.float64]))


def peak_through(x, y, start, precision):
    """`precision` is that of the arithmetic after the subtraction."""

    def residuals(p):
        height, centre, width = map(float, p)
        return (y - height * np.exp(-(((x - centre).astype(precision) / width) ** 2) / 2)) / 20

    def exact(p):
        return (y - p[0] * np.exp(-(((x.astype(float) - p[1]) / p[2]) ** 2) / 2)) / 20

    def slopes(p):
        z = (x.astype(float) - p[1]) / p[2]
        columns = [np.ones(len(x)), p[0] * z / p[2], p[0] * z**2 / p[2]]
        return -(np.exp(-(z**2) / 2) * columns).T / 20

    return _smooth_regression(residuals, exact, slopes, start, "low_precision")


def warm_newton(size, tolerance, takes_last_step):
    """A solver that starts from its last solution, and stops at a step under `tolerance`."""
    last = np.zeros(size)

    def solve_from_last(newton_step):
        u = last.copy()
        for _ in range(50):
            step = np.clip(newton_step(u), -1, 1)
            if np.abs(step).max() < tolerance:
                last[:] = u = u + step * takes_last_step
                return u
            u = u + step
        last[:] = 0
        return u * np.nan

    return solve_from_last


def _cold_newton(size):
    def solve_from_zero(newton_step):
        u = np.zeros(size)
        for _ in range(25):
            step = newton_step(u)
            u = u + step / np.maximum(np.abs(step.real), 1)
        return u

    return solve_from_zero


def warm_laplace(seed):
    """The Laplace likelihood of a Poisson model with random intercepts, for 15 groups of 5."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(15, 5))
    y = rng.poisson(np.exp(1 + 0.4 * x + 0.7 * rng.normal(size=(15, 1))))

    def terms(p, solver):
        eta, precision = p[0] + p[1] * x, np.exp(-2 * p[2])
        rate, count = np.exp(eta).sum(axis=1), y.sum(axis=1)
        u = solver(
            lambda u: (count - rate * np.exp(u) - precision * u) / (rate * np.exp(u) + precision)
        )
        joint = rate * np.exp(u) - (y * eta).sum(axis=1) - count * u + precision * u**2 / 2
        return joint + p[2] + np.log(rate * np.exp(u) + precision) / 2

    def gradient(p):
        """By complex steps, which are exact to rounding."""
        moved = p + 1e-30j * np.eye(3)
        return np.array([terms(each, _cold_newton(15)).sum().imag for each in moved]) * 1e30

    def truth(p, gauss_newton):
        return stderr_of(_hessian_of(gradient, p, np.full(3, 1e-3)))[None]

    point = optimize.minimize(
        lambda p: terms(p, _cold_newton(15)).sum(), [1, 0.4, -0.4], jac=gradient, tol=1e-7
    ).x
    warm = warm_newton(15, rng.choice([1e-3, 1e-4]), rng.random() < 0.5)
    return Rough(lambda p: terms(p, warm), False, point, truth, "noisy")


def warm_regression(seed):
    """A curve that is given implicitly, by u + b u^3 = a t."""
    rng = np.random.default_rng(seed)
    t, deviation = np.linspace(0.1, 3, 30), rng.uniform(0.02, 0.1)

    def curve(p, solver):
        return solver(lambda u: (p[0] * t - u - p[1] * u**3) / (1 + 3 * p[1] * u**2))

    def slopes(p):
        u = curve(p, _cold_newton(30))
        return (np.array([-t, u**3]) / (1 + 3 * p[1] * u**2)).T / deviation

    y = curve([2, 0.5], _cold_newton(30)) + rng.normal(0, deviation, 30)
    warm = warm_newton(30, rng.choice([1e-3, 1e-4, 1e-5]), rng.random() < 0.5)
    return _smooth_regression(
        lambda p: (y - curve(p, warm)) / deviation,
        lambda p: (y - curve(p, _cold_newton(30))) / deviation,
        slopes,
        [2, 0.5],
        "noisy",
    )


def noisy_huber(seed):
    """A Huber regression with noise, and with one residual very near the end of its parabola."""
    rng = np.random.default_rng(seed)
    size, limit = rng.choice([25, 50, 200]), 1.345
    design = np.column_stack([np.ones(size), rng.normal(size=(size, 2))])
    y = design @ [1, 2, 3] + rng.standard_t(4, size)
    gap, noise = rng.choice([-1, 1]) * 10 ** rng.uniform(-5, -1.5), 10 ** rng.uniform(-10, -5)
    frequency = rng.uniform(1e7, 1e8, 3)

    def hessian(p):
        return design.T * (np.abs(y - design @ p) < limit) @ design

    point = np.array([1.0, 2, 3])
    for _ in range(300):
        y[0] = design[0] @ point + limit + gap
        scores = design.T @ (y - design @ point).clip(-limit, limit)
        point = point + np.linalg.solve(design.T @ design, scores)

    def terms(p):
        return special.huber(limit, y - design @ p) + noise / size * np.sin(frequency @ p + 1)

    return Rough(terms, False, point, lambda p, _: stderr_of(hessian(p))[None], "nonsmooth")
