"""Kinks and jumps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxcov
from tests.helpers import codes, diagnostic, flagged


@pytest.mark.parametrize("size", [1e-7, 1e-4, -1e-3])
@pytest.mark.parametrize("where", [1, 1 - 1e-6, 0.99, 0.7])
def test_small_jump(size, where):
    result = jaxcov.covariance(lambda x: (x - 1) ** 2 / 2 + size * (x < where), 1.0)
    assert abs(result.stderr[0] - 1) <= 3 * result.stderr_rel_error[0] < 1e-3


@pytest.mark.parametrize(
    "rough",
    [
        lambda x: abs(x),
        lambda x: x * x / 2 + abs(x),
        lambda x: 100 + x * x / 2 + 0.01 * abs(x),
        lambda x: x * x / 2 + max(x, 0),
        lambda x: x * x * (1 if x > 0 else 3),
        lambda x: abs(x) ** 1.5,
        lambda x: x * x / 2 + 5 * (x < 0),
    ],
)
def test_kink(rough):
    result = flagged(jaxcov.covariance, lambda p: rough(p[0]) + p[1] ** 2, [0, 0], backend="python")
    assert diagnostic(result, "nonsmooth").parameters == ("x[0]",)
    assert_allclose(result.stderr[1], 0.5**0.5, rtol=1e-8)


def test_median_regression_is_not_reported_as_ok():
    y = np.random.default_rng(1).laplace(size=501)
    result = flagged(jaxcov.covariance, lambda m: np.abs(y - m).sum(), np.median(y))
    assert "nonsmooth" in codes(result)


def test_kinks_near_the_point_are_avoided():
    from scipy.special import huber

    y = np.random.default_rng(2).standard_t(3, size=200)
    point = optimize.brentq(lambda m: np.clip(y - m, -1, 1).sum(), -1, 1, xtol=1e-14)
    result = jaxcov.covariance(lambda m: huber(1, y - m).sum(), point)
    assert_allclose(result.hessian, np.sum(np.abs(y - point) < 1), rtol=1e-7)
