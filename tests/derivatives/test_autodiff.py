"""The autodiff and gradient methods, and the comparison of all methods."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.ode import odeint
from jax.scipy.special import betainc, betaln, i0
from numpy.testing import assert_allclose

import jaxcov
from bench.models.logistic import logistic_data, logistic_fit, numpy_logistic
from bench.models.reference import exact_hessian, stderr_of
from tests.helpers import codes, diagnostic, flagged

DATA = logistic_data()
POINT, HESSIAN = logistic_fit(*DATA)


def _score(beta, design, y):
    return design.T @ (1 / (1 + np.exp(-design @ beta)) - y)


def _beta_ratio(p):
    u, v = jnp.exp(p)
    return betaln(u, v) - betaln(u + 1, v)


@jax.custom_jvp
def _wrong_rule(x):
    return x**2


_wrong_rule.defjvp(lambda x, t: (x[0] ** 2, 2.002 * x[0] * t[0]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("fun", "point", "truth"),
    [
        (lambda x: jnp.where(x > 1, jnp.sqrt(x - 1), x**2), 0.0, [[2]]),
        (lambda x: jnp.linalg.norm(x) ** 2, np.zeros(3), 2 * np.eye(3)),
        (lambda t: i0(2 * t - 1), 0.5, [[2]]),
        (_beta_ratio, np.zeros(2), [[0.25, -0.25], [-0.25, 0.25]]),
        (lambda x: x[1:] @ x[1:] + _wrong_rule(x[0]), np.zeros(30), 2 * np.eye(30)),
    ],
)
@pytest.mark.parametrize("method", ["autodiff", "gradient"])
def test_function_values_overrule_wrong_derivatives(fun, point, truth, method):
    result = jaxcov.hessian(fun, point, method=method)
    assert result.ok
    assert_allclose(result.hessian, truth, atol=1e-8)
    if method == "autodiff":  # some of these faults come and go with the version of JAX
        wrong = not np.allclose(exact_hessian(fun, point), truth)
        assert (codes(result), result.method) == (
            ({"autodiff_mismatch"}, "adaptive") if wrong else (set(), method)
        )


def _loop_exp(x):
    return jax.lax.while_loop(
        lambda s: s[0] < 30, lambda s: (s[0] + 1, s[1] * x / (s[0] + 1), s[2] + s[1]), (0, 1.0, 0.0)
    )[2]


@jax.custom_vjp
def _reverse_only_exp(x):
    return jnp.exp(x)


_reverse_only_exp.defvjp(
    lambda x: (_reverse_only_exp(x), _reverse_only_exp(x)), lambda y, g: (g * y,)
)


@pytest.mark.parametrize("fun", [_loop_exp, _reverse_only_exp])
@pytest.mark.parametrize("method", ["autodiff", "gradient"])
def test_whichever_mode_the_function_allows(fun, method):
    result = jaxcov.hessian(fun, 0.5, method=method)
    assert (result.method, result.diagnostics) == (method, ())
    assert_allclose(result.hessian, math.exp(0.5), rtol=1e-10)


@pytest.mark.slow
def test_autodiff_through_an_ode_solver():
    def fun(k):
        return odeint(lambda y, t, k: -k * y, 1.0, jnp.array([0.0, 1.0]), k)[-1]

    assert_allclose(jaxcov.hessian(fun, 1.0, method="autodiff").hessian, 1 / np.e, rtol=1e-5)


@pytest.mark.parametrize("fun", [lambda a: betainc(a, 1.0, 0.5), lambda a: math.exp(a)])
@pytest.mark.parametrize("method", ["autodiff", "gradient"])
def test_no_mode_works(fun, method):
    with pytest.raises(ValueError, match="'adaptive'"):
        jaxcov.hessian(fun, 2.0, method=method)


def test_autodiff_in_blocks():
    def fun(points):
        return jnp.sum((points[:, None] - points[None]) ** 2) / 4

    count = 60
    points = np.random.default_rng(0).normal(size=(count, 3))
    result = jaxcov.hessian(fun, points, method="autodiff", max_memory=10**7)
    assert (result.method, result.diagnostics) == ("autodiff", ())
    assert_allclose(result.hessian, np.kron(count * np.eye(count) - 1, np.eye(3)), atol=1e-11)


@pytest.mark.parametrize("fixed", [None, [2]])
def test_the_users_gradient(fixed):
    calls = []

    def grad(beta, *data):
        calls.append(1)
        return _score(beta, *data)

    result = jaxcov.covariance(
        numpy_logistic, POINT, DATA, method="gradient", grad=grad, fixed=fixed
    )
    free = np.flatnonzero(result.stderr)
    error = np.abs(result.stderr[free] / stderr_of(HESSIAN[np.ix_(free, free)]) - 1)
    assert result.method == "gradient" and 5 < len(calls) < 20 * 5
    assert np.all(error <= result.stderr_rel_error[free]) and error.max() < 1e-11


def test_the_users_gradient_as_a_pytree():
    result = jaxcov.covariance(
        lambda p: math.cosh(p["a"]) + 2 * p["b"] @ p["b"],
        {"a": 0.0, "b": np.zeros(2)},
        method="gradient",
        grad=lambda p: {"b": 4 * p["b"], "a": math.sinh(p["a"])},
    )
    assert result.method == "gradient"
    assert_allclose(result.stderr, [1, 0.5, 0.5], rtol=1e-10)


@pytest.mark.parametrize("factor", [-1, np.array([1, 1, 1.001, 1, 1]), np.nan])
def test_a_wrong_gradient_is_caught(factor):
    result = jaxcov.covariance(
        numpy_logistic, POINT, DATA, method="gradient", grad=lambda *a: factor * _score(*a)
    )
    assert codes(result) == {"autodiff_mismatch"}
    assert_allclose(result.stderr, stderr_of(HESSIAN), rtol=1e-9)


def test_a_gradient_of_the_wrong_size():
    with pytest.raises(TypeError, match="grad must return one value for each of the 5"):
        jaxcov.covariance(numpy_logistic, POINT, DATA, method="gradient", grad=lambda x, *a: x[:2])


@pytest.mark.parametrize("method", ["autodiff", "gradient"])
def test_a_kink_that_derivatives_do_not_show(method):
    result = flagged(
        jaxcov.covariance, lambda x: x @ x + 0.1 * jnp.abs(x[0]), np.zeros(3), method=method
    )
    assert diagnostic(result, "nonsmooth").parameters == ("x[0]",)
    assert_allclose(result.stderr[1:], 0.5**0.5)
