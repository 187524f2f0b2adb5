"""Profiles of a few parameters of a model that is too large for dense matrices."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import jaxcov
from tests.helpers import as_huge, codes

UNITS, PERIODS = 300, 4
# One dense matrix of the parameters would not fit in this.
SPARSE = {"terms": True, "backend": "python", "max_memory": 2e6}

_rng = np.random.default_rng(0)
X = _rng.normal(size=(UNITS, PERIODS, 2))
COUNTS = 1 + _rng.poisson(np.exp(_rng.normal(1, 0.3, (UNITS, 1)) + X @ [0.3, -0.2]))


def terms(p):
    log_mean = p[2:, None] + X @ p[:2]
    return np.exp(log_mean) - COUNTS * log_mean


def concentrated(slopes):
    """With the unit effects refitted, a Poisson panel is multinomial within each unit."""
    return -np.sum(COUNTS * special.log_softmax(X @ slopes, axis=1))


BEST = optimize.minimize(concentrated, [0, 0], method="Nelder-Mead", options={"xatol": 1e-9})
POINT = np.append(BEST.x, np.log(COUNTS.sum(axis=1) / np.exp(X @ BEST.x).sum(axis=1)))


def deviance(slope):
    return 2 * (optimize.minimize_scalar(lambda b: concentrated([slope, b])).fun - BEST.fun)


def test_one_slope_of_a_panel():
    result = as_huge(jaxcov.profile, terms, POINT, which=0, **SPARSE)
    assert not result.diagnostics and result.n_evals < 1000  # a few dense gradients
    limits = [deviance(limit) for limit in (*result.lower, *result.upper)]
    assert_allclose(limits, stats.chi2(1).ppf(0.95), rtol=1e-4)


def test_a_slope_that_meets_its_bound():
    bound = POINT[0] + 0.005
    result = as_huge(
        jaxcov.profile, terms, POINT, which=0, bounds={"x[0]": (None, bound)}, **SPARSE
    )
    assert codes(result) == {"at_bound"} and result.upper[0] == bound
    assert_allclose(deviance(result.lower[0]), stats.chi2(1).ppf(0.95), rtol=1e-4)


@pytest.mark.slow
def test_the_region_of_two_slopes():
    result = as_huge(jaxcov.contour, terms, POINT, which=[0, 1], **SPARSE)
    assert not result.diagnostics and len(result.points) >= 48
    rises = [concentrated(slopes) - BEST.fun for slopes in result.points]
    assert_allclose(rises, stats.chi2(2).ppf(0.95) / 2, rtol=1e-3)


def test_all_the_parameters_are_not_profiled_unasked():
    with pytest.raises(ValueError, match="which"):
        as_huge(jaxcov.profile, terms, POINT, **SPARSE)
