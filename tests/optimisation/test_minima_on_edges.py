"""The covariance at a minimum that lies on an edge or a ridge."""

import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import jaxcov
from tests.helpers import codes, diagnostic, flagged

NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy()


def test_a_threshold_on_its_bound():
    y = stats.pareto.rvs(2.5, size=30, random_state=0)
    index = 30 / np.log(y / y.min()).sum()

    def fun(p):
        return np.sum(np.log(y / p[0]) + p[0] * np.log(y / p[1]))

    bounds = {"x[1]": (0, y.min())}
    for function, point in (jaxcov.covariance, [index, y.min()]), (jaxcov.fit, [1, 0.5]):
        result = flagged(function, fun, point, bounds=bounds)
        assert codes(result) == {"at_bound"} and "held" in diagnostic(result, "at_bound").message
        assert_allclose(result.stderr, [index / 30**0.5, np.nan], rtol=1e-6)


def test_a_variance_on_its_bound():
    model = sm.tsa.UnobservedComponents(NILE, "local linear trend")
    result = flagged(
        jaxcov.fit,
        lambda p: -model.loglike(p),
        model.start_params,
        bounds={"x": (0, None)},
        backend="python",
    )
    assert codes(result) == {"at_bound"}
    assert_allclose(result.stderr[:2], [3176.20, 1530.54], rtol=1e-4)


def test_a_maximum_on_a_bound_is_still_no_minimum():
    result = flagged(
        jaxcov.covariance, lambda x: x[1] ** 2 - x[0] ** 2, [0, 0], bounds=[(0, 1), None]
    )
    assert "not_minimum" in codes(result)


def test_shares_of_free_weights():
    counts = np.array([400, 3, 70, 27])
    fitted = flagged(jaxcov.fit, lambda w: -counts @ np.log(w / w.sum()), np.ones(4))
    shares = counts / 500
    assert codes(fitted) == {"singular"}
    assert_allclose(
        fitted.propagate(lambda w: w / w.sum()).stderr,
        np.sqrt(shares * (1 - shares) / 500),
        rtol=1e-5,
    )
