"""Linear constraints, against the covariance on their null space."""

import basketball
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import linalg, sparse, special, stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxcov
from bench.models.logistic import logistic_data, logistic_terms
from bench.models.reference import exact_hessian
from tests.helpers import codes, diagnostic, flagged

COUNTS = np.array([400.0, 3, 70, 27])
SHARES = COUNTS / COUNTS.sum()
SIMPLEX = {"constraints": LinearConstraint(np.ones(4), 1, 1), "bounds": {"x": (0, 1)}}
MULTINOMIAL = (np.diag(SHARES) - np.outer(SHARES, SHARES)) / COUNTS.sum()


def multinomial(p):
    assert p.min() >= 0 and abs(p.sum() - 1) < 1e-14
    return -COUNTS @ np.log(p)


def on_null_space(hessian, rows):
    basis = linalg.null_space(np.atleast_2d(rows))
    return basis @ np.linalg.inv(basis.T @ hessian @ basis) @ basis.T


@pytest.mark.parametrize("method", ["adaptive", "standard", "polish", "gradient", "autodiff"])
def test_shares_that_sum_to_one(method):
    result = jaxcov.covariance(lambda p: -COUNTS @ jnp.log(p), SHARES, method=method, **SIMPLEX)
    found = [(d.code, d.parameters) for d in result.diagnostics]
    assert found == [("lopsided", ("x[1]",))] * (method != "autodiff")  # it has 3 counts
    assert result.method == method
    assert_allclose(result.cov, MULTINOMIAL, rtol=1e-6)
    assert_allclose(result.hessian, np.linalg.pinv(MULTINOMIAL, rtol=1e-10), rtol=1e-6)
    assert result.params.tolist() == SHARES.tolist()


def test_the_users_gradient_is_over_all_parameters():
    result = jaxcov.covariance(
        multinomial,
        SHARES,
        method="gradient",
        grad=lambda p: -COUNTS / p,
        backend="python",
        **SIMPLEX,
    )
    assert result.method == "gradient"
    assert_allclose(result.cov, MULTINOMIAL, rtol=1e-8)


@pytest.mark.slow
@given(st.integers(0, 2**32), st.sampled_from([3, 6, 24]), st.integers(1, 2), st.booleans())
def test_random_equalities(seed, size, count, fix):
    rng = np.random.default_rng(seed)
    design, rows = rng.normal(size=(size + 3, size)), rng.normal(size=(count, size))
    scales, point = 10 ** rng.uniform(-2, 2, size), rng.normal(size=size)
    fix &= size > 3

    def fun(x):
        d = x / scales - point
        return np.sum(np.expm1(design @ d) - design @ d) + rows[0] @ d

    twice = sparse.csr_array(np.vstack([rows, 2 * rows[:1]])[: count + (seed % 3 == 0)] / scales)
    result = jaxcov.covariance(
        fun,
        point * scales,
        constraints=LinearConstraint(twice, *[twice @ (point * scales)] * 2),
        fixed=[0] * fix,
        backend="python",
    )
    truth = on_null_space(design.T @ design, np.vstack([rows, np.eye(size)[: int(fix)]]))
    error = np.abs(result.stderr / scales / np.sqrt(np.diag(truth)) - 1)[int(fix) :]
    assert codes(result) <= {"lopsided"} and error.max() < 1e-7
    assert np.all(error <= 2 * result.stderr_rel_error[int(fix) :] + 1e-14)


def test_an_equality_can_determine_a_parameter():
    rows = LinearConstraint([[1, 1, 1], [0, 1, 1]], [3, 2], [3, 2])
    result = jaxcov.covariance(lambda x: jnp.sum((x - 1) ** 2) / 2, [1, 1, 1], constraints=rows)
    assert not result.diagnostics
    assert_allclose(result.stderr, [0, 0.5**0.5, 0.5**0.5])


def test_a_flat_direction_is_named_by_its_parameters():
    result = flagged(
        jaxcov.covariance,
        lambda x: x[0] ** 2 / 2,
        [0, 0, 0],
        constraints=LinearConstraint([1, 1, 1], 0, 0),
    )
    assert "(x[1] - x[2])" in diagnostic(result, "singular").message
    assert_allclose(result.stderr, [1, np.inf, np.inf])


@pytest.mark.parametrize("gap", [0, -1e-9, 1e-12])
def test_active_orderings_are_never_crossed(gap):
    def fun(x):
        assert x[0] <= x[1] <= x[2] <= x[3]
        return np.sum(np.cosh(x - [1, 0, -1, 5]))

    result = flagged(
        jaxcov.covariance,
        fun,
        [0, gap, gap, 5],
        constraints=LinearConstraint(np.diff(np.eye(4), axis=0), 0),
        backend="python",
    )
    assert codes(result) == {"at_bound"}
    assert diagnostic(result, "at_bound").parameters == ("x[0]", "x[1]", "x[2]")
    assert_allclose(result.stderr, np.cosh([1, 0, 1, 0]) ** -0.5, rtol=1e-6)


