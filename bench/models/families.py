"""Seeded random problems whose Hessians are known in closed form."""

from collections.abc import Callable
from typing import NamedTuple

import mpmath
import numpy as np

# Each has value and slope 0 and curvature 1 at 0.
SHAPES = {
    "quadratic": lambda u: u**2 / 2,
    "poisson": lambda u: np.expm1(u) - u,
    "logistic": lambda u: 4 * (np.logaddexp(0, u) - np.log(2) - u / 2),
    "student": lambda u: np.log1p(u**2) / 2,
    "gamma": lambda u: u - np.log1p(u),
    "quartic": lambda u: u**2 / 2 + u**3 / 3 + u**4,
}


class Case(NamedTuple):
    fun: Callable
    point: np.ndarray
    hessian: np.ndarray
    stderr: np.ndarray
    label: str


def random_case(seed):
    """offset + noise + the sum of shape(z / r) r^2 over z = A (x - point), so that H = A'A."""
    rng = np.random.default_rng(seed)
    sparse = rng.random() < 0.3
    n = int(rng.integers(8, 25) if sparse else rng.integers(1, 9))
    condition = 10 ** rng.choice([0, 1, 3, 6, 9, 12])
    if sparse:
        links = rng.normal(size=(n, n)) * (rng.random((n, n)) < 1.5 / n)
        design = np.vstack([links, np.eye(n) * max(condition**-0.5, 1e-3)])
    else:
        left = np.linalg.qr(rng.normal(size=(n + 3, n)))[0]
        right = np.linalg.qr(rng.normal(size=(n, n)))[0]
        design = left * np.geomspace(1, condition**-0.5, n) @ right
    scales = 10 ** rng.uniform(-6, 6, n) if rng.random() < 0.6 else np.ones(n)
    design = design / scales
    point = scales * rng.normal(size=n) * rng.choice([0, 1, 100])
    shape = rng.choice(list(SHAPES))
    radius = 10 ** rng.uniform(0, 2)
    offset = rng.choice([0, 1, 1e3, 1e6, 1e9])
    noise = rng.choice([0, 0, 0, 1e-10, 1e-7, 1e-5])
    frequency = rng.uniform(1e7, 1e8, n) / scales

    def fun(x):
        d = x - point
        terms = SHAPES[shape](design @ d / radius) * radius**2
        return offset + np.sum(terms) + noise * np.sin(frequency @ d + 1)

    with mpmath.workdps(60):
        exact = mpmath.matrix(design * scales)
        cov = (exact.T * exact) ** -1
        stderr = np.array([float(mpmath.sqrt(cov[i, i])) for i in range(n)]) * scales
    label = f"n={n} {sparse=} cond={condition:.0e} {shape} r={radius:.1f} {offset=:g} {noise=:g}"
    return Case(fun, point, design.T @ design, stderr, label)
