"""What the adapter reads from a statsmodels result: its function, bounds, scale and robustness."""

import traceback
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.tools.numdiff import approx_hess3
from statsmodels.tsa.ardl import ARDL

import jaxcov
from bench.models.statsmodels_grid import FAMILIES, LOG, N, Sample
from jaxcov._problem.problem import make_problem
from tests.helpers import codes, diagnostic, flagged

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")

DATA = Sample(0)
X = DATA.x


def test_a_likelihood_that_was_not_the_one_maximised_is_refused():
    star = sm.datasets.star98.load()
    share = star.endog["NABOVE"] / star.endog.sum(axis=1)
    peer = sm.Logit(share, sm.add_constant(star.exog["LOWINC"])).fit(disp=0)
    for function in (jaxcov.covariance, jaxcov.fit, jaxcov.profile):
        with pytest.raises(ValueError, match=r"score is not the slope.*fit a GLM"):
            function(peer)


def test_so_is_a_model_of_the_users_own_whose_score_has_a_penalty():
    class Mean(GenericLikelihoodModel):
        def loglikeobs(self, params):
            return -((self.endog - self.exog @ params) ** 2) / 2

    class Shrunk(Mean):
        def score(self, params):
            return (self.endog - self.exog @ params) @ self.exog - 20 * params

        def hessian(self, params):
            return -self.exog.T @ self.exog - 20 * np.eye(len(params))

    early = Mean(DATA.real, X).fit(maxiter=2, disp=0)
    assert_allclose(jaxcov.fit(early).params, sm.OLS(DATA.real, X).fit().params, atol=1e-6)
    with pytest.raises(ValueError, match="score is not the slope"):
        jaxcov.covariance(Shrunk(DATA.real, X).fit(method="newton", disp=0))


def test_a_scale_that_was_given_is_kept_even_if_it_is_an_estimate():
    def fit(columns, **options):
        return sm.GLM(DATA.positive, X[columns], FAMILIES.Gamma(LOG)).fit(**options)

    estimated = fit(X.columns)
    scale = float(estimated.scale)
    peers = fit(X.columns, scale=scale), fit(["const", "a"], scale=scale)
    full, restricted = map(jaxcov.covariance, peers)
    test = jaxcov.likelihood_ratio(full, restricted)
    fall = (peers[1].deviance - peers[0].deviance) / scale
    assert_allclose([test.statistic, test.df], [fall, 1], rtol=1e-9)
    for other in (fit(["const"], scale=1.0), fit(["const"])):
        with pytest.raises(ValueError, match="not nested: full was given the scale"):
            jaxcov.likelihood_ratio(full, jaxcov.covariance(other))


def test_holding_an_aliased_parameter_gains_no_degree_of_freedom():
    peer = sm.OLS(DATA.real, X.assign(c=X.a + X.b)).fit()
    result = jaxcov.fit(peer, constraints=LinearConstraint([0, 0, 0, 1], 0, 0))
    assert_allclose(result.stderr[:3], sm.OLS(DATA.real, X).fit().bse, rtol=1e-7)


def test_the_criteria_of_a_peer_survive_a_file_and_a_posterior(tmp_path):
    peer = sm.GLM(DATA.positive, X[["const"]], FAMILIES.Gamma(LOG)).fit()
    result = jaxcov.covariance(peer)
    result.save(tmp_path / "fit.npz")
    within = jaxcov.posterior(peer, draws=256).covariance
    assert_allclose([jaxcov.load(tmp_path / "fit.npz").aic, within.aic], result.aic, rtol=1e-12)


def test_a_distributed_lag_model_has_the_rows_that_it_fits():
    danish = sm.datasets.danish_data.load().data

    def fit(lags, order, **options):
        return ARDL(danish.lrm, lags, danish[["lry", "ibo"]], order, **options).fit()

    peer = fit(1, 4)
    wide, narrow = (sm.OLS(p.model._y, p.model._x).fit() for p in (peer, fit(1, 1, hold_back=4)))
    full = jaxcov.covariance(peer)
    assert_allclose([*full.stderr, full.aic], [*wide.bse, wide.aic + 2], rtol=1e-6)
    test = jaxcov.likelihood_ratio(full, jaxcov.covariance(fit(1, 1, hold_back=4)))
    assert_allclose([test.statistic, test.p, test.df], wide.compare_f_test(narrow), rtol=1e-6)
    with pytest.raises(ValueError, match="51 and 54 observations"):
        jaxcov.likelihood_ratio(full, jaxcov.covariance(fit(1, 1)))


def test_bounds_follow_the_structure_and_not_the_names():
    named = X[["b"]].rename(columns={"b": "sigma2_lag"})
    peer = sm.tsa.SARIMAX(DATA.series, named, order=(2, 0, 1)).fit(disp=0)
    problem = make_problem(peer, None, (), {})
    assert peer.params["sigma2_lag"] < 0 and problem.lower.tolist() == [-np.inf] * 4 + [0]
    varying = sm.tsa.MarkovRegression(
        DATA.switching, 2, exog_tvtp=X[["const", "a"]], switching_variance=True
    ).fit()
    problem = make_problem(varying, None, (), {})
    assert problem.lower.tolist() == [-np.inf] * 6 + [0, 0] and np.isinf(problem.upper).all()
    steps = 1e-3 * np.asarray(varying.bse)
    expected = -approx_hess3(np.asarray(varying.params), varying.model.loglike, steps)
    assert_allclose(np.diag(jaxcov.hessian(varying).hessian), np.diag(expected), rtol=1e-4)


