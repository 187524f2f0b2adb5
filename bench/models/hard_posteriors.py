"""Hierarchical, curved and bimodal posteriors, with moments from closed forms or quadrature."""

from collections.abc import Callable
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import log_expit, softmax

import jaxcov


class Hard(NamedTuple):
    """`start` is in the bulk. If the model `has_mode`, sampling starts from that instead."""

    fun: Callable
    start: np.ndarray
    mean: np.ndarray
    deviation: np.ndarray
    has_mode: bool = True
    starts: tuple = ()

    def arguments(self):
        """The point and the options to give to `posterior`."""
        if self.starts:
            return self.start, {"starts": self.starts}
        return jaxcov.fit(self.fun, self.start).params if self.has_mode else self.start, {}

    def errors(self, mean, deviation):
        """Of the means in deviations, and of the deviations as ratios."""
        return np.abs(mean - self.mean) / self.deviation, np.abs(deviation / self.deviation - 1)

    def overshoot(self, result):
        """The largest error, in units of its stated error."""
        means, deviations = self.errors(result.mean, result.stderr)
        stated = result.mean_error / self.deviation, result.stderr_rel_error
        return max(np.max(e / (s + 1e-7)) for e, s in zip((means, deviations), stated))


def _mixed(log_weights, means, variances):
    weights = softmax(log_weights)
    mean = weights @ np.array(means)
    return mean, np.sqrt(weights @ (np.array(variances) + (np.array(means) - mean) ** 2))


def _half_normal(log_scale, width=1.0):
    return np.e ** (2 * log_scale) / (2 * width**2) - log_scale


def logistic(centred, seed=0, groups=30, trials=10, spread=1.0):
    """Random intercepts, then their mean and log tau."""
    rng = np.random.default_rng(seed)
    hits = rng.binomial(trials, 1 / (1 + np.exp(-spread * rng.normal(size=groups))))

    def fun(p):
        own, mu, log_tau = p[:-2], p[-2], p[-1]
        z = (own - mu) * jnp.exp(-log_tau) if centred else own
        logit = own if centred else mu + jnp.exp(log_tau) * own
        prior = z @ z / 2 + centred * groups * log_tau + mu**2 / 8 + _half_normal(log_tau)
        return prior + jnp.sum(trials * jnp.logaddexp(0, logit) - hits * logit)

    z, rows = np.linspace(-8, 8, 161), []
    counts, groups_at = np.unique(hits, return_inverse=True)
    log_tau = np.linspace(-18, 2, 201)
    for mu in np.linspace(-2.5, 2.5, 81):
        logit = mu + np.exp(log_tau)[:, None, None] * z  # by log tau, count of hits, and z
        joint = counts[:, None] * logit + trials * log_expit(-logit) - z**2 / 2
        top = joint.max(axis=2)
        mass = np.exp(joint - top[..., None])
        own, total = logit if centred else z, mass.sum(axis=2)
        first, second = (((mass * own**k).sum(axis=2) / total)[:, groups_at] for k in (1, 2))
        log_weight = (top + np.log(total))[:, groups_at].sum(axis=1)
        log_weight -= mu**2 / 8 + _half_normal(log_tau)
        shared = np.column_stack([np.full_like(log_tau, mu), log_tau])
        variance = np.hstack([second - first**2, 0 * shared])
        rows += zip(log_weight, np.hstack([first, shared]), variance)
    start = np.append(centred * np.log((hits + 1) / (trials - hits + 1)), [0, 0])
    return Hard(fun, start, *_mixed(*zip(*rows)), has_mode=not centred)


