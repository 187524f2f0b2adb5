"""Student's t and F, where the variance is estimated from the residuals or from a few clusters."""

import functools

import numpy as np
import pytest
import statsmodels.api as sm
from iminuit.cost import LeastSquares
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.ar_model import AutoReg

import jaxcov
from tests.helpers import quietly

PYTHON = {"backend": "python"}
X = np.arange(6.0)
Y = 1 + 0.5 * X + np.random.default_rng(0).normal(size=6)
DESIGN = np.column_stack([np.ones(6), X])
PEER = sm.OLS(Y, DESIGN).fit()


@pytest.fixture(scope="module")
def line():
    return jaxcov.least_squares(lambda p: Y - DESIGN @ p, np.zeros(2), **PYTHON)


def _assert_as_peer(result, peer):
    frame = result.to_frame()
    assert_allclose(np.transpose(result.interval(0.9)), peer.conf_int(0.1), 1e-6)
    assert_allclose([frame.t, frame.p], [peer.tvalues, peer.pvalues], 1e-6)


def test_a_line_through_six_points(line, tmp_path):
    line.save(tmp_path / "line.npz")
    same = (line.select([0, 1]), line.propagate(lambda p: p), jaxcov.covariance(PEER))
    for result in (line, jaxcov.load(tmp_path / "line.npz"), *same):
        _assert_as_peer(result, PEER)
        assert "Student's t on 4 degrees" in str(result)
    known = jaxcov.least_squares(lambda p: Y - DESIGN @ p, [0, 0], absolute_sigma=True, **PYTHON)
    assert_allclose(known.interval().upper, stats.norm(known.params, known.stderr).ppf(0.975))


def test_a_wald_test_is_f(line):
    peer = PEER.f_test((np.eye(2), [1, 0.3]))
    for form in (np.eye(2), "x", lambda p: p):
        test = line.wald_test(form, [1, 0.3])
        assert_allclose([test.statistic, test.p], [peer.fvalue, peer.pvalue], 1e-6)
        assert (test.df, test.df_resid) == (2, 4) and " F " in str(test)


def test_a_likelihood_ratio_is_f(line):
    def residuals(p, y):
        return y - DESIGN @ p

    level = sm.OLS(Y, DESIGN[:, :1]).fit()
    lines = np.array([Y, 3 * Y])
    held = jaxcov.least_squares(residuals, np.zeros(2), (Y,), fixed=1, **PYTHON)
    batches = (
        jaxcov.least_squares_batch(residuals, np.zeros((2, 2)), (lines,), fixed=fixed, **PYTHON)
        for fixed in (None, 1)
    )
    tests = (
        jaxcov.likelihood_ratio(line, held),
        jaxcov.likelihood_ratio(jaxcov.covariance(PEER), jaxcov.covariance(level)),
        jaxcov.likelihood_ratio(*batches)[1],
    )
    for test in tests:
        assert_allclose([test.statistic, test.p, test.df], PEER.compare_f_test(level), 1e-6)
        assert test.df_resid == 4 and " F " in str(test)


def test_a_likelihood_ratio_without_a_scale_is_a_chi_square():
    wide, narrow = (sm.Poisson(X**2, DESIGN[:, :k]).fit(disp=0, use_t=True) for k in (2, 1))
    test = jaxcov.likelihood_ratio(jaxcov.covariance(wide), jaxcov.covariance(narrow))
    assert_allclose([test.statistic, test.p], [wide.llr, wide.llr_pvalue], 1e-5)


def test_draws_have_the_quantiles_of_t_and_the_same_scale(line):
    expected = PEER.conf_int(0.1).T
    assert_allclose(np.quantile(line.sample(200_000), [0.05, 0.95], axis=0), expected, 0.03)
    slope = line.propagate(lambda p: p[1], method="simulation", draws=50_000)
    assert_allclose(np.ravel(slope.interval(0.9)), expected[:, 1], 0.03)
    assert_allclose(slope.stderr, PEER.bse[1], 0.02)


def test_profiles_and_regions_of_a_linear_model_are_its_exact_ones(line):
    limits = jaxcov.profile(PEER)
    assert_allclose([limits.lower, limits.upper], PEER.conf_int().T, 1e-5)
    axes = line.plot("ellipses").axes[0]
    for points in (jaxcov.contour(PEER, which=[0, 1]).points, axes.patches[0].get_xy()):
        assert_allclose([PEER.f_test((np.eye(2), p)).pvalue for p in points[::9]], 0.05, 0.01)


def test_the_posterior_of_a_linear_model_is_its_t():
    result = jaxcov.posterior(PEER)
    assert_allclose(np.diff(result.interval(), axis=0).T, np.diff(PEER.conf_int()), 0.01)
    assert_allclose(result.stderr, PEER.bse * stats.t(4).std(), 0.02)
    held = jaxcov.posterior(PEER, errordef=0.5, draws=2048)
    assert_allclose(held.stderr, PEER.bse, 0.01)


@pytest.mark.filterwarnings("ignore:The InversePower link")
def test_a_fitted_object_brings_its_choice_and_a_restriction_adds_a_degree():
    rng = np.random.default_rng(1)
    design, y = sm.add_constant(rng.normal(size=(12, 2))), rng.gamma(5, size=12)
    gamma = sm.GLM(y, design, sm.families.Gamma(sm.families.links.InversePower()))
    assert np.isinf(jaxcov.covariance(gamma.fit()).df_resid)
    for peer in (gamma.fit(use_t=True, tol=1e-12), AutoReg(y, 1).fit(use_t=True)):
        _assert_as_peer(jaxcov.covariance(peer), peer)
    wide = sm.OLS(y, design).fit()
    narrow = sm.OLS(y - wide.params[2] * design[:, 2], design[:, :2]).fit()
    _assert_as_peer(jaxcov.fit(wide, fixed=2).select([0, 1]), narrow)
    assert np.isinf(jaxcov.covariance(wide, errordef=0.5).df_resid)


def test_clusters_leave_one_fewer():
    rng = np.random.default_rng(2)
    design, y = sm.add_constant(rng.normal(size=(40, 2))), rng.normal(size=40)
    groups = np.arange(40) % 8
    peer = sm.OLS(y, design).fit(cov_type="cluster", cov_kwds={"groups": groups}, use_t=True)
    result = jaxcov.sandwich(lambda b: (y - design @ b) ** 2 / 2, peer.params, clusters=groups)
    _assert_as_peer(result, peer)
    assert_allclose(result.wald_test([1, 2]).p, peer.f_test(np.eye(3)[1:]).pvalue, 1e-6)


def test_a_cost_keeps_its_errordef_under_partial_and_the_table_says_it():
    cost = LeastSquares(X, Y, 1.0, lambda x, a, b: a + b * x)
    cov = np.linalg.inv(DESIGN.T @ DESIGN)
    whole = jaxcov.covariance(functools.partial(cost), PEER.params)
    slope = jaxcov.fit(functools.partial(cost, 1.0), 0.0)
    assert_allclose([*whole.cov.ravel(), *slope.stderr], [*cov.ravel(), (X @ X) ** -0.5], 1e-6)
    assert "errordef 1." in str(whole) and "errordef 1." in str(jaxcov.profile(cost, PEER.params))
    assert "errordef 0.5." in str(
        quietly(jaxcov.covariance, lambda p: cost(*p), PEER.params, **PYTHON)
    )
