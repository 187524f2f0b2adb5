"""Derived quantities, intervals and samples."""

import math

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcov
from bench.models.logistic import logistic, logistic_data, logistic_fit
from tests.helpers import codes, flagged

DATA = logistic_data()
POINT, HESSIAN = logistic_fit(*DATA)
COV = np.linalg.inv(HESSIAN)


@pytest.fixture(scope="module")
def fitted():
    return jaxcov.covariance(logistic, POINT, DATA)


@pytest.mark.parametrize("exp", [jnp.exp, math.exp])
def test_delta_method(fitted, exp):
    result = fitted.propagate(
        lambda b, k: {"odds": exp(b[1]), "both": [k * b[0] * b[2], b[3]]}, (2.0,)
    )
    jacobian = np.zeros((3, 5))
    jacobian[0, [0, 2]], jacobian[1, 3], jacobian[2, 1] = 2 * POINT[[2, 0]], 1, np.exp(POINT[1])
    assert result.names == ("both[0]", "both[1]", "odds")
    assert_allclose(result.cov, jacobian @ COV @ jacobian.T, rtol=1e-7)
    assert_allclose(result.unflatten(result.value)["odds"], np.exp(POINT[1]))
    assert_allclose(
        result.propagate(lambda d: jnp.log(d["odds"])).stderr, COV[1, 1] ** 0.5, rtol=1e-8
    )


def test_simulation(fitted):
    result = fitted.propagate(
        lambda b: jnp.exp(5 * b[1]), method="simulation", draws=200_000, names="odds"
    )
    truth = stats.lognorm(5 * COV[1, 1] ** 0.5, scale=np.exp(5 * POINT[1]))
    assert_allclose([*result.value, *result.stderr], [truth.mean(), truth.std()], rtol=0.015)
    assert_allclose(np.ravel(result.interval(0.9)), truth.interval(0.9), rtol=0.01)


def test_propagate_near_the_edge_of_gs_domain():
    result = jaxcov.covariance(lambda x: (x - 0.01) ** 2 / 2, 0.01)
    assert_allclose(result.propagate(math.log).stderr, 100, rtol=1e-8)
    assert codes(flagged(result.propagate, math.log, method="simulation")) == {"at_bound"}


def test_the_delta_method_says_when_it_fails():
    result = jaxcov.covariance(lambda x: x**2 / 2, 0.0)
    assert codes(flagged(result.propagate, lambda x: x**2)) == {"inaccurate"}
    assert result.propagate(lambda x: 3.0).stderr == 0


def test_propagate_in_a_singular_model_with_a_fixed_parameter():
    result = flagged(
        jaxcov.covariance, lambda x: (x[0] + 2 * x[1]) ** 2 / 2 + x[2] ** 2, [0, 0, 3], fixed=2
    )
    assert_allclose(
        result.propagate(lambda x: x[2] * jnp.exp(x[0] + 2 * x[1])).stderr, 3, rtol=1e-8
    )
    both = flagged(result.propagate, lambda x: [x[0] + 2 * x[1], x[0]], method="simulation")
    assert_allclose(both.stderr, [1, np.inf], rtol=0.02)


def test_propagate_passes_on_doubts():
    assert codes(flagged(flagged(jaxcov.covariance, lambda x: x**2, 1.0).propagate, jnp.exp)) == {
        "not_converged"
    }


def test_interval_and_sample(fitted):
    lower, upper = fitted.interval(0.9)
    assert_allclose([lower, upper], stats.norm(POINT, np.sqrt(np.diag(COV))).interval(0.9))
    assert_allclose(np.cov(fitted.sample(200_000).T), COV, atol=0.01 * COV.max())
    with pytest.raises(ValueError, match="level"):
        fitted.interval(95)


def _ratio_model(p):
    return ((p[0] + 1) * 3) ** 2 / 2 + ((p[1] - 2) * 5) ** 2 / 2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("measure", [jaxcov.covariance, jaxcov.posterior])
def test_a_ratio_has_quantiles_and_no_variance(measure, seed):
    source = measure(_ratio_model, [-1.0, 2.0])
    found = flagged(
        source.propagate, lambda p: [-p[1] / p[0], p[1]], method="simulation", seed=seed
    )
    assert codes(found) == {"heavy_tail"} and np.isnan(found.stderr[0])
    # The denominator is nearly always negative, so the ratio is below t if p1 + t p0 is negative.
    points = np.array([found.value[0], *np.array(found.interval(0.9))[:, 0]])
    assert_allclose(
        stats.norm.cdf((points - 2) / np.hypot(points / 3, 0.2)), [0.5, 0.05, 0.95], atol=0.01
    )
    assert_allclose(found.select(1).stderr, 0.2, 0.03)
    assert codes(flagged(found.propagate, lambda q: q[0], method="delta")) == {"heavy_tail"}
    assert found.propagate(lambda q: jnp.arctan(q[0])).ok


def test_skewed_and_rare_quantities_keep_their_variance():
    source = jaxcov.covariance(lambda x: x**2 / 2, 0.0)
    found = source.propagate(
        lambda x: [jnp.exp(x / 2), x**2, x > 3, jnp.maximum(x - 1, 0), 1.0], method="simulation"
    )
    rare = stats.norm.sf(3) ** 0.5
    assert_allclose(
        found.stderr[[0, 1, 2, 4]], [stats.lognorm(0.5).std(), 2**0.5, rare, 0], 0.3, 1e-9
    )
