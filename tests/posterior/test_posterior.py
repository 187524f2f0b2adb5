import basketball
import jax.numpy as jnp
import numpy as np
import ordinal
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import jaxcov
from bench.models import posteriordb
from jaxcov._posterior.moments import pareto_k
from tests.helpers import codes, flagged, quietly


def _gaussian(size, seed=0):
    rng = np.random.default_rng(seed)
    root = rng.normal(size=(size + 2, size)) * 10 ** rng.uniform(-3, 3, size)
    return root.T @ root, np.linalg.pinv(root) @ np.linalg.pinv(root).T, rng.normal(size=size)


def _log_gamma(x, shape=3.0):
    return jnp.sum(jnp.exp(x) - shape * x)


@settings(max_examples=8)
@given(st.sampled_from([1, 2, 15]), st.floats(-1e7, 1e7), st.integers(0, 1000))
def test_a_gaussian_is_exact(size, constant, seed):
    precision, cov, mean = _gaussian(size, seed)
    deviation = np.sqrt(np.diag(cov))
    near = mean + 1e-3 * np.linalg.cholesky(cov)[:, 0]  # as an optimiser would leave it
    result = jaxcov.posterior(
        lambda x, a, m, c: (x - m) @ a @ (x - m) / 2 + c,
        near,
        (precision, mean, constant),
        seed=seed,
    )
    assert np.abs((result.mean - mean) / deviation).max() < 1e-6
    assert np.abs((result.cov - cov) / np.outer(deviation, deviation)).max() < 1e-6
    evidence = np.linalg.slogdet(2 * np.pi * cov)[1] / 2 - constant
    assert abs(result.log_evidence - evidence) < 1e-5


def test_weights_do_not_underflow():
    result = jaxcov.posterior(lambda x: x**2 / 2 + 1e4, 0.0)
    assert_allclose([result.mean[0], result.cov[0, 0]], [0, 1], atol=1e-9)


TRUNCATED = stats.truncnorm(1, np.inf, loc=-1)


@pytest.mark.parametrize(
    ("fun", "mode", "bounds", "truth", "evidence"),
    [
        (_log_gamma, np.log(3), None, stats.loggamma(3), special.gammaln(3)),
        (lambda x: _log_gamma(x, 1.0), np.zeros(3), None, stats.loggamma(1), 0),
        (
            lambda p: -2 * np.log(p) - 7 * np.log(1 - p),
            2 / 9,
            None,
            stats.beta(3, 8),
            special.betaln(3, 8),
        ),
        (
            lambda p: -jnp.log(p) - jnp.log1p(-p),
            0.5,
            (0, 1),
            stats.beta(2, 2),
            special.betaln(2, 2),
        ),
        (
            lambda x: (x + 1) ** 2 / 2,
            0.0,
            (0, None),
            TRUNCATED,
            np.log(stats.norm.sf(1) * np.sqrt(2 * np.pi)),
        ),
        (lambda x: jnp.sum((x + 1) ** 2) / 2, np.zeros(4), [(0, None)] * 4, TRUNCATED, None),
        (lambda x: 300 * x, 0.0, (0, None), stats.expon(scale=1 / 300), -np.log(300)),
        (lambda x: 0 * x, 0.5, (0, 2), stats.uniform(0, 2), np.log(2)),
        (jnp.abs, 0.0, None, stats.laplace(), np.log(2)),
        (lambda x: x**4, 0.0, None, stats.gennorm(4), np.log(2 * special.gamma(1.25))),
    ],
)
def test_closed_forms(fun, mode, bounds, truth, evidence):
    result = jaxcov.posterior(fun, mode, bounds=bounds)
    assert not result.diagnostics
    assert_allclose(result.mean, truth.mean(), atol=0.005 * truth.std())
    assert_allclose(result.stderr, truth.std(), rtol=0.005)
    assert_allclose(result.interval(0.9).lower, truth.ppf(0.05), atol=0.02 * truth.std())
    if evidence is not None:
        assert abs(result.log_evidence - evidence) < min(5 * result.log_evidence_error, 2e-3)


