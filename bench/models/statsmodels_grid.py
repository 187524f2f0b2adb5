"""Every supported class of statsmodels, with each kind of weight, offset, scale and restriction.

A case is a model with the regressors `a` and `b`. Its checks put it through the public functions,
and take their expected values from statsmodels' fit of the narrower model, from SciPy's densities
and optimiser, or from statsmodels' differences of the model's own likelihood.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.optimize import LinearConstraint
from statsmodels.discrete import conditional_models, count_model, discrete_model, truncated_model
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.miscmodels.tmodel import TLinearModel
from statsmodels.othermod.betareg import BetaModel
from statsmodels.tools.numdiff import approx_fprime, approx_hess3
from statsmodels.tsa.ardl import ARDL, UECM

import jaxcov

N = 120
RISE = stats.chi2.ppf(0.95, 1)
HELD = 0.1  # the value of `b` under a restriction
FAMILIES, LOG = sm.families, sm.families.links.Log()


class Sample:
    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.x = pd.DataFrame({"const": 1.0, "a": rng.normal(size=N), "b": rng.normal(size=N)})
        self.group, self.shift = np.arange(N) // 6, rng.uniform(-0.3, 0.3, N)
        self.weight = rng.integers(1, 4, N)
        eta = self.x.to_numpy() @ [0.7, 0.5, -0.3]
        self.real = eta + rng.normal(size=N) + rng.normal(size=N // 6)[self.group]
        self.heavy = eta + rng.standard_t(3, N)
        self.level, self.binary = np.digitize(self.real, [0, 1.3]), 1.0 * (self.real > 0.7)
        self.count = rng.poisson(2 * np.exp(eta) * rng.gamma(2, 0.5, N))
        self.with_zeros = self.count * (rng.random(N) > 0.3)
        self.positive = rng.gamma(3, np.exp(eta) / 3)
        self.trials = np.column_stack([self.count, 2 * self.weight])
        series = np.zeros(N)
        for t in range(1, N):
            series[t] = 0.6 * series[t - 1] + rng.normal()
        self.series = series + eta
        self.wandering = np.cumsum(rng.normal(0, 0.7, N)) + rng.normal(size=N) + eta
        self.switching = eta + 4 * (np.arange(N) // 15 % 2) + rng.normal(0, 0.7, N)


def hold_b(result, value):
    return LinearConstraint(1.0 * (np.array(result.names) == "b"), value, value)


def best_loglike(log_density):
    """The maximum over the scale of `log_density(scale)`."""
    found = optimize.minimize_scalar(lambda s: -log_density(np.exp(s)), bounds=(-6, 6))
    return -optimize.minimize_scalar(
        lambda s: -log_density(np.exp(s)), (found.x, found.x + 0.01)
    ).fun


# For each family: the response, the family, and the log-density at a mean and a dispersion.
GLMS = {
    "Gaussian": ("real", FAMILIES.Gaussian, lambda y, m, d: stats.norm.logpdf(y, m, d**0.5)),
    "log-Gaussian": (
        "positive",
        partial(FAMILIES.Gaussian, LOG),
        lambda y, m, d: stats.norm.logpdf(y, m, d**0.5),
    ),
    "Gamma": (
        "positive",
        partial(FAMILIES.Gamma, LOG),
        lambda y, m, d: stats.gamma.logpdf(y, 1 / d, scale=m * d),
    ),
    "InverseGaussian": (
        "positive",
        partial(FAMILIES.InverseGaussian, LOG),
        lambda y, m, d: stats.invgauss.logpdf(y, m * d, scale=1 / d),
    ),
    "Tweedie": (
        "with_zeros",
        partial(FAMILIES.Tweedie, var_power=1.5),
        lambda y, m, d: FAMILIES.Tweedie(var_power=1.5).loglike_obs(y, m, 1 / d),
    ),
    "Tweedie 0": ("positive", partial(FAMILIES.Tweedie, var_power=0), None),
    "Tweedie 3": ("positive", partial(FAMILIES.Tweedie, var_power=3), None),
    "Poisson": ("count", FAMILIES.Poisson, "unit"),
    "NegativeBinomial": ("count", partial(FAMILIES.NegativeBinomial, alpha=0.5), "unit"),
    "Binomial": ("binary", partial(FAMILIES.Binomial, FAMILIES.links.Probit()), "unit"),
    "trials": ("trials", FAMILIES.Binomial, "unit"),
}


@dataclass(frozen=True)
class Regression:
    """A linear model or GLM. `restriction` says how `b` comes to be held."""

    kind: str
    weights: str | None
    offset: str | None
    scale: str | float | None
    restriction: str

    def __str__(self):
        return "-".join(str(value) for value in vars(self).values() if value is not None)

    def fit(self, data, held=None, constrain=False, **options):
        """statsmodels' fit, with the `held` coefficients moved into an offset."""
        held = held or {}
        x, known = data.x.drop(columns=list(held)), data.x[list(held)].to_numpy() @ [*held.values()]
        if self.kind not in GLMS:
            if self.scale is not None and not options:
                options = {"cov_type": "fixed scale", "cov_kwds": {"scale": self.scale}}
            extra = {"WLS": [data.weight], "GLS": [np.eye(N) + (data.group[:, None] == data.group)]}
            model = getattr(sm, self.kind)(data.real - known, x, *extra.get(self.kind, []))
            return model.fit(**options)
        response, family, _ = GLMS[self.kind]
        given = {"offset": known + (data.shift if self.offset == "offset" else 0)}
        if self.offset == "exposure":
            given["exposure"] = np.exp(data.shift)
        if self.weights:
            given[self.weights] = data.weight
        model = sm.GLM(getattr(data, response), x, family(), **given)
        options |= {"scale": self.scale, "tol": 1e-13, "tol_criterion": "params", "maxiter": 500}
        return (
            model.fit_constrained(f"b = {HELD}", **options) if constrain else model.fit(**options)
        )

    def errors(self, peer):
        """From the observed Hessian."""
        if self.kind not in GLMS:
            return peer.bse.to_numpy()
        hessian = peer.model.hessian(peer.params, scale=float(peer.scale), observed=True)
        return np.sqrt(np.diag(np.linalg.inv(-hessian)))

    def aic(self, data, peer):
        """None if there is no likelihood."""
        is_given, size = isinstance(self.scale, float), len(peer.params)
        if self.kind not in GLMS:
            sigma = getattr(peer.model, "sigma", None)
            sigma = np.diag(np.ones(N) / peer.model.weights) if sigma is None else sigma

            def log_density(scale):
                return stats.multivariate_normal.logpdf(peer.resid, cov=scale * sigma)

        elif (density := GLMS[self.kind][2]) == "unit":
            return peer.aic if self.scale in (None, 1.0) else None
        elif density is None:
            return None
        else:
            model = peer.model

            def log_density(scale):
                return model.freq_weights @ density(model.endog, peer.mu, scale / model.var_weights)

        if is_given:
            return 2 * size - 2 * log_density(self.scale)
        return 2 * (size + 1) - 2 * best_loglike(log_density)

    def check(self, data):
        peer = self.fit(data)
        full = jaxcov.covariance(peer)
        assert_allclose(full.stderr, self.errors(peer), rtol=1e-6)
        value = peer.params["b"] if self.restriction == "fixed" else HELD
        narrow = self.fit(data, {"b": value})
        if self.restriction == "constraints":
            restricted = jaxcov.fit(peer, constraints=hold_b(full, HELD))
        elif self.restriction == "fixed":
            restricted = jaxcov.covariance(peer, fixed="b")
        else:
            own = self.restriction == "fit_constrained"
            restricted = jaxcov.fit(self.fit(data, constrain=True) if own else narrow)
        assert_allclose(restricted.params[:2], narrow.params, atol=1e-6)
        assert_allclose(restricted.stderr[:2], self.errors(narrow), rtol=1e-5)
        criteria = [self.aic(data, fit) for fit in (peer, narrow)]
        if criteria[0] is None:
            assert "quasi-likelihood" in refusal(jaxcov.likelihood_ratio, full, restricted)
        else:
            test = jaxcov.likelihood_ratio(full, restricted)
            assert_allclose([full.aic, restricted.aic], criteria, rtol=1e-9)
            is_f = peer.use_t and self.scale is None
            statistic = peer.compare_f_test(narrow)[0] if is_f else np.diff(criteria)[0] + 2
            assert_allclose([test.statistic, test.df], [statistic, 1], atol=1e-6)

        limits = jaxcov.profile(peer, which="a")
        total = "deviance" if self.kind in GLMS else "ssr"
        for limit in (limits.lower[0], limits.upper[0]):
            rise = getattr(self.fit(data, {"a": limit}), total) - getattr(peer, total)
            expected = stats.f.ppf(0.95, 1, peer.df_resid) if peer.use_t else RISE
            assert_allclose(rise / peer.scale, expected, rtol=1e-3)

        if self.weights == "freq_weights":
            assert "freq_weights" in refusal(jaxcov.sandwich, peer)
        elif self.kind in GLMS:
            bread = np.linalg.inv(peer.model.hessian(peer.params, scale=1.0, observed=True))
            influence = peer.model.score_obs(peer.params, scale=1.0) @ bread
            assert_allclose(jaxcov.sandwich(peer).cov, influence.T @ influence, 1e-6, 1e-10)
        else:
            assert_allclose(jaxcov.sandwich(peer).stderr, peer.HC0_se, rtol=1e-6)


