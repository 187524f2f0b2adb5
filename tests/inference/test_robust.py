"""The sandwich covariance."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

import jaxcov
from bench.models.logistic import logistic, logistic_data, logistic_fit, logistic_terms
from tests.helpers import as_huge, codes, diagnostic, flagged, quietly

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


def _squares(beta, design, y):
    return (y - design @ beta) ** 2 / 2


def _least_squares(design, y, offset=0.0, **options):
    point = np.linalg.lstsq(design, y)[0] + offset
    return quietly(jaxcov.sandwich, _squares, point, (design, y), backend="python", **options)


def _panel(units, periods=6):
    """Two slopes, then a dummy for each unit."""
    rng = np.random.default_rng(units)
    unit = np.arange(units).repeat(periods)
    design = np.column_stack([rng.normal(size=(len(unit), 2)), np.eye(units)[unit]])
    return design, design @ rng.normal(size=units + 2) + rng.normal(size=len(unit)), unit


def test_two_clusters_cannot_span_five_parameters():
    result = flagged(jaxcov.sandwich, logistic_terms, POINT, DATA, clusters=GROUPS % 2)
    assert codes(result) == {"singular_scores", "few_clusters"}
    found = diagnostic(result, "singular_scores")
    assert "2 clusters are too few for 5" in found.message and found.parameters == result.names


@pytest.mark.parametrize("offset", [0, 1e-4])
def test_identical_clusters(offset):
    design, y = np.tile(DATA[0][:10, :3], (40, 1)), np.tile(DATA[0][:10, 3], 40)
    result = _least_squares(design, y, offset, clusters=np.arange(40).repeat(10))
    (found,) = result.diagnostics
    assert found.code == "singular_scores" and found.parameters == result.names
    assert "within every cluster" in found.message and "other errors" not in found.message


@pytest.mark.parametrize(("units", "offset"), [(8, 0), (8, 1e-4), (40, 0)])
@pytest.mark.parametrize("intercept", [False, True])
def test_fixed_effects_clustered_by_their_own_unit(units, offset, intercept):
    design, y, unit = _panel(units)
    design[:, 2] = 1 if intercept else design[:, 2]
    result = _least_squares(design, y, offset, clusters=unit)
    (found,) = (d for d in result.diagnostics if d.serious)
    assert found.parameters == result.names[2:] and "fixed effect" in found.message
    slopes = result.select([0, 1])
    peer = sm.OLS(y, design).fit(cov_type="cluster", cov_kwds={"groups": unit})
    assert slopes.ok and ("few_clusters" in codes(slopes)) == (units < 30)
    assert_allclose(slopes.stderr, peer.bse[:2], rtol=1e-6 + 10 * offset)


@pytest.mark.parametrize("clusters", [None, np.arange(400) // 4])
@pytest.mark.parametrize("baseline", [False, True])
def test_a_dummy_with_a_single_observation(clusters, baseline):
    dummy = (np.arange(400) == 7) != baseline
    result = _least_squares(
        np.column_stack([DATA[0][:, :2], dummy]), DATA[0][:, 2], clusters=clusters
    )
    (found,) = result.diagnostics
    assert found.parameters == (("x[0]", "x[2]") if baseline else ("x[2]",))
    assert found.serious and "single observation" in found.message


@pytest.mark.parametrize("scale", [1e-7, 1, 1e5])
def test_unequal_variances_in_any_units_are_no_fault(scale):
    group = np.arange(400) % 2
    y = scale * DATA[0][:, 1] * np.where(group, 1, 1e-3)
    assert _least_squares(np.eye(2)[group], y).diagnostics == ()


def test_few_clusters_are_noted_and_counted():
    result = jaxcov.sandwich(logistic_terms, POINT, DATA, clusters=GROUPS)
    assert result.ok and codes(result) == {"few_clusters"}
    assert "400 observations in 17 clusters" in str(result)


@pytest.mark.parametrize("lags", [0, 1, 12])
def test_newey_west(lags):
    peer = sm.Logit(DATA[1], DATA[0]).fit(POINT, cov_type="HAC", cov_kwds={"maxlags": lags}, disp=0)
    result = jaxcov.sandwich(logistic_terms, POINT, DATA, lags=lags)
    assert_allclose(result.cov, peer.cov_params(), rtol=1e-6)
    assert result.diagnostics == () and f"Newey-West with {lags} lag" in str(result)


def test_a_masked_row_keeps_its_place_in_time():
    y = np.ma.masked_where(
        np.arange(40) % 3 == 0, np.random.default_rng(0).normal(size=40).cumsum()
    )
    scores, apart = (y - y.mean()).filled(0), np.abs(np.arange(40) - np.arange(40)[:, None])
    expected = np.sqrt(scores @ np.maximum(1 - apart / 4, 0) @ scores) / y.count()
    result = jaxcov.sandwich(lambda mean: (y - mean) ** 2 / 2, y.mean(), lags=3)
    assert_allclose(result.stderr, expected, rtol=1e-8)


@pytest.mark.parametrize("backend", ["jax", "python", "vectorized"])
def test_a_weighted_extended_likelihood(backend):
    weights, xp = np.abs(DATA[0][:, 1]), jnp if backend == "jax" else np
    result = jaxcov.sandwich(
        lambda n, w: -w * xp.log(n)[..., None],
        {"n": weights.sum()},
        (weights,),
        common=lambda n, w: n,
        backend=backend,
    )
    assert result.diagnostics == () and "400 observations" in str(result)
    assert_allclose(result.stderr, np.linalg.norm(weights), rtol=1e-8)


def test_a_parameter_that_has_run_to_infinity_is_held():
    counts = np.array([3.0, 6, 2, 9, 4, 4])
    y, treated = np.r_[counts, np.zeros(6)], np.repeat([0, 1], 6)

    def terms(p):
        return np.exp(p[0] + p[1] * treated) - y * (p[0] + p[1] * treated)

    result = flagged(jaxcov.sandwich, terms, [np.log(counts.mean()), -16], backend="python")
    assert result.flagged("not_converged").tolist() == [False, True] and result.select(0).ok
    assert_allclose(result.stderr, [counts.std() / counts.mean() / np.sqrt(6), np.inf], 1e-5)


def test_a_penalty_enters_the_hessian_alone():
    design, y, _ = _panel(40)
    inverse = np.linalg.inv(design.T @ design + 3 * np.eye(42))
    point = inverse @ design.T @ y
    influence = inverse @ design.T * (y - design @ point)
    result = jaxcov.sandwich(_squares, point, (design, y), common=lambda b, *_: 1.5 * b**2)
    assert_allclose(result.cov, influence @ influence.T, atol=1e-9)


@pytest.mark.parametrize(
    ("options", "kind", "keywords"),
    [({"clusters": GROUPS}, "cluster", {"groups": GROUPS}), ({"lags": 3}, "HAC", {"maxlags": 3})],
)
def test_rows_of_two_dimensional_terms(options, kind, keywords):
    model = sm.MNLogit(DATA[1] + (DATA[0][:, 4] > 0), DATA[0][:, :2])
    peer = model.fit(disp=0, cov_type=kind, cov_kwds=keywords)
    result = jaxcov.sandwich(lambda b: -model.loglikeobs(b), peer.params.ravel("F"), **options)
    assert_allclose(result.stderr, peer.bse.ravel("F"), rtol=1e-6)
    assert "400 observations" in str(result)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lags": -1}, "at least 0"),
        ({"lags": 1.5}, "whole number"),
        ({"lags": 400}, "fewer than the 400"),
        ({"lags": 1, "clusters": GROUPS}, "not both"),
        ({"common": 3.0}, "common must be callable"),
        ({"common": lambda *_: None}, "common must return"),
    ],
)
def test_bad_lags_and_common(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxcov.sandwich(logistic_terms, POINT, DATA, **options)


@pytest.mark.parametrize("memory", [3e6, None])
def test_many_fixed_effects(memory):
    """Two slopes and an intercept, then effects of which the last unit has one observation."""
    units, rng = 400, np.random.default_rng(0)
    unit = np.arange(units).repeat(3)[:-2]
    slopes = np.column_stack([rng.normal(size=(len(unit), 2)), np.ones(len(unit))])
    design, y = np.hstack([slopes, np.eye(units)[unit]]), rng.normal(size=len(unit))

    def robust(point, **options):
        def terms(p):
            return (y - slopes @ p[:3] - p[3:][unit]) ** 2 / 2

        return flagged(
            as_huge, jaxcov.sandwich, terms, point, max_memory=memory, backend="python", **options
        )

    peer = sm.OLS(y, np.delete(design, 2, axis=1)).fit(cov_type="HC0")
    point = np.insert(peer.params, 2, 0)
    plain = robust(point, fixed=2)
    assert ("Sparse" in type(plain).__name__) == (memory is not None)
    assert diagnostic(plain, "singular_scores").parameters == plain.names[-1:]
    assert_allclose(np.delete(plain.stderr, 2)[:-1], peer.bse[:-1], rtol=1e-6)

    point[2:] += np.append(1, -np.ones(units)) * point[3:].mean()
    zero_sum = LinearConstraint(np.arange(units + 3) > 2, 0, 0)
    clustered = robust(point, constraints=zero_sum, clusters=unit)
    peer = peer.model.fit(cov_type="cluster", cov_kwds={"groups": unit})
    assert codes(clustered) == {"singular_scores"} and clustered.select([0, 1]).ok
    assert not quietly(clustered.select, 7).ok
    assert_allclose(clustered.stderr[:2], peer.bse[:2], rtol=1e-6)


def test_the_counts_survive_a_file(tmp_path):
    jaxcov.sandwich(logistic_terms, POINT, DATA, clusters=GROUPS).save(tmp_path / "robust.npz")
    assert "400 observations in 17 clusters" in str(jaxcov.load(tmp_path / "robust.npz"))
