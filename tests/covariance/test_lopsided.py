"""The note that a symmetric interval is a poor summary."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxcov
from bench.models.logistic import logistic_data, logistic_fit, numpy_logistic
from tests.helpers import as_huge, codes, quietly

PYTHON = {"backend": "python"}
# The ends of a Poisson mean's interval move by 2 / (3 sqrt(n)) of its half-width: 15% at n = 20.
COUNTS = np.array([1.0, 4, 15, 30, 1e4])


def _poisson(means, counts):
    return means - counts * np.log(means)


def _noted(result):
    (found,) = result.diagnostics
    assert found.code == "lopsided" and result.ok and "jaxcov.profile" in found.message
    return found.parameters


@pytest.mark.parametrize("options", [{}, {"rtol": 1e-3}, {"method": "standard"}])
@pytest.mark.parametrize(("unit", "errordef"), [(1, 0.5), (1e-7, 1)])
def test_small_counts_are_named_in_any_units(options, unit, errordef):
    def fun(p):
        return 2 * errordef * _poisson(p / unit, COUNTS).sum()

    result = jaxcov.covariance(fun, COUNTS * unit, errordef=errordef, **PYTHON, **options)
    assert _noted(result) == result.names[:3]


@pytest.mark.parametrize(("size", "memory"), [(100, None), (400, 3e6)])
def test_from_terms(size, memory):
    counts = np.append(COUNTS, np.full(size, 300))
    result = as_huge(
        jaxcov.covariance, _poisson, counts, (counts,), terms=True, max_memory=memory, **PYTHON
    )
    assert _noted(result) == result.names[:3] and result.n_evals < 400


def test_in_a_batch_and_under_a_constraint():
    counts = np.array([[3.0], [300.0]])
    batch = jaxcov.covariance_batch(_poisson, counts, (counts,), terms=True, **PYTHON)
    assert [codes(fit) for fit in batch] == [{"lopsided"}, set()]
    counts, whole = np.array([500, 3, 497]), LinearConstraint(np.ones(3), 1, 1)
    shares = jaxcov.covariance(
        lambda p: -counts @ np.log(p), counts / 1000, constraints=whole, **PYTHON
    )
    assert _noted(shares) == ("x[1]",)


def test_along_a_soft_direction_that_no_axis_shows():
    def fun(p):
        return _poisson(p[0], 3) + 1e6 * (p[1] - p[0]) ** 2

    assert _noted(jaxcov.covariance(fun, [3.0, 3.0], **PYTHON)) == ("x[0]", "x[1]")


@pytest.mark.parametrize("rtol", [None, 1e-3])
@pytest.mark.parametrize("seed", range(4))
def test_quiet_on_large_samples(seed, rtol):
    data = logistic_data(seed)
    result = jaxcov.covariance(numpy_logistic, logistic_fit(*data)[0], data, rtol=rtol, **PYTHON)
    assert result.diagnostics == ()


def test_neither_a_slope_nor_noise_passes_for_it():
    rng = np.random.default_rng(0)
    result = jaxcov.covariance(lambda x: x**2 / 2 + rng.normal(0, 1e-4), 0.09, **PYTHON)
    assert codes(result) == {"noisy"}


def test_results_that_do_not_rest_on_the_gaussian_leave_it_out():
    events = np.array([1.0, 0, 2, 0])
    full = jaxcov.covariance(_poisson, 0.75, (events,), terms=True, **PYTHON)
    assert _noted(full) and _noted(full.wald_test(0, 1))
    for function in (jaxcov.profile, jaxcov.posterior):
        assert "lopsided" not in codes(
            quietly(function, _poisson, 0.75, (events,), terms=True, **PYTHON)
        )
    assert jaxcov.sandwich(_poisson, 0.75, (events,), **PYTHON).diagnostics == ()
