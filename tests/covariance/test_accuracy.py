"""Accuracy, cost and the honesty of the error estimates."""

import basketball
import numpy as np
import ordinal
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcov
from bench.models import families, nist
from bench.models.logistic import logistic_data, logistic_fit, numpy_logistic
from bench.models.reference import g_percent, newton, stderr_of
from tests.helpers import codes, quietly


@pytest.mark.slow
@pytest.mark.parametrize(
    ("method", "g", "fewest", "most"),
    [
        ("adaptive", 5e-9, 0, 2500),
        ("standard", 3e-6, 413_448, 421_000),
        ("polish", 2e-7, 416_000, 425_000),
        ("quick", 0.21, 206_724, 213_000),
        ("gradient", 1e-8, 0, 30 * 322),
        ("autodiff", 1e-10, 0, 3 * 322),
    ],
)
def test_league(league, method, g, fewest, most):
    games, point, stderr = league
    result = jaxcov.covariance(basketball.nll, point, (games,), method=method)
    assert (result.method, result.backend, result.diagnostics) == (method, "jax", ())
    assert g_percent(result.stderr, stderr) <= g
    assert fewest <= result.n_evals <= most
    assert np.all(np.abs(result.stderr / stderr - 1) <= 2 * result.stderr_rel_error)


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.slow
def test_other_leagues(seed):
    games = basketball.simulate(seed)
    point, hessian = newton(basketball.nll, basketball.flat_start(games), games)
    result = jaxcov.covariance(basketball.nll, point, (games,))
    assert g_percent(result.stderr, stderr_of(hessian)) <= 5e-9
    assert result.n_evals <= 2500


@pytest.mark.slow
def test_league_as_one_number(league):
    games, point, stderr = league
    result = jaxcov.covariance(basketball.numpy_nll, point, (games,), backend="python")
    assert g_percent(result.stderr, stderr) <= 5e-8
    assert result.n_evals <= 100_000


@pytest.mark.slow
def test_real_season(data):
    games, _ = basketball.read_games(data / "basketball" / "games.csv")
    point, hessian = newton(basketball.nll, basketball.flat_start(games), games)
    result = jaxcov.covariance(basketball.nll, point, (games,))
    assert_allclose(result.value, 41304.98087, atol=1e-5)
    assert g_percent(result.stderr, stderr_of(hessian)) <= 5e-9
    assert result.n_evals <= 4000
    whole = jaxcov.covariance(basketball.numpy_nll, point, (games,), backend="python")
    assert g_percent(whole.stderr, stderr_of(hessian)) <= 5e-8
    assert whole.n_evals <= 130_000


def test_nist(data):
    digits, ratios = [], []
    for name in nist.MODELS:
        fun, point, truth = nist.load(data / "nist", name)
        result = quietly(jaxcov.covariance, fun, point)
        # Lanczos1's certified values, to eleven digits, are several standard errors out.
        assert codes(result) - {"lopsided"} <= (
            {"not_converged"} if name == "Lanczos1" else set()
        ), name
        error = np.abs(result.stderr / truth - 1)
        digits.append(-np.log10(error.max()))
        ratios.extend(error / result.stderr_rel_error)
    assert len(digits) == 27
    assert np.sum(np.array(digits) >= 7) >= 26
    assert np.median(digits) >= 9.5
    assert (
        max(ratios) <= 10 and np.mean(np.array(ratios) <= 1) >= 0.95 and np.median(ratios) >= 0.01
    )


@pytest.mark.parametrize(
    ("method", "cases"), [("adaptive", 150), ("standard", 40), ("polish", 40), ("quick", 40)]
)
@pytest.mark.slow
def test_error_estimates_can_be_believed(method, cases):
    ratios = {"stderr": [], "hessian": []}
    for seed in range(cases):
        case = families.random_case(seed)
        result, matrix = (
            quietly(f, case.fun, case.point, backend="python", method=method)
            for f in (jaxcov.covariance, jaxcov.hessian)
        )
        if result.ok:
            error = np.abs(result.stderr / case.stderr - 1)
            assert np.all(error <= 2 * result.stderr_rel_error + 1e-12), case.label
            ratios["stderr"].extend(error / result.stderr_rel_error)
        else:
            assert method != "adaptive" or codes(result) <= {"inaccurate", "noisy"}, case.label
        if matrix.ok:
            error, scale = np.abs(matrix.hessian - case.hessian), np.sqrt(np.diag(case.hessian))
            assert np.all(error <= 2 * matrix.error + 1e-12 * np.outer(scale, scale)), case.label
            ratios["hessian"].extend((error / matrix.error)[case.hessian != 0])
    for found in map(np.array, ratios.values()):
        assert len(found) > cases
        assert np.mean(found <= 1) >= 0.95
        assert np.median(found) >= 0.01


