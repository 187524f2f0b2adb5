"""Wald and likelihood-ratio tests, and information criteria."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint
from scipy.sparse import csr_array
from scipy.stats import chi2

import jaxcov
from bench.models.logistic import logistic_data, logistic_terms, numpy_logistic
from tests.helpers import ROOT, as_huge, codes, flagged

DATA = logistic_data()
PEER, NARROW = (sm.Logit(DATA[1], DATA[0][:, :k]).fit(disp=0) for k in (5, 3))
PYTHON = {"backend": "python"}


@pytest.fixture(scope="module")
def full():
    return jaxcov.covariance(numpy_logistic, PEER.params, DATA, **PYTHON)


def _gaussian(centre, errordef=0.5, **options):
    def fun(p):
        return errordef * np.sum((p - centre) ** 2)

    return jaxcov.fit(fun, np.zeros(len(centre)), errordef=errordef, **PYTHON, **options)


def test_wald_against_statsmodels(full):
    peer = PEER.wald_test((np.eye(5)[[1, 3]], [0.1, -0.2]), scalar=True)
    test = full.wald_test(["x[1]", 3], [0.1, -0.2])
    assert_allclose([test.statistic, test.df, test.p], [peer.statistic, 2, peer.pvalue], 1e-6)
    assert test.ok and "Wald" in str(test) and list(test.to_frame()) == ["statistic", "df", "p"]


def test_wald_of_a_function_counts_independent_restrictions(full):
    b, cov = PEER.params, PEER.cov_params()
    slope = np.array([0, 1 / b[2], -b[1] / b[2] ** 2, 0, 0])
    ratio = full.wald_test(lambda p: p[1] / p[2], 1)
    assert_allclose(ratio.statistic, (b[1] / b[2] - 1) ** 2 / (slope @ cov @ slope), 1e-6)
    test = full.wald_test(lambda p: [p[1] - p[2], p[2] - p[3], p[1] - p[3]])
    peer = PEER.wald_test("x1 = x2, x2 = x3", scalar=True)
    assert_allclose([test.statistic, test.df], [peer.statistic, 2], 1e-6)


def test_what_is_held_adds_no_degree_of_freedom():
    result = _gaussian([1, 2, -3, 0], fixed=3, constraints=LinearConstraint([1, 1, 1, 0], 0, 0))
    test = result.wald_test("x")
    assert_allclose([test.statistic, test.df, result.aic], [14, 2, 4], 1e-6)
    for which, value, message in [
        ("x", 1, "cannot hold"),
        (3, 0, "nothing to test"),
        ("x", [1, 2], "one for each of the 4"),
        (0, np.nan, "finite"),
    ]:
        with pytest.raises(ValueError, match=message):
            result.wald_test(which, value)


def test_likelihood_ratio_and_criteria_against_statsmodels(full):
    restricted = jaxcov.fit(numpy_logistic, np.zeros(5), DATA, fixed=[3, 4], **PYTHON)
    test, statistic = jaxcov.likelihood_ratio(full, restricted), 2 * (PEER.llf - NARROW.llf)
    assert_allclose([test.statistic, test.df, test.p], [statistic, 2, chi2.sf(statistic, 2)])
    assert_allclose(
        [full.aic, restricted.aic, restricted.bic(400)], [PEER.aic, NARROW.aic, NARROW.bic]
    )
    with pytest.raises(ValueError, match="more free parameters"):
        jaxcov.likelihood_ratio(restricted, full)
    robust = jaxcov.sandwich(lambda b: logistic_terms(b, *DATA, np), PEER.params, **PYTHON)
    with pytest.raises(ValueError, match="robust errors"):
        jaxcov.likelihood_ratio(robust, restricted)
    with pytest.raises(TypeError, match="Covariance of one fit"):
        jaxcov.likelihood_ratio(full, 3.0)


@pytest.mark.slow
@given(st.floats(0.5, 5), st.sampled_from([0.5, 1, 4]), st.sampled_from([0.5, 1]))
def test_both_tests_agree_on_a_parabola_whatever_the_errordef(centre, first, second):
    full, restricted = _gaussian([centre, 1], first), _gaussian([centre, 1], second, fixed=0)
    for test in (full.wald_test(0), jaxcov.likelihood_ratio(full, restricted)):
        assert_allclose([test.statistic, test.df], [centre**2, 1], 1e-5)


def test_a_hypothesis_on_a_bound_is_noted():
    bounds = {0: (0, None)}
    full, restricted = _gaussian([2, 1], bounds=bounds), _gaussian([2, 1], bounds=bounds, fixed=0)
    for test in (full.wald_test(0), jaxcov.likelihood_ratio(full, restricted)):
        assert test.ok and codes(test) == {"at_bound"}
    assert full.wald_test(0, 1).diagnostics == ()


def test_warnings_are_passed_on():
    pinned = flagged(_gaussian, [-2, 1], bounds={0: (0, None)})
    assert codes(flagged(pinned.wald_test, 0)) == {"at_bound"} and pinned.wald_test(1).ok
    ratio = jaxcov.likelihood_ratio(pinned, _gaussian([-2, 1], fixed=0))
    assert ratio.ok and codes(ratio) == {"at_bound"} and "halve p" in str(ratio)
    assert_allclose([ratio.statistic, ratio.p], [0, 1], atol=1e-4)
    with pytest.warns(jaxcov.CovarianceWarning, match="at_bound"):
        assert_allclose(pinned.aic, 8)
    worse = _gaussian([0, 0, 3], fixed=2)
    assert codes(flagged(jaxcov.likelihood_ratio, worse, _gaussian([0]))) == {"not_converged"}
    flat = flagged(jaxcov.covariance, lambda p: (p[0] - 1) ** 2 / 2, [1.0, 0.0], **PYTHON)
    assert np.isnan(flagged(flat.wald_test, 1).p) and flat.wald_test(0).ok


def _saved(result, path):
    result.save(path)
    return jaxcov.load(path)


@pytest.mark.parametrize("errordef", [0.5, 1 / 3])
def test_the_criteria_survive_a_file(tmp_path, errordef):
    result = _gaussian([1, 2, 3], errordef, fixed=2)
    loaded = _saved(result, tmp_path / "fit.npz")
    assert loaded.aic == result.aic == pytest.approx(13)


def test_a_test_survives_a_file(full, tmp_path):
    test = full.wald_test(1)
    loaded = _saved(test, tmp_path / "test.npz")
    assert isinstance(loaded, jaxcov.Test) and loaded.p == test.p


def test_files_of_the_first_release_give_wald_tests_but_no_criteria():
    old = jaxcov.load(ROOT / "tests" / "samples" / "batch-v1.npz")[0]
    assert_allclose(old.wald_test(1, old.params[1] + 1).statistic, 4)
    for call in (lambda: old.aic, lambda: old.bic(9), lambda: jaxcov.likelihood_ratio(old, old)):
        with pytest.raises(ValueError, match="do not record errordef"):
            call()


@pytest.mark.parametrize("unit", [1e-6, 1e3])
def test_least_squares_has_the_criteria_of_gaussian_residuals(unit, tmp_path):
    design, y = DATA[0][:, :4], unit * DATA[0][:, 4]
    wide, narrow = (sm.OLS(y, design[:, :k]).fit() for k in (4, 2))

    def fits(sigma, **options):
        for fixed in ([], [2, 3]):
            result = jaxcov.least_squares(
                lambda b: (y - design @ b) / sigma, np.zeros(4), fixed=fixed, **PYTHON, **options
            )
            yield _saved(result, tmp_path / "fit.npz")

    full, restricted = fits(1)
    test = jaxcov.likelihood_ratio(full, restricted)
    assert_allclose([test.statistic, test.p, test.df], wide.compare_f_test(narrow), 1e-6)
    assert_allclose([full.aic, restricted.bic(400)], [wide.aic + 2, narrow.bic + np.log(400)])
    known, known_restricted = fits(unit, absolute_sigma=True)
    assert_allclose(known.aic, wide.ssr / unit**2 + 8)
    fall = (narrow.ssr - wide.ssr) / unit**2
    assert_allclose(jaxcov.likelihood_ratio(known, known_restricted).statistic, fall, 1e-6)
    with pytest.raises(ValueError, match="estimated scale"):
        jaxcov.likelihood_ratio(full, known_restricted)


def test_a_sparse_result_under_a_constraint():
    centre, first = np.tile([1.0, -1.0], 200), np.arange(400) < 4
    result = as_huge(
        jaxcov.covariance,
        lambda p: (p - centre) ** 2 / 2,
        centre,
        terms=True,
        constraints=LinearConstraint(first, 0, 0),
        max_memory=3e6,
        **PYTHON,
    )
    test = result.wald_test(range(6))
    assert "Sparse" in type(result).__name__
    assert_allclose([test.statistic, test.df, result.aic], [6, 5, 2 * 399], 1e-6)


def test_criteria_of_a_batch():
    batch = jaxcov.covariance_batch(
        lambda p, c: p @ p + c, np.zeros((2, 3)), (np.arange(1, 3),), **PYTHON
    )
    assert_allclose([batch.aic, [fit.aic for fit in batch]], [[8, 10]] * 2)


def test_wald_with_a_restriction_matrix(full):
    matrix, values = np.array([[0, 1, -1, 0, 0], [0, 0, 1, 2, 0.5]]), [0.1, -0.3]
    peer = PEER.wald_test((matrix, values), scalar=True)
    named = pd.DataFrame(matrix, columns=full.names).iloc[:, :0:-1]
    for form in (matrix, matrix.tolist(), list(matrix), csr_array(matrix), named):
        test = full.wald_test(form, values)
        assert_allclose([test.statistic, test.df, test.p], [peer.statistic, 2, peer.pvalue], 1e-6)
        assert test.diagnostics == ()
    repeated = full.wald_test(np.vstack([matrix, matrix.sum(axis=0)]), [*values, sum(values)])
    assert_allclose([repeated.statistic, repeated.df], [peer.statistic, 2], 1e-6)
    for bad, message in [
        (matrix[:, 1:], "4 columns for 5"),
        ([[1, 0, 0, 0, 0], [1]], "rows of numbers"),
        (matrix * np.nan, "finite"),
        (named.rename(columns={"x[1]": "slope"}), "slope: no such parameter"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            full.wald_test(bad)


def test_a_restriction_matrix_meets_constraints_bounds_and_flat_directions():
    tied = _gaussian([1, 2, -3], constraints=LinearConstraint([0.1, 0.1, 0.1], 0, 0))
    test = tied.wald_test([[0.3, 0.3, 0.3], [1, -1, 0]])
    assert_allclose([test.statistic, test.df], [0.5, 1], 1e-6)
    with pytest.raises(ValueError, match="nothing to test"):
        tied.wald_test([[0.3, 0.3, 0.3]])
    assert codes(_gaussian([2, 1], bounds={0: (-1, None)}).wald_test([[2, 0]], -2)) == {"at_bound"}
    flat = flagged(jaxcov.covariance, lambda p: (p[0] - p[1] - 3) ** 2 / 2, [3.0, 0.0], **PYTHON)
    assert_allclose(flat.wald_test([[1, -1]]).statistic, 9, 1e-6)
    assert np.isnan(flagged(flat.wald_test, [[1, 1]]).p)


def test_a_contrast_that_is_given_as_indices_is_refused():
    result = _gaussian([1, 2, 3])
    for contrast in ([0, 0, 1], (1, -1, 0), np.array([1, 1, -2]), [1, 2, 3], [0, 0, 0, 1]):
        with pytest.raises(ValueError, match="restriction matrix"):
            result.wald_test(contrast)
    assert result.wald_test([2, 0, 1]).diagnostics == result.wald_test([-1]).diagnostics == ()
    both = _gaussian([1, 2]).wald_test([0, 1])
    assert both.ok and both.df == 2 and codes(both) == {"ambiguous_index"}
    with pytest.raises(TypeError, match="restriction matrix"):
        result.wald_test([0.5, 0.5, -1.0])


def test_a_likelihood_ratio_needs_equal_numbers_of_terms(tmp_path):
    y = np.random.default_rng(0).normal(size=(20, 2))

    def fit(data, by_rows=False, **options):
        def terms(p):
            squares = (data - p[0] - p[1] * np.resize([1, -1], data.shape)) ** 2 / 2
            return squares.sum(axis=1) if by_rows else squares

        return jaxcov.fit(terms, [0.0, 0.0], terms=True, **PYTHON, **options)

    restricted = _saved(fit(y, fixed=1), tmp_path / "fit.npz")
    for wide in (fit(y), fit(y.ravel()), fit(y, by_rows=True)):
        statistic = jaxcov.likelihood_ratio(wide, restricted).statistic
        assert_allclose(statistic, np.sum(y @ [1, -1]) ** 2 / 40, 1e-6)
    for fewer in (y[:15], np.ma.masked_array(y, np.arange(40) >= 30)):
        with pytest.raises(ValueError, match="30 and 40 observations"):
            jaxcov.likelihood_ratio(fit(fewer), restricted)
