"""A formula that is 0/0 at the minimum, where the function itself is smooth."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov
from bench.models.reference import stderr_of
from tests.helpers import assert_within_bound, codes, flagged

TIMES = np.array([0.25, 0.5, 1, 2, 3, 4, 6, 8, 12, 24])


def concentration(ka, ke, volume, t=TIMES, exp=np.exp):
    return 100 * ka * (exp(-ke * t) - exp(-ka * t)) / (volume * (ka - ke))


def observe(point, seed):
    return concentration(*point) + np.random.default_rng(seed).normal(0, 0.15, 10)


def nll(p, y, link):
    return np.sum((concentration(*(np.exp(p) if link else p)) - y) ** 2) / 0.045


def true_stderr(point, y, link):
    def exact(*p):
        p = [mpmath.exp(each) if link else each for each in p]
        fitted = (concentration(*p, mpmath.mpf(t), mpmath.exp) for t in TIMES)
        return sum((a - b) ** 2 for a, b in zip(fitted, y)) / 0.045

    with mpmath.workdps(60):
        x, unit = [mpmath.mpf(each) for each in point], np.eye(3, dtype=int)
        x[0] += mpmath.mpf("1e-25")
        rows = [[mpmath.diff(exact, x, tuple(a + b), h=1e-10) for a in unit] for b in unit]
    return stderr_of(np.array(rows, dtype=float))


@pytest.mark.parametrize(
    ("start", "seed", "link"), [([0.3, 0.27, 10], 16, True), ([0.35, 0.25, 10], 7, False)]
)
def test_a_minimum_at_equal_rates(start, seed, link):
    y = observe(start, seed)
    result = jaxcov.fit(nll, np.log(start) if link else start, (y, link))
    truth = true_stderr(result.params, y, link)
    assert result.ok and abs(result.params[0] - result.params[1]) < 1e-4
    assert_within_bound(result, truth)
    assert_allclose(result.stderr, truth, rtol=1e-5)


def test_however_near_the_rates_are_in_a_batch():
    y = observe([0.3, 0.27, 10], 16)
    points = np.tile([-1.20703137, -1.20703137, 2.21950398], (4, 1))
    points[:, 0] += [1e-13, 1e-10, 1e-7, 1e-4]
    batch = jaxcov.covariance_batch(nll, points, (y, True), in_axes=None)
    assert batch.ok.all()
    assert_allclose(batch.stderr, [true_stderr(point, y, True) for point in points], rtol=1e-5)


def test_a_transformation_whose_power_is_almost_zero():
    logs = np.linspace(-1, 1, 9)

    def fun(p):
        return np.sum(((np.exp(p[0] * logs) - 1) / p[0] - logs - p[1]) ** 2) / 0.02

    design = np.column_stack([logs**2 / 2, -np.ones(9)]) / 0.1
    result = jaxcov.covariance(fun, [1e-13, 0.0])
    assert result.ok
    assert_allclose(result.stderr, stderr_of(design.T @ design), rtol=1e-6)


@pytest.mark.parametrize("rough", [lambda x: np.sqrt(abs(x)), lambda x: 1.0 * (x > 0)])
def test_a_cusp_or_a_jump_is_not_smoothed_over(rough):
    result = flagged(jaxcov.covariance, lambda p: float((p - 1) ** 2 + rough(p - 1)), 1.0)
    assert "nonsmooth" in codes(result)