def _latent_gaussian(y, noise, design, root, log_prior, grids, centred):
    """y ~ N(design @ root(h) @ z, noise(h)^2) with z standard normal, and h on the grids.

    The parameters are z, or root(h) @ z if centred, and then h. `root` is lower triangular.
    """

    def fun(p):
        from jax.scipy.linalg import solve_triangular

        own, h = p[: -len(grids)], p[-len(grids) :]
        factor = root(h, jnp)
        if factor.ndim == 1:
            z, effects, diagonal = own / factor, factor * own, factor
        else:
            z, effects = solve_triangular(factor, own, lower=True), factor @ own
            diagonal = jnp.diag(factor)
        z, effects = (z, own) if centred else (own, effects)
        misfit = (y - design @ effects) / noise(h, jnp)
        log_scales = centred * jnp.log(diagonal).sum() + len(y) * jnp.log(noise(h, jnp))
        return (misfit @ misfit + z @ z) / 2 + log_scales - log_prior(h)

    # The part of y outside the span of the design only adds to the misfit.
    basis, triangle = np.linalg.qr(design)
    inside, outside = basis.T @ y, np.sum((y - basis @ (basis.T @ y)) ** 2)
    outside *= len(y) > len(inside)
    nodes = np.array(list(product(*grids)))
    factors, noises = (np.array([f(h, np) for h in nodes]) for f in (root, noise))
    factors = factors[:, :, None] * np.eye(design.shape[1]) if factors.ndim == 2 else factors
    # By the SVD, which keeps its digits when the noise is tiny.
    left, singular, right = np.linalg.svd(triangle @ factors / noises[:, None, None])
    seen, rank = inside @ left / noises[:, None], len(inside)
    log_weights = -np.sum(np.log1p(singular**2) + seen**2 / (1 + singular**2), axis=1) / 2
    log_weights += np.array(list(map(log_prior, nodes)))
    log_weights -= outside / noises**2 / 2 + len(y) * np.log(noises)
    axes = factors @ right.mT if centred else right.mT
    means = np.einsum("gij,gj->gi", axes[..., :rank], seen * singular / (1 + singular**2))
    precisions = 1 + np.pad(singular, ((0, 0), (0, design.shape[1] - rank))) ** 2
    variances = np.einsum("gij,gj->gi", axes**2, 1 / precisions)
    mean, deviation = _mixed(
        log_weights, np.hstack([means, nodes]), np.hstack([variances, 0 * nodes])
    )
    return Hard(fun, mean.round(1), mean, deviation, has_mode=not centred)


def schools(centred):
    """Rubin's eight schools: the effects, their mean, and log tau."""
    y = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
    sigma = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

    def fun(p):
        own, mu, log_tau = p[:8], p[8], p[9]
        z = (own - mu) * jnp.exp(-log_tau) if centred else own
        misfit = (y - (own if centred else mu + jnp.exp(log_tau) * own)) / sigma
        prior = mu**2 / 50 + jnp.log1p(jnp.exp(2 * log_tau) / 25) - log_tau
        return prior + (z @ z + misfit @ misfit) / 2 + centred * 8 * log_tau

    rows = []
    for log_tau in np.linspace(-25, 8, 661):
        effects = np.column_stack([np.exp(log_tau) * np.eye(8), np.full(8, 5.0)])
        a = effects / sigma[:, None]
        cov = np.linalg.inv(np.eye(9) + a.T @ a)
        mean = cov @ (b := a.T @ (y / sigma))
        log_prior = log_tau - np.log1p(np.exp(2 * log_tau) / 25)
        own = np.vstack([effects if centred else np.eye(8, 9), 5 * np.eye(9)[8]])
        log_weight = (np.linalg.slogdet(cov)[1] + b @ mean) / 2 + log_prior
        rows.append((log_weight, [*own @ mean, log_tau], [*np.diag(own @ cov @ own.T), 0]))
    start = np.append(centred * (4 + (y - 4) * 25 / (25 + sigma**2)), [4, np.log(5)])
    return Hard(fun, start, *_mixed(*zip(*rows)), has_mode=not centred)


def crossed(centred, seed=0, sizes=(10, 8), spreads=(1.0, 0.5)):
    """A two-way table: the mean, the effects of rows and of columns, and their log deviations."""
    rng = np.random.default_rng(seed)
    rows, columns = np.indices(sizes).reshape(2, -1)
    design = np.hstack([np.ones((len(rows), 1)), np.eye(sizes[0])[rows], np.eye(sizes[1])[columns]])
    kind = np.repeat([0, 1, 2], [1, *sizes])
    y = design @ (np.array([1, *spreads])[kind] * rng.normal(size=len(kind)))

    def root(h, xp):
        return xp.concatenate([xp.full(1, 3.0), xp.exp(h)])[kind]

    grid = np.linspace(-17, 2.2, 129)
    y += rng.normal(size=len(y))
    return _latent_gaussian(
        y, lambda h, xp: 1.0, design, root, lambda h: -_half_normal(h).sum(), [grid] * 2, centred
    )