def refusal(function, *args):
    try:
        function(*args)
    except ValueError as error:
        return str(error)
    raise AssertionError(f"{function.__name__} did not refuse")


def regressions():
    linear = itertools.product(
        ["OLS", "WLS", "GLS"], [None], [None], [None, 1.5], ["constraints", "fixed", "narrower"]
    )
    generalised = itertools.product(
        GLMS,
        [None, "var_weights", "freq_weights"],
        [None, "offset", "exposure"],
        [None, 1.0, 0.6, "X2", "dev"],
        ["constraints", "fixed", "narrower", "fit_constrained"],
    )
    return [
        case
        for case in itertools.starmap(Regression, [*linear, *generalised])
        if case.offset != "exposure" or case.kind not in ("Gaussian", "Binomial", "trials")
    ]


@dataclass(frozen=True)
class Likelihood:
    """A model that is fitted by its own `loglike`. `fit(data, x)` takes the regressors `x`.

    `scales` is 1 if one is concentrated out. `has_terms` is whether `sandwich` takes it.
    """

    name: str
    fit: Callable
    has_terms: bool = True
    scales: int = 0

    def __str__(self):
        return self.name

    def check(self, data):
        peer, narrow = self.fit(data, data.x), self.fit(data, data.x.drop(columns="b"))
        loglike, terms = own_likelihood(peer)
        full = jaxcov.fit(peer)
        assert -1e-9 < -full.value - loglike(np.ravel(peer.params, "F")) < 1e-2
        steps = 2e-3 * full.stderr
        bread = np.linalg.inv(-approx_hess3(full.params, loglike, steps))
        assert_allclose(full.stderr, np.sqrt(np.diag(bread)), rtol=1e-3)
        assert_allclose(full.aic, 2 * (len(full.params) + self.scales - loglike(full.params)))

        small = jaxcov.fit(narrow)
        dropped = [i for i, name in enumerate(full.names) if name not in small.names]
        zero = LinearConstraint(np.eye(len(full.params))[dropped], 0, 0)
        statistic = 2 * (loglike(full.params) - own_likelihood(narrow)[0](small.params))
        for restricted in (small, jaxcov.fit(peer, constraints=zero)):
            test = jaxcov.likelihood_ratio(full, restricted)
            assert_allclose([test.statistic, test.df], [statistic, len(dropped)], atol=1e-6)

        place = dropped[0]
        limit = jaxcov.profile(peer, which=place).upper[0]
        start = full.params + bread[place] / bread[place, place] * (limit - full.params[place])
        others = np.delete(np.eye(len(start)), place, axis=1)
        basis = others @ np.linalg.cholesky(
            np.linalg.inv(others.T @ np.linalg.solve(bread, others))
        )
        refit = optimize.minimize(lambda u: -loglike(start + basis @ u), 0 * start[1:], tol=1e-3)
        assert_allclose(2 * (refit.fun - full.value), RISE, rtol=2e-3)

        if not self.has_terms:
            assert "each observation" in refusal(jaxcov.sandwich, peer)
            return
        point = np.ravel(peer.params, "F")
        robust = jaxcov.sandwich(peer)
        bread = np.linalg.inv(-approx_hess3(point, loglike, steps))
        influence = approx_fprime(point, terms, steps, centered=True) @ bread
        assert_allclose(robust.stderr, np.linalg.norm(influence, axis=0), rtol=2e-3)


