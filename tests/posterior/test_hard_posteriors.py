"""Funnels, ridges and several modes: right within the stated errors, or not ok."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import LinearConstraint
from scipy.special import softmax

import jaxcov
from bench.models import hard_posteriors
from jaxcov._posterior import search
from tests.helpers import codes, flagged

_QUICK = "eight schools, centred", "funnel, sd 3", "banana, 2 parameters", "logistic, non-centred"
_SLOW = "crossed effects, centred", "Gaussian process, non-centred"  # the benchmark has the rest


def _assert_right(case, result):
    assert result.ok and case.overshoot(result) < 5
    assert np.max(case.errors(result.mean, result.stderr)) < 0.03


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [*_QUICK, "two modes", *(pytest.param(n, marks=pytest.mark.slow) for n in _SLOW)]
)
def test_right_and_ok(name):
    case = hard_posteriors.load(name)
    point, options = case.arguments()
    result = jaxcov.posterior(case.fun, point, **options)
    _assert_right(case, result)
    assert result.n_evals <= 150_000


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_wall_beside_the_bulk_and_a_mode_far_from_it(seed):
    case = hard_posteriors.vague_prior(False, seed)
    result = jaxcov.posterior(case.fun, case.arguments()[0])
    _assert_right(case, result)
    assert result.ess > 2**14 and result.n_evals < 70_000


@pytest.mark.slow
def test_a_leader_that_only_stood_in_for_another_is_dropped():
    case = hard_posteriors.shrinkage(False, seed=5)
    result = jaxcov.posterior(case.fun, case.arguments()[0])
    _assert_right(case, result)
    assert result.n_evals < 110_000


@pytest.mark.slow
@pytest.mark.parametrize(
    "data", [(10, 20, 20, 0.15), (21, 10, 11, 0.624)], ids=["between lines", "past a lost peak"]
)
@pytest.mark.slow
def test_a_tail_that_one_scale_has_at_some_values_of_the_other(data):
    # With as many coefficients as rows, their scale or the noise can vanish, but not both.
    case = hard_posteriors.shrinkage(True, *data)
    _assert_right(case, jaxcov.posterior(case.fun, case.start))


@pytest.mark.slow
@pytest.mark.parametrize("others", [0, 2])
def test_either_of_two_variances_can_vanish(others):
    loadings = np.linspace(0.2, 2, 16)

    def fun(p):  # the effects are integrated out, and each square is at its expectation
        scales = jnp.exp(2 * p)
        variances = scales[..., :1] * loadings + scales[..., 1:]
        misfit = jnp.sum(jnp.log(variances) + (2 * loadings + 1) / variances, axis=-1) / 2
        return misfit + jnp.sum(scales / 8 - p, axis=-1)

    grid = np.stack(np.meshgrid(*[np.arange(-20, 3, 0.1)] * 2), axis=-1).reshape(-1, 2)
    weights = softmax(-np.asarray(fun(grid), float))
    mean = weights @ grid
    deviation = np.sqrt(weights @ (grid - mean) ** 2)
    case = hard_posteriors.Hard(
        lambda p: fun(p[:2]) + p[2:] @ p[2:] / 2,
        np.zeros(2 + others),
        np.append(mean, np.zeros(others)),
        np.append(deviation, np.ones(others)),
    )
    _assert_right(case, jaxcov.posterior(case.fun, case.arguments()[0]))


def test_the_evidence_of_a_funnel():
    result = jaxcov.posterior(hard_posteriors.funnel(3).fun, np.append(-40.5, np.zeros(9)))
    error = result.log_evidence - 5 * np.log(2 * np.pi) - np.log(3)
    assert abs(error) < 5 * result.log_evidence_error < 0.02


@pytest.mark.parametrize("bounds", [None, [(0, None)] + [(None, None)] * 4])
def test_a_scale_that_is_not_in_logarithms(bounds):
    def fun(p):  # a half-normal scale, and four normals that have it
        return p[0] ** 2 / 2 + 4 * jnp.log(p[0]) + p[1:] @ p[1:] / (2 * p[0] ** 2)

    scale = stats.halfnorm()
    case = hard_posteriors.Hard(
        fun, None, np.append(scale.mean(), np.zeros(4)), np.append(scale.std(), np.ones(4))
    )
    _assert_right(case, jaxcov.posterior(fun, [1, 0.5, -0.5, 0.3, 0.1], bounds=bounds))


@pytest.mark.slow
def test_missed_mass_is_found_whatever_pareto_k_says(monkeypatch):
    monkeypatch.setattr(search, "_MAX_LEADERS", 0)
    case = hard_posteriors.load("logistic, non-centred")
    result = flagged(jaxcov.posterior, case.fun, case.arguments()[0])
    assert result.pareto_k < 0.7 and codes(result) == {"unreliable_weights"}
    assert result.diagnostics[0].parameters == ("x[31]",)


@pytest.mark.slow
def test_more_funnels_than_leaders_are_refused():
    def fun(p):
        v, x = p[:5], p[5:].reshape(5, 3)
        return jnp.sum(v**2 / 8 + 1.5 * v + jnp.exp(-v) * jnp.sum(x**2, axis=1) / 2)

    result = flagged(jaxcov.posterior, fun, np.append(np.zeros(5), np.full(15, 0.5)), draws=8192)
    assert {d.code for d in result.diagnostics if d.serious} >= {
        "unreliable_weights",
        "not_converged",
    }


@pytest.mark.slow
def test_an_improper_funnel_is_refused():
    def fun(p):  # flat in the log of the scale, so the neck holds infinite mass
        return 3 * p[0] + jnp.exp(-2 * p[0]) * (p[1:] @ p[1:]) / 2 + jnp.sum((p[1:] - 1) ** 2) / 2

    assert "unreliable_weights" in codes(flagged(jaxcov.posterior, fun, [0, 0.5, 0.5, 0.5]))


def test_a_start_that_is_no_mode_is_reported():
    result = jaxcov.posterior(lambda x: x @ x / 2, [2.0, 0.0])
    assert result.ok and codes(result) == {"not_converged"} and "not a mode" in str(result)
    assert_allclose([result.mean, result.stderr], [[0, 0], [1, 1]], atol=2e-3)


def test_the_look_costs_little_on_a_gaussian():
    result = jaxcov.posterior(lambda x: x @ x / 2, np.zeros(40))
    assert result.n_evals - result.covariance.n_evals < 1.1 * (2**15 + 2**11)


@pytest.mark.parametrize("seed", range(4))
def test_exponential_tails_get_a_clear_verdict(seed):
    result = jaxcov.posterior(
        lambda x: jnp.sum(2 * jnp.logaddexp(0, x) - x), np.zeros(6), seed=seed
    )
    assert result.pareto_k < 0.6
    assert_allclose(result.stderr, stats.logistic.std(), rtol=0.02)


def _mixture(x, shares, centres, widths):
    logs = jnp.log(shares / widths) - ((x[0] - centres) / widths) ** 2 / 2
    return x[1] ** 2 / 2 - jnp.logaddexp.reduce(logs)


@pytest.mark.parametrize(
    ("shares", "centres", "widths"),
    [([0.5, 0.3, 0.2], [0, 40, -15], [1, 5, 0.1]), ([0.6, 0.4], [0, 3.5], [1, 1])],
    ids=["apart", "overlapping"],
)
def test_modes_are_sampled_as_one_mixture(shares, centres, widths):
    shares, centres, widths = args = tuple(np.array(a, float) for a in (shares, centres, widths))
    starts = [[c + w / 4, 1] for c, w in zip(centres, widths)]  # the first repeats params
    result = jaxcov.posterior(_mixture, [-0.2, 0], args, starts=starts, draws=10_001)
    mean = shares @ centres
    deviation = np.sqrt(shares @ (widths**2 + (centres - mean) ** 2))
    assert result.ok and len(result.batches) == len(shares) and len(result.draws) == 10_001
    assert_allclose([result.mean[0], result.stderr[0]], [mean, deviation], atol=3e-3 * deviation)
    assert_allclose(result.weights @ result.draws[:, 0], mean, atol=0.01 * deviation)
    assert_allclose(result.log_evidence, np.log(2 * np.pi), atol=2e-3)


def test_the_shares_are_printed_and_saved(tmp_path):
    case = hard_posteriors.two_modes()
    jaxcov.posterior(case.fun, case.start, starts=case.starts).save(tmp_path / "modes.npz")
    result = jaxcov.load(tmp_path / "modes.npz")
    assert result.ok and codes(result) == {"multimodal"}
    assert "0.700" in str(result) and "0.300" in str(result)
    assert_allclose(result.weights[: result.batches[0].draws].sum(), 0.7, atol=1e-3)


def test_starts_keep_the_structure_the_fixed_values_and_the_constraints():
    def fun(p):
        return (p["a"] ** 2 - p["c"]) ** 2 + p["b"] ** 2 / 2

    options = {"fixed": "c", "constraints": LinearConstraint([[1, -1, 0]], 0, 0), "draws": 4096}
    start = {"c": 0, "b": -2, "a": -2}
    result = jaxcov.posterior(fun, {"a": 3, "b": 3, "c": 9}, starts=[start], **options)
    grid = np.linspace(-5, 5, 2001)
    variance = np.average(grid**2, weights=np.exp(-((grid**2 - 9) ** 2) - grid**2 / 2))
    assert_allclose(result.mean, [0, 0, 9], atol=0.01)
    assert_allclose(result.stderr, np.sqrt([variance, variance, 0]), rtol=1e-3)


def test_a_start_that_reaches_no_mode_is_not_ok():
    def fun(x):
        return jnp.minimum(x**2 / 2, 60 - jnp.log(jnp.abs(x) + 1e-9) / 100)

    result = flagged(jaxcov.posterior, fun, 0.0, starts=[30.0], draws=4096)
    assert "No mode was reached from starts[0]" in str(result)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"starts": [1.0, 2.0]}, ValueError, r"starts\[0\] has x where"),
        ({"starts": {"a": 1}}, TypeError, "starts must be a list"),
        ({"starts": [[1, np.nan]]}, ValueError, r"starts\[0\] must be finite"),
        ({"starts": [[1, 1], [-1, 1]]}, ValueError, r"not finite at starts\[1\]"),
        ({"starts": [[1, 9]], "bounds": {"x": (0, 5)}}, ValueError, r"starts\[0\] lies outside"),
        ({"starts": [[1, 2]], "method": "baker"}, ValueError, "one mode"),
        ({"starts": [[1, 2]], "draws": 64}, ValueError, "at least 128"),
    ],
)
def test_bad_starts(options, error, message):
    with pytest.raises(error, match=message):
        jaxcov.posterior(lambda x: jnp.sum(x - jnp.log(x)), [1.0, 1.0], **options)
