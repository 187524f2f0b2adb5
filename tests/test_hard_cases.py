"""Kinds of likelihood on which other tools return NaN or a confident wrong number."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import ordinal
import pytest
from jax.experimental.ode import odeint
from jax.scipy.special import betainc
from numpy.testing import assert_allclose
from scipy import integrate, optimize

import jaxcov
from tests.helpers import codes, diagnostic, flagged, logistic_data, numpy_logistic, quietly
from tests.reference import stderr_of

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
    assert not result.diagnostics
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
    assert np.all(np.abs(result.hessian - truth) <= 3 * result.error)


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


@pytest.mark.parametrize("size", [1e-7, 1e-4, -1e-3])
@pytest.mark.parametrize("where", [1, 1 - 1e-6, 0.99, 0.7])
def test_small_jump(size, where):
    result = jaxcov.covariance(lambda x: (x - 1) ** 2 / 2 + size * (x < where), 1.0)
    assert abs(result.stderr[0] - 1) <= 3 * result.stderr_rel_error[0] < 1e-3


@pytest.mark.parametrize(
    "rough",
    [
        lambda x: abs(x),
        lambda x: x * x / 2 + abs(x),
        lambda x: 100 + x * x / 2 + 0.01 * abs(x),
        lambda x: x * x / 2 + max(x, 0),
        lambda x: x * x * (1 if x > 0 else 3),
        lambda x: abs(x) ** 1.5,
        lambda x: x * x / 2 + 5 * (x < 0),
    ],
)
def test_kink(rough):
    result = flagged(jaxcov.covariance, lambda p: rough(p[0]) + p[1] ** 2, [0, 0], backend="python")
    assert diagnostic(result, "nonsmooth").parameters == ("x[0]",)
    assert_allclose(result.stderr[1], 0.5**0.5, rtol=1e-8)


def test_median_regression_is_not_reported_as_ok():
    y = np.random.default_rng(1).laplace(size=501)
    result = flagged(jaxcov.covariance, lambda m: np.abs(y - m).sum(), np.median(y))
    assert "nonsmooth" in codes(result)


def test_kinks_near_the_point_are_avoided():
    from scipy.special import huber

    y = np.random.default_rng(2).standard_t(3, size=200)
    point = optimize.brentq(lambda m: np.clip(y - m, -1, 1).sum(), -1, 1, xtol=1e-14)
    result = jaxcov.covariance(lambda m: huber(1, y - m).sum(), point)
    assert_allclose(result.hessian, np.sum(np.abs(y - point) < 1), rtol=1e-7)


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
    from tests.helpers import logistic_fit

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
    from tests.helpers import logistic

    design, y = logistic_data(cases=60, size=3)
    if complete:
        y = (design @ [0.3, 1, -1] > 0).astype(float)
    else:
        design[:, 2] = (np.arange(60) % 4 == 0) * y
    point = optimize.minimize(numpy_logistic, np.zeros(3), (design, y)).x
    flagged(jaxcov.covariance, logistic, point, (design, y), method=method)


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


@pytest.mark.parametrize("strength", [1e-3, 1e-6, 1e-9])
def test_weak_interaction_is_not_skipped(strength):
    result = jaxcov.hessian(lambda x: 100 + x @ x / 2 + strength * x[3] * x[31], np.zeros(40))
    assert_allclose(result.hessian[3, 31], strength, rtol=1e-2)
    assert result.n_evals < 1000


@pytest.mark.parametrize(
    "coupling",
    [
        lambda x: (x[0] - x[1]) * (x[20] - x[21]),  # sums to nothing along equal steps
        lambda x: x[0] * x[20] * (1 - x[0] ** 2),  # vanishes at a unit step
        lambda x: x[0] * x[20] * np.exp(-40 * (x[0] ** 2 + x[20] ** 2)),  # only near the point
    ],
)
@pytest.mark.parametrize("offset", [0, 1e5])
def test_cancelling_interaction_is_not_skipped(coupling, offset):
    result = jaxcov.hessian(
        lambda x: offset + x @ x / 2 + 0.1 * coupling(x), np.zeros(24), backend="python"
    )
    assert_allclose(result.hessian[0, 20], 0.1, rtol=1e-5)


def test_a_shape_that_changes_far_from_the_point_is_not_taken_for_the_curvature():
    result = quietly(
        jaxcov.covariance, lambda x: 1e8 + x * x / 2 + 0.01 * (1 - np.exp(-x * x)), 0.0
    )
    assert abs(result.stderr[0] * 1.02**0.5 - 1) <= result.stderr_rel_error[0] < 1e-4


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
