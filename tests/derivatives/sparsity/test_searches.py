"""`fit`, `profile` and `posterior` on sums of terms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov
from bench.models import sums
from tests.derivatives.sparsity.test_dense_size import CHAIN, CHAIN_STDERR, N, chain
from tests.helpers import as_huge, codes, diagnostic, flagged

NUMPY = {"terms": True, "backend": "python"}


@pytest.mark.parametrize("model", [sums.panel, sums.walk])
@pytest.mark.parametrize("memory", [None, 5e6])
def test_fit(model, memory):
    case = model(400)
    result = as_huge(jaxcov.fit, case.terms, 0 * case.point, case.args, max_memory=memory, **NUMPY)
    assert codes(result) <= {"lopsided"} and result.n_evals < 3000
    assert np.max(np.abs(result.params - case.point) / case.stderr) < 1e-6
    assert_allclose(result.stderr, case.stderr, rtol=1e-7)


def test_large_fit_stops_on_bounds():
    targets = np.linspace(-1, 1, 400)
    bounds = [(0, None)] * 400
    result = flagged(
        as_huge,
        jaxcov.fit,
        lambda x: np.cosh(x - targets),
        np.ones(400),
        bounds=bounds,
        max_memory=5e6,
        **NUMPY,
    )
    assert codes(result) == {"at_bound"}
    assert_allclose(result.params, targets.clip(0), atol=1e-6)


def test_unit_with_no_counts_is_named():
    case = sums.panel(400)
    unit, x, y = case.args
    args = unit, x, y * (unit != 7)
    result = flagged(as_huge, jaxcov.fit, case.terms, 0 * case.point, args, max_memory=5e6, **NUMPY)
    assert diagnostic(result, "not_converged").parameters == ("x[10]",)


@pytest.mark.parametrize("memory", [None, 5e6])
@pytest.mark.parametrize("cap", [2, 60, 500])
def test_cap_counts_the_terms(cap, memory):
    case, calls = sums.panel(400), []

    def terms(*args):
        calls.append(1)
        return case.terms(*args)

    options = NUMPY | {"max_evals": cap, "max_memory": memory}
    result = flagged(as_huge, jaxcov.fit, terms, 0 * case.point, case.args, **options)
    assert codes(result) == {"not_converged"} and len(calls) == result.n_evals <= cap


def test_profile():
    def gaussian(x):
        return np.concatenate([x**2, np.diff(x) ** 2]) / 2

    result = jaxcov.profile(gaussian, np.zeros(N), which=9, **NUMPY)
    whole = jaxcov.profile(lambda x: x @ CHAIN @ x / 2, np.zeros(N), which=9, backend="python")
    assert_allclose(result.upper, 1.959964 * CHAIN_STDERR[9], rtol=1e-4)
    assert result.n_evals < whole.n_evals / 2


def test_start_of_posterior():
    result = jaxcov.posterior(lambda x: 400 * chain(x / 20), np.zeros(N), draws=2048, **NUMPY)
    assert result.covariance.n_evals < 1000
    assert_allclose(result.stderr, CHAIN_STDERR, rtol=0.1)
