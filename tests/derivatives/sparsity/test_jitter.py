"""Terms of a Python function that do not repeat to the last bit change no pattern."""

import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxcov
from bench.models.reference import stderr_of
from tests.helpers import as_huge, assert_within_bound

N = 300
LINKS = np.diff(np.eye(N), axis=0)
HESSIAN = np.eye(N) + LINKS.T @ LINKS


def chain(x):
    return np.r_[np.cosh(x), np.cosh(np.diff(x))]


def jittery(fun, share):
    """`fun`, with that share of its values moved by one unit in the last place."""
    generator = np.random.default_rng(0)

    def moved(x):
        values = fun(x)
        towards = generator.choice([-np.inf, np.inf], values.shape).astype(values.dtype)
        is_moved = generator.random(values.shape) < share
        return np.where(is_moved, np.nextafter(values, towards), values)

    return moved


def of_terms(fun, **options):
    """The memory is too little for dense matrices, so that nothing can fall back on them."""
    options |= {"terms": True, "backend": "python", "max_memory": 4e6}
    return as_huge(jaxcov.covariance, fun, np.zeros(N), **options)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("share", [1e-3, 0.3])
def test_the_last_bit_of_the_terms(share, dtype):
    def terms(x):
        return chain(x).astype(dtype)

    result = of_terms(jittery(terms, share))
    assert result.ok and result.n_evals < 1.5 * of_terms(terms).n_evals
    assert_within_bound(result, stderr_of(HESSIAN))


def test_the_last_bit_of_a_sum_that_cancels():
    total = jittery(lambda x: x + 100, 0.3)
    result = of_terms(lambda x: np.r_[(total(x) - 101) ** 2 / 2 + x, np.diff(x) ** 2 / 2])
    assert result.ok and result.n_evals < 500
    assert_within_bound(result, stderr_of(HESSIAN))


def test_a_long_equality():
    result = of_terms(jittery(chain, 0.3), constraints=LinearConstraint(np.ones(N), 0, 0))
    cov = np.linalg.inv(HESSIAN)
    pull = cov.sum(axis=0)
    assert result.ok and result.n_evals < 1000
    assert_within_bound(result, np.sqrt(np.diag(cov) - pull**2 / pull.sum()))


def test_residuals():
    y = np.random.default_rng(1).normal(size=N)
    residuals = jittery(lambda x: np.r_[x - y, np.diff(x)], 0.3)
    options = {"absolute_sigma": True, "backend": "python", "max_memory": 4e6}
    result = as_huge(jaxcov.least_squares, residuals, np.zeros(N), **options)
    assert result.ok and result.n_evals < 1000
    assert_within_bound(result, stderr_of(HESSIAN))
