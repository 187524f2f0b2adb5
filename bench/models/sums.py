"""Sums of terms with few parameters each, whose standard errors are known in closed form."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.linalg import solveh_banded

from bench.models.families import SHAPES


class Sum(NamedTuple):
    """`terms(params, *args, xp=...)` at its minimum, `point`."""

    terms: Callable
    args: tuple
    point: np.ndarray
    stderr: np.ndarray
    label: str = ""

    def total(self, params, *args):
        return jnp.sum(self.terms(params, *args, xp=jnp))


def panel_terms(params, unit, x, y, xp=np):
    eta = params[3:][unit] + x @ params[:3]
    return xp.exp(eta) - y * eta


def panel(units, seed=0):
    """Poisson counts with three slopes and an effect for each unit, which has four rows."""
    rng = np.random.default_rng(seed)
    unit, x = np.arange(units).repeat(4), rng.normal(0, 0.5, (4 * units, 3))
    y = rng.poisson(np.exp(rng.normal(2, 0.5, units)[unit] + x @ [0.3, -0.2, 0.1])).astype(float)
    y[::4] += np.bincount(unit, y) == 0  # a unit with no counts has no finite effect
    slopes, totals = np.zeros(3), np.bincount(unit, y)
    for _ in range(10):  # Newton's method, with the effects profiled out
        effects = np.log(totals / np.bincount(unit, np.exp(x @ slopes)))
        mean = np.exp(effects[unit] + x @ slopes)
        centres = (mean[:, None] * x).reshape(units, 4, 3).sum(axis=1) / totals[:, None]
        within = x - centres[unit]
        cov = np.linalg.inv(within.T * mean @ within)
        point, slopes = np.r_[slopes, effects], slopes + cov @ (x.T @ (y - mean))
    variances = np.r_[np.diag(cov), 1 / totals + np.sum(centres @ cov * centres, axis=1)]
    return Sum(panel_terms, (unit, x, y), point, np.sqrt(variances))


def linear_terms(params, unit, x, y, xp=np):
    slopes = x.shape[1]
    return (y - params[slopes:][unit] - x @ params[:slopes]) ** 2 / 2


def linear_panel(units, seed=0, periods=10, covariates=20):
    """Normal outcomes with an effect for each unit. The errors are the within estimator's."""
    rng = np.random.default_rng(seed)
    unit, effects = np.arange(units).repeat(periods), rng.normal(size=units)
    x = rng.normal(size=(len(unit), covariates)) + effects[unit, None] / 2
    y = effects[unit] + x @ rng.normal(size=covariates) + rng.normal(size=len(unit))
    centres = x.reshape(units, periods, -1).mean(axis=1)
    within = x - centres[unit]
    cov = np.linalg.inv(within.T @ within)
    slopes = cov @ (within.T @ y)
    point = np.r_[slopes, np.bincount(unit, y) / periods - centres @ slopes]
    variances = np.r_[np.diag(cov), 1 / periods + np.sum(centres @ cov * centres, axis=1)]
    return Sum(linear_terms, (unit, x, y), point, np.sqrt(variances))


HUBER = 1.345


def huber_terms(params, unit, x, y, xp=np):
    size = xp.abs(y - params[1:][unit] - params[0] * x)
    clipped = xp.minimum(size, HUBER)
    return clipped * (size - clipped / 2)


def huber_panel(units, seed=0):
    """Huber's loss with a slope and an effect for each unit, which has twenty rows."""
    rng = np.random.default_rng(seed)
    unit = np.arange(units).repeat(20)
    x = rng.normal(size=len(unit))
    y = rng.normal(size=units)[unit] + x / 2 + rng.standard_t(3, len(unit))

    def centred(weights):
        totals = np.bincount(unit, weights)
        centres = np.bincount(unit, weights * x) / totals
        return totals, centres, weights @ (x - centres[unit]) ** 2

    residuals = y
    for _ in range(100):  # iteratively reweighted least squares
        weights = np.minimum(1, HUBER / np.abs(residuals))
        totals, centres, precision = centred(weights)
        slope = weights * (x - centres[unit]) @ y / precision
        effects = np.bincount(unit, weights * y) / totals - slope * centres
        residuals = y - effects[unit] - slope * x
    totals, centres, precision = centred(1.0 * (np.abs(residuals) < HUBER))
    variances = np.r_[1 / precision, 1 / totals + centres**2 / precision]
    return Sum(huber_terms, (unit, x, y), np.r_[slope, effects], np.sqrt(variances))


