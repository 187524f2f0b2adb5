"""Profiles of functions that jump or have kinks."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar
from scipy.special import expit

import jaxcov
from bench.models import change_points
from tests.helpers import codes, diagnostic, flagged, quietly

X = np.linspace(0, 30, 600)
Y = 2 * (X > 12.3) + np.random.default_rng(1).normal(0, 0.5, 600)
STEP = change_points.regression(X, Y, 0.5)
GAP = X[245:247]  # the observations on either side of the step


def profile(fun, point, **options):
    return flagged(jaxcov.profile, fun, point, backend="python", **options)


def test_a_change_point_gets_its_interval_and_its_cause():
    result = profile(STEP.fun, STEP.point, which=2)
    assert codes(result) == {"nonsmooth"} and result.lower_status == result.upper_status == (
        "found",
    )
    assert_allclose([*result.lower, *result.upper], GAP, atol=1e-4)


@pytest.mark.parametrize("seed", [*range(4), 30_075])  # the last has its minimum hard by a jump
def test_random_change_points(seed):
    case = change_points.random_change_point(seed)
    result = profile(case.fun, case.point, which=len(case.point) - 1)
    assert codes(result) == {"nonsmooth"}
    assert case.is_limit(result.lower[0], -1) and case.is_limit(result.upper[0], 1)


def test_a_change_point_among_the_other_parameters_is_named():
    result = profile(STEP.fun, STEP.point, which=1)
    assert codes(result) == {"nonsmooth"} and diagnostic(result, "nonsmooth").parameters == (
        "x[2]",
    )


@pytest.mark.parametrize("declared", [True, False])
def test_a_change_point_that_meets_an_edge(declared):
    result = profile(
        lambda p: STEP.fun(p) if p[2] >= 12.275 else np.nan,
        STEP.point,
        which=2,
        bounds={"x[2]": (12.275, None)} if declared else None,
    )
    assert (result.lower_status, result.upper_status) == (("bound",), ("found",))
    assert_allclose([*result.lower, *result.upper], [12.275, GAP[1]], atol=1e-4)


def test_a_contour_of_a_change_point_has_no_points():
    result = flagged(jaxcov.contour, STEP.fun, STEP.point, which=[1, 2], backend="python")
    assert codes(result) == {"nonsmooth"} and result.points.shape == (0, 2)


def test_a_jump_far_from_a_smooth_minimum():
    result = profile(lambda p: p @ p / 2 + 5 * (p[0] > 1), np.zeros(2), which=0)
    assert codes(result) == {"nonsmooth"}
    assert_allclose([*result.lower, *result.upper], [-1.959964, 1], atol=5e-4)


@pytest.mark.parametrize("rise", [lambda x: x > 30, lambda x: expit(3000 * (x - 30))])
def test_a_level_profile_that_ends_in_a_wall_is_not_open(rise):
    result = profile(lambda x: np.tanh(x) ** 2 + 5 * rise(x), 0.0)
    assert result.lower_status == ("open",) and 29.9 < result.upper[0] < 30.01


def test_a_steep_but_smooth_step_is_no_jump():
    def fun(p):
        return np.sum((Y - p[0] - p[1] * expit((X - p[2]) / 1e-4)) ** 2) / 0.5

    result = quietly(jaxcov.profile, fun, STEP.point, which=2, backend="python")
    assert result.lower_status == result.upper_status == ("found",) and "jumps" not in str(result)
    assert_allclose([*result.lower, *result.upper], GAP, atol=5e-4)


def test_a_limit_along_kinks_is_right_or_names_them():
    def fun(x):  # the refits must slide along the crease of two kinks
        smooth = (x[0] - x[1] - x[2]) ** 2 / 2 + x @ x / 8
        return smooth + abs(x[1] - x[2] / 2) + abs(x[2] - 0.3 * x[0])

    def deviance(held):  # the function is convex, so nested searches find its minimum
        def least(of):
            return minimize_scalar(of, bounds=(-3, 3), options={"xatol": 1e-8}).fun

        return 2 * least(lambda b: least(lambda c: fun(np.array([held, b, c]))))

    result = quietly(jaxcov.profile, fun, np.zeros(3), which=0, backend="python")
    found = np.array(result.lower_status + result.upper_status) == "found"
    ratios = np.array([deviance(x) for x in (*result.lower, *result.upper)]) / change_points.LEVEL
    assert codes(result) == (set() if found.all() else {"nonsmooth"})
    assert (ratios < 1.001).all() and (ratios[found] > 0.999).all()
