"""Fitted objects of statsmodels and iminuit, against their own errors."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from iminuit import Minuit, cost
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import brentq
from scipy.special import digamma
from scipy.stats import f, gamma, norm
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel
from statsmodels.sandbox.regression.penalized import TheilGLS
from statsmodels.tsa.ar_model import AutoReg
from statsmodels.tsa.statespace.exponential_smoothing import ExponentialSmoothing

import jaxcov
from tests.helpers import codes, diagnostic, finish, flagged, start_python

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")

_rng = np.random.default_rng(0)
N = 300
X = pd.DataFrame({"const": 1.0, "a": _rng.normal(size=N), "b": _rng.normal(size=N)})
ETA, GROUP = X.to_numpy() @ [0.5, 0.6, -0.3], np.arange(N) // 6
REAL = ETA + _rng.normal(size=N) + _rng.normal(size=50)[GROUP]
BINARY, LEVEL = (REAL > 0.5) * 1.0, np.digitize(REAL, [0, 1])
COUNT = _rng.poisson(np.exp(ETA) * _rng.gamma(2, 0.5, N))
POSITIVE, WEIGHT = _rng.gamma(3, np.exp(ETA) / 3), _rng.integers(1, 4, N)
FAMILY, NEWTON = sm.families, {"method": "newton", "disp": 0}


def _arma(fixed=None, **options):
    model = sm.tsa.SARIMAX(REAL[:150], order=(1, 0, 1), **options)
    with model.fix_params(fixed or {}):
        return model.fit(disp=0, cov_type="approx")


FITS = {
    "OLS": lambda: sm.OLS(REAL, X).fit(),
    "WLS": lambda: sm.WLS(REAL, X, WEIGHT).fit(),
    "GLS": lambda: sm.GLS(REAL, X, np.eye(N) + (GROUP[:, None] == GROUP)).fit(),
    "Logit": lambda: sm.Logit(BINARY, X).fit(**NEWTON),
    "Probit": lambda: sm.Probit(BINARY, X).fit(**NEWTON),
    "MNLogit": lambda: sm.MNLogit(LEVEL, X).fit(**NEWTON),
    "Poisson": lambda: sm.Poisson(COUNT, X, exposure=WEIGHT).fit(**NEWTON),
    "constrained": lambda: sm.Poisson(COUNT, X).fit_constrained("a + b = 0.2", disp=0),
    "NegativeBinomial": lambda: sm.NegativeBinomial(COUNT, X).fit(disp=0),
    "Gamma": lambda: sm.GLM(POSITIVE, X, FAMILY.Gamma(FAMILY.links.Log())).fit(**NEWTON),
    "trials": lambda: sm.GLM(np.c_[COUNT, WEIGHT], X, FAMILY.Binomial()).fit(tol=1e-13),
    "frequencies": lambda: sm.GLM(COUNT, X, FAMILY.Poisson(), freq_weights=WEIGHT).fit(tol=1e-13),
    "quasi": lambda: sm.GLM(COUNT, X, FAMILY.Poisson()).fit(scale="X2", tol=1e-13),
    "Ordered": lambda: OrderedModel(LEVEL, X[["a", "b"]]).fit(method="bfgs", disp=0),
    "Beta": lambda: BetaModel(POSITIVE / (1 + POSITIVE), X).fit(disp=0),
    "PHReg": lambda: sm.PHReg(POSITIVE, X[["a", "b"]], status=BINARY).fit(),
    "AutoReg": lambda: AutoReg(REAL, 2).fit(),
    "SARIMAX": _arma,
    "concentrated": lambda: _arma(concentrate_scale=True),
    "held": lambda: _arma({"ma.L1": -0.2}),
    "unpickled": lambda: pickle.loads(pickle.dumps(_arma())),
    "initial state": lambda: ExponentialSmoothing(REAL[:99].cumsum() / 4 + REAL[-99:]).fit(
        disp=0, cov_type="approx"
    ),
    "MixedLM": lambda: sm.MixedLM(REAL[:90], X[["const"]][:90], GROUP[:90]).fit(reml=False),
}


@pytest.mark.parametrize("kind", FITS)
def test_statsmodels_errors(kind):
    peer = FITS[kind]()
    result = jaxcov.covariance(peer)
    assert_allclose(result.stderr, np.nan_to_num(np.ravel(peer.bse, "F")), rtol=3e-4)
    assert_allclose([result.value], [-peer.llf], rtol=1e-10)
    if isinstance(peer.params, pd.Series):
        assert result.names == tuple(peer.params.index)


@pytest.mark.parametrize("kind", ["OLS", "WLS", "Logit", "MNLogit", "Gamma"])
def test_statsmodels_robust_errors_and_criteria(kind):
    plain = FITS[kind]()
    keywords = {} if kind.endswith("LS") else NEWTON
    peer = plain.model.fit(cov_type="cluster", cov_kwds={"groups": GROUP}, **keywords)
    result = jaxcov.sandwich(plain, clusters=GROUP)
    assert_allclose(result.stderr, np.ravel(peer.bse, "F"), rtol=1e-6)
    assert "not_robust" in codes(jaxcov.covariance(peer)) - codes(jaxcov.covariance(plain))
    expected = plain.aic + 2 * (plain.scale != 1)  # statsmodels does not count the scale
    if kind == "Gamma":  # nor does it maximise the likelihood over it
        ratios = POSITIVE / plain.mu
        shape = brentq(
            lambda k: np.log(k) - digamma(k) + 1 + np.mean(np.log(ratios) - ratios), 1, 9
        )
        expected = 8 - 2 * gamma.logpdf(POSITIVE, shape, scale=plain.mu / shape).sum()
    assert_allclose(result.aic, expected)


def test_a_model_is_left_as_it_was_and_serves_threads():
    peer = _arma()
    before = peer.model.ssm["transition"].copy()
    with ThreadPoolExecutor(3) as pool:
        assert_allclose(jaxcov.covariance(peer, executor=pool).stderr, peer.bse, rtol=3e-4)
    assert_array_equal(peer.model.ssm["transition"], before)


def test_the_other_functions_take_a_peer():
    """With flat priors, a log-rate's posterior is that of the logarithm of a gamma variable."""
    counts = np.array([2, 0, 3, 1, 4])
    peer = sm.Poisson(counts, np.ones(5)).fit(**NEWTON)
    limits = jaxcov.profile(peer)
    ends = np.array([limits.lower, limits.upper])
    assert_allclose(2 * (5 * np.exp(ends) - 10 * ends + 10 * np.log(2) - 10), 3.841459, 1e-4)
    posterior = jaxcov.posterior(peer, draws=2048, starts=[[0.0]])
    assert_allclose(posterior.mean, digamma(10) - np.log(5), atol=0.01)
    assert_allclose(jaxcov.fit(peer.model.fit(maxiter=0, disp=0)).params, np.log(2), 1e-6)
    peer = FITS["OLS"]()
    offsets = jaxcov.contour(peer, which=["a", "b"]).points - peer.params.to_numpy()[1:]
    precision = np.linalg.inv(peer.cov_params().iloc[1:, 1:])
    assert_allclose(
        np.sum(offsets @ precision * offsets, axis=1), 2 * f.ppf(0.95, 2, peer.df_resid), 1e-3
    )


