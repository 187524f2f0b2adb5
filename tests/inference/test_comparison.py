"""The comparison of methods."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov
from bench.models.logistic import logistic, logistic_data, logistic_fit, numpy_logistic
from bench.models.reference import g_percent, stderr_of
from tests.helpers import codes

DATA = logistic_data()
POINT, HESSIAN = logistic_fit(*DATA)


def test_compare():
    result = jaxcov.compare(logistic, POINT, DATA, reference=HESSIAN)
    rows = {row.method: row for row in result.rows}
    assert list(rows) == ["adaptive", "standard", "polish", "quick", "gradient", "autodiff"]
    assert all(
        row.ok and row.time > 0 and row.compile_time > 0 and row.g < 1e-3 for row in result.rows
    )
    quick = jaxcov.covariance(logistic, POINT, DATA, method="quick")
    cov = np.linalg.inv(HESSIAN)
    assert_allclose(rows["quick"].g, g_percent(quick.stderr, stderr_of(HESSIAN)), rtol=1e-4)
    assert_allclose(rows["quick"].hessian_distance, np.abs(quick.hessian - HESSIAN).mean())
    corr = cov / np.outer(stderr_of(HESSIAN), stderr_of(HESSIAN))
    assert_allclose(rows["quick"].corr_distance, np.abs(quick.corr - corr).mean(), rtol=1e-4)
    assert rows["quick"].n_evals == quick.n_evals == result.to_frame().n_evals["quick"]
    assert "G %" in str(result)


def test_compare_against_autodiff_by_default():
    result = jaxcov.compare(logistic, POINT, DATA, methods=["adaptive"])
    assert result.reference == "autodiff" and 0 < result.rows[0].g < 1e-7


def test_compare_says_why_a_method_fails():
    result = jaxcov.compare(numpy_logistic, POINT, DATA, methods=["quick", "autodiff"])
    assert (result.reference, codes(result)) == ("adaptive", {"inaccurate"})
    assert result.rows[0].error is None and result.rows[0].compile_time == 0
    assert "cannot differentiate" in result.rows[1].error and np.isnan(result.rows[1].g)
    assert "autodiff failed" in str(result)


@pytest.mark.parametrize("call", [{"methods": ["best"]}, {"methods": []}, {"reference": np.eye(2)}])
def test_compare_with_bad_input(call):
    with pytest.raises(ValueError, match=next(iter(call))):
        jaxcov.compare(logistic, POINT, DATA, **call)
