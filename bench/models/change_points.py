"""Seeded change-point likelihoods, whose profiles are known in closed form."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special, stats

LEVEL = stats.chi2(1).ppf(0.95)


class ChangePoint(NamedTuple):
    """The last parameter of `fun` is the change point, and `refit` gives the best others for it."""

    fun: Callable
    refit: Callable
    point: np.ndarray
    spacing: float
    label: str

    def deviance(self, change):
        return 2 * (self.fun([*self.refit(change), change]) - self.fun(self.point))

    def is_limit(self, limit, sign):
        """Whether the deviance passes its level within 2% of the data's spacing from here."""
        width = max(0.02 * self.spacing, 1e-3 * abs(limit - self.point[-1]))
        near = np.array([self.deviance(limit + t * sign * width) for t in np.linspace(-1, 1, 21)])
        return bool(np.isfinite(limit) and near[:11].min() < LEVEL < near[10:].max())


def _at_best(fun, refit, candidates, x, label):
    points = ([*refit(change), change] for change in candidates)
    return ChangePoint(fun, refit, np.array(min(points, key=fun)), np.ptp(x) / len(x), label)


def _gaps(x):
    """The middle of each gap between observations, away from the ends."""
    return ((x[1:] + x[:-1]) / 2)[len(x) // 10 : -len(x) // 10]


def regression(x, y, sigma, trend=False):
    """A step in the mean, and with `trend` a slope throughout."""

    def design(change):
        return np.column_stack([np.ones(len(x)), x > change, x - x.mean()][: 2 + trend])

    def fun(p):
        return np.sum((y - design(p[-1]) @ p[:-1]) ** 2) / (2 * sigma**2)

    label = "step on a trend" if trend else "step in a mean"
    return _at_best(fun, lambda c: np.linalg.lstsq(design(c), y)[0], _gaps(x), x, label)


def _step(rng, trend):
    size = int(rng.integers(100, 600))
    x = np.sort(rng.uniform(0, 30, size)) if trend else np.linspace(0, 30, size)
    y = rng.uniform(0.5, 3) * (x > rng.uniform(9, 21)) + 0.05 * trend * x + rng.normal(0, 0.5, size)
    return regression(x, y, 0.5, trend)


def _counts(rng):
    years = 1850.0 + np.arange(rng.integers(60, 200))
    counts = rng.poisson(np.where(years > np.quantile(years, rng.uniform(0.3, 0.7)), 1, 3.2))

    def fun(p):
        log_rate = np.where(years > p[2], p[1], p[0])
        return np.sum(np.exp(log_rate) - counts * log_rate)

    def refit(change):
        return np.log([counts[years <= change].mean(), counts[years > change].mean()])

    return _at_best(fun, refit, _gaps(years), years, "step in a Poisson rate")


def _hazard(rng):
    """The likelihood slopes between the deaths and jumps at each, so its minimum is on a jump."""
    unit, change, later = rng.exponential(size=rng.integers(150, 400)), 0.6, rng.uniform(3, 6)
    times = np.sort(np.where(unit < change, unit, change + (unit - change) / later))

    def totals(change):
        deaths, exposure = np.sum(times <= change), np.minimum(times, change).sum()
        return np.array([deaths, len(times) - deaths]), np.array([exposure, times.sum() - exposure])

    def fun(p):
        deaths, exposure = totals(p[2])
        return np.sum(p[:2] * exposure - special.xlogy(deaths, p[:2]))

    inner = times[len(times) // 10 : -len(times) // 10]
    candidates = [*inner, *(inner - 1e-9)]
    return _at_best(fun, lambda c: np.divide(*totals(c)), candidates, times, "step in a hazard")


_KINDS = (lambda rng: _step(rng, False), lambda rng: _step(rng, True), _counts, _hazard)


def random_change_point(seed):
    return _KINDS[seed % len(_KINDS)](np.random.default_rng(seed))