def test_a_likelihood_ratio_counts_a_scale_that_is_not_among_the_parameters():
    wide, narrow = _arma(), _arma({"ma.L1": 0}, concentrate_scale=True)
    test = jaxcov.likelihood_ratio(jaxcov.covariance(wide), jaxcov.covariance(narrow))
    assert_allclose([test.statistic, test.df], [2 * (wide.llf - narrow.llf), 1])
    lagged = [jaxcov.covariance(AutoReg(REAL, lags).fit()) for lags in (2, 1)]
    assert_allclose(lagged[0].aic, FITS["AutoReg"]().aic)
    with pytest.raises(ValueError, match="298 and 299 observations"):
        jaxcov.likelihood_ratio(*lagged)


def test_a_variance_at_zero_is_on_a_bound():
    nile = sm.datasets.nile.load().data["volume"].to_numpy()
    peer = sm.tsa.UnobservedComponents(nile, "lltrend").smooth([14683.8, 1752.4, 0])
    result = flagged(jaxcov.covariance, peer)
    assert diagnostic(result, "at_bound").parameters == ("sigma2.trend",)


def test_options_add_to_the_peers():
    result = jaxcov.covariance(FITS["held"](), fixed="s", names=list("rms"), bounds={"r": (-1, 1)})
    assert result.names == ("r", "m", "s") and (result.stderr == 0).tolist() == [False, True, True]


