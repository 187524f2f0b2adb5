"""Awkward functions whose standard errors are known: edges, kinks, tables, noise, bad scaling."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from bench import DATA
from bench.models import nist
from bench.models.logistic import logistic_data, logistic_fit, numpy_logistic
from bench.models.reference import stderr_of


class Hard(NamedTuple):
    """`stderr` is NaN for a parameter that has none."""

    fun: Callable[[np.ndarray], Any]
    point: np.ndarray
    stderr: np.ndarray


def cases(seeds: range, real: bool = False) -> list[Hard]:
    found = [case for seed in seeds for case in _made(np.random.default_rng(seed))]
    if real and DATA.is_dir():
        found += [Hard(*nist.load(DATA / "nist", name)) for name in nist.MODELS]
    return found


def _made(rng: np.random.Generator) -> Iterator[Hard]:
    design, y = logistic_data(seed=rng.integers(1000), cases=300, size=5)
    point, hessian = logistic_fit(design, y)
    stderr, zero = stderr_of(hessian), np.zeros(1)

    def smooth(x: np.ndarray) -> float:
        return numpy_logistic(x, design, y)

    near, noise = 10 ** rng.uniform(-3, 0) * stderr[0], 10 ** rng.uniform(-10, -6)
    for variant in (
        lambda x: smooth(x) if x[0] > point[0] - near else math.nan,
        lambda x: smooth(x) if x[0] + x[1] < point[0] + point[1] + near else 1e10,
        lambda x: smooth(x) + 0.1 * max(x[0] - point[0] - near, 0) / stderr[0],
        lambda x: smooth(x) + max(x[0] - point[0] - near, 0) ** 2 / stderr[0] ** 2,
        lambda x: smooth(x) + noise * math.sin(1e8 * x.sum()),
        lambda x: smooth(x) + 1e9,
        lambda x: np.float32(smooth(x)),
        lambda x: round(smooth(x), 6),
    ):
        yield Hard(variant, point, stderr)

    mixing = np.eye(5)  # as an uncentred covariate does
    mixing[0, 1] = 10 ** rng.uniform(2, 5)
    back = np.linalg.inv(mixing)
    cov = back @ np.linalg.inv(hessian) @ back.T
    yield Hard(lambda x: smooth(mixing @ x), back @ point, np.sqrt(np.diag(cov)))

    sample = rng.laplace(size=41)
    scale = np.abs(sample - np.median(sample)).mean()
    yield Hard(
        lambda p: 41 * np.log(p[1]) + np.abs(sample - p[0]).sum() / p[1],
        np.array([np.median(sample), scale]),
        np.array([np.nan, scale / math.sqrt(41)]),
    )

    knots = np.linspace(-6, 6, rng.integers(61, 402)) + rng.uniform(0, 0.02)
    least = knots[np.abs(knots).argmin()]
    yield Hard(lambda x: np.interp(x[0], knots, knots**2 / 2), zero + least, zero + 1)

    rate = 10 ** rng.uniform(-9, 0)  # one event, so the edge is one standard error away
    yield Hard(lambda x: x[0] / rate - np.log(x[0]), zero + rate, zero + rate)
