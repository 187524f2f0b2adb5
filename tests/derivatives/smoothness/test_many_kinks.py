"""Functions with many kinks: volatility models, absolute errors and interpolated tables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, special

import jaxcov
from bench.models.reference import stderr_of
from tests.helpers import assert_within_bound, codes, diagnostic, flagged, quietly

TOLERANCES = pytest.mark.parametrize("rtol", [None, 1e-6, 1e-3])


def _arch(index, **model):
    """Minus the log-likelihood of one of arch's models of daily returns, and arch's own fit."""
    arch = pytest.importorskip("arch")
    prices = pytest.importorskip(f"arch.data.{index}").load()["Adj Close"]
    model = arch.arch_model(100 * prices.pct_change().dropna().to_numpy(), **model)
    point = model.fit(disp="off").params.to_numpy()
    residuals = model.resids(model.starting_values())
    data = (
        np.zeros(len(residuals)),
        model.volatility.backcast(residuals),
        model.volatility.variance_bounds(residuals),
    )
    return lambda p: model._loglikelihood(np.array(p), *data), point


def _within_bound(result, truth):
    return np.abs(result.stderr / truth - 1) <= result.stderr_rel_error


@TOLERANCES
@pytest.mark.parametrize(
    ("index", "model", "between_kinks"),
    [
        ("sp500", {"vol": "EGARCH", "o": 1}, 0.0108094),
        ("sp500", {"dist": "ged"}, 0.0105260),
        ("nasdaq", {"vol": "EGARCH", "o": 1}, 0.014226),
    ],
)
def test_the_bound_covers_the_spread_over_steps(index, model, between_kinks, rtol):
    result = flagged(jaxcov.covariance, *_arch(index, **model), backend="python", rtol=rtol)
    assert _within_bound(result, between_kinks)[0]
    assert diagnostic(result, "nonsmooth").parameters == ("x[0]",)
    assert codes(result) <= {"nonsmooth", "inaccurate"}
    assert result.stderr_rel_error[0] < 0.1 and result.stderr_rel_error[2:].max() < 5e-3


def test_a_threshold_model_with_a_continuous_slope_is_ordinary():
    assert not jaxcov.covariance(*_arch("nasdaq", o=1), backend="python").diagnostics


@pytest.mark.slow
def test_autodiff_keeps_its_answer_among_kinks():
    y = np.random.default_rng(0).standard_t(5, size=3000)

    def nll(p, xp=jnp):
        return len(y) * p[1] + xp.sum(xp.abs((y - p[0]) * xp.exp(-p[1])) ** 1.3)

    point = optimize.minimize(nll, [0.0, 0.0], args=(np,), method="Nelder-Mead", tol=1e-9).x
    with jax.enable_x64(True):
        exact = stderr_of(np.asarray(jax.hessian(nll)(point)))
    ours, values = (
        quietly(jaxcov.covariance, nll, point, method=m) for m in ("autodiff", "adaptive")
    )
    assert ours.method == "autodiff" and "autodiff_mismatch" not in codes(ours)
    assert_allclose(ours.stderr, exact, rtol=1e-10)
    assert _within_bound(values, exact).all() and _within_bound(ours, values.stderr)[0]


@pytest.mark.parametrize("method", ["adaptive", "autodiff", "gradient", "standard", "polish"])
@pytest.mark.parametrize("size", [20, 40, 41, 4000])
def test_a_laplace_scale_keeps_its_error(size, method):
    y = np.random.default_rng(size).laplace(size=size)
    point = np.median(y), np.abs(y - np.median(y)).mean()
    result = flagged(
        jaxcov.covariance,
        lambda p: size * jnp.log(p[1]) + jnp.abs(y - p[0]).sum() / p[1],
        np.array(point),
        method=method,
    )
    assert codes(result) - {"autodiff_mismatch"} == {"nonsmooth"}
    assert diagnostic(result, "nonsmooth").parameters == ("x[0]",)
    assert_allclose(result.stderr[1], point[1] / np.sqrt(size), rtol=1e-3)


def _regression(seed, size):
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(size), rng.normal(size=(size, 2))])
    return design, design @ [1, 2, 3] + rng.standard_t(4, size)


@TOLERANCES
@pytest.mark.parametrize("size", [60, 1000])
def test_quantile_regression_is_nonsmooth(size, rtol):
    design, y = _regression(size, size)
    dual = optimize.linprog(-y, A_eq=design.T, b_eq=0.7 * design.sum(axis=0), bounds=(0, 1))

    def loss(b):
        return np.sum((y - design @ b) * (0.3 - (y < design @ b)))

    result = flagged(jaxcov.covariance, loss, -dual.eqlin.marginals, backend="python", rtol=rtol)
    assert codes(result) == {"nonsmooth"} and len(result.diagnostics[0].parameters) == 3


@given(st.integers(0, 999), st.sampled_from([40, 500, 5000]), st.sampled_from([None, 1e-6, 1e-3]))
def test_huber_regression_is_ordinary_and_within_its_bound(seed, size, rtol):
    design, y = _regression(seed, size)
    point = np.array([1.0, 2, 3])
    for _ in range(20):
        residuals = y - design @ point
        hessian = design.T * (np.abs(residuals) < 1.345) @ design
        point = point + np.linalg.solve(hessian, design.T @ residuals.clip(-1.345, 1.345))
    result = jaxcov.covariance(
        lambda b: special.huber(1.345, y - design @ b).sum(), point, backend="python", rtol=rtol
    )
    assert_within_bound(result, stderr_of(hessian))


@TOLERANCES
@pytest.mark.parametrize("knots", [61, 101, 201, 401, 3001])
@pytest.mark.parametrize("shift", [0, 0.007])
def test_an_interpolated_table_is_noisy(knots, shift, rtol):
    grid = np.linspace(-6, 6, knots) + 0.013
    point = grid[np.abs(grid).argmin()] + shift
    result = jaxcov.covariance(
        lambda x: np.interp(x, grid, grid**2 / 2), point, backend="python", rtol=rtol
    )
    assert codes(result) - {"inaccurate"} == {"noisy"}
    assert _within_bound(result, 1).all()


def test_values_overrule_autodiff_on_a_table():
    grid = np.linspace(-6, 6, 201) + 0.013
    result = jaxcov.covariance(lambda x: jnp.interp(x, grid, grid**2 / 2), 0.0, method="autodiff")
    assert codes(result) == {"noisy", "autodiff_mismatch"} and _within_bound(result, 1).all()


@pytest.mark.parametrize("distance", [0.003, 0.05, 0.7])
def test_a_lone_kink_beside_the_point_is_stepped_short_of(distance):
    result = jaxcov.covariance(
        lambda x: (x - 1) ** 2 / 2 + abs(x + distance), 0.0, backend="python"
    )
    assert not result.diagnostics
    assert_allclose(result.stderr, 1, rtol=1e-7)


@pytest.mark.parametrize("offset", [0, 1e-5, 0.02])
def test_autodiff_is_not_overruled_by_a_row_that_crosses_a_kink(offset):
    knots = np.random.default_rng(0).uniform(-3, 3, 60) * (np.arange(60) > 0) + offset
    signs = (-1.0) ** np.arange(60)

    def fun(p):
        return p @ p / 2 + 0.005 * jnp.exp(p[1] / 5) * jnp.abs(p[0] - knots) @ signs

    result = quietly(jaxcov.hessian, fun, np.array([1e-9, 0]), method="autodiff")
    assert result.method == "autodiff" and result.error[0, 0] > 1e-3


def test_every_location_of_many_small_groups_is_named():
    y = np.random.default_rng(0).laplace(size=(40, 21))
    medians = np.median(y, axis=1)
    point = np.append(medians, np.log(np.abs(y - medians[:, None]).mean()))

    def fun(p):
        return y.size * p[-1] + np.abs(y - p[:-1, None]).sum() * np.exp(-p[-1])

    result = flagged(jaxcov.covariance, fun, point, backend="python")
    assert codes(result) == {"nonsmooth"} and len(result.diagnostics[0].parameters) == 40
    assert_allclose(result.stderr[-1], y.size**-0.5, rtol=1e-8)
