"""Seeded families in which a parameter often runs to infinity, and small least-squares fits.

Within a family only the data differ, so its cases also form a batch. Each `Limit` is found in
coordinates that make the infinity an ordinary bound, where nothing overflows or cancels.
"""

from collections.abc import Callable
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import optimize, special, stats

from bench.models.reference import stderr_of


class Limit(NamedTuple):
    """The infimum. A parameter that runs away is NaN, and is held for the others' errors."""

    params: np.ndarray
    stderr: np.ndarray
    value: float


class Case(NamedTuple):
    fun: Callable[..., Any]
    start: np.ndarray
    args: tuple[np.ndarray, ...]
    limit: Callable[[np.ndarray], Limit]  # from a fit's estimates, which choose among local minima


# Counts that vary less than Poisson's


def negative_binomial(p: Any, x: Any, y: Any) -> Any:
    """As it is usually written, so that the gamma functions cancel as the size grows."""
    mean, size = jnp.exp(p[0] + p[1] * x), jnp.exp(-p[2])
    ways = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return -jnp.sum(ways + size * jnp.log(size / (size + mean)) + y * jnp.log(mean / (size + mean)))


def underdispersed_counts(seed: int) -> Case:
    """Two groups of binomial counts. The log dispersion runs down, to the Poisson fit."""
    rng, x = np.random.default_rng([1, seed]), np.repeat([0.0, 1.0], 10)
    while True:
        means = np.exp(rng.uniform(0.5, 4.5) + rng.normal(0, 0.4) * x)
        trials = np.ceil(means * rng.uniform(1.5, 10)).astype(int)
        y = rng.binomial(trials, means / trials).astype(float)
        totals = y.reshape(2, -1).sum(axis=1)
        fitted = np.repeat(totals / 10, 10)
        if totals.min() > 0 and np.sum((y - fitted) ** 2) < 0.99 * y.sum():
            break
    limit = Limit(
        np.array([np.log(fitted[0]), np.log(totals[1] / totals[0]), np.nan]),
        np.sqrt([1 / totals[0], np.sum(1 / totals), np.nan]),
        -stats.poisson.logpmf(y, fitted).sum(),
    )
    return Case(negative_binomial, np.array([np.log(y.mean()), 0, -2]), (x, y), lambda _: limit)


# Item response with guessing

_ITEMS, _PEOPLE = 8, 500
_PATTERNS = np.array(list(product([0.0, 1.0], repeat=_ITEMS)))
_ABILITIES, _WEIGHTS = special.roots_hermitenorm(15)
_STEEPEST = 12.0  # an item with a greater slope is a step between two nodes of the quadrature


def _responses(slope: Any, intercept: Any, guessing: Any, counts: Any) -> Any:
    eta = _ABILITIES[:, None] * slope + intercept
    right = jnp.log(guessing + (1 - guessing) * jax.nn.sigmoid(eta))
    wrong = jnp.log1p(-guessing) + jax.nn.log_sigmoid(-eta)
    chances = jnp.exp(_PATTERNS @ right.T + (1 - _PATTERNS) @ wrong.T) @ _WEIGHTS
    return -counts @ jnp.log(chances / _WEIGHTS.sum())


def item_response(p: Any, counts: Any) -> Any:
    """The items' slopes, intercepts and logits of guessing, and the count of each pattern."""
    slope, intercept, logit = p.reshape(3, _ITEMS)
    return _responses(slope, intercept, jax.nn.sigmoid(logit), counts)


_by_rates = jax.jit(jax.value_and_grad(lambda p, counts: _responses(*p.reshape(3, -1), counts)))
_item_hessian = jax.jit(jax.hessian(item_response))


