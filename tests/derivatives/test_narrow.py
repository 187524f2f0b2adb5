"""Loose tolerances: few evaluations, and the same care."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxcov
from bench.models import families
from bench.models.logistic import logistic, logistic_data, logistic_fit, numpy_logistic
from bench.models.reference import stderr_of
from tests.helpers import assert_within_bound, codes, quietly

LOOSE = pytest.mark.parametrize("rtol", [1e-3, 1e-6])


def _errors(result, truth):
    return np.abs(result.stderr / truth - 1)


def _hesse_calls(point, data):
    minuit = pytest.importorskip("iminuit").Minuit(lambda b: numpy_logistic(b, *data), point)
    minuit.errordef = 0.5
    return minuit.hesse().nfcn


@LOOSE
@pytest.mark.parametrize("size", [15, 40])
def test_a_dense_model_costs_what_the_peers_do(size, rtol):
    data = logistic_data(seed=size, cases=1000, size=size)
    point, hessian = logistic_fit(*data)
    result = jaxcov.covariance(numpy_logistic, point, data, rtol=rtol, backend="python")
    statsmodels = 2 * size * (size + 1)
    assert result.n_evals <= (1.2 * _hesse_calls(point, data) if rtol == 1e-3 else statsmodels)
    assert not result.diagnostics
    assert_within_bound(result, stderr_of(hessian))


@LOOSE
@pytest.mark.parametrize("correlation", [0.9, 0.999, 1 - 1e-7])
def test_correlated_parameters_are_measured_again(correlation, rtol):
    design, y = logistic_data(cases=1000, size=12)
    design[:, 2] = correlation * design[:, 1] + np.sqrt(1 - correlation**2) * design[:, 2]
    point, hessian = logistic_fit(design, y)
    result = jaxcov.covariance(numpy_logistic, point, (design, y), rtol=rtol, backend="python")
    assert not result.diagnostics
    assert_within_bound(result, stderr_of(hessian), reference_error=1e-8)


@LOOSE
@pytest.mark.slow
def test_the_bound_holds_on_the_random_family(rtol):
    ratios = []
    for case in map(families.random_case, range(2000, 2100)):
        result = quietly(jaxcov.covariance, case.fun, case.point, backend="python", rtol=rtol)
        assert codes(result) <= {"inaccurate", "lopsided", "noisy"}, case.label
        ratios.extend(_errors(result, case.stderr) / result.stderr_rel_error)
    assert np.mean(np.array(ratios) <= 1) >= 0.99 and max(ratios) < 5


@LOOSE
@given(st.integers(2, 20), st.floats(-3, 3), st.floats(-0.9, 0.9))
def test_a_product_that_no_axis_shows(rtol, size, strength, correlation):
    hessian = np.eye(size)
    hessian[0, 1] = hessian[1, 0] = correlation

    def fun(x):
        return (
            300 + x @ hessian @ x / 2 + strength * x[0] ** 2 * x[1] + (strength * x[0] * x[1]) ** 2
        )

    result = jaxcov.covariance(fun, np.zeros(size), backend="python", rtol=rtol)
    assert codes(result) <= ({"lopsided"} if strength else set())  # the cubic term makes it so
    # The two coupled errors are one error in effect, so they may pass their bounds together.
    assert np.all(_errors(result, stderr_of(hessian)) <= 2 * result.stderr_rel_error)


@LOOSE
@pytest.mark.parametrize(
    ("term", "code"),
    [
        (lambda a, b: a * a + b * b + 1e-3 * abs(a), "nonsmooth"),
        (lambda a, b: a * a * (1 if a > 0 else 3) + b * b, "nonsmooth"),
        (lambda a, b: a * a + b * b + abs(a - b), "nonsmooth"),
        (lambda a, b: a * a + b * b + 1e-6 * math.sin(1e7 * a + 1), "noisy"),
        (lambda a, b: a * a + b * b + 1e-9 * math.sin(1e7 * (a + b) + 1), "noisy"),
        (lambda a, b: (a + 1) ** 2 + b * b + 0 * math.sqrt(a), "at_bound"),
        (lambda a, b: (a + 1) ** 2 + b * b if a >= 0 else 1e10, "at_bound"),
        (lambda a, b: (a + b) ** 2, "singular"),
        (lambda a, b: ((a + 2) * (b + 3) - 6 + 1e-6) ** 2, "singular"),
        (lambda a, b: a * a - b * b, "not_minimum"),
        (lambda a, b: (a - 0.5) ** 2 + b * b, "not_converged"),
        (lambda a, b: np.logaddexp(0, -a - 15) + b * b, "not_converged"),
    ],
)
def test_faults_are_still_caught(term, code, rtol):
    def fun(x):
        return 40 + term(*x[:2]) + np.cosh(x[2])

    result = quietly(jaxcov.covariance, fun, np.zeros(3), backend="python", rtol=rtol)
    assert codes(result) - {"inaccurate"} == {code}
    assert_within_bound(result, [np.nan, np.nan, 1])
    assert result.stderr_rel_error[2] < 5e-3


@LOOSE
def test_the_elements_of_a_hessian_are_within_their_bounds(rtol):
    data = logistic_data(cases=500, size=8)
    point, hessian = logistic_fit(*data)
    result = jaxcov.hessian(numpy_logistic, point, data, rtol=rtol, backend="python")
    assert not result.diagnostics and result.n_evals < 180
    assert np.all(np.abs(result.hessian - hessian) <= result.error)


@LOOSE
def test_a_batch(rtol):
    data = [logistic_data(seed) for seed in range(4)]
    points, hessians = zip(*(logistic_fit(*each) for each in data))
    args = tuple(map(np.stack, zip(*data)))
    result = jaxcov.covariance_batch(logistic, np.stack(points), args, rtol=rtol)
    assert result.ok.all() and result.n_evals.max() < 120
    assert_within_bound(result, np.array(list(map(stderr_of, hessians))))


def test_a_narrow_miss_is_corrected_without_a_second_matrix():
    design, y = logistic_data(cases=1000, size=15)
    design[:, 1] += 6  # an uncentred covariate, which the intercept must follow
    point, hessian = logistic_fit(design, y)
    result = jaxcov.covariance(numpy_logistic, point, (design, y), rtol=5e-7, backend="python")
    assert not result.diagnostics and result.n_evals < 480
    assert_within_bound(result, stderr_of(hessian))


def test_a_parameter_too_far_from_zero_for_a_narrow_step():
    point = np.array([1e11, 0.0, 0.0])

    def fun(x):
        d = x - point
        return np.cosh(d).sum() + d[0] * d[1] / 2 - 3

    result = jaxcov.covariance(fun, point, backend="python", rtol=1e-3)
    assert result.ok
    assert_within_bound(result, [2 / np.sqrt(3), 2 / np.sqrt(3), 1])