def gaussian_process(centred, seed=0, size=15, noise=0.4, jitter=1e-2):
    """A latent curve, then the logs of its amplitude and length scale."""
    rng = np.random.default_rng(seed)
    t = np.linspace(0, 7, size)
    y = np.sin(1.3 * t) + noise * rng.normal(size=size)

    def root(h, xp):
        kernel = xp.exp(-((t[:, None] - t) ** 2) / 2 * xp.exp(-2 * h[1])) + jitter * np.eye(size)
        return xp.exp(h[0]) * xp.linalg.cholesky(kernel)

    grids = np.linspace(-5, 3.5, 86), np.linspace(-3.5, 3.5, 141)

    def log_prior(h):
        return -(h[0] ** 2 + (h[1] / 0.7) ** 2) / 2

    return _latent_gaussian(y, lambda h, xp: noise, np.eye(size), root, log_prior, grids, centred)


def shrinkage(centred, seed=0, rows=30, size=15, spread=0.3):
    """Regression coefficients, then the logs of their deviation and of the noise."""
    rng = np.random.default_rng(seed)
    design = rng.normal(size=(rows, size))
    y = design @ (spread * rng.normal(size=size)) + rng.normal(size=rows)
    return _latent_gaussian(
        y,
        lambda h, xp: xp.exp(h[1]),
        design,
        lambda h, xp: xp.exp(h[0]) * xp.ones(size),
        lambda h: -_half_normal(h).sum(),
        [np.arange(-17, 2, 0.2), np.arange(-1.6 if rows >= 2 * size else -15, 1.6, 0.15)],
        centred,
    )


def vague_prior(centred, seed=0, groups=12, spread=0.6):
    """A mean, its groups' effects, and log tau under BUGS's gamma(0.001, 0.001) precision.

    That prior is flat in log tau up to a wall, and puts the non-centred mode far from the bulk.
    """
    rng = np.random.default_rng(seed)
    y = np.hypot(spread, 0.3) * rng.normal(size=groups)
    return _latent_gaussian(
        y,
        lambda h, xp: 0.3,
        np.column_stack([np.ones(groups), np.eye(groups)]),
        lambda h, xp: xp.concatenate([xp.full(1, 10.0), xp.exp(h) * xp.ones(groups)]),
        lambda h: -0.002 * h[0] - 0.001 * np.e ** (-2 * h[0]),
        [np.linspace(-7, 4, 441)],
        centred,
    )


def funnel(spread):
    def fun(p):
        return (p[0] / spread) ** 2 / 2 + 4.5 * p[0] + jnp.exp(-p[0]) * (p[1:] @ p[1:]) / 2

    deviation = np.append(spread, np.full(9, np.exp(spread**2 / 4)))
    return Hard(fun, np.zeros(10), np.zeros(10), deviation)


def banana(size):
    def fun(p):
        return (p[0] ** 2 / 100 + (p[1] - 0.03 * (p[0] ** 2 - 100)) ** 2 + p[2:] @ p[2:]) / 2

    deviation = np.append([10, np.sqrt(19)], np.ones(size - 2))
    return Hard(fun, np.zeros(size), np.zeros(size), deviation)


def two_modes(size=5, apart=12.0, share=0.7):
    offset = np.full(size, apart / np.sqrt(size))

    def fun(p):
        near, far = np.log(share) - p @ p / 2, np.log1p(-share) - jnp.sum((p - offset) ** 2) / 2
        return -jnp.logaddexp(near, far)

    deviation = np.sqrt(1 + share * (1 - share) * offset**2)
    return Hard(fun, np.full(size, 0.3), (1 - share) * offset, deviation, starts=(offset - 0.5,))


_FORMS = {"non-centred": False, "centred": True}
_MODELS = {
    "logistic": logistic,
    "eight schools": schools,
    "crossed effects": crossed,
    "Gaussian process": gaussian_process,
}
_BUILDERS = {
    **{f"{m}, {f}": partial(_MODELS[m], _FORMS[f]) for m in _MODELS for f in _FORMS},
    **{f"funnel, sd {spread}": partial(funnel, spread) for spread in (1, 3)},
    **{f"banana, {size} parameters": partial(banana, size) for size in (2, 10)},
    "two modes": two_modes,
}
NAMES = tuple(_BUILDERS)


@cache
def load(name):
    return _BUILDERS[name]()