@pytest.mark.parametrize("scale", ["log sigma", "variance"])
def test_normal_regression_with_unknown_variance(scale):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(20), rng.normal(size=20)])
    y = design @ [1, 2] + rng.normal(size=20)
    beta, (rss,) = np.linalg.lstsq(design, y)[:2]

    def fun(p):
        variance = jnp.exp(2 * p[2]) if scale == "log sigma" else p[2]
        power = 10 if scale == "log sigma" else 11
        return power * jnp.log(variance) + jnp.sum((y - design @ p[:2]) ** 2) / (2 * variance)

    if scale == "log sigma":
        mode, mean, sd = (
            np.log(rss / 20) / 2,
            (np.log(rss / 2) - special.digamma(9)) / 2,
            special.polygamma(1, 9) ** 0.5 / 2,
        )
    else:
        mode, mean, sd = rss / 22, rss / 16, rss / 16 / 7**0.5
    deviation = np.append(np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * rss / 16), sd)
    result = jaxcov.posterior(fun, [*beta, mode])
    assert_allclose(result.stderr, deviation, rtol=0.01)
    assert np.abs((result.mean - [*beta, mean]) / deviation).max() < 0.01


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.slow
def test_stated_errors_are_calibrated(size):
    mode = np.full(size, np.log(3))
    start = jaxcov.covariance(_log_gamma, mode)
    results = [
        jaxcov.posterior(_log_gamma, mode, draws=4096, seed=s, covariance=start) for s in range(100)
    ]
    truth = stats.loggamma(3)
    for within in (
        [np.abs(r.mean - truth.mean()) <= 2 * r.mean_error for r in results],
        [np.abs(r.stderr / truth.std() - 1) <= 2 * r.stderr_rel_error for r in results],
        [
            abs(r.log_evidence - size * special.gammaln(3)) <= 2 * r.log_evidence_error
            for r in results
        ],
    ):
        assert 0.9 <= np.mean(within) <= 0.99


@pytest.mark.slow
@pytest.mark.parametrize("name", posteriordb.MODELS)
def test_posteriordb(data, name):
    fun, start, constrained, mean, deviation = posteriordb.load(data / "posteriordb", name)
    mode = jaxcov.fit(fun, start)
    result = jaxcov.posterior(fun, mode.params, covariance=mode).propagate(constrained)
    assert np.abs((result.value - mean) / deviation).max() < 0.05
    assert_allclose(result.stderr, deviation, rtol=0.04)


@pytest.mark.slow
def test_league(league):
    games, point, _ = league
    result = jaxcov.posterior(basketball.nll, point, (games,), draws=100_000)
    assert result.ess >= 25_000 and result.pareto_k < 0.7 and len(result.draws) == 100_000
    # 318 fitted strengths take that many of the 3,195 degrees of freedom from sigma_d.
    assert_allclose(result.mean[3] - point[3], np.log(3195 / (3195 - 318)) / 2, rtol=0.03)


def test_bakers_corrected_formula_is_unbiased():
    precision, cov, mean = _gaussian(15)
    result = jaxcov.posterior(
        lambda x: (x - mean) @ precision @ (x - mean) / 2, mean, method="baker", draws=100_000
    )
    assert_allclose(result.stderr, np.sqrt(np.diag(cov)), rtol=0.01)
    assert np.all(np.abs(result.stderr / np.sqrt(np.diag(cov)) - 1) < 4 * result.stderr_rel_error)
    assert [batch.nu for batch in result.batches[:4]] == [6, 8, 11, 16]
    assert sum(batch.draws for batch in result.batches) == 100_000
    assert "Batch 2: nu 8" in str(result)


def test_bakers_nu_reverts_when_the_error_rises():
    result = quietly(jaxcov.posterior, _log_gamma, np.log(3), method="baker")
    nus, errors = [b.nu for b in result.batches], [b.trace_error for b in result.batches]
    turn = next(i for i in range(1, 10) if errors[i] >= errors[i - 1])
    assert nus[turn] == round(nus[turn - 1] * 2**0.5) and set(nus[turn + 1 :]) == {nus[turn - 1]}
    assert abs(result.mean[0] - special.digamma(3)) < 4 * result.mean_error[0]


@pytest.mark.slow
def test_the_default_has_a_fifteenth_of_the_error_of_bakers_scheme(gsoep):
    cases, point, _ = gsoep
    truth = jaxcov.posterior(ordinal.nll, point, (cases,), draws=2**18, seed=9).stderr
    errors = []
    for seed in range(3):
        ours = jaxcov.posterior(ordinal.nll, point, (cases,), seed=seed)
        bakers = jaxcov.posterior(
            ordinal.nll, point, (cases,), seed=seed, method="baker", draws=ours.n_evals
        )
        errors.append([ours.stderr / truth - 1, bakers.stderr / truth - 1])
    ours, bakers = np.sqrt(np.mean(np.square(errors), axis=(0, 2)))
    assert 15 * ours < bakers < 0.02


@pytest.mark.parametrize("method", ["adaptive", "baker"])
@pytest.mark.parametrize("draws", [1001, 4096, 5000])
def test_draws_is_the_size_of_the_final_sample(method, draws):
    result = quietly(
        jaxcov.posterior, _log_gamma, np.full(2, np.log(3)), draws=draws, method=method
    )
    assert result.draws.shape == (draws, 2) and result.n_evals > draws
    assert_allclose(result.weights.sum(), 1)
    assert_allclose(result.ess, 1 / np.sum(result.weights**2))
    assert_allclose(result.weights @ result.draws, special.digamma(3), atol=0.05)


@pytest.mark.parametrize(("method", "rtol"), [("adaptive", 1e-4), ("baker", 1e-2)])
def test_rtol(method, rtol):
    result = jaxcov.posterior(_log_gamma, np.log(3), rtol=rtol, method=method)
    assert max(result.stderr_rel_error[0], result.mean_error[0] / result.stderr[0]) <= rtol
    assert_allclose(result.stderr, stats.loggamma(3).std(), rtol=4 * rtol)


