"""A parameter that float32 data round is interpolated, and so costs the bound little."""

import numpy as np
import pytest

import jaxcov
from bench.models import rough_families
from tests.helpers import assert_within_bound, codes, quietly


@pytest.mark.parametrize("entry", ["covariance", "least_squares"])
@pytest.mark.parametrize("seed", [0, 5, 10])
def test_the_bound_of_a_rounded_centre_is_close(seed, entry):
    outcome = rough_families.solve(rough_families.float32_peak(seed), entry)
    bound = outcome.result.stderr_rel_error
    assert outcome.result.ok and outcome.names_cause
    assert (outcome.error <= bound).all() and bound.max() < 100 * outcome.error.max()


@pytest.mark.parametrize("centre", [3000.3, -3000.3, 4096.0])
@pytest.mark.parametrize("count", [1, 2, 4])
def test_correlated_parameters_that_are_rounded_in_one_term_only(centre, count):
    def fun(p):
        rounded = p.astype(np.float32).astype(float) - centre
        return np.sum(np.cosh(20 * rounded)) + 50 * np.sum(p - centre) ** 2

    result = quietly(jaxcov.covariance, fun, np.full(count, centre), backend="python")
    # Four are too many to interpolate, and their noise leaves under two digits.
    assert codes(result) == {"low_precision"} | ({"inaccurate"} if count > 3 else set())
    assert_within_bound(result, np.sqrt(np.diag(np.linalg.inv(400 * np.eye(count) + 100))))
    assert count > 3 or result.stderr_rel_error.max() < 1e-3


def test_a_rounded_parameter_beside_a_bound_is_not_taken_beyond_it():
    def fun(p):
        assert p[0] >= 3000.29
        return 200 * (float(np.float32(p[0])) - 3000.3) ** 2

    result = quietly(jaxcov.covariance, fun, [3000.3], bounds=[(3000.29, None)], backend="python")
    assert_within_bound(result, 0.05)
