"""Points that are not a proper minimum: flat, downhill or unfinished."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxcov
from bench.models import rough_families
from bench.models.logistic import logistic_data, numpy_logistic
from bench.models.reference import stderr_of
from tests.helpers import codes, diagnostic, flagged

VALUE_METHODS = ["adaptive", "standard", "polish", "quick"]


@pytest.mark.parametrize("method", [*VALUE_METHODS, "gradient", "autodiff"])
def test_collinear(method):
    result = flagged(
        jaxcov.covariance,
        lambda p: (p["a"] + p["b"]) ** 2 / 2 + 2 * p["c"] ** 2,
        dict.fromkeys("abc", 0.0),
        method=method,
    )
    assert codes(result) == {"singular"}
    assert diagnostic(result, "singular").parameters == ("a", "b")
    assert "(a - b)" in diagnostic(result, "singular").message
    assert_allclose(result.stderr, [np.inf, np.inf, 0.5], rtol=1e-9)
    assert_allclose(result.propagate(lambda p: p["a"] + p["b"]).cov, 1, rtol=1e-8)
    assert np.isinf(flagged(result.propagate, lambda p: p["a"] + 1.001 * p["b"]).stderr)


@pytest.mark.parametrize("size", [5, 24])
def test_redundant_covariate_leaves_the_other_errors_right(size):
    from bench.models.logistic import logistic_fit

    design, y = logistic_data(size=size)
    beta, hessian = logistic_fit(design, y)
    wider = np.column_stack([design, 1e3 * design[:, 1] - 0.3 * design[:, 2]])
    result = flagged(jaxcov.covariance, numpy_logistic, [*beta, 0], (wider, y))
    assert codes(result) == {"singular"}
    assert diagnostic(result, "singular").parameters == ("x[1]", "x[2]", f"x[{size}]")
    kept = [0, *range(3, size)]
    assert_allclose(result.stderr[kept], stderr_of(hessian)[kept], rtol=1e-8)


def test_unused_parameter():
    result = flagged(jaxcov.covariance, lambda x: 10 + np.cosh(x[0]), [0.0, 3.0])
    assert_allclose(result.stderr, [1, np.inf], rtol=1e-9)


@pytest.mark.parametrize("miss", [0, 1e-9, -1e-6, 1e-4, -1e-3])
def test_curved_ridge_at_an_optimisers_tolerance(miss):
    rng = np.random.default_rng(3)
    design = np.column_stack([rng.normal(1, 1, 50), np.ones(50)])
    y = design @ [2, 1] + rng.normal(size=50)
    slope, intercept = np.linalg.lstsq(design, y)[0]

    def fun(p):
        return np.sum((y - p[0] * p[1] * design[:, 0] - p[2]) ** 2) / 2

    result = flagged(jaxcov.covariance, fun, [1.3, slope / 1.3 + miss, intercept], backend="python")
    assert codes(result) == {"singular"}
    assert_allclose(result.stderr, [np.inf, np.inf, stderr_of(design.T @ design)[1]], rtol=1e-2)


def test_no_curvature_at_the_minimum():
    assert "singular" in codes(flagged(jaxcov.covariance, lambda x: 1 + x**4, 0.0))


@pytest.mark.parametrize("b", [8, 15, 25, 40, 800])
@pytest.mark.parametrize(
    "softplus", [lambda b: np.log(1 + np.exp(-b)), lambda b: np.logaddexp(0, -b)]
)
@pytest.mark.parametrize("offset", [0, 50])
def test_separation(b, softplus, offset):
    result = flagged(jaxcov.covariance, lambda b: offset + softplus(b), b)
    assert codes(result) & {"not_converged", "singular"}


@pytest.mark.parametrize("complete", [True, False])
@pytest.mark.parametrize("method", ["adaptive", "autodiff"])
def test_separation_where_an_optimiser_stops(complete, method):
    from bench.models.logistic import logistic

    design, y = logistic_data(cases=60, size=3)
    if complete:
        y = (design @ [0.3, 1, -1] > 0).astype(float)
    else:
        design[:, 2] = (np.arange(60) % 4 == 0) * y
    point = optimize.minimize(numpy_logistic, np.zeros(3), (design, y)).x
    result = flagged(jaxcov.covariance, logistic, point, (design, y), method=method)
    # Where every case is fitted to rounding, the exact Hessian is also singular.
    allowed = {"singular"} if complete and method == "autodiff" else set()
    assert {d.code for d in result.diagnostics if d.serious} - allowed == {"not_converged"}


def test_not_a_minimum():
    result = flagged(jaxcov.covariance, lambda x: jnp.log(1 + x[0] ** 2) + 2 * x[1] ** 2, [2, 0])
    assert diagnostic(result, "not_minimum").parameters == ("x[0]",)
    assert_allclose(result.hessian, np.diag([-0.24, 4]), atol=1e-9)
    assert_allclose(result.stderr, [np.nan, 0.5])


def test_not_converged():
    result = flagged(jaxcov.covariance, lambda x: jnp.log(1 + x**2), 0.3)
    assert codes(result) == {"not_converged"}
    assert_allclose(result.hessian, 2 * 0.91 / 1.09**2, rtol=1e-9)


@pytest.mark.parametrize("optimiser", ["BFGS", "L-BFGS-B", "Nelder-Mead", "Powell"])
def test_an_optimisers_ordinary_tolerance_raises_no_alarm(optimiser):
    data = logistic_data(size=4)
    point = optimize.minimize(numpy_logistic, np.full(4, 0.1), data, method=optimiser).x
    assert not jaxcov.covariance(numpy_logistic, point, data).diagnostics


@pytest.mark.parametrize("seed", range(6))
def test_curved_ridge_at_full_convergence(seed):
    """A factor model's loadings can be rotated, and its noise variances are still determined."""
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(6, 2))
    observed = loadings @ loadings.T + np.eye(6)

    def fun(p):
        model = p[:12].reshape(6, 2) @ p[:12].reshape(6, 2).T + np.diag(p[12:])
        return 150 * (np.linalg.slogdet(model)[1] + np.trace(np.linalg.solve(model, observed)))

    point = np.append(loadings, np.ones(6)) + rng.normal(size=18) * 10.0 ** (-8 - seed)
    result = flagged(jaxcov.covariance, fun, point)
    assert codes(result) == {"singular"} and np.isinf(result.stderr[:12]).all()
    assert_allclose(
        result.stderr[12:], jaxcov.covariance(fun, point, fixed=0).stderr[12:], rtol=1e-4
    )


