"""Functions on any scale, at any point and of any kind."""

import jax
import jax.numpy as jnp
import numpy as np
import ordinal
import pytest
from jax.experimental.ode import odeint
from jax.scipy.special import betainc
from numpy.testing import assert_allclose
from scipy import optimize

import jaxcov
from tests.helpers import quietly

VALUE_METHODS = ["adaptive", "standard", "polish", "quick"]


@pytest.mark.parametrize("centre", [0, 1e-300, 1e-17, 2e-5, 1e9, -1e12])
@pytest.mark.parametrize("offset", [0, 1000, -1e12])
def test_any_location_and_constant(centre, offset):
    result = jaxcov.covariance(lambda x: offset + (x - centre) ** 2 / 2, centre, backend="python")
    assert not result.diagnostics
    assert_allclose(result.stderr, 1, rtol=1e-8)


@pytest.mark.parametrize("size", [1e-30, 1e-12, 1e-4, 1e8, 1e25])
def test_function_on_any_scale(size):
    def fun(x):
        return size * (np.sin(x[0]) * np.cos(x[1]) + np.logaddexp(0, x[0]))

    result = jaxcov.hessian(fun, [1.0, 2.0])
    diagonal, mixed = -np.sin(1) * np.cos(2), -np.cos(1) * np.sin(2)
    truth = size * np.array([[diagonal + np.e / (1 + np.e) ** 2, mixed], [mixed, diagonal]])
    assert_allclose(result.hessian, truth, rtol=1e-8)
    assert np.all(np.abs(result.hessian - truth) <= result.error)


@pytest.mark.parametrize(
    ("fun", "point", "truth"),
    [
        (lambda x: np.sin(x[0]) * np.sin(x[1]), [0, 0], [[0, 1], [1, 0]]),
        (lambda x: x[0] * x[1], [1, 2], [[0, 1], [1, 0]]),
        (lambda x: 3 * x[0] + x[1] ** 2, [1, 2], [[0, 0], [0, 2]]),
        (lambda x: x[0] ** 3 + x[0] * np.sin(x[1]), [0, 0], [[0, 1], [1, 0]]),
        (lambda x: 7.0, [1, 0], [[0, 0], [0, 0]]),
        (optimize.rosen, [-1.2, 1], optimize.rosen_hess(np.array([-1.2, 1]))),
    ],
)
def test_hessian_away_from_a_minimum(fun, point, truth):
    result = jaxcov.hessian(fun, point, backend="python")
    assert not result.diagnostics
    assert_allclose(result.hessian, truth, rtol=1e-9, atol=1e-9)


def test_input_changed_in_place():
    def fun(x):
        x -= 1
        return float(np.sum(x**2))

    point = np.ones(2)
    assert_allclose(jaxcov.hessian(fun, point).hessian, 2 * np.eye(2), atol=1e-10)
    assert point.tolist() == [1, 1]


def test_integer_input():
    assert_allclose(jaxcov.hessian(lambda x: (x - 3) ** 2, [3]).hessian, [[2]], rtol=1e-10)


@pytest.mark.parametrize("fun", [ordinal.nll, ordinal.numpy_nll])
def test_raw_covariates(gsoep, fun):
    cases, point, stderr = gsoep
    result = jaxcov.covariance(fun, point, (cases,))
    assert not result.diagnostics
    assert_allclose(result.stderr, stderr, rtol=1e-8)


def _callback_exp(x):
    return jax.pure_callback(np.exp, jax.ShapeDtypeStruct((), x.dtype), x)


@pytest.mark.parametrize(
    ("fun", "point", "truth"),
    [
        (lambda k: odeint(lambda y, t: -k * y, 1.0, jnp.array([0.0, 1.0]))[-1], 1.0, 1 / np.e),
        (lambda a: betainc(a, 1.0, 0.5), 2.0, 0.25 * np.log(2) ** 2),
        (_callback_exp, 0.0, 1.0),
    ],
)
def test_no_second_derivative_in_jax(fun, point, truth):
    assert_allclose(jaxcov.hessian(fun, point).hessian, truth, rtol=1e-5)


def test_a_shape_that_changes_far_from_the_point_is_not_taken_for_the_curvature():
    result = quietly(
        jaxcov.covariance, lambda x: 1e8 + x * x / 2 + 0.01 * (1 - np.exp(-x * x)), 0.0
    )
    assert abs(result.stderr[0] * 1.02**0.5 - 1) <= result.stderr_rel_error[0] < 1e-4
