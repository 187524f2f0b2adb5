"""A part of the grid of statsmodels' models, with every class in it. The benchmark runs more."""

import pytest

from bench.models.statsmodels_grid import Regression, Sample, likelihoods

pytestmark = pytest.mark.filterwarnings("ignore:::statsmodels")

DATA = Sample(0)
REGRESSIONS = [
    Regression("OLS", None, None, None, "constraints"),
    Regression("OLS", None, None, 1.5, "narrower"),
    Regression("WLS", None, None, None, "fixed"),
    Regression("GLS", None, None, 1.5, "constraints"),
    Regression("Gaussian", None, None, 1.0, "narrower"),
    Regression("Gaussian", "freq_weights", "offset", None, "constraints"),
    Regression("log-Gaussian", "var_weights", "exposure", "dev", "fit_constrained"),
    Regression("Gamma", None, None, None, "narrower"),
    Regression("Gamma", "var_weights", "offset", "X2", "constraints"),
    Regression("Gamma", "freq_weights", "exposure", 0.6, "fit_constrained"),
    Regression("InverseGaussian", "freq_weights", None, "dev", "fixed"),
    Regression("Tweedie", "var_weights", "exposure", None, "constraints"),
    Regression("Tweedie 0", None, "offset", None, "fixed"),
    Regression("Tweedie 3", None, None, None, "constraints"),
    Regression("Poisson", "freq_weights", "exposure", None, "fit_constrained"),
    Regression("Poisson", None, "offset", "X2", "constraints"),
    Regression("NegativeBinomial", "var_weights", "exposure", 1.0, "narrower"),
    Regression("Binomial", "freq_weights", "offset", 0.6, "fixed"),
    Regression("trials", "var_weights", "offset", None, "constraints"),
]
# The last variant of each class, which is the one with an offset if it takes any.
LIKELIHOODS = list({case.name.partition("-")[0]: case for case in likelihoods()}.values())


@pytest.mark.parametrize("case", [*REGRESSIONS, *LIKELIHOODS], ids=str)
def test_every_function_agrees_with_an_independent_fit(case):
    case.check(DATA)
