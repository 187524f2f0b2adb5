"""Profile-likelihood intervals."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from iminuit import Minuit
from numpy.testing import assert_allclose
from scipy import stats

import jaxcov
from bench.models.logistic import logistic_data, numpy_logistic
from tests.helpers import codes, flagged

DATA = logistic_data()
SAMPLE = np.random.default_rng(0).gamma(2, 3, 15)


def _gamma(p):
    return -stats.gamma.logpdf(SAMPLE, p[0], scale=p[1]).sum()


def _minos(fun, start, level, limits=None):
    peer = Minuit(fun, start)
    peer.errordef, peer.tol, peer.strategy = 0.5, 1e-5, 2
    if limits:
        peer.limits = limits
    peer.migrad().minos(cl=level)
    return np.array(peer.values), np.array([[e.lower, e.upper] for e in peer.merrors.values()]).T


@pytest.mark.parametrize("level", [0.6827, 0.95])
@pytest.mark.parametrize(
    ("fun", "start", "bounds"),
    [
        (_gamma, [2.03, 2.26], None),
        (_gamma, [2, 3], [(0.01, None), (0.01, 6)]),
        (lambda b: numpy_logistic(b, DATA[0][:40], DATA[1][:40]), np.zeros(5), None),
    ],
)
def test_profile_agrees_with_minos(fun, start, bounds, level):
    point, offsets = _minos(fun, start, level, bounds)
    result = jaxcov.profile(fun, point, level=level, bounds=bounds)
    assert_allclose([result.lower - point, result.upper - point], offsets, rtol=0.003)


def test_profile_in_closed_form():
    def fun(p):
        return 15 * jnp.log(p["sd"] ** 2) + jnp.sum((SAMPLE - p["mean"]) ** 2) / p["sd"] ** 2

    result = jaxcov.profile(
        fun, {"mean": SAMPLE.mean(), "sd": SAMPLE.std()}, which="mean", errordef=1
    )
    half = SAMPLE.std() * np.sqrt(np.expm1(stats.chi2(1).ppf(0.95) / 15))
    assert result.names == ("mean",)
    assert_allclose(
        [*result.lower, *result.upper], SAMPLE.mean() + np.array([-half, half]), atol=1e-4 * half
    )
    values, deviance = result.curves[0]
    assert_allclose(
        deviance, 15 * np.log1p((values - SAMPLE.mean()) ** 2 / SAMPLE.var()), atol=1e-6
    )


@pytest.mark.parametrize("bounds", [(0, None), None])
@pytest.mark.parametrize("centre", [0.5, -1])
def test_profile_meets_a_bound(bounds, centre):
    point = max(centre, 0)
    result = jaxcov.profile(
        lambda x: (x - centre) ** 2 / 2 + 0 * math.sqrt(x), point, bounds=bounds
    )
    assert (result.lower_status, result.upper_status, codes(result)) == (
        ("bound",),
        ("found",),
        {"at_bound"},
    )
    upper = centre + np.sqrt(stats.chi2(1).ppf(0.95) + (point - centre) ** 2)
    assert_allclose([*result.lower, *result.upper], [0, upper], atol=1e-4)


def test_profile_is_open():
    result = flagged(
        jaxcov.profile, lambda x: (1 - jnp.exp(-x[0])) ** 2 + (x[1] - x[0]) ** 2, [0, 0], which=0
    )
    assert result.upper_status == ("open",) and result.upper[0] == np.inf and "open" in str(result)
    assert_allclose(result.lower, -np.log1p(np.sqrt(stats.chi2(1).ppf(0.95) / 2)), rtol=1e-4)


def test_profile_from_a_point_short_of_the_minimum():
    result = jaxcov.profile(lambda x: jnp.sum(x**2) / 2, [0.5, 7], fixed=1)
    assert codes(result) == {"not_converged"}
    assert_allclose([result.lower, result.upper], [[-1.959964, 7], [1.959964, 7]], rtol=1e-4)