def _item_limit(counts: np.ndarray, params: np.ndarray) -> Limit:
    """Refit with the rates of guessing themselves, which are bounded at zero."""
    logits = slice(2 * _ITEMS, None)
    start = np.r_[params[: 2 * _ITEMS], special.expit(params[logits])]
    bounds = [(None, None)] * (2 * _ITEMS) + [(0, 0.999)] * _ITEMS
    tight = {"ftol": 0, "gtol": 1e-7, "maxcor": 50}
    with jax.enable_x64(True):
        found = optimize.minimize(_by_rates, start, counts, jac=True, bounds=bounds, options=tight)
        point = np.r_[found.x[: 2 * _ITEMS], np.maximum(special.logit(found.x[logits]), -60)]
        hessian = np.array(_item_hessian(point, counts))
    steep, never_guessed = np.abs(point[:_ITEMS]) > _STEEPEST, found.x[logits] < 1e-7
    # A step still has one free chance, at the node where it rises, unless it is between nodes.
    between = steep & (np.diag(hessian)[_ITEMS : 2 * _ITEMS] < 1e-3)
    free = ~np.r_[steep, between, never_guessed]
    stderr = np.full(len(point), np.nan)
    stderr[free] = stderr_of(hessian[np.ix_(free, free)])
    # Its intercept runs away with its slope, unless that node is the one at zero.
    is_off_centre = np.abs(point[_ITEMS : 2 * _ITEMS] / point[:_ITEMS]) > _ABILITIES[8] / 2
    stderr[_ITEMS : 2 * _ITEMS][steep & is_off_centre] = np.nan
    return Limit(np.where(np.isnan(stderr), np.nan, point), stderr, float(found.fun))


def items_with_guessing(seed: int) -> Case:
    """Several rates of guessing end at zero, and now and then a slope at infinity."""
    rng = np.random.default_rng([2, seed])
    slope, intercept, guessing = rng.uniform([0.8, -1.5, 0], [2, 1, 0.2], (_ITEMS, 3)).T
    known = special.expit(rng.normal(size=(_PEOPLE, 1)) * slope + intercept)
    answers = rng.random(known.shape) < guessing + (1 - guessing) * known
    counts = np.bincount(answers @ 2 ** np.arange(_ITEMS)[::-1], minlength=2**_ITEMS).astype(float)
    start = np.repeat([1.0, 0.0, -2.0], _ITEMS)
    return Case(item_response, start, (counts,), partial(_item_limit, counts))


# Curves that have hardly begun to saturate

_DOSES = np.linspace(1, 10, 12)
_LOG_RATES = np.linspace(-40, 5, 451)  # from where a curve is straight to rounding, to a flat one


def michaelis_menten(p: Any, y: Any) -> Any:
    """The logarithms of the plateau and of the dose that gives half of it. Both can run away."""
    return jnp.sum((y - jnp.exp(p[0]) * _DOSES / (jnp.exp(p[1]) + _DOSES)) ** 2) / 0.02


def uptake(p: Any, y: Any) -> Any:
    """The first slope, and the log of the rate. As that falls, the numerator cancels."""
    rate = jnp.exp(p[1])
    return jnp.sum((y - p[0] * (1 - jnp.exp(-rate * _DOSES)) / rate) ** 2) / 0.18


def _profile(case: Case, log_rate: float) -> tuple[float, float]:
    """The least value at one rate of saturation, and the curve's first slope there."""
    bend, y = np.exp(log_rate) * _DOSES, case.args[0]
    if case.fun is uptake:
        shape, twice_variance = _DOSES * special.exprel(-bend), 0.18
    else:
        shape, twice_variance = _DOSES / (1 + bend), 0.02
    slope = shape @ y / (shape @ shape)
    return np.sum((y - slope * shape) ** 2) / twice_variance, slope


def _best_log_rate(case: Case) -> float:
    values = np.array([_profile(case, log_rate)[0] for log_rate in _LOG_RATES])
    if values.min() > values[0] - 1e-9:
        return -np.inf
    bracket = tuple(_LOG_RATES[np.argmin(values) + np.arange(-1, 2)])
    return optimize.brent(lambda log_rate: _profile(case, log_rate)[0], brack=bracket, tol=1e-10)


