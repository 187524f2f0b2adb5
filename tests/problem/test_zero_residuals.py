"""Residuals that are zero whatever the parameters are no observations."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import curve_fit

import jaxcov
from tests.helpers import codes, diagnostic

T = np.linspace(0, 4, 40)
NOISE = np.random.default_rng(0).normal(0, 0.05, 40)


def errors_of_curve_fit(model, t, y, start):
    return np.sqrt(np.diag(curve_fit(model, t, y, start, xtol=1e-14, ftol=1e-14)[1]))


def decay(t, a, b):
    return a * np.exp(-b * t)


def test_weights_of_zero_equal_dropping_the_rows():
    y, weights = decay(T, 3, 0.8) + NOISE, np.arange(40) % 2
    result = jaxcov.least_squares(lambda p: weights * (y - decay(T, *p)), [1.0, 1.0])
    assert_allclose(result.stderr, errors_of_curve_fit(decay, T[1::2], y[1::2], [1, 1]), 1e-6)
    assert result.ok and "20 of the 40" in diagnostic(result, "zero_residuals").message
    with pytest.raises(ValueError, match="2 residuals for 2 free parameters"):
        jaxcov.least_squares(lambda p: (T < 0.2) * (y - decay(T, *p)), [1.0, 1.0])


@pytest.mark.parametrize(
    ("model", "point"),
    [
        (lambda t, a, b: a * np.maximum(t - b, 0), [2.0, 1.0]),
        (lambda t, a, b: a * np.exp(-(((t - 3.5) / b) ** 4)), [2.0, 0.4]),
    ],
    ids=["hinge", "underflow"],
)
def test_a_residual_that_is_zero_only_near_the_minimum_counts(model, point):
    y = np.where(model(T, *point) > 0, model(T, *point) + NOISE, 0)
    result = jaxcov.least_squares(lambda p: y - model(T, *p), point)
    assert np.sum(y == 0) > 5 and "zero_residuals" not in codes(result)
    assert_allclose(result.stderr, errors_of_curve_fit(model, T, y, point), 1e-5)


def test_a_likelihood_ratio_needs_equal_numbers_of_residuals():
    y, options = decay(T, 3, 0.8) + NOISE, {"absolute_sigma": True}

    def fit(weights, **held):
        return jaxcov.least_squares(
            lambda p: weights * (y - decay(T, *p)) / 0.05, [3.0, 0.8], **options, **held
        )

    with pytest.raises(ValueError, match="30 and 40 observations"):
        jaxcov.likelihood_ratio(fit(np.arange(40) < 30), fit(1, fixed=1))
