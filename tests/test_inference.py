"""fit, propagate, sandwich and profile."""

import math

import basketball
import jax.numpy as jnp
import numpy as np
import ordinal
import pandas as pd
import pytest
import statsmodels.api as sm
from iminuit import Minuit
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxcov
from tests import nist
from tests.helpers import (
    codes,
    flagged,
    logistic,
    logistic_data,
    logistic_fit,
    logistic_terms,
    numpy_logistic,
)
from tests.reference import newton, stderr_of

DATA = logistic_data()
POINT, HESSIAN = logistic_fit(*DATA)
COV = np.linalg.inv(HESSIAN)


def _assert_at_optimum(result, point, stderr):
    assert not result.diagnostics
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
    _assert_at_optimum(result, [y.mean(), y.std()], y.std() / np.sqrt([50, 100]))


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
    flagged(jaxcov.fit, logistic, np.zeros(2), (design, (design[:, 1] > 0).astype(float)))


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


@pytest.fixture(scope="module")
def fitted():
    return jaxcov.covariance(logistic, POINT, DATA)


@pytest.mark.parametrize("exp", [jnp.exp, math.exp])
def test_delta_method(fitted, exp):
    result = fitted.propagate(
        lambda b, k: {"odds": exp(b[1]), "both": [k * b[0] * b[2], b[3]]}, (2.0,)
    )
    jacobian = np.zeros((3, 5))
    jacobian[0, [0, 2]], jacobian[1, 3], jacobian[2, 1] = 2 * POINT[[2, 0]], 1, np.exp(POINT[1])
    assert result.names == ("both[0]", "both[1]", "odds")
    assert_allclose(result.cov, jacobian @ COV @ jacobian.T, rtol=1e-7)
    assert_allclose(result.unflatten(result.value)["odds"], np.exp(POINT[1]))
    assert_allclose(
        result.propagate(lambda d: jnp.log(d["odds"])).stderr, COV[1, 1] ** 0.5, rtol=1e-8
    )


def test_simulation(fitted):
    result = fitted.propagate(
        lambda b: jnp.exp(5 * b[1]), method="simulation", draws=200_000, names="odds"
    )
    truth = stats.lognorm(5 * COV[1, 1] ** 0.5, scale=np.exp(5 * POINT[1]))
    assert_allclose([*result.value, *result.stderr], [truth.mean(), truth.std()], rtol=0.015)
    assert_allclose(np.ravel(result.interval(0.9)), truth.interval(0.9), rtol=0.01)


def test_propagate_near_the_edge_of_gs_domain():
    result = jaxcov.covariance(lambda x: (x - 0.01) ** 2 / 2, 0.01)
    assert_allclose(result.propagate(math.log).stderr, 100, rtol=1e-8)
    assert codes(flagged(result.propagate, math.log, method="simulation")) == {"at_bound"}


def test_the_delta_method_says_when_it_fails():
    result = jaxcov.covariance(lambda x: x**2 / 2, 0.0)
    assert codes(flagged(result.propagate, lambda x: x**2)) == {"inaccurate"}
    assert result.propagate(lambda x: 3.0).stderr == 0


def test_propagate_in_a_singular_model_with_a_fixed_parameter():
    result = flagged(
        jaxcov.covariance, lambda x: (x[0] + 2 * x[1]) ** 2 / 2 + x[2] ** 2, [0, 0, 3], fixed=2
    )
    assert_allclose(
        result.propagate(lambda x: x[2] * jnp.exp(x[0] + 2 * x[1])).stderr, 3, rtol=1e-8
    )
    both = flagged(result.propagate, lambda x: [x[0] + 2 * x[1], x[0]], method="simulation")
    assert_allclose(both.stderr, [1, np.inf], rtol=0.02)


def test_propagate_passes_on_doubts():
    assert codes(flagged(flagged(jaxcov.covariance, lambda x: x**2, 1.0).propagate, jnp.exp)) == {
        "not_converged"
    }


def test_interval_and_sample(fitted):
    lower, upper = fitted.interval(0.9)
    assert_allclose([lower, upper], stats.norm(POINT, np.sqrt(np.diag(COV))).interval(0.9))
    assert_allclose(np.cov(fitted.sample(200_000).T), COV, atol=0.01 * COV.max())
    with pytest.raises(ValueError, match="level"):
        fitted.interval(95)


GROUPS = np.random.default_rng(5).integers(0, 17, 400)


@pytest.mark.parametrize("xp", [jnp, np])
def test_sandwich(xp):
    result = jaxcov.sandwich(lambda b, *d: logistic_terms(b, *d, xp), POINT, DATA)
    peer = sm.Logit(DATA[1], DATA[0]).fit(POINT, cov_type="HC0", disp=0)
    assert_allclose(result.cov, peer.cov_params(), rtol=1e-6)
    assert (
        np.all(np.abs(result.stderr / peer.bse - 1) <= result.stderr_rel_error)
        and result.stderr_rel_error.max() < 1e-7
    )


