"""Seeded random problems that are one JAX function of different data, so that they form a batch.

With z = A (x - point), the function is offset + the sum of shape(z / r) r^2, whose Hessian is
A'A. Two thirds are plain. Each of the others has one fault, which acts along z[0].
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

# After these a covariance is right only if it is within its bound.
HARMLESS = ("noise", "ill-conditioned", "large offset", "kink nearby", "bend nearby", "jump nearby")
# After these there is no covariance to report.
FATAL = ("kink", "bend", "edge", "slope", "flat", "downward", "ridge", "separation")


class Data(NamedTuple):
    point: np.ndarray
    design: np.ndarray
    frequency: np.ndarray
    shape: int
    radius: float
    offset: float
    weight: float = 1.0  # of the term in z[0]
    noise: float = 0.0
    where: float = 0.0  # the z[0] of any kink, bend or jump
    kink: float = 0.0
    bend: float = 0.0
    jump: float = 0.0
    slope: float = 0.0
    edge: float = -np.inf
    ridge: float = 0.0
    off_ridge: float = 0.0
    separation: float = 0.0


def nll(x, data):
    move = x - data.point
    z = data.design @ move
    first, is_first = z[0], np.arange(len(z)) == 0
    z = z + (np.arange(len(z)) == 1) * (data.ridge * first**2 + data.off_ridge)
    u = jnp.where(is_first & (data.weight == 0), 0, z / data.radius)
    # Each has value and slope 0 and curvature 1 at 0.
    shapes = [
        u**2 / 2,
        jnp.expm1(u) - u,
        4 * (jnp.logaddexp(0, u) - np.log(2) - u / 2),
        jnp.log1p(u**2) / 2,
        u - jnp.log1p(u),
        u**2 / 2 + u**3 / 3 + u**4,
    ]
    terms = jnp.select([data.shape == i for i in range(len(shapes))], shapes) * data.radius**2
    beyond = jnp.maximum(first - data.where, 0)
    value = (
        jnp.sum(terms * jnp.where(is_first, data.weight, 1))
        + data.noise * jnp.sin(data.frequency @ move + 1)
        + data.kink * beyond
        + data.bend * beyond**2 / 2
        + data.jump * (beyond > 0)
        + data.slope * first
        + jnp.where(data.separation > 0, data.separation * jnp.exp(-first), 0)
    )
    return jnp.where(first < data.edge, jnp.nan, data.offset + value)


def _random_problem(seed, size):
    rng = np.random.default_rng([size, seed])

    def between(low, high):
        return float(np.exp(rng.uniform(np.log(low), np.log(high))))

    kind = "plain" if rng.random() < 2 / 3 else rng.choice(HARMLESS + FATAL)
    condition = between(1e7, 1e13) if kind == "ill-conditioned" else between(1, 1e6)
    left, right = (np.linalg.qr(rng.normal(size=(size, size)))[0] for _ in range(2))
    spectrum = np.geomspace(1, condition**-0.5, size)
    scales = 10 ** rng.uniform(-6, 6, size) if rng.random() < 0.6 else np.ones(size)
    data = Data(
        point=scales * rng.normal(size=size) * rng.choice([0, 1, 100]),
        design=left * spectrum @ right / scales,
        frequency=rng.uniform(1e7, 1e8, size) / scales,
        shape=rng.integers(6),
        radius=between(1, 100),
        offset=rng.choice([0, 1, 1e3, 1e5]),
    )
    near = between(1e-3, 0.5)
    kink = between(1e-4, 1)
    faults = {
        "noise": {"noise": between(1e-11, 1e-2)},
        "large offset": {"offset": between(1e7, 1e13)},
        "kink nearby": {"kink": kink, "where": near},
        "bend nearby": {"bend": between(0.02, 3), "where": near},
        "jump nearby": {"jump": between(1e-8, 1), "where": near},
        "kink": {"kink": kink, "slope": -kink * rng.random()},
        "bend": {"bend": between(0.03, 3)},
        "edge": {"edge": -rng.choice([0, 1e-9, 1e-4]), "slope": rng.choice([0, 0.05, 1])},
        "slope": {"slope": between(0.35, 10)},
        "flat": {"weight": 0.0},
        "downward": {"weight": -between(1e-6, 1)},
        "ridge": {"weight": 0.0, "ridge": between(1e-3, 1), "off_ridge": between(1e-12, 1e-2)},
        "separation": {"weight": 0.0, "separation": between(1e-12, 1e-2)},
    }
    stderr = scales * np.linalg.norm(right.T / spectrum, axis=1)
    return data._replace(**faults.get(kind, {})), str(kind), stderr


def random_problems(seeds, size):
    """The stacked data of problems with `size` parameters, their kinds, and their true errors."""
    data, kinds, stderr = zip(*(_random_problem(seed, size) for seed in seeds))
    return Data(*map(np.stack, zip(*data))), np.array(kinds), np.array(stderr)
