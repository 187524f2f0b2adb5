"""Sums of terms whose matrices fit: the same answers and findings, from far fewer calls."""

from concurrent.futures import ThreadPoolExecutor

import basketball
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

import jaxcov
from bench.models import sums
from bench.models.logistic import logistic_data, logistic_fit, logistic_terms, numpy_logistic
from bench.models.reference import exact_hessian
from tests.helpers import as_huge, assert_within_bound, codes, diagnostic, flagged, quietly

N = 60
CHAIN = 3 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1) - np.diag(np.r_[1, np.zeros(N - 2), 1])
CHAIN_STDERR = np.sqrt(np.diag(np.linalg.inv(CHAIN)))
FEW_CALLS = 1000  # as one number, the chain takes over 2,000


def chain(x):
    """Its Hessian at zero is CHAIN."""
    return np.concatenate([np.cosh(x), np.cosh(np.diff(x))], axis=-1)


def of_terms(fun, point=None, call=jaxcov.covariance, **options):
    point = np.zeros(N) if point is None else point
    return call(fun, point, **{"terms": True, "backend": "python"} | options)


@pytest.mark.parametrize("backend", ["auto", "python", "vectorized"])
def test_every_backend(backend):
    calls = []

    def counted(x):
        calls.append(x.size // N)
        return chain(x)

    result = of_terms(counted, backend=backend)
    assert result.diagnostics == () and result.n_evals == sum(calls) < FEW_CALLS
    assert_allclose(result.stderr, CHAIN_STDERR, rtol=1e-10)
    assert_allclose(result.hessian, CHAIN, atol=1e-10)
    assert_allclose(result.value, 2 * N - 1)


def test_executor_and_checkpoint(tmp_path):
    serial = of_terms(chain)
    with ThreadPoolExecutor(2) as pool:
        pooled = of_terms(chain, executor=pool, checkpoint=tmp_path / "run")
    calls = []
    resumed = of_terms(lambda x: calls.append(x) or chain(x), checkpoint=tmp_path / "run")
    assert_array_equal(pooled.cov, serial.cov)
    assert_array_equal(resumed.cov, serial.cov)
    assert len(calls) < serial.n_evals / 4


def test_array_needs_the_option():
    with pytest.raises(ValueError, match="must return a scalar"):
        jaxcov.covariance(chain, np.zeros(N))
    with pytest.raises(TypeError, match="terms must be True or False"):
        jaxcov.covariance(chain, np.zeros(N), terms="yes")


@pytest.mark.parametrize("method", ["standard", "autodiff", "gradient"])
def test_other_methods_take_the_sum(method):
    design, y = logistic_data()
    beta, hessian = logistic_fit(design, y)
    result = jaxcov.covariance(logistic_terms, beta, (design, y), terms=True, method=method)
    assert result.method == method
    assert_allclose(result.hessian, hessian, rtol=1e-6)


def test_fixed_and_errordef():
    result = of_terms(lambda x: 2 * chain(x), fixed=[0, 7], errordef=1)
    free = np.delete(np.arange(N), [0, 7])
    assert_allclose(
        result.cov[np.ix_(free, free)], np.linalg.inv(CHAIN[np.ix_(free, free)]), atol=1e-10
    )
    assert result.n_evals < FEW_CALLS


@pytest.mark.slow
def test_hessian_away_from_the_minimum():
    games = basketball.simulate(3, teams=120, games=500)
    point = basketball.flat_start(games) + np.random.default_rng(0).normal(0, 0.05, 123)
    result = jaxcov.hessian(basketball.nll, point, (games,))
    error = np.abs(result.hessian - exact_hessian(basketball.nll, point, games))
    assert np.mean(error <= result.error) > 0.999 and result.n_evals < 2000
    assert error.max() < 1e-10 * result.hessian.max()


def test_dense_terms_cost_a_few_calls_more():
    design, y = logistic_data(size=32)
    beta = logistic_fit(design, y)[0]
    whole = jaxcov.covariance(numpy_logistic, beta, (design, y), backend="python", rtol=1e-4)
    result = of_terms(lambda b: logistic_terms(b, design, y, np), beta, rtol=1e-4)
    assert_array_equal(result.cov, whole.cov)
    assert result.n_evals <= whole.n_evals + 15


@pytest.mark.slow
def test_sum_to_zero_stays_cheap(league):
    games, point, _ = league

    def free_level(params):
        strengths = params[4:]
        own = strengths[games.team1] - strengths[games.team2]
        home = games._replace(team1=np.arange(1, len(own) + 1), team2=0 * games.team2)
        return basketball.nll(jnp.concatenate([params[:4], own]), home)

    strengths = np.r_[0, point[4:]]
    start = np.r_[point[:4], strengths - strengths.mean()]
    row = np.r_[np.zeros(4), np.ones(319)]
    result = jaxcov.covariance(free_level, start, constraints=LinearConstraint(row, 0, 0))
    centring = np.delete(np.eye(323) - np.outer(row, row) / 319, 4, axis=1)
    cov = centring @ np.linalg.inv(exact_hessian(basketball.nll, point, games)) @ centring.T
    error = np.abs(result.stderr / np.sqrt(np.diag(cov)) - 1)
    assert result.ok and result.n_evals < 12_000
    assert error.max() < 1e-9
    assert_within_bound(result, np.sqrt(np.diag(cov)))


@pytest.mark.parametrize("edge", ["declared", "nan", "exception"])
def test_edges(edge):
    def fun(x):
        outside = x[[3, 20]] < 0
        assert edge != "declared" or not outside.any()
        if edge == "exception" and outside.any():
            raise ValueError("outside")
        return np.r_[chain(x), np.where(outside, np.nan, x[[3, 20]])]

    bounds = {3: (0, None), 20: (0, None)} if edge == "declared" else None
    result = flagged(of_terms, fun, bounds=bounds)
    assert codes(result) == {"at_bound"} and result.n_evals < 2 * FEW_CALLS
    assert diagnostic(result, "at_bound").parameters == ("x[3]", "x[20]")
    assert_allclose(result.stderr, CHAIN_STDERR, rtol=1e-7)


@pytest.mark.parametrize(
    ("fun", "code"),
    [
        (lambda x: np.r_[chain(x), abs(x[5])], "nonsmooth"),
        (lambda x: np.r_[chain(x), abs(x[5] - x[30])], "nonsmooth"),
        (lambda x: np.r_[chain(x), max(x[5], 0) ** 2], "nonsmooth"),
        (lambda x: np.cosh(np.diff(x)), "singular"),
        (lambda x: chain(x[:-1]), "singular"),
        (lambda x: np.r_[chain(x[2:]), (x[0] * x[1] + x[0] + x[1] - 1e-5) ** 2], "singular"),
        (lambda x: np.r_[chain(x), 5 * x[5] * x[30]], "not_minimum"),
        (lambda x: np.r_[chain(x), x[5]], "not_converged"),
        (lambda x: chain(x) + 1e-8 * np.sin(1e9 * chain(x + 0.3)), "noisy"),
        (lambda x: chain(x.astype(np.float32)), "low_precision"),
    ],
)
def test_findings_are_those_of_the_sum(fun, code):
    result = quietly(of_terms, fun, np.zeros(36))
    whole = quietly(of_terms, lambda x: fun(x).sum(), np.zeros(36), terms=False)
    assert codes(result) == codes(whole) and code in codes(result)
    assert diagnostic(result, code).parameters == diagnostic(whole, code).parameters
    known = np.isfinite(whole.stderr)
    gap = np.abs(result.stderr[known] / whole.stderr[known] - 1)
    assert (gap <= (result.stderr_rel_error + whole.stderr_rel_error)[known]).all()


def test_knots_within_a_step_are_not_noise():
    """Huber's loss, whose curvature jumps at another distance for each parameter."""
    knots = np.linspace(0.1, 2, 200)
    result = of_terms(lambda x: x**2 / 2 + np.maximum(abs(x) - knots, 0) ** 2, np.zeros(200))
    assert result.diagnostics == () and result.n_evals < FEW_CALLS
    assert_allclose(result.stderr, 1, rtol=1e-9)


@pytest.mark.parametrize("seed", [0, 1])
def test_terms_in_single_precision(seed):
    """Ladders on parabolas widen until the rounding of the rise itself is the noise."""
    rng = np.random.default_rng(seed)
    design = np.column_stack([rng.normal(size=(8 * N, 2)), np.tile(np.eye(N), (8, 1))])
    y = rng.normal(size=8 * N)
    point = np.linalg.lstsq(design, y)[0]
    result = of_terms(lambda x: np.float32((y - design @ x) ** 2 / 2), point)
    assert codes(result) == {"low_precision"} and result.n_evals < FEW_CALLS
    truth = np.sqrt(np.diag(np.linalg.inv(design.T @ design)))
    assert_within_bound(result, truth)
    assert_allclose(result.stderr, truth, rtol=1e-5)


@pytest.mark.parametrize("seed", [2, 4, 5])
def test_branches_that_the_first_steps_do_not_take(seed):
    """A penalty on each rise of a sequence. Memory is short, so the terms must do."""
    point = np.cumsum(np.random.default_rng(seed).normal(0, 0.09, 100)) + seed % 3
    rises = np.diff(np.eye(100), axis=0)[np.diff(point) > 0]
    hessian = 12 * np.eye(100) + 10 * rises.T @ rises
    y = hessian @ point / 12

    def fun(x):
        return np.concatenate([6 * (x - y) ** 2, 5 * np.maximum(np.diff(x), 0) ** 2])

    result = quietly(as_huge, of_terms, fun, point, max_memory=1e6)
    assert result.ok
    assert_allclose(result.stderr, np.sqrt(np.diag(np.linalg.inv(hessian))), rtol=1e-8)


def test_terms_that_trade_places():
    """Sorted terms have the right sum, but no pattern that lasts."""
    result = of_terms(lambda x: np.sort(chain(x)), np.zeros(36))
    assert_allclose(result.stderr[:10], CHAIN_STDERR[:10], rtol=1e-8)


@pytest.mark.parametrize("seeds", [range(10), pytest.param(range(10, 40), marks=pytest.mark.slow)])
def test_bound_covers_the_error(seeds):
    ratios = []
    for case in map(sums.random_sum, seeds):
        result = of_terms(case.terms, case.point, rtol=1e-3)
        assert result.ok, case.label
        ratios += list(np.abs(result.stderr / case.stderr - 1) / result.stderr_rel_error)
    assert np.mean(np.array(ratios) <= 1) >= 0.995 and max(ratios) <= 2
