"""The sandwich covariance."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import jaxcov
from tests.helpers import (
    logistic,
    logistic_data,
    logistic_fit,
    logistic_terms,
)

DATA = logistic_data()
POINT, HESSIAN = logistic_fit(*DATA)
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
