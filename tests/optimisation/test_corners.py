"""The covariance in a corner of the domain."""

import numpy as np
from numpy.testing import assert_allclose

import jaxcov
from tests.helpers import codes, flagged


def test_a_corner_that_no_parameter_can_leave_alone():
    def fun(x):
        return np.sum(np.cosh(x - [1, 0, -1])) if x[0] <= x[1] <= x[2] else np.inf

    for result in (
        flagged(jaxcov.fit, fun, [-1, 0.5, 3]),
        flagged(jaxcov.covariance, fun, [0, 0, 0]),
    ):
        assert codes(result) == {"at_bound"}
        assert_allclose(
            [result.params, result.stderr], [[0] * 3, np.cosh([1, 0, 1]) ** -0.5], atol=2e-5
        )
