"""Functions with noise far above rounding."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jaxcov
from tests.helpers import codes, flagged
from tests.reference import stderr_of


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: np.float32(1000) + (np.float32(x) - np.float32(1)) ** 2 / 2,
        lambda x: float(np.float32(1000) + (np.float32(x) - np.float32(1)) ** 2 / 2),
        lambda x: 1000 + (jnp.float32(x) - 1) ** 2 / 2,
        lambda x: (np.float32(x) - 1) ** 2 / 2,
        lambda x: np.float32(1e7) + (np.float32(x) - 1) ** 2 / 2,
        lambda x: 10 + jnp.cosh(jnp.float32(x) - 1),
    ],
)
def test_single_precision_inside(fun):
    result = jaxcov.covariance(fun, 1.0)
    assert codes(result) == {"low_precision"}
    assert abs(result.stderr[0] - 1) <= 3 * result.stderr_rel_error[0] < 1e-3


def test_values_rounded_to_few_decimals():
    result = jaxcov.covariance(lambda x: round(float(50.1 + (x - 1) ** 2 / 2), 2), 1.0)
    assert codes(result) == {"noisy"}
    assert abs(result.stderr[0] - 1) <= result.stderr_rel_error[0] < 1e-3


@pytest.mark.parametrize("amplitude", [1e-9, 1e-6, 1e-3, 3e-2])
@pytest.mark.parametrize(("frequency", "point"), [(1e7, 0), (1e4, 0), (1e7, 1e-9), (3e9, 5)])
def test_solver_noise(amplitude, frequency, point):
    result = jaxcov.covariance(
        lambda x: (x - point) ** 2 / 2 + amplitude * np.sin(frequency * x + 1), point
    )
    assert codes(result) == {"noisy"}
    assert abs(result.stderr[0] - 1) <= 2 * result.stderr_rel_error[0] < 5e-3


def test_noise_that_swamps_the_function_is_not_reported_as_ok():
    rng = np.random.default_rng(0)
    result = flagged(jaxcov.covariance, lambda x: np.log1p(x**2) + rng.normal(0, 0.3), 0.0)
    assert codes(result) & {"inaccurate", "singular", "nonsmooth"}


def test_adaptive_ode_solver():
    times = np.linspace(0.2, 3, 15)
    basis = np.exp(-times)[:, None] * np.column_stack([np.ones(15), -2 * times]) / 0.05

    def fun(p):
        path = integrate.solve_ivp(
            lambda t, y: -p[1] * y, (0, 3), [p[0]], t_eval=times, rtol=1e-6, atol=1e-9
        )
        return np.sum((path.y[0] - 2 * np.exp(-times)) ** 2) / (2 * 0.05**2)

    assert_allclose(jaxcov.covariance(fun, [2, 1]).stderr, stderr_of(basis.T @ basis), rtol=1e-3)


@pytest.mark.parametrize(("distance", "weight"), [(0.036, 0.002), (0.142, 0.006), (0.07, 0.02)])
def test_noise_does_not_hide_a_kink_beside_the_point(distance, weight):
    def fun(x):
        return x * x / 2 + weight * (abs(x - distance) + x) + 1e-8 * np.sin(1e7 * x + 1)

    result = jaxcov.covariance(fun, 0.0, backend="python")
    assert result.ok
    assert_allclose(result.stderr, 1, rtol=5e-3)