def test_rtol_stops_at_the_cap():
    result = jaxcov.posterior(_log_gamma, np.log(3), rtol=1e-9, draws=10_000)
    assert len(result.weights) == 10_000 and codes(result) == {"inaccurate"}


def test_a_seed_gives_one_answer_whatever_the_memory_or_backend():
    mode = np.full(2, np.log(3))
    ample, tight, python, other = (
        jaxcov.posterior(
            _log_gamma if "backend" not in o else lambda x: np.sum(np.exp(x) - 3 * x),
            mode,
            draws=4096,
            **o,
        )
        for o in ({}, {"max_memory": 2000}, {"backend": "python"}, {"seed": 1})
    )
    assert_allclose(tight.cov, ample.cov, rtol=1e-7)
    assert_allclose(python.cov, ample.cov, rtol=1e-7)
    assert_array_equal(jaxcov.posterior(_log_gamma, mode, draws=4096).cov, ample.cov)
    assert not np.allclose(other.cov, ample.cov, rtol=1e-7)
    assert tight.draws is None and "posterior mean" in str(tight)
    with pytest.raises(ValueError, match="max_memory"):
        tight.interval()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.log1p(x[0] ** 2) + x[1] ** 2,
        lambda x: 1.5 * jnp.log1p(x[0] ** 2 / 2) + x[1] ** 2,
        lambda x: 2 * jnp.log1p(x @ x / 2),
        lambda x: (x[0] + x[1]) ** 2,
        lambda x: jnp.logaddexp(0, -x[0] - 20) + x[1] ** 2,
    ],
)
def test_no_finite_variance(fun, seed):
    result = flagged(jaxcov.posterior, fun, np.zeros(2), seed=seed, draws=8192)
    assert codes(result) == {"unreliable_weights"}
    assert np.linalg.eigvalsh(result.cov)[0] >= -1e-12 * np.trace(result.cov)


@pytest.mark.parametrize("k", [0.4, 0.9])
def test_pareto_k_of_known_tails(k):
    weights = np.random.default_rng(0).random(200_000) ** -k
    assert_allclose(pareto_k(weights, np.zeros(len(weights))), k, atol=0.1)


@pytest.mark.parametrize("method", ["adaptive", "baker"])
def test_bounds_are_honoured_and_lost_draws_counted(method):
    def fun(x):
        assert x >= 0
        return (x + 1) ** 2 / 2 if x < 1 else np.nan

    result = jaxcov.posterior(fun, 0.0, bounds=(0, None), method=method, backend="python")
    assert 0 < result.n_outside == np.sum(result.weights == 0)
    assert result.draws.min() >= 0 and result.draws.max() < 1
    assert_allclose(result.mean, stats.truncnorm(1, 2, loc=-1).mean(), atol=0.005)
    assert "outside the domain" in str(result)


def test_names_fixed_and_errordef():
    def fun(p):
        return p["a"] ** 2 + 4 * (p["b"] - p["c"]) ** 2

    result = jaxcov.posterior(fun, {"a": 0.0, "b": 2.0, "c": 2.0}, fixed="b", errordef=1)
    assert_allclose(result.stderr, [1, 0, 0.5], rtol=1e-8)
    assert_allclose(result.unflatten(result.mean)["c"], 2)
    assert np.all(result.draws[:, 1] == 2)
    assert_allclose(result.sample(20_000).std(axis=0), [1, 0, 0.5], atol=0.02)
    assert_allclose(result.propagate(lambda p: jnp.exp(p["c"])).value, np.exp(2.125), rtol=1e-3)


@pytest.mark.parametrize(
    ("options", "error"),
    [
        ({"draws": 10}, ValueError),
        ({"draws": 100.5}, TypeError),
        ({"seed": "a"}, TypeError),
        ({"method": "polish"}, ValueError),
        ({"covariance": np.eye(1)}, TypeError),
    ],
)
def test_bad_input(options, error):
    with pytest.raises(error, match=next(iter(options))):
        jaxcov.posterior(_log_gamma, 1.0, **options)


def test_a_covariance_of_other_parameters_is_refused():
    with pytest.raises(ValueError, match="covariance is for other"):
        jaxcov.posterior(
            _log_gamma, np.log(3), covariance=jaxcov.covariance(_log_gamma, np.log([3, 3]))
        )


def test_many_active_bounds():
    truth = stats.truncnorm(1, np.inf, loc=-1)
    result = jaxcov.posterior(
        lambda x: jnp.sum((x + 1) ** 2) / 2, np.zeros(20), bounds={"x": (0, None)}
    )
    assert result.ess > 8000
    assert_allclose(result.mean, truth.mean(), atol=0.03 * truth.std())
    assert_allclose(result.stderr, truth.std(), rtol=0.03)