@pytest.mark.parametrize("order", [(0, 2, 1, 2, 1, 0, 1), (0, 1, 2, 0, 1, 2, 1)])
def test_a_regime_that_never_leads_to_another_is_on_a_bound(order):
    """In the second order, the probability that is zero is the one left over by the others."""
    regimes = np.tile(np.repeat(order, 8), 3)
    y = 5 * regimes + np.random.default_rng(0).normal(0, 0.5, len(regimes))
    start = [0.8, 0.1, 0.1, 0.1, 0.8, 0.1, 0, 5, 10, 0.3]
    result = flagged(jaxcov.covariance, sm.tsa.MarkovRegression(y, 3).fit(start))
    assert "at_bound" in codes(result) and not codes(result) & {"singular", "not_minimum"}
    assert not {"const[0]", "sigma2"} & set(diagnostic(result, "at_bound").parameters)


ROBUST = {"cov_type": "HC0"}


@pytest.mark.parametrize(
    ("fit", "options"),
    [
        (sm.PHReg(DATA.positive, X[["a", "b"]]).fit, {"groups": DATA.group}),
        (sm.tsa.AutoReg(DATA.series, 1, trend="n").fit, ROBUST),
        (ARDL(DATA.series, 1, X[["a"]], 2).fit, ROBUST),
        (lambda **o: sm.Poisson(DATA.count, X).fit_constrained("b = 0", disp=0, **o), ROBUST),
        (lambda **o: sm.GLM(DATA.real, X).fit_constrained("b = 0", **o), ROBUST),
    ],
    ids=["PHReg", "AutoReg", "ARDL", "constrained", "constrained GLM"],
)
def test_robust_errors_are_noted_wherever_the_result_keeps_them(fit, options):
    robust, plain = fit(**options), fit()
    assert "not_robust" in codes(jaxcov.covariance(robust)) - codes(jaxcov.covariance(plain))


def test_a_mixed_model_that_was_fitted_twice():
    model = sm.MixedLM(DATA.real[:60], X[["const"]][:60], DATA.group[:60])
    restricted, plain = model.fit(reml=True), model.fit(reml=False)
    fresh = sm.MixedLM(DATA.real[:60], X[["const"]][:60], DATA.group[:60]).fit(reml=True)
    result = jaxcov.covariance(restricted)
    assert_allclose([-result.value, *result.stderr], [fresh.llf, *fresh.bse], rtol=1e-2)
    assert_allclose([result.value, jaxcov.covariance(plain).value], [-fresh.llf, -plain.llf])


@pytest.mark.parametrize(
    "fit",
    [
        lambda: sm.OLS(DATA.real, X).fit(),
        lambda: sm.GLM(DATA.real, X).fit(),
        lambda: sm.Logit(DATA.binary, X).fit(disp=0),
        lambda: sm.tsa.SARIMAX(DATA.series).fit(disp=0),
    ],
)
def test_a_result_without_its_data_says_so(fit):
    peer = fit()
    peer.remove_data()
    with pytest.raises(ValueError, match="remove_data"):
        jaxcov.covariance(peer)


def test_other_regressions_that_have_no_scale_to_trust():
    with pytest.raises(ValueError, match="weight of zero"):
        jaxcov.covariance(sm.GLM(DATA.real, X, var_weights=DATA.weight - 1).fit())
    with pytest.raises(ValueError, match="fits its data exactly"):
        jaxcov.covariance(sm.OLS(np.zeros(N), X).fit())


def test_the_warning_filters_are_left_alone(monkeypatch):
    """`catch_warnings` restores the filters that it found, which on threads may be another's."""
    peers = [
        sm.OLS(DATA.real, X).fit(),
        sm.GLM(DATA.positive, X, FAMILIES.Gamma(LOG)).fit_constrained("b = 0"),
        sm.Logit(DATA.binary, X).fit(disp=0),
        sm.tsa.SARIMAX(DATA.series[:40]).fit(disp=0),
    ]
    expected = [jaxcov.covariance(peer).stderr for peer in peers]  # imports may add filters
    changes, original = [], warnings.catch_warnings.__enter__

    def enter(context):
        changes.append([frame.name for frame in traceback.extract_stack()[-9:]])
        return original(context)

    filters = list(warnings.filters)
    monkeypatch.setattr(warnings.catch_warnings, "__enter__", enter)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(jaxcov.covariance, peers))
    monkeypatch.undo()
    assert changes == [] and warnings.filters == filters
    assert_allclose(np.hstack([result.stderr for result in results]), np.hstack(expected))