def test_curvature_lost_in_noise_is_not_called_flat():
    noise = np.random.default_rng(0).normal

    def fun(x):  # it is defined only so near that the noise exceeds its rise
        return x @ x / 2 + noise(0, 0.05)

    result = flagged(jaxcov.covariance, fun, np.zeros(2), bounds=[(-0.1, 0.1)] * 2)
    assert codes(result) == {"inaccurate", "noisy"}


def test_error_of_a_warm_start_at_the_point_is_not_a_fall():
    case = rough_families.warm_laplace(60006)
    assert rough_families.solve(case, "fit", terms=True, rtol=1e-3).result.ok


@pytest.mark.parametrize("seed", range(4))
def test_a_ridge_whose_direction_hangs_on_a_determined_parameter(seed):
    y = np.random.default_rng(seed).normal(6, 1, 40)

    def fun(p):
        weight = np.exp(-3 * np.exp(p[0]))
        return np.sum((y - p[1] * (1 - weight) - p[2] * weight) ** 2 * np.exp(p[0]) - p[0] / 2)

    result = flagged(jaxcov.fit, fun, np.zeros(3))
    assert codes(result) == {"singular"}
    assert_allclose(result.stderr, [np.sqrt(2 / 40), np.inf, np.inf], rtol=1e-6)


@pytest.mark.parametrize("seed", [0, 4, 5, 13])
def test_separated_data_are_neither_noisy_nor_kinked(seed):
    x = np.random.default_rng(seed).normal(size=20)

    def fun(b):
        return np.sum(np.logaddexp(0, b[0] + b[1] * x) - (x > 0) * (b[0] + b[1] * x))

    found = codes(flagged(jaxcov.fit, fun, np.zeros(2), backend="python"))
    assert "not_converged" in found and not found & {"noisy", "nonsmooth", "low_precision"}


@pytest.mark.parametrize("seed", range(3))
def test_a_gradient_follows_a_runaway_past_the_functions_rounding(seed):
    group = np.repeat(range(3), 4)
    events = np.random.default_rng(seed).poisson(4, 12) * (group != 1)
    result = flagged(
        jaxcov.fit,
        lambda p: np.sum(np.exp(p[group]) - events * p[group]),
        np.zeros(3),
        grad=lambda p: np.bincount(group, np.exp(p[group]) - events),
    )
    assert diagnostic(result, "not_converged").parameters == ("x[1]",)
    with np.errstate(divide="ignore"):
        assert_allclose(result.stderr, np.bincount(group, events) ** -0.5, 1e-5)
