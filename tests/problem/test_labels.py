"""The observations of `sandwich`: masked terms, and cluster labels as people hold them."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcov

_rng = np.random.default_rng(0)
FIRM = np.arange(120) // 3
DATA = pd.DataFrame({"firm": FIRM, "const": 1.0, "z": _rng.normal(size=120)})
DATA["y"] = DATA.z + 2 * _rng.normal(size=40)[FIRM] + _rng.normal(size=120)
DESIGN, Y = DATA[["const", "z"]].to_numpy(), DATA.y.to_numpy()
CLUSTERED = sm.OLS(Y, DESIGN).fit(cov_type="cluster", cov_kwds={"groups": FIRM})


def squares(b, y, design):
    return (y - design @ b) ** 2 / 2


def test_the_sandwich_of_a_masked_mean():
    y = np.ma.masked_array([1, 2, 3, 6, 50], [0, 0, 0, 0, 1])
    result = jaxcov.sandwich(lambda mean: (y - mean) ** 2 / 2, 3.0)
    assert_allclose(result.stderr, np.sqrt(14) / 4)
    assert "4 observations" in str(result)


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.sampled_from(["HC0", "cluster", "HAC"]), st.booleans())
def test_masked_rows_are_no_observations(seed, kind, in_two_columns):
    """A masked row needs no label, and a cluster that is all masked is not counted."""
    absent = (np.random.default_rng(seed).random(120) < 0.3) | (FIRM == 7)
    keywords = {"cluster": {"groups": FIRM[~absent]}, "HAC": {"maxlags": 2}}.get(kind)
    model = sm.OLS(Y[~absent], DESIGN[~absent])
    if kind == "HAC":  # a row of zeros has no score, and keeps its place in time
        model = sm.OLS(Y * ~absent, DESIGN * ~absent[:, None])
    peer = model.fit(cov_type=kind, cov_kwds=keywords)
    options = {"cluster": {"clusters": np.ma.masked_array(FIRM, absent)}, "HAC": {"lags": 2}}

    def terms(b):
        values = squares(b, np.ma.masked_array(Y, absent), DESIGN)
        return values[:, None] * [0.3, 0.7] if in_two_columns and kind != "HC0" else values

    result = jaxcov.sandwich(terms, peer.params, **options.get(kind, {}))
    assert_allclose(result.cov, peer.cov_params(), rtol=1e-6)


@pytest.mark.parametrize(
    "labels",
    [
        [None, *FIRM[1:]],
        pl.Series([None, *FIRM[1:].tolist()]),
        pd.Series([None, *FIRM[1:]], dtype="Int64"),
        pd.Categorical([None, *FIRM[1:]]),
        np.ma.masked_equal(FIRM, 3),
        list(np.ma.masked_equal(FIRM, 3)),
        np.array(["NaT", *["2020-01-01"] * 119], dtype="datetime64[ns]"),
        list(zip(FIRM, [np.nan, *FIRM[1:]])),
        xr.DataArray([np.nan, *FIRM[1:]]),
    ],
)
def test_missing_labels_are_refused(labels):
    with pytest.raises(ValueError, match="missing label"):
        jaxcov.sandwich(squares, CLUSTERED.params, (Y, DESIGN), clusters=labels, backend="python")


@pytest.mark.parametrize("labels", [DATA.firm, xr.DataArray(DATA.firm)])
def test_labels_are_aligned_with_terms_that_have_an_index(labels):
    shuffled = DATA.sort_values("z")
    call = squares, CLUSTERED.params, (shuffled.y, shuffled[["const", "z"]])
    assert_allclose(jaxcov.sandwich(*call, clusters=labels).stderr, CLUSTERED.bse, rtol=1e-7)
    for other in (DATA.firm.set_axis(DATA.index + 1), DATA.firm.set_axis(FIRM)):
        with pytest.raises(ValueError, match=r"cannot be aligned.*to_numpy"):
            jaxcov.sandwich(*call, clusters=other)


def test_labels_are_aligned_with_a_fitted_object():
    shuffled = DATA.sort_values("z")
    peer = sm.OLS(shuffled.y, shuffled[["const", "z"]]).fit()
    assert_allclose(jaxcov.sandwich(peer, clusters=DATA.firm).stderr, CLUSTERED.bse, rtol=1e-7)
    kept = DATA.z < 1
    dropping = sm.OLS.from_formula("y ~ z", shuffled.assign(y=DATA.y.where(kept))).fit()
    expected = sm.OLS(Y[kept], DESIGN[kept]).fit(
        cov_type="cluster", cov_kwds={"groups": FIRM[kept]}
    )
    assert_allclose(jaxcov.sandwich(dropping, clusters=DATA.firm).stderr, expected.bse, rtol=1e-7)
    lagged = sm.tsa.AutoReg(DATA.y, 2)
    expected = lagged.fit(cov_type="cluster", cov_kwds={"groups": FIRM[2:]})
    assert_allclose(jaxcov.sandwich(expected, clusters=DATA.firm).stderr, expected.bse, rtol=1e-7)
