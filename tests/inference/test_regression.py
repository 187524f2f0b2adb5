"""Nonlinear least squares."""

import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize

import jaxcov
from bench.models import nist
from bench.models.reference import exact_hessian, stderr_of
from tests.helpers import codes, diagnostic, flagged

X = np.linspace(0, 4, 40)
SIGMA = 0.05 * (1 + X)
Y = 2.5 * np.exp(-1.3 * X) + 0.5 + SIGMA * np.random.default_rng(0).normal(size=40)
DESIGN = np.vander(X, 3)


def decay(x, height, rate, level, xp=np):
    return height * xp.exp(-rate * x) + level


def residuals(p, xp=jnp):
    return (Y - decay(X, *p, xp)) / SIGMA


@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize("backend", ["jax", "python"])
def test_it_agrees_with_curve_fit(backend, absolute):
    point, cov = optimize.curve_fit(
        decay, X, Y, np.ones(3), SIGMA, absolute, ftol=1e-15, xtol=1e-15
    )
    result = jaxcov.least_squares(residuals, [1, 1, 1], absolute_sigma=absolute, backend=backend)
    assert (result.method, result.diagnostics) == ("gauss-newton", ())
    assert_allclose(result.params, point, rtol=1e-6)
    assert_allclose(result.cov, cov, rtol=1e-5)
    assert_allclose(result.value, np.sum(residuals(point, np) ** 2))


@pytest.mark.parametrize("method", ["adaptive", "standard", "autodiff"])
def test_a_hessian_method_gives_the_full_curvature(method):
    result = jaxcov.least_squares(residuals, [1, 1, 1], method=method)
    hessian = exact_hessian(lambda p: jnp.sum(residuals(p) ** 2), result.params)
    assert result.method == method
    assert_allclose(result.stderr, stderr_of(hessian / 2 / (result.value / 37)), rtol=1e-7)


# Lanczos1 is limited by rounding, and the other two take seconds. The benchmark has them all.
@pytest.mark.parametrize("name", sorted(set(nist.MODELS) - {"Lanczos1", "MGH17", "Bennett5"}))
def test_nist_from_the_far_start(data, name):
    case = nist.regression(data / "nist", name)
    result = jaxcov.least_squares(case.residuals, case.starts[0], backend="python")
    assert result.ok and np.abs((result.params - case.certified) / case.stderr).max() < 1e-5
    assert_allclose(result.stderr, case.stderr, rtol=1e-6)


def test_named_parameters_fixed_and_a_table_of_residuals():
    result = jaxcov.least_squares(
        lambda p: (Y - DESIGN @ p["b"] - p["shift"]).reshape(8, 5),
        {"b": np.zeros(3), "shift": 1},
        fixed="shift",
    )
    peer = sm.OLS(Y - 1, DESIGN).fit()
    assert result.names == ("b[0]", "b[1]", "b[2]", "shift")
    assert np.all(np.abs(result.stderr[:3] / peer.bse - 1) < result.stderr_rel_error[:3] + 1e-14)
    assert result.stderr[3] == 0 and result.stderr_rel_error.max() < 1e-8


def test_an_equality_gives_back_a_degree_of_freedom():
    basis = np.array([[1.0, 0], [0, 1], [0, -1]])
    peer, opposed = sm.OLS(Y, DESIGN @ basis).fit(), optimize.LinearConstraint([0, 1, 1], 0, 0)
    result = jaxcov.least_squares(lambda b: Y - DESIGN @ b, np.ones(3), constraints=opposed)
    assert_allclose(result.cov, basis @ peer.cov_params() @ basis.T, rtol=1e-8)


@pytest.mark.parametrize("slanted", [False, True])
def test_a_fit_that_ends_on_an_edge(slanted):
    row = np.array([slanted, 1.0, 0])
    limit = (
        {"constraints": optimize.LinearConstraint(row, 0)}
        if slanted
        else {"bounds": {"x[1]": (0, None)}}
    )

    def inside(b):
        assert row @ b >= 0
        return Y - DESIGN @ b

    result = flagged(jaxcov.least_squares, inside, np.ones(3), backend="python", **limit)
    basis = np.array([[1, 0], [-row[0], 0], [0, 1]])
    assert codes(result) == {"at_bound"}
    assert_allclose(result.params, basis @ np.linalg.lstsq(DESIGN @ basis, Y)[0], atol=1e-6)


def test_rank_deficiency_is_singular():
    result = flagged(jaxcov.least_squares, lambda p: Y - p[0] * p[1] * X - p[2], [1, 1, 0])
    peer = sm.OLS(Y, DESIGN[:, 1:]).fit()
    assert codes(result) == {"singular"} and diagnostic(result, "singular").parameters == (
        "x[0]",
        "x[1]",
    )
    assert_allclose(result.stderr, [np.inf, np.inf, peer.bse[1]], rtol=1e-8)
    assert_allclose(result.propagate(lambda p: p[0] * p[1]).stderr, peer.bse[0], rtol=1e-7)


def test_an_exact_fit_has_no_scale_but_may_be_given_one():
    def exact(p):
        return decay(X, 2.5, 1.3, 0.5) - decay(X, *p)

    assert "inaccurate" in codes(flagged(jaxcov.least_squares, exact, [1, 1, 1]))
    result = jaxcov.least_squares(exact, [1, 1, 1], absolute_sigma=True)
    jacobian = np.column_stack([np.exp(-1.3 * X), -2.5 * X * np.exp(-1.3 * X), np.ones(40)])
    assert_allclose(result.cov, np.linalg.inv(jacobian.T @ jacobian), rtol=1e-7)


@pytest.mark.parametrize("cap", [1, 20, 70])
def test_a_cap_on_calls(cap):
    result = flagged(jaxcov.least_squares, residuals, [1, 1, 1], max_evals=cap, backend="python")
    assert codes(result) == {"not_converged"} and result.n_evals <= cap
    assert result.value <= np.sum(residuals(np.ones(3), np) ** 2) + 1e-9


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        ({"residuals": lambda p: p - 1}, ValueError, "3 residuals for 3 free parameters"),
        ({"residuals": lambda p: jnp.log(-p[0] * X)}, ValueError, "residuals is not finite"),
        ({"errordef": 1}, TypeError, "no errordef"),
        ({"absolute_sigma": "yes"}, TypeError, "absolute_sigma"),
        ({"method": "lm"}, ValueError, "'gauss-newton'"),
        ({"max_evals": 0}, ValueError, "max_evals"),
    ],
)
def test_bad_input(call, error, message):
    with pytest.raises(error, match=message):
        jaxcov.least_squares(**{"residuals": residuals, "start": [1, 1, 1]} | call)
