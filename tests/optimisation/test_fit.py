"""Finding the minimum."""

import math

import basketball
import jax.numpy as jnp
import numpy as np
import ordinal
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxcov
from bench.models import nist
from bench.models.logistic import logistic, logistic_data, logistic_fit, numpy_logistic
from bench.models.reference import newton, stderr_of
from tests.helpers import codes, flagged

DATA = logistic_data()
POINT, HESSIAN = logistic_fit(*DATA)


def _assert_at_optimum(result, point, stderr, notes=()):
    assert codes(result) == set(notes)
    assert np.abs((result.params - point) / stderr).max() < 1e-6
    assert_allclose(result.stderr, stderr, rtol=1e-6)


@pytest.mark.parametrize("fun", [ordinal.nll, ordinal.numpy_nll])
@pytest.mark.parametrize("bounds", [None, {"x[1]": (-5, 5)}])
def test_fit_raw_covariates_from_zeros(gsoep, fun, bounds):
    cases, point, stderr = gsoep
    result = jaxcov.fit(fun, np.zeros(14), (cases,), bounds=bounds)
    _assert_at_optimum(result, point, stderr)
    assert_allclose(result.value, 609.1585968, atol=1e-7)


@pytest.mark.slow
def test_fit_real_season_from_a_flat_start(data):
    games, _ = basketball.read_games(data / "basketball" / "games.csv")
    point, hessian = newton(basketball.nll, basketball.flat_start(games), games)
    for start in (basketball.flat_start(games), np.zeros(354)):
        _assert_at_optimum(jaxcov.fit(basketball.nll, start, (games,)), point, stderr_of(hessian))


@pytest.mark.parametrize("name", ["Misra1a", "Hahn1", "Thurber", "MGH10", "Lanczos3", "Nelson"])
def test_fit_ill_conditioned(data, name):
    fun, point, stderr = nist.load(data / "nist", name)
    result = jaxcov.fit(fun, point * 1.02, backend="python")
    assert result.ok and np.abs((result.params - point) / stderr).max() < 1e-6


@pytest.mark.parametrize(("name", "start"), [("Lanczos3", 1), ("MGH09", 0)])
def test_a_search_that_degenerates_is_made_again(data, name, start):
    fun, point, stderr = nist.load(data / "nist", name)
    result = jaxcov.fit(fun, nist.regression(data / "nist", name).starts[start], backend="python")
    assert result.ok and np.abs((result.params - point) / stderr).max() < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("start", [0, 1])
def test_a_start_whose_rounding_is_far_above_one_unit(data, start):
    """The function begins near 1e28, where no step within a standard error shows its slope."""
    fun, point, _ = nist.load(data / "nist", "Lanczos1")
    start = nist.regression(data / "nist", "Lanczos1").starts[start]
    result = jaxcov.fit(fun, start, max_evals=40_000, backend="python")
    assert_allclose(np.sort(result.params), np.sort(point), rtol=1e-8)


@pytest.mark.parametrize("method", ["quick", "polish", "gradient", "autodiff"])
def test_fit_by_each_method(method):
    result = jaxcov.fit(logistic, np.zeros(5), DATA, method=method)
    assert result.method == method
    _assert_at_optimum(result, POINT, stderr_of(HESSIAN))


@pytest.mark.parametrize("backend", ["jax", "python"])
def test_fit_across_a_domain_edge(backend):
    y = np.random.default_rng(0).normal(1e4, 1e-3, 50)
    log = jnp.log if backend == "jax" else math.log
    result = jaxcov.fit(
        lambda p: 50 * log(p["sd"]) + ((y - p["mean"]) ** 2).sum() / (2 * p["sd"] ** 2),
        {"mean": 0, "sd": 1},
        backend=backend,
    )
    _assert_at_optimum(result, [y.mean(), y.std()], y.std() / np.sqrt([50, 100]), ["lopsided"])


@pytest.mark.parametrize("backend", ["jax", "python"])
def test_fit_to_an_active_bound(backend):
    rng = np.random.default_rng(1)
    design = rng.normal(size=(40, 6)) + 2
    y = design @ [1, -1, 2, -0.5, 0, 1] + rng.normal(size=40)
    result = flagged(
        jaxcov.fit,
        lambda x: ((y - design @ x) ** 2).sum() / 2,
        np.ones(6),
        bounds={"x": (0, None)},
        backend=backend,
    )
    assert codes(result) == {"at_bound"}
    assert_allclose(result.params, optimize.nnls(design, y)[0], atol=1e-7)