def test_an_inequality_that_is_near_but_not_active():
    def fun(x):
        assert x[0] + x[1] <= 0.05
        return np.cosh(x[0]) + np.cosh(2 * x[1])

    limit = LinearConstraint([1, 1], ub=0.05)
    result = jaxcov.covariance(fun, [0, 0], constraints=[limit], backend="python")
    assert not result.diagnostics
    assert_allclose(result.stderr, [1, 0.5], rtol=1e-7)


def test_a_dirichlet_posterior():
    result = jaxcov.posterior(multinomial, SHARES, backend="python", draws=8192, **SIMPLEX)
    truth = stats.dirichlet(COUNTS + 1)
    assert np.all(np.abs(result.mean - truth.mean()) < 5 * result.mean_error)
    assert_allclose(result.stderr, np.sqrt(truth.var()), rtol=0.02)
    evidence = special.gammaln(COUNTS + 1).sum() - special.gammaln(COUNTS.sum() + 4)
    assert_allclose(result.log_evidence, evidence, atol=0.01)
    assert_allclose(result.draws.sum(axis=1), 1)


def test_the_sandwich_on_a_constraint():
    design, y = logistic_data(size=3)
    basis = np.array([[1.0, 0], [0, 1], [0, -1]])
    peer = sm.Logit(y, design @ basis).fit(cov_type="HC0", disp=0, tol=1e-12)
    opposed = LinearConstraint([0, 1, 1], 0, 0)
    result = jaxcov.sandwich(logistic_terms, basis @ peer.params, (design, y), constraints=opposed)
    assert_allclose(result.cov, basis @ peer.cov_params() @ basis.T, rtol=1e-6)


def test_a_batch_on_a_constraint():
    counts = np.array([COUNTS, COUNTS[::-1], COUNTS])
    shares = np.array([SHARES, SHARES[::-1], SHARES / 2])
    result = flagged(
        jaxcov.covariance_batch, lambda p, n: -n @ jnp.log(p), shares, (counts,), **SIMPLEX
    )
    assert result.ok.tolist() == [True, True, False]
    assert_allclose(result.cov[:2], [MULTINOMIAL, MULTINOMIAL[::-1, ::-1]], rtol=1e-7)


def test_compare_on_a_constraint():
    result = jaxcov.compare(lambda p: -COUNTS @ jnp.log(p), SHARES, methods="adaptive", **SIMPLEX)
    assert result.rows[0].g < 1e-6


@pytest.mark.parametrize(
    ("constraints", "error", "message"),
    [
        (LinearConstraint([1, 1], 1, 1), ValueError, "off the constraints: row 0 gives 0, not 1"),
        (LinearConstraint([[1, 1], [1, 1]], [1, 3], [2, 4]), ValueError, "domain is empty"),
        (LinearConstraint([1, 1], 30), ValueError, "domain is empty"),
        (LinearConstraint([1, 1, 1], 0, 0), ValueError, "3 columns for 2 parameters"),
        (LinearConstraint([1, np.nan], 0, 0), ValueError, "finite coefficients"),
        (LinearConstraint(np.eye(2), 0, 0), ValueError, "determine every parameter"),
        (NonlinearConstraint(np.prod, 0, 1), TypeError, "not a NonlinearConstraint"),
        ({"type": "eq", "fun": np.sum}, TypeError, "not a dict"),
    ],
)
def test_bad_constraints(constraints, error, message):
    with pytest.raises(error, match=message):
        jaxcov.covariance(lambda x: x @ x, [0, 0], constraints=constraints, bounds={"x": (-9, 9)})


@pytest.mark.parametrize("penalty", [1e10, 1e20, 999999, -np.log(1e-300), np.finfo(float).max])
def test_a_constant_penalty_is_an_edge(penalty):
    result = flagged(
        jaxcov.covariance,
        lambda x: (x[0] + 1) ** 2 / 2 + x[1] ** 2 / 8 if x[0] >= 0 else penalty,
        [0, 0],
    )
    assert codes(result) == {"at_bound"}
    assert_allclose(result.stderr, [1, 2], rtol=1e-8)


@pytest.mark.slow
def test_the_league_with_strengths_that_sum_to_zero(league):
    games, point, _ = league
    centring = np.insert(np.eye(322), 4, 0, axis=0)
    centring[4:] -= centring[4:].mean(axis=0)
    cov = centring @ np.linalg.inv(exact_hessian(basketball.nll, point, games)) @ centring.T

    def fun(p, games):
        first = games._replace(team1=games.team1 + 1, team2=games.team2 + 1)  # no team is fixed
        return basketball.nll(p, first)

    zero_sum = LinearConstraint(np.arange(323) >= 4, 0, 0)
    result = jaxcov.covariance(fun, centring @ point, (games,), constraints=zero_sum)
    errors = np.abs(result.stderr / np.sqrt(np.diag(cov)) - 1)
    assert not result.diagnostics and 100 * errors.mean() < 5e-9
    assert np.all(errors <= result.stderr_rel_error) and result.n_evals < 10_000