def walk_terms(level, y, xp=np):
    return xp.concatenate([xp.exp(level) - y * level, xp.diff(level) ** 2 * 50])


def walk(length, seed=0):
    """Poisson counts whose log mean is a random walk with steps of 0.1."""
    rng = np.random.default_rng(seed)
    y = rng.poisson(np.exp(2 + np.sin(np.cumsum(rng.normal(0, 0.1, length))))).astype(float)
    level, links = np.full(length, np.log(y.mean())), np.r_[100, np.full(length - 2, 200), 100]
    for _ in range(12):
        diagonal, pull = np.exp(level) + links, 100 * np.diff(level)
        slope = np.exp(level) - y + np.r_[0, pull] - np.r_[pull, 0]
        level = level - solveh_banded([np.full(length, -100.0), diagonal], slope)
    down, up = diagonal.copy(), diagonal.copy()  # the pivots of elimination from either end
    for i in range(1, length):
        down[i] -= 1e4 / down[i - 1]
        up[-1 - i] -= 1e4 / up[-i]
    return Sum(walk_terms, (y,), level, (down + up - diagonal) ** -0.5)


def random_sum(seed):
    """offset + noise + shape(z / r) r^2 for each z = A (x - point), so that H = A'A. In NumPy."""
    rng = np.random.default_rng(seed)
    n, width, shared = int(rng.integers(48, 200)), int(rng.integers(1, 4)), int(rng.integers(0, 4))
    m = n * int(rng.integers(2, 6))
    columns = np.argsort(rng.random((m, n - shared)), axis=1)[:, :width] + shared
    if banded := rng.random() < 0.3:
        columns = (np.arange(m)[:, None] + np.arange(width)) % (n - shared) + shared
    columns = np.hstack([np.tile(np.arange(shared), (m, 1)), columns])
    weights = rng.normal(size=columns.shape)
    if width > 1 and rng.random() < 0.5:  # contrasts, which leave the common level to the ridge
        weights[:, shared:] -= weights[:, shared:].mean(axis=1, keepdims=True)
    ridge = 10 ** -rng.choice([0.0, 1.0, 2.0, 3.0])
    scales = 10 ** rng.uniform(-4, 4, n) if rng.random() < 0.5 else np.ones(n)
    point = scales * rng.normal(size=n) * rng.choice([0, 1, 100])
    shape, radius = rng.choice(list(SHAPES)), 10 ** rng.uniform(0, 2)
    offset, noise = rng.choice([0, 1, 1e3, 1e6]), rng.choice([0, 0, 0, 1e-10, 1e-7])
    frequency, phase = rng.uniform(1e7, 1e8), rng.uniform(0, 7, m + n)

    def terms(x):
        d = (x - point) / scales
        z = np.concatenate([np.sum(weights * d[columns], axis=1), ridge * d])
        return (
            offset + SHAPES[shape](z / radius) * radius**2 + noise * np.sin(frequency * z + phase)
        )

    design = np.zeros((m, n))
    np.put_along_axis(design, columns, weights, axis=1)
    root = np.linalg.inv(np.linalg.qr(np.vstack([design, ridge * np.eye(n)]), mode="r"))
    label = f"{n=} {width=} {shared=} {banded=} {ridge=:g} {shape} r={radius:.1f}"
    label += f" {offset=:g} {noise=:g}"
    return Sum(terms, (), point, np.linalg.norm(root, axis=1) * scales, label)
