"""Funnels, ridges and several modes: right within the stated errors, or not ok."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxcov
from jaxcov._posterior import search
from tests import hard_posteriors
from tests.helpers import codes, flagged

_QUICK = "eight schools, centred", "funnel, sd 3", "banana, 2 parameters", "logistic, non-centred"


def _assert_right(case, result):
    assert result.ok and case.overshoot(result) < 5
    assert np.max(case.errors(result.mean, result.stderr)) < 0.03


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if n in _QUICK else pytest.mark.slow) for n in hard_posteriors.NAMES[:-1]],
)
def test_right_and_ok(name):
    case = hard_posteriors.load(name)
    point, options = case.arguments()
    result = jaxcov.posterior(case.fun, point, **options)
    _assert_right(case, result)
    assert result.n_evals <= 150_000


def test_the_evidence_of_a_funnel():
    result = jaxcov.posterior(hard_posteriors.funnel(3).fun, np.append(-40.5, np.zeros(9)))
    error = result.log_evidence - 5 * np.log(2 * np.pi) - np.log(3)
    assert abs(error) < 5 * result.log_evidence_error < 0.02


@pytest.mark.parametrize("bounds", [None, [(0, None)] + [(None, None)] * 4])
def test_a_scale_that_is_not_in_logarithms(bounds):
    def fun(p):  # a half-normal scale, and four normals that have it
        return p[0] ** 2 / 2 + 4 * jnp.log(p[0]) + p[1:] @ p[1:] / (2 * p[0] ** 2)

    scale = stats.halfnorm()
    case = hard_posteriors.Hard(
        fun, None, np.append(scale.mean(), np.zeros(4)), np.append(scale.std(), np.ones(4))
    )
    _assert_right(case, jaxcov.posterior(fun, [1, 0.5, -0.5, 0.3, 0.1], bounds=bounds))


def test_missed_mass_is_found_whatever_pareto_k_says(monkeypatch):
    monkeypatch.setattr(search, "_MOST_LEADERS", 0)
    case = hard_posteriors.load("logistic, non-centred")
    result = flagged(jaxcov.posterior, case.fun, case.arguments()[0])
    assert result.pareto_k < 0.7 and codes(result) == {"unreliable_weights"}
    assert result.diagnostics[0].parameters == ("x[31]",)


@pytest.mark.slow
def test_more_funnels_than_leaders_are_refused():
    def fun(p):
        v, x = p[:5], p[5:].reshape(5, 3)
        return jnp.sum(v**2 / 8 + 1.5 * v + jnp.exp(-v) * jnp.sum(x**2, axis=1) / 2)

    result = flagged(jaxcov.posterior, fun, np.append(np.zeros(5), np.full(15, 0.5)), draws=8192)
    assert {d.code for d in result.diagnostics if d.serious} >= {
        "unreliable_weights",
        "not_converged",
    }


def test_an_improper_funnel_is_refused():
    def fun(p):  # flat in the log of the scale, so the neck holds infinite mass
        return 3 * p[0] + jnp.exp(-2 * p[0]) * (p[1:] @ p[1:]) / 2 + jnp.sum((p[1:] - 1) ** 2) / 2

    assert "unreliable_weights" in codes(flagged(jaxcov.posterior, fun, [0, 0.5, 0.5, 0.5]))


def test_a_start_that_is_no_mode_is_reported():
    result = jaxcov.posterior(lambda x: x @ x / 2, [2.0, 0.0])
    assert result.ok and codes(result) == {"not_converged"} and "not a mode" in str(result)
    assert_allclose([result.mean, result.stderr], [[0, 0], [1, 1]], atol=2e-3)


def test_the_look_costs_little_on_a_gaussian():
    result = jaxcov.posterior(lambda x: x @ x / 2, np.zeros(40))
    assert result.n_evals - result.covariance.n_evals < 1.1 * (2**15 + 2**11)


@pytest.mark.parametrize("seed", range(4))
def test_exponential_tails_get_a_clear_verdict(seed):
    result = jaxcov.posterior(
        lambda x: jnp.sum(2 * jnp.logaddexp(0, x) - x), np.zeros(6), seed=seed
    )
    assert result.pareto_k < 0.6
    assert_allclose(result.stderr, stats.logistic.std(), rtol=0.02)