@pytest.mark.parametrize(
    ("fit", "reason"),
    [
        (lambda: sm.Logit(BINARY, X).fit_regularized(alpha=0.01, disp=0), "penalised"),
        (lambda: sm.OLS(REAL, X).fit_regularized(alpha=0.1), "penalised"),
        (lambda: sm.OLS(REAL, X).fit_regularized(alpha=0.1, refit=True), "penalised"),
        (lambda: TheilGLS(REAL, X).fit(0.1), "penalised"),
        (lambda: sm.WLS(REAL, X, WEIGHT - 1).fit(), "weight of zero"),
        (lambda: sm.GEE(REAL, X, GROUP).fit(), "estimating equations"),
        (lambda: sm.RLM(REAL, X).fit(), "M-estimate"),
        (lambda: sm.QuantReg(REAL, X).fit(), "kinks"),
        (lambda: sm.tsa.VAR(np.c_[REAL, COUNT]).fit(1), "VAR result"),
        (lambda: sm.Logit(BINARY, X), "no fitted result"),
    ],
)
def test_what_is_no_maximum_likelihood_fit_is_refused(fit, reason):
    with pytest.raises((TypeError, ValueError), match=reason):
        jaxcov.covariance(fit())


def test_other_refusals():
    changed = sm.Logit(BINARY.copy(), X).fit(**NEWTON)
    assert changed.llf < 0
    changed.model.endog[:5] = 1 - changed.model.endog[:5]
    with pytest.raises(ValueError, match="but it reports"):
        jaxcov.covariance(changed)
    for kind, reason in (("PHReg", "each observation"), ("frequencies", "freq_weights")):
        with pytest.raises(ValueError, match=reason):
            jaxcov.sandwich(FITS[kind]())
    with pytest.raises(ValueError, match="quasi-likelihood"):
        jaxcov.covariance(FITS["quasi"]()).bic(N)
    with pytest.raises(TypeError, match="brings its own"):
        jaxcov.covariance(changed, np.zeros(3))
    with pytest.raises(ValueError, match="only a fitted object brings its own"):
        jaxcov.covariance(np.sum)


def _line(x, slope, intercept):
    return intercept + slope * x


def _normal(x, mean, sd):
    return norm.pdf(x, mean, sd)


def _squares():
    return cost.LeastSquares(X["a"], REAL, 1.5, _line)


def test_a_minuit_brings_its_settings():
    minuit = Minuit(cost.UnbinnedNLL(REAL, _normal), mean=0, sd=1)
    with pytest.raises(ValueError, match="migrad"):
        jaxcov.covariance(minuit)
    minuit.limits["sd"], minuit.fixed["mean"] = (0.1, None), True
    calls = minuit.migrad().nfcn
    result = jaxcov.covariance(minuit)
    assert result.names == ("mean", "sd") and minuit.nfcn == calls
    assert_allclose(result.stderr, [0, np.sqrt(np.mean(REAL**2) / (2 * N))], rtol=2e-3)
    minuit.limits["sd"] = (0.1, 1)
    with pytest.raises(ValueError, match="but it reports"):
        jaxcov.covariance(minuit)
    assert "at_bound" in codes(flagged(jaxcov.covariance, minuit.migrad()))


def test_a_minuit_of_a_plain_function_of_an_array():
    minuit = Minuit(lambda p: np.sum((p - 1) ** 2) / 8, [0.0, 0.0])
    minuit.errordef = 0.5
    assert_allclose(jaxcov.covariance(minuit.migrad()).stderr, [2, 2])
    with pytest.raises(ValueError, match="each observation"):
        jaxcov.sandwich(minuit)


def test_the_sandwich_of_a_minuit():
    squares, kept = _squares(), GROUP > 3
    squares.mask = kept
    peer = sm.OLS(REAL[kept], X[["a", "const"]][kept]).fit(cov_type="HC0")
    assert_allclose(jaxcov.sandwich(Minuit(squares, 0, 0).migrad()).stderr, peer.bse, rtol=1e-4)
    extended = cost.ExtendedUnbinnedNLL(REAL, lambda x, n, mean: (n, n * _normal(x, mean, 1)))
    result = jaxcov.sandwich(Minuit(extended, n=N, mean=0).migrad())
    assert_allclose(result.stderr, [np.sqrt(N), REAL.std() / np.sqrt(N)], rtol=1e-3)


