"""Parameters that run to infinity, in single fits and in batches, and what only looks like one."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import jaxcov
from bench.models import runaways
from bench.runaways import judge_fit
from tests.helpers import codes, diagnostic

pytestmark = pytest.mark.filterwarnings("ignore::jaxcov.CovarianceWarning")


def as_batch(fun, start, **options):
    return jaxcov.fit_batch(fun, np.array([start, start], float), **options)[0]


@pytest.fixture(params=[jaxcov.fit, as_batch], ids=["fit", "fit_batch"])
def fit(request):
    return request.param


def negative_binomial(x, y):
    def nll(p):
        mean, size = np.exp(p[0] + p[1] * x), np.exp(-p[2])
        ways = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
        return -np.sum(
            ways + size * np.log(size / (size + mean)) + y * np.log(mean / (size + mean))
        )

    return nll


def test_a_dispersion_of_zero_gives_the_poisson_fit(fit):
    x, y = np.repeat([0.0, 1.0], 6), np.array([2, 5, 2, 5, 3, 2, 5, 0, 3, 2, 0, 3.0])
    result = fit(negative_binomial(x, y), [np.log(y.mean()), 0, -2])
    assert result.params[:2] == pytest.approx(np.log([19 / 6, 13 / 19]), abs=1e-3)
    assert result.stderr == pytest.approx(np.sqrt([1 / 19, 1 / 19 + 1 / 13, np.inf]), rel=1e-3)
    poisson = -stats.poisson.logpmf(y, np.repeat([19 / 6, 13 / 6], 6)).sum()
    assert result.value == pytest.approx(poisson, abs=1e-3)
    assert diagnostic(result, "not_converged").parameters == ("x[2]",)
    assert result.select([0, 1]).ok
    assert not result.select(2).ok


@settings(max_examples=6)
@given(st.integers(0, 999))
def test_no_fall_is_reported_that_is_only_rounding(seed):
    case = runaways.underdispersed_counts(seed)
    result = jaxcov.fit(negative_binomial(*case.args), case.start)
    limit = case.limit(result.params)
    assert result.value == pytest.approx(limit.value, abs=1e-2)
    assert judge_fit(result, limit) != "wrong"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("seed", "fit"), [(0, jaxcov.fit), (28, as_batch), (3_000_134, as_batch), (3_000_146, as_batch)]
)
def test_rates_of_guessing_at_zero_leave_the_other_errors_right(seed, fit):
    case = runaways.items_with_guessing(seed)
    result = fit(lambda p: case.fun(p, *case.args), case.start)
    limit = case.limit(result.params)
    assert np.isnan(limit.stderr).any()
    assert judge_fit(result, limit) == "right"


def rate_near_zero(best, correlation):
    """Gaussian in a and in a rate exp(x), whose errors are one. A third parameter runs away."""

    def nll(p):
        a, rate = p[0], np.exp(p[1]) - best
        gaussian = (a * a - 2 * correlation * a * rate + rate * rate) / (2 - 2 * correlation**2)
        return 100 + gaussian + np.exp(p[2]) * (1 + 0.3 * np.tanh(a))

    return nll


@pytest.mark.parametrize("call", [jaxcov.fit, as_batch], ids=["fit", "fit_batch"])
@settings(max_examples=8)
@given(st.floats(-3, -1), st.sampled_from([-1, 1]), st.floats(0.3, 0.95))
def test_a_shallow_minimum_is_told_from_one_at_infinity(call, decade, side, correlation):
    result = call(rate_near_zero(side * 10**decade, correlation), [1.0, 0.0, 0.0])
    expected = [1, 10**-decade] if side > 0 else [np.sqrt(1 - correlation**2), np.inf]
    assert result.stderr == pytest.approx([*expected, np.inf], rel=1e-2)
    assert result.select(0).ok


@pytest.mark.parametrize("slope_is_shared", [True, False])
def test_a_large_panel_holds_a_unit_with_no_events(slope_is_shared):
    """A slope of that unit alone fades with it, although the two are uncorrelated."""
    unit, x = np.repeat(np.arange(120), 4), np.tile([-1.0, 1.0], 240)
    x = x * (slope_is_shared | (unit == 0))
    y = (1 + np.random.default_rng(0).poisson(2, len(unit))) * (unit > 0)

    def terms(p):
        eta = p[1:][unit] + p[0] * x
        return np.exp(eta) - y * eta

    result = jaxcov.fit(terms, np.zeros(121), terms=True, backend="python")
    assert "x[1]" in diagnostic(result, "not_converged").parameters
    assert result.select(0).ok == slope_is_shared
    if slope_is_shared:
        design = np.column_stack([x, np.eye(120)[unit][:, 1:]])
        means = np.exp(result.params[1:][unit] + result.params[0] * x)
        expected = np.sqrt(np.diag(np.linalg.inv(design.T * means @ design)))
        assert result.stderr == pytest.approx(np.insert(expected, 1, np.inf), rel=1e-6)


GROUP, OUTCOME = np.repeat([0.0, 1.0], 10), np.r_[np.tile([0.0, 1.0], 5), np.ones(10)]


def half_separated(p):
    eta = p[0] + p[1] * GROUP
    return np.sum(np.logaddexp(0, eta) - OUTCOME * eta)


def test_a_separated_group_spoils_only_its_own_effect(fit):
    result = fit(half_separated, [0.0, 0.0])
    assert codes(result) == {"not_converged"}
    assert result.stderr == pytest.approx([np.sqrt(0.4), np.inf], rel=1e-3)


@pytest.mark.parametrize("effect", [14.0, 25.0])
def test_covariance_knows_a_point_that_has_levelled_off(effect):
    result = jaxcov.covariance(half_separated, [0, effect])
    assert diagnostic(result, "not_converged").parameters == ("x[1]",)
    assert result.stderr == pytest.approx([np.sqrt(0.4), np.inf], rel=1e-3)
    assert list(result.params) == [0, effect]


@pytest.mark.parametrize("is_batch", [False, True])
def test_a_curve_that_does_not_saturate_is_a_line(is_batch):
    dose = np.linspace(1, 10, 12)
    y = dose + 0.002 * dose**2 + np.random.default_rng(1).normal(0, 0.03, 12)

    def residuals(p):
        return y - p[0] * (1 - np.exp(-np.exp(p[1]) * dose)) / np.exp(p[1])

    start = np.array([1, -3.0])
    if is_batch:
        result = jaxcov.least_squares_batch(residuals, np.array([start, start]))[0]
    else:
        result = jaxcov.least_squares(residuals, start)
    slope = dose @ y / (dose @ dose)
    deviation = np.linalg.norm(y - slope * dose) / np.sqrt(11)
    assert result.params[0] == pytest.approx(slope, rel=1e-5)
    assert result.stderr == pytest.approx([deviation / np.linalg.norm(dose), np.inf], rel=1e-3)
    assert result.df_resid == 11
    assert diagnostic(result, "not_converged").parameters == ("x[1]",)


@pytest.mark.parametrize("is_batch", [False, True])
def test_least_squares_flags_the_logarithm_of_a_mean_of_zero(is_batch):
    group, y = np.repeat([0, 1], 4), np.array([3, 5, 2, 6, 0, 0, 0, 0.0])

    def residuals(p):
        return y - np.exp(p[group])

    if is_batch:
        result = jaxcov.least_squares_batch(residuals, np.zeros((2, 2)))[0]
    else:
        result = jaxcov.least_squares(residuals, np.zeros(2))
    assert diagnostic(result, "not_converged").parameters == ("x[1]",)
    assert result.stderr == pytest.approx([np.sqrt(10 / 7 / 64), np.inf], rel=1e-3)


def test_a_search_looks_along_a_phase_for_a_way_off_an_amplitude_of_zero(fit):
    t = np.linspace(0, 10, 60)
    y = np.sin(2 * t + 0.3) + np.random.default_rng(0).normal(0, 0.5, 60)
    result = fit(
        lambda p: np.sum((y - p[0] * np.sin(2 * t + p[1])) ** 2) / 0.5,
        [1.0, 3.0],
        bounds=[(0, None), (None, None)],
    )
    parts, squares = np.linalg.lstsq(np.column_stack([np.sin(2 * t), np.cos(2 * t)]), y)[:2]
    assert result.ok
    assert (result.params[0], result.value) == pytest.approx((np.hypot(*parts), 2 * squares[0]))


@pytest.mark.parametrize(
    "fun",
    [
        lambda p: (p[0] + p[1] - 1) ** 2,
        lambda p: (p[0] * p[1] - 2) ** 2,
        lambda p: p[0] ** 4 + p[1] ** 2,
        lambda p: p[0] + p[1] ** 2 if p[0] >= 0 else np.nan,
    ],
    ids=["ridge", "curved ridge", "quartic", "edge"],
)
def test_a_minimum_at_a_finite_point_is_not_said_to_be_at_infinity(fit, fun):
    result = fit(fun, [1.0, 1.0])
    assert result.value < 1e-8
    assert not result.ok
    assert not any("levelled off" in d.message for d in result.diagnostics)


def test_a_second_look_keeps_within_max_evals():
    x, y = np.repeat([0.0, 1.0], 6), np.array([2, 5, 2, 5, 3, 2, 5, 0, 3, 2, 0, 3.0])
    calls = []
    nll = negative_binomial(x, y)
    whole = jaxcov.fit(nll, [1.0, 0, -2]).n_evals
    for cap in (whole - 20, whole - 200):
        calls.clear()
        result = jaxcov.fit(
            lambda p: calls.append(1) or nll(p), [1.0, 0, -2], max_evals=cap, backend="python"
        )
        assert result.n_evals == len(calls) <= cap
        assert not result.ok


@pytest.mark.parametrize("gap", [5e-4, -5e-4])
def test_a_limit_where_the_deviance_is_nearly_level(gap):
    """The deviance is (1 - exp(-x))^2, whose plateau lies a `gap` above the level, in the root."""

    def nll(x):
        return np.expm1(-x) ** 2 / 2

    level, expected = stats.chi2.cdf((1 - gap) ** 2, 1), -np.log(gap) if gap > 0 else np.inf
    alone = jaxcov.profile(nll, 0.0, level=level)
    together = jaxcov.profile_batch(nll, np.zeros(2), which=0, level=level)
    assert [*alone.upper, *together.upper[:, 0]] == pytest.approx([expected] * 3, 1e-4)
