"""Fits along edges, and off plateaus and inflection points."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import LinearConstraint
from statsmodels.tsa.statespace.tests.results.results_sarimax import air2_data

import jaxcov
from bench.models import edge_families
from tests.helpers import codes, flagged, quietly

NILE = sm.datasets.nile.load_pandas().data["volume"].to_numpy()


def test_shares_with_an_empty_class():
    def fun(p):
        return -np.dot([30, 20, 10], np.log(p)) if p.sum() <= 1 else np.nan

    result = flagged(jaxcov.fit, fun, np.full(3, 0.25))
    assert codes(result) == {"at_bound"}
    assert_allclose(result.params, [1 / 2, 1 / 3, 1 / 6], atol=1e-6)


@pytest.mark.parametrize("outside", [np.inf, 1e10, "declared"])
def test_sliding_along_a_slanted_edge(outside):
    def fun(p):
        return 50 * np.sum((p - [0.3, 0.9]) ** 2) if p[0] + p[1] <= 1 else float(outside)

    limit = LinearConstraint([1, 1], ub=1) if outside == "declared" else None
    result = flagged(jaxcov.fit, fun, [0.5, 0.1], constraints=limit, backend="python")
    assert codes(result) == {"at_bound"}
    assert_allclose([result.params, result.stderr], [[0.2, 0.8], [0.1, 0.1]], atol=1e-6)


def test_sliding_along_a_curved_edge():
    centre = np.array([1.0, 2, -2])
    result = flagged(
        jaxcov.fit, lambda x: 5 * np.sum((x - centre) ** 2) if x @ x <= 1 else np.nan, [-0.5, 0, 0]
    )
    assert codes(result) == {"at_bound"}
    assert_allclose(result.params, centre / 3, atol=3e-5)


@pytest.mark.parametrize("start", [[0, 0, 0, 0], [9, 0, 0, 0], [0.1, 0.2, 0.3, 0.4], [-1, 5, 2, 1]])
def test_a_start_is_moved_onto_the_simplex(start):
    counts = np.array([40, 30, 30, 0])

    def fun(p):
        assert p.min() >= 0 and abs(p.sum() - 1) < 1e-14
        return -counts[:3] @ np.log(p[:3])

    simplex = {"constraints": LinearConstraint(np.ones(4), 1, 1), "bounds": {"x": (0, 1)}}
    result = flagged(jaxcov.fit, fun, start, backend="python", **simplex)
    assert codes(result) == {"at_bound"} and result.diagnostics[0].parameters == ("x[3]",)
    assert_allclose(result.params, counts / 100, atol=1e-7)


def test_no_leap_onto_a_degenerate_bound():
    model = sm.tsa.SARIMAX(np.log(air2_data), order=(0, 1, 1), seasonal_order=(0, 1, 1, 12))
    bounds = [(-1, 1), (-1, 1), (0, None)]
    result = jaxcov.fit(lambda p: -model.loglike(p), [0, 0, 1], bounds=bounds, backend="python")
    assert_allclose(result.value, -244.6965, atol=1e-4)


def test_leaving_an_inflection_point():
    start = [0, NILE.mean(), NILE.std()]
    result = jaxcov.fit(lambda p: -stats.skewnorm.logpdf(NILE, *p).sum(), start, backend="python")
    assert_allclose(result.value, 652.863248, atol=1e-6)


@pytest.mark.parametrize("start", [-12, -40, -300])
def test_leaving_a_plateau(start):
    def fun(p):
        return 5 * (np.log1p(np.exp(2 * p[0])) + 3 / (1 + np.exp(2 * p[0]))) + (p[1] - 1) ** 2

    assert_allclose(jaxcov.fit(fun, [start, 0]).params, [np.log(2) / 2, 1], atol=1e-6)


@pytest.mark.slow
def test_stopping_short_is_not_called_singular():
    result = flagged(jaxcov.fit, lambda x: x[0] + x[1] ** 2, [1, 1])
    assert "not_converged" in codes(result) and not codes(result) & {"singular", "not_minimum"}


@pytest.mark.parametrize("seed", range(1000, 1015))
def test_random_problems_at_edges(seed):
    case = edge_families.random_case(seed)
    result = quietly(jaxcov.fit, case.fun, case.start, backend="python", **case.options)
    assert case.fit_is_right(result.value)
    on_edge = {"at_bound"} if case.is_on_edge() else set()
    # The logarithm of a spread of zero has no minimum, and the fit may say so.
    receding = {"not_converged"} if case.point.min() == edge_families.LOG_OF_ZERO else set()
    assert on_edge <= codes(result) - {"lopsided"} <= on_edge | receding