_curve_hessian = jax.jit(lambda fun, p, y: jax.hessian(fun)(p, y), static_argnums=0)


def _curve_limit(case: Case, _: np.ndarray) -> Limit:
    log_rate = _best_log_rate(case)
    value, slope = _profile(case, log_rate)
    if np.isinf(log_rate):
        known = np.array([1 if case.fun is uptake else np.nan, np.nan])
        return Limit(slope * known, 0.3 / np.linalg.norm(_DOSES) * known, value)
    point = np.array(
        [slope, log_rate] if case.fun is uptake else [np.log(slope) - log_rate, -log_rate]
    )
    with jax.enable_x64(True):
        return Limit(point, stderr_of(np.array(_curve_hessian(case.fun, point, *case.args))), value)


def profile_limits(case: Case, level: float = 0.95) -> np.ndarray:
    """The limits of a saturating curve's second parameter. An open one is infinite."""
    best = max(_best_log_rate(case), _LOG_RATES[0])
    height = _profile(case, best)[0] + stats.chi2.ppf(level, 1) / 2

    def towards(end: float) -> float:
        if _profile(case, end)[0] < height:
            return np.sign(end) * np.inf
        return optimize.brentq(lambda log_rate: _profile(case, log_rate)[0] - height, best, end)

    limits = np.array([towards(_LOG_RATES[0]), towards(_LOG_RATES[-1])])
    return limits if case.fun is uptake else -limits[::-1]


def saturating_curve(seed: int) -> Case:
    """Even seeds give Michaelis and Menten's curve, and odd ones an exponential uptake."""
    rng = np.random.default_rng([3, seed])
    rate = np.exp(rng.uniform(np.log(0.004), np.log(0.06)))
    if seed % 2:
        y = rng.normal(_DOSES * special.exprel(-rate * _DOSES), 0.3)
        case = Case(uptake, np.array([1.0, -3.0]), (y,), None)
    else:
        y = rng.normal(0.25 * _DOSES / (1 + rate * _DOSES), 0.1)
        case = Case(michaelis_menten, np.log([5.0, 20.0]), (y,), None)
    return case._replace(limit=partial(_curve_limit, case))


# Least squares with few degrees of freedom


class SmallFit(NamedTuple):
    residuals: Callable[[np.ndarray], np.ndarray]
    start: np.ndarray
    lower: np.ndarray  # Student's 95% limits, from the Jacobian
    upper: np.ndarray


_CURVES = (
    (lambda p, x: p[0] + p[1] * x, [1.0, 0.5]),
    (lambda p, x: p[0] + p[1] * x + p[2] * x**2, [1.0, 0.5, -0.2]),
    (lambda p, x: p[0] * np.exp(-p[1] * x), [5.0, 0.4]),
    (lambda p, x: p[0] * x / (p[1] + x), [5.0, 1.5]),
)


def small_least_squares(seed: int) -> SmallFit:
    """A line, a parabola or a curve in NumPy, with one to eight degrees of freedom."""
    rng = np.random.default_rng([4, seed])
    curve, truth = _CURVES[seed % len(_CURVES)]
    df = rng.integers(1, 9)
    x = np.linspace(0.5, 5, len(truth) + df)
    y = rng.normal(curve(truth, x), 10 ** rng.uniform(-3, -0.7))

    def residuals(p: np.ndarray) -> np.ndarray:
        return y - curve(p, x)

    peer = optimize.least_squares(residuals, truth, "cs", ftol=1e-15, xtol=1e-15, gtol=1e-15)
    half = stats.t.ppf(0.975, df) * stderr_of(peer.jac.T @ peer.jac) * np.sqrt(2 * peer.cost / df)
    return SmallFit(residuals, 0.8 * np.array(truth), peer.x - half, peer.x + half)
