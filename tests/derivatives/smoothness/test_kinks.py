"""Kinks and jumps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxcov
from bench.models import rough_families
from jaxcov._derivatives.lines import BasePoint, Lines
from jaxcov._derivatives.smoothness.classification import Kind, classify_lines
from jaxcov._derivatives.smoothness.measurements import measure_smooth
from jaxcov._derivatives.survey import coordinate_basis, survey_lines
from jaxcov._evaluation.routes import open_evaluator
from jaxcov._problem.problem import make_problem
from tests.helpers import assert_within_bound, codes, diagnostic, flagged


@pytest.mark.parametrize("size", [1e-7, 1e-4, -1e-3])
@pytest.mark.parametrize("where", [1, 1 - 1e-6, 0.99, 0.7])
def test_small_jump(size, where):
    result = jaxcov.covariance(lambda x: (x - 1) ** 2 / 2 + size * (x < where), 1.0)
    assert_within_bound(result, 1)
    assert result.stderr_rel_error[0] < 3e-4


@pytest.mark.parametrize(
    "rough",
    [
        lambda x: abs(x),
        lambda x: x * x / 2 + abs(x),
        lambda x: 100 + x * x / 2 + 0.01 * abs(x),
        lambda x: x * x / 2 + max(x, 0),
        lambda x: x * x * (1 if x > 0 else 3),
        lambda x: abs(x) ** 1.5,
        lambda x: x * x / 2 + 5 * (x < 0),
    ],
)
def test_kink(rough):
    result = flagged(jaxcov.covariance, lambda p: rough(p[0]) + p[1] ** 2, [0, 0], backend="python")
    assert diagnostic(result, "nonsmooth").parameters == ("x[0]",)
    assert_allclose(result.stderr[1], 0.5**0.5, rtol=1e-8)


def test_median_regression_is_not_reported_as_ok():
    y = np.random.default_rng(1).laplace(size=501)
    result = flagged(jaxcov.covariance, lambda m: np.abs(y - m).sum(), np.median(y))
    assert "nonsmooth" in codes(result)


def test_kinks_near_the_point_are_avoided():
    from scipy.special import huber

    y = np.random.default_rng(2).standard_t(3, size=200)
    point = optimize.brentq(lambda m: np.clip(y - m, -1, 1).sum(), -1, 1, xtol=1e-14)
    result = jaxcov.covariance(lambda m: huber(1, y - m).sum(), point)
    assert_allclose(result.hessian, np.sum(np.abs(y - point) < 1), rtol=1e-7)


def _classify(fun):
    with (
        open_evaluator(make_problem(fun, 0.0, (), {"backend": "python"})) as evaluator,
        np.errstate(all="ignore"),
    ):
        base = BasePoint.of(evaluator)
        frame, ceiling = coordinate_basis(base.origin)
        survey = survey_lines(Lines(base, frame), ceiling)
        trial = measure_smooth(survey, 1e-9)
        return classify_lines(survey, trial.curvature, trial.slope).kind[0]


_KNOTS = np.linspace(-6, 6, 201) + 0.013


@pytest.mark.parametrize(
    ("fun", "kind"),
    [
        (np.cosh, Kind.SMOOTH),
        (lambda x: np.sqrt(x * x + 1e-8), Kind.SMOOTH),
        (lambda x: np.cosh(x) + 1e-7 * np.sin(1e8 * x + 1), Kind.NOISY),
        (lambda x: np.cosh(np.round(x, 2)), Kind.NOISY),
        (lambda x: np.cosh(x) + 0.01 * abs(x), Kind.KINKED),
        (lambda x: np.cosh(x) + max(x, 0) ** 2, Kind.KINKED),
        (lambda x: np.cosh(x) + 0.01 * abs(x) + 1e-10 * np.sin(1e8 * x + 1), Kind.KINKED),
        (lambda x: x * x / 2 + max(abs(x) - 0.05, 0) ** 2, Kind.JUMPING),
        (lambda x: np.cosh(x) + 5 * (x > 0.05), Kind.JUMPING),
        (lambda x: np.interp(x, _KNOTS, _KNOTS**2 / 2), Kind.TABULATED),
    ],
)
def test_the_class_of_a_line(fun, kind):
    assert _classify(fun) == kind


@pytest.mark.parametrize("distance", [0, 1e-9, -1e-6, 1e-4, -1e-3])
def test_a_point_just_short_of_a_minimum_on_a_kink(distance):
    result = flagged(
        jaxcov.covariance, lambda x: x * x / 2 + 0.05 * abs(x), distance, backend="python"
    )
    assert codes(result) == {"nonsmooth"}


@pytest.mark.parametrize("rtol", [None, 1e-3])
@pytest.mark.parametrize("seed", range(5))
def test_a_broken_stick_is_nonsmooth_only_with_its_corner_on_a_point(seed, rtol):
    outcome = rough_families.solve(rough_families.broken_stick(seed), "covariance", rtol=rtol)
    if outcome.on_kink:
        assert diagnostic(outcome.result, "nonsmooth").parameters == ("x[2]",)
    else:
        assert outcome.result.ok and (outcome.error <= outcome.result.stderr_rel_error).all()


def test_a_kink_that_is_only_just_the_minimum():
    def fun(x):
        return x * x / 2 + max(1e-4 * x, -0.5 * x)

    assert codes(flagged(jaxcov.covariance, fun, 1e-5, backend="python")) == {"nonsmooth"}


@pytest.mark.slow
@pytest.mark.parametrize("entry", ["fit", "least_squares"])
@pytest.mark.parametrize("seed", [0, 1, 3])
def test_a_fitted_broken_stick(seed, entry):
    outcome = rough_families.solve(rough_families.broken_stick(seed), entry)
    assert outcome.result.ok != outcome.on_kink and outcome.names_cause == outcome.on_kink
    assert "not_converged" not in codes(outcome.result) and not outcome.is_wrong


@pytest.mark.parametrize("entry", ["fit", "least_squares"])
def test_a_broken_stick_whose_fit_stops_just_beside_its_kink(entry):
    outcome = rough_families.solve(rough_families.broken_stick(50064), entry)
    assert outcome.on_kink and outcome.names_cause


def test_a_change_point_is_nonsmooth():
    x = np.linspace(0, 30, 600)
    y = 2 * (x > 12.3) + np.random.default_rng(1).normal(0, 0.5, 600)
    result = flagged(
        jaxcov.covariance, lambda c: 2 * np.sum((y - 2 * (x > c)) ** 2), 12.3, backend="python"
    )
    assert codes(result) == {"nonsmooth"}