def test_fit_leaves_a_saddle():
    assert_allclose(
        np.abs(jaxcov.fit(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2, [0, 0]).params),
        [1, 0],
        atol=1e-6,
    )


def test_fit_a_noisy_function():
    result = jaxcov.fit(lambda x: np.sum(np.cosh(x - 3)) + 1e-6 * np.sin(1e7 * x.sum()), [0, 0])
    assert codes(result) == {"noisy"}
    assert_allclose(result.params, 3, atol=1e-4)


def test_fit_an_unidentified_model():
    result = flagged(
        jaxcov.fit, lambda x: 5 + (x[0] * x[1] - 2) ** 2 + 2 * (x[2] - 1) ** 2, [1, 1, 0]
    )
    assert codes(result) == {"singular"}
    assert_allclose(result.stderr, [np.inf, np.inf, 0.5])


@pytest.mark.slow
@pytest.mark.parametrize("backend", ["jax", "python"])
@pytest.mark.parametrize(
    "fun",
    [lambda x: x[0] + x[1] ** 2, lambda x: -(x**2).sum(), lambda x: x[1] ** 2 - jnp.log(x[0])],
)
def test_fit_fails_keeping_its_best_point(fun, backend):
    result = flagged(jaxcov.fit, fun, [1, 1], backend=backend)
    assert "not_converged" in codes(result) and np.isfinite(result.params).all()
    assert result.value < fun(np.ones(2)) - 1


def test_fit_separated_data():
    design, _ = logistic_data(cases=40, size=2)
    result = flagged(jaxcov.fit, logistic, np.zeros(2), (design, 1.0 * (design[:, 1] > 0)))
    assert {d.code for d in result.diagnostics if d.serious} == {"not_converged"}


def test_fit_with_a_series_and_fixed():
    result = jaxcov.fit(
        lambda p: (p["a"] - p["b"]) ** 2 + (p["a"] - 1) ** 2,
        pd.Series({"a": 0, "b": 3}),
        fixed="b",
        errordef=1,
    )
    assert_allclose(result.unflatten(result.params), [2, 3])
    assert_allclose(result.stderr, [0.5**0.5, 0])


def test_fit_names_its_own_argument():
    with pytest.raises(ValueError, match="start must be finite"):
        jaxcov.fit(logistic, [np.nan])


@pytest.mark.parametrize(("method", "used"), [(None, "gradient"), ("adaptive", "adaptive")])
def test_fit_searches_with_a_given_gradient(method, used):
    def score(beta, design, y):
        return design.T @ (1 / (1 + np.exp(-design @ beta)) - y)

    calls = []
    fun = lambda *args: calls.append(1) or numpy_logistic(*args)  # noqa: E731
    plain = jaxcov.fit(numpy_logistic, np.zeros(5), DATA, backend="python")
    result = jaxcov.fit(fun, np.zeros(5), DATA, grad=score, method=method, backend="python")
    assert result.method == used and len(calls) < plain.n_evals
    _assert_at_optimum(result, POINT, stderr_of(HESSIAN))


def test_fit_is_not_misled_by_a_wrong_gradient():
    result = jaxcov.fit(
        numpy_logistic, np.zeros(5), DATA, grad=lambda b, *_: 50 * b - 1, backend="python"
    )
    assert codes(result) == {"autodiff_mismatch"}
    assert_allclose(result.params, POINT, atol=1e-6)


@pytest.mark.parametrize("cap", [1, 30, 80, 200])
def test_fit_keeps_to_its_cap(cap):
    values = []

    def fun(beta):
        values.append(numpy_logistic(beta, *DATA))
        return values[-1]

    result = flagged(jaxcov.fit, fun, np.zeros(5), max_evals=cap, backend="python")
    assert codes(result) == {"not_converged"} and result.n_evals == len(values) <= cap
    assert result.value == numpy_logistic(result.params, *DATA) <= values[0]
    assert cap < 80 or result.value < min(values) + 1e-3


def test_a_loose_fit_measures_one_hessian():
    data = logistic_data(size=15)
    point, hessian = logistic_fit(*data)
    result = jaxcov.fit(numpy_logistic, np.zeros(15), data, rtol=1e-3, backend="python")
    one = jaxcov.covariance(numpy_logistic, point, data, rtol=1e-3, backend="python")
    assert result.n_evals < 2.2 * one.n_evals
    assert np.abs((result.params - point) / result.stderr).max() < 1e-3
    assert_allclose(result.stderr, stderr_of(hessian), rtol=1e-3)