@pytest.mark.parametrize(
    "labels",
    [
        GROUPS,
        [f"school {g}" for g in GROUPS],
        [(g // 4, g % 4) for g in GROUPS],
        pd.Series(GROUPS, dtype="category"),
        np.datetime64("2020-01-01") + GROUPS,
        [g if g % 2 else str(g + 1) for g in GROUPS.tolist()],
    ],
)
def test_clustered_sandwich(labels):
    peer = sm.Logit(DATA[1], DATA[0]).fit(
        POINT, cov_type="cluster", cov_kwds={"groups": GROUPS}, disp=0
    )
    assert_allclose(
        jaxcov.sandwich(logistic_terms, POINT, DATA, clusters=labels).cov,
        peer.cov_params(),
        rtol=1e-6,
    )


def test_sandwich_of_least_squares_on_raw_covariates():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(300), rng.normal(2000, 3, 300), rng.lognormal(10, 1, 300)])
    y = design @ [5, 0.1, 1e-4] + rng.normal(size=300) * design[:, 2] / 1e3
    peer = sm.OLS(y, design).fit(cov_type="HC0")
    result = jaxcov.sandwich(
        lambda b: (y - design @ b[:3] - b[3]) ** 2, [*peer.params, 0], fixed=3, errordef=1
    )
    assert_allclose(result.stderr, [*peer.bse, 0], rtol=1e-6)


@pytest.mark.parametrize(
    ("terms", "clusters", "message"),
    [
        (logistic, None, "one value for each observation"),
        (logistic_terms, GROUPS[1:], "399 labels for 400"),
        (logistic_terms, np.zeros(400), "at least two clusters"),
        (logistic_terms, np.where(GROUPS == 0, np.nan, GROUPS), "missing label"),
    ],
)
def test_sandwich_with_bad_input(terms, clusters, message):
    with pytest.raises(ValueError, match=message):
        jaxcov.sandwich(terms, POINT, DATA, clusters=clusters)


SAMPLE = np.random.default_rng(0).gamma(2, 3, 15)


def _gamma(p):
    return -stats.gamma.logpdf(SAMPLE, p[0], scale=p[1]).sum()


def _minos(fun, start, level, limits=None):
    peer = Minuit(fun, start)
    peer.errordef, peer.tol, peer.strategy = 0.5, 1e-5, 2
    if limits:
        peer.limits = limits
    peer.migrad().minos(cl=level)
    return np.array(peer.values), np.array([[e.lower, e.upper] for e in peer.merrors.values()]).T


@pytest.mark.parametrize("level", [0.6827, 0.95])
@pytest.mark.parametrize(
    ("fun", "start", "bounds"),
    [
        (_gamma, [2.03, 2.26], None),
        (_gamma, [2, 3], [(0.01, None), (0.01, 6)]),
        (lambda b: numpy_logistic(b, DATA[0][:40], DATA[1][:40]), np.zeros(5), None),
    ],
)
def test_profile_agrees_with_minos(fun, start, bounds, level):
    point, offsets = _minos(fun, start, level, bounds)
    result = jaxcov.profile(fun, point, level=level, bounds=bounds)
    assert_allclose([result.lower - point, result.upper - point], offsets, rtol=0.003)


def test_profile_in_closed_form():
    def fun(p):
        return 15 * jnp.log(p["sd"] ** 2) + jnp.sum((SAMPLE - p["mean"]) ** 2) / p["sd"] ** 2

    result = jaxcov.profile(
        fun, {"mean": SAMPLE.mean(), "sd": SAMPLE.std()}, which="mean", errordef=1
    )
    half = SAMPLE.std() * np.sqrt(np.expm1(stats.chi2(1).ppf(0.95) / 15))
    assert result.names == ("mean",)
    assert_allclose(
        [*result.lower, *result.upper], SAMPLE.mean() + np.array([-half, half]), atol=1e-4 * half
    )
    values, deviance = result.curves[0]
    assert_allclose(
        deviance, 15 * np.log1p((values - SAMPLE.mean()) ** 2 / SAMPLE.var()), atol=1e-6
    )


@pytest.mark.parametrize("bounds", [(0, None), None])
@pytest.mark.parametrize("centre", [0.5, -1])
def test_profile_meets_a_bound(bounds, centre):
    point = max(centre, 0)
    result = jaxcov.profile(
        lambda x: (x - centre) ** 2 / 2 + 0 * math.sqrt(x), point, bounds=bounds
    )
    assert (result.lower_status, result.upper_status, codes(result)) == (
        ("bound",),
        ("found",),
        {"at_bound"},
    )
    upper = centre + np.sqrt(stats.chi2(1).ppf(0.95) + (point - centre) ** 2)
    assert_allclose([*result.lower, *result.upper], [0, upper], atol=1e-4)


def test_profile_is_open():
    result = flagged(
        jaxcov.profile, lambda x: (1 - jnp.exp(-x[0])) ** 2 + (x[1] - x[0]) ** 2, [0, 0], which=0
    )
    assert result.upper_status == ("open",) and result.upper[0] == np.inf and "open" in str(result)
    assert_allclose(result.lower, -np.log1p(np.sqrt(stats.chi2(1).ppf(0.95) / 2)), rtol=1e-4)


def test_profile_from_a_point_short_of_the_minimum():
    result = jaxcov.profile(lambda x: jnp.sum(x**2) / 2, [0.5, 7], fixed=1)
    assert codes(result) == {"not_converged"}
    assert_allclose([result.lower, result.upper], [[-1.959964, 7], [1.959964, 7]], rtol=1e-4)
