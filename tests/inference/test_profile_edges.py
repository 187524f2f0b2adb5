"""Profile limits at edges, and with nuisance parameters on plateaus."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxcov
from bench.models import edge_families
from tests.helpers import codes, flagged, quietly


def limits(result):
    assert set(result.lower_status + result.upper_status) == {"found"}
    return [*result.lower, *result.upper]


@pytest.mark.parametrize("outside", [np.inf, 1e20, "declared"])
def test_along_an_ordering(outside):
    def fun(p):
        return ((p[0] - 1) ** 2 + p[1] ** 2) / 2 if p[0] >= p[1] else float(outside)

    ordering = optimize.LinearConstraint([1, -1], 0) if outside == "declared" else None
    result = jaxcov.profile(fun, [1, 0], which=0, constraints=ordering, backend="python")
    assert_allclose(limits(result), [-0.79257, 2.95996], atol=2e-5)


def test_along_a_simplex():
    def fun(p):
        return -np.dot([30, 20, 10], np.log(p)) if p.sum() <= 1 else np.nan

    result = jaxcov.profile(fun, np.array([3, 2, 1]) / 6, which=0)
    assert_allclose(limits(result), [0.37548, 0.62452], atol=1e-5)


def test_every_share_of_a_declared_simplex():
    counts = np.array([30, 20, 10, 0])
    result = jaxcov.profile(
        lambda p: -special.xlogy(counts, p).sum(),
        counts / 60,
        constraints=optimize.LinearConstraint(np.ones(4), 1, 1),
        bounds={"x": (0, 1)},
    )
    assert result.lower_status == ("found", "found", "found", "bound") and result.lower[3] == 0
    for ends in result.lower[:3], result.upper:
        own, shares = counts[: len(ends)], counts[: len(ends)] / 60
        fall = stats.binom.logpmf(own, 60, shares) - stats.binom.logpmf(own, 60, ends)
        assert_allclose(fall, edge_families.RISE, rtol=1e-4)


def test_a_generalised_pareto_shape():
    case = edge_families.pareto_case(stats.genpareto.rvs(-0.3, size=30, random_state=7))
    assert_allclose(
        limits(jaxcov.profile(case.fun, case.point, which=0)), [-0.83243, 0.01603], atol=2e-5
    )


@pytest.mark.parametrize(
    ("form", "spread"), [("sd", 0), ("variance", 0), *(("log sd", t) for t in (-4, -8, -12, -40))]
)
def test_a_spread_comes_back_from_zero(form, spread):
    case = edge_families.components_case(4, 10, 36, 3.5, form)
    result = jaxcov.profile(case.fun, [0, spread, case.point[2]], which=0, **case.options)
    assert_allclose(limits(result), [-0.378, 0.378], atol=1e-5)


def test_a_saddle_among_many_parameters():
    case = edge_families.components_case(4, 10, 36, 3.5, "sd")
    rotation = stats.ortho_group.rvs(14, random_state=0)

    def fun(p):
        others = rotation @ p[1:]
        return case.fun([p[0], *others[:2]]) + others[2:] @ others[2:]

    result = jaxcov.profile(fun, [0, *case.point[1:] @ rotation[:2]], which=0, backend="python")
    assert_allclose(limits(result), [-0.378, 0.378], atol=1e-5)


def negative_binomial(p):
    size = np.exp(-p[1])
    return -stats.nbinom.logpmf([3, 2, 4, 3, 3], size, size / (size + p[0])).sum()


def test_a_dispersion_comes_back_from_far_out():
    result = jaxcov.profile(negative_binomial, [3, -16], which=0, backend="python")
    assert_allclose(limits(result), [1.72637, 4.79968], atol=1e-4)


@pytest.mark.parametrize("bounds", [None, {"x[0]": (1, None)}])
def test_degrees_of_freedom_come_back_from_far_out(bounds):
    y = np.random.default_rng(2).normal(size=60)

    def fun(p):
        return -stats.t.logpdf(y, *p).sum()

    result = flagged(jaxcov.profile, fun, [6e10, y.mean(), y.std()], which=[0, 2], bounds=bounds)
    assert result.lower_status == ("found", "found") and result.upper_status[0] == "open"
    least = -stats.norm.logpdf(y, y.mean(), y.std()).sum()
    for held, limit, start in zip((0, 2), result.lower, ([0, 1], [5, 0])):
        refit = optimize.minimize(lambda p, i=held, v=limit: fun(np.insert(p, i, v)), start)
        assert_allclose(2 * (refit.fun - least), stats.chi2(1).ppf(0.95), rtol=1e-3)


@pytest.mark.slow
def test_a_size_that_runs_off_is_not_followed_into_rounding():
    y = np.array([3, 2, 4, 3, 3])

    def fun(p):
        return -stats.nbinom.logpmf(y, p[1], p[1] / (p[1] + p[0])).sum()

    best = flagged(jaxcov.fit, fun, [1.0, 2.0])
    assert abs(best.value + stats.poisson.logpmf(y, 3).sum()) < 1e-4
    result = quietly(jaxcov.profile, fun, best.params, which=0)
    assert_allclose(limits(result), [1.72637, 4.79968], rtol=1e-4)


@pytest.mark.slow
def test_parameters_that_run_off_together_come_back_together():
    x = np.linspace(0, 5, 12)

    def fun(p):
        return np.sum((0.4 * x + 0.01 * x**2 - p[0] * x / (p[1] + x)) ** 2) / 0.08

    best = flagged(jaxcov.fit, fun, [3.0, 3.0])
    result = flagged(jaxcov.profile, fun, best.params, which=1)
    assert result.lower_status + result.upper_status == ("found", "open")
    least = optimize.minimize_scalar(lambda height: fun([height, result.lower[0]])).fun
    assert_allclose(2 * (least - best.value), stats.chi2(1).ppf(0.95), rtol=1e-3)


def test_a_steep_limit_beside_an_edge_that_holds_others():
    counts = np.array([1, 3, 2, 6, 5, 9])
    result = jaxcov.profile(
        lambda p: -stats.binom.logpmf(counts, 10, p).sum(),
        [0.1, 0.25, 0.25, 0.55, 0.55, 0.9],
        which=0,
        bounds=[(0, 1)] * 6,
        constraints=optimize.LinearConstraint(np.diff(np.eye(6), axis=0), lb=0),
    )
    fall = np.diff(stats.binom.logpmf(1, 10, [limits(result)[0], 0.1]))
    assert_allclose(2 * fall, stats.chi2(1).ppf(0.95), rtol=1e-4)


def test_rounding_far_out_is_not_taken_for_a_limit():
    result = flagged(jaxcov.profile, negative_binomial, [3, -16], which=1, backend="python")
    assert (result.lower_status, result.upper_status) == (("open",), ("found",))
    fall = negative_binomial([3, result.upper[0]]) + stats.poisson.logpmf([3, 2, 4, 3, 3], 3).sum()
    assert_allclose(fall, edge_families.RISE, rtol=1e-4)


DOSES = np.linspace(1, 10, 12)
NOISE = np.random.default_rng(1).normal(size=12)


def _saturation(p):
    y = 20 * DOSES / (80 + DOSES) + 0.1 * NOISE
    return np.sum((y - np.exp(p[0]) * DOSES / (np.exp(p[1]) + DOSES)) ** 2) / 0.02


def _uptake(p):
    y, rate = DOSES * special.exprel(-0.02 * DOSES) + 0.3 * NOISE, np.exp(p[1])
    return np.sum((y - p[0] * (1 - np.exp(-rate * DOSES)) / rate) ** 2) / 0.18


@pytest.mark.parametrize(
    ("fun", "start", "end", "height"),
    [(_saturation, [3, 4], -1, 1.37), (_uptake, [1, -4], 0, 1.78)],
)
def test_a_level_profile_is_open_whatever_overflow_or_cancellation_does(fun, start, end, height):
    result = flagged(jaxcov.profile, fun, start, which=1, backend="python")
    assert codes(result) - {"not_converged"} == {"singular"} and "passes below" not in str(result)
    assert np.isinf([*result.lower, *result.upper]).tolist() == [end == 0, end == -1]
    assert_allclose(result.curves[0].deviance[end], height, atol=0.01)


def test_a_level_stretch_ends_at_a_wall_or_a_bound():
    def walled(p):
        return _saturation(p) + np.maximum(p[1] - 100, 0) ** 2

    wall = jaxcov.profile(walled, [3, 4], which=1, backend="python")
    assert_allclose(wall.upper, 100 + np.sqrt((3.8415 - 1.37) / 2), atol=0.01)
    bound = jaxcov.profile(_saturation, [3, 4], which=1, bounds={1: (0, 100)}, backend="python")
    assert (bound.upper_status, bound.upper) == (("bound",), 100)


@pytest.mark.slow
@pytest.mark.parametrize("total", [lambda x: x[0] + 2 * x[1], lambda x: x[0] * x[1] + 2])
def test_an_unidentified_parameter_has_no_upper_limit(total):
    result = flagged(
        jaxcov.profile, lambda x: 7 + 50 * (total(x) - 3) ** 2, [1, 1], which=0, backend="python"
    )
    assert result.upper_status == ("open",) and result.lower_status != ("found",)


def test_a_refit_with_no_minimum_fails():
    def fun(x):  # unbounded below in x[1] once x[0] is past one
        return x[0] ** 2 / 2 + (1 - x[0]) * x[1] ** 2

    result = flagged(jaxcov.profile, fun, [0, 0], which=0, backend="python")
    assert (result.lower_status, result.upper_status) == (("found",), ("failed",))


def test_a_cap_on_calls():
    result = flagged(jaxcov.profile, lambda x: np.sum(np.cosh(x)), np.zeros(4), max_evals=200)
    assert result.n_evals <= 200 and codes(result) == {"not_converged"}
    assert result.lower_status[0] == "found" and result.upper_status[-1] == "failed"


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2000, 2015))
def test_random_problems_at_edges(seed):
    case = edge_families.random_case(seed)
    result = quietly(
        jaxcov.profile, case.fun, case.point, which=case.which, backend="python", **case.options
    )
    assert result.ok == np.isfinite(case.limits).all()
    for side, limit in enumerate([*result.lower, *result.upper]):
        assert case.limit_is_right(side, limit) or np.isnan(case.limits[side])
