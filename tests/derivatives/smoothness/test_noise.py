"""Functions with noise far above rounding."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jaxcov
from bench.models import rough_families
from bench.models.reference import stderr_of
from tests.helpers import assert_within_bound, codes, flagged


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
    assert_within_bound(result, 1)
    assert result.stderr_rel_error[0] < 3e-4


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
    assert_within_bound(result, 1)
    assert result.stderr_rel_error[0] < 2.5e-3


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


@pytest.mark.parametrize(("amplitude", "frequency"), [(1e-8, 1e4), (1e-9, 1e5)])
def test_a_kink_along_one_axis_does_not_excuse_ripples_along_another(amplitude, frequency):
    def fun(p):
        return (
            np.cosh(p).sum() + 0.3 * max(p[0] - 0.1, 0) + amplitude * np.sin(frequency * p[1] + 1)
        )

    result = jaxcov.covariance(fun, np.zeros(2), backend="python")
    assert codes(result) - {"lopsided"} == {"noisy"}
    assert_within_bound(result, 1)


def test_an_outlier_at_the_point_itself_is_covered():
    def fun(x):
        return np.cosh(x).sum() + 1e-7 * np.sin(1e9 * x.sum()) + 1e-6 * (not x.any())

    result = jaxcov.covariance(fun, np.zeros(3), backend="python")
    assert codes(result) == {"noisy"}
    assert_within_bound(result, 1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_centre_that_float32_data_round(seed):
    pandas = pytest.importorskip("pandas")
    x = pandas.Series(np.linspace(6548, 6578, 120), dtype="float32")
    y = 1000 * np.exp(-(((x.to_numpy(float) - 6563) / 3) ** 2) / 2)
    y += np.random.default_rng(seed).normal(0, 20, 120)
    exact = rough_families.peak_through(x.to_numpy(), y, [1000, 6563, 3], np.float32)

    def fun(p):
        return (((y - p[0] * np.exp(-(((x - p[1]) / p[2]) ** 2) / 2)) / 20) ** 2).sum() / 2

    result = jaxcov.covariance(fun, exact.point, backend="python")
    assert codes(result) == {"low_precision"} and result.stderr_rel_error.max() < 5e-3
    assert_within_bound(result, exact.truth(exact.point, False)[0])


def test_a_parameter_rounded_to_few_decimals():
    result = jaxcov.covariance(lambda x: (round(float(x), 1) - 1) ** 2 / 2, 1.0, backend="python")
    assert codes(result) == {"noisy"}
    assert_within_bound(result, 1)


@pytest.mark.parametrize("rtol", [None, 1e-3])
@pytest.mark.parametrize(
    ("family", "seed"),
    [("float32_peak", 0), ("float32_peak", 7), ("warm_laplace", 9), ("warm_laplace", 14)],
)
def test_noise_that_a_short_probe_misses(family, seed, rtol):
    outcome = rough_families.solve(getattr(rough_families, family)(seed), "covariance", rtol=rtol)
    # A solver's error can be too small to see over the short steps of a loose tolerance.
    assert outcome.result.ok and (outcome.names_cause or outcome.error.max() < 1e-6)
    assert (outcome.error <= outcome.result.stderr_rel_error).all()


@pytest.mark.parametrize("takes_last_step", [False, True])
def test_terms_from_a_solver_with_memory(takes_last_step):
    solver = rough_families.warm_newton(34, 1e-5, takes_last_step)
    root = np.linspace(0.5, 1.5, 34)

    def terms(p):
        return ((solver(lambda u: (p - u - u**3) / (1 + 3 * u * u)) - root) / 0.05) ** 2 / 2

    result = jaxcov.covariance(terms, root + root**3, terms=True, backend="python")
    assert_within_bound(result, 0.05 * (1 + 3 * root**2))


@pytest.mark.parametrize("seed", [0, 1, 3, 6, 9, 11, 13])
def test_noise_with_a_jump_in_curvature_very_near_the_point(seed):
    outcome = rough_families.solve(rough_families.noisy_huber(seed), "covariance")
    if outcome.result.ok:
        assert (outcome.error <= outcome.result.stderr_rel_error).all()
    else:
        assert "nonsmooth" in codes(outcome.result)


@pytest.mark.parametrize(
    ("family", "seed", "entry"),
    [
        ("float32_peak", 1, "least_squares"),
        ("float32_peak", 7, "least_squares"),
        ("float32_peak", 1, "fit"),
        ("float32_peak", 314, "least_squares"),
        ("warm_regression", 300, "least_squares"),
        ("warm_laplace", 202, "fit"),
    ],
)
def test_a_fit_through_noise_that_a_short_probe_misses(family, seed, entry):
    outcome = rough_families.solve(getattr(rough_families, family)(seed), entry)
    assert outcome.result.ok and outcome.names_cause
    assert (outcome.error <= outcome.result.stderr_rel_error).all()