def own_likelihood(peer):
    """The model's log-likelihood and its terms, as functions of the reported parameters."""
    model = peer.model
    if isinstance(model, sm.MixedLM):
        unpack = partial(type(peer.params_object).from_packed, use_sqrt=False, has_fe=True)
        return lambda p: model.loglike(unpack(p, model.k_fe, model.k_re), profile_fe=False), None
    if isinstance(model, sm.tsa.AutoReg):
        rows = sm.OLS(model._y, model._x)
        variance = rows.fit().ssr / rows.nobs
        return rows.loglike, lambda p: -((rows.endog - rows.exog @ p) ** 2) / (2 * variance)
    return model.loglike, lambda p: model.loglikeobs(p).reshape(len(model.loglikeobs(p)), -1).sum(1)


def likelihoods():
    quiet = {"disp": 0, "maxiter": 500}
    newton, bfgs = quiet | {"method": "newton"}, quiet | {"method": "bfgs", "gtol": 1e-7}

    def plain(model, response, options=bfgs, constant=True, offsets=(), **given):
        for offset in (None, *offsets):

            def fit(data, x, offset=offset):
                shift = {"offset": data.shift, "exposure": np.exp(data.shift)}
                own = {key: getattr(data, name) for key, name in given.items()}
                own |= {offset: shift[offset]} if offset else {}
                x = x if constant else x.drop(columns="const")
                return model(getattr(data, response), x, **own).fit(**options)

            made = getattr(model, "func", model)
            words = [made.__name__, *map(str, getattr(model, "keywords", {}).values()), *given]
            has_terms = made is not sm.PHReg and made.__module__ != conditional_models.__name__
            has_terms &= made is not truncated_model.HurdleCountModel
            yield Likelihood("-".join([*words, *[offset] * bool(offset)]), fit, has_terms)

    both, one = {"offsets": ("offset", "exposure")}, {"offsets": ("offset",)}
    bare = {"constant": False}
    yield from plain(sm.Logit, "binary", newton, **one)
    yield from plain(sm.Probit, "binary", newton, **one)
    yield from plain(sm.MNLogit, "level", newton)
    yield from plain(sm.Poisson, "count", newton, **both)
    for method in ("nb2", "nb1", "geometric"):
        yield from plain(partial(sm.NegativeBinomial, loglike_method=method), "count", **both)
    yield from plain(discrete_model.NegativeBinomialP, "count", **both)
    yield from plain(discrete_model.GeneralizedPoisson, "count", **both)
    for link in ("logit", "probit"):
        inflated = partial(count_model.ZeroInflatedPoisson, inflation=link)
        yield from plain(inflated, "with_zeros", **both)
    yield from plain(count_model.ZeroInflatedNegativeBinomialP, "with_zeros", **both)
    yield from plain(count_model.ZeroInflatedGeneralizedPoisson, "with_zeros", **both)
    yield from plain(truncated_model.TruncatedLFPoisson, "count", **one)
    yield from plain(truncated_model.TruncatedLFNegativeBinomialP, "count", **one)
    yield from plain(truncated_model.HurdleCountModel, "with_zeros", quiet)
    for link in ("logit", "probit"):
        yield from plain(partial(OrderedModel, distr=link), "level", **bare, **one)
    yield from plain(
        conditional_models.ConditionalLogit, "binary", newton, **bare, **one, groups="group"
    )
    yield from plain(
        conditional_models.ConditionalPoisson, "count", newton, **bare, **one, groups="group"
    )
    for ties in ("breslow", "efron"):
        yield from plain(partial(sm.PHReg, ties=ties), "count", {}, **bare, **one, status="binary")
    yield from plain(sm.PHReg, "positive", {}, **bare, strata="weight")
    yield from plain(TLinearModel, "heavy")
    yield Likelihood(
        "BetaModel", lambda d, x: BetaModel(d.positive / (1 + d.positive), x).fit(**bfgs)
    )
    yield Likelihood(
        "MixedLM", lambda d, x: sm.MixedLM(d.real, x, d.group).fit(reml=False), False, 1
    )

    def lagged(model, **options):
        return lambda d, x: model(pd.Series(d.series, name="y"), 1, x.iloc[:, 1:], **options).fit(
            use_t=False
        )

    def series(model, response="series", **options):
        return lambda d, x: model(getattr(d, response), exog=x.iloc[:, 1:], **options).fit(**quiet)

    yield Likelihood(
        "AutoReg", lambda d, x: sm.tsa.AutoReg(d.series, 2, exog=x.iloc[:, 1:]).fit(), scales=1
    )
    yield Likelihood("ARDL", lagged(ARDL, order=3), scales=1)
    yield Likelihood("UECM", lagged(UECM, order=2), scales=1)
    yield Likelihood("SARIMAX", series(sm.tsa.SARIMAX, order=(1, 0, 0), trend="c"))
    concentrated = series(sm.tsa.SARIMAX, order=(1, 0, 0), concentrate_scale=True)
    yield Likelihood("SARIMAX-concentrated", concentrated, scales=1)
    yield Likelihood(
        "ARIMA", lambda d, x: sm.tsa.ARIMA(d.wandering, x.iloc[:, 1:], (0, 1, 1)).fit()
    )
    yield Likelihood(
        "UnobservedComponents", series(sm.tsa.UnobservedComponents, "wandering", level="llevel")
    )
    yield Likelihood(
        "VARMAX",
        lambda d, x: sm.tsa.VARMAX(np.c_[d.series, d.real], x.iloc[:, 1:], (1, 0), "n").fit(
            **quiet
        ),
    )

    def switching(model, lags, **options):
        """From a start near the best of its many maxima."""

        def fit(data, x):
            start = [0.9, 0.1, 0.7, 4.7, *[0.0] * (x.shape[1] - 1), 0.5, *[0.0] * lags]
            given = {"exog": x.iloc[:, 1:], "switching_exog": False}
            return model(data.switching, 2, **given, **options).fit(np.array(start), **quiet)

        return fit

    yield Likelihood("MarkovRegression", switching(sm.tsa.MarkovRegression, 0))
    autoregression = switching(sm.tsa.MarkovAutoregression, 1, order=1, switching_ar=False)
    yield Likelihood("MarkovAutoregression", autoregression)
