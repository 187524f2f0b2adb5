"""Sparse Hessians whose softest curvatures are lost in the errors of their elements."""

import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov
from bench.models import sums
from tests.helpers import as_huge, assert_within_bound, codes, flagged, quietly

SPARSE = {"terms": True, "backend": "python", "max_memory": 2e7}


def smoother(order, penalty, weight=1):
    return lambda x: np.r_[weight * x**2, penalty * np.diff(x, order) ** 2] / 2


def exact_column(size, order, penalty, column):
    """A column of the inverse of I + penalty D'D, by banded elimination in 50 digits."""
    stencil = [int(c) for c in np.diff(np.eye(order + 1), order)[:, 0]]
    with mpmath.workdps(50):
        band = [[mpmath.mpf(k == 0) for k in range(order + 1)] for _ in range(size)]
        for row in range(size - order):
            for i in range(order + 1):
                for j in range(i, order + 1):
                    band[row + i][j - i] += mpmath.mpf(penalty) * stencil[i] * stencil[j]
        x = [mpmath.mpf(i == column) for i in range(size + order)]
        for row in range(size):
            for i in range(1, min(order + 1, size - row)):
                ratio = band[row][i] / band[row][0]
                x[row + i] -= ratio * x[row]
                for j in range(i, order + 1):
                    band[row + i][j - i] -= ratio * band[row][j]
        for row in reversed(range(size)):
            known = sum(band[row][j] * x[row + j] for j in range(1, order + 1))
            x[row] = (x[row] - known) / band[row][0]
        return np.array(x[:size], dtype=float)


@pytest.mark.parametrize(("order", "penalty"), [(2, 1e13), (3, 1e13), (2, 1e10)])
def test_stiff_smoother(order, penalty, tmp_path):
    size, chosen = 1000, [0, 123, 500]
    result = as_huge(jaxcov.covariance, smoother(order, penalty), np.zeros(size), **SPARSE)
    cov = np.array([exact_column(size, order, penalty, i)[chosen] for i in chosen])
    truth = np.full(size, np.nan)
    truth[chosen] = np.sqrt(np.diag(cov))
    assert result.diagnostics == ()
    assert_within_bound(result, truth)
    result.save(tmp_path / "result.npz")
    for each in (result, jaxcov.load(tmp_path / "result.npz")):
        assert_allclose(each.select(chosen).cov, cov, atol=1e-4 * cov.max())
    assert_allclose(result.sample(400)[:, chosen].std(axis=0), truth[chosen], rtol=0.15)


@pytest.mark.slow
def test_smoother_beyond_reach_is_inaccurate():
    """Sixty of them have more soft directions than can be measured again."""
    terms = smoother(2, 1e16)
    result = flagged(
        as_huge,
        jaxcov.covariance,
        lambda x: np.concatenate([terms(own) for own in x.reshape(60, -1)], axis=None),
        np.zeros(600),
        **SPARSE,
    )
    assert codes(result) == {"inaccurate"}


def test_smoother_with_no_data_is_singular():
    result = flagged(
        as_huge, jaxcov.covariance, smoother(2, 1e6, weight=0), np.zeros(1000), **SPARSE
    )
    assert codes(result) == {"singular"} and np.isinf(result.stderr).all()


def test_sandwich_of_a_stiff_smoother():
    """The data are orthogonal to straight lines, so the estimate is all but zero."""
    size, penalty = 400, 1e12
    y = np.resize([1.0, -1, -1, 1], size)
    result = quietly(
        as_huge,
        jaxcov.sandwich,
        lambda x: (x - y) ** 2 / 2,
        np.zeros(size),
        common=lambda x: penalty * np.diff(x, 2) ** 2 / 2,
        backend="python",
        max_memory=2e7,
    )
    assert_allclose(result.stderr[0], np.linalg.norm(exact_column(size, 2, penalty, 0)), rtol=1e-4)


@pytest.mark.parametrize("seed", [7034, 7039])
def test_soft_mode_at_a_loose_tolerance_is_not_flat(seed):
    case = sums.random_sum(seed)
    memory = 100 * len(case.point) ** 2 + 2e4
    result = as_huge(
        jaxcov.covariance, case.terms, case.point, rtol=1e-3, **SPARSE | {"max_memory": memory}
    )
    assert result.ok
    assert_within_bound(result, case.stderr)
