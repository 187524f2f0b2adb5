"""Finding the pairs that interact."""

import basketball
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxcov
from bench.models.reference import g_percent, newton, stderr_of


@pytest.mark.slow
def test_blocks_of_pairs_are_cleared_together():
    games = basketball.simulate(0, teams=1000, games=10_000)
    point, hessian = newton(basketball.nll, basketball.flat_start(games), games)
    # A square root hides the terms, so that the function is one number.
    result = jaxcov.covariance(lambda x: (basketball.nll(x, games) ** 2) ** 0.5, point)
    assert g_percent(result.stderr, stderr_of(hessian)) <= 1e-6
    assert result.n_evals < 1003 * 1002 / 2 / 3


@pytest.mark.parametrize("strength", [1e-3, 1e-6, 1e-9])
@pytest.mark.parametrize("backend", ["python", "jax"])
def test_weak_interaction_is_not_skipped(strength, backend):
    result = jaxcov.hessian(
        lambda x: 100 + x @ x / 2 + strength * x[3] * x[31], np.zeros(40), backend=backend
    )
    assert_allclose(result.hessian[3, 31], strength, rtol=1e-2)
    assert result.n_evals < 1000


@pytest.mark.parametrize(
    "coupling",
    [
        lambda x: (x[0] - x[1]) * (x[20] - x[21]),  # sums to nothing along equal steps
        lambda x: x[0] * x[20] * (1 - x[0] ** 2),  # vanishes at a unit step
        lambda x: x[0] * x[20] * np.exp(-40 * (x[0] ** 2 + x[20] ** 2)),  # only near the point
    ],
)
@pytest.mark.parametrize("offset", [0, 1e5])
def test_cancelling_interaction_is_not_skipped(coupling, offset):
    result = jaxcov.hessian(
        lambda x: offset + x @ x / 2 + 0.1 * coupling(x), np.zeros(24), backend="python"
    )
    assert_allclose(result.hessian[0, 20], 0.1, rtol=1e-5)