@pytest.mark.parametrize("size", [15, 40])
def test_a_dense_problem_costs_no_more_than_the_standard_method(size):
    data = logistic_data(cases=1000, size=size)
    point, hessian = logistic_fit(*data)
    ours, standard = (
        jaxcov.covariance(numpy_logistic, point, data, method=m) for m in ("adaptive", "standard")
    )
    assert ours.n_evals <= standard.n_evals
    assert_allclose(ours.stderr, stderr_of(hessian), rtol=1e-9)


def test_rtol_trades_cost_for_accuracy(burns):
    cases, point, hessian = burns
    loose, tight = (jaxcov.covariance(ordinal.nll, point, (cases,), rtol=r) for r in (1e-3, 1e-9))
    assert loose.n_evals < tight.n_evals
    for result, rtol in ((loose, 1e-3), (tight, 1e-9)):
        assert result.stderr_rel_error.max() <= rtol
        assert_allclose(result.stderr, stderr_of(hessian), rtol=rtol)


def test_an_rtol_out_of_reach_is_noted(burns):
    result = jaxcov.covariance(ordinal.nll, burns[1], (burns[0],), rtol=1e-15)
    assert result.ok and codes(result) == {"inaccurate"}


def test_a_poorly_determined_model_gets_a_positive_definite_matrix():
    design = np.vander(np.linspace(1, 3, 40), 7)
    result = jaxcov.covariance(lambda x: 20 + np.sum((design @ x) ** 2) / 2, np.zeros(7))
    assert np.linalg.cond(design) ** 2 > 1e12
    assert_allclose(result.stderr, np.linalg.norm(np.linalg.pinv(design), axis=1), rtol=1e-7)
    assert np.linalg.eigvalsh(result.corr)[0] > 0


DATA = logistic_data(cases=200, size=4)
POINT, HESSIAN = logistic_fit(*DATA)
COV = np.linalg.inv(HESSIAN)


def _vectors(low, high):
    return st.lists(st.floats(low, high), min_size=4, max_size=4).map(np.array)


def _assert_matches(result, cov, rtol):
    deviation = np.sqrt(np.diag(cov))
    assert not result.diagnostics
    assert np.abs((result.cov - cov) / np.outer(deviation, deviation)).max() < rtol
    assert np.all(np.abs(result.stderr / deviation - 1) <= 3 * result.stderr_rel_error + 1e-12)


@given(st.permutations(range(4)))
def test_permuting_parameters(order):
    result = jaxcov.covariance(
        lambda x: numpy_logistic(np.asarray(x)[np.argsort(order)], *DATA), POINT[order]
    )
    _assert_matches(result, COV[np.ix_(order, order)], 1e-8)


@given(_vectors(-1e4, 1e4))
def test_shifting_parameters(shift):
    _assert_matches(
        jaxcov.covariance(lambda x: numpy_logistic(x - shift, *DATA), POINT + shift), COV, 1e-7
    )


@given(_vectors(-12, 12), st.booleans())
def test_rescaling_parameters(powers, centred):
    scale, centre = 10**powers * [1, -1, 1, -1], POINT * centred
    result = jaxcov.covariance(
        lambda x: numpy_logistic(x / scale + centre, *DATA), (POINT - centre) * scale
    )
    _assert_matches(result, COV * np.outer(scale, scale), 1e-8)


@given(st.floats(-1e8, 1e8))
def test_adding_a_constant(constant):
    _assert_matches(
        jaxcov.covariance(lambda x: numpy_logistic(x, *DATA) + constant, POINT), COV, 1e-6
    )
