"""Differences beside a bound or the edge of the domain."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov
from bench.models.reference import stderr_of
from tests.helpers import codes, diagnostic, flagged

VALUE_METHODS = ["adaptive", "standard", "polish", "quick"]


@pytest.mark.parametrize("log", [jnp.log, np.log, math.log])
@pytest.mark.parametrize(("k", "n"), [(1, 10**6), (95, 100), (10**9 - 2, 10**9), (1, 3)])
def test_domain_edge_without_bounds(log, k, n):
    p = k / n
    result = jaxcov.covariance(lambda p: -k * log(p) - (n - k) * log(1 - p), p)
    assert_allclose(result.stderr, math.sqrt(p * (1 - p) / n), rtol=1e-6 if n < 1e9 else 1e-5)
    assert "at_bound" not in codes(result)


@pytest.mark.parametrize("method", [*VALUE_METHODS, "gradient", "autodiff"])
@pytest.mark.parametrize("side", [1, -1])
def test_active_bound(method, side):
    bounds = [(0, None) if side > 0 else (None, 0)]
    result = flagged(
        jaxcov.covariance, lambda x: (x + side) ** 2 / 2, [0.0], bounds=bounds, method=method
    )
    assert codes(result) == {"at_bound"}
    assert_allclose(result.hessian, 1, rtol=1e-8)


@pytest.mark.parametrize("method", VALUE_METHODS)
@pytest.mark.parametrize("gap", [0, 1e-12, 1e-8, 1e-4])
def test_bounds_are_never_crossed_in_a_corner(method, gap):
    matrix = np.array([[2, 0.9, 0.5], [0.9, 1, 0.3], [0.5, 0.3, 3]])
    point = np.array([gap, 1 - gap, 0.5])

    def fun(x):
        assert x[0] >= 0 and x[1] <= 1
        d = x - point
        return d @ matrix @ d / 2 + np.sum(np.expm1(d) - d) + d[0] - d[1]

    bounds = [(0, None), (None, 1), (None, None)]
    result = flagged(jaxcov.covariance, fun, point, bounds=bounds, backend="python", method=method)
    assert codes(result) == {"at_bound"}
    assert diagnostic(result, "at_bound").parameters == ("x[0]", "x[1]")
    assert_allclose(result.stderr, stderr_of(matrix + np.eye(3)), rtol=1e-7)


def test_jax_function_is_never_called_outside_its_bounds():
    seen = []

    def fun(x):
        jax.debug.callback(lambda value: seen.append(float(value)), x)
        return (x + 1) ** 2 / 2

    flagged(jaxcov.covariance, fun, 0.0, bounds=(0, None))
    assert min(seen) == 0


@pytest.mark.parametrize("gap", [1e-4, 1e-2, 0.5])
def test_a_nearby_bound_that_is_not_active_costs_little(gap):
    result = jaxcov.covariance(lambda x: 500 + np.exp(x) - x, 0.0, bounds=(-gap, None))
    assert codes(result) <= {"lopsided"}
    assert_allclose(result.stderr, 1, rtol=1e-7)


def test_narrow_bounds_on_both_sides():
    result = jaxcov.covariance(lambda x: np.cosh(x), 0.0, bounds=(-0.01, 0.02))
    assert_allclose(result.stderr, 1, rtol=1e-8)


def test_ill_conditioned_at_a_bound():
    design = np.vander(np.linspace(10, 11, 30), 4)
    point = np.array([0.0, 1, 2, 3])

    def fun(x):
        return np.sum((design @ (x - point)) ** 2) / 2 + x[0]

    result = flagged(jaxcov.covariance, fun, point, bounds={"x[0]": (0, None)}, backend="python")
    assert codes(result) == {"at_bound"}
    assert_allclose(result.stderr, np.linalg.norm(np.linalg.pinv(design), axis=1), rtol=1e-6)


def test_edge_of_the_domain_is_an_active_bound():
    result = flagged(jaxcov.covariance, lambda x: (x + 1) ** 2 / 2 + 0 * math.sqrt(x), 0.0)
    assert codes(result) == {"at_bound"}
    assert_allclose(result.stderr, 1, rtol=1e-8)


def test_oblique_edge():
    counts = np.array([500, 499, 1])
    p = counts[:2] / 1000
    result = jaxcov.covariance(lambda p: -counts @ np.log([*p, 1 - p.sum()]), p)
    assert_allclose(result.cov, (np.diag(p) - np.outer(p, p)) / 1000, rtol=1e-7)


@pytest.mark.parametrize("penalty", [1e10, np.inf, 1e300])
def test_penalty_value_outside_the_domain(penalty):
    result = jaxcov.covariance(lambda x: x - np.log(x) if x > 0 else penalty, 1.0)
    assert_allclose(result.stderr, 1, rtol=1e-8)


def test_other_exceptions_propagate():
    def fun(x):
        if x > 0.1:
            raise KeyError("a fault of the user's")
        return x * x

    with pytest.raises(KeyError, match="a fault"):
        jaxcov.covariance(fun, 0.0)
