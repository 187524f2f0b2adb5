"""One small fit begins with the plain pass, and the repairs go on from its values."""

from collections import Counter
from itertools import combinations
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import jaxcov
from bench.models.logistic import logistic_data, logistic_fit, numpy_logistic
from bench.models.reference import stderr_of
from tests.helpers import assert_within_bound, codes, quietly

ADAPTIVE = "jaxcov._covariance.methods.adaptive"


def _without_repairs(fun, point, *args):
    with mock.patch(f"{ADAPTIVE}.measure_in_basis", side_effect=AssertionError("repaired")):
        return jaxcov.covariance(fun, point, args, backend="python")


def _repairs_alone(fun, point):
    with mock.patch(f"{ADAPTIVE}.comes_first", return_value=False):
        return quietly(jaxcov.covariance, fun, point, backend="python")


@pytest.mark.parametrize("size", [1, 2, 5, 16])
def test_an_ordinary_fit_needs_no_repair(size):
    data = logistic_data(seed=size, cases=600, size=size)
    point, hessian = logistic_fit(*data)
    result = _without_repairs(numpy_logistic, point, *data)
    assert result.ok and result.stderr_rel_error.max() < 1e-9
    assert_within_bound(result, stderr_of(hessian))
    peer = _repairs_alone(lambda x: numpy_logistic(x, *data), point)
    assert result.n_evals <= 1.1 * peer.n_evals


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-6, 6), st.sampled_from([0, 1e-12, 1, 1e5]))
def test_units_and_offsets_need_no_repair(exponent, offset):
    sample = np.random.default_rng(0).normal(size=300)
    sample = (sample - sample.mean() + offset) * 10**exponent
    point = np.array([sample.mean(), sample.std()])

    def fun(p):
        return np.sum(np.log(p[1] / point[1]) + ((sample - p[0]) / p[1]) ** 2 / 2)

    assert_within_bound(_without_repairs(fun, point), point[1] / np.sqrt([300, 600]), 1e-10)


def test_a_pair_that_does_not_interact_costs_one_call():
    def fun(x, coupling):
        return x @ x / 2 + coupling * np.sum(x) ** 2

    apart, together = (_without_repairs(fun, np.zeros(6), c).n_evals for c in (0, 0.01))
    assert together - apart == 5 * 15


@pytest.mark.parametrize(
    "extra",
    [
        lambda x: 1e-9 * np.sin(1e8 * x[0] + 1),
        lambda x: abs(x[0] - 0.3),
        lambda x: np.cosh(3 * x[0]) - 1,
    ],
    ids=["noise", "kink", "steep"],
)
def test_the_repairs_reuse_the_values_that_were_taken(extra):
    points = []

    def fun(x):
        points.append(x.tobytes())
        return x @ x / 2 + x[0] * x[1] / 3 + extra(x)

    result = quietly(jaxcov.covariance, fun, np.zeros(2), backend="python")
    repeats = len(points) - len(Counter(points))
    points.clear()
    peer = _repairs_alone(fun, np.zeros(2))
    assert repeats <= len(points) - len(Counter(points))
    assert codes(result) == codes(peer)
    assert_array_equal(result.cov, peer.cov)


@pytest.mark.parametrize(("size", "offset"), [(5, 0), (5, 1e7), (18, 0)])
def test_a_kink_between_any_two_parameters_is_flagged(size, offset):
    def fun(x, i, j):
        return offset + x @ x / 2 + abs(x[i] * x[j]) / 2

    for pair in combinations(range(0, size, size // 5), 2):
        assert not quietly(jaxcov.covariance, fun, np.zeros(size), pair, backend="python").ok