@pytest.mark.parametrize(
    "start", [[0.0, 0.0], {"intercept": 0.0, "slope": 0.0}, pd.Series({"intercept": 0, "slope": 0})]
)
def test_a_cost_function_brings_its_errordef(start):
    design = X[["a", "const"]].to_numpy()
    errors = 1.5 * np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    result = jaxcov.fit(_squares(), start)
    assert_allclose(result.select(["slope", "intercept"]).stderr, errors, rtol=1e-7)


def test_so_does_the_fcn_of_a_minuit():
    minuit = Minuit(lambda a, b: (a - 1) ** 2 + b**2 / 4, 0, 0).migrad()
    assert_allclose(jaxcov.covariance(minuit.fcn, [1.0, 0.0]).stderr, [1, 2])
    with pytest.raises(TypeError, match="must be callable"):
        jaxcov.covariance_batch(minuit, None)


def test_errordef_as_an_attribute_is_only_a_default():
    def chi_square(x):
        return x**2

    chi_square.errordef = 1
    assert_allclose(jaxcov.covariance(chi_square, 0.0).stderr, 1)
    assert_allclose(jaxcov.covariance(chi_square, 0.0, errordef=4).stderr, 2)


def test_a_small_problem_imports_no_peer_and_no_scipy():
    source = """
        import sys, jaxcov
        jaxcov.covariance(lambda x: x**2, 0.0, backend="python")
        assert not {"statsmodels", "iminuit", "scipy"} & set(sys.modules)
    """
    finish(start_python(source))


def test_the_sandwich_of_a_minuit_with_an_array_or_a_tiny_density():
    def polynomial(x, coefficients):
        return coefficients[1] + coefficients[0] * x

    minuit = Minuit(cost.LeastSquares(X["a"], REAL, 1.5, polynomial), np.zeros(2)).migrad()
    peer = sm.OLS(REAL, X[["a", "const"]]).fit()
    assert_allclose(jaxcov.sandwich(minuit).stderr, peer.HC0_se, rtol=1e-4)
    sample = np.append(REAL, 60)  # whose density underflows
    for log_density, start in [
        (lambda x, mean: norm.logpdf(x, mean), 0.0),
        (lambda x, p: norm.logpdf(x, p[0] + p[1]) - p[1] ** 2, np.zeros(2)),
    ]:
        minuit = Minuit(cost.UnbinnedNLL(sample, log_density, log=True), start)
        minuit.fixed[1:] = True
        result = jaxcov.sandwich(minuit.migrad())
        assert_allclose(result.stderr[0], sample.std() / np.sqrt(N + 1), rtol=1e-4)


def test_a_minuit_that_throws_on_nan():
    minuit = Minuit(lambda mean: mean - 0.5 * np.log(mean), 0.5)
    minuit.errordef, minuit.throw_nan = 0.5, True
    assert_allclose(jaxcov.covariance(minuit.migrad()).stderr, np.sqrt(0.5), rtol=1e-2)
    assert jaxcov.profile(minuit).lower_status == ("found",) and minuit.throw_nan


@pytest.mark.parametrize(
    "make",
    [
        lambda n: cost.LeastSquares(X["a"][:n], REAL[:n], 1.5, lambda x, a, b: a + b * x),
        lambda n: (
            cost.UnbinnedNLL(REAL[:n], lambda x, a, b: _normal(x, a, np.exp(b)))
            + cost.NormalConstraint("a", 0, 10)
        ),
    ],
)
def test_a_likelihood_ratio_of_minuits_needs_the_same_data(make):
    restricted = Minuit(make(40), a=0, b=0)
    restricted.fixed["b"] = True
    restricted = jaxcov.covariance(restricted.migrad())
    full = Minuit(make(40), a=0, b=0).migrad()
    test = jaxcov.likelihood_ratio(jaxcov.covariance(full), restricted)
    assert_allclose(test.statistic, restricted.value - full.fval)
    fewer = Minuit(make(30), a=0, b=0).migrad()
    for result in (jaxcov.covariance(fewer), jaxcov.covariance(make(30), np.array(fewer.values))):
        with pytest.raises(ValueError, match="30 and 40 observations"):
            jaxcov.likelihood_ratio(result, restricted)
