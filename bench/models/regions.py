"""Seeded bent two-parameter regions and change points, whose profile deviances are known.

A region is a curve fit that is linear in all parameters but a rate, or a Gaussian that is bent by
a known map. Either way its boundary is known in closed form at each value of one coordinate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import optimize, stats

LEVEL = stats.chi2(2).ppf(0.95)


class Region(NamedTuple):
    """The 95% region of the first two parameters of `fun`, whose minimum is at `point`.

    `boundary` is a fine polygon, and `deviance` maps rows of the two parameters to their profile's.
    """

    fun: Callable
    point: np.ndarray
    bounds: list
    boundary: np.ndarray
    deviance: Callable
    label: str

    def extent_error(self, points):
        """The most by which the points' range misses the region's at any end, as a share of it."""
        if not len(points):
            return np.inf
        ends = [[p.min(axis=0), p.max(axis=0)] for p in (np.asarray(points), self.boundary)]
        return float(np.max(np.abs(np.subtract(*ends)) / np.ptp(self.boundary, axis=0)))

    def area_error(self, points):
        return abs(area(points) / abs(area(self.boundary)) - 1) if len(points) else np.inf


def area(points):
    x, y = (points - points[0]).T
    return (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2


def is_simple(points):
    """Whether a polygon neither crosses itself nor doubles back, by matplotlib's test of paths."""
    from matplotlib.path import Path

    ring = (points - points.mean(axis=0)) @ np.linalg.inv(np.linalg.cholesky(np.cov(points.T))).T
    ring = np.vstack([ring, ring]) * 1e6  # matplotlib's tolerance is absolute
    size = len(points)
    sides = np.diff(ring[: size + 2], axis=0) @ [1, 1j]
    crosses = any(
        Path(ring[i : i + 2]).intersects_path(Path(ring[i + 2 : i + size]), filled=False)
        for i in range(size)
    )
    return not crosses and bool(np.all(np.abs(np.angle(sides[1:] / sides[:-1])) < np.pi - 1e-9))


def curve_fit_region(shape, y, sigma, rates, background=None, cut=None, label="curve fit"):
    """The amplitude and rate of `amplitude * shape(rate) + background @ nuisance`.

    The nuisance parameters have standard normal priors. `rates` is a range that holds the region,
    or else the result is None. `cut` puts a bound on the rate, at that share of the way up it.
    """
    background = np.empty((len(y), 0)) if background is None else background
    whiten = np.linalg.inv(
        np.linalg.cholesky(sigma**2 * np.eye(len(y)) + background @ background.T)
    )

    def fun(p):
        residuals = (y - p[0] * shape(p[1]) - background @ p[2:]) / sigma
        return (residuals @ residuals + p[2:] @ p[2:]) / 2

    def linear_fit(rate):
        """The best amplitude, its standard error and the chi-square."""
        column, data = whiten @ shape(rate), whiten @ y
        best = column @ data / (column @ column)
        return best, (column @ column) ** -0.5, np.sum((data - best * column) ** 2)

    def chi_square(rate):
        return linear_fit(rate)[2]

    rate = optimize.minimize_scalar(chi_square, bounds=rates, options={"xatol": 1e-12}).x
    least = chi_square(rate)
    if min(map(chi_square, rates)) < least + 2 * LEVEL:
        return None
    low, high = (optimize.brentq(lambda k: chi_square(k) - least - LEVEL, rate, e) for e in rates)
    high = high if cut is None else rate + cut * (high - rate)
    grid = low + (high - low) * (1 - np.cos(np.linspace(0, np.pi, 800))) / 2
    best, stderr, chi = np.transpose([linear_fit(k) for k in grid])
    half = stderr * np.sqrt(np.maximum(least + LEVEL - chi, 0))
    boundary = np.column_stack([[*(best + half), *(best - half)[::-1]], [*grid, *grid[::-1]]])

    def deviance(points):
        return np.array([np.sum((whiten @ (y - a * shape(k))) ** 2) for a, k in points]) - least

    amplitude = linear_fit(rate)[0]
    nuisance = (whiten @ background).T @ whiten @ (y - amplitude * shape(rate))
    bounds = [(None, None)] * (2 + len(nuisance))
    bounds[1] = (None, None if cut is None else high)
    return Region(fun, np.array([amplitude, rate, *nuisance]), bounds, boundary, deviance, label)


def _with_background(rng, shape, rate, rates, label, cut=None):
    """Data whose largest value is one, with one to three polynomial terms of background."""
    signal, sigma = shape(rate) / shape(rate).max(), rng.uniform(0.02, 0.07)
    powers = np.vander(np.linspace(-1, 1, len(signal)), rng.integers(1, 4), increasing=True)
    background = powers * sigma * rng.uniform(0.2, 1)
    y = signal + background @ rng.normal(size=powers.shape[1]) + rng.normal(0, sigma, len(signal))
    return curve_fit_region(shape, y, sigma, rates, background, cut, label)


def decay(rng, cut=None):
    times, rate = rng.uniform(2, 12) + np.linspace(0, 2, 10), rng.uniform(0.3, 1)
    label = "exponential decay" if cut is None else "decay with a bound"
    return _with_background(rng, lambda k: np.exp(-k * times), rate, (-1, 4), label, cut)


def arrhenius(rng):
    kelvin, energy = np.linspace(300, rng.uniform(330, 380), 9), rng.uniform(30, 60)
    return _with_background(
        rng, lambda e: np.exp(-1000 * e / 8.314 / kelvin), energy, (1, 200), "Arrhenius law"
    )


def power_law(rng):
    x = 10 ** rng.uniform(0.5, 2.5) * np.geomspace(1, rng.uniform(2, 5), 12)
    return _with_background(rng, lambda k: x**-k, rng.uniform(0.5, 2), (-2, 8), "power law")


def banana(rng):
    """A Gaussian bent into a U or an S and turned, with nuisance parameters that bend too."""
    bend = 10 ** rng.uniform(-0.5, 1) * np.array([1, rng.choice([0, 0.4])])
    mixing = stats.special_ortho_group.rvs(2, random_state=rng) * 10 ** rng.uniform(-2, 2, (2, 1))
    shift, loadings = rng.normal(size=2) @ mixing.T, rng.normal(size=(rng.integers(1, 5), 3)) / 2
    unmix = np.linalg.inv(mixing)

    def straighten(points):
        u, v = unmix @ (points - shift).T
        return u, v - bend[0] * u**2 - bend[1] * u**3

    def fun(p):
        u, v = straighten(p[:2])
        return (u**2 + v**2 + np.sum((p[2:] - loadings @ [u, v, u**2]) ** 2)) / 2

    u, v = np.sqrt(LEVEL) * np.array([f(np.linspace(0, 2 * np.pi, 2000)) for f in (np.cos, np.sin)])
    boundary = np.column_stack([u, v + bend[0] * u**2 + bend[1] * u**3]) @ mixing.T + shift
    point = np.append(shift, np.zeros(len(loadings)))

    def deviance(points):
        return np.sum(np.square(straighten(points)), axis=0)

    return Region(fun, point, [(None, None)] * len(point), boundary, deviance, "bent Gaussian")


_REGIONS = (decay, arrhenius, power_law, banana, lambda rng: decay(rng, rng.uniform(0.1, 0.9)))


def random_region(seed):
    rng = np.random.default_rng(seed)
    while (region := _REGIONS[seed % len(_REGIONS)](rng)) is None:
        pass
    return region
